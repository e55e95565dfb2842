"""The table of baskets of two or more units, checked and matched to the rows of the product table."""

import ast
import contextlib
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, ranges
from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.errors import DataError, counted, plain, unknown
from bundlereg.notes import Notes

_PART = re.compile(r"\s*(?:(\d+)\s*\*)?\s*(.*?)\s*", re.DOTALL)


@dataclass(frozen=True)
class BasketTable:
    """One line for each of the frame's rows. Line b has `sizes[b]` entries: `count` units of the product in `row`.

    `price` is NaN where the table gives none. Equal baskets have the same `kind`. `columns` are the other numbers.
    """

    submarket: Ints
    sizes: Ints
    row: Ints
    count: Floats
    share: Floats
    price: Floats
    kind: Ints
    columns: pd.DataFrame


def read(bundles: Any, table: Table, notes: Notes, argument: str = "bundles") -> BasketTable:
    """`bundle` is a tuple of product labels, or text such as `2*coke + sprite`. Errors name the `argument`."""
    if isinstance(bundles, pd.DataFrame) and bundles.empty:
        nothing = np.zeros(0, np.intp)
        return BasketTable(
            nothing, nothing, nothing, nothing * 1.0, nothing * 1.0, nothing * 1.0, nothing, pd.DataFrame()
        )
    columns = Columns(as_frame(bundles, argument))
    roles = table.roles
    for name in (*roles.submarket, "bundle", "share"):
        if name not in columns:
            raise DataError(
                f"In `{argument}`: {unknown('column', name, columns.names)} It needs the market columns, `bundle` "
                f"and `share`."
            )
    share = columns.numbers("share")
    if (bad := ~(np.isfinite(share) & (share >= 0))).any():
        raise DataError(
            f"In `{argument}`, the share is missing or negative in {columns.where(bad)}. Correct or drop those rows."
        )
    price = columns.numbers(roles.price) if roles.price in columns else np.full(len(share), np.nan)
    stray = [name for name in columns.names if name not in table.columns or str(name).lower() in ("price", "prices")]
    others = [name for name in stray if "price" in str(name).lower() or str(name).lower() == roles.price.lower()]
    if roles.price not in columns and others:
        notes.warn(
            "unused-basket-prices",
            f"`bundles` has a column {others[0]!r} but no {roles.price!r}, so every basket is taken to cost the sum of "
            f"its single units. To use those prices, rename the column to {roles.price!r}, as in `data`.",
        )
    if (bad := np.isinf(price) | (price <= 0)).any():
        raise DataError(
            f"In `{argument}`, the price is not a positive number in {columns.where(bad)}. Give the whole basket's "
            f"price, or leave it missing for the sum of its parts."
        )
    levels = columns.levels(roles.submarket, "market")
    submarket = table.submarkets.labels.get_indexer(levels.labels)
    if (submarket < 0).any():
        label = levels.labels[int(submarket.argmin())]
        raise DataError(f"In `{argument}`: {unknown('market', label, table.submarkets.labels)}")
    submarket = submarket[levels.codes]
    _review_markets(table, table.markets.codes[table.submarkets.groups.first][submarket[share > 0]], notes)

    kind, (sizes, product, count), canonical = _contents(columns, table, argument)
    if (repeats := Groups.of(submarket, canonical[kind])).count < len(share):
        raise DataError(
            f"In `{argument}`, a basket appears twice in its market in "
            f"{columns.where(repeats.sizes[repeats.codes] > 1)}. Keep one, with the sum of any shares."
        )
    entries = ranges((np.cumsum(sizes) - sizes)[kind], sizes[kind])
    line = np.repeat(np.arange(len(share)), sizes[kind])
    width = table.products.groups.count
    row = pd.Index(table.submarkets.codes * width + table.products.codes).get_indexer(
        submarket[line] * width + product[entries]
    )
    if (row < 0).any():
        first = row.argmin()
        raise DataError(
            f"{counted(len(np.unique(line[row < 0])), 'basket')} hold a product that has no row in that market of "
            f"`data` (first: {plain(table.products.labels[product[entries][first]])!r} in "
            f"{plain(table.submarkets.labels[submarket[line[first]]])!r}). Add the row, with share 0 if it was "
            f"never bought alone."
        )
    further = columns.frame.drop(columns=[*roles.submarket, "share", roles.price], errors="ignore").select_dtypes(
        "number"
    )
    return BasketTable(submarket, sizes[kind], row, count[entries], share, price, canonical[kind], further)


def _review_markets(table: Table, market: Ints, notes: Notes) -> None:
    """Warn of markets with no basket, where the others have too many for that to be chance."""
    bought = np.bincount(market, minlength=table.markets.groups.count)
    if len(market) and not bought.all() and np.quantile(bought[bought > 0], 0.05) >= 8:
        notes.warn(
            "markets-without-baskets",
            f"`bundles` has no basket for {table.which_markets(bought == 0)}, so all their buyers are taken to buy "
            "single units. If the table is incomplete, complete it, or leave those markets out of `data`.",
        )


def _contents(columns: Columns, table: Table, argument: str) -> tuple[Ints, tuple[Ints, Ints, Floats], Ints]:
    """Each line's spelling; the spellings' sizes, products and counts; and a code shared by equal baskets."""
    cells = columns.frame["bundle"]
    try:
        kind, spellings = pd.factorize(cells)
    except (TypeError, NotImplementedError):  # lists and arrays, as Parquet files and R give, cannot be hashed
        cells = pd.Series(list(map(_hashable, cells)), dtype=object)
        kind, spellings = pd.factorize(cells)
    if (kind < 0).any():
        raise DataError(
            f"In `{argument}`, `bundle` is missing in {columns.where(kind < 0)}. Fill it in, or drop those rows."
        )
    labels = table.products.labels.tolist()
    by_label = {label: k for k, label in enumerate(labels)}
    by_text = {str(label): k for k, label in enumerate(labels)}
    contents = [_parse(spelling, by_label, by_text) for spelling in spellings.tolist()]
    pairs = np.array([pair for content in contents for pair in content])
    numbers: dict[Any, int] = {}
    canonical = np.array([numbers.setdefault(content, len(numbers)) for content in contents])
    return kind, (np.array([len(content) for content in contents]), pairs[:, 0], pairs[:, 1] * 1.0), canonical


def _hashable(cell: Any) -> Any:
    if isinstance(cell, dict):
        return tuple(Counter(cell).elements())
    return tuple(cell) if isinstance(cell, list | set | np.ndarray) else cell


def _parse(spelling: Any, by_label: dict[Any, int], by_text: dict[str, int]) -> tuple[tuple[int, int], ...]:
    """Sorted (product code, units) pairs."""
    units: Counter[Any] = Counter()
    known: dict[Any, int] = by_label
    if isinstance(spelling, str) and spelling[:1] in ("(", "[") and spelling not in by_text:
        with contextlib.suppress(ValueError, SyntaxError, TypeError):  # a tuple, as a CSV file stores it
            spelling = tuple(ast.literal_eval(spelling))
    if isinstance(spelling, tuple | frozenset):
        units.update(spelling)
    elif isinstance(spelling, str):
        known = by_text
        pieces = spelling.split("+")
        while pieces:
            # A label may hold a plus sign itself, so the longest run of pieces that names a product wins.
            runs = (_PART.fullmatch("+".join(pieces[:k])) for k in range(min(len(pieces), 4), 0, -1))
            matches = [match for match in runs if match]
            best = next((match for match in matches if match[2] in known), matches[-1])
            units[best[2]] += int(best[1] or 1)
            pieces = pieces[best[0].count("+") + 1 :]
    for label in units:
        if label not in known:
            raise DataError(f"In the basket {plain(spelling)!r}: {unknown('product', label, known)}")
    if units.total() < 2 or not all(units.values()):
        raise DataError(
            f"The basket {plain(spelling)!r} does not hold two or more units. Write a tuple such as ('a', 'a', 'b') or "
            f"text such as '2*a + b'. Single units belong in `data`."
        )
    return tuple(sorted((known[label], count) for label, count in units.items()))
