"""The headline effects of a counterfactual, over the markets that were solved.

A mean price is a Laspeyres index: with q the units sold before the change, it is sum of q_j p_j / sum of q_j on both
sides, over the goods that are sold both before and after. Total surplus is consumer surplus + profit + tax revenue.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome
from bundlereg.policy.side import Side

ALL = "all"
COLUMNS = ["before", "after", "change", "percent"]
#: A change in tax and cost below this part of the price is rounding, so the product bears none.
_NEGLIGIBLE_COST_CHANGE = 1e-9

#: A measure and a group of firms, which label a line of the effects.
Measure: TypeAlias = tuple[str, str]


@dataclass(frozen=True)
class Incumbents:
    """The goods that have a price on both sides, in the solved markets."""

    #: Their numbers among the goods before, and among those after.
    old: Ints
    new: Ints

    @classmethod
    def of(cls, outcome: Outcome, policy: Policy) -> "Incumbents":
        after = outcome.after
        counterpart = after.system.counterparts(outcome.before.system, policy.scope.origin)
        is_priced = np.isfinite(after.price) & after.system.goods.sold
        new = np.flatnonzero((counterpart >= 0) & outcome.converged[after.market] & is_priced)
        return cls(old=counterpart[new], new=new)


def effects(outcome: Outcome, policy: Policy) -> pd.DataFrame:
    """The `figures` as a frame."""
    lines = figures(outcome, policy)
    index = pd.MultiIndex.from_tuples(lines, names=["measure", "firms"])
    return pd.DataFrame(list(lines.values()), index, COLUMNS)


def figures(outcome: Outcome, policy: Policy) -> dict[Measure, tuple[float, ...]]:
    """The `COLUMNS` of each measure and group of firms."""
    solved = outcome.converged
    groups = selling_groups(policy, outcome)
    incumbents = Incumbents.of(outcome, policy)
    weight = outcome.before.units[incumbents.old]
    pack = outcome.before.pack[incumbents.old]
    former_owner = outcome.before.firm[incumbents.old]

    def levels(side: Side, goods: Ints) -> dict[Measure, float]:
        """The measures on one side, where the incumbents are these `goods`."""
        level = {}
        unit_price = side.price[goods] / pack
        for name, firms in groups.items():
            in_group = firms[former_owner]
            level["price", name] = _mean(unit_price[in_group], weight[in_group])
        if policy.bundles.change_the_mix:
            # Listed prices leave out new bundles, and hide that consumers move between sizes.
            level["price paid per unit", ALL] = side.paid_per_unit(solved)
        return level | _totals(side, solved, groups)

    before = levels(outcome.before, incumbents.old)
    after = levels(outcome.after, incumbents.new)
    lines: dict[Measure, tuple[float, ...]] = {}
    for measure in before:
        old = before[measure] if solved.any() else np.nan
        new = after[measure] if solved.any() else np.nan
        percent = 100 * (new - old) / abs(old) if old else np.nan
        lines[measure] = (old, new, new - old, percent)

    pass_through = _pass_through(outcome, policy, incumbents)
    if pass_through is not None:
        lines["pass-through", ALL] = (np.nan, np.nan, pass_through, np.nan)
    return lines


def _totals(side: Side, solved: Mask, groups: dict[str, Mask]) -> dict[Measure, float]:
    """Quantity and profit by group of firms, the parts of total surplus, and the mean HHI."""
    totals = {}
    in_solved_market = solved[side.market]
    for measure, by_good in {"quantity": side.units, "profit": side.profit}.items():
        for name, firms in groups.items():
            totals[measure, name] = by_good[in_solved_market & firms[side.firm]].sum()

    sums = {name: float(values[solved].sum()) for name, values in side.by_market(len(solved)).items()}
    totals["consumer surplus", ALL] = sums["consumer_surplus"]
    totals["tax revenue", ALL] = sums["tax_revenue"]
    total_surplus = sums["consumer_surplus"] + sums["profit"] + sums["tax_revenue"]
    totals["total surplus", ALL] = total_surplus if side.system.surplus_is_money else np.nan
    totals["HHI", ALL] = sums["hhi"] / max(int(solved.sum()), 1)
    return totals


def _pass_through(outcome: Outcome, policy: Policy, incumbents: Incumbents) -> float | None:
    """The mean change in price over the mean change in tax and cost, among the goods that bear one.

    It is None if no good does, or if competition changes too.
    """
    has_new_costs = np.isfinite(policy.products.cost[~policy.scope.entrant]).any()
    if policy.changes_competition or not (policy.products.taxed or has_new_costs):
        return None
    before = outcome.before
    after = outcome.after
    pack = before.pack[incumbents.old]
    old_price = before.price[incumbents.old] / pack
    price_change = after.price[incumbents.new] / pack - old_price
    cost_change = (after.tax[incumbents.new] + after.cost[incumbents.new] - before.cost[incumbents.old]) / pack
    bears = np.abs(cost_change) > _NEGLIGIBLE_COST_CHANGE * np.abs(old_price)
    if not bears.any():
        return None
    weight = before.units[incumbents.old][bears]
    return _mean(price_change[bears], weight) / _mean(cost_change[bears], weight)


def price_changes_by_firm(outcome: Outcome, policy: Policy) -> pd.Series:
    """The percentage change in the mean price of each firm's former products, whoever owns them afterwards."""
    firms = policy.owners.firms
    incumbents = Incumbents.of(outcome, policy)
    former_owner = outcome.before.firm[incumbents.old]
    old_sales = outcome.before.amount(1.0)[incumbents.old]
    at_old_prices = sum_by(former_owner, old_sales * outcome.before.price[incumbents.old], len(firms))
    at_new_prices = sum_by(former_owner, old_sales * outcome.after.price[incumbents.new], len(firms))
    price_index = at_new_prices / np.where(at_old_prices == 0, np.nan, at_old_prices)
    return pd.Series(100 * (price_index - 1), firms)


def by_submarket(outcome: Outcome, policy: Policy) -> tuple[Ints, dict[str, Floats]]:
    """The submarkets of the chosen markets, and their money totals per consumer before and after.

    The compensating variation is the fall in consumer surplus.
    """
    scope = policy.scope
    submarkets, before = outcome.before.by_submarket(scope.markets)
    submarkets_after, after = outcome.after.by_submarket(scope.markets)
    new_code = submarkets
    if scope.new is not None:
        new_code = scope.table.submarkets.labels.get_indexer(outcome.before.table.submarkets.labels[submarkets])
    remains = np.isin(new_code, submarkets_after)
    columns = {}
    for name in before:
        columns[name] = before[name][submarkets]
        columns[name + "_new"] = np.where(remains, after[name][new_code], np.nan)
    columns["compensating_variation"] = columns["consumer_surplus"] - columns["consumer_surplus_new"]
    return submarkets, columns


def groups_of_firms(policy: Policy) -> dict[str, Mask]:
    """The firms whose holdings change, the others that the policy concerns, and the rest."""
    merging = policy.owners.merging
    concerned = policy.concerned_firms
    concerned_label = "other firms concerned" if merging.any() else "firms concerned"
    return {"merging firms": merging, concerned_label: concerned & ~merging, "other firms": ~concerned & ~merging}


def selling_groups(policy: Policy, outcome: Outcome) -> dict[str, Mask]:
    """The groups of firms that sell in the chosen markets, if there are several, and all of them together."""
    sells = np.zeros(len(policy.owners.firms), bool)
    for side in (outcome.before, outcome.after):
        sells[side.firm[np.isin(side.market, policy.scope.markets)]] = True
    groups = {name: firms for name, firms in groups_of_firms(policy).items() if (firms & sells).any()}
    if len(groups) <= 1:
        return {ALL: sells}
    return groups | {ALL: sells}


def _mean(values: Floats, weights: Floats) -> float:
    return float(values @ weights / weights.sum()) if weights.sum() else np.nan
