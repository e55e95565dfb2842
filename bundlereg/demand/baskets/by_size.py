"""How purchases of single units and of larger baskets respond to the prices of either kind."""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.demand.baskets.system import OverlapSystem


def responses_by_size(system: OverlapSystem) -> tuple[Floats, Floats]:
    """Units bought singly and then in larger baskets, by submarket; and their slopes in either kind's log prices."""
    prices = system.goods.working_price
    count = system.submarkets.count
    level = np.zeros((2 * count, 1))
    change = np.zeros((2 * count, 2))
    for _, offer in system.pieces(np.arange(system.goods.markets.count)):
        baskets = offer.baskets
        unpriced = np.isnan(offer.basket_prices(system.goods.price))
        units = baskets.total(baskets.count)
        cell = 2 * baskets.submarket + (units > 1)
        for chance, bought, slope in offer.consumers(prices):
            rise = np.where(unpriced, np.nan, baskets.total(baskets.count * slope * offer.unit_prices(prices)))
            np.add.at(level[:, 0], cell, chance * units * bought.shares)
            for larger in (0, 1):
                np.add.at(change[:, larger], cell, chance * units * bought.change(rise * ((units > 1) == larger)))
    return level, change
