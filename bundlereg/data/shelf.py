"""From a store scanner file to the rows that were on the shelf.

Such a file says nothing of the shelf, and has no price or margin where nothing sold. A *history* is one product in one
outlet, a *market* is one outlet in one period, and a *run* is the periods between two sales of a history.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, ranges
from bundlereg.data import histories, spellings
from bundlereg.data.columns import Columns, as_frame, as_list
from bundlereg.data.groups import Groups
from bundlereg.errors import DataError, counted, listing
from bundlereg.memory import explains_memory
from bundlereg.notes import Notes
from bundlereg.require import checked_keywords, require_count, require_names

#: One period is this quantile of the intervals between an outlet's periods. Holes in the file lengthen some of them,
#: and an odd date shortens a few.
ONE_PERIOD = 0.25
#: A placeholder is blank in at least this part of the unsold rows, and in at most the second part of the sales.
MOSTLY = 0.9
RARELY = 0.05
#: A column whose changes have this correlation with the quantity's measures sales, as revenue does, and is truly zero.
MOVES_WITH_SALES = 0.5


@dataclass(frozen=True)
class Ledger:
    """A file's rows by history and then by time. Markets are numbered by outlet and then by time."""

    #: Where each row stands in the file.
    row: Ints
    history: Ints
    market: Ints
    sold: Mask
    #: By market: a count of periods, which includes those that the file lacks.
    clock: Ints

    def run_length(self, sale: Ints, next_sale: Ints) -> Ints:
        return self.clock[self.market[next_sale]] - self.clock[self.market[sale]] - 1


@explains_memory
@checked_keywords
def on_shelf(
    data: Any,
    *,
    outlet: str | list[str],
    period: str,
    product: str,
    quantity: str,
    fill: str | list[str],
    gap: int | None = 4,
) -> pd.DataFrame:
    """Keep the rows of a store scanner file that were on the shelf, fill in their prices, and print the counts.

    A row that sold nothing stays if it lies between two sales of its product in its outlet, with at most `gap` periods
    between them. Periods without a row count too. A file that lists only sales gets such rows added, for the periods
    in which the outlet sold something else.

    Args:
        data: One row for each outlet, period and product, in any order.
        outlet: The column of stores, or a list.
        period: A column of numbers, dates or ordered categories.
        product: The product column.
        quantity: The column of units sold.
        fill: The columns to copy from the last sale into the unsold rows: the price first, and then any cost or margin.
        gap: The longest run without a sale that still counts as on the shelf. None keeps any run.

    Returns:
        The rows that stay, in their order and with their index, and `price_imputed`, which marks those filled. Rows
        that were added come last, and the index is then new.
    """
    columns = Columns(as_frame(data, private=False))
    notes = Notes()
    longest = np.inf if gap is None else require_count("gap", gap, 0)
    keys = _checked_keys(columns, outlet, period, product, quantity, fill)
    filled = list(dict.fromkeys(as_list(fill)))
    spellings.report(columns, [*as_list(outlet), product], notes)
    units = _checked_units(columns, quantity)
    ledger = _ledger(columns, as_list(outlet), period, product, units > 0)
    source = _sources(columns, ledger, filled, notes)

    if ledger.sold.all():
        table, is_unsold = _with_absent_rows(columns, ledger, source, longest, product, quantity, filled)
        counts = f"The file lists only sales. Kept its {counted(len(columns), 'row')}, and added"
        doubts = _of_added_rows(table[is_unsold], columns)
    else:
        stays = _stays(ledger, longest)
        table, is_unsold = _rows_that_stay(columns, ledger, source, stays, filled)
        others = [name for name in columns.names if name not in (*keys, *filled)]
        _warn_of_placeholders(columns, others, units, ledger, stays, notes)
        dropped = len(columns) - len(table)
        counts = f"Kept {len(table):,} of {counted(len(columns), 'row')}, and dropped {dropped:,}. Those kept include"
        doubts = _of_kept_rows(ledger, stays, longest)
    was_imputed = table["price_imputed"].eq(True).to_numpy(bool, na_value=False) if "price_imputed" in table else False
    table["price_imputed"] = was_imputed | (is_unsold & bool(filled))

    limit = "" if gap is None else f"for at most {counted(longest, 'period')} "
    account = [f"{counts} {is_unsold.sum():,} that sold nothing {limit}between two sales."]
    if filled:
        account.append(f"Filled {listing(filled)} in {counted(is_unsold.sum(), 'row')} from the last sale.")
    histories.tell([*account, *doubts])
    return table


def _checked_keys(columns: Columns, outlet: Any, period: Any, product: Any, quantity: Any, fill: Any) -> list[Any]:
    for argument, name in {"period": period, "product": product, "quantity": quantity}.items():
        require_names(argument, name, several=False)
    require_names("outlet", outlet)
    require_names("fill", fill)
    if not as_list(outlet):
        raise DataError("`outlet` must name a column. For a single store, add a column with one value.")
    keys = [*as_list(outlet), period, product, quantity]
    names = [*keys, *dict.fromkeys(as_list(fill))]
    for place, name in enumerate(names):
        columns[name]  # this raises if the column is not there
        if name in names[:place]:
            raise DataError(
                f"{name!r} has two roles among `outlet`, `period`, `product`, `quantity` and `fill`. Give it one."
            )
    return keys


def _checked_units(columns: Columns, quantity: str) -> Floats:
    units = columns.numbers(quantity)
    if (bad := ~np.isfinite(units)).any():
        raise DataError(
            f"The quantity {quantity!r} is missing or infinite in {columns.where(bad)}. Set it to zero if nothing "
            "sold, or drop the row if that is unknown."
        )
    if (bad := units < 0).any():
        raise DataError(
            f"The quantity {quantity!r} is negative in {columns.where(bad)}. If returns exceeded sales, set it to zero."
        )
    if not units.any():
        raise DataError(f"The quantity {quantity!r} is zero in every row, so nothing is known to have been on sale.")
    return units


def _ledger(columns: Columns, outlet: list[Any], period: Any, product: Any, sold: Mask) -> Ledger:
    outlets = columns.levels(outlet, "outlet").codes
    time = histories.times(columns, period)
    markets = Groups.of(outlets, pd.factorize(time, sort=True)[0])
    history = Groups.of(outlets, columns.coded(product, "product")[0]).codes
    cell = history * markets.count + markets.codes
    row = np.argsort(cell, kind="stable")
    if (repeats := np.diff(cell[row]) == 0).any():
        is_repeat = np.zeros(len(row), bool)
        is_repeat[row[1:][repeats]] = True
        raise DataError(
            f"The same {listing([*outlet, period])} and {product} appear again in {columns.where(is_repeat)}. Add up "
            "such rows, or drop them if they are copies."
        )

    intervals = np.diff(time[markets.first])
    in_one_outlet = np.diff(outlets[markets.first]) == 0
    one_period = np.quantile(intervals[in_one_outlet], ONE_PERIOD, method="lower") if in_one_outlet.any() else 1
    periods_passed = np.maximum(np.round(intervals / one_period), 1).astype(np.intp)
    return Ledger(row, history[row], markets.codes[row], sold[row], np.append(0, np.cumsum(periods_passed)))


def _sources(columns: Columns, ledger: Ledger, filled: list[Any], notes: Notes) -> Ints:
    """For each row of the ledger, the row of the file to fill it from. A sale that shows no price is passed over."""
    last_sale = histories.last_flagged(ledger.sold, ledger.history)
    named_price = [name for name in filled if str(name).lower() == "price"]
    price = next(iter([*named_price, *filled]), None)
    if price is None or columns[price].dtype.kind not in "fi":
        return ledger.row[last_sale]
    has_price = columns.numbers(price) > 0
    if (unpriced := _in_file_order(ledger, ledger.sold) & ~has_price).any():
        notes.warn(
            "unpriced-sales",
            f"{price!r} is not a positive number in {columns.where(unpriced)} that sold something. Those rows stay as "
            "they are. Correct the price, or make it missing so that they leave the regression.",
        )
    source = histories.price_source(ledger.sold & has_price[ledger.row], ledger.history)
    return ledger.row[np.where(source >= 0, source, last_sale)]


def _in_file_order(ledger: Ledger, values: np.ndarray) -> np.ndarray:
    by_row = np.empty_like(values)
    by_row[ledger.row] = values
    return by_row


def _stays(ledger: Ledger, longest: float) -> Mask:
    last_sale = histories.last_flagged(ledger.sold, ledger.history)
    next_sale = histories.next_flagged(ledger.sold, ledger.history)
    is_between_sales = (last_sale >= 0) & (next_sale >= 0)
    return ledger.sold | (is_between_sales & (ledger.run_length(last_sale, next_sale) <= longest))


def _rows_that_stay(
    columns: Columns, ledger: Ledger, source: Ints, stays: Mask, filled: list[Any]
) -> tuple[pd.DataFrame, Mask]:
    """The table, and which of its rows sold nothing."""
    kept = np.flatnonzero(_in_file_order(ledger, stays))
    is_unsold = ~_in_file_order(ledger, ledger.sold)[kept]
    filled_from = np.where(is_unsold, _in_file_order(ledger, source)[kept], kept)
    table = columns.frame.take(kept)
    for name in filled:
        table[name] = columns.frame[name].array.take(filled_from)
    return table, is_unsold


def _absent_rows(ledger: Ledger, longest: float) -> tuple[Ints, Ints]:
    """Each sale but the last, and how many of the outlet's markets lack the product's row in a short run after it."""
    sales = np.flatnonzero(ledger.sold)
    sale = sales[:-1]
    next_sale = sales[1:]
    is_short = (ledger.history[sale] == ledger.history[next_sale]) & (ledger.run_length(sale, next_sale) <= longest)
    markets_passed = ledger.market[next_sale] - ledger.market[sale]
    return sale, np.where(is_short, markets_passed - (next_sale - sale), 0)


def _with_absent_rows(
    columns: Columns, ledger: Ledger, source: Ints, longest: float, product: Any, quantity: Any, filled: list[Any]
) -> tuple[pd.DataFrame, Mask]:
    """A file of sales with its unsold rows added, and which those are.

    They get the columns that describe their market or their history. Any other is missing, unless it is `filled`.
    """
    sales, counts = _absent_rows(ledger, longest)
    sale = np.repeat(sales, counts)
    market = ranges(ledger.market[sales] + 1, counts)
    frame = columns.frame
    is_added = np.arange(len(frame) + len(sale)) >= len(frame)
    if not len(sale):
        return frame.copy(), is_added
    markets = Groups(_in_file_order(ledger, ledger.market), len(ledger.clock))
    by_history = Groups.of(_in_file_order(ledger, ledger.history))

    def is_constant(name: Any, groups: Groups) -> bool:
        return groups.is_constant(pd.factorize(columns[name])[0])

    table = {}
    for name in frame.columns:
        if name in filled:
            copied = source[sale]
        elif name in (product, quantity) or is_constant(name, by_history):
            copied = ledger.row[sale]
        elif is_constant(name, markets):
            copied = markets.first[market]
        else:
            copied = np.full(len(sale), -1)
        table[name] = frame[name].array.take(np.append(np.arange(len(frame)), copied), allow_fill=True)
    added = pd.DataFrame(table, copy=False)
    added[quantity] = np.where(is_added, 0, added[quantity])
    added.attrs = frame.attrs
    return added, is_added


def _warn_of_placeholders(
    columns: Columns, others: list[str], units: Floats, ledger: Ledger, stays: Mask, notes: Notes
) -> None:
    unsold = ledger.row[stays & ~ledger.sold]
    if not len(unsold):
        return
    sales = ledger.row[ledger.sold]
    in_one_history = np.diff(ledger.history[ledger.sold]) == 0

    def changes(values: Floats) -> pd.Series:
        """In logs, from each sale to the next."""
        sizes = np.abs(values[sales])
        return pd.Series(np.diff(np.log(np.where(sizes > 0, sizes, np.nan)))[in_one_history])

    def is_placeholder(values: Floats) -> bool:
        is_blank = (values == 0) | np.isnan(values)
        if is_blank[unsold].mean() < MOSTLY or is_blank[sales].mean() > RARELY:
            return False
        both = pd.DataFrame({"column": changes(values), "units": changes(units)})
        return not both.corr().to_numpy()[0, 1] > MOVES_WITH_SALES

    numeric = [name for name in others if columns[name].dtype.kind in "fi"]
    if suspects := [name for name in numeric if is_placeholder(columns.numbers(name))]:
        notes.warn(
            "placeholder-in-unsold-rows",
            f"The unsold rows that stay have a zero or missing {listing(map(repr, suspects))}, as sales hardly ever "
            "do. That looks like a placeholder. A price, cost or instrument made from it would predict the zeros, and "
            "bias the estimates. Add it to `fill`, or drop the column.",
        )


def _of_added_rows(added: pd.DataFrame, columns: Columns) -> list[str]:
    unknown = [name for name in added if name != "price_imputed" and added[name].isna().all() and columns[name].count()]
    return [f"The added rows have no {listing(unknown)}."] if unknown and len(added) else []


def _of_kept_rows(ledger: Ledger, stays: Mask, longest: float) -> list[str]:
    """What the rule cannot settle."""
    sentences = []
    has_sales = Groups(ledger.market, len(ledger.clock)).any(ledger.sold)
    if idle := (stays & ~has_sales[ledger.market]).sum():
        sentences.append(f"In {idle:,} of them the outlet sold nothing at all: drop those if it was closed.")
    if absent := _absent_rows(ledger, longest)[1].sum():
        sentences.append(
            f"The file lacks {counted(absent, 'row')} in such runs. It lists its zeros, so these count as unknown and "
            "were not added."
        )
    return sentences
