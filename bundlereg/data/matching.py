"""A new table set beside the estimation data: labels of the same type, and rows that are what they claim to be."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, Mask
from bundlereg.data.columns import Columns
from bundlereg.data.retyping import as_fitted, at_full_precision, conformed
from bundlereg.data.table import Table
from bundlereg.files.labels import all_codes, codes_of, keep_codes


def with_old_labels(frame: pd.DataFrame, old: Columns, names: Iterable[Any]) -> pd.DataFrame:
    """The frame with the labels of the named columns spelt as the old data spell them."""
    new = Columns(frame)
    changed = {name: conformed(new[name], old[name]) for name in names if name in new and name in old}
    return _with_columns(new, changed)


def with_old_types(frame: pd.DataFrame, old: Columns, names: Iterable[Any]) -> pd.DataFrame:
    """The frame with the named columns in their old types, and with the codes of Stata's labelled ones."""
    new = Columns(frame)
    changed = {name: _in_old_type(new, old, name) for name in names if name in new and name in old}
    frame = _with_columns(new, changed)
    keep_codes(frame, {**all_codes(frame), **all_codes(old.frame)})
    return frame


def _with_columns(new: Columns, changed: dict[Any, pd.Series]) -> pd.DataFrame:
    """The new frame with those of the `changed` columns that are not its own already."""
    index = new.frame.index
    replaced = {name: column.set_axis(index) for name, column in changed.items() if column is not new[name]}
    return new.frame.assign(**replaced)


def _in_old_type(new: Columns, old: Columns, name: str) -> pd.Series:
    column = new[name]
    fitted = old[name]
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        fitted = old.frame[name]  # its unused categories keep their place in the order
    if _is_single(new.frame[name]) and fitted.dtype.kind == "O":
        # As a label, a number is its shortest spelling: 0.1, and not 0.10000000149.
        column = pd.Series(column.to_numpy(np.float32).astype(str).astype(float))
    retyped = as_fitted(column, fitted)
    codes = codes_of(old.frame, name)
    if codes and column.dtype.kind in "fib" and not retyped.dropna().isin(list(codes)).all():
        # Numbers that are not the labels are the codes.
        labels = column.astype(float).map({float(code): label for label, code in codes.items()})
        return as_fitted(labels, fitted) if labels.count() == column.count() else column
    was_rounded = _is_single(new.frame[name]) or (_is_single(old.frame[name]) and column.dtype.kind == "O")
    if was_rounded and retyped.dtype.kind == fitted.dtype.kind == "f":
        return at_full_precision(retyped, fitted)
    return retyped


def _is_single(column: pd.Series) -> bool:
    """Whether a column holds floats of single precision."""
    return column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4


def misplaced(old: Table, new: Table, origin: Ints) -> Mask:
    """The new rows that look like another old row of their market than the one that `origin` says they are.

    Each numeric column that tells most of a market's rows apart has a vote. Price votes only if no other column does.
    """
    shared = [name for name in new.columns.names if name in old.columns and name not in old.roles.submarket]
    market = old.submarkets.labels.get_indexer(new.submarkets.labels)[new.submarkets.codes]
    votes = {}
    for name in shared:
        is_repeated_name = old.columns.frame[name].ndim > 1 or new.columns.frame[name].ndim > 1
        if is_repeated_name or old.columns[name].dtype.kind not in "fi":
            continue
        keys = pd.MultiIndex.from_arrays([old.submarkets.codes, old.columns[name]])
        unique_rows = np.flatnonzero(~keys.duplicated(keep=False) & old.columns[name].notna())
        if len(unique_rows) > len(old) / 2:
            place = keys[unique_rows].get_indexer(pd.MultiIndex.from_arrays([market, new.columns[name]]))
            vote = np.where(unique_rows[place] == origin, -1, 1)  # 1: the value is another row's
            votes[name] = np.where(place < 0, 0, vote)  # a value that no old row has says nothing
    if len(votes) > 1:
        votes.pop(old.roles.price, None)
    return sum(votes.values(), np.zeros(len(new))) > 0
