"""An assortment carried to a lineup: the baskets on sale there, and the goods that firms price."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.demand.interface import Goods
from bundlereg.errors import DataError
from bundlereg.families.baskets.assortment import Assortment, products_by_market, require_same_in_groups
from bundlereg.families.lineup import Lineup, Pricing


@dataclass(frozen=True)
class Shelf:
    """`source` is each basket's number in the assortment, or -1 for an entrant's.

    By entry: its `good`, the `pack` of units in that good, and its `portion` of the basket's value.
    """

    goods: Goods
    baskets: Baskets
    source: Ints
    good: Ints
    pack: Floats
    portion: Floats
    surcharge: Floats


def shelve(assortment: Assortment, old: Table, lineup: Lineup, origin: Ints, pricing: Pricing | None) -> Shelf:
    """The baskets whose products are all on sale in the lineup. An entrant is sold in single units only.

    A pack's price moves in proportion to that of a single unit.
    """
    from scipy import sparse

    table = lineup.table
    baskets = assortment.baskets
    now = np.full(len(old), -1)
    entrants = np.flatnonzero((origin < 0) & ~lineup.absent)
    now[origin[(origin >= 0) & ~lineup.absent]] = np.flatnonzero((origin >= 0) & ~lineup.absent)
    ones = np.ones(len(entrants))
    row = np.append(now[baskets.row], entrants)
    every = Baskets(
        table.submarkets.codes[row[np.append(baskets.first, len(baskets.row) + np.arange(len(entrants)))]],
        np.append(baskets.sizes, ones.astype(np.intp)),
        row,
        np.append(baskets.count, ones),
        np.append(baskets.log_weight, 0 * ones),
    )
    order = np.flatnonzero(every.total(row < 0) == 0)
    order = order[np.argsort(every.submarket[order], kind="stable")]
    shown, entries = every.take(order)
    source = np.where(order < len(baskets), order, -1)
    with np.errstate(all="ignore"):
        change = np.where(origin >= 0, lineup.price / old.price[origin], 1)
    pack_price = (
        np.append(assortment.pack_price, np.nan * ones)[entries] * np.where(np.isfinite(change), change, 1)[shown.row]
    )

    product = products_by_market(table)
    packed = ~np.isnan(pack_price)
    require_same_in_groups(table, product, lineup.price, "price")
    packs = Groups.of(product.codes[shown.row[packed]], shown.count[packed].astype(np.intp))
    good = product.codes[shown.row]
    lead = product.first[product.codes[shown.row[packed][packs.first]]]
    good[packed] = product.count + packs.codes
    rows = np.append(product.first, lead)
    multiple = np.append(np.ones(product.count), shown.count[packed][packs.first])
    prices = [
        np.append(single[product.first], pack_price[packed][packs.first]) for single in (table.price, lineup.price)
    ]
    surcharge = np.append(assortment.surcharge, 0 * ones)[order]
    tied = None
    if pricing is not None:
        if pricing.kind != "linear":
            raise DataError("In PONL firms price packs, not mixed baskets, so `pricing` can only be 'linear'.")
        tied = pricing.only[rows] & (multiple > 1)
        surcharge = np.where(shown.total(~pricing.only[shown.row]) == 0, 0, surcharge)
    goods = Goods(
        Groups(table.markets.codes[rows], table.markets.groups.count),
        prices[0],
        prices[1],
        absent=lineup.absent[rows],
        row=rows,
        of_row=product.codes,
        units=sparse.csr_array((multiple, (np.arange(len(rows)), rows)), (len(rows), len(table))),
        multiple=multiple,
        idle=np.bincount(good, minlength=len(rows)) == 0,
        tied=tied,
    )
    return Shelf(goods, shown, source, good, multiple[good], np.append(assortment.portion, ones)[entries], surcharge)
