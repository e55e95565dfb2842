"""The two tables that PONL generates."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.receipts import BasketData
from bundlereg.data.roles import with_found_roles
from bundlereg.data.shares import sample_choices
from bundlereg.demand.baskets.system import OverlapSystem
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError
from bundlereg.families.baskets.family import BasketFamily
from bundlereg.simulation.draft import Build, draft

#: The model needs shares before the true ones are known. The bundles split this one, which leaves room for the rest.
STAND_IN_SHARE = 0.25


def simulate(
    build: Build, formula: str, data: Any, params: Any, xi: Any, cost: Any, seed: int, given: dict[str, Any]
) -> BasketData:
    """See `PONL.simulate`."""
    data = as_frame(data)
    given = with_found_roles(formula, data, given)
    bundles = as_frame(given.get("bundles"), "bundles")
    net_synergy_by_line = _net_synergies(bundles)
    stand_in = bundles.assign(share=STAND_IN_SHARE / len(bundles))
    plan = draft(build, formula, data, params, xi, cost, given | {"bundles": stand_in})

    # Give the family its synergies, and solve for prices.
    drafted = cast(BasketFamily, plan.economy.family)
    assortment = drafted.assortment
    is_bundle = ~assortment.is_single_unit
    net_synergy = np.where(is_bundle, net_synergy_by_line[assortment.line], 0)
    # With costs, a mixed basket costs the sum of its packs, and a pack's search starts from linear prices.
    family = drafted.with_net_synergy(net_synergy, linear_prices=cost is not None)
    economy = Economy(plan.economy.sample, family, plan.economy.params, plan.economy.delta)
    plan = replace(plan, economy=economy)
    prices, _ = plan.solve()

    # Each basket's share at those prices, exactly or in a sample of trips.
    system = cast(OverlapSystem, economy.system)
    table = family.table
    baskets = assortment.baskets
    share = system.basket_shares(prices, np.arange(table.markets.groups.count))
    if plan.sampled:
        trips = table.consumers[baskets.first_row]
        share = sample_choices(baskets.submarkets, share, trips, plan.generator(seed))

    # Write the baskets back to the two tables.
    single_share = np.empty(len(table))
    single_share[baskets.first_row[~is_bundle]] = share[~is_bundle]
    basket_of_line = np.empty(len(bundles), np.intp)
    basket_of_line[assortment.line[is_bundle]] = np.flatnonzero(is_bundle)
    bundles["share"] = share[basket_of_line]
    price_column = given.get("price", "price")
    if price_column in bundles:
        bundle_price = system.offer.basket_prices(prices)[basket_of_line]
        bundles[price_column] = np.where(bundles[price_column].isna(), np.nan, bundle_price)
    return BasketData(plan.frame_with(single_share, prices), bundles)


def _net_synergies(bundles: pd.DataFrame) -> Floats:
    """The column `synergy`, with zero where it is missing."""
    if "synergy" not in bundles:
        return np.zeros(len(bundles))
    synergy = Columns(bundles).numbers("synergy")
    if np.isinf(synergy).any():
        raise DataError("In `bundles`, a synergy is infinite. Leave out a basket that nobody buys.")
    return np.nan_to_num(synergy)
