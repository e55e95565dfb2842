"""Checks on observed shares, and the treatments of a zero."""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.table import Table
from bundlereg.errors import DataError, counted, plain

#: An outside share below this is the rounding error of shares that were made to sum to one.
SMALLEST_OUTSIDE_SHARE = 1e-6


def check_values(table: Table, share: Floats, name: str) -> None:
    """Refuse shares that are missing or negative, and unsold rows that have no real price."""
    where = table.columns.where
    if (bad := ~np.isfinite(share)).any():
        raise DataError(
            f"The share `{name}` is missing or infinite in {where(bad)}. Fill it in. "
            "Drop those rows only if the products were not on sale: their sales would count as the outside good."
        )
    if (bad := share < 0).any():
        raise DataError(
            f"The share `{name}` is negative in {where(bad)}. "
            + (
                "The left side must be the share itself, not its logarithm: the model applies its own inversion."
                if bad.mean() > 0.5
                else "Correct those rows; if returns exceeded sales, set the share to zero."
            )
        )


def refuse_unpriced_zeros(table: Table, share: Floats) -> None:
    """Scanner files record a price of zero, or none, when nothing was sold."""
    unpriced = (table.price == 0) | (np.isnan(table.price) & ~np.isnan(table.price).all())
    if (bad := (share == 0) & unpriced).any():
        raise DataError(
            f"Sales are zero and the price is zero or missing in {table.columns.where(bad)}, as in raw scanner files. "
            "If the product was on sale, that price needs imputing, for example from nearby weeks. If it was not, "
            "drop the row."
        )


def refuse_zeros(table: Table, share: Floats) -> None:
    """A model that takes the log of a share cannot use a zero."""
    if (zero := share == 0).any():
        raise DataError(
            f"The share is zero in {table.columns.where(zero)}. If the product was not on sale, drop the row. "
            "If it was on sale and sold none, use `ZeroShareBounds`; `zeros='drop'` and `zeros='laplace'` "
            "are quick alternatives, but biased."
        )


def outside_share(table: Table, inside: Floats) -> Floats:
    """One minus each audience's total `inside` share, which must leave room for the outside good."""
    if (full := inside > 1 - SMALLEST_OUTSIDE_SHARE).any():
        label, total = plain(table.audiences.labels[full.argmax()]), inside[full.argmax()]
        percent = " If they are in percent, divide them by 100." if 2 < inside.max() <= 100.001 else ""
        raise DataError(
            f"Shares in {full.sum():,} of {counted(len(full), 'market')} sum to 1 or more (market {label!r}: "
            f"{total:.4g}), which leaves no outside good. Divide sales by the number of potential consumers, "
            f"for example `I(units / population) ~ ...`.{percent}"
        )
    return 1 - inside


def laplace_shares(table: Table, share: Floats) -> Floats:
    """Laplace's rule of succession: one more sale for each product and for the outside good."""
    if table.size is None:
        raise DataError("`zeros='laplace'` needs the number of potential consumers. Name its column with `size=`.")
    groups = table.audiences.groups
    return (table.size * share + 1) / (table.size + groups.sizes[groups.codes] + 1)
