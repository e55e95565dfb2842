"""A constrained fit's free counterpart, which is normal wherever the truth lies."""

from dataclasses import replace

from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.inference.draws import with_covariance


def unconstrained(estimator: Estimator, estimate: Estimate) -> Estimate:
    """The same fit without constraints, and with analytic errors if it can. Iterated GMM gives way to two steps."""
    options = estimate.options
    if not options.constrained and (estimate.covariance is not None or not estimator.has_regression):
        return estimate
    if not estimator.has_analytic_errors:
        options = replace(options, constrained=False, cov_type="bootstrap")
        return with_covariance(estimator, estimator.again(options))[0]
    errors = estimator.analytic_errors(options)
    steps = 1 if options.steps == 1 or options.cov_type == "bootstrap" else 2
    options = replace(options, constrained=False, cov_type=errors.kind, errors=errors, steps=steps)
    return estimator.again(options)
