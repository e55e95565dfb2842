"""The bytes of a local file, unpacked, within the size limit."""

import bz2
import gzip
import io
import lzma
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bundlereg.errors import DataError

#: No file may hold more bytes than this, on disk or unpacked.
SIZE_LIMIT = 2 * 2**30
#: A packed file of up to this many bytes, unpacked, is read in one pass.
_KEPT_UNMEASURED = 2**28
#: The most by which gzip can shrink anything.
_GZIP_RATIO = 1032

_PACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def require_size(size: float, what: str, limit: int | None = None) -> None:
    """Refuse a file, or what it expands to, past the limit."""
    limit = limit or SIZE_LIMIT
    if size > limit:
        raise DataError(
            f"{what} more than the limit of {limit / 2**20:,.0f} MB. Save only the rows and columns that you need, "
            "or load it with another library and pass the frame."
        )


def local_path(path: Any) -> Path:
    """The path of an existing, ordinary file."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"`path` must be the path of a file, not {type(path).__name__}.")
    name = os.fsdecode(path)
    if re.match(r"\s*[A-Za-z][\w+.-]+://", name):
        raise DataError("Only local files are read, and this is a URL. Download the file, and pass its path.")
    name = os.path.expanduser(name)
    if os.path.isdir(name):
        raise DataError(f"{name!r} is a directory. Name one file in it.")
    try:
        os.stat(name)
    except PermissionError:
        raise DataError(f"{name!r} is in a folder that you may not open. Check its permissions.") from None
    except (OSError, ValueError):
        where = "" if os.path.isabs(name) else f" The working directory is {os.getcwd()!r}."
        raise DataError(f"There is no file {name[:300]!r}.{where}") from None
    if not os.path.isfile(name):
        raise DataError(f"{name!r} is a pipe or a device. Save its contents to a file, and pass that.")
    return Path(name)


def contents(path: Path) -> bytes:
    """What the file holds, with gzip, bzip2 or xz undone."""
    require_size(path.stat().st_size, "The file takes")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}.") from error
    for signature, unpack in _PACKERS.items():
        if re.match(signature, data):
            data = _unpacked(data, unpack)
            break
    if not data:
        raise DataError("The file is empty. Check the export that produced it.")
    return data


def _unpacked(data: bytes, unpack: Callable[..., Any]) -> bytes:
    """A large file is first measured without being kept, so that one past the limit never fills the memory."""
    if unpack is gzip.open:
        declared = int.from_bytes(data[-4:], "little")  # gzip ends with the size, less any multiple of 4 GB
        if declared <= _GZIP_RATIO * len(data):
            require_size(declared, "The file is cut short, or expands to")
    with unpack(io.BytesIO(data)) as stream:
        start: bytes = stream.read(_KEPT_UNMEASURED)
        size = len(start)
        require_size(size, "The file expands to")
        while piece := stream.read(2**20):
            size += len(piece)
            require_size(size, "The file expands to")
        if size == len(start):
            return start
        del start
        stream.seek(0)
        whole: bytes = stream.read(size)
        return whole
