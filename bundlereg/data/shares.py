"""Checks on observed shares, and shares drawn from a sample of consumers."""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.errors import DataError, counted, plain

#: An outside share below this is the rounding error of shares that were made to sum to one.
SMALLEST_OUTSIDE_SHARE = 1e-6
#: Shares look like percentages if their largest total lies in this range. The upper end allows for rounding.
PERCENT_TOTALS = (2, 100.001)


def check_values(table: Table, share: Floats, name: str) -> None:
    """Refuse shares that are missing or negative."""
    where = table.columns.where
    if (bad := ~np.isfinite(share)).any():
        raise DataError(
            f"The share `{name}` is missing or infinite in {where(bad)}. Fill it in. "
            "Drop those rows only if the products were not on sale: their sales would count as the outside good."
        )
    if (bad := share < 0).any():
        are_mostly_negative = bad.mean() > 0.5
        if are_mostly_negative:
            remedy = "The left side must be the share itself, not its logarithm: the model applies its own inversion."
        else:
            remedy = "Correct those rows; if returns exceeded sales, set the share to zero."
        raise DataError(f"The share `{name}` is negative in {where(bad)}. {remedy}")


def outside_share(table: Table, inside: Floats) -> Floats:
    """One minus each submarket's total `inside` share, which must leave room for the outside good."""
    if (full := inside > 1 - SMALLEST_OUTSIDE_SHARE).any():
        first = int(full.argmax())
        label = plain(table.submarkets.labels[first])
        total = inside[first]
        lowest, highest = PERCENT_TOTALS
        percent = " If they are in percent, divide them by 100." if lowest < inside.max() <= highest else ""
        raise DataError(
            f"Shares in {full.sum():,} of {counted(len(full), 'market')} sum to 1 or more (market {label!r}: "
            f"{total:.4g}), which leaves no outside good. Divide sales by the number of potential consumers, "
            f"for example `I(units / population) ~ ...`.{percent}"
        )
    return 1 - inside


def sample_choices(
    submarkets: Groups, probability: Floats, size: Floats | None, generator: np.random.Generator
) -> Floats:
    """The fraction of `size` consumers who pick each alternative, or else the outside good."""
    assert size is not None
    if (size % 1).any():
        raise DataError("To sample consumers, `size` must hold whole numbers. Round it, or leave `size=` out.")
    counts = np.empty(len(probability))
    for batch in submarkets.batches():
        inside = batch.gather(probability)
        outside = np.maximum(1 - inside.sum(axis=1), 0)
        consumers = size[batch.rows[:, 0]].astype(np.int64)
        drawn = generator.multinomial(consumers, np.column_stack([inside, outside]))
        batch.scatter(counts, drawn[:, :-1])
    return counts / size
