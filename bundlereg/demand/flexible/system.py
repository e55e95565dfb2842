"""Flexible inverse logit demand (Monardo 2021): a nest for every pair of products.

With r = s / s_0, equation 2 reads delta_j = mu0_j ln r_j + sum over i of mu_ij ln(r_i + r_j), where mu0_j is one minus
the sum of j's mu. Newton's method solves it for ln r.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each
from bundlereg.data.groups import Batch
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.demand.interface import DemandSystem, Goods, Response
from bundlereg.demand.nested.system import shares_from_ratios
from bundlereg.demand.utility import MeanUtility

_MOST_STEPS = 300


@dataclass(frozen=True)
class FlexibleSystem(DemandSystem):
    """`guess` is any approximation of each row's ln(s / s_0)."""

    goods: Goods
    utility: MeanUtility
    proximity: Proximity
    gamma: Floats
    guess: Floats

    def footprint(self) -> Ints:
        return self.proximity.footprint()

    def stack(self, batch: Batch) -> "FlexibleDemand":
        return FlexibleDemand(
            self.utility[batch.rows], batch.mask, self.proximity.mu(batch, self.gamma), batch.gather(self.guess)
        )

    def ill_defined(self, markets: Ints) -> Mask:
        """By market: whether R3 fails, or a negative mu leaves the consumer no maximum at the guessed shares."""
        bad = np.zeros(self.goods.markets.count, bool)
        for batch in self.batches(markets):
            demand = self.stack(batch)
            bad[batch.groups] = (demand.mu.sum(axis=2) >= 1).any(axis=1)
            if (
                doubtful := np.flatnonzero(~bad[batch.groups] & (np.maximum(demand.mu, 0).sum(axis=2) >= 1).any(axis=1))
            ).size:
                demand = demand.take(doubtful)
                bad[batch.groups[doubtful]] = np.linalg.eigvals(demand.inverse(demand.guess)[1]).real.min(axis=1) <= 0
        return bad


@dataclass(frozen=True)
class FlexibleDemand:
    utility: MeanUtility
    mask: Mask
    mu: Floats
    guess: Floats

    def take(self, markets: Ints) -> "FlexibleDemand":
        return FlexibleDemand(self.utility[markets], self.mask[markets], self.mu[markets], self.guess[markets])

    def inverse(self, log_ratio: Floats) -> tuple[Floats, Floats]:
        """Delta at these ln r, and its derivative in them."""
        lead = log_ratio[:, None, :] - log_ratio[:, :, None]  # of the other product over this one
        odds = np.exp(-np.abs(lead))
        delta = log_ratio + np.einsum("mji,mji->mj", self.mu, np.maximum(lead, 0) + np.log1p(odds))
        matrix = self.mu * np.where(lead > 0, 1, odds) / (1 + odds)
        diagonal_of(matrix)[:] = 1 - matrix.sum(axis=2)
        return delta, matrix

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):
            delta, slope = self.utility(prices, self.mask)
            log_ratio, matrix = self._solve(delta, self.guess if start is None else start)
            share, _, inclusive_value = shares_from_ratios(log_ratio, self.mask)
            moves = solve_each(matrix, np.broadcast_to(np.eye(matrix.shape[1]), matrix.shape)) - share[:, None, :]
            moves *= share[:, :, None]
            moves *= (slope * self.mask)[:, None, :]
            return Response(
                share, DenseJacobian(moves), -slope, inclusive_value / self.utility.value_of_money(self.mask), log_ratio
            )

    def _solve(self, delta: Floats, log_ratio: Floats) -> tuple[Floats, Floats]:
        """Newton's method, halving any step that fails to shrink the gap. Returns ln r and the last derivative."""
        step, best, length = np.zeros(delta.shape), np.full(len(delta), np.inf), np.ones(len(delta))
        for _ in range(_MOST_STEPS):
            trial = log_ratio + length[:, None] * step
            fitted, matrix = self.inverse(trial)
            gap = delta - fitted
            done = np.abs(gap).max(axis=1) <= 1e-14 * (1 + np.abs(trial).max(axis=1))
            if not (~done & np.isfinite(delta).all(axis=1) & (length > 1e-10)).any():
                break
            size = np.linalg.norm(gap, axis=1)
            better = (done | (size < best * (1 - 1e-4 * length)))[:, None]
            log_ratio, step = (
                np.where(better, trial, log_ratio),
                np.where(better, solve_each(matrix, gap) * ~done[:, None], step),
            )
            best, length = np.where(better[:, 0], size, best), np.where(better[:, 0], 1, length / 2)
        return np.where(done[:, None], trial, np.nan), matrix
