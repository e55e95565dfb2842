# %% [markdown]
# # A ban on quantity discounts
#
# Soft drinks cost less by the litre in larger amounts. Banning those discounts cuts sugar by about a quarter here, or
# by a sixth with one discount schedule for the year. A ban on sugary drinks alone does most of that. This goes from
# receipts to that answer with `PONL`, in the order of Tables 3 to 8 of Iaria and Wang (2022).

# %%

import matplotlib.pyplot as plt
import pandas as pd

import bundlereg as br

pd.set_option("display.width", 120, "display.max_columns", 20)

purchases = br.datasets.load("soft_drinks_purchases")
trips = br.datasets.load("soft_drinks_trips")

sizes = purchases.groupby("quantity").spend.agg(purchases="size", price="mean")
print(sizes.assign(per_litre=sizes.price / sizes.index).nlargest(6, "purchases").sort_index().round(2))

# %% [markdown]
# ## From receipts to baskets
#
# A market is a week, a consumer is a shopping trip, and a unit is a litre. One unit is a small bottle or two, 2 units a
# large bottle, and 4 a pack of twelve cans. Small bottles cost about twice as much by the litre as anything else. Past
# that the discount is uneven, because cans cost more than large bottles.
#
# Firms price each quantity of each product as a pack, and we recover a cost for each. A pack that was bought only in
# mixed baskets that week gets a row with a share of 0, so that it has a price of its own.

# %%
data, bundles = br.baskets(purchases, trips, group="group")
print(f"{len(data):,} rows of single units, and {len(bundles):,} of larger baskets")
print(f"{(bundles.share == 0).sum():,} of those are packs bought only in mixed baskets")
print(data.groupby("product")[["share", "price"]].mean().round(4))

# %% [markdown]
# ## Estimates (Table 3)
#
# The regression uses single units alone. So the price coefficient comes from small bottles, and is then applied to
# every pack. The store's own brand has no small bottles, and no rows in the regression.
#
# There are no costs in the data, and no other city's prices. Last week's price is the instrument, which fails if demand
# shocks last longer than a week. A first attempt adds rivals' prices, as an instrument for `lambda`.

# %%
last_week = data[["market", "group", "product"]].assign(market=data.market + 1, last_price=data.price)
data = data.merge(last_week, how="left")
everyone = data.groupby(["market", "group"]).price.transform("sum")
data["rival_prices"] = everyone - data.groupby(["market", "group", "firm"]).price.transform("sum")


def model(instruments: str, zeros: str) -> br.PONL:
    arguments = {"group": "group", "size": "trips", "absorb": ["product:group", "market"]}
    return br.PONL(f"share ~ price | {instruments}", data, bundles=bundles, zeros=zeros, **arguments)


counts, paper_lambda = model("last_price", "counts"), {"lambda": 0.88}
fits = {
    "free lambda": model("last_price + rival_prices", "counts").fit(cluster="market"),
    "C2SLS": model("last_price", "raise").fit(cluster="market", fixed=paper_lambda),
    "counts": counts.fit(cluster="market", fixed=paper_lambda),
}
print(br.compare(fits))
result = fits["counts"]

# %% [markdown]
# Rivals' prices say too little about how buyers divide between a product's baskets: the first column cannot tell
# `lambda` from anything between 0 and 1. So we hold it at the paper's 0.88. Three in ten single units were not bought
# in their week. The paper's estimator, C2SLS, leaves those out, which biases its price coefficient towards zero. We go
# on with count moments, which keep them. Their price coefficient is about -1, with a standard error of 0.2.
#
# ## Elasticities (Table 4)
#
# Each column raises all the prices of one kind by 1%. As in the paper, larger baskets are far more elastic. That is
# built in: with one price coefficient, elasticity grows with the money spent.

# %%
print(result.basket_elasticities().round(2))

# %% [markdown]
# ## Marginal costs (Table 5)
#
# These are the costs at which the observed prices are a Bertrand equilibrium, with makers setting shelf prices.

# %%
packs = result.pack_costs()
packs = packs.assign(litres=packs.bundle.map(len))
singles = data.assign(cost=result.costs(), litres=1)[data.share > 0].drop_duplicates(["market", "product"])
goods = pd.concat([singles, packs])[["litres", "price", "cost"]]
per_litre = goods[["price", "cost"]].div(goods.litres, axis=0).groupby(goods.litres.to_numpy()).median()
print("Dollars a litre, by litres", per_litre.loc[[1, 2, 4, 6, 9, 13, 17]].round(2), sep="\n")
print(f"Negative costs: {(goods.cost < 0).mean():.1%}")
print(f"Packs whose cost is known only as part of a basket's: {(~packs.identified).sum()} of {len(packs):,}")

# %% [markdown]
# The cost of a litre is higher in the largest packs than in the smallest, as in the paper. Do not read that as a fact
# about bottling: a logit gives all of a firm's packs about the same margin in dollars, so a large pack's cost has to be
# most of its price.
#
# ## Linear pricing (Tables 6 and 7)
#
# `pricing="linear"` leaves each product one price a litre. The paper reports medians over markets for each
# household-year. These are totals over the 51 weeks, with changes for every 100 trips.

# %%
ban = result.counterfactual(pricing="linear")
print(ban.summary())

keys, sides = ["market", "group"], ["share", "share_new"]
size = data.groupby(keys).trips.first()


def per_100_trips(frame: pd.DataFrame) -> pd.DataFrame:
    """From amounts per trip, by market and group, to a row for all households and one for each group."""
    totals = frame.mul(size, axis=0).groupby("group").sum()
    groups = totals.div(size.groupby("group").sum(), axis=0)
    return 100 * pd.concat([(totals.sum() / size.sum()).to_frame("all").T, groups])


alone = per_100_trips(ban.products.groupby(keys)[sides].sum())
larger = per_100_trips(ban.bundles.groupby(keys)[sides].sum())
litres = per_100_trips(ban.products.groupby(keys)[["quantity", "quantity_new"]].sum()).set_axis(sides, axis=1)
money = per_100_trips(ban.groups)


def change(frame: pd.DataFrame) -> pd.Series:
    return frame.share_new - frame.share


table = {
    "litres": change(litres),
    "  single units": change(alone),
    "  larger baskets": change(litres - alone),
    "litres, %": 100 * change(litres) / litres.share,
    "  given a purchase, %": 100 * change(litres / (alone + larger)) / (litres / (alone + larger)).share,
    "  chance of a purchase, %": 100 * change(alone + larger) / (alone + larger).share,
    "compensating variation, $": money.compensating_variation,
    "  % of expenditure": 100 * money.compensating_variation / money.expenditure,
}
for name, frame in (("single units", ban.products[data.share > 0]), ("larger baskets", ban.bundles)):
    print(f"Median change in the price of {name}: {(frame.price_new - frame.price).median():+.2f} dollars")
print(pd.DataFrame(table).T.round(2))

# %% [markdown]
# Single units get cheaper and larger baskets dearer, so people buy fewer litres. The discounts are worth more to firms
# than to shoppers.
#
# ## Sugar (Table 8)
#
# **We assume** that every sugary drink has 3.7 ounces (105 grams) of added sugar a litre, and every diet drink none.
# The data have no nutrition labels. So sugar moves exactly as sugary litres do, and the paper's tax of a cent an ounce
# is 3.7 cents a litre.

# %%
sugar = 3.7 * (data.diet == 0)
policies = {
    "ban on all": {"pricing": "linear"},
    "ban on sugary": {"pricing": "linear", "only": data.diet == 0},
    "sugar tax": {"tax": 0.01 * sugar},
}


def percent(totals: pd.DataFrame) -> float:
    totals = totals.dropna()
    return 100 * (totals.total_new.sum() / totals.total.sum() - 1)


def outcomes(found: br.Counterfactual) -> dict[str, float]:
    money = per_100_trips(found.groups).loc["all"]
    return {
        "sugar, %": percent(found.total(sugar)),
        "litres, %": percent(found.total(1)),
        "diet litres, %": percent(found.total("diet")),
        "profit, %": found.effects.percent["profit", "all"],
        "compensating variation, $": money.compensating_variation,
        "  % of expenditure": 100 * money.compensating_variation / money.expenditure,
        "weeks solved": found.markets.converged.sum(),
    }


solved = {name: result.counterfactual(**policy) for name, policy in policies.items()}
table = pd.DataFrame({name: outcomes(found) for name, found in solved.items()})
paper = {
    "paper: all": [-22.93, -20.66, -17.83, -19.74, 2.82],
    "paper: sugary": [-22.08, -8.93, 1.71, -9.46, 1.29],
    "paper: tax": [-22.90, -10.35, 2.14, -7.01, 1.61],
}
print(table.join(pd.DataFrame(paper, table.index[[0, 1, 2, 3, 5]])).to_string(float_format="{:.2f}".format, na_rep=""))

weekly = pd.DataFrame(
    {name: found.total(sugar).eval("100 * (total_new / total - 1)") for name, found in solved.items()}
)
weekly.plot(xlabel="week", ylabel="change in sugar bought, %").axhline(0, color="black", linewidth=0.8)
plt.show()

# %% [markdown]
# As in the paper, the ban on sugary drinks alone cuts most of the sugar that the full ban does, and costs firms and
# shoppers less. Two things differ. The tax cuts over half as much again as that ban here, and takes far more from
# shoppers, before any use of its revenue. And diet sales fall a little when sugary drinks get dearer, where the paper's
# rise: in this model the two share baskets, so they can be complements.
#
# ## How much rests on what we could not estimate
#
# The change in sugar, in percent, with `lambda` at 1, a plain logit over baskets, and with the price coefficient one
# standard error to either side.

# %%
slope, error = result.params["price"], result.bse["price"]
others = [counts.fit(fixed={"lambda": 1})]
others += [counts.fit(fixed=paper_lambda | {"price": slope + step}) for step in (error, -error)]
rows = {}
for fit in [result, *others]:
    found = {name: fit.counterfactual(**policy) for name, policy in policies.items()}
    row = {name: percent(each.total(sugar)) for name, each in found.items()}
    row["fewest weeks solved"] = min(each.markets.converged.sum() for each in found.values())
    rows[f"price {fit.params['price']:.2f}, lambda {fit.params['lambda']:.2f}"] = row
print(pd.DataFrame(rows).T.round(1))

# %% [markdown]
# `lambda` matters little, and the price coefficient a great deal: one standard error moves the full ban's effect from
# about 22% to 33%. The order of the three policies holds throughout.
#
# ## One discount schedule
#
# The bans above warn that a week's price for a pack rests on a few purchases. Pooled prices give each product one
# schedule for the whole year. They leave out that noise, and also the weeks' promotions on large packs, which the bans
# above end too. These receipts do not name the shop, so buyers who seek cheap ones still look like a discount.

# %%
pooled = br.baskets(purchases, trips, group="group", prices="pooled")
data, bundles = data.assign(price=pooled.data.price), pooled.bundles
pooled_ban = model("last_price", "counts").fit(cluster="market", fixed=paper_lambda).counterfactual(pricing="linear")
print(pd.DataFrame({"own means": outcomes(ban), "pooled": outcomes(pooled_ban)}).round(2))

# %% [markdown]
# The ban then cuts sugar by about a sixth, and shoppers gain from it. So much of the effect above comes from the
# differences between weeks and rare sizes, whether those are noise or promotions.
#
# ## Limits
#
# The data come from 84.51's Complete Journey, whose Python package calls them simulated and for teaching only. Which
# drinks are diet is model-labelled, from who buys what, as the card `datasets/soft_drinks.md` explains.
#
# A week's price for a quantity is the mean that its buyers paid, so part of each
# discount is people buying more of what is on sale, which a ban would not stop. Stocking up counts as drinking more.
# Two in five packs sold nothing in their week and have an imputed price, which may make the bans' effects too small.
# Many mixed baskets are too rare to be shrunk, as a note under the summary says, so the small effects on diet drinks
# may be chance.
