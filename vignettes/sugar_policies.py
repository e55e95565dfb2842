# %% [markdown]
# # Four ways to cut sugar
#
# A government wants less sugar to be bought in soft drinks. It can ban quantity discounts on sugary drinks, tax their
# sugar, set a minimum price for a litre, or cap the size of a pack. This sets the four side by side, at the same cut in
# sugar. **The receipts are simulated**, so the figures show the method, and say nothing of any real market.

# %%
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import optimize

import bundlereg as br

pd.set_option("display.width", 120, "display.max_columns", 20)

# %% [markdown]
# ## Simulated receipts
#
# Three firms each sell a sugary drink and a diet one, by the litre and in packs of 2 to 8 litres. A shopper may also
# buy a litre each of two drinks. Firms set the price of every pack, and quantity discounts come out of that.

# %%
WEEKS, TRIPS, LARGEST = 80, 6000, 8
truth = {"Intercept": -3.0, "price": -1.0, "lambda": 0.8}
rng = np.random.default_rng(0)

drinks = pd.DataFrame(itertools.product("ABC", ["sugary", "diet"]), columns=["firm", "kind"])
drinks = drinks.assign(product=drinks.firm + " " + drinks.kind, sugar=0.1 * (drinks.kind == "sugary"))  # kg a litre
weeks = pd.DataFrame({"market": range(WEEKS), "trips": TRIPS})
shelf = weeks.merge(drinks, how="cross")
shelf["wholesale"] = rng.uniform(0.3, 0.9, len(shelf))
shelf["xi"] = rng.normal(0, 0.1, len(shelf))
shelf["cost"] = shelf.wholesale + 0.2 * shelf.xi
shelf["display"] = 1.0 * (rng.random(len(shelf)) < 0.4)  # it draws shoppers to packs, and is the instrument for lambda

packs = shelf.merge(pd.DataFrame({"litres": range(2, LARGEST + 1)}), how="cross")
packs["bundle"] = [(name,) * litres for name, litres in zip(packs["product"], packs.litres)]
# A pack's synergy nearly makes up for the intercept and cost of each further litre, so that all sizes sell.
packs = packs.assign(price=1.0, synergy=(packs.litres - 1) * (2.75 + packs.wholesale - packs.xi) + packs.display)
pairs = weeks.merge(pd.DataFrame({"bundle": itertools.combinations(drinks["product"], 2)}), how="cross")
offered = pd.concat([packs, pairs.assign(synergy=3.0)])[["market", "bundle", "price", "synergy"]]
singles, larger = br.PONL.simulate(
    "share ~ price", shelf, bundles=offered, params=truth, xi="xi", cost="cost", size="trips"
)

# Each basket that was bought becomes a trip, with a line on its receipt for each drink.
bought = pd.concat([singles.assign(bundle=list(zip(singles["product"]))), larger], ignore_index=True)
bought = bought.loc[bought.index.repeat((bought.share * TRIPS).round()), ["market", "bundle", "price"]]
bought["trip"] = bought.market * TRIPS + bought.groupby("market").cumcount()
units = bought.explode("bundle").rename(columns={"bundle": "product", "price": "pack_price"})
purchases = units.groupby(["market", "trip", "product"], as_index=False).agg(
    quantity=("product", "size"), spend=("pack_price", "first")
)
purchases = purchases.merge(singles[["market", "product", "firm", "price"]])
purchases = purchases.assign(spend=purchases.spend.fillna(purchases.price)).drop(columns=["market", "price"])
trips = pd.DataFrame({"trip": range(WEEKS * TRIPS)}).eval("market = trip // @TRIPS")
print(purchases.sample(4, random_state=0).round(2))
per_litre = (purchases.spend / purchases.quantity).groupby(purchases.quantity).mean()
print(per_litre.round(2).to_frame("dollars a litre").T)

# %% [markdown]
# ## Demand
#
# The analyst has the receipts, a count of all trips, each drink's sugar, wholesale prices and the displays.

# %%
data, bundles = br.baskets(purchases, trips)
data = data.merge(shelf[["market", "product", "sugar", "wholesale", "display"]])
model = br.PONL("share ~ price | wholesale + display", data, bundles=bundles, size="trips")
result = model.fit(cluster="market")
print(result.summary())

# %% [markdown]
# ## An equal cut
#
# The ban has no rate to choose, so its cut in sugar is the target. We search for the tax and the minimum price that
# match it. A cap is a whole number of litres, so it cannot match it exactly, and we take the nearest. Every policy
# applies to sugary drinks alone, and under each the firms set all their prices again.

# %%
is_sugary = data.sugar > 0
sugary = set(data["product"][is_sugary])


def tax(dollars_a_kg: float) -> dict:
    return {"tax": dollars_a_kg * data.sugar}


def floor(dollars_a_litre: float) -> dict:
    return {"price_floor": np.where(is_sugary, dollars_a_litre, np.nan)}


def cap(litres: int) -> dict:
    return {"remove_bundles": lambda bundle: any(bundle.count(name) > litres for name in sugary)}


def change_in_sugar(policy: dict, fit: br.Results = result) -> float:
    sugar = fit.counterfactual(**policy).total("sugar", overall=True).iloc[0]
    return 100 * (sugar.total_new / sugar.total - 1)


ban = {"pricing": "linear", "only": is_sugary}
target = change_in_sugar(ban)
rate = optimize.brentq(lambda rate: change_in_sugar(tax(rate)) - target, 0.1, 5, xtol=1e-4)
least = optimize.brentq(lambda least: change_in_sugar(floor(least)) - target, 0.6, 2, xtol=1e-5)
by_cap = pd.Series({litres: change_in_sugar(cap(litres)) for litres in range(2, LARGEST)})
most = (by_cap - target).abs().idxmin()
print(f"The ban changes sugar by {target:.1f}%.")
print(by_cap.round(1).rename_axis("cap in litres").to_frame("sugar, %").T)

policies = {
    "ban on discounts": ban,
    f"tax of ${rate:.2f} a kg": tax(rate),
    f"at least ${least:.2f} a litre": floor(least),
    f"at most {most} litres": cap(most),
}

# %% [markdown]
# ## Side by side
#
# These are changes for every 1,000 trips, with 95% intervals. The intervals hold each policy at the level just chosen.

# %%
solved = {name: result.counterfactual(**policy, draws="delta") for name, policy in policies.items()}
MONEY = ["consumer surplus", "profit", "tax revenue", "total surplus"]


def changes(found: br.Counterfactual) -> pd.DataFrame:
    rows = {}
    for name, amount in {"sugar, kg": "sugar", "diet drinks, litres": 1.0 * ~is_sugary}.items():
        total = found.total(amount, overall=True).iloc[0]
        rows[name] = [total.total_new - total.total, total.total_change_lower, total.total_change_upper]
    for name in MONEY:
        rows[f"{name}, $"] = found.effects.loc[(name, "all"), ["change", "change_lower", "change_upper"]].to_list()
    return 1000 / len(trips) * pd.DataFrame(rows, ["change", "lower", "upper"]).T


def as_text(row: pd.Series) -> str:
    return f"{row.change:+.1f} [{row.lower:+.1f}, {row.upper:+.1f}]"


table = pd.concat({name: changes(found) for name, found in solved.items()}, names=["policy", "measure"])
print(pd.DataFrame({name: table.loc[name].apply(as_text, axis=1) for name in policies}))

# %% [markdown]
# The cap's cut is not quite the others', so the figure divides each change in money by the policy's own cut in sugar.

# %%
cut = -table.change.xs("sugar, kg", level="measure")
per_kg = table.div(cut, axis=0, level="policy")
_, axes = plt.subplots(1, 3, sharex=True, sharey=True, figsize=(9, 2.6), layout="constrained")
for ax, name in zip(axes, ["consumer surplus", "profit", "total surplus"]):
    rows = per_kg.xs(f"{name}, $", level="measure")[::-1]
    errors = [rows.change - rows.lower, rows.upper - rows.change]
    ax.errorbar(rows.change, rows.index.str.replace("$", r"\$"), xerr=errors, fmt="o")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(title=name, xlabel="dollars for each kg cut", ymargin=0.15)
plt.show()

# %% [markdown]
# For each kilogram cut, the tax, the minimum price and the cap lose about the same total surplus. They differ in who
# pays. The tax takes most from shoppers and firms, and the government gets about half of that back. The minimum price
# spares firms most, since they keep the higher price. The ban is unlike the others: firms answer it by cutting the
# price of a single litre, so shoppers gain about what firms lose. That depends on how many shoppers want small packs.
# [A ban on quantity discounts](quantity_discounts.py) shows how much it rests on the packs' prices too.
#
# ## Against the truth
#
# Since the receipts are simulated, the same policies can be played at the true parameters.

# %%
true_fit = model.fit(None, fixed=truth)
fits = {"at the estimates": result, "at the true parameters": true_fit}
sugar = pd.DataFrame(
    {name: {of: change_in_sugar(policy, fit) for of, fit in fits.items()} for name, policy in policies.items()}
)
print("Change in sugar, %", sugar.round(1), sep="\n")

# %% [markdown]
# ## Limits
#
# A shopper chooses one basket on a trip, and cannot replace a pack that is gone with two smaller ones, or come back the
# next day. So the cap here is a limit on purchases, and a real cap on packs would cut less. Its cost to shoppers also
# rests on the logit's errors, which give every size of pack some buyers who want just that size. Total surplus counts
# no gain in health.
#
# The intervals take each week's shares as exact. `zeros="counts"` draws the shares too, which takes minutes here, and
# widens most the intervals that are narrowest.
