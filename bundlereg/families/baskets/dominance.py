"""PONL's check for a rare, large basket that drives the response to a change.

A basket's utility moves once for each of its units. So a small cut in the price of a unit multiplies the odds of a
basket of a hundred by a huge factor, and one odd purchase can take over its market.
"""

import numpy as np

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.data.table import Table
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.demand.baskets.system import OverlapSystem
from bundlereg.errors import counted, plain
from bundlereg.families.baskets.assortment import Assortment
from bundlereg.notes import Finding

#: A basket is rare if it was the choice of less than this part of its market's buyers.
RARE = 0.01
#: It is large from so many units. Baskets of a few units answer prices strongly too, but are what the model is for.
LARGE = 10
#: It drives a result if its change is over this part of all the changes in its market's baskets, counted in units,
DRIVING = 0.25
#: and over this part of the units that the market sold.
MATERIAL = 0.1


def dominant_basket(
    observed: Assortment, system: OverlapSystem, table: Table, prices: Floats, markets: Ints
) -> Finding | None:
    """Compare the `observed` shares with those at `prices`, in some markets of the system and its `table`."""
    offer = system.offer
    baskets = system.offer.baskets
    market = system.market_of.codes[baskets.submarket]
    size = baskets.total(baskets.count)
    before = np.where(offer.source >= 0, observed.share[offer.source], 0)
    after = system.basket_shares(prices, markets)

    def in_its_market(per_consumer: Floats) -> Floats:
        return sum_by(market, offer.weight * per_consumer, system.market_of.count)[market]

    change = size * np.abs(after - before)
    is_rare = (size >= LARGE) & (offer.weight * before < RARE * in_its_market(before))
    drives = is_rare & (offer.weight * change > DRIVING * in_its_market(change))
    drives &= offer.weight * change > MATERIAL * in_its_market(size * before)
    if not drives.any():
        return None
    worst = int(np.argmax(np.where(drives, offer.weight * change, 0)))
    part = offer.weight[worst] * change[worst] / in_its_market(change)[worst]
    others = f" The same holds for {counted(drives.sum() - 1, 'other basket')}." if drives.sum() > 1 else ""
    return Finding(
        f"One rare basket drives the result in market {plain(table.markets.labels[market[worst]])!r}: the share of "
        f"{_spelling(baskets, worst, table)!r} goes from {before[worst]:.2g} to {after[worst]:.2g}, which is "
        f"{part:.0%} of the change in units there. Its odds answer the price of each of its {size[worst]:.0f} units."
        f"{others} Check such purchases, and compare with a fit whose `bundles` leave them out."
    )


def _spelling(baskets: Baskets, basket: int, table: Table) -> str:
    """As `bundles` may write it: `2*coke + sprite`."""
    entries = slice(baskets.starts[basket], baskets.starts[basket + 1])
    labels = table.product_labels[baskets.row[entries]]
    multiples = [f"{count:.0f}*" if count > 1 else "" for count in baskets.count[entries]]
    return " + ".join(f"{multiple}{plain(label)}" for multiple, label in zip(multiples, labels))
