"""The members that statsmodels and broom users expect: coefficients, errors, tests and tables."""

from dataclasses import astuple, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.choices import IntervalKind
from bundlereg.errors import DataError
from bundlereg.fitting.fit import Fit
from bundlereg.inference.confidence import critical_value, percentile_frame, require_level
from bundlereg.inference.unconstrained import unconstrained
from bundlereg.inference.weak import WeakSets
from bundlereg.notes import Notes
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.report import fit_summary, marks
from bundlereg.report.rows import chosen
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_choice
from bundlereg.results import hypotheses
from bundlereg.results.record import Call


class Described(Protocol):
    """A model, as results and statsmodels' tables see it."""

    formula: str
    call: Call

    @property
    def exog_names(self) -> list[str]: ...


class Inference(Tabulated):
    """An estimate and its uncertainty."""

    def __init__(self, model: Described, fit: Fit) -> None:
        self.model = model
        self.internals = fit
        self._estimate = estimate = fit.estimate
        #: The remarks under the summary, including every warning.
        self.notes = Notes(fit.notes)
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
        self.endogenous, self.instruments = (
            list(estimate.identification.endogenous),
            list(estimate.identification.instruments),
        )
        #: By endogenous term: `partial_r2`, `f`, and the Sanderson-Windmeijer `conditional_f`. None without
        #: instruments.
        self.first_stage: pd.DataFrame | None = estimate.identification.first_stage
        #: Hansen's J or Sargan's test. None unless there are more instruments than endogenous terms.
        self.overidentification: ChiSquareTest | None = estimate.identification.overidentification
        #: Each micro moment's `target`, `fitted` value and the survey's `std_err`. None without any.
        self.micro: pd.DataFrame | None = estimate.matched.micro
        #: Each `target` of a calibration, and its `fitted` value. None for an estimate.
        self.targets: pd.DataFrame | None = estimate.matched.targets

    @property
    def params(self) -> pd.Series:
        """The estimates by name: the linear ones, then the model's own. Fixed ones are included."""
        return self._estimate.params.copy()

    def cov_params(self) -> pd.DataFrame:
        """The parameters' covariance: zero for fixed ones, and missing for one that ran away or `cov_type=None`."""
        covariance = self._held_covariance()
        ran_away = list(self._estimate.ran_away)
        covariance.loc[ran_away, :] = np.nan
        covariance.loc[:, ran_away] = np.nan
        return covariance

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self._estimate.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error; missing if it is fixed, ran away or is only set-identified."""
        testable = (self.bse > 0) & ~self.params.index.isin(self._undetermined)
        return self.params / self.bse.where(testable)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, against zero."""
        from scipy import special

        size = -self.tvalues.abs()
        df = self._estimate.df_tests
        tail = special.ndtr(size) if df is None else special.stdtr(df, size)
        return pd.Series(2 * tail, size.index)

    def conf_int(self, alpha: float = 0.05, kind: IntervalKind = "normal") -> pd.DataFrame:
        """Intervals of level 1 - `alpha`, in columns 0 and 1.

        Args:
            alpha: One less the level.
            kind: `"normal"`, in which a `sigma` near zero goes by its square; `"percentile"`, for a bootstrap fit;
                `"boundary"`, which holds where constraints bind; or `"weak"`, which holds however weak the
                instruments, and is infinite where they set no bound.
        """
        require_level(alpha)
        require_choice("kind", kind, IntervalKind)
        ends = self._intervals(alpha, kind)
        ends.loc[ends.index.isin(self._estimate.ran_away)] = np.nan
        return ends

    def _intervals(self, alpha: float, kind: str) -> pd.DataFrame:
        estimate = self._estimate
        params = self.params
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
        return hypotheses.t_test(self.internals, r_matrix, options)

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """statsmodels' joint test of linear hypotheses, such as `"air = 0, mpd = 0"`."""
        return hypotheses.wald_test(self.internals, r_matrix, options)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per parameter, with broom's column names.

        If some parameter ran away or is only set-identified, a last column, `note`, says which.
        """
        return self._tidy(self.conf_int(alpha)).reset_index()

    def checks(self) -> pd.DataFrame:
        """One row for each check that applies to this fit: its `code`, its `status` and the `detail` of what it found.

        The status is `"ok"`, `"warning"` or `"not made"`. Warnings on the data as they were read have a row too.
        """
        verdicts = self.internals.verdicts
        checked = {verdict.code for verdict in verdicts}
        others = [
            (note.code, "warning", str(note)) for note in self.internals.notes if note.code not in (None, *checked)
        ]
        return pd.DataFrame([*others, *map(astuple, verdicts)], columns=["code", "status", "detail"])

    def glance(self) -> pd.DataFrame:
        """The fit in one row."""
        estimate = self._estimate
        test = self.overidentification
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
        return self._summary(self.conf_int(alpha), alpha, keep, drop)

    def _summary(self, ends: pd.DataFrame, alpha: float, keep: Any, drop: Any) -> Summary:
        estimate = self._estimate
        rows = self._tidy(ends).loc[chosen(list(self.params.index), keep, drop)]
        letter = "z" if estimate.df_tests is None else "t"
        table = fit_summary.coefficient_table(rows, marks.of(estimate), letter, alpha)
        if self.targets is not None:
            table = table[["coef"]]
        title = f"{type(self.model).__name__} demand, by {estimate.method}"
        facts = self.notes.state() | fit_summary.facts(self.internals, self.model.formula)
        return Summary(title, facts, [table, *fit_summary.diagnostic_tables(estimate)], list(self.notes))

    def _tidy(self, ends: pd.DataFrame) -> pd.DataFrame:
        columns = {"estimate": self.params, "std.error": self.bse, "statistic": self.tvalues, "p.value": self.pvalues}
        table = pd.DataFrame(columns | {"conf.low": ends[0], "conf.high": ends[1]}, self.params.index)
        if undetermined := self._undetermined:
            table["note"] = [undetermined.get(name, "") for name in table.index]
        return table.rename_axis("term")

    @property
    def _undetermined(self) -> dict[str, str]:
        return marks.undetermined(self._estimate)

    def _held_covariance(self) -> pd.DataFrame:
        """With zeros for a parameter that ran away, which the others' errors take as held where it stopped."""
        names = self._estimate.params.index
        covariance = self._estimate.covariance
        return pd.DataFrame(np.nan if covariance is None else covariance.copy(), names, names)

    @cached_property
    def _unconstrained(self) -> "Inference":
        fit = self.internals
        return Inference(self.model, replace(fit, estimate=unconstrained(fit.estimator, fit.estimate)))

    def _floor(self) -> Floats:
        """The least value that the constraints leave each parameter by itself."""
        limits = self.internals.family.constraints()
        floor = pd.Series(-np.inf, self.params.index)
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
        floor = floor if self._estimate.options.constrained else np.full_like(estimate, -np.inf)
        # With `cov_type=None` the fit's own ends are missing, and the estimate stands in for them.
        low = np.minimum(low, np.fmin(own_low, estimate))
        high = np.maximum(high, np.fmax(own_high, estimate))
        return np.maximum(low, np.minimum(floor, estimate)), high

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name != "internals"]


def _normal_ends(fit: Inference, weights: Floats, alpha: float) -> tuple[Floats, Floats]:
    centre = weights @ fit.params.to_numpy()
    variance = np.einsum("ij,jk,ik->i", weights, fit._held_covariance(), weights)  # noqa: SLF001
    half = critical_value(alpha, fit.internals.estimate.df_tests) * np.sqrt(np.maximum(variance, 0))
    return centre - half, centre + half
