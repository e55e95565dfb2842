"""Simulated tables of the shape of each paper's application. The products, prices and sales are all invented.

They serve the case studies, and are no part of the public interface.
"""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.models.baskets import PONL
from bundlereg.models.bundles import BundleLogit
from bundlereg.models.nested import GNE, Logit


def panel(shelf: pd.DataFrame, stores: int, periods: int, rng: np.random.Generator, spread: float) -> pd.DataFrame:
    """Every product in every store and period. `wholesale` is the part of cost that the analyst sees."""
    markets = pd.DataFrame(itertools.product(range(stores), range(periods)), columns=["store", "period"])
    data = markets.assign(market=markets.index).merge(shelf, how="cross")
    data["wholesale"] = data.cost * rng.lognormal(0, spread, len(data))
    data["xi"] = rng.normal(0, 0.2, len(data))
    return data.assign(cost=data.wholesale + 0.2 * data.cost * data.xi, unobserved=data.quality + data.xi)


def dominicks_cereal(stores: int = 20, months: int = 12) -> pd.DataFrame:
    """Fosgerau, de Palma and Monardo's shape: 50 cereals of six brand names, in four segments."""
    rng = np.random.default_rng(0)
    brands = np.repeat(list("ABCDEF"), [17, 16, 3, 7, 4, 3])
    shelf = pd.DataFrame({"product": range(50), "brand": brands, "firm": brands})
    shelf["segment"] = rng.choice(["family", "health", "kids", "taste"], 50, p=[0.35, 0.2, 0.3, 0.15])
    shelf = shelf.assign(sugar=rng.uniform(3, 15, 50), fibre=rng.uniform(0, 5, 50), cost=rng.uniform(0.15, 0.3, 50))
    data = panel(shelf.assign(quality=0.0), stores, months, rng, 0.15)
    data["promotion"] = 1 * (rng.random(len(data)) < 0.15)
    truth = {"Intercept": -1, "price": -8, "promotion": 0.1, "sugar": 0.01, "fibre": 0.03}
    truth |= {"mu[segment]": 0.5, "mu[brand]": 0.2}
    formula = "share ~ price + promotion + sugar + fibre"
    return GNE.simulate(formula, data, params=truth, xi="xi", cost="cost", nests=["segment", "brand"])


#: Wang's (2021) equation 14, without the two combinations that nobody buys, which are `NEVER`.
SYNERGY = (
    "either(grain == 'multi') + either(grain == 'granola') + either(fat == 'skimmed') + either(fat == 'low')"
    " + either(sweet) + either(chocolate) + both(fortified)"
)
NEVER = "either(chocolate) & either(sweet | (fortified & (category == 'cereal')))"


def cereal_and_milk(stores: int = 8, weeks: int = 50, seed: int = 0) -> tuple[pd.DataFrame, dict[str, Any], pd.Series]:
    """Wang's shape: 25 cereals and 20 milks. Returns the table, the full model's arguments, and its parameters."""
    rng = np.random.default_rng(0)
    k = np.arange(45)
    cereal = k < 25
    shelf = pd.DataFrame({"product": k, "category": np.where(cereal, "cereal", "milk")})
    shelf["firm"] = np.where(cereal, np.array(list("ABCDE"))[k % 5], np.array(list("VWXYZ"))[k % 5])
    shelf["grain"] = np.where(cereal, rng.choice(["uni", "multi", "granola"], 45, p=[0.45, 0.35, 0.2]), "-")
    shelf["fat"] = np.where(cereal, "-", np.array(["skimmed", "low", "whole"])[k % 3])
    shelf["flavoured"] = 1 * (rng.random(45) < np.where(cereal, 0.5, 0.25))
    shelf["fortified"] = 1 * (rng.random(45) < 0.4)
    shelf["sweet"], shelf["chocolate"] = (shelf.flavoured == 1) & cereal, (shelf.flavoured == 1) & ~cereal
    shelf = shelf.assign(cost=np.where(cereal, 2.0, 1.2) * rng.uniform(0.8, 1.2, 45), quality=rng.normal(-1, 0.4, 45))
    rng = np.random.default_rng(seed + 1)
    data = panel(shelf, stores, weeks, rng, 0.25)
    data = data[rng.random(len(data)) < 0.8].reset_index(drop=True)
    data["price"] = data.cost + 0.8 + 0.3 * data.xi
    rich = rng.dirichlet([2, 2, 2], stores * weeks)
    agents = pd.DataFrame({"market": np.arange(rich.size) // 3, "weight": rich.ravel()})
    agents["income"] = pd.Categorical.from_codes(np.arange(rich.size) % 3, pd.Index(["low", "medium", "high"]))
    random = (
        "price + I(1 - flavoured) + flavoured + I(1 - fortified) + fortified + C(fat):I(1 * (category == 'milk'))"
        " + C(firm):I(1 * (category == 'cereal')) + C(firm):I(1 * (category != 'cereal'))"
    )
    arguments: dict[str, Any] = {
        "category": "category",
        "synergy": SYNERGY,
        "exclude": NEVER,
        "random": random,
        "draws": 32,
    }
    arguments |= {"agents": agents, "demographics": {"price": "income"}}
    names = BundleLogit("share ~ 0 + price", data.assign(share=0.001), **arguments).exog_names
    synergies = [-0.5, 0.5, 1.5, 1.2, 0.5, 0.9, 1.5, -0.8]
    sigmas = [0.05, 0.02, 1, 0.02, 0.02, 0.03, 0.85, 0.004]
    truth = pd.Series([-1.6, *synergies, *sigmas, 0.16, 0.5], names)
    return (
        BundleLogit.simulate("share ~ 0 + price", data, params=truth, xi="unobserved", **arguments),
        arguments,
        truth,
    )


#: Wang's instruments are prices elsewhere: of the product, and of the other products that share a characteristic.
CEREAL_AND_MILK = "share ~ price | wholesale + I(wholesale^2) + cost_sums(wholesale) + differentiation(wholesale)"


def soft_drinks(stores: int = 5, months: int = 24) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Iaria and Wang's shape, with 12 drinks: two sizes of household, packs of 2, 4 and 8 litres, and mixed baskets."""
    rng = np.random.default_rng(0)
    k = np.arange(12)
    shelf = pd.DataFrame(
        {"product": [f"d{j:02}" for j in k], "firm": np.array(list("ABCD"))[k % 4], "sugar": 3.7 * (k < 6)}
    )
    shelf = shelf.assign(major=k % 4 < 2, cost=rng.uniform(0.4, 0.6, 12), quality=rng.normal(-4.2, 0.2, 12))
    groups = pd.DataFrame({"group": ["single", "multi"], "trips": [5_000, 15_000]})
    data = panel(shelf, stores, months, rng, 0.3)
    data = data.assign(display=1 * (rng.random(len(data)) < 0.3)).merge(groups, how="cross")
    kinds = [(name,) * units for name in shelf["product"] for units in (2, 4, 8)]
    kinds += list(itertools.combinations(shelf["product"], 2))
    offered = data[["market", "group"]].drop_duplicates().merge(pd.DataFrame({"bundle": kinds}), how="cross")
    units = offered.bundle.map(len)
    pack = offered.bundle.map(lambda bundle: len(set(bundle)) == 1)
    offered["price"] = np.where(pack, 1.0, np.nan)
    offered["synergy"] = (units - 1) * np.where(offered.group == "multi", 4.65, 4.45) - 1.5 * ~pack
    shown = offered.assign(product=offered.bundle.str[0]).merge(data, "left", ["market", "group", "product"]).display
    offered["synergy"] += 2 * shown * pack + rng.normal(0, 0.2, len(offered))
    truth = {"price:C(group)[multi]": -1.0, "price:C(group)[single]": -0.75, "lambda": 0.88}
    arguments: dict[str, Any] = {"bundles": offered, "group": "group", "size": "trips"}
    data, bundles = PONL.simulate(
        "share ~ 0 + price:C(group)", data, params=truth, xi="unobserved", cost="cost", **arguments
    )
    return data, bundles.drop(columns="synergy")


def tuna(stores: int = 10, weeks: int = 104) -> pd.DataFrame:
    """Gandhi, Lu and Shi's shape: 40 items, about a tenth unsold, and more elastic demand during Lent."""
    rng = np.random.default_rng(0)
    shelf = pd.DataFrame({"product": range(40), "cost": rng.uniform(0.8, 1.6, 40), "quality": rng.normal(-6, 1.3, 40)})
    data = panel(shelf, stores, weeks, rng, 0.25).assign(customers=20_000)
    data["lent"], promotion = data.period.mod(52).between(8, 13), rng.normal(0, 0.6, len(data))
    data = data.assign(price=1.3 * data.wholesale * np.exp(-0.1 * promotion), unobserved=data.quality + promotion)
    truth = {"price": -1.0, "price:I(1 * lent)": -0.4}
    return Logit.simulate(
        "share ~ 0 + price + price:I(1 * lent)", data, params=truth, xi="unobserved", size="customers", seed=1
    )
