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


def tuna_size() -> None:
    """The paper's application: 200 items, a trend as a control, and cells of cost by item (its footnote 31)."""
    rng = np.random.default_rng(0)
    markets = 8000
    item = rng.permuted(np.tile(np.arange(200), (markets, 1)), axis=1)[:, :120].ravel()
    data = pd.DataFrame({"market": np.arange(len(item)) // 120, "product": item, "n": 20_000})
    data = data.assign(week=data.market % 400, cost=rng.uniform(size=len(data)), shock=rng.normal(0, 0.5, len(data)))
    data = data.assign(price=1 + data.cost + 0.3 * data.shock, xi=data.shock - 3.5 - 5 * (item / 199) ** 0.7)
    formula = "share ~ price + week | cost"
    data = br.Logit.simulate(formula, data, params={"price": -1.0, "week": -0.001}, xi="xi", **ARGUMENTS)
    model = br.ZeroShareBounds(formula, data, r_max=45, cells="cost", **ARGUMENTS)
    seconds, res = timed(model.fit, 1)
    assert abs(res.params["price"] + 1) < 0.1
    detail = f"{seconds:.0f} s with 200 draws; price {res.params['price']:.3f}, trend {res.params['week']:.4f}"
    report("ZeroShareBounds, 960,000 rows, 200 items and a trend: peak GB", resident_gb(), most=4, detail=detail)


def effects() -> None:
    """Dummies against absorbed effects, and the growth of the time with the number of market effects."""

    def sample(markets: int) -> pd.DataFrame:
        rng = np.random.default_rng(0)
        rows = np.arange(markets * 50)
        data = pd.DataFrame({"market": rows // 50, "product": rows % 50, "n": 2000, "w": rng.normal(size=len(rows))})
        data["xi"] = rng.normal(0, 0.3, len(rows))
        data["price"] = 5 + 0.5 * data.w + 0.3 * data.xi
        return br.Logit.simulate(FORMULA, data, params={"Intercept": 0, "price": -1.0}, xi="xi", size="n")

    def seconds(formula: str, data: pd.DataFrame, absorb: str | None) -> float:
        return timed(lambda: br.ZeroShareBounds(formula, data, size="n", absorb=absorb).fit(reps=50))[0]

    few = sample(200)
    ratio = seconds("share ~ price + C(product) | w", few, None) / seconds(FORMULA, few, "product")
    report("ZeroShareBounds: 50 dummies, in fits with the effect absorbed", ratio, most=2)
    ratio = seconds(FORMULA, sample(2000), "market") / seconds(FORMULA, few, "market")
    report("ZeroShareBounds: 2,000 market effects, in fits with 200", ratio, most=12)


if __name__ == "__main__":
    main(paper_size, tuna_size, effects)
