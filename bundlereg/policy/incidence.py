"""Where a policy hurts: the spread of its price changes, and the markets in which merging firms meet."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Groups
from bundlereg.policy import effects
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome

WHERE_THEY_MEET = "merging firms, where they meet"
#: The columns of quantiles.
_QUANTILES = {"min": 0, "p5": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95, "max": 1}
#: The rises, in percent, beyond which the units are counted.
_THRESHOLDS = (1, 5, 10)
#: A rise that a cap holds at a threshold is not above it, whatever its last digits.
_ROUNDING = 1e-6


def where_parties_meet(outcome: Outcome, policy: Policy) -> Mask:
    """By market of the estimation data, whether one firm gets products that several firms sold there."""
    scope = policy.scope
    old_table = outcome.before.table
    rows = np.flatnonzero(scope.incumbent)
    old_rows = scope.origin[rows]
    market = old_table.markets.codes[old_rows]
    holdings = Groups.of(market, policy.owners.after[rows])
    former_owner = policy.owners.before[old_rows]
    has_other_origin = former_owner != former_owner[holdings.first][holdings.codes]
    meet = np.zeros(len(outcome.converged), bool)
    meet[market[has_other_origin]] = True
    return meet


@dataclass(frozen=True)
class PriceChanges:
    """For each good that is sold before and after: its change in `percent`, and its `units` and `spending` before.

    `groups` marks the goods of each group of firms, by their former owners. The first is that of most interest.
    """

    percent: Floats
    units: Floats
    spending: Floats
    market: Ints
    groups: dict[str, Mask]

    @classmethod
    def of(cls, outcome: Outcome, policy: Policy) -> "PriceChanges":
        before = outcome.before
        incumbents = effects.Incumbents.of(outcome, policy)
        has_percentage = before.price[incumbents.old] > 0
        old = incumbents.old[has_percentage]
        new = incumbents.new[has_percentage]
        market = before.market[old]
        groups = {name: firms[before.firm[old]] for name, firms in effects.selling_groups(policy, outcome).items()}

        is_merging = policy.owners.merging[before.firm[old]]
        in_overlap = is_merging & where_parties_meet(outcome, policy)[market]
        if in_overlap.any() and (in_overlap != is_merging).any():
            groups = {WHERE_THEY_MEET: in_overlap} | groups
        return cls(
            percent=100 * (outcome.after.price[new] / before.price[old] - 1),
            units=before.units[old],
            spending=before.amount(before.price)[old],
            market=market,
            groups=groups,
        )

    def distribution(self) -> pd.DataFrame:
        """See `Counterfactual.distribution`."""
        rows = [self._described(goods & (self.units > 0)) for goods in self.groups.values()]
        columns = [*_QUANTILES, *(f"above_{threshold}" for threshold in _THRESHOLDS)]
        return pd.DataFrame(rows, pd.Index(list(self.groups), name="firms"), columns)

    def by_market(self, count: int) -> Floats:
        """The percentage change in each market's mean price, which weighs the goods by their units before."""
        spending = sum_by(self.market, self.spending, count)
        return sum_by(self.market, self.spending * self.percent, count) / np.where(spending > 0, spending, np.nan)

    def _described(self, goods: Mask) -> list[float]:
        if not goods.any():
            return [np.nan] * (len(_QUANTILES) + len(_THRESHOLDS))
        percent = self.percent[goods]
        units = self.units[goods]
        quantiles = np.quantile(percent, list(_QUANTILES.values()), weights=units, method="inverted_cdf")
        above = [np.average(percent > threshold + _ROUNDING, weights=units) for threshold in _THRESHOLDS]
        return [*quantiles, *above]
