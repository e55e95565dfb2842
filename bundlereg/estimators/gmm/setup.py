"""The blocks of moments of a fit, as a problem to solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.estimators.joint.micro import Surveys
from bundlereg.estimators.joint.supply import CostEquation
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.families.response import LocalDemand, WholeSearch
from bundlereg.families.search import Search
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.nonlinear.blocks import Block, Point, RegressionBlock, SurveyBlock
from bundlereg.numerics.nonlinear.gmm import GMMProblem
from bundlereg.sample import Sample


class Latest:
    """A function of a point that keeps its last value, because values and derivatives are asked for separately."""

    def __init__(self, function: Callable[[Point], Any]) -> None:
        self._function = function
        self._point: Point | None = None
        self._value: Any = None

    def __call__(self, point: Point) -> Any:
        if point is not self._point:
            self._value = self._function(point)
            self._point = point
        return self._value


@dataclass(frozen=True)
class Blocks:
    """`linear` has the regression of demand, and then that of any cost equation. Theta holds the `free` parameters.

    Demand alone searches only over what is not linear. Costs and surveys depend on price's coefficients and on the
    nests too, so with them the `search` is a `WholeSearch`.
    """

    sample: Sample
    family: Family
    search: Search
    linear: list[Regression]
    supply: CostEquation | None
    surveys: Surveys | None
    options: Options

    @property
    def is_joint(self) -> bool:
        return self.supply is not None or self.surveys is not None

    @property
    def free(self) -> list[str]:
        return [name for name in self.search.start.index if name not in self.options.fixed]

    @property
    def names(self) -> list[str]:
        """All that is estimated: each regression's coefficients, and then theta."""
        return [*(name for side in self.linear for name in side.names), *self.free]

    @property
    def shown(self) -> list[str]:
        """All that a result reports, in its order."""
        demand, *costs = (side.shown for side in self.linear)
        regressors = [name for name in demand if name not in self.family.names]
        return [*regressors, *self.family.names, *(name for side in costs for name in side)]

    @property
    def samples(self) -> list[Sample]:
        """That of each regression."""
        return [self.sample] if self.supply is None else [self.sample, self.supply.sample]

    @property
    def values(self) -> pd.Series:
        return self.search.holding(self.options.fixed)

    @property
    def whole_search(self) -> WholeSearch:
        assert isinstance(self.search, WholeSearch)
        return self.search

    def first_point(self) -> Point:
        return self.whole_search.point(self.values, self.free)

    def demand_at(self, point: Point) -> LocalDemand:
        return LocalDemand.of(self.whole_search, self.values, self.free, point)

    def limits(self) -> Constraints | None:
        """The family's constraints, on theta."""
        region = self.family.constraints()
        names = np.array(self.family.names, object)
        if not self.options.constrained or not len(region.bound):
            return None
        held = ~np.isin(names, self.free)
        region = region.given(held, self.values[list(names)].to_numpy())
        places = names[~held, None] == np.array(self.free, object)
        return None if held.all() else region.in_terms_of(1.0 * places)

    def whole_problem(self) -> GMMProblem:
        """The problem on all rows of the regression."""
        sides = [(side.moments, sample.absorber) for side, sample in zip(self.linear, self.samples)]
        return self.problem(sides, np.flatnonzero(self.sample.design.used))

    def problem(self, sides: list[tuple[Moments, Absorber]], rows: Ints, targets: Floats | None = None) -> GMMProblem:
        """The problem on some `rows` of the table, given each regression on those, and any surveys' `targets`."""
        near = Latest(self.demand_at)
        options = self.options
        blocks: list[Block] = [RegressionBlock(sides[0][0], rows, sides[0][1])]
        if (supply := self.supply) is not None:
            cost = Latest(lambda point: Point(point.theta, *supply.left_side(near(point))))
            blocks.append(RegressionBlock(sides[1][0], rows, sides[1][1], cost, supply.unit))
        if (surveys := self.surveys) is not None:

            def means(point: Point) -> Point:
                here = surveys.means(near(point).system)
                return Point(point.theta, here, near(point).slopes(surveys.means, here))

            variance = Latest(lambda point: surveys.variance(near(point).system))
            targets = surveys.targets if targets is None else targets
            blocks.append(SurveyBlock(targets, Latest(means), variance, len(rows)))
        # Demand alone needs mean utility only in the markets that have a row.
        markets = self.sample.table.markets
        inverted = np.arange(markets.groups.count) if self.is_joint else np.unique(markets.codes[rows])
        outcome, guess = self.search.outcome(self.values, self.free, inverted, options.workers)
        return GMMProblem(
            outcome,
            guess,
            blocks,
            options.errors,
            scale=self.search.scale[self.free].to_numpy(),
            floor=self.search.floors(self.free, options.constrained),
            horizon=self.search.horizons(self.free, options.start),
            limits=self.limits(),
            exact=not self.is_joint,
        )

    def with_options(self, **changes: Any) -> "Blocks":
        return replace(self, options=replace(self.options, **changes))
