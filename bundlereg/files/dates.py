"""Dates written as text."""

import re

import pandas as pd

from bundlereg.errors import DataError
from bundlereg.files.options import Options

_FORMATS = {
    r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?": ["ISO8601"],
    r"\d{4}/\d\d?/\d\d?": ["%Y/%m/%d"],
    r"\d\d?/\d\d?/\d{4}": ["%d/%m/%Y", "%m/%d/%Y"],
    r"\d\d?-\d\d?-\d{4}": ["%d-%m-%Y", "%m-%d-%Y"],
    r"\d\d?\.\d\d?\.\d{4}": ["%d.%m.%Y", "%m.%d.%Y"],
    r"\d\d?[ -]?[A-Za-z]{3}[ -]?\d{4}": ["%d %b %Y", "%d-%b-%Y", "%d%b%Y"],
}


def _parsed(texts: list[str], form: str) -> pd.DatetimeIndex | None:
    try:
        return pd.to_datetime(texts, format=form).as_unit("us")
    except ValueError as error:
        if "directive" in str(error):
            raise DataError(f"`dates` is not a date format: {error}.") from None
        return None


def as_dates(name: str, texts: list[str], options: Options) -> pd.DatetimeIndex | None:
    """The texts as dates, if they can be read in exactly one way."""
    if options.dates and (given := _parsed(texts, options.dates)) is not None:
        return given
    forms = next((forms for shape, forms in _FORMATS.items() if all(re.fullmatch(shape, t) for t in texts)), [])
    readings = [dates for form in forms if (dates := _parsed(texts, form)) is not None]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        options.notes.warn(
            f"Column {name!r} stays text: dates such as {texts[0]!r} may have the day or the month first. "
            f"Settle it with dates={forms[0]!r} or dates={forms[1]!r}."
        )
        return None
    return readings[0] if readings else None
