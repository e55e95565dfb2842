# %% [markdown]
# # Substitution between cars, without segments
#
# Without a cost shifter, `FIL` cannot measure how car buyers respond to price, and its boundary intervals say so. This
# study shows how to read that from a fit.
#
# A nested logit needs cars sorted into classes. The flexible inverse logit (`FIL`) of Monardo (2021) makes every pair
# of cars a nest, and estimates how the nesting parameter $\mu$ depends on their proximity in a characteristic:
#
# $$\ln(s_j / s_0) = x_j \beta + \sum_{i \ne j} \mu(d_{ij}) \ln \frac{s_j}{s_i + s_j} + \xi_j.$$
#
# We use the US data of Berry, Levinsohn and Pakes (1995), and measure proximity by horsepower per weight, `hpwt`. It is
# 1 for equal values, and 0 for the two extremes of the sample. The vignette needs the `plot` extra.

# %%

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bundlereg as br

# The summary and the last table report these two.
warnings.filterwarnings("ignore", "These constraints bind|.*recovered costs are negative")

pd.set_option("display.width", 120, "display.max_columns", 20)

cars = br.datasets.load("automobiles")
short = "share ~ price + hpwt + air + mpd + space | blp(hpwt, air, mpd)"
formula = short + " + nest_sums(hpwt, air, mpd)"


def fit(formula: str = formula, **options: object) -> br.Results:
    options = {"proximity": "hpwt"} | options
    return br.FIL(formula, cars, market="year", **options).fit(cluster="model")


res = fit()
print(res.summary())

# %% [markdown]
# The data have no cost shifter, so the instruments are sums of other cars' characteristics. Those are valid only if FIL
# is the true model, and the J test rejects them. Errors are clustered by car model.
#
# Two restrictions bind. One keeps `gamma[1]` from being negative. The other, R3, keeps each car's $\mu$ from summing to
# one, and with up to 150 cars in a year it allows a mean $\mu$ of about 1/149. So read the second table, whose
# intervals hold at a boundary. **Its interval for price includes zero.** The fit without restrictions shows why:

# %%
free = res.model.fit(cluster="model", constrained=False)
print(br.compare({"restricted": res, "unrestricted": free}))

# %% [markdown]
# Left free, the $\mu$ break R3 for nearly every car, and demand does not fall with price. The negative price
# coefficient comes from the restriction.
#
# ## The mapping

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
res.plot_mapping(ax=left)

latest = cars[cars["year"] == 1990]
power = latest["hpwt"].to_numpy()
pairs = ~np.eye(len(latest), dtype=bool)
proximity = (1 - np.abs(power[:, None] - power) / np.ptp(cars["hpwt"]))[pairs]
right.hist(proximity, bins=np.linspace(0, 1, 41))
right.set(xlabel="proximity in hpwt", ylabel="pairs of cars in 1990")
plt.show()
print(res.mapping(points=6).round(4))
print(f"Pairs in 1990 with a proximity above 0.7: {(proximity > 0.7).mean():.0%}")

# %% [markdown]
# The estimate is nearly flat above a proximity of 0.7, where most pairs lie. The rest of the curve rests on a few very
# powerful cars, and the band is wide there.
#
# ## Substitution and a merger
#
# We compare the fit with a logit, and with four other choices that a user of FIL has to make. The merger joins Chrysler
# and Ford in 1990.

# %%
fits = {
    "logit": br.Logit(short, cars, market="year").fit(cluster="model"),
    "FIL": res,
    "FIL, degree 1": fit(degree=1),
    "FIL, hpwt and space": fit(proximity=["hpwt", "space"], degree=2),
    "FIL, substitutes": fit(substitutes=True),
    "FIL, no nest_sums": fit(short),
}


def outcomes(found: br.Results) -> dict[str, float]:
    merger = found.counterfactual(merge=["Chrysler", "Ford"], markets=[1990])
    return {
        "price": found.params["price"],
        "own elasticity": found.own_elasticities().mean(),
        "to outside, 1990 %": 100 * found.diversion_ratios(1990)["outside"].mean(),
        "negative costs %": 100 * (found.costs() < 0).mean(),
        "merging prices %": merger.effects.percent["price", "merging firms"],
    }


print(pd.DataFrame({name: outcomes(found) for name, found in fits.items()}).T.round(2))

# %% [markdown]
# FIL sends about half of a car's lost sales to other cars, where the logit sends a tenth, and so predicts a much larger
# price rise. The degree, a second characteristic and the instruments move it by up to two fifths. The limit in R3
# matters more: `substitutes=True` halves it, and nearly halves the merger's effect.
#
# ## Limits
#
# Demand is so inelastic that every FIL implies negative costs for most cars, so the mergers' sizes are too large. The
# price coefficient needs a cost shifter.
