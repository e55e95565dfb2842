# %% [markdown]
# # Segments in the car market
#
# Cars differ by origin and by size. A nested logit must put one of the two above the other. The generalized nested
# entropy (GNE) model of Fosgerau, de Palma and Monardo (2018) lets them cross, and is still a linear regression:
#
# $$\ln(s_j / s_0) = x_j \beta + \mu_1 \ln(s_j / s_{\text{region}(j)}) + \mu_2 \ln(s_j / s_{\text{size}(j)}) + \xi_j.$$
#
# We fit GNE and both nested logits to the US data of Berry, Levinsohn and Pakes (1995), and merge Chrysler with Ford
# under each. Then we repeat two of the paper's exercises on when products are complements.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bundlereg as br

# The summaries below repeat the package's warnings as notes, so they are silenced here.
warnings.simplefilter("ignore", br.BundleRegWarning)

cars = br.datasets.load("automobiles")
print(pd.crosstab(cars["region"], cars["size_class"])[["small", "medium", "large"]])

# %% [markdown]
# ## Three ways to segment
#
# A market is a year, and prices are in thousands of 1983 dollars. Price and the share terms are endogenous. The
# instruments are sums of characteristics over a firm's other cars and its rivals' (`blp`), and over the other cars in
# each nest (`nest_sums`). A nested logit lists its levels from the outermost to the innermost.

# %%
formula = "share ~ price + hpwt + air + mpd + space | blp(hpwt, air, mpd) + nest_sums(hpwt, air, mpd)"
fits = {
    "GNE": br.GNE(formula, cars, market="year", nests=["region", "size_class"]).fit(),
    "region first": br.NestedLogit(formula, cars, market="year", nests=["region", "size_class"]).fit(),
    "size first": br.NestedLogit(formula, cars, market="year", nests=["size_class", "region"]).fit(),
}
print(br.compare(fits))

# %% [markdown]
# Only GNE meets the conditions for utility maximisation: both `mu` are positive and they sum to less than one. A nested
# logit needs 0 <= outer `rho` <= inner `rho` < 1. With region first, the outer one is negative; with size first, it
# exceeds the inner one. We keep both as estimated, to see what they imply.
#
# GNE has its own troubles. The J test rejects the overidentifying restrictions of all three models, so some instrument
# is invalid or demand is misspecified. And the errors above treat a car that is on sale for ten years as ten
# independent observations. Clustered by car model, the J test still rejects, the instruments look weaker, and only
# size remains a significant segment.

# %%
print(fits["GNE"].model.fit(cluster="model").summary())

# %% [markdown]
# ## Which fits better?
#
# Neither nested logit is a special case of this GNE. The Rivers-Vuong test compares the root mean square of the
# unobserved quality $\xi$, and a negative statistic favours the first model.

# %%
tests = {name: br.rivers_vuong(fits["GNE"], fits[name], seed=0) for name in ["region first", "size first"]}
for name, test in tests.items():
    print(
        f"GNE against {name}: RMSE {test.rmse[0]:.3f} and {test.rmse[1]:.3f}, "
        f"statistic {test.statistic:.2f}, p = {test.pvalue:.2g}"
    )

# %% [markdown]
# The test prefers GNE to region first, and cannot tell it from size first. It is weak evidence: the bootstrap has only
# 20 years to resample, and larger nesting parameters shrink the scale of $\xi$ whether or not they are right.
#
# ## Substitution
#
# Each entry is the percentage change in the row's sales when the column's prices rise by 1%, averaged over years.

# %%
for segment in ["region", "size_class"]:
    print(pd.concat({name: res.elasticities(by=segment) for name, res in fits.items()}).round(3), end="\n\n")

# %% [markdown]
# A nested logit cannot vary substitution across its outer nests. With region first, dearer American cars raise European
# and Japanese sales by the same percentage; with size first, dearer large cars do the same for small and medium ones.
# GNE imposes neither equality. The negative entries between sizes with region first come from its invalid `rho`.
#
# GNE allows complements at valid parameters, and finds some between single cars.

# %%
latest = cars[cars["year"] == 1990].set_index("product")
cross = fits["GNE"].elasticities(1990).loc[latest.index, latest.index].to_numpy()
same = {
    f"same {name}": latest[name].to_numpy()[:, None] == latest[name].to_numpy() for name in ["region", "size_class"]
}
distinct = ~np.eye(len(latest), dtype=bool)
car_pairs = pd.DataFrame({name: values[distinct] for name, values in {**same, "elasticity": cross}.items()})
by_kind = car_pairs.groupby(list(same))["elasticity"]
print(by_kind.agg(pairs="size", mean="mean", complements=lambda values: (values < 0).sum()).round(4))

# %% [markdown]
# In 1990, every pair of complements shares neither region nor size, and the mean elasticity in that group is tiny.
# They follow from the functional form, and are no evidence that households buy such cars together.
#
# ## Chrysler merges with Ford
#
# Marginal costs come from the firms' Bertrand first-order conditions. We then solve for new prices in each year.

# %%
mergers = {name: res.counterfactual(merge=["Chrysler", "Ford"]) for name, res in fits.items()}
print(mergers["GNE"].summary())


# %%
def price_rise(products: pd.DataFrame) -> float:
    """The percentage rise in the mean price, weighted by sales before the merger."""
    return 100 * (products["price_new"] @ products["share"] / (products["price"] @ products["share"]) - 1)


rows = {}
for name, merger in mergers.items():
    products, totals = merger.products, merger.markets.sum()
    merging = products["firm"].isin(["Chrysler", "Ford"])
    rows[name] = {
        "median own elasticity": fits[name].own_elasticities().median(),
        "negative costs, % of cars": 100 * (products["cost"] < 0).mean(),
        "merging firms' prices, %": price_rise(products[merging]),
        "rivals' prices, %": price_rise(products[~merging]),
        "consumer surplus, %": 100 * (totals["consumer_surplus_new"] / totals["consumer_surplus"] - 1),
    }
print(pd.DataFrame(rows).round(2))

# %% [markdown]
# The order of the nests moves the merging firms' price rise from 3% to 16%, and GNE gives 7%. So the two models that
# the Rivers-Vuong test could not separate differ by a factor of two. None of the three is a forecast to rely on: demand
# is so inelastic that 13% of cars get a negative marginal cost under GNE, 14% with region first, and 84% with size
# first. A real case would need cost shifters as instruments, and margins to check the costs against.
#
# ## When are products complements?
#
# ### Example 3 of the paper
#
# There are three alternatives and two nests, $(q_0 + q_1 / 2)$ and $(q_1 / 2 + q_2)$, each with weight $1 - \mu$. The
# middle alternative is split between the nests, and the outside good is inside the first. The paper states that
# 0 and 2 are complements, $\partial q_2 / \partial \delta_0 > 0$, if and only if
#
# $$\mu < \frac{q_1}{4 q_0 q_2 + 3 q_1 q_2 + 2 q_1^2 + 3 q_0 q_1}.$$
#
# We find the $\mu$ at which the diversion from 2 to 0 changes sign, and compare.

# %%
NESTS = "member(left, right, outside=1)"


def diversion(mu: float, q: np.ndarray) -> float:
    """From good 2 to the outside good. It is negative if they are complements."""
    goods = pd.DataFrame({"market": 0, "share": q[1:], "price": 1.0, "left": [0.5, 0], "right": [0.5, 1]})
    res = br.GNE("share ~ 0 + price", goods, nests=NESTS).fit(None, fixed={"price": -1, f"mu[{NESTS}]": 1 - mu})
    return res.diversion_ratios(0)["outside"].iloc[1]


points = np.vstack([np.full(3, 1 / 3), np.random.default_rng(0).dirichlet(np.ones(3), 9)])
example = pd.DataFrame(points, columns=["q0", "q1", "q2"])
example["computed"] = [brentq(diversion, 1e-3, 1, args=(q,)) for q in points]
example["printed"] = example.eval("q1 / (4 * q0 * q2 + 3 * q1 * q2 + 2 * q1**2 + 3 * q0 * q1)")
print(example.head().round(4))
print(f"Largest gap at {len(points):,} points: {(example['computed'] - example['printed']).abs().max():.0e}")
for mu in [0.2, 0.3]:
    print(f"Equal shares, mu = {mu}: diversion from 2 to 0 is {diversion(mu, points[0]):+.4f}")

# %% [markdown]
# The printed condition holds, with the threshold of 1/4 at equal shares. A better alternative 0 draws demand from 1,
# which empties the nest that 1 shares with 2 and so makes 2 more attractive.
#
# ### Appendix E.2
#
# The paper crosses 20 random nesting structures, 20 parameter vectors and 20 share vectors into 8,000 markets. Each has
# 30 products, in three dimensions of three nests. Its draws are not printed, so we make our own and can expect the same
# patterns but not the same digits. We read its recipe as follows: a product's nest is Binomial(2, 1/2); $\mu_0$ and the
# outside share are uniform; the other weights and shares are uniform, scaled to fill the rest. We set the price
# coefficient, which the paper does not state, to -1. It scales the derivatives and leaves their signs alone.
#
# With every parameter in `fixed`, `fit` estimates nothing and picks the $\xi$ that reproduces the shares.

# %%
DRAWS, PRODUCTS, DIMENSIONS = 20, 30, ["a", "b", "c"]
rng = np.random.default_rng(0)


def draw_weights(count: int) -> np.ndarray:
    """Rows that sum to one: a uniform first entry, and `count` others that share the rest."""
    first, rest = np.hsplit(rng.uniform(size=(DRAWS, count + 1)), [1])
    return np.hstack([first, (1 - first) * rest / rest.sum(axis=1, keepdims=True)])


structures = rng.binomial(2, 0.5, (DRAWS, PRODUCTS, len(DIMENSIONS)))
weights, shares = draw_weights(len(DIMENSIONS)), draw_weights(PRODUCTS)
nests, shares = np.repeat(structures, DRAWS, axis=0), np.tile(shares, (DRAWS, 1))
markets = pd.DataFrame(nests.reshape(-1, len(DIMENSIONS)), columns=DIMENSIONS).assign(
    market=np.repeat(np.arange(len(nests)), PRODUCTS), share=shares[:, 1:].ravel(), price=1.0
)
model = br.GNE("share ~ 0 + price", markets, nests=DIMENSIONS)

others = ~np.eye(PRODUCTS, dtype=bool)
common = (nests[:, :, None] == nests[:, None])[:, others]
own, blocks = [], []
for mu in weights[:, 1:]:
    res = model.fit(cov_type=None, fixed={"price": -1, **{f"mu[{name}]": m for name, m in zip(DIMENSIONS, mu)}})
    # At prices of one, a derivative is the elasticity times the row's share.
    slopes = np.stack([res.elasticities(market) for market in range(len(nests))]) * shares[:, 1:, None]
    own.append(slopes[:, ~others])
    columns = {"slope": slopes[:, others], "common": common.sum(axis=2), "closeness": common @ mu}
    columns["outside"] = np.repeat(shares[:, 0], others.sum())
    blocks.append(pd.DataFrame({name: values.ravel() for name, values in columns.items()}))
pairs = pd.concat(blocks, ignore_index=True)
pairs["substitutes"] = 100.0 * (pairs["slope"] > 0)
print(f"Own-price derivatives: {np.mean(np.array(own) > 0):.0%} positive, median {np.median(own):.4f}")
print("In the paper:          0% positive, median -0.0222")
print(f"Smallest mu0: {weights[:, 0].min():.4f}, and 0.0697 in the paper")

# %% [markdown]
# **Table 3** sorts the cross-price derivatives by the number of nests that the two products have in common.


# %%
def beside(ours: pd.DataFrame, paper: dict[str, list[float]]) -> pd.DataFrame:
    """Each of our columns, next to the paper's."""
    both = {name: pd.DataFrame({"ours": ours[name], "paper": printed}) for name, printed in paper.items()}
    return pd.concat(both, axis=1).round({(name, "ours"): 2 if "%" in name else 4 for name in paper})


STATISTICS = {
    "% substitutes": ("substitutes", "mean"),
    "median": ("slope", "median"),
    "min": ("slope", "min"),
    "max": ("slope", "max"),
    "% of pairs": ("slope", lambda values: 100 * len(values) / len(pairs)),
}
table3 = {
    "% substitutes": [45.33, 90.38, 100, 100],
    "median": [-7e-7, 0.0002, 0.0006, 0.0009],
    "min": [-0.1539, -0.1114, -1e-9, -1e-9],
    "max": [0.0251, 0.2082, 0.2641, 0.3100],
    "% of pairs": [25.09, 43.59, 26.47, 4.85],
}
print(beside(pairs.groupby("common").agg(**STATISTICS), table3).to_string(float_format="{:g}".format))
print(f"Substitutes among all pairs: {pairs['substitutes'].mean():.2f}%, and 82.09% in the paper")
print(pairs[pairs["slope"] < 0].groupby("common").size().reindex(range(4), fill_value=0).rename("complements"))

# %% [markdown]
# As in the paper, products with two or three nests in common are always substitutes, and complements are most frequent
# among those with none. The levels differ: 87% of our pairs are substitutes, against 82%, from only 20 draws of the
# parameters on each side. Our extremes are far larger. Derivatives grow like $1 / \mu_0$, and our smallest $\mu_0$ is
# well below the paper's.
#
# **Table 4** gives the percentage of substitutes at each of the 20 outside shares.

# %%
table4 = pd.DataFrame(
    [
        (0.64, 87.07), (4.80, 87.06), (8.99, 86.65), (13.37, 86.65), (14.22, 86.39),
        (16.65, 86.44), (17.97, 86.16), (47.75, 84.31), (48.13, 84.20), (48.33, 84.50),
        (53.42, 84.06), (63.39, 83.66), (77.40, 81.82), (78.09, 81.83), (79.78, 81.39),
        (88.89, 78.30), (94.35, 76.42), (96.94, 73.05), (98.33, 70.94), (99.06, 70.90),
    ],
    columns=["% outside", "% substitutes"],
)  # fmt: skip
by_outside = pairs.groupby("outside")["substitutes"].mean()
sides = {
    "ours": pd.DataFrame({"% outside": 100 * by_outside.index, "% substitutes": by_outside.array}),
    "paper": table4,
}
print(pd.concat(sides, axis=1).round(2).to_string(index=False))

_, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for (name, side), marker in zip(sides.items(), "os"):
    axes.plot(side["% outside"], side["% substitutes"], marker=marker, label=name)
axes.set(xlabel="Outside share, %", ylabel="Pairs that are substitutes, %")
axes.legend()
plt.show()

# %% [markdown]
# Both curves fall slowly at first, and steeply once the outside good has most of the market. That matters for cars,
# where it has about 90%.
#
# **Table 5** sorts pairs by closeness: the sum of $\mu$ over the nests that they have in common.

# %%
table5 = {
    "% substitutes": [65.60, 96.37, 93.52, 94.16, 93.89, 100, 100, 100, 100, 100],
    "median": [0, 0.0002, 0.0003, 0.0007, 0.0009, 0.0020, 0.0026, 0.0032, 0.0041, 0.0130],
    "min": [-0.1539, -0.0538, -0.1114, -0.0673, -0.0432, 1e-8, 3e-8, 3e-8, 6e-8, 2e-7],
    "max": [0.0286, 0.1462, 0.1670, 0.2082, 0.2049, 0.2295, 0.2339, 0.2641, 0.1615, 0.3100],
}
bands = pd.cut(pairs["closeness"], np.arange(11) / 10, right=False)
print(beside(pairs.groupby(bands, observed=False).agg(**STATISTICS), table5).to_string(float_format="{:g}".format))

# %% [markdown]
# Closer products tend to be stronger substitutes, though not band by band, since each band holds few parameter draws.
# The paper finds no complements from a closeness of 0.5 upward. We find some between 0.5 and 0.6, so that threshold is
# a feature of its draws and not of the model.
