"""Markets of ten products in random nests, for tests of one nested logit against another."""

import numpy as np
import pandas as pd

import bundlereg as br

FORMULA = "share ~ price + x | w + nest_sums(x, w)"
LINEAR = {"Intercept": -1.0, "price": -1.0, "x": 1.0}
#: The same instruments for every fit, of which two describe the true nests.
SHARED = "share ~ price + x | w + nest_size + nest_x + blp(x)"
#: By design: the formula, the true nests, and those of the two fits. `all` is one nest for all products.
DESIGNS = {
    "true against one nest, same instruments": (SHARED, "a", "a", "all"),
    "true against one nest": (FORMULA, "a", "a", "all"),
    "equally wrong": (FORMULA, "a", "b", "c"),
    "both right": (FORMULA, None, "b", "c"),
}


def sample(seed, nests="a", markets=300, noise=0.5):
    """A nested logit with rho 0.5, or with no `nests` a logit. Prices rise with unobserved quality."""
    rng = np.random.default_rng(seed)
    rows = 10 * markets
    data = pd.DataFrame({"market": np.arange(rows) // 10, "product": np.arange(rows) % 10, "all": 1})
    data[["a", "b", "c"]] = rng.integers(0, 2, (rows, 3))
    data = data.assign(firm=data["product"])
    data = data.assign(x=rng.normal(size=rows), w=rng.uniform(size=rows), xi=rng.normal(0, noise, rows))
    data["price"] = 1 + 1.5 * data.w + 0.5 * data.xi + rng.normal(0, 0.1, rows)
    in_nest = data.groupby(["market", "a"]).x
    data = data.assign(nest_size=in_nest.transform("size"), nest_x=in_nest.transform("sum") - data.x)
    if nests is None:
        return br.Logit.simulate(FORMULA, data, params=LINEAR, xi="xi")
    return br.NestedLogit.simulate(FORMULA, data, params=LINEAR | {f"rho[{nests}]": 0.5}, xi="xi", nests=nests)
