"""The blocks of moments of a fit, put together as a problem to solve.

    demand:   Z_D' xi(beta, theta)
    costs:    Z_S' omega(gamma, theta)                      with `supply=`
    surveys:  the surveys' means less the model's at theta  with `micro=`

Z_D and Z_S are orthonormal bases of each equation's instruments. The errors xi and omega are linear in the coefficients
beta and gamma. Theta holds the parameters that need a numerical search.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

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

Value = TypeVar("Value")


class CachedAtPoint(Generic[Value]):
    """A function of a point that remembers its last value, because moments and derivatives are asked for separately."""

    _value: Value

    def __init__(self, function: Callable[[Point], Value]) -> None:
        self._function = function
        self._point: Point | None = None

    def __call__(self, point: Point) -> Value:
        if point is not self._point:
            self._value = self._function(point)
            self._point = point
        return self._value


@dataclass(frozen=True)
class Blocks:
    """All that defines a fit's moments. `regressions` has that of demand, and then that of any cost equation.

    With demand alone, theta holds only the parameters in which mean utility is not linear. Costs and surveys are not
    linear in the price coefficients or the nesting parameters either. So in a joint fit theta holds those too, and the
    `search` is a `WholeSearch`.
    """

    sample: Sample
    family: Family
    search: Search
    regressions: list[Regression]
    supply: CostEquation | None
    surveys: Surveys | None
    options: Options

    @property
    def is_joint(self) -> bool:
        return self.supply is not None or self.surveys is not None

    @property
    def demand(self) -> Regression:
        return self.regressions[0]

    @property
    def free(self) -> list[str]:
        """The names of theta: the search's parameters, except those that the user fixed."""
        return self.search.free(self.options.fixed)

    @property
    def names(self) -> list[str]:
        """All that is estimated: each regression's linear coefficients, and then theta."""
        coefficients = [name for regression in self.regressions for name in regression.names]
        return [*coefficients, *self.free]

    @property
    def shown(self) -> list[str]:
        """All that a result reports: demand's coefficients, the family's parameters, and then the cost equation's."""
        demand_coefficients = [name for name in self.demand.shown if name not in self.family.names]
        cost_coefficients = [name for regression in self.regressions[1:] for name in regression.shown]
        return [*demand_coefficients, *self.family.names, *cost_coefficients]

    @property
    def samples(self) -> list[Sample]:
        """The sample of each regression."""
        return [self.sample] if self.supply is None else [self.sample, self.supply.sample]

    @property
    def values(self) -> pd.Series:
        """All the search's parameters, at their fixed values or else at their starting values."""
        return self.search.holding(self.options.fixed)

    @property
    def whole_search(self) -> WholeSearch:
        """The search of a joint fit."""
        assert isinstance(self.search, WholeSearch)
        return self.search

    def first_point(self) -> Point:
        """The point at which the search of a joint fit starts."""
        return self.whole_search.point(self.values, self.free)

    def demand_at(self, point: Point) -> LocalDemand:
        """The demand system at a point of a joint fit's search."""
        return LocalDemand.of(self.whole_search, self.values, self.free, point)

    def limits(self) -> Constraints | None:
        """In a constrained fit, the family's constraints, written in terms of theta."""
        constraints = self.family.constraints()
        if not self.options.constrained or not len(constraints.bound):
            return None
        family_names = np.array(self.family.names, object)
        is_held = ~np.isin(family_names, self.free)
        on_free = constraints.given(is_held, self.values[list(family_names)].to_numpy())
        if is_held.all():
            return None
        # This matrix picks the family's free parameters out of theta.
        selection = family_names[~is_held, None] == np.array(self.free, object)
        return on_free.in_terms_of(selection.astype(float))

    def whole_problem(self) -> GMMProblem:
        """The problem on all rows of the regression."""
        equations = [
            (regression.moments, sample.absorber) for regression, sample in zip(self.regressions, self.samples)
        ]
        return self.problem(equations, np.flatnonzero(self.sample.design.used))

    def problem(
        self, equations: list[tuple[Moments, Absorber]], rows: Ints, targets: Floats | None = None
    ) -> GMMProblem:
        """The problem on some `rows` of the table, such as those of a resample.

        `equations` has each regression's moments and absorbed effects on those rows. Any `targets` replace the
        surveys' means.
        """
        markets = self.sample.table.markets
        # Demand alone needs mean utility only in the markets that have a row.
        inverted = np.arange(markets.groups.count) if self.is_joint else np.unique(markets.codes[rows])
        outcome, guess = self.search.outcome(self.values, self.free, inverted, self.options.workers)
        return GMMProblem(
            outcome=outcome,
            guess=guess,
            blocks=self._moment_blocks(equations, rows, targets),
            errors=self.options.weighting,
            scale=self.search.scale[self.free].to_numpy(),
            floor=self.search.floors(self.free, self.options.constrained),
            horizon=self.search.horizons(self.free, self.options.start),
            limits=self.limits(),
            exact=not self.is_joint,
        )

    def with_options(self, **changes: Any) -> "Blocks":
        return replace(self, options=replace(self.options, **changes))

    def _moment_blocks(
        self, equations: list[tuple[Moments, Absorber]], rows: Ints, targets: Floats | None
    ) -> list[Block]:
        demand_moments, demand_absorber = equations[0]
        blocks: list[Block] = [RegressionBlock(demand_moments, rows, demand_absorber)]
        # Costs and surveys share one demand system at each point.
        demand_at = CachedAtPoint(self.demand_at)
        if self.supply is not None:
            cost_moments, cost_absorber = equations[1]
            left_side = CachedAtPoint(partial(_cost_side, self.supply, demand_at))
            blocks.append(RegressionBlock(cost_moments, rows, cost_absorber, side=left_side, unit=self.supply.unit))
        if self.surveys is not None:
            survey_block = SurveyBlock(
                targets=self.surveys.targets if targets is None else targets,
                means=CachedAtPoint(partial(_survey_means, self.surveys, demand_at)),
                variance=CachedAtPoint(partial(_survey_variance, self.surveys, demand_at)),
                rows=len(rows),
            )
            blocks.append(survey_block)
        return blocks


def _cost_side(supply: CostEquation, demand_at: Callable[[Point], LocalDemand], point: Point) -> Point:
    """The cost equation's left side, with its derivatives in theta."""
    left_side, slopes = supply.left_side(demand_at(point))
    return Point(point.theta, left_side, slopes)


def _survey_means(surveys: Surveys, demand_at: Callable[[Point], LocalDemand], point: Point) -> Point:
    """The model's value of each micro moment, with its derivatives in theta."""
    demand = demand_at(point)
    means = surveys.means(demand.system)
    return Point(point.theta, means, demand.slopes(surveys.means, means))


def _survey_variance(surveys: Surveys, demand_at: Callable[[Point], LocalDemand], point: Point) -> Floats:
    return surveys.variance(demand_at(point).system)
