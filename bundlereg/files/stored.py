"""Files that store the type of each column: Parquet, and the steps that Stata's and R's files share with it."""

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, require_extra
from bundlereg.files.layout import refuse_repeats
from bundlereg.files.numbers import EXACT
from bundlereg.files.options import Options
from bundlereg.files.source import require_size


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


def read_parquet(data: bytes, options: Options) -> pd.DataFrame:
    options.allow([], "a Parquet file")
    arrow, parquet = require_extra("pyarrow", "files"), require_extra("pyarrow.parquet", "files")
    about = parquet.read_metadata(arrow.BufferReader(data))
    unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    require_size(max(unpacked, 8 * about.num_rows * about.num_columns), "The table expands to")
    file = parquet.ParquetFile(arrow.BufferReader(data))
    refuse_repeats(file.schema_arrow.names)
    batches, size = [], 0
    for batch in file.iter_batches(2**13):  # a repeated text is stored once, so the metadata understates it
        batches.append(batch)
        require_size(size := size + batch.nbytes, "The table expands to")
    whole = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    frame = arrow.Table.from_batches(batches, file.schema_arrow).to_pandas(date_as_object=False, types_mapper=whole.get)
    keys = [name for name in frame.index.names if name is not None and name not in frame]
    return in_plain_types(frame.reset_index(keys) if keys else frame)
