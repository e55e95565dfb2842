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
    baskets = offer.baskets
    market = system.basket_market
    units = baskets.units
    share_before = np.where(offer.source >= 0, observed.share[offer.source], 0)
    share_after = system.basket_shares(prices, markets)

    def market_total(by_basket: Floats) -> Floats:
        return sum_by(market, by_basket, system.market_of.count)[market]

    # These are per consumer of the whole market, so that its household groups add up.
    buyers = offer.weight * share_before
    change_in_units = offer.weight * units * np.abs(share_after - share_before)
    all_changes = market_total(change_in_units)

    is_large = units >= LARGE
    is_rare = buyers < RARE * market_total(buyers)
    is_driving = change_in_units > DRIVING * all_changes
    is_material = change_in_units > MATERIAL * market_total(units * buyers)
    dominates = is_large & is_rare & is_driving & is_material
    if not dominates.any():
        return None
    worst = int(np.argmax(np.where(dominates, change_in_units, 0)))
    part = change_in_units[worst] / all_changes[worst]
    other_count = dominates.sum() - 1
    others = f" The same holds for {counted(other_count, 'other basket')}." if other_count else ""
    return Finding(
        f"One rare basket drives the result in market {plain(table.markets.labels[market[worst]])!r}: the share of "
        f"{_spelling(baskets, worst, table)!r} goes from {share_before[worst]:.2g} to {share_after[worst]:.2g}, "
        f"which is {part:.0%} of the change in units there. Its odds answer the price of each of its "
        f"{units[worst]:.0f} units.{others} Check such purchases, and compare with a fit whose `bundles` leave them "
        "out."
    )


def _spelling(baskets: Baskets, basket: int, table: Table) -> str:
    """A basket as `bundles` may write it: `2*coke + sprite`."""
    entries = slice(baskets.starts[basket], baskets.starts[basket + 1])
    labels = table.product_labels[baskets.row[entries]]
    multiples = [f"{count:.0f}*" if count > 1 else "" for count in baskets.count[entries]]
    return " + ".join(f"{multiple}{plain(label)}" for multiple, label in zip(multiples, labels))
