"""A new table set beside the estimation data: labels of the same type, and rows that are what they claim to be."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, Mask
from bundlereg.data.columns import Columns, factorize
from bundlereg.data.table import Table


def conformed(values: pd.Series, old: pd.Series) -> pd.Series:
    """Labels as the `old` column holds them, where one has text and the other numbers or dates."""
    (codes, labels), known = factorize(values), factorize(old)[1]
    texts = [{isinstance(label, str) for label in of[:1000]} for of in (labels, known)]
    if len(texts[0] | texts[1]) < 2:
        return values
    exact, by_text = set(known), {_spelling(label): label for label in known}
    mapped = [label if label in exact else by_text.get(_spelling(label), label) for label in labels]
    return pd.Series(mapped + [np.nan] * int((codes < 0).any())).take(codes).set_axis(values.index)


def with_old_labels(frame: pd.DataFrame, old: Columns, names: Iterable[Any]) -> pd.DataFrame:
    """The frame with the named columns conformed."""
    new = Columns(frame)
    changed = {name: conformed(new[name], old[name]) for name in names if name in new and name in old}
    return frame.assign(**{name: of.set_axis(frame.index) for name, of in changed.items() if of is not new[name]})


def misplaced(old: Table, new: Table, origin: Ints) -> Mask:
    """The rows whose values are those of another old row of their market than `origin`.

    It goes by the columns whose values tell a market's rows apart, and of those by price only if there is no other.
    """
    shared = [name for name in new.columns.names if name in old.columns and name not in old.roles.audience]
    market = old.audiences.labels.get_indexer(new.audiences.labels)[new.audiences.codes]
    votes = {}
    for name in shared:
        if (
            old.columns.frame[name].ndim > 1
            or new.columns.frame[name].ndim > 1
            or old.columns[name].dtype.kind not in "fi"
        ):
            continue
        keys = pd.MultiIndex.from_arrays([old.audiences.codes, old.columns[name]])
        single = np.flatnonzero(~keys.duplicated(keep=False) & old.columns[name].notna())
        if len(single) > 0.5 * len(old):
            found = keys[single].get_indexer(pd.MultiIndex.from_arrays([market, new.columns[name]]))
            votes[name] = np.where(found < 0, 0, np.where(single[found] == origin, -1, 1))
    if len(votes) > 1:
        votes.pop(old.roles.price, None)
    return sum(votes.values(), np.zeros(len(new))) > 0


def _spelling(label: Any) -> str:
    text = str(label).strip().removesuffix(" 00:00:00")
    return text.removesuffix(".0") if text.removesuffix(".0").lstrip("-").isdigit() else text
