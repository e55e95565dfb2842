"""An outcome product by product, for tables that break its effects down.

A line is one product of the chosen markets. It has a row in the table before the change and one in the table after it,
either of which is -1 if the product is not there (`Scope.lines`).
"""

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome


def market_of_lines(outcome: Outcome, policy: Policy) -> Ints:
    """Each line's market, as a code of the estimation data."""
    scope = policy.scope
    new_row, old_row = scope.lines(outcome.before.table)
    market_before = outcome.before.table.markets.codes[old_row]
    market_after = scope.market_of[scope.table.markets.codes[new_row]]
    return np.where(old_row >= 0, market_before, market_after)


def solved_lines(outcome: Outcome, policy: Policy) -> Mask:
    return outcome.converged[market_of_lines(outcome, policy)]


def old_prices(outcome: Outcome, policy: Policy) -> Floats:
    """Each line's price for a single unit before the change. It is NaN for an entrant."""
    _, old_row = policy.scope.lines(outcome.before.table)
    before = outcome.before
    return np.where(old_row >= 0, before.price[before.system.goods.of_row[old_row]], np.nan)


def by_line(outcome: Outcome, policy: Policy) -> dict[str, Floats]:
    """Each line's `price_change`, and its `units` and `profit` before and after, in the whole market.

    What comes after the change is NaN in a market that was not solved.
    """
    before = outcome.before
    after = outcome.after
    new_row, old_row = policy.scope.lines(before.table)
    solved = solved_lines(outcome, policy)

    def as_before(by_row: Floats) -> Floats:
        return np.where(old_row >= 0, by_row[old_row], 0)

    def as_after(by_row: Floats, if_absent: float = 0) -> Floats:
        return np.where(solved, np.where(new_row >= 0, by_row[new_row], if_absent), np.nan)

    return {
        "price_change": as_after(after.price[after.system.goods.of_row], np.nan) - old_prices(outcome, policy),
        "units": as_before(before.units_by_row),
        "units_new": as_after(after.units_by_row),
        "profit": as_before(before.profit_by_row),
        "profit_new": as_after(after.profit_by_row),
    }


def by_market(outcome: Outcome, policy: Policy) -> dict[str, Floats]:
    """Each chosen market's `consumer_surplus` before the change, and its change."""
    solved = outcome.converged
    old_surplus = outcome.before.by_market(len(solved))["consumer_surplus"]
    new_surplus = outcome.after.by_market(len(solved))["consumer_surplus"]
    markets = policy.scope.markets
    change = np.where(solved, new_surplus - old_surplus, np.nan)
    return {"consumer_surplus": old_surplus[markets], "consumer_surplus_change": change[markets]}
