"""Which firm sells in which nests, laid out for the first-order conditions of a `LowRankJacobian`."""

import numpy as np

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.data.groups import Groups
from bundlereg.demand.interface import Ownership


class FirmCells:
    """A *cell* is the products that one firm sells in one nest of one market.

    Each firm has small square matrices, with a row and a column for each of its cells. Firms with about as many cells
    are stacked in one of the `batches`, whose groups are firms and whose rows are cells. Prices play no part.

    The argument `nest` has the axes (slot, market, product), and each market numbers its nests below `nest_count`.
    """

    def __init__(self, ownership: Ownership, nest: Ints, nest_count: int) -> None:
        # These have an entry for each slot of each product.
        market = np.broadcast_to(np.arange(nest.shape[1])[:, None], nest.shape).ravel()
        firm = np.broadcast_to(ownership.firm, nest.shape).ravel()
        firm_in_market = market * (ownership.firm.max() + 1) + firm
        cells = Groups.of(firm_in_market, nest.ravel())

        self.count = cells.count
        #: By slot, market and product: its cell.
        self.cell = cells.codes.reshape(nest.shape)
        cell_nest = nest.ravel()[cells.first]
        cell_market = market[cells.first]
        flat_nest = cell_market * nest_count + cell_nest

        holder, stakes = ownership.holder_weights()
        cell_holder = np.broadcast_to(holder, nest.shape).ravel()[cells.first]
        #: By market, holder and holder: the weight that a firm of the first puts on a rival of the second.
        self.stakes = stakes
        #: By cell: the weight that its firm puts on the rivals of its own holder.
        self.conduct = stakes[cell_market, cell_holder, cell_holder]
        #: By cell: its entry in a flattened (market, holder, nest) array.
        self.holder_nest = (cell_market * stakes.shape[1] + cell_holder) * nest_count + cell_nest

        firms = Groups.of(firm_in_market[cells.first])
        self.batches = list(firms.batches(footprint=firms.sizes**2))
        #: For each batch, by firm and pair of its cells: their entry in a flattened (market, nest, nest) array.
        self.nest_pairs = [
            flat_nest[batch.rows][:, :, None] * nest_count + cell_nest[batch.rows][:, None, :] for batch in self.batches
        ]

        # To fill all the firms' matrices in one pass, they are laid end to end in one long vector.
        self._batch_starts = np.cumsum([0] + [pairs.size for pairs in self.nest_pairs])
        row_start = np.empty(self.count, np.intp)
        for batch, batch_start in zip(self.batches, self._batch_starts):
            row_number = np.arange(batch.rows.size).reshape(batch.rows.shape)
            row_length = batch.rows.shape[1]
            batch.scatter(row_start, batch_start + row_number * row_length)
        #: By two slots, market and product: the entry of that vector for the product's two cells.
        self._cell_pairs = row_start[self.cell][:, None] + firms.position[self.cell][None]

    def sum(self, values: Floats) -> Floats:
        """By cell, the sum of `values` over its products."""
        return sum_by(self.cell, values, self.count)

    def overlaps(self, values: Floats) -> list[Floats]:
        """For each batch, by firm and pair of its cells: the sum of `values` over the products that are in both."""
        end_to_end = sum_by(self._cell_pairs, values, self._batch_starts[-1])
        by_batch = np.split(end_to_end, self._batch_starts[1:-1])
        return [sums.reshape(pairs.shape) for sums, pairs in zip(by_batch, self.nest_pairs)]
