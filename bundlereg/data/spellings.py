"""Labels that are probably one label, typed in two ways. They stay apart, since they may be meant."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from bundlereg.data.columns import Columns
from bundlereg.errors import listing, plain
from bundlereg.notes import Notes

#: Accents, once parted from their letters, and marks that take no room.
_UNSEEN = re.compile("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]")
#: Before a digit, a point or a comma is part of a number.
_PUNCTUATION = re.compile("[.,;:!'\"`\u2018\u2019\u201c\u201d\u3002](?!\\d)")
#: A dash at either end is a sign, as in -1 or the rating A-.
_BETWEEN_WORDS = re.compile("(?<=\\w)[-_\\s\u2010-\u2015]+(?=\\w)")
#: A whole number, with the zeros that a spreadsheet adds or drops.
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:\.0)?")


def report(columns: Columns, names: Iterable[Any], notes: Notes) -> None:
    """Warn of each of these columns that spells a label in several ways."""
    for name in names:
        if name in columns:
            report_among(_labels(columns[name]), name, notes)


def report_new(old: Columns, new: Columns, names: Iterable[Any], notes: Notes) -> None:
    """Warn where a new table brings another spelling of a label."""
    for name in names:
        if name in old and name in new:
            known = _labels(old[name])
            report_among([*known, *_labels(new[name])], name, notes, known)


def report_among(labels: Iterable[Any], name: Any, notes: Notes, known: Collection[Any] = ()) -> None:
    """Warn, once, of the labels of a column that are alike. Those that are all `known` were reported before."""
    by_gist = defaultdict(list)
    for label in dict.fromkeys(labels):
        by_gist[_gist(str(label))].append(label)
    reported = set(known)
    alike = [spellings for spellings in by_gist.values() if len(spellings) > 1 and not reported.issuperset(spellings)]
    if not alike:
        return
    cases = sorted(" and ".join(sorted(repr(plain(label)) for label in spellings)) for spellings in alike)
    text = (
        f"Column {name!r} has labels that are spelt almost alike, but count as different: {listing(cases, 3)}. "
        "If they mean the same, give them one spelling, as with `.replace()`."
    )
    if text not in notes:
        notes.warn("similar-labels", text)


def _labels(column: pd.Series) -> list[Any]:
    """The distinct values of a column of text or categories. Numbers and dates have one spelling."""
    if column.dtype.kind != "O":
        return []
    try:
        return [label for label in column.dropna().unique().tolist() if str(label).strip()]
    except TypeError:  # lists, which are no labels
        return []


def _gist(label: str) -> str:
    """What is left of a label without case, width, accents and punctuation."""
    text = label.lower() if label.isascii() else _UNSEEN.sub("", unicodedata.normalize("NFKD", label)).casefold()
    text = _BETWEEN_WORDS.sub(" ", _PUNCTUATION.sub("", text)).strip()
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text or label
