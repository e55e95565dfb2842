"""Blocks of moment conditions, which GMM stacks. Each has its own linear coefficients, and all share theta."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.iv import Moments

#: Residuals of this part of the left side are only the error of rounding and of the inversion.
EXACT = 1e-8


@dataclass(frozen=True)
class Point:
    """Mean utility at `theta` for all rows, and its derivatives."""

    theta: Floats
    outcome: Floats
    slopes: Floats


class Block(Protocol):
    """The moments values(point) - slopes @ beta."""

    @property
    def slopes(self) -> Floats: ...

    @property
    def unit(self) -> float: ...

    def exogenous_slopes(self) -> Floats:
        """Those of the `slopes` that belong to exogenous regressors."""

    def values(self, point: Point) -> Floats: ...

    def derivatives(self, point: Point) -> Floats:
        """Those of `values` in theta."""

    def residuals(self, point: Point, beta: Floats) -> Floats:
        """The errors behind the moments."""

    def fits_exactly(self, point: Point, beta: Floats) -> bool:
        """Whether it is a regression that leaves no error."""

    def contributions(self, point: Point, beta: Floats) -> Floats:
        """What each row of the regression adds to each moment, from which their covariance follows."""

    def own_variance(self, point: Point) -> Floats:
        """The part of their covariance that comes from outside the regression's rows."""


def mean_utility(point: Point) -> Point:
    return point


@dataclass(frozen=True)
class RegressionBlock:
    """The instruments times outcome[rows] + moments.y - moments.x @ beta, less the absorbed effects.

    `side` gives that outcome from the point: mean utility for demand, or a function of cost for supply.
    The first step weighs a `unit` of its errors as one of any other block's.
    """

    moments: Moments
    rows: Ints
    absorber: Absorber
    side: Callable[[Point], Point] = mean_utility
    unit: float = 1.0

    @property
    def slopes(self) -> Floats:
        return self.moments.slopes

    def exogenous_slopes(self) -> Floats:
        return self.moments.exogenous_slopes()

    def values(self, point: Point) -> Floats:
        # The basis is orthogonal to the absorbed effects, so the outcome need not be cleared of them.
        return self.moments.basis.T @ self.absorber.scale(self.side(point).outcome[self.rows]) + self.moments.target

    def derivatives(self, point: Point) -> Floats:
        return self.moments.basis.T @ self.absorber.scale(self.side(point).slopes[self.rows])

    def residuals(self, point: Point, beta: Floats) -> Floats:
        return self.absorber.scale(
            self.absorber.remove(self.side(point).outcome[self.rows, None])[:, 0]
        ) + self.moments.residuals(beta)

    def fits_exactly(self, point: Point, beta: Floats) -> bool:
        left = np.linalg.norm(self.side(point).outcome[self.rows]) + np.linalg.norm(self.moments.y)
        return bool(np.linalg.norm(self.residuals(point, beta)) <= EXACT * left)

    def contributions(self, point: Point, beta: Floats) -> Floats:
        return self.moments.basis * self.residuals(point, beta)[:, None]

    def own_variance(self, point: Point) -> Floats:
        return np.zeros((len(self.slopes), len(self.slopes)))

    def linearised(self, point: Point, beta: Floats) -> Moments:
        """The linear problem in beta and theta that has the same residuals and derivatives here."""
        slopes = self.absorber.scale(self.absorber.remove(np.asfortranarray(-self.side(point).slopes[self.rows])))
        return self.moments.widened(slopes, self.residuals(point, beta), np.append(beta, point.theta))


@dataclass(frozen=True)
class SurveyBlock:
    """Means in surveys less the model's. `means` gives those, and `variance` their sampling covariance."""

    targets: Floats
    means: Callable[[Point], Point]
    variance: Callable[[Point], Floats]
    rows: int
    unit: float = 1.0

    @property
    def slopes(self) -> Floats:
        return np.zeros((len(self.targets), 0))

    def exogenous_slopes(self) -> Floats:
        return self.slopes

    def values(self, point: Point) -> Floats:
        return self.targets - self.means(point).outcome

    def derivatives(self, point: Point) -> Floats:
        return -self.means(point).slopes

    def residuals(self, point: Point, beta: Floats) -> Floats:
        return np.zeros(0)

    def fits_exactly(self, point: Point, beta: Floats) -> bool:
        return False

    def contributions(self, point: Point, beta: Floats) -> Floats:
        return np.zeros((self.rows, len(self.targets)))

    def own_variance(self, point: Point) -> Floats:
        return self.variance(point)
