"""Demand by product, whatever the packs in which products are sold."""

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Batch
from bundlereg.demand.interface import DemandSystem, Goods


def by_product(system: DemandSystem, market: int) -> tuple[Floats, Floats, Floats, Ints]:
    """`stacked_by_product` for one market."""
    jacobian, quantity, price, singles = stacked_by_product(system, next(system.batches(np.array([market]))))
    return jacobian[0], quantity[0], price[0], singles.rows[0]


def stacked_by_product(system: DemandSystem, batch: Batch) -> tuple[Floats, Floats, Floats, Batch]:
    """By market and product: the Jacobian of units sold, those units, the price of one unit, and the good that is one.

    When a product's price changes, the prices of its packs change in proportion.
    """
    goods = system.goods
    response = system.stack(batch).respond(batch.gather(goods.working_price, 1.0))
    jacobian = response.jacobian.dense()
    listed = goods.markets.batch(batch.groups)  # unlike `batch`, it does not count absent goods as padding
    if goods.multiple is None:
        return jacobian, response.quantities, goods.price[listed.rows], listed

    singles = _single_units(goods, listed)
    # These arrays have the axes (market, product, good).
    good = listed.rows[:, None, :]
    single = singles.rows[:, :, None]
    is_pack_of = (goods.single[good] == single) & listed.mask[:, None, :]
    units = is_pack_of * goods.multiple[good]
    # A single unit's price moves by one, also where it is unknown.
    price_ratio = np.where(good == single, 1, goods.price[good] / goods.price[single])
    price_change = np.where(is_pack_of, price_ratio, 0)
    units_sold = np.vecdot(units, response.quantities[:, None, :])
    return units @ jacobian @ price_change.mT, units_sold, goods.price[singles.rows], singles


def _single_units(goods: Goods, batch: Batch) -> Batch:
    """The goods of a batch that are one unit of a product, in the order of the table's rows."""
    is_single = batch.mask & (goods.single[batch.rows] == batch.rows)
    singles_first = np.lexsort([goods.row[batch.rows], ~is_single])
    places = singles_first[:, : is_single.sum(axis=1).max()]
    rows = np.take_along_axis(batch.rows, places, axis=1)
    return Batch(batch.groups, rows, mask=np.take_along_axis(is_single, places, axis=1))
