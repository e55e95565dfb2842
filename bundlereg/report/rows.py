"""Which rows a table shows, and under what titles."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

from bundlereg.data.columns import as_list
from bundlereg.errors import DataError, unknown
from bundlereg.require import require_names


def chosen(names: list[str], keep: Any, drop: Any) -> list[str]:
    kept = names if keep is None else _matching(names, keep, "keep")
    dropped = _matching(names, drop, "drop")
    rows = [name for name in kept if name not in dropped]
    if not rows:
        raise DataError("`keep` and `drop` leave no row. Keep at least one.")
    return rows


def relabelled(rows: list[str], labels: Any, known: Iterable[str]) -> list[str]:
    if not isinstance(labels, Mapping | None):
        raise DataError("`labels` maps names to titles, as in `{'price': 'Price, dollars'}`.")
    titles = labels or {}
    misspelt = set(titles) - set(known)
    if misspelt:
        raise DataError(f"In `labels`: {unknown('row', misspelt.pop(), known)}")
    return [str(titles.get(name, name)) for name in rows]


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
