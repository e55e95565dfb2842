"""PONL's two tables, of single units and of bundles, as one list of the baskets that were bought."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data import shares
from bundlereg.data.basket_table import BasketTable
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.errors import DataError

#: Values that household groups must share may differ by this part, as after rounding in a file.
SAME_IN_GROUPS = 1e-9
#: A basket's price that is within this part of the sum of its goods' prices is that sum, but for rounding.
NO_SURCHARGE = 1e-12


@dataclass(frozen=True)
class Assortment:
    """The baskets of demand, single units included, in order of submarket. By default they are those bought."""

    baskets: Baskets
    #: By basket: its share, and its line in the table of bundles (-1 for a single unit).
    share: Floats
    line: Ints
    #: By basket: what it costs beyond its packs and single units.
    surcharge: Floats
    #: By entry: the price of that many units as one pack, or NaN where they are bought singly.
    pack_price: Floats
    #: By entry: its part of the basket's value, by which a surcharge is divided.
    value_fraction: Floats

    @classmethod
    def from_tables(cls, table: Table, single_share: Floats, bundles: BasketTable, allocation: str) -> "Assortment":
        require_same_in_groups(table, products_by_market(table), table.price, "price")
        # The single units that sold, and then all lines of `bundles`: even one that nobody bought may price a pack.
        sold = np.flatnonzero(single_share > 0)
        sizes = np.append(np.ones(len(sold), np.intp), bundles.sizes)
        count = np.append(np.ones(len(sold)), bundles.count)
        weight = nest_weights(sizes, count, allocation)
        listed = Baskets(
            submarket=np.append(table.submarkets.codes[sold], bundles.submarket),
            sizes=sizes,
            row=np.append(sold, bundles.row),
            count=count,
            log_weight=np.log(weight),
        )
        share = np.append(single_share[sold], bundles.share)
        line = np.append(np.full(len(sold), -1), np.arange(len(bundles.share)))
        listed_price = np.append(np.full(len(sold), np.nan), bundles.price)

        pack_price = _pack_prices(table, listed, listed_price)
        entry_value = _entry_values(table, listed, pack_price)
        basket_value = listed.total(entry_value)
        surcharge = _surcharges(table, listed, listed_price, basket_value)
        # Where a basket's value is unknown, its nest weights stand in for these fractions.
        has_value = basket_value[listed.basket] > 0
        value_fraction = np.divide(entry_value, basket_value[listed.basket], out=weight.copy(), where=has_value)

        bought = np.flatnonzero(share > 0)
        order = bought[np.argsort(listed.submarket[bought], kind="stable")]
        all_listed = cls(
            baskets=listed,
            share=share,
            line=line,
            surcharge=surcharge,
            pack_price=pack_price,
            value_fraction=value_fraction,
        )
        return all_listed.take(order)

    def take(self, chosen: Ints) -> "Assortment":
        """Some of the baskets, in the given order."""
        baskets, entries = self.baskets.take(chosen)
        return Assortment(
            baskets=baskets,
            share=self.share[chosen],
            line=self.line[chosen],
            surcharge=self.surcharge[chosen],
            pack_price=self.pack_price[entries],
            value_fraction=self.value_fraction[entries],
        )

    @property
    def is_single_unit(self) -> Mask:
        """By basket."""
        return self.line < 0

    def value(self, table: Table) -> Floats:
        """By basket: the price of its packs and single units, before any surcharge."""
        return self.baskets.total(_entry_values(table, self.baskets, self.pack_price))

    def outside_share(self, table: Table) -> Floats:
        """By submarket."""
        inside_share = sum_by(self.baskets.submarket, self.share, table.submarkets.groups.count)
        return shares.outside_share(table, inside_share)


def nest_weights(sizes: Ints, count: Floats, allocation: str) -> Floats:
    """By entry: the allocation parameter omega_bj of Iaria and Wang (2022), section 2.1.

    With the `allocation` "units" it is product j's part of the units in basket b. With "products" it is one over the
    basket's number of products (footnote 12). `sizes` is that number for each basket. `count` has the units of each
    entry, which is one product in one basket.
    """
    basket = np.repeat(np.arange(len(sizes)), sizes)
    amount = count if allocation == "units" else np.ones(len(count))
    return amount / sum_by(basket, amount, len(sizes))[basket]


def products_by_market(table: Table) -> Groups:
    """The rows grouped by market and product. Such a group has one row for each household group."""
    return Groups.of(table.markets.codes, table.products.codes)


def require_same_in_groups(table: Table, products: Groups, values: Floats | Ints, name: str) -> None:
    """Refuse `values` that differ between the rows of one of the `products_by_market`."""
    first_value = values[products.first][products.codes]
    differs = ~np.isclose(values, first_value, rtol=SAME_IN_GROUPS, atol=0, equal_nan=True)
    if differs.any():
        raise DataError(
            f"A product's {name} differs between household groups in {table.columns.where(differs)}. Groups face "
            f"the same products and prices: give each product one {name} in its market."
        )


def _pack_prices(table: Table, listed: Baskets, listed_price: Floats) -> Floats:
    """By entry: the price of its units as one pack, or NaN if its market has no such pack.

    A market has a pack if any of its household groups lists a basket of that one product with a price.
    """
    product = products_by_market(table).codes[listed.row]
    packs = Groups.of(product, listed.count.astype(np.intp))
    stated_price = np.where(listed.sizes == 1, listed_price, np.nan)[listed.basket]
    is_stated = ~np.isnan(stated_price)
    price_by_pack = np.full(packs.count, np.nan)
    price_by_pack[packs.codes[is_stated]] = stated_price[is_stated]
    pack_price = price_by_pack[packs.codes]
    differs = is_stated & ~np.isclose(stated_price, pack_price, rtol=SAME_IN_GROUPS, atol=0)
    if differs.any():
        markets = _markets_in_words(table, listed.row[differs])
        raise DataError(f"A pack's price differs between groups in {markets}. Give it one price.")
    return pack_price


def _entry_values(table: Table, baskets: Baskets, pack_price: Floats) -> Floats:
    """By entry: the price of its pack, or else that of its single units."""
    return np.where(np.isnan(pack_price), baskets.count * table.price[baskets.row], pack_price)


def _surcharges(table: Table, listed: Baskets, listed_price: Floats, value: Floats) -> Floats:
    """By basket: a mixed basket's listed price less the `value` of its goods. Other baskets have no surcharge."""
    is_priced_mix = (listed.sizes > 1) & ~np.isnan(listed_price)
    lacks_value = is_priced_mix & np.isnan(value)
    if lacks_value.any():
        markets = _markets_in_words(table, listed.first_row[lacks_value])
        raise DataError(f"A basket has a price but one of its products has none, in {markets}. Fill it in.")
    differs = ~np.isclose(listed_price, value, rtol=NO_SURCHARGE, atol=0)
    return np.where(is_priced_mix & differs, listed_price - value, 0)


def _markets_in_words(table: Table, rows: Ints) -> str:
    all_markets = np.arange(table.markets.groups.count)
    return table.which_markets(np.isin(all_markets, table.markets.codes[rows]))
