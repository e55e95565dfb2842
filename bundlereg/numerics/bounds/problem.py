"""The rows of a sample, added up by cell into the criterion of Gandhi, Lu and Shi (2023)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.numerics.bounds.criterion import Criterion
from bundlereg.numerics.bounds.hypercubes import Cells


@dataclass(frozen=True)
class Solution:
    """A minimum of the criterion. `params` are the paper's beta and the effects, and `theta` is its lambda.

    The `criterion` is linearised in theta: its last regressors have the changes in theta as their coefficients.
    """

    params: Floats
    theta: Floats
    value: float
    criterion: Criterion
    converged: bool = True

    @property
    def linearised(self) -> Floats:
        """`params` in the layout of `criterion`, with no change in theta."""
        regressors = len(self.criterion.x) - len(self.theta)
        return np.insert(self.params, regressors, np.zeros(len(self.theta)))


@dataclass(frozen=True)
class BoundProblem:
    """By row of the regression: the regressors `x`, and the `lower` and `upper` bounds on mean utility."""

    cells: Cells
    x: Floats
    lower: Floats
    upper: Floats
    effects: Sequence[Groups]

    def criterion(self, row_weights: Floats | None = None) -> Criterion:
        """Equation 14, when each row counts so many times. A bootstrap draw counts it as often as it was drawn."""
        rows = len(self.x)
        times = np.ones(rows) if row_weights is None else self.cells.arranged(row_weights)
        count = self.cells.sum(times)
        lower, upper, *x = (self.cells.sum(column * times) for column in self._arranged_columns)
        return Criterion(
            x=np.array(x).reshape(len(x), len(count)),
            lower=lower,
            upper=upper,
            count=count,
            weight=self.cells.weight / rows**2,
            levels=self._levels,
            size=self.x.shape[1] + sum(effect.count for effect in self.effects),
        )

    def solve(self, row_weights: Floats | None = None, start: Floats | None = None) -> Solution:
        """Equation 15, for a model in which the bounds depend on no parameter."""
        criterion = self.criterion(row_weights)
        params = criterion.minimise(start)
        return Solution(params=params, theta=np.zeros(0), value=criterion.value(params), criterion=criterion)

    @cached_property
    def _arranged_columns(self) -> list[Floats]:
        return [self.cells.arranged(column) for column in [self.lower, self.upper, *self.x.T]]

    @cached_property
    def _levels(self) -> list[Ints]:
        """For each effect and by cell, the place of its level among the parameters."""
        starts = np.cumsum([self.x.shape[1], *(effect.count for effect in self.effects)])
        return [effect.codes[self.cells.row] + start for effect, start in zip(self.effects, starts)]
