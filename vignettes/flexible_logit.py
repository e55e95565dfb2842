# %% [markdown]
# # The flexible inverse logit against BLP
#
# With instruments from costs, `FIL` finds the own elasticity of random-coefficient demand without knowing its tastes.
# This reruns Tables 1 to 4 of Monardo (2021). Each design simulates 100 markets of 25 products and 5 firms, fits
# several models, and compares their elasticities, markups and merger effects with the truth. `FIL` is a linear
# regression in which products substitute more or less by how close they are in a characteristic `x`.
#
# By default there is one sample of each design and one degree of the polynomial, so expect sampling error. `--full`
# runs the paper's 50 samples and all its degrees, which is slow. Both need the `lasso` and `plot` extras. The designs
# are in the package's `datasets/monardo.py`.
#
# Three readings are **inferred** from the printed rows; the paper does not state them:
#
# | point | here |
# |---|---|
# | The covariance of the shocks (equation 31) implies a correlation above one. | Variances of 0.15, not 0.15² |
# | Integration is not described. | 9 Gauss-Hermite nodes, in both simulation and estimation |
# | Step 2 offers a limit of one half on each product's nesting parameters. | Tables 1 to 3 use it. |
#
# Where the paper is silent or cannot be followed, we also **assume**:
#
# | point | here |
# |---|---|
# | The merger is not described. | Two of the five firms merge, with no cost savings. |
# | Averages are not defined. | Unweighted means over products, or over ordered pairs for cross elasticities |
# | Design 2 gives no price coefficient, and writes log N(0, 3). | -1, and 3 is the standard deviation of the log. |
# | Design 3 has "details to come". | Any two different products form a basket. Other models see half of each share. |
# | The lasso's penalty and the logit's instruments are not given. | BIC; `w` and differentiation instruments |
#
# `BLP` starts with differentiation instruments and then takes the optimal ones, as in the paper. `FIL D = 6` is the
# paper's estimator at degree 6: the lasso's instruments, with the limit of one half. Two rows are ours alone.
# `FIL default` is `FIL("share ~ price + x | w", ...)`, which builds its instruments from the cost shifter, and
# `FIL half` adds that limit (`substitutes=True`).
#
# The markup is 100 (price - cost) / price, and the merger's columns are its price rises. The paper's rows are means
# over its 50 samples, and `--full` adds 95% intervals for our means, as it has for its own. The paper has no
# application: all data here are simulated.

# %%
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bundlereg as br
from bundlereg.datasets.monardo import DESIGNS, NORMAL, PLAIN, STRESS, MonardoDesign, outcomes

# These concern intervals, which the tables do not use.
warnings.filterwarnings("ignore", "These constraints bind|The instruments are weak|The standard error of|J rejects")

FULL = "--full" in sys.argv
SAMPLES = 50 if FULL else 1
COLUMNS = pd.MultiIndex.from_tuples(
    [
        ("elasticity", "own"),
        ("elasticity", "cross"),
        ("markup", "%"),
        ("merger, %", "all firms"),
        ("merger, %", "merging"),
        ("merger, %", "others"),
    ]
)
INSTRUMENTED = PLAIN + " | w + differentiation(x, w)"


def estimate(name: str, data: pd.DataFrame, design: MonardoDesign) -> br.Results:
    if name == "True":
        return design.truth(data)
    if name == "Logit":
        return br.Logit(INSTRUMENTED, data).fit()
    if name == "BLP":
        first = br.BLP(INSTRUMENTED, data, **NORMAL).fit(steps=2, start={"sigma[x]": 3})
        return first.with_optimal_instruments().fit()
    if name == "BLP, log-normal":
        first = br.BLP(INSTRUMENTED, data, **design.options).fit(steps=2, start={"pi[x:taste]": 1})
        return first.with_optimal_instruments().fit()
    if name == "FIL default":
        return br.FIL(PLAIN + " | w", data, proximity="x").fit()
    if name == "FIL half":
        return br.FIL(PLAIN + " | w", data, proximity="x", substitutes=True).fit()
    degree = int(name.removeprefix("FIL D = "))
    return br.FIL(PLAIN + " | w", data, proximity="x", substitutes=True, degree=degree, lasso=True).fit()


def outputs(res: br.Results) -> list[float]:
    """One sample's means in the order of `COLUMNS`, and then the fraction of markets whose merger is unsolved."""
    means = outcomes(res)
    by_product = res.mean_elasticities("product").drop(columns="own")
    cross = np.nanmean(by_product)  # the diagonal is missing
    return [means.own, cross, means.markup, means.merger, means.merging, means.others, means.unsolved]


def table(number: str, title: str, paper: dict[str, list[float]]) -> pd.DataFrame:
    """Print and return our mean over samples above each of the paper's rows."""
    design = DESIGNS[number]
    names = [name for name in paper if FULL or not name.startswith("FIL") or name == "FIL D = 6"]
    names += ["FIL default", "FIL half"] if "FIL D = 6" in paper else ["FIL default"]
    samples = {name: [] for name in names}
    for seed in range(SAMPLES):
        try:
            data = design.sample(seed)
        except br.ConvergenceError as error:
            print(f"Sample {seed} is left out: {error}")
            continue
        data["product"] = data.groupby("market").cumcount()
        for name in names:
            try:
                samples[name].append(outputs(estimate(name, data, design)))
            except (br.InvalidModelError, br.IdentificationError) as error:
                print(f"{name} is left out of sample {seed}: {error}")

    rows = {}
    remarks = []
    for name in names:
        ours = pd.DataFrame(samples[name], columns=[*COLUMNS, "unsolved"], dtype=float)
        unsolved = ours.pop("unsolved").mean()
        if unsolved > 0:
            remarks.append(f"{name}: the merger is unsolved, and left out, in {unsolved:.2%} of the markets")
        rows[name, "ours"] = ours.mean().to_numpy()
        if FULL:
            rows[name, "95% from"] = (ours.mean() - 1.96 * ours.sem()).to_numpy()
            rows[name, "95% to"] = (ours.mean() + 1.96 * ours.sem()).to_numpy()
        if name in paper:
            rows[name, "paper"] = paper[name]
    both = pd.DataFrame(rows, COLUMNS).T
    print(f"\nDesign {number}: {title}", both.to_string(float_format="{:.4f}".format), *remarks, sep="\n", flush=True)
    return both


# %% [markdown]
# ## A normal random coefficient (Table 1)

# %%
paper = {
    "True": [-4.0040, 0.1479, 30.1808, 2.7743, 6.1053, 0.5537],
    "BLP": [-3.9986, 0.1477, 30.2406, 2.7793, 6.1163, 0.5546],
    "Logit": [-2.9766, 0.1116, 40.7262, 3.6330, 8.0981, 0.6563],
    "FIL D = 4": [-4.2640, 0.1626, 29.4566, 2.8963, 6.1789, 0.7079],
    "FIL D = 6": [-4.1197, 0.1571, 30.4607, 2.9978, 6.3900, 0.7364],
    "FIL D = 8": [-4.0918, 0.1561, 30.7129, 3.0328, 6.4523, 0.7531],
    "FIL D = 10": [-4.1176, 0.1572, 30.5520, 3.0211, 6.4223, 0.7536],
}
table1a = table("1(a)", "the taste for x is N(3, 6²)", paper)

paper = {
    "True": [-3.9814, 0.1465, 30.3978, 2.8406, 6.2309, 0.5804],
    "BLP": [-3.9772, 0.1464, 30.4511, 2.8453, 6.2413, 0.5812],
    "Logit": [-1.8446, 0.0655, 67.6284, 5.4809, 12.4740, 0.8189],
    "FIL D = 4": [-4.7170, 0.1731, 27.0824, 2.5132, 5.4587, 0.5496],
    "FIL D = 6": [-4.4059, 0.1614, 28.6769, 2.6445, 5.7584, 0.5686],
    "FIL D = 8": [-4.2673, 0.1566, 30.0540, 2.7929, 6.0590, 0.6155],
    "FIL D = 10": [-4.1669, 0.1530, 30.7837, 2.8644, 6.2134, 0.6318],
}
table1b = table("1(b)", "the taste for x is N(3, 12²)", paper)

# %% [markdown]
# The truth is close to the paper's, and the logit's demand is too inelastic, as there. FIL finds the own elasticity.
# It overstates the response of the firms outside the merger, and by less with the limit of one half.
#
# ## A log-normal random coefficient (Table 2)
#
# The taste for `x` is 3 plus a log-normal. We give the log-normal to `BLP` as a consumer trait, with a coefficient of
# one. So our log-normal fit knows the shape of the distribution and estimates only its scale, which is an easier task
# than the paper's. The row `BLP` wrongly takes the taste to be normal.

# %%
paper = {
    "True": [-4.0015, 0.1665, 31.149, 3.7902, 8.3335, 0.7613],
    "BLP, log-normal": [-4.0060, 0.1666, 31.146, 3.7933, 8.3417, 0.7611],
    "BLP": [-3.3020, 0.1379, 37.958, 3.9310, 8.5451, 0.8549],
    "Logit": [-1.9854, 0.0868, 64.566, 6.8117, 14.917, 1.4080],
    "FIL D = 4": [-3.9546, 0.1710, 32.547, 3.7111, 7.8206, 0.9715],
    "FIL D = 6": [-4.0221, 0.1740, 31.867, 3.6095, 7.6272, 0.9310],
    "FIL D = 8": [-3.9870, 0.1724, 32.174, 3.6346, 7.6825, 0.9360],
    "FIL D = 10": [-4.0009, 0.1730, 32.399, 3.6567, 7.7347, 0.9381],
    "FIL D = 12": [-4.0783, 0.1764, 31.582, 3.5563, 7.5249, 0.9105],
    "FIL D = 14": [-4.1339, 0.1787, 30.883, 3.4799, 7.3605, 0.8928],
}
table2a = table("2(a)", "3 + log N(0, 3)", paper)

paper = {
    "True": [-3.9973, 0.1690, 31.378, 4.1117, 9.0524, 0.8179],
    "BLP, log-normal": [-3.9951, 0.1689, 31.435, 4.1144, 9.0571, 0.8194],
    "BLP": [-2.9064, 0.1262, 43.904, 4.7137, 10.183, 1.0678],
    "Logit": [-1.5014, 0.0681, 86.610, 9.3526, 20.409, 1.9817],
    "FIL D = 4": [-3.7881, 0.1691, 34.619, 4.2061, 8.6338, 1.2543],
    "FIL D = 6": [-3.9206, 0.1750, 33.361, 4.0464, 8.2922, 1.2159],
    "FIL D = 8": [-3.8911, 0.1737, 33.339, 4.0134, 8.2569, 1.1843],
    "FIL D = 10": [-3.9683, 0.1771, 32.881, 3.9759, 8.1591, 1.1871],
    "FIL D = 12": [-4.0025, 0.1787, 32.151, 3.8512, 7.9469, 1.1208],
    "FIL D = 14": [-3.9732, 0.1774, 32.398, 3.8917, 8.0168, 1.1416],
}
table2b = table("2(b)", "3 + log N(0, 3.5)", paper)

# %% [markdown]
# The true elasticities and markups are the paper's, and FIL is close to them. The true merger effect varies between
# samples, because of a few markets in which a firm serves only its keenest consumers. The normal BLP's demand is far
# too inelastic, as in the paper. That comes with the optimal instruments: [before them](../docs/papers.md) it is close.
#
# ## Baskets (Table 3)
#
# The truth is a `BundleLogit` with a synergy of 6. Nearly everyone then buys two products, so units per consumer sum to
# almost 2. The other models need an outside good, and get a market of two units for each consumer.

# %%
paper = {
    "True": [-4.0112, 0.1676, 31.722, 3.3917, 7.1085, 0.9138],
    "BLP": [-4.4015, 0.1815, 27.917, 2.8976, 6.2044, 0.6931],
    "Logit": [-3.3308, 0.1392, 36.851, 3.7974, 8.1757, 0.8786],
    "FIL D = 6": [-3.8496, 0.1604, 32.721, 3.5872, 7.368, 1.0667],
    "FIL D = 8": [-3.8844, 0.1618, 32.331, 3.5411, 7.2782, 1.0497],
    "FIL D = 10": [-3.8773, 0.1615, 32.425, 3.5511, 7.2988, 1.0527],
    "FIL D = 12": [-3.8971, 0.1623, 32.33, 3.5422, 7.2773, 1.0521],
    "FIL D = 14": [-3.9127, 0.163, 32.113, 3.5168, 7.2287, 1.0423],
    "FIL D = 16": [-3.8884, 0.162, 32.113, 3.5452, 7.2873, 1.0504],
}
table3 = table("3", "baskets of two", paper)

# %% [markdown]
# The true markup and merger effects are the paper's, which supports our reading of the design. Its true own elasticity
# is not: -4.011 is what the logit's formula gives at these shares. FIL is close to the truth, and here so is BLP.
#
# ## FIL as the truth (Table 4)
#
# The paper's table has rows for FIL and BLP, and none for the truth. Its FIL row varies far too little between samples
# to be an estimate (±0.001 for the own elasticity in 4(a), against ±0.07 for BLP), so we set it beside our truth.

# %%
paper = {
    "True": [-2.2866, 0.0864, 52.371, 4.9727, 10.15, 1.5213],
    "BLP": [-1.7152, 0.0612, 70.136, 5.5674, 12.557, 0.9079],
}
table4a = table("4(a)", "mu = 0.04 * proximity", paper)

paper = {
    "True": [-4.0692, 0.1416, 32.571, 4.9467, 7.185, 3.4545],
    "BLP": [-5.1602, 0.1679, 22.969, 1.6898, 3.8511, 0.2489],
}
table4b = table("4(b)", "mu = 0.02 + 0.02 * proximity", paper)

# %% [markdown]
# The truth is close to the paper's row in design 4(a). In 4(b), as printed, it is not: demand is less elastic and the
# merger does less. In both, BLP misses a third or more of the other firms' response. Price matters little
# in 4(a), so the instruments are weak, and one sample's estimate can be far off.
#
# ## The instruments matter
#
# Where FIL only approximates demand, its error is part of the residual and depends on the products' `x`. Instruments
# made from `x` are then invalid. Here are three choices, at degree 4, on design 1(b) and on a stress test that is not
# in the paper: design 2(b) with 100 equally likely tastes and smaller shocks.

# %%
choices = {"w": (" | w", False), "nest_sums": (" | w + nest_sums(x, w)", False), "lasso": (" | w", True)}
errors = {}
for label, design in {"stress": STRESS, "1(b)": DESIGNS["1(b)"]}.items():
    data = design.sample(0)
    fits = {name: br.FIL(PLAIN + z, data, proximity="x", lasso=lasso).fit() for name, (z, lasso) in choices.items()}
    true = design.truth(data).own_elasticities().mean()
    errors[label] = {name: res.own_elasticities().mean() / true - 1 for name, res in fits.items()}
print(
    "\nError in the size of the mean own elasticity, in one sample",
    pd.DataFrame(errors).map("{:+.0%}".format),
    sep="\n",
)
print("\nWith nest_sums, on design 1(b):", *fits["nest_sums"].notes.cautions, sep="\n- ")

_, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
for ax, (name, res) in zip(axes, fits.items()):
    res.plot_mapping(ax=ax).set_title(name)
plt.show()

# %% [markdown]
# The cost shifter alone stays closest to the truth, though it too misses in the stress test. A fit with other
# instruments is checked against the shifter, and warns when the two disagree.
