"""From the bytes of a text file to UTF-8."""

import codecs

from bundlereg.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, with no byte-order mark and one kind of line end. A code page is never guessed."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding or "utf-8")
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
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), 2**16):
            decoder.decode(data[start : start + 2**16], final=start + 2**16 >= len(data))
    except UnicodeDecodeError:
        return False
    return True
