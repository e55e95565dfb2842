"""From bytes to text. What is not UTF-8 and declares nothing is taken for Windows' code page, with a warning."""

import codecs
import re

from bundlereg.errors import DataError
from bundlereg.notes import Notes

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}


def in_windows(raw: bytes) -> str:
    """Text that is marked as Latin-1, which Windows extends with signs such as the euro."""
    return raw.decode("latin-1").translate(_WINDOWS)


def decoded(texts: list[bytes], encoding: str | None, notes: Notes) -> list[str]:
    """The separate texts of a file, in the one encoding that they share."""
    encoding = encoding or _likely(b"\n".join(texts), notes)
    try:
        return [text.decode(encoding) for text in texts]
    except UnicodeDecodeError as error:
        raise DataError(
            f"Some text is not {encoding}, such as {error.object[:60].decode(encoding, 'replace')!r}. Give the file's "
            "`encoding`, such as 'cp1252'."
        ) from None


def _likely(data: bytes, notes: Notes) -> str:
    """UTF-8, unless the bytes are sound cp1252 and hold no UTF-8 letter, which would show a damaged or mixed file."""
    if _is_utf8(data) or re.search(rb"[\0\x81\x8d\x8f\x90\x9d]", data) or not data.decode(errors="ignore").isascii():
        return "utf-8"
    at = next(re.finditer(rb"[\x80-\xff]", data)).start()
    field_edge = rb'[\n\r\t,;|"]'
    before = re.split(field_edge, data[max(at - 20, 0) : at])
    after = re.split(field_edge, data[at : at + 20])
    notes.warn(
        "guessed-encoding",
        f"The file is not UTF-8, and was read as cp1252, as Windows writes in Western Europe and the Americas. If "
        f"{(before[-1] + after[0]).decode('cp1252')!r} is spelt right, confirm it with encoding='cp1252'. If not, give "
        "the file's `encoding`.",
    )
    return "cp1252"


def as_utf8(data: bytes, encoding: str | None, notes: Notes) -> bytes:
    """The text in UTF-8, with no byte-order mark and one kind of line end."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _likely(data, notes)
    if encoding == "utf-8" and _is_utf8(data):
        data = data.removeprefix(codecs.BOM_UTF8)
    else:
        try:
            data = data.decode(encoding).removeprefix("\ufeff").encode()
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            near = data[max(error.start - 12, 0) : error.end + 12].decode(encoding, "replace")
            raise DataError(
                f"Line {line} is not {encoding} text, near {near!r}. Give the file's `encoding`, such as "
                "encoding='cp1252' for Windows in Western Europe and the Americas, or save it as UTF-8."
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise DataError(
            f"Line {line} holds a NUL byte, so the file is damaged, is not text, or needs encoding='utf-16-le'."
        )
    return data


def _is_utf8(data: bytes) -> bool:
    """Check in pieces, so that a large file is never held as one string."""
    if data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), 2**16):
            decoder.decode(data[start : start + 2**16], final=start + 2**16 >= len(data))
    except UnicodeDecodeError:
        return False
    return True
