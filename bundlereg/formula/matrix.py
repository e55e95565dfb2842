"""Terms evaluated on data, in a way that can be replayed on other data."""

import ast
import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.columns import Columns
from bundlereg.errors import BundleRegError, DataError, FormulaError, listing, require_memory, unknown
from bundlereg.formula.context import FUNCTIONS, Context, is_built_in
from bundlereg.formula.labelled import recoded, with_codes
from bundlereg.formula.terms import (
    Term,
    called,
    expression,
    factors_of,
    is_intercept,
    names_in,
    source,
    syntax,
    variables,
)


@dataclass(frozen=True)
class Matrix:
    """The recipe for some design columns. `terms[k]` is the term that made column `names[k]`.

    `spec` is formulaic's, or None when each term is the constant or a numeric column and is simply copied.
    """

    names: tuple[str, ...]
    terms: tuple[Term, ...]
    inputs: tuple[str, ...]
    spec: Any
    context: Context

    def evaluate(self, columns: Columns) -> Floats:
        """The columns on other data, with the fitted levels and centring. A row with a gap is NaN."""
        frame, complete = _complete_rows(columns, self.inputs)
        values = _spread(self.on(frame), complete)
        _refuse_non_finite(values, complete, self.names, columns)
        return values

    def on(self, frame: pd.DataFrame) -> Floats:
        """The columns on a frame of `inputs` without gaps, unchecked."""
        frame = recoded(frame, self.context)
        if not self.names or not len(frame):
            return np.empty((len(frame), len(self.names)))
        with _translated_errors():
            if self.spec is None:
                return _copied(self.terms, frame, len(frame))
            return self.spec.get_model_matrix(frame, context=self.context.names()).to_numpy(float)

    def involving(self, column: str) -> "Matrix":
        """The part whose terms involve a column."""
        kept = [k for k, term in enumerate(self.terms) if column in self.inputs and column in variables([term])]
        terms = list(dict.fromkeys(self.terms[k] for k in kept))
        return Matrix(
            tuple(self.names[k] for k in kept),
            tuple(self.terms[k] for k in kept),
            tuple(name for name in variables(terms) if name in self.inputs),
            self.spec.subset(terms, ordering="none") if terms and self.spec is not None else None,
            self.context,
        )

    def require_row_by_row(self, columns: Columns) -> None:
        """Refuse a term, such as `I(x - x.mean())`, whose value in one row depends on the others.

        Such a term would silently change meaning on other data. `columns` is the data that it was fitted on.
        """
        if all(isinstance(syntax(factor), ast.Name) and factor.expr in self.inputs for factor in _factors(self.terms)):
            return
        frame = _complete_rows(columns, self.inputs)[0]
        whole, remedy = self.on(frame), "Use `center()` or `scale()`, or compute it as a column first."
        for rows in (np.arange(len(frame))[::-3][:500], np.array([0, 0]), np.array([-1, -1])):
            try:
                part = self.on(frame.iloc[rows].reset_index(drop=True))
            except FormulaError as error:
                raise FormulaError(f"A term cannot be evaluated on other rows. {remedy} ({error})") from None
            if (moved := ~np.isclose(part, whole[rows], rtol=1e-9, equal_nan=True).all(axis=0)).any():
                raise FormulaError(
                    f"`{self.names[moved.argmax()]}` depends on other rows, so it cannot be evaluated on changed "
                    f"data or prices. {remedy}"
                )


def build(
    terms: Sequence[Term],
    columns: Columns,
    context: Context,
    ready: Mapping[str, dict[str, Floats]] | None = None,
    all_levels: bool = False,
) -> tuple[Matrix, Floats]:
    """Evaluate terms for the first time. A row with a gap in any input is NaN.

    `ready` holds factors that are already computed, each as named columns. `all_levels` keeps the base level of each
    categorical term.
    """
    import formulaic

    ready = ready or {}
    nodes = [syntax(factor) for factor in factors_of(terms) if factor.expr not in ready]
    inputs = tuple(dict.fromkeys(name for node in nodes for name in resolve(node, columns, context)))
    columns, context = with_codes(nodes, columns, context)
    if not terms:
        return Matrix((), (), (), None, context), np.empty((len(columns), 0))
    if not ready and all(_is_plain(term, columns) for term in terms):
        names = tuple("Intercept" if is_intercept(term) else term.factors[0].expr for term in terms)
        values = _copied(terms, columns, len(columns))
        with np.errstate(all="ignore"):
            clean = np.isfinite(values.sum())
        if clean and len(set(names)) == len(names):
            return Matrix(names, tuple(terms), inputs, None, context), values
    computed = [values for block in ready.values() for values in block.values()]
    frame, complete = _complete_rows(columns, inputs, computed)
    if not complete.any():
        raise DataError(
            f"Every row has a gap in one of `{listing([*inputs, *ready])}`. Fill it in, or remove the term. "
            + (
                "`hausman` needs each product's label to recur in other markets."
                if "hausman" in str(list(ready))
                else ""
            )
        )
    _refuse_huge_expansion(terms, columns, context, ready)
    extra = {name: {key: values[complete] for key, values in block.items()} for name, block in ready.items()}
    with _translated_errors():
        formula = formulaic.SimpleFormula(terms, _ordering="none")
        made = formula.get_model_matrix(
            frame, context={**context.names(), **extra}, na_action="ignore", ensure_full_rank=not all_levels
        )
        values = _spread(made.to_numpy(float), complete)
    spec = made.model_spec
    owners = tuple(part.term for part in spec.structure for _ in part.columns)
    matrix = Matrix(tuple(spec.column_names), owners, inputs, spec, context)
    if len(set(matrix.names)) < len(matrix.names):
        raise DataError(f"Two columns of `{listing(terms)}` have the same name. Rename a column or a label.")
    _refuse_non_finite(values, complete, matrix.names, columns)
    return matrix, values


def evaluate(code: str, columns: Columns, context: Context, as_labels: bool = False) -> Any:
    """The value of one expression on all rows, gaps included. `as_labels` allows text that looks like numbers."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    node = expression(code)
    inputs = resolve(node, columns, context, as_labels)
    columns, context = with_codes([node], columns, context, numbers=not as_labels)
    if isinstance(node, ast.Name) and inputs:
        return columns[node.id]
    names = {**TRANSFORMS, **context.names(), **{name: columns[name] for name in inputs}}
    with _translated_errors(f"Cannot evaluate `{code}`"):
        return stateful_eval(source(node), names | {"Q": names.__getitem__}, None, None, None)


def resolve(node: ast.expr, columns: Columns, context: Context, as_labels: bool = False) -> list[str]:
    """The columns that an expression uses. Any other name must be built in, or borrowed from the caller."""
    values, functions = names_in(node)
    for name in functions:
        if name != "C" and not _borrowed_function(name, context) and not is_built_in(name, function=True):
            known = [*FUNCTIONS, "log", "exp", "center", "scale", "poly", "bs", "I", "C"]
            raise FormulaError(unknown("function", name, [*known, "blp", "nest_sums", "differentiation", "hausman"]))
    for name in values:
        if name not in columns and not is_built_in(name, function=False):
            # A bare name must be a column: a variable of the caller's could not follow the rows of the data.
            if isinstance(node, ast.Name) or not context.borrow(name):
                raise FormulaError(unknown("column", name, columns.names))
            if isinstance(context.borrowed[name], pd.Series | pd.DataFrame):
                raise FormulaError(f"`{name}` is a variable with rows of its own. Make it a column of the data.")
    inputs = [name for name in values if name in columns]
    as_labels = (
        as_labels
        or called(node) in ("C", "as_numeric")
        or any(
            isinstance(part, ast.Compare) or (isinstance(part, ast.Attribute) and source(part.value) in inputs)
            for part in ast.walk(node)
        )
    )
    for name in [] if as_labels else inputs:
        columns.refuse_numbers_as_text(name)
    for part in ast.walk(node):
        if isinstance(part, ast.BinOp) and isinstance(part.op, ast.Add) and _is_logical(part, columns):
            raise FormulaError(
                f"`{source(part)}` adds true/false values, which R counts but Python reads as 'or'. "
                "Write `as.numeric(a) + b` to count, or `a | b`."
            )
    return inputs


def _is_logical(node: ast.expr, columns: Columns) -> bool:
    match node:
        case ast.Name(name):
            return name in columns and columns[name].dtype == bool
        case ast.BinOp(left, ast.Add() | ast.Mult() | ast.BitAnd() | ast.BitOr(), right):
            return _is_logical(left, columns) and _is_logical(right, columns)
        case ast.UnaryOp(ast.Invert(), operand):
            return _is_logical(operand, columns)
    return isinstance(node, ast.Compare)


def _borrowed_function(name: str, context: Context) -> bool:
    """Borrow the caller's function, unless formulas have their own, as when the caller imported `math.log`."""
    if is_built_in(name, function=True) or not context.borrow(name):
        return False
    return callable(context.borrowed[name])


def _is_plain(term: Term, columns: Columns) -> bool:
    factor = term.factors[0]
    if len(term.factors) > 1 or factor.eval_method.value != "lookup":
        return str(term) == "1"
    return factor.expr in columns and columns[factor.expr].dtype.kind in "fib"


def _copied(terms: Sequence[Term], columns: Any, rows: int) -> Floats:
    values = np.empty((rows, len(terms)), order="F")
    for column, term in zip(values.T, terms):
        column[:] = 1 if is_intercept(term) else columns[term.factors[0].expr].to_numpy(float)
    return values


def _factors(terms: Collection[Term]) -> list[Any]:
    return [factor for factor in factors_of(terms) if factor.eval_method.value != "literal"]


def _complete_rows(columns: Columns, inputs: Sequence[str], more: Sequence[Floats] = ()) -> tuple[pd.DataFrame, Mask]:
    frame = pd.DataFrame({name: columns[name] for name in inputs}, index=pd.RangeIndex(len(columns)), copy=False)
    complete = np.ones(len(columns), bool)
    for values in [*(columns[name] for name in inputs), *more]:
        complete &= ~np.asarray(pd.isna(values))
    if complete.all():
        return frame, complete
    kept = Columns(frame[complete])
    return pd.DataFrame({name: kept[name] for name in inputs}, index=pd.RangeIndex(complete.sum())), complete


def _spread(values: Floats, complete: Mask) -> Floats:
    if complete.all():
        return values
    spread = np.full((len(complete), values.shape[1]), np.nan, order="F")
    spread[complete] = values
    return spread


def _refuse_non_finite(values: Floats, complete: Mask, names: Sequence[str], columns: Columns) -> None:
    for name, column in zip(names, values.T):
        if (bad := complete & ~np.isfinite(column)).any():
            raise DataError(
                f"The term `{name}` is infinite or undefined in {columns.where(bad)}, as with log(0) or a division "
                "by zero. Change the term, or set those values to NaN to leave the rows out of the regression."
            )


def _refuse_huge_expansion(terms: Sequence[Term], columns: Columns, context: Context, ready: Mapping[str, Any]) -> None:
    def width(factor: Any) -> int:
        if factor.expr in ready:
            return len(ready[factor.expr])
        node = syntax(factor)
        if isinstance(node, ast.Call) and called(node) == "C" and node.args:
            return pd.Series(evaluate(source(node.args[0]), columns, context, as_labels=True)).nunique()
        if isinstance(node, ast.Name) and not pd.api.types.is_numeric_dtype(columns[node.id].dtype):
            return columns[node.id].nunique()
        return 1

    widths = {term: math.prod(width(factor) for factor in _factors([term])) for term in terms}
    total, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    require_memory(
        total * max(len(columns), total),
        f"`{widest}` expands to {widths[widest]:,} columns, so the regression",
        "Name fixed effects in `absorb=` instead of `C()`, and check that numbers are not stored as text.",
    )


@contextmanager
def _translated_errors(opening: str = "Cannot evaluate the formula") -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataMismatchWarning as warning:
        levels = str(warning).partition("): ")[2].partition(". They")[0]
        raise DataError(
            f"A categorical term has new levels, for which there is no coefficient: {levels}. "
            "Give those rows a level that the model was fitted with."
        ) from None
    except (BundleRegError, MemoryError):
        raise
    except Exception as error:  # a formula is code, and can fail in any way
        raise FormulaError(f"{opening}: {error} Check the term and the types of its columns.") from error
