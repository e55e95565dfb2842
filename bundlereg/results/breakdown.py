"""A counterfactual's amounts and effects, broken down by columns of the data.

A kind is a set of lines (`policy/lines.py`) that agree in the chosen columns.
"""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data import arguments
from bundlereg.data.columns import Columns, Levels
from bundlereg.data.groups import Groups
from bundlereg.errors import DataError
from bundlereg.inference.spread import Answer, Spread
from bundlereg.policy import effects, lines
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome
from bundlereg.policy.side import Side

#: The two parts into which `by="basket"` divides sales.
SIZES = ["single units", "larger baskets"]


def totals(
    outcome: Outcome, policy: Policy, spread: Spread | None, amount: Any, by: Any, overall: bool
) -> pd.DataFrame:
    """See `Counterfactual.total`."""
    table = outcome.before.table
    by = policy.scope.table.names_in(by)
    by_basket_size = "basket" in by and "basket" not in table.columns
    if by_basket_size:
        by = [name for name in by if name != "basket"]
    kinds = _kinds(outcome, policy, by if overall else list(dict.fromkeys([*table.roles.market, *by])))
    new_rows, old_rows = policy.scope.lines(table)
    old_amount = _by_line(_amount_per_unit(amount, outcome.before, policy), old_rows)
    new_amount = _by_line(_amount_per_unit(amount, outcome.after, policy), new_rows)
    solved = lines.solved_lines(outcome, policy)
    # A total over markets leaves out the unsolved ones on both sides, as the summary does.
    is_counted = solved | (not overall)

    def total(per_unit: Floats, units: Floats) -> Floats:
        sums = sum_by(kinds.codes, np.where(is_counted, per_unit * units, 0), kinds.groups.count)
        return np.where(kinds.groups.any(is_counted), sums, np.nan)

    if by_basket_size:
        before = [total(old_amount, _by_line(units, old_rows)) for units in _by_size(outcome.before, policy)]
        new_units = [np.where(solved, _by_line(units, new_rows), np.nan) for units in _by_size(outcome.after, policy)]
        after = [total(new_amount, units) for units in new_units]
        by_size = {"total": np.column_stack(before).ravel(), "total_new": np.column_stack(after).ravel()}
        return pd.DataFrame(by_size, with_sizes(kinds.labels, "basket"))

    def change(answer: Answer) -> Floats:
        return total(new_amount, answer["units_new"]) - total(old_amount, answer["units"])

    estimate = lines.by_line(outcome, policy)
    columns = {"total": total(old_amount, estimate["units"]), "total_new": total(new_amount, estimate["units_new"])}
    if spread is not None and spread.has("units"):
        lower, upper = spread.ends(change)
        columns |= {"total_change_lower": lower, "total_change_upper": upper}
    return pd.DataFrame(columns, kinds.labels)


def effects_by(outcome: Outcome, policy: Policy, spread: Spread | None, by: Any) -> pd.DataFrame:
    """See `Counterfactual.effects_by`."""
    names = policy.scope.table.names_in(by)
    if not names:
        raise DataError("`by` must name a column or a list of columns.")
    kinds = _kinds(outcome, policy, names)
    solved = lines.solved_lines(outcome, policy)
    old_price = lines.old_prices(outcome, policy)
    market = lines.market_of_lines(outcome, policy)
    markets = Groups.of(market)
    measures = ["price", "quantity", "profit"]
    if markets.is_constant(kinds.codes):
        measures.append("consumer surplus")
    # A market's surplus is counted on its first line.
    is_first = np.isin(np.arange(len(market)), markets.first)
    place_of_market = pd.Index(policy.scope.markets).get_indexer(pd.Index(market))

    def total(by_line: Floats, is_counted: Mask = solved) -> Floats:
        return sum_by(kinds.codes, np.where(is_counted, by_line, 0), kinds.groups.count)

    def figures(answer: Answer) -> Answer:
        is_incumbent = np.isfinite(answer["price_change"])
        units = total(answer["units"], is_incumbent)
        weight = answer["units"] / np.where(units == 0, np.nan, units)[kinds.codes]
        new_price = old_price + answer["price_change"]
        surplus = answer["consumer_surplus"][place_of_market]
        new_surplus = surplus + answer["consumer_surplus_change"][place_of_market]
        mean_prices = [total(weight * price, is_incumbent) for price in (old_price, new_price)]
        levels = {
            "price": np.where(units == 0, np.nan, mean_prices),
            "quantity": np.array([total(answer["units"]), total(answer["units_new"])]),
            "profit": np.array([total(answer["profit"]), total(answer["profit_new"])]),
            "consumer surplus": np.array([total(surplus, solved & is_first), total(new_surplus, solved & is_first)]),
        }
        before, after = np.hstack([levels[measure] for measure in measures])
        change = after - before
        one_percent = np.where(before != 0, np.abs(before), np.nan) / 100
        return {"before": before, "after": after, "change": change, "percent": change / one_percent}

    columns = figures(lines.by_line(outcome, policy) | lines.by_market(outcome, policy))
    if spread is not None and spread.has("units"):
        by_kind = replace(spread, answers=[figures(answer) for answer in spread.answers])
        for name in ("change", "percent"):
            lower, upper = by_kind.ends(itemgetter(name))
            columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
    by_measure = dict.fromkeys(measures, pd.Series(0, kinds.labels))
    return pd.DataFrame(columns, pd.concat(by_measure, names=["measure"]).index)


def with_sizes(labels: pd.Index, level: str) -> pd.MultiIndex:
    """Each label once for each of the `SIZES`, which make a last level of this name."""
    rows = np.repeat(np.arange(len(labels)), len(SIZES))
    frame = labels.to_frame(index=False).iloc[rows]
    return pd.MultiIndex.from_frame(frame.assign(**{level: SIZES * len(labels)}))


def _by_line(by_row: Floats, rows: Ints) -> Floats:
    return np.where(rows >= 0, by_row[rows], 0)


def _amount_per_unit(amount: Any, side: Side, policy: Policy) -> Floats:
    is_chosen = np.isin(side.market_of[side.table.markets.codes], policy.scope.markets)
    return arguments.numbers(amount, side.table, "amount", is_chosen)


def _kinds(outcome: Outcome, policy: Policy, names: list[str]) -> Levels:
    """The policy's lines grouped by some columns. A product goes by its values before the change, if it had any."""
    new_rows, old_rows = policy.scope.lines(outcome.before.table)
    if not names:
        return Levels(Groups(np.zeros(len(old_rows), np.intp), 1), pd.Index([effects.ALL], name="markets"))
    parts = []
    for side, rows, is_its in ((outcome.before, old_rows, old_rows >= 0), (outcome.after, new_rows, old_rows < 0)):
        if is_its.any():
            frame = pd.DataFrame({name: side.table.columns[name] for name in names})
            parts.append(frame.iloc[rows[is_its]].set_axis(np.flatnonzero(is_its)))
    return Columns(pd.concat(parts).sort_index()).levels(names, "`by`")


def _by_size(side: Side, policy: Policy) -> list[Floats]:
    """By row, the units that are bought singly, and those that are bought in larger baskets."""
    sales, inside = side.bundles(policy.scope.markets)
    larger = sales.counts.T @ np.where(inside, sales.share, 0)
    return [units * side.table.consumers for units in (side.quantity - larger, larger)]
