"""A simulated panel of cities for each model, with known parameters and a valid Hausman instrument."""

import itertools
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bundlereg.datasets import brands
from bundlereg.models.base import Model
from bundlereg.models.baskets import PONL
from bundlereg.models.bounds import ZeroShareBounds
from bundlereg.models.bundles import BLP, BundleLogit
from bundlereg.models.flexible import FIL
from bundlereg.models.nested import GNE, Logit, NestedLogit

# These values are invented. They give a year of weekly data that looks like a grocery category's, and is quick to fit.
CITIES = 5
PERIODS = 52
PRICE_SLOPE = -1.5
#: A brand's `appeal` is its mean utility at a price of its cost plus this margin.
TYPICAL_MARGIN = 0.7
#: The standard deviation of xi.
XI = 0.3
#: That of a brand's cost shock in a period, which all cities share.
COMMON_COST = 0.2
#: That of its further cost shock in each city.
LOCAL_COST = 0.1
#: What a unit of xi, such as a local promotion, adds to marginal cost.
COST_OF_XI = 0.3


class Simulated(NamedTuple):
    """A simulated table, the other arguments of its model's class, and the true parameters."""

    data: pd.DataFrame
    arguments: dict[str, Any]
    params: pd.Series


@dataclass(frozen=True)
class SimulatedDesign:
    """A model with its `own` parameters. Given `consumers`, shares are those of a sample of that many."""

    kind: type[Model]
    products: Callable[[], pd.DataFrame]
    own: dict[str, float] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)
    consumers: int | None = None

    def simulate(self, seed: int) -> Simulated:
        generator = np.random.default_rng(seed)
        products = self.products()
        params = pd.Series(_linear_params(products) | self.own)
        panel = _panel(products, generator)
        arguments = dict(self.arguments)
        if self.consumers is not None:
            panel["consumers"] = self.consumers
            arguments["size"] = "consumers"
        truth = {"params": params, "xi": "xi", "cost": "cost", "seed": int(generator.integers(2**63))}
        data, tables = self.solve(panel, generator, truth | arguments)
        prices = data.groupby(["period", "brand"]).price
        data["hausman_iv"] = (prices.transform("sum") - data.price) / (CITIES - 1)
        first = ["market", "city", "period", "product", "brand", "firm", "share", "price", "hausman_iv"]
        return Simulated(data[[*first, *data.columns.drop([*first, "xi"])]], deepcopy(arguments) | tables, params)

    def solve(
        self, panel: pd.DataFrame, generator: np.random.Generator, given: dict[str, Any]
    ) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        """The panel with Bertrand prices and their shares, and any other table that the model takes."""
        return self.kind.simulate(_DEMAND, panel, **given), {}


class BasketDesign(SimulatedDesign):
    """Every pair of units is on offer: a pack of one brand, which its firm prices, or a mix of two."""

    def solve(
        self, panel: pd.DataFrame, generator: np.random.Generator, given: dict[str, Any]
    ) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        # A basket with a price is a pack. The price itself is a placeholder, since its firm sets it.
        pairs = [
            (f"2*{first}", 1.0) if first == second else (f"{first} + {second}", np.nan)
            for first, second in itertools.combinations_with_replacement(panel.brand.unique(), 2)
        ]
        markets = panel[["market"]].drop_duplicates()
        offered = markets.merge(pd.DataFrame(pairs, columns=["bundle", "price"]), how="cross")
        offered["synergy"] = generator.normal(2, 0.2, len(offered))
        data, bundles = PONL.simulate(_DEMAND, panel, bundles=offered, **given)
        return data, {"bundles": bundles[["market", "bundle", "share", "price"]]}


def _linear_params(products: pd.DataFrame) -> dict[str, float]:
    """The intercept, the price slope and the brand effects that give each brand its `appeal` at a typical price."""
    typical_price = products.cost + TYPICAL_MARGIN
    quality = (products.appeal - PRICE_SLOPE * typical_price).set_axis(products.brand).sort_index()
    effects = (quality.iloc[1:] - quality.iloc[0]).round(2).rename("C(brand)[T.{}]".format)
    return {"Intercept": round(quality.iloc[0], 2), "price": PRICE_SLOPE, **effects}


def _panel(products: pd.DataFrame, generator: np.random.Generator) -> pd.DataFrame:
    """Cities share their cost shocks and never their xi, which is what makes other cities' prices valid."""
    market = np.arange(PERIODS * CITIES)
    markets = pd.DataFrame({"market": market, "city": market % CITIES, "period": market // CITIES})
    panel = markets.merge(products.drop(columns="appeal"), how="cross")
    shape = (PERIODS, CITIES, len(products))
    xi = generator.normal(0, XI, shape)
    common = generator.normal(0, COMMON_COST, (PERIODS, 1, len(products)))
    local = generator.normal(0, LOCAL_COST, shape)
    shock = common + local + COST_OF_XI * xi
    return panel.assign(product=panel.brand, xi=xi.ravel(), cost=panel.cost + shock.ravel())


_DEMAND = "share ~ price + C(brand)"
_GNE = SimulatedDesign(GNE, brands.cereals, {"mu[segment]": 0.3, "mu[tier]": 0.2}, {"nests": ["segment", "tier"]})
DESIGNS = {
    "Logit": SimulatedDesign(Logit, brands.cereals),
    "NestedLogit": SimulatedDesign(NestedLogit, brands.cereals, {"rho[segment]": 0.4}, {"nests": "segment"}),
    "GNE": _GNE,
    "IPDL": _GNE,
    "FIL": SimulatedDesign(
        FIL, brands.cereals, {"gamma[0]": 0.02, "gamma[1]": 0.04, "gamma[2]": 0.1}, {"proximity": "sugar", "degree": 2}
    ),
    "BLP": SimulatedDesign(
        BLP,
        brands.cereals,
        {"sigma[center(sugar)]": 0.2},
        {"random": "center(sugar)", "integration": "hermite", "draws": 9},
    ),
    "BundleLogit": SimulatedDesign(
        BundleLogit,
        brands.cereals_and_milk,
        {"synergy[Intercept]": 1.5},
        {"bundles": "across", "category": "category"},
    ),
    "PONL": BasketDesign(PONL, brands.drinks, {"lambda": 0.7}, consumers=100_000),
    "ZeroShareBounds": SimulatedDesign(ZeroShareBounds, brands.long_tail, consumers=10_000),
}
