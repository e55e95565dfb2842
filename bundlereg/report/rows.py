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
    if not (rows := [name for name in kept if name not in dropped]):
        raise DataError("`keep` and `drop` leave no row. Keep at least one.")
    return rows


def relabelled(rows: list[str], labels: Any, known: Iterable[str]) -> list[str]:
    if not isinstance(labels, Mapping | None):
        raise DataError("`labels` maps names to titles, as in `{'price': 'Price, dollars'}`.")
    for name in set(labels or ()) - set(known):
        raise DataError(f"In `labels`: {unknown('row', name, known)}")
    return [str((labels or {}).get(name, name)) for name in rows]


def _matching(names: list[str], wanted: Any, argument: str) -> list[str]:
    """A name stands for itself, a term for its columns, and anything else is a regular expression."""
    require_names(argument, wanted)
    found = []
    for text in map(str, as_list(wanted)):
        these = [text] if text in names else [name for name in names if name.startswith(text + "[")]
        with contextlib.suppress(re.error):
            these = these or [name for name in names if re.search(text, name)]
        if not these:
            raise DataError(f"In `{argument}`: {unknown('row', text, names)}")
        found += these
    return list(dict.fromkeys(found))
