"""The two tables that PONL generates."""

from typing import Any

import numpy as np

from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.receipts import BasketData
from bundlereg.demand.overlap import OverlapSystem
from bundlereg.errors import DataError
from bundlereg.models import simulation


def simulate(
    kind: Any, formula: str, data: Any, params: Any, xi: Any, cost: Any, seed: int, given: dict[str, Any]
) -> BasketData:
    """See `PONL.simulate`."""
    bundles, price = as_frame(given.get("bundles"), "bundles"), given.get("price", "price")
    synergy = Columns(bundles).numbers("synergy") if "synergy" in bundles else np.zeros(len(bundles))
    if np.isinf(synergy).any():
        raise DataError("In `bundles`, a synergy is infinite. Leave out a basket that nobody buys.")
    stand_in = bundles.assign(share=0.25 / len(bundles))
    draft = simulation.draft(kind, formula, data, params, xi, cost, given | {"bundles": stand_in})
    model: Any = draft.economy.model
    assortment, larger = model.assortment, ~model.assortment.alone
    model._given_synergy = np.where(larger, np.nan_to_num(synergy)[assortment.line], 0)
    if cost is not None:
        # A mixed basket costs the sum of its packs, and a pack's search starts from linear prices.
        assortment.surcharge[:] = 0
        packed = ~np.isnan(assortment.pack_price)
        assortment.pack_price[packed] = (assortment.baskets.count * model.table.price[assortment.baskets.row])[packed]
    prices, _ = draft.solve()
    system, baskets = draft.economy.system, assortment.baskets
    assert isinstance(system, OverlapSystem)
    share = system.basket_shares(prices, np.arange(model.table.markets.groups.count))
    if draft.sampled:
        size = model.table.size[baskets.row[baskets.starts[:-1]]]
        share = simulation.sample_choices(baskets.audiences, share, size, np.random.default_rng(seed))
    single, listed = np.empty(len(model.table)), np.empty((2, len(bundles)))
    single[baskets.row[baskets.starts[:-1][~larger]]] = share[~larger]
    listed[:, assortment.line[larger]] = share[larger], system.offer.basket_prices(prices)[larger]
    bundles["share"] = listed[0]
    if price in bundles:
        bundles[price] = np.where(bundles[price].isna(), np.nan, listed[1])
    return BasketData(draft.frame_with(single, prices), bundles)
