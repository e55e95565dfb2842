"""Where the table lies among the rows of a text file or a sheet: its header, its body and a row of totals."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import median_high
from typing import Any, TypeAlias

import numpy as np

from bundlereg.errors import DataError, listing
from bundlereg.files.options import ReadOptions
from bundlereg.files.text.cells import tidy
from bundlereg.files.text.numbers import GAPS, is_number

#: A row's number in the file, from 1, and its cells.
Row: TypeAlias = tuple[int, list[Any]]

#: The number of rows from which the layout is judged.
SAMPLE = 500

_HINT = "If the column names are in another row, give its number as `header`."


def filled(cells: Sequence[Any]) -> int:
    return sum(not isinstance(cell, str) or bool(cell.strip()) for cell in cells)


def is_blank(cells: Sequence[Any]) -> bool:
    return not any(not isinstance(cell, str) or cell.strip() for cell in cells)


def find_header(rows: list[Row], options: ReadOptions) -> int:
    """The place among the first rows of the one that names the columns. A title fills at most half a row."""
    if not rows:
        raise DataError("There is no table: every row is empty, or left out by `header` and `skip`.")
    if options.header is None:
        usual = median_high(filled(cells) for _, cells in rows)
        place = next(place for place, (_, cells) in enumerate(rows) if 2 * filled(cells) > usual)
        number = rows[place][0]
        names = [tidy(cell) for cell in rows[place][1]]
        numeric = [name for name in names if is_number(name)]
        if len(numeric) == filled(names) or any(place or not name.isdigit() for name in numeric):
            raise DataError(
                f"Row {number} holds numbers ({listing(numeric, 3)}) where column names are expected. Add a row of "
                f"names, or give header={number} if these are the names. {_HINT}"
            )
    else:
        place = 0
        if rows[place][0] != options.header:
            raise DataError(f"`header` is {options.header}, but that row is empty. Rows count from 1.")
    if place + 1 == len(rows):
        raise DataError("There are column names but no rows. Check the export that produced the file.")
    _refuse_units(rows[place][1], rows[place + 1 :], options)
    return place


def _refuse_units(header: list[Any], body: list[Row], options: ReadOptions) -> None:
    """Refuse a row under the header that has words where all later rows have numbers."""
    gaps = GAPS.union(options.na)
    above = []
    for name, first, *rest in zip(header, *(cells for _, cells in body[:50])):
        known = [cell for cell in rest if tidy(cell) not in gaps]
        if len(known) > 1 and tidy(name) not in options.text and all(map(is_number, known)):
            above.append(tidy(first))
    words = [cell for cell in above if cell not in gaps]
    if len(words) > 1 and not any(is_number(word) or word.isdigit() for word in words):
        raise DataError(
            f"Row {body[0][0]} has words ({listing(words, 3)}) above columns of numbers. Leave out a row of units "
            f"with skip={body[0][0]}, or list in `na` what stands for a missing value. {_HINT}"
        )


def refuse_repeats(names: Sequence[Any], hint: str = "") -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"{count} columns are named {name!r}. Rename all but one. {hint}".strip())


def named(header: Row, columns: Sequence[Any], options: ReadOptions) -> dict[str, Any]:
    """The columns by name, less those with neither name nor values. The first may be unnamed, as R writes it."""
    kept = [(at, tidy(name)) for at, name in enumerate(header[1]) if tidy(name) or not is_blank(columns[at])]
    for at, name in kept[1:]:
        if not name and options.header is None:
            raise DataError(
                f"Column {at + 1} has values but no name in row {header[0]}. Name it, or accept it with "
                f"header={header[0]}. {_HINT}"
            )
    names = [name or f"Unnamed: {at}" for at, name in kept]
    refuse_repeats(names, _HINT)
    again = np.arange(len(columns[0]))
    for at, name in kept:
        if name and len(again):
            again = again[columns[at][again] == header[1][at]]
    if len(again) and len(kept) > 1:
        raise DataError(
            f"The column names come again as row {again[0] + 1} of the data, as when files are joined. Delete that "
            "row, or give its number in the file as `skip`."
        )
    return {name: columns[at] for name, (at, _) in zip(names, kept)}


def by_column(header: Row, body: Iterable[Row]) -> list[Any]:
    """The columns of rows that are as wide as the header."""
    flat = np.fromiter((cell for _, cells in body for cell in cells), object)
    return list(flat.reshape(-1, len(header[1])).T)
