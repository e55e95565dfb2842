# %% [markdown]
# # Estimating nests that overlap
#
# In the product-overlap nested logit (PONL), a basket lies in the nest of every product that it holds. Sales do not
# show how a basket's share divides among those nests, so the usual nested logit regression lacks its regressor. Iaria
# and Wang (2022) recover it along with the parameters, by concentrated two-stage least squares (C2SLS). This vignette
# reruns their Appendix F and draws both panels of its Figure 4.
#
# By default it runs a small version with three samples for each point, so its errors are rough. `--full` runs the
# paper's 100 samples and up to 19,448 alternatives, which is a job of many hours.
#
# ## The design
#
# A monopolist sells ten products at linear prices, and consumers buy any basket up to some number of units. One unit
# has the utility $1 + 2x - 2p + \xi$, a basket adds its own synergy $\Gamma$, and every $\lambda$ is 0.4. Marginal cost
# is $z$. The paper has $\ln x, \ln z \sim N(1, 0.1)$, $\xi \sim N(0, 0.2)$ and $\Gamma \sim N(0, 0.1)$; we read each
# second argument as a standard deviation.

# %%
import itertools
import sys
import warnings
from functools import cache
from math import comb

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bundlereg as br

FULL = "--full" in sys.argv
SAMPLES = 100 if FULL else 3
PRODUCTS, LAMBDA = 10, 0.4
FORMULA = (
    "share ~ 0 + C(product) + x + price"
    " | I(x^2) + I(x^3) + z + I(z^2) + I(z^3) + x:z + I(x^2):z + x:I(z^2) + nest_sums(x, z)"
)
TRUTH = pd.Series(
    {f"C(product)[{j}]": 1.0 for j in range(PRODUCTS)}
    | {"x": 2.0, "price": -2.0}
    | {f"lambda[{j}]": LAMBDA for j in range(PRODUCTS)}
)
# The instruments for the ten lambdas are often weak in this design. The summary below shows the note.
warnings.simplefilter("ignore", br.IdentificationWarning)


def larger_baskets(most_units: int) -> list[tuple[int, ...]]:
    sizes = range(2, most_units + 1)
    return [basket for size in sizes for basket in itertools.combinations_with_replacement(range(PRODUCTS), size)]


def simulate(markets: int, most_units: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of single units and the table of larger baskets, at the monopolist's prices."""
    rng, rows = np.random.default_rng(seed), markets * PRODUCTS
    data = pd.DataFrame({"market": np.arange(rows) // PRODUCTS, "product": np.arange(rows) % PRODUCTS, "firm": 0})
    data = data.assign(x=rng.lognormal(1, 0.1, rows), z=rng.lognormal(1, 0.1, rows), xi=rng.normal(0, 0.2, rows))
    offered = pd.DataFrame({"market": range(markets)}).merge(
        pd.DataFrame({"bundle": larger_baskets(most_units)}), how="cross"
    )
    offered["synergy"] = rng.normal(0, 0.1, len(offered))
    return br.PONL.simulate(FORMULA, data, params=TRUTH, xi="xi", cost="z", bundles=offered, nesting="product")


data, bundles = simulate(200, 2, seed=0)
print(bundles.head())
print(br.PONL(FORMULA, data, bundles=bundles, nesting="product").fit().summary())

# %% [markdown]
# The fit does not know that the products are alike, so it has 22 parameters. `nest_sums(x, z)` gives the instruments of
# the paper's footnote 65.
#
# ## Two benchmarks
#
# Both are ordinary 2SLS with the same instruments, and differ in their log share of a single unit within its nest.
#
# - The *infeasible* one is told the true value, which the paper's equation 10 gives from the true utilities.
# - *Iteration 0* is where the paper's algorithm starts. It divides each basket's share among the nests in proportion to
#   their units.
#
# The paper also draws iterations 1 and 5 of its algorithm. bundlereg solves for the fixed point, so there is one line
# for C2SLS.


# %%
def benchmarks(data: pd.DataFrame, bundles: pd.DataFrame, most_units: int) -> dict[str, np.ndarray]:
    """The two 2SLS estimates, in the order of `TRUTH`."""
    counts = np.array([np.bincount(basket, minlength=PRODUCTS) for basket in larger_baskets(most_units)])
    allocation = counts / counts.sum(axis=1, keepdims=True)
    single, x, z, price, xi = (
        data[name].to_numpy().reshape(-1, PRODUCTS) for name in ["share", "x", "z", "price", "xi"]
    )
    larger = bundles["share"].to_numpy().reshape(len(single), -1)
    y = np.log(single / (1 - single.sum(axis=1) - larger.sum(axis=1))[:, None])
    dummies = np.tile(np.eye(PRODUCTS), (len(single), 1))

    def by_product(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, 1) * dummies

    powers = [(x**a * z**b).ravel() for a in range(4) for b in range(4) if 0 < a + b < 4]
    sums = [by_product(values @ counts.T @ allocation) for values in (x, z)]
    basis = np.linalg.qr(np.column_stack([dummies, *powers, *sums]))[0]

    def two_stage(within: np.ndarray) -> np.ndarray:
        regressors = np.column_stack([dummies, x.ravel(), price.ravel(), by_product(within)])
        estimate = np.linalg.lstsq(basis.T @ regressors, basis.T @ y.ravel())[0]
        return np.append(estimate[:-PRODUCTS], 1 - estimate[-PRODUCTS:])

    return {
        "infeasible 2SLS": two_stage((y - (1 + 2 * x - 2 * price + xi)) / (1 - LAMBDA)),
        "iteration 0": two_stage(np.log(single / (single + larger @ allocation))),
    }


@cache
def experiment(markets: int, most_units: int) -> dict[str, float]:
    """Each parameter's root mean square error over the samples, and then the median over the parameters."""
    squares: dict[str, np.ndarray] = {}
    constrained = 0
    for seed in range(SAMPLES):
        data, bundles = simulate(markets, most_units, seed)
        model = br.PONL(FORMULA, data, bundles=bundles, nesting="product")
        try:
            res = model.fit(None)
        except br.InvalidModelError:  # a lambda fell to zero
            res, constrained = model.fit(None, constrained=True), constrained + 1
        assert res.converged
        errors = {name: found - TRUTH.to_numpy() for name, found in benchmarks(data, bundles, most_units).items()}
        errors["C2SLS"] = (res.params[TRUTH.index] - TRUTH).to_numpy()
        both = bundles.merge(res.synergies(), on=["market", "bundle"], suffixes=("_true", ""))
        errors["synergies"] = (both["synergy"] - both["synergy_true"]).to_numpy()
        squares = {name: squares.get(name, 0) + error**2 for name, error in errors.items()}
    medians = {name: float(np.median(np.sqrt(total / SAMPLES))) for name, total in squares.items()}
    return medians | {"constrained fits": constrained}


# %% [markdown]
# ## Panel (a): the size of the choice set
#
# Baskets of up to two, three or four units give 66, 286 or 1,001 alternatives, the outside good included. The paper
# goes on to seven units, with 200 markets; the small version has 100. The last column counts the samples in which a
# $\lambda$ fell to zero, and which were fitted again with `constrained=True`.

# %%
markets, sizes = (200, range(2, 8)) if FULL else (100, range(2, 5))
by_size = pd.DataFrame([experiment(markets, units) for units in sizes])
by_size.index = pd.Index([comb(PRODUCTS + units, units) for units in sizes], name="alternatives")
print(by_size.drop(columns="synergies").round(4).to_string())

# %% [markdown]
# In the small version, the error of C2SLS is 14% to 19% above that of the estimator that observes the nests' shares.
# The paper, with more markets and samples, finds the two almost the same. Iteration 0 does as well as C2SLS with 66
# alternatives, and worse with more.
#
# ## Panel (b): the number of markets
#
# The paper has 286 alternatives here, and the small version 66. There is a synergy for every basket in every market.

# %%
counts = pd.Index([200, 500, 1000], name="markets")
by_markets = pd.DataFrame([experiment(count, 3 if FULL else 2) for count in counts], counts)
by_markets = by_markets.rename(columns={"C2SLS": "parameters"})
print(by_markets[["parameters", "synergies", "constrained fits"]].round(4).to_string())

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, style in {"infeasible 2SLS": "o-", "iteration 0": "^:", "C2SLS": "x--"}.items():
    left.plot(by_size[name], style, label=name)
left.set(xscale="log", title="(a) Parameters, by size of choice set", xlabel="alternatives")
left.minorticks_off()
left.set_xticks(by_size.index, [f"{size:,}" for size in by_size.index])
for name, style in {"synergies": "o-", "parameters": "x--"}.items():
    right.plot(by_markets[name], style, label=name)
right.set(title="(b) C2SLS, by number of markets", xlabel="markets", xticks=counts)
for axes in (left, right):
    axes.set(ylabel="median RMSE", ylim=(0, 1.1 * axes.get_ylim()[1]))
left.legend(loc="lower left")
right.legend(loc="upper right")
plt.show()

# %% [markdown]
# As in the paper, both errors fall as markets are added, and the synergies are less precise than the parameters. The
# paper gives its results only as a plot, so there is no table to set beside these.
