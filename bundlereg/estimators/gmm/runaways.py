"""Parameters that have no finite estimate.

A parameter has *stalled* if the search stopped it at its horizon, or if it has no effect left on the errors that other
parameters could not have too. It is then held where it stopped. It has *run away* if it stalled far from zero.
"""

from dataclasses import dataclass, field

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import RanAwayError
from bundlereg.estimators.gmm.setup import Blocks
from bundlereg.numerics.linear.factor import triangular
from bundlereg.numerics.nonlinear.blocks import RegressionBlock
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: A parameter has no effect left when moving it by its scale moves the residuals by less than this, in root mean
#: square. An ordinary parameter moves them by about one.
NO_EFFECT = 1e-5
#: On a resample, a parameter is examined if it has moved by so many scales from the estimate.
FAR_FROM_THE_ESTIMATE = 3
#: It has then run away if its effect is below this. The move is itself evidence, so this exceeds `NO_EFFECT`.
LITTLE_EFFECT = 1e-3
#: Stands in for the standard deviation of the residuals of an exact fit, to avoid dividing by zero.
SMALLEST_SPREAD = 1e-12


@dataclass(frozen=True)
class Stalls:
    """The parameters that stalled, with the `reasons` to give the user.

    Some of them `ran_away`, and some of those `took_others` with them: coefficients or effects that offset them.
    """

    reasons: dict[str, str] = field(default_factory=dict)
    ran_away: list[str] = field(default_factory=list)
    took_others: list[str] = field(default_factory=list)


def find(blocks: Blocks, problem: GMMProblem, params: Floats, held: list[str], skipped: list[str]) -> Stalls:
    """The entries of theta that stalled, examined from the largest to the smallest.

    The `held` and the `skipped` parameters are not tested for an effect. The `held` ones cannot offset another either.
    """
    names = blocks.names
    theta = problem.theta(params)
    point = problem.point(theta)
    is_beyond_horizon = problem.is_beyond(theta)
    stalls = Stalls()
    jacobian = None  # computed only if a parameter needs it

    for k in np.argsort(-np.abs(theta) / problem.scale, kind="stable"):
        name = blocks.free[k]
        scale = problem.scale[k]
        if not is_beyond_horizon[k]:
            if name in held or name in skipped or not blocks.search.may_stall(name, theta[k] / scale):
                continue
            if jacobian is None:
                jacobian = _error_jacobian(problem, params)
            cannot_offset = [name, *held, *stalls.reasons]
            others = [column for column, other in enumerate(names) if other not in cannot_offset]
            if _own_effect(jacobian, names.index(name), others) * scale >= NO_EFFECT:
                continue

        if abs(theta[k]) > scale:
            stalls.ran_away.append(name)
            # If it still moves mean utility, then other coefficients or effects offset it, and have run away too.
            delta_slope = point.slopes[blocks.sample.design.used, k]
            if np.sqrt(np.mean(delta_slope**2)) * scale >= NO_EFFECT:
                stalls.took_others.append(name)
        stalls.reasons[name] = blocks.search.explain_stall(name, theta[k], name in stalls.took_others)
    return stalls


def refuse_on_resample(blocks: Blocks, problem: GMMProblem, params: Floats, start: Floats) -> None:
    """Raise `RanAwayError` if a parameter ran away in a search on a resample, which began at `start`."""
    theta = problem.theta(params)
    coefficient_count = len(params) - len(theta)
    for k, name in enumerate(blocks.free):
        scale = problem.scale[k]
        has_run_away = problem.is_beyond(theta)[k]
        is_far = abs(theta[k] - start[k]) > FAR_FROM_THE_ESTIMATE * scale
        if is_far and name in blocks.search.nonlinear:
            column = coefficient_count + k
            others = [other for other in range(len(params)) if other != column]
            effect = _own_effect(_error_jacobian(problem, params), column, others) * scale
            has_run_away |= effect < LITTLE_EFFECT
        if has_run_away:
            raise RanAwayError(f"{name} ran away to {theta[k]:.3g}, where it has no effect left.")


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


def _own_effect(jacobian: Floats, column: int, others: list[int]) -> float:
    """The length of the residual from regressing one column on some others: the last entry of R in their QR."""
    upper = triangular(jacobian[:, [*others, column]])
    return float(np.abs(upper[-1, -1]))
