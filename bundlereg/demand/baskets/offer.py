"""The utilities of baskets as a function of the prices of single units and packs.

Iaria and Wang (2022), section 2.2 and equation 24, give a basket with n_bj units of product j the mean utility

    delta_b = sum over j of n_bj delta_j + Gamma_b,    Gamma_b = -alpha (p_b - sum over j of n_bj p_j) + gamma_b.

Here the price part of Gamma_b is moved into the sum, so that price need not enter linearly:

    delta_b = sum over j of n_bj delta_j(price per unit of j in b) + gamma_b.

The two are the same if delta_j is linear in price, since the prices paid for the units add up to p_b.

An entry of a basket, which is its units of one product, is bought as one priced pack, or else as so many single units.
Packs and single units are the *goods*. What a basket costs beyond its goods is its *surcharge*, which is negative for a
discount.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.demand.baskets.shares import BasketChoice, basket_choice
from bundlereg.demand.tastes import Characteristics
from bundlereg.demand.utility import MeanUtility


@dataclass(frozen=True)
class BasketUtilities:
    """Utilities at some prices. Consumer type i has delta + x @ taste_i."""

    #: By basket: mean utility, and in columns the attributes with random coefficients.
    delta: Floats
    x: Floats
    #: By entry: the derivatives of one unit's mean utility and attributes in its price.
    price_slope: Floats
    x_slopes: Floats


@dataclass(frozen=True)
class BasketConsumer:
    """One consumer type: its probability, its choices, and by entry the slope of a unit's utility in its price."""

    probability: float
    choice: BasketChoice
    price_slope: Floats


@dataclass(frozen=True)
class Offer:
    """Baskets with all that their utilities and prices are made of."""

    baskets: Baskets
    #: By entry: the good that it is bought as, and the units in one of that good.
    good: Ints
    pack_size: Floats
    #: By entry: its part of the basket's value, by which the surcharge is divided.
    value_fraction: Floats
    #: By entry: one unit's mean utility and random attributes as functions of its price, and its nest's lambda.
    utility: MeanUtility
    characteristics: Characteristics
    nesting: Floats
    #: By basket: gamma_b, the synergy that is not due to price.
    net_synergy: Floats
    #: By basket: the surcharge, and whether it goes to a firm that sells the whole basket.
    surcharge: Floats
    firm_keeps_surcharge: Mask
    #: By basket: its submarket's part of the market's consumers.
    weight: Floats
    #: By basket: its number among the observed baskets, or -1 for an entrant's.
    source: Ints
    #: By consumer type: its deviations from the mean coefficients (in columns), and its probability.
    tastes: Floats
    probabilities: Floats

    def take(self, chosen: Ints | Mask) -> "Offer":
        """Some of the baskets."""
        baskets, entries = self.baskets.take(chosen)
        return replace(
            self,
            baskets=baskets,
            good=self.good[entries],
            pack_size=self.pack_size[entries],
            value_fraction=self.value_fraction[entries],
            utility=self.utility[entries],
            characteristics=self.characteristics[entries],
            nesting=self.nesting[entries],
            net_synergy=self.net_synergy[chosen],
            surcharge=self.surcharge[chosen],
            firm_keeps_surcharge=self.firm_keeps_surcharge[chosen],
            weight=self.weight[chosen],
            source=self.source[chosen],
        )

    @cached_property
    def good_count(self) -> Floats:
        """By entry: how many of its good it takes."""
        return self.baskets.count / self.pack_size

    @cached_property
    def sellers_surcharge(self) -> Floats:
        """By entry: the part of its basket's surcharge that it brings to its seller."""
        kept = np.where(self.firm_keeps_surcharge, self.surcharge, 0)
        return self.value_fraction * kept[self.baskets.basket]

    def basket_prices(self, prices: Floats) -> Floats:
        """By basket: what it costs, given the `prices` of the goods."""
        return self.baskets.total(self.good_count * prices[self.good]) + self.surcharge

    def unit_prices(self, prices: Floats) -> Floats:
        """By entry: what one of its units costs, with its part of the basket's surcharge."""
        surcharge_per_unit = self.value_fraction * self.surcharge[self.baskets.basket] / self.baskets.count
        return prices[self.good] / self.pack_size + surcharge_per_unit

    def utilities(self, prices: Floats) -> BasketUtilities:
        """delta_b of the formula above, and the random attributes, which add up over a basket's units too."""
        baskets = self.baskets
        unit_price = self.unit_prices(prices)
        all_entries = np.ones(len(self.good), bool)
        unit_delta, price_slope = self.utility(unit_price, all_entries)
        unit_x, priced_slopes = self.characteristics(unit_price, all_entries)
        x_slopes = np.zeros(unit_x.shape)
        x_slopes[:, self.characteristics.priced] = priced_slopes
        return BasketUtilities(
            delta=baskets.total(baskets.count * unit_delta) + self.net_synergy,
            x=baskets.total(baskets.count[:, None] * unit_x),
            price_slope=price_slope,
            x_slopes=x_slopes,
        )

    def consumers(self, prices: Floats) -> list[BasketConsumer]:
        """What each consumer type chooses at these prices: the integrand of Iaria and Wang (2022), equation 42."""
        utilities = self.utilities(prices)
        nesting = self.nesting[self.baskets.nests.first]
        consumers = []
        for taste, probability in zip(self.tastes, self.probabilities):
            choice = basket_choice(self.baskets, utilities.delta + utilities.x @ taste, nesting)
            price_slope = utilities.price_slope + utilities.x_slopes @ taste
            consumers.append(BasketConsumer(probability, choice, price_slope))
        return consumers
