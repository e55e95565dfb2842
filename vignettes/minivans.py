# %% [markdown]
# # The minivan, with micro moments
#
# Petrin (2002) adds a survey's means to the car model, to learn which families value a minivan. We fit it as PyBLP's
# tutorial poses it, and get its figure: minivans were worth 426 million dollars to consumers in 1984.

# %%
import bundlereg as br

values = br.datasets.load("petrin_values")
print(values)
micro = [br.Micro(mean, value, n=29125, given=given) for mean, given, value in values.to_numpy()]

# %% [markdown]
# Each line is one moment. The second says that the families who bought a minivan have 3.86 members on average, and the
# last that 15.8% of high-income households bought a new vehicle.

# %%
cars = br.datasets.load("petrin")
z, v = " + ".join(f"z{k}" for k in range(22)), " + ".join(f"v{k}" for k in range(16))
model = br.BLP(
    f"share ~ hpwt + space + air + mpd + fwd + mi + sw + su + pv + pgnp + trend + trend2 | {z}",
    cars,
    market="year",
    size="households",
    random="1 + hpwt + space + air + mpd + fwd",
    demographics={
        "I(-price)": "I(low / income) + I(mid / income) + I(high / income)",
        "mi + sw + su + pv": "I(log(fs) * fv)",
    },
    agents=br.datasets.load("petrin_agents"),
    supply=f"log(cost) ~ log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q) | {v}",
    micro=micro,
)
start = [3.23, 4.43, 0.46, 0.01, 2.58, 4.42, 7.52, 31.13, 34.49, 0.57, 0.28, 0.31, 0.42]
res = model.fit(cluster="model", steps=2, start=dict(zip(model.own_names, start)), center=True, small_sample=False)
print(res.summary())

# %% [markdown]
# The model matches each of the survey's means within two of its errors. Now remove the minivans from 1984, and let
# the other prices adjust. Households are in thousands and prices in thousands of dollars, so surplus is in millions.

# %%
print(res.counterfactual(remove="mi", markets=1984).summary())

# %% [markdown]
# ## Limits
#
# The overidentification test rejects. Costs depend on output in the cost equation, but the counterfactual holds each
# marginal cost at its recovered value.
