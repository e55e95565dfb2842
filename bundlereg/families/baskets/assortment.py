"""PONL's two tables as one list of baskets, and the goods that firms price."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data import shares
from bundlereg.data.basket_table import BasketTable
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.demand.interface import Goods
from bundlereg.errors import DataError
from bundlereg.families.scene import Pricing, Scene


@dataclass(frozen=True)
class Assortment:
    """The baskets that were bought, single units included.

    By basket: `share`, the `line` of the basket table (-1 for a single unit), and its `surcharge` over its packs.
    By entry: `pack_price`, the price of that many units as one pack, or NaN where they are bought singly; and its
    `portion` of the basket's value, by which a surcharge is divided.
    """

    baskets: Baskets
    share: Floats
    line: Ints
    surcharge: Floats
    pack_price: Floats
    portion: Floats

    @classmethod
    def of(cls, table: Table, share: Floats, listed: BasketTable, allocation: str) -> "Assortment":
        sold, product = np.flatnonzero(share > 0), products_by_market(table)
        require_same_in_groups(table, product, table.price, "price")
        sizes, row = np.append(np.ones(len(sold), np.intp), listed.sizes), np.append(sold, listed.row)
        count = np.append(np.ones(len(sold)), listed.count)
        every = Baskets(np.append(table.audiences.codes[sold], listed.audience), sizes, row, count, count)
        part = nest_weights(every, allocation)
        every = replace(every, log_weight=np.log(part))
        share, price = np.append(share[sold], listed.share), np.append(np.full(len(sold), np.nan), listed.price)

        # The market's table prices a pack where it lists a basket of one product with a price, in any group.
        packs, given = (
            Groups.of(product.codes[row], count.astype(np.intp)),
            np.where(sizes == 1, price, np.nan)[every.basket],
        )
        known = np.full(packs.count, np.nan)
        known[packs.codes[~np.isnan(given)]] = given[~np.isnan(given)]
        pack_price = known[packs.codes]
        if (differs := ~np.isnan(given) & ~np.isclose(given, pack_price, rtol=1e-9, atol=0)).any():
            markets = Groups(table.markets.codes[row], table.markets.groups.count).any(differs)
            raise DataError(
                f"A pack's price differs between groups in {table.which_markets(markets)}. Give it one price."
            )
        value = np.where(np.isnan(pack_price), count * table.price[row], pack_price)
        parts = every.total(value)
        if (unknown := (sizes > 1) & np.isnan(parts) & ~np.isnan(price)).any():
            markets = Groups(table.markets.codes[row], table.markets.groups.count).any(unknown[every.basket])
            raise DataError(
                f"A basket has a price but one of its products has none, in {table.which_markets(markets)}. Fill it in."
            )
        surcharge = np.where(
            (sizes > 1) & ~np.isnan(price) & ~np.isclose(price, parts, rtol=1e-12, atol=0), price - parts, 0
        )

        portion = np.divide(value, parts[every.basket], out=part, where=parts[every.basket] > 0)

        order = np.flatnonzero(share > 0)
        order = order[np.argsort(every.audience[order], kind="stable")]
        baskets, entries = every.take(order)
        line = np.maximum(order - len(sold), -1)
        return cls(baskets, share[order], line, surcharge[order], pack_price[entries], portion[entries])

    @property
    def alone(self) -> Mask:
        return self.line < 0

    def outside_share(self, table: Table) -> Floats:
        return shares.outside_share(table, sum_by(self.baskets.audience, self.share, table.audiences.groups.count))

    def seen_once(self, size: Floats | None) -> Mask:
        """The baskets that one trip bought, according to each row's `size` or to the shares themselves.

        Shares are taken for counts of trips where all are whole multiples of the smallest, and three or more equal it.
        """
        audiences = self.baskets.audiences
        smallest = np.ones(audiences.count)
        np.minimum.at(smallest, audiences.codes, self.share)
        count = self.share / smallest[audiences.codes]
        whole = np.abs(count - np.round(count)) < np.minimum(0.01 * count, 0.1)
        least = whole & (count < 1.5)
        once = least & (~audiences.any(~whole) & (audiences.sum(least) >= 3))[audiences.codes]
        if size is not None:
            once |= np.abs(self.share * size[self.baskets.row[self.baskets.starts[:-1]]] - 1) < 0.05
        return once


@dataclass(frozen=True)
class Shelf:
    """An assortment carried to a scene. `source` is each basket's number in the assortment, or -1 for an entrant's.

    By entry: its `good`, the `pack` of units in that good, and its `portion` of the basket's value.
    """

    goods: Goods
    baskets: Baskets
    source: Ints
    good: Ints
    pack: Floats
    portion: Floats
    surcharge: Floats


def shelve(assortment: Assortment, old: Table, scene: Scene, origin: Ints, pricing: Pricing | None) -> Shelf:
    """The baskets whose products are all on sale in the scene. An entrant is sold in single units only.

    A pack's price moves in proportion to that of a single unit.
    """
    from scipy import sparse

    table, baskets = scene.table, assortment.baskets
    now, entrants = np.full(len(old), -1), np.flatnonzero((origin < 0) & ~scene.absent)
    now[origin[(origin >= 0) & ~scene.absent]] = np.flatnonzero((origin >= 0) & ~scene.absent)
    ones = np.ones(len(entrants))
    row = np.append(now[baskets.row], entrants)
    every = Baskets(
        table.audiences.codes[row[np.append(baskets.starts[:-1], len(baskets.row) + np.arange(len(entrants)))]],
        np.append(baskets.sizes, ones.astype(np.intp)),
        row,
        np.append(baskets.count, ones),
        np.append(baskets.log_weight, 0 * ones),
    )
    order = np.flatnonzero(every.total(row < 0) == 0)
    order = order[np.argsort(every.audience[order], kind="stable")]
    shown, entries = every.take(order)
    source = np.where(order < len(baskets), order, -1)
    with np.errstate(all="ignore"):
        change = np.where(origin >= 0, scene.price / old.price[origin], 1)
    pack_price = (
        np.append(assortment.pack_price, np.nan * ones)[entries] * np.where(np.isfinite(change), change, 1)[shown.row]
    )

    product, packed = products_by_market(table), ~np.isnan(pack_price)
    require_same_in_groups(table, product, scene.price, "price")
    packs = Groups.of(product.codes[shown.row[packed]], shown.count[packed].astype(np.intp))
    good, lead = product.codes[shown.row], product.first[product.codes[shown.row[packed][packs.first]]]
    good[packed] = product.count + packs.codes
    rows, multiple = np.append(product.first, lead), np.append(np.ones(product.count), shown.count[packed][packs.first])
    prices = [
        np.append(single[product.first], pack_price[packed][packs.first]) for single in (table.price, scene.price)
    ]
    surcharge, tied = np.append(assortment.surcharge, 0 * ones)[order], None
    if pricing is not None:
        if pricing.kind != "linear":
            raise DataError("In PONL firms price packs, not mixed baskets, so `pricing` can only be 'linear'.")
        tied = pricing.only[rows] & (multiple > 1)
        surcharge = np.where(shown.total(~pricing.only[shown.row]) == 0, 0, surcharge)
    goods = Goods(
        Groups(table.markets.codes[rows], table.markets.groups.count),
        prices[0],
        prices[1],
        absent=scene.absent[rows],
        row=rows,
        of_row=product.codes,
        units=sparse.csr_array((multiple, (np.arange(len(rows)), rows)), (len(rows), len(table))),
        multiple=multiple,
        idle=np.bincount(good, minlength=len(rows)) == 0,
        tied=tied,
    )
    return Shelf(goods, shown, source, good, multiple[good], np.append(assortment.portion, ones)[entries], surcharge)


def nest_weights(baskets: Baskets, allocation: str) -> Floats:
    """By entry, how much of its basket belongs to its product's nest."""
    parts = baskets.count if allocation == "units" else np.ones(len(baskets.count))
    return parts / baskets.total(parts)[baskets.basket]


def products_by_market(table: Table) -> Groups:
    """The rows of each market's products: one for each household group."""
    return Groups.of(table.markets.codes, table.products.codes)


def require_same_in_groups(table: Table, product: Groups, values: Floats, name: str) -> None:
    if (differs := ~np.isclose(values, values[product.first][product.codes], rtol=1e-9, atol=0, equal_nan=True)).any():
        raise DataError(
            f"A product's {name} differs between household groups in {table.columns.where(differs)}. Groups face "
            f"the same products and prices: give each product one {name} in its market."
        )
