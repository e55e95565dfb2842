"""Damped Newton's method, for many independent systems of equations at once.

Each system, such as the share equations of one market, moves from its point x to

    x + length * step,    step = -jacobian(x)^-1 residual(x).

The length starts at one, and is halved until the move lowers the system's error. The caller works out the step, because
each model has its own cheap way to do so. Points and steps have the axes (system, unknown). Systems with fewer unknowns
than others are padded, and the step is zero in the padding.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask

#: An ample cap. Every halving counts as an evaluation.
_MOST_EVALUATIONS = 300
#: A system is given up if even this fraction of Newton's step does not lower its error.
_SHORTEST_LENGTH = 1e-10
#: A move must bring this fraction of the fall that the derivative promises. It is conventional (Armijo's rule).
_SUFFICIENT_FALL = 1e-4
#: A relative rise in an objective that is put down to rounding: a few hundred times the precision of a double.
_ROUNDING = 1e-13
#: Dropping finished systems copies the others' arrays, so it waits until less than this fraction is still unfinished.
_DROP_BELOW = 1 / 3


class Evaluation(Protocol):
    """What the method needs to know of the systems at a trial point.

    `step` and `is_last_step` are read only if some system is unsolved, so a cached property can save their cost.
    """

    @property
    def error(self) -> Floats:
        """By system: what each move must lower. Usually the length of the residual."""

    @property
    def is_solved(self) -> Mask:
        """By system: whether the trial point is a solution as it stands."""

    @property
    def step(self) -> Floats:
        """Newton's step from the trial point."""

    @property
    def is_last_step(self) -> Mask:
        """By system: whether the step is so short that its end can be taken as the solution without evaluating it."""


Evaluated = TypeVar("Evaluated", bound=Evaluation)


def residual_shrinks(error: Floats, last_error: Floats, length: Floats) -> Mask:
    """The test of a move where the error is the length of the residual, which a whole step promises to remove."""
    return error < last_error * (1 - _SUFFICIENT_FALL * length)


def objective_falls(error: Floats, last_error: Floats, length: Floats) -> Mask:
    """The test of a move where the error is a convex objective. Near its minimum, rounding hides the fall."""
    return error <= last_error + _ROUNDING * (1 + np.abs(last_error))


def solve(
    evaluate: Callable[[Floats], Evaluated],
    start: Floats,
    *,
    restrict: Callable[[Ints], Callable[[Floats], Evaluated]] | None = None,
    is_progress: Callable[[Floats, Floats, Floats], Mask] = residual_shrinks,
) -> tuple[Floats, Evaluated]:
    """The solutions, with NaN for a system that fails, and the last evaluation.

    Without `restrict`, every evaluation covers all systems, and the last one is at the solutions or a last step short
    of them. `restrict(systems)` gives the `evaluate` of those rows of `start` alone, so that a few slow systems do not
    keep the rest in the work. The last evaluation may then cover only those few.
    """
    solution = np.full(start.shape, np.nan)
    systems: Ints = np.arange(len(start))  # the rows of `start` that are still evaluated
    unfinished = np.ones(len(start), bool)
    point = start.astype(float)
    error = np.full(len(start), np.inf)
    step = np.zeros(start.shape)
    length = np.ones(len(start))

    for _ in range(_MOST_EVALUATIONS):
        trial = point + length[:, None] * step
        evaluation = evaluate(trial)

        solved = unfinished & evaluation.is_solved
        solution[systems[solved]] = trial[solved]
        unfinished &= ~solved
        if not unfinished.any():
            break

        # A move that makes progress is kept, and Newton's step from there is tried next. Any other is halved.
        has_step = np.isfinite(evaluation.step).all(axis=1)
        accepted = unfinished & has_step & is_progress(evaluation.error, error, length)
        point = np.where((accepted | solved)[:, None], trial, point)
        error = np.where(accepted, evaluation.error, error)
        step = np.where(accepted[:, None], evaluation.step, step)
        length = np.where(accepted, 1, length / 2)

        arrived = accepted & evaluation.is_last_step
        point[arrived] += step[arrived]
        solution[systems[arrived]] = point[arrived]

        # The error is still infinite if not even the start could be evaluated.
        failed = ~np.isfinite(error) | (length < _SHORTEST_LENGTH)
        unfinished &= ~(arrived | failed)
        if not unfinished.any():
            break
        step[~unfinished] = 0

        if restrict is not None and unfinished.sum() < _DROP_BELOW * len(systems):
            systems = systems[unfinished]
            point = point[unfinished]
            error = error[unfinished]
            step = step[unfinished]
            length = length[unfinished]
            unfinished = np.ones(len(systems), bool)
            evaluate = restrict(systems)

    return solution, evaluation
