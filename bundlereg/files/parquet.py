"""Parquet files, through pyarrow."""

import pandas as pd

from bundlereg.files.options import ReadOptions
from bundlereg.files.plain_types import in_plain_types
from bundlereg.files.source import require_size
from bundlereg.files.text.layout import refuse_repeats
from bundlereg.require import require_extra


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    options.allow([], "a Parquet file")
    arrow = require_extra("pyarrow", "files")
    parquet = require_extra("pyarrow.parquet", "files")
    about = parquet.read_metadata(arrow.BufferReader(data))
    unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    require_size(max(unpacked, 8 * about.num_rows * about.num_columns), "The table expands to")
    file = parquet.ParquetFile(arrow.BufferReader(data))
    refuse_repeats(file.schema_arrow.names)
    batches = []
    size = 0
    for batch in file.iter_batches(2**13):  # a repeated text is stored once, so the metadata understates it
        batches.append(batch)
        size += batch.nbytes
        require_size(size, "The table expands to")
    whole = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    frame = arrow.Table.from_batches(batches, file.schema_arrow).to_pandas(date_as_object=False, types_mapper=whole.get)
    keys = [name for name in frame.index.names if name is not None and name not in frame]
    return in_plain_types(frame.reset_index(keys) if keys else frame)
