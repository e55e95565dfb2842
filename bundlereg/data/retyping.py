"""A column of new data, given back the type that it had in the fit.

The same values come as integers, floats, true/false, text or categories, by how a table was made or stored. A model
must read them as it did in the fit, or a category would turn into a slope and `1` would miss the level `True`.
"""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data.columns import factorize, simplified
from bundlereg.files.text.numbers import EXACT

_TRUTHS = {"true": 1, "false": 0}
#: So many labels of each column are enough to see which types it holds.
_SAMPLED_LABELS = 1000


def as_fitted(new: pd.Series, old: pd.Series) -> pd.Series:
    """The values of `new` in the type of `old`, as far as they have one. Both columns are `simplified`."""
    if has_type_of(new, old):
        return new
    if old.dtype.kind in "fib":
        numbers = _as_numbers(new)
        return conformed(new, old) if numbers is None else _narrowed(numbers, old.dtype.kind)
    if isinstance(old.dtype, pd.CategoricalDtype):
        return _as_categories(new, old.dtype)
    return conformed(new, old)


def has_type_of(new: pd.Series, old: pd.Series) -> bool:
    """Whether two columns hold their values in the same way, with any categories in the same order."""
    if isinstance(new.dtype, pd.CategoricalDtype) and isinstance(old.dtype, pd.CategoricalDtype):
        return new.dtype == old.dtype and new.cat.categories.equals(old.cat.categories)
    if new.dtype == old.dtype == object:
        return len(new) == 0 or type(new.iloc[0]) is type(old.iloc[0])
    return new.dtype == old.dtype


def conformed(values: pd.Series, old: pd.Series) -> pd.Series:
    """Labels as the `old` column holds them: `"7"` for 7, or `True` for 1. A label that it lacks stays as it is."""
    codes, labels = factorize(values)
    known = factorize(old)[1]
    kinds = {_kind_of_label(label) for label in [*labels[:_SAMPLED_LABELS], *known[:_SAMPLED_LABELS]]}
    if len(kinds) < 2:
        return values
    # Text is never matched to other text: "07" and "7" are two products.
    exact = {(_kind_of_label(label), label) for label in known}
    by_meaning = {_meaning(label): label for label in known}
    mapped = []
    is_new = []
    for label in labels:
        twin = label if (_kind_of_label(label), label) in exact else by_meaning.get(_meaning(label))
        is_other_text = isinstance(twin, str) and isinstance(label, str) and twin != label
        is_new.append(twin is None or is_other_text)
        mapped.append(label if is_new[-1] else twin)
    if any(is_new) and not kinds & {"text", "truth"}:
        return values  # dates of two types cannot share a column
    gap = [np.nan] if (codes < 0).any() else []
    return pd.Series(mapped + gap).take(codes).set_axis(values.index)


def at_full_precision(new: pd.Series, old: pd.Series) -> pd.Series:
    """Numbers that passed through single precision, each replaced by the `old` number that rounds to it."""
    known = old.dropna().unique()
    with np.errstate(over="ignore"):
        full = pd.Series(known, known.astype(np.float32))
        rounded = new.to_numpy(np.float32)
    restored = full[~full.index.duplicated()].reindex(rounded).to_numpy()
    # Where several old numbers round alike, an unmoved row takes its own.
    if len(new) == len(old):
        restored = np.where(rounded == old.to_numpy(np.float32), old, restored)
    return new.where(np.isnan(restored), restored)


def _as_numbers(column: pd.Series) -> pd.Series | None:
    """The column as numbers, or None if some value is not a number."""
    if column.dtype.kind in "fib":
        return column
    codes, labels = pd.factorize(column)
    numbers = [_meaning(label) for label in labels]
    if not all(isinstance(number, int | float) for number in numbers):
        return None
    gap = [np.nan] if (codes < 0).any() else []
    return simplified(pd.Series(numbers + gap).take(codes).set_axis(column.index))


def _narrowed(numbers: pd.Series, kind: str) -> pd.Series:
    """Numbers as true/false or as integers, if that is their `kind` and it loses nothing. Otherwise as floats."""
    if kind == "b" and ((numbers == 0) | (numbers == 1)).all():
        return numbers.astype(bool)
    if kind == "i" and numbers.dtype.kind in "ib":
        return numbers.astype(np.int64)
    real = numbers.astype(float)
    is_whole = kind == "i" and ((real == real.round()) & (real.abs() <= EXACT)).all()
    return real.astype(np.int64) if is_whole else real


def _as_categories(new: pd.Series, fitted: pd.CategoricalDtype) -> pd.Series:
    """The fitted categories in their order, and then any new ones."""
    known = fitted.categories
    labels = conformed(new, pd.Series(known)).astype(object)
    added = [label for label in labels.dropna().unique() if label not in known]
    if not added:
        return labels.astype(fitted)
    if fitted.ordered and (new.dtype.kind in "fi" or getattr(new.dtype, "ordered", False)):
        return new  # only its own order can place the new ones
    return labels.astype(pd.CategoricalDtype(pd.Index([*known, *added], tupleize_cols=False)))


def _kind_of_label(label: Any) -> str:
    if isinstance(label, str):
        return "text"
    if isinstance(label, bool | np.bool_):
        return "truth"
    return "number" if isinstance(label, int | float | np.number) else type(label).__name__


def _meaning(label: Any) -> Hashable:
    """The number that a label stands for, or else its text. A date at midnight is its day."""
    text = str(label).strip().removesuffix(" 00:00:00")
    for number in (int, float):
        with suppress(ValueError):
            return text if "_" in text else number(text)  # Python reads "1_2" as twelve
    return _TRUTHS.get(text.lower(), text)
