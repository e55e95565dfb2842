# %% [markdown]
# # The tables of Gandhi, Lu and Shi
#
# This makes the tables and figure that Gandhi, Lu and Shi (2023) draw from Dominick's tuna: Table 1's row for it,
# Figure 1, and Tables 7 to 10. Table 2 needs no data, and [their simulations](../docs/papers.md) are Tables 3 to 6.
# It needs the `plot` extra.
#
# **The data here are simulated**, so our figures are not the paper's. The truth is a logit for 40 items in 10 stores,
# with a price coefficient of -1, and of -1.4 during Lent. We wrote it in the format of Dominick's public files. To use
# those, change the line that sets `movement` and `counts`.
#
# | column | what it holds |
# |---|---|
# | `STORE`, `UPC`, `WEEK` | A row of the movement file. Week 1 starts on 14 September 1989. |
# | `MOVE` | Items sold, which may be zero |
# | `PRICE`, `QTY` | Dollars, for that many items |
# | `PROFIT` | The store's margin, in percent |
# | `OK` | 0 where the record is suspect |
# | `CUSTOMERS` | The store's customers. They come in another file, which `counts` holds by `STORE` and `WEEK`. |

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import bundlereg as br
from bundlereg.datasets import applications

movement, counts = applications.tuna_files()  # or br.read("wtna.csv"), and your table of customers
R_MAX = 5  # how fine the bounds' cells are; the paper has 45, with over twenty times our rows
REPS = 50  # bootstrap draws for the bounds; the paper has 1,000

# %% [markdown]
# ## From the files to a table
#
# A row with no sale has a price and a margin of zero, and nothing says whether the item was on the shelf. `br.on_shelf`
# keeps such a row if the store sold the item before and after, with at most `gap` weeks between. It fills in the price
# and the margin from the last sale. The estimates depend on `gap`, so try several. The paper states neither its rule
# nor its weeks of Lent, so its Tables 7 to 10 can only be approached. Ours run from Ash Wednesday to Easter.

# %%
recorded = movement[movement.OK == 1]
shelf = br.on_shelf(
    recorded, outlet="STORE", period="WEEK", product="UPC", quantity="MOVE", fill=["PRICE", "QTY", "PROFIT"], gap=4
)
NAMES = {"STORE": "store", "WEEK": "week", "UPC": "product", "MOVE": "units", "CUSTOMERS": "customers"}
data = shelf.merge(counts[counts.CUSTOMERS > 0], on=["STORE", "WEEK"]).rename(columns=NAMES)
data["share"] = data.units / data.customers
data["price"] = data.PRICE / data.QTY
data["wholesale"] = data.price * (1 - data.PROFIT / 100)
EASTER = [31, 81, 136, 187, 238, 292, 343, 394]
data["lent"] = data.week.isin([week - before for week in EASTER for before in range(8)]).astype(int)

MARKET = ["store", "week"]
# In the real files, a few weeks have more cans than customers.
data = data[data.groupby(MARKET).share.transform("sum") < 1].copy()
formula = "share ~ price + week | wholesale"
common = {"market": MARKET, "size": "customers", "absorb": "product"}
print(br.ZeroShareBounds(formula, data, **common).describe())

# %% [markdown]
# ## Table 1 and Figure 1: the long tail
#
# For tuna the paper prints 118 items, 82.74% and 35.34%. Its Table 7 has only 10% zeros, so Table 1 seems to count the
# file's rows before any rule about the shelf. So does ours. Figure 1 is for one store, which the paper does not name.
# We take the one with the most rows.

# %%
sales = recorded.groupby("UPC", observed=True).MOVE.sum()
top_fifth = sales.nlargest(round(len(sales) / 5))
table1 = pd.Series(
    {
        "Items in an average store and week": recorded.groupby(["STORE", "WEEK"], observed=True).size().mean(),
        "Sales of the top 20% of items, %": 100 * top_fifth.sum() / sales.sum(),
        "Rows with zero sales, %": 100 * (recorded.MOVE == 0).mean(),
    }
)
print(table1.round(2).to_string())

store = recorded.STORE.mode()[0]
units = recorded.MOVE[store == recorded.STORE]
# Each whole number has a bar, up to the 99th percentile, beyond which the tail is too thin to see.
_, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.hist(units, bins=np.arange(units.quantile(0.99) + 2) - 0.5)
axes.set(title=f"Store {store}", xlabel="units of an item sold in a week", ylabel="frequency")
plt.show()

# %% [markdown]
# ## Table 2: how large the lower bound's constant may be

# %%
table2 = pd.DataFrame({"paper": {0.5: 0.250, 0.1: 0.0776, 0.01: 0.00955, 0.001: 0.000993, 0.0001: 0.0000998}})
table2["here"] = table2.index.map(br.largest_lower)
print(table2.rename_axis("least expected sales").to_string(float_format="{:.3g}".format))

# %% [markdown]
# ## Tables 7 and 8: demand, in all weeks and by season
#
# Utility has item effects and a time trend, and wholesale cost is the instrument. BLP is the paper's name for the logit
# that drops the zeros, which the package warns against. The paper does not say of what kind that fit's errors are, and
# ours are robust. The bounds' errors come from resampling markets. Their cells are of cost by item (footnote 31), so
# `cells=` keeps the trend out of them. `upper=2` is the paper's constant, and `shrink=False` its adjusted shares.
#
# The paper prints:
#
# | | Table 7: BLP | Bound | Table 8: BLP, Lent | BLP, non-Lent | Bound, Lent | Bound, non-Lent |
# |---|---|---|---|---|---|---|
# | Price coefficient | -0.39 | -1.03 | -0.518 | -0.371 | -1.23 | -0.75 |
# | Standard error | 0.005 | 0.319 | 0.018 | 0.005 | 0.221 | 0.231 |
# | Mean own elasticity | -0.57 | -1.51 | -0.757 | -0.544 | -1.80 | -1.10 |
# | Inelastic, % | 90.04 | 28.20 | 84.02 | 92.84 | 16.79 | 43.94 |
# | Observations | 862,683 | 959,331 | 70,496 | 792,187 | 78,838 | 880,493 |


# %%
def blp(rows: pd.DataFrame) -> br.Results:
    return br.Logit(formula, rows, zeros="drop", **common).fit("robust")


def bound(rows: pd.DataFrame) -> br.Results:
    model = br.ZeroShareBounds(formula, rows, cells="wholesale", r_max=R_MAX, upper=2, shrink=False, **common)
    return model.fit(reps=REPS)


def column(res: br.Results) -> dict[str, float]:
    own = res.own_elasticities().dropna()
    return {
        "Price coefficient": res.params["price"],
        "Standard error": res.bse["price"],
        "Mean own elasticity": own.mean(),
        "Inelastic, %": 100 * (own.abs() < 1).mean(),
        "Observations": res.nobs,
    }


def show(table: pd.DataFrame) -> None:
    cells = table.map("{:.3f}".format)
    cells.loc["Observations"] = table.loc["Observations"].map("{:,.0f}".format)
    print(cells.to_string())


fits = {"BLP": blp(data), "Bound": bound(data)}
table7 = pd.DataFrame({name: column(res) for name, res in fits.items()})
show(table7)

# %%
seasons = {"Lent": data[data.lent == 1], "Non-Lent": data[data.lent == 0]}
columns = {}
for name, estimator in {"BLP": blp, "Bound": bound}.items():
    for season, rows in seasons.items():
        columns[name, season] = column(estimator(rows))
table8 = pd.DataFrame(columns)
show(table8)

# %% [markdown]
# ## Tables 9 and 10: prices during Lent
#
# The price index weights a store's prices in a week by the units sold, and the average price does not. An item is on
# sale if it is at least 5% below its highest price in that store in the previous three weeks (footnote 34). With no
# price in those weeks, it counts as regular.
#
# The paper prints:
#
# | | Table 9: index | average | Table 10: index, sale | index, regular | average, sale | average, regular |
# |---|---|---|---|---|---|---|
# | Lent | -0.150 | -0.009 | -0.199 | 0.035 | 0.010 | 0.001 |
# | Standard error | 0.0005 | 0.0003 | 0.0017 | 0.0003 | 0.0016 | 0.0003 |
#
# It heads the columns as prices, but reads -0.150 as 15%, so we give the regression both in dollars and in logs. Nor
# does it say what an observation is. Ours is a store's week, with the errors of ordinary least squares.

# %%
price = data.set_index(["store", "product", "week"]).price
earlier = [price.reindex([data.store, data["product"], data.week - lag]).to_numpy() for lag in [1, 2, 3]]
highest = pd.DataFrame(np.column_stack(earlier), data.index).max(axis=1)
discount = (1 - data.price / highest).round(8)  # rounded, so that a cut of exactly 5% counts
data["on_sale"] = discount >= 0.05
data["dollars"] = data.units * data.price


def lent_effect(rows: pd.DataFrame, measure: str) -> dict[str, float]:
    """The regression on Lent of each market's price index, or average price, among these rows."""
    markets = rows.groupby(MARKET, observed=True)
    prices = {"Price index": markets.dollars.sum() / markets.units.sum(), "Average price": markets.price.mean()}
    sample = pd.DataFrame({"price": prices[measure], "lent": markets.lent.first()})
    in_dollars = smf.ols("price ~ lent", sample).fit()
    in_logs = smf.ols("np.log(price) ~ lent", sample).fit()
    return {
        "Lent, in dollars": in_dollars.params["lent"],
        "Standard error": in_dollars.bse["lent"],
        "Lent, in logs": in_logs.params["lent"],
        "Standard error, in logs": in_logs.bse["lent"],
    }


MEASURES = ["Price index", "Average price"]
table9 = pd.DataFrame({measure: lent_effect(data, measure) for measure in MEASURES})
print(table9.round(4).to_string())

# %%
kinds = {"Sale": data[data.on_sale], "Regular": data[~data.on_sale]}
columns = {}
for measure in MEASURES:
    for kind, rows in kinds.items():
        columns[measure, kind] = lent_effect(rows, measure)
table10 = pd.DataFrame(columns)
print(table10.round(4).to_string())

# %% [markdown]
# ## What the simulated tables show
#
# With only 7% zeros, dropping them makes demand look too flat. The price coefficient is -0.91 outside Lent and -1.15
# during it. The bounds give -1.00 and -1.38, within one standard error of the truth, and so find a larger change in
# Lent. The price index falls by 7 cents in Lent, and the average price by 2, although Lent makes no item cheaper.
# Shoppers turn to cheaper items, and the high price of an item that then sells nothing goes unrecorded.
#
# This is one sample from a logit, and says nothing of real tuna. Table 7 mixes two true coefficients. BLP's robust
# errors are too small, as its warnings say, so cluster them by product in work of your own. Cells that leave out the
# trend say little about its own coefficient, which the paper does not print.
