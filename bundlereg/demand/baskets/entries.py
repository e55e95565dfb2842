"""The alternatives of the product-overlap nested logit (Iaria and Wang 2022, section 2.1), as a sparse list.

A *basket* is what a consumer buys on one trip: the paper's bundle, or a single unit. Each product in a basket makes one
*entry*, so two colas and a lemonade are one basket with two entries. Each row of the product table is a *nest*, which
holds every basket with some of that product. An entry is thus a pair (b, j) of a basket and one of its nests.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, Numbers, ranges
from bundlereg.data.groups import Groups

#: In sizing a chunk an entry counts double, because the inversion keeps many arrays by entry at once.
FLOATS_PER_ENTRY = 2


@dataclass(frozen=True)
class Baskets:
    """A list of baskets, and of their entries, basket after basket. Demand needs them in order of submarket."""

    #: By basket: its submarket, and its number of entries.
    submarket: Ints
    sizes: Ints
    #: By entry: the product's row in the table, and its number of units.
    row: Ints
    count: Floats
    #: By entry: ln omega_bj, the log of the part of the basket that belongs to this product's nest.
    log_weight: Floats

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def basket(self) -> Ints:
        """Each entry's basket."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def starts(self) -> Ints:
        """Where each basket's entries begin, followed by the number of all entries."""
        return np.append(0, np.cumsum(self.sizes))

    @property
    def first_entry(self) -> Ints:
        """Each basket's first entry."""
        return self.starts[:-1]

    @property
    def first_row(self) -> Ints:
        """The table's row for each basket's first product."""
        return self.row[self.first_entry]

    @property
    def units(self) -> Floats:
        """Each basket's number of units, of all its products together."""
        return self.total(self.count)

    @cached_property
    def nests(self) -> Groups:
        """The entries grouped by nest. The nests of this list are numbered from zero."""
        lowest_row = self.row.min(initial=np.iinfo(np.intp).max)
        return Groups.of(self.row - lowest_row)

    @cached_property
    def nest_row(self) -> Ints:
        """Each nest's row in the table."""
        return self.row[self.nests.first]

    @cached_property
    def submarkets(self) -> Groups:
        """The baskets grouped by submarket. The submarkets of this list are numbered from zero."""
        opens_submarket = np.diff(self.submarket, prepend=-1) != 0
        codes = np.cumsum(opens_submarket) - 1
        return Groups(codes, int(opens_submarket.sum()))

    @cached_property
    def nest_submarkets(self) -> Groups:
        """The nests grouped by submarket."""
        first_basket = self.basket[self.nests.first]
        return Groups(self.submarkets.codes[first_basket], self.submarkets.count)

    def total(self, by_entry: Numbers) -> Floats:
        """The sum over each basket's entries, of a vector or of each column of a matrix."""
        return Groups(self.basket, len(self)).sum(by_entry)

    def sparse(self, values: Floats, columns: Ints, width: int) -> Any:
        """A sparse matrix with a line for each basket, which holds each entry's value in that entry's column."""
        from scipy import sparse

        return sparse.csr_array((values, columns, self.starts), (len(self), width))

    def take(self, chosen: Ints | Mask) -> tuple["Baskets", Ints]:
        """Some of the baskets, and the numbers that their entries have in this list."""
        entries = ranges(self.first_entry[chosen], self.sizes[chosen])
        taken = Baskets(
            submarket=self.submarket[chosen],
            sizes=self.sizes[chosen],
            row=self.row[entries],
            count=self.count[entries],
            log_weight=self.log_weight[entries],
        )
        return taken, entries

    def in_submarkets(self, submarkets: Ints) -> Ints:
        """The numbers of the baskets of the given submarkets, in that order."""
        begin = np.searchsorted(self.submarket, submarkets, "left")
        end = np.searchsorted(self.submarket, submarkets, "right")
        return ranges(begin, end - begin)

    def chunks(self) -> Iterator[Ints]:
        """The numbers of the baskets, in sets of whole submarkets of similar size that fit the processor's cache."""
        entry_count = self.submarkets.sum(self.sizes)
        for batch in self.submarkets.batches(footprint=FLOATS_PER_ENTRY * entry_count):
            yield np.sort(batch.rows[batch.mask])
