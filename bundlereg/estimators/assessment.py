"""From a solved GMM problem to an estimate with its covariance, diagnostics and notes."""

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import ConvergenceWarning, IdentificationWarning, listing
from bundlereg.estimators import reliability
from bundlereg.estimators.interface import Estimate
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.formula.design import Design
from bundlereg.notes import Notes
from bundlereg.numerics.linear import diagnostics
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.covariance import Errors, influence, nearest_positive, sandwich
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
    notes: Notes,
    bread: Floats | None = None,
) -> Estimate:
    """`moments.x` holds minus the derivatives of the `residuals` in the free parameters: for a linear model, x.

    `bread` is how the estimate moves with the moments, if that is not as in GMM.
    """
    absorber, errors = sample.absorber, options.errors
    df_resid = len(residuals) - moments.x.shape[1] - absorber.rank
    if not absorber.rank_is_exact:
        notes.add("The absorbed effects may overlap more than was counted, so small-sample factors may be too large.")
    report_unsettled(solved, notes)
    covariance, bread = None, influence(moments.slopes, solved.root) if bread is None else bread
    watched = [flag or name in sample.design.regressors.price_names for name, flag in zip(labels.free, endogenous)]
    if not notes.silent and options.cov_type is not None and labels.free:
        scores = moments.basis @ bread[watched].T * residuals[:, None]
        reliability.review_errors(sample, options, dict(zip(np.array(labels.free)[watched], scores.T)), df_resid, notes)
    overidentification = diagnostics.overidentification(
        moments, residuals, errors, None if options.steps == 1 else solved.root
    )
    overidentification = reliability.review_clusters(moments, options, overidentification, notes)
    if options.cov_type not in (None, "bootstrap"):
        variance = errors.variance(moments.basis, residuals, df_resid)
        covariance = labels.covariance(covariance_of(bread, variance, errors, notes))
    names = [name for name, flag in zip(labels.free, endogenous) if flag]
    return Estimate(
        params=labels.series(solved.params),
        covariance=covariance,
        fixed=tuple(labels.fixed),
        converged=solved.settled,
        method=options.method(method),
        cov_type=options.cov_label,
        df_resid=df_resid,
        df_tests=errors.degrees_of_freedom(df_resid),
        endogenous=tuple(names),
        instruments=instruments,
        first_stage=first_stage(moments, endogenous, names, errors, absorber, notes, residuals),
        overidentification=overidentification,
        bread=bread,
        options=options,
        notes=notes,
    )


def covariance_of(bread: Floats, variance: Floats, errors: Errors, notes: Notes) -> Floats:
    covariance = sandwich(bread, variance)
    if len(errors.clusters) == 2:
        covariance, mended = nearest_positive(covariance)
        if mended:
            notes.warn("The two-way clustered covariance had negative eigenvalues, which were set to zero.")
    return covariance


def first_stage(
    moments: Moments,
    endogenous: Mask,
    names: list[str],
    errors: Errors,
    absorber: Absorber,
    notes: Notes,
    residuals: Floats | None = None,
) -> pd.DataFrame | None:
    """The strength of the instruments for each of the `endogenous` regressors, which have these `names`."""
    if not names:
        return None
    table = pd.DataFrame(diagnostics.first_stage(moments, endogenous, errors, absorber.rank), names)
    strength, excluded = table["conditional_f"], moments.basis.shape[1] - moments.included
    if reliability.too_few_for(errors, excluded):
        # The clustered statistic can then take any value, so the warning goes by the unclustered one.
        strength = pd.Series(
            diagnostics.first_stage(moments, endogenous, Errors(), absorber.rank)["conditional_f"], names
        )
        table.loc[:, table.columns != "partial_r2"] = np.nan
    if not notes.silent:
        reliability.review_strength(strength, moments, endogenous, residuals, notes)
    return table


def report_unsettled(solved: Steps, notes: Notes) -> None:
    if not solved.settled:
        notes.warn(f"Iterated GMM did not settle in {solved.count} steps. Try `steps=2`.", ConvergenceWarning)


def report_least_squares(design: Design, free: list[str], notes: Notes) -> None:
    """Warn that the share terms of the `free` parameters have no instruments, if so."""
    if free and not design.instrumented:
        notes.warn(
            f"This is least squares, but the share terms of {listing(free)} are endogenous by construction, so the "
            "estimates are biased. Add instruments, as in `... | nest_sums(x)`.",
            IdentificationWarning,
        )
