"""A family that the package does not have: logit with a scale on the inside goods' total, written out directly.

Its inverse demand is ln(s_j / s_0) = delta_j + crowding * ln(s_j / sum of the inside shares).
"""

from dataclasses import dataclass

import numpy as np

import bundlereg as br
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Demand, DemandSystem, Goods, Response
from bundlereg.demand.utility import MeanUtility
from bundlereg.families.interface import ClosedFamily
from bundlereg.notes import Finding


@dataclass(frozen=True)
class ToyDemand(Demand):
    utility: MeanUtility
    mask: np.ndarray
    crowding: float

    def take(self, markets):
        return ToyDemand(self.utility[markets], self.mask[markets], self.crowding)

    def respond(self, prices, start=None):
        (delta, slope), own = self.utility(prices, self.mask), 1 - self.crowding
        odds = self.mask * np.exp(delta / own)
        total = odds.sum(axis=1, keepdims=True)
        within, share = odds / total, odds / total / (1 + total**-own)
        moves = (np.eye(odds.shape[1]) - self.crowding * within[:, None]) / own - share[:, None]
        surplus = np.log1p(total[:, 0] ** own) / self.utility.value_of_money(self.mask)
        return Response(share, DenseJacobian(share[:, :, None] * moves * (slope * self.mask)[:, None]), -slope, surplus)


@dataclass(frozen=True)
class ToySystem(DemandSystem):
    goods: Goods
    utility: MeanUtility
    crowding: float

    def footprint(self):
        return self.goods.markets.sizes**2

    def stack(self, batch):
        return ToyDemand(self.utility[batch.rows], batch.mask, self.crowding)


class ToyFamily(ClosedFamily):
    names = ("crowding",)
    memberships = np.ones((1, 1))

    def share_columns(self):
        markets = self.table.markets.groups
        return np.log(self.share / markets.sum(self.share)[markets.codes])[:, None]

    def neighbour_sums(self, values):
        return {"market": self.table.markets.groups.others(values)}

    def demand(self, params, lineup, pricing=None):
        return ToySystem(lineup.products(pricing), lineup.utility, params["crowding"])

    def require_well_defined(self, params, system, markets):
        if params["crowding"] >= 1:
            raise br.InvalidModelError("`crowding` must be below one.")

    def review(self, params):
        return None if 0 <= params["crowding"] < 1 else Finding("`crowding` lies outside [0, 1).")
