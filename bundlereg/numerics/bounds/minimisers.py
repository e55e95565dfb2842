"""The set of parameters that minimise the bounds' criterion, which need not be a point.

The criterion is strictly convex in the fitted totals of the violated cells, and flat in the others. So every minimiser
fits the violated cells alike, and keeps the others within their bounds. That is a polyhedron, and the range of a
parameter over it is a linear programme.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.errors import ConvergenceError
from bundlereg.numerics.bounds.criterion import TOUCHING, Criterion

#: An eigenvalue below this part of the largest is zero, but for rounding.
SINGULAR = 1e-11
#: A goal with less than this part of its length along the free directions does not move along them.
UNMOVED = 1e-6
#: The linear programme needs a box, and this one, in units of utility, is far beyond any real set.
BOX = 1e5
#: A goal that gains a hundredth of the box was stopped by nothing else, and so has no limit.
UNLIMITED = 0.01 * BOX
#: Each round adds so many of the worst cells to the programme, which is solved far faster than with all of them.
CELLS_PER_ROUND = 20
#: Ample numbers of rounds: of adding cells, and of Dinkelbach's iteration, which settles to `RATIO_TOLERANCE`.
MOST_ROUNDS = 300
MOST_RATIOS = 30
RATIO_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Affine:
    """The function slopes @ params + constant."""

    slopes: Floats
    constant: float

    def __call__(self, params: Floats) -> float:
        return float(self.slopes @ params + self.constant)


@dataclass(frozen=True)
class Minimisers:
    """All minimisers of a `criterion`, of which `params` is one."""

    criterion: Criterion
    params: Floats

    def range(self, top: Affine, bottom: Affine) -> tuple[float, float]:
        """The least and greatest value of top / bottom.

        With nests a reported parameter is such a ratio. Without them the denominator is constant.
        """
        ends = [self._extreme_ratio(sign, top, bottom) for sign in (-1, 1)]
        return min(ends), max(ends)

    def _extreme_ratio(self, sign: int, top: Affine, bottom: Affine) -> float:
        """Dinkelbach's method: maximise sign * (top - ratio * bottom), update the ratio, and repeat."""
        ratio = top(self.params) / bottom(self.params)
        for _ in range(MOST_RATIOS):
            params = self._furthest(sign * (top.slopes - ratio * bottom.slopes))
            if params is None or bottom(params) * bottom(self.params) <= 0:  # no limit, or a pole on the way
                return sign * np.inf
            previous = ratio
            ratio = top(params) / bottom(params)
            if not bottom.slopes.any() or abs(ratio - previous) <= RATIO_TOLERANCE * abs(previous):
                break
        return ratio

    @cached_property
    def _is_violated(self) -> Mask:
        criterion = self.criterion
        violation = criterion.violation(criterion.fitted(self.params))
        return np.abs(violation) > TOUCHING * criterion.count

    @cached_property
    def _scale(self) -> Floats:
        return self.criterion.scale()

    @cached_property
    def _free_directions(self) -> Floats:
        """In columns, an orthonormal basis of the scaled moves that leave the violated cells as they are."""
        return self._not_moving(self.criterion.take(self._is_violated))

    def _not_moving(self, cells: Criterion) -> Floats:
        of_means = replace(cells, weight=1 / cells.count**2)
        values, vectors = np.linalg.eigh(of_means.cross_products() * np.outer(self._scale, self._scale))
        return vectors[:, values <= SINGULAR * values.max(initial=0)]

    @cached_property
    def _box(self) -> tuple[Floats, Floats] | None:
        """How far each parameter can fall and rise, if the set is a box. It then needs no programme.

        That is the usual case: all that is free are the effects of some products, each within its own cells' bounds.
        """
        criterion = self.criterion
        with_free_levels = [level for level in criterion.levels if not np.isin(level, level[self._is_violated]).all()]
        if len(with_free_levels) != 1:
            return None
        level = with_free_levels[0]
        is_free = ~np.isin(level, level[self._is_violated])
        free_levels = np.unique(level[is_free])
        # Two effects can trade a constant, which moves no cell and no reported parameter.
        idle = self._not_moving(criterion).shape[1] if len(criterion.levels) > 1 else 0
        if self._free_directions.shape[1] != len(free_levels) + idle:
            return None
        cells = criterion.take(is_free)
        fitted = cells.fitted(self.params)
        fall = np.zeros(criterion.size)
        rise = np.zeros(criterion.size)
        fall[free_levels] = rise[free_levels] = np.inf
        np.minimum.at(fall, level[is_free], np.maximum(fitted - cells.lower, 0) / cells.count)
        np.minimum.at(rise, level[is_free], np.maximum(cells.upper - fitted, 0) / cells.count)
        return fall, rise

    def _furthest(self, goal: Floats) -> Floats | None:
        """The minimiser with the largest goal @ params, or None if there is no limit.

        The programme starts with no constraints, and gains those of the cells that its last solution broke.
        """
        from scipy import optimize

        gain = (goal * self._scale) @ self._free_directions
        gain_size = np.linalg.norm(gain)
        if gain_size <= UNMOVED * np.linalg.norm(goal * self._scale):
            return self.params
        if self._box is not None:
            fall, rise = self._box
            return self.params + np.where(goal > 0, rise, -fall) * (goal != 0)

        satisfied = self.criterion.take(~self._is_violated)
        moves = self._free_directions * self._scale[:, None]
        constraints = np.zeros((0, len(gain)))
        limits = np.zeros(0)
        for _ in range(MOST_ROUNDS):
            programme = optimize.linprog(-gain / gain_size, constraints, limits, bounds=(-BOX, BOX))
            if not programme.success or programme.x is None:
                break
            params = self.params + moves @ programme.x
            miss = satisfied.violation(satisfied.fitted(params)) / satisfied.count
            broken = _worst_cells(satisfied, miss)
            if not len(broken):
                return params if gain @ programme.x < UNLIMITED * gain_size else None

            # Each new constraint keeps a cell's mean utility on the right side of the bound that it crossed.
            cells = satisfied.take(broken)
            side = np.sign(miss[broken])
            slopes = (cells.x.T @ moves[: len(cells.x)]) / cells.count[:, None]
            slopes += sum(moves[level] for level in cells.levels)
            bound = np.where(side > 0, cells.upper, cells.lower)
            slack = side * (bound - cells.fitted(self.params)) / cells.count
            constraints = np.vstack([constraints, side[:, None] * slopes])
            limits = np.append(limits, np.maximum(slack, 0))
        raise ConvergenceError("The set of minimisers could not be traced. Try a lower `r_max`.")


def _worst_cells(criterion: Criterion, miss: Floats) -> Ints:
    """Of the cells that `miss` their bounds, the worst overall, and the worst on each side of each effect's level."""
    broken = np.flatnonzero(np.abs(miss) > 10 * TOUCHING)  # well beyond what linprog lets pass
    broken = broken[np.argsort(-np.abs(miss[broken]))]
    chosen = [np.arange(min(len(broken), CELLS_PER_ROUND))]
    for level in criterion.levels:
        level_and_side = level[broken] * np.sign(miss[broken])
        chosen.append(np.unique(level_and_side, return_index=True)[1])
    return broken[np.unique(np.concatenate(chosen))]
