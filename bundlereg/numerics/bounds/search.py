"""The bound estimator: cell totals for given weights of the rows, and the search over the non-linear parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError
from bundlereg.numerics.bounds.criterion import Criterion
from bundlereg.numerics.bounds.hypercubes import Cells
from bundlereg.numerics.nonlinear.gmm import Outcome

_MOST_ROUNDS = 100


@dataclass(frozen=True)
class Solution:
    """`params` are linear, `theta` are not. `criterion` is linearised: its last regressors are changes in theta."""

    params: Floats
    theta: Floats
    value: float
    criterion: Criterion
    converged: bool

    @property
    def linearised(self) -> Floats:
        """`params` in the layout of `criterion`."""
        return np.insert(self.params, len(self.criterion.x) - len(self.theta), np.zeros(len(self.theta)))


@dataclass(frozen=True)
class BoundProblem:
    """Arrays are by row of the regression. Mean utility lies between `lower` and `upper`, plus outcome(theta)[rows]."""

    cells: Cells
    x: Floats
    lower: Floats
    upper: Floats
    effects: Sequence[Groups]

    @cached_property
    def _arranged(self) -> tuple[Ints, list[Floats], list[Ints], int]:
        """What all draws share: the order of the rows, the columns to add up, the cells' levels and the size."""
        cells = self.cells
        starts = np.cumsum([self.x.shape[1], *(effect.count for effect in self.effects)])
        levels = [effect.codes[cells.row] + start for effect, start in zip(self.effects, starts)]
        return (
            cells.arranged(np.arange(len(self.x))),
            list(map(cells.arranged, [self.lower, self.upper, *self.x.T])),
            levels,
            int(starts[-1]),
        )

    def criterion(self, times: Floats | None = None) -> Criterion:
        """The criterion when each row counts so many `times`."""
        order, columns, levels, size = self._arranged
        copies = np.ones(len(order)) if times is None else times.take(order)
        count = self.cells.sum(copies)
        (lower, upper, *x) = (self.cells.sum(column * copies) for column in columns)
        return Criterion(
            np.array(x).reshape(len(x), len(count)),
            lower,
            upper,
            count,
            self.cells.weight / len(order) ** 2,
            levels,
            size,
        )

    def solve(self, times: Floats | None = None, start: Floats | None = None) -> Solution:
        criterion = self.criterion(times)
        params = criterion.minimise(start)
        return Solution(params, np.zeros(0), criterion.value(params), criterion, True)

    def search(
        self,
        outcome: Outcome,
        guess: Floats,
        rows: Ints,
        theta: Floats,
        scale: Floats,
        floor: Floats,
        times: Floats | None = None,
    ) -> Solution:
        """Levenberg-Marquardt on the profiled criterion: each round solves exactly with the outcome linearised."""
        base = self.criterion(times)
        linear = self.x.shape[1]
        copies = 1 if times is None else times

        def at(point: Floats, near: Floats, start: Floats | None) -> tuple[Solution, Floats, Floats] | None:
            values, slopes = outcome(point, near)
            if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
                return None
            shift, *moves = (
                self.cells.sum(self.cells.arranged(column[rows] * copies)) for column in [values, *slopes.T]
            )
            exact = replace(base, lower=base.lower + shift, upper=base.upper + shift)
            params = exact.minimise(start)
            wider = replace(
                exact,
                x=np.vstack([base.x, *(-move for move in moves)]),
                levels=[level + len(point) for level in base.levels],
                size=base.size + len(point),
            )
            return Solution(params, point, exact.value(params), wider, True), values, slopes

        if (found := at(theta, guess, None)) is None:
            raise ConvergenceError(
                "No mean utilities reproduce the shares at the start. Pass smaller values in `start=`."
            )
        damping = 1e-3
        for _ in range(_MOST_ROUNDS):
            here, values, slopes = found
            if not len(theta) or here.value <= 1e-18 * (base.weight @ base.count**2):
                return here
            penalty = np.append(np.zeros(linear), damping * here.value / scale**2)
            proposed = replace(here.criterion, penalty=penalty).minimise(here.linearised)
            step = (
                np.maximum(here.theta + np.clip(proposed[linear : linear + len(theta)], -scale, scale), floor)
                - here.theta
            )
            if np.abs(step / scale).max() < 1e-7:
                return here
            tried = at(here.theta + step, values + slopes @ step, here.params)
            gain = -np.inf if tried is None else here.value - tried[0].value
            promised = here.value - here.criterion.value(proposed)
            # A gain far below the promised one is no progress: it may be a leap to the mirror image of theta.
            if tried is not None and gain > max(0, 1e-6 * promised):
                found = tried
                damping = damping / 10 if gain > promised / 4 else damping * 4
                if gain < 1e-11 * here.value:
                    return tried[0]
            else:
                damping = max(10 * damping, 1e-2)
        return replace(found[0], converged=False)
