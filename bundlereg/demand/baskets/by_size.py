"""How purchases of single units and of larger baskets respond to the prices of either kind.

These are the parts of the elasticities in Iaria and Wang (2022), Table 4.
"""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.demand.baskets.system import OverlapSystem


def responses_by_size(system: OverlapSystem) -> tuple[Floats, Floats]:
    """The units bought per consumer, and their derivatives in log prices.

    Both have two lines for each submarket: units bought singly, and units bought in larger baskets. The derivatives
    have two columns: a rise in the prices of all single units, and a rise in the prices of all larger baskets.
    """
    prices = system.goods.working_price
    line_count = 2 * system.submarkets.count
    quantity = np.zeros((line_count, 1))
    quantity_slopes = np.zeros((line_count, 2))
    all_markets = np.arange(system.goods.markets.count)
    for _, offer in system.offers_by_batch(all_markets):
        baskets = offer.baskets
        units = baskets.units
        is_larger = units > 1
        line = 2 * baskets.submarket + is_larger
        spending = baskets.count * offer.unit_prices(prices)
        is_unpriced = np.isnan(offer.basket_prices(system.goods.price))
        for consumer in offer.consumers(prices):
            weight = consumer.probability * units
            np.add.at(quantity[:, 0], line, weight * consumer.choice.share)
            # The derivative of a basket's utility in the log of its own price.
            delta_slope = np.where(is_unpriced, np.nan, baskets.total(consumer.price_slope * spending))
            for column, price_rises in enumerate([~is_larger, is_larger]):
                share_slope = consumer.choice.share_slope(delta_slope * price_rises)
                np.add.at(quantity_slopes[:, column], line, weight * share_slope)
    return quantity, quantity_slopes
