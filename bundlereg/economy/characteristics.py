"""Elasticities in a characteristic x, which may enter utility, tastes or closeness.

Where x_k enters only the utilities u_ik of its own product, the chain rule gives

    d ln q_j / d ln x_k = sum over consumers i of (d ln q_j / du_ik) (du_ik / d ln x_k).

One step in the x of all products then gives every du_ik, and the demand system's Jacobian does the rest. A family
adds the effect of x on closeness. Where x forms nests or synergies, demand is solved again for a step in each product.
"""

from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.demand.interface import DemandSystem
from bundlereg.economy.economy import Economy
from bundlereg.economy.new_data import NewData
from bundlereg.errors import DataError, counted
from bundlereg.notes import Notes
from bundlereg.require import require_names
from bundlereg.supply.costs import baseline

#: The proportion by which a characteristic moves. It is about the best for a central difference in double precision.
_STEP = 1e-5
#: A change in log units below this is rounding, so demand does not move.
_NO_RESPONSE = 1e-13
#: Smooth demand responds alike to a step up and down, but for about the step's square. A kink makes them differ by more
#: than this part of the response.
_KINK = 1e-2
#: A smaller difference than this is no kink, however small the response: it is a hundred times the step's square.
_KINK_FLOOR = 1e-8
#: At a jump nearly all of the response is on one side, so the two differ by more than this part of the largest.
_JUMP = 0.5
#: A smaller difference than this is rounding, and no jump.
_JUMP_FLOOR = 1e-12


def elasticities(economy: Economy, market: Any, name: str, notes: Notes) -> pd.DataFrame:
    """The elasticity of the row's quantity in the column's value of `name`, at the observed prices."""
    table = economy.table
    family = economy.family
    design = economy.sample.design
    goods = economy.system.goods
    require_names("wrt", name, several=False)
    rows = np.flatnonzero(table.markets.codes == table.locate_market(market))
    values = table.columns.numbers(name)[rows]
    products = Groups.of(goods.of_row[rows])

    def demand_at(moved: Floats) -> DemandSystem:
        new = NewData.of_rows(economy.sample, rows, {name: moved})
        return family.demand(economy.params, new.lineup(economy, notes, need_prices=True))

    def log_units(system: DemandSystem) -> Floats:
        _, units = system.purchases(system.goods.working_price, baseline(system).quantities, np.zeros(1, np.intp))
        return np.log(products.sum(units * table.consumers[rows]))

    def responses(observed: DemandSystem, step: float) -> Floats:
        """The changes in log units, by responding product and moved product."""
        if name not in (*family.relating_columns, table.roles.size):
            moved = demand_at(values * (1 + step))
            through_utility = _first_order_responses(observed.towards(moved), products.first)
            return through_utility + family.closeness_responses(observed, moved)
        steps = step * (products.codes == np.arange(products.count)[:, None])
        after = [log_units(demand_at(values * (1 + one_product))) for one_product in steps]
        return np.column_stack(after) - log_units(observed)[:, None]

    with np.errstate(all="ignore"):
        observed = demand_at(values)
        up = responses(observed, _STEP)
        down = responses(observed, -_STEP)
    largest_response = np.nanmax(np.abs(up), initial=0)
    if largest_response < _NO_RESPONSE and (values.any() or name not in design.regressors.recipe.inputs):
        raise DataError(
            f"Demand does not move with {name!r}: it is in no term, or only in one that an effect absorbs. Put it in "
            "the formula, or see `explain_effects`."
        )
    asymmetry = np.abs(up + down)
    if np.nanmax(asymmetry, initial=0) > max(_JUMP * largest_response, _JUMP_FLOOR):
        raise DataError(f"Demand jumps as {name!r} moves, so it has no derivative. Use `predict` on changed data.")
    kinked = asymmetry.max(axis=0) > np.maximum(_KINK * np.abs(up - down).max(axis=0), _KINK_FLOOR)
    if kinked.any():
        notes.warn(
            "at-a-kink",
            f"Demand has a kink at the {name!r} of {counted(kinked.sum(), 'product')}, whose elasticities take the "
            "mean of the slopes on its two sides. Use `predict` on changed data for one side.",
        )
    labels = table.product_labels[rows[products.first]]
    return pd.DataFrame((up - down) / (2 * _STEP), labels, labels)


def _first_order_responses(system: DemandSystem, product_rows: Ints) -> Floats:
    """(dq_j / dp_k) / q_j in a system of one market, where q counts units and p is the price of a unit in any pack."""
    goods = system.goods
    response = system.response(next(system.batches()))
    jacobian = response.jacobian.dense()[0]
    quantity = response.quantities[0]
    if goods.multiple is None:
        return jacobian / quantity[:, None]
    units = (goods.single == goods.of_row[product_rows, None]) * goods.multiple  # by product and good
    return units @ jacobian @ units.T / (units @ quantity)[:, None]
