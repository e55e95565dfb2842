"""One market's demand by product, whatever the packs in which products are sold."""

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.interface import DemandSystem


def by_product(system: DemandSystem, market: int) -> tuple[Floats, Floats, Floats, Ints]:
    """The Jacobian of units sold, those units, the price of one, and the goods that are single units."""
    goods = system.goods
    batch = next(system.batches(np.array([market])))
    response = system.stack(batch).respond(batch.gather(goods.working_price, 1.0))
    shown = batch.rows[0]
    jacobian = response.jacobian.dense()[0]
    quantity = response.quantities[0]
    if goods.multiple is not None:
        # A product's packs move in proportion to its single unit.
        every = shown
        shown = shown[goods.single[shown] == shown]
        shown = shown[np.argsort(goods.row[shown])]
        holds = goods.single[every] == shown[:, None]
        price = goods.price
        moves = np.where(every == shown[:, None], 1, np.where(holds, price[every] / price[shown, None], 0))
        units = holds * goods.multiple[every]
        jacobian = units @ jacobian @ moves.T
        quantity = units @ quantity
    return jacobian, quantity, goods.price[shown], shown
