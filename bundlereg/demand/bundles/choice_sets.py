"""Which bundles exist in each market: the set C_2 of Wang (2021), section 2."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Ints, Mask, ranges
from bundlereg.data.groups import Groups
from bundlereg.require import require_memory

_REMEDY = "Lower `max_size`, use fewer products, or list the bundles that matter in `bundles=`."
#: About so many copies of the members are alive at once, while all combinations are built and while a list is laid out.
_COPIES_TO_COMBINE = 4
_COPIES_TO_LIST = 2


@dataclass(frozen=True)
class Bundles:
    """Bundles of two or more units, in all markets.

    `members[b]` are rows of the product table, one for each unit in bundle b, and then -1 as padding.
    """

    members: Ints
    market_of_row: Groups

    def __len__(self) -> int:
        return len(self.members)

    @property
    def are_pairs(self) -> bool:
        """Whether no bundle has more than two units."""
        return self.members.shape[1] == 2

    @property
    def sizes(self) -> Ints:
        """The units in each bundle."""
        return (self.members >= 0).sum(axis=1)

    @cached_property
    def markets(self) -> Groups:
        """The market of each bundle."""
        return Groups(self.market_of_row.codes[self.members[:, 0]], self.market_of_row.count)

    @cached_property
    def counts(self) -> Any:
        """The w_jb of equation 4: a sparse matrix, by bundle and row, of the units of each product in each bundle."""
        from scipy import sparse

        bundle, slot = np.nonzero(self.members >= 0)
        row = self.members[bundle, slot]
        shape = (len(self), len(self.market_of_row.codes))
        return sparse.csr_array((np.ones(len(bundle)), (bundle, row)), shape)

    @cached_property
    def filled(self) -> Ints:
        """`members` with the first repeated as padding, which leaves a minimum, a maximum or an equality unchanged."""
        return np.where(self.members >= 0, self.members, self.members[:, :1])

    def keep(self, chosen: Mask) -> "Bundles":
        """The chosen bundles, without the padding that only the others needed."""
        largest = self.sizes[chosen].max(initial=2)
        return Bundles(self.members[chosen, :largest], self.market_of_row)


def none(markets: Groups) -> Bundles:
    """No bundle in any market."""
    return Bundles(np.zeros((0, 2), np.intp), markets)


def combinations(kind: str, markets: Groups, product: Ints, category: Ints, max_size: int) -> Bundles:
    """Every bundle of up to `max_size` units, of a `kind`: "across", "distinct", "units" or "baskets".

    The rows are sorted by market, category and product, and a *place* is a position in that order. A bundle lists its
    members in that order, so that it arises only once. Each bundle of one size grows into bundles of the next size, by
    every place that may follow its last member.
    """
    row_at_place = np.lexsort([product, category, markets.codes])
    first_follower, end_of_followers = _followers(kind, markets, category, row_at_place)
    largest = _largest_size(first_follower, end_of_followers, max_size)

    places = np.arange(len(row_at_place))[:, None]  # the bundles of one unit
    by_size = [np.zeros((0, max(2, largest)), np.intp)]
    for size in range(2, largest + 1):
        last_member = places[:, -1]
        follower_count = end_of_followers[last_member] - first_follower[last_member]
        new_member = ranges(first_follower[last_member], follower_count)
        places = np.column_stack([np.repeat(places, follower_count, axis=0), new_member])
        by_size.append(np.pad(row_at_place[places], [(0, 0), (0, largest - size)], constant_values=-1))

    members = np.concatenate(by_size)
    by_market = np.argsort(markets.codes[members[:, 0]], kind="stable")
    return Bundles(members[by_market], markets)


def _followers(kind: str, markets: Groups, category: Ints, row_at_place: Ints) -> tuple[Ints, Ints]:
    """For each place, the range of places that may come next in a bundle: its first, and one past its last."""
    place = np.arange(len(row_at_place))
    end_of_market = np.repeat(np.cumsum(markets.sizes), markets.sizes)
    if kind == "across":  # a product of a later category
        categories = Groups.of(markets.codes[row_at_place], category[row_at_place])
        end_of_category = np.cumsum(categories.sizes)[categories.codes]
        return end_of_category, end_of_market
    if kind == "distinct":  # a later product
        return place + 1, end_of_market
    if kind == "units":  # the same product again
        return place, place + 1
    return place, end_of_market  # "baskets": the same product, or a later one


def _largest_size(first_follower: Ints, end_of_followers: Ints, max_size: int) -> int:
    """The size of the largest bundle. Bundles are counted before any is built, so that too many can be refused."""
    size = 1
    starting_here = np.ones(len(first_follower))  # by place: the bundles of this size whose first member it is
    total = 0.0
    while size < max_size:
        # A bundle that is one unit larger is a place, and then any bundle that starts at one of its followers.
        starting_before = np.append(0, np.cumsum(starting_here))
        starting_here = starting_before[end_of_followers] - starting_before[first_follower]
        if not starting_here.any():
            break
        size += 1
        total += starting_here.sum()
        what = f"A choice set of {total:,.0f} or more bundles over all markets"
        require_memory(_COPIES_TO_COMBINE * total * size, what, _REMEDY)
    return size


def listed(bundles: Ints, markets: Groups, product: Ints) -> Bundles:
    """The given bundles of product codes (padded with -1), in each market that sells all their members."""
    what = f"{len(bundles):,} bundles in every market"
    require_memory(_COPIES_TO_LIST * markets.count * bundles.size, what, _REMEDY)
    is_member = bundles >= 0
    bundled_products = np.unique(bundles[is_member])

    # By market and bundled product: its row, or -1 where it is not sold.
    rows = np.flatnonzero(np.isin(product, bundled_products))
    row_of = np.full((markets.count, len(bundled_products)), -1)
    row_of[markets.codes[rows], np.searchsorted(bundled_products, product[rows])] = rows

    # By market, bundle and slot.
    members = np.where(is_member, row_of[:, np.searchsorted(bundled_products, bundles)], -1)
    is_complete = ((members >= 0) == is_member).all(axis=2)
    return Bundles(members[is_complete], markets)
