"""The last step for files that store each column's type, as Parquet, Stata's and R's do."""

import numpy as np
import pandas as pd

from bundlereg.errors import DataError
from bundlereg.files.text.layout import refuse_repeats
from bundlereg.files.text.numbers import EXACT


def in_plain_types(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with trimmed names and 64-bit numbers. Long ids that have gaps become text, to keep their digits."""
    frame.columns = [name.strip() if isinstance(name, str) else name for name in frame.columns]
    refuse_repeats(list(frame.columns))
    if frame.empty:
        raise DataError("The table has no rows. Check the export that produced the file.")
    for name, column in frame.items():
        if column.dtype.kind in "iu":
            largest = max(int(column.fillna(0).max()), -int(column.fillna(0).min()))
            if largest < (EXACT if column.hasnans else 2**63):
                frame[name] = column.astype(float if column.hasnans else np.int64)
            else:
                frame[name] = [np.nan if number is pd.NA else str(number) for number in column]
        elif column.dtype.kind == "f":
            frame[name] = column.astype(float)
    return frame
