# %% [markdown]
# # The tables of Wang
#
# This makes Tables 3 to 14 of Wang (2021), whose application has no figures. **The data here are simulated**, in the
# shape of his: 25 cereals and 20 milks, of which a household buys at most one each. The paper's figures, from IRI's
# 1,387 store-weeks in Pittsfield, stand beside each table for those who have its data.
#
# To use your own, change the line that makes `data`. It needs a row for each product that sold in a store and week:
#
# | column | holds |
# |---|---|
# | `store`, `week` | Any labels. Together they are a market. |
# | `product` | A label that no product of the other category has |
# | `category` | `cereal` or `milk` |
# | `firm` | The producer. It sets the price, and is the brand for which households have a taste. |
# | `private_label` | 1 for a store's own brand, else 0 |
# | `pounds` | Pounds sold, above zero |
# | `price` | Dollars per pound |
# | `price_elsewhere` | The product's price that week in another city, in dollars per pound |
# | `population` | The people, not households, whom the store serves that week |
# | `low_income`, `medium_income`, `high_income` | Fractions of them, which sum to one and differ between markets |
# | `grain` | `uni`, `multi` or `granola`, and `none` for milk |
# | `fat` | `skimmed`, `low` or `whole`, and `none` for cereal |
# | `flavoured` | 1 for flavoured cereal and chocolate milk, else 0 |
# | `fortified` | 1 or 0 |

# %%
import numpy as np
import pandas as pd

import bundlereg as br
from bundlereg.datasets import applications

data = applications.cereal_and_milk_sales()  # or pd.read_csv("sales.csv")

DRAWS = 32  # simulated households in each income group; take several hundred for real data
REPS = 10  # draws for the elasticities' errors; the paper takes 200

# %% [markdown]
# ## Shares and households
#
# As in Appendix H, a category's potential sales are the population times what a person consumes in a week: 0.19 pounds
# of cereal, and 3.4 of milk. They go in `size` too, so that a firm weighs a share of milk by the pounds that it means.

# %%
data["market"] = data.groupby(["store", "week"]).ngroup()
data["cereal"] = 1 * (data.category == "cereal")
data["milk"] = 1 - data.cereal
data["potential"] = data.population * np.where(data.cereal, 0.19, 3.4)
data["share"] = data.pounds / data.potential
data["sweet"] = data.cereal * data.flavoured
data["chocolate"] = data.milk * data.flavoured

incomes = data.groupby("market")[["low_income", "medium_income", "high_income"]].first()
agents = incomes.reset_index().melt("market", var_name="income", value_name="weight")
agents["medium"] = 1 * (agents.income == "medium_income")
agents["high"] = 1 * (agents.income == "high_income")

# The groups of Tables 4 to 6, which describe cereal by one characteristic and milk by another.
flavour = np.where(data.flavoured, np.where(data.cereal, "flavoured", "chocolate"), "unflavoured")
data["grain_or_fat"] = np.where(data.cereal, data.grain, data.fat)
data["flavour"] = flavour
data["fortification_or_flavour"] = np.where(data.cereal, np.where(data.fortified, "fortified", "unfortified"), flavour)

# %% [markdown]
# ## Tables 9 and 10: the products
#
# The paper lists 25 cereals of 5 producers, and 20 milks of 5. Its column for the type of milk is the same for all.

# %%
products = data.groupby(["category", "firm", "product"])[["flavoured", "fortified", "grain", "fat"]].first()
print(products.loc["cereal"].drop(columns="fat").to_string(), end="\n\n")
print(products.loc["milk"].drop(columns="grain").to_string())

# %% [markdown]
# ## Table 3: estimates
#
# The synergy is equation 14. The columns differ in what they hold fixed, so Models I and II and the full model have the
# same instruments, and their objectives can be compared. The paper's instruments are the price elsewhere and those of
# similar products. It does not list them, so `cost_sums` and `differentiation` stand for the second kind. Its moments
# are means over markets, so errors are clustered by market.

# %%
SYNERGIES = {
    "multi-grain, gamma1": "either(grain == 'multi')",
    "granola, gamma2": "either(grain == 'granola')",
    "skimmed, gamma3": "either(fat == 'skimmed')",
    "low fat, gamma4": "either(fat == 'low')",
    "flavoured cereal, gamma5": "either(sweet)",
    "chocolate milk, gamma6": "either(chocolate)",
    "flavoured cereal, chocolate milk, gamma7": "both(flavoured)",
    "fortified cereal, chocolate milk, gamma8": "both(cereal * fortified + chocolate)",
    "fortified cereal and milk, gamma9": "both(fortified)",
}
TASTES = {
    "sigma v": "price",
    "sigma unflavoured": "I(1 - flavoured)",
    "sigma flavoured": "flavoured",
    "sigma unfortified": "I(1 - fortified)",
    "sigma fortified": "fortified",
    "sigma fat": "C(fat):milk",
    "sigma cereal brand": "C(firm):cereal",
    "sigma milk brand": "C(firm):milk",
}
formula = "share ~ price | price_elsewhere + I(price_elsewhere^2) + cost_sums(price_elsewhere)"
formula += " + differentiation(price_elsewhere)"
arguments = {
    "category": "category",
    "size": "potential",
    "synergy": " + ".join(SYNERGIES.values()),
    "random": " + ".join(TASTES.values()),
    "demographics": {"price": "medium + high"},
    "agents": agents.drop(columns="income"),
    "draws": DRAWS,
}
model = br.BundleLogit(formula, data, absorb="product", **arguments)
logit = br.BundleLogit(formula, data, absorb=["product", "store", "week"], **arguments)

income_rows = {"medium income": "pi[price:medium]", "high income": "pi[price:high]"}
sigma_rows = {row: f"sigma[{term}]" for row, term in TASTES.items()}
gamma_rows = {"gamma0": "synergy[Intercept]"} | {row: f"synergy[{term}]" for row, term in SYNERGIES.items()}
gammas = list(gamma_rows.values())
NEVER = -40  # stands for the paper's minus infinity: nobody buys such a bundle
held = {
    "Model I": dict.fromkeys(gammas, 0),
    "Model II": dict.fromkeys(gammas[1:], 0),
    "Full model": {gammas[7]: NEVER, gammas[8]: NEVER},
}
fits = {"IV regression": logit.fit(cluster="market", fixed=dict.fromkeys(logit.own_names, 0))}
for name, fixed in held.items():
    fits[name] = model.fit(cluster="market", fixed=fixed)


def with_errors(estimates: pd.Series, errors: pd.Series) -> pd.Series:
    return estimates.map("{:.3f}".format) + errors[estimates.index].map(" ({:.3f})".format)


rows = {"price": "price"} | income_rows | sigma_rows | gamma_rows
table_3 = pd.DataFrame(index=list(rows))
for name, fit in fits.items():
    cells = with_errors(fit.params, fit.bse).mask(fit.params == 0, "").mask(fit.params == NEVER, "-inf")
    table_3[name] = cells[list(rows.values())].to_list()
table_3.loc["GMM objective"] = ["", *(f"{fits[name].objective:.4f}" for name in held)]
print(table_3.to_string())

# %% [markdown]
# With random coefficients, the first row is the low-income group's. The sign of a sigma only mirrors the draws.
# The paper prints:
#
# | | IV regression | Model I | Model II | Full model |
# |---|---|---|---|---|
# | price | -0.59 (0.011) | -1.369 (0.042) | -1.128 (0.060) | -1.062 (0.075) |
# | high income | | 0.947 (0.045) | 0.718 (0.029) | 0.712 (0.027) |
# | sigma flavoured | | 2.353 (0.259) | 1.684 (0.038) | 1.010 (0.162) |
# | sigma cereal brand | | 0.780 (0.049) | 0.660 (0.058) | 0.847 (0.071) |
# | gamma0 | | | 0.902 (0.155) | -1.540 (0.344) |
# | GMM objective | | 0.1636 | 0.1599 | 0.1434 |
#
# Its gamma1 to gamma6 are 0.533, 4.363, 2.880, 0.514, 1.816 and 13.625, and gamma9 is -1.538. An objective's scale
# depends on the weight matrix, which the paper does not give.
#
# ## Tables 4 to 7: elasticities in the full model
#
# An entry is the percentage change in the **row's** total sales when all the **column's** prices rise by 1%, averaged
# over the markets that have both. A negative one between cereal and milk marks complements. As in the paper, the errors
# come from a parametric bootstrap.

# %%
#: By table: the column that makes its groups, and their order for cereal and for milk.
GROUPS = {
    4: ("grain_or_fat", ["uni", "multi", "granola"], ["skimmed", "low", "whole"]),
    5: ("flavour", ["unflavoured", "flavoured"], ["unflavoured", "chocolate"]),
    6: ("fortification_or_flavour", ["unfortified", "fortified"], ["unflavoured", "chocolate"]),
    7: ("firm", products.loc["cereal"].index.unique("firm"), products.loc["milk"].index.unique("firm")),
}


def elasticities(fit: br.Results, number: int) -> pd.DataFrame:
    column, cereals, milks = GROUPS[number]
    order = [("cereal", level) for level in cereals] + [("milk", level) for level in milks]
    table = fit.elasticities(by=["category", column]).reindex(index=order, columns=order)
    labels = [f"{category}, {level}" for category, level in order]
    return table.set_axis(labels, axis=0).set_axis(labels, axis=1)


def every_entry(fit: br.Results) -> pd.Series:
    return pd.concat({number: elasticities(fit, number).stack() for number in GROUPS})


full = fits["Full model"]
errors = full.bootstrap(every_entry, reps=REPS, kind="parametric").bse
tables = {number: elasticities(full, number) for number in GROUPS}
for number, table in tables.items():
    cells = with_errors(table.stack(), errors.xs(number)).unstack().reindex_like(table)
    print(f"Table {number}", cells.to_string(line_width=115), sep="\n", end="\n\n")

# %% [markdown]
# ## Tables 11 to 14: the same in Model II

# %%
for number in GROUPS:
    tables[number + 7] = elasticities(fits["Model II"], number)
    print(f"Table {number + 7}", tables[number + 7].round(3).to_string(line_width=115), sep="\n", end="\n\n")

# %% [markdown]
# Some of the paper's entries, each beside its mirror image:
#
# | tables | row, column | full model | mirrored | Model II | mirrored |
# |---|---|---|---|---|---|
# | 4 and 11 | uni-grain, uni-grain | -1.407 (0.221) | | -1.512 | |
# | | skimmed, skimmed | -0.252 (0.043) | | -0.327 | |
# | | uni-grain, skimmed | -0.032 (0.007) | -0.350 (0.068) | -0.007 | -0.078 |
# | 5 and 12 | unflavoured cereal, chocolate | -0.014 (0.003) | -1.319 (0.273) | -0.0003 | -0.036 |
# | 6 and 13 | fortified cereal, unflavoured milk | 0.043 (0.009) | 0.025 (0.006) | -0.033 | -0.019 |
# | 7 and 14 | General Mills, Garelick Farms | -0.007 (0.001) | -0.092 (0.014) | -0.006 | -0.072 |
#
# ## Table 8: a maker of cereal merges with a dairy
#
# The paper merges General Mills and Garelick Farms, in the markets that have every cereal and every private label. Here
# they are the largest branded seller of each category; name your own in `merging`. Mean prices weigh by sales.

# %%
branded_sales = data[data.private_label == 0].groupby(["category", "firm"]).pounds.sum()
merging = [branded_sales["cereal"].idxmax(), branded_sales["milk"].idxmax()]

required = data[(data.cereal == 1) | (data.private_label == 1)]
on_sale = required.groupby("market")["product"].nunique()
complete = on_sale.index[on_sale == required["product"].nunique()].to_list()


def merger_table(fits: dict[str, br.Results]) -> pd.DataFrame:
    lines = {}
    for name in held:
        merger = fits[name].counterfactual(merge=merging, markets=complete)
        lines[name] = merger.effects_by("category").percent["price"].to_dict()
        lines[name]["consumer surplus"] = merger.effects.percent["consumer surplus", "all"]
    return pd.DataFrame(lines).T


table_8 = merger_table(fits)
print(f"Changes in percent, in {len(complete)} markets", table_8.round(2) + 0, sep="\n")

# %% [markdown]
# One price slope for purchases of such different weights leaves surplus without a unit of money, as the warning says,
# but its percentage change stands. A person takes 18 times as many pounds of milk as of cereal, so the merged firm cuts
# the price of cereal deeply, even below zero, to sell milk. The paper does not say how its firms weigh the categories.
# Without `size` they value a share of either alike, and the same estimates give:

# %%
unweighted = br.BundleLogit("share ~ price", data, absorb="product", **arguments | {"size": None})
table_8_unweighted = merger_table({name: unweighted.fit(None, fixed=fits[name].params) for name in held})
print(table_8_unweighted.round(2) + 0)

# %% [markdown]
# | the paper's | cereal | milk | consumer surplus |
# |---|---|---|---|
# | Model I | 0 | 0 | 0 |
# | Model II | -0.49 | -4.49 | 3.44 |
# | Full model | -0.67 | -3.49 | 2.02 |
#
# Milk falls most there, so compare with the second table too. The paper's elasticities for milk are above -1, which
# gives negative costs, and a warning.
#
# ## A taste for bundles
#
# The paper's equation 2 lets households differ in their synergy, by $\zeta$. Its application leaves that out, so
# no table above has it. Here it is added to Model II, with the other tastes held at their estimates.

# %%
with_taste = arguments | {"random": arguments["random"] + " + synergy"}
other_tastes = fits["Model II"].params[list(sigma_rows.values())].to_dict()
taste = br.BundleLogit(formula, data, absorb="product", **with_taste).fit(
    cluster="market", fixed=held["Model II"] | other_tastes
)
print(with_errors(taste.params, taste.bse)[["synergy[Intercept]", "sigma[synergy]"]].to_string())

# %% [markdown]
# ## Limits
#
# This is one sample of 120 markets with invented products and no taste for bundles, and says nothing of real
# breakfasts. The instruments are weak for so many parameters, as the fits warn: several synergies and most standard
# deviations cannot be told from zero, and the errors may be too small. `DRAWS` and `REPS` are far too low for a paper.
