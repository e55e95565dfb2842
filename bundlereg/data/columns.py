"""The user's frame, held as a private copy, and its columns in a few plain types."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.data.records import from_fields
from bundlereg.errors import DataError, counted, listing, plain, unknown
from bundlereg.files.labels import as_codes, codes_of
from bundlereg.files.reader import read
from bundlereg.files.text.numbers import EXACT

#: A 64-bit integer holds every whole number below this.
INT64 = 2**63

_MINUS = r"\-\u2212\u2013"
_CURRENCY = r"$£¥¢\u20a0-\u20bf"
_NUMBER_AS_TEXT = (
    rf"\s*+[{_MINUS}+(']?\s*+[{_CURRENCY}]?\s*+[{_MINUS}+(]?[.,]?\d[\d.,'\u2019\s]*+(?:[eE][-+]?\d+)?"
    rf"\s*+[{_MINUS}]?\s*+[%{_CURRENCY}]?\s*+[{_MINUS})]?\s*+"
)


def as_frame(data: Any, argument: str = "data", private: bool = True) -> pd.DataFrame:
    """A pandas frame that later changes to `data` do not reach, unless it need not be `private`. A path is read."""
    if isinstance(data, pd.DataFrame):
        frame = _private_copy(data) if private else data
    elif isinstance(data, str | os.PathLike):
        frame = read(data)
    elif type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        frame = pd.DataFrame({column.name: column.to_numpy().copy() for column in data.get_columns()})
    elif hasattr(data, "to_pandas"):
        frame = _private_copy(data.to_pandas())
    elif isinstance(data, dict):
        frame = from_fields(data, argument)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        frame = from_fields({name: data.reshape(-1)[name] for name in data.dtype.names}, argument)
    else:
        raise DataError(
            f"`{argument}` must be a pandas or polars data frame, a record array, or a path, not {type(data).__name__}."
        )
    if frame.empty:
        raise DataError(f"`{argument}` has no rows. Check the filter or the file that produced it.")
    return frame


def _private_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas' copy on write is not enough: the caller may write to an array that lies behind the frame or its index."""
    copied = frame.copy(deep=True)
    copied.index = frame.index.copy(deep=True)
    return copied


def rescaled(frame: pd.DataFrame, factors: Mapping[str, float]) -> pd.DataFrame:
    """The frame with those of the named columns that it has, multiplied by their factors."""
    columns = Columns(frame)
    return frame.assign(**{name: columns.numbers(name) * factor for name, factor in factors.items() if name in columns})


def as_list(names: Any) -> list[Any]:
    """An argument that takes one name or several, as a list. A set is sorted."""
    if names is None:
        return []
    if isinstance(names, set):
        return sorted(names)
    several = list | tuple | range | pd.Index | pd.Series | np.ndarray | pd.api.extensions.ExtensionArray
    return list(names) if isinstance(names, several) else [names]


def level_name(label: Any) -> str:
    """A level of one or more columns, as it stands in a parameter's name. Stored fits rely on this spelling."""
    return ":".join(map(str, label if isinstance(label, tuple) else [label]))


def simplified(column: pd.Series) -> pd.Series:
    """The column as 64-bit numbers, booleans, text, dates or used categories, with NaN for a gap.

    Whole numbers that those would not hold exactly are ids, and stay Python's own.
    """
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype in (np.float64, np.int64, np.bool_):
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    kind = types.infer_dtype(column, skipna=True) if types.is_object_dtype(dtype) else ""
    whole = types.is_integer_dtype(dtype) or kind == "integer"
    logical = types.is_bool_dtype(dtype) or kind == "boolean"
    if (whole or kind == "decimal") and _would_lose_digits(column.dropna(), as_floats=column.hasnans or not whole):
        return column.astype(object).where(column.notna(), np.nan)
    if (whole or logical) and not column.hasnans:
        return column.astype(bool if logical else np.int64)
    if types.is_numeric_dtype(dtype) or whole or logical or kind in ("floating", "mixed-integer-float", "decimal"):
        return column if dtype == np.float64 else pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    if isinstance(dtype, np.dtype) or dtype == "str" or types.is_datetime64_any_dtype(dtype):
        return column
    return column.astype(object).where(column.notna(), np.nan)


def _would_lose_digits(numbers: pd.Series, as_floats: bool) -> bool:
    """Whether 64-bit integers, or else floats, would change some of these whole numbers."""
    if not as_floats:
        return len(numbers) > 0 and not -INT64 <= int(numbers.min()) <= int(numbers.max()) < INT64
    long = numbers[(numbers >= EXACT) | (numbers <= -EXACT)].tolist()
    return any(float(number) != number for number in long)


def factorize(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes (-1 for a gap) and the sorted labels that they point to."""
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        codes, labels = pd.factorize(column)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return codes, labels


@dataclass(frozen=True)
class Levels:
    """Rows grouped by the values of some columns, with each group's label."""

    groups: Groups
    labels: pd.Index

    @property
    def codes(self) -> Ints:
        return self.groups.codes

    def among(self, fitted: pd.Index, what: str) -> Ints:
        """Each row's place among the levels that a model was fitted with."""
        places = fitted.get_indexer(self.labels)
        if (places < 0).any():
            new = listing(repr(plain(label)) for label in self.labels[places < 0])
            raise DataError(
                f"{what} has new levels, for which there is no estimate: {new}. Give those rows a level that the model "
                "was fitted with; to let a new product borrow an old one's, fit on a copy of the column.",
                unseen=self.labels[places < 0].to_frame(index=False),
            )
        return places[self.codes]

    def locate(self, labels: Sequence[Any], kind: str) -> Ints:
        """The codes of some labels, which may be given as messages print them. `kind` names them in an error."""
        known = {label: code for code, label in enumerate(self.labels)}
        wanted = [tuple(label) if isinstance(label, list) else label for label in labels]
        if not all(label in known for label in wanted):
            printed = {plain(label): code for label, code in known.items()}
            # R's `c("Germany", 1998)` makes text of every part.
            as_text = {tuple(map(str, label)): code for label, code in printed.items() if isinstance(label, tuple)}
            known = as_text | printed | known
            wanted = [label if label in known else plain(label) for label in wanted]
        for label in wanted:
            if label not in known:
                raise DataError(unknown(kind, label, self.labels))
        return np.array([known[label] for label in wanted], np.intp)


@dataclass
class Columns:
    """Checked access by name to the columns of a frame. Rows are known by position."""

    frame: pd.DataFrame
    _simplified: dict[Any, pd.Series] = field(default_factory=dict)
    _factors: dict[Any, tuple[Ints, pd.Index]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: Any) -> bool:
        return types.is_hashable(name) and name in self.frame.columns

    def __getitem__(self, name: Any) -> pd.Series:
        if name not in self:
            hint = " It is a level of the index: call `reset_index()`." if name in self.frame.index.names else ""
            raise DataError(unknown("column", name, self.frame.columns) + hint)
        if name not in self._simplified:
            column = self.frame[name]
            if column.ndim > 1:
                raise DataError(f"{column.shape[1]} columns are named {name!r}. Rename or drop all but one.")
            self._simplified[name] = simplified(column if self._by_position else column.reset_index(drop=True))
        return self._simplified[name]

    @cached_property
    def _by_position(self) -> bool:
        return isinstance(self.frame.index, pd.RangeIndex) and self.frame.index.equals(pd.RangeIndex(len(self)))

    @cached_property
    def names(self) -> list[str]:
        return [name for name in self.frame.columns.tolist() if isinstance(name, str)]

    @property
    def used(self) -> list[Any]:
        """The columns that have been read so far."""
        return list(self._simplified)

    def take(self, rows: Ints) -> "Columns":
        return Columns(self.frame.iloc[rows])

    def where(self, rows: Mask) -> str:
        """How many rows are flagged and the index label of the first, for an error message."""
        return f"{counted(rows.sum(), 'row')} (first at index {plain(self.frame.index[int(rows.argmax())])!r})"

    def with_codes(self, name: Any) -> pd.Series:
        """A column where numbers are wanted: one of Stata's labelled columns gives its codes."""
        column = self[name]
        codes = codes_of(self.frame, name)
        return as_codes(column, codes) if codes else column

    def numbers(self, name: Any) -> Floats:
        """A numeric column, with NaN for a gap."""
        column = self.with_codes(name)
        if types.infer_dtype(column, skipna=True) in ("integer", "decimal") and column.dtype == object:
            return column.to_numpy(float)
        if not types.is_numeric_dtype(column.dtype):
            raise DataError(
                f"Column {name!r} must hold numbers, but {self._text_in(column)}. "
                "Convert it with `pd.to_numeric`, after removing currency signs and decimal commas."
            )
        return column.to_numpy(float)

    def complete(self, name: Any, role: str) -> pd.Series:
        """A column that may have no gaps."""
        column = self[name]
        gaps = column.isna().to_numpy()
        if column.dtype == object and not types.is_hashable(column.iloc[0]):
            cell_type = type(column.iloc[0]).__name__
            raise DataError(f"The {role} column {name!r} holds a {cell_type} in a cell. Turn it into text.")
        if pd.api.types.is_string_dtype(column.dtype) or isinstance(column.dtype, pd.CategoricalDtype):
            trimmed: dict[str, str] = {}
            for label in column.unique().tolist():
                if isinstance(label, str) and not label.strip():
                    gaps = gaps | (column == label).to_numpy()
                elif isinstance(label, str) and trimmed.setdefault(label.strip(), label) != label:
                    raise DataError(
                        f"The {role} column {name!r} holds both {trimmed[label.strip()]!r} and {label!r}, which differ "
                        "only in spaces. Trim the labels with `.str.strip()`."
                    )
        if gaps.any():
            raise DataError(
                f"The {role} column {name!r} is missing in {self.where(gaps)}. "
                "Fill it in. Drop those rows only if the products were not on sale: their sales would count "
                "as the outside good."
            )
        return column

    def coded(self, name: Any, role: str) -> tuple[Ints, pd.Index]:
        """The codes and labels of a column that may have no gaps."""
        if name not in self or name not in self._factors:
            self._factors[name] = factorize(self.complete(name, role))
        return self._factors[name]

    def levels(self, names: Sequence[Any], role: str) -> Levels:
        """Group the rows by some columns without gaps. With several columns, a label is a tuple."""
        parts = [self.coded(name, role) for name in names]
        if len(parts) == 1:
            codes, labels = parts[0]
            return Levels(Groups(codes, len(labels)), labels.rename(names[0]))
        groups = Groups.of(*(codes for codes, _ in parts))
        by_column = [labels[codes[groups.first]] for codes, labels in parts]
        return Levels(groups, pd.MultiIndex.from_arrays(by_column, names=list(names)))

    def _text_in(self, column: pd.Series) -> str:
        """The values that keep a column from being numeric."""
        known = column.notna().to_numpy()
        unreadable = known & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
        rows = unreadable if unreadable.any() else known
        what = "dates" if column.dtype.kind == "M" else "text"
        some = column[rows].astype(object).unique()[:3]
        return f"has {what} such as {listing(repr(plain(value)) for value in some)} in {self.where(rows)}"

    def refuse_numbers_as_text(self, name: str) -> None:
        """Refuse a text column whose values mostly read as numbers: as a regressor it would become dummies."""
        column = self[name]
        if (
            column.dtype.kind in "fib"
            or not types.is_string_dtype(column.dtype)
            or isinstance(column.dtype, pd.CategoricalDtype)
        ):
            return
        if types.infer_dtype(column, skipna=True) in ("integer", "decimal"):
            raise DataError(
                f"Column {name!r} holds numbers too long to be kept exactly. Write `C({name})` if they are labels, "
                "or else convert it with `.astype(float)`."
            )
        values = pd.Series(column.dropna().unique()).astype(str).astype(object)
        numeric = values.str.fullmatch(_NUMBER_AS_TEXT).to_numpy(bool)
        if len(values) and numeric.mean() > 0.5:
            raise DataError(
                f"Column {name!r} holds numbers stored as text: it {self._text_in(column)}. Convert it with "
                f"`pd.to_numeric`, after removing currency signs and decimal commas, or write `C({name})` if the "
                f"values are labels."
            )
