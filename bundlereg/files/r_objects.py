"""Data frames in R's .rds and .rda files, through rdata. No R code is run."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, listing, require_extra
from bundlereg.files.layout import refuse_repeats
from bundlereg.files.options import Options
from bundlereg.files.source import require_size
from bundlereg.files.stored import in_plain_types


def read_r(data: bytes, options: Options) -> pd.DataFrame:
    workspace = data.startswith(b"RD")
    options.allow(["encoding", "sheet"] if workspace else ["encoding"], "this R file")
    rdata = require_extra("rdata", "files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes that it does not know, whose plain values will do
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=_bounded(rdata.parser.DEFAULT_ALTREP_MAP))
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        found = rdata.conversion.convert(parsed, _CLASSES, default_encoding=encoding)
    objects = {str(name): value for name, value in (found or {}).items()} if workspace else {"": found}
    tables = [name for name, value in objects.items() if isinstance(value, _Table)]
    if options.sheet is not None:
        return objects[options.chosen(tables, "data frame")].frame(options)
    if len(tables) > 1:
        raise DataError(f"There are several data frames: {listing(map(repr, tables))}. Choose one with `sheet`.")
    if not tables:
        raise DataError("The file holds no data frame. In R, save the result of `as.data.frame()`.")
    return objects[tables[0]].frame(options)


def _bounded(constructors: Any) -> dict[bytes, Any]:
    """R stores `1:n` as three numbers. Hold the sequences, once written out, to the size limit."""
    size = 0.0

    def checked(expand: Any) -> Any:
        def sequence(state: Any) -> Any:
            nonlocal size
            size += 8 * state.value[0]
            require_size(size, "The file expands to")
            return expand(state)

        return sequence

    return {name: checked(make) if name.startswith(b"compact_") else make for name, make in constructors.items()}


class _Table:
    """A data frame as R stores it, which is checked only if it is the one asked for."""

    def __init__(self, columns: Any, attributes: Any) -> None:
        self.columns, self.attributes = columns, attributes

    def frame(self, options: Options) -> pd.DataFrame:
        names = _texts(self.attributes.get("names", ()))
        refuse_repeats(names)
        columns = {}
        for name, values in zip(names, self.columns.values() if names else ()):
            if getattr(values, "ndim", 0) == 2 and values.shape[1] == 1:  # as `scale()` returns
                values = values[:, 0]
            if getattr(values, "ndim", 0) == 1:
                columns[name] = _column(values)
            else:
                options.notes.warn(f"Column {name!r} holds a list or a matrix, and was left out.")
        frame = pd.DataFrame(columns)
        if (rows := self.attributes["row.names"]).dtype.kind == "U":
            frame.index = _texts(rows)
        return in_plain_types(frame)


def _texts(values: Any) -> list[Any]:
    texts = np.asarray(values, object).tolist()
    if any(isinstance(text, bytes) for text in texts):
        raise DataError("Some text is in an unknown encoding. Give the file's `encoding`, such as 'cp1252'.")
    return [np.nan if text is None else str(text) for text in texts]


def _column(values: Any) -> Any:
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    gaps = np.ma.getmaskarray(values)
    values = np.asarray(values)
    if values.dtype.kind in "OUS":
        return _texts(values)
    if values.dtype.kind == "f":
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN, on which numpy warns
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _factor(codes: Any, attributes: Any) -> Any:
    levels = pd.Categorical(labels := _texts(attributes["levels"]), pd.Series(labels).dropna().unique())
    return levels.take(np.ma.filled(codes, 0) - 1, allow_fill=True)


def _date(days: Any, attributes: Any) -> Any:
    return pd.to_datetime(_column(days), unit="D").as_unit("us").array


def _moment(seconds: Any, attributes: Any) -> Any:
    moments = pd.to_datetime(_column(seconds), unit="s", utc=True).as_unit("us")
    return moments.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").array


def _integer64(values: Any, attributes: Any) -> Any:
    """The bit64 package, and so `fread`, keeps the bits of long integers in a vector of floats."""
    whole = np.array(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


_CLASSES = {"data.frame": _Table, "factor": _factor, "Date": _date, "POSIXct": _moment, "integer64": _integer64}
