"""Dates written as text."""

import datetime
import re
from collections import defaultdict

import pandas as pd

from bundlereg.errors import DataError
from bundlereg.files.options import ReadOptions
from bundlereg.files.text.numbers import is_number

_FORMATS = {
    r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?": ("ISO8601",),
    r"\d{4}/\d\d?/\d\d?": ("%Y/%m/%d",),
    r"\d\d?/\d\d?/\d{4}": ("%d/%m/%Y", "%m/%d/%Y"),
    r"\d\d?-\d\d?-\d{4}": ("%d-%m-%Y", "%m-%d-%Y"),
    r"\d\d?\.\d\d?\.\d{4}": ("%d.%m.%Y", "%m.%d.%Y"),
    r"\d\d?[ -]?[A-Za-z]{3}[ -]?\d{4}": ("%d %b %Y", "%d-%b-%Y", "%d%b%Y"),
}
_SHAPE = re.compile("|".join(f"({shape})" for shape in _FORMATS))
_FORMS = list(_FORMATS.values())
_DAY = datetime.datetime(2011, 11, 22, tzinfo=datetime.UTC)


def _parsed(texts: list[str], form: str) -> pd.Series:
    """Each text's date under one format, by text. Those that do not fit it are left out."""
    try:
        return pd.Series(pd.to_datetime(texts, format=form, errors="coerce").as_unit("us"), texts).dropna()
    except (ValueError, re.error) as error:
        if "directive" in str(error) or isinstance(error, re.error):
            raise DataError(f"`dates` is not a date format: {error}.") from None
        return pd.Series([], dtype="datetime64[us]")


def is_date(cell: object) -> bool:
    """Whether a cell has the shape of a date that needs no format to be given."""
    return isinstance(cell, str) and _SHAPE.fullmatch(cell) is not None


def _outline(text: str) -> str:
    return re.sub(r"\d+", "0", text)


def _in_digits(form: str) -> bool:
    """Whether a format, such as `%Y%m%d`, writes what is also a number."""
    return is_number(_DAY.strftime(form))


def _declared(texts: list[str], form: str) -> pd.Series:
    """The texts that fit the user's format. A bare number must have all its digits, and a likely year."""
    if not _in_digits(form):
        return _parsed(texts, form)
    width = len(_DAY.strftime(form))
    padded = {text: text.zfill(width) for text in texts if width - 1 <= len(text) <= width}  # Excel drops a first zero
    dates = _parsed(list(dict.fromkeys(padded.values())), form).reindex(list(padded.values())).set_axis(list(padded))
    return dates[dates.dt.year.between(1800, 2200)]


def are_dates_in_digits(texts: list[str], options: ReadOptions) -> bool:
    """Whether a column that would pass for numbers is, for the most part, dates in the user's format."""
    form = options.dates
    some = list(dict.fromkeys(texts[:1000]))
    return form is not None and _in_digits(form) and 2 * len(_declared(some, form)) >= max(len(some), 1)


def as_dates(name: str, texts: list[str], options: ReadOptions) -> pd.Series | None:
    """The date of each text, if each can be read in exactly one way."""
    texts = list(dict.fromkeys(texts))
    parts = _by_option(name, texts, options)
    done = {text for part in parts for text in part.index}
    rest = [text for text in texts if text not in done]
    if not parts and not any(map(is_date, rest)):
        return None
    shapes: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for text in rest:
        match = _SHAPE.fullmatch(text)
        forms = _FORMS[match.lastindex - 1] if match and match.lastindex else ()
        shapes[forms].append(text)
    if others := shapes.get(()):
        if 2 * len(others) <= len(texts) or all(re.search(r"\d", text) for text in others):
            _warn_of_text(name, others[0], options)
        return None
    for forms, alike in shapes.items():
        if (dates := _only_reading(name, alike, forms, options)) is None:
            return None
        parts.append(dates)
    if len(parts) > 1:
        _warn_of_mixture(name, parts, len(shapes) > 1, options)
    return pd.concat(parts) if len({part.dtype for part in parts}) == 1 else None


def _by_option(name: str, texts: list[str], options: ReadOptions) -> list[pd.Series]:
    """The dates that `dates` gives, if any. A cell that has the format's look but does not fit it is refused."""
    form = options.dates
    if form is None or (_in_digits(form) and not are_dates_in_digits(texts, options)):
        return []
    dates = _declared(texts, form)
    outline = _outline(_DAY.strftime(form))
    misfits = [text for text in texts if text not in dates.index and _outline(text) == outline]
    if not _in_digits(form) and 2 * len(dates) < len(texts):  # codes, unless they are dates in another order
        misfits = [text for text in misfits if (found := _SHAPE.fullmatch(text)) and _swaps(found, form)]
    if misfits:
        raise DataError(
            f"Column {name!r} holds {misfits[0]!r}, which is no date of the form dates={form!r}. Correct the cell or "
            "the format, or name the column in `text` if it holds labels."
        )
    return [dates] if len(dates) else []


def _swaps(found: re.Match[str], form: str) -> bool:
    """Whether `form` is one of the readings of a text of this shape."""
    return form in _FORMS[(found.lastindex or 1) - 1]


def _only_reading(name: str, texts: list[str], forms: tuple[str, ...], options: ReadOptions) -> pd.Series | None:
    """Texts of one shape as dates, if one order of day and month fits them all."""
    tried = [_parsed(texts, form) for form in forms]
    readings = [dates for dates in tried if len(dates) == len(texts)]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        options.notes.warn(
            "ambiguous-dates",
            f"Column {name!r} stays text: dates such as {texts[0]!r} may have the day or the month first. "
            f"Settle it with dates={forms[0]!r} or dates={forms[1]!r}.",
        )
        return None
    if not readings and len(best := max(tried, key=len)):
        _warn_of_text(name, next(text for text in texts if text not in best.index), options)
    return readings[0] if readings else None


def _warn_of_text(name: str, odd: str, options: ReadOptions) -> None:
    options.notes.warn(
        "dates-as-text",
        f"Column {name!r} stays text, because {odd!r} is not a date like the others, so one day may count as two. "
        "Correct the cell, give its format as `dates`, or name the column in `text` if it holds labels.",
    )


def _warn_of_mixture(name: str, parts: list[pd.Series], undeclared: bool, options: ReadOptions) -> None:
    """Excel, on opening dates of another country, swaps day and month where it can and leaves the rest as text."""
    by_last_day = sorted(parts, key=lambda dates: dates.dt.day.max())
    early = by_last_day[0]
    late = by_last_day[-1]
    swapped = early.dt.day.max() <= 12 < late.dt.day.min()
    if undeclared or swapped:
        options.notes.warn(
            "mixed-date-formats",
            f"Column {name!r} spells dates in several ways, such as {early.index[0]!r} and {late.index[0]!r}, and all "
            "were read as dates. "
            + (
                "No date of the first kind has a day above 12, as when Excel swaps day and month: check them."
                if swapped
                else "Give them one format in the file."
            ),
        )
