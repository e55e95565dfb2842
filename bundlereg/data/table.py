"""A product table: one row per market and product, with its identifying columns checked."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from bundlereg.arrays import Floats, Ints, Mask, max_by
from bundlereg.data import spellings
from bundlereg.data.columns import Columns, Levels, as_list, factorize
from bundlereg.data.groups import Groups
from bundlereg.errors import DataError, counted, listing, plain, unknown
from bundlereg.notes import Notes
from bundlereg.require import require_names

#: The name of the index that is given to a mask without one.
_UNLABELLED = "by position"
#: The sizes on a market's rows may differ by this fraction, which is rounding error.
_SIZE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Roles:
    """Which columns play which part. `group` splits a market into kinds of household.

    `size` may differ between the levels of `category`.
    """

    market: tuple[str, ...]
    product: str
    firm: str
    price: str
    size: str | None
    group: str | None = None
    category: str | None = None

    @property
    def submarket(self) -> tuple[str, ...]:
        """The columns that identify consumers who choose among the same rows."""
        return self.market if self.group is None else (*self.market, self.group)


class Table:
    """Checked markets. `product`, `firm` and `price` may be absent under their default names.

    `markets` are where firms compete. `submarkets` are where shares add up: the same, unless households come in groups.
    """

    def __init__(self, columns: Columns, roles: Roles) -> None:
        self.columns = columns
        self.roles = roles
        #: The frame that the user passed, and where this table's rows stand in it.
        self.source: pd.DataFrame = columns.frame
        self.source_rows: Ints | slice = slice(None)
        #: The table before its unsold rows were dropped.
        self.whole: Table | None = None
        if not roles.market:
            raise DataError("`market` must name a column or a list of columns.")
        for name in roles.market:
            if name not in columns and name not in columns.frame.index.names:
                message = unknown("column", name, columns.names)
                raise DataError(f"{message} Name the column that identifies markets with `market=`.")
        for default, name in (("product", roles.product), ("firm", roles.firm), ("price", roles.price)):
            if name not in (default, None):
                columns[name]  # this raises if the user named a column that is not there
        self.markets = columns.levels(roles.market, "market")
        self.submarkets = self.markets if roles.group is None else columns.levels(roles.submarket, "group")
        self._refuse_repeated_products()
        self.size = self._checked_size()

    @classmethod
    def of_rows(cls, columns: Columns, roles: Roles, kept: Mask) -> "Table":
        """The table of some whole markets of a frame. Arguments can still be given on the frame's index."""
        if kept.all():
            return cls(columns, roles)
        rows = np.flatnonzero(kept)
        table = cls(columns.take(rows), roles)
        table.source = columns.frame
        table.source_rows = rows
        return table

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def source_index(self) -> pd.Index:
        return self.source.index

    @property
    def index(self) -> pd.Index:
        return self.columns.frame.index

    @property
    def has_products(self) -> bool:
        return self.roles.product in self.columns

    @cached_property
    def products(self) -> Levels:
        self.require("product")
        return self.columns.levels([self.roles.product], "product")

    @property
    def firms(self) -> Levels:
        """The owners. An `unowned` row gets some other row's firm, so results in its market must not be used."""
        return self._owners[0]

    @property
    def unowned(self) -> Mask:
        return self._owners[1]

    @cached_property
    def _owners(self) -> tuple[Levels, Mask]:
        self.require("firm")
        return self.levels_with_gaps([self.roles.firm], "firm")

    def levels_with_gaps(self, names: list[Any], role: str) -> tuple[Levels, Mask]:
        """The rows grouped by some columns, and those with a gap, which take the first complete row's level.

        It refuses columns that are complete in no market.
        """
        gaps = np.zeros(len(self), bool)
        for name in names:
            codes, labels = factorize(self.columns[name])
            is_blank = [isinstance(label, str) and not label.strip() for label in labels]
            gaps |= np.array([*is_blank, True])[codes]  # a missing value has the code -1
        if not gaps.any() or self.markets.groups.any(gaps).all():
            return self.columns.levels(names, role), gaps
        first_complete = gaps.argmin()
        filled = self.columns.take(np.where(gaps, first_complete, np.arange(len(self))))
        return filled.levels(names, role), gaps

    @cached_property
    def price(self) -> Floats:
        """Prices, with NaN for a gap, or throughout when there is no price column."""
        if self.roles.price not in self.columns:
            return np.full(len(self), np.nan)
        return self.columns.numbers(self.roles.price)

    @cached_property
    def has_imputed_price(self) -> Mask:
        """The rows that a column `price_imputed` marks, as `panel`, `on_shelf` and `baskets` write it."""
        if "price_imputed" not in self.columns:
            return np.zeros(len(self), bool)
        return self.columns["price_imputed"].eq(True).to_numpy(bool)

    @cached_property
    def product_labels(self) -> pd.Index:
        """What to call each row within its market: its product, or else its index label."""
        return pd.Index(self.columns[self.roles.product], name=self.roles.product) if self.has_products else self.index

    @cached_property
    def submarkets_by_market(self) -> Groups:
        """The submarkets, grouped by the market that each is in."""
        return Groups(self.markets.codes[self.submarkets.groups.first], self.markets.groups.count)

    @cached_property
    def market_size(self) -> Floats:
        """Potential consumers by market, in its largest category; one when the model has no `size`."""
        if self.size is None:
            return np.ones(self.markets.groups.count)
        submarkets = self.submarkets.groups
        largest = max_by(submarkets.codes, self.size, submarkets.count, 0.0)
        return self.submarkets_by_market.sum(largest)

    @property
    def consumers(self) -> Floats:
        """Each row's potential consumers; one when the model has no `size`."""
        return np.ones(len(self)) if self.size is None else self.size

    @property
    def uncut(self) -> "Table":
        """The table before any rows were taken from it. It lacks only the markets that `subset=` left out."""
        return self if self.whole is None else self.whole

    @property
    def rows_in_uncut(self) -> Ints | slice:
        if self.whole is None:
            return slice(None)
        in_source = np.arange(len(self.source))
        return np.searchsorted(in_source[self.whole.source_rows], in_source[self.source_rows])

    def left_out(self, frame: pd.DataFrame) -> Mask:
        """The rows of another frame that belong to the markets which `subset=` left out."""
        keys = list(self.roles.market)
        if len(self.uncut) == len(self.source) or not all(name in frame for name in keys):
            return np.zeros(len(frame), bool)
        is_left_out = np.ones(len(self.source), bool)
        is_left_out[self.uncut.source_rows] = False
        labels = pd.MultiIndex.from_frame(self.source.loc[is_left_out, keys]).unique()
        return pd.MultiIndex.from_frame(frame[keys]).isin(labels)

    def take(self, rows: Ints) -> "Table":
        """Some of the rows. Arguments can still be given on the index of the whole."""
        part = Table(self.columns.take(rows), self.roles)
        part.whole = self.uncut
        part.source = self.source
        part.source_rows = np.arange(len(self.source_index))[self.source_rows][rows]
        return part

    def series(self, values: Floats, name: str, fill: float = np.nan) -> pd.Series:
        """Values by row, on the index of the frame that the user passed, with `fill` for the rows left out."""
        whole = np.full(len(self.source_index), fill)
        whole[self.source_rows] = values
        return pd.Series(whole, self.source_index, name=name)

    def match(self, other: "Table") -> Ints:
        """For each row of `other`, this table's row of the same market and product, or -1.

        Without a product column, rows match by their index label.
        """
        if self.has_products:
            other.require("product")
        elif other.index.equals(self.index) and other.markets.labels.equals(self.markets.labels):
            if np.array_equal(other.markets.codes, self.markets.codes):
                return np.arange(len(self))

        def keys(table: Table) -> pd.MultiIndex:
            submarket = [np.asarray(table.columns[name]) for name in self.roles.submarket]
            if self.has_products:
                return pd.MultiIndex.from_arrays([*submarket, np.asarray(table.columns[self.roles.product])])
            return pd.MultiIndex.from_arrays([*submarket, table.index.to_flat_index()])

        mine = keys(self)
        theirs = keys(other)
        if not (mine.is_unique and theirs.is_unique):
            raise DataError("The new rows cannot be matched to the old ones. Name a product column with `product=`.")
        return mine.get_indexer(theirs)

    def locate_markets(self, labels: Any) -> Ints:
        """The codes of one market or a list of markets, in order and without repeats. None means all.

        A true/false mask, by row or by market, chooses the markets in which it is true. A frame or a dictionary
        chooses those in its market columns.
        """
        if labels is None:
            return np.arange(self.markets.groups.count)
        mask = None if self.markets.labels.dtype == bool else _as_mask(labels)
        if mask is not None:
            return self._masked_markets(mask)
        hashable = self._listed_markets(labels)
        self._refuse_left_out(hashable)
        codes = np.unique(self.markets.locate(hashable, "market"))
        if not len(codes):
            raise DataError("The list of markets is empty. Name at least one, or leave the argument out for all.")
        return codes

    def locate_market(self, label: Any) -> int:
        """The code of one market. It may be left out if there is no other."""
        codes = self.locate_markets(label)
        if len(codes) > 1:
            raise DataError(
                f"Name one market, such as {plain(self.markets.labels[0])!r}. For an average over markets, "
                "use `elasticities(by='product')`."
            )
        return int(codes[0])

    def _listed_markets(self, given: Any) -> list[Any]:
        """The labels in an argument. Where several columns make a market, each is a tuple."""
        keys = list(self.roles.market)
        if isinstance(given, pd.DataFrame | dict):
            if not all(key in given for key in keys):
                raise DataError(f"A table of markets needs the market columns: {listing(keys)}.")
            values = [as_list(given[key]) for key in keys]
            cells = zip(*values) if isinstance(given, pd.DataFrame) else itertools.product(*values)
            return [cell if len(keys) > 1 else cell[0] for cell in cells]
        labels = list(given) if self._are_several_markets(given) else [given]
        for label in labels:
            require_names("markets", label)
        labels = [tuple(label) if np.ndim(label) else label for label in labels]
        if len(keys) > 1 and not all(isinstance(label, tuple) for label in labels):
            example = dict(zip(keys, plain(self.markets.labels[0])))
            raise DataError(
                f"A market has a value in each of {listing(keys)}. Give them all, as in `{example!r}`, or give true "
                "or false for each row."
            )
        return labels

    def _refuse_left_out(self, labels: list[Any]) -> None:
        if len(self.uncut) == len(self.source):
            return
        keys = list(self.roles.market)
        cells = [label if len(keys) > 1 else (label,) for label in labels]
        cells = [cell for cell in cells if isinstance(cell, tuple) and len(cell) == len(keys)]
        left_out = self.left_out(pd.DataFrame(cells, columns=keys))
        if left_out.any():
            first = cells[int(left_out.argmax())]
            raise DataError(
                f"`subset=` left market {plain(first if len(keys) > 1 else first[0])!r} out of the fit. Name one that "
                "it kept, or fit again with that market."
            )

    def _are_several_markets(self, labels: Any) -> bool:
        """Whether an argument lists markets. A tuple or a list may instead be one market's values in its columns."""
        if isinstance(labels, list) and len(labels) == len(self.roles.market) > 1:
            return not all(map(pd.api.types.is_scalar, labels))
        if not isinstance(labels, tuple):
            return isinstance(labels, list | set | range | pd.Index | pd.Series | np.ndarray | ExtensionArray)
        if pd.api.types.is_hashable(labels) and labels in set(self.markets.labels):
            return False
        return len(self.roles.market) == 1 or not labels or isinstance(labels[0], tuple)

    def _masked_markets(self, mask: pd.Series) -> Ints:
        """The markets that a mask chooses. It is by market label, by row, or by the markets' order."""
        markets = self.markets.groups
        labels = self.markets.labels
        by_market = len(mask) == markets.count and mask.index.isin(labels).all()
        if by_market and (len(mask) != len(self.source_index) or mask.index.names == labels.names):
            codes = np.sort(labels.get_indexer(mask.index[mask]))
        elif len(mask) == len(self.source_index):
            if mask.index.is_unique and not mask.index.equals(self.source_index) and mask.index.name != _UNLABELLED:
                mask = mask.reindex(self.source_index)
            if mask.hasnans:
                raise DataError("The mask of markets is not on the data's index. Build it from the same frame.")
            codes = np.flatnonzero(markets.any(mask.to_numpy(bool)[self.source_rows]))
        elif len(mask) == markets.count:
            codes = np.flatnonzero(mask)
        else:
            raise DataError(
                f"A true/false choice of markets needs one value for each of the {len(self.source_index):,} rows or "
                f"{markets.count:,} markets, not {len(mask):,}. Or list the markets' labels."
            )
        if not len(codes):
            raise DataError("The mask of markets is false everywhere. Check its condition.")
        return codes

    def which_markets(self, flagged: Mask) -> str:
        """How many markets are flagged and the label of the first, for a message."""
        first = plain(self.markets.labels[int(flagged.argmax())])
        return f"{flagged.sum():,} of {counted(len(flagged), 'market')} (first: {first!r})"

    def names_in(self, by: Any) -> list[str]:
        """The columns that a `by` argument means. `"firm"`, `"product"` and `"group"` may stand for their roles."""
        require_names("by", by)
        known = {"firm": self.roles.firm, "product": self.roles.product, "group": self.roles.group or "group"}
        names = [name if name in self.columns else known.get(name, name) for name in as_list(by)]
        spellings.report(self.columns, [name for name in names if name not in known.values()], Notes())
        return names

    def require(self, role: str) -> None:
        if getattr(self.roles, role) not in self.columns:
            raise DataError(f"This needs each row's {role}, but there is no column {role!r}. Name one with `{role}=`.")

    def _refuse_repeated_products(self) -> None:
        if not self.has_products:
            return
        codes, labels = self.columns.coded(self.roles.product, "product")
        sorted_cells = np.sort(self.submarkets.codes * len(labels) + codes)
        if (sorted_cells[1:] == sorted_cells[:-1]).any():
            cells = Groups.of(self.submarkets.codes, codes)
            row = cells.first[(cells.sizes > 1).argmax()]
            raise DataError(
                f"The same product appears more than once in a market ({counted((cells.sizes > 1).sum(), 'case')}; "
                f"first: {plain(labels[codes[row]])!r} in market "
                f"{plain(self.markets.labels[self.markets.codes[row]])!r}). Add up the rows or give them distinct "
                f"labels, or list more columns in `market=` (for household groups in PONL, `group=`)."
            )

    def _checked_size(self) -> Floats | None:
        name = self.roles.size
        if name is None:
            return None
        self.columns.complete(name, "size")
        size = self.columns.numbers(name)
        if (bad := ~(np.isfinite(size) & (size > 0))).any():
            raise DataError(
                f"The size column {name!r} is not a positive number in {self.columns.where(bad)}. "
                "It must hold the number of potential consumers."
            )
        groups = self.submarkets.groups
        category = self.roles.category
        if category is not None:
            groups = Groups.of(groups.codes, self.columns.levels([category], "category").codes)
        if (varies := ~np.isclose(size, size[groups.first][groups.codes], rtol=_SIZE_TOLERANCE, atol=0)).any():
            raise DataError(
                f"The size column {name!r} varies within {self.which_markets(self.markets.groups.any(varies))}. "
                f"Give every row of a market{'' if category is None else ' and category'} the same number of potential "
                "consumers."
            )
        return size


def _as_mask(values: Any) -> pd.Series | None:
    """True/false values as a series, or None for anything else. A missing value counts as false."""
    if isinstance(values, bool | np.bool_):
        values = [values]
    if not isinstance(values, list | tuple | pd.Series | pd.Index | np.ndarray) or not len(values):
        return None
    if not isinstance(values, pd.Series):
        values = pd.Series(list(values), pd.RangeIndex(-len(values), 0, name=_UNLABELLED))
    if pd.api.types.infer_dtype(values, skipna=True) != "boolean":
        return None
    return values.astype("boolean").fillna(False).astype(bool)
