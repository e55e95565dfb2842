# %% [markdown]
# # Segments in the car market
#
# Do cars compete by origin or by size? The data of Berry, Levinsohn and Pakes (1995) show that segments matter. They
# cannot show which segment matters more: the answer reverses when each region has its own mean utility.
#
# The generalized nested entropy (GNE) model of Fosgerau, de Palma and Monardo (2018) lets segments cross, and is still
# a linear regression:
#
# $$\ln(s_j / s_0) = x_j \beta + \mu_1 \ln(s_j / s_{\text{region}(j)}) + \mu_2 \ln(s_j / s_{\text{size}(j)}) + \xi_j.$$
#
# The second half repeats two of that paper's exercises on complements.

# %%

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bundlereg as br

cars = br.datasets.load("automobiles")
print(pd.crosstab(cars["region"], cars["size_class"])[["small", "medium", "large"]])

# %% [markdown]
# ## Three ways to segment
#
# A market is a year, and prices are in thousands of 1983 dollars. Price and the share terms are endogenous. The
# instruments are sums of characteristics over a firm's other cars and its rivals' (`blp`), and over the other cars in
# each nest (`nest_sums`). A nested logit lists its levels from the outermost to the innermost.

# %%
x, z = "share ~ price + hpwt + air + mpd + space", " | blp(hpwt, air, mpd) + nest_sums(hpwt, air, mpd)"
roles, nests = {"market": "year", "absorb": "year"}, ["region", "size_class"]
models = {
    "GNE": br.GNE(x + z, cars, nests=nests, **roles),
    "region first": br.NestedLogit(x + z, cars, nests=nests, **roles),
    "size first": br.NestedLogit(x + z, cars, nests=nests[::-1], **roles),
    "GNE, region dummies": br.GNE(x + " + region" + z, cars, nests=nests, **roles),
}
fits = {name: model.fit(cluster="model") for name, model in models.items()}
print(br.compare(fits, keep=["price", "mu", "rho"], digits=3))

# %% [markdown]
# Every column rejects plain logit, and both nested logits break the conditions for utility maximisation. Size seems to
# matter more than region in the first column.
# The last column lets buyers prefer one origin: then region matters and size does not, and the price coefficient is
# lost.
#
# ## Chrysler merges with Ford

# %%
mergers = {name: fits[name].counterfactual(merge=["Chrysler", "Ford"], markets=1990) for name in list(fits)[:3]}
print(br.compare(mergers, keep=["^price", "consumer surplus"], digits=1))

# %% [markdown]
# The merging firms' prices rise by 2.5% to 4%, depending on how the segments are arranged.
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
#
# ## Limits
#
# The car data have no cost shifter. The instruments are weak, and the overidentification test rejects in every column,
# so these mergers compare the models and forecast nothing.
