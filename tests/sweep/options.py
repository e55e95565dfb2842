"""Every option of the models, of `fit` and of `counterfactual`, with a value other than its default."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

import bundlereg as br
from tests.sweep.economy import CONSUMERS, HERMITE, MODELS, recorded


@dataclass(frozen=True)
class Option:
    """`needs` are the options that it is given with. One that `is_neutral` is meant to change no number."""

    call: str
    argument: str
    variant: str
    apply: Callable
    needs: tuple = ()
    models: tuple = tuple(MODELS)
    is_neutral: bool = False

    @property
    def key(self):
        prefix = "" if self.call == "model" else f"{self.call}."
        return f"{prefix}{self.argument}{self.variant and '='}{self.variant}"

    def is_taken_by(self, name):
        return name in self.models and self.argument in arguments_of(self.call, name)


def arguments_of(call, name):
    function = {"model": getattr(br, name), "fit": getattr(br, name).fit, "counterfactual": br.Results.counterfactual}
    return set(inspect.signature(function[call]).parameters) - {"self", "formula", *["data"] * (call == "model")}


OPTIONS = {}


def add(call, argument, value, variant="", also=None, **settings):
    """`value` may be a function of the calls. `also` makes any other change that the option needs."""

    def apply(calls):
        if also is not None:
            also(calls)
        given = value(calls) if callable(value) else value
        getattr(calls, call)[argument] = given

    option = Option(call, argument, variant, apply, **settings)
    OPTIONS[option.key] = option


def add_change(argument, apply, **settings):
    """An option of the model that is not simply one of its keywords."""
    OPTIONS[argument] = Option("model", argument, "", apply, **settings)


def with_gaps(calls):
    calls.data = calls.data.assign(w=calls.data.w.mask(calls.data.sugar == 7))


def with_zeros(calls):
    sold = (calls.data.share * CONSUMERS).round().clip(lower=1).mask(calls.data.sugar == 3, 0)
    calls.data = calls.data.assign(share=sold / CONSUMERS)


def with_agents(calls):
    markets = calls.data[["market"]].drop_duplicates()
    agents = markets.merge(pd.DataFrame({"income": [-1.0, 0.0, 1.0], "weight": [0.2, 0.5, 0.3]}), how="cross")
    calls.tables["agents"] = agents.assign(income=agents.income + agents.market % 3 - 1)


def with_light_agents(calls):
    calls.tables["agents"] = calls.tables["agents"].eval("weight = 0.95 * weight")


def with_groups(calls):
    groups = pd.DataFrame({"home": ["large", "small"]})
    calls.data = calls.data.merge(groups, how="cross")
    calls.tables["bundles"] = calls.tables["bundles"].merge(groups, how="cross")


def few_nodes(calls):
    if calls.name != "PONL":
        calls.model = HERMITE | calls.model


def with_bundles_and_few_nodes(calls):
    calls.model |= {"bundles": "across", "category": "b"}
    few_nodes(calls)


def with_nest_sums(calls):
    calls.instruments += " + nest_sums(w)"


def with_errors(calls):
    """The bounds' plain case skips its bootstrap, which is slow."""
    if calls.name == "ZeroShareBounds" and calls.fit["cov_type"] is None:
        calls.fit |= {"cov_type": "bootstrap", "reps": 4}


def first_own(calls):
    """A likely value for the first of the model's own parameters, whose name depends on the other options."""
    with recorded():
        name = calls.build().own_names[0]
    unit_of_sigma = 1 if "lognormal" in calls.model else calls.view.x_unit  # that of a log has no unit
    likely = {"gamma": 0.03, "sigma": 0.8 / unit_of_sigma, "synergy": 1.0, "lambda": 0.7}
    return {name: likely.get(name.partition("[")[0], 0.3)}


def survey(calls, by_size=None):
    if calls.name == "BundleLogit":
        return [br.Micro("units() == 2", 0.2, 200, "buys", by_size=by_size)]
    return [br.Micro("second(kids)", 0.3, 200, "kids", by_size=by_size)]


def with_unequal_markets(calls):
    """Whole multiples keep the counts whole."""
    calls.data = calls.data.assign(n=calls.data.n * (1 + calls.data.market % 3))


def new_data(calls):
    return calls.seen(calls.data.assign(x=calls.data.x + 0.5 * calls.data["first"]))


def held_packs(calls):
    packs = calls.tables["bundles"].dropna().query("market == 0")[["market", "bundle", "price"]]
    return calls.seen(packs.drop_duplicates("bundle"))


def removed_packs(calls):
    packs = calls.tables["bundles"].dropna().query("market < 2")
    return calls.seen(packs.loc[packs.bundle.str[0] > "p02", ["market", "bundle"]])


def has_first_product(calls):
    return lambda bundle: calls.view.label("product", "p00") in bundle


def firms(calls, names):
    return [calls.view.label("firm", name) for name in names]


def stake(calls):
    holder, held = firms(calls, "CD")
    return pd.DataFrame({held: {holder: 0.3}})


WITH_OWN = tuple(name for name, (_, own, _) in MODELS.items() if own)
WITH_BUNDLES = ("BundleLogit", "ZeroShareBounds")

# Every model's
for role, column in {"market": "week", "product": "upc", "firm": "owner", "price": "p"}.items():
    add_change(role, lambda calls, role=role, column=column: calls.roles.update({role: column}), is_neutral=True)
add("model", "size", "n", models=tuple(MODELS)[:-1])
add("model", "absorb", "a", "one")
add("model", "absorb", lambda calls: [calls.roles.get("product", "product"), "c"], "two")
add("model", "missing", "drop", also=with_gaps)
add("model", "zeros", "drop", "drop", also=with_zeros)
add("model", "zeros", "laplace", "laplace", also=with_zeros, needs=("size",))
add("model", "zeros", "counts", "counts", also=with_zeros, needs=("size",))
add("model", "weights", "weight")
add("model", "subset", "sugar != 5")
add(
    "model", "budget", lambda calls: 5 * calls.view.money, also=lambda calls: setattr(calls, "price_term", "log(price)")
)
add("model", "supply", "cost ~ w | x + blp(x)", "levels")
add("model", "supply", "log(cost) ~ w | x + blp(x)", "logs")
add("model", "cost_floor", lambda calls: 1.1 * calls.view.money, needs=("supply=levels",))
add("model", "cost_unit", lambda calls: 2 * calls.view.money, needs=("supply=levels",))
add("model", "micro", survey)
add("model", "micro", lambda calls: survey(calls, by_size=True), "by_size", with_unequal_markets, needs=("size",))

# Nests and proximity
add("model", "nests", ["a", "c"], "two", models=("NestedLogit", "GNE", "FIL"))
add("model", "nests", ["each(b)", "ordered(sugar)"], "terms", models=("GNE", "FIL"))
add("model", "nests", "a", "one", with_nest_sums, models=("BLP", "ZeroShareBounds"))
add("model", "proximity", ["sugar", "x"])
add("model", "degree", 2, "2")
add("model", "degree", "cv", "cv")
add("model", "degree", [2, 1], "each", needs=("proximity",))
add("model", "substitutes", True)
add("model", "lasso", True)

# Tastes
add("model", "random", lambda calls: "1" if calls.name == "PONL" else "x + kids", also=few_nodes)
add("model", "random", "synergy + x", "synergy", with_bundles_and_few_nodes, models=WITH_BUNDLES)
add("model", "lognormal", "x", needs=("random",))
add("model", "correlated", True, needs=("random",))
add_change("agents", with_agents, needs=("demographics",), is_neutral=True)
add("model", "demographics", {"x": "income"}, also=with_agents)
add("model", "integration", "halton", needs=("random",))
add("model", "draws", 4, needs=("random",))
add("model", "seed", 5, needs=("integration",))
add("model", "rescale_weights", False, also=with_light_agents, needs=("demographics",))

# Bundles and baskets
add("model", "bundles", "distinct", also=lambda calls: calls.model.pop("category", None), models=WITH_BUNDLES)
add("model", "category", "kids", also=lambda calls: calls.model.update(bundles="across"))
add("model", "max_size", 3, needs=("bundles",))
add("model", "synergy", "1 + same(a)", models=("BundleLogit",))
add("model", "exclude", "same(c)", also=lambda calls: calls.model.setdefault("bundles", "distinct"))
add("model", "nesting", "kids")
add("model", "group", "home", also=with_groups, needs=("size",))
add("model", "allocation", "products")

# The bounds
add("model", "r_max", 3)
add("model", "upper", 3)
add("model", "lower", 0.1)
add("model", "shrink", True)
add("model", "cells", ["x", "w"])
add("model", "jackknife", True)
add("model", "crossed", False, also=lambda calls: setattr(calls, "effects", " + kids"))

# A fit's
add("fit", "cov_type", "HC1", "HC1")
add("fit", "cov_type", "nonrobust", "nonrobust")
add("fit", "cov_type", None, "None", models=tuple(MODELS)[:-1])
add("fit", "cov_type", "bootstrap", "bootstrap", lambda calls: calls.fit.setdefault("reps", 4))
add("fit", "cluster", "market", "one", with_errors)
add("fit", "cluster", ["market", "sugar"], "two", with_errors)
add("fit", "method", "liml", "liml", models=("Logit", "NestedLogit", "GNE", "FIL"))
add("fit", "method", "fuller", "fuller", models=("Logit", "NestedLogit", "GNE", "FIL"))
add("fit", "steps", 2, "2")
add("fit", "steps", lambda calls: 1 if calls.name == "FIL" else "iterate", "other")
add("fit", "start", first_own, models=WITH_OWN, is_neutral=True)
add("fit", "starts", 2, is_neutral=True)
add("fit", "fixed", lambda calls: {"x": 0.8 / calls.view.x_unit}, "x")
add("fit", "fixed", lambda calls: {calls.price: -1.2 / calls.view.money if "log" not in calls.price else -3}, "price")
add("fit", "fixed", first_own, "own", models=("NestedLogit", "FIL", "BundleLogit", "PONL"))
add("fit", "constrained", lambda calls: calls.name != "FIL")
add("fit", "center", True, needs=("fit.steps=2",))
add("fit", "reweight_at_start", True)
add("fit", "small_sample", False, needs=("fit.cluster=one",))
add("fit", "reps", 3, needs=("fit.cov_type=bootstrap",))
add("fit", "seed", 3, needs=("fit.cov_type=bootstrap",))
add("fit", "n_jobs", 2, is_neutral=True)
add("fit", "progress", False, is_neutral=True)

# A counterfactual's
add("counterfactual", "merge", lambda calls: firms(calls, "AB"))
add("counterfactual", "firm", "buyer")
add("counterfactual", "efficiency", 0.05, needs=("counterfactual.merge",))
add("counterfactual", "cost", "known_cost")
add("counterfactual", "tax", "levy")
add("counterfactual", "tax_rate", 0.05)
add("counterfactual", "price", "held_price", needs=("counterfactual.tax_rate",))
add("counterfactual", "price_floor", "least_price")
add("counterfactual", "price_cap", "most_price")
add("counterfactual", "remove", "leaves")
add("counterfactual", "remove_bundles", lambda _: has_first_product, "rule", models=("BundleLogit", "PONL"))
add("counterfactual", "remove_bundles", lambda _: removed_packs, "frame", models=("PONL",))
add("counterfactual", "data", lambda _: new_data)
add("counterfactual", "conduct", 0.2)
add("counterfactual", "ownership", stake)
add("counterfactual", "pricing", "linear", "linear", models=("PONL",))
add("counterfactual", "pricing", "bundles", "bundles", models=("BundleLogit",))
add("counterfactual", "only", "first", needs=("counterfactual.pricing=linear",), models=("PONL",))
add("counterfactual", "pack_price", lambda _: held_packs, needs=("counterfactual.tax_rate",), models=("PONL",))
add("counterfactual", "bundle_cost", lambda calls: 0.1 * calls.view.money, models=("PONL",))
add("counterfactual", "markets", lambda calls: [calls.view.label("market", k) for k in range(8)])
add("counterfactual", "reps", 2, also=with_errors, needs=("counterfactual.tax_rate",))
for kind in ("resample", "weak"):
    add("counterfactual", "draws", kind, kind, needs=("counterfactual.reps",))
add("counterfactual", "draws", "delta", "delta", with_errors, needs=("counterfactual.tax_rate",))
add("counterfactual", "seed", 4, needs=("counterfactual.reps",))
add("counterfactual", "n_jobs", 2, is_neutral=True)
add("counterfactual", "progress", False, is_neutral=True)
