"""Standard deviations of tastes that are near zero.

The moments g depend on such a sigma only through its square. At zero they have no slope in sigma, and the usual
standard error is infinite. They do have a slope in the square,

    d g / d sigma^2 = (d g / d sigma) / (2 sigma),

which can be computed at a small positive sigma. So a tiny sigma is replaced by its square when the covariance is
computed, and the square's error is then turned into one for sigma.
"""

from dataclasses import replace

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.estimators.estimate import Estimate
from bundlereg.families.search import TINY
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.nonlinear.blocks import RegressionBlock
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: A 95% interval reaches this many standard errors to each side.
CRITICAL_VALUE = 1.96


def in_squares(problem: GMMProblem, is_square: Mask, params: Floats) -> Moments:
    """Demand's regression, linearised at `params`, in which some entries are the squares of standard deviations.

    A tiny or negative square is reached by extending the line from the smallest sigma that has a usable slope.
    """
    demand = problem.blocks[0]
    assert isinstance(demand, RegressionBlock)
    coefficient_count = len(params) - len(problem.scale)
    smallest_sigma = np.append(np.zeros(coefficient_count), TINY * problem.scale)
    unsquared = np.where(is_square, np.sqrt(np.maximum(params, smallest_sigma**2)), params)
    beta, theta = np.split(unsquared, [coefficient_count])
    moments = demand.linearised(problem.point(theta), beta)
    if not is_square.any():
        return moments

    # The chain rule gives the columns in the squares. The new left side keeps the residuals as they are at this point.
    x = moments.x / np.where(is_square, 2 * unsquared, 1)
    squared = np.where(is_square, unsquared**2, unsquared)
    return replace(moments, x=x, y=moments.residuals(unsquared) + x @ squared)


def with_errors_of_sigma(estimate: Estimate, deviations: list[str], tiny: list[str]) -> Estimate:
    """Turn the errors of the `tiny` standard deviations' squares into errors of the standard deviations themselves.

    Any of the `deviations` whose square's interval holds zero is listed in the estimate's `squared`, with the ratio of
    the square's error to its own.
    """
    if estimate.covariance is None:
        return replace(estimate, squared=dict.fromkeys(tiny, np.nan))
    names = estimate.params.index.tolist()
    sigma = np.abs(estimate.params.to_numpy())
    is_tiny = np.array([name in tiny for name in names], bool)
    given_error = np.sqrt(np.diag(estimate.covariance))  # of the square where sigma is tiny, and else of sigma

    # By the delta method, error(sigma^2) / error(sigma) = 2 sigma, which vanishes at zero. There the ratio is instead
    # set so that both intervals end at the same place: (1.96 error(sigma))^2 = 1.96 error(sigma^2).
    ratio_at_zero = np.sqrt(CRITICAL_VALUE * given_error)
    ratio = np.where(is_tiny, np.maximum(2 * sigma, ratio_at_zero), 2 * sigma)
    divisor = np.where(is_tiny, ratio, 1)
    covariance = estimate.covariance / np.outer(divisor, divisor)

    error_of_square = ratio * given_error / divisor
    interval_holds_zero = sigma**2 < CRITICAL_VALUE * error_of_square
    squared = {}
    for name in deviations:
        k = names.index(name)
        if interval_holds_zero[k]:
            squared[name] = ratio[k]
    return replace(estimate, covariance=covariance, squared=squared)
