# %% [markdown]
# # What ignoring complements does to a counterfactual
#
# Wang (2021) shows that a model without demand synergies gets mergers, taxes and bundle discounts wrong. This vignette
# reruns the paper's Tables 1 and 2 on the design of its Appendix J, and the timings of its Table 15. Nothing is tuned:
# the design as printed gives most of the tables' pattern but not all of their sizes, and both are shown.
#
# ## The design
#
# Each of 1,000 markets sells products 1 and 2 in one category, and 3 and 4 in another. A consumer buys nothing, one
# product, or one from each category. A product's utility is $-2p + x + \xi$, and a pair adds the synergy $\Gamma$.
# Marginal cost is $0.5 e^{0.5} e^{z + 0.2 w}$, and $x$, $z$, $\xi$ and $w$ are independent normals of variance 0.5.

# %%
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bundlereg as br

warnings.filterwarnings("ignore", ".*recovered costs are negative", br.BundleRegWarning)


def draw(markets: int, products: int, seed: int = 0) -> pd.DataFrame:
    """The exogenous columns of Appendix J, with one firm for each product."""
    data = pd.DataFrame({"market": np.repeat(range(markets), products)})
    data["product"] = data["firm"] = np.tile(range(1, products + 1), markets)
    data[["x", "z", "xi", "w"]] = np.random.default_rng(seed).normal(0, np.sqrt(0.5), (len(data), 4))
    return data.assign(cost=0.5 * np.exp(0.5) * np.exp(data["z"] + 0.2 * data["w"]))


makers = draw(1000, 4)
makers["category"] = np.where(makers["product"] <= 2, 1, 2)
makers["store"] = np.where(makers["product"] % 2, "S1", "S2")
stores = makers.assign(firm=makers["store"])

# %% [markdown]
# `simulate` finds the Bertrand prices and the shares. The *true* model then holds every parameter at its value. The
# *estimated* one holds the synergy at zero, and estimates the rest with $x$ and $z$ as instruments. Each recovers its
# own costs from the same prices. Some of the estimated models' costs are negative, and are used as they are.

# %%
FORMULA = "share ~ 0 + price + x | z"


def fits(data: pd.DataFrame, synergy: str, gamma: dict[str, float]) -> dict[str, Any]:
    """The true model and the one estimated without synergy, on the same simulated markets."""
    truth, arguments = {"price": -2, "x": 1} | gamma, {"category": "category", "synergy": synergy}
    data = br.BundleLogit.simulate(FORMULA, data, params=truth, xi="xi", cost="cost", **arguments)
    model = br.BundleLogit(FORMULA, data, **arguments)
    return {"true": model.fit(fixed=truth), "estimated": model.fit(fixed=dict.fromkeys(gamma, 0))}


complements = {gamma: fits(makers, "1", {"synergy[Intercept]": gamma}) for gamma in (2, 5)}
print(complements[2]["estimated"].summary())

# %% [markdown]
# The paper does not say how it averages over markets. Here every figure is the percentage change in a plain total over
# the 1,000 markets, so prices are not weighted by sales as they are in `summary()`.


# %%
def change(frame: pd.DataFrame, column: str) -> float:
    return 100 * (frame[f"{column}_new"].sum() / frame[column].sum() - 1)


def measure(outcome: Any) -> dict[str, float]:
    """Every figure that the tables use, in percent."""
    assert outcome.converged
    products, bundles = outcome.products, outcome.bundles
    first, second = products[makers["category"] == 1], products[makers["category"] == 2]
    own = bundles[bundles["bundle"].isin([(1, 3), (2, 4)])]  # between them, these hold each product once
    return {
        "price, category 1": change(first, "price"),
        "price, category 2": change(second, "price"),
        "sales, category 1": change(first, "share"),
        "sales, category 2": change(second, "share"),
        "pass-through": 100 * (first["price_new"] - first["price"]).mean() / 0.25,
        "discount": 100 * (1 - own["price_new"].sum() / products["price_new"].sum()),
        "consumer surplus": change(outcome.markets, "consumer_surplus"),
        "profit": change(outcome.markets, "profit"),
    }


def panel(models: dict[int, dict[str, Any]], paper: dict[str, list[float]], **policy: Any) -> None:
    """Print a policy's effects under each model, beside the paper's four columns."""
    columns = {}
    cases = [(gamma, name, res) for gamma, pair in models.items() for name, res in pair.items()]
    for place, (gamma, name, res) in enumerate(cases):
        found = measure(res.counterfactual(**policy))
        columns[f"Γ = {gamma}", name, "here"] = [found[row] for row in paper]
        columns[f"Γ = {gamma}", name, "paper"] = [figures[place] for figures in paper.values()]
    print((pd.DataFrame(columns, list(paper), dtype=float).round(2) + 0).to_string(float_format="{:.2f}".format))


# %% [markdown]
# ## Table 1: a merger across categories
#
# The makers of products 1 and 3 merge. As Cournot argued, the owner of two complements cuts both prices, and consumers
# gain. Without synergy the two categories are independent, and the merger does nothing.

# %%
paper = {
    "price, category 1": [-1.27, 0, -1.55, 0],
    "price, category 2": [-2.19, 0, -1.11, 0],
    "consumer surplus": [5.88, 0, 6.24, 0],
}
panel(complements, paper, merge=[1, 3])

# %% [markdown]
# ## Table 1: a tax of 25 cents on category 1
#
# Both models see about the same effect in the taxed category. Only the true one sees that sales fall in the other
# category too, and the estimated one understates the percentage that consumers lose.

# %%
paper = {
    "price, category 1": [11.61, 11.55, 8.80, 8.59],
    "sales, category 1": [-23.54, -24.20, -16.31, -16.77],
    "pass-through": [87.10, 86.77, 87.84, 86.38],
    "price, category 2": [-0.72, 0, -1.04, 0],
    "sales, category 2": [-7.10, 0, -6.41, 0],
    "consumer surplus": [-16.08, -13.91, -14.85, -11.07],
}
panel(complements, paper, tax=0.25 * (makers["category"] == 1))

# %% [markdown]
# ## Table 2: two supermarkets merge
#
# Store S1 sells products 1 and 3, and S2 sells 2 and 4. A pair bought from both stores bears a shopping cost,
# $\Gamma < 0$, which stays after the merger. As in the paper, ignoring it hides about half of the harm. The price
# rises themselves are only about a third of the paper's.

# %%
distant = {gamma: fits(stores, "0 + I(1 - same(store))", {"synergy[I(1 - same(store))]": gamma}) for gamma in (-2, -5)}
paper = {
    "price, category 1": [15.76, 8.61, 17.49, 8.56],
    "price, category 2": [15.95, 8.77, 17.69, 8.72],
    "consumer surplus": [-22.36, -12.35, -24.01, -12.27],
}
panel(distant, paper, merge=["S1", "S2"])

# %% [markdown]
# ## Table 2: the supermarkets price their own bundles
#
# Every pair now has the synergy $\Gamma > 0$, and each store may set a price for its own pair. The price rows are those
# of products bought alone, and the discount is on the sum of those new prices.

# %%
close = {gamma: fits(stores, "1", {"synergy[Intercept]": gamma}) for gamma in (2, 5)}
paper = {
    "price, category 1": [11.10, 9.64, 10.70, 12.08],
    "price, category 2": [11.12, 9.66, 10.61, 12.00],
    "discount": [16.34, 17.65, 14.02, 16.54],
    "consumer surplus": [-0.29, -0.46, 6.34, 2.99],
    "profit": [-0.79, 2.25, -8.38, -5.62],
}
panel(close, paper, pricing="bundles")
print(close[5]["true"].counterfactual(pricing="bundles", markets=[0]).bundles.round(3))

# %% [markdown]
# As in the paper, single prices rise, own pairs get a discount, and consumers gain only when the synergy is large. The
# estimated model understates that gain, and is too hopeful about profit. Three results differ in kind. At
# $\Gamma = 2$ true profit rises here and falls in the paper, and the estimated model understates the consumers' loss
# where the paper's overstates it. At $\Gamma = 5$ the estimated model has profit rising here and falling in the paper.
#
# ## Table 15: the cost of inverting shares
#
# The paper times the search for mean utilities in 50 markets where any two products form a bundle, and again with the
# same shares read as single-product demand. It gives neither parameters nor tastes, so these are ours: Appendix J's
# draws, a synergy of 1, a random coefficient on $x$ with 200 draws, and a constant low enough that shares sum to less
# than one, which plain BLP needs.
#
# A fit with every parameter fixed inverts the shares once, from the paper's starting value. Its time, which includes
# the fit's other work, is divided by the 50 markets. The paper's figures are medians for Matlab's trust-region-dogleg
# solver on another machine, so compare the ratios and not the times.

# %%
PAPER_SECONDS = {10: (0.04, 0.03), 50: (0.49, 0.10), 100: (4.50, 0.12)}


def milliseconds(model: br.BLP, fixed: dict[str, float]) -> float:
    """The median time of seven fully fixed fits, for each market."""
    times = []
    for _ in range(7):
        start = time.perf_counter()
        model.fit(None, fixed=fixed)
        times.append(time.perf_counter() - start)
    return 1000 * float(np.median(times)) / 50


rows, formula, tastes = {}, "share ~ price + x | z", {"random": "x", "draws": 200}
for count, seconds in PAPER_SECONDS.items():
    single = {"Intercept": -0.5 - np.log(count), "price": -2, "x": 1, "sigma[x]": 0.5}
    truth = single | {"synergy[Intercept]": 1}
    data = br.BundleLogit.simulate(
        formula, draw(50, count), params=truth, xi="xi", cost="cost", bundles="distinct", **tastes
    )
    model = br.BundleLogit(formula, data, bundles="distinct", **tastes)
    delta = truth["Intercept"] - 2 * data["price"] + data["x"] + data["xi"]
    assert np.allclose(model.fit(None, fixed=truth).mean_utility, delta, rtol=0, atol=1e-10)
    here = milliseconds(model, truth), milliseconds(br.BLP(formula, data, **tastes), single)
    rows[count] = [*here, here[0] / here[1], 1000 * seconds[0], 1000 * seconds[1], seconds[0] / seconds[1]]
columns = pd.MultiIndex.from_product([["here", "paper"], ["bundles, ms", "BLP, ms", "ratio"]])
print(pd.DataFrame(rows, columns).T.rename_axis("products").round(2))

# %% [markdown]
# With 100 products there are 4,950 pairs. The package sums over them by matrix products, so bundles cost a small
# multiple of plain BLP, where the paper's ratio grows to 37.5.
