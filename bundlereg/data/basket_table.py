"""The table of baskets of two or more units, checked and matched to the rows of the product table."""

import ast
import contextlib
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, ranges
from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.errors import DataError, counted, plain, unknown
from bundlereg.notes import Notes

_PART = re.compile(r"\s*(?:(\d+)\s*\*)?\s*(.*?)\s*", re.DOTALL)
#: A product's label may hold plus signs, but is not looked for in more pieces than this, which is ample.
MOST_PIECES_IN_LABEL = 4
#: A market without baskets is suspect if all but `SPARSE_MARKETS` of the others have at least so many kinds of basket.
#: Where eight are expected, none turn up by chance in about one market in 3,000.
MANY_BASKETS = 8
SPARSE_MARKETS = 0.05


@dataclass(frozen=True)
class BasketTable:
    """One line for each of the frame's rows, which is a basket in a submarket.

    Basket b holds `sizes[b]` different products. `row` and `count` list those, basket after basket: `count` units of
    the product in that `row` of the product table. All other arrays are by basket.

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

    @property
    def first_entry(self) -> Ints:
        """Where each basket begins in `row` and `count`."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def is_priced_pack(self) -> Mask:
        """Which baskets hold one product only, and have a price."""
        return (self.sizes == 1) & ~np.isnan(self.price)

    @property
    def line_of_entry(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


@dataclass(frozen=True)
class BasketSpellings:
    """The distinct ways in which the `bundle` column is written. `codes` says which each line has.

    `sizes` and `kind` are by spelling. `product` and `count` list the products of one spelling after another.
    """

    codes: Ints
    sizes: Ints
    kind: Ints
    product: Ints
    count: Floats


def read(bundles: Any, table: Table, notes: Notes, argument: str = "bundles") -> BasketTable:
    """`bundle` is a tuple of product labels, or text such as `2*coke + sprite`. Errors name the `argument`."""
    frame = bundles if isinstance(bundles, pd.DataFrame) and bundles.empty else as_frame(bundles, argument)
    frame = frame[~table.left_out(frame)]
    if frame.empty:
        return _no_baskets()
    columns = Columns(frame)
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
    price = _prices(columns, table, notes, argument)
    submarket = _submarkets(columns, table, argument)
    _review_markets(table, table.submarkets_by_market.codes[submarket[share > 0]], notes)

    spellings = _contents(columns, table, argument)
    kind = spellings.kind[spellings.codes]
    repeats = Groups.of(submarket, kind)
    if repeats.count < len(share):
        raise DataError(
            f"In `{argument}`, a basket appears twice in its market in "
            f"{columns.where(repeats.sizes[repeats.codes] > 1)}. Keep one, with the sum of any shares."
        )

    # Each line takes the products and counts of its spelling.
    sizes = spellings.sizes[spellings.codes]
    first_entry = np.cumsum(spellings.sizes) - spellings.sizes
    entries = ranges(first_entry[spellings.codes], sizes)
    line_of_entry = np.repeat(np.arange(len(share)), sizes)
    others = columns.frame.drop(columns=[*roles.submarket, "share", roles.price], errors="ignore")
    return BasketTable(
        submarket=submarket,
        sizes=sizes,
        row=_product_rows(table, submarket[line_of_entry], spellings.product[entries], line_of_entry),
        count=spellings.count[entries],
        share=share,
        price=price,
        kind=kind,
        columns=others.select_dtypes("number"),
    )


def _no_baskets() -> BasketTable:
    no_codes = np.zeros(0, np.intp)
    return BasketTable(
        submarket=no_codes,
        sizes=no_codes,
        row=no_codes,
        count=np.zeros(0),
        share=np.zeros(0),
        price=np.zeros(0),
        kind=no_codes,
        columns=pd.DataFrame(),
    )


def _prices(columns: Columns, table: Table, notes: Notes, argument: str) -> Floats:
    """Each basket's price, or NaN where it has none of its own."""
    roles = table.roles
    price = columns.numbers(roles.price) if roles.price in columns else np.full(len(columns), np.nan)
    stray = [name for name in columns.names if name not in table.columns or str(name).lower() in ("price", "prices")]
    price_like = [name for name in stray if "price" in str(name).lower() or str(name).lower() == roles.price.lower()]
    if roles.price not in columns and price_like:
        notes.warn(
            "unused-basket-prices",
            f"`bundles` has a column {price_like[0]!r} but no {roles.price!r}, so every basket is taken to cost the "
            f"sum of its single units. To use those prices, rename the column to {roles.price!r}, as in `data`.",
        )
    if (bad := np.isinf(price) | (price <= 0)).any():
        raise DataError(
            f"In `{argument}`, the price is not a positive number in {columns.where(bad)}. Give the whole basket's "
            f"price, or leave it missing for the sum of its parts."
        )
    return price


def _submarkets(columns: Columns, table: Table, argument: str) -> Ints:
    """Each basket's submarket, as the product table numbers them."""
    levels = columns.levels(table.roles.submarket, "market")
    submarket_of_level = table.submarkets.labels.get_indexer(levels.labels)
    if (submarket_of_level < 0).any():
        label = levels.labels[int(submarket_of_level.argmin())]
        raise DataError(f"In `{argument}`: {unknown('market', label, table.submarkets.labels)}")
    return submarket_of_level[levels.codes]


def rows_of(table: Table, submarket: Ints, product: Ints) -> Ints:
    """The product table's row for each pair of a submarket and a product, or -1 where it has none."""
    product_count = table.products.groups.count
    key_of_row = pd.Index(table.submarkets.codes * product_count + table.products.codes)
    return key_of_row.get_indexer(pd.Index(submarket * product_count + product))


def _product_rows(table: Table, submarket: Ints, product: Ints, line: Ints) -> Ints:
    """The product table's row for each entry of a basket, given its submarket, its product and its basket's line."""
    row = rows_of(table, submarket, product)
    if (row < 0).any():
        first = row.argmin()
        raise DataError(
            f"{counted(len(np.unique(line[row < 0])), 'basket')} hold a product that has no row in that market of "
            f"`data` (first: {plain(table.products.labels[product[first]])!r} in "
            f"{plain(table.submarkets.labels[submarket[first]])!r}). Add the row, with share 0 if it was "
            f"never bought alone."
        )
    return row


def _review_markets(table: Table, market: Ints, notes: Notes) -> None:
    """Warn of markets with no basket, where the others have too many for that to be chance."""
    bought = np.bincount(market, minlength=table.markets.groups.count)
    if len(market) and not bought.all() and np.quantile(bought[bought > 0], SPARSE_MARKETS) >= MANY_BASKETS:
        notes.warn(
            "markets-without-baskets",
            f"`bundles` has no basket for {table.which_markets(bought == 0)}, so all their buyers are taken to buy "
            "single units. If the table is incomplete, complete it, or leave those markets out of `data`.",
        )


def _contents(columns: Columns, table: Table, argument: str) -> BasketSpellings:
    cells = columns.frame["bundle"]
    try:
        codes, spellings = pd.factorize(cells)
    except (TypeError, NotImplementedError):  # lists and arrays, as Parquet files and R give, cannot be hashed
        cells = pd.Series(list(map(_hashable, cells)), dtype=object)
        codes, spellings = pd.factorize(cells)
    if (codes < 0).any():
        raise DataError(
            f"In `{argument}`, `bundle` is missing in {columns.where(codes < 0)}. Fill it in, or drop those rows."
        )
    labels = table.products.labels.tolist()
    by_label = {label: k for k, label in enumerate(labels)}
    by_text = {str(label): k for k, label in enumerate(labels)}
    contents = [_parse(spelling, by_label, by_text) for spelling in spellings.tolist()]
    pairs = np.array([pair for content in contents for pair in content])
    kind_of_content = {content: kind for kind, content in enumerate(dict.fromkeys(contents))}
    return BasketSpellings(
        codes=codes,
        sizes=np.array([len(content) for content in contents]),
        kind=np.array([kind_of_content[content] for content in contents]),
        product=pairs[:, 0],
        count=pairs[:, 1].astype(float),
    )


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
            longest = min(len(pieces), MOST_PIECES_IN_LABEL)
            runs = (_PART.fullmatch("+".join(pieces[:k])) for k in range(longest, 0, -1))
            matches = [match for match in runs if match]
            best = next((match for match in matches if match[2] in known), matches[-1])
            multiple, label = best.groups()
            units[label] += int(multiple or 1)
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
