"""The further questions that a demand system answers if a consumer can buy several units at once.

The functions at the end take any demand system. For one without bundles or baskets they give the trivial answer, such
as no surcharges, so that their callers need not ask which kind they have.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.interface import DemandSystem


@dataclass(frozen=True)
class BundleSales:
    """The bundles of two or more units, one on each line."""

    #: A sparse matrix of bundles by the table's rows: the units of each product in each bundle.
    counts: Any
    price: Floats
    share: Floats
    #: A sparse matrix of bundles by goods: how many of each good a buyer of the bundle pays for.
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
        """A sparse matrix of the baskets on offer by goods: how many of each good each basket holds."""

    @abstractmethod
    def by_submarket(self, prices: Floats) -> "SellsBaskets":
        """The same demand with its goods at `prices`, and each household group of a market as a market of its own."""

    @abstractmethod
    def surcharges(self, prices: Floats, markets: Ints) -> Floats:
        """By market, what a consumer pays beyond the prices of the goods that she buys."""

    @abstractmethod
    def with_surcharges(self, more: Floats) -> "SellsBaskets":
        """The same demand with `more` added to the bundles' prices, in the order of `bundle_sales`."""

    @abstractmethod
    def sold_by(self, firm: Ints) -> "SellsBaskets":
        """The same demand, where a firm keeps the surcharge of a basket that it sells whole. `firm` is by good."""

    @abstractmethod
    def sellers_surcharges(self, prices: Floats, markets: Ints) -> Floats:
        """By good, its part of the `surcharges` that `sold_by` gave to firms, tax included."""


def bundle_sales(system: DemandSystem, prices: Floats, markets: Ints) -> BundleSales:
    """The system's bundles at these prices, or an empty list of them."""
    if isinstance(system, SellsBundles):
        return system.bundle_sales(prices, markets)
    from scipy import sparse

    no_counts = sparse.csr_array((0, len(system.goods.of_row)))
    no_goods = sparse.csr_array((0, len(prices)))
    return BundleSales(counts=no_counts, price=np.zeros(0), share=np.zeros(0), goods=no_goods)


def by_submarket(system: DemandSystem, prices: Floats) -> DemandSystem:
    """The demand at `prices`, with each household group as a market of its own if the system has groups."""
    return system.by_submarket(prices) if isinstance(system, SellsBaskets) else system.working_at(prices)


def sold_by(system: DemandSystem, firm: Ints) -> DemandSystem:
    """The demand in which each `firm` keeps the surcharges on the baskets that it sells whole, if there are any."""
    return system.sold_by(firm) if isinstance(system, SellsBaskets) else system


def surcharges(system: DemandSystem, prices: Floats, markets: Ints) -> Floats:
    """By market, what a consumer pays beyond the prices of the goods that she buys."""
    if isinstance(system, SellsBaskets):
        return system.surcharges(prices, markets)
    return np.zeros(system.goods.markets.count)


def sellers_surcharges(system: DemandSystem, firm: Ints, prices: Floats, markets: Ints) -> Floats:
    """By good, its part of the surcharges on the baskets that its `firm` sells whole, tax included."""
    if isinstance(system, SellsBaskets):
        return system.sold_by(firm).sellers_surcharges(prices, markets)
    return np.zeros(len(prices))
