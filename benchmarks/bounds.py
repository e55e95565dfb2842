"""ZeroShareBounds at the size of Gandhi, Lu and Shi's (2023) application."""

import numpy as np
import pandas as pd
from measure import main, report, resident_gb, timed

import bundlereg as br

FORMULA = "share ~ price | w"
ARGUMENTS = {"size": "n", "absorb": "product"}


def shelves() -> pd.DataFrame:
    """960,000 rows: 16,000 markets, each with 60 of 280 products."""
    rng, markets = np.random.default_rng(0), 16_000
    product = rng.permuted(np.tile(np.arange(280), (markets, 1)), axis=1)[:, :60].ravel()
    data = pd.DataFrame({"market": np.arange(len(product)) // 60, "product": product, "n": 20_000})
    data = data.assign(w=rng.uniform(size=len(data)), shock=rng.normal(0, 0.5, len(data)))
    data = data.assign(price=1 + data.w + 0.3 * data.shock, xi=data.shock - 3.5 - 5 * (product / 279) ** 0.7)
    return br.Logit.simulate(FORMULA, data, params={"price": -1.0}, xi="xi", **ARGUMENTS)


def paper_size() -> None:
    data = shelves()
    positive = data.assign(share=data.share + 1e-5)
    logit = timed(lambda: br.Logit(FORMULA, positive, **ARGUMENTS).fit())[0]
    point, res = timed(lambda: br.ZeroShareBounds(FORMULA, data, r_max=45, **ARGUMENTS).fit(None))
    assert abs(res.params["price"] + 1) < 0.1
    detail = (
        f"{point:.2f} s against {logit:.2f} s; {(data.share == 0).mean():.0%} zeros, price {res.params['price']:.3f}"
    )
    report("ZeroShareBounds, 960,000 rows: the estimate, in Logit fits", point / logit, most=10, detail=detail)
    draw = timed(lambda: res.bootstrap(lambda fit: fit.params, reps=20), 1)[0] / 20
    report("ZeroShareBounds: a bootstrap draw, as a fraction of the estimate", draw / point, most=0.333)
    report("ZeroShareBounds: peak GB", resident_gb(), most=3)


if __name__ == "__main__":
    main(paper_size)
