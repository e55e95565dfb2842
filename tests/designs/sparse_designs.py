"""Sparse sales data with a known truth, for the studies, tests and benchmarks of small counts."""

import itertools

import numpy as np
import pandas as pd

import bundlereg as br

LOGIT = "share ~ price + x | w"
RECEIPTS = "share ~ price | w"
RECEIPTS_TRUTH = {"price": -1.0, "lambda": 0.88}


def shelf(seed: int, markets: int, products: int, spread: float = 0.0, noise: float = 0.5) -> pd.DataFrame:
    """Products whose price rises with unobserved quality. `spread` is that of their lasting qualities."""
    rng, n = np.random.default_rng(seed), markets * products
    data = pd.DataFrame({"market": np.arange(n) // products, "product": np.arange(n) % products})
    data = data.assign(
        firm=data["product"] % 4, segment=data["product"] % 3, x=rng.normal(size=n), w=rng.normal(size=n)
    )
    xi = rng.normal(0, noise, n)
    data["price"] = 3 + 0.5 * data.w + 0.5 * xi + rng.normal(0, 0.2, n)
    return data.assign(xi=xi + rng.normal(0, spread, products)[data["product"]])


def logit(seed: int, markets: int, consumers: int, spread: float = 0.0, mu: float = 0.0) -> pd.DataFrame:
    """Fifty products a market, with a price slope of -1. With `mu`, they are nested by segment."""
    data, truth = shelf(seed, markets, 50, spread).assign(n=consumers), {"Intercept": -3.0, "price": -1.0, "x": 0.5}
    return br.GNE.simulate(
        LOGIT, data, params=truth | {"mu[segment]": mu}, xi="xi", nests="segment", size="n", seed=seed
    )


def offer(seed: int, markets: int, trips: tuple[int, ...] = (1450,), products: int = 30) -> tuple[pd.DataFrame, ...]:
    """Products and baskets shaped like Table 1 of Iaria and Wang (2022), with a household group for each of `trips`.

    About a quarter of trips buy, nine in ten of those take several units, and one in ten of these mix products.
    Each pack has a cost shifter `w` of its own.
    """
    rng = np.random.default_rng([seed, 1])
    single = shelf(seed, markets, products, spread=0.5, noise=0.3).eval("price = price / 2")
    kinds = [(j,) * units for j in range(products) for units in (2, 4, 6, 12)]
    pairs = list(itertools.combinations(range(products), 2))
    kinds += [pairs[k] * 2 for k in np.random.default_rng(0).choice(len(pairs), min(len(pairs), 120), replace=False)]
    units = np.array([np.bincount(kind, minlength=products) for kind in kinds])
    sizes, mixed = units.sum(axis=1), (units > 0).sum(axis=1) > 1
    price = single.price.to_numpy().reshape(markets, products) @ units.T
    w = rng.normal(size=price.shape) * ~mixed
    packs = price * sizes**-0.1
    # Synergies leave a basket a fixed step from its members' mean utility, and a shock of its own.
    utility = (single.xi - single.price - 5.7).to_numpy().reshape(markets, products) @ units.T
    level = utility / sizes + np.where(mixed, -1.1, 0.75) + rng.normal(0, 0.3, price.shape)
    bundles = pd.DataFrame(
        {
            "market": np.repeat(np.arange(markets), len(kinds)),
            "bundle": pd.Categorical.from_codes(
                np.tile(np.arange(len(kinds)), markets), pd.Index(kinds, tupleize_cols=False)
            ),
            "price": np.where(mixed, np.nan, np.maximum(packs + 0.4 * w, 0.1)).ravel(),
            "w": w.ravel(),
        }
    )
    paid = np.where(mixed, packs[:, : 4 * products : 4] @ units.T / 2, packs)
    bundles["synergy"] = (level - utility - price + paid).ravel()
    groups = pd.DataFrame({"home": range(len(trips)), "trips": trips})
    return single.merge(groups, how="cross"), bundles.merge(groups[["home"]], how="cross")


def receipts(
    seed: int,
    markets: int,
    trips: tuple[int, ...] = (1450,),
    sample: bool = True,
    products: int = 30,
    keep: int | None = None,
) -> tuple[pd.DataFrame, ...]:
    """`PONL`'s tables for all markets, or the first to `keep`. A mixed basket that nobody bought is not listed."""
    data, bundles = (table[table.market < (keep or markets)] for table in offer(seed, markets, trips, products))
    arguments = {"xi": "xi", "group": "home", "size": "trips", "seed": seed, "sample": sample}
    data, bundles = br.PONL.simulate(
        RECEIPTS, data, bundles=bundles, params=RECEIPTS_TRUTH | {"Intercept": -5.7}, **arguments
    )
    return data, bundles[(bundles.share > 0) | bundles.price.notna()]
