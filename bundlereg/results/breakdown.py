"""A counterfactual's amounts and effects, broken down by columns of the data.

A line is one product of the chosen markets. It has a row in the table before the change and one in the table after
it, either of which is -1 if the product is not there. A kind is a set of lines that agree in the chosen columns.
"""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.data import arguments
from bundlereg.data.columns import Columns, Levels
from bundlereg.errors import DataError
from bundlereg.inference.spread import Answer, Spread
from bundlereg.policy import effects
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome
from bundlereg.policy.side import Side

#: The two parts into which `by="basket"` divides sales.
SIZES = ["single units", "larger baskets"]


def totals(outcome: Outcome, policy: Policy, spread: Spread | None, amount: Any, by: Any) -> pd.DataFrame:
    """See `Counterfactual.total`."""
    table = outcome.before.table
    by = policy.scope.table.names_in(by)
    by_basket_size = "basket" in by and "basket" not in table.columns
    if by_basket_size:
        by = [name for name in by if name != "basket"]
    kinds = _kinds(outcome, policy, list(dict.fromkeys([*table.roles.market, *by])))
    new_rows, old_rows = policy.scope.lines(table)
    old_weight = _amount_per_share(amount, outcome.before, policy)
    new_weight = _amount_per_share(amount, outcome.after, policy)
    is_unsolved = kinds.groups.any(~effects.solved_lines(outcome, policy))

    def sum_by_kind(values: Floats, rows: Ints) -> Floats:
        return sum_by(kinds.codes, np.where(rows >= 0, values[rows], 0), kinds.groups.count)

    def total_before(quantity: Floats) -> Floats:
        return sum_by_kind(old_weight * quantity, old_rows)

    def total_after(quantity: Floats) -> Floats:
        return np.where(is_unsolved, np.nan, sum_by_kind(new_weight * quantity, new_rows))

    if by_basket_size:
        before = np.column_stack([total_before(units) for units in _by_size(outcome.before, policy)])
        after = np.column_stack([total_after(units) for units in _by_size(outcome.after, policy)])
        return pd.DataFrame({"total": before.ravel(), "total_new": after.ravel()}, with_sizes(kinds.labels, "basket"))

    columns = {"total": total_before(outcome.before.quantity), "total_new": total_after(outcome.after.quantity)}

    def change_at(answer: Answer) -> Floats:
        other = _outcome_at(outcome, policy, answer)
        return sum_by_kind(new_weight * other.after.quantity, new_rows) - total_before(other.before.quantity)

    if spread is not None and spread.has("quantity"):
        lower, upper = np.where(np.isfinite(columns["total_new"]), spread.ends(change_at), np.nan)
        columns |= {"total_change_lower": lower, "total_change_upper": upper}
    return pd.DataFrame(columns, kinds.labels)


def effects_by(outcome: Outcome, policy: Policy, spread: Spread | None, by: Any) -> pd.DataFrame:
    """See `Counterfactual.effects_by`."""
    names = policy.scope.table.names_in(by)
    if not names:
        raise DataError("`by` must name a column or a list of columns.")
    kinds = _kinds(outcome, policy, names)
    measures = ["price", "quantity", "profit"]
    by_measure = dict.fromkeys(measures, pd.Series(0, kinds.labels))
    index = pd.concat(by_measure, names=["measure"]).index

    def figures(one_outcome: Outcome) -> dict[str, Floats]:
        levels = effects.by_kind(one_outcome, policy, kinds.codes, kinds.groups.count)
        before, after = np.hstack([levels[measure] for measure in measures])
        change = after - before
        one_percent = np.where(before != 0, np.abs(before), np.nan) / 100
        return {"before": before, "after": after, "change": change, "percent": change / one_percent}

    columns = figures(outcome)
    if spread is not None and spread.has("quantity"):
        by_kind = replace(spread, answers=[figures(_outcome_at(outcome, policy, answer)) for answer in spread.answers])
        # The draws do not keep each product's cost, so profit gets no interval.
        is_profit = index.get_level_values(0) == "profit"
        for name in ("change", "percent"):
            lower, upper = np.where(is_profit, np.nan, by_kind.ends(itemgetter(name)))
            columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns, index)


def with_sizes(labels: pd.Index, level: str) -> pd.MultiIndex:
    """Each label once for each of the `SIZES`, which make a last level of this name."""
    rows = np.repeat(np.arange(len(labels)), len(SIZES))
    frame = labels.to_frame(index=False).iloc[rows]
    return pd.MultiIndex.from_frame(frame.assign(**{level: SIZES * len(labels)}))


def _amount_per_share(amount: Any, side: Side, policy: Policy) -> Floats:
    """By row, the `amount` in one unit times the number of consumers. Times the quantity, that is the row's total."""
    is_chosen = np.isin(side.market_of[side.table.markets.codes], policy.scope.markets)
    return arguments.numbers(amount, side.table, "amount", is_chosen) * side.table.consumers


def _kinds(outcome: Outcome, policy: Policy, names: list[str]) -> Levels:
    """The policy's lines grouped by some columns. A product goes by its values before the change, if it had any."""
    new_rows, old_rows = policy.scope.lines(outcome.before.table)
    parts = []
    for side, rows, lines in ((outcome.before, old_rows, old_rows >= 0), (outcome.after, new_rows, old_rows < 0)):
        if lines.any():
            frame = pd.DataFrame({name: side.table.columns[name] for name in names})
            parts.append(frame.iloc[rows[lines]].set_axis(np.flatnonzero(lines)))
    return Columns(pd.concat(parts).sort_index()).levels(names, "`by`")


def _by_size(side: Side, policy: Policy) -> list[Floats]:
    """By row, the units per consumer that are bought singly, and those that are bought in larger baskets."""
    sales, inside = side.bundles(policy.scope.markets)
    larger = sales.counts.T @ np.where(inside, sales.share, 0)
    return [side.quantity - larger, larger]


def _outcome_at(outcome: Outcome, policy: Policy, draw: Answer) -> Outcome:
    """The outcome with a draw's new prices and quantities.

    The quantities before the change are the draw's too, since some estimators draw the shares as well.
    """
    before = outcome.before
    after = outcome.after
    new_rows, old_rows = policy.scope.lines(before.table)

    stays = (new_rows >= 0) & (old_rows >= 0)
    old_price = before.price[before.system.goods.of_row[old_rows]]
    new_price = after.price.copy()
    new_price[after.system.goods.of_row[new_rows[stays]]] = (old_price + draw["price_change"])[stays]

    old_quantity = np.zeros(len(before.table))
    old_quantity[old_rows[old_rows >= 0]] = draw["quantity_before"]
    new_quantity = np.zeros(len(policy.scope.table))
    new_quantity[policy.scope.chosen] = draw["quantity"]
    return replace(
        outcome,
        before=replace(before, quantity=old_quantity),
        after=replace(after, price=new_price, quantity=new_quantity),
    )
