"""The members that statsmodels and broom users expect: coefficients, errors, tests and tables."""

import re
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.checks import require_choice
from bundlereg.errors import DataError, Notes, counted, listing
from bundlereg.estimators.fit import Fit
from bundlereg.estimators.weak import WeakSets
from bundlereg.numerics.diagnostics import ChiSquareTest
from bundlereg.numerics.spread import percentile_frame
from bundlereg.results.confidence import critical_value, require_level
from bundlereg.results.record import Call
from bundlereg.results.rows import chosen
from bundlereg.results.summary import Summary, Tabulated, number


class Described(Protocol):
    """A model, as results and statsmodels' tables see it."""

    formula: str
    call: Call

    @property
    def exog_names(self) -> list[str]: ...


class Inference(Tabulated):
    """An estimate and its uncertainty."""

    def __init__(self, model: Described, fit: Fit) -> None:
        self.model, self.internals = model, fit
        self._estimate = estimate = fit.estimate
        #: The remarks under the summary, including every warning.
        self.notes = Notes(estimate.notes)
        #: The rows of the regression.
        self.nobs: int = fit.sample.design.nobs
        #: `nobs` less the free parameters and the absorbed effects.
        self.df_resid: int = estimate.df_resid
        #: False if a search or an iteration stopped short. A note then says why.
        self.converged: bool = estimate.converged
        #: The kind of covariance, as the summary names it.
        self.cov_type: str = estimate.cov_type
        #: The minimised objective and its gradient, for an estimator that searches. Otherwise None.
        self.objective: float | None = estimate.details.get("objective")
        self.gradient: pd.Series | None = estimate.gradient
        #: The names of the endogenous terms, and of the excluded instruments that were used.
        self.endogenous, self.instruments = list(estimate.endogenous), list(estimate.instruments)
        #: By endogenous term: `partial_r2`, `f`, and the Sanderson-Windmeijer `conditional_f`. None without
        #: instruments.
        self.first_stage: pd.DataFrame | None = estimate.first_stage
        #: Hansen's J or Sargan's test. None unless there are more instruments than endogenous terms.
        self.overidentification: ChiSquareTest | None = estimate.overidentification
        #: Each micro moment's `target`, `fitted` value and the survey's `std_err`. None without any.
        self.micro: pd.DataFrame | None = estimate.micro
        #: Each `target` of a calibration, and its `fitted` value. None for an estimate.
        self.targets: pd.DataFrame | None = estimate.targets

    @property
    def params(self) -> pd.Series:
        """The estimates by name: the linear ones, then the model's own. Fixed ones are included."""
        return self._estimate.params.copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the parameters: zero for fixed ones, and missing with `cov_type=None`."""
        names, covariance = self._estimate.params.index, self._estimate.covariance
        return pd.DataFrame(np.nan if covariance is None else covariance.copy(), names, names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self._estimate.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error; missing for a fixed one."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, against zero."""
        from scipy import special

        size, df = -self.tvalues.abs(), self._estimate.df_tests
        return 2 * (special.ndtr(size) if df is None else special.stdtr(df, size))

    def conf_int(self, alpha: float = 0.05, kind: str = "normal") -> pd.DataFrame:
        """Intervals of level 1 - `alpha`, in columns 0 and 1.

        Args:
            alpha: One less the level.
            kind: `"normal"`, in which a `sigma` near zero goes by its square; `"percentile"`, for a bootstrap fit;
                `"boundary"`, which holds where constraints bind; or `"weak"`, which holds however weak the
                instruments, and is infinite where they set no bound.
        """
        require_level(alpha)
        require_choice("kind", kind, ["normal", "percentile", "boundary", "weak"])
        estimate, params = self._estimate, self.params
        if kind == "weak":
            return WeakSets.of(self.internals.estimator, estimate).intervals(alpha, self.notes)
        if kind == "boundary":
            return pd.DataFrame(
                np.column_stack(self._boundary_ends(np.eye(len(params)), self._floor(), alpha)), params.index
            )
        if kind == "percentile":
            if estimate.draws is None:
                raise DataError("Percentile intervals need bootstrap draws. Fit with `cov_type='bootstrap'`.")
            return percentile_frame(pd.DataFrame(estimate.draws, columns=params.index), alpha)
        half = self.bse * critical_value(alpha, estimate.df_tests)
        table = pd.DataFrame({0: params - half, 1: params + half})
        for name, slope in estimate.squared.items():
            if estimate.draws is not None:
                table.loc[name] = (
                    0,
                    np.nanquantile(np.abs(estimate.draws[:, params.index.get_loc(name)]), 1 - alpha / 2),
                )
            else:
                table.loc[name] = np.sqrt(np.maximum(params[name] ** 2 + np.array([-1, 1]) * slope * half[name], 0))
        return table

    def critical_value(self, alpha: float = 0.05) -> float:
        """How many standard errors a two-sided interval extends, under the normal or t distribution of this fit."""

        require_level(alpha)
        return critical_value(alpha, self._estimate.df_tests)

    def t_test(self, r_matrix: Any, **options: Any) -> Any:
        """statsmodels' test of linear hypotheses one by one, such as `"mu[region] = mu[size_class]"`."""
        return self._test("t_test", r_matrix, options)

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """statsmodels' joint test of linear hypotheses, such as `"air = 0, mpd = 0"`."""
        return self._test("wald_test", r_matrix, {"scalar": True} | options)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per parameter, with broom's column names."""
        low, high = self.conf_int(alpha).T.to_numpy()
        columns = {"estimate": self.params, "std.error": self.bse, "statistic": self.tvalues, "p.value": self.pvalues}
        return pd.DataFrame(columns | {"conf.low": low, "conf.high": high}).rename_axis("term").reset_index()

    def glance(self) -> pd.DataFrame:
        """The fit in one row."""
        estimate, test = self._estimate, self.overidentification
        row = {
            "model": type(self.model).__name__,
            "method": estimate.method,
            "cov_type": self.cov_type,
            "nobs": self.nobs,
            "markets": len(self.internals.sample.markets),
            "df_resid": self.df_resid,
            "converged": self.converged,
            "min_conditional_f": np.nan if self.first_stage is None else self.first_stage["conditional_f"].min(),
            "overid_statistic": np.nan if test is None else test.statistic,
            "overid_pvalue": np.nan if test is None else test.pvalue,
        }
        return pd.DataFrame([row | estimate.details])

    def summary(self, alpha: float = 0.05, *, keep: Any = None, drop: Any = None) -> Summary:
        """The coefficients, diagnostics and notes. Print it, or call `as_html()` or `as_latex()`.

        `keep` and `drop` choose the coefficients, as in `compare`.
        """
        estimate, effects = self._estimate, self.internals.sample.design.effects
        facts = self.notes.state() | {
            "Formula": " ".join(self.model.formula.split()),
            "Observations": f"{self.nobs:,} in {counted(len(self.internals.sample.markets), 'market')}",
            "Covariance": self.cov_type,
            "Endogenous": listing(estimate.endogenous, 40),
            "Instruments": _by_term(estimate.instruments),
        }
        if effects:
            facts["Absorbed"] = ", ".join(f"{name} ({levels.groups.count:,})" for name, levels in effects.items())
        facts |= estimate.facts
        if self.overidentification is not None:
            facts[self.overidentification.name] = str(self.overidentification)
        for name, value in estimate.details.items():
            facts[name if name == "r_max" else name.replace("_", " ").capitalize()] = (
                number(value, 7) if isinstance(value, float) else f"{value:,}"
            )
        if weights := self.internals.sample.observed.weights:
            facts["Weights"] = weights
        if estimate.details or not self.converged:
            facts["Converged"] = "yes" if self.converged else "NO"
        letter, (low, high) = "z" if estimate.df_tests is None else "t", self.conf_int(alpha).T.to_numpy()
        table = pd.DataFrame({"coef": self.params.map(number), "std err": self.bse.map(lambda v: number(v, 4))})
        table[letter], table[f"P>|{letter}|"] = _rounded(self.tvalues, 2), _rounded(self.pvalues, 3)
        table[f"[{alpha / 2:g}"], table[f"{1 - alpha / 2:g}]"] = ([number(v, 4) for v in end] for end in (low, high))
        table.loc[list(estimate.fixed), table.columns[1:]] = ["fixed", "", "", "", ""]
        tables = [table := table.loc[chosen(list(table.index), keep, drop)]]
        if self.targets is not None:
            tables = [table[["coef"]], self.targets.map(number, digits=4).rename_axis("")]
            facts = {
                name: fact for name, fact in facts.items() if name not in ("Covariance", "Endogenous", "Instruments")
            }
        if self.micro is not None:
            tables.append(
                self.micro.map(number, digits=4).rename(columns={"std_err": "std err"}).rename_axis("Micro moment")
            )
        if self.first_stage is not None:
            columns = {"partial R2": ("partial_r2", 3), "F": ("f", 1), "conditional F": ("conditional_f", 1)}
            shown = {title: _rounded(self.first_stage[name], places) for title, (name, places) in columns.items()}
            tables.append(pd.DataFrame(shown).rename_axis("First stage"))
        return Summary(f"{type(self.model).__name__} demand, by {estimate.method}", facts, tables, list(self.notes))

    @cached_property
    def _unconstrained(self) -> "Inference":
        fit = self.internals
        return Inference(self.model, replace(fit, estimate=fit.estimator.unconstrained(fit.estimate)))

    def _floor(self) -> Floats:
        """The least value that the constraints leave each parameter by itself."""
        limits, floor = self.internals.family.constraints(), pd.Series(-np.inf, self.params.index)
        for row in limits.matrix[(limits.bound == 0) & (np.count_nonzero(limits.matrix, axis=1) == 1)]:
            if row.sum() < 0:
                floor[self.internals.family.names[row.argmin()]] = 0
        return floor.to_numpy()

    def _boundary_ends(self, weights: Floats, floor: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Intervals for linear combinations of the parameters, each known to be at least its `floor`.

        The unconstrained estimate is normal wherever the truth lies. The boundary interval spans its interval and
        the constrained estimate's, because the first alone covers too rarely when the instruments are weak.
        """
        require_level(alpha)
        (low, high), (own_low, own_high) = (_normal_ends(fit, weights, alpha) for fit in (self._unconstrained, self))
        estimate = weights @ self.params.to_numpy()
        floor = floor if self._estimate.options.constrained else -np.inf
        # With `cov_type=None` the fit's own ends are missing, and the estimate stands in for them.
        low, high = np.minimum(low, np.fmin(own_low, estimate)), np.maximum(high, np.fmax(own_high, estimate))
        return np.maximum(low, np.minimum(floor, estimate)), high

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name != "internals"]

    def _test(self, method: str, hypothesis: Any, options: dict[str, Any]) -> Any:
        if self._estimate.covariance is None:
            raise DataError("A test needs standard errors. Fit again with a `cov_type` other than None.")
        try:
            return getattr(self._statsmodels, method)(hypothesis, **options)
        except Exception as error:  # patsy and formulaic each raise errors of their own
            raise DataError(
                f"Cannot test {hypothesis!r}: {str(error).splitlines()[0]}. The parameters are "
                f"{listing(self.params.index, 30)}."
            ) from error

    @cached_property
    def _statsmodels(self) -> Any:
        from statsmodels.base.model import LikelihoodModelResults

        names = list(self.params.index)
        shell = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names), exog_names=names)
        results = LikelihoodModelResults(shell, self.params.to_numpy(), self._estimate.covariance)
        results.use_t = self._estimate.df_tests is not None
        results.df_resid = self._estimate.df_tests or self.df_resid
        return results


def _normal_ends(fit: Inference, weights: Floats, alpha: float) -> tuple[Floats, Floats]:
    centre, variance = weights @ fit.params.to_numpy(), np.einsum("ij,jk,ik->i", weights, fit.cov_params(), weights)
    half = critical_value(alpha, fit.internals.estimate.df_tests) * np.sqrt(np.maximum(variance, 0))
    return centre - half, centre + half


def _by_term(names: tuple[str, ...]) -> str:
    """Column names, with the many that one term makes shown as that term and a count."""
    terms: dict[str, list[str]] = {}
    for name in names:
        terms.setdefault(re.sub(r"\[[^\[\]]*\]", "", name), []).append(name)
    return ", ".join(of[0] if len(of) == 1 else f"{term} ({len(of)} columns)" for term, of in terms.items()) or "none"


def _rounded(values: pd.Series, places: int) -> pd.Series:
    return values.map(lambda value: "" if np.isnan(value) else f"{value:.{places}f}")
