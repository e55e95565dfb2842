"""Data frames in R's .rds and .rda files. Only the one that is asked for is converted."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz

from bundlereg.errors import DataError, counted, listing
from bundlereg.files.options import ReadOptions
from bundlereg.files.plain_types import in_plain_types
from bundlereg.files.r.parser import attributes, classes, kind, pairs, parse
from bundlereg.files.text.decoding import decoded, in_windows
from bundlereg.files.text.layout import refuse_repeats

# The flags with which R marks the encoding of a string.
_LATIN1 = 1 << 2
_UTF8 = 1 << 3

# The seconds from 1970 to the years 1 and 10000.
_FIRST = -62135596800
_LAST = 253402300800

# haven's class for a column from SPSS, in which values such as -99 may be declared missing.
_SPSS = b"haven_labelled_spss"


def read_r(data: bytes, options: ReadOptions) -> pd.DataFrame:
    options.allow(["encoding", "sheet"], "an R file")
    root, declared = parse(data)
    file = _File(options, options.encoding or _native(declared))
    objects = [(file.texts([name])[0], node) for name, node in pairs(root)] if data.startswith(b"RD") else [("", root)]
    loose = {name: node for name, node in objects if _is_frame(node)}
    listed = {path: node for name, parent in objects for path, node in file.frames_in(parent, name)}
    return file.frame(_chosen(loose, listed, options))


def _native(declared: str | None) -> str | None:
    """The encoding of unmarked text. A session in the C locale declares ASCII, which says nothing."""
    try:
        return declared if declared and "é".encode(declared, "replace") != "é".encode("ascii", "replace") else None
    except LookupError:
        return None


def _is_frame(node: Any) -> bool:
    return kind(node) == "VEC" and b"data.frame" in classes(node)


def _declared_missing(values: Any, about: dict[bytes, Any]) -> Any:
    missing = np.isin(values, about[b"na_values"].value if b"na_values" in about else [])
    if b"na_range" in about:
        lowest, highest = about[b"na_range"].value
        missing |= (lowest <= values) & (values <= highest)
    return missing


def _chosen(loose: dict[str, Any], listed: dict[str, Any], options: ReadOptions) -> Any:
    """The frame that `sheet` names, or the only one. A frame in a list goes by its own name too, if that is unique."""
    if "" in loose:
        options.allow(["encoding"], "an R file of one data frame")
    frames = loose | listed
    if not frames:
        raise DataError("The file holds no data frame. In R, save the result of `as.data.frame()`.")
    if options.sheet is None:
        if len(loose or listed) > 1:
            raise DataError(f"There are several data frames: {listing(map(repr, frames))}. Choose one with `sheet`.")
        return next(iter(frames.values()))
    own = {path: path.rpartition("$")[2] for path in frames}
    counts = Counter(own.values())
    full = {name: path for path, name in own.items() if counts[name] == 1}
    return frames[replace(options, sheet=full.get(str(options.sheet), options.sheet)).chosen([*frames], "data frame")]


@dataclass(frozen=True)
class _File:
    """R's objects as Python's. `encoding` is that of text which R has not marked."""

    options: ReadOptions
    encoding: str | None

    def texts(self, strings: list[Any]) -> list[Any]:
        """R's strings as text, with NaN for `NA`."""
        keys = [(string.value, string.info.gp & (_LATIN1 | _UTF8)) for string in strings]
        distinct = [key for key in dict.fromkeys(keys) if key[0] is not None]
        spelt = {key: in_windows(key[0]) for key in distinct if key[1] == _LATIN1}  # as R itself reads them
        in_utf8 = [key for key in distinct if key[1] == _UTF8]
        spelt |= zip(in_utf8, decoded([raw for raw, _ in in_utf8], None, self.options.notes))
        rest = [key for key in distinct if key not in spelt]
        spelt |= zip(rest, decoded([raw for raw, _ in rest], self.encoding, self.options.notes))
        return [spelt.get(key, np.nan) for key in keys]

    def names(self, node: Any) -> list[Any]:
        return self.texts(found.value) if (found := attributes(node).get(b"names")) else []

    def frames_in(self, node: Any, path: str) -> Iterator[tuple[str, Any]]:
        """The frames in a plain list, named as in R. A fitted model is a list too, but of a class of its own."""
        if kind(node) != "VEC" or _is_frame(node) or not {b"list", b"by"} & set(classes(node) or [b"list"]):
            return
        names = self.names(node) or [""] * len(node.value)
        counts = Counter(names)
        for number, (name, item) in enumerate(zip(names, node.value), 1):
            named = isinstance(name, str) and name and counts[name] == 1
            inner = f"{path}${name}".removeprefix("$") if named else f"{path}[[{number}]]"
            yield from [(inner, item)] if _is_frame(item) else self.frames_in(item, inner)

    def frame(self, node: Any) -> pd.DataFrame:
        names = self.names(node)
        refuse_repeats(names)
        columns = {}
        for name, values in zip(names, node.value):
            shape = attributes(values).get(b"dim")  # `scale()` returns a matrix of one column
            if kind(values) in ("LGL", "INT", "REAL", "CPLX", "STR") and (not shape or np.prod(shape.value[1:]) == 1):
                columns[name] = self.column(name, values)
            else:
                self.options.notes.warn(
                    "unreadable-column", f"Column {name!r} holds a list, a matrix or raw bytes, and was left out."
                )
        frame = pd.DataFrame(columns)
        if (rows := attributes(node).get(b"row.names")) and kind(rows) == "STR" and columns:
            frame.index = self.texts(rows.value)
        return in_plain_types(frame)

    def column(self, name: str, node: Any) -> Any:
        kinds = classes(node)
        about = attributes(node)
        if kind(node) == "STR":
            declared = self.texts(about[b"na_values"].value) if _SPSS in kinds and b"na_values" in about else []
            return [np.nan if text in declared else text for text in self.texts(node.value)]
        if b"factor" in kinds:
            labels = self.texts(about[b"levels"].value)
            levels = pd.Categorical(labels, pd.Series(labels).dropna().unique(), ordered=b"ordered" in kinds)
            return levels.take(np.ma.filled(node.value, 0) - 1, allow_fill=True)
        if b"integer64" in kinds:  # the bit64 package, and so `fread`, keeps the bits of long integers in floats
            whole = np.array(node.value, np.float64).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        values = np.ma.getdata(node.value)
        # R's NA is a signalling NaN, on which numpy warns.
        gaps = np.isnan(values) if values.dtype.kind == "f" else np.ma.getmaskarray(node.value)
        if _SPSS in kinds:
            gaps = gaps | _declared_missing(values, about)
        values = np.where(gaps, np.nan, values) if gaps.any() else values
        if b"Date" in kinds:
            return self.moments(name, 86400 * np.floor(values.astype(float))).array
        if b"POSIXct" in kinds:
            zones = self.texts(about[b"tzone"].value) if b"tzone" in about else []
            return self.in_zone(name, self.moments(name, values.astype(float)), zones[0] if zones else "").array
        return values

    def moments(self, name: str, seconds: Any) -> pd.DatetimeIndex:
        if (beyond := (seconds < _FIRST) | (seconds >= _LAST)).any():
            self.options.notes.warn(
                "dates-out-of-range",
                f"Column {name!r} holds an infinite date, or one beyond the years 1 to 9999, in "
                f"{counted(beyond.sum(), 'row')}. Those are read as missing; correct them in R if they matter.",
            )
        return pd.DatetimeIndex(np.round(1e6 * np.where(beyond, np.nan, seconds)).astype("datetime64[us]"))

    def in_zone(self, name: str, moments: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
        universal = moments.tz_localize("UTC")
        try:
            return universal.tz_convert(zone or tz.gettz())  # as in R, no zone means the reader's own
        except (KeyError, ValueError, TypeError):
            self.options.notes.warn(
                "unknown-time-zone", f"Column {name!r} is in UTC, because its time zone, {zone!r}, is unknown."
            )
            return universal
