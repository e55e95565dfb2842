"""Excel workbooks, through python-calamine."""

import datetime
import io
import re
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, listing
from bundlereg.files.options import ReadOptions
from bundlereg.files.source import require_size
from bundlereg.files.text.cells import tidy
from bundlereg.files.text.layout import SAMPLE, by_column, find_header, is_blank, named
from bundlereg.files.text.totals import table
from bundlereg.require import require_extra

#: The most bytes that the parts of a workbook may expand to, and the most cells that a sheet may span.
WORKBOOK_LIMIT = 2**30
CELL_LIMIT = 20_000_000

# Excel's numbers for the days from 1927 to 2119.
_FIRST_SERIAL = 10_000
_LAST_SERIAL = 80_000

_CELL = re.compile(rb"""c\s[^<>]*?\br=["']([A-Z]+)(\d+)["'][^<>]*(?<!/)>""")


def read_workbook(data: bytes, options: ReadOptions) -> pd.DataFrame:
    options.allow(["decimal", "sheet", "header", "skip", "text", "na", "dates"], "a workbook")
    calamine = require_extra("python_calamine", "files")
    if data.startswith(b"PK"):
        _require_small(data)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    if options.sheet is None:
        sheet = _only_table(book, calamine)
    else:
        sheet = book.get_sheet_by_name(options.chosen(book.sheet_names, "sheet"))
    skip = set(options.skip)
    rows = [
        (number, [_plain(cell) for cell in cells])
        for number, cells in enumerate(sheet.to_python(skip_empty_area=False), 1)
        if number >= (options.header or 1) and number not in skip and not is_blank(cells)
    ]
    place = find_header(rows[:SAMPLE], options)
    columns = named(rows[place], by_column(rows[place], rows[place + 1 :]), options)
    for name, cells in columns.items():
        if name not in options.text and _Date in set(map(type, cells)):
            columns[name] = _without_serials(name, cells, data, options)
    return table(columns, options, None)


class _Date(str):
    """The text of a cell that the sheet holds as a date."""


def _without_serials(name: str, cells: Any, data: bytes, options: ReadOptions) -> Any:
    """A column of dates in which some cells have lost their format, and show as Excel's count of days."""
    serials = [cell for cell in dict.fromkeys(cells) if not isinstance(cell, str) and tidy(cell) not in options.na]
    if not serials or not all(_FIRST_SERIAL <= serial <= _LAST_SERIAL for serial in serials):
        return cells
    zero = _day_zero(data)
    dates = {serial: str(zero + datetime.timedelta(seconds=round(86400 * serial))) for serial in serials}
    options.notes.warn(
        "numbers-as-dates",
        f"Column {name!r} holds numbers among its dates, and they were read as Excel's dates: {serials[0]} as "
        f"{dates[serials[0]][:10]}. Give the whole column one format in the sheet.",
    )
    return np.array([dates.get(cell, cell) for cell in cells], object)


def _day_zero(data: bytes) -> datetime.datetime:
    """The day from which a workbook counts. Old Macs count from 1904."""
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            part = next(name for name in archive.namelist() if name.lower().endswith("workbook.xml"))
            late = re.search(rb"""date1904=["'](1|true)""", archive.read(part)) is not None
    else:  # the first record of type 0x22, which has two bytes
        record = re.search(rb"\x22\0\x02\0([\0\x01])\0", data)
        late = record is not None and record[1] == b"\x01"
    return datetime.datetime(1904, 1, 1) if late else datetime.datetime(1899, 12, 30)


def _plain(cell: Any) -> str | float:
    """A cell as text or a number. Excel holds every number as a float, so a whole one counts as an integer."""
    if type(cell) in (float, int):
        return int(cell) if abs(cell) < 10**15 and cell == int(cell) else float(cell)
    return _Date(cell) if isinstance(cell, datetime.date) else str(cell)


def _only_table(book: Any, calamine: Any) -> Any:
    """The one visible sheet with a table. A single row or column is taken for notes."""
    tables = []
    others = []
    for about in book.sheets_metadata:
        if about.typ == calamine.SheetTypeEnum.WorkSheet and about.visible == calamine.SheetVisibleEnum.Visible:
            sheet = book.get_sheet_by_name(about.name)
            if min(sheet.height, sheet.width) > 1:
                tables.append(about.name)
                found = sheet
            elif sheet.height:
                others.append(about.name)
    names = tables or others
    if len(names) > 1:
        raise DataError(f"Several sheets hold data: {listing(map(repr, names))}. Choose one with `sheet`.")
    if not names:
        raise DataError("Every visible sheet is empty. Check the export that produced the file.")
    return found if tables else book.get_sheet_by_name(names[0])


def _require_small(data: bytes) -> None:
    """Refuse a workbook too large to unpack. A sheet is held as a full rectangle, so one far cell can be enough."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_size(sum(part.file_size for part in archive.infolist()), "The workbook expands to", WORKBOOK_LIMIT)
        if not any(name.lower().endswith("workbook.xml") for name in archive.namelist()):
            raise DataError("This is a zip archive, but not an .xlsx workbook. Unpack it, or save it as .xlsx.")
        for part in archive.infolist():
            height = 0
            width = 0
            with archive.open(part) as stream:
                rest = b""
                while piece := stream.read(2**22):
                    if "worksheets/" in part.filename and (cells := _CELL.findall(rest + piece)):
                        height = max(height, *(int(row) for row in {row for _, row in cells}))
                        width = max(width, *map(_column_number, {letters for letters, _ in cells}))
                    if height * width > CELL_LIMIT:
                        raise DataError(
                            f"A sheet spans at least {height:,} rows and {width:,} columns, and the limit is "
                            f"{CELL_LIMIT:,} cells. Delete stray cells far from the table, or save it as CSV."
                        )
                    rest = piece[-200:]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
