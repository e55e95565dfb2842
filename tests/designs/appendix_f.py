"""The design of Appendix F of Iaria and Wang (2022). The second argument of its N(m, v) is a standard deviation."""

import itertools

import numpy as np
import pandas as pd

import bundlereg as br

PRODUCTS = 10
FORMULA = (
    "share ~ 0 + C(product) + x + price"
    " | I(x^2) + I(x^3) + z + I(z^2) + I(z^3) + x:z + I(x^2):z + x:I(z^2) + nest_sums(x, z)"
)
TRUTH = pd.Series(
    {f"C(product)[{j}]": 1.0 for j in range(PRODUCTS)}
    | {"x": 2.0, "price": -2.0}
    | {f"lambda[{j}]": 0.4 for j in range(PRODUCTS)}
)


def simulate(markets: int, most_units: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng, n = np.random.default_rng(seed), markets * PRODUCTS
    data = pd.DataFrame({"market": np.arange(n) // PRODUCTS, "product": np.arange(n) % PRODUCTS, "firm": 0})
    data = data.assign(x=np.exp(rng.normal(1, 0.1, n)), z=np.exp(rng.normal(1, 0.1, n)), xi=rng.normal(0, 0.2, n))
    kinds = [
        b for size in range(2, most_units + 1) for b in itertools.combinations_with_replacement(range(PRODUCTS), size)
    ]
    bundle = pd.Categorical.from_codes(np.tile(np.arange(len(kinds)), markets), pd.Index(kinds, tupleize_cols=False))
    bundles = pd.DataFrame({"market": np.repeat(np.arange(markets), len(kinds)), "bundle": bundle})
    bundles["synergy"] = rng.normal(0, 0.1, len(bundles))
    return br.PONL.simulate(FORMULA, data, params=TRUTH, xi="xi", cost="z", bundles=bundles, nesting="product")


def infeasible(model: br.PONL, data: pd.DataFrame, bundles: pd.DataFrame) -> pd.Series:
    """2SLS on the true within-nest shares, which equation 10 gives from the true utilities."""
    outside = 1 - data.groupby("market").share.sum() - bundles.groupby("market").share.sum()
    y = np.log(data.share / data.market.map(outside)).to_numpy()
    within = (y - (1 + 2 * data.x - 2 * data.price + data.xi).to_numpy()) / 0.6
    x = np.column_stack([model.internals.sample.design.x, within[:, None] * pd.get_dummies(data["product"]).to_numpy()])
    z = np.column_stack([model.internals.sample.design.x[:, :-1], model.internals.sample.design.z])
    z /= np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    estimate = np.linalg.lstsq(z @ np.linalg.lstsq(z, x, rcond=1e-11)[0], y)[0]
    return pd.Series(np.append(estimate[:-PRODUCTS], 1 - estimate[-PRODUCTS:]), TRUTH.index)


def trial(markets: int, most_units: int, seed: int) -> pd.DataFrame:
    data, bundles = simulate(markets, most_units, seed)
    model = br.PONL(FORMULA, data, bundles=bundles, nesting="product")
    try:
        res = model.fit()
    except br.InvalidModelError:  # a lambda fell to zero
        res = model.fit(constrained=True)
    assert res.converged
    covers = (res.conf_int()[0] <= TRUTH) & (res.conf_int()[1] >= TRUTH)
    found = {"c2sls": res.params, "infeasible": infeasible(model, data, bundles), "bse": res.bse, "covers": covers}
    if most_units == 3:
        both = bundles.astype({"bundle": object}).merge(res.synergies(), on=["market", "bundle"])
        found["synergies"] = np.median((both.synergy_x - both.synergy_y) ** 2)
    return pd.DataFrame(found)
