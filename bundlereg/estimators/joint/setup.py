"""The joint moments of a fit, as a problem to solve."""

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
from bundlereg.families.response import Neighbourhood, WholeSearch
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.nonlinear.blocks import Block, Point, RegressionBlock, SurveyBlock
from bundlereg.numerics.nonlinear.gmm import Problem


class Latest:
    """A function of a point that keeps its last value, because values and derivatives are asked for separately."""

    def __init__(self, function: Callable[[Point], Any]) -> None:
        self._function, self._point, self._value = function, Point(*np.zeros((3, 0))), None

    def __call__(self, point: Point) -> Any:
        if point is not self._point:
            self._point, self._value = point, self._function(point)
        return self._value


@dataclass(frozen=True)
class Setup:
    """`linear` has the regression of demand, and then that of any cost equation. Theta holds the `free` parameters."""

    search: WholeSearch
    linear: list[Regression]
    supply: CostEquation | None
    surveys: Surveys | None
    options: Options

    @property
    def free(self) -> list[str]:
        return [name for name in self.search.start.index if name not in self.options.fixed]

    @property
    def names(self) -> list[str]:
        return [*(name for side in self.linear for name in side.names), *self.free]

    @property
    def values(self) -> pd.Series:
        return self.search.holding(self.options.fixed)

    def first_point(self) -> Point:
        return self.search.point(self.values, self.free)

    def near(self, point: Point) -> Neighbourhood:
        return Neighbourhood.of(self.search, self.values, self.free, point)

    def limits(self) -> Constraints | None:
        family, values, free = self.search.family, self.values, self.free
        if not self.options.constrained or not len((region := family.constraints()).bound):
            return None
        held = np.array([name not in free for name in family.names])
        region = region.given(held, values[list(family.names)].to_numpy())
        places = np.array(family.names, object)[~held, None] == np.array(free, object)
        return None if held.all() else Constraints(region.matrix @ places, region.bound)

    def problem(self, sides: list[tuple[Moments, Absorber]], rows: Ints, targets: Floats | None = None) -> Problem:
        """The problem on some `rows` of the table, given each regression on those."""
        supply, surveys, options, near = self.supply, self.surveys, self.options, Latest(self.near)
        blocks: list[Block] = [RegressionBlock(sides[0][0], rows, sides[0][1])]
        if supply is not None:
            cost = Latest(lambda point: Point(point.theta, *supply.left_side(near(point))))
            blocks.append(RegressionBlock(sides[1][0], rows, sides[1][1], cost))
        if surveys is not None:

            def means(point: Point) -> Point:
                here = surveys.means(near(point).system)
                return Point(point.theta, here, near(point).slopes(surveys.means, here))

            variance = Latest(lambda point: surveys.variance(near(point).system))
            blocks.append(
                SurveyBlock(surveys.targets if targets is None else targets, Latest(means), variance, len(rows))
            )
        markets = np.arange(self.search.table.markets.groups.count)
        outcome, guess = self.search.outcome(self.values, self.free, markets, options.workers)
        scale, floor = self.search.scale[self.free].to_numpy(), self.search.floors(self.free, options.constrained)
        return Problem(outcome, guess, blocks, options.errors, scale, floor, self.limits(), exact=False)

    def with_options(self, **changes: Any) -> "Setup":
        return replace(self, options=replace(self.options, **changes))
