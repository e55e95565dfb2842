"""Prices that a firm does not set one by one: packs under linear pricing, and goods that only ever sell together.

In both cases all prices p are a linear function of the prices x that firms set:

    p = T x + offset.

T is square: x has an entry for every good, and the column of a tied pack is zero.

Linear pricing is p = L x, where L counts the units in each tied pack. Without its columns of zeros, L is the matrix
M_12 in equation 53 of Iaria and Wang (2022). The conditions of that equation are in `games/bertrand.py`.

For goods that only sell together, `neutral_moves.py` gives the projection N on the changes in price that are ruled out.
Along those, prices stay at their `start`: p = L [(I - N) x + N start]. So T = L - L N and offset = L N start.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Batch, Groups
from bundlereg.demand.bundling import SellsBaskets
from bundlereg.demand.interface import DemandSystem, Goods, Jacobian
from bundlereg.demand.sparse import HasSparse, SparseJacobian, sparse_diagonal, sparse_times
from bundlereg.supply import neutral_moves


@dataclass(frozen=True)
class BatchTies:
    """The ties of a batch. T is a sparse `matrix` over the goods of all its markets. `offset` is by market and good."""

    matrix: Any
    offset: Floats

    def take(self, markets: Ints) -> "BatchTies":
        goods = np.arange(self.offset.size).reshape(self.offset.shape)[markets].ravel()
        return BatchTies(self.matrix[goods][:, goods], self.offset[markets])

    def times(self, changes: Floats) -> Floats:
        """T @ changes: how all prices follow those that are set. `changes` are by market, good and any columns."""
        return sparse_times(self.matrix, changes)

    def transposed_times(self, slopes: Floats) -> Floats:
        """T' @ slopes: by the chain rule, derivatives in the prices that are set from those in all prices."""
        return sparse_times(self._transposed, slopes)

    def paid_on(self, quantities: Floats) -> Floats:
        """|T|' @ quantities: for each price that is set, the total over the goods whose prices move with it."""
        return sparse_times(self._transposed_sizes, quantities)

    def tied(self, jacobian: Jacobian, weight: Floats | None = None) -> SparseJacobian:
        """T' diag(weight) J T."""
        assert isinstance(jacobian, HasSparse)  # only the prices of baskets are tied
        rows = self._transposed if weight is None else self._transposed @ sparse_diagonal(weight)
        return jacobian.sparse.between(rows, self.matrix)

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def _transposed_sizes(self) -> Any:
        return abs(self._transposed)


@dataclass(frozen=True)
class Ties:
    """The ties among the prices of all markets. The masks and `offset` are by good."""

    markets: Groups
    #: Whether firms set the good's price.
    free: Mask
    #: Whether its price depends on others.
    follows: Mask
    #: Whether its price is part of a neutral move.
    joint: Mask
    #: The sparse matrix T. It may be None where no price follows another.
    matrix: Any
    offset: Floats

    @classmethod
    def of(
        cls,
        system: DemandSystem,
        markets: Ints | None,
        firm: Ints,
        conduct: float,
        start: Floats,
        held: Mask | None = None,
    ) -> "Ties":
        """The ties in some markets, among prices that are not `held`. Joint goods keep the proportions of `start`."""
        goods = system.goods
        count = len(start)
        tied = np.zeros(count, bool) if goods.tied is None else goods.tied
        # The price of a single unit is set even if nobody buys one, as long as a pack that is tied to it sells.
        sells_in_tied_pack = np.bincount(goods.single, goods.sold & tied, count) > 0
        free = (goods.sold & ~tied) | sells_in_tied_pack
        if held is not None:
            free &= ~held

        contents = system.contents() if isinstance(system, SellsBaskets) else None
        if contents is None and not tied.any():
            none = np.zeros(count, bool)
            return cls(markets=goods.markets, free=free, follows=none, joint=none, matrix=None, offset=np.zeros(count))
        from scipy import sparse

        linear = _linear_pricing(goods, tied)
        neutral = sparse.csr_array((count, count))
        if contents is not None:
            if tied.any():
                contents = contents @ linear
            asked = free if markets is None else free & np.isin(goods.markets.codes, markets)
            # Firms that weigh each other's profit in full are one seller.
            seller = firm - firm.min() if conduct < 1 else np.zeros_like(firm)
            suspects, gram = neutral_moves.never_sold_apart(contents, asked, seller)
            if len(suspects):
                suspect_markets = np.unique(goods.markets.codes[suspects])
                sales = _sales(system, suspect_markets, linear @ start) @ linear
                # The weight is sales over price: see `projection`. It must be positive, so one stands in for a zero.
                weight = np.where(sales > 0, sales, 1) / np.where(start > 0, start, 1)
                neutral = neutral_moves.projection(suspects, gram, weight)

        joint = np.diff(neutral.indptr) > 0  # the rows of N that have entries
        ruled_out = linear @ neutral
        return cls(
            markets=goods.markets,
            free=free,
            follows=tied | joint,
            joint=joint,
            matrix=linear - ruled_out,
            offset=ruled_out @ start,
        )

    def stack(self, batch: Batch) -> tuple[Mask, BatchTies | None]:
        """A batch's free prices, and its ties if it has any."""
        free = batch.gather(self.free, False)
        if not batch.gather(self.follows, False).any():
            return free, None
        from scipy import sparse

        places = np.flatnonzero(batch.mask)
        entries = self.matrix[batch.rows[batch.mask]].tocoo()
        rows = places[entries.row]
        first_of_market = rows - rows % free.shape[1]
        columns = first_of_market + self.markets.position[entries.col]
        matrix = sparse.csr_array((entries.data, (rows, columns)), shape=(free.size, free.size))
        return free, BatchTies(matrix, batch.gather(self.offset))


def _linear_pricing(goods: Goods, tied: Mask) -> Any:
    """The sparse matrix L. A tied pack costs its multiple of the single unit's price, and any other good its own."""
    from scipy import sparse

    count = len(tied)
    good = np.arange(count)
    priced_as = np.where(tied, goods.single, good)
    multiple = np.ones(count) if goods.multiple is None else np.where(tied, goods.multiple, 1.0)
    return sparse.csr_array((multiple, (good, priced_as)), shape=(count, count))


def _sales(system: DemandSystem, markets: Ints, prices: Floats) -> Floats:
    """Each good's quantity at these prices, and zero outside the markets."""
    sales = np.zeros(len(prices))
    for batch in system.batches(markets):
        response = system.stack(batch).respond(batch.gather(prices, 1.0))
        batch.scatter(sales, response.quantities)
    return sales
