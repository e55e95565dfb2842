# %% [markdown]
# # The tables of Gandhi, Lu and Shi
#
# This makes Tables 1, 2 and 7 to 10 of Gandhi, Lu and Shi (2023). All but Table 2 use **simulated** data of the shape
# of their tuna: 40 items in 10 stores. To use Dominick's data, replace `data`. The true price coefficient is -1, and
# -1.4 during Lent.

# %%
import pandas as pd
import statsmodels.formula.api as smf

import bundlereg as br
from bundlereg.datasets import applications

data = applications.tuna()
sales = data.groupby("product").share.sum().sort_values(ascending=False)
print(f"Table 1: {len(sales)} items, the top fifth has {sales.head(len(sales) // 5).sum() / sales.sum():.0%} of sales")
print(f"and {(data.share == 0).mean():.0%} of the rows are zeros")

# %% [markdown]
# ## Table 2: how large the lower bound's constant may be

# %%
table = pd.DataFrame({"paper": {0.5: 0.250, 0.1: 0.0776, 0.01: 0.00955, 0.001: 0.000993, 0.0001: 0.0000998}})
table["here"] = table.index.map(br.largest_lower)
print(table.rename_axis("least expected sales").to_string(float_format="{:.3g}".format))

# %% [markdown]
# ## Tables 7 and 8: demand, in all weeks and by season
#
# The paper calls the logit that drops zeros BLP. Its bounds have `upper=2` and `r_max=45`. We use fewer cells, because
# these data have a twentieth of its rows, and leave out its time trend. `shrink=False` gives its adjusted shares.

# %%
formula, common, columns = "share ~ price | wholesale", {"size": "customers", "absorb": "product"}, {}
for season, rows in {"all": data, "Lent": data[data.lent], "not Lent": data[~data.lent]}.items():
    fits = {
        "drop": br.Logit(formula, rows, zeros="drop", **common).fit(cluster="product"),
        "bounds": br.ZeroShareBounds(formula, rows, upper=2, r_max=5, shrink=False, **common).fit(reps=50),
    }
    for name, res in fits.items():
        own = res.own_elasticities().dropna()
        columns[name, season] = [res.params["price"], res.bse["price"], own.mean(), 100 * (own > -1).mean(), res.nobs]
labels = ["price", "standard error", "mean own elasticity", "inelastic, %", "rows"]
print(pd.DataFrame(columns, labels).sort_index(axis=1, ascending=False).round(3).to_string())

# %% [markdown]
# ## Tables 9 and 10: prices during Lent
#
# The index weights prices by sales. An item is on sale if it is 5% below its highest price of the last three weeks.

# %%
highest = data.groupby(["store", "product"]).price.transform(lambda price: price.shift().rolling(3, 1).max())
on_sale, columns = data.price <= 0.95 * highest, {}
for kind, rows in {"all": data, "on sale": data[on_sale], "regular": data[~on_sale]}.items():
    weeks = rows.assign(spent=rows.price * rows.share).groupby("market")
    weeks = pd.DataFrame(
        {"weighted": weeks.spent.sum() / weeks.share.sum(), "mean": weeks.price.mean(), "lent": 1 * weeks.lent.first()}
    )
    for left in ("weighted", "mean"):
        fit = smf.ols(f"{left} ~ lent", weeks).fit()
        columns[left, kind] = {"Lent": fit.params["lent"], "standard error": fit.bse["lent"]}
print(pd.DataFrame(columns).sort_index(axis=1, ascending=False).round(3).to_string())

# %% [markdown]
# ## What the tables show
#
# With only 7% zeros, dropping them makes demand look too flat. The price coefficient is -0.92 outside Lent and -1.20
# during it, each over three standard errors from the truth. The bounds give -1.00 and -1.41, within one standard error,
# and so find a larger change in Lent. The index weighted by sales falls by 0.07 in Lent, while the plain mean does not
# move: shoppers turn to cheaper items, and the items themselves are no cheaper.
#
# ## Limits
#
# This is one sample from a logit, and says nothing of real tuna. The columns for all weeks mix two true coefficients.
# The bounds' errors come from only 50 draws. Each of their fits warns that the tightest upper bound would move the
# estimate by 1.4 to 2.1 standard errors, so on real data their nearness to the truth could not be taken for granted.
