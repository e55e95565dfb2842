# %% [markdown]
# # Zero shares: the paper's tables
#
# Gandhi, Lu and Shi (2023) compare their bound estimator with two common fixes for zero shares: dropping the zeros
# (their ES) and Laplace's shares (LS). This reruns their Tables 2 to 5 beside the printed figures.
#
# By default it runs one market count from each table on a few data sets, so its figures are noisy. With `--full` it
# runs every row on 1,000 data sets, with 500 bootstrap draws for each in Table 4. That is six million fits: allow days
# of processor time.

# %%
import io
import sys
import warnings
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bundlereg as br

warnings.simplefilter("ignore", br.BundleRegWarning)  # each warning is also kept in its result's notes
FULL = "--full" in sys.argv

# %% [markdown]
# ## Table 2: how large the lower bound's constant may be
#
# The lower bound is ln((sales + `lower`) / size). It holds if `lower` is small enough for the least that any product is
# expected to sell. The paper prints the first entry as "at least 0.250".

# %%
table2 = pd.DataFrame({"paper": {0.5: 0.250, 0.1: 0.0776, 0.01: 0.00955, 0.001: 0.000993, 0.0001: 0.0000998}})
table2["here"] = table2.index.map(br.largest_lower)
print(table2.rename_axis("least expected sales").to_string(float_format="{:.3g}".format))

# %% [markdown]
# ## The designs
#
# Each market has 50 products and 10,000 consumers. Utility is an intercept plus (1 + 0.5 v) x + xi, with v standard
# normal. A lower intercept gives more zeros. The paper's beta and lambda are `x` and `sigma[x]` here.
#
# The paper integrates over v with 1,000 random draws, and we use 15 Gauss-Hermite nodes. In both, the estimators use
# the same points as the simulation. The two fixes use one-step GMM with x and its square and cube as instruments; the
# paper does not give its weight matrix.

# %%
TASTES = {"random": "x", "integration": "hermite", "draws": 15}
TRUTH = pd.Series({"sigma[x]": 0.5, "x": 1.0})
INTERCEPTS = {"moderate": {"I": -9, "II": -10, "III": -12, "IV": -13}, "extreme": {"I": -13, "II": -14, "III": -15}}
ESTIMATORS = ["drop", "laplace", "bounds"]


def simulate(zeros: str, design: str, markets: int, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng([seed, markets]), np.arange(50 * markets)
    data = pd.DataFrame({"market": rows // 50, "n": 10_000})
    if zeros == "moderate":
        data = data.assign(x=(rows % 50 + 1) / 10 + rng.normal(size=len(rows)), xi=rng.normal(0, 0.1, len(rows)))
    else:
        data["x"] = rng.choice([1.0, 12.0, 15.0], len(rows), p=[0.99, 0.005, 0.005])
        data["xi"] = rng.normal(0, np.where(data.x == 1, 2, 0.1))
    params = {"Intercept": INTERCEPTS[zeros][design], **TRUTH}
    return br.BLP.simulate("share ~ x", data, params=params, xi="xi", size="n", seed=seed, **TASTES)


def model(estimator: str, data: pd.DataFrame) -> br.ZeroShareBounds | br.BLP:
    if estimator == "bounds":
        return br.ZeroShareBounds("share ~ x", data, size="n", r_max=50, **TASTES)
    return br.BLP("share ~ x | I(x^2) + I(x^3)", data, size="n", zeros=estimator, **TASTES)


def accuracy(zeros: str, design: str, markets: int, count: int, fixed: dict[str, float]) -> list[float]:
    """The percentage of zeros, then the bias and standard deviation of each estimator's free parameters."""
    errors, unsold, truth = [], [], TRUTH.drop(list(fixed))
    for seed in range(count):
        data = simulate(zeros, design, markets, seed)
        fits = [model(estimator, data).fit(None, fixed=fixed) for estimator in ESTIMATORS]
        errors.append(np.concatenate([fit.params[truth.index] - truth for fit in fits]))
        unsold.append(100 * (data.share == 0).mean())
    return [np.mean(unsold), *np.column_stack([np.mean(errors, axis=0), np.std(errors, axis=0, ddof=1)]).ravel()]


def beside(printed: str, columns: list[tuple], quick: list[tuple], run: Callable[[str, int], list]) -> pd.DataFrame:
    """The printed rows, each above its rerun. Only the `quick` rows are kept, unless the run is full."""
    paper = pd.read_csv(io.StringIO(printed), sep=r"\s+", header=None, index_col=[0, 1])
    rows = {}
    for key in paper.index if FULL else quick:
        rows[*key, "paper"], rows[*key, "here"] = list(paper.loc[key]), run(*key)
    index = pd.MultiIndex.from_tuples(rows, names=["design", "markets", ""])
    return pd.DataFrame(list(rows.values()), index, pd.MultiIndex.from_tuples(columns))


# %% [markdown]
# ## Table 3: moderately many zeros
#
# Here x is a tenth of the product's number plus a standard normal, and xi has a standard deviation of 0.1.

# %%
PRINTED_3 = """
I    25  9.52  0.3718 0.0337 -0.1941 0.0160  0.2900 0.0221 -0.2167 0.0115  0.0422 0.0477 -0.0432 0.0352
I    50  9.48  0.3712 0.0236 -0.1939 0.0118  0.2912 0.0164 -0.2172 0.0082  0.0172 0.0388 -0.0216 0.0284
I   100  9.46  0.3714 0.0169 -0.1941 0.0081  0.2900 0.0112 -0.2169 0.0055  0.0002 0.0311 -0.0065 0.0234
II   25 18.54  0.6752 0.0845 -0.6115 0.0655  0.4023 0.0315 -0.4675 0.0229  0.0142 0.0531 -0.0302 0.0536
II   50 18.54  0.6649 0.0580 -0.6040 0.0462  0.3993 0.0223 -0.4657 0.0158 -0.0083 0.0410 -0.0028 0.0413
II  100 18.50  0.6624 0.0422 -0.6021 0.0333  0.3983 0.0163 -0.4651 0.0114 -0.0154 0.0297  0.0073 0.0297
III  25 41.13  0.7302 0.2022 -1.3220 0.2890  0.3868 0.0366 -0.9863 0.0460 -0.0366 0.0481  0.0278 0.0721
III  50 41.09  0.7092 0.1373 -1.2947 0.1975  0.3830 0.0262 -0.9819 0.0323 -0.0331 0.0374  0.0303 0.0549
III 100 41.09  0.7070 0.0911 -1.2935 0.1325  0.3809 0.0188 -0.9794 0.0232 -0.0219 0.0282  0.0176 0.0391
IV   25 52.39  0.4013 0.1346 -1.1035 0.2435  0.2907 0.0304 -1.1412 0.0453 -0.0499 0.0530  0.0512 0.0899
IV   50 52.35  0.3942 0.0956 -1.0937 0.1740  0.2877 0.0214 -1.1369 0.0313 -0.0346 0.0396  0.0330 0.0635
IV  100 52.36  0.3916 0.0687 -1.0901 0.1255  0.2862 0.0154 -1.1349 0.0227 -0.0215 0.0311  0.0169 0.0475
"""
count = 1000 if FULL else 6
table3 = beside(
    PRINTED_3,
    [("zeros, %", "", ""), *pd.MultiIndex.from_product([ESTIMATORS, TRUTH.index, ["bias", "sd"]])],
    [(design, 100) for design in INTERCEPTS["moderate"]],
    lambda design, markets: accuracy("moderate", design, markets, count, {}),
)
print(f"{count} data sets for each row", table3.round(3).to_string(), sep="\n")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for axis, name in zip(axes, TRUTH.index):
    for source, style in (("paper", "x:"), ("here", "o-")):
        rows = table3.xs((100, source), level=[1, 2])
        for k, estimator in enumerate(ESTIMATORS):
            bias = rows[estimator, name, "bias"]
            axis.plot(rows["zeros, %", "", ""], bias, f"C{k}{style}", label=f"{estimator}, {source}")
    axis.axhline(0, color="grey", linewidth=0.5)
    axis.set(xlabel="zeros, %", ylabel=f"bias in {name}")
figure.legend(*axes[1].get_legend_handles_labels(), loc="outside right center")
plt.show()

# %% [markdown]
# Both fixes are badly biased, and at 40% zeros they lose about the whole coefficient on x. The bounds stay close to
# the truth, as in the paper.
#
# One gap is too large to be noise: in design III, dropping zeros is less biased here than in the paper. Finer
# integration narrows that gap without closing it.
#
# ## Table 4: the bootstrap
#
# For the bound estimator: the estimates' standard deviation, the mean bootstrap standard error, and how often each kind
# of 95% interval covers the truth.

# %%
PRINTED_4 = """
I    25 0.0477 0.0352 0.0473 0.0353 0.8390 0.8250 0.8630 0.7790
I    50 0.0388 0.0284 0.0400 0.0300 0.8556 0.8675 0.9444 0.9160
I   100 0.0311 0.0234 0.0324 0.0244 0.8408 0.8458 0.9570 0.9530
II   25 0.0531 0.0536 0.0563 0.0585 0.8390 0.8630 0.9640 0.9510
II   50 0.0410 0.0413 0.0423 0.0433 0.7980 0.8340 0.9490 0.9690
II  100 0.0297 0.0297 0.0309 0.0311 0.8380 0.8750 0.9270 0.9560
III  25 0.0481 0.0721 0.0537 0.0840 0.7700 0.8310 0.9040 0.9680
III  50 0.0374 0.0549 0.0388 0.0581 0.8360 0.8760 0.8690 0.9360
III 100 0.0282 0.0391 0.0290 0.0417 0.8740 0.9250 0.9000 0.9450
IV   25 0.0530 0.0899 0.0549 0.0971 0.7880 0.8550 0.8710 0.9430
IV   50 0.0396 0.0635 0.0420 0.0707 0.8490 0.9120 0.8870 0.9530
IV  100 0.0311 0.0475 0.0312 0.0498 0.8450 0.8980 0.9040 0.9440
"""
count, draws = (1000, 500) if FULL else (10, 15)


def coverage(design: str, markets: int) -> list[float]:
    found = []
    for seed in range(count):
        fit = model("bounds", simulate("moderate", design, markets, seed)).fit(
            reps=draws, seed=seed, n_jobs=-1 if FULL else 1
        )
        ends = [fit.conf_int(kind=kind).loc[TRUTH.index] for kind in ("percentile", "normal")]
        covered = [TRUTH.between(interval[0], interval[1]) for interval in ends]
        found.append([fit.params[TRUTH.index], fit.bse[TRUTH.index], *covered])
    found = np.array(found, float)
    return [*found[:, 0].std(axis=0, ddof=1), *found[:, 1:].mean(axis=0).ravel()]


columns = pd.MultiIndex.from_product([["sd", "std err", "percentile", "normal"], TRUTH.index])
table4 = beside(PRINTED_4, list(columns), [("II", 50)], coverage)
print(f"{count} data sets for each row, {draws} draws for each", table4.round(3).to_string(), sep="\n")

# %% [markdown]
# The bootstrap standard errors are near the paper's. The default run is too small for the other columns: its ten
# estimates happen to lie close together, while the first 100 data sets give standard deviations of 0.039. In the paper
# the normal interval usually covers better than the percentile one, and it is the default of `conf_int()`.
#
# ## Table 5: extremely many zeros
#
# Now x is 1 for 99% of rows, where xi has a standard deviation of 2. For the rest, x is 12 or 15 and that of xi is 0.1.
# `sigma[x]` is held at the truth, and the table is about the coefficient on x.

# %%
PRINTED_5 = """
I   100 84.73 -0.2698 0.0060 -0.2643 0.0058 -0.0014 0.0123
I   200 84.68 -0.2695 0.0042 -0.2640 0.0040 -0.0011 0.0094
I   400 84.71 -0.2692 0.0030 -0.2639 0.0030 -0.0005 0.0066
II  100 91.45 -0.3328 0.0066 -0.3319 0.0061 -0.0016 0.0126
II  200 91.43 -0.3324 0.0049 -0.3314 0.0044 -0.0014 0.0091
II  400 91.43 -0.3320 0.0034 -0.3313 0.0032 -0.0007 0.0067
III 100 95.37 -0.3992 0.0079 -0.4028 0.0070 -0.0014 0.0126
III 200 95.35 -0.3991 0.0056 -0.4025 0.0049 -0.0014 0.0093
III 400 95.36 -0.3986 0.0040 -0.4023 0.0035 -0.0010 0.0065
"""
count = 1000 if FULL else 10
table5 = beside(
    PRINTED_5,
    [("zeros, %", ""), *pd.MultiIndex.from_product([ESTIMATORS, ["bias", "sd"]])],
    [(design, 100) for design in INTERCEPTS["extreme"]],
    lambda design, markets: accuracy("extreme", design, markets, count, {"sigma[x]": 0.5}),
)
print(f"{count} data sets for each row", table5.round(4).to_string(), sep="\n")

# %% [markdown]
# Even with 95% zeros the bounds are nearly unbiased: the 1% of rows that sell well pin down the coefficient. The fixes
# understate it by a quarter or more.
