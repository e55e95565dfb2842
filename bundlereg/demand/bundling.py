"""What a demand system answers besides, if a consumer can buy several units at once.

The functions take any demand system, and give the plain answer for one that has no bundles or no baskets.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.interface import DemandSystem


@dataclass(frozen=True)
class BundleSales:
    """Bundles of two or more units: the sparse `counts` of each row's product in them, their price and their share.

    `goods` is the sparse count of the goods as which each is bought.
    """

    counts: Any
    price: Floats
    share: Floats
    goods: Any


class SellsBundles(DemandSystem):
    """Demand in which some choices are of two or more units."""

    @abstractmethod
    def bundle_sales(self, prices: Floats, markets: Ints) -> BundleSales:
        """The bundles at the given prices of the goods. Shares are NaN outside `markets`."""


class SellsBaskets(SellsBundles):
    """Demand of household groups for listed baskets, each at the sum of its goods' prices plus a *surcharge*.

    A discount is a negative surcharge. A good may be on offer only within baskets.
    """

    @abstractmethod
    def contents(self) -> Any:
        """The sparse count of each good in each basket on offer."""

    @abstractmethod
    def by_submarket(self, prices: Floats) -> "SellsBaskets":
        """The same demand with its goods at `prices`, and each household group of a market as a market of its own."""

    @abstractmethod
    def surcharges(self, prices: Floats, markets: Ints) -> Floats:
        """By market, what a consumer pays beyond the prices of the goods that she buys."""

    @abstractmethod
    def with_surcharges(self, more: Floats) -> "SellsBaskets":
        """The same demand with so much added to the price of each of the `bundle_sales`."""

    @abstractmethod
    def sold_by(self, firm: Ints) -> "SellsBaskets":
        """The same demand, where a firm that sells all the goods of a basket has its surcharge. `firm` is by good."""

    @abstractmethod
    def sellers_surcharges(self, prices: Floats, markets: Ints) -> Floats:
        """By good, its part of the `surcharges` that `sold_by` gave to firms, tax included."""


def bundle_sales(system: DemandSystem, prices: Floats, markets: Ints) -> BundleSales:
    if isinstance(system, SellsBundles):
        return system.bundle_sales(prices, markets)
    from scipy import sparse

    no_counts = sparse.csr_array((0, len(system.goods.of_row)))
    no_goods = sparse.csr_array((0, len(prices)))
    return BundleSales(no_counts, np.zeros(0), np.zeros(0), no_goods)


def by_submarket(system: DemandSystem, prices: Floats) -> DemandSystem:
    return system.by_submarket(prices) if isinstance(system, SellsBaskets) else system.working_at(prices)


def sold_by(system: DemandSystem, firm: Ints) -> DemandSystem:
    return system.sold_by(firm) if isinstance(system, SellsBaskets) else system


def surcharges(system: DemandSystem, prices: Floats, markets: Ints) -> Floats:
    if isinstance(system, SellsBaskets):
        return system.surcharges(prices, markets)
    return np.zeros(system.goods.markets.count)


def sellers_surcharges(system: DemandSystem, firm: Ints, prices: Floats, markets: Ints) -> Floats:
    """By good, its part of the surcharges on the baskets that its `firm` sells whole, tax included."""
    if isinstance(system, SellsBaskets):
        return system.sold_by(firm).sellers_surcharges(prices, markets)
    return np.zeros(len(prices))
