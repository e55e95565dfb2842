"""An expression as the fit evaluated it, and what must hold before it is evaluated again."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints
from bundlereg.data.columns import Columns, factorize
from bundlereg.data.retyping import as_fitted
from bundlereg.errors import FormulaError, listing
from bundlereg.formula.columns.context import Context
from bundlereg.formula.columns.evaluation import State, value_of
from bundlereg.formula.columns.factors import resolve, translated_errors
from bundlereg.formula.columns.labelled import recoded, with_codes
from bundlereg.formula.language.terms import expression, names_in

#: Two evaluations agree if they do to this part of the term's largest value.
_AGREEMENT = 1e-9
#: A term is tried on at most so many rows at once, to see whether it depends on the others.
_TRIAL_ROWS = 500
_REMEDY = "Use `center()` or `scale()`, or compute it as a column first."


class Expression:
    """Code that was evaluated on the `fitted` rows of its columns, and whose transforms kept `state` from them."""

    def __init__(self, code: str, fitted: pd.DataFrame, context: Context, state: State) -> None:
        self.code = code
        self.context = context
        self.state = state
        variables, functions = names_in(expression(code))
        self.fitted = fitted[[name for name in variables if name in fitted]]
        # A number or a text was kept when the model was built. A function, a list or a module can change later.
        borrowed = [name for name in [*variables, *functions] if name in context.borrowed and name not in fitted]
        self._changeable = [name for name in borrowed if not np.isscalar(context.borrowed[name])]
        self._values = self._arrays_on(self.fitted) if self._changeable else []

    def on(self, frame: pd.DataFrame) -> Any:
        """The value on other rows, unchecked."""
        columns = {name: frame[name] for name in self.fitted.columns}
        with translated_errors(self.code):
            return value_of(self.code, columns, self.context, self.state, fitting=False)

    def require_valid_on(self, frame: pd.DataFrame) -> None:
        """Refuse unless the expression means on these rows what it meant in the fit."""
        self.require_unchanged()
        if not frame[self.fitted.columns].equals(self.fitted):
            self.require_row_by_row()
            if self._moves_beside_fitted_rows(frame):
                raise FormulaError(self._depends_on_rows)

    def require_unchanged(self) -> None:
        """Refuse if the caller's functions or variables no longer give the values that were fitted."""
        if self._changeable and not _agree(self._arrays_on(self.fitted), self._values, slice(None)):
            raise FormulaError(
                f"`{self.code}` no longer gives the values that were fitted: `{listing(self._changeable)}`, or a "
                "variable behind it, has changed since the model was built. Restore it, or build the model again."
            )

    def require_row_by_row(self) -> None:
        """Refuse an expression, such as `x - x.mean()`, whose value in one row depends on the others."""
        if self._dependence is not None:
            raise FormulaError(self._dependence)

    @cached_property
    def _dependence(self) -> str | None:
        whole = self._arrays_on(self.fitted)
        for rows in self._trials():
            try:
                part = self._arrays_on(self.fitted.iloc[rows].reset_index(drop=True))
            except FormulaError as error:
                return f"A term cannot be evaluated on other rows. {_REMEDY} ({error})"
            if not _agree(part, whole, rows):
                return self._depends_on_rows
        return None

    @property
    def _depends_on_rows(self) -> str:
        return f"`{self.code}` depends on other rows, so it cannot be evaluated on changed data or prices. {_REMEDY}"

    def _moves_beside_fitted_rows(self, frame: pd.DataFrame) -> bool:
        """A cap at a quantile may bind in none of the fitted rows, so that only new ones show it."""
        new = frame[self.fitted.columns]
        if not len(new) or not len(new.columns):
            return False
        stride = len(self.fitted) // _TRIAL_ROWS + 1
        alone = self._arrays_on(new)
        try:
            together = self._arrays_on(pd.concat([new, self.fitted[::stride]], ignore_index=True))
        except FormulaError:
            return False  # new labels may not share a column with the old
        return not _agree(alone, together, slice(len(new)))

    def _trials(self) -> Iterator[Ints]:
        """Some rows in reverse, and then single rows, each twice over so that it has a spread.

        A row alone is its own mean, median and maximum. Those of the whole lie furthest from a column's extremes.
        """
        count = len(self.fitted)
        yield np.arange(count)[::-3][:_TRIAL_ROWS]
        singles = {0, count - 1}
        for name in self.fitted:
            column = self.fitted[name].dropna()
            if len(column):
                ranks = column.to_numpy() if column.dtype.kind in "fib" else factorize(column)[0]
                singles |= set(column.index[[int(ranks.argmin()), int(ranks.argmax())]])
        for row in sorted(singles):
            yield np.array([row, row])

    def _arrays_on(self, frame: pd.DataFrame) -> list[np.ndarray]:
        return _as_arrays(self.on(frame), len(frame))


@dataclass
class Evaluations:
    """Evaluates code on all rows, gaps included. The first table that an expression meets is the fitted one."""

    context: Context
    _known: dict[tuple[str, bool], Expression] = field(default_factory=dict)

    def of(self, code: str, columns: Columns, as_labels: bool = False) -> Any:
        """`as_labels` allows text that looks like numbers."""
        if (code, as_labels) not in self._known:
            return self._first(code, columns, as_labels)
        known = self._known[code, as_labels]
        frame = pd.DataFrame({name: columns[name] for name in known.fitted}, pd.RangeIndex(len(columns)))
        frame = in_fitted_types(recoded(frame, known.context), known.fitted)
        known.require_valid_on(frame)
        return known.on(frame)

    def _first(self, code: str, columns: Columns, as_labels: bool) -> Any:
        node = expression(code)
        inputs = resolve(node, columns, self.context, as_labels)
        columns, context = with_codes([node], columns, self.context, numbers=not as_labels)
        given = {name: columns[name] for name in inputs}
        state: State = {}
        with translated_errors(code):
            values = value_of(code, given, context, state, fitting=True)
        fitted = pd.DataFrame(given, pd.RangeIndex(len(columns)), copy=False)
        self._known[code, as_labels] = Expression(code, fitted, context, state)
        return values


def evaluate(code: str, columns: Columns, context: Context, as_labels: bool = False) -> Any:
    """The value of an expression that no other table will meet."""
    return Evaluations(context).of(code, columns, as_labels)


def in_fitted_types(frame: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """The frame with each column in the type that it has in `fitted`."""
    for name in fitted.columns.intersection(frame.columns):
        column = frame[name]
        retyped = as_fitted(column, fitted[name])
        if retyped is not column:
            frame = frame.assign(**{name: retyped})
    return frame


def _as_arrays(values: Any, rows: int) -> list[np.ndarray]:
    """A copy of an expression's result, as arrays whose first axis is the rows. A spline has several."""
    values = getattr(values, "__wrapped__", values)
    parts = [np.array(part) for part in (values.values() if isinstance(values, dict) else [values])]
    return [part if part.ndim else np.full(rows, part) for part in parts]


def _agree(found: list[np.ndarray], whole: list[np.ndarray], rows: Ints | slice) -> bool:
    """Whether a result is that of some rows of the `whole`."""
    return len(found) == len(whole) and all(_same(part, full, rows) for part, full in zip(found, whole))


def _same(found: np.ndarray, whole: np.ndarray, rows: Ints | slice) -> bool:
    expected = whole[rows]
    if found.shape != expected.shape:
        return False
    if found.dtype.kind == whole.dtype.kind == "f":
        largest = np.abs(whole[np.isfinite(whole)]).max(initial=0)
        return bool(np.allclose(found, expected, rtol=0, atol=_AGREEMENT * largest, equal_nan=True))
    is_known = ~pd.isna(expected)
    return np.array_equal(~pd.isna(found), is_known) and bool((found[is_known] == expected[is_known]).all())
