"""The criterion of Gandhi, Lu and Shi (2023) in its linear parameters, its exact minimiser, and the set of minimisers.

It is a weighted squared distance from each cell's fitted total to the interval between the totals of the two bounds:
convex, and piecewise quadratic.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.errors import ConvergenceError

_MOST_STEPS = 300
#: A mean utility this close to a bound lies on it.
_TOUCHING = 1e-7
_NEAR = 0.15
_FAR = 1e5


@dataclass(frozen=True)
class Criterion:
    """Totals by cell: of the regressors `x` (one per line), of the bounds, and the `count` of rows.

    Parameters are the coefficients of `x`, then the absorbed effects, of which a cell has one `levels` entry each.
    `penalty` times the squared coefficient is added for each of `x`.
    """

    x: Floats
    lower: Floats
    upper: Floats
    count: Floats
    weight: Floats
    levels: Sequence[Ints]
    size: int
    penalty: Floats | float = 0.0

    def take(self, cells: Mask | Ints) -> "Criterion":
        by_cell = {name: getattr(self, name)[cells] for name in ("lower", "upper", "count", "weight")}
        return replace(
            self, x=np.ascontiguousarray(self.x[:, cells]), levels=[level[cells] for level in self.levels], **by_cell
        )

    def fitted(self, params: Floats) -> Floats:
        total = params[: len(self.x)] @ self.x
        for level in self.levels:
            total += self.count * params.take(level)
        return total

    def excess(self, fitted: Floats) -> Floats:
        """How far each fitted total lies above its interval, or below it."""
        return fitted - np.minimum(np.maximum(fitted, self.lower), self.upper)

    def value(self, params: Floats) -> float:
        return self._value(params, self.excess(self.fitted(params)))

    def minimise(self, start: Floats | None = None) -> Floats:
        """Newton's method on the violated cells, from `start` or else from least squares on the upper bound."""
        if start is None:
            return self.newton(self.step(np.zeros(self.size), -self.upper))
        # From a good start only the cells near a bound matter. Others join when they turn out to be violated.
        params = start
        working = np.zeros(len(self.count), bool)
        while True:
            fitted = self.fitted(params)
            slack = np.minimum(self.upper - fitted, fitted - self.lower)
            if not ((slack < 0) & ~working).any():
                return params
            working |= slack < _NEAR * self.count
            params = self.take(np.flatnonzero(working)).newton(params)

    def newton(self, params: Floats) -> Floats:
        fitted = self.fitted(params)
        excess = self.excess(fitted)
        value = self._value(params, excess)
        negligible = 1e-24 * (self.weight @ self.count**2)
        for _ in range(_MOST_STEPS):
            if value <= negligible:
                return params
            violated = excess != 0
            step = replace(self, weight=self.weight * violated).step(params, excess)
            move = self.fitted(step)
            length = 1.0
            if (np.abs(move) <= 1e-10 * self.count).all():
                return params + step
            # A rise within rounding error passes, so that small effects are still finished off.
            while (
                lower := self._value(params + length * step, excess := self.excess(fitted + length * move))
            ) > value * (1 + 1e-13):
                if (length := length / 2) < 1e-9:
                    return params
            if lower >= value and np.array_equal(excess != 0, violated):
                return params + length * step
            params = params + length * step
            fitted = fitted + length * move
            value = lower
        raise ConvergenceError("The bounds' criterion was not minimised. Check for nearly collinear regressors.")

    def hessian(self) -> Floats:
        """That of the weighted squared fitted totals, halved."""
        count = len(self.x)
        size = self.size
        matrix = np.zeros((size, size))
        counted = self.weight * self.count
        matrix[:count, :count] = (self.x * self.weight) @ self.x.T
        for k, level in enumerate(self.levels):
            for line, column in enumerate(self.x):
                crossed = sum_by(level, counted * column, size)
                matrix[line] += crossed
                matrix[:, line] += crossed
            matrix[np.diag_indices(size)] += sum_by(level, counted * self.count, size)
            for other in self.levels[:k]:
                crossed = sum_by(level * size + other, counted * self.count, size**2).reshape(size, size)
                matrix += crossed + crossed.T
        return matrix

    def _value(self, params: Floats, excess: Floats) -> float:
        return float((self.weight * excess) @ excess + np.sum(self.penalty * params[: len(self.x)] ** 2))

    def step(self, params: Floats, excess: Floats) -> Floats:
        """The least-squares move that undoes `excess`. Directions that no cell pins down are left alone."""
        count = len(self.x)
        pull = self.weight * excess
        gradient = np.zeros(self.size)
        matrix = self.hessian()
        gradient[:count] = self.x @ pull + self.penalty * params[:count]
        matrix[np.diag_indices(count)] += self.penalty
        for level in self.levels:
            gradient += sum_by(level, pull * self.count, self.size)
        moving = np.flatnonzero(np.diag(matrix) > 0)
        scale = np.sqrt(np.diag(matrix)[moving])
        step = np.zeros(self.size)
        matrix = matrix[np.ix_(moving, moving)] / np.outer(scale, scale) + 1e-11 * np.eye(len(moving))
        step[moving] = -np.linalg.solve(matrix, gradient[moving] / scale) / scale
        return step


@dataclass(frozen=True)
class Minimisers:
    """All parameters that fit the violated cells as `params` does, and keep the others within their intervals."""

    criterion: Criterion
    params: Floats

    @cached_property
    def _violated(self) -> Mask:
        return np.abs(self.criterion.excess(self.criterion.fitted(self.params))) > _TOUCHING * self.criterion.count

    @cached_property
    def _scale(self) -> Floats:
        """The change in each parameter that moves mean utility by about one."""
        criterion = self.criterion
        typical = np.sqrt(criterion.x**2 @ criterion.weight / (criterion.count**2 @ criterion.weight))
        return np.append(1 / np.where(typical > 0, typical, 1), np.ones(criterion.size - len(typical)))

    @cached_property
    def _directions(self) -> Floats:
        """A basis of the moves that leave the violated cells as they are."""
        pinned = self.criterion.take(self._violated)
        matrix = replace(pinned, weight=1 / pinned.count**2).hessian() * np.outer(self._scale, self._scale)
        values, vectors = np.linalg.eigh(matrix)
        return vectors[:, values <= 1e-11 * values.max(initial=0)]

    def range(self, top: Floats, bottom: Floats, constant: float) -> tuple[float, float]:
        """The least and greatest value of (top @ params) / (bottom @ params + constant), by Dinkelbach's method."""

        def ratio(params: Floats) -> float:
            return float(top @ params / (bottom @ params + constant))

        ends = []
        for sign in (-1, 1):
            value = ratio(self.params)
            for _ in range(30):
                furthest = self._furthest(sign * (top - value * bottom))
                if furthest is None or (bottom @ furthest + constant) * (bottom @ self.params + constant) <= 0:
                    value = sign * np.inf
                    break
                value, last = ratio(furthest), value
                if not bottom.any() or abs(value - last) <= 1e-9 * abs(last):
                    break
            ends.append(value)
        return min(ends), max(ends)

    def _furthest(self, goal: Floats) -> Floats | None:
        """The minimiser with the largest goal @ params, or None if there is no limit. Cells are added as they bind."""
        from scipy import optimize

        gain = (goal * self._scale) @ self._directions
        if np.linalg.norm(gain) <= 1e-6 * np.linalg.norm(goal * self._scale):
            return self.params
        free = self.criterion.take(~self._violated)
        moves = self._directions * self._scale[:, None]
        fitted = free.fitted(self.params)
        rows = np.zeros((0, len(gain)))
        room = np.zeros(0)
        for _ in range(_MOST_STEPS):
            found = optimize.linprog(-gain / np.linalg.norm(gain), rows, room, bounds=(-_FAR, _FAR))
            if not found.success or found.x is None:
                break
            params = self.params + moves @ found.x
            excess = free.excess(free.fitted(params)) / free.count
            broken = np.flatnonzero(np.abs(excess) > 10 * _TOUCHING)
            if not len(broken):
                return params if gain @ found.x < 0.01 * _FAR * np.linalg.norm(gain) else None
            broken = broken[np.argsort(-np.abs(excess[broken]))]
            # The worst cells overall, and the worst on each side of each effect.
            sides = [np.unique(level[broken] * np.sign(excess[broken]), return_index=True)[1] for level in free.levels]
            broken = broken[np.unique(np.concatenate([np.arange(min(len(broken), 20)), *sides]))]
            cells = free.take(broken)
            side = np.sign(excess[broken])
            slopes = (cells.x.T @ moves[: len(cells.x)]) / cells.count[:, None] + sum(
                moves[level] for level in cells.levels
            )
            slack = side * (np.where(side > 0, cells.upper, cells.lower) - fitted[broken]) / cells.count
            rows = np.vstack([rows, side[:, None] * slopes])
            room = np.append(room, np.maximum(slack, 0))
        raise ConvergenceError("The set of minimisers could not be traced. Try a lower `r_max`.")
