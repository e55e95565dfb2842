"""Warnings about goods that sell together: costs that sales do not identify, and discounts that no firm bears."""

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import counted
from bundlereg.notes import Finding, Notes
from bundlereg.supply.ties import Ties

#: Discounts that no firm bears are worth a warning from this fraction of the firms' profit.
MATERIAL = 0.01
#: Two sums of surcharges that agree to this part differ by rounding alone.
_ROUNDING = 1e-12
RETAILER_PAYS = (
    "A firm bears the discount on a basket only while it owns all of it. The retailer is taken to pay the discount, or "
    "keep the surcharge, on a basket of several firms."
)


def unidentified_costs(system: DemandSystem, markets: Ints | None, firm: Ints, conduct: float = 0.0) -> Mask:
    """The goods whose costs are known only as part of a sum, and the single units that take their cost from those."""
    goods = system.goods
    joint = Ties.of(system, markets, firm, conduct, goods.working_price).joint
    return joint | (~goods.sold & (np.bincount(goods.single, joint, len(joint)) > 0))


def arbitrary_costs(table: Table, system: DemandSystem, unidentified: Mask) -> Finding | None:
    """The finding on costs that are an arbitrary part of a sum."""
    if not unidentified.any():
        return None
    return Finding(
        f"The cost is not identified for {counted(unidentified.sum(), 'pack or single unit')} in "
        f"{table.which_markets(system.goods.markets.any(unidentified))}, because some of a firm's packs are only "
        "ever bought together. Sales give the cost of the whole basket, and its split is arbitrary. "
        "`pack_costs()` marks the packs in `identified`. Use larger markets or a larger `unit`."
    )


def report_unidentified(table: Table, system: DemandSystem, unidentified: Mask, notes: Notes) -> None:
    finding = arbitrary_costs(table, system, unidentified)
    if finding:
        notes.warn("unidentified-costs", finding.text)


def retailers_discounts(table: Table, system: DemandSystem, prices: Floats, firm: Ints, markets: Ints) -> Floats:
    """By market, the money that the retailer pays in discounts, less what it keeps in surcharges."""
    to_firms = system.goods.markets.sum(bundling.sellers_surcharges(system, firm, prices, markets))
    from_consumers = bundling.surcharges(system, prices, markets)
    is_balanced = np.isclose(to_firms, from_consumers, rtol=_ROUNDING, atol=0)
    return np.where(is_balanced, 0, to_firms - from_consumers) * table.market_size


def report_retailer(paid: float, profit: float, notes: Notes) -> None:
    """Warn of discounts that recovered costs leave out."""
    if abs(paid) > MATERIAL * abs(profit):
        notes.warn(
            "retailer-discounts",
            f"{RETAILER_PAYS} That comes to {abs(paid / profit):.1%} of the firms' profit, and costs leave it out. If "
            "the firms pay it, their costs are not these: put the discount into the prices of their packs.",
        )
