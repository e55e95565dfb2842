"""A policy played again at other parameters."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.economy.economy import Economy
from bundlereg.errors import ConvergenceError, counted
from bundlereg.families.drawn import Drawn
from bundlereg.notes import Notes
from bundlereg.parallel import SERIAL
from bundlereg.policy import effects
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome, play


@dataclass(frozen=True)
class Replay:
    """Gives the changes at a draw, over the markets solved and the `measures` shown at the `estimate`."""

    economy: Economy
    policy: Policy
    estimate: Outcome
    measures: list[tuple[str, str]]

    def outcome(self, drawn: Drawn) -> Outcome:
        """The outcome at a draw. The draw fails unless it solves every market that the estimate did."""
        outcome = play(self.economy.at(drawn), self.policy, SERIAL, Notes.quiet(), estimate=self.estimate)
        lost = (self.estimate.converged & ~outcome.converged).sum()
        if lost:
            raise ConvergenceError(f"No equilibrium was found in {counted(lost, 'market')}.")
        return replace(outcome, converged=self.estimate.converged)

    def headline(self, outcome: Outcome) -> dict[str, Floats]:
        """The change in each measure, and its percentage."""
        lines = effects.figures(outcome, self.policy)
        missing = [np.nan] * len(effects.COLUMNS)
        table = np.array([lines.get(measure, missing) for measure in self.measures])
        return {name: table[:, effects.COLUMNS.index(name)] for name in ("change", "percent")}

    def __call__(self, drawn: Drawn) -> dict[str, Floats]:
        """Every figure that gets an interval, and what is needed to break them down."""
        policy = self.policy
        solved = self.estimate.converged
        outcome = self.outcome(drawn)
        before = outcome.before
        after = outcome.after
        new_row, old_row = policy.scope.lines(before.table)
        old_price = before.price[before.system.goods.of_row[old_row]]
        new_price = after.price[after.system.goods.of_row[new_row]]
        is_compared = (new_row >= 0) & (old_row >= 0) & solved[before.table.markets.codes[old_row]]
        old_surplus = before.by_market(len(solved))["consumer_surplus"]
        new_surplus = after.by_market(len(solved))["consumer_surplus"]
        _, groups = effects.by_submarket(outcome, policy)
        return self.headline(outcome) | {
            "firm_percent": effects.price_changes_by_firm(outcome, policy).to_numpy(),
            "price_change": np.where(is_compared, new_price - old_price, np.nan),
            "consumer_surplus_change": np.where(solved, new_surplus - old_surplus, np.nan)[policy.scope.markets],
            "compensating_variation": groups["compensating_variation"],
            "expenditure_change": groups["expenditure_new"] - groups["expenditure"],
            "profit_change": groups["profit_new"] - groups["profit"],
            "quantity": after.quantity[policy.scope.chosen],
            "quantity_before": before.quantity[old_row[old_row >= 0]],
        }
