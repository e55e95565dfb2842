"""Economies with a known truth, for every model, on which 95% intervals may fail."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import bundlereg as br

PRODUCTS = 8
LINEAR = {"Intercept": -0.5, "price": -1.2, "x": 0.8}
TASTES = {"integration": "hermite", "draws": 5}
#: Each model's class, its own parameters, and its arguments.
MODELS: dict[str, tuple[type[br.Model], dict[str, float], dict[str, Any]]] = {
    "Logit": (br.Logit, {}, {}),
    "NestedLogit": (br.NestedLogit, {"rho[a]": 0.4}, {"nests": "a"}),
    "GNE": (br.GNE, {"mu[a]": 0.3, "mu[b]": 0.2}, {"nests": ["a", "b"]}),
    "FIL": (br.FIL, {"gamma[0]": 0.03, "gamma[1]": 0.08}, {"proximity": "place", "degree": 1}),
    "BLP": (br.BLP, {"sigma[x]": 1.0}, {"random": "x"} | TASTES),
    "BundleLogit": (br.BundleLogit, {"synergy[Intercept]": 1.0}, {"category": "b"}),
    "PONL": (br.PONL, {"lambda": 0.7}, {}),
    "ZeroShareBounds": (br.ZeroShareBounds, {"Intercept": -2.0}, {"size": "n"}),
}
#: Instruments for each model's own parameters that do not come from the cost shifter.
OWN = {
    "NestedLogit": "nest_sums(x)",
    "GNE": "nest_sums(x)",
    "FIL": "nest_sums(x)",
    "BLP": "I(x^2) + rivals_spread",
    "BundleLogit": "others_x",
    "PONL": "rivals_x",
}

#: Stands for the arguments that a fit's warning advises.
ADVISED: dict[str, Any] = {"advised": True}


@dataclass(frozen=True)
class Design:
    """`strength` is the expected F of so many cost `shifters`, by default far above any threshold.

    `shared` names a column whose levels hold half the variance of xi and of the shifters. `fit` are the options of
    the fit under test, and `remedy` those that its `warning` advises; `kind` is then the advised kind of interval.
    A remedy of `ADVISED` is whatever the warning says. `persistence` is the correlation of a product's xi and shifters
    with those of the market before. With `cities`, so many markets make a period, and the instrument is Hausman's.
    `event` adds a dummy with no effect, which is on in so many markets. `explained` adds a trait of
    the products with no effect, for `explain_effects`. The study then judges that coefficient in place of price's.
    """

    models: tuple[str, ...] = tuple(MODELS)
    markets: int = 100
    products: int = PRODUCTS
    shifters: int = 1
    strength: float | None = None
    shared: str | None = None
    absorb: str | None = None
    instruments: tuple[str, ...] = ()
    truth: dict[str, dict[str, float]] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    warning: str | None = None
    remedy: dict[str, Any] | None = None
    kind: str = "normal"
    endogeneity: float = 0.27
    persistence: float = 0.0
    cities: int | None = None
    event: int = 0
    explained: bool = False

    def table(self, seed: int) -> pd.DataFrame:
        rng, n = np.random.default_rng(seed), self.markets * self.products
        data = pd.DataFrame({"market": np.arange(n) // self.products, "product": np.arange(n) % self.products})
        data = data.assign(firm=data["product"] % 4, a=rng.integers(0, 3, n), b=data["product"] // 4 % 2, n=2000)
        data = data.assign(
            x=rng.normal(size=n), place=rng.random(n), region=data.market % 20, maker=rng.integers(0, 40, n)
        )
        shocks = rng.normal(size=(n, 1 + self.shifters))
        if self.shared:
            codes = data[self.shared].to_numpy()
            shocks = (shocks + rng.normal(size=(codes.max() + 1, 1 + self.shifters))[codes]) / np.sqrt(2)
        by_market = shocks.reshape(self.markets, self.products, -1)
        for t in range(1, self.markets if self.persistence else 0):
            by_market[t] = self.persistence * by_market[t - 1] + np.sqrt(1 - self.persistence**2) * by_market[t]
        if self.cities:  # they have the same costs
            data["period"] = data.market // self.cities
            shocks[:, 1:] = shocks[data.period * self.cities * self.products + data["product"], 1:]
        if self.event:
            data["event"] = 1.0 * (data.market < self.event)
        if self.explained:
            data["trait"] = np.sqrt(data["product"])
        # Price's other variation has a standard deviation of about 0.3, and most of it goes with xi.
        size = 0.4 if self.strength is None else 0.3 * np.sqrt((self.strength - 1) * self.shifters / n)
        moved = size * shocks[:, 1:].sum(axis=1) / np.sqrt(self.shifters)
        data = data.assign(xi=0.3 * shocks[:, 0], **{f"w{k}": shocks[:, 1 + k] for k in range(self.shifters)})
        by_market, by_side = (data.groupby(keys).x.transform("sum") for keys in ("market", ["market", "b"]))
        data = data.assign(
            rivals_x=by_market - data.x, others_x=by_market - by_side, rivals_spread=data.x * (by_market - data.x)
        )
        return data.assign(price=3 + moved + self.endogeneity * shocks[:, 0] + 0.13 * rng.normal(size=n))

    def other_interval(self, res: br.Results) -> pd.Series | None:
        """The interval of the coefficient that is judged in place of price's, if there is one. Its truth is zero."""
        if self.explained:
            return res.explain_effects("trait").conf_int().loc["trait"]
        return res.conf_int().loc["event"] if self.event else None

    def sample(self, name: str, seed: int) -> tuple[br.Model, br.Results]:
        """The model to fit, and the truth as a result."""
        kind, own, arguments = MODELS[name]
        truth, arguments = LINEAR | {"Intercept": 1.0} | own | self.truth.get(name, {}), arguments | self.arguments
        data, plain = self.table(seed), "share ~ price + x"
        if kind is br.PONL:
            pairs = [(j, k) for j in range(self.products) for k in range(j + 1, min(j + 4, self.products))]
            offered = pd.DataFrame({"market": range(self.markets)}).merge(pd.DataFrame({"bundle": pairs}), how="cross")
            data, arguments["bundles"] = kind.simulate(
                plain, data, params=truth, xi="xi", bundles=offered.assign(synergy=2.5)
            )
            exact = data
        else:
            exact = kind.simulate(plain, data, params=truth, xi="xi", sample=False, **arguments)
            data = (
                kind.simulate(plain, data, params=truth, xi="xi", seed=seed, **arguments)
                if "size" in arguments
                else exact
            )
        shifters = ["hausman(price, by=period)"] if self.cities else [f"w{k}" for k in range(self.shifters)]
        instruments = " + ".join([*shifters, *([OWN[name]] if name in OWN else []), *self.instruments])
        model = kind(f"{plain}{' + event' * bool(self.event)} | {instruments}", data, absorb=self.absorb, **arguments)
        first = {key: value.query("market == 0") if key == "bundles" else value for key, value in arguments.items()}
        if kind is br.ZeroShareBounds:
            kind, first = br.BLP if "random" in first else br.Logit, {k: v for k, v in first.items() if k != "r_max"}
        rows = exact.query("market == 0") if self.products > len(truth) else exact
        return model, kind(plain, rows if "proximity" not in first else exact, **first).fit(None, fixed=truth, steps=1)


EQUALITIES = tuple(name for name in MODELS if name != "ZeroShareBounds")
BOUNDS = ("ZeroShareBounds",)
NEAR_ZERO: dict[str, Any] = {
    "truth": {"BLP": {"sigma[x]": 1.0, "sigma[place]": 0.05}},
    "arguments": {"random": "x + place", "draws": 3},
}
CHEAP = ("Logit", "GNE")
LASTING: dict[str, Any] = {
    "markets": 40,
    "products": 24,
    "persistence": 0.8,
    "truth": {name: {"Intercept": 0.0} for name in MODELS},
    "warning": "when clustered by product",
    "remedy": ADVISED,
}
TWO_CITIES: dict[str, Any] = {"cities": 2, "endogeneity": 0.5, "warning": "in another's instrument", "remedy": ADVISED}
ONE_EVENT: dict[str, Any] = {"markets": 60, "event": 1, "warning": "rest on at most", "remedy": ADVISED}
EXPLAINED: dict[str, Any] = {"markets": 40, "products": 24, "absorb": "product", "explained": True}
BY_MARKET, BOOTSTRAP = {"cluster": "market"}, {"cov_type": "bootstrap"}
DESIGNS = {
    "plain": Design(),
    "shocks shared in a market": Design(
        shared="market", warning="when clustered by market", remedy={"cluster": "market"}
    ),
    "bootstrap of clusters": Design(shared="maker", fit={"cov_type": "bootstrap", "cluster": "maker"}),
    "two steps, 20 clusters, 15 instruments": Design(
        EQUALITIES,
        shifters=15,
        shared="region",
        fit={"steps": 2, "cluster": "region"},
        warning="Use `steps=1`",
        remedy={"steps": 1, "cluster": "region"},
        kind="weak",
    ),
    "product effects, two markets": Design(
        EQUALITIES,
        markets=2,
        products=60,
        absorb="product",
        warning="Use `fit('HC1')`",
        remedy={"cov_type": "HC1"},
        truth={name: {"Intercept": -1.0} for name in MODELS}
        | {"FIL": {"Intercept": -1.0, "gamma[0]": 0.003, "gamma[1]": 0.01}, "BundleLogit": {"Intercept": -2.0}},
    ),
    "ten instruments, F near 12": Design(
        EQUALITIES, shifters=10, strength=12, warning="kind='weak'", remedy={}, kind="weak"
    ),
    "ten instruments, F near 3": Design(
        EQUALITIES, shifters=10, strength=3, warning="kind='weak'", remedy={}, kind="weak"
    ),
    "a sigma near zero": Design(("BLP",), instruments=("place", "I(place^2)"), **NEAR_ZERO),
    "the same, with no instrument for it": Design(("BLP",), warning="kind='weak'", remedy={}, kind="weak", **NEAR_ZERO),
    "a binding constraint": Design(
        ("NestedLogit", "GNE", "FIL", "PONL"),
        truth={
            "NestedLogit": {"rho[a]": 0.0},
            "GNE": {"mu[b]": 0.0},
            "FIL": {"gamma[0]": 0.0},
            "PONL": {"lambda": 1.0},
        },
        fit={"constrained": True},
    ),
    "shocks that last": Design(CHEAP, **LASTING),
    "shocks that last, clustered by market": Design(CHEAP, fit=BY_MARKET, **LASTING),
    "shocks that last, bootstrap": Design(("Logit",), fit=BOOTSTRAP, **LASTING),
    "a dummy in one market, clustered by market": Design(("Logit",), fit=BY_MARKET, **ONE_EVENT),
    "a dummy in one market, bootstrap": Design(("Logit",), fit=BOOTSTRAP, **ONE_EVENT),
    "two cities": Design(CHEAP, **TWO_CITIES),
    "two cities, bootstrap": Design(("Logit",), fit=BOOTSTRAP, **TWO_CITIES),
    "explained effects, clustered by market": Design(("Logit",), fit=BY_MARKET, **EXPLAINED),
    "explained effects, clustered by product": Design(("Logit",), fit={"cluster": "product"}, **EXPLAINED),
    "two-way bootstrap": Design(
        ("Logit",),
        markets=40,
        products=40,
        truth={"Logit": {"Intercept": -0.5}},
        fit=BOOTSTRAP | {"cluster": ["market", "product"]},
        warning="is conservative",
        remedy={"cluster": ["market", "product"]},
    ),
    "product effects": Design(BOUNDS, absorb="product", arguments={"r_max": 5}),
    "market effects": Design(BOUNDS, products=40, absorb="market", truth={"ZeroShareBounds": {"Intercept": -2.5}}),
}
