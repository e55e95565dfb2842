"""Random coefficients without bundles or nests, by products of one array of odds with thin matrices.

Neither the choice probabilities nor a square matrix of products is formed, so the work is linear in the products.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.data.groups import Groups, renumber_lines
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Internalised, Ownership, Response
from bundlereg.demand.utility import common_value

#: Utility stops falling here, so that a priced-out product keeps a first-order condition.
LOWEST_UTILITY = -300.0
#: The curvature of demand at most doubles a rough step.
_LEAST_KEPT = 0.5


def odds(x: Floats, tastes: Floats, mask: Mask) -> tuple[Floats, Floats]:
    """exp(x @ tastes - peak) by market, product and consumer, and each consumer's peak."""
    peak = np.zeros((len(x), tastes.shape[2]))
    bound = (np.abs(x) @ np.abs(tastes).max(axis=2)[:, :, None]).max()
    # The bound spares the passes that guard against overflow. Powers of two cost less than those of e.
    if bound < -LOWEST_UTILITY:
        utility = (x / np.log(2)) @ tastes
        np.exp2(utility, out=utility)
    else:
        utility = x @ tastes
        peak = np.maximum(utility, LOWEST_UTILITY, out=utility).max(axis=1, initial=0)
        np.exp(np.subtract(utility, peak[:, None, :], out=utility), out=utility)
    if not mask.all():
        utility[~mask] = 0
    return utility, peak


def respond(
    x: Floats,
    tastes: Floats,
    load: Floats,
    slopes: Floats,
    weights: Floats,
    mask: Mask,
    linear: bool,
) -> Response:
    """Utility is `x @ tastes`, and its slope in price `load @ slopes`."""
    money: Floats | float = np.nan
    if is_common := bool(np.isfinite(common := common_value(load, mask)).all()):
        load = np.ones((*mask.shape, 1))
        slopes = common[:, None, :] @ slopes
        money = -slopes[:, 0] if linear else np.nan
    elif linear:
        money = -common_value(load @ slopes, mask)
    chance, peak = odds(x, tastes, mask)
    total = np.ones(mask.shape[1], chance.dtype) @ chance + (np.exp(-peak) if peak.any() else 1)
    terms = slopes.shape[1]
    one_slope = linear and is_common
    scaled = np.empty((len(total), 1 + terms + one_slope, total.shape[1]), chance.dtype)
    np.divide(weights, total, out=scaled[:, 0])
    sloped = np.multiply(scaled[:, :1], slopes, out=scaled[:, 1 : 1 + terms])
    if one_slope:
        np.multiply(sloped, slopes, out=scaled[:, 2:])
    sums = (chance @ scaled.mT).astype(float, copy=False)
    share = sums[:, :, 0]
    direct = np.einsum("mjk,mjk->mj", load, sums[:, :, 1 : 1 + terms])
    # A higher price drives off the most sensitive buyers first, which calls for a higher margin still.
    kept = np.fmax(np.fmin(2 - sums[:, :, 2] / direct * share / direct, 1), _LEAST_KEPT) if one_slope else 1
    surplus = np.vecdot(peak + np.log(total), weights / money)
    jacobian = MixedJacobian(chance, load, sloped / total[:, None, :], direct)
    return Response(share, jacobian, np.where(mask, -direct / share, 1), surplus, direct=direct * kept)


@dataclass(frozen=True)
class MixedJacobian:
    """J = diag(direct) - odds (odds * (load @ pull))'."""

    odds: Floats
    load: Floats
    pull: Floats
    direct: Floats

    def moved(self) -> Floats:
        return self.odds * (self.load @ self.pull)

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


class Sellers:
    """`weights[m, f, j]` is what firm f of market m puts on the profit from good j.

    `own` finds each good's own firm in a flattened array by market, good and firm.
    """

    def __init__(self, ownership: Ownership) -> None:
        firm = renumber_lines(ownership.firm)
        count = firm.max() + 1
        self.weights = np.where(firm[:, None, :] == np.arange(count)[:, None], 1.0, ownership.conduct)
        self.own = firm + count * np.arange(firm.size).reshape(firm.shape)


@dataclass(frozen=True)
class FirmProfits:
    """The first-order conditions need only each firm's profit from each consumer."""

    of: MixedJacobian
    ownership: Ownership

    def times(self, margins: Floats) -> Floats:
        of = self.of
        sellers = self.ownership.layout(Sellers)
        profit = (sellers.weights * margins[:, None, :]).astype(of.odds.dtype, copy=False) @ of.odds
        found = of.direct * margins
        for load, pull in zip(of.load.transpose(2, 0, 1), of.pull.transpose(1, 0, 2)):
            found -= load * (of.odds @ (profit * pull[:, None, :]).mT).ravel()[sellers.own]
        return found

    def solve(self, right: Floats, free: Mask) -> Floats:
        if self.ownership.conduct:
            return DenseJacobian(self.of.dense()).internalised(self.ownership).solve(right, free)
        of = self.of
        found = np.zeros(right.shape)
        (market, good) = np.nonzero(free)
        firms = Groups.of(market, self.ownership.firm[free] - self.ownership.firm.min())
        for batch in firms.batches(footprint=firms.sizes * of.odds.shape[2] // 2):
            at = market[batch.rows], good[batch.rows]
            odds = of.odds[at]
            direct = np.where(batch.mask, of.direct[at], np.inf)
            load = of.load[at] / direct[:, :, None]
            pull = of.pull[at[0][:, 0]]
            first: Floats = right[at] / direct
            if odds.shape[1] <= odds.shape[2]:
                block = sum(load[:, :, k, None] * ((odds * pull[:, k, None]) @ odds.mT) for k in range(load.shape[2]))
                first = solve_each(np.eye(odds.shape[1]) - block, first)
            else:  # Woodbury's identity
                moved = odds * (load @ pull)
                inner = solve_each(np.eye(odds.shape[2]) - odds.mT @ moved, odds.mT @ first[:, :, None])
                first += (moved @ inner)[:, :, 0]
            found[at[0][batch.mask], at[1][batch.mask]] = first[batch.mask]
        return found
