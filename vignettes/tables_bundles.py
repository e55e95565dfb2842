# %% [markdown]
# # The tables of Wang
#
# This makes Tables 3 to 8 of Wang (2021) from **simulated** data of the shape of his: 25 cereals and 20 milks, of which
# a household buys at most one each. To use IRI's data, replace `data` and the `agents` in `full`. The share is pounds
# sold over the category's potential sales, as in his Appendix H.

# %%
import pandas as pd

import bundlereg as br
from bundlereg.datasets import applications

data, full, truth = applications.cereal_and_milk(stores=4, weeks=40)
formula = applications.CEREAL_AND_MILK
print(formula, *(f"{name}: {full[name]}" for name in ("synergy", "exclude", "random", "demographics")), sep="\n\n")

# %% [markdown]
# ## Table 3: estimates
#
# The full model has 19 parameters and starts from the defaults. `exclude` stands for the two synergies that the paper
# puts at minus infinity. As in the paper's estimates, most of the true standard deviations are near zero.

# %%
common = br.BundleLogit(formula, data, absorb="product", **full | {"synergy": "1", "exclude": None})
fits = {
    "IV regression": br.Logit(
        "share ~ price | wholesale", data, market=["market", "category"], absorb=["product", "store", "period"]
    ).fit(),
    "Model I": common.fit(cluster="market", fixed={"synergy[Intercept]": 0}),
    "Model II": common.fit(cluster="market"),
    "Full model": br.BundleLogit(formula, data, absorb="product", **full).fit(cluster="market"),
}
table = pd.DataFrame({name: res.params for name, res in fits.items()}, truth.index)
table = table.assign(error=fits["Full model"].bse, truth=truth).rename(index=lambda name: name[:44])
print(table.round(2).to_string(na_rep=""))
print("GMM objective:", {name: round(res.objective, 2) for name, res in fits.items() if res.objective})

# %% [markdown]
# ## Tables 4 to 7: elasticities
#
# Each entry is the change in the row's total sales when all the column's prices rise by 1%. A negative one between
# cereal and milk marks complements. Tables 11 to 14 are the same calls on Model II.

# %%
res = fits["Full model"]
for columns in (["grain", "fat"], ["flavoured"], ["fortified", "chocolate"], ["firm"]):
    found = res.elasticities(by=["category", *columns])
    names = [" ".join(str(part) for part in label if part != "-") for label in found.index]
    print(
        pd.DataFrame(found.to_numpy(), pd.Index(names, name=", ".join(columns)), names).round(3).to_string(), end="\n\n"
    )

# %% [markdown]
# The paper's standard errors come from a parametric bootstrap. Here are those of Table 5, from a few draws.

# %%
draws = res.bootstrap(lambda fit: fit.elasticities(by=["category", "flavoured"]), reps=10, kind="parametric")
print(draws.bse.unstack().round(3).to_string())

# %% [markdown]
# ## Table 8: a maker of cereal merges with a dairy

# %%
fits["Truth"], rows = res.model.fit(None, fixed=truth), {}
for name in ("Model I", "Model II", "Full model", "Truth"):
    merger = fits[name].counterfactual(merge=["A", "V"])
    rows[name] = {
        **merger.effects_by("category").percent["price"],
        "surplus": merger.effects.percent["consumer surplus", "all"],
    }
print(pd.DataFrame(rows).T.round(2) + 0)

# %% [markdown]
# ## What the tables show
#
# The full model puts all 19 parameters within two standard errors of the truth, and finds most kinds of cereal and milk
# to be complements. So the merged firm cuts its prices, and consumers gain 0.53%, against a true 0.67%. Model II, with
# one synergy for all pairs, finds nearly the same. Model I has none, and predicts that the merger does nothing.
#
# ## Limits
#
# This is one sample of 160 markets with invented products, and says nothing of real breakfasts. The instruments are
# weak, as each `BundleLogit` warns: several synergies and most standard deviations cannot be told from zero, and the
# errors may be too small. The full model has more instruments than the others, so its GMM objective cannot be set
# beside theirs. Table 5's errors come from only 10 draws.
