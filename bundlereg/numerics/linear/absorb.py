"""Fixed effects, removed from the columns of a regression instead of being estimated as dummies.

With D the dummies of all the effects, absorbing replaces each column v by its residual

    v - D (D'D)^- D'v,

where ^- is a generalised inverse. By the Frisch-Waugh-Lovell theorem, a regression among such residuals has the same
coefficients and residuals as one with the dummies. D itself is never built:

1. The effect with the most levels is removed by subtracting the mean of each level.
2. If the further effects have few levels, their normal equations are solved directly (`further_effects.py`).
3. Otherwise the library `within` solves the least-squares problem by iteration (LSMR).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError
from bundlereg.numerics.linear.further_effects import FurtherEffects, cross_table, level_weights, subtract_levels

#: The most levels, over all effects but the largest, for which their normal equations are built. Those take 32 MB
#: at this size. They give the exact rank of three or more effects, and the direct solution.
EXACT_RANK_LEVELS = 2000
#: A direct solution costs the cube of the further levels, and an iterative one roughly this much for each number in
#: the data. The choice between them affects only the time.
_ITERATION_COST = 200
#: The iterative solver copies what it is given, so it gets only so many columns at a time.
_COLUMNS_AT_ONCE = 4
#: The iteration's tolerance lies far below `factor.COLLINEAR`, so that a column which the effects explain is seen as
#: collinear.
_TOLERANCE = 1e-12
#: An ample cap.
_MOST_ITERATIONS = 10_000


@dataclass(frozen=True)
class Absorber:
    """Zero or more effects, each a grouping of the same rows into levels.

    With `weights`, the effects are fitted by weighted least squares. A level that has no weight has no effect.
    """

    effects: Sequence[Groups]
    weights: Floats | None = None

    def __bool__(self) -> bool:
        return bool(self.effects)

    def remove(self, columns: Floats) -> Floats:
        """Overwrite a matrix (rows by columns) with its residuals on the effects, and return it."""
        if not self.effects:
            return columns
        largest = self._distinct[0]
        level_weight = level_weights(largest, self.weights)
        for column in columns.T:
            level_mean = largest.sum(self._times_weights(column)) / level_weight
            subtract_levels(column, largest, level_mean)
        if self._is_direct(columns.size):
            for column in columns.T:
                self._further.remove(column)
        elif self._further_levels:
            self._remove_by_iteration(columns)
        return columns

    def scale(self, columns: Floats) -> Floats:
        """The columns times the square root of the weights, which turns a weighted regression into a plain one."""
        if self.weights is None:
            return columns
        return (columns.T * self._root_weights).T

    def remove_scaled(self, columns: Floats) -> Floats:
        """As `remove`, for columns that have been through `scale`. They come back scaled."""
        if self.weights is None or not self.effects:
            return self.remove(columns)
        columns /= self._root_weights[:, None]
        self.remove(columns)
        columns *= self._root_weights[:, None]
        return columns

    def take(self, rows: Ints) -> "Absorber":
        """The effects on some rows, which may repeat. Levels without a row are left out."""
        effects = [Groups.of(effect.codes[rows]) for effect in self.effects]
        weights = None if self.weights is None else self.weights[rows]
        return Absorber(effects, weights)

    def weighted(self, weights: Floats) -> "Absorber":
        """The same effects with the rows' weights multiplied by these."""
        return Absorber(self.effects, self._times_weights(weights))

    def coefficients(self, values: Floats) -> list[Floats]:
        """The least-squares coefficients of `values` on the dummies: an array by level for each effect.

        They are `normalised`. A level without weight gets NaN.
        """
        by_effect: list[Floats]
        if len(self.effects) < 2:
            weighted = self._times_weights(values)
            by_effect = [effect.sum(weighted) / level_weights(effect, self.weights) for effect in self.effects]
        else:
            by_effect = self.normalised(self._coefficients_by_iteration(values))
        known = []
        for effect, by_level in zip(self.effects, by_effect):
            level_weight = effect.sizes if self.weights is None else effect.sum(self.weights)
            known.append(np.where(level_weight > 0, by_level, np.nan))
        return known

    def normalised(self, coefficients: list[Floats]) -> list[Floats]:
        """The same fitted values, with every effect but the first averaging zero over the rows."""
        if not coefficients:
            return []
        first, *others = coefficients
        means = [np.average(by_level, weights=effect.sizes) for by_level, effect in zip(others, self.effects[1:])]
        centred = [by_level - mean for by_level, mean in zip(others, means)]
        return [first + sum(means), *centred]

    @cached_property
    def rank(self) -> int:
        """The degrees of freedom that the effects use, rank(D): exact if `rank_is_exact`, and else an upper bound."""
        if not self.effects:
            return 0
        largest, *further = self._distinct
        # The normal equations give the rank. They are built anyway for a direct solution, and nothing else gives it
        # for three or more effects.
        if self._is_direct(len(largest.codes)) or (len(further) > 1 and self.rank_is_exact):
            return largest.count + self._further.rank
        # Each effect adds its levels, less one for each connected set that it forms with an earlier effect.
        rank = largest.count
        for k, effect in enumerate(further):
            redundant = max(_connected_sets(effect, earlier) for earlier in self._distinct[: k + 1])
            rank += effect.count - redundant
        return rank

    @property
    def rank_is_exact(self) -> bool:
        return len(self._distinct) < 3 or self._further_levels <= EXACT_RANK_LEVELS

    @cached_property
    def _distinct(self) -> list[Groups]:
        """The effects from most levels to fewest, without any that a finer one makes redundant."""
        kept: list[Groups] = []
        for effect in sorted(self.effects, key=lambda effect: -effect.count):
            if not any(finer.is_constant(effect.codes) for finer in kept):
                kept.append(effect)
        return kept

    @property
    def _further_levels(self) -> int:
        return sum(effect.count for effect in self._distinct[1:])

    @cached_property
    def _further(self) -> FurtherEffects:
        largest, *further = self._distinct
        return FurtherEffects(largest, further, self.weights)

    def _is_direct(self, numbers: int) -> bool:
        """Whether there are further effects, and a direct solution is the cheaper for data of so many `numbers`."""
        levels = self._further_levels
        return 0 < levels <= EXACT_RANK_LEVELS and levels**3 <= _ITERATION_COST * numbers

    @cached_property
    def _root_weights(self) -> Floats:
        assert self.weights is not None
        return np.sqrt(self.weights)

    def _times_weights(self, values: Floats) -> Floats:
        return values if self.weights is None else self.weights * values

    def _remove_by_iteration(self, columns: Floats) -> None:
        solver = _iterative_solver(self._distinct, self.weights)
        for start in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
            block = columns[:, start : start + _COLUMNS_AT_ONCE]
            solution = solver.solve_batch(block, _iteration_options())
            _require_converged(solution)
            block[:] = solution.demeaned

    def _coefficients_by_iteration(self, values: Floats) -> list[Floats]:
        # The solver takes no empty levels, so the levels are numbered anew without them.
        renumbered = [Groups.of(effect.codes) for effect in self.effects]
        solver = _iterative_solver(renumbered, self.weights)
        solution = solver.solve(np.ascontiguousarray(values), _iteration_options())
        _require_converged(solution)
        boundaries = np.cumsum([effect.count for effect in renumbered])[:-1]
        by_effect: list[Floats] = []
        for effect, solved in zip(self.effects, np.split(np.array(solution.x), boundaries)):
            by_level = np.zeros(effect.count)
            by_level[effect.sizes > 0] = solved
            by_effect.append(by_level)
        return by_effect


def _iterative_solver(effects: Sequence[Groups], weights: Floats | None) -> Any:
    import within

    codes = np.array([effect.codes for effect in effects], np.uint32).T
    return within.Solver(codes, None if weights is None else np.asarray(weights, np.float64))


def _iteration_options() -> Any:
    import within

    return within.LsmrOptions(tol=_TOLERANCE, maxiter=_MOST_ITERATIONS)


def _require_converged(solution: Any) -> None:
    if not np.all(solution.converged):
        raise ConvergenceError(
            "The absorbed effects could not be removed to full precision. Move the one with the fewest levels "
            "into the formula as `C(...)`."
        )


def _connected_sets(first: Groups, second: Groups) -> int:
    """How many sets of levels two effects form, when two levels are connected by any row that has both.

    Within each set a constant can move from one effect to the other, which costs a degree of freedom.
    """
    from scipy import sparse

    table = cross_table(first, second)
    no_links = sparse.csr_array((first.count, first.count))
    graph = sparse.block_array([[no_links, table], [table.T, None]])
    count, _ = sparse.csgraph.connected_components(graph, directed=False)
    return int(count)
