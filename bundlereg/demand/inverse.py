"""Demand that is known by its inverse, as a map from every product's ln(s / s_0) to mean utility."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Internalised, Ownership

_MOST_STEPS = 300
#: From this many products, a square system costs far more than evaluating the inverse demand.
WIDE = 200


def solve(
    inverse: Callable[[Floats], tuple[Floats, Floats]], delta: Floats, log_ratio: Floats
) -> tuple[Floats, Floats]:
    """Newton's method, halving any step that fails to shrink the gap. Returns ln(s / s_0) and the last derivative."""
    step = np.zeros(delta.shape)
    best = np.full(len(delta), np.inf)
    length = np.ones(len(delta))
    for _ in range(_MOST_STEPS):
        trial = log_ratio + length[:, None] * step
        fitted, matrix = inverse(trial)
        gap = delta - fitted
        done = np.abs(gap).max(axis=1) <= 1e-14 * (1 + np.abs(trial).max(axis=1))
        if not (~done & np.isfinite(delta).all(axis=1) & (length > 1e-10)).any():
            break
        size = np.linalg.norm(gap, axis=1)
        better = (done | (size < best * (1 - 1e-4 * length)))[:, None]
        log_ratio = np.where(better, trial, log_ratio)
        step = np.where(better, _newton(matrix, gap) * ~done[:, None], step)
        best = np.where(better[:, 0], size, best)
        length = np.where(better[:, 0], 1, length / 2)
    return np.where(done[:, None], trial, np.nan), matrix


def _newton(matrix: Floats, gap: Floats) -> Floats:
    """In a wide market the matrix is its diagonal plus a smooth kernel, for which GMRES needs few rounds."""
    if gap.shape[1] < WIDE or not np.isfinite(gap).all():
        return solve_each(matrix, gap)
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import gmres

    found = [
        gmres(one, right, rtol=1e-10, restart=40, maxiter=1, M=diags_array(1 / diagonal_of(one)))
        for one, right in zip(matrix, gap)
    ]
    return solve_each(matrix, gap) if any(failed for _, failed in found) else np.array([step for step, _ in found])


@dataclass(frozen=True)
class InverseJacobian:
    """J = diag(share) (I - 1 share') matrix^-1 diag(slope), where `matrix` is the inverse demand's derivative."""

    share: Floats
    matrix: Floats
    slope: Floats

    @cached_property
    def whole(self) -> DenseJacobian:
        return DenseJacobian(self.times(np.broadcast_to(np.eye(self.matrix.shape[1]), self.matrix.shape)))

    def diagonal(self) -> Floats:
        return self.whole.diagonal()

    def dense(self) -> Floats:
        return self.whole.matrix

    def times(self, changes: Floats) -> Floats:
        moves = solve_each(self.matrix, self.slope[:, :, None] * changes)
        moves -= self.share[:, None, :] @ moves
        moves *= self.share[:, :, None]
        return moves

    def internalised(self, ownership: Ownership) -> Internalised:
        if self.share.shape[1] >= WIDE and ownership.stakes is None:
            return ByFirm(self, ownership)
        return self.whole.internalised(ownership)


@dataclass(frozen=True)
class ByFirm:
    """Marginal profits from one system with a column for each firm, which spares the inverse."""

    of: InverseJacobian
    ownership: Ownership

    def times(self, margins: Floats) -> Floats:
        share = self.of.share
        (firms, firm) = np.unique(self.ownership.firm, return_inverse=True)
        sells = firm.reshape(*share.shape, 1) == np.arange(len(firms))
        profit = np.where(sells, 1, self.ownership.conduct) * (share * margins)[:, :, None]
        profit -= share[:, :, None] * profit.sum(axis=1, keepdims=True)
        return self.of.slope * np.sum(solve_each(self.of.matrix.mT, profit) * sells, axis=2)

    def solve(self, right: Floats, free: Mask) -> Floats:
        return self.of.whole.internalised(self.ownership).solve(right, free)
