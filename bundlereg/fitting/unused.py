"""The arguments of `fit` that do nothing for an estimator, or beside the other arguments."""

from collections.abc import Collection

import numpy as np

from bundlereg.diagnostics.surveys import has_surveys
from bundlereg.errors import listing
from bundlereg.estimators import regression
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.options import Options
from bundlereg.notes import Notes
from bundlereg.unused import warn_unused


def review(estimator: Estimator, options: Options, chosen: Collection[str], notes: Notes) -> None:
    """Warn of each argument of `fit` that has no effect.

    `chosen` names the arguments that this call set: those that are neither defaults nor an earlier fit's.
    """
    errors = options.errors
    if "start" in chosen or "starts" in chosen:
        _review_starts(estimator, options, chosen, notes)
    # Without errors, `explain_effects()` makes `reps` draws of the absorbed effects.
    draws_later = options.cov_type is None and bool(estimator.sample.absorber.effects)
    if options.cov_type != "bootstrap" and not draws_later:
        warn_unused(notes, "only `cov_type='bootstrap'` makes draws", reps="reps" in chosen)
    if not errors.small_sample and not errors.clusters:
        reason = "it concerns the factor of clustered errors, and there is no `cluster=`"
        warn_unused(notes, reason, small_sample="small_sample" in chosen)
    if not errors.small_sample and errors.clusters and not options.is_analytic:
        reason = "it concerns the factor of analytic clustered errors, and this `cov_type` has none"
        warn_unused(notes, reason, small_sample="small_sample" in chosen)
    if estimator.supply is not None and estimator.supply.has_chosen_unit and _reweights(estimator, options):
        warn_unused(notes, "the first weight is computed at the starting values", cost_unit=True)
    if not errors.small_sample and errors.clusters and options.cov_type == "HC1":
        reason = "'HC1' only adds the factor that `small_sample=False` takes from clustered errors"
        warn_unused(notes, reason, cov_type="cov_type" in chosen)
    # A joint fit's test, and any survey's weight, use the centred moments even in one step.
    if errors.centred and options.steps == 1 and not options.reweight_at_start and not estimator.is_joint:
        warn_unused(notes, "with `steps=1` no GMM weight is estimated", center="center" in chosen)
    if options.k_class and "method" in chosen:
        _review_method(estimator, options, notes)
    if options.constrained and "constrained" in chosen and not _has_constraints(estimator, options):
        warn_unused(notes, "no parameter of this model has a constraint", constrained=True)


def _review_method(estimator: Estimator, options: Options, notes: Notes) -> None:
    linear = estimator.regression(options)
    if not linear.instrumented:
        warn_unused(notes, "no free parameter is instrumented, so the fit is least squares", method=True)
    elif options.k_class == "liml" and len(linear.instruments) == len(linear.instrumented):
        fitted = ", as the lasso and optimal instruments always leave" if estimator.sample.design.is_predicted else ""
        warn_unused(notes, f"LIML is 2SLS where there is one instrument for each endogenous term{fitted}", method=True)


def _review_starts(estimator: Estimator, options: Options, chosen: Collection[str], notes: Notes) -> None:
    """`start=` gets no warning if the search uses any of its names, since it is often all of another fit's `params`."""
    names = estimator.starting_names(options)
    has_start = "start" in chosen and options.start
    has_starts = "starts" in chosen and options.starts > 1
    if not names:
        warn_unused(notes, "this fit searches over no parameter", start=has_start, starts=has_starts)
        return
    if not set(names) & set(options.start):
        warn_unused(notes, f"it names none of those that the search starts from ({listing(names)})", start=has_start)
    if not estimator.tries_starts:
        warn_unused(notes, "this estimator iterates from one `start=` only", starts=has_starts)


def _reweights(estimator: Estimator, options: Options) -> bool:
    return options.reweight_at_start or has_surveys(estimator)


def _has_constraints(estimator: Estimator, options: Options) -> bool:
    floors = regression.search_of(estimator.sample, estimator.family, options.fixed).floor
    return bool(estimator.family.constraints().matrix.size or np.isfinite(floors).any())
