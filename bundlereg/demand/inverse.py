"""Demand for which only the inverse has a formula: delta = f(ln r), where r_j = s_j / s_0.

Shares come from solving that equation by Newton's method, and their derivatives from inverting the Jacobian of f.
Vectors have the axes (market, product), and matrices (market, product, product).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.demand import wide
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Internalised, Jacobian, Ownership
from bundlereg.iteration import newton
from bundlereg.parallel import unlocked_property

#: The largest residual of a solution, relative to the size of ln r. It is little more than rounding error.
_TOLERANCE = 1e-14


class DeltaSlopes(Protocol):
    """F, the Jacobian d delta_j / d ln r_k."""

    def solve(self, right: Floats) -> Floats:
        """F^-1 right."""

    def dense(self) -> Floats:
        """F itself."""

    def of_shares(self, share: Floats, price_slope: Floats) -> Jacobian:
        """The derivatives of shares in prices that follow from F."""


@dataclass(frozen=True)
class SquareSlopes:
    """F as a matrix."""

    matrix: Floats

    def solve(self, right: Floats) -> Floats:
        if wide.is_wide(right.shape[1]):  # F is its diagonal plus a smooth kernel, so few products are needed
            all_goods = np.ones(right.shape, bool)
            found = wide.solve(partial(np.matmul, self.matrix), diagonal_of(self.matrix), right[:, :, None], all_goods)
            if found is not None:
                return found[:, :, 0]
        return solve_each(self.matrix, right)

    def dense(self) -> Floats:
        return self.matrix

    def of_shares(self, share: Floats, price_slope: Floats) -> Jacobian:
        return InverseJacobian(share, self.matrix, price_slope)


def solve(
    inverse_demand: Callable[[Floats], tuple[Floats, DeltaSlopes]], delta: Floats, start: Floats
) -> tuple[Floats, DeltaSlopes]:
    """The ln r at which f equals `delta`, and F there. `inverse_demand` gives f and F. A market that fails has NaN."""

    def evaluate(log_ratio: Floats) -> _UtilityResidual:
        implied_delta, slopes = inverse_demand(log_ratio)
        return _UtilityResidual(log_ratio=log_ratio, residual=delta - implied_delta, slopes=slopes)

    log_ratio, at_solution = newton.solve(evaluate, start)
    return log_ratio, at_solution.slopes


def is_concave(delta_jacobian: Floats) -> Mask:
    """By market: whether the consumer's problem has a maximum, and not a saddle, where this Jacobian of f was taken."""
    return np.linalg.eigvals(delta_jacobian).real.min(axis=1) > 0


@dataclass(frozen=True)
class _UtilityResidual:
    """delta - f(ln r) at a trial ln r, as `newton.solve` reads it."""

    log_ratio: Floats
    residual: Floats
    slopes: DeltaSlopes

    @property
    def error(self) -> Floats:
        return np.linalg.norm(self.residual, axis=1)

    @property
    def is_solved(self) -> Mask:
        magnitude = 1 + np.abs(self.log_ratio).max(axis=1)
        return np.abs(self.residual).max(axis=1) <= _TOLERANCE * magnitude

    @unlocked_property
    def step(self) -> Floats:
        return self.slopes.solve(self.residual)

    @property
    def is_last_step(self) -> Mask:
        """Never, because the Jacobian is wanted at the solution itself."""
        return np.zeros(len(self.residual), bool)


@dataclass(frozen=True)
class InverseJacobian:
    """The derivatives of shares in prices, by the chain rule from price to delta to ln r to shares:

        ds/dp = diag(s) (I - 1 s') F^-1 diag(price_slope),

    where F is `delta_jacobian`, the derivative of delta in ln r, and diag(s) (I - 1 s') is that of s in ln r.
    This is equation 9 of Monardo (2021), ds/dp = -alpha (d delta / ds)^-1, with `price_slope` for -alpha.
    """

    share: Floats
    delta_jacobian: Floats
    price_slope: Floats

    @cached_property
    def as_matrix(self) -> DenseJacobian:
        identity = np.broadcast_to(np.eye(self.share.shape[1]), self.delta_jacobian.shape)
        return DenseJacobian(self.times(identity))

    def diagonal(self) -> Floats:
        return self.as_matrix.diagonal()

    def dense(self) -> Floats:
        return self.as_matrix.matrix

    def times(self, changes: Floats) -> Floats:
        """ds/dp times the `changes` in prices, which have the axes (market, product, column)."""
        # One array is updated in place, because it may be as large as the Jacobian.
        change = solve_each(self.delta_jacobian, self.price_slope[:, :, None] * changes)  # in ln r
        change -= self.share[:, None, :] @ change  # in ln s
        change *= self.share[:, :, None]  # in s
        return change

    def internalised(self, ownership: Ownership) -> Internalised:
        if wide.is_wide(self.share.shape[1]):
            return ByFirm(self, ownership)
        return self.as_matrix.internalised(ownership)


@dataclass(frozen=True)
class ByFirm:
    """The matrix of the first-order conditions in a wide market, multiplied by margins without inverting F.

    The product is each firm's derivative of profit in its own prices, at constant margins. The chain rule gives that
    from one linear system, with a right side for each firm.
    """

    jacobian: InverseJacobian
    ownership: Ownership

    def times(self, margins: Floats) -> Floats:
        share = self.jacobian.share
        profit = self.ownership.by_firm(share * margins)  # by market, product and firm
        # The derivatives of the firm's total profit, first in each product's ln r and then in its delta.
        in_log_ratio = profit - share[:, :, None] * profit.sum(axis=1, keepdims=True)
        in_delta = solve_each(self.jacobian.delta_jacobian.mT, in_log_ratio)
        return self.jacobian.price_slope * self.ownership.at_own_firm(in_delta)

    def solve(self, right: Floats, free: Mask) -> Floats:
        return self.jacobian.as_matrix.internalised(self.ownership).solve(right, free)
