"""Tests of the linear hypothesis R b = q, for estimates b whose covariance is V.

    t = (R b - q) / sqrt(R V R'),                for one restriction, which is a row of R;
    W = (R b - q)' (R V R')^-1 (R b - q),        for all of them together.

statsmodels computes both. This module first makes sure that R V R' can be inverted, and scales the restrictions so
that the answer does not depend on the parameters' units.
"""

import re
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.columns import as_list
from bundlereg.errors import DataError, IdentificationWarning, counted, listing, unknown
from bundlereg.fitting.fit import Fit
from bundlereg.formula.language.terms import is_intercept
from bundlereg.notes import Notes
from bundlereg.numerics.linear import factor
from bundlereg.report import marks
from bundlereg.require import require_choice, require_keywords

_T_KEYWORDS = ("cov_p", "use_t")
_F_KEYWORDS = ("cov_p", "invcov")
_WALD_KEYWORDS = ("cov_p", "invcov", "use_f", "df_constraints", "scalar")
_TERM_COLUMNS = ["statistic", "pvalue", "df_constraint"]
#: A restriction's variance is rounding error if it is below this part of the most that it could be, which is its value
#: if the parameters' errors all added up.
_NO_VARIANCE = 1e-14
#: The least eigenvalue of the restrictions' correlations that is not rounding error.
_SINGULAR = 1e-12
#: A restriction that follows from the others must state the value that they imply, up to this much rounding error.
_SAME_VALUE = 1e-8


def t_test(fit: Fit, hypothesis: Any, options: dict[str, Any]) -> Any:
    """Each restriction by itself. One without a variance, as on a fixed parameter, has a missing statistic."""
    require_keywords("`t_test`", options, _T_KEYWORDS)
    restrictions = _Restrictions.read(fit, hypothesis, options.get("cov_p"))
    test = restrictions.tested("t_test", options)
    is_testable = restrictions.are_testable
    # Indexing by () leaves a vector as it is, and makes a lone statistic a number.
    test.statistic = np.where(is_testable.reshape(np.shape(test.statistic)), test.statistic, np.nan)[()]
    test.tvalue = test.statistic
    test.pvalue = np.where(is_testable.reshape(np.shape(test.pvalue)), test.pvalue, np.nan)
    restrictions.review()
    return test


def wald_test(fit: Fit, hypothesis: Any, options: dict[str, Any]) -> Any:
    """All the restrictions together. Those that follow from the others are not counted."""
    require_keywords("`wald_test`", options, _WALD_KEYWORDS)
    restrictions = _Restrictions.read(fit, hypothesis, options.get("cov_p"))
    tested = restrictions
    if options.get("invcov") is None:
        restrictions.require_variances()
        tested = restrictions.standardised().distinct()
        if options.get("cov_p") is None:
            tested.require_enough_clusters()
        tested.require_full_rank()
    test = tested.tested("wald_test", {"scalar": True} | options)
    restrictions.review()
    return test


def f_test(fit: Fit, hypothesis: Any, options: dict[str, Any]) -> Any:
    """W over the number of restrictions, against the F distribution."""
    require_keywords("`f_test`", options, _F_KEYWORDS)
    return wald_test(fit, hypothesis, options | {"use_f": True})


def wald_test_terms(fit: Fit, skip_single: bool, extra_constraints: Any, combine_terms: Any) -> Any:
    """For each term of the formula, the test that its free coefficients are all zero."""
    from statsmodels.stats.contrast import WaldTestResults

    require_choice("skip_single", skip_single, bool)
    _require_errors(fit)
    estimate = fit.estimate
    regressors = fit.sample.design.regressors
    by_term: dict[str, list[str]] = {}
    for term, name in zip(regressors.terms, regressors.names):
        if name in estimate.params.index:
            by_term.setdefault(name if is_intercept(term) else str(term), []).append(name)
    chosen = [(term, names) for term, names in by_term.items() if len(names) > 1 or not skip_single]
    for part in as_list(combine_terms):
        combined = [name for term, names in by_term.items() if str(part) in term for name in names]
        if not combined:
            raise DataError(f"In `combine_terms`: {unknown('term', part, by_term)}")
        chosen.append((part, combined))

    rows = [(term, _test_of_term(fit, term, names)) for term, names in chosen]
    for pair in extra_constraints or []:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise DataError("`extra_constraints` lists pairs of a name and a hypothesis, as in `[('both', 'x, w')]`.")
        rows.append((pair[0], _row(wald_test(fit, pair[1], {}))))
    table = pd.DataFrame([row for _, row in rows], [term for term, _ in rows], _TERM_COLUMNS)
    if estimate.df_tests is None:
        return WaldTestResults(None, "chi2", None, table=table)
    return WaldTestResults(None, "F", None, table=table.assign(df_denom=float(estimate.df_tests)))


def _test_of_term(fit: Fit, term: str, names: list[str]) -> list[float]:
    """A term that is held, or that cannot be tested, has no statistic. The others' tests stand."""
    estimate = fit.estimate
    is_tested = estimate.params.index.isin(names) & ~estimate.params.index.isin(estimate.fixed)
    if is_tested.any():
        try:
            return _row(wald_test(fit, np.eye(len(is_tested))[is_tested], {}))
        except DataError as error:
            Notes().warn("invalid-test", f"The term `{term}` has no test. {error}", IdentificationWarning)
    return [np.nan, np.nan, int(is_tested.sum())]


def _row(test: Any) -> list[float]:
    restrictions = test.df_num if test.distribution == "F" else test.df_denom  # chi-squared has only the latter
    return [float(test.statistic), float(test.pvalue), int(restrictions)]


def _require_errors(fit: Fit) -> None:
    fit.require_estimate("tests")
    if fit.estimate.covariance is None:
        raise DataError("A test needs standard errors, and this result has none. Get them from `res.with_errors()`.")


def _without_backticks(hypothesis: Any, names: list[str]) -> Any:
    """A parameter may be quoted, as its column is in the formula. Backticks inside a parameter's name stay."""
    if not isinstance(hypothesis, str):
        return hypothesis
    any_name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(f"`({any_name})`|({any_name})", lambda match: match[1] or match[2], hypothesis)


@dataclass(frozen=True)
class _Restrictions:
    """The hypothesis R b = q. `weights` is R, with a row for each restriction, `values` is q, and `covariance` is V.

    `text` is the hypothesis as it was given, for messages.
    """

    fit: Fit
    text: str
    weights: Floats
    values: Floats
    covariance: Floats

    @classmethod
    def read(cls, fit: Fit, hypothesis: Any, covariance: Any) -> "_Restrictions":
        from patsy import DesignInfo

        names = list(fit.estimate.params.index)
        _require_errors(fit)
        assert fit.estimate.covariance is not None
        try:
            constraint = DesignInfo(names).linear_constraint(_without_backticks(hypothesis, names))
            covariance = np.array(fit.estimate.covariance if covariance is None else covariance, float)
            covariance = covariance.reshape(len(names), len(names))
        except Exception as error:  # patsy passes on whatever its parser and numpy raise
            raise DataError(
                f"Cannot test {hypothesis!r}: {str(error).splitlines()[0]}. The parameters are {listing(names, 30)}."
            ) from error
        # A parameter whose variance is missing is one more that cannot be tested, and must not spoil the others.
        is_missing = np.isnan(np.diag(covariance))
        covariance[is_missing, :] = 0
        covariance[:, is_missing] = 0
        involves_missing = (constraint.coefs[:, is_missing] != 0).any(axis=1, keepdims=True)
        weights = np.where(involves_missing, np.nan, constraint.coefs)
        return cls(
            fit=fit,
            text=repr(hypothesis),
            weights=weights,
            values=constraint.constants[:, 0],
            covariance=covariance,
        )

    @property
    def errors(self) -> Floats:
        """The standard errors of the parameters."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def variance(self) -> Floats:
        """R V R', the covariance of the restrictions."""
        return self.weights @ self.covariance @ self.weights.T

    @property
    def are_testable(self) -> Mask:
        """Whether each restriction has a variance."""
        largest_possible = (np.abs(self.weights) @ self.errors) ** 2
        return np.diag(self.variance) > _NO_VARIANCE * largest_possible

    def require_variances(self) -> None:
        if self.are_testable.all():
            return
        place = int(self.are_testable.argmin())
        raise DataError(
            f"Cannot test {self.text}: restriction {place + 1} has no standard error, as when its parameters were "
            "fixed, ran away or are held by a constraint. Leave it out, or fit again with them free."
        )

    def standardised(self) -> "_Restrictions":
        """Each restriction divided by its standard error. R V R' is then a correlation matrix, free of units."""
        errors = np.sqrt(np.diag(self.variance))
        return replace(self, weights=self.weights / errors[:, None], values=self.values / errors)

    def distinct(self) -> "_Restrictions":
        """Without the restrictions that follow from the others. Refuse those that contradict them."""
        # A parameter without variance is a constant, and moves to the right side.
        is_held = self.errors == 0
        right_side = self.values - self.weights[:, is_held] @ self.fit.estimate.params.to_numpy()[is_held]

        # The left sides, one to a column, with each parameter measured in its standard errors.
        left_sides = (self.weights * self.errors).T
        kept = factor.independent(left_sides, range(len(right_side)), np.linalg.norm(left_sides, axis=0))

        # Every left side is a combination of those that are kept. Its right side must be the same combination.
        combinations = np.linalg.lstsq(left_sides[:, kept], left_sides)[0].T
        discrepancy = np.abs(right_side - combinations @ right_side[kept])
        discrepancy[kept] = 0
        scale = 1 + np.abs(combinations) @ np.abs(right_side[kept])
        if (discrepancy > _SAME_VALUE * scale).any():
            raise DataError(
                f"Cannot test {self.text}: the restrictions contradict each other, or the fixed parameters. Test them "
                "one at a time with `t_test`."
            )
        return replace(self, weights=self.weights[kept], values=self.values[kept])

    def require_enough_clusters(self) -> None:
        """Refuse G or more restrictions with G clusters, whose scores sum to zero and so give V a rank of G - 1."""
        options = self.fit.estimate.options
        counts = [cluster.count for cluster in options.errors.clusters]
        if not counts and options.cov_type == "bootstrap":
            counts = [len(self.fit.sample.markets)]
        if counts and len(self.values) >= max(counts):
            raise DataError(
                f"Cannot test {counted(len(self.values), 'restriction')} together: errors from "
                f"{counted(max(counts), 'cluster')} allow {max(counts) - 1} at most. Test fewer at a time."
            )

    def require_full_rank(self) -> None:
        """Refuse a singular R V R'. The restrictions must be standardised, since the threshold has no units."""
        rank = int((np.linalg.eigvalsh(self.variance) > _SINGULAR).sum())
        if rank < len(self.values):
            raise DataError(
                f"Cannot test {counted(len(self.values), 'restriction')} together: their estimated covariance has rank "
                f"{rank}, as with few clusters or draws, a binding constraint, or nearly collinear terms. Test fewer."
            )

    def tested(self, method: str, options: dict[str, Any]) -> Any:
        """The result of statsmodels' `method`."""
        from statsmodels.base.model import LikelihoodModelResults

        estimate = self.fit.estimate
        names = list(estimate.params.index)
        # statsmodels asks a model for nothing here but the names of its parameters.
        model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names), exog_names=names)
        results = LikelihoodModelResults(model, estimate.params.to_numpy(), self.covariance)
        results.use_t = estimate.df_tests is not None
        results.df_resid = estimate.df_tests or estimate.df_resid
        try:
            with np.errstate(invalid="ignore"):
                return getattr(results, method)((self.weights, self.values), **options | {"cov_p": self.covariance})
        except (TypeError, ValueError) as error:
            raise DataError(f"Cannot test {self.text}: {str(error).splitlines()[0]}. Check the options.") from error

    def review(self) -> None:
        """Warn if they involve a parameter that the data do not determine."""
        estimate = self.fit.estimate
        used = estimate.params.index[np.any(np.abs(self.weights) > 0, axis=0)]
        involved = [f"{name} ({mark})" for name, mark in marks.undetermined(estimate).items() if name in used]
        if involved:
            Notes().warn(
                "invalid-test",
                f"This test is not valid, because the data give no one value for {listing(involved)}. Test only the "
                "other parameters.",
                IdentificationWarning,
            )
