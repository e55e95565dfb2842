"""A policy played out at given parameters: the markets before and after, as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by, typical
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem, Goods
from bundlereg.economy import joint_sales, soundness
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError
from bundlereg.notes import Notes
from bundlereg.parallel import Workers
from bundlereg.policy.change import Policy
from bundlereg.supply.costs import baseline
from bundlereg.supply.equilibrium import Supply, equilibrium

DRAW_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Side:
    """The markets before or after a change. `market_of` maps the table's markets to those of the estimation data.

    By good: `firm`, the consumers' `price`, `cost`, `margin`, `tax` per unit, and `sales` per consumer.
    `working_price` has a stand-in for a price that is unknown. `surcharge` is the good's part, per consumer, of the
    surcharges on baskets that its firm sells whole: negative for discounts, and taxed at the good's `rate`.
    By row of the table: `share` and `quantity`. By market of the table: `surplus` per consumer.
    """

    table: Table
    system: DemandSystem
    market_of: Ints
    firm: Ints
    price: Floats
    working_price: Floats
    cost: Floats
    margin: Floats
    tax: Floats
    sales: Floats
    surcharge: Floats
    rate: Floats
    share: Floats
    quantity: Floats
    surplus: Floats

    @property
    def market(self) -> Ints:
        """Each good's market, as a code of the estimation data."""
        return self.market_of[self.system.goods.markets.codes]

    def amount(self, per_good: Floats | float) -> Floats:
        """A per-unit amount times each good's sales in the whole market."""
        goods = self.system.goods
        return np.where(goods.absent, 0, per_good) * self.sales * self.table.market_size[goods.markets.codes]

    @property
    def revenue(self) -> Floats:
        """What each good brings its firm in the whole market, after tax and the firm's own discounts."""
        return self.amount(self.price - self.tax) + self._net_surcharge

    @property
    def profit(self) -> Floats:
        return self.amount(self.margin) + self._net_surcharge

    @property
    def _net_surcharge(self) -> Floats:
        return self.surcharge / (1 + self.rate) * self.table.market_size[self.system.goods.markets.codes]

    @property
    def pack(self) -> Floats:
        return self.system.goods.pack

    @property
    def units(self) -> Floats:
        """Units of product sold through each good."""
        return self.amount(self.pack)

    @property
    def profit_by_row(self) -> Floats:
        """A bundle's profit is divided among its units, and a product's among household groups as they buy it."""
        goods = self.system.goods
        units = self.quantity * self.table.consumers
        if goods.units is None:
            return self.profit
        product = Groups(goods.of_row, len(goods.row))
        profit = product.sum(goods.units.T @ (self.profit / self.pack))
        total = product.sum(units)
        return (profit / np.where(total > 0, total, 1))[goods.of_row] * units

    def paid_per_unit(self, solved: Mask) -> float:
        """What consumers spend over the units that they buy, in the `solved` markets of the estimation data."""
        chosen = np.flatnonzero(solved[self.market_of])
        inside = solved[self.market]
        extra = bundling.surcharges(self.system, self.working_price, chosen) * self.table.market_size
        spent = self.amount(self.price)[inside].sum() + extra[chosen].sum()
        return float(spent / max(float(self.units[inside].sum()), 1e-300))

    def retailers_discounts(self, solved: Mask) -> float:
        """The discounts that no firm bears, in the `solved` markets of the estimation data."""
        chosen = np.flatnonzero(solved[self.market_of])
        paid = joint_sales.retailers_discounts(self.table, self.system, self.working_price, self.firm, chosen)
        return float(paid[chosen].sum())

    def by_submarket(self, markets: Ints) -> tuple[Ints, dict[str, Floats]]:
        """The household groups in some markets of the estimation data, and their money totals per consumer."""
        table = self.table
        system = bundling.by_submarket(self.system.at_prices(self.price), self.working_price)
        chosen = np.flatnonzero(np.isin(self.market_of, markets)[table.markets.codes[table.submarkets.groups.first]])
        goods = system.goods
        sales = self.sales
        surplus = self.surplus
        if goods.multiple is not None:
            base = baseline(system, chosen)
            sales = base.quantities
            surplus = base.surplus
        paid = np.where(goods.sold, np.where(np.isnan(goods.price), np.nan, goods.working_price), 0)
        spent = goods.markets.sum(paid * sales) + bundling.surcharges(system, goods.working_price, chosen)
        source = slice(None) if goods.source is None else goods.source
        own = bundling.sellers_surcharges(system, self.firm[source], goods.working_price, chosen)
        earned = np.where(sales == 0, 0, self.margin[source] * sales) + own / (1 + self.rate[source])
        return chosen, {"consumer_surplus": surplus, "expenditure": spent, "profit": goods.markets.sum(earned)}

    def bundles(self, markets: Ints) -> tuple[bundling.BundleSales, Mask]:
        """The bundles at this side's prices, and which are in the given markets of the estimation data."""
        goods = self.system.goods
        chosen = np.isin(self.market_of, markets)
        sales = bundling.bundle_sales(self.system, self.working_price, np.flatnonzero(chosen))
        unknown = sales.counts @ np.isnan(self.price[goods.of_row]) > 0
        inside = chosen[self.table.markets.codes[sales.counts.indices[sales.counts.indptr[:-1]]]]
        return replace(sales, price=np.where(unknown, np.nan, sales.price)), inside

    def by_market(self, count: int) -> dict[str, Floats]:
        """Totals for each of the `count` markets of the estimation data."""
        surplus = np.full(count, np.nan)
        surplus[self.market_of] = self.surplus * self.table.market_size
        return {
            "consumer_surplus": surplus,
            "profit": sum_by(self.market, self.profit, count),
            "hhi": hhi(Groups(self.market, count), self.firm, self.units),
            "tax_revenue": sum_by(self.market, self.amount(self.tax) + self.rate * self._net_surcharge, count),
        }


def hhi(markets: Groups, firm: Ints, units: Floats) -> Floats:
    """By market, from each good's firm and units sold."""
    firms = Groups.of(markets.codes, firm)
    sold = firms.sum(units)
    market = markets.codes[firms.first]
    total = sum_by(market, sold, markets.count)
    return 1e4 * sum_by(market, sold**2, markets.count) / np.where(total > 0, total, 1) ** 2


@dataclass(frozen=True)
class Outcome:
    """`converged` is by market of the estimation data, and false outside the policy's markets.

    `optimal` is that of the old prices' `Baseline`, and `supply` is the firms' side afterwards.
    `moves` are the goods' new prices less those from which the search would start unaided.
    """

    before: Side
    after: Side
    converged: Mask
    optimal: Mask
    supply: Supply
    moves: Floats


def play(economy: Economy, policy: Policy, workers: Workers, notes: Notes, near: Outcome | None = None) -> Outcome:
    """Recover costs under the economy's account, apply the policy, and solve for the new prices.

    A draw starts from the outcome `near` it, and needs fewer digits.
    """
    family = economy.family
    old = economy.system
    scope = policy.scope
    family.require_well_defined(economy.params, old, scope.markets)
    firm = policy.owners.before[old.goods.row]
    base, wedge = economy.priced(scope.markets, workers)
    base = base.without(policy.owners.unowned, old.goods)
    soundness.require_downward_slope(economy, base)
    cost = np.where(old.goods.unsold, np.nan, old.goods.price - base.margins)
    share, quantity = old.purchases(old.goods.working_price, base.quantities, scope.markets)
    before = Side(
        economy.table,
        old,
        np.arange(old.goods.markets.count),
        firm,
        old.goods.price,
        old.goods.working_price,
        cost,
        base.margins,
        np.zeros(len(cost)),
        base.quantities,
        bundling.sellers_surcharges(old, firm, old.goods.working_price, scope.markets),
        np.zeros(len(cost)),
        share,
        quantity,
        base.surplus,
    )

    lineup = economy.lineup if scope.new is None else scope.new.lineup(economy, notes)
    system = family.demand(economy.params, replace(lineup, absent=policy.products.removed), policy.bundles.pricing)
    goods = system.goods
    markets = np.flatnonzero(np.isin(scope.market_of, scope.markets))
    if scope.new is not None:
        family.require_well_defined(economy.params, system, markets)

    past = _Past.carry(old, base.margins, wedge, system, scope.origin)
    supply = _supply(policy, goods, past, lineup.price, typical(base.margins))
    if policy.bundles.packs is not None:
        system, supply = policy.bundles.packs.impose(system, supply)
    search = supply
    solvable = markets[base.optimal[scope.market_of[markets]]]
    if near is not None:
        search = replace(supply, start=supply.start + near.moves, tolerance=DRAW_TOLERANCE)
    found = equilibrium(system, search, solvable, workers)
    producer_price = supply.producer_prices(found.prices)
    share, quantity = system.purchases(found.prices, found.quantities, markets)
    after = Side(
        scope.table,
        system,
        scope.market_of,
        supply.firm,
        np.where(past.unpriced, np.nan, found.prices),
        found.prices,
        np.where(past.unpriced | goods.unsold, np.nan, supply.cost),
        # Written as a change, so that it is exactly the old margin when nothing has moved.
        past.margin + (producer_price - past.price) - (supply.cost - past.cost),
        found.prices - producer_price,
        found.quantities,
        bundling.sellers_surcharges(system, supply.firm, found.prices, markets),
        supply.rate,
        share,
        quantity,
        found.surplus,
    )
    converged = np.zeros(old.goods.markets.count, bool)
    converged[scope.market_of] = found.converged
    converged &= ~old.goods.markets.any(np.isnan(base.margins))
    moves = np.nan_to_num(found.prices - supply.start) * ~supply.held
    return Outcome(before, after, converged, base.optimal, supply, moves)


@dataclass(frozen=True)
class _Past:
    """What the goods after a change had before it. A new bundle has the sums of its members, and an entrant zeros."""

    price: Floats
    margin: Floats
    wedge: Floats
    unpriced: Mask

    @classmethod
    def carry(cls, old: DemandSystem, margins: Floats, wedge: Floats, new: DemandSystem, origin: Ints) -> "_Past":
        same = new.counterparts(old, origin)

        def carried(values: Floats) -> Floats:
            by_row = np.where(origin >= 0, values[old.goods.of_row[origin]], 0)
            return np.where(same >= 0, values[same], new.goods.total(by_row))

        return cls(
            carried(old.goods.working_price), carried(margins), carried(wedge), carried(np.isnan(old.goods.price)) > 0
        )

    @property
    def cost(self) -> Floats:
        return self.price - self.margin


def _supply(policy: Policy, goods: Goods, past: _Past, listed: Floats, usual_margin: float) -> Supply:
    """The policy's per-product arguments by good. `listed` are the prices in the table."""
    row = goods.row
    entrant = policy.scope.origin < 0
    policy.require_same_as(row[goods.of_row])
    dearer = np.where(np.isnan(policy.products.cost), 0, policy.products.cost - past.cost[goods.of_row])
    cost = (past.cost + goods.total(dearer)) * (1 - policy.products.efficiency[row])
    if policy.bundles.cost:
        if not (several := goods.pack > 1).any():
            raise DataError(
                "`bundle_cost` is a cost of bundles that have a price of their own, and there are none. In "
                "`BundleLogit`, add `pricing='bundles'`."
            )
        cost += policy.bundles.cost * several
    # Without the price's level, only changes that add to it have a meaning.
    needs_level = (
        (policy.products.efficiency != 0)
        | (policy.products.rate != 0)
        | ~np.isnan(policy.products.cost)
        | ~np.isnan(policy.products.price)
    )
    cost[past.unpriced & (goods.total(needs_level * 1.0) > 0)] = np.nan
    if goods.tied is not None:
        cost[goods.tied & past.unpriced[goods.single]] = np.nan
    # A bundle whose members have different rates pays their mean, weighted by price.
    value = goods.total(np.abs(listed))
    rate = policy.products.rate[row] + (
        goods.total(policy.products.rate * np.abs(listed)) - policy.products.rate[row] * value
    ) / np.where(value > 0, value, 1)
    tax = goods.total(policy.products.tax)
    # The search starts from the old margins, and from exactly the old prices when nothing has changed.
    start = (past.price + (cost - past.cost) + usual_margin * goods.total(entrant * 1.0)) * (1 + rate) + tax
    start = np.where((start <= 0) & (goods.working_price > 0), goods.working_price, start)
    held = np.zeros(len(row), bool)
    held[goods.of_row] = ~np.isnan(policy.products.price)
    start[goods.of_row] = np.where(np.isnan(policy.products.price), start[goods.of_row], policy.products.price)
    if goods.multiple is not None:
        # A product's packs are held with it, in their old proportion to a single unit.
        packs = held[goods.single] & ~held
        with np.errstate(all="ignore"):
            start[packs] = (goods.working_price * (start / goods.working_price)[goods.single])[packs]
        held |= packs
    return Supply(policy.owners.after[row], cost, tax, rate, held, start, policy.conduct.rules, past.wedge)
