"""A product's rows in the order of time, as `panel` and `on_shelf` need them."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.columns import Columns
from bundlereg.errors import DataError, plain

#: Whole numbers in this range, whose last two digits could be a week or a month, are a year and its part, as 202352.
YEAR_CODES = (190_001, 210_053)
WEEKS_IN_A_YEAR = 53
#: The width of a printed account, which is that of a summary.
_TEXT_WIDTH = 78


def times(columns: Columns, period: Any) -> Floats:
    """Each row's period as a number that rises with time. Labels, and codes such as 202352, rise in steps of one."""
    codes, labels = columns.coded(period, "period")
    dtype = columns.frame[period].dtype
    kind = pd.api.types.infer_dtype(labels)
    if kind in ("integer", "floating", "mixed-integer-float") and not getattr(dtype, "ordered", False):
        numbers = labels.to_numpy(float)
        if not np.isfinite(numbers).all():
            raise DataError(f"The period column {period!r} is infinite in some rows. Correct them.")
        by_label = np.argsort(np.argsort(numbers)) if _are_year_codes(numbers) else numbers
    elif isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        by_label = dtype.categories.get_indexer(labels)
    elif kind == "period":
        by_label = np.array([label.ordinal for label in labels])
    elif kind in ("date", "datetime", "datetime64"):
        dates = pd.to_datetime(labels, utc=True)
        by_label = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy()
    else:
        raise DataError(
            f"The period column {period!r} holds labels such as {plain(labels[0])!r}, whose order in time is unknown. "
            "Make it numbers, dates (`pd.to_datetime`) or ordered categories."
        )
    return by_label.astype(float)[codes]


def _are_year_codes(numbers: Floats) -> bool:
    earliest, latest = YEAR_CODES
    part = numbers % 100
    return bool(((numbers >= earliest) & (numbers <= latest) & (part >= 1) & (part <= WEEKS_IN_A_YEAR)).all())


def last_flagged(flags: Mask, history: Ints) -> Ints:
    """For each row, the last flagged one of its history up to itself, or -1. Rows go by history, and then by time."""
    last = np.maximum.accumulate(np.where(flags, np.arange(len(flags)), -1))
    return np.where(history[last] == history, last, -1)


def next_flagged(flags: Mask, history: Ints) -> Ints:
    """The same for the first flagged row from itself on."""
    from_the_end = last_flagged(flags[::-1], history[::-1])[::-1]
    return np.where(from_the_end >= 0, len(flags) - 1 - from_the_end, -1)


def price_source(is_priced: Mask, history: Ints) -> Ints:
    """The row whose price stands in each row: the last that shows one, or else the first to come, or else -1.

    It is never another place's. That would put a market's own price into its Hausman instrument.
    """
    last = last_flagged(is_priced, history)
    return np.where(last >= 0, last, next_flagged(is_priced, history))


def tell(sentences: Iterable[str]) -> None:
    """Print how a table was made. The rule moves the estimates, so it is said even when all is well."""
    print(textwrap.fill(" ".join(sentences), _TEXT_WIDTH, break_on_hyphens=False, break_long_words=False))
