"""Non-linear least squares that also converges when the residuals stay large.

Gauss-Newton leaves out the residuals times their second derivatives, and crawls where that part matters. As in Dennis,
Gay and Welsch (1981), it is learnt from the steps taken, and each step uses whichever model predicted the last one
better. scipy has no such method.
"""

from collections.abc import Callable

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.numerics.linear.constrained import Constraints, least_squares

Evaluate = Callable[[Floats], tuple[Floats, Floats] | None]


def minimise(
    evaluate: Evaluate,
    start: Floats,
    floor: Floats,
    most: int,
    negligible: float,
    limits: Constraints | None = None,
    horizon: Floats | float = np.inf,
) -> Floats:
    """The point, at or above `floor`, with the least sum of squares after `most` evaluations at the latest.

    `evaluate` gives the residuals and their derivatives, or None where they do not exist. They do at the `start`.
    A move of one in any direction should be large but not absurd. A step that promises a `negligible` fraction of the
    objective is the last. The `limits` hold at the start, and afterwards.
    The search ends at once where a coordinate's size passes the `horizon`.
    """
    point = start
    found = evaluate(start)
    assert found is not None
    gaps, slopes = found
    second: Floats = np.zeros((len(start), len(start)))
    radius = 1.0
    learnt = False
    for _ in range(most):
        gradient = gaps @ slopes
        value = gaps @ gaps
        matrix = slopes.T @ slopes + second * learnt
        step = _step(matrix, gradient, floor - point, radius)
        if limits is not None and (limits.slack(point + step) < -1e-10).any():
            step = _limited(matrix, gradient, limits.on_steps(point), radius)
        plain = -2 * gradient @ step - np.sum((slopes @ step) ** 2)
        promises = (plain, plain - step @ second @ step)
        length = float(np.linalg.norm(step))
        last = promises[learnt] <= negligible * value + 1e-28 or length <= 1e-11 * (1 + np.linalg.norm(point))
        trial = np.where(point + step <= floor + 1e-12, floor, point + step)  # or rounding would hide that it binds
        found = evaluate(trial) if length else None
        gain = -np.inf if found is None else value - found[0] @ found[0]
        if last:
            return trial if gain > -100 * negligible * value else point
        if found is not None and gain > 1e-4 * promises[learnt]:
            second = _updated(second, step, found[0] @ (found[1] - slopes), found[0] @ found[1] - gradient)
            point = trial
            (gaps, slopes) = found
            if (np.abs(point) > horizon).any():
                return point
        ratio = gain / promises[learnt]
        radius = (
            max(radius, 2 * length) if ratio > 0.75 else radius if ratio > 0.25 else length / (2 if ratio > 0 else 3)
        )
        if found is not None:
            # While the objective falls fast the residuals are not yet large, and Gauss-Newton is the safer model.
            learnt = bool(abs(gain - promises[1]) < abs(gain - promises[0]) and gain < 0.5 * value)
    return point


def _updated(second: Floats, step: Floats, wanted: Floats, change: Floats) -> Floats:
    """The secant update, after shrinking what was learnt where the residuals were larger."""
    if size := abs(step @ second @ step):
        second = second * min(1, float(abs(step @ wanted) / size))
    if (bend := change @ step) <= 1e-8 * np.linalg.norm(change) * np.linalg.norm(step):
        return second
    miss = wanted - second @ step
    unit = change / bend
    return second + np.outer(miss, unit) + np.outer(unit, miss) - (miss @ step) * np.outer(unit, unit)


def _step(matrix: Floats, gradient: Floats, room: Floats, radius: float) -> Floats:
    """The model's best move within the radius. A coordinate that meets its floor stays there, and the others go on."""
    step = np.zeros(len(room))
    free = (room < 0) | (gradient < 0)
    while free.any():
        left = np.sqrt(max(radius**2 - float(step[~free] @ step[~free]), 1e-4 * radius**2))
        target = step.copy()
        pull = (gradient + matrix[:, ~free] @ step[~free])[free]
        values, vectors = _damped(matrix[np.ix_(free, free)], pull, left)
        target[free] = -vectors @ (pull @ vectors / values)
        if not (beyond := free & (target < room)).any():
            return target
        parts = np.where(beyond, (room - step) / np.where(beyond, target - step, 1), np.inf)
        step += parts.min() * (target - step)
        step[parts.argmin()] = room[parts.argmin()]
        free[parts.argmin()] = False
    return step


def _limited(matrix: Floats, gradient: Floats, limits: Constraints, radius: float) -> Floats:
    values, vectors = _damped(matrix, gradient, radius)
    roots = np.sqrt(values + 1e-10 * values.max())
    step = least_squares(roots[:, None] * vectors.T, -gradient @ vectors / roots, limits)
    return step * radius / max(radius, float(np.linalg.norm(step)))


def _damped(matrix: Floats, gradient: Floats, radius: float) -> tuple[Floats, Floats]:
    """The eigenvalues and vectors, damped until the best move is within the radius (More and Sorensen 1983)."""
    values, vectors = np.linalg.eigh(matrix)
    pull = gradient @ vectors
    values = values - min(values[0], 0) + 1e-16 * np.abs(values).max() + 1e-14 * np.linalg.norm(pull) / radius + 1e-300
    for _ in range(50):
        move = pull / values
        if (length := np.linalg.norm(move)) <= 1.001 * radius:
            break
        values = values + (length / radius - 1) * length**2 / (move @ (move / values))
    return values, vectors
