# %% [markdown]
# # Tuna: three treatments of zero sales
#
# Most cans of tuna sell rarely, and a logit cannot take the logarithm of a zero share. This compares the bound
# estimator of Gandhi, Lu and Shi (2023) with two common fixes: dropping the zeros, and Laplace's shares, which add one
# sale to every product. The bounds give the most elastic demand. In a simulation of the same size they remove about two
# fifths of the bias that the fixes leave.
#
# A market is a week and a consumer is a shopping trip.

# %%

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bundlereg as br

# Both quick fixes warn of their bias on each of many samples.
warnings.filterwarnings("ignore", ".*zero share were dropped|Shares were replaced by Laplace")

tuna = br.datasets.load("tuna")
items = tuna.assign(zeros=tuna.share == 0).groupby("product")[["buyers", "zeros", "price"]].mean()
print(f"{len(tuna):,} rows, {(tuna.share == 0).mean():.0%} zeros. Weekly means:")
print(items.sort_values("buyers", ascending=False).round(2).to_string(max_rows=10))

# %% [markdown]
# Two of the 37 items have a dozen buyers a week or more, and the rest about three or fewer. The bounds are tight only
# where sales are large, so this is a hard case for them.
#
# ## Side by side
#
# Each item has its own effect, and price enters in logs. Shares are tiny, so the coefficient is close to the own-price
# elasticity. For now price is taken as exogenous. All three standard errors come from resampling weeks.

# %%
COMMON = {"size": "trips", "absorb": "product"}
PRICE = "log(price)"


def models(formula: str, data: pd.DataFrame) -> dict[str, br.ZeroShareBounds | br.Logit]:
    fixes = {zeros: br.Logit(formula, data, zeros=zeros, **COMMON) for zeros in ("drop", "laplace")}
    return {"bounds": br.ZeroShareBounds(formula, data, **COMMON), **fixes}


fits = {name: model.fit("bootstrap") for name, model in models("share ~ log(price)", tuna).items()}
print(br.compare(fits))
print(fits["bounds"].summary())

# %% [markdown]
# The bounds give the most elastic demand, as in the paper, and the largest standard error. Their interval covers the
# estimate that drops zeros, so these data do not separate the two.
#
# ## The cells matter
#
# The estimator averages the bounds within cells: an item, in a range of prices. The finest cells cut price into
# 2 * `r_max` ranges. An item says something about price only if it spans several, so the default goes on until the
# average item spans three. Here that is `r_max=11`.

# %%
rows = {}
for r_max in (1, 2, 3, 5, 11, 20):
    fit = br.ZeroShareBounds("share ~ log(price)", tuna, r_max=r_max, **COMMON).fit()
    rows[r_max] = {**fit.identified_set().loc[PRICE], "std err": fit.bse[PRICE], "cells": fit.glance().cells[0]}
print(pd.DataFrame.from_dict(rows, orient="index").rename_axis("r_max").round(2))

# %% [markdown]
# `r_max=1` splits all prices once, at their mean, and most items never cross that line. Every coefficient from -3.65 to
# -0.60 then satisfies all the bounds, and the fit warns of it. The estimate is just one end of that set, and its
# standard error misleads. Finer cells give a single point, between -2.2 and -1.6. They also hold fewer rows, so noise
# can break a bound by chance. Report the range, not one choice.
#
# ## Instruments
#
# Prices are not exogenous: a price cut comes with advertising and displays. The paper instruments with wholesale cost.
# These data have no costs, and neither candidate below is convincing.
#
# - Last week's price fails if promotions or demand shocks last more than a week, or if shoppers stock up. An imputed
#   price is also built from the weeks around it, so it can contain this week's price.
# - The store's mailer predicts price cuts, but it is advertising, which raises demand by itself. It is here to show
#   what an invalid instrument does.

# %%
last_week = tuna[["market", "product"]].assign(market=tuna.market + 1, last_price=tuna.price)
lagged = tuna.merge(last_week, how="left")
rows = {}
for instrument in ("log(last_price)", "mailer"):
    for name, model in models(f"share ~ log(price) | {instrument}", lagged).items():
        fit = model.fit("bootstrap")
        rows[instrument, name] = [fit.params[PRICE], fit.bse[PRICE], fit.first_stage.f[PRICE]]
print(pd.DataFrame(rows, ["estimate", "std err", "first-stage F"]).T.round(2))

# %% [markdown]
# Both instruments are strong, which says nothing of their validity. The estimates run from -1.7 to -7.4. The choice of
# instrument matters more here than the treatment of zeros, and the bounds do not repair a bad one.
#
# There is one more problem. A price is seen only on a purchase, so nearly every zero has an imputed price.
# If shoppers bought on sale and stayed away at the regular price, the imputed prices are too low. That affects the
# bounds and Laplace's shares, as they warned above, while dropping zeros discards those weeks.
#
# ## With a known answer
#
# To see the treatments of zeros apart from those problems, keep the items, prices and market sizes, and simulate sales
# with an elasticity of -2 and exogenous prices. Then do it again with 20 times the shoppers.

# %%
TRUTH = -2.0
means = tuna.assign(pull=tuna.price**TRUTH).groupby("product")[["share", "pull"]].transform("mean")
quality = np.log(means.share / means.pull)  # keeps each item near its mean share
rows = {}
for times in (1, 20):
    for seed in range(50):
        shock = np.random.default_rng([times, seed]).normal(0, 0.3, len(tuna))
        data = tuna.assign(trips=times * tuna.trips, xi=quality + shock, price_imputed=False)
        data = br.Logit.simulate(
            "share ~ 0 + log(price)", data, params={PRICE: TRUTH}, xi="xi", size="trips", seed=seed
        )
        found = {name: model.fit(None).params[PRICE] for name, model in models("share ~ log(price)", data).items()}
        rows[times, seed] = found | {"zeros": (data.share == 0).mean()}
simulated = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["times the shoppers", "seed"])
print(simulated.groupby(level=0).agg(["mean", "std"]).round(2))

_, axes = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
for axis, (times, title) in zip(axes, {1: "as many shoppers as in the data", 20: "20 times as many"}.items()):
    simulated.loc[times, list(fits)].plot.box(ax=axis, title=title)
    axis.axhline(TRUTH, color="grey", linestyle=":")
axes[0].set_ylabel("coefficient on log(price)")
plt.show()

# %% [markdown]
# At the data's size all three are biased towards zero. The bounds remove about two fifths of the others' bias, with
# two to three times their spread. The theory needs some products that sell in large numbers, and a dozen buyers is not
# large. With 20 times the shoppers the zeros all but vanish, and all three are near the truth.
#
# ## Limits
#
# The source is 84.51's Complete Journey, whose Python package calls the data simulated and for teaching only. The
# paper's tuna data have 500 times as many rows, and a wholesale cost.
