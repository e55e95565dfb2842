"""Designs on which one method for sparse sales is right and another is not. Each has a known truth."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import bundlereg as br
from tests.designs import sparse_designs


@dataclass(frozen=True)
class SparseDesign:
    """`simulate` maps a seed to the data. `truth` holds the parameters that are scored."""

    simulate: Callable[[int], pd.DataFrame]
    formula: str
    truth: dict
    model: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)

    def bounds(self, data, **arguments):
        return br.ZeroShareBounds(self.formula, data, size="n", **self.model | arguments)

    def counts(self, data, **arguments):
        kind = br.GNE if "nests" in self.model else br.Logit
        return kind(self.formula, data, size="n", zeros="counts", **self.model | arguments)


def sold(data, params, seed, **nests):
    """The sales of `n` consumers in each market, who choose independently."""
    kind = br.GNE if nests else br.Logit
    formula = "share ~ " + " + ".join(name for name in params if name in data)
    return kind.simulate(formula, data, params=params, xi="xi", size="n", seed=seed, **nests)


def forty(seed, markets=100, products=40, consumers=2000, endogeneity=0.3):
    """Forty products whose price moves with xi."""
    rows = np.arange(markets * products)
    w, x, xi = np.random.default_rng(seed).normal(0, [0.5, 0.5, 0.2], (len(rows), 3)).T
    data = pd.DataFrame({"market": rows // products, "product": rows % products, "firm": rows % 4, "w": w, "x": x})
    data = data.assign(xi=xi, price=3 + w + endogeneity * xi)
    data["n"] = np.broadcast_to(consumers, markets)[data.market]
    return sold(data, {"Intercept": -1, "price": -1.5, "x": 2}, seed)


def fifty(seed, markets=100, consumers=1000, spread=0.0, variance_slope=0.0):
    """The standard deviation of xi is proportional to exp(variance_slope * w)."""
    data = sparse_designs.shelf(seed, markets, 50, spread).assign(n=consumers)
    data["xi"] *= np.exp(variance_slope * data.w)
    return sold(data, {"Intercept": -3.0, "price": -1.0, "x": 0.5}, seed)


def in_lumps(seed, units=2.5, consumers=5000):
    """A buyer takes one unit, and a Poisson number more."""
    data = fifty(seed, consumers=consumers)
    buyers = (data.share * data.n).round()
    return data.assign(share=(buyers + np.random.default_rng([seed, 1]).poisson((units - 1) * buyers)) / data.n)


def with_market_effects(seed, consumers=10**7, markets=100):
    data = sparse_designs.shelf(seed, markets, 40).assign(n=consumers)
    data["xi"] += np.random.default_rng([seed, 1]).normal(0, 0.3, markets)[data.market]
    return sold(data, {"Intercept": -2.0, "price": -1.2, "x": 0.5}, seed)


def nested(seed, markets=300, stores=1, consumers=10**7):
    """Twelve products in four nests, at exogenous prices. So many `stores` share each week's costs and shocks."""
    rng, rows = np.random.default_rng(seed), np.arange(markets * 12)
    data = pd.DataFrame({"market": rows // 12, "product": rows % 12, "nest": rows % 4, "n": consumers})
    data = data.assign(week=data.market // stores, firm=data["product"] % 3)
    shared = data.week * 12 + data["product"]
    data["w"] = rng.normal(0, 0.15, len(rows))[shared]
    data["price"] = 4 + data.w + rng.normal(0, 0.25, len(rows))[shared]
    data["xi"] = rng.normal(0, 0.25, len(rows))[shared] + rng.normal(0, 0.2, markets)[data.market]
    return sold(data, {"Intercept": 1.0, "price": -1.0, "mu[nest]": 0.5}, seed, nests="nest")


IV = "share ~ price + x | w"
NESTED = "share ~ price | price + cost_sums(w)"
NESTS = {"nests": "nest", "absorb": "product"}
DESIGNS = {
    "large sales": SparseDesign(lambda seed: fifty(seed, consumers=20_000), IV, {"price": -1}),
    "18% zeros": SparseDesign(fifty, IV, {"price": -1}),
    "variance moves": SparseDesign(lambda seed: fifty(seed, consumers=20_000, variance_slope=0.3), IV, {"price": -1}),
    "lumps": SparseDesign(in_lumps, IV, {"price": -1}),
    "product effects, 56% zeros": SparseDesign(
        lambda seed: fifty(seed, 50, 240, spread=1), IV, {"price": -1}, {"absorb": "product"}
    ),
    "product dummies": SparseDesign(forty, "share ~ price + x + C(product) | w", {"price": -1.5}),
    "market effects": SparseDesign(with_market_effects, IV, {"price": -1.2}, {"absorb": "market"}),
    "market effects, sparse": SparseDesign(
        lambda seed: with_market_effects(seed, 2000), IV, {"price": -1.2}, {"absorb": "market"}
    ),
    "nests": SparseDesign(nested, NESTED, {"price": -1, "mu[nest]": 0.5}, NESTS),
    "nests, nine stores a week": SparseDesign(
        lambda seed: nested(seed, 900, stores=9), NESTED, {"price": -1, "mu[nest]": 0.5}, NESTS, {"cluster": "week"}
    ),
    "unequal sizes": SparseDesign(lambda seed: forty(seed, consumers=[100, 100_000] * 50), IV, {"price": -1.5}),
    "one market": SparseDesign(
        lambda seed: forty(seed, 1, 2000, 10**6), IV, {"price": -1.5}, fit={"cluster": "product"}
    ),
}
