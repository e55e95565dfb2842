"""What the quotes of a text file say. R quotes all text, so there a bare `NA` is a gap and `"NA"` is a label."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bundlereg.errors import listing
from bundlereg.files.options import ReadOptions
from bundlereg.files.text.layout import Row
from bundlereg.files.text.numbers import GAPS, is_number

# A character that Unicode keeps out of all text.
_QUOTED = "\ufdd0"


def _field(body: str, sep: str) -> str:
    """A pattern for a whole field. It starts with the body's first character, which makes the search quick."""
    edge = rf"[^{re.escape(sep)}\n]"
    return rf"{body[0]}(?<!{edge}.){body[1:]}(?!{edge})"


def showing_quotes(data: bytes, sep: str) -> bytes:
    """The text with a sign inside each quoted field that is not blank, so that a parser's cells show the quotes."""
    edge = rf"[^{re.escape(sep)}\n]"
    field = re.compile(rf'((?<!{edge}) *")((?:[^"]|"")*+)"'.encode())
    return field.sub(lambda at: b'%s%s%s"' % (at[1], _QUOTED.encode(), at[2]) if at[2].strip() else at[0], data)


def showing_quoted_na(data: bytes, start: int, sep: str) -> bytes:
    """The text with that sign in each `"NA"` from byte `start` on."""
    if data.find(b'"NA"', start) < 0:
        return data
    return data[:start] + re.sub(_field('"NA"', sep).encode(), f'"{_QUOTED}NA"'.encode(), data[start:])


def is_quoted(cell: str, sep: str) -> bool:
    """Whether a cell that shows its quotes has them by its writer's habit, and not because it needs them."""
    return cell.startswith(_QUOTED) and not set(cell) & {sep, '"', "\n"}


def quoted_columns(shown: list[Row], sep: str) -> list[bool]:
    """Which columns quote all their text, judged by a header and some rows that show their quotes."""
    return [
        any(is_quoted(cell, sep) for cell in (name, *cells))
        and all(cell.startswith(_QUOTED) or cell.strip() in GAPS or is_number(cell) for cell in set(cells))
        for name, *cells in zip(*(cells for _, cells in shown))
    ]


def with_gaps(cells: Any, quoted: bool) -> Any:
    """A column less its bare `NA`s, if it quotes its text or if it quotes `NA` elsewhere, as readr does."""
    if cells.dtype != object:
        return cells
    labels = cells == _QUOTED + "NA"
    return np.where(labels, "NA", np.where(cells == "NA", "", cells)) if quoted or labels.any() else cells


def warn_of_na(labels: Mapping[str, int], data: bytes, sep: str, options: ReadOptions) -> None:
    """Warn where a bare `NA` is a label in some columns, which `labels` counts, and a gap in others."""
    doubtful = [name for name, count in labels.items() if count and name not in options.text]
    if doubtful and len(re.findall(_field("NA", sep).encode(), data)) > sum(labels.values()):
        options.notes.warn(
            "ambiguous-na",
            f"'NA' is read as a label in {listing(map(repr, doubtful))}, but as missing in other columns. Give na='NA' "
            "if it is always missing, or name the column in `text` if it is a label there.",
        )
