"""R's values to and from Python's, without reticulate's conversions, which lose missing values.

A value is a list whose `type` is `null`, `object`, `raw`, `list`, `frame`, or that of a vector. A vector's `values` are
doubles as bytes, with NaN for a missing one. Text and factors are positions from 1 in their `levels`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_DAY = 86400


def from_r(of: Mapping[str, Any]) -> Any:
    """A vector of one is a number or a text, one with names is a dictionary, and any other is a list."""
    match of["type"]:
        case "null" | "object":
            return of.get("value")
        case "raw":
            return bytes(of["value"])
        case "frame":
            frame = pd.DataFrame(dict(enumerate(map(_column, of["columns"])))).set_axis(list(of["names"]), axis=1)
            frame = frame.set_axis(pd.Index(_column(of["rows"])))
            # A matrix's labels are text on both sides, and its rows' are numbers where they can be.
            return frame.rename(columns=_whole) if of.get("matrix") else frame
        case "list":
            parts = [from_r(part) for part in of["parts"]]
        case _:
            column = _column(of)
            parts = column.astype(object).where(column.notna(), None).tolist()
            if column.dtype.kind == "f" or (of["type"] == "logical" and len(parts) > 1):
                parts = [np.nan if part is None else part for part in parts]
            if len(parts) == 1 and not of["names"]:
                return parts[0]
    return dict(zip(of["names"], parts)) if of["names"] else parts


def _whole(label: str) -> int | str:
    return int(label) if label.isdecimal() and str(int(label)) == label else label


def as_series(found: Any) -> Any:
    return pd.Series(found, dtype=float) if isinstance(found, dict | list) else found


def _column(of: Mapping[str, Any]) -> pd.Series:
    if of["type"] == "list":
        parts = (from_r(part) for part in of["parts"])
        return pd.Series([tuple(part) if isinstance(part, list) else part for part in parts], dtype=object)
    values = np.frombuffer(bytes(of["values"]), "<f8")
    missing = np.isnan(values)
    values = np.where(missing, np.nan, values)  # R's own NaN would raise floating-point warnings
    match of["type"]:
        case "text" | "factor" | "ordered":
            codes = np.where(missing, 0, values).astype(int) - 1
            if of["type"] == "text":
                return pd.Series(np.array([*of["levels"], np.nan], object)[codes])
            return pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(of["levels"])), of["type"] == "ordered"))
        case "logical":
            return pd.Series(values == 1).astype("boolean").mask(missing) if missing.any() else pd.Series(values == 1)
        case "date" | "time":
            return pd.Series(pd.to_datetime(values * (_DAY if of["type"] == "date" else 1), unit="s"))
    is_whole = not missing.any() and (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return pd.Series(values.astype(np.int64) if is_whole else values)


def to_r(of: Any) -> dict[str, Any]:
    match of:
        case None:
            return {"type": "null"}
        case bytes():
            return {"type": "raw", "value": bytearray(of)}
        case pd.DataFrame():
            index = [_vector(pd.Series(of.index.get_level_values(k))) for k in range(of.index.nlevels)]
            return {
                "type": "frame",
                "columns": [_vector(column) for _, column in of.items()],
                "names": _labels(of.columns),
                "index": index,
                "index_names": ["" if name is None else str(name) for name in of.index.names],
                "rows": _labels(of.index),
            }
        case pd.Series():
            return _vector(of) | {"names": _labels(of.index)}
        case str() | int() | float() | np.generic():
            return _vector(pd.Series([of]))
        case Mapping():
            return {"type": "list", "parts": [to_r(part) for part in of.values()], "names": list(map(str, of))}
        case tuple() if hasattr(of, "_asdict"):
            return to_r(of._asdict())
        case list() | tuple() if all(isinstance(part, str | int | float | np.generic) for part in of):
            return _vector(pd.Series(list(of), dtype=None if of else str))
        case list() | tuple():
            return {"type": "list", "parts": [to_r(part) for part in of], "names": []}
    return {"type": "object", "value": of}


def _labels(index: pd.Index) -> list[str]:
    if index.nlevels == 1 and index.dtype.kind in "iuM":
        return index.astype(str).tolist()
    return [":".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index]


def _vector(column: pd.Series) -> dict[str, Any]:
    column = column.infer_objects()
    levels = []
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.cat.ordered else "factor"
        levels = _labels(column.cat.categories)
        values = column.cat.codes.where(column.notna()) + 1.0
    elif column.dtype.kind == "M":
        values = (column.dt.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(seconds=1)
        kind, values = ("date", values / _DAY) if (values.dropna() % _DAY == 0).all() else ("time", values)
    elif column.dtype.kind in "biuf":
        kind = "logical" if column.dtype.kind == "b" else "number"
        values = column
    else:
        codes, labels = pd.factorize(column)
        kind = "text"
        values = pd.Series(codes + 1.0).where(codes >= 0)
        levels = [" + ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]
    return {"type": kind, "levels": levels, "values": bytearray(values.to_numpy("<f8", na_value=np.nan).tobytes())}
