"""R's values to and from Python's, without reticulate's conversions, which lose missing values.

A value is a list whose `type` is `null`, `object`, `raw`, `list`, `frame`, or that of a vector. A vector's `values` are
doubles as bytes, with NaN for a missing one. Text and factors are positions from 1 in their `levels`.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.bridge.advice import in_r
from bundlereg.data.columns import level_name
from bundlereg.files.text.numbers import EXACT
from bundlereg.notes import Notes
from bundlereg.numerics.linear.diagnostics import ChiSquareTest

#: R counts dates in days, and times in seconds.
_SECONDS_PER_DAY = 86400
#: So many rows are enough to tell most columns from whole numbers.
_FIRST_LOOK = 100


def from_r(encoded: Mapping[str, Any]) -> Any:
    """A vector of one is a number or a text, one with names is a dictionary, and any other is a list."""
    match encoded["type"]:
        case "null" | "object":
            return encoded.get("value")
        case "raw":
            return bytes(encoded["value"])
        case "frame":
            frame = pd.DataFrame(dict(enumerate(map(_column, encoded["columns"]))), copy=False)
            frame.columns = pd.Index(list(encoded["names"]))
            frame.index = pd.Index(_column(encoded["rows"]))
            # A matrix's labels are text on both sides, and its rows' are numbers where they can be.
            return frame.rename(columns=_whole) if encoded.get("matrix") else frame
        case "list":
            parts = [from_r(part) for part in encoded["parts"]]
        case _:
            column = _column(encoded)
            parts = column.astype(object).where(column.notna(), None).tolist()
            if column.dtype.kind == "f" or (encoded["type"] == "logical" and len(parts) > 1):
                parts = [np.nan if part is None else part for part in parts]
            if len(parts) == 1 and not encoded["names"]:
                return parts[0]
    return dict(zip(encoded["names"], parts)) if encoded["names"] else parts


def _whole(label: str) -> int | str:
    return int(label) if label.isdecimal() and str(int(label)) == label else label


def as_series(value: Any) -> Any:
    return pd.Series(value, dtype=float) if isinstance(value, dict | list) else value


def _column(encoded: Mapping[str, Any]) -> pd.Series:
    if encoded["type"] == "list":
        parts = (from_r(part) for part in encoded["parts"])
        return pd.Series([tuple(part) if isinstance(part, list) else part for part in parts], dtype=object)
    # Copies are most of the cost of a large table. So the column takes over the bytes that reticulate made.
    values = np.frombuffer(encoded["values"], "<f8")
    missing = np.isnan(values)
    if missing.any():
        values = np.where(missing, np.nan, values)  # R's own NaN would raise floating-point warnings
    match encoded["type"]:
        case "text" | "factor" | "ordered":
            codes = np.where(missing, 0, values).astype(int) - 1
            if encoded["type"] == "text":
                return pd.Series(pd.Series(np.array([*encoded["levels"], np.nan], object)).array.take(codes))
            return pd.Series(
                pd.Categorical.from_codes(codes, pd.Index(list(encoded["levels"])), encoded["type"] == "ordered")
            )
        case "logical":
            flags = pd.Series(values == 1)
            return flags.astype("boolean").mask(missing) if missing.any() else flags
        case "date":
            return pd.Series(pd.to_datetime(values * _SECONDS_PER_DAY, unit="s"))
        case "time":
            return pd.Series(pd.to_datetime(values, unit="s"))
    is_whole = _are_whole(values[:_FIRST_LOOK]) and _are_whole(values)
    return pd.Series(values.astype(np.int64) if is_whole else values, copy=False)


def _are_whole(values: Floats) -> bool:
    return bool((np.abs(values) < EXACT).all() and (values == np.round(values)).all())


def to_r(value: Any) -> dict[str, Any]:
    match value:
        case None:
            return {"type": "null"}
        case bytes():
            return {"type": "raw", "value": bytearray(value)}
        case Notes():
            return to_r([in_r(note) for note in value])
        case ChiSquareTest():
            return to_r(asdict(value))
        case pd.DataFrame():
            index = [_vector(pd.Series(value.index.get_level_values(k))) for k in range(value.index.nlevels)]
            return {
                "type": "frame",
                "columns": [_vector(column) for _, column in value.items()],
                "names": _labels(value.columns),
                "index": index,
                "index_names": ["" if name is None else str(name) for name in value.index.names],
                "rows": _labels(value.index),
            }
        case pd.Series():
            return _vector(value) | {"names": _labels(value.index)}
        case str() | int() | float() | np.generic():
            return _vector(pd.Series([value]))
        case Mapping():
            return {"type": "list", "parts": [to_r(part) for part in value.values()], "names": list(map(str, value))}
        case tuple() if hasattr(value, "_asdict"):
            return to_r(value._asdict())
        case list() | tuple() if all(isinstance(part, str | int | float | np.generic) for part in value):
            return _vector(pd.Series(list(value), dtype=None if value else str))
        case list() | tuple():
            return {"type": "list", "parts": [to_r(part) for part in value], "names": []}
    return {"type": "object", "value": value}


def _labels(index: pd.Index) -> list[str]:
    if index.nlevels == 1 and index.dtype.kind in "iuM":
        return index.astype(str).tolist()
    return [level_name(label) for label in index]


def _vector(column: pd.Series) -> dict[str, Any]:
    column = column.infer_objects()
    levels = []
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.cat.ordered else "factor"
        levels = _labels(column.cat.categories)
        values = column.cat.codes.where(column.notna()) + 1.0
    elif column.dtype.kind == "M":
        seconds = (column.dt.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(seconds=1)
        are_whole_days = (seconds.dropna() % _SECONDS_PER_DAY == 0).all()
        kind = "date" if are_whole_days else "time"
        values = seconds / _SECONDS_PER_DAY if are_whole_days else seconds
    elif column.dtype.kind in "biuf":
        kind = "logical" if column.dtype.kind == "b" else "number"
        values = column
    else:
        codes, labels = pd.factorize(column)
        kind = "text"
        values = pd.Series(codes + 1.0).where(codes >= 0)
        levels = [" + ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]
    return {"type": kind, "levels": levels, "values": bytearray(values.to_numpy("<f8", na_value=np.nan).tobytes())}
