"""The rows of a sample, added up by cell into the criterion of Gandhi, Lu and Shi (2023)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.numerics.bounds.criterion import Criterion
from bundlereg.numerics.bounds.hypercubes import Cells
from bundlereg.numerics.bounds.market_effects import MarketEffects


@dataclass(frozen=True)
class Totals:
    """The `criterion` under some weights of the rows, net of any market effects.

    Those effects are `market_constant` - `market_slopes` @ (the coefficients of the criterion's `x`).
    """

    criterion: Criterion
    market_constant: Floats
    market_slopes: Floats


@dataclass(frozen=True)
class Solution:
    """A minimum of the criterion. `params` are the paper's beta and the effects, and `theta` is its lambda.

    The `problem` and its `totals` are linearised in theta: the changes in theta are their last coefficients.
    """

    params: Floats
    theta: Floats
    value: float
    problem: "BoundProblem"
    totals: Totals
    converged: bool = True

    @property
    def criterion(self) -> Criterion:
        return self.totals.criterion

    @property
    def linearised(self) -> Floats:
        """`params` in the layout of `criterion`, with no change in theta."""
        regressors = len(self.criterion.x) - len(self.theta)
        return np.insert(self.params, regressors, np.zeros(len(self.theta)))

    @property
    def market_effects(self) -> Floats:
        coefficients = self.linearised[: len(self.criterion.x)]
        return self.totals.market_constant - self.totals.market_slopes @ coefficients


@dataclass(frozen=True)
class BoundProblem:
    """By row of the regression: the regressors `x`, and the `lower` and `upper` bounds on mean utility.

    The `effects` are parameters, and each cell lies within one level of each. Any `market_effects` are taken out
    instead, as measured on the `tightest` upper bound.
    """

    cells: Cells
    x: Floats
    lower: Floats
    upper: Floats
    effects: Sequence[Groups]
    market_effects: MarketEffects | None = None
    tightest: Floats | None = None

    def totals(self, row_weights: Floats | None = None) -> Totals:
        """Equation 14, when each row counts so many times. A bootstrap draw counts it as often as it was drawn."""
        rows = len(self.x)
        times = np.ones(rows) if row_weights is None else self.cells.arranged(row_weights)
        count = self.cells.sum(times)
        lower_bounds, upper_bounds, regressors = self._arranged_columns
        market_constant, market_part_of_bounds = self._market_part(self.tightest, row_weights)
        market_slopes = np.zeros((len(market_constant), len(regressors)))
        x = np.empty((len(regressors), len(count)))
        for k, regressor in enumerate(regressors):
            market_slopes[:, k], market_part = self._market_part(self.x[:, k], row_weights)
            x[k] = self.cells.sum(regressor * times) - market_part
        criterion = Criterion(
            x=x,
            lower=self.cells.sum(lower_bounds * times) - market_part_of_bounds,
            upper=self.cells.sum(upper_bounds * times) - market_part_of_bounds,
            count=count,
            weight=self.cells.weight / rows**2,
            levels=self._levels,
            size=self.x.shape[1] + sum(effect.count for effect in self.effects),
        )
        return Totals(criterion, market_constant, market_slopes)

    def solve(self, row_weights: Floats | None = None, start: Floats | None = None) -> Solution:
        """Equation 15, for a model in which the bounds depend on no parameter."""
        totals = self.totals(row_weights)
        params = totals.criterion.minimise(start)
        value = totals.criterion.value(params)
        return Solution(params=params, theta=np.zeros(0), value=value, problem=self, totals=totals)

    def linearised(self, delta: Floats, slopes: Floats) -> "BoundProblem":
        """The problem with `delta` added to every bound, and minus its `slopes` in theta as further regressors."""
        return replace(
            self,
            x=np.column_stack([self.x, -slopes]),
            lower=self.lower + delta,
            upper=self.upper + delta,
            tightest=None if self.tightest is None else self.tightest + delta,
        )

    def fitted_by_row(self, params: Floats, row_weights: Floats | None) -> Floats:
        """x'beta and the effects, net of market effects. Its weighted totals are the criterion's `fitted`."""
        start = self.x.shape[1]
        fitted = self.x @ params[:start]
        if self.market_effects is not None:
            fitted -= self.market_effects.by_row(self.market_effects.fit(fitted, row_weights))
        for effect in self.effects:
            fitted += params[start + effect.codes]
            start += effect.count
        return fitted

    def net_total(self, column: Floats, row_weights: Floats | None) -> tuple[Floats, Floats]:
        """A column's total in each cell less that of its market effects, and those effects."""
        market_effects, in_cells = self._market_part(column, row_weights)
        return self._total(column, row_weights) - in_cells, market_effects

    def _total(self, column: Floats, row_weights: Floats | None) -> Floats:
        return self.cells.sum(self.cells.arranged(column if row_weights is None else column * row_weights))

    def _market_part(self, column: Floats | None, row_weights: Floats | None) -> tuple[Floats, Floats | float]:
        """A column's market effects, and their total in each cell."""
        if self.market_effects is None or column is None:
            return np.zeros(0), 0.0
        levels = self.market_effects.fit(column, row_weights)
        return levels, self._total(self.market_effects.by_row(levels), row_weights)

    @cached_property
    def _arranged_columns(self) -> tuple[Floats, Floats, list[Floats]]:
        arranged = self.cells.arranged
        return arranged(self.lower), arranged(self.upper), [arranged(column) for column in self.x.T]

    @cached_property
    def _levels(self) -> list[Ints]:
        """For each effect and by cell, the place of its level among the parameters."""
        starts = np.cumsum([self.x.shape[1], *(effect.count for effect in self.effects)])
        return [effect.codes[self.cells.row] + start for effect, start in zip(self.effects, starts)]
