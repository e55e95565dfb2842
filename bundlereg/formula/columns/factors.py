"""The factors of a formula: the names that they use, and their checked values."""

import ast
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data.columns import Columns, simplified
from bundlereg.errors import BundleRegError, DataError, FormulaError, listing, unknown
from bundlereg.formula.columns.context import Context
from bundlereg.formula.columns.evaluation import State, value_of
from bundlereg.formula.columns.functions import BUILDERS, FUNCTIONS, in_days, is_dummies, kind_of
from bundlereg.formula.language import habits
from bundlereg.formula.language.terms import Factor, called, expression, names_in, source, syntax
from bundlereg.notes import library_warnings

_TESTS_FOR_GAPS = ("is_na", "isna", "isnull", "notna", "notnull", "isnan", "fillna", "nan_to_num")


def resolve(node: ast.expr, columns: Columns, context: Context, as_labels: bool = False) -> list[str]:
    """The columns that an expression uses. Any other name must be built in, or borrowed from the caller."""
    values, functions = names_in(node)
    for name in functions:
        if context.borrow_function(name):
            continue
        if name in BUILDERS:
            raise FormulaError(
                f"`{name}(...)` builds instruments, and cannot stand inside another function, or anywhere but after "
                "the `|`. Write it as a term of its own. Only `cost_sums(hausman(price))` nests two of them, for a "
                "model with parameters of its own."
            )
        if name in habits.FUNCTIONS:
            raise FormulaError(f"There is no function {name!r}. {habits.FUNCTIONS[name]}")
        known = [*FUNCTIONS, "exp", "center", "scale", "poly", "bs", "I", "C", *BUILDERS]
        raise FormulaError(unknown("function", name, known))
    for name in values:
        if name in columns:
            continue
        # A bare name must be a column: a variable of the caller's could not follow the rows of the data.
        if isinstance(node, ast.Name) or not context.borrow_value(name):
            raise FormulaError(habits.unknown_column(name, columns.names))
        if isinstance(context.borrowed.get(name), pd.Series | pd.DataFrame):
            raise FormulaError(f"`{name}` is a variable with rows of its own. Make it a column of the data.")
    inputs = [name for name in values if name in columns]
    if not as_labels and not _takes_text(node, inputs):
        for name in inputs:
            columns.refuse_numbers_as_text(name)
    if isinstance(node, ast.Call) and called(node) == "C" and any(called(part) == "c" for part in node.args[1:]):
        raise FormulaError(f"In `{source(node)}`, name the list: `factor(x, levels=c(...))`. The first is the base.")
    return inputs


def _takes_text(node: ast.expr, inputs: list[str]) -> bool:
    """Whether an expression may be meant for text: it codes or converts it, compares, or calls a column's method."""
    return called(node) in ("C", "as_numeric") or any(
        isinstance(part, ast.Compare) or (isinstance(part, ast.Attribute) and source(part.value) in inputs)
        for part in ast.walk(node)
    )


def refuse_tests_for_gaps(node: ast.expr, columns: Columns) -> None:
    """Refuse `is.na(x)` and its kin where values are missing: those rows leave before a term could see them."""
    for call in ast.walk(node):
        if isinstance(call, ast.Call) and source(call.func).split(".")[-1] in _TESTS_FOR_GAPS:
            if gappy := [name for name in names_in(call)[0] if name in columns and columns[name].hasnans]:
                raise FormulaError(
                    f"`{source(node)}` looks for missing values in `{listing(gappy)}`, but a row with one leaves the "
                    "regression before any term is computed. Make columns first, with `.isna()` and `.fillna(0)`."
                )


def values_of(states: Mapping[Factor, State], frame: pd.DataFrame, context: Context, fitting: bool) -> dict[str, Any]:
    """Each factor on a frame without gaps, by its name: an array, a series of labels, or a transform's result."""
    columns = {name: frame[name] for name in frame.columns}
    values = {}
    for factor, state in states.items():
        node = syntax(factor)
        code = factor.expr
        with translated_errors(source(node) if factor.eval_method.value == "lookup" else code):
            found = columns[node.id] if isinstance(node, ast.Name) else value_of(code, columns, context, state, fitting)
            values[code] = _checked(found, node, len(frame))
    return values


def are_labels(values: Any) -> bool:
    """Whether a factor's checked values make dummies."""
    return is_dummies(values) or isinstance(values, pd.Series)


def as_kind(values: Any, labels: bool, code: str) -> Any:
    """A factor's checked values on new data, as the `labels` or the numbers that they were in the fit."""
    if are_labels(values) == labels:
        return values
    if labels:
        return pd.Series(values, dtype=object)
    raise DataError(
        f"`{code}` held numbers in the fit, and in the new data it has other values, such as "
        f"{listing(repr(value) for value in pd.unique(values) if not isinstance(value, int | float))}. "
        "Give every row a number."
    )


def _checked(values: Any, node: ast.expr, rows: int) -> Any:
    if isinstance(values, dict) or np.ndim(values) > 1:
        if is_dummies(values):
            raise FormulaError(f"`{source(node)}` makes dummies of several columns at once. Give `C()` one column.")
        return values
    if np.ndim(values) == 0 and np.asarray(values).dtype.kind in "biuf" and not is_dummies(values):
        return np.full(rows, values, float)
    if kind_of(values) == "c":
        raise FormulaError(f"`{source(node)}` gives complex numbers. Take their real part, or change the term.")
    if np.shape(values) != (rows,):
        raise FormulaError(f"`{source(node)}` must give one value for each row. Write a column's name without quotes.")
    column = pd.Series(values.__wrapped__) if is_dummies(values) else simplified(pd.Series(values, copy=False))
    if is_dummies(values) or column.dtype.kind in "OSU":
        if column.hasnans:
            raise DataError(f"`{source(node)}` gives no level for some rows. Give every row one.")
        if is_dummies(values):
            # In older numpy, a date does not match the same date of pandas, so every fitted level would seem new.
            dates = column.dtype.kind in "Mm"
            return type(values)(column.astype(object), metadata=values.__formulaic_metadata__) if dates else values
        # A categorical keeps its order of levels, and so its base.
        return column if isinstance(column.dtype, pd.CategoricalDtype) else column.astype(object)
    if column.dtype.kind == "M":
        raise FormulaError(
            f"`{source(node)}` holds dates. Write `as.numeric({source(node)})` for a trend in days, or "
            f"`C({source(node)})` for a dummy for each date."
        )
    if called(node) == "lag" and column.hasnans:
        raise FormulaError(f"`{source(node)}` would cross from one product to the next. {habits.FUNCTIONS['lag']}")
    return np.asarray(in_days(column), bool if column.dtype == bool else float)


@contextmanager
def translated_errors(code: str | None = None, unseen: Callable[[], pd.DataFrame] | None = None) -> Iterator[None]:
    """Turn whatever goes wrong in evaluating some code, or a whole formula, into one of the package's errors.

    `unseen` finds the rows that have new levels, if that is what went wrong.
    """
    from formulaic.errors import DataMismatchWarning

    try:
        with library_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as warning:
        levels = _unwrapped(str(warning).partition("): ")[2].partition(". They")[0])
        raise DataError(
            f"A categorical term has new levels, for which there is no coefficient: {levels}. "
            "Give those rows a level that the model was fitted with.",
            unseen=unseen() if unseen else None,
        ) from None
    except (BundleRegError, MemoryError):
        raise
    except Exception as error:  # a formula is code, and can fail in any way
        remedies = [habits.FUNCTIONS.get(name) for name in names_in(expression(code))[1]] if code else []
        raise FormulaError(
            f"Cannot evaluate {f'`{code}`' if code else 'the formula'}: {str(error).rstrip('.')}. "
            + next(filter(None, remedies), "Check the term and the types of its columns.")
        ) from error


def _unwrapped(levels: str) -> str:
    """formulaic gives the levels only as the text of a set, such as `{np.int64(7)}`."""
    levels = re.sub(r"(?:np\.\w+|Timestamp|Timedelta|Period)\(('[^']*'|[^()]*)[^()]*\)", r"\1", levels[1:-1])
    return re.sub(r"[T ]00:00:00(?:\.0+)?'", "'", levels)
