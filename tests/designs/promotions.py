"""Receipts unlike those of `sparse_designs`: promotions that move all of a product's packs, and rare mixed baskets."""

import itertools

import numpy as np
import pandas as pd

import bundlereg as br
from tests.designs.sparse_designs import RECEIPTS, shelf

TRUTH = {"price": -1.0, "lambda": 0.7}
#: A pack's units, and its mean utility beside a single unit's.
PACKS = {3: 0.3, 5: -0.4, 8: -1.0}


def offer(seed, markets, trips=(300,), products=8):
    """Every pair and triple of products is on offer, alone and with a pack of three. Most sell in few markets."""
    rng = np.random.default_rng([seed, 2])
    single = shelf(seed, markets, products, spread=0.5, noise=0.6).eval("price = price / 2")
    kinds = [(j,) * units for j in range(products) for units in PACKS]
    step = [PACKS[len(kind)] for kind in kinds]
    mixed = [*itertools.combinations(range(products), 2), *itertools.combinations(range(products), 3)]
    mixed += [(j, j, j, k) for j, k in itertools.permutations(range(products), 2)]
    step += list(rng.normal(-3.2, 1, len(mixed)))
    kinds += mixed
    units = np.array([np.bincount(kind, minlength=products) for kind in kinds])
    sizes = units.sum(axis=1)
    is_pack = (units > 0).sum(axis=1) == 1

    unit_price = single.price.to_numpy().reshape(markets, products)
    undiscounted = unit_price @ units.T
    usual_price = unit_price @ (units**0.88).T
    w = rng.normal(size=usual_price.shape) * is_pack  # each pack's own cost shifter
    price = np.maximum(usual_price + 0.6 * w, 0.1)
    utility = (single.xi - single.price - 2.6).to_numpy().reshape(markets, products) @ units.T
    level = utility / sizes + step + rng.normal(0, 0.2, price.shape)
    bundles = pd.DataFrame(
        {
            "market": np.repeat(np.arange(markets), len(kinds)),
            "bundle": pd.Series(kinds * markets, dtype=object),
            "price": np.where(is_pack, price, np.nan).ravel(),
            "w": w.ravel(),
            "synergy": (level - utility - undiscounted + usual_price).ravel(),
        }
    )
    groups = pd.DataFrame({"home": range(len(trips)), "trips": trips})
    return single.merge(groups, how="cross"), bundles.merge(groups[["home"]], how="cross")


def receipts(seed, markets, trips=(300,), sample=True, products=8, keep=None):
    """As `sparse_designs.receipts`: every pack is listed, and a mixed basket only where it was bought."""
    data, bundles = (table[table.market < (keep or markets)] for table in offer(seed, markets, trips, products))
    arguments = {"xi": "xi", "group": "home", "size": "trips", "seed": seed, "sample": sample}
    data, bundles = br.PONL.simulate(RECEIPTS, data, bundles=bundles, params=TRUTH | {"Intercept": -2.6}, **arguments)
    return data, bundles[(bundles.share > 0) | bundles.price.notna()]
