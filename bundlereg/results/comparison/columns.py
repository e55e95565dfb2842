"""Each kind of result as a column of a comparison."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.errors import DataError
from bundlereg.formula.language.terms import variables
from bundlereg.inference.confidence import p_values
from bundlereg.notes import Notes
from bundlereg.report import marks
from bundlereg.report.cells import title_of
from bundlereg.report.policy_summary import row_titles
from bundlereg.results.counterfactual import Counterfactual
from bundlereg.results.resampled import Bootstrap, DeltaMethod
from bundlereg.results.results import Results
from bundlereg.results.rivers_vuong import require_results
from bundlereg.sample import Sample
from bundlereg.sample.effects import Effect, levels_where

P_ROW = "Overidentification p"
CONVERGED_ROW = "Converged"
#: The largest residual of an exact fit to values of about one. It leaves room for the error of absorbing.
_EXACT_FIT = 1e-5
#: The columns of `glance()` that stand under the estimates, with their titles.
_FIT_ROWS = {
    "method": "Method",
    "cov_type": "Standard errors",
    "nobs": "Observations",
    "min_conditional_f": "Weakest conditional F",
    "overid_pvalue": P_ROW,
    "converged": CONVERGED_ROW,
}


@dataclass(frozen=True)
class Changes:
    """What a counterfactual's column has beyond its changes in percent. The ends are missing without intervals."""

    lower: pd.Series
    upper: pd.Series
    description: str
    assumed: str
    solved: frozenset[Any]


@dataclass(frozen=True)
class Column:
    """Estimates by name, and what stands under them. `model` makes the column's title, if the user gives none."""

    model: str
    params: pd.Series
    bse: pd.Series
    pvalues: pd.Series
    statistics: dict[str, Any]
    notes: Notes = field(default_factory=Notes)
    #: The words that stand in place of an error, by name.
    marked: dict[str, str] = field(default_factory=dict)
    #: Its effects, each with the names of any dummies. None if they are not known, as in another package's fit.
    effects: dict[Effect, list[str]] | None = None
    changes: Changes | None = None
    #: The estimates' 95% intervals, in columns 0 and 1. A counterfactual's are among its `changes`.
    ends: pd.DataFrame | None = None

    def beside_estimates(self) -> "Column":
        """A counterfactual's rows are renamed, so that its change in price does not share a row with a coefficient."""
        if self.changes is None:
            return self

        def renamed(figures: pd.Series) -> pd.Series:
            return figures.add_prefix("% change in ")

        changes = replace(self.changes, lower=renamed(self.changes.lower), upper=renamed(self.changes.upper))
        return replace(
            self, params=renamed(self.params), bse=renamed(self.bse), pvalues=renamed(self.pvalues), changes=changes
        )


def column_of(result: Any) -> Column:
    if isinstance(result, Counterfactual):
        return _of_counterfactual(result)
    if isinstance(result, Bootstrap | DeltaMethod):
        return _of_statistic(result)
    if not isinstance(result, Results) and hasattr(result, "params") and hasattr(result, "pvalues"):
        return _of_other_package(result)
    require_results([result])
    return _of_fit(result)


def _of_fit(res: Results) -> Column:
    sample = res.internals.sample
    glance = res.glance().assign(cov_type=_kind_of_errors(res))[list(_FIT_ROWS)]
    absorbed: dict[Effect, list[str]] = {tuple(effect): [] for effect in sample.observed.specification.absorb}
    return Column(
        model=type(res.model).__name__,
        params=res.params,
        bse=res.bse,
        pvalues=res.pvalues,
        statistics=dict(glance.astype(object).iloc[0].rename(_FIT_ROWS)),
        notes=Notes(res.notes),
        marked=marks.of(res.internals.estimate),
        effects=absorbed | _complete_dummies(sample),
        ends=res.conf_int(),
    )


def _kind_of_errors(res: Results) -> str:
    options = res.internals.estimate.options
    if not options.cluster or options.cov_type is None:
        return options.cov_label
    return f"{'bootstrap' if options.cov_type == 'bootstrap' else 'cluster'}: {', '.join(options.cluster)}"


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


def _of_counterfactual(cf: Counterfactual) -> Column:
    figures = ["percent", "percent_lower", "percent_upper"]
    effects = cf.effects.set_axis(row_titles(cf.effects)).reindex(columns=figures)
    effects = effects.assign(error=cf._percent_errors()).dropna(subset="percent")  # noqa: SLF001
    solved = frozenset(cf.markets.index[cf.markets.converged])
    return Column(
        model=cf.demand,
        params=effects["percent"],
        bse=effects["error"],
        pvalues=pd.Series(np.nan, effects.index),
        statistics={"Markets solved": len(solved)},
        notes=Notes(cf.notes),
        changes=Changes(effects["percent_lower"], effects["percent_upper"], cf.description, cf.assumed, solved),
    )


def _of_statistic(statistic: Bootstrap | DeltaMethod) -> Column:
    """Its stars are those of the test by its standard error, which the table shows."""
    names = _distinct([title_of(label) for label in statistic.estimate.index])
    params = statistic.estimate.set_axis(names)
    bse = statistic.bse.set_axis(names)
    df = statistic.df if isinstance(statistic, DeltaMethod) else None
    method = "delta method" if isinstance(statistic, DeltaMethod) else f"{statistic.kind} bootstrap"
    return Column(
        model="Statistic",
        params=params,
        bse=bse,
        pvalues=p_values(params / bse.where(bse > 0), df),
        statistics={"Standard errors": method},
        notes=Notes(statistic.notes),
        ends=statistic.conf_int().set_axis(names),
    )


def _of_other_package(fit: Any) -> Column:
    """A fit of statsmodels, whose errors are `bse`, or of linearmodels, whose errors are `std_errors`."""
    errors = getattr(fit, "bse", getattr(fit, "std_errors", None))
    model = getattr(fit, "model", fit)
    if errors is None or np.ndim(fit.params) != 1:
        raise DataError(f"`compare` takes fits of one equation with standard errors, not this {type(fit).__name__}.")
    labels = fit.params.index if isinstance(fit.params, pd.Series) else model.data.param_names
    names = _distinct([title_of(label) for label in labels])
    statistics = {"Method": type(model).__name__, "Standard errors": getattr(fit, "cov_type", None)}
    if hasattr(fit, "nobs"):
        statistics["Observations"] = int(fit.nobs)
    return Column(
        model=type(model).__name__,
        params=pd.Series(np.asarray(fit.params, float), names),
        bse=pd.Series(np.asarray(errors, float), names),
        pvalues=pd.Series(np.asarray(fit.pvalues, float), names),
        statistics=statistics,
        ends=pd.DataFrame(np.asarray(fit.conf_int(), float), names) if hasattr(fit, "conf_int") else None,
    )


def _distinct(names: list[str]) -> pd.Index:
    index = pd.Index(names)
    if index.has_duplicates:
        raise DataError(f"A result has several rows named {index[index.duplicated()][0]!r}. Give each its own name.")
    return index
