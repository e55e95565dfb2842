"""Plain values and tables in a zip file, with no pickle.

`contents.json` holds the format's number, a tree and its checksum. In the tree, anything but text, a finite number,
true, false, null or a list is an object with one key, which names its type. Arrays of numbers are `.npy` members, named
by the tree.
"""

import base64
import contextlib
import datetime
import decimal
import io
import json
import os
import secrets
import stat
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from bundlereg.errors import DataError
from bundlereg.files import zones
from bundlereg.files.labels import all_codes, keep_codes
from bundlereg.files.text.numbers import EXACT

FORMAT = 2
_CONTENTS = "contents.json"
#: A file may always unpack to this many bytes.
UNPACKED_LIMIT = 2**30
#: Beyond that, it may unpack to at most so many times its size. No real table is packed more tightly.
TIGHTEST_PACKING = 20
#: What Python raises where a part of a tree is missing, or is not of its type.
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, AssertionError, RuntimeError)


def to_bytes(tree: Any, compress: bool = True) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(
        buffer, "w", zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED, compresslevel=1
    ) as file:
        written = _Writer(file).value(tree)
        contents = {"bundlereg": FORMAT, "tree": written, "checksum": _checksum(written)}
        file.writestr(_CONTENTS, json.dumps(contents, allow_nan=False))
    return to_bytes(tree, compress=False) if _unpacks_too_far(file) else buffer.getvalue()


def can_hold(column: pd.Series) -> bool:
    """Whether a column is of a type that can be stored."""
    if column.dtype.kind in "biufMm":
        return True
    try:
        to_bytes(column.reset_index(drop=True).rename(None), compress=False)
    except DataError:
        return False
    return True


def _checksum(tree: Any) -> int:
    """The zip file's own checksums show damage. This one shows an edit, which could silently make another model."""
    return zlib.crc32(json.dumps(tree, sort_keys=True).encode())


def _unpacks_too_far(file: zipfile.ZipFile) -> bool:
    unpacked = sum(member.file_size for member in file.filelist)
    packed = sum(member.compress_size for member in file.filelist)
    return unpacked > max(UNPACKED_LIMIT, TIGHTEST_PACKING * packed)


def write(content: bytes, path: Any) -> None:
    """Any file at `path` stays whole until the new one is."""
    target = Path(os.path.realpath(_path(path)))
    draft = target.parent / f".{secrets.token_hex(8)}.part"
    try:
        _require_replaceable(target)
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {os.fspath(path)!r}: {error.strerror}. Choose another path.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _require_replaceable(target: Path) -> None:
    """Moving a new file into place asks only the folder's permission, and would replace anything."""
    if not target.exists() or target.is_dir():
        return
    if not target.is_file():
        raise DataError(f"Cannot write {str(target)!r}: it is a pipe or a device. Choose another path.")
    if not (target.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH) and os.access(target, os.W_OK)):
        raise DataError(f"Cannot write {str(target)!r}: it is read-only. Choose another path.")


def read(source: Any) -> tuple[int, Any]:
    """The format's number and the tree, from a file or its bytes."""
    given: IO[bytes] | Path = io.BytesIO(source) if isinstance(source, bytes | bytearray) else _path(source)
    name = repr(str(given)) if isinstance(given, Path) else "This"
    try:
        if isinstance(given, Path) and given.is_fifo():  # opening it would wait for a writer
            raise DataError(f"{name} is a pipe. Save its contents to a file, and pass that.")
        with zipfile.ZipFile(given) as file:
            if _unpacks_too_far(file):
                raise DataError(
                    f"{name} unpacks to more than the limit of {UNPACKED_LIMIT / 2**20:,.0f} MB, and to more than "
                    f"{TIGHTEST_PACKING} times its size. If you trust it, zip its contents again without compression."
                )
            contents = json.loads(file.read(_CONTENTS))
            if contents["bundlereg"] > FORMAT:
                raise DataError(
                    f"{name} is in format {contents['bundlereg']}, from a newer bundlereg; this one reads up to "
                    f"format {FORMAT}. Upgrade the package."
                )
            if "checksum" in contents and contents["checksum"] != _checksum(contents["tree"]):
                raise DataError(f"{name} was changed after `save` wrote it. Copy or save it again.")
            return contents["bundlereg"], _value(contents["tree"], file)
    except DataError:  # a ValueError too, but one that names its own cause
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise DataError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, *MALFORMED):
        raise DataError(f"{name} is cut off or damaged, or was not written by `save`. Copy or save it again.") from None


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"`path` is the name of a file, such as 'fit.bundlereg', not {type(path).__name__}.")
    if "\0" in os.fsdecode(path):
        raise DataError(f"`path` holds a NUL character: {path!r}. Check its backslashes.")
    return Path(os.path.expanduser(os.fsdecode(path)))


class _Writer:
    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file

    def value(self, item: Any) -> Any:
        item = item.item() if isinstance(item, np.generic) and item.dtype.kind not in "Mm" else item
        match item:
            case None | bool() | int() | str():
                return item
            case float():
                return item if np.isfinite(item) else {"float": repr(item)}
            case list():
                return [self.value(part) for part in item]
            case tuple() | range():
                return {"tuple": self.value(list(item))}
            case set() | frozenset():
                return {"set": self.value(list(item))}
            case Mapping():
                return {"map": [[self.value(key), self.value(part)] for key, part in item.items()]}
            case pd.DataFrame():
                columns = [self._named(column, name) for name, column in item.items()]
                return {
                    "frame": [self.value(item.index), self.value(item.columns), columns, self.value(all_codes(item))]
                }
            case pd.Series():
                return {"series": [self.value(item.index), self.value(item.name), self._column(item)]}
            case pd.RangeIndex():
                return {"range": [item.start, item.stop, item.step, self.value(item.name)]}
            case pd.Index():
                return {
                    "index": [
                        self.value(list(item.names)),
                        [self._column(item.get_level_values(k)) for k in range(item.nlevels)],
                    ]
                }
            case np.ndarray() if item.dtype.kind in "biufMm":
                name = f"{len(self._file.filelist)}.npy"
                with self._file.open(name, "w", force_zip64=True) as member:
                    np.save(member, item, allow_pickle=False)
                return {"array": name}
            case np.ndarray():
                return self.value(item.tolist())
        return self._label(item)

    def _label(self, label: Any) -> Any:
        if label is pd.NA or label is pd.NaT:
            return None
        match label:
            case datetime.datetime() | np.datetime64():
                return {"time": pd.Timestamp(label).isoformat()}
            case datetime.date():
                return {"date": label.isoformat()}
            case datetime.time():
                return {"clock": label.isoformat()}
            case datetime.timedelta() | np.timedelta64():
                return {"duration": pd.Timedelta(label).value}
            case pd.Period():
                return {"period": [label.ordinal, label.freqstr]}
            case pd.Interval():
                return {"interval": self.value([label.left, label.right, label.closed])}
            case decimal.Decimal():
                return {"decimal": str(label)}
            case uuid.UUID():
                return {"uuid": str(label)}
            case bytes():
                return {"bytes": base64.b64encode(label).decode()}
        raise DataError(f"a {type(label).__name__} cannot be stored")

    def _named(self, column: pd.Series, name: Any) -> Any:
        try:
            return self._column(column)
        except DataError as error:
            raise DataError(f"In the column {name!r}, {error}. Drop it or turn it into text, and fit again.") from None

    def _column(self, column: pd.Series | pd.Index) -> Any:
        dtype = column.dtype
        column = pd.Series(column.array, dtype=column.dtype)
        if isinstance(dtype, pd.CategoricalDtype):
            return {"factor": self.value([column.cat.codes.to_numpy(), dtype.categories, bool(dtype.ordered)])}
        if isinstance(dtype, pd.DatetimeTZDtype):
            return {"zoned": [self.value(column.dt.tz_convert(None).to_numpy()), zones.name_of(dtype.tz)]}
        if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
            return self.value(column.to_numpy())
        if pd.api.types.infer_dtype(column, skipna=True) == "string":
            codes, labels = pd.factorize(column)
            return {"text": self.value([codes.astype(np.int32), list(labels)])}
        if dtype.kind in "iu" and column.hasnans and (column.abs() >= EXACT).any():  # a float would lose digits
            return {"objects": [self.value(column.tolist()), True]}
        if dtype.kind in "biuf":
            if column.hasnans:
                return self.value(column.to_numpy(float, na_value=np.nan))
            return self.value(column.to_numpy(bool if dtype.kind == "b" else dtype.kind + "8"))
        return {"objects": [self.value(column.tolist()), isinstance(dtype, np.dtype)]}


def _value(node: Any, file: zipfile.ZipFile) -> Any:
    if isinstance(node, list):
        return [_value(part, file) for part in node]
    if not isinstance(node, dict):
        return node
    ((kind, part),) = node.items()
    if kind == "array":
        return np.load(io.BytesIO(file.read(part)), allow_pickle=False)
    return _READERS[kind](_value(part, file))


def _frame(index: pd.Index, names: pd.Index, columns: list[Any], codes: Any = None) -> pd.DataFrame:
    """`codes` are those behind Stata's value labels, which format 1 did not have."""
    frame = pd.DataFrame(dict(enumerate(columns)), range(len(index))).set_axis(index).set_axis(names, axis=1)
    keep_codes(frame, codes or {})
    return frame


def _index(names: list[Any], levels: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], tupleize_cols=False)


_READERS: dict[str, Any] = {
    "float": float,
    "tuple": tuple,
    "set": set,
    "map": dict,
    "frame": lambda parts: _frame(*parts),
    "series": lambda parts: pd.Series(parts[2]).set_axis(parts[0]).rename(parts[1]),
    "range": lambda parts: pd.RangeIndex(parts[0], parts[1], parts[2], name=parts[3]),
    "index": lambda parts: _index(*parts),
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "clock": datetime.time.fromisoformat,
    "duration": pd.Timedelta,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "interval": lambda parts: pd.Interval(*parts),
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "bytes": base64.b64decode,
    "factor": lambda parts: pd.Categorical.from_codes(*parts),
    "zoned": lambda parts: zones.in_zone(pd.Series(parts[0]), parts[1]),
    "text": lambda parts: pd.Series(np.array([*parts[1], np.nan], object)[parts[0]]),
    "objects": lambda parts: pd.Series(parts[0], dtype=object if parts[1] else None),
}
