"""Constant expenditure: a consumer spends a fixed budget on whatever she chooses, so that

    q_j = budget * s_j / p_j.

The shares s of the budget come from another demand system, which takes ln p in the place of price.
"""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of
from bundlereg.data.groups import Batch
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Choices, Demand, DemandSystem, Goods, Jacobian, Response
from bundlereg.demand.low_rank import HasLowRank
from bundlereg.demand.sparse import SparseJacobian, sparse_diagonal
from bundlereg.errors import DataError


@dataclass(frozen=True)
class SpendingSystem(DemandSystem):
    """`shares` gives the shares of the budget at log prices. `budget` is by market."""

    goods: Goods
    shares: DemandSystem
    budget: Floats

    def footprint(self) -> Ints:
        return self.shares.footprint()

    def stack(self, batch: Batch) -> "SpendingDemand":
        return SpendingDemand(shares=self.shares.stack(batch), budget=self.budget[batch.groups, None], mask=batch.mask)

    def choices(self, batch: Batch) -> Choices:
        raise DataError("`micro=` counts people, and shares of a `budget` are of money. Leave one of the two out.")

    def towards(self, moved: "SpendingSystem") -> DemandSystem:
        """Prices stay, so quantities move in proportion to the shares of the budget."""
        return self.shares.working_at(np.log(self.goods.working_price)).towards(moved.shares)

    def purchases(self, prices: Floats, sales: Floats, markets: Ints) -> tuple[Floats, Floats]:
        spending = np.where(sales == 0, 0, sales * prices)  # a good that is not on sale may have no price
        budget_share = spending / self.budget[self.goods.markets.codes]
        return budget_share, sales


@dataclass(frozen=True)
class SpendingDemand(Demand):
    """One batch of markets. `budget` is a column, with a row for each."""

    shares: Demand
    budget: Floats
    mask: Mask

    def take(self, markets: Ints) -> "SpendingDemand":
        return SpendingDemand(shares=self.shares.take(markets), budget=self.budget[markets], mask=self.mask[markets])

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):  # a market that fails is NaN
            prices = np.where(self.mask, prices, 1)
            in_logs = self.shares.respond(np.log(prices), start)
            share = in_logs.quantities
            units_per_buyer = self.budget / prices
            return Response(
                quantities=units_per_buyer * share,
                jacobian=_in_prices(in_logs.jacobian, share, units_per_buyer, prices),
                sensitivity=(1 + in_logs.sensitivity) / prices,  # the one is for the fewer units that each buyer takes
                surplus=self.budget[:, 0] * in_logs.surplus,
                start=in_logs.start,
            )


def _in_prices(in_logs: Jacobian, share: Floats, units_per_buyer: Floats, prices: Floats) -> Jacobian:
    """dq_j / dp_k = (budget / p_j) (ds_j / d ln p_k - s_j [j = k]) / p_k, which keeps any low rank of ds / d ln p."""
    if isinstance(in_logs, HasLowRank):
        low_rank = in_logs.low_rank
        return replace(
            low_rank,
            direct=units_per_buyer * (low_rank.direct - share) / prices,
            row_scale=units_per_buyer * low_rank.row_scale,
            column_scale=low_rank.column_scale / prices,
        )
    if isinstance(in_logs, SparseJacobian):
        with_fewer_units = replace(in_logs, links=in_logs.links - sparse_diagonal(share))
        return with_fewer_units.between(sparse_diagonal(units_per_buyer), sparse_diagonal(1 / prices))
    matrix = in_logs.dense()
    diagonal_of(matrix)[:] -= share
    matrix *= units_per_buyer[:, :, None] / prices[:, None, :]
    return DenseJacobian(matrix)
