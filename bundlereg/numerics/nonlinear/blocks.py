"""Blocks of moment conditions, which `gmm.py` stacks. Each has its own linear coefficients beta, and all share theta.

demand:    Z' (delta(theta) - X beta)
costs:     Z' (cost(theta) - X beta),    with instruments and regressors of its own, and cost perhaps in logs
surveys:   observed means - the model's means(theta)
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.iv import Moments

#: Residuals below this fraction of the left side are only the error of rounding and of the inversion.
EXACT = 1e-8


@dataclass(frozen=True)
class Point:
    """A vector `outcome` at `theta`, and its derivatives `slopes`, with a column for each theta.

    The point that GMM hands to a block has mean utility, by row. A block may turn it into one of costs or of means.
    """

    theta: Floats
    outcome: Floats
    slopes: Floats


class Block(Protocol):
    """Some moments, in the form values(point) - slopes @ beta."""

    @property
    def slopes(self) -> Floats:
        """Minus the derivatives of the moments in beta."""

    @property
    def unit(self) -> float:
        """The first step of GMM weighs an error of this size as it does an error of one in demand."""

    def exogenous_slopes(self) -> Floats:
        """The columns of `slopes` that belong to exogenous regressors."""

    def values(self, point: Point) -> Floats:
        """The moments at beta = 0."""

    def derivatives(self, point: Point) -> Floats:
        """The derivatives of the moments in theta."""

    def residuals(self, point: Point, beta: Floats) -> Floats:
        """The regression's errors, by row. A survey has none."""

    def fits_exactly(self, point: Point, beta: Floats) -> bool:
        """Whether it is a regression that leaves no error."""

    def contributions(self, point: Point, beta: Floats) -> Floats:
        """What each row of the regression adds to each moment, from which their covariance follows."""

    def own_variance(self, point: Point) -> Floats:
        """The part of their covariance that comes from outside the regression's rows."""


def mean_utility(point: Point) -> Point:
    """The left side of the demand regression is the point's own outcome."""
    return point


@dataclass(frozen=True)
class RegressionBlock:
    """The moments Z' (outcome + y - X beta) on some `rows`, after the absorbed effects are removed.

    `moments` holds an orthonormal basis Z of the instruments, the regressors X, and the part y of the left side that
    does not depend on theta. `side` gives the outcome: mean utility for demand, or a function of cost for supply.
    `absorber.scale` applies the regression's weights.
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
        outcome = self.absorber.scale(self._outcome(point))
        return self.moments.basis.T @ outcome + self.moments.target

    def derivatives(self, point: Point) -> Floats:
        return self.moments.basis.T @ self.absorber.scale(self._outcome_slopes(point))

    def residuals(self, point: Point, beta: Floats) -> Floats:
        net_outcome = self.absorber.remove(self._outcome(point)[:, None])[:, 0]
        return self.absorber.scale(net_outcome) + self.moments.residuals(beta)

    def fits_exactly(self, point: Point, beta: Floats) -> bool:
        size_of_left_side = np.linalg.norm(self._outcome(point)) + np.linalg.norm(self.moments.y)
        return bool(np.linalg.norm(self.residuals(point, beta)) <= EXACT * size_of_left_side)

    def contributions(self, point: Point, beta: Floats) -> Floats:
        return self.moments.basis * self.residuals(point, beta)[:, None]

    def own_variance(self, point: Point) -> Floats:
        return np.zeros((len(self.slopes), len(self.slopes)))

    def linearised(self, point: Point, beta: Floats) -> Moments:
        """The linear problem in beta and theta that has the same residuals and derivatives here.

        The regressors of theta are minus the derivatives of the outcome.
        """
        regressors = np.asfortranarray(-self._outcome_slopes(point))
        net_regressors = self.absorber.scale(self.absorber.remove(regressors))
        return self.moments.widened(net_regressors, self.residuals(point, beta), np.append(beta, point.theta))

    def _outcome(self, point: Point) -> Floats:
        return self.side(point).outcome[self.rows]

    def _outcome_slopes(self, point: Point) -> Floats:
        return self.side(point).slopes[self.rows]


@dataclass(frozen=True)
class SurveyBlock:
    """The `targets`, which are means observed in surveys, less the model's `means`. There is no beta.

    `variance` gives the targets' sampling covariance. `rows` counts the regression's rows, which add nothing to it.
    """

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
