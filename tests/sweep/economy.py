"""A small economy for each model, and the views of it that must all give the same answers."""

import contextlib
import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

import bundlereg as br
from tests.cases import products, random_baskets

CONSUMERS = 4000
LINEAR = {"Intercept": -0.5, "price": -1.2, "x": 0.8, "v": 0.3}
HERMITE = {"integration": "hermite", "draws": 3}
RIVALS = "w + I(w^2) + I(x^2) + x:w + blp(x, w) + differentiation(x, w)"
#: By model: its instruments, its own parameters, and its arguments.
MODELS = {
    "Logit": ("w + blp(x)", {}, {}),
    "NestedLogit": ("w + nest_sums(x, w)", {"rho[a]": 0.4}, {"nests": "a"}),
    "GNE": ("w + nest_sums(x, w)", {"mu[a]": 0.3, "mu[b]": 0.2}, {"nests": ["a", "b"]}),
    "FIL": ("w + nest_sums(x, w)", {"gamma[0]": 0.03, "gamma[1]": 0.09}, {"proximity": "sugar", "degree": 1}),
    "BLP": (RIVALS, {"sigma[x]": 0.8}, {"random": "x"} | HERMITE),
    "BundleLogit": (RIVALS + " + cost_sums(w)", {"synergy[Intercept]": 1.0}, {"bundles": "across", "category": "b"}),
    "PONL": ("w + nest_sums(x, w)", {"lambda": 0.7}, {}),
    "ZeroShareBounds": ("w", {}, {"size": "n"}),
}
#: Columns in money, and columns of labels with the labels of another spelling, type and order.
MONEY = ["price", "known_cost", "held_price", "levy", "least_price", "most_price"]
OTHER_LABELS = {
    "product": {f"p{k:02}": 70 - k for k in range(7)},
    "firm": {"A": 9, "B": 7, "C": 8, "D": 1},
    "buyer": {"A": 9, "B": 7, "C": 8, "D": 1},
    "a": {0: "z é", 1: "y", 2: "X"},
    "b": {"u": 2.5, "v": 1.5},
    "market": {k: pd.Timestamp("2020-01-06") + pd.Timedelta(weeks=k) for k in range(60)},  # draws go by its order
}


@cache
def simulated(name):
    """The model's table at a Bertrand equilibrium, with columns for every option, and any table of baskets."""
    rng = np.random.default_rng(1)
    data = products(60, fewest=5, most=7, seed=1)
    rows = len(data)
    data = data.assign(v=rng.normal(size=rows), n=CONSUMERS, weight=rng.uniform(0.5, 2, rows))
    data["cost"] += rng.normal(0, 0.1, rows)
    _, own, arguments = MODELS[name]
    given = {"params": LINEAR | own, "xi": "xi", "cost": "cost"} | arguments
    bundles = None
    if name == "PONL":
        offered = random_baskets(data, each=6)
        packs = pd.DataFrame({"market": data.market, "bundle": [(of, of) for of in data["product"]], "price": 1.0})
        offered = pd.concat([packs.assign(synergy=2.5), offered[offered.bundle.map(set).map(len) > 1]])
        data, bundles = br.PONL.simulate("share ~ price + x + v", data, bundles=offered, **given)
        bundles = bundles[["market", "bundle", "share", "price"]]
    else:
        data = getattr(br, name).simulate("share ~ price + x + v", data, **given)
    first = data["product"] == "p00"
    data = data.assign(known_cost=(0.9 * data.cost).where(first), levy=0.1 * data.kids, first=first)
    data = data.assign(held_price=data.price.where(data["product"] == "p01"), leaves=data["product"] == "p02")
    data["least_price"] = 1.1 * data.price.where(data["product"] == "p03")
    data["most_price"] = 0.97 * data.price.where(data["product"] == "p05")
    data["buyer"] = pd.Series("C", data.index).where(data["product"] == "p04")
    return data.drop(columns=["xi", "cost"]), bundles


@dataclass(frozen=True)
class View:
    """Other units of price and of `x`, another origin of `v`, another order of rows, or other labels."""

    money: float = 1.0
    x_unit: float = 1.0
    origin: float = 0.0
    shuffled: bool = False
    relabelled: bool = False

    def label(self, column, label):
        return OTHER_LABELS[column][label] if self.relabelled else label

    def of(self, table):
        table = table.assign(**{name: self.money * table[name] for name in MONEY if name in table})
        if "x" in table:
            table = table.assign(x=self.x_unit * table.x, w=table.w / self.x_unit, v=table.v + self.origin)
        if self.relabelled:
            table = table.assign(**{name: table[name].map(new) for name, new in OTHER_LABELS.items() if name in table})
            if "bundle" in table:
                table["bundle"] = [tuple(self.label("product", member) for member in of) for of in table.bundle]
        return table.sample(frac=1, random_state=0) if self.shuffled else table


EVERY_CHANGE = View(money=100.0, x_unit=1e-3, origin=2000.0, shuffled=True, relabelled=True)
SINGLE_CHANGES = [View(money=100.0), View(x_unit=1e-3), View(origin=2000.0), View(shuffled=True), View(relabelled=True)]


@dataclass
class Calls:
    """The three calls of a case as its options build them. `data` and `tables` are in the economy's own terms."""

    name: str
    view: View
    data: pd.DataFrame
    tables: dict
    model: dict
    instruments: str
    price_term: str = "price"
    effects: str = ""
    roles: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    counterfactual: dict = field(default_factory=dict)

    @classmethod
    def plain(cls, name, view):
        data, bundles = simulated(name)
        instruments, _, arguments = MODELS[name]
        calls = cls(name, view, data, {} if bundles is None else {"bundles": bundles}, dict(arguments), instruments)
        calls.fit = {"cov_type": None} if name == "ZeroShareBounds" else {}
        return calls

    @property
    def price(self):
        """The name of price's coefficient."""
        return self.price_term.replace("price", self.roles.get("price", "price"))

    def seen(self, table):
        """A table as the user has it."""
        return self.view.of(table).rename(columns=self.roles)

    def build(self, **changes):
        formula = f"share ~ {self.price} + x + v{self.effects} | {self.instruments}"
        tables = {name: self.seen(table) for name, table in self.tables.items()}
        return getattr(br, self.name)(formula, self.seen(self.data), **self.model | self.roles | tables | changes)

    def change(self):
        """The arguments of `counterfactual`. Its tables are functions, since other options may yet alter the data."""
        return {name: value(self) if callable(value) else value for name, value in self.counterfactual.items()}


@contextlib.contextmanager
def recorded():
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", br.BundleRegWarning)
        yield found
    found += [warning.message for warning in caught if isinstance(warning.message, br.BundleRegWarning)]
