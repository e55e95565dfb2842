"""The treatments of a zero share. Each gives the table to use, and the shares that demand must reproduce."""

from collections.abc import Callable

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.choices import Zeros
from bundlereg.data import shares
from bundlereg.data.table import Table
from bundlereg.errors import DataError, counted
from bundlereg.notes import Notes

Treatment = Callable[[Table, Floats, Notes], tuple[Table, Floats]]

#: Share times size counts as whole within this many sales, plus this part of itself. Both allow for rounded shares.
COUNT_TOLERANCE = 0.01
RELATIVE_COUNT_TOLERANCE = 1e-6
#: If more than this fraction of rows are not whole, the shares are not counts. Fewer may be slips in the data.
MOST_NOT_WHOLE = 0.1

_INSTEAD = "Try `ZeroShareBounds`, or `zeros='counts'` on `Logit`, `NestedLogit` or `GNE`. Both need `size=`."


def refuse(table: Table, share: Floats, notes: Notes) -> tuple[Table, Floats]:
    """A model that takes the log of a share cannot use a zero."""
    _refuse_unpriced(table, share)
    if (zero := share == 0).any():
        raise DataError(
            f"The share is zero in {table.columns.where(zero)}. If the product was not on sale, drop the row. "
            "If it was on sale and sold none, use `zeros='counts'` in the logit and nested models, or else "
            "`ZeroShareBounds`; `zeros='drop'` and `zeros='laplace'` are quick alternatives, but biased."
        )
    return table, share


def drop(table: Table, share: Floats, notes: Notes) -> tuple[Table, Floats]:
    """Take an unsold product not to have been on sale."""
    zero = share == 0
    if zero.all() or not zero.any():
        return refuse(table, share, notes)
    notes.warn(
        "zeros-dropped",
        f"{counted(zero.sum(), 'row')} with a zero share were dropped. This keeps weak products only when they "
        f"were lucky, which tends to bias the price coefficient towards zero. {_INSTEAD}",
    )
    return table.take(np.flatnonzero(~zero)), share[~zero]


def laplace(table: Table, share: Floats, notes: Notes) -> tuple[Table, Floats]:
    """Laplace's rule of succession: one more sale for each product and for the outside good."""
    _refuse_unpriced(table, share)
    if table.size is None:
        raise DataError("`zeros='laplace'` needs the number of potential consumers. Name its column with `size=`.")
    notes.warn(
        "zeros-smoothed",
        f"Shares were replaced by Laplace's (sales + 1) / (size + products + 1); {(share == 0).sum():,} were zero. "
        f"The log of a small share is then too high, so estimates are biased. {_INSTEAD}",
    )
    groups = table.submarkets.groups
    return table, (table.size * share + 1) / (table.size + groups.sizes[groups.codes] + 1)


def keep(table: Table, share: Floats, notes: Notes) -> tuple[Table, Floats]:
    """Keep every row, for an estimator that works with the counts."""
    _refuse_unpriced(table, share)
    if table.size is None:
        raise DataError("`zeros='counts'` needs the number of potential consumers. Name its column with `size=`.")
    if not share.any():
        raise DataError("Every share is zero, so there is nothing to estimate. Check the left side.")
    return table, share


def not_whole(table: Table, share: Floats) -> Mask:
    """The rows whose share times size is no count."""
    return _is_fractional(share * table.consumers)


def _is_fractional(count: Floats) -> Mask:
    return np.abs(count - np.round(count)) > COUNT_TOLERANCE + RELATIVE_COUNT_TOLERANCE * count


def are_exact(table: Table, share: Floats) -> bool:
    """Whether the shares are probabilities, with no sampling error, and not counts over `size`."""
    return are_no_counts(share * table.consumers)


def are_no_counts(sales: Floats) -> bool:
    return bool(_is_fractional(sales).mean() > MOST_NOT_WHOLE)


def never_alone(table: Table, share: Floats, notes: Notes) -> tuple[Table, Floats]:
    """Keep a product that sold no single unit, because it may be in larger baskets."""
    _refuse_unpriced(table, share)
    if not share.any():
        raise DataError("No product was ever bought alone, and the regression uses single units. Choose a larger unit.")
    if never := (share == 0).sum():
        notes.add(f"{never:,} of {len(share):,} rows were never bought alone, and are not in the regression.")
    return table, share


def adjust(table: Table, share: Floats, notes: Notes) -> tuple[Table, Floats]:
    """`adjust_units` for shares, which must also leave something to the outside good."""
    shares.outside_share(table, table.markets.groups.sum(share))
    return adjust_units(table, share, notes)


def adjust_units(table: Table, share: Floats, notes: Notes) -> tuple[Table, Floats]:
    """The shares moved off zero, s + 1 / (n J), of Gandhi, Lu and Shi (2023), section 4.2.

    A market has n consumers, its `size`, and J products. With bundles, s is units per consumer, and may sum past one.
    """
    _refuse_unpriced(table, share)
    markets = table.markets.groups
    size = table.size
    assert size is not None
    if not share.any():
        raise DataError("Every share is zero, so the data bound utility from above only. Check the left side.")
    is_not_whole = not_whole(table, share)
    if is_not_whole.any():
        notes.warn(
            "shares-not-counts",
            f"Share times size is not a whole number in {table.columns.where(is_not_whole)}. The bounds assume "
            f"that shares count the purchases of `size` consumers.",
        )
    product_count = markets.sizes[markets.codes]
    return table, share + 1 / (size * product_count)


#: What each choice of `zeros` does.
BY_NAME: dict[Zeros, Treatment] = {"raise": refuse, "drop": drop, "laplace": laplace, "counts": keep}


def _refuse_unpriced(table: Table, share: Floats) -> None:
    """Scanner files record a price of zero, or none, when nothing was sold."""
    unpriced = (table.price == 0) | (np.isnan(table.price) & ~np.isnan(table.price).all())
    if (bad := (share == 0) & unpriced).any():
        raise DataError(
            f"Sales are zero and the price is zero or missing in {table.columns.where(bad)}, as in raw scanner files. "
            "If the product was on sale, that price needs imputing. If it was not, drop the row. `br.on_shelf` does "
            "both for a store scanner file, and `br.panel` for receipts."
        )
