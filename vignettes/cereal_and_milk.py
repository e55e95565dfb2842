# %% [markdown]
# # Cereal and milk
#
# Do shoppers value cereal and milk more together than apart? `BundleLogit` (Wang 2021) finds that they do, from each
# product's sales alone. It predicts that 4.7% of trips buy both, where independent choices give 2.1% and the receipts
# show 5.8%. A merger of a cereal maker with a dairy then lowers prices. A market is a week, and a consumer is a trip.

# %%

import matplotlib.pyplot as plt
import pandas as pd

import bundlereg as br

data = br.datasets.load("cereal_milk")
print(data.groupby(["category", "product"])[["share", "price", "mailer", "display"]].mean().round(3))

# %% [markdown]
# ## Instruments
#
# A synergy shows when something that sells milk also sells cereal, or the reverse. So its instruments are the other
# category's promotions, with separate effects for milk, gallons and children's cereal. They fail if the store times
# its promotions to weeks when both sell well anyway.
#
# There are no costs in the data, so price has only last week's price as its instrument. That fails if demand shocks
# last longer than a week.

# %%
data = data.assign(milk=data.category == "milk", kids=data.kind == "kids")
usual = data.groupby("product").share.transform("mean")
weight = usual / usual.groupby([data.market, data.category]).transform("sum")
for name in ("mailer", "display"):
    part = weight * data[name]
    own = part.groupby([data.market, data.category]).transform("sum")
    data[f"other_{name}"] = part.groupby(data.market).transform("sum") - own
last_week = data[["market", "product"]].assign(market=data.market + 1, last_price=data.price)
data = data.merge(last_week, how="left")

formula = (
    "share ~ price + mailer + display | last_price + other_mailer + other_display"
    " + (other_mailer + other_display):(milk + gallon + kids)"
)

# %% [markdown]
# ## Three models
#
# `category` lets a trip buy one cereal, one milk, both or neither. With no synergy the two choices are
# independent logits. The second model adds one number to the utility of every pair. The third lets that number differ
# for children's cereal: `either(kids)` is true of a pair if one of its members is.
#
# The store sells both cereal and milk under its own label. For the merger below we suppose that a separate dairy
# prices its milk. Ownership plays no part in these estimates.

# %%
data.loc[data.milk & (data.firm == "Store"), "firm"] = "Dairy"


def model(synergy: str, micro: list[br.Micro] | None = None) -> br.BundleLogit:
    return br.BundleLogit(formula, data, category="category", synergy=synergy, absorb="product", micro=micro)


fits = {
    "no synergy": model("1").fit(fixed={"synergy[Intercept]": 0}, cluster="market"),
    "one synergy": model("1").fit(cluster="market"),
    "by kind": model("1 + either(kids)").fit(cluster="market"),
}
print(br.compare(fits))

# %% [markdown]
# The synergy is positive, about 1.4 with a standard error of 0.5, and the data cannot tell whether children's cereal
# differs. But the instruments are weak: the weakest conditional F is below 10 in every model, so the intervals may be
# too narrow, and passing the overidentification test means little. Richer formulas ask too much of 51 weeks. With
# `either(gallon)` in place of `either(kids)`, the synergy grows without limit and nobody buys cereal without milk.
#
# ## Against the receipts
#
# `predict_bundles` gives the share of trips that buy each pair. `joint_share` holds the receipts' own count.

# %%
joint = pd.DataFrame({name: fit.predict_bundles().groupby("market").share.sum() for name, fit in fits.items()})
joint["receipts"] = data[data.milk].groupby("market").joint_share.sum()
print("Trips that buy both, %", (100 * joint.mean()).round(2).to_string(), sep="\n")

for end, value in zip(("lower", "upper"), fits["one synergy"].conf_int().loc["synergy[Intercept]"]):
    held = model("1").fit(fixed={"synergy[Intercept]": value}, cov_type=None)
    rate = held.predict_bundles().groupby("market").share.sum().mean()
    print(f"One synergy, at the {end} end of its 95% interval ({value:.2f}): {100 * rate:.2f}")

axes = (100 * joint).plot(style=["-", "-", ":", "k-"], xlabel="week", ylabel="trips that buy both, %", ylim=(0, 8))
axes.legend(ncols=2, loc="lower left")
plt.show()

# %% [markdown]
# Independent choices give 2.1% of trips, against 5.8% on the receipts. One synergy gives 4.7%, from product-level sales
# alone, and its wide interval covers the receipts' rate. The lines move together from week to week mostly because
# every model reproduces each week's sales.
#
# ## The receipts as a micro moment
#
# A survey's rate of joint purchase identifies the synergy directly. Here the survey is the receipts themselves.

# %%
trips = data.groupby("market").trips.first()
survey = br.Micro("units() == 2", joint.receipts.mean(), n=trips.sum())
fits["with receipts"] = model("1", [survey]).fit(cluster="market")
print(fits["with receipts"].tidy().set_index("term").loc["synergy[Intercept]"].round(3))

# %% [markdown]
# The synergy is 2.0, within the interval from sales alone, and its error falls from 0.5 to 0.03.
#
# ## A merger across categories
#
# Maker 794, which sells only cereal, buys the dairy. The first table shows how each category's sales respond to each
# one's prices.

# %%
print(fits["one synergy"].elasticities(by="category").round(3))
mergers = {name: fit.counterfactual(merge=["Maker 794", "Dairy"]) for name, fit in fits.items()}
print(mergers["one synergy"].summary())
print("Changes, %")
print(pd.DataFrame({name: found.effects.percent for name, found in mergers.items()}).dropna().round(2))

# %% [markdown]
# Without a synergy the two firms' sales are unrelated, and the merger changes no price. With one, the cross
# elasticities are negative: cheaper milk sells more cereal. The merged firm counts that gain, so its prices fall, by
# about 5% on average, and consumers are better off.
#
# ## Limits
#
# The source is 84.51's Complete Journey, whose Python package calls the data simulated and for teaching only. Big
# weekly shops include both goods, and these models read that as synergy. Over half of the dairy's recovered costs are
# negative: either the price coefficient is too small, or the store does not price milk for the profit on milk alone.
# The model also has makers set shelf prices, with no retailer between them and the shopper.
