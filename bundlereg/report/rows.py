"""Which rows a table shows, under what title, and to how many decimals."""

import contextlib
import re
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from bundlereg.data.columns import as_list
from bundlereg.errors import DataError, plain, unknown
from bundlereg.report.cells import title_of
from bundlereg.require import require_count, require_names

Table = TypeVar("Table", pd.Series, pd.DataFrame)


@dataclass(frozen=True)
class Shown:
    """The arguments that every `summary` takes, checked."""

    keep: Any
    drop: Any
    digits: int | None
    title: str

    @classmethod
    def read(cls, usual_title: str, *, keep: Any, drop: Any, digits: Any, title: Any) -> "Shown":
        if not isinstance(title, str | None):
            raise DataError(f"`title` must be text, not {plain(title)!r}.")
        decimals = None if digits is None else require_count("digits", digits, 0)
        return cls(keep=keep, drop=drop, digits=decimals, title=usual_title if title is None else title)

    def rows(self, table: Table) -> Table:
        """The rows that are kept, in the order in which they were asked for."""
        if self.keep is None and self.drop is None:
            return table
        places: dict[str, list[int]] = {}
        for place, label in enumerate(table.index):
            places.setdefault(title_of(label), []).append(place)
        return table.iloc[[place for name in chosen(list(places), self.keep, self.drop) for place in places[name]]]


def chosen(names: list[str], keep: Any, drop: Any) -> list[str]:
    kept = names if keep is None else _matching(names, keep, "keep")
    dropped = set(_matching(names, drop, "drop"))
    rows = [name for name in kept if name not in dropped]
    if not rows:
        raise DataError("`keep` and `drop` leave no row. Keep at least one.")
    return rows


def _matching(names: list[str], wanted: Any, argument: str) -> list[str]:
    """A name stands for itself, a term for its columns, and anything else is a regular expression."""
    require_names(argument, wanted)
    rows = []
    for text in map(str, as_list(wanted)):
        matches = [text] if text in names else [name for name in names if name.startswith(text + "[")]
        with contextlib.suppress(re.error):
            matches = matches or [name for name in names if re.search(text, name)]
        if not matches:
            raise DataError(f"In `{argument}`: {unknown('row', text, names)}")
        rows += matches
    return list(dict.fromkeys(rows))
