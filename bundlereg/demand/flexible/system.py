"""Flexible inverse logit demand (Monardo 2021): a nest for every pair of products.

With r = s / s_0, equation 2 reads delta_j = mu0_j ln r_j + sum over i of mu_ij ln(r_i + r_j), where mu0_j is one minus
the sum of j's mu. Newton's method solves it for ln r.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of
from bundlereg.data.groups import Batch
from bundlereg.demand import inverse
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.demand.interface import Demand, DemandSystem, Goods, Response
from bundlereg.demand.nested.system import shares_from_ratios
from bundlereg.demand.utility import MeanUtility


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

    @property
    def rough_steps(self) -> bool:
        return bool(self.goods.markets.sizes.max() >= inverse.WIDE)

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
class FlexibleDemand(Demand):
    utility: MeanUtility
    mask: Mask
    mu: Floats
    guess: Floats

    def take(self, markets: Ints) -> "FlexibleDemand":
        return FlexibleDemand(self.utility[markets], self.mask[markets], self.mu[markets], self.guess[markets])

    @cached_property
    def _total(self) -> Floats:
        return self.mu.sum(axis=2)

    def inverse(self, log_ratio: Floats) -> tuple[Floats, Floats]:
        """Delta at these ln r, and its derivative in them."""
        if np.ptp(log_ratio, axis=1).max() < 300:
            ratio = np.exp(relative := log_ratio - log_ratio.max(axis=1, keepdims=True))
            pairs = ratio[:, None, :] + ratio[:, :, None]
            matrix = self.mu / pairs
            matrix *= ratio[:, None, :]
            delta = log_ratio + np.einsum("mji,mji->mj", self.mu, np.log(pairs, out=pairs)) - self._total * relative
            diagonal_of(matrix)[:] = 1 - matrix.sum(axis=2)
            return delta, matrix
        lead = log_ratio[:, None, :] - log_ratio[:, :, None]  # of the other product over this one
        odds = np.exp(-np.abs(lead))
        delta = log_ratio + np.einsum("mji,mji->mj", self.mu, np.maximum(lead, 0) + np.log1p(odds))
        matrix = self.mu * np.where(lead > 0, 1, odds) / (1 + odds)
        diagonal_of(matrix)[:] = 1 - matrix.sum(axis=2)
        return delta, matrix

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):
            delta, slope = self.utility(prices, self.mask)
            log_ratio, matrix = inverse.solve(self.inverse, delta, self.guess if start is None else start)
            share, _, inclusive_value = shares_from_ratios(log_ratio, self.mask)
            jacobian = inverse.InverseJacobian(share, matrix, slope * self.mask)
            surplus = inclusive_value / self.utility.value_of_money(self.mask)
            direct = slope * share / diagonal_of(matrix) if share.shape[1] >= inverse.WIDE else None
            return Response(share, jacobian, -slope, surplus, log_ratio, direct=direct)
