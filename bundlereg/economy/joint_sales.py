"""Warnings about goods that sell together: costs that sales do not identify, and discounts that no firm bears."""

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import counted
from bundlereg.notes import Notes
from bundlereg.supply.equilibrium import Supply
from bundlereg.supply.ties import Ties

#: Discounts that no firm bears are worth a warning from this fraction of the firms' profit.
MATERIAL = 0.01
RETAILER_PAYS = (
    "A firm bears the discount on a basket only while it owns all of it. The retailer is taken to pay the discount, or "
    "keep the surcharge, on a basket of several firms."
)


def unidentified_costs(system: DemandSystem, markets: Ints | None, firm: Ints, conduct: float = 0.0) -> Mask:
    """The goods whose costs are known only as part of a sum, and the single units that take their cost from those."""
    goods = system.goods
    joint = Ties.of(system, markets, firm, conduct, goods.working_price).joint
    return joint | (~goods.sold & (np.bincount(goods.single, joint, len(joint)) > 0))


def report_unidentified(table: Table, system: DemandSystem, unidentified: Mask, notes: Notes) -> None:
    """Warn of reported costs that are an arbitrary part of a sum."""
    if unidentified.any():
        notes.warn(
            f"The cost is not identified for {counted(unidentified.sum(), 'pack or single unit')} in "
            f"{table.which_markets(system.goods.markets.any(unidentified))}, because some of a firm's packs are only "
            "ever bought together. Sales give the cost of the whole basket, and its split is arbitrary. "
            "`pack_costs()` marks the packs in `identified`. Use larger markets or a larger `unit`."
        )


def report_ties(table: Table, system: DemandSystem, supply: Supply, markets: Ints, notes: Notes) -> None:
    """Remark on the prices that a counterfactual ties, and warn where the tie decides how much tax is paid."""
    joint = Ties.of(system, markets, supply.firm, supply.rules.conduct, supply.start, supply.held).joint
    if not joint.any():
        return
    by_market = system.goods.markets
    text = (
        f"In {table.which_markets(by_market.any(joint))}, some of a firm's packs are only ever bought together, so "
        "their prices are tied and move in proportion."
    )
    firms, rate = Groups.of(by_market.codes[joint], supply.firm[joint] * (supply.rules.conduct < 1)), supply.rate[joint]
    if not np.allclose(rate, rate[firms.first][firms.codes]):
        notes.warn(
            f"{text} Their tax rates differ, and a free firm would move the whole price to the least taxed. To need no "
            "tie, use a unit `tax`, larger markets or a larger `unit`."
        )
    else:
        notes.add(f"{text} The split of their price and cost is arbitrary.")


def retailers_discounts(table: Table, system: DemandSystem, prices: Floats, firm: Ints, markets: Ints) -> Floats:
    """By market, the money that the retailer pays in discounts, less what it keeps in surcharges."""
    firms = system.goods.markets.sum(bundling.sellers_surcharges(system, firm, prices, markets))
    every = bundling.surcharges(system, prices, markets)
    return np.where(np.isclose(firms, every, rtol=1e-12, atol=0), 0, firms - every) * table.market_size


def report_retailer(paid: float, profit: float, notes: Notes) -> None:
    """Warn of discounts that recovered costs leave out."""
    if abs(paid) > MATERIAL * abs(profit):
        notes.warn(
            f"{RETAILER_PAYS} That comes to {abs(paid / profit):.1%} of the firms' profit, and costs leave it out. If "
            "the firms pay it, their costs are not these: put the discount into the prices of their packs."
        )


def report_retailer_change(before: float, after: float, profit: float, notes: Notes) -> None:
    """Warn of discounts that a counterfactual's profit and total surplus leave out."""
    if max(abs(before), abs(after)) > MATERIAL * abs(profit):
        notes.warn(
            f"{RETAILER_PAYS} It pays {before:.4g} before the change and {after:.4g} after, against firms' profit of "
            f"{profit:.4g}. Costs, profit and total surplus leave that out: to count the retailer, subtract it from "
            "total surplus."
        )
