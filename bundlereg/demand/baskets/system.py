"""Product-overlap nested logit demand (Iaria and Wang 2022), as a function of the prices of single units and packs.

A basket's entry is bought either as one priced pack or as so many single units. Its utility is its number of units
times the product's utility at the price per unit, and the basket's net synergy is added to the entries' sum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, ranges, sum_by
from bundlereg.data.groups import Batch, Groups
from bundlereg.demand.baskets.entries import Baskets, Purchases
from bundlereg.demand.bundling import BundleSales, SellsBaskets
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Demand, DemandSystem, Goods, Response
from bundlereg.demand.tastes import Characteristics
from bundlereg.demand.utility import MeanUtility
from bundlereg.require import require_memory

#: Shares stop falling here, so that a priced-out good keeps a first-order condition.
_SMALLEST_SHARE = 1e-260


@dataclass(frozen=True)
class Offer:
    """Baskets with their utilities and prices.

    By entry: the `good` it is bought as, of `pack` units, its `portion` of the basket's value, and the product's
    `utility`, `characteristics` and lambda.
    By basket: the net `synergy`, the `surcharge` over the sum of its goods' prices, whether that surcharge is `owned`
    by a firm, its submarket's `weight`, and its `source` among the observed baskets, or -1 for an entrant's.
    Consumers have the `tastes` on each line, with probabilities `chances`.
    """

    baskets: Baskets
    good: Ints
    pack: Floats
    portion: Floats
    utility: MeanUtility
    characteristics: Characteristics
    nesting: Floats
    synergy: Floats
    surcharge: Floats
    owned: Mask
    weight: Floats
    source: Ints
    tastes: Floats
    chances: Floats

    def take(self, chosen: Ints | Mask) -> "Offer":
        baskets, entries = self.baskets.take(chosen)
        by_entry = {
            name: getattr(self, name)[entries]
            for name in ("good", "pack", "portion", "utility", "characteristics", "nesting")
        }
        by_basket = {
            name: getattr(self, name)[chosen] for name in ("synergy", "surcharge", "owned", "weight", "source")
        }
        return replace(self, baskets=baskets, **by_entry, **by_basket)

    @cached_property
    def times(self) -> Floats:
        """How many of its good each entry takes."""
        return self.baskets.count / self.pack

    @cached_property
    def collected(self) -> Floats:
        """The part of its basket's surcharge that each entry brings to its seller."""
        return self.portion * (self.surcharge * self.owned)[self.baskets.basket]

    def basket_prices(self, prices: Floats) -> Floats:
        return self.baskets.total(self.times * prices[self.good]) + self.surcharge

    def unit_prices(self, prices: Floats) -> Floats:
        """What each entry's units cost, with its portion of the basket's surcharge."""
        return prices[self.good] / self.pack + self.portion * self.surcharge[self.baskets.basket] / self.baskets.count

    def evaluate(self, prices: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """By basket, mean utility and the random attributes. By entry, the slopes of both in the price per unit."""
        baskets = self.baskets
        unit = self.unit_prices(prices)
        every = np.ones(len(self.good), bool)
        (utility, slope) = self.utility(unit, every)
        (x, priced_slopes) = self.characteristics(unit, every)
        x_slopes = np.zeros(x.shape)
        x_slopes[:, self.characteristics.priced] = priced_slopes
        delta = self.synergy + baskets.total(baskets.count * utility)
        return delta, baskets.total(baskets.count[:, None] * x), slope, x_slopes

    def consumers(self, prices: Floats) -> list[tuple[float, Purchases, Floats]]:
        """For each kind of consumer: her probability, her purchases, and each entry's slope in the price per unit."""
        delta, x, slope, x_slopes = self.evaluate(prices)
        nesting = self.nesting[self.baskets.nests.first]
        return [
            (chance, Purchases.at(self.baskets, delta + x @ taste, nesting), slope + x_slopes @ taste)
            for taste, chance in zip(self.tastes, self.chances)
        ]


@dataclass(frozen=True)
class OverlapSystem(SellsBaskets):
    """`submarkets` groups the table's rows, and `market_of` gives each submarket's market."""

    goods: Goods
    offer: Offer
    submarkets: Groups
    market_of: Groups

    def footprint(self) -> Ints:
        entries = sum_by(
            self.market_of.codes[self.offer.baskets.submarket], self.offer.baskets.sizes, self.market_of.count
        )
        sizes = self.goods.markets.sizes
        require_memory(
            4 * int(sizes.max()) ** 2, f"A market of {sizes.max():,} priced products and packs", "Use fewer."
        )
        return np.maximum(entries.astype(int), sizes**2 // 4)

    def stack(self, batch: Batch) -> "OverlapDemand":
        submarkets, line = self._submarkets(batch.groups)
        offer = self.offer.take(self.offer.baskets.of_submarkets(submarkets))
        order = np.argsort(submarkets)
        lines = line[order][np.searchsorted(submarkets[order], offer.baskets.submarket)]
        return OverlapDemand(replace(offer, good=self.goods.markets.position[offer.good]), lines, batch.mask.shape)

    def purchases(self, prices: Floats, sales: Floats, markets: Ints) -> tuple[Floats, Floats]:
        baskets = self.offer.baskets
        share = self.basket_shares(prices, markets)
        market = self.market_of.codes[self.submarkets.codes]
        unknown = np.where(np.isin(market, markets) & ~self.goods.markets.any(np.isnan(sales))[market], 0, np.nan)
        alone = (baskets.sizes[baskets.basket] == 1) & (baskets.count == 1)
        share, quantity = (
            sum_by(baskets.row, units * share[baskets.basket], len(market)) for units in (alone, baskets.count)
        )
        return share + unknown, quantity + unknown

    def bundle_sales(self, prices: Floats, markets: Ints) -> BundleSales:
        baskets = self.offer.baskets
        larger = np.flatnonzero(baskets.total(baskets.count) > 1)
        counts = baskets.sparse(baskets.count, baskets.row, len(self.submarkets.codes))[larger]
        price = self.offer.basket_prices(prices)
        share = self.basket_shares(prices, markets)
        return BundleSales(counts, price[larger], share[larger], self.contents()[larger])

    def with_surcharges(self, more: Floats) -> "OverlapSystem":
        offer = self.offer
        surcharge = self.offer.surcharge.copy()
        surcharge[offer.baskets.total(offer.baskets.count) > 1] += more
        return replace(self, offer=replace(offer, surcharge=surcharge))

    def surcharges(self, prices: Floats, markets: Ints) -> Floats:
        offer = self.offer
        paid = offer.surcharge * offer.weight * self.basket_shares(prices, markets) if offer.surcharge.any() else 0.0
        return sum_by(self.market_of.codes[offer.baskets.submarket], np.asarray(paid), self.market_of.count)

    def contents(self) -> Any:
        return self.offer.baskets.sparse(self.offer.times, self.offer.good, len(self.goods.price))

    def sold_by(self, firm: Ints) -> "OverlapSystem":
        offer = self.offer
        baskets = self.offer.baskets
        if not offer.surcharge.any():
            return self
        seller = firm[offer.good]
        rivals = baskets.total(seller != seller[baskets.first][baskets.basket])
        return replace(self, offer=replace(offer, owned=(rivals == 0) & (offer.surcharge != 0)))

    def sellers_surcharges(self, prices: Floats, markets: Ints) -> Floats:
        offer = self.offer
        if not offer.owned.any():
            return np.zeros(len(prices))
        buyers = offer.weight * self.basket_shares(prices, markets)
        return sum_by(offer.good, offer.collected * buyers[offer.baskets.basket], len(prices))

    def basket_shares(self, prices: Floats, markets: Ints) -> Floats:
        """Every basket's share of its submarket. NaN outside `markets`."""
        share = np.full(len(self.offer.baskets), np.nan)
        for chosen, offer in self.pieces(markets):
            with np.errstate(all="ignore"):
                share[chosen] = sum(chance * bought.shares for chance, bought, _ in offer.consumers(prices))
        return share

    def pieces(self, markets: Ints) -> Any:
        """The baskets of some markets, a few markets at a time: their numbers, and their offer."""
        for batch in self.batches(markets):
            chosen = self.offer.baskets.of_submarkets(self._submarkets(batch.groups)[0])
            yield chosen, self.offer.take(chosen)

    def counterparts(self, before: DemandSystem, origin: Ints) -> Ints:
        old = before.goods
        new = self.goods
        assert old.multiple is not None and new.multiple is not None
        width = int(max(old.multiple.max(), new.multiple.max())) + 1
        keys = old.single * width + old.multiple.astype(int)
        single = super().counterparts(before, origin)
        wanted = single[new.single] * width + new.multiple.astype(int)
        order = np.argsort(keys)
        found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
        return np.where(keys[found] == wanted, found, -1)

    def by_submarket(self, prices: Floats) -> "OverlapSystem":
        from scipy import sparse

        goods = self.goods
        offer = self.offer
        rows = len(self.submarkets.codes)
        assert goods.multiple is not None
        # One good for each row, and then for each pack that the row's submarket buys.
        row = np.append(np.arange(rows), offer.baskets.row)
        source = np.append(goods.of_row, offer.good)
        own = Groups.of(row, source)
        row = row[own.first]
        source = source[own.first]
        split = Goods(
            Groups(self.submarkets.codes[row], self.submarkets.count),
            np.where(np.isnan(goods.price), np.nan, prices)[source],
            prices[source],
            goods.absent[source],
            row,
            own.codes[:rows],
            sparse.csr_array((goods.multiple[source], (np.arange(len(row)), row)), (len(row), rows)),
            goods.multiple[source],
            source=source,
        )
        offer = replace(offer, good=own.codes[rows:], weight=np.ones(len(offer.weight)))
        return OverlapSystem(
            split, offer, self.submarkets, Groups(np.arange(self.submarkets.count), self.submarkets.count)
        )

    def _submarkets(self, markets: Ints) -> tuple[Ints, Ints]:
        """The submarkets of some markets, and which of those markets each is in."""
        groups = self.market_of
        submarkets = groups.order[ranges(groups.starts[markets], groups.sizes[markets])]
        return submarkets, np.repeat(np.arange(len(markets)), groups.sizes[markets])


@dataclass(frozen=True)
class OverlapDemand(Demand):
    """The offer's goods are columns here, and `line` is each basket's market in the batch."""

    offer: Offer
    line: Ints
    shape: tuple[int, ...]

    def take(self, markets: Ints) -> "OverlapDemand":
        number = np.full(self.shape[0], -1)
        number[markets] = np.arange(len(markets))
        kept = number[self.line] >= 0
        return OverlapDemand(self.offer.take(kept), number[self.line[kept]], (len(markets), self.shape[1]))

    @cached_property
    def _flat(self) -> Offer:
        """The offer with goods numbered across the batch."""
        return replace(self.offer, good=self.line[self.offer.baskets.basket] * self.shape[1] + self.offer.good)

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        (markets, width) = self.shape
        offer = self._flat
        amounts = [offer.times, offer.collected] if offer.owned.any() else [offer.times]
        totals = [np.zeros(shape) for shape in (self.shape, self.shape, markets)]
        matrices = np.zeros((len(amounts), markets, width, width))
        with np.errstate(all="ignore"):
            for chance, bought, slope in offer.consumers(prices.ravel()) if len(offer.baskets) else []:
                for total, part in zip([*totals, *matrices], self._respond(bought, slope, amounts)):
                    total += chance * part
            quantities, lost, surplus = totals
            return Response(
                quantities,
                DenseJacobian(matrices[0], redundant=True),
                np.where(quantities == 0, 1, lost / quantities),
                surplus,
                surcharge_slopes=DenseJacobian(matrices[1]) if len(amounts) > 1 else None,
            )

    def _respond(self, bought: Purchases, slope: Floats, amounts: list[Floats]) -> Iterator[Floats]:
        """One kind of consumer's quantities, quantities times sensitivity, surplus, and Jacobian of each amount.

        An amount is given by entry. With M its matrix of baskets by goods and S the nests' shares, its Jacobian is
        M' (diag(sum of s_bj / l_j) + sum over nests of (1 - 1/l_j) S_j s_b|j s_b'|j - s s') times the derivative of
        the baskets' utilities in the goods' prices.
        """
        (markets, width) = self.shape
        offer = self._flat
        baskets = offer.baskets
        nesting = bought.nesting
        submarkets = offer.baskets.submarkets
        basket = baskets.basket
        nest = baskets.nests.codes
        weight = offer.weight[submarkets.first]
        joint = np.maximum(bought.joint, _SMALLEST_SHARE) * offer.weight[basket]
        line = self.line[submarkets.first]
        share = baskets.total(joint)[basket]
        rank = Groups(line, markets).position
        cell = ((line * (rank.max() + 1) + rank)[submarkets.codes])[basket] * width + self.offer.good

        def by_submarket(amount: Floats) -> Floats:
            return sum_by(cell, share * amount, markets * (rank.max() + 1) * width).reshape(markets, -1, width)

        def by_good(amount: Floats) -> Any:
            return baskets.sparse(amount, offer.good, markets * width)

        move = offer.times * slope
        yield by_submarket(offer.times).sum(axis=1)
        yield by_submarket(-move).sum(axis=1)

        money = -slope[baskets.starts[submarkets.first]]
        linear = offer.utility.slope is not None and offer.characteristics.slopes is not None
        uneven = ~np.isclose(-slope, money[submarkets.codes[basket]], rtol=1e-10, atol=0)
        money[Groups(submarkets.codes[basket], submarkets.count).any(uneven) | (not linear)] = np.nan
        yield sum_by(line, weight * bought.log_total / money, markets)

        own = by_good(move * baskets.total(joint / nesting[nest])[basket])
        nested = baskets.sparse(joint * (1 - 1 / nesting[nest]), nest, len(nesting)).T
        typical = baskets.sparse(bought.within, nest, len(nesting)).T @ by_good(move)
        moved = by_submarket(move / offer.weight[basket])
        for amount in amounts:
            uses = by_good(amount)
            inner = (uses.T @ own + (nested @ uses).T @ typical).tocoo()
            matrix = np.zeros((markets * width, width))
            matrix[inner.row, inner.col % width] = inner.data
            yield matrix.reshape(markets, width, width) - by_submarket(amount).mT @ moved
