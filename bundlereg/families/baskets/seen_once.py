"""Baskets that only one trip bought. Many of them mean that the list of baskets is largely a matter of chance."""

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import counted
from bundlereg.families.baskets.assortment import Assortment
from bundlereg.notes import Finding

#: Shares may have been rounded. So a count of trips passes for whole within this part of itself,
COUNT_ROUNDING = 0.01
#: though never when it is further than this from a whole number.
MOST_COUNT_ROUNDING = 0.1
#: So many baskets must share the smallest share before it is taken for one trip. Fewer may be a coincidence.
FEWEST_TIES = 3
#: With a known number of trips, a share is that of one trip if it is within this part of it.
ONE_TRIP_ROUNDING = 0.05
#: A rule of thumb: below this part of all purchases, the mixed baskets that were seen once bring no warning.
MATERIAL_PURCHASES = 0.02


def seen_once(assortment: Assortment, size: Floats | None) -> Mask:
    """The baskets that one trip bought, according to each row's number of trips `size` or to the shares themselves.

    The smallest share of a submarket is taken for one trip if several baskets have it, and all have whole multiples.
    """
    share = assortment.share
    submarkets = assortment.baskets.submarkets
    smallest = np.ones(submarkets.count)
    np.minimum.at(smallest, submarkets.codes, share)
    multiple = share / smallest[submarkets.codes]
    whole_multiple = np.round(multiple)
    is_whole = np.abs(multiple - whole_multiple) < np.minimum(COUNT_ROUNDING * multiple, MOST_COUNT_ROUNDING)
    is_smallest = is_whole & (whole_multiple == 1)
    are_counts = ~submarkets.any(~is_whole) & (submarkets.sum(is_smallest) >= FEWEST_TIES)
    once = is_smallest & are_counts[submarkets.codes]
    if size is not None:
        trips = share * size[assortment.baskets.first_row]
        once |= np.abs(trips - 1) < ONE_TRIP_ROUNDING
    return once


def many_seen_once(assortment: Assortment, size: Floats | None, is_shrunk: Mask | None = None) -> Finding | None:
    """A finding if most mixed baskets were seen only once, and those are a material part of the purchases.

    That part also estimates the part which belongs to baskets that nobody was seen to buy. Baskets whose counts were
    shrunk are left aside, since their shares rest on all markets.
    """
    is_mixed = assortment.baskets.sizes > 1
    if is_shrunk is not None:
        is_mixed &= ~is_shrunk
    once = is_mixed & seen_once(assortment, size)
    if once.sum() <= is_mixed.sum() / 2:
        return None
    trips = assortment.share if size is None else assortment.share * size[assortment.baskets.first_row]
    part = trips[once].sum() / trips.sum()
    if part >= MATERIAL_PURCHASES:
        noun = "mixed basket" if is_shrunk is None else "rare mixed basket"
        return Finding(
            f"{once.sum():,} of {counted(is_mixed.sum(), noun)} were bought only once in their market, and "
            f"make up {part:.0%} of the purchases. Which products sell together is then largely chance, and "
            "baskets that nobody happened to buy are left out, so a small effect can have the wrong sign. "
            "Intervals do not cover this. Use larger markets, fewer products or a larger `unit`."
        )
    return None
