# %% [markdown]
# # The tables of Iaria and Wang
#
# This makes Tables 1 to 9 and Figures 2 and 3 of Iaria and Wang (2022). **Its data are simulated**, with 12 drinks in
# 40 markets, so its figures say nothing of real drinks. The paper's own, from IRI's receipts, stand above each table.
#
# ## Your own data
#
# Change the line that makes `data` and `bundles`. A unit is a litre, and money is in dollars. `data` has a row for each
# market, kind of household and product.
#
# | column of `data` | what it must hold |
# |---|---|
# | `market` | One label for each store and period |
# | `store`, `period` | The market's store, and its four weeks |
# | `group` | The kind of household. The paper has those of one person, and those of several. |
# | `trips` | The group's shopping trips in this market, including those that bought no drink |
# | `trips_a_year` | The trips that one of the group's households makes in a year. The paper has 63.9 and 72.9. |
# | `product`, `firm` | The brand, and its producer |
# | `major` | The class of producer that has a `lambda` of its own. In the paper, true for Coca-Cola and PepsiCo. |
# | `sugar` | Ounces of added sugar in a litre, and 0 for none |
# | `share` | The fraction of `trips` that bought one litre of the product and no other drink. It may be 0. |
# | `price` | The price of that one litre, the same for all groups |
# | `wholesale` | An instrument for price. The paper's is the product's price in a large city nearby. |
# | `display` | An instrument for `lambda`: here, 1 if the packs are on display. The paper has other products' prices. |
#
# `bundles` has a row for each market, group and basket of two litres or more.
#
# | column of `bundles` | what it must hold |
# |---|---|
# | `market`, `group` | As in `data` |
# | `bundle` | The product of each litre, as `("cola", "cola", "lemon")` or `"2*cola + lemon"` |
# | `share` | The fraction of `trips` that bought exactly this basket |
# | `price` | The price of the whole basket. A mixed basket may have none, and then costs the sum of its packs. |
#
# From [receipts](../docs/receipts.md), `br.baskets(purchases, trips, group="group", rounding="up")` makes both tables.
# Merge the stores, periods, yearly trips and instruments into its `data`. Further instruments go in Table 3's formula.
#
# **To be quick, the errors of Tables 4, 6 and 7 rest on only 8 draws**, so each may be off by a quarter or more. The
# paper has 200.

# %%
import warnings
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from linearmodels.iv import AbsorbingLS
from linearmodels.iv.results import AbsorbingLSResults
from scipy.optimize import newton

import bundlereg as br
from bundlereg.datasets import applications

data, bundles = applications.soft_drinks(stores=4, months=10)
DRAWS = 8

# %% [markdown]
# ## Table 3: estimates
#
# The estimates come first, since the other tables read the baskets from the fit. Our price coefficient is minus the
# paper's $\alpha$. Errors are asymptotic. Appendix B.1 asks for the covariance matrix of a market's $\xi$ and names no
# estimator of it, so we cluster by market. All later tables use column (iii).
#
# | in the paper, with 12,433 rows | (i) | (ii) | (iii) |
# |---|---|---|---|
# | $\alpha$, single | 0.7455 (0.1061) | 0.7415 (0.1061) | 0.7448 (0.1073) |
# | $\alpha$, multi | 1.0096 (0.0972) | 1.0134 (0.0975) | 1.0262 (0.0990) |
# | $\lambda$, single | 0.8849 (0.0242) | 0.8726 (0.0283) | major 0.8566 (0.0301), others 0.9027 (0.0453) |
# | $\lambda$, multi | the same | 0.8900 (0.0255) | major 0.9045 (0.0270), others 0.8527 (0.0379) |
#
# In the simulation, $\alpha$ is 0.75 for single and 1 for multi, and every $\lambda$ is 0.88.

# %%
formula = "share ~ price:C(group) | wholesale:C(group) + display:C(group):C(major)"
common = {"bundles": bundles, "group": "group", "size": "trips", "absorb": ["product:group", "store", "period"]}
nestings = {"(i)": None, "(ii)": "group", "(iii)": ["group", "major"]}
fits = {}
for name, nesting in nestings.items():
    fits[name] = br.PONL(formula, data, nesting=nesting, **common).fit(cluster="market")
res = fits["(iii)"]

groups = list(data.group.unique())
price_terms = {group: f"price:C(group)[{group}]" for group in groups}
print(br.compare(fits, labels={name: f"-alpha[{group}]" for group, name in price_terms.items()}))

# %% [markdown]
# ## Table 1 and Figure 2: what households buy
#
# The paper has 128 products, 1,197 markets and 1,736,012 trips, of which 23.71% bought a drink. A purchase averages
# 6.99 litres, and a year 117.24: 66.02 for single and 133.91 for multi. There are 16,873 different baskets, and 123.80
# in a market. Of the purchases, 93.24% have several litres, and 9.85% of those mix products. The table's counts of bar
# codes, weeks and households, and the time between purchases, need the receipts themselves.

# %%
KEYS = ["market", "group"]
trips = data.groupby(KEYS).trips.first()
firm_of = data.groupby("product").firm.first()
store_and_period = data.groupby("market")[["store", "period"]].first()

# Each group's trips over its trips a year are its household-years, which weight the average household.
trips_a_year = data.groupby("group").trips_a_year.first()
household_years = trips.groupby("group").sum() / trips_a_year
trips_a_year = pd.Series({"average": trips.sum() / household_years.sum(), **trips_a_year})


def with_contents(frame: pd.DataFrame) -> pd.DataFrame:
    """Add each basket's numbers of litres, products and producers, and its market's store and period."""
    frame = frame.assign(
        litres=frame.bundle.map(len),
        products=frame.bundle.map(lambda bundle: len(set(bundle))),
        producers=frame.bundle.map(lambda bundle: len({firm_of[product] for product in bundle})),
    )
    return frame.join(store_and_period, on="market")


singles = data.assign(bundle=[(product,) for product in data["product"]])
bought = pd.concat([singles[[*KEYS, "bundle", "share"]], res.predict_bundles()], ignore_index=True)
bought = with_contents(bought[bought.share > 0]).join(trips, on=KEYS)
bought["purchases"] = bought.share * bought.trips
litres_bought = (bought.purchases * bought.litres).groupby(bought.group).sum()
several = bought[bought.litres > 1]
percent_mixed = 100 * np.average(several.products > 1, weights=several.purchases)

table1 = {
    "Products": data["product"].nunique(),
    "Trips": trips.sum(),
    "Trips with a purchase, %": 100 * bought.purchases.sum() / trips.sum(),
    "Markets": data.market.nunique(),
    "Trips in a market": trips.sum() / data.market.nunique(),
    "Litres a household-year": litres_bought.sum() / household_years.sum(),
    **{f"Litres a household-year, {group}": litres_bought[group] / household_years[group] for group in groups},
    "Litres in a purchase": litres_bought.sum() / bought.purchases.sum(),
    "Baskets": bought.bundle.nunique(),
    "Baskets in a market": bought.groupby("market").bundle.nunique().mean(),
    "Purchases of several litres, %": 100 * several.purchases.sum() / bought.purchases.sum(),
    "Of those, of one product, %": 100 - percent_mixed,
    "Of those, of several products, %": percent_mixed,
}
print(pd.Series(table1).to_string(float_format="{:,.2f}".format))

# Over 20 litres, the rare sizes are one bar.
by_size = bought.groupby([bought.litres.clip(upper=21), "group"]).purchases.sum().unstack("group", fill_value=0)
by_size = by_size.reindex(range(1, by_size.index.max() + 1), fill_value=0).rename({21: ">20"})
figure2 = (100 * by_size / by_size.sum())[groups].plot.bar(rot=0, figsize=(7, 3.2))
figure2.set(title="Figure 2", xlabel="litres bought on a trip", ylabel="% of the group's purchases")
plt.tight_layout()
plt.show()

# %% [markdown]
# ## Table 2: quantity discounts
#
# The price of a litre is regressed on the litres in the pack, with effects for products, stores and periods. A row is a
# product's single litre or one of its packs, in a market. The paper's rows come from the stores' own weekly files, by
# bar code and by product, with effects for the kind of container. These two tables hold neither, so ours is only the
# nearest match to its last two columns.
#
# | in the paper | overall | Coca-Cola | PepsiCo | Dr. Pepper | others | rows | $R^2$ |
# |---|---|---|---|---|---|---|---|
# | By product | -0.235 (0.002) | -0.205 (0.002) | -0.273 (0.002) | -0.231 (0.002) | -0.243 (0.003) | 206,728 | 0.880 |
#
# The paper does not name the kind of error in Tables 2, 5 and 9. Ours are those of ordinary least squares. In Tables 5
# and 9 they leave out the error of the demand estimate.


# %%
def cells(estimate: pd.DataFrame, error: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """Each estimate as text, with its standard error in brackets."""
    number = f"{{:.{digits}f}}".format
    text = estimate.map(number) + " (" + error.map(number) + ")"
    return text.where(estimate.notna(), "")


def regress(left: pd.Series, right: pd.DataFrame, effects: pd.DataFrame) -> AbsorbingLSResults:
    """Least squares, with a fixed effect for each level of each column of `effects`."""
    model = AbsorbingLS(left, right.astype(float), absorb=effects.astype("category"), drop_absorbed=True)
    return model.fit(cov_type="unadjusted")


def ols_errors(fit: AbsorbingLSResults) -> pd.Series:
    """Standard errors that allow for the degrees of freedom which the effects use."""
    return fit.std_errors * np.sqrt(fit.nobs / fit.df_resid)


def slopes_in_litres(per_litre: pd.Series) -> pd.DataFrame:
    """Tables 2 and 5: an amount per litre of the `goods` on their litres, for all producers and for each."""
    rows = goods.loc[per_litre.index]
    effects = rows[["product", "store", "period"]]
    overall = regress(per_litre, rows.litres.to_frame("Overall"), effects)
    by_firm = regress(per_litre, pd.get_dummies(rows.firm).mul(rows.litres, axis=0).add_prefix("Firm "), effects)
    estimate = pd.concat({"(1)": overall.params, "(2)": by_firm.params}, axis=1)
    error = pd.concat({"(1)": ols_errors(overall), "(2)": ols_errors(by_firm)}, axis=1)
    table = cells(estimate, error, digits=4)
    table.loc["Rows"] = f"{len(rows):,}"
    table.loc["R squared"] = [f"{fit.rsquared:.3f}" for fit in (overall, by_firm)]
    return table


single_units = singles.assign(cost=res.costs()).drop_duplicates(["market", "product"])
goods = pd.concat([single_units, res.pack_costs()], ignore_index=True)
goods = with_contents(goods[["market", "bundle", "price", "cost"]])
goods["product"] = goods.bundle.str[0]
goods["firm"] = goods["product"].map(firm_of)

table2 = slopes_in_litres((goods.price / goods.litres).dropna())
print(table2)

# %% [markdown]
# ## Figure 3: synergies
#
# These are net of quantity discounts, as in equation 25. The paper shows baskets of 2, 6 and 12 litres, and we show the
# three most common sizes. The mean by size is below, where the paper has it on a second axis.

# %%
synergies = with_contents(res.synergies().dropna(subset="synergy_net"))
sizes_shown = sorted(synergies.litres.value_counts().index[:3])

figure3, axes = plt.subplots(2, len(groups), sharex="row", sharey="row", squeeze=False, layout="constrained")
for column, group in enumerate(groups):
    rows = synergies[synergies.group == group]
    top, bottom = axes[:, column]
    for litres, synergy in rows[rows.litres.isin(sizes_shown)].groupby("litres").synergy_net:
        top.hist(synergy, bins=20, density=True, alpha=0.7, label=f"{litres} litres")
    top.set(title=group, xlabel="net synergy", ylabel="density")
    top.legend()
    bottom.plot(rows.groupby("litres").synergy_net.mean(), marker="o")
    bottom.set(xlabel="litres in the basket", ylabel="mean net synergy")
figure3.suptitle("Figure 3")
plt.show()

# %% [markdown]
# ## Table 4: elasticities
#
# A row is a quantity, and a column the prices that all rise by 1%. Here and in Tables 6 to 8, each figure is a median
# over the markets in which every group bought both single units and larger baskets. The errors come from a parametric
# bootstrap.
#
# | in the paper | single: single units | single: larger baskets | multi: single units | multi: larger baskets |
# |---|---|---|---|---|
# | Single units | -1.0543 (0.1439) | 1.1892 (0.1759) | -1.5223 (0.1567) | 3.1967 (0.4489) |
# | Larger baskets | 0.0197 (0.0031) | -5.0360 (0.6736) | 0.0200 (0.0017) | -7.0651 (0.5849) |

# %%
kinds_bought = (bought.litres > 1).groupby([bought.market, bought.group]).nunique()
has_both_kinds = kinds_bought.unstack("group") == 2
markets = has_both_kinds.index[has_both_kinds.all(axis=1)]
print(f"{len(markets)} of {data.market.nunique()} markets")


def elasticities(fit: br.Results) -> pd.DataFrame:
    by_market = fit.basket_elasticities(average=None).loc[markets]
    medians = {group: rows.groupby("quantity", sort=False).median() for group, rows in by_market.groupby("group")}
    return pd.concat(medians, axis=1, names=["group"])[groups]


def standard_errors(statistic: Callable, table: pd.DataFrame) -> pd.DataFrame:
    """The errors of the `table` that `statistic` makes from a fit, in its shape."""
    draws = res.bootstrap(statistic, reps=DRAWS, kind="parametric")
    return pd.DataFrame(draws.bse.to_numpy().reshape(table.shape), table.index, table.columns)


table4 = elasticities(res)
errors4 = standard_errors(elasticities, table4)
print(cells(table4, errors4, digits=4).to_string())

# %% [markdown]
# ## Table 5: marginal costs
#
# This is Table 2 for the cost of a litre. Footnote 50 keeps the costs from the 1st to the 99th percentile, which we
# take to be those per litre. In the simulation the true slope is zero. The estimate is several of its errors from
# that, because they take demand as known.
#
# | in the paper | overall | Coca-Cola | PepsiCo | Dr. Pepper | others | rows | $R^2$ |
# |---|---|---|---|---|---|---|---|
# | Litres | 0.066 (0.003) | 0.059 (0.004) | 0.102 (0.008) | 0.043 (0.003) | 0.026 (0.009) | 118,357 | 0.092 |

# %%
cost_per_litre = goods.cost / goods.litres
lowest, highest = cost_per_litre.quantile([0.01, 0.99])
table5 = slopes_in_litres(cost_per_litre[cost_per_litre.between(lowest, highest)])
print(table5)

# %% [markdown]
# ## Tables 6 and 7: a ban on quantity discounts
#
# The definitions are those of Appendix H.4. Amounts are for a household's year. The compensating variation, CV, is
# positive for a loss. Its part from single units is the CV when they alone take their new prices. Medians of parts need
# not add up to the whole. A market with no equilibrium is left out, and the counterfactual warns of it.
#
# The average household weights each group by $w$, its part of the market's trips. But **equation 56 weights the groups'
# CV by $w \alpha$**, which is the mean loss of utility over the mean $\alpha$, and these tables follow it. The
# package's own `consumer_surplus` weights by $w$ alone, which gives the money that would compensate every household.
#
# | in the paper | average | single | multi |
# |---|---|---|---|
# | Price of single units | -0.438 (0.0162) | | |
# | Price of larger baskets | 0.894 (0.0703) | | |
# | Litres | -32.136 (2.027) | -12.766 (0.696) | -35.303 (2.120) |
# | Litres, % | -20.66 (1.51) | -18.99 (1.41) | -21.26 (1.60) |
# | Litres given a purchase, % | -11.94 (0.85) | -9.52 (1.07) | -12.02 (1.03) |
# | Chance of a purchase, % | -8.73 (0.78) | -8.19 (0.81) | -9.14 (0.78) |
# | Profit | -7.466 (0.955) | -3.510 (0.551) | -8.390 (0.969) |
# | CV | 3.698 (0.203) | 1.752 (0.227) | 4.119 (0.247) |
# | CV: single units | -0.403 (0.075) | -0.364 (0.067) | -0.394 (0.086) |
# | CV / expenditure, % | 2.82 (0.13) | 3.11 (0.30) | 2.68 (0.14) |

# %%
group_trips = trips.unstack("group")


def with_average(per_trip: pd.Series, weights: pd.DataFrame = group_trips) -> pd.DataFrame:
    """An amount by market and group, as a row for each market, with a first column for the average household."""
    frame = per_trip.unstack("group")
    weights = weights.loc[frame.index]
    frame.insert(0, "average", (frame * weights).sum(axis=1, skipna=False) / weights.sum(axis=1))
    return frame


def per_trip(baskets: pd.DataFrame, amount: str) -> pd.DataFrame:
    """The sum over some baskets of an expression in their columns, by market and kind of household."""
    return with_average(baskets.eval(amount).groupby([baskets.market, baskets.group]).sum())


def compensating_variation(fit: br.Results, policy: br.Counterfactual) -> pd.DataFrame:
    """Equations 54 and 56, for one trip."""
    alpha = pd.Series({group: -fit.params[name] for group, name in price_terms.items()})
    return with_average(policy.groups.compensating_variation, weights=group_trips * alpha)


def yearly(change: pd.DataFrame) -> pd.Series:
    return change.median() * trips_a_year


def percent(before: pd.DataFrame, after: pd.DataFrame) -> pd.Series:
    return 100 * (after / before - 1).median()


def price_change(baskets: pd.DataFrame, name: str) -> pd.Series:
    """The plain mean over a market's baskets, each counted once however many groups buy it."""
    distinct = baskets.drop_duplicates(["market", name])
    by_market = (distinct.price_new - distinct.price).groupby(distinct.market).mean()
    return pd.Series({"average": by_market.median()})


def effects_of_ban(fit: br.Results) -> pd.DataFrame:
    ban = fit.counterfactual(pricing="linear", markets=markets)
    solved = ban.markets.index[ban.markets.converged]
    single = ban.products[ban.products.market.isin(solved)]
    larger = ban.bundles[ban.bundles.market.isin(solved)]
    larger = larger.assign(litres=larger.bundle.map(len))

    single_litres = per_trip(single, "share")
    single_litres_new = per_trip(single, "share_new")
    larger_litres = per_trip(larger, "litres * share")
    larger_litres_new = per_trip(larger, "litres * share_new")
    litres = single_litres + larger_litres
    litres_new = single_litres_new + larger_litres_new
    buyers = single_litres + per_trip(larger, "share")
    buyers_new = single_litres_new + per_trip(larger, "share_new")
    table6 = {
        "Price of single units": price_change(single, "product"),
        "Price of larger baskets": price_change(larger, "bundle"),
        "Litres": yearly(litres_new - litres),
        "Litres: single units": yearly(single_litres_new - single_litres),
        "Litres: larger baskets": yearly(larger_litres_new - larger_litres),
        "Litres, %": percent(litres, litres_new),
        "Litres given a purchase, %": percent(litres / buyers, litres_new / buyers_new),
        "Chance of a purchase, %": percent(buyers, buyers_new),
    }

    profit_change = "(price_new - cost) * share_new - (price - cost) * share"
    single_profit = per_trip(single, profit_change)
    larger_profit = per_trip(larger, profit_change)
    with warnings.catch_warnings():
        # Mixed baskets keep their old prices here, and who pays for that does not matter to consumers.
        warnings.filterwarnings("ignore", "A firm bears the discount")
        singles_alone = fit.counterfactual(price=single.price_new, pack_price=larger, markets=solved)
    cv = compensating_variation(fit, ban)
    single_cv = compensating_variation(fit, singles_alone)
    table7 = {
        "Profit": yearly(single_profit + larger_profit),
        "Profit: single units": yearly(single_profit),
        "Profit: larger baskets": yearly(larger_profit),
        "CV": yearly(cv),
        "CV: single units": yearly(single_cv),
        "CV: larger baskets": yearly(cv - single_cv),
        "CV / expenditure, %": 100 * (cv / with_average(ban.groups.expenditure)).median(),
    }
    tables = {"Table 6": pd.DataFrame(table6).T, "Table 7": pd.DataFrame(table7).T}
    return pd.concat(tables)[["average", *groups]]


tables67 = effects_of_ban(res)
errors67 = standard_errors(effects_of_ban, tables67)
print(cells(tables67, errors67).to_string())

# %% [markdown]
# ## Table 8: sugar
#
# The tax is the one that removes as much sugar as the ban on sugary drinks does. The paper's is a round 1 cent an
# ounce, which nearly does so. It prints no errors in this table.
#
# | in the paper | ban on all | ban on sugary | tax |
# |---|---|---|---|
# | Sugar, % | -22.93 | -22.08 | -22.90 |
# | Litres, % | -20.66 | -8.93 | -10.35 |
# | Sugary litres, % | -23.95 | -21.89 | -21.98 |
# | Other litres, % | -17.83 | 1.71 | 2.14 |
# | Profit, % | -19.74 | -9.46 | -7.01 |
# | CV | 3.70 | 1.77 | 2.35 |
# | CV / expenditure, % | 2.82 | 1.29 | 1.61 |

# %%
is_sugary = data.sugar > 0


def percent_of_total(policy: br.Counterfactual, in_a_litre: pd.Series | float) -> float:
    totals = policy.total(in_a_litre)
    return percent(totals.total, totals.total_new)


def sugar_tax(dollars_an_ounce: float) -> br.Counterfactual:
    return res.counterfactual(tax=dollars_an_ounce * data.sugar, markets=markets)


sugary_ban = res.counterfactual(pricing="linear", only=is_sugary, markets=markets)
target = percent_of_total(sugary_ban, data.sugar)
# The secant method starts from the paper's tax, and stops within a thousandth of a cent.
tax = newton(lambda rate: percent_of_total(sugar_tax(rate), data.sugar) - target, x0=0.01, x1=0.02, tol=1e-5)

policies = {
    "ban on all": res.counterfactual(pricing="linear", markets=markets),
    "ban on sugary": sugary_ban,
    f"tax of {100 * tax:.2f} cents an ounce": sugar_tax(tax),
}
table8 = {}
for name, policy in policies.items():
    cv = compensating_variation(res, policy)["average"]
    expenditure = with_average(policy.groups.expenditure)["average"]
    table8[name] = {
        "Sugar, %": percent_of_total(policy, data.sugar),
        "Litres, %": percent_of_total(policy, 1),
        "Sugary litres, %": percent_of_total(policy, 1 * is_sugary),
        "Other litres, %": percent_of_total(policy, 1 * ~is_sugary),
        "Profit, %": percent(policy.markets.profit, policy.markets.profit_new),
        "CV": cv.median() * trips_a_year["average"],
        "CV / expenditure, %": 100 * (cv / expenditure).median(),
    }
table8 = pd.DataFrame(table8)
print(table8.round(2))

# %% [markdown]
# ## Table 9: what explains the synergies
#
# One regression covers all groups, with effects for the basket's litres, the store and the period. We give each group
# its own effects for litres, because equation 25 shifts a synergy by the group's outside utility for each further
# litre. The paper does not say whether it does. It has up to 9 products in a basket, and the simulation only two.
#
# | in the paper, with 82,808 rows and an $R^2$ of 0.972 | single | multi |
# |---|---|---|
# | Mean (standard deviation) | 36.457 (39.595) | 56.723 (55.926) |
# | 2 producers | -2.426 (0.526) | -1.131 (0.109) |
# | 3 producers | -4.778 (2.135) | -1.286 (0.299) |
# | 2 products | 1.969 (0.426) | -0.484 (0.098) |
# | 3 products | 6.690 (1.151) | 1.291 (0.166) |

# %%
counts = {}
for name in ("producers", "products"):
    for number in range(2, synergies[name].max() + 1):
        counts[f"{number} {name}"] = synergies[name] == number
counts = pd.DataFrame(counts)
dummies = pd.concat([counts.mul(synergies.group == group, axis=0).add_prefix(f"{group}: ") for group in groups], axis=1)
effects = synergies[["store", "period"]].assign(litres=synergies.groupby(["group", "litres"]).ngroup())
second_step = regress(synergies.synergy_net, dummies.loc[:, dummies.any()], effects)

table9 = pd.DataFrame(index=["Mean (standard deviation)", *counts.columns])
errors9 = table9.copy()
for group in groups:
    synergy = synergies.synergy_net[synergies.group == group]
    terms = f"{group}: " + counts.columns
    table9[group] = [synergy.mean(), *second_step.params.reindex(terms)]
    errors9[group] = [synergy.std(), *ols_errors(second_step).reindex(terms)]
print(cells(table9, errors9))
print(f"{len(synergies):,} rows, R squared {second_step.rsquared:.3f}")

# %% [markdown]
# ## What the tables show
#
# In the simulation, as in the paper, the ban makes single litres cheaper and cuts litres and profit by about a fifth.
# A ban on sugary drinks alone removes nearly as much sugar, at a much smaller loss of profit. Unlike the paper's
# households, ours gain from the ban. The invented synergies decide these sizes and signs.
