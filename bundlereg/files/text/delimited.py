"""CSV and its kin. pandas reads a regular file; any other is read row by row, so that an error can name the line."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, counted
from bundlereg.files.options import ReadOptions
from bundlereg.files.text import quoting
from bundlereg.files.text.cells import distinct, early_mark, holds_dates, tidy
from bundlereg.files.text.decoding import as_utf8
from bundlereg.files.text.layout import SAMPLE, Row, by_column, find_header, is_blank, named
from bundlereg.files.text.numbers import EXACT, GAPS, PLAIN, all_match, is_number
from bundlereg.files.text.totals import table, total_label
from bundlereg.notes import library_warnings

# From pandas 3.1, the default parser is exact and the option is deprecated.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}


def read_delimited(data: bytes, options: ReadOptions) -> pd.DataFrame:
    options.allow(["encoding", "sep", "decimal", "header", "skip", "text", "na", "dates"], "a text file")
    data = as_utf8(data, options.encoding, options.notes)
    sep = options.sep
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=\n)', data):
        data = data[declared.end() :]
        sep = sep or declared[1].decode()
    sep = sep or _separator(data, options)
    first = list(islice(_rows(data, sep, options), SAMPLE + 1))
    head = data[: _offset(data, first[SAMPLE][0])] if len(first) > SAMPLE else data
    first = first[:SAMPLE]
    place = find_header(first, options)
    header = first[place]
    sample = first[place + 1 :]
    shown = [row for row in _rows(quoting.showing_quotes(head, sep), sep, options) if row[0] >= header[0]]
    if _has_row_names(shown, sep):
        header = _with_unnamed_first(header)
        shown[0] = _with_unnamed_first(shown[0])
    sample = [_fitted(row, header, sep) for row in sample]
    quoted = quoting.quoted_columns([_fitted(row, header, sep) for row in shown], sep)
    data = quoting.showing_quoted_na(data, _offset(data, sample[0][0]), sep)
    regular = None if len(first) < SAMPLE or options.skip else _regular(data, sep, header, sample, options)
    body = (_fitted(row, header, sep) for row in islice(_rows(data, sep, options), place + 1, None))
    cells, mark = regular or (by_column(header, body), None)
    columns = named(header, [quoting.with_gaps(*pair) for pair in zip(cells, quoted)], options)
    frame = table(columns, options, sep, mark)
    bare = {}
    for name, column, is_quoted in zip(map(tidy, header[1]), cells, quoted):
        if name in frame and frame[name].dtype.kind == "O" and not is_quoted and column.dtype == object:
            bare[name] = (column == "NA").sum() and (frame[name] == "NA").sum()
    quoting.warn_of_na(bare, data, sep, options)
    _warn_of_rounding(data, options)
    return frame


def _offset(data: bytes, line: int) -> int:
    """The byte at which a line starts."""
    return sum(map(len, islice(io.BytesIO(data), line - 1)))


def _has_row_names(shown: list[Row], sep: str) -> bool:
    """Whether each row starts with a quoted name of its own that the header has no field for, as in `write.table`."""
    (_, names), *body = shown
    return (
        all(len(cells) == len(names) + 1 and quoting.is_quoted(cells[0], sep) for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
        and quoting.is_quoted(names[0], sep)
        and any(cells[-1].strip() for _, cells in body)
    )


def _with_unnamed_first(header: Row) -> Row:
    line, names = header
    return line, ["", *names]


def _warn_of_rounding(data: bytes, options: ReadOptions) -> None:
    """Excel writes a long number to a text file as it shows it, with six digits."""
    if found := re.search(rb"E\+1[1-9](?<=\d[.,]\d{5}E\+1\d)(?!\d)", data):
        options.notes.warn(
            "rounded-ids",
            f"The file holds numbers such as {data[found.start() - 7 : found.end()].decode()}, to which Excel rounds "
            "long ones. If they are ids, different ids may have become one: export them again as text.",
        )


def _rows(data: bytes, sep: str, options: ReadOptions) -> Iterator[Row]:
    """The rows that are not empty or left out, each with the line on which it starts."""
    start = (options.header or 1) - 1
    skip = set(options.skip)
    lines = islice(io.TextIOWrapper(io.BytesIO(data), "utf-8"), start, None)
    # Spaces after a closing quote are padding, which a strict reader would refuse.
    padding = re.compile(rf'(?<=[^"{re.escape(sep)} ]") +(?={re.escape(sep)}|$)')
    trimmed = (padding.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(trimmed, delimiter=sep, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            if line not in skip and not is_blank(cells):
                yield line, cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"The row at line {line} has a quote that is not closed, or a field that is too long ({error}). "
            'A quote inside a quoted field is written twice, as in "12"" pizza".'
        ) from None


def _separator(data: bytes, options: ReadOptions) -> str:
    """The separator that splits the most of the first rows into the same number of fields."""
    scores = {}
    for sep in ",;\t|":
        widths: Counter[int] = Counter()
        try:
            for _, cells in islice(_rows(data, sep, options), SAMPLE):
                widths[len(cells)] += 1
        except DataError:
            pass
        width, rows = max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))
        if width > 1:
            scores[sep] = rows
    best = [sep for sep in scores if scores[sep] == max(scores.values())]
    if len(best) > 1:
        raise DataError(f"The columns may be separated by {best[0]!r} or by {best[1]!r}. Say which with `sep`.")
    if not best and re.match(rb'"[^"\n]*"( "[^"\n]*")+\n', data):  # as R's `write.table` writes
        return " "
    if not best:
        lines = [line for line in data[: 2**16].splitlines()[:20] if line.strip()]
        if len(lines) > 1 and all(len(line.split()) > 1 for line in lines) and b"," not in lines[0]:
            raise DataError(
                "No comma, semicolon, tab or bar separates the columns. Give `sep`: ' ' for spaces, or ',' if there "
                "is one column."
            )
    return best[0] if best else ","


def _fitted(row: Row, header: Row, sep: str) -> Row:
    """The row at the header's width. Only separators at the end of a line may differ."""
    line, cells = row
    names = header[1]
    if len(cells) == len(names):
        return row
    if is_blank(cells[len(names) :]) and is_blank(names[len(cells) :]):
        return line, (cells + [""] * len(names))[: len(names)]
    raise DataError(
        f"Line {line} has {counted(len(cells), 'field')}, but the header in line {header[0]} has {len(names)}, with "
        f"sep={sep!r}. Quote any value that holds the separator, or leave the line out with skip={line}. If the "
        "separator or the header's line is another, give `sep` or `header`."
    )


def _tally(data: bytes, sep: str) -> Any:
    """How many separators there are, and how many words start with a zero and another digit."""
    counts = np.zeros(2, np.int64)
    view = np.frombuffer(data, np.uint8)
    for start in range(0, len(view), 2**18):
        piece = view[start : start + 2**18 + 2]
        before = piece[:-2]
        splits = piece == ord(sep)
        starts = splits[:-2] | (before <= ord(" ")) | (before == ord('"'))
        padded = starts & (piece[1:-1] == ord("0")) & (piece[2:] - np.uint8(ord("0")) < 10)
        counts += np.count_nonzero(splits[: 2**18]), np.count_nonzero(padded)
    return counts


def _regular(
    data: bytes, sep: str, header: Row, sample: list[Row], options: ReadOptions
) -> tuple[Any, str | None] | None:
    """The columns by pandas' parser, and the decimal mark; or None if reading row by row may give another result.

    pandas pads a short row and reads `007` as 7. Either leaves the bytes with another count of separators or of
    leading zeros than the parsed text accounts for.
    """
    names = [tidy(name) for name in header[1]]
    values = [distinct(column, options)[1] for column in zip(*(cells for _, cells in sample))]
    mark = early_mark(dict(zip(names, values)), options, sep)
    numeric = {
        at
        for at, name in enumerate(names)
        if name not in options.text and not GAPS.issuperset(values[at]) and all_match(PLAIN[mark or "."], values[at])
    }
    numeric -= {at for at in numeric if holds_dates(values[at], options)}
    start = _offset(data, sample[0][0])
    while (frame := _parsed(data, start, sep, mark, numeric, len(names), options)) is not None:
        total = total_label(frame.iloc[-1]) is not None
        if not (doubtful := {at for at in numeric if not _trusted(frame[at], mark, total)}):
            break
        numeric -= doubtful
    if frame is None:
        return None
    columns = [frame[at].to_numpy() for at in frame]
    texts = [column for at, column in enumerate(columns) if at not in numeric]
    expected = np.array([len(frame) * (len(names) - 1), 0])
    for column in texts:
        joined = ("\n" + "\n".join(column)).encode()
        if joined.count(b"\n") > len(frame):  # a quote left open may have swallowed a row
            return None
        expected += _tally(joined, sep)
    if (_tally(data, sep) - _tally(data[:start], sep) != expected).any():
        return None
    blank = np.arange(len(frame))
    for at in numeric:
        blank = blank[np.isnan(columns[at][blank])]
    for column in texts:
        blank = blank[np.array([not cell.strip() for cell in column[blank]], bool)]
    if len(blank):
        return None
    return columns, mark


def _trusted(column: pd.Series, mark: str | None, total: bool) -> bool:
    """Whether pandas read the column as numbers, lost no digit of a long id, and made no floats for a `total` row."""
    if column.dtype == np.float64:
        if total and (column.iloc[:-1] % 1 == 0).all():
            return False
        return mark is not None and not (column.abs() >= EXACT).any()
    return bool(column.dtype == np.int64)


def _parsed(
    data: bytes, start: int, sep: str, mark: str | None, numeric: set[int], width: int, options: ReadOptions
) -> pd.DataFrame | None:
    stream = io.BytesIO(data)
    stream.seek(start)
    gaps = [*GAPS, *(gap for gap in options.na if not is_number(gap))]
    by_place: dict[Any, list[str]] = dict.fromkeys(numeric, gaps)  # the stubs expect columns to have names
    try:
        with library_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame: pd.DataFrame = pd.read_csv(
                stream,
                sep=sep,
                header=None,
                decimal=mark or ".",
                dtype={at: object for at in range(width) if at not in numeric},
                keep_default_na=False,
                na_values=by_place,
                skipinitialspace=True,
                **_EXACT_FLOATS,
            )
    except (ValueError, OverflowError, IndexError):
        return None
    return frame if frame.shape[1] == width else None
