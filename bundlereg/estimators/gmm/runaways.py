"""The end of a GMM search, as `estimators/stalls.py` examines it for parameters that have no finite estimate."""

from functools import partial

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.estimators.gmm.setup import Blocks
from bundlereg.estimators.stalls import SearchEnd
from bundlereg.numerics.nonlinear.blocks import RegressionBlock
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: Stands in for the standard deviation of the residuals of an exact fit, to avoid dividing by zero.
SMALLEST_SPREAD = 1e-12


def search_end(blocks: Blocks, problem: GMMProblem, params: Floats) -> SearchEnd:
    """`params` are the linear coefficients followed by theta."""
    theta = problem.theta(params)
    return SearchEnd(
        search=blocks.search,
        names=blocks.free,
        theta=theta,
        scale=problem.scale,
        is_beyond_horizon=problem.is_beyond(theta),
        delta_slopes=lambda: problem.point(theta).slopes[blocks.sample.design.used],
        error_jacobian=partial(_error_jacobian, problem, params),
    )


def spread(residuals: Floats) -> float:
    """The standard deviation of an equation's residuals, by which equations in different units are made comparable."""
    return max(float(np.std(residuals)), SMALLEST_SPREAD)


def _error_jacobian(problem: GMMProblem, params: Floats) -> Floats:
    """The derivatives of the errors of every block, one block below the other, with a column for each parameter.

    Every block is rescaled to have the spread of xi. The whole is divided by the root of the number of demand's rows,
    so that the length of a column is a root mean square.
    """
    from scipy.linalg import block_diag

    in_coefficients = []
    in_theta = []
    spreads = []  # of each regression's residuals; demand's comes first
    for block, point, beta in problem.each(params):
        if isinstance(block, RegressionBlock):
            spreads.append(spread(block.residuals(point, beta)))
            derivatives = block.linearised(point, beta).x * spreads[0] / spreads[-1]
        else:
            survey_errors = np.sqrt(np.diag(block.own_variance(point)))
            derivatives = block.derivatives(point) * spreads[0] / survey_errors[:, None]
        in_coefficients.append(derivatives[:, : len(beta)])
        in_theta.append(derivatives[:, len(beta) :])
    demand_rows = len(in_coefficients[0])
    return np.hstack([block_diag(*in_coefficients), np.vstack(in_theta)]) / np.sqrt(demand_rows)
