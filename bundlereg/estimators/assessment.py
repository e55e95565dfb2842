"""From solved moments to an estimate with its covariance, its first stage and its test of the spare instruments."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.estimators.estimate import Estimate, Evidence, FirstStage, Identification
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.numerics.linear import diagnostics
from bundlereg.numerics.linear.covariance import (
    ErrorAssumption,
    has_negative_eigenvalue,
    influence,
    positive_sandwich,
    sandwich,
)
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.sample import Sample


def assess(
    moments: Moments,
    residuals: Floats,
    solved: Steps,
    labels: Labels,
    endogenous: Mask,
    instruments: tuple[str, ...],
    sample: Sample,
    options: Options,
    method: str,
    evidence: Evidence,
    bread: Floats | None = None,
    along: Floats | None = None,
) -> Estimate:
    """For one regression. `moments.x` holds minus the derivatives of the `residuals` in the free parameters.

    `bread` is how the estimate moves with the moments, if that is not as in GMM. Where constraints bind, the
    parameters are free only `along` some directions.
    """
    errors = options.errors
    df_resid = len(residuals) - moments.x.shape[1] - sample.absorber.rank
    bread = influence(moments.slopes, solved.root) if bread is None else bread
    variance = errors.variance(moments.basis, residuals, df_resid) if options.is_analytic else None
    efficient = None if options.steps == 1 else solved.root
    test = diagnostics.overidentification(moments, residuals, errors, efficient, along)
    names = [name for name, flag in zip(labels.free, endogenous) if flag]
    table, strength = first_stage(moments, endogenous, names, errors, sample.absorber.rank, residuals)
    price_terms = sample.design.regressors.price_names
    watched = {name: row for name, row in zip(labels.free, bread) if name in names or name in price_terms}
    evidence = replace(evidence, first_stage=strength, influences=partial(_influences, moments, residuals, watched))
    identification = Identification(tuple(names), instruments, table, test)
    return estimate_of(solved, labels, bread, variance, df_resid, options, method, identification, evidence)


def estimate_of(
    solved: Steps,
    labels: Labels,
    bread: Floats,
    variance: Floats | None,
    df_resid: int,
    options: Options,
    method: str,
    identification: Identification,
    evidence: Evidence,
) -> Estimate:
    """The estimate whose covariance is bread `variance` bread', if the moments' variance is given."""
    covariance = None
    mended = False
    if variance is not None:
        matrix = sandwich(bread, variance)
        mended = needs_repair(matrix, len(options.errors.clusters))
        if mended:  # in terms of the weighted moments, which have no units
            matrix = positive_sandwich(bread @ np.linalg.pinv(solved.root), solved.root @ variance @ solved.root.T)
        covariance = labels.covariance(matrix)
    stopped_short = evidence.stopped_short
    if not solved.settled:
        stopped_short += (f"Iterated GMM did not settle in {solved.count} steps. Try `steps=2`.",)
    test = identification.overidentification
    if test is not None and is_powerless(test, options.errors):
        identification = replace(identification, overidentification=replace(test, statistic=np.nan, pvalue=np.nan))
    return Estimate(
        params=labels.series(solved.params),
        covariance=covariance,
        fixed=tuple(labels.fixed),
        converged=not stopped_short,
        method=options.method(method),
        cov_type=options.cov_label,
        df_resid=df_resid,
        df_tests=options.errors.degrees_of_freedom(df_resid),
        options=options,
        identification=identification,
        evidence=replace(evidence, stopped_short=stopped_short, mended=mended),
        bread=bread,
    )


def needs_repair(covariance: Floats, ways: int) -> bool:
    """Of a covariance that was clustered in so many ways. Only two can leave it with a negative eigenvalue."""
    return ways == 2 and has_negative_eigenvalue(covariance)


def first_stage(
    moments: Moments,
    endogenous: Mask,
    names: list[str],
    errors: ErrorAssumption,
    absorbed: int,
    residuals: Floats | None = None,
) -> tuple[pd.DataFrame | None, FirstStage | None]:
    """The instruments' strength for the `endogenous` regressors, which have these `names`: to show, and to judge."""
    if not names:
        return None, None
    table = pd.DataFrame(diagnostics.first_stage(moments, endogenous, errors, absorbed), names)
    strength = table["conditional_f"]
    if too_few_clusters(errors, moments.basis.shape[1] - moments.included):
        # The clustered statistic can then take any value, so the instruments are judged by the unclustered one.
        strength = pd.Series(
            diagnostics.first_stage(moments, endogenous, ErrorAssumption(), absorbed)["conditional_f"], names
        )
        table.loc[:, table.columns != "partial_r2"] = np.nan
    return table, FirstStage(strength, moments, endogenous, residuals)


def too_few_clusters(errors: ErrorAssumption, moments: int) -> bool:
    """Whether there are too few to estimate the variance of so many moments."""
    return bool(errors.clusters) and min(way.count for way in errors.clusters) < 2 * moments + 2


def is_powerless(test: ChiSquareTest, errors: ErrorAssumption) -> bool:
    """Hansen's J cannot exceed the number of clusters, so with few it could hardly reach its critical value."""
    from scipy.special import chdtri

    return bool(errors.clusters) and bool(min(way.count for way in errors.clusters) <= 1.5 * chdtri(test.df, 0.05))


def _influences(moments: Moments, residuals: Floats, bread: dict[str, Floats]) -> dict[str, Floats]:
    return {name: moments.basis @ row * residuals for name, row in bread.items()}
