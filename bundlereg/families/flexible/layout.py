"""Where FIL's products lie, in the proximity columns and in any nests, and the sums over neighbours that follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.demand.nested.nests import Nests


@dataclass(frozen=True)
class ProductLayout:
    """Its tables are by row and parameter. The parameters are the gamma of the `proximity`, then the `nests`' mu."""

    proximity: Proximity
    nests: Nests

    def share_terms(self, share: Floats) -> Floats:
        return np.hstack([self.proximity.share_terms(share), self.nests.share_terms(share)])

    @cached_property
    def counts(self) -> Floats:
        """`counts @ parameters` is each row's sum of nesting parameters, over its pairs and its nests.

        For a gamma, the count is its basis function summed over the other products.
        """
        ones = np.ones((len(self.proximity.position), 1))
        return np.hstack([self.proximity.neighbour_sums(ones)[:, :, 0], self.nests.counts])

    def neighbour_sums(self, values: Floats) -> Floats:
        """For each column of `values`, on a third axis: its sum over the other products, as a parameter weighs them."""
        in_nests = np.stack([self.nests.neighbour_sums(column) for column in values.T], axis=2)
        return np.hstack([self.proximity.neighbour_sums(values), in_nests])

    def neighbour_gaps(self, values: Floats) -> tuple[Floats, Floats]:
        """The `neighbour_sums` of one, and those of values_i - values_j, where j is the row's own product."""
        sums = self.neighbour_sums(np.column_stack([np.ones(len(values)), values]))
        neighbours = sums[:, :, 0]
        gaps = sums[:, :, 1:] - neighbours[:, :, None] * values[:, None, :]
        return neighbours, gaps

    def columns(self) -> Floats:
        """Columns that describe where each product lies, and how many others lie near it and on which side."""
        position = self.proximity.position
        rows = len(position)
        markets = self.proximity.markets
        log_product_count = np.log(markets.sizes)[markets.codes]
        neighbours, gaps = self.neighbour_gaps(position)
        cubic = [np.ones(rows), position, position**2, position**3]
        return np.column_stack([*cubic, log_product_count, neighbours, gaps.reshape(rows, -1)])
