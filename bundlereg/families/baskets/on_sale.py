"""The observed baskets carried over to a lineup: which of them are on sale there, and the goods that firms price."""

from dataclasses import dataclass, replace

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
class BasketsOnSale:
    """The baskets of a lineup, with the `goods` as which they are bought."""

    goods: Goods
    baskets: Baskets
    #: By basket: its number in the assortment (-1 for an entrant's), and what it costs beyond its goods.
    source: Ints
    surcharge: Floats
    #: By entry: its good, the units in one of that good, and its part of the basket's value.
    good: Ints
    pack_size: Floats
    value_fraction: Floats


def baskets_on_sale(
    assortment: Assortment, fitted: Table, lineup: Lineup, origin: Ints, pricing: Pricing | None
) -> BasketsOnSale:
    """The baskets whose products are all on sale in the lineup, less any that are `gone`.

    An entrant is sold in single units only.
    `origin` is the row in the `fitted` table of each of the lineup's rows, or -1 for an entrant.
    """
    entrants = np.flatnonzero((origin < 0) & ~lineup.absent)
    candidates = _in_new_rows(assortment.baskets, len(fitted), lineup, origin, entrants)
    complete = np.flatnonzero(candidates.total(candidates.row < 0) == 0)
    if lineup.gone is not None:
        whole, _ = candidates.take(complete)
        complete = complete[~lineup.gone.holds(whole.sparse(whole.count, whole.row, len(lineup.table)))]
    order = complete[np.argsort(candidates.submarket[complete], kind="stable")]
    baskets, entries = candidates.take(order)

    # An entrant's basket has one entry, with no surcharge and no pack.
    source = np.where(order < len(assortment.baskets), order, -1)
    surcharge = np.append(assortment.surcharge, np.zeros(len(entrants)))[order]
    value_fraction = np.append(assortment.value_fraction, np.ones(len(entrants)))[entries]
    old_pack_price = np.append(assortment.pack_price, np.full(len(entrants), np.nan))[entries]

    # A pack's price moves in proportion to that of a single unit.
    with np.errstate(all="ignore"):
        price_ratio = lineup.price / fitted.price[origin]
    price_ratio = np.where((origin >= 0) & np.isfinite(price_ratio), price_ratio, 1)
    goods, good = _goods(lineup, baskets, old_pack_price * price_ratio[baskets.row])
    assert goods.multiple is not None
    pack_size = goods.multiple[good]

    if pricing is not None:
        if pricing.kind != "linear":
            raise DataError("In PONL firms price packs, not mixed baskets, so `pricing` can only be 'linear'.")
        # The chosen products' packs cost so many single units, and a basket of chosen products has no surcharge.
        goods = replace(goods, tied=pricing.only[goods.row] & (goods.multiple > 1))
        all_chosen = baskets.total(~pricing.only[baskets.row]) == 0
        surcharge = np.where(all_chosen, 0, surcharge)
    return BasketsOnSale(
        goods=goods,
        baskets=baskets,
        source=source,
        surcharge=surcharge,
        good=good,
        pack_size=pack_size,
        value_fraction=value_fraction,
    )


def _in_new_rows(observed: Baskets, old_row_count: int, lineup: Lineup, origin: Ints, entrants: Ints) -> Baskets:
    """The `observed` baskets in the lineup's rows, and then each entrant's. A product that is gone has row -1."""
    stays = (origin >= 0) & ~lineup.absent
    new_row = np.full(old_row_count, -1)
    new_row[origin[stays]] = np.flatnonzero(stays)
    first_row = np.append(new_row[observed.first_row], entrants)
    return Baskets(
        submarket=lineup.table.submarkets.codes[first_row],
        sizes=np.append(observed.sizes, np.ones(len(entrants), np.intp)),
        row=np.append(new_row[observed.row], entrants),
        count=np.append(observed.count, np.ones(len(entrants))),
        log_weight=np.append(observed.log_weight, np.zeros(len(entrants))),
    )


def _goods(lineup: Lineup, baskets: Baskets, pack_price: Floats) -> tuple[Goods, Ints]:
    """The goods, and which of them each entry is bought as. `pack_price` is by entry, and NaN for single units.

    The goods are one unit of each product in each market, and then the packs. Household groups share them.
    """
    from scipy import sparse

    table = lineup.table
    products = products_by_market(table)
    require_same_in_groups(table, products, lineup.price, "price")
    product = products.codes[baskets.row]

    packed = np.flatnonzero(~np.isnan(pack_price))
    packs = Groups.of(product[packed], baskets.count[packed].astype(np.intp))
    pack_entry = packed[packs.first]  # one entry that stands for each pack
    good = product.copy()
    good[packed] = products.count + packs.codes

    row = np.append(products.first, products.first[product[pack_entry]])
    multiple = np.append(np.ones(products.count), baskets.count[pack_entry])
    good_count = len(row)
    goods = Goods(
        markets=Groups(table.markets.codes[row], table.markets.groups.count),
        price=np.append(table.price[products.first], pack_price[pack_entry]),
        working_price=np.append(lineup.price[products.first], pack_price[pack_entry]),
        absent=lineup.absent[row],
        row=row,
        of_row=products.codes,
        units=sparse.csr_array((multiple, (np.arange(good_count), row)), (good_count, len(table))),
        multiple=multiple,
        idle=np.bincount(good, minlength=good_count) == 0,
    )
    return goods, good
