"""Files that store the type of each column: Stata and Parquet, and the steps that R's files share with them."""

import io
import warnings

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


def read_stata(data: bytes, options: Options) -> pd.DataFrame:
    """Value labels replace the numbers of a column only if every value has a label of its own."""
    options.allow(["encoding"], "a Stata file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
        with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
            frame, has_labels = reader.read(), bool(reader.value_labels())
        for name, column in _labelled(data, list(frame) if has_labels else []).items():
            frame[name] = column
    # Before Stata 14 a file does not state its encoding, and pandas takes it for Latin-1.
    recode = options.encoding if data[28:31] not in (b"118", b"119") else None
    for name, column in frame.items():
        if column.dtype.kind == "O":
            if recode:
                column = column.map(lambda text: text.encode("latin-1").decode(recode), na_action="ignore")
            frame[name] = column.where(column != "")
    return in_plain_types(frame)


def _labelled(data: bytes, names: list[str]) -> dict[str, pd.Series]:
    """Those of the columns whose values all have labels. pandas refuses them all if one repeats a label."""
    if not names:
        return {}
    try:
        frame = pd.read_stata(io.BytesIO(data), columns=names, order_categoricals=False)
    except ValueError:
        half = len(names) // 2
        return _labelled(data, names[:half]) | _labelled(data, names[half:]) if half else {}
    categories = frame.select_dtypes("category")
    return {name: column for name, column in categories.items() if column.cat.categories.inferred_type == "string"}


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
