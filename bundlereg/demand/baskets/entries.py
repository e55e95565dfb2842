"""The alternatives of the product-overlap nested logit, as a sparse list of (basket, product) entries.

Each row of the product table is a nest, which holds every basket with some of that product (Iaria and Wang 2022).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, Numbers, log_sum_by, ranges, sum_by
from bundlereg.data.groups import BATCH_BUDGET, Groups


@dataclass(frozen=True)
class Baskets:
    """Baskets in order of `submarket`; a single unit is a basket too. Basket b has `sizes[b]` entries.

    An entry has `count` units of the product in `row`, and belongs to that nest with the weight exp(`log_weight`).
    """

    submarket: Ints
    sizes: Ints
    row: Ints
    count: Floats
    log_weight: Floats

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def basket(self) -> Ints:
        """Each entry's basket."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def starts(self) -> Ints:
        """Where each basket's entries begin, and then their total."""
        return np.append(0, np.cumsum(self.sizes))

    @property
    def first(self) -> Ints:
        """Each basket's first entry."""
        return self.starts[:-1]

    @cached_property
    def nests(self) -> Groups:
        """The entries by nest, numbered from zero."""
        return Groups.of(self.row - self.row.min(initial=np.iinfo(np.intp).max))

    @cached_property
    def nest_row(self) -> Ints:
        return self.row[self.nests.first]

    @cached_property
    def submarkets(self) -> Groups:
        """The baskets by submarket, numbered from zero."""
        codes = np.cumsum(np.diff(self.submarket, prepend=-1) != 0) - 1
        return Groups(codes, int(codes.max(initial=-1)) + 1)

    @cached_property
    def nest_submarkets(self) -> Groups:
        return Groups(self.submarkets.codes[self.basket[self.nests.first]], self.submarkets.count)

    def total(self, by_entry: Numbers) -> Floats:
        """Sums by basket, of a vector or of each column of a matrix."""
        return Groups(self.basket, len(self)).sum(by_entry)

    def sparse(self, values: Floats, columns: Ints, width: int) -> Any:
        """A matrix with a line for each basket, and each entry's value in its column."""
        from scipy import sparse

        return sparse.csr_array((values, columns, self.starts), (len(self), width))

    def take(self, chosen: Ints | Mask) -> tuple["Baskets", Ints]:
        """Some baskets, and which entries they have."""
        entries = ranges(self.first[chosen], self.sizes[chosen])
        parts = self.row[entries], self.count[entries], self.log_weight[entries]
        return Baskets(self.submarket[chosen], self.sizes[chosen], *parts), entries

    def of_submarkets(self, submarkets: Ints) -> Ints:
        """The baskets of the given submarkets, in that order."""
        first = np.searchsorted(self.submarket, submarkets)
        return ranges(first, np.searchsorted(self.submarket, submarkets, "right") - first)

    def chunks(self) -> Iterator[tuple[Ints, "Baskets", Ints]]:
        """Whole submarkets in pieces that fit the cache: the baskets' numbers, the baskets, and their entries."""
        ends = np.cumsum(self.submarkets.sizes)
        cuts = ends[np.flatnonzero(np.diff(self.starts[ends] // (BATCH_BUDGET // 2)))]
        for chosen in np.split(np.arange(len(self)), cuts):
            yield chosen, *self.take(chosen)


@dataclass(frozen=True)
class Purchases:
    """Equation 7 at some utilities. By entry: its share `within` the nest. By nest: `log_odds`, the paper's ln pi.

    By submarket: `log_total`, the inclusive value.
    """

    baskets: Baskets
    nesting: Floats
    log_within: Floats
    log_odds: Floats
    log_total: Floats

    @classmethod
    def at(cls, baskets: Baskets, delta: Floats, nesting: Floats) -> "Purchases":
        """`delta` is by basket, and `nesting` is each nest's lambda."""
        nest = baskets.nests.codes
        markets = baskets.nest_submarkets
        scaled = (baskets.log_weight + delta[baskets.basket]) / nesting[nest]
        inclusive = log_sum_by(nest, scaled, len(nesting))
        log_total = np.logaddexp(0, log_sum_by(markets.codes, nesting * inclusive, markets.count))
        return cls(baskets, nesting, scaled - inclusive[nest], nesting * inclusive, log_total)

    @cached_property
    def within(self) -> Floats:
        return np.exp(self.log_within)

    @cached_property
    def nest_shares(self) -> Floats:
        return np.exp(self.log_odds - self.log_total[self.baskets.nest_submarkets.codes])

    @cached_property
    def joint(self) -> Floats:
        """By entry, the chance of buying the basket through that nest."""
        return self.within * self.nest_shares[self.baskets.nests.codes]

    @cached_property
    def shares(self) -> Floats:
        return self.baskets.total(self.joint)

    @cached_property
    def log_ratios(self) -> Floats:
        """Each basket's ln(s_b / s_0), exact however small."""
        return log_sum_by(
            self.baskets.basket, self.log_within + self.log_odds[self.baskets.nests.codes], len(self.baskets)
        )

    def change(self, direction: Floats) -> Floats:
        """The derivative of the shares when each basket's utility moves by `direction`."""
        baskets = self.baskets
        (slope, _, mean) = self._slopes(direction)
        return baskets.total(self.joint * slope) - self.shares * mean[baskets.submarkets.codes]

    def curvature(self, direction: Floats) -> Floats:
        """The h of Appendix E: what a random coefficient on `direction` adds to ln(s_b / s_0), per unit of variance."""
        baskets = self.baskets
        (slope, deviation, mean) = self._slopes(direction)
        nest = baskets.nests.codes
        bend = ((self.nesting - 1) / self.nesting**2 * sum_by(nest, self.within * deviation**2, len(self.nesting)))[
            nest
        ]
        part = np.exp(self.log_within + self.log_odds[nest] - self.log_ratios[baskets.basket])
        return (
            baskets.total(part * (slope**2 + bend)) / 2 - baskets.total(part * slope) * mean[baskets.submarkets.codes]
        )

    def _slopes(self, direction: Floats) -> tuple[Floats, Floats, Floats]:
        """By entry, the slope of its log odds and its direction less the nest's mean; by submarket, the mean
        direction.
        """
        nest = self.baskets.nests.codes
        moved = direction[self.baskets.basket]
        typical = sum_by(nest, self.within * moved, len(self.nesting))
        deviation = moved - typical[nest]
        mean = self.baskets.nest_submarkets.sum(self.nest_shares * typical)
        return typical[nest] + deviation / self.nesting[nest], deviation, mean
