"""The markets on one side of a change, before it or after, and their totals in money and in units."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem
from bundlereg.economy import joint_sales
from bundlereg.policy.concentration import hhi, units_variance
from bundlereg.supply.costs import baseline

#: A floor on the units sold, so that a mean price is zero where nothing sells.
_FEWEST_UNITS = 1e-300


@dataclass(frozen=True, kw_only=True)
class Side:
    """Prices, costs and sales in all markets. Arrays are by good, unless their comment says otherwise.

    A side with new data numbers its markets as its own `table` does. Arguments called `solved` or `markets` always
    refer to the markets of the estimation data.
    """

    table: Table
    system: DemandSystem
    #: For each market of the table, its code in the estimation data.
    market_of: Ints
    firm: Ints
    #: What consumers pay. It is NaN where it is unknown.
    price: Floats
    #: The same, with a stand-in for a price that is unknown.
    working_price: Floats
    cost: Floats
    #: The producer's price less cost.
    margin: Floats
    #: All tax per unit, which includes that from the ad valorem `rate`.
    tax: Floats
    rate: Floats
    #: The quantity per potential consumer.
    sales: Floats
    #: The good's part, per consumer, of the surcharges on baskets that its firm sells whole. It is negative for
    #: discounts, and is taxed at the good's `rate`.
    surcharge: Floats
    #: By row of the table: the share as the model's left side defines it, and the units per consumer.
    share: Floats
    quantity: Floats
    #: By row of the table, the share's variance over its square, where the fit estimated it from counts.
    share_doubt: Floats
    #: By market of the table, the surplus per consumer.
    surplus: Floats

    @property
    def market(self) -> Ints:
        """Each good's market, as a code of the estimation data."""
        return self.market_of[self.system.goods.markets.codes]

    @property
    def _market_size(self) -> Floats:
        """The size of each good's market."""
        return self.table.market_size[self.system.goods.markets.codes]

    def amount(self, per_good: Floats | float) -> Floats:
        """An amount per sale, times each good's sales in the whole market."""
        return np.where(self.system.goods.absent, 0, per_good) * self.sales * self._market_size

    @property
    def revenue(self) -> Floats:
        """What each good brings its firm in the whole market, after tax and the firm's own discounts."""
        return self.amount(self.price - self.tax) + self._net_surcharge

    @property
    def profit(self) -> Floats:
        """By good: margin times sales in the whole market, less the firm's own discounts."""
        return self.amount(self.margin) + self._net_surcharge

    @property
    def _net_surcharge(self) -> Floats:
        return self.surcharge / (1 + self.rate) * self._market_size

    @property
    def pack(self) -> Floats:
        """The units of product in each good."""
        return self.system.goods.pack

    @property
    def units(self) -> Floats:
        """Units of product sold through each good."""
        return self.amount(self.pack)

    @property
    def units_by_row(self) -> Floats:
        """Units of each row's product sold to all of the row's consumers."""
        return self.quantity * self.table.consumers

    @property
    def profit_by_row(self) -> Floats:
        """A bundle's profit is divided among its units, and a product's among household groups as they buy it."""
        goods = self.system.goods
        if goods.units is None:
            return self.profit
        products = Groups(goods.of_row, len(goods.row))
        product_profit = products.sum(goods.units.T @ (self.profit / self.pack))
        product_units = products.sum(self.units_by_row)
        profit_per_unit = product_profit / np.where(product_units > 0, product_units, 1)
        return profit_per_unit[goods.of_row] * self.units_by_row

    def paid_per_unit(self, solved: Mask) -> float:
        """What consumers spend over the units that they buy, in the `solved` markets."""
        chosen = np.flatnonzero(solved[self.market_of])
        is_counted = solved[self.market]
        surcharges = bundling.surcharges(self.system, self.working_price, chosen) * self.table.market_size
        spent = self.amount(self.price)[is_counted].sum() + surcharges[chosen].sum()
        units = float(self.units[is_counted].sum())
        return float(spent / max(units, _FEWEST_UNITS))

    def retailers_discounts(self, solved: Mask) -> float:
        """The discounts that no firm bears, in the `solved` markets."""
        chosen = np.flatnonzero(solved[self.market_of])
        paid = joint_sales.retailers_discounts(self.table, self.system, self.working_price, self.firm, chosen)
        return float(paid[chosen].sum())

    def by_submarket(self, markets: Ints) -> tuple[Ints, dict[str, Floats]]:
        """The codes of the submarkets in some markets, and every submarket's money totals per consumer."""
        chosen = np.flatnonzero(np.isin(self.market_of, markets)[self.table.submarkets_by_market.codes])

        # In this system each submarket is a market, with its own copy of each good.
        system = bundling.by_submarket(self.system.at_prices(self.price), self.working_price)
        goods = system.goods
        source = slice(None) if goods.source is None else goods.source
        sales = self.sales
        surplus = self.surplus
        if goods.multiple is not None:
            base = baseline(system, chosen)
            sales = base.quantities
            surplus = base.surplus

        known_price = np.where(np.isnan(goods.price), np.nan, goods.working_price)
        spent_on_goods = goods.markets.sum(np.where(goods.sold, known_price, 0) * sales)
        expenditure = spent_on_goods + bundling.surcharges(system, goods.working_price, chosen)

        from_margins = np.where(sales == 0, 0, self.margin[source] * sales)
        own_surcharges = bundling.sellers_surcharges(system, self.firm[source], goods.working_price, chosen)
        profit = goods.markets.sum(from_margins + own_surcharges / (1 + self.rate[source]))
        return chosen, {"consumer_surplus": surplus, "expenditure": expenditure, "profit": profit}

    def bundles(self, markets: Ints) -> tuple[bundling.BundleSales, Mask]:
        """The bundles at this side's prices, and which of them are in the given markets."""
        is_chosen = np.isin(self.market_of, markets)
        sales = bundling.bundle_sales(self.system, self.working_price, np.flatnonzero(is_chosen))
        is_unpriced_row = np.isnan(self.price[self.system.goods.of_row])
        has_unpriced_member = sales.counts @ is_unpriced_row > 0
        price = np.where(has_unpriced_member, np.nan, sales.price)
        first_member = sales.counts.indices[sales.counts.indptr[:-1]]
        return replace(sales, price=price), is_chosen[self.table.markets.codes[first_member]]

    def by_market(self, count: int) -> dict[str, Floats]:
        """Totals for each of the `count` markets of the estimation data."""
        surplus = np.full(count, np.nan)
        surplus[self.market_of] = self.surplus * self.table.market_size
        tax_revenue = self.amount(self.tax) + self.rate * self._net_surcharge
        variance = units_variance(self.table, self.system.goods, self.share, self.share_doubt)
        return {
            "consumer_surplus": surplus,
            "profit": sum_by(self.market, self.profit, count),
            "hhi": hhi(Groups(self.market, count), self.firm, self.units, variance),
            "tax_revenue": sum_by(self.market, tax_revenue, count),
        }
