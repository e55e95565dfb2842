"""PONL's two tables as one list of baskets."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data import shares
from bundlereg.data.basket_table import BasketTable
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.errors import DataError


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
        sold = np.flatnonzero(share > 0)
        product = products_by_market(table)
        require_same_in_groups(table, product, table.price, "price")
        sizes = np.append(np.ones(len(sold), np.intp), listed.sizes)
        row = np.append(sold, listed.row)
        count = np.append(np.ones(len(sold)), listed.count)
        every = Baskets(np.append(table.submarkets.codes[sold], listed.submarket), sizes, row, count, count)
        part = nest_weights(every, allocation)
        every = replace(every, log_weight=np.log(part))
        share = np.append(share[sold], listed.share)
        price = np.append(np.full(len(sold), np.nan), listed.price)

        # The market's table prices a pack where it lists a basket of one product with a price, in any group.
        packs = Groups.of(product.codes[row], count.astype(np.intp))
        given = np.where(sizes == 1, price, np.nan)[every.basket]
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
        order = order[np.argsort(every.submarket[order], kind="stable")]
        baskets, entries = every.take(order)
        line = np.maximum(order - len(sold), -1)
        return cls(baskets, share[order], line, surcharge[order], pack_price[entries], portion[entries])

    @property
    def alone(self) -> Mask:
        return self.line < 0

    def outside_share(self, table: Table) -> Floats:
        return shares.outside_share(table, sum_by(self.baskets.submarket, self.share, table.submarkets.groups.count))

    def seen_once(self, size: Floats | None) -> Mask:
        """The baskets that one trip bought, according to each row's `size` or to the shares themselves.

        Shares are taken for counts of trips where all are whole multiples of the smallest, and three or more equal it.
        """
        submarkets = self.baskets.submarkets
        smallest = np.ones(submarkets.count)
        np.minimum.at(smallest, submarkets.codes, self.share)
        count = self.share / smallest[submarkets.codes]
        whole = np.abs(count - np.round(count)) < np.minimum(0.01 * count, 0.1)
        least = whole & (count < 1.5)
        once = least & (~submarkets.any(~whole) & (submarkets.sum(least) >= 3))[submarkets.codes]
        if size is not None:
            once |= np.abs(self.share * size[self.baskets.row[self.baskets.first]] - 1) < 0.05
        return once


def nest_weights(baskets: Baskets, allocation: str) -> Floats:
    """By entry, how much of its basket belongs to its product's nest."""
    parts = baskets.count if allocation == "units" else np.ones(len(baskets.count))
    return parts / baskets.total(parts)[baskets.basket]


def products_by_market(table: Table) -> Groups:
    """The rows of each market's products: one for each household group."""
    return Groups.of(table.markets.codes, table.products.codes)


def require_same_in_groups(table: Table, product: Groups, values: Floats | Ints, name: str) -> None:
    if (differs := ~np.isclose(values, values[product.first][product.codes], rtol=1e-9, atol=0, equal_nan=True)).any():
        raise DataError(
            f"A product's {name} differs between household groups in {table.columns.where(differs)}. Groups face "
            f"the same products and prices: give each product one {name} in its market."
        )
