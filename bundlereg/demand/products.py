"""One market's demand by product, whatever the packs in which products are sold."""

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.interface import DemandSystem


def by_product(system: DemandSystem, market: int) -> tuple[Floats, Floats, Floats, Ints]:
    """By product: the Jacobian of units sold, those units, the price of one unit, and the good that is one unit.

    When a product's price changes, the prices of its packs change in proportion.
    """
    goods = system.goods
    batch = next(system.batches(np.array([market])))
    response = system.stack(batch).respond(batch.gather(goods.working_price, 1.0))
    market_goods = batch.rows[0]
    jacobian = response.jacobian.dense()[0]
    quantity = response.quantities[0]
    if goods.multiple is None:
        return jacobian, quantity, goods.price[market_goods], market_goods

    singles = market_goods[goods.single[market_goods] == market_goods]
    singles = singles[np.argsort(goods.row[singles])]
    # These arrays have the axes (product, good).
    is_pack_of = goods.single[market_goods] == singles[:, None]
    units = is_pack_of * goods.multiple[market_goods]
    price_change = np.where(is_pack_of, goods.price[market_goods] / goods.price[singles, None], 0)
    price_change[market_goods == singles[:, None]] = 1  # also where the price is unknown
    return units @ jacobian @ price_change.T, units @ quantity, goods.price[singles], singles
