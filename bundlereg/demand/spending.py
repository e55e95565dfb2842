"""Constant expenditure: a consumer spends a fixed sum on what she chooses, so that q_j = budget * s_j / p_j."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of
from bundlereg.data.groups import Batch
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Choices, Demand, DemandSystem, Goods, Response
from bundlereg.errors import DataError
from bundlereg.require import require_memory


@dataclass(frozen=True)
class SpendingSystem(DemandSystem):
    """`shares` is the demand for parts of the `budget`, which is by market. Its prices are the logs of these."""

    goods: Goods
    shares: DemandSystem
    budget: Floats

    def footprint(self) -> Ints:
        sizes = self.goods.markets.sizes
        require_memory(4 * int(sizes.max()) ** 2, f"`budget=` with {sizes.max():,} products", "Use smaller markets.")
        return np.maximum(self.shares.footprint(), sizes**2)

    def stack(self, batch: Batch) -> "SpendingDemand":
        return SpendingDemand(self.shares.stack(batch), self.budget[batch.groups, None], batch.mask)

    def choices(self, batch: Batch) -> Choices:
        raise DataError("`micro=` counts people, and shares of a `budget` are of money. Leave one of the two out.")

    def purchases(self, prices: Floats, sales: Floats, markets: Ints) -> tuple[Floats, Floats]:
        return np.where(sales == 0, 0, sales * prices) / self.budget[self.goods.markets.codes], sales


@dataclass(frozen=True)
class SpendingDemand(Demand):
    shares: Demand
    budget: Floats
    mask: Mask

    def take(self, markets: Ints) -> "SpendingDemand":
        return SpendingDemand(self.shares.take(markets), self.budget[markets], self.mask[markets])

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):
            prices = np.where(self.mask, prices, 1)
            parts = self.shares.respond(np.log(prices), start)
            units = self.budget / prices
            matrix = parts.jacobian.dense()
            diagonal_of(matrix)[:] -= parts.quantities
            matrix *= units[:, :, None] / prices[:, None, :]
            sensitivity = (1 + parts.sensitivity) / prices
            surplus = self.budget[:, 0] * parts.surplus
            return Response(units * parts.quantities, DenseJacobian(matrix), sensitivity, surplus, parts.start)
