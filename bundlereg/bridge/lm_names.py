"""Coefficients under the names that R's `lm` gives them: `(Intercept)`, and `factor(brand)B` for `C(brand)[T.B]`.

A fit keeps its own names. They are exchanged as arguments and results cross to and from R, where both kinds are taken.
"""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from bundlereg.data.columns import Columns, as_list
from bundlereg.errors import DataError, FormulaError
from bundlereg.estimators.interface import Estimator
from bundlereg.formula.design import Regressors
from bundlereg.formula.language import r_syntax, terms
from bundlereg.models.base import Model
from bundlereg.notes import Note, Notes
from bundlereg.report.rows import chosen
from bundlereg.report.summary import Summary
from bundlereg.results.counterfactual import Counterfactual
from bundlereg.results.resampled import WithErrors
from bundlereg.results.sensitivity import Sensitivity

#: A formula's variables in their order: the text that R sent for each, and what `lm` would call it.
Variables = Mapping[str, str]
#: The attribute in which a result carries its `LmNames`.
_CARRIED = "lm_names"
#: The arguments whose keys are parameters, those that choose a table's rows, and those with parameters in their text.
_BY_PARAMETER = ("fixed", "start", "params", "labels")
_ROWS = ("keep", "drop")
_EXPRESSIONS = ("r_matrix", "statistic")


@dataclass(frozen=True)
class LmNames:
    """R's name for each parameter, by its own. Without any, it changes nothing."""

    in_r: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, estimator: Estimator, variables: Variables) -> "LmNames":
        names = {name: name for name in estimator.names} | {"Intercept": "(Intercept)"}
        names |= _of_regressors(estimator.sample.design.regressors, variables)
        if estimator.supply is not None:
            of_costs = _of_regressors(estimator.supply.sample.design.regressors, variables)
            names |= {own: f"supply[{name}]" for own, name in zip(estimator.supply.names, of_costs.values())}
        return cls._kept_apart(names)

    @classmethod
    def of_formula(cls, names: Iterable[str], formula: str, columns: Columns, variables: Variables) -> "LmNames":
        """For the columns with these `names`, which a right side made. Each is of the term that spells most of it."""
        parsed = terms.parse(r_syntax.from_r(formula, columns.names, Notes.quiet()))
        term_of = {name: max(parsed, key=lambda term: len(_levels_in(name, term))) for name in names}
        return cls._kept_apart(_as_lm(term_of, columns, variables))

    @classmethod
    def _kept_apart(cls, names: dict[str, str]) -> "LmNames":
        """`lm` gives level 1 of `x` and the column `x1` one name. Here both keep their own."""
        uses = Counter(names.values())
        return cls({own: name if uses[name] == 1 else own for own, name in names.items()})

    @classmethod
    def of_variables(cls, variables: Variables, columns: list[str]) -> "LmNames":
        """The names that are known before there is a model: those of plain terms."""
        return cls(_by_expression(variables, columns))

    @classmethod
    def carried_by(cls, value: Any) -> "LmNames":
        """Those of a result, or of all the results in a list."""
        if isinstance(value, dict):
            value = list(value.values())
        if not isinstance(value, list):
            return getattr(value, "__dict__", {}).get(_CARRIED, cls())
        holders = [part for part in value if not isinstance(part, str | int | float)]
        return cls({own: name for part in holders for own, name in cls.carried_by(part).in_r.items()})

    def attach(self, result: Any) -> None:
        vars(result)[_CARRIED] = self

    def calling(self, function: Callable[..., Any], given: list[Any], named: dict[str, Any]) -> Any:
        """Call the function, with the parameters' own names in its arguments."""
        if self.in_r:
            places = [*inspect.signature(function).parameters, *[""] * len(given)]
            given = [self._argument(name, value) for name, value in zip(places, given)]
        return function(*given, **self.arguments(named))

    def arguments(self, named: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self._argument(name, value) for name, value in named.items()}

    def shown(self, value: Any) -> Any:
        """A table with R's names. Any other result carries them on, unless its rows are labelled by the user."""
        if not self.in_r:
            return value
        match value:
            case Summary():
                tables = [table.rename(index=self.in_r) for table in value.tables]
                facts = {name: self.in_text(fact) for name, fact in value.facts.items()}
                notes = [self._note(note) for note in value.notes]
                paper = value._for_paper  # noqa: SLF001
                wordings = {self.in_text(note): self.in_text(wording) for note, wording in paper.notes.items()}
                paper = replace(paper, notes=wordings)
                return replace(value, tables=tables, facts=facts, notes=notes, _for_paper=paper)
            case Sensitivity():
                return value.rename(index=self.in_text, columns=self.in_r)
            case pd.DataFrame() if "term" in value:
                return value.assign(term=self._labels(pd.Index(value["term"])))
            case pd.DataFrame():
                return value.set_axis(self._labels(value.index)).set_axis(self._labels(value.columns), axis=1)
            case pd.Series():
                return value.set_axis(self._labels(value.index))
            case Notes():
                return Notes(map(self._note, value))
            case list() if all(isinstance(part, str) for part in value):
                return list(self._labels(pd.Index(value)))
        if (hasattr(value, "summary") or isinstance(value, Model)) and not isinstance(
            value, WithErrors | Counterfactual
        ):
            LmNames(self.in_r | self.carried_by(value).in_r).attach(value)
        return value

    def in_text(self, text: str) -> str:
        """A message with R's names. A column's plain name stays, since it may stand for the column."""
        return _exchanged(text, self._unmistakable)

    @cached_property
    def _unmistakable(self) -> dict[str, str]:
        return {own: name for own, name in self.in_r.items() if own == "Intercept" or set(own) & set("[:*")}

    @cached_property
    def own(self) -> dict[str, str]:
        """The own names, by those of R that differ."""
        return {name: own for own, name in self.in_r.items() if name != own}

    def _note(self, note: str) -> Note:
        note = note if isinstance(note, Note) else Note(note)
        return Note(self.in_text(note), note.code, note.category, note.remedy)

    def _labels(self, labels: pd.Index) -> pd.Index:
        if isinstance(labels, pd.MultiIndex) and "term" in labels.names:
            terms = labels.levels[labels.names.index("term")]
            return labels.set_levels([self.in_r.get(term, term) for term in terms], level="term")
        if labels.nlevels > 1 or not pd.api.types.is_string_dtype(labels):
            return labels
        names = self.in_r if labels.isin(list(self.in_r)).all() else self._unmistakable
        return labels.map(lambda label: names.get(label, label))

    def _argument(self, name: str, value: Any) -> Any:
        if not self.in_r or value is None or callable(value):
            return value
        if name in _BY_PARAMETER and isinstance(value, dict):
            return {self.own.get(key, key): part for key, part in value.items()}
        if name == "variants" and isinstance(value, dict):
            return {label: self.arguments(part) if isinstance(part, dict) else part for label, part in value.items()}
        if name in _ROWS:
            return [row for pattern in as_list(value) for row in self._rows(pattern)]
        if name == "statistic" and isinstance(value, str | list):
            value = {str(text): text for text in as_list(value)}  # its labels stay as they were typed
        return self._expressions(value) if name in _EXPRESSIONS else value

    def _expressions(self, value: Any) -> Any:
        match value:
            case str():
                return _exchanged(value, self.own)
            case list():
                return [self._expressions(part) for part in value]
            case dict():
                return {label: self._expressions(part) for label, part in value.items()}
        return value

    def _rows(self, pattern: Any) -> list[Any]:
        """The parameters that a name, a term or a regular expression picks among R's names."""
        if not isinstance(pattern, str):
            return [pattern]
        names = list(self.in_r.values())
        picked = _picked(names, pattern) or [name for name in names if name.startswith(pattern)]
        own = [self.own.get(name, name) for name in picked]
        # Where it picks the same among the own names it stays, since a comparison may have further rows for it.
        return [pattern] if not own or own == _picked(list(self.in_r), pattern) else own


def _picked(names: list[str], pattern: str) -> list[str]:
    try:
        return chosen(names, pattern, None)
    except DataError:
        return []


def _exchanged(text: str, names: Mapping[str, str]) -> str:
    """The text with each whole name exchanged. The longest comes first, so that `price:x` is not read as `price`."""
    present = sorted((name for name in names if name in text), key=len, reverse=True)
    if not present:
        return text
    any_name = "|".join(map(re.escape, present))
    return re.sub(rf"(?<![\w.\[])(?<!\((?=Intercept\)))({any_name})(?![\w\[])", lambda found: names[found[1]], text)


def _by_expression(variables: Variables, columns: list[str]) -> dict[str, str]:
    """The variables' labels, by the spelling that each has in a parameter's own name."""
    labels: dict[str, str] = {}
    for text, label in variables.items():
        try:
            parsed = terms.parse(r_syntax.from_r(text, columns, Notes.quiet()))
        except FormulaError:  # it is no regressor, or the model would have refused it
            continue
        labels |= {factor.expr: label for factor in terms.factors_of(terms.without_intercept(parsed))}
    return labels


def term_labels(regressors: Regressors, variables: Variables) -> dict[str, str]:
    """R's label for each term, by its own: `factor(firm)` for `C(firm)`."""
    term_of = {"Intercept" if terms.is_intercept(term) else str(term): term for term in regressors.terms}
    return _as_lm(term_of, regressors.table.columns, variables)


def _of_regressors(regressors: Regressors, variables: Variables) -> dict[str, str]:
    return _as_lm(dict(zip(regressors.names, regressors.terms)), regressors.table.columns, variables)


def _as_lm(term_of: Mapping[str, terms.Term], columns: Columns, variables: Variables) -> dict[str, str]:
    """Each factor's label and level, run together. In an interaction they come in the formula's order."""
    labels = _by_expression(variables, list(columns.names))
    place = {code: k for k, code in enumerate(labels)}
    names = {}
    for name, term in term_of.items():
        parts = {}
        for factor, level in _levels_in(name, term).items():
            inputs = [column for column in terms.names_in(terms.syntax(factor))[0] if column in columns]
            is_text = any(columns[column].dtype.kind in "OSU" for column in inputs)
            label = labels.get(factor.expr) or re.sub(r"^C\(", "factor(", factor.expr)
            parts[factor.expr] = label + (level if is_text else _as_r_prints(level))
        in_order = sorted(parts, key=lambda code: place.get(code, len(place)))
        names[name] = "(Intercept)" if terms.is_intercept(term) else ":".join(map(parts.__getitem__, in_order)) or name
    return names


def _levels_in(name: str, term: terms.Term) -> dict[terms.Factor, str]:
    """The factors in a column's name, each with its level: `a[T.1]:x` has level 1 of `a`, and none of `x`.

    A column may lack some of its term's factors, where it stands for a main effect that the formula left out.
    """
    parts = [rf"(?:({re.escape(factor.expr)})(?:\[(?:T\.)?(.*?)\])?(?::|$))?" for factor in term.factors]
    found = re.fullmatch("".join(parts), name, re.DOTALL)
    if found is None:
        return {}
    return {factor: found[2 * k + 2] or "" for k, factor in enumerate(term.factors) if found[2 * k + 1]}


def _as_r_prints(level: str) -> str:
    """A level that is a number, a date, or true or false."""
    return level.upper() if level in ("True", "False") else level.removesuffix(".0").removesuffix(" 00:00:00")
