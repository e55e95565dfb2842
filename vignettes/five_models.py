# %% [markdown]
# # One formula, five models
#
# This tutorial fits one formula with five models, compares each estimate with the truth, and asks each a policy
# question. The data are [simulated](../datasets/simulated.md), so the truth is known.
#
# ## The data
#
# A row is a brand in a market, and a market is a city in a week. `share` is the fraction of potential consumers who
# bought the brand; the rest bought nothing. The columns `market`, `product`, `firm` and `price` are found by
# [their names](../docs/data.md#roles).

# %%
import pandas as pd

import bundlereg as br

formula = "share ~ price + C(brand) | hausman_iv"

sim = br.datasets.simulated("GNE")
print(sim.data.drop(columns=["product", "cost"]).head().round(3).to_string())

# %% [markdown]
# Utility depends on price and on an effect for each brand. Price is endogenous: where a brand is promoted, it both
# costs more and sells more. The instrument after the `|` is the brand's mean price in the other cities that week,
# which shares its cost shocks and not its local demand.
#
# ## GNE: nests that overlap
#
# In [`GNE`](../docs/models/gne.md), two cereals are closer substitutes if they share a segment, and again if they share
# a price tier. `fit("bootstrap")` takes the standard errors from resampled markets.

# %%
gne = br.GNE(formula, sim.data, nests=["segment", "tier"]).fit("bootstrap")
print(gne.summary())

# %% [markdown]
# The formula has one instrument, and price and the two `mu` need three. As the note says, the model built the others
# from the rival brands' `hausman_iv`. [Instruments](../docs/how-to/instruments.md) explains how, and what that assumes.
#
# `sim.params` holds the truth. Here it is beside the estimates, without the brands' effects.


# %%
def beside_truth(res: br.Results, truth: pd.Series) -> pd.DataFrame:
    ends = res.conf_int().set_axis(["lower", "upper"], axis=1)
    table = pd.DataFrame({"truth": truth, "estimate": res.params}).join(ends)
    return table.filter(regex=r"^(?!C\(brand\)|Intercept)", axis=0).round(3)


print(beside_truth(gne, sim.params))

# %% [markdown]
# Without the instrument the fit is least squares. It warns, and finds demand far too insensitive to price. A wrong
# model errs in the same way for a brand in every market, so its errors are clustered by product.

# %%
naive = br.GNE("share ~ price + C(brand)", sim.data, nests=["segment", "tier"]).fit(cluster="product")
print(beside_truth(naive, sim.params))

# %% [markdown]
# A counterfactual recovers marginal costs from the firms' pricing, makes a change, and solves for new prices. Here
# firms A and B merge.

# %%
print(gne.counterfactual(merge=["A", "B"]).summary())

# %% [markdown]
# ## FIL: closeness without nests
#
# In [`FIL`](../docs/models/fil.md), substitution depends on how close two cereals are in sugar. The `gamma` trace that
# curve, from the furthest pair to the closest. Each model has its own simulated data, and `sim.arguments` holds
# the class's arguments that go with them. Theory bounds the `gamma`, so the summary's intervals are ones that hold at
# such a boundary.

# %%
sim = br.datasets.simulated("FIL")
print(sim.arguments)
fil = br.FIL(formula, sim.data, **sim.arguments).fit("bootstrap")
print(fil.summary())
print(beside_truth(fil, sim.params))

# %% [markdown]
# A tax of two cents on each gram of sugar:

# %%
print(fil.counterfactual(tax=0.02 * sim.data.sugar).summary())

# %% [markdown]
# ## BundleLogit: complements
#
# In [`BundleLogit`](../docs/models/bundle-logit.md), a shopper buys a cereal, a milk, one of each, or nothing. Only
# each brand's total sales are seen. A positive `synergy` is the extra utility of buying both.

# %%
sim = br.datasets.simulated("BundleLogit")
bundle = br.BundleLogit(formula, sim.data, bundles="across", category="category").fit("bootstrap")
print(bundle.summary())
print(beside_truth(bundle, sim.params))

# %% [markdown]
# Firm A makes only cereal, and firm D only milk. Merged, each gains from the other's sales, so their prices fall.

# %%
print(bundle.counterfactual(merge=["A", "D"]).summary())

# %% [markdown]
# ## PONL: whole baskets
#
# [`PONL`](../docs/models/ponl.md) is for receipts. `share` is now the fraction of trips that bought a single unit, and
# a second table has the larger baskets. A pack of two has its own price, and a mixed basket costs the sum of its units.

# %%
sim = br.datasets.simulated("PONL")
baskets = sim.arguments["bundles"]
print(baskets.head(3))
ponl = br.PONL(formula, sim.data, bundles=baskets, size="consumers").fit("bootstrap", reps=100, constrained=True)
print(ponl.summary())
print(beside_truth(ponl, sim.params))

# %% [markdown]
# Here only the mixed baskets identify `lambda`, so its interval is wide, and on a rare resample its estimate would fall
# below zero, where the model has no shares. `constrained=True` keeps every draw in the range that theory allows.
#
# A ban on quantity discounts makes a pack cost twice as much as one unit.

# %%
print(ponl.counterfactual(pricing="linear").summary())

# %% [markdown]
# ## ZeroShareBounds: brands that sold nothing
#
# In a category with a long tail, many rows have a share of zero, whose logarithm does not exist.
# [`ZeroShareBounds`](../docs/models/zero-share-bounds.md) keeps those rows. It needs the number of consumers.

# %%
sim = br.datasets.simulated("ZeroShareBounds")
print(f"{(sim.data.share == 0).mean():.0%} of the shares are zero")
bounds = br.ZeroShareBounds(formula, sim.data, size="consumers").fit("bootstrap")
print(bounds.summary())
print(beside_truth(bounds, sim.params))

# %% [markdown]
# For the brands that rarely sell, the data give a range of effects and not one value. They are marked `set-identified`,
# and have no test. The brands that sell well pin down the price coefficient. Dropping the zeros instead biases it
# towards zero, as the warning says.

# %%
dropped = br.Logit(formula, sim.data, size="consumers", zeros="drop").fit(cluster="product")
print(beside_truth(dropped, sim.params))

# %% [markdown]
# What would shoppers lose if the best seller left? Ask such questions only of brands that sell well.

# %%
print(bounds.counterfactual(remove=sim.data.brand == "b01").summary())

# %% [markdown]
# ## Next
#
# One sample can be lucky. [Performance](../docs/performance.md#one-formula) has the bias and the intervals' coverage
# over many. Here each model is true and the instrument is valid by construction. For your own data, read
# [Choosing a model](../docs/how-to/choosing.md) and [Instruments](../docs/how-to/instruments.md).
