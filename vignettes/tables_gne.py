# %% [markdown]
# # The tables of Fosgerau, de Palma and Monardo
#
# This makes the tables and figures of the application to cereals in Fosgerau, de Palma and Monardo (2018): Tables 1
# and 6 to 10, and Figures 2 and 3. [Car segments](car_segments.py) has their simulation, Tables 2 to 5. It needs the
# `plot` extra.
#
# **The data here are simulated**, so our figures are not the paper's. The truth is GNE, with a price coefficient of -4,
# and `mu` of 0.5 for the segment and 0.2 for the brand name. To use Dominick's data, change the line that sets `data`.
# The table needs one row for each store, month and product, in any order, with these columns:
#
# | column | what it holds |
# |---|---|
# | `store`, `month` | Labels, which together name a market. Each month of each year has its own. |
# | `product` | A cereal, with all its sizes of box added up. The paper keeps the 50 largest, in 1991 and 1992. |
# | `brand` | The product's brand name, which is also its firm |
# | `segment` | The product's segment: in the paper family, health, kids or taste enhanced |
# | `servings` | The market's potential servings: weekly visiting households / 2 * household size * 15 |
# | `share` | Servings sold over `servings`, above zero. A serving is 35 g. |
# | `price` | Dollars paid over servings sold |
# | `promotion` | 1 if the product was promoted, and 0 if not |
# | `sugar_price` | The month's price of sugar, in dollars per kg |
# | `sugar`, `fibre`, `lipid`, `protein` | Grams in a serving, the same in all the product's rows |
# | `energy`, `sodium` | The same, in kcal and mg |

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bundlereg as br
from bundlereg.datasets import applications

data = applications.dominicks_cereal()  # or pd.read_csv("my_cereals.csv")
REPS = 20  # bootstrap draws for the Rivers-Vuong test; the paper has 500

# %% [markdown]
# ## Table 6 and Figure 2: the product types
#
# A type is a brand name in a segment. The paper has 17.

# %%
data["type"] = 1 + data.groupby(["brand", "segment"], observed=True).ngroup()
products = data.groupby("product", observed=True).first()
table6 = products.groupby("type")[["brand", "segment"]].first()
print(table6.to_string())

_, (grid, tree) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
grid.scatter(table6.brand.astype(str), table6.segment.astype(str))
grid.set(title="GNE: two dimensions on a par", xlabel="brand name", ylabel="segment")
grid.margins(0.15)

leaves = table6.sort_values(["segment", "brand"]).assign(height=range(len(table6)))
for segment, branch in leaves.groupby("segment", observed=True):
    fork = branch.height.mean()
    tree.plot([0, 1], [leaves.height.mean(), fork], color="grey")
    tree.text(1, fork, segment, ha="center", va="center", backgroundcolor="white")
    for height in branch.height:
        tree.plot([1, 2], [fork, height], color="grey", marker="o", markevery=[1])
tree.set_yticks(leaves.height, leaves.brand)
tree.yaxis.tick_right()
tree.set(title="3NL1: brand names within segments", xticks=[])
plt.show()

# %% [markdown]
# ## Table 7: the products' nutrients
#
# These are means over products, with standard deviations in brackets. The paper's last row is:
#
# | sugar | energy | fibre | lipid | sodium | protein | N |
# |---|---|---|---|---|---|---|
# | 9.31 (5.21) | 131.16 (10.21) | 2.17 (1.92) | 1.22 (1.08) | 216.29 (93.53) | 2.82 (1.15) | 50 |

# %%
NUTRIENTS = ["sugar", "energy", "fibre", "lipid", "sodium", "protein"]


def describe(cereals: pd.DataFrame) -> dict[str, object]:
    cells = {name: f"{cereals[name].mean():.2f} ({cereals[name].std():.2f})" for name in NUTRIENTS}
    return cells | {"N": len(cereals)}


rows = {}
for dimension in ["segment", "brand"]:
    for label, cereals in products.groupby(dimension, observed=True):
        rows[dimension, label] = describe(cereals)
rows["total", ""] = describe(products)
table7 = pd.DataFrame(rows).T
print(table7.to_string())

# %% [markdown]
# ## Table 8: the products' shares
#
# Each column sums to 100. In the paper Cheerios has 7.67% of the dollars and 6.76% of the volume, and Kellogg's Corn
# Flakes has 4.12% and 6.96%.

# %%
data["volume"] = data.share * data.servings
data["dollars"] = data.volume * data.price
sales = data.groupby("product", observed=True)[["dollars", "volume"]].sum()
table8 = products[["type", "brand", "segment"]].join(100 * sales / sales.sum()).sort_values(["type", "product"])
print(table8.round(2).to_string())

# %% [markdown]
# ## Table 1: GNE and the two nested logits
#
# The instruments are those of the paper's section 5.3. One set is the cost of a serving's sugar, by segment and by
# brand name. The other counts the other products on promotion, of the same firm and of its rivals: in the whole market,
# by brand name, and in the product's segment, by segment.

# %%
MARKET = ["store", "month"]


def promoted(*within: str) -> pd.Series:
    """The number of products on promotion in the row's market, among those that share these columns with it."""
    return data.groupby([*MARKET, *within], observed=True).promotion.transform("sum")


data["sugar_cost"] = data.sugar * data.sugar_price / 1000
data["own"] = promoted("brand") - data.promotion
data["rival"] = promoted() - promoted("brand")
data["own_in_segment"] = promoted("brand", "segment") - data.promotion
data["rival_in_segment"] = promoted("segment") - promoted("brand", "segment")

formula = (
    "share ~ price + promotion + C(segment) + C(brand) + C(month) + C(store)"
    " + sugar + energy + fibre + lipid + sodium + protein"
    " | (sugar_cost + own + rival):C(brand) + (sugar_cost + own_in_segment + rival_in_segment):C(segment)"
)
fits = {
    "GNE": br.GNE(formula, data, market=MARKET, nests=["segment", "brand"]).fit("robust"),
    "3NL1": br.NestedLogit(formula, data, market=MARKET, nests=["segment", "brand"]).fit("robust"),
    "3NL2": br.NestedLogit(formula, data, market=MARKET, nests=["brand", "segment"]).fit("robust"),
}

# %% [markdown]
# 3NL1 has the segments on top, and 3NL2 the brand names. So in both the row `mu1` is the nest's parameter and `mu2` the
# subnest's, while in GNE they are the segment's and the brand name's. The base of each set of dummies is its first
# label in sorted order, and the constant depends on that choice. The paper prints, with robust errors:
#
# | | GNE | 3NL1 | 3NL2 |
# |---|---|---|---|
# | Price | -1.831 (0.116) | -2.908 (0.118) | -4.101 (0.156) |
# | Promotion | 0.0882 (0.00278) | 0.102 (0.00305) | 0.144 (0.00365) |
# | Segment/nest (mu1) | 0.626 (0.00931) | 0.771 (0.00818) | 0.668 (0.0109) |
# | Brand/subnest (mu2) | 0.232 (0.00944) | 0.792 (0.00725) | 0.709 (0.00961) |
# | Observations | 99,281 | 99,281 | 99,281 |
# | RMSE | 0.210 | 0.242 | 0.270 |

# %%
NESTING = {
    "GNE": ["mu[segment]", "mu[brand]"],
    "3NL1": ["rho[segment]", "rho[brand]"],
    "3NL2": ["rho[brand]", "rho[segment]"],
}
columns = {}
for model, res in fits.items():
    mu1, mu2 = NESTING[model]
    shown = {"Price": "price", "Promotion": "promotion", "Constant": "Intercept"}
    shown |= {"Segment/nest (mu1)": mu1, "Brand/subnest (mu2)": mu2}
    shown |= {name: name for name in res.params.index if name.startswith(("C(segment)", "C(brand)"))}
    column = {label: f"{res.params[name]:.4f} ({res.bse[name]:.4f})" for label, name in shown.items()}
    column["Observations"] = f"{res.nobs:,}"
    column["RMSE"] = f"{np.sqrt(np.mean(res.resid**2)):.3f}"
    columns[model] = column
table1 = pd.DataFrame(columns)
print(table1.to_string())

weakest = {model: res.first_stage["conditional_f"].min() for model, res in fits.items()}
print(
    "\nThe least Sanderson-Windmeijer F, which in the paper is over 10",
    pd.Series(weakest).round(1).to_string(),
    sep="\n",
)

# %% [markdown]
# The Rivers-Vuong test of footnote 27 sets each nested logit against GNE, which a positive statistic favours. Ours is
# the difference in RMSE over its bootstrap standard error. The footnote's formula has a further factor, the square root
# of the number of rows. It prints 2891.97 and 4879.82, which without that factor are 9.18 and 15.49.

# %%
rows = {}
for model in ["3NL1", "3NL2"]:
    test = br.rivers_vuong(fits[model], fits["GNE"], reps=REPS)
    as_printed = test.statistic * np.sqrt(fits[model].nobs)
    rows[model] = {"statistic": test.statistic, "p-value": test.pvalue, "on the paper's scale": as_printed}
tests = pd.DataFrame(rows).T
print(tests.round(3).to_string())

# %% [markdown]
# ## Table 9: GNE's elasticities by type
#
# **The row is the type whose price rises**, for one of its products. The column is the type of the other product, whose
# sales respond. `mean_elasticities` has those the other way round, so we transpose it. A type with one product has no
# cross elasticity with itself.
#
# The paper's first row begins -3.165, 0.2241, 0.1111, 0.085, 0.092. Its own elasticities run from -3.427 for type 3 to
# -1.524 for type 10, with a mean of -2.815.

# %%
by_type = fits["GNE"].mean_elasticities("type")
table9 = by_type.drop(columns="own").T
table9.insert(0, "own", by_type["own"])
print(table9.round(3).to_string(na_rep="-", line_width=115))

# %% [markdown]
# ## Table 10: the nested logits' elasticities by type
#
# The row is again the type whose price rises. A subgroup is a type, and a group is a segment in 3NL1 and a brand name
# in 3NL2. The paper's first row is:
#
# | | own | same subgroup | same group | different group |
# |---|---|---|---|---|
# | 3NL1 | -3.528 | 0.182 | 0.137 | 0.005 |
# | 3NL2 | -3.524 | 0.208 | 0.147 | 0.007 |


# %%
def pairs_of(res: br.Results) -> pd.DataFrame:
    """For each two products, the mean over markets of the elasticity of the responder's sales in the mover's price."""
    cross = res.mean_elasticities("product").drop(columns="own").rename_axis(index="responder")
    pairs = cross.melt(var_name="mover", value_name="elasticity", ignore_index=False).dropna().reset_index()
    labels = products[["type", "brand", "segment"]]
    return pairs.join(labels.add_prefix("mover_"), on="mover").join(labels.add_prefix("responder_"), on="responder")


pairs = {model: pairs_of(res) for model, res in fits.items()}
columns = {}
for model, group in {"3NL1": "segment", "3NL2": "brand"}.items():
    cross = pairs[model]
    same_type = cross.mover_type == cross.responder_type
    same_group = cross[f"mover_{group}"] == cross[f"responder_{group}"]
    kinds = {"same subgroup": same_type, "same group": same_group & ~same_type, "different group": ~same_group}
    columns[model, "own"] = fits[model].mean_elasticities("type")["own"]
    for kind, chosen in kinds.items():
        columns[model, kind] = cross[chosen].groupby("mover_type").elasticity.mean()
table10 = pd.DataFrame(columns)
print(table10.round(3).to_string(na_rep="-"))

# %% [markdown]
# ## Figure 3: the densities of the elasticities
#
# The own elasticities are those of all rows, and the cross elasticities are those of all pairs of products, as means
# over markets. The paper counts GNE's complements among the elasticities of each type in each product's price, of
# which 48.5% are negative.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for (model, res), line in zip(fits.items(), ["-", "--", ":"]):
    own = res.own_elasticities().dropna()
    own.plot.density(ax=left, label=model, linestyle=line, ind=np.linspace(own.min(), own.max(), 200))
    cross = pairs[model].elasticity
    cross.plot.density(ax=right, linestyle=line, ind=np.linspace(cross.min(), cross.max(), 200))
left.set(xlabel="own elasticity", ylabel="density")
right.set(xlabel="cross elasticity", ylabel="density")
right.axvline(0, color="grey", linewidth=0.5)
left.legend()
plt.show()

by_price_and_type = pairs["GNE"].groupby(["mover", "responder_type"], observed=True).elasticity.mean()
complements = (by_price_and_type < 0).mean()
print(f"GNE: the mean own elasticity is {fits['GNE'].own_elasticities().mean():.3f},")
print(f"and {complements:.1%} of {len(by_price_and_type):,} cross elasticities are negative.")

# %% [markdown]
# ## What the simulated tables show
#
# GNE finds the truth to within two standard errors: -3.7 for price, and 0.54 and 0.18 for the two `mu`. Each nested
# logit must put one dimension inside the other, and the test rejects both. Their own elasticities are still close to
# GNE's. The models part over cereals that share neither brand name nor segment: GNE finds most of those to be weak
# complements, and a nested logit can only make them substitutes. Every F is over the paper's 10, but the fits warn that
# so many instruments need more. J also rejects a nested logit.
#
# This is one sample from a GNE, so the comparison favours GNE by construction and says nothing of real cereals.
