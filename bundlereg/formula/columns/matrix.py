"""Terms evaluated on data, in a way that can be replayed on other data."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.columns import Columns
from bundlereg.errors import DataError, listing
from bundlereg.formula.columns import factors, size
from bundlereg.formula.columns.context import Context
from bundlereg.formula.columns.evaluation import State
from bundlereg.formula.columns.factors import resolve, translated_errors
from bundlereg.formula.columns.functions import is_dummies, kind_of
from bundlereg.formula.columns.labelled import recoded, with_codes
from bundlereg.formula.columns.replay import Expression, in_fitted_types
from bundlereg.formula.language.terms import (
    Factor,
    Term,
    factors_of,
    is_intercept,
    is_number,
    multiplier,
    source,
    syntax,
    variables,
)


@dataclass(frozen=True)
class Matrix:
    """The recipe for some design columns. `terms[k]` is the term that made column `names[k]`.

    `spec` is formulaic's, or None when each term is a product of single numeric columns. `states` lists the
    factors, each with what its transforms keep from the fitted data. `cautions` says where R would make other columns.
    `fitted` holds the inputs as they were fitted, unless each term is a plain number. The `labelled` factors make
    dummies, and the `expressions` are those that are more than a column's name.
    """

    names: tuple[str, ...]
    terms: tuple[Term, ...]
    inputs: tuple[str, ...]
    spec: Any
    context: Context
    states: dict[Factor, State] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    fitted: pd.DataFrame | None = None
    labelled: frozenset[str] = frozenset()
    expressions: dict[Factor, Expression] = field(default_factory=dict)

    def evaluate(self, columns: Columns) -> Floats:
        """The columns on other data, with the fitted levels and centring. A row with a gap is NaN."""
        frame, complete = _complete_rows(columns, self.inputs)
        frame = self._as_fitted(frame)
        for expression in self.expressions.values():
            expression.require_valid_on(frame)
        try:
            values = _spread(self.on(frame), complete)
        except DataError as error:
            if error.unseen is not None:
                error.unseen = columns.frame[complete].iloc[error.unseen.index]
            raise
        _refuse_non_finite(values, complete, self.names, columns)
        return values

    def on(self, frame: pd.DataFrame) -> Floats:
        """The columns on a frame of `inputs` without gaps, unchecked."""
        if not self.names or not len(frame):
            return np.empty((len(frame), len(self.names)))
        values = factors.values_of(self.states, self._as_fitted(frame), self.context, fitting=False)
        values = {code: factors.as_kind(value, code in self.labelled, code) for code, value in values.items()}
        with translated_errors(unseen=lambda: frame[self._has_new_level(values)]):
            if self.spec is None:
                return _products(self.terms, values, len(frame))
            made = self.spec.get_model_matrix(pd.DataFrame(index=range(len(frame))), context=values)
            return _multiplied(made.to_numpy(float), self.terms)

    def _has_new_level(self, values: Mapping[str, Any]) -> Mask:
        """The rows in which some factor's `values` are not among its fitted levels."""
        is_new = []
        for code in self.labelled.intersection(values):
            _, encoding = self.spec.encoder_state[code]
            labels = pd.Series(getattr(values[code], "__wrapped__", values[code]))
            is_new.append(~labels.isin(encoding["categories"]).to_numpy())
        return np.logical_or.reduce(is_new)

    def involving(self, column: str) -> "Matrix":
        """The part whose terms involve a column."""
        kept = [k for k, term in enumerate(self.terms) if column in self.inputs and column in variables([term])]
        terms = list(dict.fromkeys(self.terms[k] for k in kept))
        return Matrix(
            tuple(self.names[k] for k in kept),
            tuple(self.terms[k] for k in kept),
            tuple(name for name in variables(terms) if name in self.inputs),
            self.spec.subset(_bare(terms), ordering="none") if terms and self.spec is not None else None,
            self.context,
            {factor: self.states[factor] for factor in _factors(terms)},
            fitted=self.fitted,
            labelled=self.labelled,
            expressions={factor: fitted for factor, fitted in self.expressions.items() if factor in _factors(terms)},
        )

    def labels_in(self, term: Term) -> list[bool]:
        """For each factor of a term, whether it makes dummies."""
        return [factor.expr in self.labelled for factor in _factors([term])]

    def require_unchanged(self) -> None:
        """Refuse a term that no longer gives the fit's own column."""
        for expression in self.expressions.values():
            expression.require_unchanged()

    def require_row_by_row(self) -> None:
        """Refuse a term, such as `I(x - x.mean())`, that would silently change its meaning on other rows."""
        self.require_unchanged()
        for expression in self.expressions.values():
            expression.require_row_by_row()

    def _as_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = recoded(frame, self.context)
        return frame if self.fitted is None else in_fitted_types(frame, self.fitted)


def build(
    terms: Sequence[Term],
    columns: Columns,
    context: Context,
    ready: Mapping[str, dict[str, Floats]] | None = None,
    all_levels: bool = False,
    needed: Mask | None = None,
) -> tuple[Matrix, Floats]:
    """Evaluate terms for the first time. A row with a gap in any input is NaN.

    `ready` holds factors that are already computed, each as named columns. `all_levels` keeps the base level of each
    categorical term. Outside the `needed` rows, a term that is undefined counts as a gap.
    """
    ready = ready or {}
    states: dict[Factor, State] = {factor: {} for factor in _factors(terms) if factor.expr not in ready}
    nodes = [syntax(factor) for factor in states]
    inputs = tuple(dict.fromkeys(name for node in nodes for name in resolve(node, columns, context)))
    columns, context = with_codes(nodes, columns, context)
    if not terms:
        return Matrix((), (), (), None, context), np.empty((len(columns), 0))
    if not ready and all(_is_plain(term, columns) for term in terms):
        names = _names(terms)
        values = _products(terms, columns, len(columns))
        with np.errstate(all="ignore"):
            clean = np.isfinite(values.sum())
        if clean and len(set(names)) == len(names):
            return Matrix(names, tuple(terms), inputs, None, context, states, _cautions(terms, columns)), values
    computed = [column for block in ready.values() for column in block.values()]
    frame, complete = _complete_rows(columns, inputs, computed)
    if not complete.any():
        raise DataError(
            f"Every row has a missing value in one of `{listing([*inputs, *ready])}`. Fill it in, or remove the term. "
            + (
                "`hausman` needs each product's label to recur in other markets."
                if "hausman" in str(list(ready))
                else ""
            )
        )
    for node in nodes:
        factors.refuse_tests_for_gaps(node, columns)
    found = factors.values_of(states, frame, context, fitting=True)
    labelled = frozenset(code for code, value in found.items() if factors.are_labels(value))
    expressions = {
        factor: Expression(factor.expr, frame, context, state)
        for factor, state in states.items()
        if not isinstance(syntax(factor), ast.Name)
    }
    found |= {name: {key: column[complete] for key, column in block.items()} for name, block in ready.items()}
    size.check_terms(terms, found, len(frame))
    with translated_errors():
        if all(type(value) is np.ndarray and value.ndim == 1 for value in found.values()):
            names = _names(terms)
            owners = tuple(terms)
            spec = None
            values = _products(terms, found, len(frame))
        else:
            names, owners, spec, values = _expanded(terms, found, len(frame), all_levels)
    matrix = Matrix(
        names=names,
        terms=owners,
        inputs=inputs,
        spec=spec,
        context=context,
        states=states,
        cautions=_cautions(terms, found),
        fitted=frame,
        labelled=labelled,
        expressions=expressions,
    )
    values = _spread(values, complete)
    if len(set(matrix.names)) < len(matrix.names):
        raise DataError(f"Two columns of `{listing(terms)}` have the same name. Rename a column or a label.")
    if needed is not None and not needed.all():
        complete = complete & needed
        values = np.where(np.isfinite(values), values, np.nan)
    _refuse_non_finite(values, complete, matrix.names, columns)
    return matrix, values


def _expanded(
    terms: Sequence[Term], values: Mapping[str, Any], rows: int, all_levels: bool
) -> tuple[tuple[str, ...], tuple[Term, ...], Any, Floats]:
    """The names, terms, recipe and values of the columns, where some factor has dummies or a basis."""
    import formulaic

    made = formulaic.SimpleFormula(_bare(terms), _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(rows)), context=values, na_action="ignore", ensure_full_rank=not all_levels
    )
    spec = made.model_spec
    owners = tuple(term for term, part in zip(terms, spec.structure, strict=True) for _ in part.columns)
    return tuple(spec.column_names), owners, spec, _multiplied(made.to_numpy(float), owners)


def _cautions(terms: Sequence[Term], values: Any) -> tuple[str, ...]:
    """A remark for each term in which R and patsy would give a true/false factor a column for false too."""
    kinds = {factor: kind_of(values[factor.expr]) for factor in _factors(terms)}
    present = {frozenset(_factors([term])) for term in terms}
    main_effects = [factor for crossed in present if len(crossed) == 1 for factor in crossed]
    if any(kinds[factor] == "O" or is_dummies(values[factor.expr]) for factor in main_effects):
        present.add(frozenset())  # dummies span the intercept
    return tuple(
        f"`{term}` is zero where `{factor}` is false, but R and patsy would fit those rows a coefficient too. "
        f"Write `C({source(syntax(factor))})` for both, or `as.numeric({source(syntax(factor))})` for this one alone."
        for term in terms
        for factor in _factors([term])
        if kinds[factor] == "b"
        and frozenset(_factors([term])) - {factor} not in present
        and not is_dummies(values[factor.expr])
    )


def _bare(terms: Sequence[Term]) -> list[Term]:
    """The terms as formulaic gets them: of factors to look up, and without numbers, which it forgets on other data."""
    return [
        term if is_intercept(term) else type(term)(type(f)(f.expr, eval_method="lookup") for f in _factors([term]))
        for term in terms
    ]


def _multiplied(values: Floats, owners: Sequence[Term]) -> Floats:
    numbers = np.array([multiplier(term) for term in owners])
    return values if (numbers == 1).all() else values * numbers


def _names(terms: Sequence[Term]) -> tuple[str, ...]:
    return tuple(":".join(factor.expr for factor in _factors([term])) or "Intercept" for term in terms)


def _is_plain(term: Term, columns: Columns) -> bool:
    factor = term.factors[0]
    if len(term.factors) > 1 or factor.eval_method.value != "lookup":
        return str(term) == "1"
    return factor.expr in columns and columns[factor.expr].dtype.kind in "fib"


def _products(terms: Sequence[Term], columns: Any, rows: int) -> Floats:
    values = np.empty((rows, len(terms)), order="F")
    for column, term in zip(values.T, terms):
        column[:] = multiplier(term)
        for factor in _factors([term]):
            column *= np.asarray(columns[factor.expr], float)
    return values


def _factors(terms: Sequence[Term]) -> list[Any]:
    return [factor for factor in factors_of(terms) if not is_number(factor)]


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
                f"The term `{name}` is infinite or undefined in {columns.where(bad)}, as with log(0), a division by "
                "zero or a huge power. Change the term, or set those values to NaN to leave the rows out of the "
                "regression."
            )
