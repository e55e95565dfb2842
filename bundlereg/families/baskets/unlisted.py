"""The bundles that were on offer in a submarket, but are not listed there because nobody bought them.

Receipts show only what was bought. Shrinking those counts alone would treat luck as popularity, so a bundle is taken to
be on offer, with a count of zero, in every submarket that has all of its products. The exceptions are:

- The table lists unsold bundles of that sort (packs, or mixed baskets). Then its list is taken to be complete.
- The bundle sells so well where it is listed that a zero would be no accident.
- It is too rare for an effect of its own. It then keeps its recorded counts, which are right on average.

Each household group counts separately. A *series* is one bundle in one group, over the markets. A stored fit holds a
share for each basket that these rules give, so a change in them needs a new stored format.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, ranges, sum_by
from bundlereg.data.basket_table import BasketTable, rows_of
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.families.baskets.assortment import Assortment, products_by_market
from bundlereg.numerics.linear.absorb import Absorber

#: A table lists its unsold bundles if it has at least so many for each that one trip bought. Where counts are small, a
#: full list has about as many zeros as ones, or more.
FEWEST_ZEROS_FOR_A_ONE = 0.1
#: A series needs sales in so many submarkets for its effect, and its usual price, to be more than one odd purchase.
FEWEST_SUBMARKETS = 3
#: Where this many purchases are expected, a bundle that is not listed was not on offer. A Poisson count with this mean
#: is zero once in 22,000 times.
SURE_SALES = 10
#: No more bundles than this are added, from the best-selling series down. It bounds the memory, and the time of a draw.
MOST_ADDED = 500_000


@dataclass(frozen=True)
class BasketsOnOffer:
    """Every single unit, every bundle that was bought, and the unsold bundles whose shares are to be estimated."""

    #: Its shares are the recorded ones, zeros included.
    assortment: Assortment
    #: By basket: its series (-1 for a single unit), and whether that is listed wherever it was on offer.
    series: Ints
    is_complete: Mask
    #: How many of the bundles are not in the user's table, and how many prices of packs they needed.
    added: int
    imputed_prices: int

    @classmethod
    def from_tables(cls, table: Table, single_share: Floats, bundles: BasketTable, allocation: str) -> "BasketsOnOffer":
        household = _household_groups(table)
        first_row = bundles.row[bundles.first_entry]
        count = np.round(bundles.share * table.consumers[first_row])  # whole, so that equal sales tie exactly
        series = Groups.of(bundles.kind, household[first_row])
        is_mixed = bundles.sizes[series.first] > 1
        lists_unsold_packs, lists_unsold_mixed = _lists_unsold(bundles, count)
        is_listed_in_full = np.where(is_mixed, lists_unsold_mixed, lists_unsold_packs)

        # The series to complete, and their missing lines. Each of those is a copy of its series' first line.
        shelves = Shelves(table, bundles, series, household)
        is_frequent = series.sum(count > 0) >= FEWEST_SUBMARKETS
        is_extended = _best_selling(is_frequent & ~is_listed_in_full, series.sum(count), series.sizes, shelves.sizes)
        added_series, submarket = shelves.unlisted(np.flatnonzero(is_extended))
        trips = table.consumers[table.submarkets.groups.first]
        sales_per_trip = series.sum(count) / series.sum(trips[bundles.submarket])
        may_be_unsold = sales_per_trip[added_series] * trips[submarket] < SURE_SALES
        added_series = added_series[may_be_unsold]
        added = _copies(table, bundles, series.first[added_series], submarket[may_be_unsold])

        is_complete = is_extended | (is_frequent & is_listed_in_full)
        series_of_line = np.append(series.codes, added_series)
        share_of_line = np.append(bundles.share, added.share)
        # An assortment takes the lines that have a share, so a one stands in for the shares that are to be estimated.
        lines = _joined(bundles, added)
        lines = replace(lines, share=1.0 * ((share_of_line > 0) | is_complete[series_of_line]))
        bundle_count = len(lines.share)
        if not lists_unsold_packs:
            lines = _joined(lines, _missing_pack_prices(table, bundles, added))
        assortment = Assortment.from_tables(table, np.ones(len(table)), lines, allocation)

        line = assortment.line
        is_bundle = ~assortment.is_single_unit
        share = np.where(is_bundle, share_of_line[line], single_share[assortment.baskets.first_row])
        series_of_basket = np.where(is_bundle, series_of_line[line], -1)
        kind = np.where(is_bundle, lines.kind[line] + 1, 0)
        surcharge = _usual_surcharges(table, assortment, kind, is_added=line >= len(bundles.share))
        return cls(
            assortment=replace(assortment, share=share, surcharge=surcharge),
            series=series_of_basket,
            is_complete=is_bundle & is_complete[series_of_basket],
            added=len(added.share),
            imputed_prices=len(lines.share) - bundle_count,
        )


class Shelves:
    """Where each series could have been bought: the submarkets of its household group that have all of its products."""

    def __init__(self, table: Table, bundles: BasketTable, series: Groups, household: Ints) -> None:
        self._table = table
        self._bundles = bundles
        self._series = series
        # The rows of one product in one household group. Only those of a series' scarcest product need be searched.
        self._stocked = Groups.of(table.products.codes, household)
        member_count = bundles.sizes[series.first]
        member = self._stocked.codes[bundles.row[ranges(bundles.first_entry[series.first], member_count)]]
        series_of_member = np.repeat(np.arange(series.count), member_count)
        scarcest_first = np.lexsort((self._stocked.sizes[member], series_of_member))
        self._scarcest = member[scarcest_first][np.cumsum(member_count) - member_count]
        #: By series: the number of submarkets that have its scarcest product.
        self.sizes = self._stocked.sizes[self._scarcest]

    def unlisted(self, chosen: Ints) -> tuple[Ints, Ints]:
        """The pairs of a `chosen` series and a submarket in which it could have been bought, but is not listed."""
        table = self._table
        bundles = self._bundles
        rows = self._stocked.order[ranges(self._stocked.starts[self._scarcest[chosen]], self.sizes[chosen])]
        series = np.repeat(chosen, self.sizes[chosen])
        submarket = table.submarkets.codes[rows]

        submarket_count = table.submarkets.groups.count
        listed_keys = self._series.codes * submarket_count + bundles.submarket
        is_listed = np.isin(series * submarket_count + submarket, listed_keys)
        copies = _copies(table, bundles, self._series.first[series], submarket)
        lacks_product = sum_by(copies.line_of_entry, copies.row < 0, len(series)) > 0
        is_wanted = ~is_listed & ~lacks_product
        return series[is_wanted], submarket[is_wanted]


def _household_groups(table: Table) -> Ints:
    """By row."""
    if table.roles.group is None:
        return np.zeros(len(table), np.intp)
    return table.columns.levels([table.roles.group], "group").codes


def _lists_unsold(bundles: BasketTable, count: Floats) -> tuple[bool, bool]:
    """Whether the table lists the packs that nobody bought, and whether it lists such mixed baskets.

    A pack that was bought within a mixed basket is no sign of that, since receipts show it.
    """
    is_mixed = bundles.sizes > 1
    quantities = Groups.of(bundles.row, bundles.count.astype(np.intp))
    was_bought = quantities.any((count > 0)[bundles.line_of_entry])
    is_unsold_pack = ~is_mixed & ~was_bought[quantities.codes[bundles.first_entry]]

    def are_many(unsold: Mask, sort: Mask) -> bool:
        return bool(unsold.sum() > FEWEST_ZEROS_FOR_A_ONE * np.sum(sort & (count == 1)))

    return are_many(is_unsold_pack, ~is_mixed), are_many(is_mixed & (count == 0), is_mixed)


def _best_selling(wanted: Mask, sales: Floats, listed: Ints, possible: Ints) -> Mask:
    """The `wanted` series with the most sales for each `possible` submarket, up to `MOST_ADDED` further lines.

    Series that sell equally well are all in or all out, so that their order and labels do not matter.
    """
    sales_rate = sales / possible
    best_first = np.argsort(-sales_rate)
    lines_so_far = np.cumsum((wanted * (possible - listed))[best_first])
    best_rate_left_out = sales_rate[best_first][lines_so_far > MOST_ADDED].max(initial=0)
    return wanted & (sales_rate > best_rate_left_out)


def _copies(table: Table, bundles: BasketTable, lines: Ints, submarket: Ints) -> BasketTable:
    """The bundles of some `lines` in other submarkets, unsold and with no price. A product not on sale has row -1."""
    sizes = bundles.sizes[lines]
    entries = ranges(bundles.first_entry[lines], sizes)
    return BasketTable(
        submarket=submarket,
        sizes=sizes,
        row=rows_of(table, np.repeat(submarket, sizes), table.products.codes[bundles.row[entries]]),
        count=bundles.count[entries],
        share=np.zeros(len(lines)),
        price=np.full(len(lines), np.nan),
        kind=bundles.kind[lines],
        columns=pd.DataFrame(),
    )


def _missing_pack_prices(table: Table, bundles: BasketTable, added: BasketTable) -> BasketTable:
    """Unsold lines that price the packs which the `added` bundles hold, where the market shows no price for them.

    The price is the fit of a regression over the single units and the priced packs:

        ln price = an effect of the product and its number of units + an effect of the product and the market.
    """
    products = products_by_market(table)
    priced = np.flatnonzero(bundles.is_priced_pack)
    entry = bundles.first_entry[priced]
    priced_rows = np.flatnonzero(table.price > 0)
    # The known prices come first, and then the entries that need one.
    row = np.concatenate([bundles.row[entry], priced_rows, added.row])
    units = np.concatenate([bundles.count[entry], np.ones(len(priced_rows)), added.count]).astype(np.intp)
    price = np.concatenate([bundles.price[priced], table.price[priced_rows], np.full(len(added.row), np.nan)])
    line = np.append(priced, np.full(len(row) - len(priced), -1))

    # Each good once, however many groups and baskets have it. Its first mention has its price, if any does.
    goods = Groups.of(products.codes[row], units).first
    row = row[goods]
    price = price[goods]
    packs = Groups.of(table.products.codes[row], units[goods])
    product_in_market = Groups.of(products.codes[row])
    is_known = ~np.isnan(price)
    line_of_pack = np.full(packs.count, -1)
    np.maximum.at(line_of_pack, packs.codes, line[goods])
    is_wanted = ~is_known & (line_of_pack[packs.codes] >= 0) & (table.price[row] > 0)
    # What a market lists with no price costs its single units, and stays so.
    listed = bundles.first_entry[bundles.sizes == 1]
    listed_packs = pd.MultiIndex.from_arrays(
        [products.codes[bundles.row[listed]], bundles.count[listed].astype(np.intp)]
    )
    is_wanted &= ~pd.MultiIndex.from_arrays([products.codes[row], units[goods]]).isin(listed_packs)

    lines = _copies(table, bundles, line_of_pack[packs.codes[is_wanted]], table.submarkets.codes[row[is_wanted]])
    if not is_wanted.any():
        return lines
    effects = [packs, product_in_market]
    known_effects = [Groups(effect.codes[is_known], effect.count) for effect in effects]
    coefficients = Absorber(known_effects).coefficients(np.log(price[is_known]))
    log_price = sum(by_level[effect.codes[is_wanted]] for by_level, effect in zip(coefficients, effects))
    return replace(lines, price=np.exp(log_price))


def _usual_surcharges(table: Table, assortment: Assortment, kind: Ints, is_added: Mask) -> Floats:
    """By basket. An added one has the surcharge that it has for the market's other groups, or else on average.

    Surcharges are compared as parts of the basket's value.
    """
    value = assortment.value(table)
    is_known = ~is_added & (value > 0)
    rate = np.divide(assortment.surcharge, value, out=np.zeros(len(value)), where=is_known)
    usual_rate = np.zeros(len(value))
    market = table.markets.codes[assortment.baskets.first_row]
    for alike in (Groups.of(kind), Groups.of(kind, market)):
        known_count = alike.sum(is_known)[alike.codes]
        np.divide(alike.sum(rate)[alike.codes], known_count, out=usual_rate, where=known_count > 0)
    return np.where(is_added & (value > 0), usual_rate * value, assortment.surcharge)


def _joined(first: BasketTable, second: BasketTable) -> BasketTable:
    """The lines of both tables, without their further columns."""
    names = ("submarket", "sizes", "row", "count", "share", "price", "kind")
    arrays = {name: np.append(getattr(first, name), getattr(second, name)) for name in names}
    return BasketTable(**arrays, columns=pd.DataFrame())
