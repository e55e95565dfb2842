"""The check of Hansen's J.

J rejects when an instrument is invalid or the model is wrong. It also rejects when its variance is too small, because
rows that it takes as independent are not. So the instruments are blamed only if no wider clustering clears them.

J is at most about the number of clusters, so with few of them its silence clears nothing. The check then says so.
"""

import numpy as np

from bundlereg.diagnostics import dependent_markets, standard_errors
from bundlereg.diagnostics.solution_facts import SolutionFacts
from bundlereg.errors import IdentificationWarning
from bundlereg.estimators.assessment import is_powerless
from bundlereg.notes import Finding, NotMade, Remedy, check
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.diagnostics import ChiSquareTest, overidentification

#: The level at which J warns. It takes little of the 5% that all warnings together may cost a sound fit.
LEVEL = 0.001
#: Other errors clear the instruments if under them J does not reject even at the usual level.
CLEARED = 0.05
#: J has little power unless the clusters are so many times its critical value at `LEVEL`. It is our rule of thumb.
ROOM_FOR_POWER = 3


def has_its_own_j(fit: SolutionFacts) -> bool:
    """A joint fit's J has the check `blocks-disagree`, and LIML's has `liml-no-remedy`."""
    has_test = fit.estimate.identification.overidentification is not None
    return has_test and standard_errors.has_errors(fit) and not fit.estimator.is_joint and not fit.options.k_class


@check("j-rejects", IdentificationWarning, applies=has_its_own_j)
def j_rejects(fit: SolutionFacts) -> Finding | NotMade | None:
    """J does not reject the instruments at the 0.1% level."""
    test = fit.estimate.identification.overidentification
    assert test is not None
    if not fit.estimate.converged or fit.evidence.stalls:
        return NotMade("J needs an estimate of every parameter.")
    if not test.pvalue < LEVEL and _has_little_power(test.df, fit.options.errors):
        return _inconclusive(fit, test.df)
    if np.isnan(test.pvalue):
        return NotMade("The variance of the spare moments is singular.")
    if test.pvalue < LEVEL and fit.evidence.binding:  # the fit's J then tests those constraints too
        test = _unconstrained_j(fit, fit.options.errors)
    if test is None or not test.pvalue < LEVEL:
        return None
    fact = f"J rejects (p = {test.pvalue:.2g})"
    if fit.options.fixed:
        return NotMade(f"{fact}, but it tests the values in `fixed=` too. Free them to judge the instruments.")
    if standard_errors.dependent_rows.code in fit.notes.codes:
        return NotMade(f"{fact}, but it takes dependent rows as independent. Cluster them as advised, and look again.")
    cleared = _cleared_by_other_errors(fit, fact)
    if cleared:
        return cleared
    if test.df > 1:
        advice = "Test those that you doubt with `res.instrument_test(terms)`, or fit without them"
    else:
        advice = "With one to spare, no test can say which is at fault. Fit without the one that you trust least"
    return Finding(
        f"{fact}: the instruments disagree, so some are invalid or the model is wrong. "
        f"{advice}, and see whether your answer moves. Missing effects or nests also make J reject, "
        "and so in a large sample do faults too small to matter.",
    )


def _has_little_power(df: int, errors: ErrorAssumption) -> bool:
    from scipy.special import chdtri

    return any(way.count < ROOM_FOR_POWER * chdtri(df, LEVEL) for way in errors.clusters)


def _inconclusive(fit: SolutionFacts, df: int) -> NotMade:
    """The verdict under too few clusters. It also stands under the summary if J rejects without them.

    That is no warning, since valid instruments give the same result wherever those clusters are needed.
    """
    fewest = min(way.count for way in fit.clusters)
    text = f"With {fewest} clusters J has little power."
    finer = tuple(way for way in fit.clusters if not _has_little_power(df, ErrorAssumption("robust", (way,))))
    test = None if fit.options.fixed else _unconstrained_j(fit, ErrorAssumption("robust", finer))
    if test is not None and test.pvalue < LEVEL:
        text += f" Without them it rejects (p = {test.pvalue:.2g})."
        if not is_powerless(df, fit.options.errors):  # or else J is blank, and a warning says why
            fit.notes.add(text)
    return NotMade(text)


def _cleared_by_other_errors(fit: SolutionFacts, fact: str) -> Finding | None:
    """The advice to use other errors, if there are some that allow for more and under which J does not reject."""
    ways = dict(zip(fit.options.cluster, fit.clusters))
    candidates = dependent_markets.wider_ways(fit.sample, ways)
    robust: dict[str, object] = {}
    if fit.options.cov_type == "nonrobust":
        candidates.insert(0, {})
        robust = {"cov_type": "robust"}
    for wider in candidates:
        errors = ErrorAssumption("robust", tuple(wider.values()))
        test = _unconstrained_j(fit, errors)
        if test is None or is_powerless(test.df, errors) or not _small_sample_p(test, errors) >= CLEARED:
            continue
        cluster = {"cluster": list(wider) if len(wider) > 1 else next(iter(wider))} if wider else {}
        remedy = Remedy("fit", **robust, **cluster)
        kind = f"clustered by {' and '.join(wider)}" if wider else "robust"
        verdict = "So the errors are a likelier fault than the instruments."
        if _has_little_power(test.df, errors):
            verdict = "So the errors may be at fault, though with so few clusters J cannot clear the instruments."
        return Finding(f"{fact}, but not when it is {kind}. {verdict} Use {remedy}.", remedy)
    return None


def _unconstrained_j(fit: SolutionFacts, errors: ErrorAssumption) -> ChiSquareTest | None:
    """J under some errors, with all parameters free. None if no moment is then to spare."""
    stage = fit.evidence.first_stage
    if stage is None or stage.residuals is None:
        return None
    return overidentification(stage.moments, stage.residuals, errors, root=None)


def _small_sample_p(test: ChiSquareTest, errors: ErrorAssumption) -> float:
    """J cannot exceed the number of clusters G, so with few of them the chi-squared would clear any instrument.

    As with Hotelling's T^2, J / G on k degrees of freedom has the distribution Beta(k / 2, (G - k) / 2).
    """
    from scipy.special import betaincc

    if not errors.clusters:
        return test.pvalue
    clusters = min(way.count for way in errors.clusters)
    return float(betaincc(test.df / 2, (clusters - test.df) / 2, min(test.statistic / clusters, 1)))
