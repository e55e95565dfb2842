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
from bundlereg.inference.bound_sets import BoundSets
from bundlereg.inference.confidence import critical_value, p_values, percentile_frame, require_level
from bundlereg.inference.unconstrained import unconstrained
from bundlereg.inference.weak import WeakSets
from bundlereg.notes import Notes
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.report import fit_summary, marks
from bundlereg.report.rows import Shown
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_choice
from bundlereg.results import exogeneity, hypotheses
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
        estimate = fit.estimate
        self._estimate = estimate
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
        #: The names of the endogenous terms.
        self.endogenous = list(estimate.identification.endogenous)
        #: The names of the excluded instruments that were used.
        self.instruments = list(estimate.identification.instruments)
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

    @property
    def df_model(self) -> int:
        """Demand's free parameters and absorbed effects, less one if they span a constant, as in statsmodels."""
        if not self.internals.estimator.has_regression:
            raise DataError("A calibration has no regression, so it has no `df_model`. Its `targets` show the fit.")
        sample = self.internals.sample
        free = self.params.index.drop(list(self._estimate.fixed))
        x = sample.design.columns([name for name in sample.design.names if name in free])
        ones = np.ones(self.nobs)
        has_constant = bool(sample.absorber.effects) or np.allclose(x @ np.linalg.lstsq(x, ones)[0], ones)
        return self.nobs - self.df_resid - int(has_constant)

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
        return p_values(self.tvalues, self._estimate.df_tests)

    def conf_int(self, alpha: float = 0.05, kind: IntervalKind = "normal") -> pd.DataFrame:
        """Intervals of level 1 - `alpha`, in columns 0 and 1.

        Args:
            alpha: One less the level.
            kind: `"normal"`, in which a `sigma` near zero goes by its square; `"percentile"`, for a bootstrap fit;
                `"boundary"`, which holds where constraints bind; `"weak"`, which holds however weak the
                instruments, and is infinite where they set no bound; or, for `ZeroShareBounds`, `"set"`, which covers
                a parameter that is only set-identified.
        """
        require_level(alpha)
        require_choice("kind", kind, IntervalKind)
        ends = self._intervals(alpha, kind)
        ends.loc[ends.index.isin(self._estimate.ran_away)] = np.nan
        return ends

    def _intervals(self, alpha: float, kind: str) -> pd.DataFrame:
        estimate = self._estimate
        params = self.params
        if kind != "normal" and self.internals.drawn is not None:
            self.internals.require_estimate(f"intervals of `kind={kind!r}`")
        if kind == "weak":
            return WeakSets.of(self.internals.estimator, estimate).intervals(alpha, self.notes)
        if kind == "set":
            return BoundSets.of(self.internals.estimator, estimate, alpha).intervals(self.notes)
        if kind == "boundary":
            each_parameter = np.eye(len(params))
            lower, upper = self._boundary_ends(each_parameter, self._floor(), alpha)
            return pd.DataFrame({0: lower, 1: upper}, params.index)
        if kind == "percentile":
            if estimate.draws is None:
                raise DataError("Percentile intervals need bootstrap draws. Fit with `cov_type='bootstrap'`.")
            return percentile_frame(pd.DataFrame(estimate.draws, columns=params.index), alpha)
        return self._normal_intervals(alpha)

    def _normal_intervals(self, alpha: float) -> pd.DataFrame:
        """The estimate plus or minus c standard errors, where c is the critical value.

        A standard deviation sigma near zero is normal only in its square. Its interval is the root of that square's,

            sigma^2 plus or minus c se(sigma^2),  cut off at zero.

        In a bootstrap fit it runs instead from zero to the upper percentile of the draws' absolute values.
        """
        estimate = self._estimate
        params = self.params
        half_width = self.bse * critical_value(alpha, estimate.df_tests)
        table = pd.DataFrame({0: params - half_width, 1: params + half_width})
        for name, error_ratio in estimate.squared.items():  # se(sigma^2) / se(sigma)
            if estimate.draws is None:
                ends_of_square = params[name] ** 2 + np.array([-1, 1]) * error_ratio * half_width[name]
                table.loc[name] = np.sqrt(np.maximum(ends_of_square, 0))
            else:
                drawn = np.abs(estimate.draws[:, params.index.get_loc(name)])
                table.loc[name] = [0, np.nanquantile(drawn, 1 - alpha / 2)]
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

    def f_test(self, r_matrix: Any, **options: Any) -> Any:
        """`wald_test` as an F statistic, whatever the kind of errors."""
        return hypotheses.f_test(self.internals, r_matrix, options)

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, combine_terms: Any = None, scalar: bool = True
    ) -> Any:
        """statsmodels' table of joint tests, one for each term of the formula, that its free coefficients are zero.

        Args:
            skip_single: Leave out the terms that have one column.
            extra_constraints: Further rows, as pairs of a name and a hypothesis, such as one on the nests.
            combine_terms: For each of these names, a row that tests all the terms which contain it.
            scalar: Taken for statsmodels' sake. The table always holds numbers.
        """
        return hypotheses.wald_test_terms(self.internals, skip_single, extra_constraints, combine_terms)

    def endogeneity_test(self) -> ChiSquareTest:
        """The control-function test that all price terms are exogenous, with the fit's errors.

        Nest shares and other endogenous terms keep their instruments. If a price coefficient is fixed, the test takes
        its value as true.
        """
        return exogeneity.endogeneity_test(self.internals)

    def instrument_test(self, terms: str | list[str]) -> ChiSquareTest:
        """The C test that some instruments are valid, given that the rest are, with the fit's errors.

        Args:
            terms: Terms of the formula, such as `"hausman_iv"` or `"nest_sums(x)"`, or names in `instruments`. An
                exogenous regressor may be among them. Write an instrument of the cost equation as `"supply[z]"`.
        """
        return exogeneity.instrument_test(self.internals, terms)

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

    def summary(
        self,
        alpha: float = 0.05,
        *,
        keep: Any = None,
        drop: Any = None,
        digits: int | None = None,
        title: str | None = None,
    ) -> Summary:
        """The coefficients, diagnostics and notes. Print it, or call `as_latex()`, `as_markdown()` or `as_frame()`.

        Args:
            alpha: One less the level of the intervals.
            keep: The coefficients to show, as in `compare`.
            drop: Those to leave out.
            digits: Decimal places.
            title: Another title.
        """
        usual_title = f"{type(self.model).__name__} demand, by {self._estimate.method}"
        shown = Shown.read(usual_title, keep=keep, drop=drop, digits=digits, title=title)
        ends, about_intervals = self._summary_intervals(alpha)
        estimate = self._estimate
        rows = shown.rows(self._tidy(ends))
        letter = "z" if estimate.df_tests is None else "t"
        table = fit_summary.coefficient_table(rows, marks.of(estimate), letter, alpha, shown.digits)
        if self.targets is not None:
            table = table[["coef"]]
        facts = self.notes.state() | fit_summary.facts(self.internals, self.model.formula) | about_intervals
        facts |= self._economic_facts
        return Summary(shown.title, facts, [table, *fit_summary.diagnostic_tables(estimate)], list(self.notes))

    @cached_property
    def _economic_facts(self) -> dict[str, str]:
        """What the summary says of demand and costs. An estimate alone says nothing."""
        return {}

    def _summary_intervals(self, alpha: float) -> tuple[pd.DataFrame, dict[str, str]]:
        """The intervals that the summary shows, and any fact that says of what kind they are."""
        estimate = self._estimate
        is_constrained = estimate.options.constrained and estimate.covariance is not None
        if is_constrained and self._shows_boundary_intervals:
            return self.conf_int(alpha, "boundary"), {"Intervals": "Valid at a boundary"}
        return self.conf_int(alpha), {}

    @property
    def _shows_boundary_intervals(self) -> bool:
        """They need the unconstrained fit, which is quick for a linear model."""
        return self.internals.estimator.is_linear

    def _tidy(self, ends: pd.DataFrame) -> pd.DataFrame:
        columns = {"estimate": self.params, "std.error": self.bse, "statistic": self.tvalues, "p.value": self.pvalues}
        table = pd.DataFrame(columns | {"conf.low": ends[0], "conf.high": ends[1]}, self.params.index)
        undetermined = self._undetermined
        if undetermined:
            table["note"] = [undetermined.get(name, "") for name in table.index]
        return table.rename_axis("term")

    @property
    def _undetermined(self) -> dict[str, str]:
        return marks.undetermined(self._estimate)

    def _held_covariance(self) -> pd.DataFrame:
        """The covariance, with zeros for a parameter that ran away. The others' errors take that one as fixed."""
        names = self._estimate.params.index
        covariance = self._estimate.covariance
        return pd.DataFrame(np.nan if covariance is None else covariance.copy(), names, names)

    @cached_property
    def _unconstrained(self) -> "Inference":
        fit = self.internals
        return Inference(self.model, replace(fit, estimate=unconstrained(fit.estimator, fit.estimate)))

    def _floor(self) -> Floats:
        """Zero for each parameter that has the constraint -theta <= 0 to itself, and minus infinity for the others."""
        family = self.internals.family
        constraints = family.constraints()  # matrix @ theta <= bound
        is_sign_constraint = (constraints.bound == 0) & (np.count_nonzero(constraints.matrix, axis=1) == 1)
        floor = pd.Series(-np.inf, self.params.index)
        for row in constraints.matrix[is_sign_constraint]:
            if row.sum() < 0:
                floor[family.names[row.argmin()]] = 0
        return floor.to_numpy()

    def _boundary_ends(self, weights: Floats, floor: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Intervals for the combinations `weights @ params`, each of which the constraints keep above its `floor`.

        The unconstrained estimate is normal wherever the truth lies. The boundary interval spans its interval and
        the constrained estimate's, because the first alone covers too rarely when the instruments are weak.
        """
        require_level(alpha)
        if self.internals.drawn is not None:  # other parameters than the estimate have no errors
            return np.full(len(weights), np.nan), np.full(len(weights), np.nan)
        unconstrained_lower, unconstrained_upper = _normal_ends(self._unconstrained, weights, alpha)
        own_lower, own_upper = _normal_ends(self, weights, alpha)
        estimate = weights @ self.params.to_numpy()
        # With `cov_type=None` the fit's own ends are missing, and the estimate stands in for them.
        lower = np.minimum(unconstrained_lower, np.fmin(own_lower, estimate))
        upper = np.maximum(unconstrained_upper, np.fmax(own_upper, estimate))
        if self._estimate.options.constrained:
            # The interval stops at the floor, but always holds the estimate.
            lower = np.maximum(lower, np.minimum(floor, estimate))
        return lower, upper

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name != "internals"]


def _normal_ends(res: Inference, weights: Floats, alpha: float) -> tuple[Floats, Floats]:
    """For each row w of `weights`, the ends w'b - c sqrt(w'Vw) and w'b + c sqrt(w'Vw), at the critical value c."""
    centre = weights @ res.params.to_numpy()
    variance = np.einsum("ij,jk,ik->i", weights, res._held_covariance(), weights)  # noqa: SLF001
    error = np.sqrt(np.maximum(variance, 0))  # rounding can take a zero variance below zero
    half_width = critical_value(alpha, res.internals.estimate.df_tests) * error
    return centre - half_width, centre + half_width
