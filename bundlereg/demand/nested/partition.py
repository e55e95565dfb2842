"""Nests that do not overlap, or none: shares, derivatives and margins all have closed forms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, max_by, sum_by
from bundlereg.data.groups import Groups
from bundlereg.demand.interface import Demand, Internalised, Ownership, Response
from bundlereg.demand.low_rank import LowRankJacobian
from bundlereg.demand.utility import MeanUtility

#: Shares stop falling at exp(-600), so that a priced-out product keeps a first-order condition.
SMALLEST_LOG_SHARE = -600.0
#: Scaled utilities up to this size need no guard against overflow or underflow.
PLAIN = 100.0


@dataclass(frozen=True)
class PartitionDemand(Demand):
    """`nest[m, j]` is the nest of product j of market m, and `rho[m, g]` the parameter of nest g."""

    utility: MeanUtility
    mask: Mask
    nest: Ints
    rho: Floats

    def take(self, markets: Ints) -> "PartitionDemand":
        return PartitionDemand(self.utility[markets], self.mask[markets], self.nest[markets], self.rho[markets])

    @cached_property
    def flat(self) -> Ints:
        """Nests numbered across the batch."""
        return self.nest + np.arange(len(self.rho))[:, None] * self.rho.shape[1]

    @cached_property
    def own_weight(self) -> Floats:
        return 1 - self.rho.ravel()[self.flat]

    @cached_property
    def _money(self) -> Floats:
        return self.utility.value_of_money(self.mask)

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):
            (delta, slope) = self.utility(prices, self.mask)
            flat = self.flat
            scaled = delta / self.own_weight
            top: Floats = np.zeros(self.rho.size)
            if not (plain := self.mask.all() and np.abs(scaled).max() * (1 - self.rho.min()) < PLAIN):
                scaled[~self.mask] = -np.inf
                top = max_by(flat, scaled, len(top), -1e300)
                scaled -= top[flat]
            within = np.exp(scaled, out=scaled)
            totals = sum_by(flat, within, len(top))
            within *= (1 / (totals + (totals == 0)))[flat]
            log_odds = np.where(totals == 0, -np.inf, (1 - self.rho.ravel()) * (top + np.log(totals))).reshape(
                self.rho.shape
            )
            peak = log_odds.max(axis=1, initial=0)
            inclusive = peak + np.log1p(np.expm1(-peak) + np.exp(log_odds - peak[:, None]).sum(axis=1))
            nest_share = np.exp(log_odds - inclusive[:, None])
            share = within * nest_share.ravel()[flat]
            if not plain:
                share = np.maximum(share, np.exp(SMALLEST_LOG_SHARE)) * self.mask
            jacobian = PartitionJacobian(self, share, within, nest_share, slope)
            return Response(share, jacobian, -slope, inclusive / self._money, direct=slope * share / self.own_weight)


@dataclass(frozen=True)
class PartitionJacobian:
    demand: PartitionDemand
    share: Floats
    within: Floats
    nest_share: Floats
    slope: Floats

    @cached_property
    def _general(self) -> LowRankJacobian:
        rho = self.demand.rho
        totals = sum_by(self.demand.flat, self.share, self.demand.rho.size)
        core = (1 - rho)[:, :, None] * (1 - rho)[:, None, :]
        diagonal_of(core)[:] += rho * (1 - rho) / np.where(totals == 0, 1, totals).reshape(rho.shape)
        return LowRankJacobian(self.share / self.demand.own_weight, self.demand.nest[None], core, self.slope)

    def diagonal(self) -> Floats:
        own = self.demand.own_weight
        return self.slope * self.share * ((1 - (1 - own) * self.within) / own - self.share)

    def times(self, changes: Floats) -> Floats:
        return self._general.times(changes)

    def dense(self) -> Floats:
        return self._general.dense()

    def internalised(self, ownership: Ownership) -> Internalised:
        if ownership.conduct or ownership.stakes is not None:
            return self._general.internalised(ownership)
        cells = ownership.layout(FirmsInNests, self.demand.flat)
        return FirmSums(self, cells.cell, cells.nest, cells.firms)


class FirmsInNests:
    """The cells of `FirmSums`, from each product's nest as numbered across the batch."""

    def __init__(self, ownership: Ownership, nest: Ints) -> None:
        firm = ownership.firm.ravel()
        cells = Groups.of(nest.ravel(), firm)
        market = cells.first // ownership.firm.shape[1]
        self.cell = cells.codes.reshape(ownership.firm.shape)
        self.nest = nest.ravel()[cells.first]
        self.firms = Groups.of(market, firm[cells.first])


@dataclass(frozen=True)
class FirmSums:
    """A `cell` is a firm in a nest. `nest` and `firms` are by cell."""

    of: PartitionJacobian
    cell: Ints
    nest: Ints
    firms: Groups

    def times(self, margins: Floats) -> Floats:
        of = self.of
        (rho, share) = self._by_cell
        mean = self._mean(margins)
        pull = rho / (1 - rho) * mean + self.firms.sum(share * mean)[self.firms.codes]
        return of.slope * of.share * (margins / of.demand.own_weight - pull[self.cell])

    def solve(self, right: Floats, free: Mask) -> Floats:
        of = self.of
        (rho, share) = self._by_cell
        right = np.where(free, right / (of.slope * of.share), 0)
        part = self._mean(free)
        gain = (1 - rho) / (1 - rho * part)
        mean = gain * self._mean(right)
        part = gain * part
        earned = (self.firms.sum(share * mean) / (1 - self.firms.sum(share * part)))[self.firms.codes]
        pull = rho * (mean + part * earned) + (1 - rho) * earned
        return np.where(free, of.demand.own_weight * right + pull[self.cell], 0)

    @cached_property
    def _by_cell(self) -> tuple[Floats, Floats]:
        return self.of.demand.rho.ravel()[self.nest], self.of.nest_share.ravel()[self.nest]

    def _mean(self, values: Floats | Mask) -> Floats:
        return sum_by(self.cell, self.of.within * values, len(self.nest))
