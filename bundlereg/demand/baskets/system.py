"""Product-overlap nested logit demand (Iaria and Wang 2022) in all markets, as supply and results ask about it.

The model itself is in three files: `offer.py` goes from prices to utilities, `shares.py` from utilities to shares, and
`response.py` from shares to the goods' quantities and their derivatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, ranges, sum_by
from bundlereg.data.groups import Batch, Groups
from bundlereg.demand.baskets.offer import Offer
from bundlereg.demand.baskets.response import OverlapDemand
from bundlereg.demand.bundling import BundleSales, SellsBaskets
from bundlereg.demand.interface import DemandSystem, Goods

#: Less work is done on a cell of the Jacobian than on an entry, so in sizing a batch so many cells count as one entry.
CELLS_PER_ENTRY = 4


@dataclass(frozen=True)
class OverlapSystem(SellsBaskets):
    """`submarkets` groups the table's rows by submarket, and `market_of` groups the submarkets by market."""

    goods: Goods
    offer: Offer
    submarkets: Groups
    market_of: Groups

    @property
    def basket_market(self) -> Ints:
        """Each basket's market."""
        return self.market_of.codes[self.offer.baskets.submarket]

    def footprint(self) -> Ints:
        entry_count = sum_by(self.basket_market, self.offer.baskets.sizes, self.market_of.count).astype(int)
        return np.maximum(entry_count, self.goods.markets.sizes**2 // CELLS_PER_ENTRY)

    def stack(self, batch: Batch) -> OverlapDemand:
        offer = self.offer.take(self._baskets_in(batch.groups))
        market = self.market_of.codes[offer.baskets.submarket]
        order = np.argsort(batch.groups)
        place_in_batch = order[np.searchsorted(batch.groups[order], market)]
        column = self.goods.markets.position[offer.good]
        market_count, width = batch.mask.shape
        return OverlapDemand(replace(offer, good=column), place_in_batch, market_count, width)

    def basket_shares(self, prices: Floats, markets: Ints) -> Floats:
        """Every basket's share of its submarket, over all consumer types. It is NaN outside `markets`."""
        share = np.full(len(self.offer.baskets), np.nan)
        for numbers, offer in self.offers_by_batch(markets):
            with np.errstate(all="ignore"):  # a market that fails is NaN
                consumers = offer.consumers(prices)
                share[numbers] = sum(consumer.probability * consumer.choice.share for consumer in consumers)
        return share

    def offers_by_batch(self, markets: Ints) -> Iterator[tuple[Ints, Offer]]:
        """The baskets of some markets, a few markets at a time: their numbers, and their offer."""
        for batch in self.batches(markets):
            numbers = self._baskets_in(batch.groups)
            yield numbers, self.offer.take(numbers)

    def towards(self, moved: "OverlapSystem") -> "OverlapSystem":
        prices = self.offer.unit_prices(self.goods.working_price)
        utility = self.offer.utility.towards(moved.offer.utility, prices)
        characteristics = self.offer.characteristics.towards(moved.offer.characteristics, prices)
        return replace(self, offer=replace(self.offer, utility=utility, characteristics=characteristics))

    def purchases(self, prices: Floats, sales: Floats, markets: Ints) -> tuple[Floats, Floats]:
        """By row: the share that buys one unit and nothing else, and the units bought in all baskets."""
        baskets = self.offer.baskets
        row_market = self.market_of.codes[self.submarkets.codes]
        share_by_entry = self.basket_shares(prices, markets)[baskets.basket]
        is_single_unit = (baskets.sizes[baskets.basket] == 1) & (baskets.count == 1)
        single_share = sum_by(baskets.row, is_single_unit * share_by_entry, len(row_market))
        units = sum_by(baskets.row, baskets.count * share_by_entry, len(row_market))
        has_failed = self.goods.markets.any(np.isnan(sales))
        is_known = np.isin(row_market, markets) & ~has_failed[row_market]
        return np.where(is_known, single_share, np.nan), np.where(is_known, units, np.nan)

    def bundle_sales(self, prices: Floats, markets: Ints) -> BundleSales:
        baskets = self.offer.baskets
        bundles = np.flatnonzero(baskets.units > 1)
        counts = baskets.sparse(baskets.count, baskets.row, len(self.submarkets.codes))
        return BundleSales(
            counts=counts[bundles],
            price=self.offer.basket_prices(prices)[bundles],
            share=self.basket_shares(prices, markets)[bundles],
            goods=self.contents()[bundles],
        )

    def contents(self) -> Any:
        return self.offer.baskets.sparse(self.offer.good_count, self.offer.good, len(self.goods.price))

    def with_surcharges(self, more: Floats) -> "OverlapSystem":
        surcharge = self.offer.surcharge.copy()
        surcharge[self.offer.baskets.units > 1] += more
        return replace(self, offer=replace(self.offer, surcharge=surcharge))

    def surcharges(self, prices: Floats, markets: Ints) -> Floats:
        offer = self.offer
        if not offer.surcharge.any():
            return np.zeros(self.market_of.count)
        paid = offer.surcharge * offer.weight * self.basket_shares(prices, markets)
        return sum_by(self.basket_market, paid, self.market_of.count)

    def sold_by(self, firm: Ints) -> "OverlapSystem":
        offer = self.offer
        if not offer.surcharge.any():
            return self
        baskets = offer.baskets
        seller = firm[offer.good]
        first_seller = seller[baskets.first_entry]
        has_one_seller = baskets.total(seller != first_seller[baskets.basket]) == 0
        return replace(self, offer=replace(offer, firm_keeps_surcharge=has_one_seller & (offer.surcharge != 0)))

    def sellers_surcharges(self, prices: Floats, markets: Ints) -> Floats:
        offer = self.offer
        if not offer.firm_keeps_surcharge.any():
            return np.zeros(len(prices))
        buyers = offer.weight * self.basket_shares(prices, markets)
        return sum_by(offer.good, offer.sellers_surcharge * buyers[offer.baskets.basket], len(prices))

    def counterparts(self, before: DemandSystem, origin: Ints) -> Ints:
        """A pack's counterpart is the pack of the same size of its product's counterpart."""
        old = before.goods
        new = self.goods
        assert old.multiple is not None and new.multiple is not None
        # A good's key is one number that stands for its single unit in the old system and its pack size.
        size_count = int(max(old.multiple.max(), new.multiple.max())) + 1
        old_key = old.single * size_count + old.multiple.astype(int)
        old_single = super().counterparts(before, origin)[new.single]
        new_key = old_single * size_count + new.multiple.astype(int)
        order = np.argsort(old_key)
        place = np.minimum(np.searchsorted(old_key[order], new_key), len(old_key) - 1)
        candidate = order[place]
        return np.where(old_key[candidate] == new_key, candidate, -1)

    def by_submarket(self, prices: Floats) -> "OverlapSystem":
        from scipy import sparse

        goods = self.goods
        offer = self.offer
        assert goods.multiple is not None
        row_count = len(self.submarkets.codes)
        submarket_count = self.submarkets.count
        # A new good is a pair of a row and one of the market's goods: each row's single unit, and each entry's good.
        pair_row = np.append(np.arange(row_count), offer.baskets.row)
        pair_good = np.append(goods.of_row, offer.good)
        pairs = Groups.of(pair_row, pair_good)
        row = pair_row[pairs.first]
        source = pair_good[pairs.first]
        multiple = goods.multiple[source]
        submarket_goods = Goods(
            markets=Groups(self.submarkets.codes[row], submarket_count),
            price=np.where(np.isnan(goods.price), np.nan, prices)[source],
            working_price=prices[source],
            absent=goods.absent[source],
            row=row,
            of_row=pairs.codes[:row_count],
            units=sparse.csr_array((multiple, (np.arange(len(row)), row)), (len(row), row_count)),
            multiple=multiple,
            source=source,
        )
        return OverlapSystem(
            goods=submarket_goods,
            offer=replace(offer, good=pairs.codes[row_count:], weight=np.ones(len(offer.weight))),
            submarkets=self.submarkets,
            market_of=Groups(np.arange(submarket_count), submarket_count),
        )

    def _baskets_in(self, markets: Ints) -> Ints:
        """The numbers of the baskets of some markets, in that order."""
        market_of = self.market_of
        submarkets = market_of.order[ranges(market_of.starts[markets], market_of.sizes[markets])]
        return self.offer.baskets.in_submarkets(submarkets)
