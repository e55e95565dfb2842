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
#: Values of about one count as fitted exactly within this, which leaves room for the error of absorbing.
_FITTED = 1e-5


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
    if isinstance(results, Mapping):
        results, names = list(results.values()), names or list(results)
    if not isinstance(results, list | tuple) or not results:
        raise DataError("`compare` takes a list of fitted results, such as `compare([res1, res2])`.")
    if not (policies := all(isinstance(of, Counterfactual) for of in results)):
        require_results(results)
    names = names or [f"({k}) {of.demand if policies else type(of.model).__name__}" for k, of in enumerate(results, 1)]
    if isinstance(names, str) or len(set(names)) != len(names) or len(names) != len(results):
        raise DataError(f"`names` needs {len(results)} different names, one for each fit.")
    columns = dict(zip(names, results))
    digits = None if digits is None else require_count("digits", digits, 0)
    parts = _policies(columns, digits) if policies else _fits(columns, _levels(stars), digits)
    rows = chosen(list(parts.params.index), keep, drop)
    lines = [frame.loc[row] for row in rows for frame in (parts.upper, parts.lower) if frame is not None]
    titles = [
        title
        for label in relabelled(rows, labels, parts.params.index)
        for title in [label, ""][: len(lines) // len(rows)]
    ]
    statistics = parts.statistics if policies else pd.concat([_effects(columns, rows), parts.statistics])
    table = pd.concat([pd.DataFrame(lines).set_axis(titles), _statistics(statistics)])
    notes = _notes(columns)
    if policies:
        _review_markets(columns, notes)
        warn_unused(Notes(), "counterfactuals have no p-values", stars=stars is not False)
    shown = Summary(parts.title, parts.facts, [table], [parts.legend, *notes], rule=len(lines))
    return Comparison(parts.params.loc[rows], parts.bse.loc[rows], statistics, notes, shown)


@dataclass(frozen=True)
class _Parts:
    """Each row is shown as the text `upper`, over any `lower`."""

    title: str
    facts: dict[str, str]
    legend: str
    params: pd.DataFrame
    bse: pd.DataFrame
    upper: pd.DataFrame
    lower: pd.DataFrame | None
    statistics: pd.DataFrame


def _fits(fits: dict[str, Results], levels: list[float], digits: int | None) -> _Parts:
    params, bse, pvalues = (
        _joined({k: getattr(res, of) for k, res in fits.items()}) for of in ("params", "bse", "pvalues")
    )
    upper = pd.DataFrame(index=params.index)
    lower = pd.DataFrame(index=params.index)
    for name, res in fits.items():
        upper[name], lower[name] = _estimates(params[name], bse[name], marks.of(res.internals.estimate), digits)
    upper += pvalues.map(lambda p: "*" * sum(p < level for level in levels))
    rows = {"method": "Method", "cov_type": "Standard errors", "nobs": "Observations"}
    rows |= {
        "min_conditional_f": "Weakest conditional F",
        "overid_pvalue": _P_ROW,
        "converged": "Converged",
    }
    statistics = {
        name: dict(res.glance().assign(cov_type=_errors(res))[list(rows)].astype(object).iloc[0].rename(rows))
        for name, res in fits.items()
    }
    legend = "Standard errors are in brackets." + "".join(
        f" {'*' * k} p < {level:g}." for k, level in enumerate(levels, 1)
    )
    return _Parts("Comparison of fits", {}, legend, params, bse, upper, lower, pd.DataFrame(statistics, dtype=object))


def _effects(fits: dict[str, Results], rows: list[str]) -> pd.DataFrame:
    """Whether each fit has an effect, absorbed or as dummies. Dummies among the table's `rows` speak for themselves."""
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
    found = {}
    written = sample.observed.effects[len(sample.observed.specification.absorb) :]
    read = [set(variables([term])) & set(sample.table.columns.names) for term in design.regressors.terms]
    for effect in written:
        rows, groupings = levels_where(sample.table.columns, [effect], design.used)
        if len(rows) < design.nobs:
            continue
        # They are complete if they fit arbitrary values by level, beside the constant and the absorbed effects.
        by_level = np.cos(np.arange(groupings[0].count) ** 2)[groupings[0].codes]
        within = [name for name, columns in zip(design.names, read) if columns <= set(effect)]
        data = sample.absorber.remove(np.column_stack([design.columns(within)[rows], np.ones(len(rows)), by_level]))
        missed = data[:, -1] - data[:, :-1] @ np.linalg.lstsq(data[:, :-1], data[:, -1])[0]
        if np.abs(missed).max() < _FITTED:
            found[effect] = [name for name, columns in zip(design.names, read) if columns == set(effect)]
    return found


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
    percent, low, high, error, before = (
        _joined({name: table.reindex(columns=[column])[column] for name, table in tables.items()})
        for column in ("percent", "percent_lower", "percent_upper", "change_se", "before")
    )
    percent = percent.dropna(how="all")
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
    legend = "Changes are in percent." + " 95% intervals are in brackets." * (lower is not None)
    frame = pd.DataFrame(statistics, dtype=object)
    return _Parts(
        "Comparison of counterfactuals", facts, legend, percent, 100 * error / before.abs(), upper, lower, frame
    )


def _review_markets(policies: dict[str, Counterfactual], notes: Notes) -> None:
    solved = [set(cf.markets.index[cf.markets.converged]) for cf in policies.values()]
    if any(markets != solved[0] for markets in solved):
        notes.warn(
            "different-markets",
            "The columns cover different markets. Pass the same solved ones in `markets=` to compare like with like.",
        )


def _joined(columns: dict[str, pd.Series]) -> pd.DataFrame:
    return pd.DataFrame(columns, list(dict.fromkeys(row for column in columns.values() for row in column.index)))


def _notes(columns: dict[str, Any]) -> Notes:
    """Each note once, after the names of the columns that have it."""

    def whose(note: str) -> str:
        having = [name for name, of in columns.items() if note in of.notes]
        return "All fits" if len(having) == len(columns) > 2 else listing(having, len(having))

    distinct = Notes(dict.fromkeys(note for of in columns.values() for note in of.notes))
    return Notes(note.prefixed(f"{whose(note)}: ") for note in distinct)


def _levels(stars: Any) -> list[float]:
    levels = ([0.1, 0.05, 0.01] if stars else []) if isinstance(stars, bool | None) else stars
    if not isinstance(levels, list | tuple) or not all(isinstance(p, float) and 0 < p < 1 for p in levels):
        raise DataError(f"`stars` is True, or a list of levels such as `[0.05, 0.01]`, not {plain(stars)!r}.")
    return sorted(levels, reverse=True)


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
