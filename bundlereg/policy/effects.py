"""The headline effects of a counterfactual, over the markets that were solved."""

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome, Side

ALL = "all"


def effects(outcome: Outcome, policy: Policy) -> pd.DataFrame:
    """The `figures` as a frame."""
    rows = figures(outcome, policy)
    index = pd.MultiIndex.from_tuples(rows, names=["measure", "firms"])
    return pd.DataFrame(list(rows.values()), index, ["before", "after", "change", "percent"])


def figures(outcome: Outcome, policy: Policy) -> dict[tuple[str, str], tuple[float, ...]]:
    """Before, after, the change and its percentage, by measure and group of firms.

    Prices are averages per unit over the products and packs sold both before and after, weighted by the units sold
    before. Pass-through is the change in those prices per unit of new tax and cost, over the products that bear one.
    """
    before = outcome.before
    after = outcome.after
    solved = outcome.converged
    stays, old = _incumbents(outcome, policy)
    weight = before.units[old]
    pack = before.pack[old]
    price = before.price[old] / pack
    price_new = after.price[stays] / pack
    rows: dict[tuple[str, str], tuple[float, float]] = {}
    groups = _groups(policy, outcome)
    for name, firms in groups.items():
        mine = firms[before.firm[old]]
        rows["price", name] = _mean(price[mine], weight[mine]), _mean(price_new[mine], weight[mine])
    if policy.bundles.pricing is not None:
        # Listed prices leave out new bundles, and hide that consumers move between sizes.
        rows["price paid per unit", ALL] = before.paid_per_unit(solved), after.paid_per_unit(solved)
    for measure, amounts in (("quantity", lambda side: side.units), ("profit", lambda side: side.profit)):
        for name, firms in groups.items():
            first, second = (amounts(side)[solved[side.market] & firms[side.firm]].sum() for side in (before, after))
            rows[measure, name] = first, second
    totals = [
        {name: values[solved] for name, values in side.by_market(len(solved)).items()} for side in (before, after)
    ]

    def pair(*names: str) -> tuple[float, float]:
        first, second = (sum(total[name].sum() for name in names) for total in totals)
        return float(first), float(second)

    rows["consumer surplus", ALL] = pair("consumer_surplus")
    rows["tax revenue", ALL] = pair("tax_revenue")
    rows["total surplus", ALL] = pair("consumer_surplus", "profit", "tax_revenue")
    market_count = max(int(solved.sum()), 1)
    rows["HHI", ALL] = pair("hhi")[0] / market_count, pair("hhi")[1] / market_count
    table: dict[tuple[str, str], tuple[float, ...]] = {}
    for key, values in rows.items():
        first, second = values if solved.any() else (np.nan, np.nan)
        table[key] = first, second, second - first, 100 * (second - first) / abs(first) if first else np.nan
    costlier = policy.products.taxed or np.isfinite(policy.products.cost[policy.scope.origin >= 0]).any()
    shock = (after.tax[stays] + after.cost[stays] - before.cost[old]) / pack
    if costlier and not policy.changes_competition:
        if (bears := np.abs(shock) > 1e-9 * np.abs(price)).any():
            ratio = _mean((price_new - price)[bears], weight[bears]) / _mean(shock[bears], weight[bears])
            table["pass-through", ALL] = np.nan, np.nan, ratio, np.nan
    return table


def price_changes_by_firm(outcome: Outcome, policy: Policy) -> pd.Series:
    """The percentage change in the mean price of each firm's former products, whoever owns them afterwards."""
    before = outcome.before
    after = outcome.after
    stays, old = _incumbents(outcome, policy)
    sold = before.amount(1.0)[old]
    count = len(policy.owners.firms)
    first, second = (sum_by(before.firm[old], sold * price, count) for price in (before.price[old], after.price[stays]))
    return pd.Series(100 * (second / np.where(first == 0, np.nan, first) - 1), policy.owners.firms)


def by_submarket(outcome: Outcome, policy: Policy) -> tuple[Ints, dict[str, Floats]]:
    """The chosen markets' household groups, and their money totals per consumer before and after."""
    (chosen, before), (now, after) = (
        side.by_submarket(policy.scope.markets) for side in (outcome.before, outcome.after)
    )
    place = (
        chosen
        if policy.scope.new is None
        else policy.scope.table.submarkets.labels.get_indexer(outcome.before.table.submarkets.labels[chosen])
    )
    kept = np.isin(place, now)
    columns = dict[str, Floats]()
    for name in before:
        columns |= {name: before[name][chosen], name + "_new": np.where(kept, after[name][place], np.nan)}
    return chosen, columns | {"compensating_variation": columns["consumer_surplus"] - columns["consumer_surplus_new"]}


def solved_lines(outcome: Outcome, policy: Policy) -> Mask:
    """For each of the policy's lines, whether its market was solved."""
    new, old = policy.scope.lines(outcome.before.table)
    markets = outcome.before.table.markets.codes[old], policy.scope.market_of[policy.scope.table.markets.codes[new]]
    return outcome.converged[np.where(old >= 0, *markets)]


def by_kind(outcome: Outcome, policy: Policy, kind: Ints, count: int) -> dict[str, Floats]:
    """The mean price, the units and the profit of kinds of product, before and after: two lines for each.

    `kind` is by line of the policy.
    """
    before = outcome.before
    after = outcome.after
    (new, old) = policy.scope.lines(outcome.before.table)
    solved = solved_lines(outcome, policy)
    sides = ((before, old), (after, new))

    def total(values: Floats, rows: Ints) -> Floats:
        return sum_by(kind, np.where(solved & (rows >= 0), values[rows], 0), count)

    units = [side.quantity * side.table.consumers for side, _ in sides]
    prices = [side.price[side.system.goods.of_row[rows]] for side, rows in sides]
    weight = np.where(solved & (old >= 0) & (new >= 0) & np.isfinite(prices[0] + prices[1]), units[0][old], 0)
    mass = sum_by(kind, weight, count)
    return {
        "price": np.array([sum_by(kind, weight * np.nan_to_num(of), count) for of in prices])
        / np.where(mass, mass, np.nan),
        "quantity": np.array([total(of, rows) for of, (_, rows) in zip(units, sides)]),
        "profit": np.array([total(side.profit_by_row, rows) for side, rows in sides]),
    }


def groups_of_firms(policy: Policy) -> dict[str, Mask]:
    """The firms whose holdings change, the others that the policy touches, and the rest."""
    return {
        "merging firms": policy.owners.merging,
        "other firms concerned" if policy.owners.merging.any() else "firms concerned": policy.reach.touched
        & ~policy.owners.merging,
        "other firms": ~policy.reach.touched & ~policy.owners.merging,
    }


def _groups(policy: Policy, outcome: Outcome) -> dict[str, Mask]:
    """The groups of firms that sell in the chosen markets, if there are several, and all of them together."""
    active = np.zeros(len(policy.owners.firms), bool)
    for side in (outcome.before, outcome.after):
        active[side.firm[np.isin(side.market, policy.scope.markets)]] = True
    groups = {name: firms for name, firms in groups_of_firms(policy).items() if (firms & active).any()}
    return (groups if len(groups) > 1 else {}) | {ALL: active}


def _incumbents(outcome: Outcome, policy: Policy) -> tuple[Ints, Ints]:
    """The goods that have a price on both sides in a solved market: their numbers after, and before."""
    after: Side = outcome.after
    same = after.system.counterparts(outcome.before.system, policy.scope.origin)
    stays = np.flatnonzero(same >= 0)
    old = same[same >= 0]
    kept = outcome.converged[after.market[stays]] & np.isfinite(after.price[stays]) & after.system.goods.sold[stays]
    return stays[kept], old[kept]


def _mean(values: Floats, weights: Floats) -> float:
    return float(values @ weights / weights.sum()) if weights.sum() else np.nan
