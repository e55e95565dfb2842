"""The quantities of goods that PONL's baskets add up to, their Jacobian in prices, and consumer surplus.

With s_bj = s_b|j * s^j, the derivative of Iaria and Wang (2022), equation 7, is

    d s_b / d delta_c = [b = c] * sum over j of s_bj / lambda_j
                        + sum over j of (1 - 1 / lambda_j) s_bj s_c|j
                        - s_b s_c.

The *goods* are the single units and packs that carry prices. Let the matrix M, of baskets by goods, count each good in
each basket. Then

    quantities = M' @ s,    Jacobian = M' @ (d s / d delta) @ (d delta / d price).

`_jacobians` multiplies out each of the three terms above on its own, so no matrix of baskets by baskets is ever made.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.data.groups import Groups
from bundlereg.demand.baskets.offer import BasketConsumer, Offer
from bundlereg.demand.baskets.shares import BasketChoice
from bundlereg.demand.interface import Demand, Response
from bundlereg.demand.sparse import SparseJacobian, sparse_diagonal

#: Shares stop falling here, near the smallest float, so that a priced-out good keeps a first-order condition.
SMALLEST_SHARE = 1e-260
#: Price slopes that differ by less than this part are one slope but for rounding.
SAME_SLOPE = 1e-10


@dataclass(frozen=True)
class OverlapDemand(Demand):
    """The demand of a batch of `market_count` markets, each with `width` columns for goods.

    `offer.good` is each entry's column, and `market` is each basket's market in the batch.
    """

    offer: Offer
    market: Ints
    market_count: int
    width: int

    def take(self, markets: Ints) -> "OverlapDemand":
        new_number = np.full(self.market_count, -1)
        new_number[markets] = np.arange(len(markets))
        market = new_number[self.market]
        kept = market >= 0
        return replace(self, offer=self.offer.take(kept), market=market[kept], market_count=len(markets))

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        """Add up quantities, their Jacobian and surplus over consumer types. `prices` are by market and good."""
        offer = self._flat_offer
        baskets = offer.baskets
        # What each entry adds to the totals whose Jacobians are wanted: goods, and surcharges if firms keep any.
        amounts = [offer.good_count]
        has_surcharges = offer.firm_keeps_surcharge.any()
        if has_surcharges:
            amounts.append(offer.sellers_surcharge)

        quantities = np.zeros((self.market_count, self.width))
        lost_utility = np.zeros((self.market_count, self.width))  # by a good's buyers, per unit of its price
        surplus = np.zeros(self.market_count)
        # For each amount, every consumer type's part of its Jacobian.
        parts: list[list[SparseJacobian]] = [[] for _ in amounts]
        with np.errstate(all="ignore"):  # a market that fails is NaN
            consumers = offer.consumers(prices.ravel()) if len(baskets) else []
            for consumer in consumers:
                # These shares are of the whole market's consumers, so that submarkets add up.
                entry_share = np.maximum(consumer.choice.entry_share, SMALLEST_SHARE) * offer.weight[baskets.basket]
                basket_share = baskets.total(entry_share)[baskets.basket]  # s_b, repeated for each entry
                delta_slope = offer.good_count * consumer.price_slope  # d delta_b / d price of the entry's good

                quantities += consumer.probability * self._by_submarket(basket_share * offer.good_count).sum(axis=1)
                lost_utility -= consumer.probability * self._by_submarket(basket_share * delta_slope).sum(axis=1)
                surplus += consumer.probability * self._surplus(consumer)
                weighted_amounts = [consumer.probability * amount for amount in amounts]
                jacobians = self._jacobians(consumer.choice, entry_share, basket_share, delta_slope, weighted_amounts)
                for of_amount, jacobian in zip(parts, jacobians):
                    of_amount.append(jacobian)
            sensitivity = np.where(quantities == 0, 1, lost_utility / quantities)
        return Response(
            quantities=quantities,
            jacobian=self._total(parts[0]),
            sensitivity=sensitivity,
            surplus=surplus,
            surcharge_slopes=self._total(parts[1]) if has_surcharges else None,
        )

    def _jacobians(
        self,
        choice: BasketChoice,
        entry_share: Floats,
        basket_share: Floats,
        delta_slope: Floats,
        amounts: list[Floats],
    ) -> Iterator[SparseJacobian]:
        """One consumer type's Jacobian for each of the `amounts`. Arrays are by entry."""
        offer = self._flat_offer
        baskets = offer.baskets
        nest = baskets.nests.codes
        nest_count = len(choice.nesting)
        nesting = choice.nesting[nest]

        # The first term, by basket and price.
        own_weight = baskets.total(entry_share / nesting)
        own_effect = self._baskets_by_goods(delta_slope * own_weight[baskets.basket])
        # The two factors of the second term: by nest and basket, and by nest and price.
        nest_weight = baskets.sparse(entry_share * (1 - 1 / nesting), nest, nest_count).T
        nest_mean_slope = baskets.sparse(choice.within, nest, nest_count).T @ self._baskets_by_goods(delta_slope)
        # The last factor of the third term, by market, submarket and price. Its shares are of the submarket.
        submarket_mean_slope = self._by_submarket(basket_share * (delta_slope / offer.weight[baskets.basket]))

        for amount in amounts:
            contents = self._baskets_by_goods(amount)  # M
            own_term = contents.T @ own_effect
            nest_term = (nest_weight @ contents).T @ nest_mean_slope
            submarket_amount = self._by_submarket(basket_share * amount)
            yield SparseJacobian(links=own_term + nest_term, left=submarket_amount.mT, right=submarket_mean_slope.mT)

    def _total(self, parts: list[SparseJacobian]) -> SparseJacobian:
        """The sum of the consumer types' Jacobians. There are none where nothing is on sale."""
        if not parts:
            zeros = np.zeros((self.market_count, self.width, 1))
            return SparseJacobian(links=sparse_diagonal(zeros), left=zeros, right=zeros, redundant=True)
        return SparseJacobian(
            links=sum(part.links for part in parts),
            left=np.concatenate([part.left for part in parts], axis=2),
            right=np.concatenate([part.right for part in parts], axis=2),
            redundant=True,
        )

    def _surplus(self, consumer: BasketConsumer) -> Floats:
        """By market: the inclusive value over minus the price slope. It is NaN unless each submarket has one slope."""
        offer = self._flat_offer
        baskets = offer.baskets
        submarkets = baskets.submarkets
        is_linear_in_price = offer.utility.slope is not None and offer.characteristics.slopes is not None
        if not is_linear_in_price:
            price_slope = np.full(submarkets.count, np.nan)
        else:
            entries = Groups(submarkets.codes[baskets.basket], submarkets.count)
            first_slope = consumer.price_slope[baskets.first_entry[submarkets.first]]
            differs = ~np.isclose(consumer.price_slope, first_slope[entries.codes], rtol=SAME_SLOPE, atol=0)
            price_slope = np.where(entries.any(differs), np.nan, first_slope)
        surplus = offer.weight[submarkets.first] * consumer.choice.inclusive_value / -price_slope
        return sum_by(self.market[submarkets.first], surplus, self.market_count)

    @cached_property
    def _flat_offer(self) -> Offer:
        """The offer with its goods numbered through the whole batch, market after market."""
        entry_market = self.market[self.offer.baskets.basket]
        return replace(self.offer, good=entry_market * self.width + self.offer.good)

    @cached_property
    def _submarkets_by_market(self) -> Groups:
        return Groups(self.market[self.offer.baskets.submarkets.first], self.market_count)

    @cached_property
    def _submarket_shape(self) -> tuple[int, int, int]:
        """The shape of an array by market, submarket within the market, and good."""
        return (self.market_count, int(self._submarkets_by_market.sizes.max()), self.width)

    @cached_property
    def _submarket_cell(self) -> Ints:
        """Each entry's place in such an array, once it is flattened."""
        baskets = self.offer.baskets
        submarket = baskets.submarkets.codes[baskets.basket]
        market = self._submarkets_by_market.codes[submarket]
        position = self._submarkets_by_market.position[submarket]
        most_submarkets = self._submarket_shape[1]
        return (market * most_submarkets + position) * self.width + self.offer.good

    def _by_submarket(self, by_entry: Floats) -> Floats:
        """Totals by market, submarket and good."""
        shape = self._submarket_shape
        return sum_by(self._submarket_cell, by_entry, math.prod(shape)).reshape(shape)

    def _baskets_by_goods(self, by_entry: Floats) -> Any:
        """A sparse matrix of baskets by the goods of the whole batch."""
        return self.offer.baskets.sparse(by_entry, self._flat_offer.good, self.market_count * self.width)
