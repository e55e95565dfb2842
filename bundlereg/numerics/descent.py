"""Non-linear least squares that also converges when the residuals stay large.

Gauss-Newton leaves out the residuals times their second derivatives, and crawls where that part matters. As in Dennis,
Gay and Welsch (1981), it is learnt from the steps taken, and each step uses whichever model predicted the last one
better. scipy has no such method.
"""

from collections.abc import Callable

import numpy as np

from bundlereg.arrays import Floats

#: A step that promises less than this fraction of the objective is the last.
_NEGLIGIBLE = 1e-13


def minimise(
    evaluate: Callable[[Floats], tuple[Floats, Floats] | None], start: Floats, floor: Floats, most: int
) -> Floats:
    """The point, at or above `floor`, with the least sum of squares after `most` evaluations at the latest.

    `evaluate` gives the residuals and their derivatives, or None where they do not exist. They do at the `start`.
    A move of one in any direction should be large but not absurd.
    """
    point, found = start, evaluate(start)
    assert found is not None
    (gaps, slopes), second = found, np.zeros((len(start), len(start)))
    radius, learnt = 1.0, False
    for _ in range(most):
        gradient, value = gaps @ slopes, gaps @ gaps
        step = _step(slopes, gaps, second * learnt, floor - point, radius)
        plain = -2 * gradient @ step - np.sum((slopes @ step) ** 2)
        promises, length = (plain, plain - step @ second @ step), float(np.linalg.norm(step))
        last = promises[learnt] <= _NEGLIGIBLE * value + 1e-28 or length <= 1e-11 * (1 + np.linalg.norm(point))
        trial = np.where(step <= floor - point, floor, point + step)
        found = evaluate(trial) if length else None
        gain = -np.inf if found is None else value - found[0] @ found[0]
        if last:
            return trial if gain > -100 * _NEGLIGIBLE * value else point
        if found is not None and gain > 1e-4 * promises[learnt]:
            second = _updated(second, step, found[0] @ (found[1] - slopes), found[0] @ found[1] - gradient)
            point, (gaps, slopes) = trial, found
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
        second = second * min(1, abs(step @ wanted) / size)
    if (bend := change @ step) <= 1e-8 * np.linalg.norm(change) * np.linalg.norm(step):
        return second
    miss, unit = wanted - second @ step, change / bend
    return second + np.outer(miss, unit) + np.outer(unit, miss) - (miss @ step) * np.outer(unit, unit)


def _step(slopes: Floats, gaps: Floats, second: Floats, room: Floats, radius: float) -> Floats:
    """The model's best move within the radius. A coordinate that meets its floor stays there, and the others go on."""
    gradient, matrix = gaps @ slopes, slopes.T @ slopes + second
    step, free = np.zeros(len(room)), (room < 0) | (gradient < 0)
    while free.any():
        left = np.sqrt(max(radius**2 - step[~free] @ step[~free], 1e-4 * radius**2))
        target = step.copy()
        target[free] = _within(matrix[np.ix_(free, free)], (gradient + matrix[:, ~free] @ step[~free])[free], left)
        if not (beyond := free & (target < room)).any():
            return target
        parts = np.where(beyond, (room - step) / np.where(beyond, target - step, 1), np.inf)
        step += parts.min() * (target - step)
        step[parts.argmin()], free[parts.argmin()] = room[parts.argmin()], False
    return step


def _within(matrix: Floats, gradient: Floats, radius: float) -> Floats:
    """The minimiser of a quadratic in a ball, by Newton's method on the damping (More and Sorensen 1983)."""
    values, vectors = np.linalg.eigh(matrix)
    pull = gradient @ vectors
    values = values - min(values[0], 0) + 1e-16 * np.abs(values).max() + 1e-14 * np.linalg.norm(pull) / radius + 1e-300
    for _ in range(50):
        move = pull / values
        if (length := np.linalg.norm(move)) <= 1.001 * radius:
            break
        values = values + (length / radius - 1) * length**2 / (move @ (move / values))
    return -vectors @ move
