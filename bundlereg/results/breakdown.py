"""A counterfactual's amounts and effects, broken down by columns of the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.data import arguments
from bundlereg.data.columns import Columns, Levels
from bundlereg.errors import DataError
from bundlereg.numerics.sampling.spread import percentiles
from bundlereg.policy import effects
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome, Side

SIZES = ["single units", "larger baskets"]


def totals(outcome: Outcome, policy: Policy, draws: list[dict[str, Floats]], amount: Any, by: Any) -> pd.DataFrame:
    """See `Counterfactual.total`."""
    table = outcome.before.table
    by = policy.scope.table.names_in(by)
    split = "basket" in by and "basket" not in table.columns
    names = [*table.roles.market, *(name for name in by if not (split and name == "basket"))]
    kinds = _kinds(outcome, policy, list(dict.fromkeys(names)))
    solved = effects.solved_lines(outcome, policy)
    count = kinds.groups.count
    parts = []
    per_unit = {}

    def add(values: Floats, rows: Ints) -> Floats:
        return sum_by(kinds.codes, np.where(rows >= 0, values[rows], 0), count)

    new, old = policy.scope.lines(table)
    for name, side, rows in (("total", outcome.before, old), ("total_new", outcome.after, new)):
        chosen = np.isin(side.market_of[side.table.markets.codes], policy.scope.markets)
        per_unit[name] = arguments.numbers(amount, side.table, "amount", chosen) * side.table.consumers
        bought = _by_size(side, policy) if split else [side.quantity]
        parts.append(np.column_stack([add(per_unit[name] * units, rows) for units in bought]))
    parts[1][kinds.groups.any(~solved)] = np.nan
    columns = {"total": parts[0].ravel(), "total_new": parts[1].ravel()}
    index = kinds.labels
    if split:
        labels = index.to_frame(index=False).iloc[np.arange(2 * count) // 2]
        index = pd.MultiIndex.from_frame(labels.assign(basket=SIZES * count))
    elif draws:
        drawn = (_at(outcome, policy, draw) for draw in draws)
        changes = [
            add(per_unit["total_new"] * of.after.quantity, new) - add(per_unit["total"] * of.before.quantity, old)
            for of in drawn
        ]
        lower, upper = percentiles(changes) + 0 * columns["total_new"]
        columns |= {"total_change_lower": lower, "total_change_upper": upper}
    return pd.DataFrame(columns, index)


def effects_by(outcome: Outcome, policy: Policy, draws: list[dict[str, Floats]], by: Any) -> pd.DataFrame:
    """See `Counterfactual.effects_by`."""
    if not (names := policy.scope.table.names_in(by)):
        raise DataError("`by` must name a column or a list of columns.")
    kinds = _kinds(outcome, policy, names)

    def measured(found: Outcome) -> Floats:
        before, after = np.hstack(list(effects.by_kind(found, policy, kinds.codes, kinds.groups.count).values()))
        size = np.where(before != 0, np.abs(before), np.nan) / 100
        return np.array([before, after, after - before, (after - before) / size])

    columns = dict(zip(["before", "after", "change", "percent"], measured(outcome)))
    if draws:
        ends = percentiles([measured(_at(outcome, policy, draw))[2:] for draw in draws])
        ends[:, :, 2 * kinds.groups.count :] = np.nan
        columns |= dict(
            zip(["change_lower", "change_upper", "percent_lower", "percent_upper"], [*ends[:, 0], *ends[:, 1]])
        )
    blank = pd.Series(0, kinds.labels)
    return pd.DataFrame(
        columns, pd.concat(dict.fromkeys(["price", "quantity", "profit"], blank), names=["measure"]).index
    )


def _kinds(outcome: Outcome, policy: Policy, names: list[str]) -> Levels:
    """The policy's lines grouped by some columns. A product goes by its values before the change, if it had any."""
    new, old = policy.scope.lines(outcome.before.table)
    parts = []
    for side, rows, lines in ((outcome.before, old, old >= 0), (outcome.after, new, old < 0)):
        if lines.any():
            frame = pd.DataFrame({name: side.table.columns[name] for name in names})
            parts.append(frame.iloc[rows[lines]].set_axis(np.flatnonzero(lines)))
    return Columns(pd.concat(parts).sort_index()).levels(names, "`by`")


def _by_size(side: Side, policy: Policy) -> list[Floats]:
    sales, inside = side.bundles(policy.scope.markets)
    larger = sales.counts.T @ np.where(inside, sales.share, 0)
    return [side.quantity - larger, larger]


def _at(outcome: Outcome, policy: Policy, draw: dict[str, Floats]) -> Outcome:
    """The outcome with a draw's new prices, and its quantities. Those before differ where shares are drawn too."""
    before = outcome.before
    after = outcome.after
    (new, old) = policy.scope.lines(outcome.before.table)
    price = after.price.copy()
    both = (new >= 0) & (old >= 0)
    was = before.price[before.system.goods.of_row[old]]
    price[after.system.goods.of_row[new[both]]] = (was + draw["price_change"])[both]
    first = np.zeros(len(before.table))
    second = np.zeros(len(policy.scope.table))
    first[old[old >= 0]] = draw["quantity_before"]
    second[policy.scope.chosen] = draw["quantity"]
    return replace(outcome, before=replace(before, quantity=first), after=replace(after, price=price, quantity=second))
