# %% [markdown]
# # A merger review
#
# We review one merger from the first screens to a remedy. The data are simulated from `GNE`, so the answer is known.
# Models that allow for closeness between products come near it, and plain logit understates it.

# %%
import pandas as pd

import bundlereg as br

sim = br.datasets.simulated("GNE")
data, formula = sim.data, "share ~ price + C(brand) | hausman_iv"
truth = br.GNE(formula, data, **sim.arguments).fit(None, fixed=sim.params)
latest, parties = data[data.market == data.market.iloc[-1]], list(data.firm.unique()[:2])
market = latest.market.iloc[0]
print(latest[["product", "firm", "segment", "brand", "price", "share"]].round(3).to_string(index=False))

# %% [markdown]
# ## Calibrate and screen
#
# Early in a case there is one market, and the parties' margins from their accounts. That is enough for a nested logit.

# %%
known = latest.assign(margin=truth.markups().where(data.firm.isin(parties)).round(2))
first = br.NestedLogit.calibrate("share ~ price", known, nests="segment", margins="margin")
print(first.summary())
print(first.merger_screens(parties, efficiency=0.02).round(3).to_string(index=False))

# %% [markdown]
# `guppi` is the pressure on each price, as a fraction of it, and `cmcr` the saving in cost that would cancel it.
# Is a segment a market of its own? It passes if one seller of all of it would gain from a 5% rise.

# %%
print(first.hypothetical_monopolist(known.segment == known.segment.iloc[0]).round(3))

# %% [markdown]
# ## Estimate, and simulate under each model

# %%
fits = {
    # The logit errs in the same way for a brand in every market, and for the cities of a period.
    "Logit": br.Logit(formula, data).fit(cluster=["period", "product"]),
    "NestedLogit": br.NestedLogit(formula, data, nests="segment").fit(cluster="market"),
    "GNE": br.GNE(formula, data, **sim.arguments).fit(cluster="market"),
}
print(br.compare(fits, keep=["price", "rho", "mu"], digits=3))

# %%
mergers = {name: fit.counterfactual(merge=parties, markets=market, reps=100) for name, fit in fits.items()}
mergers["Calibrated"] = first.counterfactual(merge=parties)
mergers["Truth"] = truth.counterfactual(merge=parties, markets=market)
print(br.compare(mergers, keep=["^price", "consumer surplus"], digits=1))

# %% [markdown]
# ## A remedy, and other accounts of competition
#
# The parties sell the product under most pressure to a new firm. We also ask what follows if firms set quantities, or
# already weigh each other's profit.

# %%
res = fits["GNE"]
sold = pd.Series("Newco", [res.merger_screens(parties, markets=market).guppi.idxmax()])
variants = {
    "Merger": res.counterfactual(merge=parties, markets=market),
    "Remedy": res.counterfactual(merge=parties, firm=sold, markets=market),
    "Cournot": res.assuming(game="cournot").counterfactual(merge=parties, markets=market),
    "Conduct": res.assuming(conduct=0.3).counterfactual(merge=parties, markets=market),
}
print(br.compare(variants, keep=["price", "consumer surplus"], digits=1))

# %% [markdown]
# ## Market size
#
# The potential market is an assumption. A larger one sends more lost sales to the outside good.

# %%
sizes = {}
for factor in (1, 1.5, 3):
    refit = br.GNE(formula, data.assign(share=data.share / factor), **sim.arguments).fit(cluster="market")
    sizes[f"{factor} times"] = refit.counterfactual(merge=parties, markets=market)
print(br.compare(sizes, keep="^price", digits=1))

# %% [markdown]
# ## Limits
#
# The intervals reflect sampling error under each model, and not the choice between models. No rival enters or
# repositions a product.
