"""Ids that are held as floating-point numbers, which keep only their leading digits."""

import numpy as np
import pandas as pd

from bundlereg.data.columns import Columns, factorize

#: So many long ids that all fit in single precision were rounded to it: each does by chance at most half the time.
FEWEST_TO_TELL = 20


def rounded_to(columns: Columns, name: str) -> type[np.floating] | None:
    """The type of float in which a column's ids may have lost their last digits, or None if they are exact."""
    if pd.api.types.is_integer_dtype(columns[name].dtype):
        return None  # with no need to find millions of distinct ids
    ids = factorize(columns[name])[1]
    if not pd.api.types.is_float_dtype(ids.dtype):
        return None
    sizes = np.abs(ids.to_numpy(float))
    long = sizes[sizes >= _first_inexact(np.float32)]
    if not len(long):
        return None
    # Stata's default float has single precision, and is read as double.
    is_single = str(columns.frame[name].dtype).lower() == "float32" or len(long) >= FEWEST_TO_TELL
    with np.errstate(over="ignore"):
        if is_single and (long.astype(np.float32) == long).all():
            return np.float32
    return np.float64 if long.max() >= _first_inexact(np.float64) else None


def _first_inexact(kind: type[np.floating]) -> float:
    """From here on, two whole numbers can be the same float."""
    return 2.0 ** (np.finfo(kind).nmant + 1)
