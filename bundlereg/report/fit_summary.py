"""The summary of a fit: its facts, coefficients and diagnostics."""

import re
from typing import Any

import pandas as pd

from bundlereg.economy.key_figures import Judged
from bundlereg.errors import counted, listing, percent
from bundlereg.estimators.estimate import Estimate
from bundlereg.fitting.fit import Fit
from bundlereg.report.rounding import coefficients, number, outcome_of, rounded, with_decimals

#: An objective or a gradient below this is zero for a reader, and its digits are noise. `glance()` has them.
_NEGLIGIBLE = 1e-4
#: By column of the first stage: its heading and its decimals.
_FIRST_STAGE = {"partial_r2": ("partial R2", 3), "f": ("F", 1), "conditional_f": ("conditional F", 1)}


def facts(fit: Fit, formula: str) -> dict[str, str]:
    estimate = fit.estimate
    design = fit.sample.design
    lines = {
        "Formula": " ".join(formula.split()),
        "Observations": f"{design.nobs:,} in {counted(len(fit.sample.markets), 'market')}",
    }
    if fit.sample.observed.subset is not None:
        lines["Subset"] = str(fit.sample.observed.subset)
    if estimate.matched.targets is None:
        lines["Covariance"] = estimate.cov_type
        lines["Endogenous"] = listing(estimate.identification.endogenous, 40)
        lines["Instruments"] = _by_term(estimate.identification.instruments)
    if design.effects:
        lines["Absorbed"] = ", ".join(f"{name} ({levels.groups.count:,})" for name, levels in design.effects.items())
    lines |= estimate.matched.facts
    test = estimate.identification.overidentification
    if test is not None:
        lines[test.name] = outcome_of(test)
    for name, value in estimate.details.items():
        title = name if name == "r_max" else name.replace("_", " ").capitalize()
        lines[title] = _detail(name, value)
    if fit.sample.observed.weights:
        lines["Weights"] = fit.sample.observed.weights
    if estimate.details or not estimate.converged:
        lines["Converged"] = "yes" if estimate.converged else "NO"
    return lines


def economics(judged: Judged) -> dict[str, str]:
    """The line with those figures of `economics()` that can be had."""
    if not len(judged.markets):
        return {"Economics": "The markets are too large to show these at once. Call `res.economics()`."}
    parts = [
        f"{name} {number(value, 3) if name == 'median own elasticity' else percent(value)}"
        for name, value in judged.figures.dropna().items()
    ]
    return {"Economics": (", ".join(parts) or "not available") + judged.where}


def coefficient_table(
    tidy: pd.DataFrame, marks: dict[str, str], letter: str, alpha: float, digits: int | None
) -> pd.DataFrame:
    """Rows of `tidy`, by term, under statsmodels' headings. A mark stands in place of an error, test and interval."""
    figures = tidy[["estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"]].rename_axis(None)
    marked = figures.index.isin(marks)
    figures.loc[marked, "std.error":] = float("nan")
    text = coefficients(figures.drop(columns=["statistic", "p.value"]), figures["std.error"], digits)
    text.loc[marked, "std.error"] = figures.index[marked].map(marks)
    columns = {
        "coef": text["estimate"],
        "std err": text["std.error"],
        letter: figures["statistic"].apply(with_decimals, decimals=2),
        f"P>|{letter}|": figures["p.value"].apply(with_decimals, decimals=3),
        f"[{alpha / 2:g}": text["conf.low"],
        f"{1 - alpha / 2:g}]": text["conf.high"],
    }
    return pd.DataFrame(columns)


def diagnostic_tables(estimate: Estimate) -> list[pd.DataFrame]:
    """The fit of any targets and micro moments, and the first stage."""
    tables = []
    if estimate.matched.targets is not None:
        tables.append(rounded(estimate.matched.targets).rename_axis(""))
    if estimate.matched.micro is not None:
        micro = rounded(estimate.matched.micro, estimate.matched.micro["std_err"])
        tables.append(micro.rename(columns={"std_err": "std err"}).rename_axis("Micro moment"))
    if estimate.identification.first_stage is not None:
        columns = {
            heading: rounded(estimate.identification.first_stage[[name]], fewest=decimals, figures=1)[name]
            for name, (heading, decimals) in _FIRST_STAGE.items()
        }
        tables.append(pd.DataFrame(columns).rename_axis("First stage"))
    return tables


def _detail(name: str, value: Any) -> str:
    if name == "share_of_zeros":
        return f"{100 * value:.3g}%"
    if not isinstance(value, float):
        return f"{value:,}"
    return f"< {_NEGLIGIBLE}" if 0 < value < _NEGLIGIBLE else number(value, 4)


def _by_term(names: tuple[str, ...]) -> str:
    """Column names, with the many that one term makes shown as that term and a count."""
    terms: dict[str, list[str]] = {}
    for name in names:
        terms.setdefault(re.sub(r"\[[^\[\]]*\]", "", name), []).append(name)
    shown = [columns[0] if len(columns) == 1 else f"{term} ({len(columns)} columns)" for term, columns in terms.items()]
    return ", ".join(shown) or "none"
