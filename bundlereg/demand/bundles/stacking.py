"""The bundles of a batch of markets, laid side by side as a menu, and the memory that such a batch takes."""

import numpy as np

from bundlereg.arrays import Ints
from bundlereg.data.groups import Batch
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.bundles.menus import Menu
from bundlereg.demand.bundles.nested import NestedMenu
from bundlereg.demand.bundles.pairs import PairMenu
from bundlereg.demand.bundles.shares import BundleMenu, are_sparse
from bundlereg.require import require_memory

#: Batches are this much larger than usual where few operations touch their largest array.
LARGER_BATCHES = 4
#: With few bundles the Jacobian is seldom built whole, so in sizing a batch so many of its cells count as one float.
_CELLS_PER_FLOAT = 16
#: About so many arrays of the largest size are alive at once.
_WORKING_ARRAYS = 4


def footprint(bundles: Bundles, consumers: int) -> Ints:
    """The floats in each market's largest array, which is either the choice probabilities or the Jacobian."""
    products = bundles.market_of_row.sizes
    # Pairs need no array by bundle and consumer.
    alternatives = products if bundles.are_pairs else products + bundles.markets.sizes
    floats = np.maximum(alternatives * consumers, products**2)
    require_memory(
        _WORKING_ARRAYS * int(floats.max()),
        f"A market of {products.max():,} products and {bundles.markets.sizes.max():,} bundles, with {consumers:,} "
        f"draws,",
        "Use fewer draws, products or bundles.",
    )
    bundle_count = bundles.markets.sizes
    has_few_bundles = (bundle_count > 0) & are_sparse(products, bundle_count, bundles.members.shape[1])
    seldom_square = np.maximum(alternatives * consumers, products**2 // _CELLS_PER_FLOAT)
    return np.where(has_few_bundles & (consumers < products), seldom_square, floats)


def stack_bundles(bundles: Bundles, batch: Batch) -> Batch:
    """The bundles of the markets in a batch of products, as a batch of their own."""
    if bundles.markets.sizes[batch.groups].any():
        return bundles.markets.batch(batch.groups)
    shape = (len(batch.groups), 0)
    return Batch(batch.groups, rows=np.zeros(shape, np.intp), mask=np.zeros(shape, bool))


def stack_menu(bundles: Bundles, batch: Batch, bundle_batch: Batch, nests: Ints | None, rho: float = 0.0) -> Menu:
    """The menu of a batch at zero synergy. `bundle_batch` is from `stack_bundles`, and `nests` are by row."""
    synergy = np.where(bundle_batch.mask, 0.0, -np.inf)
    if not synergy.size:
        plain = Menu(batch.mask, members=np.zeros((*synergy.shape, 1), np.intp), synergy=synergy)
        return plain if nests is None else NestedMenu.of(plain, batch, nests, rho)

    member_rows = bundle_batch.gather(bundles.members, -1)
    members = np.where(member_rows >= 0, bundles.market_of_row.position[member_rows], -1)
    menu = BundleMenu(batch.mask, members, synergy)
    if bundles.are_pairs and not menu.is_sparse:
        return PairMenu(batch.mask, members, synergy)
    return menu
