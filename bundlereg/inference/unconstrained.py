"""The unconstrained counterpart of a constrained fit, which is normal even where the truth lies on a constraint."""

from dataclasses import replace

from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.inference.draws import with_covariance


def unconstrained(estimator: Estimator, estimate: Estimate) -> Estimate:
    """The same fit without constraints and with a covariance, which is analytic if the estimator has a formula.

    With analytic errors, iterated GMM is replaced by two steps, and a bootstrapped fit by one.
    """
    options = estimate.options
    lacks_covariance = estimate.covariance is None and estimator.has_regression
    if not options.constrained and not lacks_covariance:
        return estimate
    if not estimator.has_analytic_errors:
        refitted = estimator.again(replace(options, constrained=False, cov_type="bootstrap"))
        bootstrapped, _ = with_covariance(estimator, refitted)
        return bootstrapped
    errors = estimator.analytic_errors(options)
    steps = 1 if options.steps == 1 or options.cov_type == "bootstrap" else 2
    return estimator.again(replace(options, constrained=False, cov_type=errors.kind, errors=errors, steps=steps))
