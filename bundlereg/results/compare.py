"""Fits, or counterfactuals, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, listing, plain
from bundlereg.formula.language.terms import variables
from bundlereg.memory import explains_memory
from bundlereg.notes import Notes
from bundlereg.report import marks, rounding
from bundlereg.report.rows import chosen, relabelled
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_count
from bundlereg.results.counterfactual import Counterfactual, row_titles
from bundlereg.results.results import Results
from bundlereg.results.rivers_vuong import RiversVuong, require_results, rivers_vuong
from bundlereg.sample import Sample
from bundlereg.sample.effects import Effect, levels_where
from bundlereg.unused import warn_unused

__all__ = ["Comparison", "RiversVuong", "compare", "rivers_vuong"]

_P_ROW = "Overidentification p"
#: The largest residual of an exact fit to values of about one. It leaves room for the error of absorbing.
_EXACT_FIT = 1e-5
#: The p-values under which `stars=True` gives one, two and three stars, as is usual in economics.
_STAR_LEVELS = [0.1, 0.05, 0.01]
#: The columns of `glance()` that stand under the estimates, with their titles.
_FIT_ROWS = {
    "method": "Method",
    "cov_type": "Standard errors",
    "nobs": "Observations",
    "min_conditional_f": "Weakest conditional F",
    "overid_pvalue": _P_ROW,
    "converged": "Converged",
}


@dataclass(frozen=True, repr=False)
class Comparison(Tabulated):
    """One column for each fit in `params`, `bse` and `statistics`.

    For counterfactuals, `params` has the changes in percent, and `bse` any errors of those.
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    statistics: pd.DataFrame
    notes: Notes
    shown: Summary

    def summary(self) -> Summary:
        """Estimates over their standard errors, or changes over their intervals."""
        return self.shown

    def as_text(self) -> str:
        return self.shown.as_text()

    def as_html(self) -> str:
        return self.shown.as_html()

    def as_latex(self) -> str:
        return self.shown.as_latex()


@explains_memory
def compare(
    results: Sequence[Any] | Mapping[str, Any],
    names: Sequence[str] | None = None,
    *,
    keep: str | list[str] | None = None,
    drop: str | list[str] | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = False,
    digits: int | None = None,
) -> Comparison:
    """Set fits side by side, or counterfactuals.

    Args:
        results: A list, or a dictionary whose keys title the columns.
        names: Other titles.
        keep: The rows to show, in order. Each is a name, a term such as `"C(brand)"` or `"mu"`, or a pattern.
        drop: The rows to leave out, in the same forms.
        labels: Titles for rows, by name.
        stars: True marks p-values under 0.1, 0.05 and 0.01. A list gives other levels.
        digits: Decimal places. By default a column of estimates has four, or more if its standard errors need them.
    """
    columns = _titled(results, names)
    are_policies = all(isinstance(result, Counterfactual) for result in columns.values())
    if digits is not None:
        digits = require_count("digits", digits, 0)
    parts = _policies(columns, digits) if are_policies else _fits(columns, _levels(stars), digits)

    rows = chosen(list(parts.params.index), keep, drop)
    lines = []
    titles = []
    for row, title in zip(rows, relabelled(rows, labels, parts.params.index)):
        lines.append(parts.upper.loc[row])
        titles.append(title)
        if parts.lower is not None:
            lines.append(parts.lower.loc[row])
            titles.append("")
    statistics = parts.statistics if are_policies else pd.concat([_effects(columns, rows), parts.statistics])
    table = pd.concat([pd.DataFrame(lines).set_axis(titles), _statistics(statistics)])

    notes = _notes(columns)
    if are_policies:
        _review_markets(columns, notes)
        warn_unused(Notes(), "counterfactuals have no p-values", stars=stars is not False)
    shown = Summary(parts.title, parts.facts, [table], [parts.legend, *notes], rule=len(lines))
    return Comparison(
        params=parts.params.loc[rows], bse=parts.bse.loc[rows], statistics=statistics, notes=notes, shown=shown
    )


def _titled(results: Sequence[Any] | Mapping[str, Any], names: Sequence[str] | None) -> dict[str, Any]:
    """The fits or the counterfactuals, by the titles of their columns."""
    if isinstance(results, Mapping):
        names = names or list(results)
        results = list(results.values())
    if not isinstance(results, list | tuple) or not results:
        raise DataError("`compare` takes a list of fitted results, such as `compare([res1, res2])`.")
    if all(isinstance(result, Counterfactual) for result in results):
        models = [cf.demand for cf in results]
    else:
        require_results(results)
        models = [type(res.model).__name__ for res in results]
    names = names or [f"({place}) {model}" for place, model in enumerate(models, 1)]
    if isinstance(names, str) or len(set(names)) != len(names) or len(names) != len(results):
        raise DataError(f"`names` needs {len(results)} different names, one for each fit.")
    return dict(zip(names, results))


@dataclass(frozen=True)
class _Parts:
    """The pieces of a comparison. `upper` has the estimates as text, and `lower` any errors or intervals under them."""

    title: str
    facts: dict[str, str]
    legend: str
    params: pd.DataFrame
    bse: pd.DataFrame
    upper: pd.DataFrame
    lower: pd.DataFrame | None
    statistics: pd.DataFrame


def _fits(fits: dict[str, Results], levels: list[float], digits: int | None) -> _Parts:
    params = _joined({name: res.params for name, res in fits.items()})
    bse = _joined({name: res.bse for name, res in fits.items()})
    pvalues = _joined({name: res.pvalues for name, res in fits.items()})
    upper = pd.DataFrame(index=params.index)
    lower = pd.DataFrame(index=params.index)
    statistics = {}
    for name, res in fits.items():
        upper[name], lower[name] = _estimates(params[name], bse[name], marks.of(res.internals.estimate), digits)
        glance = res.glance().assign(cov_type=_errors(res))[list(_FIT_ROWS)]
        statistics[name] = dict(glance.astype(object).iloc[0].rename(_FIT_ROWS))
    upper += pvalues.map(lambda p: "*" * sum(p < level for level in levels))
    legend = "Standard errors are in brackets."
    for stars, level in enumerate(levels, 1):
        legend += f" {'*' * stars} p < {level:g}."
    return _Parts(
        title="Comparison of fits",
        facts={},
        legend=legend,
        params=params,
        bse=bse,
        upper=upper,
        lower=lower,
        statistics=pd.DataFrame(statistics, dtype=object),
    )


def _effects(fits: dict[str, Results], rows: list[str]) -> pd.DataFrame:
    """Whether each fit has each effect, absorbed or as dummies. Effects whose dummies are shown get no such row."""
    titles: dict[frozenset[str], str] = {}
    held: dict[str, set[frozenset[str]]] = {}
    for name, res in fits.items():
        sample = res.internals.sample
        dummies: dict[Effect, list[str]] = {tuple(effect): [] for effect in sample.observed.specification.absorb}
        dummies |= _complete_dummies(sample)
        held[name] = set(map(frozenset, dummies))
        for effect, columns in dummies.items():
            if not set(columns) & set(rows):
                titles.setdefault(frozenset(effect), f"Effects: {':'.join(effect)}")
    answers = {name: ["yes" if effect in own else "no" for effect in titles] for name, own in held.items()}
    return pd.DataFrame(answers, list(titles.values()), dtype=object)


def _complete_dummies(sample: Sample) -> dict[Effect, list[str]]:
    """The effects that are written as dummies for all their levels, unlike `C(year > 1990)`, with those dummies."""
    design = sample.design
    written = sample.observed.effects[len(sample.observed.specification.absorb) :]
    inputs = [set(variables([term])) & set(sample.table.columns.names) for term in design.regressors.terms]
    complete = {}
    for effect in written:
        rows, groupings = levels_where(sample.table.columns, [effect], design.used)
        if len(rows) < design.nobs:
            continue
        levels = groupings[0]
        # They are complete if they fit arbitrary values by level, beside the constant and the absorbed effects.
        arbitrary = np.cos(np.arange(levels.count) ** 2)[levels.codes]
        dummies = [name for name, columns in zip(design.names, inputs) if columns <= set(effect)]
        net = sample.absorber.remove(np.column_stack([design.columns(dummies)[rows], np.ones(len(rows)), arbitrary]))
        x = net[:, :-1]
        y = net[:, -1]
        residual = y - x @ np.linalg.lstsq(x, y)[0]
        if np.abs(residual).max() < _EXACT_FIT:
            complete[effect] = [name for name, columns in zip(design.names, inputs) if columns == set(effect)]
    return complete


def _estimates(
    params: pd.Series, errors: pd.Series, marked: dict[str, str], digits: int | None
) -> tuple[pd.Series, pd.Series]:
    """One fit's estimates as text, and in brackets their errors or marks."""
    figures = pd.DataFrame({"estimate": params, "error": errors.mask(errors.index.isin(marked))})
    if digits is None:
        text = rounding.coefficients(figures, figures["error"])
    else:
        text = figures.map(rounding.with_decimals, decimals=digits)
    beneath = [marked.get(name, error) for name, error in zip(text.index, text["error"])]
    return text["estimate"], pd.Series([f"({cell})" if cell else "" for cell in beneath], params.index)


def _errors(res: Results) -> str:
    options = res.internals.estimate.options
    if not options.cluster or options.cov_type is None:
        return options.cov_label
    return f"{'bootstrap' if options.cov_type == 'bootstrap' else 'cluster'}: {', '.join(options.cluster)}"


def _policies(policies: dict[str, Counterfactual], digits: int | None) -> _Parts:
    tables = {name: cf.effects.set_axis(row_titles(cf.effects)) for name, cf in policies.items()}

    def side_by_side(column: str) -> pd.DataFrame:
        """One column of every counterfactual's effects. It is missing for those that lack it."""
        return _joined({name: table.reindex(columns=[column])[column] for name, table in tables.items()})

    percent = side_by_side("percent").dropna(how="all")
    low = side_by_side("percent_lower")
    high = side_by_side("percent_upper")
    figures = pd.concat({"percent": percent, "low": low, "high": high})
    text = rounding.percentages(figures) if digits is None else figures.map(rounding.with_decimals, decimals=digits)
    upper = pd.DataFrame(text.loc["percent"])
    lower = None
    if low.notna().any(axis=None):
        lower = rounding.intervals(pd.DataFrame(text.loc["low"]), pd.DataFrame(text.loc["high"]))
    statistics = {name: {"Markets solved": int(cf.markets.converged.sum())} for name, cf in policies.items()}
    changes = {str(name): cf.description for name, cf in policies.items()}
    facts = {"Change": next(iter(changes.values()))} if len(set(changes.values())) == 1 else changes
    facts |= {f"{name} assumes": cf.assumed for name, cf in policies.items() if cf.assumed}
    legend = "Changes are in percent."
    if lower is not None:
        legend += " 95% intervals are in brackets."
    return _Parts(
        title="Comparison of counterfactuals",
        facts=facts,
        legend=legend,
        params=percent,
        bse=100 * side_by_side("change_se") / side_by_side("before").abs(),
        upper=upper,
        lower=lower,
        statistics=pd.DataFrame(statistics, dtype=object),
    )


def _review_markets(policies: dict[str, Counterfactual], notes: Notes) -> None:
    solved = [set(cf.markets.index[cf.markets.converged]) for cf in policies.values()]
    if any(markets != solved[0] for markets in solved):
        notes.warn(
            "different-markets",
            "The columns cover different markets. Pass the same solved ones in `markets=` to compare like with like.",
        )


def _joined(columns: dict[str, pd.Series]) -> pd.DataFrame:
    """The columns side by side, with their rows in the order in which they first appear."""
    rows = dict.fromkeys(row for column in columns.values() for row in column.index)
    return pd.DataFrame(columns, list(rows))


def _notes(columns: dict[str, Any]) -> Notes:
    """Each note once, after the names of the columns that have it."""

    def whose(note: str) -> str:
        having = [name for name, result in columns.items() if note in result.notes]
        return "All fits" if len(having) == len(columns) > 2 else listing(having, len(having))

    distinct = Notes(dict.fromkeys(note for result in columns.values() for note in result.notes))
    return Notes(note.prefixed(f"{whose(note)}: ") for note in distinct)


def _levels(stars: Any) -> list[float]:
    if stars is True:
        return _STAR_LEVELS
    if stars is False or stars is None:
        return []
    if not isinstance(stars, list | tuple) or not all(isinstance(p, float) and 0 < p < 1 for p in stars):
        raise DataError(f"`stars` is True, or a list of levels such as `[0.05, 0.01]`, not {plain(stars)!r}.")
    return sorted(stars, reverse=True)


def _statistics(statistics: pd.DataFrame) -> pd.DataFrame:
    """The rows that some column has, as text."""
    statistics = statistics.dropna(how="all")
    text = statistics.map(_shown).astype(object)
    if _P_ROW in statistics.index:
        text.loc[_P_ROW] = statistics.loc[_P_ROW].map(rounding.p_value)
    return text


def _shown(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    return rounding.number(value, 4) if isinstance(value, float) else str(value)
