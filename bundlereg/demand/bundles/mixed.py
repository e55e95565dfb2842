"""Random coefficients without bundles or nests, by products of one array of odds with thin matrices.

Neither the choice probabilities nor a square matrix of products is formed, so the work is linear in the products.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.data.groups import renumber_lines
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Internalised, Ownership, Response
from bundlereg.demand.utility import common_value

#: Utility stops falling here, so that a priced-out product keeps a first-order condition.
LOWEST_UTILITY = -300.0
#: With more products than this, margins are solved for firm by firm.
_WIDE = 100


def odds(x: Floats, tastes: Floats, mask: Mask) -> tuple[Floats, Floats]:
    """exp(x @ tastes - peak) by market, product and consumer, and each consumer's peak."""
    utility, peak = x @ tastes, np.zeros((len(x), tastes.shape[2]))
    # A bound spares the passes that guard against overflow.
    if not (np.abs(x) @ np.abs(tastes).max(axis=2)[:, :, None]).max() < -LOWEST_UTILITY:
        peak = np.maximum(utility, LOWEST_UTILITY, out=utility).max(axis=1, initial=0)
        utility -= peak[:, None, :]
    np.exp(utility, out=utility)
    if not mask.all():
        utility[~mask] = 0
    return utility, peak


def respond(
    x: Floats, tastes: Floats, load: Floats, slopes: Floats, weights: Floats, mask: Mask, linear: bool
) -> Response:
    """Utility is `x @ tastes`, and its slope in price `load @ slopes`."""
    money: Floats | float = np.nan
    if np.isfinite(common := common_value(load, mask) if (load != load[:, :1]).any() else load[:, 0]).all():
        load, slopes = np.ones((*mask.shape, 1)), common[:, None, :] @ slopes
        money = -slopes[:, 0] if linear else np.nan
    elif linear:
        money = -common_value(load @ slopes, mask)
    chance, peak = odds(x, tastes, mask)
    inside = np.ones(mask.shape[1]) @ chance
    total = np.exp(-peak) + inside
    scaled = (weights / total)[:, None, :]
    sums = chance @ np.concatenate([scaled, scaled * slopes], axis=1).mT
    share, direct = sums[:, :, 0], np.sum(load * sums[:, :, 1:], axis=2)
    surplus = np.sum(weights * (peak + np.log(total)) / money, axis=1)
    jacobian = MixedJacobian(chance, load, slopes * scaled / total[:, None, :], direct)
    return Response(share, jacobian, np.where(mask, -direct / share, 1), surplus, direct=direct)


@dataclass(frozen=True)
class MixedJacobian:
    """J = diag(direct) - odds (odds * (load @ pull))'."""

    odds: Floats
    load: Floats
    pull: Floats
    direct: Floats

    def moved(self, market: int | slice = slice(None), rows: Floats | slice = slice(None)) -> Floats:
        pull = self.pull[market]
        return self.odds[market, rows] * (pull if self.load.shape[2] == 1 else self.load[market, rows] @ pull)

    def diagonal(self) -> Floats:
        return self.direct - np.sum(self.load * (np.square(self.odds) @ self.pull.mT), axis=2)

    def times(self, changes: Floats) -> Floats:
        return self.direct[:, :, None] * changes - self.odds @ (self.moved().mT @ changes)

    def dense(self) -> Floats:
        matrix = -(self.odds @ self.moved().mT)
        diagonal_of(matrix)[:] += self.direct
        return matrix

    def internalised(self, ownership: Ownership) -> Internalised:
        if ownership.stakes is not None:
            return DenseJacobian(self.dense()).internalised(ownership)
        return FirmProfits(self, ownership)


@dataclass(frozen=True)
class FirmProfits:
    """The first-order conditions need only each firm's profit from each consumer."""

    of: MixedJacobian
    ownership: Ownership

    @cached_property
    def _sells(self) -> Mask:
        """By market, firm and good."""
        memo, firm = self.ownership.memo, self.ownership.firm
        if "sells" not in memo:
            local = renumber_lines(firm)
            memo["sells"] = local[:, None, :] == np.arange(local.max() + 1)[:, None]
        return memo["sells"]

    def times(self, margins: Floats) -> Floats:
        of, sells = self.of, self._sells
        profit = (np.where(sells, 1, self.ownership.conduct) * margins[:, None, :]) @ of.odds
        lost = np.zeros(margins.shape)
        for load, pull in zip(of.load.transpose(2, 0, 1), of.pull.transpose(1, 0, 2)):
            lost += load * np.einsum("mjf,mfj->mj", of.odds @ (profit * pull[:, None, :]).mT, sells)
        return of.direct * margins - lost

    def solve(self, right: Floats, free: Mask) -> Floats:
        if free.shape[1] <= _WIDE or self.ownership.conduct:
            return DenseJacobian(self.of.dense()).internalised(self.ownership).solve(right, free)
        of, found = self.of, np.zeros(right.shape)
        for market, firm in zip(*np.nonzero((sells := self._sells & free[:, None, :]).any(axis=2))):
            rows = np.flatnonzero(sells[market, firm])
            direct, odds = of.direct[market, rows], of.odds[market, rows]
            moved, first = of.moved(market, rows) / direct[:, None], right[market, rows] / direct
            if len(rows) <= odds.shape[1]:
                found[market, rows] = solve_each(np.eye(len(rows)) - moved @ odds.T, first)
            else:  # Woodbury's identity
                found[market, rows] = first + moved @ solve_each(np.eye(odds.shape[1]) - odds.T @ moved, first @ odds)
        return found
