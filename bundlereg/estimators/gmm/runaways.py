"""Parameters that have no finite estimate: the search stopped them at its horizon, or they have no effect left."""

from dataclasses import dataclass, field

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import RanAwayError
from bundlereg.estimators.gmm.setup import Blocks
from bundlereg.numerics.linear.factor import triangular
from bundlereg.numerics.nonlinear.blocks import RegressionBlock
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: A parameter has no effect left when moving it by its scale moves the residuals by less than this.
NO_EFFECT = 1e-5
#: On a resample, one that moved by so many scales from the estimate has run away if it has this little effect.
FAR_FROM_THE_ESTIMATE, LITTLE_EFFECT = 3, 1e-3


@dataclass(frozen=True)
class Stalls:
    """By name, why each is held where it stopped. Some `ran_away`, and some of those took others `along`."""

    reasons: dict[str, str] = field(default_factory=dict)
    ran_away: list[str] = field(default_factory=list)
    along: list[str] = field(default_factory=list)


def find(blocks: Blocks, problem: GMMProblem, params: Floats, held: list[str], skipped: list[str]) -> Stalls:
    """The stalls among theta. The `held` parameters offset no other, and neither they nor the `skipped` stall."""
    search = blocks.search
    names = blocks.names
    theta = problem.theta(params)
    stalls = Stalls()
    point = problem.point(theta)
    slopes = None
    for k in np.argsort(-np.abs(theta) / problem.scale, kind="stable"):
        name = blocks.free[k]
        value = theta[k]
        scale = problem.scale[k]
        is_beyond = problem.is_beyond(theta)[k]
        if not is_beyond:
            if name in (*held, *skipped) or not search.may_stall(name, value / scale):
                continue
            slopes = _slopes_by_row(problem, params) if slopes is None else slopes
            others = [j for j, other in enumerate(names) if other not in (name, *held, *stalls.reasons)]
            if _own_effect(slopes, names.index(name), others) * scale >= NO_EFFECT:
                continue
        if abs(value) > scale:
            stalls.ran_away.append(name)
            # If it still moves mean utility, then other coefficients or effects offset it, and have run off too.
            moves = point.slopes[blocks.sample.design.used, k]
            if np.sqrt(np.mean(moves**2)) * scale >= NO_EFFECT:
                stalls.along.append(name)
        stalls.reasons[name] = search.explain_stall(name, value, name in stalls.along)
    return stalls


def refuse_on_resample(blocks: Blocks, problem: GMMProblem, params: Floats, start: Floats) -> None:
    theta = problem.theta(params)
    for k, name in enumerate(blocks.free):
        has_run = problem.is_beyond(theta)[k]
        if name in blocks.search.nonlinear and abs(theta[k] - start[k]) > FAR_FROM_THE_ESTIMATE * problem.scale[k]:
            column = len(params) - len(theta) + k
            others = [j for j in range(len(params)) if j != column]
            has_run |= _own_effect(_slopes_by_row(problem, params), column, others) * problem.scale[k] < LITTLE_EFFECT
        if has_run:
            raise RanAwayError(f"{name} ran away to {theta[k]:.3g}, where it has no effect left.")


def _slopes_by_row(problem: GMMProblem, params: Floats) -> Floats:
    """The derivatives of every block's errors in all parameters, each in units of demand's error and per row of it."""
    from scipy.linalg import block_diag

    linear = []
    in_theta = []
    errors = []
    for block, point, beta in problem.each(params):
        if isinstance(block, RegressionBlock):
            x = block.linearised(point, beta).x
            errors.append(max(float(np.std(block.residuals(point, beta))), 1e-12))
            x = x * errors[0] / errors[-1]
        else:
            x = block.derivatives(point) * errors[0] / np.sqrt(np.diag(block.own_variance(point)))[:, None]
        linear.append(x[:, : len(beta)])
        in_theta.append(x[:, len(beta) :])
    return np.hstack([block_diag(*linear), np.vstack(in_theta)]) / np.sqrt(len(linear[0]))


def _own_effect(slopes: Floats, column: int, others: list[int]) -> float:
    """The length of what a column of derivatives adds to some others."""
    return float(np.abs(triangular(slopes[:, [*others, column]])[-1, -1]))
