"""Demand by product, whatever the packs in which products are sold."""

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.interface import DemandSystem, Goods, Ownership


def by_product(system: DemandSystem, market: int) -> tuple[Floats, Floats, Floats, Ints]:
    """By product: the Jacobian of units sold, those units, the price of one unit, and the good that is one."""
    goods = system.goods
    response = system.response(next(system.batches(np.array([market]))))
    jacobian = response.jacobian.dense()[0]
    quantities = response.quantities[0]
    listed = np.flatnonzero(goods.markets.codes == market)
    if goods.multiple is None:
        return jacobian, quantities, goods.price[listed], listed

    singles = listed[goods.single[listed] == listed]
    singles = singles[np.argsort(goods.row[singles])]  # in the order of the table's rows
    # These arrays are by product and good.
    is_pack_of = goods.single[listed] == singles[:, None]
    units = is_pack_of * goods.multiple[listed]
    price_change = np.where(is_pack_of, _price_ratio(goods, listed), 0)
    return units @ jacobian @ price_change.T, units @ quantities, goods.price[singles], singles


def own_slopes_by_product(system: DemandSystem, markets: Ints) -> tuple[Floats, Floats]:
    """The units and the Jacobian's diagonal in `by_product`, at each product's single unit. Other goods have zeros."""
    goods = system.goods
    assert goods.multiple is not None
    units = np.zeros(len(goods.price))
    own_slope = np.zeros(len(goods.price))
    for batch in system.batches(markets):
        response = system.response(batch)
        single = goods.single[batch.rows]
        pack = batch.gather(goods.multiple)
        # The first-order conditions of a seller of one product hold the slope of its units in its packs' prices.
        slope = response.jacobian.internalised(Ownership(single)).times(pack)
        np.add.at(units, single, pack * response.quantities)
        np.add.at(own_slope, single, np.where(batch.mask, slope * _price_ratio(goods, batch.rows), 0))
    return units, own_slope


def _price_ratio(goods: Goods, chosen: Ints) -> Floats:
    """A pack's price moves in proportion to its single unit's, which moves by one even where it is unknown."""
    single = goods.single[chosen]
    return np.where(chosen == single, 1, goods.price[chosen] / goods.price[single])
