"""`fit(method="liml")` and `fit(method="fuller")`. The equations are in `numerics/linear/k_class.py`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from bundlereg.arrays import Floats
from bundlereg.errors import DataError
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.k_class import KClass, k_class
from bundlereg.sample import Sample

#: What the summary calls a linear fit of one step, by `method`.
NAMES = {None: "2SLS", "liml": "LIML", "fuller": "Fuller's LIML"}


def require_linear(estimator: Estimator, options: Options) -> None:
    """Refuse LIML for a model that is not one linear regression."""
    if options.k_class is None or estimator.is_linear:
        return
    if estimator.is_joint:
        reason = "`supply=` and `micro=` add moments that are not linear. Leave it out, or fit demand alone"
    elif not estimator.has_analytic_errors:
        reason = "the bounds rest on moment inequalities. Leave it out: `jackknife=True` is their remedy for many cells"
    else:
        source = "`zeros='counts'`" if estimator.sample.observed.counts else "this model"
        reason = (
            f"the moments of {source} are not linear in the parameters. Leave it out, and use "
            "`conf_int(kind='weak')` if the instruments are weak"
        )
    raise DataError(
        f"`method={options.k_class!r}` is for one linear regression, as in `Logit`, `NestedLogit`, `GNE` and `FIL`, "
        f"but {reason}."
    )


def fuller_term(sample: Sample, linear: Regression, options: Options) -> float | None:
    """What is taken from LIML's kappa, or None if the fit is not of this class.

    Absorbed effects count among the instruments, as their dummies would.
    """
    if options.k_class is None or not linear.endogenous.any():
        return None
    if options.k_class == "liml":
        return 0.0
    rows, instruments = linear.moments.basis.shape
    return 1 / max(rows - instruments - sample.absorber.rank, 1)


def solve(sample: Sample, linear: Regression, options: Options, constraints: Constraints | None) -> KClass | None:
    """The estimate by LIML or Fuller's estimator, if the options ask for one."""
    term = fuller_term(sample, linear, options)
    return None if term is None else k_class(linear.moments, term, constraints)


def completed(estimate: Estimate, solved: KClass, xi: Floats, labels: Labels) -> Estimate:
    """The estimate with its kappa. Homoskedastic errors are the conventional s^2 H^-1, which is no sandwich."""
    evidence = replace(estimate.evidence, influences=partial(_centred, estimate.evidence.influences))
    estimate = replace(estimate, details={"kappa": solved.kappa}, evidence=evidence)
    if estimate.options.cov_type != "nonrobust":
        return estimate
    variance_of_xi = xi @ xi / estimate.df_resid
    return replace(estimate, covariance=labels.covariance(variance_of_xi * solved.h_inverse))


def _centred(influences: Callable[[], dict[str, Floats]]) -> dict[str, Floats]:
    """The rows' influences less their mean. Unlike those of 2SLS they have one, which would pass for a shared shock."""
    return {name: by_row - by_row.mean() for name, by_row in influences().items()}
