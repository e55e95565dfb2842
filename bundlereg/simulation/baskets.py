"""The two tables that PONL generates."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.receipts import BasketData
from bundlereg.data.roles import with_found_roles
from bundlereg.data.shares import sample_choices
from bundlereg.demand.baskets.system import OverlapSystem
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError
from bundlereg.families.baskets.family import BasketFamily
from bundlereg.simulation.draft import Build, draft


def simulate(
    build: Build, formula: str, data: Any, params: Any, xi: Any, cost: Any, seed: int, given: dict[str, Any]
) -> BasketData:
    """See `PONL.simulate`."""
    data = as_frame(data)
    given = with_found_roles(formula, data, given)
    bundles = as_frame(given.get("bundles"), "bundles")
    price = given.get("price", "price")
    synergy = Columns(bundles).numbers("synergy") if "synergy" in bundles else np.zeros(len(bundles))
    if np.isinf(synergy).any():
        raise DataError("In `bundles`, a synergy is infinite. Leave out a basket that nobody buys.")
    stand_in = bundles.assign(share=0.25 / len(bundles))
    plan = draft(build, formula, data, params, xi, cost, given | {"bundles": stand_in})
    economy = plan.economy
    family = cast(BasketFamily, plan.economy.family)
    assortment = family.assortment
    larger = ~family.assortment.alone
    # With costs, a mixed basket costs the sum of its packs, and a pack's search starts from linear prices.
    family = family.offering(np.where(larger, np.nan_to_num(synergy)[assortment.line], 0), cost is not None)
    plan = replace(plan, economy=Economy(economy.sample, family, economy.params, economy.delta))
    prices, _ = plan.solve()
    system = cast(OverlapSystem, plan.economy.system)
    baskets = assortment.baskets
    share = system.basket_shares(prices, np.arange(family.table.markets.groups.count))
    if plan.sampled:
        size = family.table.consumers[baskets.row[baskets.first]]
        share = sample_choices(baskets.submarkets, share, size, plan.generator(seed))
    single = np.empty(len(family.table))
    listed = np.empty((2, len(bundles)))
    single[baskets.row[baskets.first[~larger]]] = share[~larger]
    listed[:, assortment.line[larger]] = share[larger], system.offer.basket_prices(prices)[larger]
    bundles["share"] = listed[0]
    if price in bundles:
        bundles[price] = np.where(bundles[price].isna(), np.nan, listed[1])
    return BasketData(plan.frame_with(single, prices), bundles)
