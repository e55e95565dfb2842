"""From the cells of a text file or a sheet to columns of numbers, dates, booleans or labels."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, unknown
from bundlereg.files.options import ReadOptions
from bundlereg.files.text.dates import are_dates_in_digits, as_dates, is_date
from bundlereg.files.text.numbers import ERRORS, EXACT, GAPS, NUMBER, PLAIN, all_match, decimal_mark, is_number, value

_EARLY = 500
_LOGICAL = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_CODE = re.compile(r"\d+(\.\d+)?")
_DECORATED = re.compile(r"[-(]?[$€£¥] ?-?[\d.,]+\)?|-?[\d., ]+[%$€£¥]|\([\d.,]+\)|[\d.,]+-|-?\d+[.,]\d+ ?[^\W\d]+")


def tidy(cell: str | float) -> str:
    """A cell as a label: trimmed, with plain spaces, and with each accent joined to its letter."""
    if not isinstance(cell, str):
        return repr(cell).removesuffix(".0")
    return (cell if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ")).strip()


def distinct(cells: Any, options: ReadOptions) -> tuple[Any, list[Any]]:
    """A column's codes and the values that they point to: tidy text, or floats where a sheet holds numbers."""
    codes, found = pd.factorize(np.asarray(cells, object))
    values = [tidy(cell) if isinstance(cell, str) else cell for cell in found]
    return codes, ["" if tidy(cell) in options.na else cell for cell in values] if options.na else values


def file_mark(values: Mapping[str, list[Any]], options: ReadOptions, sep: str | None) -> str | None:
    """The decimal mark that was given, or that the columns show."""
    texts = {
        name: [v for v in cells if isinstance(v, str)] for name, cells in values.items() if name not in options.text
    }
    return options.decimal or decimal_mark(texts, sep)


def early_mark(values: Mapping[str, list[Any]], options: ReadOptions, sep: str | None) -> str | None:
    """The decimal mark, if the first rows are enough to tell it."""
    try:
        return file_mark(values, options, sep)
    except DataError:
        return None


def _floats_at_once(cells: Any, mark: str | None) -> Any:
    """A long column of plain decimals as floats, with no step for each value. Any other is returned as it is."""
    if not mark or cells.dtype != object or not any(isinstance(cell, str) and mark in cell for cell in cells[:_EARLY]):
        return cells
    try:
        known = np.fromiter((cell not in GAPS for cell in cells), bool)
        joined = "\n" + "\n".join(cells[known])
        if mark not in joined or joined.encode().translate(None, f"0123456789eE+-\n{mark}".encode()):
            return cells
        floats = np.full(len(cells), np.nan)
        floats[known] = np.array(joined.replace(mark, ".").split("\n")[1:], float)
    except (TypeError, ValueError):
        return cells
    return cells if re.search(r"\n[-+]?0\d", joined) or (np.abs(floats) >= EXACT).any() else floats


def typed(columns: Mapping[str, Any], options: ReadOptions, sep: str | None, mark: str | None = None) -> pd.DataFrame:
    """A frame from columns of cells. An array of numbers is taken as it is."""
    for name in options.text:
        if name not in columns:
            raise DataError(f"In `text`: {unknown('column', name, columns)}")
    if len(next(iter(columns.values()))) > _EARLY:
        early = {name: distinct(cells[:_EARLY], options)[1] for name, cells in columns.items() if cells.dtype == object}
        mark = mark or early_mark(early, options, sep)
        kept = {*options.text, *(name for name, values in early.items() if holds_dates(values, options))}
        columns = {name: cells if name in kept else _floats_at_once(cells, mark) for name, cells in columns.items()}
    raw = {name: distinct(cells, options) for name, cells in columns.items() if cells.dtype == object}
    mark = mark or file_mark({name: values for name, (_, values) in raw.items()}, options, sep) or "."
    done = {name: _converted(name, values, mark, options).take(codes) for name, (codes, values) in raw.items()}
    frame = pd.DataFrame({**columns, **done}, copy=False)
    if gaps := [value(gap, ".") for gap in options.na if PLAIN["."].fullmatch(gap)]:
        for name in frame.select_dtypes("number").columns:
            column = frame[name]
            if (missing := column.isin(gaps)).any():  # by value, so that -99 also matches -99.0
                frame[name] = (
                    column.astype(str) if column.dtype.kind == "i" and column.abs().max() >= EXACT else column
                ).mask(missing)
    return frame


def _converted(name: str, values: list[Any], mark: str, options: ReadOptions) -> Any:
    """An array of the column's distinct values, in the first type that holds them all."""
    if name in options.text:
        return _labels(values, ERRORS)
    known = [v for v in values if v not in GAPS]
    if not known:
        return _labels(values, ERRORS) if "NA" in values else np.full(len(values), np.nan)
    texts = [v for v in known if isinstance(v, str)]
    if holds_dates(known, options) and (dates := _dates(name, values, options)) is not None:
        return dates
    if all_match(NUMBER[mark], texts):
        return _numbers(name, values, mark, options)
    if all(_CODE.fullmatch(text) for text in texts) and any(re.match(r"0\d", text) for text in texts):
        return _labels(values, GAPS)
    if all(v in _LOGICAL for v in known):
        return np.array([_LOGICAL.get(v, np.nan) for v in values], bool if known == values else object)
    if not holds_dates(known, options) and (dates := _dates(name, values, options)) is not None:
        return dates
    some = known[:1000]
    if 2 * sum(is_number(v) or bool(_DECORATED.fullmatch(v)) for v in some) > len(some):
        odd = next(text for text in texts if not all_match(NUMBER[mark], [text]))
        options.notes.warn(
            "numbers-as-text",
            f"Column {name!r} stays text, because {odd!r} is not a plain number with decimal={mark!r}. Correct the "
            "file, list in `na` what stands for a missing value, or name the column in `text` if it holds labels.",
        )
    return _labels(values, ERRORS)


def holds_dates(cells: Any, options: ReadOptions) -> bool:
    """Whether cells that would pass for numbers are dates in the user's format, such as `%Y%m%d`."""
    return bool(options.dates) and are_dates_in_digits([tidy(v) for v in cells[:1000] if v not in GAPS], options)


def _dates(name: str, values: list[Any], options: ReadOptions) -> Any:
    if not options.dates and not any(map(is_date, values[:1000])):
        return None
    texts = [v if isinstance(v, str) else tidy(v) for v in values]
    dates = as_dates(name, [text for text in texts if text not in GAPS], options)
    return None if dates is None else dates.reindex(texts).array


def _labels(values: list[Any], gaps: Any) -> Any:
    return pd.Series([np.nan if v in gaps else tidy(v) for v in values]).array


def _numbers(name: str, values: list[Any], mark: str, options: ReadOptions) -> Any:
    """Integers if all are whole, else floats. Long ids that neither would hold stay text."""
    if any(len(v) > 400 for v in values if isinstance(v, str)):
        return _labels(values, GAPS)

    def number_in(cell: Any) -> Any:
        if cell in GAPS:
            return np.nan
        return value(cell, mark) if isinstance(cell, str) else cell

    numbers = [number_in(cell) for cell in values]
    if all(isinstance(number, int) and abs(number) < 2**63 for number in numbers):
        if not any(abs(v) >= 10**15 for v in values if not isinstance(v, str)):
            return np.array(numbers, np.int64)
    if any(isinstance(number, int) and abs(number) >= EXACT for number in numbers):
        return _labels(values, GAPS)
    if any(10**15 <= abs(v) < np.inf for v in values if not isinstance(v, str)):
        options.notes.warn(
            "rounded-ids",
            f"Column {name!r} holds numbers of more than 15 digits, which Excel rounds. If they are ids, export "
            "them again as text.",
        )
    return np.array(numbers, float)
