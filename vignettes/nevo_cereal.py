# %% [markdown]
# # Nevo's cereal
#
# Nevo (2000) is the standard test of random-coefficient logit: 24 cereals in 94 markets, with tastes that vary with
# income, age and children. We estimate it, check the answer against PyBLP's, and then merge the two largest firms. The
# estimates agree, and the merger raises prices about twice as much as it does under logit.

# %%

import matplotlib.pyplot as plt
import pandas as pd

import bundlereg as br

cereal, agents = br.datasets.load("nevo"), br.datasets.load("nevo_agents")
formula = "share ~ price | " + " + ".join(f"z{k}" for k in range(20))
model = br.BLP(
    formula,
    cereal,
    absorb="product",
    random="1 + price + sugar + mushy",
    agents=agents,
    demographics={
        "Intercept": "income + age",
        "price": "income + income_squared + child",
        "sugar": "income + age",
        "mushy": "income + age",
    },
)

# %% [markdown]
# `random` names the terms with normal coefficients, and `demographics` the traits that shift each. `agents` holds
# Nevo's 20 consumers a market, with their draws. Product effects absorb the mean tastes for sugar and mushiness.
#
# ## From Nevo's starting values

# %%
start = {
    "sigma[Intercept]": 0.3302,
    "sigma[price]": 2.4526,
    "sigma[sugar]": 0.0163,
    "sigma[mushy]": 0.2441,
    "pi[Intercept:income]": 5.4819,
    "pi[Intercept:age]": 0.2037,
    "pi[price:income]": 15.8935,
    "pi[price:income_squared]": -1.2,
    "pi[price:child]": 2.6342,
    "pi[sugar:income]": -0.2506,
    "pi[sugar:age]": 0.0511,
    "pi[mushy:income]": 1.265,
    "pi[mushy:age]": -0.8091,
}
res = model.fit(start=start)
print(res.summary())

# %% [markdown]
# ## Beside PyBLP, and without starting values
#
# The first row is what PyBLP 1.3 gives by one-step GMM from the same start. `start` is optional: the default reaches
# the same minimum, in more evaluations.

# %%
default = model.fit()
rows = {"PyBLP 1.3": [4.561514, -62.72990, 14.80321]}
for name, fit in {"Nevo's start": res, "default start": default}.items():
    rows[name] = [fit.glance().objective.item(), fit.params["price"], fit.bse["price"]]
print(pd.DataFrame(rows, ["objective", "price", "std err"]).T.round(6))
print("Evaluations:", res.glance().evaluations.item(), "and", default.glance().evaluations.item())
print(f"Largest gap between the two fits: {((default.params - res.params) / res.bse).abs().max():.1e} standard errors")

# %% [markdown]
# ## Elasticities
#
# Each entry is the response of the row's sales to the column's prices, averaged over markets. In plain logit a
# product's own elasticity is nearly proportional to its price. Random coefficients loosen that tie, because each
# cereal has its own mix of buyers.

# %%
logit = br.Logit(formula, cereal, absorb="product").fit()
fits = {"random coefficients": res, "logit": logit}
print(res.elasticities(by="firm").round(2))
own = pd.DataFrame({name: fit.own_elasticities() for name, fit in fits.items()})
print(own.describe().round(2))

_, axes = plt.subplots()
for name in own:
    axes.scatter(cereal.price, own[name], s=5, alpha=0.5, label=name)
axes.set(xlabel="price, dollars a serving", ylabel="own-price elasticity")
axes.legend(markerscale=3)
plt.show()

# %% [markdown]
# ## A merger
#
# Firms 1 and 2 sell three quarters of the servings. Costs are recovered from Bertrand pricing, and every market is
# solved again with the two under one owner.

# %%
mergers = {name: fit.counterfactual(merge=[1, 2]) for name, fit in fits.items()}
print(mergers["random coefficients"].summary())

# %% [markdown]
# The two models have similar own elasticities, but logit gives about half the price rise: it sends more of the lost
# buyers to the outside good, and fewer to the merging partner. The changes are in per cent.

# %%
print(pd.DataFrame({name: found.effects.percent for name, found in mergers.items()}).dropna().round(2))

# %% [markdown]
# ## Limits
#
# The data are artificial, by their author's account.
