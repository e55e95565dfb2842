"""Generalized nested entropy demand (Fosgerau, de Palma and Monardo 2018): logit with nests that may overlap.

With r = s / s_0, the inverse demand of equation 21 reads delta_j = mu0_j ln r_j + sum of mu_g ln r_g over j's nests,
where mu0_j is one minus the sum of those mu_g. Given the nests' ln r_g, each r_j is explicit, so Newton's method
runs on one unknown per nest.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, log_sum_by, solve_each, sum_by
from bundlereg.data.groups import Batch
from bundlereg.demand.interface import Demand, DemandSystem, Goods, Response
from bundlereg.demand.low_rank import LowRankJacobian
from bundlereg.demand.nested.nests import Nests
from bundlereg.demand.nested.partition import PLAIN, SMALLEST_LOG_SHARE, PartitionDemand
from bundlereg.demand.utility import MeanUtility
from bundlereg.require import require_memory

_TOLERANCE = 1e-14
#: A Newton step this short, over mu0, leaves an error of about its square, so it is taken without another evaluation.
_LAST_STEP = 1e-8
_MOST_STEPS = 300
#: The nests that can have a parameter.
_OWN = slice(max(Nests.WHOLE, Nests.NONE) + 1, None)


def shares_from_ratios(log_ratio: Floats, mask: Mask) -> tuple[Floats, Floats, Floats]:
    """From each product's ln(s / s_0): the shares, ln((1 - s_0) / s_0), and the inclusive value -ln s_0."""
    log_ratio = np.where(mask, log_ratio, -np.inf)
    top = np.maximum(log_ratio.max(axis=1), SMALLEST_LOG_SHARE)
    log_inside = top + np.log(np.exp(log_ratio - top[:, None]).sum(axis=1))
    inclusive_value = np.logaddexp(0, log_inside)
    return (
        mask * np.exp(np.maximum(log_ratio - inclusive_value[:, None], SMALLEST_LOG_SHARE)),
        log_inside,
        inclusive_value,
    )


@dataclass(frozen=True)
class EntropySystem(DemandSystem):
    """`guess` is any approximation of each row's ln(s / s_0). An exact one saves solving at those prices."""

    goods: Goods
    utility: MeanUtility
    nests: Nests
    mu: Floats
    guess: Floats

    def footprint(self) -> Ints:
        nest, _, counts = self.nests.slots
        require_memory(
            4 * int(counts.max()) ** 2,
            f"Solving a market with {counts.max() - 2:,} nests",
            "Use coarser nests; for `ordered(...)`, round the column so that more products tie.",
        )
        return self.goods.markets.sizes * len(nest) ** 2 // 2 + counts**2

    @property
    def rough_steps(self) -> bool:
        return True

    def is_concave(self, markets: Ints) -> bool:
        """Whether the consumer's problem has a maximum. With a negative mu, that is checked at the guessed shares."""
        if not self.mu.size or (self.nests.memberships @ np.maximum(self.mu, 0) < 1).all():
            return True
        if (self.nests.memberships @ self.mu >= 1).any():
            return False
        return all(self._overlapping(batch).is_concave().all() for batch in self.batches(markets))

    def stack(self, batch: Batch) -> "EntropyDemand | PartitionDemand":
        slots, parameter, counts = self.nests.slots
        if len(slots) > 2:
            return self._overlapping(batch)
        nest = batch.gather(slots[-1], Nests.NONE)
        rho = np.zeros((len(batch.groups), counts[batch.groups].max()))
        np.put_along_axis(rho, nest, np.append(self.mu, 0)[batch.gather(parameter[-1], -1)], axis=1)
        return PartitionDemand(self.utility[batch.rows], batch.mask, nest, rho)

    def _overlapping(self, batch: Batch) -> "EntropyDemand":
        slots, parameter, counts = self.nests.slots
        nest = np.where(batch.mask, slots[:, batch.rows], Nests.NONE)
        mu = np.zeros((len(batch.groups), counts[batch.groups].max()))
        mu[np.arange(len(mu))[:, None], nest] = np.append(self.mu, 0)[parameter[:, batch.rows]] * batch.mask
        return EntropyDemand(self.utility[batch.rows], batch.mask, nest, mu, batch.gather(self.guess))


@dataclass(frozen=True)
class EntropyDemand(Demand):
    """`nest[c, m, j]` is the nest of product j of market m in slot c, and `mu[m, g]` is the parameter of nest g."""

    utility: MeanUtility
    mask: Mask
    nest: Ints
    mu: Floats
    guess: Floats

    def take(self, markets: Ints) -> "EntropyDemand":
        return EntropyDemand(
            self.utility[markets], self.mask[markets], self.nest[:, markets], self.mu[markets], self.guess[markets]
        )

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):
            delta, slope = self.utility(prices, self.mask)
            proper = self._proper
            log_nest = proper.solve(delta, proper.log_totals(self.guess) if start is None else start)
            share, log_inside, inclusive_value = shares_from_ratios(proper.log_ratios(delta, log_nest), self.mask)
            jacobian = LowRankJacobian(share / self._own_weight, self.nest, self._core(share, log_inside), slope)
            surplus = inclusive_value / self.utility.value_of_money(self.mask)
            return Response(share, jacobian, -slope, surplus, log_nest, direct=jacobian.scale * slope)

    def is_concave(self) -> Mask:
        """Whether the consumer's problem has a maximum, not a saddle, at the guessed shares of each market."""
        within = np.exp(self.guess - self.log_totals(self.guess).ravel()[self.flat_nest])
        return np.linalg.eigvals(self.newton_matrix(within, self.mu)).real.min(axis=1) > 0

    @cached_property
    def _proper(self) -> "EntropyDemand":
        """The same demand without the slot of the whole market, which has no part in solving for shares."""
        return replace(self, nest=self.nest[1:])

    @cached_property
    def _pairs(self) -> Ints:
        """For each product and pair of its slots, the entry of the batch's nest-by-nest matrices."""
        return self.flat_nest[:, None] * self.mu.shape[1] + self.nest[None]

    @cached_property
    def flat_nest(self) -> Ints:
        return self.nest + np.arange(len(self.mu))[:, None] * self.mu.shape[1]

    @cached_property
    def _own_weight(self) -> Floats:
        """mu0."""
        return 1 - self.mu.ravel()[self.flat_nest].sum(axis=0)

    @cached_property
    def least_own_weight(self) -> Floats:
        return np.abs(self._own_weight).min(axis=1, keepdims=True)

    def log_ratios(self, delta: Floats, log_nest: Floats) -> Floats:
        return (delta - (self.mu * log_nest).ravel()[self.flat_nest].sum(axis=0)) / self._own_weight

    def log_totals(self, log_ratio: Floats) -> Floats:
        if not np.abs(log_ratio).max() < PLAIN:
            return log_sum_by(self.flat_nest, log_ratio, self.mu.size).reshape(self.mu.shape)
        totals = sum_by(self.flat_nest, np.exp(log_ratio), self.mu.size)
        return np.log(totals + (totals == 0)).reshape(self.mu.shape)

    def newton_matrix(self, within: Floats, mu: Floats) -> Floats:
        """I + P diag(mu), where P[g, h] adds up (s_j / s_g) / mu0_j over the products in both g and h."""
        count = mu.shape[1]
        overlap = sum_by(self._pairs, (within * self.mask / self._own_weight)[:, None], mu.size * count)
        matrix = overlap.reshape(-1, count, count) * mu[:, None, :]
        diagonal_of(matrix)[:] += 1
        return matrix

    def _core(self, share: Floats, log_inside: Floats) -> Floats:
        """The K of ds/d(delta) = D - D U K U' D. The outside good acts as one more nest, which holds every product."""
        totals = sum_by(self.flat_nest, share, self.mu.size)
        totals[totals == 0] = 1
        mu = self.mu.copy()
        mu[:, Nests.WHOLE] = np.exp(log_inside)
        matrix = self.newton_matrix(share / totals[self.flat_nest], mu)
        inverse = solve_each(matrix, np.broadcast_to(np.eye(mu.shape[1]), matrix.shape))
        return mu[:, :, None] * inverse / totals.reshape(len(mu), 1, -1)

    def solve(self, delta: Floats, log_nest: Floats) -> Floats:
        """Newton's method on ln r_g = ln(sum of its r_j), halving any step that fails to shrink the gap."""
        if not len(self.nest):
            return log_nest
        solved = np.full(log_nest.shape, np.nan)
        demand = self
        left: Ints = np.arange(len(delta))
        best = np.full(len(left), np.inf)
        step = np.zeros(log_nest.shape)
        length = np.ones(len(left))
        for _ in range(_MOST_STEPS):
            trial = log_nest + length[:, None] * step
            log_ratio = demand.log_ratios(delta, trial)
            totals = demand.log_totals(log_ratio)
            gap = np.where(demand.mu != 0, totals - trial, 0)
            # Rounding error in the gap grows with the size of the logarithms and with 1 / mu0.
            noise = (1 + np.abs(trial * (demand.mu != 0))) / demand.least_own_weight
            done = (np.abs(gap) <= _TOLERANCE * noise.max(axis=1, keepdims=True)).all(axis=1)
            solved[left[done]] = trial[done]
            going = ~done & np.isfinite(delta).all(axis=1) & (length > 1e-10)
            if not going.any():
                break
            size = np.sqrt(np.vecdot(gap, gap))
            better = size < best * (1 - 1e-4 * length)
            within = np.exp(log_ratio - totals.ravel()[demand.flat_nest])
            newton = np.zeros(gap.shape)
            newton[:, _OWN] = solve_each(demand.newton_matrix(within, demand.mu)[:, _OWN, _OWN], gap[:, _OWN])
            last = going & (np.sqrt(np.vecdot(newton, newton)) + size < _LAST_STEP * demand.least_own_weight[:, 0])
            solved[left[last]] = (trial + newton)[last]
            if not (going := going & ~last).any():
                break
            log_nest = np.where(better[:, None], trial, log_nest)
            step = np.where(better[:, None], newton, step)
            best = np.where(better, size, best)
            length = np.where(better, 1, length / 2)
            if not going.all():
                keep = np.flatnonzero(going)
                demand = demand.take(keep)
                left = left[keep]
                delta = delta[keep]
                log_nest = log_nest[keep]
                step = step[keep]
                best = best[keep]
                length = length[keep]
        return solved
