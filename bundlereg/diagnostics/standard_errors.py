"""The checks of a solution that ask whether its standard errors hold."""

import numpy as np

from bundlereg.data.groups import Groups
from bundlereg.diagnostics import dependent_markets, lone_clusters, reliability
from bundlereg.diagnostics.solution_facts import SolutionFacts
from bundlereg.errors import DataWarning, IdentificationWarning, listing
from bundlereg.inference.draws import FEWEST_TO_RESAMPLE
from bundlereg.notes import Finding, NotMade, Remedy, check

#: Errors with no small-sample factor are too small by over a tenth once a fifth of the rows is used up.
LEAST_FREE_ROWS = 0.8


def takes_rows_as_independent(fit: SolutionFacts) -> bool:
    return fit.options.is_analytic and not fit.clusters


def has_errors(fit: SolutionFacts) -> bool:
    return fit.options.cov_type is not None and fit.is_estimated


def has_clustered_errors(fit: SolutionFacts) -> bool:
    return has_errors(fit) and not takes_rows_as_independent(fit)


def clusters_by_formula(fit: SolutionFacts) -> bool:
    return bool(fit.clusters) and fit.options.is_analytic


def clusters_two_ways_by_formula(fit: SolutionFacts) -> bool:
    return len(fit.clusters) == 2 and fit.options.is_analytic


def absorbs_three_effects(fit: SolutionFacts) -> bool:
    return len(fit.sample.design.effects) > 2


@check("few-rows", IdentificationWarning, applies=takes_rows_as_independent)
def few_rows(fit: SolutionFacts) -> Finding | None:
    """The errors allow for the rows that parameters and effects use up, or those are few."""
    free = fit.estimate.df_resid / fit.sample.design.nobs
    if fit.options.errors.kind != "robust" or free >= LEAST_FREE_ROWS:
        return None
    remedy = Remedy("fit", cov_type="HC1")
    return Finding(
        f"The parameters and effects use up {1 - free:.0%} of the rows, so these errors are too small by a factor of "
        f"about {np.sqrt(1 / free):.2f}. Use `fit('HC1')`.",
        remedy,
    )


@check("dependent-rows", IdentificationWarning, applies=has_errors)
def dependent_rows(fit: SolutionFacts) -> Finding | NotMade | None:
    """Further clustering would not raise the errors of price and substitution."""
    ways = _ways(fit)
    fewest = _fewest_clusters(fit)
    if not all(way.are_at_least(fewest) for way in ways.values()):
        return NotMade("The fit has too few clusters to compare its errors with others.")
    by_name = fit.evidence.influences()
    if not by_name:
        return None
    names = list(by_name)
    surveys = fit.evidence.from_surveys
    influences = dependent_markets.Influences(
        names=names,
        by_row=np.array(list(by_name.values())).T,
        from_surveys=np.zeros((len(names), len(names))) if surveys is None else surveys.loc[names, names].to_numpy(),
        small_sample_factor=np.sqrt(fit.sample.design.nobs / max(fit.estimate.df_resid, 1)),
    )
    robust = {"cov_type": "robust"} if fit.options.cov_type == "nonrobust" else {}
    return dependent_markets.review(fit.sample, influences, ways, fewest, **robust)


@check("rests-on-few-clusters", IdentificationWarning, applies=has_clustered_errors)
def rests_on_few_clusters(fit: SolutionFacts) -> Finding | NotMade | None:
    """Each coefficient, but for the dummies of the clusters themselves, rests on more than three clusters."""
    weights = fit.evidence.row_weights
    ways = _ways(fit)
    usable = {column: way for column, way in ways.items() if way.are_at_least(_fewest_clusters(fit))}
    if weights is None or not usable:
        return NotMade("The fit has too few clusters for any coefficient.")
    of_clusters = lone_clusters.dummies_within(fit.sample, tuple(ways.values()))
    # The intercept rests on few clusters only if the dummies that are measured from it do.
    excused = {"Intercept", *(name for names in of_clusters.values() for name in names)}
    for column, way in usable.items():
        if names := [name for name in lone_clusters.resting_on_few(weights, way) if name not in excused]:
            return _advice_on_few_clusters(fit, names, column, lone_clusters.are_shocked(weights, way))
    if not of_clusters:
        return None
    return Finding(
        f"Each level of {listing(':'.join(effect) for effect in of_clusters)} lies within one cluster, so the errors "
        "of those dummies and of any intercept are too small. That does no harm to the other errors.",
        is_harmless=True,
    )


def _advice_on_few_clusters(fit: SolutionFacts, names: list[str], column: str, is_shocked: bool) -> Finding:
    fact = (
        f"These coefficients rest on at most {lone_clusters.VERY_FEW} clusters of {column}, so their errors are far "
        f"too small: {listing(names, 4)}."
    )
    if any(name.endswith("]") for name in set(names) & set(fit.sample.design.names)):
        fact += " Effects of no interest can go into `absorb=`."
    if is_shocked or not fit.estimator.has_analytic_errors:
        return Finding(f"{fact} Nothing tells them from those clusters' own shocks, so do not test them.")
    # Classical errors learn the variance of xi from all rows. Count moments have none.
    remedy = Remedy("fit", cov_type="HC1" if fit.sample.observed.counts else "nonrobust", cluster=None)
    return Finding(
        f"{fact} If the rows of a cluster are independent, take these errors alone from {remedy}. If they are not, "
        "no errors hold for these coefficients.",
        remedy,
    )


def _ways(fit: SolutionFacts) -> dict[str, Groups]:
    """What the fit's errors cluster by. A bootstrap without `cluster=` resamples markets."""
    return dict(zip(fit.options.cluster or ["market"], fit.estimator.analytic_errors(fit.options).clusters))


def _fewest_clusters(fit: SolutionFacts) -> int:
    return reliability.FEWEST if fit.options.is_analytic else FEWEST_TO_RESAMPLE


@check("few-clusters", IdentificationWarning, applies=clusters_by_formula)
def few_clusters(fit: SolutionFacts) -> Finding | None:
    """There are clusters enough for clustered errors."""
    return reliability.too_few(fit.clusters, reliability.FEWEST, "cluster")


@check("two-way-covariance", DataWarning, applies=clusters_two_ways_by_formula)
def two_way_covariance(fit: SolutionFacts) -> Finding | None:
    """The two-way clustered covariance has no negative eigenvalue."""
    if not fit.evidence.mended:
        return None
    # The dummies of either way's clusters always cause some.
    is_expected = bool(lone_clusters.dummies_within(fit.sample, fit.clusters))
    text = "The two-way clustered covariance had negative eigenvalues, which were set to zero."
    return Finding(text, is_harmless=is_expected)


@check("overlapping-effects", DataWarning, applies=absorbs_three_effects)
def overlapping_effects(fit: SolutionFacts) -> Finding | None:
    """The degrees of freedom that the effects use were counted exactly."""
    if fit.sample.absorber.rank_is_exact:
        return None
    text = "The absorbed effects may overlap more than was counted, so small-sample factors may be too large."
    return Finding(text, is_harmless=True)


CHECKS = (few_rows, dependent_rows, rests_on_few_clusters, few_clusters, two_way_covariance, overlapping_effects)
