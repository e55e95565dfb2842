"""One simulated economy for each kind of model. The contract suite and the input tests run over all of them."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import bundlereg as br
from tests.expected import cached, expecting

CARS = "share ~ price + hpwt + air + mpd + space | blp(hpwt, air, mpd) + nest_sums(hpwt, air, mpd)"
LINEAR = {"Intercept": -0.5, "price": -1.2, "x": 0.8}


def products(markets=150, fewest=5, most=12, seed=0, noise=0.2):
    """Markets of unequal size, whose costs rise with unobserved quality, so that price is endogenous."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(fewest, most + 1, markets)
    number = np.concatenate([rng.permutation(most)[:size] for size in sizes])
    n = len(number)
    data = pd.DataFrame({"market": np.repeat(np.arange(markets), sizes), "product": [f"p{k:02}" for k in number]})
    data["firm"] = np.array(list("ABCD"))[number % 4]
    data["a"], data["b"], data["c"] = number % 3, rng.choice(["u", "v"], n), rng.integers(0, 3, n)
    data["kids"], data["sugar"] = rng.random(n) < 0.4, rng.integers(0, 30, n)
    data["x"], data["w"], data["xi"] = rng.normal(size=n), rng.uniform(size=n), rng.normal(0, noise, n)
    data["half"] = data.c / 2
    data["cost"] = 1 + 1.5 * data.w + 0.5 * data.xi
    return data


@dataclass(frozen=True, eq=False)
class Case:
    """`per_price` names the parameters that are measured per unit of price, and `expects` the plain fit's warnings."""

    name: str
    kind: type
    instruments: str
    truth: dict
    arguments: dict = field(default_factory=dict)
    regressors: str = "price + x"
    per_price: tuple = ("price",)
    options: dict = field(default_factory=dict)
    precision: float = 0.25
    simulation: dict = field(default_factory=dict)
    exactness: float = 1e-8
    choke_price: float = 25.0
    allows_zeros: bool = False
    collinear_tolerance: float = 1e-6
    expects: tuple = ()

    @property
    def formula(self):
        return f"share ~ {self.regressors} | {self.instruments}"

    def data(self):
        return _simulated(self).copy()

    def sample(self, seed):
        """Other data from the same economy, with the arguments that go with it."""
        return self.simulate(seed), {}

    def shelves(self, seed):
        return products(seed=seed).assign(everyone=1e15)

    def simulate(self, seed=0):
        return self.kind.simulate(
            self.formula,
            self.shelves(seed),
            params=self.truth,
            xi="xi",
            cost="cost",
            **self.arguments | self.simulation,
        )

    def tables(self, data):
        """Arguments that go with a particular version of the data."""
        return {}

    def money(self, factor):
        """The arguments that change when every price is multiplied by `factor`."""
        return {}

    def size(self, data):
        """What each row's share is a share of."""
        return data[self.arguments["size"]] if "size" in self.arguments else pd.Series(1.0, data.index)

    def units(self, res, data):
        """Each product's units per consumer, at the prices in `data`."""
        return res.predict(data)

    def model(self, data=None, formula=None, **arguments):
        data = self.data() if data is None else data
        return self.kind(formula or self.formula, data, **self.arguments | self.tables(data) | arguments)

    def fit(self, data=None, **arguments):
        if data is None and not arguments:
            return _fitted(self)
        return self.model(data, **arguments).fit(**self.options)


def random_baskets(data, each=12, seed=0):
    """Some baskets of two to four units in each market, with their synergies."""
    rng, rows = np.random.default_rng(seed), []
    for market, labels in data.groupby("market")["product"].unique().items():
        drawn = {tuple(sorted(rng.choice(np.array(labels, object), rng.integers(2, 5)))) for _ in range(each)}
        rows += [(market, bundle, 2.5 * (len(bundle) - 1) + rng.normal(0, 0.3)) for bundle in sorted(drawn)]
    return pd.DataFrame(rows, columns=["market", "bundle", "synergy"])


class BasketCase(Case):
    def sample(self, seed):
        data, bundles = self.simulate(seed)
        return data, {"bundles": bundles}

    def simulate(self, seed=0):
        data = products(seed=seed)
        arguments = self.arguments | {"bundles": random_baskets(data)}
        return self.kind.simulate(self.formula, data, params=self.truth, xi="xi", cost="cost", **arguments)

    def data(self):
        return _simulated(self).data.copy()

    def tables(self, data):
        bundles = _simulated(self).bundles
        relabelled = isinstance(data["market"].to_list()[0], str)
        return {"bundles": bundles.assign(market=bundles.market.map("m{:03}".format)) if relabelled else bundles}

    def units(self, res, data):
        larger = res.predict_bundles(data).explode("bundle").groupby(["market", "bundle"]).share.sum()
        return res.predict(data) + larger.reindex(list(zip(data.market, data["product"])), fill_value=0).to_numpy()


class HouseholdCase(Case):
    """Most households of the odd markets have children, and few of the others."""

    def sample(self, seed):
        return (data := self.simulate(seed)), self.tables(data)

    def simulate(self, seed=0):
        data = products(seed=seed).eval("odd = market % 2")
        arguments = self.arguments | self.tables(data)
        return self.kind.simulate(self.formula, data, params=self.truth, xi="xi", cost="cost", **arguments)

    def tables(self, data):
        markets = pd.DataFrame({name: data[name].to_list() for name in ("market", "odd")}).drop_duplicates()
        agents = markets.merge(pd.DataFrame({"children": [0, 1]}), how="cross")
        return {"agents": agents.assign(weight=0.1 + 0.8 * (agents.odd == agents.children)).drop(columns="odd")}


class PackCase(BasketCase):
    """Two groups of households. Firms price packs of two and three units, and mixed baskets cost the sum of theirs."""

    def simulate(self, seed=0):
        groups = pd.DataFrame({"group": ["large", "small"], "trips": [3000, 1000]})
        shelves, rng = products(60, seed=seed), np.random.default_rng(seed)
        packs = [(row.market, (row.product,) * n) for row in shelves.itertuples() for n in (2, 3) if rng.random() < 0.5]
        packs = pd.DataFrame(packs, columns=["market", "bundle"]).assign(price=1.0)
        mixed = random_baskets(shelves, 4)[["market", "bundle"]]
        offered = pd.concat([packs, mixed[mixed.bundle.map(set).map(len) > 1]]).merge(groups[["group"]], how="cross")
        offered["synergy"] = 2.5 * (offered.bundle.map(len) - 1) + rng.normal(0, 0.3, len(offered))
        data, arguments = shelves.merge(groups, how="cross"), self.arguments | {"bundles": offered, "sample": False}
        return self.kind.simulate(self.formula, data, params=self.truth, xi="xi", cost="cost", **arguments)

    def units(self, res, data):
        larger = res.predict_bundles(data).explode("bundle").groupby(["market", "group", "bundle"]).share.sum()
        rows = list(zip(data.market, data.group, data["product"]))
        return res.predict(data) + larger.reindex(rows, fill_value=0).to_numpy()

    def money(self, factor):
        bundles = _simulated(self).bundles
        return {"bundles": bundles.assign(price=factor * bundles.price)}


class BreakfastCase(Case):
    """Two cereals and three milks: few enough that every pair can have an effect of its own."""

    def shelves(self, seed):
        data = products(fewest=5, most=5, seed=seed)
        data["aisle"] = np.where(data["product"] < "p02", "cereal", "milk")
        for k in range(5):  # a product's x is an instrument for each bundle that holds it
            partner = (data.aisle == "milk") == (k < 2)
            data[f"x_{k}"] = partner * (data.x * (data["product"] == f"p0{k}")).groupby(data.market).transform("sum")
        return data


class SizeCase(Case):
    """Prices are per pound, and a purchase weighs more in one category, so each has its own potential sales."""

    def shelves(self, seed):
        data = products(60, seed=seed)
        data["pounds"] = data.b.map({"u": 0.5, "v": 1.5})
        return data.assign(potential=(1000 + 10 * data.market) * data.pounds, cost=data.cost / data.pounds)


class BudgetCase(Case):
    def money(self, factor):
        return {"budget": factor * self.arguments["budget"]}

    def units(self, res, data):
        return res.predict(data) * self.arguments["budget"] / data.price


class Untidy:
    """A case's first markets under a seeded mix of absorbed effects, gaps, zeros, fixed parameters and other names."""

    def __init__(self, case, seed):
        rng, data = np.random.default_rng([seed, *case.name.encode()]), case.data().query("market < 40")
        self.case, self.arguments = case, {"absorb": [None, "product", ["product", "c"], "firm:c"][rng.integers(4)]}
        if self.arguments["absorb"] == "firm:c":
            data, self.arguments["absorb"] = data.assign(maker=data.firm), "maker:c"
        data["w"] = data.w.mask(rng.random(len(data)) < rng.choice([0, 0.03]))
        self.fixed = {name: value for name, value in case.truth.items() if name != "Intercept" and rng.random() < 0.4}
        self.fixed |= {name: value for name, value in case.truth.items() if name.startswith(("sigma", "synergy", "pi"))}
        unsold = (rng.random(len(data)) < 0.05) & (seed > 0) & (case.name not in ("bounds", "counts"))
        data["share"] = self.shares = data.share.mask(unsold, 0)
        if unsold.any() and not case.allows_zeros:
            self.arguments["zeros"] = ["drop", "laplace"][
                seed == 2 and case.kind is not br.BundleLogit and case.name != "budget"
            ]
        if self.arguments.get("zeros") == "laplace":
            data, self.arguments["size"] = data.assign(people=5000), "people"
            self.shares = (5000 * data.share + 1) / (5001 + data.groupby("market").share.transform("size"))
        roles = {"market": "week", "product": "upc", "firm": "owner", "price": "p", "share": "s"}
        self.column = {role: name if rng.random() < 0.5 else role for role, name in roles.items()}
        self.tables = {
            k: of.query("market < 40").rename(columns=self.column | {"share": "share"})
            for k, of in case.tables(data).items()
        }
        self.data = data.rename(columns=self.column).sample(frac=1, random_state=seed)
        self.shares = self.shares[self.data.index]

    def renamed(self, value):
        if isinstance(value, list):
            return [self.renamed(part) for part in value]
        words = "|".join(self.column)
        return re.sub(rf"\b({words})\b", lambda word: self.column[word[0]], value) if isinstance(value, str) else value

    def fit(self, data=None, more="", fixed=None):
        case = self.case
        arguments = {name: self.renamed(value) for name, value in (case.arguments | self.arguments).items()}
        arguments |= self.tables | {role: name for role, name in self.column.items() if role != "share"}
        formula = self.renamed(f"share ~ {case.regressors} + sugar{more} | {case.instruments}")
        fixed = {self.renamed(name): value for name, value in self.fixed.items()} if fixed is None else fixed
        model = case.kind(formula, self.data if data is None else data, **arguments)
        return model.fit(None, fixed=fixed, constrained=True)


@cached()
def _simulated(case):
    return case.simulate()


@cached()
def _fitted(case):
    with expecting(*case.expects):
        return case.model().fit(**case.options)


SUMS = "w + nest_sums(x, w)"
CASES = [
    Case("logit", br.Logit, "w + blp(x)", LINEAR),
    Case("nested", br.NestedLogit, SUMS, LINEAR | {"rho[a]": 0.3, "rho[b]": 0.55}, {"nests": ["a", "b"]}),
    Case("gne", br.GNE, SUMS, LINEAR | {"mu[a]": 0.3, "mu[b]": 0.2, "mu[c]": 0.25}, {"nests": ["a", "b", "c"]}),
    Case(
        "gne-terms",
        br.GNE,
        SUMS,
        LINEAR | {"mu[b=u]": 0.1, "mu[b=v]": 0.3, "mu[member(kids)]": 0.2, "mu[ordered(sugar, width=3)]": 0.1},
        {"nests": ["each(b)", "member(kids)", "ordered(sugar, width=3)"]},
    ),
    Case(
        "gne-fractions",
        br.GNE,
        SUMS,
        LINEAR | {"mu[a]": 0.3, "mu[member(half, outside=0.5)]": 0.4},
        {"nests": ["a", "member(half, outside=0.5)"]},
    ),
]
#: It stands apart from `CASES`, whose tests write plain `price` in their formulas.
BUDGET = BudgetCase(
    "budget",
    br.GNE,
    SUMS,
    {"Intercept": -0.5, "log(price)": -2.5, "x": 0.8, "mu[a]": 0.3},
    {"nests": "a", "budget": 5},
    regressors="log(price) + x",
    per_price=(),
)
RIVALS = "w + I(w^2) + I(x^2) + x:w + blp(x, w) + differentiation(x, w)"
CASES += [
    Case(
        "blp",
        br.BLP,
        RIVALS,
        LINEAR | {"sigma[price]": 0.25, "sigma[x]": 0.8},
        {"random": "price + x", "integration": "hermite", "draws": 3},
        per_price=("price", "sigma[price]"),
    ),
    Case(
        "bundles",
        br.BundleLogit,
        RIVALS + " + blp(C(b)):C(b)",
        LINEAR | {"Intercept": 0.5, "synergy[Intercept]": 1.0, "sigma[x]": 0.7},
        {"bundles": "across", "category": "b", "random": "x", "integration": "hermite", "draws": 5},
        precision=0.5,
    ),
    HouseholdCase(
        "bundles-households",
        br.BundleLogit,
        "w + blp(x, w) + blp(C(b), x, w):C(b) + cost_sums(w) + odd + odd:blp(C(b)):C(b)",
        LINEAR | {"Intercept": 0.5, "synergy[Intercept]": 0.5, "pi[synergy:children]": 1.0},
        {"category": "b", "demographics": {"synergy": "children"}},
    ),
    # So many consumers that the adjusted shares, which results use, are the observed ones to the contract's precision.
    Case(
        "bounds",
        br.ZeroShareBounds,
        "w + nest_sums()",
        LINEAR | {"mu[a]": 0.3},
        {"nests": "a", "size": "everyone"},
        options={"reps": 39},
        allows_zeros=True,
        simulation={"sample": False},
    ),
    Case(
        "fil",
        br.FIL,
        SUMS,
        LINEAR | {"gamma[0]": 0.01, "gamma[1]": 0.03, "gamma[2]": 0.09},
        {"proximity": "sugar", "degree": 2},
    ),
    Case(
        "fil-nests",
        br.FIL,
        SUMS,
        LINEAR
        | {"gamma[sugar:0]": 0.02, "gamma[sugar:1]": 0.02, "gamma[sugar:2]": 0.05, "gamma[half:1]": 0.015}
        | {"mu[a]": 0.15, "mu[member(kids)]": 0.1},
        {"proximity": ["sugar", "half"], "degree": [2, 1], "nests": ["a", "member(kids)"]},
    ),
    Case(
        "counts",
        br.GNE,
        SUMS,
        LINEAR | {"mu[a]": 0.3, "mu[b]": 0.2},
        {"nests": ["a", "b"], "size": "everyone", "zeros": "counts"},
        allows_zeros=True,
        simulation={"sample": False},
    ),
    BasketCase(
        "ponl",
        br.PONL,
        SUMS,
        LINEAR | {"lambda[0]": 0.5, "lambda[1]": 0.7, "lambda[2]": 0.9},
        {"nesting": "a"},
        allows_zeros=True,
    ),
]
#: These too are for the contract suite alone: most have a shelf of their own, or no plain `price`.
PAIRS = {"p00 + p02": 1.5, "p00 + p03": 0.5, "p00 + p04": 2, "p01 + p02": 1, "p01 + p03": 1.5, "p01 + p04": 0}
EFFECTS = BreakfastCase(
    "bundles-effects",
    br.BundleLogit,
    "w + cost_sums(w) + " + " + ".join(f"x_{k}:C(product)" for k in range(5)),
    LINEAR | {"Intercept": 1.5} | {f"synergy[C(bundle)[{pair}]]": value for pair, value in PAIRS.items()},
    {"category": "aisle", "synergy": "0 + C(bundle)"},
    precision=0.5,
    expects=("weak-instruments",),
)
SIZES = SizeCase(
    "bundles-sizes",
    br.BundleLogit,
    "w + blp(x, w) + blp(C(b), x, w):C(b)",
    {"Intercept": 0.5, "price:pounds": -1.2, "x": 0.8, "synergy[Intercept]": 1.0},
    {"category": "b", "size": "potential"},
    regressors="price:pounds + x",
    per_price=("price:pounds",),
    simulation={"sample": False},
    choke_price=50.0,
)
TASTE = Case(
    "bundles-taste",
    br.BundleLogit,
    "w + blp(x, w) + blp(C(b), x, w):C(b) + cost_sums(w)",
    LINEAR | {"Intercept": 1.5, "synergy[Intercept]": 1.0, "sigma[synergy]": 1.5},
    {"category": "b", "random": "synergy", "integration": "hermite", "draws": 5},
)
PACKS = PackCase(
    "ponl-packs",
    br.PONL,
    "w:C(group) + nest_sums(x, w)",
    {"Intercept": -0.5, "price:C(group)[large]": -1.4, "price:C(group)[small]": -1.0, "x": 0.8, "lambda": 0.7},
    {"group": "group", "size": "trips"},
    regressors="price:C(group) + x",
    per_price=("price:C(group)[large]", "price:C(group)[small]"),
    allows_zeros=True,
)
BY_NAME = {case.name: case for case in [*CASES, BUDGET, EFFECTS, SIZES, TASTE, PACKS]}
