"""The checks of a solution that ask whether its standard errors hold."""

import numpy as np

from bundlereg.diagnostics import dependent_markets, reliability
from bundlereg.diagnostics.solution_facts import SolutionFacts
from bundlereg.errors import (
    DataWarning,
    IdentificationWarning,
)
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.notes import Finding, Remedy, check

#: Errors with no small-sample factor are too small by over a tenth once a fifth of the rows is used up.
LEAST_FREE_ROWS = 0.8


def takes_rows_as_independent(fit: SolutionFacts) -> bool:
    return fit.options.is_analytic and not fit.clusters


def is_bounds(fit: SolutionFacts) -> bool:
    return isinstance(fit.estimator, Bounds)


def has_errors_without_clusters(fit: SolutionFacts) -> bool:
    """The bounds have no errors but the bootstrap's, which takes markets as independent."""
    resamples_markets = fit.options.cov_type == "bootstrap" and not fit.clusters
    return takes_rows_as_independent(fit) or (is_bounds(fit) and resamples_markets)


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


@check("dependent-rows", IdentificationWarning, applies=has_errors_without_clusters)
def dependent_rows(fit: SolutionFacts) -> Finding | None:
    """Clustering would not raise the errors of price and substitution."""
    influences = fit.evidence.influences()
    if is_bounds(fit):
        return dependent_markets.review(fit.sample, influences)
    inflated = reliability.inflation_by_clustering(
        fit.sample, influences, fit.evidence.from_surveys, fit.estimate.df_resid
    )
    if not inflated:
        return None
    ratios = [
        f"of {name} is {ratio:.1f} times as large when clustered by {way}" for way, (name, ratio) in inflated.items()
    ]
    robust = {"cov_type": "robust"} if fit.options.cov_type == "nonrobust" else {}
    ways = list(inflated)
    remedy = Remedy("fit", **robust, cluster=ways if len(ways) > 1 else ways[0])
    return Finding(
        f"The standard error {', and that '.join(ratios)}, so rows are not independent and these intervals are too "
        f"narrow. Use {remedy}.",
        remedy,
    )


@check("few-clusters", IdentificationWarning, applies=clusters_by_formula)
def few_clusters(fit: SolutionFacts) -> Finding | None:
    """There are clusters enough for clustered errors."""
    return reliability.too_few(fit.clusters, reliability.FEWEST, "cluster")


@check("two-way-covariance", DataWarning, applies=clusters_two_ways_by_formula)
def two_way_covariance(fit: SolutionFacts) -> Finding | None:
    """The two-way clustered covariance has no negative eigenvalue."""
    if not fit.evidence.mended:
        return None
    return Finding("The two-way clustered covariance had negative eigenvalues, which were set to zero.")


@check("overlapping-effects", DataWarning, applies=absorbs_three_effects)
def overlapping_effects(fit: SolutionFacts) -> Finding | None:
    """The degrees of freedom that the effects use were counted exactly."""
    if fit.sample.absorber.rank_is_exact:
        return None
    text = "The absorbed effects may overlap more than was counted, so small-sample factors may be too large."
    return Finding(text, is_harmless=True)


CHECKS = (few_rows, dependent_rows, few_clusters, two_way_covariance, overlapping_effects)
