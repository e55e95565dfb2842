"""Sparse sales under bundle demand, and the bounds on their mean utilities."""

from typing import Any

import numpy as np
import pandas as pd

import bundlereg as br

TRUTH = {"Intercept": -5.0, "x": 1.5, "synergy[Intercept]": 1.5}
KINDS: dict[str, dict[str, Any]] = {
    "across": {"bundles": "across", "category": "category"},
    "distinct": {"bundles": "distinct"},
    "baskets": {"bundles": "baskets"},
}


def sample(seed: int, kind: str, markets: int = 300, size: int = 1000, **arguments: Any) -> pd.DataFrame:
    """Six products in two categories. A fifth of the rows sell well, and `other` sums x over the other category's."""
    rng, row = np.random.default_rng(seed), np.arange(6 * markets)
    data = pd.DataFrame({"market": row // 6, "product": row % 6, "category": row % 2, "n": size})
    good = rng.random(len(row)) < 0.2
    data = data.assign(x=np.where(good, 2, -1) + rng.uniform(-1, 1, len(row)), xi=rng.normal(0, 0.3, len(row)))
    pull = np.exp(1.5 * data.x)
    data["other"] = pull.groupby(data.market).transform("sum") - pull.groupby([data.market, data.category]).transform(
        "sum"
    )
    return br.BundleLogit.simulate(
        "share ~ x", data, params=TRUTH, xi="xi", size="n", seed=seed, **KINDS[kind], **arguments
    )


def bounds(data: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Each row's two bounds at the true synergy, less its true mean utility."""
    adjusted = data.share + 1 / (6 * data.n)
    resid = br.BundleLogit("share ~ x", data.assign(share=adjusted), **KINDS[kind]).fit(None, fixed=TRUTH).resid
    added = {"lower": 2**-52, "upper": 2}
    return pd.DataFrame(
        {end: resid - data.xi + np.log((data.share + k / data.n) / adjusted) for end, k in added.items()}
    )
