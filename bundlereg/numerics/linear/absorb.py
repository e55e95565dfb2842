"""Fixed effects removed from the columns of a regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError
from bundlereg.numerics.linear.further_effects import FurtherEffects, crossed, masses

#: With three or more effects, their rank is exact when all but the largest have at most this many levels in total.
EXACT_RANK_LEVELS = 2000


@dataclass(frozen=True)
class Absorber:
    """Zero or more effects, each a grouping of the same rows without empty groups.

    With `weights`, they are fitted by weighted least squares. A level that has no weight has no effect.
    """

    effects: Sequence[Groups]
    weights: Floats | None = None

    def __bool__(self) -> bool:
        return bool(self.effects)

    def take(self, rows: Ints) -> "Absorber":
        return Absorber(
            [Groups.of(effect.codes[rows]) for effect in self.effects],
            None if self.weights is None else self.weights[rows],
        )

    def weighted(self, weights: Floats) -> "Absorber":
        """The same effects with the rows' weights multiplied by these."""
        return Absorber(self.effects, weights if self.weights is None else self.weights * weights)

    def scale(self, columns: Floats) -> Floats:
        """Columns times the root of the weights, which turns a weighted regression into a plain one."""
        return columns if self.weights is None else (columns.T * self._roots).T

    def remove_scaled(self, columns: Floats) -> Floats:
        """As `remove`, for columns that have been scaled."""
        if self.weights is None or not self.effects:
            return self.remove(columns)
        columns /= self._roots[:, None]
        self.remove(columns)
        columns *= self._roots[:, None]
        return columns

    @cached_property
    def _roots(self) -> Floats:
        assert self.weights is not None
        return np.sqrt(self.weights)

    def remove(self, columns: Floats) -> Floats:
        """Overwrite a matrix with its residuals on the effects, and return it."""
        if not self.effects:
            return columns
        largest = self._distinct[0]
        mass = masses(largest, self.weights)
        for column in columns.T:
            column -= (largest.sum(column if self.weights is None else self.weights * column) / mass)[largest.codes]
        if self._is_direct(columns.size):
            for column in columns.T:
                self._further.remove(column)
        elif self._further_levels:
            solver = self._solver(self._distinct)
            # A few columns at a time, because the solver copies what it is given.
            for start in range(0, columns.shape[1], 4):
                block = columns[:, start : start + 4]
                block[:] = self._checked(solver.solve_batch(block, self._options())).demeaned
        return columns

    def coefficients(self, values: Floats) -> list[Floats]:
        """Each effect's least-squares coefficients: NaN for a level without weight, and else as in `normalised`."""
        weighted = values if self.weights is None else self.weights * values
        found: list[Floats]
        if len(self.effects) < 2:
            found = [effect.sum(weighted) / masses(effect, self.weights) for effect in self.effects]
        else:
            present = [Groups.of(effect.codes) for effect in self.effects]
            solution = self._checked(self._solver(present).solve(np.ascontiguousarray(values), self._options()))
            parts = np.split(np.array(solution.x), np.cumsum([effect.count for effect in present])[:-1])
            found = []
            for effect, part in zip(self.effects, parts):
                found.append(np.zeros(effect.count))
                found[-1][effect.sizes > 0] = part
            found = self.normalised(found)
        totals = (effect.sizes if self.weights is None else effect.sum(self.weights) for effect in self.effects)
        return [np.where(total > 0, part, np.nan) for total, part in zip(totals, found)]

    def normalised(self, coefficients: list[Floats]) -> list[Floats]:
        """The same fitted effects, with all but the first averaging zero over the rows."""
        means = [np.average(part, weights=effect.sizes) for part, effect in zip(coefficients[1:], self.effects[1:])]
        return [part + shift for part, shift in zip(coefficients, [sum(means), *(-mean for mean in means)])]

    @cached_property
    def rank(self) -> int:
        """The degrees of freedom that the effects use: exact if `rank_is_exact`, else an upper bound."""
        if not self.effects:
            return 0
        largest, *rest = self._distinct
        # A direct solution gives the rank too.
        if self._is_direct(len(largest.codes)) or (len(rest) > 1 and self.rank_is_exact):
            return largest.count + self._further.rank
        return largest.count + sum(
            effect.count - max(_components(effect, earlier) for earlier in self._distinct[: k + 1])
            for k, effect in enumerate(rest)
        )

    @property
    def rank_is_exact(self) -> bool:
        return len(self._distinct) < 3 or self._further_levels <= EXACT_RANK_LEVELS

    @property
    def _further_levels(self) -> int:
        return sum(effect.count for effect in self._distinct[1:])

    def _is_direct(self, numbers: int) -> bool:
        """A direct solution costs the cube of the levels, and an iterative one a multiple of the data's `numbers`."""
        return 0 < self._further_levels <= EXACT_RANK_LEVELS and self._further_levels**3 <= 200 * numbers

    @cached_property
    def _distinct(self) -> list[Groups]:
        """The effects from largest to smallest, without those that a finer one contains."""
        kept: list[Groups] = []
        for effect in sorted(self.effects, key=lambda effect: -effect.count):
            if not any(np.array_equal(effect.codes[finer.first][finer.codes], effect.codes) for finer in kept):
                kept.append(effect)
        return kept

    @cached_property
    def _further(self) -> FurtherEffects:
        return FurtherEffects(self._distinct[0], self._distinct[1:], self.weights)

    def _solver(self, effects: Sequence[Groups]) -> Any:
        import within

        weights = None if self.weights is None else np.asarray(self.weights, np.float64)
        return within.Solver(np.array([effect.codes for effect in effects], np.uint32).T, weights)

    @staticmethod
    def _options() -> Any:
        import within

        return within.LsmrOptions(tol=1e-12, maxiter=10_000)

    @staticmethod
    def _checked(solution: Any) -> Any:
        if not np.all(solution.converged):
            raise ConvergenceError(
                "The absorbed effects could not be removed to full precision. Move the one with the fewest levels "
                "into the formula as `C(...)`."
            )
        return solution


def _components(first: Groups, second: Groups) -> int:
    """Two effects lose one degree of freedom for each set of levels that rows connect."""
    from scipy import sparse

    table = crossed(first, second)
    graph = sparse.block_array([[sparse.csr_array((first.count, first.count)), table], [table.T, None]])
    return int(sparse.csgraph.connected_components(graph, directed=False)[0])
