# %% [markdown]
# # The tables of Iaria and Wang
#
# This makes Tables 2 to 9 of Iaria and Wang (2022) from **simulated** data of the shape of theirs, with 12 drinks in
# place of 128. To use IRI's receipts, replace the two tables with `br.baskets(purchases, trips, group="group",
# rounding="up")`. The true price coefficients are -0.75 for people who live alone and -1 for others, and
# `lambda` is 0.88.

# %%
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import bundlereg as br
from bundlereg.datasets import applications

data, bundles = applications.soft_drinks()
TRIPS_A_YEAR = pd.Series({"all": 70.7, "single": 63.9, "multi": 72.9})

# %% [markdown]
# ## Table 3: estimates
#
# The instrument for `lambda` is a display of the product's packs, which draws buyers from its single unit.

# %%
formula = "share ~ price:C(group) | wholesale:C(group) + display:C(group):C(major)"
common = {"bundles": bundles, "group": "group", "size": "trips", "absorb": ["product:group", "store", "period"]}
nestings = {"(i)": None, "(ii)": "group", "(iii)": ["group", "major"]}
fits = {name: br.PONL(formula, data, nesting=nesting, **common).fit() for name, nesting in nestings.items()}
print(br.compare(fits))
res = fits["(i)"]

# %% [markdown]
# ## Table 4: elasticities

# %%
print(res.basket_elasticities().round(3))

# %% [markdown]
# ## Tables 2 and 5: the price and the cost of a litre, by the size of the pack

# %%
singles = data.assign(cost=res.costs(), litres=1).drop_duplicates(["market", "product"])
packs = res.pack_costs().assign(litres=lambda frame: frame.bundle.map(len), product=lambda frame: frame.bundle.str[0])
goods = pd.concat([singles, packs.merge(singles[["market", "product", "firm", "store", "period"]])])
columns = {}
for left in ("price", "cost"):
    lines = [f"I({left} / litres) ~ {term} + C(product) + C(store) + C(period)" for term in ("litres", "litres:firm")]
    columns[left] = pd.concat([smf.ols(line, goods).fit().params.filter(like="litres") for line in lines])
print(pd.DataFrame(columns).round(4))

# %% [markdown]
# ## Tables 6 and 7: linear pricing
#
# Each figure is a median over markets, for a household's year. To split the compensating variation, the single units
# take their new prices while every larger basket keeps its old one.

# %%
ban = res.counterfactual(pricing="linear")
singles_only = res.counterfactual(price=ban.products.price_new, pack_price=ban.bundles)
keys = ["market", "group"]
trips = data.groupby(keys).trips.first()


def per_trip(frame: pd.DataFrame) -> pd.DataFrame:
    """By market: amounts for each kind of household, and for the average one."""
    average = frame.mul(trips, axis=0).groupby("market").sum().div(trips.groupby("market").sum(), axis=0)
    return pd.concat([pd.concat({"all": average}, names=["group"]).swaplevel(), frame])


def both(frame: pd.DataFrame, amount: str) -> pd.DataFrame:
    columns = {side: frame.eval(amount.format(side)) for side in ("", "_new")}
    return per_trip(pd.DataFrame(columns).groupby([frame.market, frame.group]).sum()).set_axis(["old", "new"], axis=1)


def yearly(change: pd.Series) -> pd.Series:
    return change.groupby("group").median() * TRIPS_A_YEAR


def percent(frame: pd.DataFrame) -> pd.Series:
    return 100 * (frame.new / frame.old - 1).groupby("group").median()


larger = ban.bundles.assign(litres=ban.bundles.bundle.map(len))
litres = [both(ban.products, "share{0}"), both(larger, "litres * share{0}")]
profit = [both(frame, "(price{0} - cost{0}) * share{0}") for frame in (ban.products, larger)]
buyers, money, part = litres[0] + both(larger, "share{0}"), per_trip(ban.groups), per_trip(singles_only.groups)
rows = {}
for title, (one, many) in {"Litres": litres, "Profit": profit}.items():
    amounts = {title: one + many, f"{title}: single units": one, f"{title}: multiple units": many}
    rows |= {name: yearly(frame.new - frame.old) for name, frame in amounts.items()}
rows |= {
    "Litres, %": percent(sum(litres)),
    "Litres given a purchase, %": percent(sum(litres) / buyers),
    "Chance of a purchase, %": percent(buyers),
    "CV": yearly(money.compensating_variation),
    "CV: single units": yearly(part.compensating_variation),
    "CV: multiple units": yearly(money.compensating_variation - part.compensating_variation),
    "CV / expenditure, %": 100 * (money.compensating_variation / money.expenditure).groupby("group").median(),
}
for name, frame in (("single units", ban.products), ("multiple units", larger)):
    print(f"Price change of {name}: {(frame.price_new - frame.price).groupby(frame.market).mean().median():+.3f}")
print(pd.DataFrame(rows).T[TRIPS_A_YEAR.index].round(2))

# %% [markdown]
# The paper's standard errors are `res.bootstrap(statistic, kind="parametric")`, for a function that returns this table.
#
# ## Table 8: sugar
#
# The last column is not in the paper. It holds each pack's discount to at most 40% of today's price of single units.

# %%
floor = 0.6 * packs.litres * packs.merge(singles, on=["market", "product"], how="left").price_y
policies = {
    "ban on all": {"pricing": "linear"},
    "ban on sugary": {"pricing": "linear", "only": data.sugar > 0},
    "sugar tax": {"tax": 0.01 * data.sugar},
    "cap": {"pack_price": packs.assign(price=floor)[packs.price < floor]},
}
columns = {}
for name, policy in policies.items():
    found = res.counterfactual(**policy)
    amounts = {"sugar": "sugar", "litres": 1, "sugary": 1 * (data.sugar > 0), "not sugary": 1 * (data.sugar == 0)}
    column = {
        f"{row}, %": found.total(of).eval("100 * (total_new / total - 1)").median() for row, of in amounts.items()
    }
    money = per_trip(found.groups).xs("all", level="group")
    column["profit, %"] = 100 * np.median(money.profit_new / money.profit - 1)
    column["CV"] = TRIPS_A_YEAR["all"] * money.compensating_variation.median()
    columns[name] = column | {"CV / expenditure, %": 100 * np.median(money.compensating_variation / money.expenditure)}
print(pd.DataFrame(columns).round(2))

# %% [markdown]
# ## Table 9: what explains the synergies

# %%
firm = data.groupby("product").firm.first().to_dict()
synergies = res.synergies().dropna()
synergies["litres"] = synergies.bundle.map(len)
synergies["products"] = synergies.bundle.map(lambda bundle: len(set(bundle)))
synergies["producers"] = synergies.bundle.map(lambda bundle: len({firm[name] for name in bundle}))
line = "synergy_net ~ C(producers) + C(products) + litres"
print(pd.DataFrame({group: smf.ols(line, rows).fit().params for group, rows in synergies.groupby("group")}).round(2))

# %% [markdown]
# ## What the tables show
#
# Specification (i) is within two standard errors of the truth: -0.82 and -1.01 for price, and 0.87 for `lambda`. Table
# 9 recovers the synergy of a further litre, 4.44 and 4.66 against a true 4.45 and 4.65. Each litre in a pack takes 0.12
# off the price of a litre but only 0.006 off its cost, where the truth is nothing: the discounts are price
# discrimination.
#
# A ban on them makes single units cheaper. More households buy, but each buys less, so litres fall by 16% and profit by
# 18%, while consumers gain. A ban on sugary drinks alone removes nearly as much sugar, 25% against 27%, and costs firms
# only 4% of their profit.
#
# ## Limits
#
# This is one sample with invented synergies, which decide the policies' sizes and signs, so it says nothing of real
# drinks. The policies' effects are shown without errors. In the split of the compensating variation, mixed baskets keep
# their old prices at a retailer's expense or gain, as the warning says. Medians of parts need not add up to the whole.
