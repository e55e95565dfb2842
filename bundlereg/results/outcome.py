"""A policy played out at given parameters: the markets before and after, as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import Notes
from bundlereg.parallel import Workers
from bundlereg.results.economy import Economy, typical
from bundlereg.results.policy import Policy
from bundlereg.supply.costs import baseline
from bundlereg.supply.equilibrium import Supply, equilibrium


@dataclass(frozen=True)
class Side:
    """The markets before or after a change. `market_of` maps the table's markets to those of the estimation data.

    By good: `firm`, the consumers' `price`, `cost`, `margin`, `tax` per unit, and `sales` per consumer.
    By row of the table: `share` and `quantity`. By market of the table: `surplus` per consumer.
    """

    table: Table
    system: DemandSystem
    market_of: Ints
    firm: Ints
    price: Floats
    cost: Floats
    margin: Floats
    tax: Floats
    sales: Floats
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
    def units(self) -> Floats:
        """Units of product sold through each good."""
        return self.amount(self.system.goods.total(np.ones(len(self.table))))

    def by_market(self, count: int) -> dict[str, Floats]:
        """Totals for each of the `count` markets of the estimation data."""
        surplus = np.full(count, np.nan)
        surplus[self.market_of] = self.surplus * self.table.market_size
        firms = Groups.of(self.market, self.firm)
        units, market = firms.sum(self.units), self.market[firms.first]
        total = sum_by(market, units, count)
        return {
            "consumer_surplus": surplus,
            "profit": sum_by(self.market, self.amount(self.margin), count),
            "hhi": 1e4 * sum_by(market, units**2, count) / np.where(total > 0, total, 1) ** 2,
            "tax_revenue": sum_by(self.market, self.amount(self.tax), count),
        }


@dataclass(frozen=True)
class Outcome:
    """`converged` is by market of the estimation data, and false outside the policy's markets."""

    before: Side
    after: Side
    converged: Mask


def play(economy: Economy, policy: Policy, workers: Workers, notes: Notes) -> Outcome:
    """Recover costs under Bertrand competition, apply the policy, and solve for the new prices."""
    model, old, table, origin = economy.model, economy.system, policy.table, policy.origin
    model.require_well_defined(economy.params, old, policy.markets)
    firm = policy.firm_before[old.goods.row]
    base = baseline(old, policy.markets, firm, workers=workers)
    economy.require_downward_slope(base)
    cost = old.goods.price - base.margins
    economy.report_negative_costs(cost, notes)
    before = Side(
        economy.table,
        old,
        np.arange(old.goods.markets.count),
        firm,
        old.goods.price,
        cost,
        base.margins,
        np.zeros(len(cost)),
        base.quantities,
        *old.purchases(old.goods.working_price, base.quantities, policy.markets),
        base.surplus,
    )

    scene = economy.scene if policy.new is None else policy.new.scene(economy, notes)
    system = model.demand(economy.params, replace(scene, absent=policy.removed), policy.pricing)
    goods, markets = system.goods, np.flatnonzero(np.isin(policy.market_of, policy.markets))
    if policy.new is not None:
        model.require_well_defined(economy.params, system, markets)

    def carried(by_old_good: Floats) -> Floats:
        """A value of the old goods for the new ones. NaN for an entrant."""
        return np.where(origin >= 0, by_old_good[old.goods.of_row[origin]], np.nan)

    margin, working_price = carried(base.margins), carried(old.goods.working_price)
    new_cost = np.where(np.isnan(policy.cost), working_price - margin, policy.cost) * (1 - policy.efficiency)
    # Without the price's level, only changes that add to it have a meaning.
    unpriced = (origin >= 0) & np.isnan(carried(old.goods.price))
    needs_level = (policy.efficiency != 0) | (policy.rate != 0) | ~np.isnan(policy.cost) | ~np.isnan(policy.price)
    new_cost[unpriced & needs_level] = np.nan
    # The search starts from the old margins, and from exactly the old prices when nothing has changed.
    start = working_price + (new_cost - (working_price - margin))
    start = np.where(origin >= 0, start, new_cost + typical(base.margins))
    start = np.where(start > 0, start * (1 + policy.rate) + policy.tax, scene.price)
    start = np.where((start > 0) | (scene.price <= 0), start, scene.price)
    held = ~np.isnan(policy.price)
    supply = Supply(
        policy.firm[goods.row],
        new_cost,
        policy.tax,
        policy.rate,
        held,
        np.where(held, policy.price, start),
        policy.conduct,
    )
    found = equilibrium(system, supply, markets, workers)

    producer_price = supply.producer_prices(found.prices)
    after = Side(
        table,
        system,
        policy.market_of,
        supply.firm,
        np.where(unpriced, np.nan, found.prices),
        np.where(unpriced, np.nan, new_cost),
        # Written as a change, so that it is exactly the old margin when nothing has moved.
        np.where(
            origin >= 0,
            margin + (producer_price - working_price) - (new_cost - (working_price - margin)),
            producer_price - new_cost,
        ),
        found.prices - producer_price,
        found.quantities,
        *system.purchases(found.prices, found.quantities, markets),
        found.surplus,
    )
    converged = np.zeros(old.goods.markets.count, bool)
    converged[policy.market_of] = found.converged
    return Outcome(before, after, converged & ~old.goods.markets.any(np.isnan(base.margins)))
