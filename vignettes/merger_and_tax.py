# %% [markdown]
# # A merger with a divestiture and a tax
#
# Chrysler and Ford propose to merge in 1990. We ask what that does to prices, how much of the harm a divestiture
# undoes, and what a tax on thirsty cars adds, each with an interval. Prices are in thousands of 1983 dollars, and
# totals are per household.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bundlereg as br

warnings.simplefilter("ignore", br.BundleRegWarning)  # each warning is also a note under its summary

cars = br.datasets.load("automobiles")
formula = "share ~ price + hpwt + air + mpd + space | blp(hpwt, air, mpd) + nest_sums(hpwt, air, mpd)"
res = br.GNE(formula, cars, market="year", nests=["region", "size_class"]).fit(cluster="model")
print(res.summary())

# %% [markdown]
# The errors are clustered by car model, because a model's unobserved quality lasts from year to year. The J test
# rejects the instruments, so read what follows as an illustration of the method and not as evidence on this merger.
#
# ## The merger alone
#
# `reps` draws the demand parameters from their estimated distribution, and at each draw recovers costs and solves the
# market again. The intervals cover that uncertainty only: they take the model and Bertrand pricing as given.

# %%
common = {"merge": ["Chrysler", "Ford"], "markets": [1990], "reps": 200, "seed": 0}
merger = res.counterfactual(**common)
print(merger.summary())

# %% [markdown]
# ## With a divestiture and cost savings
#
# Chrysler's medium-sized cars go to a new firm. `firm=` takes the new owner of each product that changes hands. What
# the merged firm keeps costs 3% less to make.

# %%
sold = (cars.firm == "Chrysler") & (cars.size_class == "medium")
remedy = common | {"firm": pd.Series("Newco", cars.index[sold]), "efficiency": 0.03}
remedied = res.counterfactual(**remedy)
print(remedied.summary())
print(remedied.firms.loc[["Chrysler", "Ford", "Newco", "GM"]].round(4))

# %% [markdown]
# ## And a tax
#
# The quarter of 1990's cars with the fewest miles per gallon pay $500 each. The tax alone shows the pass-through.

# %%
duty = 0.5 * (cars.mpg <= cars.mpg[cars.year == 1990].quantile(0.25))
tax = res.counterfactual(tax=duty, markets=[1990], reps=200, seed=0)
print(tax.summary())
everything = res.counterfactual(**remedy, tax=duty)
print(everything.summary())
everything.plot()
plt.show()

# %% [markdown]
# ## Side by side
#
# `effects` holds the summary's figures as numbers.

# %%
scenarios = {"merger": merger, "with remedy": remedied, "tax alone": tax, "remedy and tax": everything}
columns = ["percent", "percent_lower", "percent_upper"]
for measure in ("price", "consumer surplus"):
    table = pd.DataFrame({name: found.effects.loc[(measure, "all"), columns] for name, found in scenarios.items()}).T
    print(f"Change in {measure}, %", table.round(2), sep="\n", end="\n\n")

# %% [markdown]
# ## An interval for anything else
#
# `bootstrap` takes any function of a result. Here it is the share of Ford's lost buyers who would go to Chrysler.


# %%
def diversion(fit: br.Results) -> float:
    now = cars[cars.year == 1990]
    change = fit.predict(now.assign(price=np.where(now.firm == "Ford", 1.001, 1) * now.price)) - now.share
    return -change[now.firm == "Chrysler"].sum() / change[now.firm == "Ford"].sum()


print(res.bootstrap(diversion, reps=100, kind="parametric").summary())
