# %% [markdown]
# # Sparse sales: four treatments of a zero
#
# Where zeros are bad luck, count moments are usually nearest the truth, and dropping the zeros flattens demand.
# This sets dropping the zeros, Laplace's shares, the bounds of Gandhi, Lu and Shi (2023) and count moments side by
# side. Each rests on an assumption, and each fails on one of the simulated designs below. It then fits all four to the
# tuna data, and both of `PONL`'s estimators to the soft drinks.

# %%

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bundlereg as br

# Both quick fixes warn of their bias on each of many samples.
warnings.filterwarnings("ignore", ".*zero share were dropped|Shares were replaced by Laplace")


def models(formula: str, data: pd.DataFrame, **arguments: str) -> dict[str, br.Logit | br.ZeroShareBounds]:
    found = {zeros: br.Logit(formula, data, zeros=zeros, **arguments) for zeros in ("drop", "laplace", "counts")}
    return found | {"bounds": br.ZeroShareBounds(formula, data, **arguments)}


# %% [markdown]
# ## Four designs
#
# There are 100 markets of 40 products, and the price coefficient is -1. Price is exogenous, so that only the zeros are
# at work.
#
# - **Long tail.** The cheap products sell well, and the dear ones rarely.
# - **All small.** The same, with a fiftieth of the consumers. No product sells well.
# - **Uneven shocks.** The long tail, where unobserved quality varies more among dear products.
# - **Off the shelf.** Sales are large. A zero is a product that was not on sale, which is likelier if it is dear.


# %%
def sample(design: str, seed: int) -> pd.DataFrame:
    rng, row = np.random.default_rng(seed), np.arange(4000)
    consumers = {"all small": 200, "off the shelf": 10**6}.get(design, 10**4)
    data = pd.DataFrame({"market": row // 40, "n": consumers, "price": rng.uniform(1, 8, 4000)})
    data["xi"] = rng.normal(0, 0.3 * data.price if design == "uneven shocks" else 0.3, 4000)
    stocked = rng.random(4000) > data.price / 10 * (design == "off the shelf")
    truth = {"Intercept": -3, "price": -1}
    sold = br.Logit.simulate("share ~ price", data[stocked], params=truth, xi="xi", size="n", seed=seed)
    return data.assign(share=sold.share).fillna({"share": 0})


rows = {}
for design in ("long tail", "all small", "uneven shocks", "off the shelf"):
    for seed in range(10):
        data = sample(design, seed)
        fits = {name: model.fit(None) for name, model in models("share ~ price", data, size="n").items()}
        rows[design, seed] = {name: fit.params["price"] for name, fit in fits.items()}
        rows[design, seed]["zeros"] = (data.share == 0).mean()
found = pd.DataFrame.from_dict(rows, orient="index").groupby(level=0, sort=False).mean()
print(found.round(2))

found.drop(columns="zeros").plot.bar(rot=0, ylabel="mean price coefficient").axhline(-1, color="grey", linestyle=":")
plt.show()

# %% [markdown]
# Dropping and Laplace's shares flatten demand wherever zeros are bad luck. The bounds need some products that sell
# well, and fail when all are small. Count moments need none, but they take the mean of exp(xi), which uneven shocks
# raise among the dear products. And only dropping is right when a zero means that the product was not there.
#
# ## Tuna
#
# Price is taken as exogenous, and the errors come from resampling weeks.

# %%
tuna = br.datasets.load("tuna")
chosen = models("share ~ log(price)", tuna, size="trips", absorb="product")
fits = {name: model.fit("bootstrap", reps=50) for name, model in chosen.items()}
print(br.compare(fits))

# %% [markdown]
# Count moments give the most elastic demand. The bounds warn that they lean on their slack, and that the tightest valid
# ones give about the same as the counts.
#
# A zero share would stay zero at any price. So count moments and the bounds go on with the shares that are expected
# given the counts, unless `shrink=False`. Here are the cans that the unsold rows would sell at half their prices.

# %%
unsold = tuna.share == 0
adjusted = br.ZeroShareBounds("share ~ log(price)", tuna, size="trips", absorb="product", shrink=False)
fits["bounds, not shrunk"] = adjusted.fit(None)
cheaper = tuna.assign(price=tuna.price.mask(unsold, tuna.price / 2))
print(pd.Series({name: (fit.predict(cheaper) * tuna.trips)[unsold].sum() for name, fit in fits.items()}).round())

# %% [markdown]
# ## Soft drinks
#
# `PONL`'s usual estimator, C2SLS, takes the log of each single unit's share, and leaves out the zeros.
# The instrument is last week's price, and `lambda` is held at the value in Iaria and
# Wang (2022).

# %%
purchases, trips = (br.datasets.load(f"soft_drinks_{part}") for part in ("purchases", "trips"))
data, bundles = br.baskets(purchases, trips, group="group")
data = data.merge(
    data[["market", "group", "product"]].assign(market=data.market + 1, last_price=data.price), how="left"
)
arguments = {"bundles": bundles, "group": "group", "size": "trips", "absorb": ["product:group", "market"]}
fits = {
    name: br.PONL("share ~ price | last_price", data, zeros=zeros, **arguments).fit(
        cluster="market", fixed={"lambda": 0.88}
    )
    for name, zeros in (("C2SLS", "raise"), ("counts", "counts"))
}
print(f"{(data.share == 0).mean():.0%} of the single units were not bought.")
print(br.compare(fits))
bans = {name: fit.counterfactual(pricing="linear") for name, fit in fits.items()}
print(
    pd.Series({name: ban.effects.percent["quantity", "all"] for name, ban in bans.items()}, name="litres, %").round(1)
)

# %% [markdown]
# Count moments give a price coefficient that is a fifth larger, with a smaller error, and the ban cuts more litres.
# These receipts are less sparse than the paper's, and the two estimates lie within a standard error of each other.
#
# ## Limits
#
# The tuna and the soft drinks come from 84.51's Complete Journey, whose Python package calls the data simulated and for
# teaching only.
