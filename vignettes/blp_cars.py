# %% [markdown]
# # Cars, with a supply side
#
# Berry, Levinsohn and Pakes (1995) estimate demand and costs together. We fit their model as PyBLP's tutorial poses it,
# and get its figures. Demand for a car is elastic: a 1% rise in price loses about 3.9% of its sales.

# %%
import bundlereg as br

cars = br.datasets.load("automobiles").merge(br.datasets.load("automobiles_instruments"))
z, v = " + ".join(f"z{k}" for k in range(8)), " + ".join(f"v{k}" for k in range(12))
model = br.BLP(
    f"share ~ hpwt + air + mpd + space | {z}",
    cars,
    market="year",
    random="1 + hpwt + air + mpd + space",
    demographics={"price": "I(1 / income)"},
    agents=br.datasets.load("automobiles_agents"),
    rescale_weights=False,
    supply=f"log(cost) ~ log(hpwt) + air + log(mpg) + log(space) + trend | {v}",
    cost_floor=0.001,
)

# %% [markdown]
# Price enters only as price over income. `supply` is the cost equation, in which `cost` is the marginal cost that
# Bertrand pricing implies. We start from the paper's estimates. The last three options are PyBLP's conventions.

# %%
start = dict(zip(model.own_names, [3.612, 4.628, 1.818, 1.050, 2.056, -43.501]))
conventions = {"center": True, "reweight_at_start": True, "small_sample": False}
res = model.fit(cluster="model", steps=2, start=start, constrained=True, **conventions)
print(res.summary())

# %% [markdown]
# PyBLP 1.3 gives an objective of 497.336, a price coefficient of -44.843 with an error of 9.217, and a mean own
# elasticity of -3.9276.

# %%
print(f"Mean own elasticity: {res.own_elasticities().mean():.4f}")
print(res.markups().groupby(cars.region).mean().round(3))

# %% [markdown]
# ## Limits
#
# The overidentification test rejects, as the warning says: the instruments and the cost equation do not all agree.
# At these estimates some firms' prices are a saddle of profit and not a maximum, as the last warning says.
# The estimates differ from the paper's own, as PyBLP's do.
