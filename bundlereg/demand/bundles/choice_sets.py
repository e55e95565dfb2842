"""Which bundles exist in each market."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Ints, Mask, ranges
from bundlereg.data.groups import Groups
from bundlereg.require import require_memory

_REMEDY = "Lower `max_size`, use fewer products, or list the bundles that matter in `bundles=`."


@dataclass(frozen=True)
class Bundles:
    """Bundles of two or more units. `members[b]` are rows, one for each unit, then -1 as padding."""

    members: Ints
    market_of_row: Groups

    @cached_property
    def markets(self) -> Groups:
        return Groups(self.market_of_row.codes[self.members[:, 0]], self.market_of_row.count)

    @cached_property
    def counts(self) -> Any:
        """The sparse count of each row's units in each bundle."""
        from scipy import sparse

        bundle, slot = np.nonzero(self.members >= 0)
        shape = len(self.members), len(self.market_of_row.codes)
        return sparse.csr_array((np.ones(len(bundle)), (bundle, self.members[bundle, slot])), shape)

    @cached_property
    def filled(self) -> Ints:
        """`members` with the first repeated as padding, which leaves a minimum, a maximum or an equality unchanged."""
        return np.where(self.members >= 0, self.members, self.members[:, :1])

    def __len__(self) -> int:
        return len(self.members)

    def keep(self, chosen: Mask) -> "Bundles":
        members = self.members[chosen]
        return Bundles(members[:, : max(2, (members >= 0).sum(axis=1).max(initial=0))], self.market_of_row)


def none(markets: Groups) -> Bundles:
    return Bundles(np.zeros((0, 2), np.intp), markets)


def combinations(kind: str, markets: Groups, product: Ints, category: Ints, most: int) -> Bundles:
    """Every bundle of up to `most` units, of a `kind`: "across", "distinct", "units" or "baskets".

    With rows in order of market, category and product, a bundle grows by any row in a range that depends on its last.
    """
    order = np.lexsort([product, category, markets.codes])
    place = np.arange(len(order))
    end = np.repeat(np.cumsum(markets.sizes), markets.sizes)
    kinds = Groups.of(markets.codes[order], category[order])
    first = {"across": np.cumsum(kinds.sizes)[kinds.codes], "distinct": place + 1}.get(kind, place)
    last = place + 1 if kind == "units" else end

    starting, total, largest = np.ones(len(order)), 0.0, 1  # how many bundles of the current size start with each row
    while largest < most:
        running = np.append(0, np.cumsum(starting))
        starting = running[last] - running[first]
        if not starting.any():
            break
        total = total + starting.sum()
        largest = largest + 1
        require_memory(4 * total * largest, f"A choice set of {total:,.0f} or more bundles over all markets", _REMEDY)

    members = place[:, None]
    parts = [np.zeros((0, max(2, largest)), np.intp)]
    for size in range(2, largest + 1):
        options = (last - first)[members[:, -1]]
        members = np.column_stack([np.repeat(members, options, axis=0), ranges(first[members[:, -1]], options)])
        parts.append(np.pad(order[members], [(0, 0), (0, largest - size)], constant_values=-1))
    return _by_market(np.concatenate(parts), markets)


def listed(bundles: Ints, markets: Groups, product: Ints) -> Bundles:
    """The given bundles of product codes (padded with -1), in each market that sells all their members."""
    require_memory(2 * markets.count * bundles.size, f"{len(bundles):,} bundles in every market", _REMEDY)
    wanted = np.unique(bundles[bundles >= 0])
    rows = np.flatnonzero(np.isin(product, wanted))
    row_of = np.full((markets.count, len(wanted)), -1)
    row_of[markets.codes[rows], np.searchsorted(wanted, product[rows])] = rows
    members = np.where(bundles >= 0, row_of[:, np.searchsorted(wanted, bundles)], -1)
    return Bundles(members[((members >= 0) == (bundles >= 0)).all(axis=2)], markets)


def _by_market(members: Ints, markets: Groups) -> Bundles:
    return Bundles(members[np.argsort(markets.codes[members[:, 0]], kind="stable")], markets)
