"""Small samples of sparse sales whose true shares are known, for the intervals that follow a fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import bundlereg as br

PLAIN = "share ~ price + x"
SIGMA = {"sigma[x]": 0.5}
SYNERGY = {"synergy[Intercept]": 1.0}
TASTES = {"random": "x", "integration": "hermite", "draws": 5}


@dataclass(frozen=True)
class SparseMarkets:
    """Four firms sell `products` to `consumers` in each market. A characteristic spreads their sales widely.

    `qualities` and `market_shocks` are the standard deviations of the parts of xi that a product or a market keeps.
    So many `stores` share each week's costs and xi. A buyer takes so many `units` on average.
    `kind` is the true model, with its `own` parameters and its `structure`. `model` and `fit` are further arguments.
    """

    methods: tuple[str, ...] = ("counts", "bounds")
    markets: int = 40
    products: int = 12
    consumers: int = 1000
    qualities: float = 0.0
    market_shocks: float = 0.0
    stores: int = 1
    units: float = 1.0
    kind: type[br.Model] = br.Logit
    own: dict[str, float] = field(default_factory=dict)
    structure: dict[str, Any] = field(default_factory=dict)
    instruments: str = "w"
    model: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)

    @property
    def truth(self) -> dict[str, float]:
        return {"Intercept": -1.5, "price": -1.2, "x": 1.0} | self.own

    def table(self, seed: int) -> pd.DataFrame:
        generator = np.random.default_rng(seed)
        rows = np.arange(self.markets * self.products)
        data = pd.DataFrame({"market": rows // self.products, "product": rows % self.products, "n": self.consumers})
        data["side"] = data["product"] // 6
        data = data.assign(firm=data["product"] % 4, nest=data["product"] % 3, week=data.market // self.stores)
        shared = data.week * self.products + data["product"]
        x, w, xi, other = generator.normal(size=(4, len(rows)))[:, shared]
        data = data.assign(x=x, w=w, price=3 + 0.4 * w + 0.1 * xi + 0.1 * other, xi=0.3 * xi)
        data["xi"] += self.qualities * generator.normal(size=self.products)[data["product"]]
        data["xi"] += self.market_shocks * generator.normal(size=self.markets)[data.market]
        return data

    def sample(self, seed: int) -> tuple[pd.DataFrame, br.Results]:
        """The sales of the consumers, and the true model at the true shares."""
        table = self.table(seed)
        given = {"params": self.truth, "xi": "xi", "size": "n", **self.structure}
        exact = self.kind.simulate(PLAIN, table, sample=False, **given)
        truth = self.kind(PLAIN, exact, size="n", **self.structure).fit(None, fixed=self.truth, steps=1)
        if self.kind is br.BundleLogit:
            return self.kind.simulate(PLAIN, table, seed=seed, **given), truth
        generator = np.random.default_rng([seed, 1])
        chances = exact.share.to_numpy().reshape(self.markets, -1) / self.units
        buyers = generator.multinomial(self.consumers, np.column_stack([chances, 1 - chances.sum(axis=1)]))[:, :-1]
        sold = buyers + generator.poisson((self.units - 1) * buyers)
        return table.assign(share=sold.ravel() / self.consumers), truth

    def unfitted(self, method: str, data: pd.DataFrame, **arguments: Any) -> br.Model:
        formula = f"{PLAIN} | {self.instruments}"
        arguments = {"size": "n"} | self.structure | self.model | arguments
        if method == "bounds":
            return br.ZeroShareBounds(formula, data, **arguments)
        return self.kind(formula, data, zeros="counts", **arguments)


DESIGNS = {
    "very sparse": SparseMarkets(("counts",), consumers=150),
    "product effects": SparseMarkets(qualities=0.7, model={"absorb": "product"}),
    "market effects": SparseMarkets(market_shocks=0.5, model={"absorb": "market"}),
    "shocks shared in a market": SparseMarkets(market_shocks=0.4, fit={"cluster": "market"}),
    "three stores a week": SparseMarkets(markets=75, stores=3, fit={"cluster": "week"}),
    "nests": SparseMarkets(
        kind=br.GNE, own={"mu[nest]": 0.3}, structure={"nests": "nest"}, instruments="w + nest_sums(x)"
    ),
    "2.5 units a buyer": SparseMarkets(("counts",), units=2.5),
    # The parameters of tastes and synergy are held, since a search in every resample would take too long.
    "tastes": SparseMarkets(("bounds",), kind=br.BLP, own=SIGMA, structure=TASTES, fit={"fixed": SIGMA}),
    "bundles": SparseMarkets(
        ("bounds",), kind=br.BundleLogit, own=SYNERGY, structure={"category": "side"}, fit={"fixed": SYNERGY}
    ),
}
