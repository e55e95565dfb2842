"""From solved moments to an `Estimate`: its covariance, its first stage and its test of overidentifying restrictions.

The formulas are in `numerics/linear/covariance.py` and `numerics/linear/diagnostics.py`. This file applies them, and
blanks a statistic that too few clusters make meaningless.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.estimators.estimate import Estimate, Evidence, FirstStage, Identification, RowWeights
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
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.sample import Sample

#: A clustered first-stage F is shown only with so many clusters for each excluded instrument, and for one more. This is
#: our rule of thumb: with fewer, the variance that the statistic inverts is close to singular.
_CLUSTERS_PER_MOMENT = 2
#: Hansen's J cannot exceed the number of clusters. It is shown only if that is more than so many times its critical
#: value, which is our rule of thumb too.
_ROOM_TO_REJECT = 1.5
#: The conventional level of that critical value.
_TEST_LEVEL = 0.05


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
    tested: Moments | None = None,
) -> Estimate:
    """The estimate of a model that is one regression, or has been linearised into one.

    Args:
        moments: The regression. In a non-linear model, `x` is minus the residuals' derivatives in the free parameters.
        residuals: xi at the estimate.
        solved: The estimate and its weight.
        labels: The parameters' names.
        endogenous: Which free parameters need instruments.
        instruments: The names of the excluded instruments.
        sample: The data.
        options: The fit's settings.
        method: What the estimator's first step is called.
        evidence: What the estimator saw on its way, to which the first stage is added.
        bread: How the estimate moves with the moments, if that is not as in GMM.
        along: Where constraints bind, the directions in which the parameters are still free.
        tested: The regression whose spare moments J tests, if that is not `moments`.
    """
    errors = options.errors
    absorbed = sample.absorber.rank
    df_resid = len(residuals) - moments.x.shape[1] - absorbed
    if bread is None:
        bread = influence(moments.slopes, solved.root)
    variance = errors.variance(moments.basis, residuals, df_resid) if options.is_analytic else None

    efficient_root = solved.root if options.is_efficient else None
    test = diagnostics.overidentification(tested or moments, residuals, errors, efficient_root, along)
    endogenous_names = [name for name, is_endogenous in zip(labels.free, endogenous) if is_endogenous]
    table, stage = first_stage(moments, endogenous, endogenous_names, errors, absorbed, residuals)
    identification = Identification(
        endogenous=tuple(endogenous_names), instruments=instruments, first_stage=table, overidentification=test
    )

    key_names = {*endogenous_names, *sample.design.regressors.price_names}
    key_bread = {name: row for name, row in zip(labels.free, bread) if name in key_names}
    influences = partial(_influences, moments, residuals, key_bread)
    row_weights = RowWeights(moments.basis, pd.DataFrame(bread, index=list(labels.free)), residuals)
    return estimate_of(
        solved=solved,
        labels=labels,
        bread=bread,
        variance=variance,
        df_resid=df_resid,
        options=options,
        method=method,
        identification=identification,
        evidence=replace(evidence, first_stage=stage, influences=influences, row_weights=row_weights),
    )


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
    """The estimate whose covariance is the sandwich bread @ variance @ bread'. Without a `variance` it has none."""
    covariance = None
    mended = False
    if variance is not None:
        of_free = sandwich(bread, variance)
        mended = needs_repair(of_free, len(options.errors.clusters))
        if mended:
            # The repair is made on the weighted moments, root @ moments, which have no units.
            root = solved.root
            of_free = positive_sandwich(bread=bread @ np.linalg.pinv(root), variance=root @ variance @ root.T)
        covariance = labels.covariance(of_free)
    stopped_short = evidence.stopped_short
    if not solved.settled:
        stopped_short += (f"Iterated GMM did not settle in {solved.count} steps. Try `steps=2`.",)
    test = identification.overidentification
    if test is not None and is_powerless(test.df, options.errors):
        blank = replace(test, statistic=np.nan, pvalue=np.nan)
        identification = replace(identification, overidentification=blank)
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
    """Whether a covariance, clustered in so many `ways`, has a negative eigenvalue. Only two ways can cause one."""
    return ways == 2 and has_negative_eigenvalue(covariance)


def first_stage(
    moments: Moments,
    endogenous: Mask,
    names: list[str],
    errors: ErrorAssumption,
    absorbed: int,
    residuals: Floats | None = None,
) -> tuple[pd.DataFrame | None, FirstStage | None]:
    """The first stage of the `endogenous` regressors, which have these `names`.

    Returns the table that results show, and the strength that the check of weak instruments reads.
    """
    if not names:
        return None, None
    table = pd.DataFrame(diagnostics.first_stage(moments, endogenous, errors, absorbed), index=names)
    strength = table["conditional_f"]
    excluded_instruments = moments.basis.shape[1] - moments.included
    ignored = None
    if too_few_clusters(errors, excluded_instruments):
        # The clustered statistic can then take any value, so the instruments are judged without those clusters.
        ways = [way for way in errors.clusters if not _is_too_coarse(way, excluded_instruments)]
        finer = diagnostics.first_stage(moments, endogenous, ErrorAssumption("robust", tuple(ways)), absorbed)
        strength = pd.Series(finer["conditional_f"], index=names)
        ignored = "the coarser clusters" if ways else "clusters"
        table.loc[:, table.columns != "partial_r2"] = np.nan
    return table, FirstStage(strength, moments, endogenous, residuals, ignored)


def too_few_clusters(errors: ErrorAssumption, moments: int) -> bool:
    """Whether there are too few clusters to estimate the variance of so many moments."""
    return any(_is_too_coarse(way, moments) for way in errors.clusters)


def _is_too_coarse(way: Groups, moments: int) -> bool:
    return way.count < _CLUSTERS_PER_MOMENT * (moments + 1)


def is_powerless(df: int, errors: ErrorAssumption) -> bool:
    """Whether there are so few clusters that Hansen's J, on `df`, could hardly reach its critical value."""
    from scipy.special import chdtri  # the upper quantile of the chi-squared distribution

    critical_value = chdtri(df, _TEST_LEVEL)
    return any(way.count <= _ROOM_TO_REJECT * critical_value for way in errors.clusters)


def _influences(moments: Moments, residuals: Floats, bread: dict[str, Floats]) -> dict[str, Floats]:
    """Each row's part in some parameters' errors: the parameter's row of the bread, times q_i xi_i."""
    return {name: (moments.basis @ row) * residuals for name, row in bread.items()}
