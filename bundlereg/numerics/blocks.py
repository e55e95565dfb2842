"""Blocks of moment conditions, which GMM stacks. Each has its own linear coefficients, and all share theta."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.numerics.absorb import Absorber
from bundlereg.numerics.iv import Moments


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

    def values(self, point: Point) -> Floats: ...

    def derivatives(self, point: Point) -> Floats:
        """Those of `values` in theta."""

    def residuals(self, point: Point, beta: Floats) -> Floats:
        """The errors behind the moments, by row of the regression."""

    def contributions(self, point: Point, beta: Floats) -> Floats:
        """What each row of the regression adds to each moment, from which their covariance follows."""


@dataclass(frozen=True)
class DemandBlock:
    """The instruments times xi, which is outcome[rows] + moments.y - moments.x @ beta, less the absorbed effects."""

    moments: Moments
    rows: Ints
    absorber: Absorber

    @property
    def slopes(self) -> Floats:
        return self.moments.slopes

    def values(self, point: Point) -> Floats:
        # The basis is orthogonal to the absorbed effects, so the outcome need not be cleared of them.
        return self.moments.basis.T @ self.absorber.scale(point.outcome[self.rows]) + self.moments.target

    def derivatives(self, point: Point) -> Floats:
        return self.moments.basis.T @ self.absorber.scale(point.slopes[self.rows])

    def residuals(self, point: Point, beta: Floats) -> Floats:
        return self.absorber.scale(self.absorber.remove(point.outcome[self.rows, None])[:, 0]) + self.moments.residuals(
            beta
        )

    def contributions(self, point: Point, beta: Floats) -> Floats:
        return self.moments.basis * self.residuals(point, beta)[:, None]

    def linearised(self, point: Point, beta: Floats) -> Moments:
        """The linear problem in beta and theta that has the same residuals and derivatives here."""
        slopes = self.absorber.scale(self.absorber.remove(np.asfortranarray(-point.slopes[self.rows])))
        return self.moments.widened(slopes, self.residuals(point, beta), np.append(beta, point.theta))
