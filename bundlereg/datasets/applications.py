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

#: Ash Wednesday to Easter in 1990 and 1991, in Dominick's numbering of weeks.
LENT = (*range(24, 32), *range(74, 82))


def panel(products: pd.DataFrame, stores: int, periods: int, rng: np.random.Generator, spread: float) -> pd.DataFrame:
    """Every product in every store and period. `wholesale` is the part of cost that the analyst sees."""
    markets = pd.DataFrame(itertools.product(range(stores), range(periods)), columns=["store", "period"])
    data = markets.assign(market=markets.index).merge(products, how="cross")
    data["wholesale"] = data.cost * rng.lognormal(0, spread, len(data))
    data["xi"] = rng.normal(0, 0.2, len(data))
    return data.assign(cost=data.wholesale + 0.2 * data.cost * data.xi, unobserved=data.quality + data.xi)


def dominicks_cereal(stores: int = 10, months: int = 24) -> pd.DataFrame:
    """Fosgerau, de Palma and Monardo's shape: 50 cereals of six brand names, in four segments."""
    rng = np.random.default_rng(0)
    brands = np.repeat(list("ABCDEF"), [17, 18, 2, 5, 5, 3])
    products = pd.DataFrame({"product": range(1, 51), "brand": brands, "firm": brands, "quality": 0.0})
    products["segment"] = rng.choice(["family", "health", "kids", "taste"], 50, p=[0.35, 0.2, 0.3, 0.15])
    per_serving = {
        "sugar": (1, 17),
        "energy": (115, 145),
        "fibre": (0, 5),
        "lipid": (0, 3),
        "sodium": (50, 350),
        "protein": (1, 5),
    }
    for nutrient, (least, most) in per_serving.items():
        products[nutrient] = rng.uniform(least, most, 50)
    products["cost"] = rng.uniform(0.06, 0.12, 50)

    data = panel(products, stores, months, rng, 0.15)
    data["month"] = data.period + 1
    data["servings"] = rng.integers(200_000, 400_000, stores)[data.store]
    data["promotion"] = 1 * (rng.random(len(data)) < 0.15)
    # Sugar is far dearer and more volatile than it really was, so that few markets identify the price coefficient.
    data["sugar_price"] = rng.uniform(1, 12, months)[data.period]
    data["cost"] += data.sugar_price * data.sugar / 1000
    truth = {"Intercept": -1, "price": -4, "promotion": 0.3, "sugar": 0.02, "fibre": 0.03}
    truth |= {"mu[segment]": 0.5, "mu[brand]": 0.2}
    formula = "share ~ price + promotion + sugar + fibre"
    data = GNE.simulate(formula, data, params=truth, xi="xi", cost="cost", nests=["segment", "brand"])
    labels = ["store", "month", "product", "brand", "segment"]
    return data[[*labels, "share", "servings", "price", "promotion", "sugar_price", *per_serving]]


#: Wang's (2021) equation 14, without the two combinations that nobody buys, which are `NEVER`.
SYNERGY = (
    "either(grain == 'multi') + either(grain == 'granola') + either(fat == 'skimmed') + either(fat == 'low')"
    " + either(sweet) + either(chocolate) + both(fortified)"
)
NEVER = "either(chocolate) & either(sweet | (fortified & (category == 'cereal')))"


def cereal_and_milk(stores: int = 8, weeks: int = 50, seed: int = 0) -> tuple[pd.DataFrame, dict[str, Any], pd.Series]:
    """Wang's shape: 25 cereals and 20 milks. Returns the table, the full model's arguments, and its parameters."""
    rng = np.random.default_rng(0)
    number = np.arange(45)
    is_cereal = number < 25
    products = pd.DataFrame({"product": number, "category": np.where(is_cereal, "cereal", "milk")})
    products["firm"] = np.where(is_cereal, np.array(list("ABCDE"))[number % 5], np.array(list("VWXYZ"))[number % 5])
    products["private_label"] = 1 * (number % 5 == 4)
    products.loc[products.private_label == 1, "firm"] = "Store"
    products["grain"] = np.where(is_cereal, rng.choice(["uni", "multi", "granola"], 45, p=[0.45, 0.35, 0.2]), "-")
    products["fat"] = np.where(is_cereal, "-", np.array(["skimmed", "low", "whole"])[number % 3])
    products["flavoured"] = 1 * (rng.random(45) < np.where(is_cereal, 0.5, 0.25))
    products["fortified"] = 1 * (rng.random(45) < 0.4)
    products["sweet"] = (products.flavoured == 1) & is_cereal
    products["chocolate"] = (products.flavoured == 1) & ~is_cereal
    products["cost"] = np.where(is_cereal, 2.0, 1.2) * rng.uniform(0.8, 1.2, 45)
    products["quality"] = rng.normal(-1, 0.4, 45)

    # The products are always the same. The markets depend on the seed. All stores but the first lack about a fifth.
    rng = np.random.default_rng(seed + 1)
    data = panel(products, stores, weeks, rng, 0.25)
    data = data[(rng.random(len(data)) < 0.8) | (data.store == 0)].reset_index(drop=True)
    data["price"] = data.cost + 0.8 + 0.3 * data.xi
    income_weights = rng.dirichlet([2, 2, 2], stores * weeks)
    agents = pd.DataFrame({"market": np.arange(income_weights.size) // 3, "weight": income_weights.ravel()})
    agents["income"] = pd.Categorical.from_codes(
        np.arange(income_weights.size) % 3, pd.Index(["low", "medium", "high"])
    )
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
        "agents": agents,
        "demographics": {"price": "income"},
    }
    names = BundleLogit("share ~ 0 + price", data.assign(share=0.001), **arguments).exog_names
    synergies = [-0.5, 0.5, 1.5, 1.2, 0.5, 0.9, 1.5, -0.8]
    sigmas = [0.05, 0.02, 1, 0.02, 0.02, 0.03, 0.85, 0.004]
    price_slope = -1.6
    income_shifts = [0.16, 0.5]
    truth = pd.Series([price_slope, *synergies, *sigmas, *income_shifts], names)
    data = BundleLogit.simulate("share ~ 0 + price", data, params=truth, xi="unobserved", **arguments)
    return data, arguments, truth


def cereal_and_milk_sales(stores: int = 4, weeks: int = 30) -> pd.DataFrame:
    """The same economy, as the one table that an analyst would have. Sales are in pounds, as in Wang's Appendix H."""
    data, arguments, _ = cereal_and_milk(stores, weeks)
    incomes = arguments["agents"].pivot(index="market", columns="income", values="weight")
    data = data.join(incomes.rename(columns=str).add_suffix("_income"), on="market")
    data["population"] = 2000 + 500 * data.store
    data["pounds"] = data.share * data.population * data.category.map({"cereal": 0.19, "milk": 3.4})
    data["price_elsewhere"] = data.wholesale + 0.8
    data[["grain", "fat"]] = data[["grain", "fat"]].replace("-", "none")
    keys = ["store", "week", "product", "category", "firm", "private_label"]
    sales = ["pounds", "price", "price_elsewhere", "population", "low_income", "medium_income", "high_income"]
    return data.rename(columns={"period": "week"})[[*keys, *sales, "grain", "fat", "flavoured", "fortified"]]


#: Wang's instruments are prices elsewhere: of the product, and of the other products that share a characteristic.
CEREAL_AND_MILK = "share ~ price | wholesale + I(wholesale^2) + cost_sums(wholesale) + differentiation(wholesale)"


def soft_drinks(stores: int = 5, months: int = 24) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Iaria and Wang's shape, with 12 drinks: two sizes of household, packs of 2, 4 and 8 litres, and mixed baskets."""
    rng = np.random.default_rng(0)
    number = np.arange(12)
    products = pd.DataFrame(
        {
            "product": [f"d{j:02}" for j in number],
            "firm": np.array(list("ABCD"))[number % 4],
            "sugar": 3.7 * (number < 6),
        }
    )
    products["major"] = number % 4 < 2
    products["cost"] = rng.uniform(0.4, 0.6, 12)
    products["quality"] = rng.normal(-4.2, 0.2, 12)
    groups = pd.DataFrame({"group": ["single", "multi"], "trips": [5_000, 15_000], "trips_a_year": [63.9, 72.9]})
    data = panel(products, stores, months, rng, 0.3)
    data = data.assign(display=1 * (rng.random(len(data)) < 0.3)).merge(groups, how="cross")
    kinds = [(name,) * units for name in products["product"] for units in (2, 4, 8)]
    kinds += list(itertools.combinations(products["product"], 2))
    offered = data[["market", "group"]].drop_duplicates().merge(pd.DataFrame({"bundle": kinds}), how="cross")
    units = offered.bundle.map(len)
    is_pack = offered.bundle.map(lambda bundle: len(set(bundle)) == 1)
    offered["price"] = np.where(is_pack, 1.0, np.nan)
    offered["synergy"] = (units - 1) * np.where(offered.group == "multi", 4.65, 4.45) - 1.5 * ~is_pack
    first_products = offered.assign(product=offered.bundle.str[0])
    on_display = first_products.merge(data, "left", ["market", "group", "product"]).display
    offered["synergy"] += 2 * on_display * is_pack + rng.normal(0, 0.2, len(offered))
    truth = {"price:C(group)[multi]": -1.0, "price:C(group)[single]": -0.75, "lambda": 0.88}
    arguments: dict[str, Any] = {"bundles": offered, "group": "group", "size": "trips"}
    data, bundles = PONL.simulate(
        "share ~ 0 + price:C(group)", data, params=truth, xi="unobserved", cost="cost", **arguments
    )
    return data, bundles.drop(columns="synergy")


def tuna(stores: int = 10, weeks: int = 104) -> pd.DataFrame:
    """Gandhi, Lu and Shi's shape: 40 items, about a tenth unsold, and more elastic demand during Lent."""
    rng = np.random.default_rng(0)
    products = pd.DataFrame(
        {"product": range(40), "cost": rng.uniform(0.8, 1.6, 40), "quality": rng.normal(-6, 1.3, 40)}
    )
    data = panel(products, stores, weeks, rng, 0.25).assign(customers=20_000)
    data["lent"] = data.period.add(1).isin(LENT)
    promotion = rng.normal(0, 0.6, len(data))  # unobserved: it raises demand and lowers the price
    data["price"] = 1.3 * data.wholesale * np.exp(-0.1 * promotion)
    data["unobserved"] = data.quality + promotion
    data["week"] = data.period + 1
    truth = {"price": -1.0, "price:I(1 * lent)": -0.4, "week": -0.002}
    formula = "share ~ 0 + price + price:I(1 * lent) + week"
    data = Logit.simulate(formula, data, params=truth, xi="unobserved", size="customers", seed=1)
    data["units"] = (data.share * data.customers).round().astype(int)
    return data[["store", "week", "product", "units", "customers", "price", "wholesale"]]


def tuna_files() -> tuple[pd.DataFrame, pd.DataFrame]:
    """`tuna` in the format of Dominick's public files: the movement file, and the customer counts.

    A row without a sale has a price and a margin of zero. So have those of an item that the store did not yet stock.
    """
    data = tuna()
    rng = np.random.default_rng(2)
    arrives_late = (data.store + data["product"]) % 8 == 0
    units = data.units.mask(arrives_late & (data.week <= 20), 0)
    sold = units > 0
    items_in_deal = np.where(sold & (rng.random(len(data)) < 0.05), 2, 1)  # as in "two for $3"
    movement = {
        "STORE": data.store,
        "UPC": data["product"],
        "WEEK": data.week,
        "MOVE": units,
        "QTY": items_in_deal,
        "PRICE": (sold * items_in_deal * data.price).round(2),
        "PROFIT": (sold * 100 * (1 - data.wholesale / data.price)).round(2),
        "OK": 1 - ((data.store == 0) & (data.week == 50)),
    }
    counts = data[["store", "week", "customers"]].drop_duplicates().set_axis(["STORE", "WEEK", "CUSTOMERS"], axis=1)
    return pd.DataFrame(movement), counts
