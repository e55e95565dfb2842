"""Every argument of every public call has an effect, or a warning says that it has none.

The tables are compared with the signatures, so a new argument must be listed.
"""

import inspect
import re
from functools import cache, partial

import pandas as pd
import pytest

import bundlereg as br
from bundlereg import bridge
from bundlereg.models.catalogue import MODELS
from bundlereg.models.signature import argument_names
from tests.cases import BY_NAME, LINEAR
from tests.faults.test_surveys import with_codes
from tests.released import record, store

#: These change how the work is done or which draws are made, and never get a warning.
HARMLESS = {"seed", "n_jobs", "progress"}
EFFECT, WARNS, REFUSED = "has an effect", "warns", "is refused"


def shown(found):
    """Whatever a call gave, as text that differs if it does."""
    match found:
        case br.Results():
            test = found.overidentification
            return shown([found.params, found.bse, found.mean_utility, found.notes, test and test.statistic])
        case list() | tuple():
            return "\n".join(map(shown, found))
        case pd.DataFrame() | pd.Series():
            return found.to_csv()
    if hasattr(found, "get_xlim"):
        return str([found.get_label(), found.get_xlim(), found.get_ylim(), found.get_xlabel(), found.get_yticklabels()])
    return str(found)


def outcome(call, plain, changed):
    """What becomes of a call with the `plain` arguments, when some are `changed`."""
    before, codes = with_codes(lambda: call(**plain))
    assert "unused-argument" not in codes
    try:
        after, codes = with_codes(lambda: call(**plain | changed))
    except (br.DataError, br.InvalidModelError):
        return REFUSED
    if "unused-argument" in codes:
        return WARNS
    return EFFECT if shown(after) != shown(before) else "is silently ignored"


# The models

AGENTS = pd.DataFrame({"inc": [-1.0, 0.0, 2.0], "weight": [0.2, 0.3, 0.4]})
FORMULA = "share ~ price + x | w + I(w^2) + blp(x, w) + differentiation(x, w)"
#: By model: the case whose data it takes, and its arguments.
PLAIN = {
    "Logit": ("logit", {}),
    "NestedLogit": ("gne", {"nests": "a"}),
    "GNE": ("gne", {"nests": "a"}),
    "FIL": ("fil", {"proximity": "sugar", "degree": 1}),
    "BLP": ("blp", {}),
    "BundleLogit": ("logit", {"bundles": "distinct"}),
    "PONL": ("ponl", {}),
    "ZeroShareBounds": ("bounds", {"size": "everyone"}),
}


@cache
def tables(name):
    case = BY_NAME[PLAIN[name][0]]
    data = case.data().query("market < 25").assign(people=lambda of: 1000 + 100 * of.market, heavy=lambda of: 1 + of.c)
    return {"data": data} | {key: table.query("market < 25") for key, table in case.tables(data).items()}


def build(name, formula=FORMULA, edit=lambda data: data, **arguments):
    given = PLAIN[name][1] | tables(name) | arguments
    return MODELS[name](formula, edit(given.pop("data")), **given)


def held(name, level=0.03, **arguments):
    """A model's fit and economics, with its own parameters held so that it takes no search."""
    model = build(name, **arguments)
    fixed = {own: 0.7 if own.startswith("lambda") else level for own in model.own_names}
    res = model.fit(None, fixed=fixed)
    surplus = res.consumer_surplus() if "size" in arguments else None
    return [res, res.markups(), res.elasticities(0), surplus]


def with_gap(data):
    return data.assign(w=data.w.mask(data.index == 3))


def with_zero(data):
    return data.assign(share=data.share.mask(data.index == 3, 0))


def renamed(column):
    """The role's column under another name, and another column under the role's."""
    other = {
        "market": lambda of: of.market.where(of.index != 0, 1 + of.market.max()),
        "product": lambda of: of["product"].str.upper(),
        "firm": lambda of: of["product"],
        "price": lambda of: 2 * of.price,
    }
    return lambda data: data.assign(other=other[column])


def reversed_markets(table):
    return table.assign(other=24 - table.market)


def swapped_products(data):
    """Two products of the first market change names."""
    return data.assign(other=data["product"].to_numpy()[[1, 0, *range(2, len(data))]])


BASKETS = tables("PONL")["bundles"]
TASTES = {"random": "x", "draws": 4}
TRAITS = {"demographics": {"x": "inc"}, "agents": AGENTS}
SURVEY = [br.Micro("second(x) * x", 0.3, 500, "buys")]
#: By argument of a model: what it needs beside it, and a value.
OF_MODELS = {
    "formula": ({}, "share ~ price + x | w"),
    "data": ({}, None),
    "market": ({"edit": renamed("market")}, "other"),
    "product": ({"edit": renamed("product")}, "other"),
    "firm": ({"edit": renamed("firm")}, "other"),
    "price": ({"edit": renamed("price"), "formula": "share ~ x | I(price + other) ~ w"}, "other"),
    "size": ({"size": "people", "edit": lambda data: data.assign(more=2 * data.people)}, "more"),
    "absorb": ({}, "c"),
    "missing": ({"edit": with_gap, "formula": "share ~ price + x | w"}, "raise"),
    "zeros": ({"edit": with_zero, "zeros": "laplace", "size": "people"}, "drop"),
    "weights": ({}, "heavy"),
    "subset": ({}, "market != 3"),
    "budget": ({"formula": "share ~ log(price) + x | w"}, 5),
    "supply": ({}, "cost ~ w | x"),
    "cost_floor": ({"supply": "cost ~ w | x"}, 1.2),
    "cost_unit": ({"supply": "cost ~ w | x"}, 10),
    "micro": ({}, SURVEY),
    "nests": ({}, "b"),
    "proximity": ({}, "x"),
    "degree": ({}, 2),
    "substitutes": ({}, True),
    "lasso": ({}, True),
    "random": ({}, "x"),
    "lognormal": (TASTES, "x"),
    "correlated": (TASTES | {"random": "1 + x"}, True),
    "demographics": (TRAITS, {"x": "I(inc^2)"}),
    "agents": (TRAITS, AGENTS.assign(inc=[0, 1, 2])),
    "integration": (TASTES, "hermite"),
    "draws": (TASTES, 8),
    "rescale_weights": (TRAITS, False),
    "bundles": ({}, "units"),
    "category": ({"bundles": "across", "category": "b"}, "a"),
    "max_size": ({"bundles": "units"}, 3),
    "synergy": ({"bundles": "distinct"}, "1 + same(a)"),
    "exclude": ({"bundles": "distinct"}, "same(a)"),
    "nesting": ({}, "a"),
    "group": ({"size": "people"}, "kind"),
    "allocation": ({}, "products"),
    "r_max": ({}, 3),
    "cells": ({}, "w"),
    "jackknife": ({}, True),
    "upper": ({"size": "people"}, 30),
    "lower": ({"size": "people"}, 0.4),
    "shrink": ({"size": "people"}, False),
    "crossed": ({"formula": "share ~ price + x + kids | w"}, False),
}
#: Where the outcome is not an effect, or needs other arguments.
EXCEPTIONS = {
    **{(name, "missing"): (*OF_MODELS["missing"], REFUSED) for name in MODELS},
    ("FIL", "substitutes"): ({"level": 0.07}, True, REFUSED),
    ("BundleLogit", "micro"): ({}, [br.Micro("units() == 2", 0.3, 500)], EFFECT),
    ("PONL", "market"): ({"edit": reversed_markets, "bundles": reversed_markets(BASKETS)}, "other", EFFECT),
    ("PONL", "product"): ({"edit": swapped_products}, "other", EFFECT),
    ("PONL", "group"): ({"size": "people"}, "c", REFUSED),  # the baskets lack that column
    ("PONL", "zeros"): ({"edit": with_zero}, "drop", WARNS),
    ("PONL", "bundles"): ({}, BASKETS[1:], EFFECT),
    ("ZeroShareBounds", "zeros"): ({}, "drop", REFUSED),
}


def arguments_of(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"} - HARMLESS


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "argument"),
    [(name, argument) for name, kind in MODELS.items() for argument in sorted(arguments_of(kind))],
)
def test_each_argument_of_each_model(name, argument):
    needs, value, expected = EXCEPTIONS.get((name, argument)) or (*OF_MODELS[argument], EFFECT)
    value = tables(name)["data"].eval("x = x + w") if argument == "data" else value
    assert outcome(partial(held, name), needs, {argument: value}) == expected


def test_the_table_has_no_other_argument():
    assert set(OF_MODELS) == {argument for kind in MODELS.values() for argument in arguments_of(kind)}


NODES = AGENTS.assign(nodes0=[-1, 0, 1])
WITHOUT_TASTES = {"correlated": True, "integration": "halton", "draws": 50, "agents": AGENTS, "rescale_weights": False}


@pytest.mark.parametrize(
    ("name", "plain", "changed"),
    [
        *(
            (name, {}, {argument: value})
            for name in ("BLP", "BundleLogit", "ZeroShareBounds")
            for argument, value in WITHOUT_TASTES.items()
        ),
        ("BLP", TRAITS, {"draws": 50}),
        ("BLP", TASTES, {"correlated": True}),
        ("BLP", TASTES, {"rescale_weights": False}),
        ("BLP", {"random": "x", "agents": NODES}, {"draws": 50}),
        ("BLP", {"random": "x", "agents": NODES}, {"integration": "hermite"}),
        ("BundleLogit", {"bundles": [("p00", "p01")]}, {"max_size": 3}),
        ("ZeroShareBounds", {"formula": "share ~ price + x | w"}, {"crossed": False}),
        ("ZeroShareBounds", {"formula": "share ~ kids"}, {"r_max": 3}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else value,
)
def test_an_argument_of_a_model_that_lacks_its_partner(name, plain, changed):
    assert outcome(partial(build, name), plain, changed) == WARNS


def test_agents_that_only_a_survey_asks_about_are_used():
    assert not with_codes(lambda: build("BLP", agents=AGENTS[["inc"]], micro=br.Micro("inc", 0.3, 500, "buys")))[1]


# Fitting

#: By estimator: a model and its arguments.
ESTIMATORS = {
    "logit": ("Logit", {}),
    "linear": ("GNE", {}),
    "fil": ("FIL", {}),
    "counts": ("GNE", {"zeros": "counts", "size": "everyone"}),
    "c2sls": ("PONL", {}),
    "gmm": ("BLP", TASTES),
    "joint": ("Logit", {"supply": "cost ~ w | x"}),
    "bounds": ("ZeroShareBounds", {"nests": "a"}),
    "searched bounds": ("ZeroShareBounds", TASTES | {"formula": "share ~ price + x | w"}),
}
BOUNDS = {"bounds", "searched bounds"}
CLOSED_FORM = {"logit", "linear", "fil", "bounds"}
#: By argument of `fit`: what it needs beside it, a value, and the estimators that warn of it and that refuse it.
OF_FIT = {
    "cov_type": ({"cov_type": "robust"}, "HC1", set(), BOUNDS),
    "cluster": ({}, "market", set(), set()),
    "method": ({"steps": 1}, "fuller", set(), set(ESTIMATORS) - {"logit", "linear", "fil"}),
    "steps": ({"steps": 1}, 2, set(), BOUNDS),
    "start": ({}, None, CLOSED_FORM, set()),
    "starts": ({}, 2, CLOSED_FORM | {"counts", "c2sls"}, set()),
    "fixed": ({}, {"price": -1.3}, set(), set()),
    "constrained": ({"constrained": False}, True, {"logit", "joint"}, set()),
    "center": ({"steps": 2}, True, set(), BOUNDS),
    "reweight_at_start": ({}, True, set(), set(ESTIMATORS) - {"gmm", "joint"}),
    "small_sample": ({"cluster": "market"}, False, set(), BOUNDS),
    "reps": ({"cov_type": "bootstrap", "reps": 2}, 3, set(), set()),
}


@cache
def model_of(estimator):
    name, arguments = ESTIMATORS[estimator]
    return build(name, **arguments)


def fitted(estimator, **options):
    res = model_of(estimator).fit(**({"cov_type": None} if estimator in BOUNDS else {}) | options)
    # Starts and constraints may lead to the same estimate, but by another way or under another name.
    return [res, res.glance(), res.first_stage]


@pytest.mark.parametrize("argument", sorted(arguments_of(br.Model.fit)))
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_argument_of_fit(estimator, argument):
    needs, value, warning, refusing = OF_FIT[argument]
    if argument == "start":
        value = dict.fromkeys(model_of(estimator).own_names, 0.3) or {"price": -2}
    if (estimator, argument) == ("searched bounds", "starts"):
        needs = {"start": {"sigma[x]": 0}}  # where the criterion is flat, so that only another start moves
    expected = WARNS if estimator in warning else REFUSED if estimator in refusing else EFFECT
    plain = {} if expected == REFUSED else needs
    assert outcome(partial(fitted, estimator), plain, {argument: value}) == expected


@pytest.mark.parametrize(
    ("estimator", "plain", "changed"),
    [
        ("linear", {}, {"reps": 50}),
        ("bounds", {}, {"reps": 50}),
        ("linear", {}, {"center": True}),
        ("gmm", {}, {"center": True}),
        ("linear", {}, {"small_sample": False}),
        ("linear", {"cluster": "market", "small_sample": False}, {"cov_type": "HC1"}),
        ("gmm", {}, {"start": {"price": -2}}),
        ("gmm", {"fixed": {"sigma[x]": 1}}, {"starts": 3}),
        ("c2sls", {}, {"start": {"price": -2}}),
    ],
)
def test_an_argument_of_fit_that_lacks_its_partner(estimator, plain, changed):
    assert outcome(partial(fitted, estimator), plain, changed) == WARNS


def test_a_limit_on_fil_needs_its_constraints():
    assert outcome(build("FIL", substitutes=True).fit, {}, {"constrained": False}) == WARNS


@pytest.mark.expects("weak-instruments")
def test_what_is_harmless_or_inherited_gets_no_warning():
    first, codes = with_codes(lambda: model_of("linear").fit(reps=50, center=True, start={"price": -1}))
    assert codes.count("unused-argument") == first.notes.codes.count("unused-argument") == 3
    calls = [
        first.with_optimal_instruments().fit,
        model_of("linear").fit("bootstrap", reps=2).with_optimal_instruments().fit,
        lambda: model_of("linear").fit(steps=2, center=True).with_optimal_instruments().fit(steps=1),
        lambda: model_of("linear").fit(seed=3, n_jobs=2, progress=False),
        lambda: model_of("gmm").fit(start=model_of("gmm").fit().params),
        lambda: bridge.fit("BLP", FORMULA, tables("BLP")["data"], None, seed=3),
    ]
    for call in calls:
        assert "unused-argument" not in with_codes(call)[1]


# The other calls


@cache
def fit_of(name):
    if name == "packs":
        return store.small("ponl-packs").fit()
    if name == "FIL":
        return build(name, proximity=["sugar", "x"]).fit(steps=1)
    return build(name).fit(cluster="market")


def on(name, method, after=lambda res: res):
    return lambda **arguments: getattr(after(fit_of(name)), method)(**arguments)


def simulate(**arguments):
    return br.Logit.simulate(**{"formula": FORMULA, "data": DATA, "params": LINEAR} | arguments)


def calibrate(**arguments):
    market = DATA.query("market == 0").eval("margin = 1 - cost / price")
    return br.Logit.calibrate(**{"formula": "share ~ price", "data": market, "margins": "margin"} | arguments)


def counterfactual(name="GNE", **arguments):
    found = fit_of(name).counterfactual(**{"markets": [0, 1]} | arguments)
    return [found.products, found.effects]


def predict(name="GNE", **arguments):
    """The shares, or the refusal of a market that the fit never saw."""
    try:
        return fit_of(name).predict(**arguments)
    except br.DataError as refusal:
        assert "unknown='missing'" in str(refusal)
        return str(refusal)


def micro(**arguments):
    moment = br.Micro(**{"mean": "x", "value": 0.3, "n": 500, "given": "buys"} | arguments)
    return build("Logit", micro=[moment, br.Micro("w", 0.3, 500, "buys", survey=1)], size="people").fit().micro


IN_TWO_SHOPS = pd.DataFrame({"trip": range(4), "product": "a", "quantity": [1, 1, 2, 2], "spend": [2, 3, 3, 4]})


def baskets(make=br.baskets, **arguments):
    purchases = pd.DataFrame({"trip": [0, 0, 1, 2], "product": list("abab"), "quantity": [1, 2.4, 1, 1], "spend": 2})
    purchases = purchases.assign(visit=range(4), upc=list("aabb"), volume=3, paid=5, colour="red")
    trips = pd.DataFrame({"trip": range(4), "visit": range(4), "market": 0, "week": [0, 0, 1, 1], "kind": list("uvuv")})
    return make(**{"purchases": purchases, "trips": trips} | arguments)


def on_shelf(**arguments):
    data = pd.DataFrame({"store": 0, "upc": 0, "week": range(4), "units": [1, 0, 0, 2]})
    data = data.assign(half=[0, 0, 1, 1], day=[0, 3, 1, 2], cans=[1, 1, 0, 0], cost=[1, 2, 3, 4], list_price=5)
    roles = {"outlet": "store", "period": "week", "product": "upc", "quantity": "units", "fill": "list_price"}
    return br.on_shelf(**{"data": data} | roles | arguments)


def plot(call):
    def on_new_axes(**arguments):
        from matplotlib.figure import Figure

        axes = Figure().subplots()
        axes.set_label(arguments.pop("ax", ""))
        return call(ax=axes, **arguments)

    return on_new_axes


def merger(res):
    return res.counterfactual(merge=MERGE, markets=[0, 1])


def drawn(res):
    return res.bootstrap(lambda of: of.params, reps=20, kind="parametric")


def compared(res):
    return br.compare([res])


def against_other_nests(res):
    return br.rivers_vuong(res, build("GNE", nests="b").fit(), reps=3)


def explained(**arguments):
    data = DATA.assign(number=DATA["product"].str[1:].astype(int))
    return build("Logit", data=data, absorb="product").fit().explain_effects(**{"formula": "number"} | arguments)


DATA = tables("GNE")["data"]
MERGE = ["A", "B"]
STAKES = pd.DataFrame({"B": {"A": 0.2}})
FIRST = DATA[DATA.market == 0]
PACK = BY_NAME["ponl-packs"].tables(FIRST)["bundles"][["market", "bundle"]].head(1)
BY_UNITS = {"weights": ({"by": "a", "market": [0, 1]}, "units")}
NEW_MARKET = {"name": "PONL", "data": FIRST.assign(market=999)}
ALPHA = {"alpha": 0.2}
SHOWN = {"keep": "price", "drop": "price", "digits": 1, "title": "Mine"}
ROWS = ALPHA | SHOWN
LATEX = {"caption": "Mine", "label": "mine", "notes": "Mine", "escape": ({"caption": "$x$"}, False)}
LATEX |= {"tabular_only": True}
#: By call: how to make it, its plain arguments, and a value with an effect for each argument.
#: A pair holds the other arguments that one needs, and then its value.
OF_CALLS = {
    "Model.simulate": (
        simulate,
        {},
        {"formula": "sold ~ price + x", "data": FIRST, "params": LINEAR | {"x": 0}, "xi": "xi", "cost": "cost"},
    ),
    "Model.calibrate": (
        calibrate,
        {},
        {
            "formula": "share ~ log(price)",
            "data": FIRST.assign(margin=0.3),
            "margins": ({"data": FIRST.assign(margin=0.3, other=0.4)}, "other"),
            "diversions": {tuple(FIRST["product"][:2]): 0.1},
            "market_elasticity": -1,
            "game": "cournot",
            "fixed": {"price": -1},
            "start": {"price": -3},
        },
    ),
    "Micro": (
        micro,
        {},
        {"mean": "c", "value": 0.2, "n": 50, "given": "kids", "markets": [0], "survey": 1, "by_size": True},
    ),
    "FittedSupply.counterfactual": (
        counterfactual,
        {},
        {
            "merge": MERGE,
            "firm": "a",
            "efficiency": ({"merge": MERGE}, 0.1),
            "cost": 1,
            "tax": 0.1,
            "tax_rate": 0.1,
            "price": 2,
            "price_floor": 3,
            "price_cap": 0.9 * DATA.price,
            "remove": "kids",
            "data": DATA.assign(x=0),
            "conduct": 0.5,
            "ownership": STAKES,
            "pricing": ({"name": "BundleLogit"}, "bundles"),
            "only": ({"name": "BundleLogit", "pricing": "bundles"}, DATA.firm == "A"),
            "pack_price": ({"name": "packs"}, PACK.assign(price=3)),
            "remove_bundles": ({"name": "packs"}, PACK),
            "bundle_cost": ({"name": "BundleLogit", "pricing": "bundles"}, 0.1),
            "markets": [0],
            "reps": ({"tax": 0.1}, 3),
            "draws": ({"tax": 0.1, "reps": 3, "draws": "parametric"}, "resample"),
        },
    ),
    "Results.assuming": (
        lambda **arguments: fit_of("GNE").assuming(**arguments).costs(),
        {},
        {"conduct": 0.3, "ownership": STAKES, "game": "cournot", "costs": "cost"},
    ),
    "Results.with_errors": (
        on("GNE", "with_errors"),
        {},
        {"cov_type": "HC1", "cluster": "sugar", "small_sample": False, "reps": ({"cov_type": "bootstrap"}, 5)},
    ),
    "Results.get_robustcov_results": (
        on("GNE", "get_robustcov_results"),
        {},
        {"cov_type": "HC0"},
    ),
    "Results.bootstrap": (
        on("GNE", "bootstrap"),
        {"statistic": lambda res: res.params, "reps": 3},
        {"statistic": lambda res: res.params["x"], "reps": 4, "kind": "parametric"},
    ),
    "FittedSupply.costs": (on("GNE", "costs"), {}, {"conduct": 0.3}),
    "FittedSupply.markups": (on("GNE", "markups"), {}, {"conduct": 0.3}),
    "FittedSupply.merger_screens": (
        on("GNE", "merger_screens"),
        {"merge": MERGE},
        {"merge": ["A", "C"], "efficiency": 0.1, "markets": [0], "reps": 3, "draws": "delta"},
    ),
    "Results.sensitivity": (
        on("GNE", "sensitivity"),
        {"statistic": "x", "market_size": 2},
        {"statistic": "price", "market_size": 3, "fixed": {"x": 1}, "variants": {"Two steps": {"steps": 2}}},
    ),
    "Sensitivity.plot": (
        plot(on("GNE", "plot", lambda res: res.sensitivity(["x", "price"], market_size=2))),
        {},
        {"column": "price", "ax": "mine"},
    ),
    "Results.at": (on("GNE", "at"), {"params": {"x": 1}}, {"params": {"x": 2}}),
    "Results.delta_method": (on("GNE", "delta_method"), {"statistic": "x"}, {"statistic": "price"}),
    "DeltaMethod.conf_int": (
        on("GNE", "conf_int", lambda res: res.delta_method("1 / x")),
        {},
        ALPHA | {"kind": "normal"},
    ),
    "FittedSupply.hypothetical_monopolist": (
        on("GNE", "hypothetical_monopolist"),
        {"products": DATA.a == 0, "markets": [0]},
        {"products": DATA.a == 1, "rise": 0.1, "markets": [1]},
    ),
    "FittedSupply.pass_through": (on("GNE", "pass_through"), {"market": 0}, {"market": 1}),
    "FittedDemand.elasticities": (
        on("GNE", "elasticities"),
        {"market": 0},
        {"market": 1, "by": "a", "wrt": "x"} | BY_UNITS,
    ),
    "FittedDemand.diversion_ratios": (on("GNE", "diversion_ratios"), {"market": 0}, {"market": 1, "by": "a"}),
    "FittedDemand.mean_elasticities": (on("GNE", "mean_elasticities"), {"by": "a"}, {"by": "b", "market": 0}),
    "FittedDemand.predict": (
        predict,
        {},
        {"data": FIRST, "xi": False, "exog": FIRST, "unknown": (NEW_MARKET, "missing")},
    ),
    "FittedDemand.explain_effects": (explained, {}, {"formula": "a", "spread": True}),
    "FittedDemand.plot_elasticities": (
        plot(on("GNE", "plot_elasticities")),
        {},
        {"market": 0, "by": "a", "ax": "mine"},
    ),
    "FittedDemand.plot_params": (plot(on("GNE", "plot_params")), {}, ALPHA | {"names": ["x"], "ax": "mine"}),
    "Inference.conf_int": (on("GNE", "conf_int"), {}, ALPHA | {"kind": "weak"}),
    "Inference.critical_value": (on("GNE", "critical_value"), {}, ALPHA),
    "Inference.tidy": (on("GNE", "tidy"), {}, ALPHA),
    "Inference.summary": (on("GNE", "summary"), {}, ROWS),
    "Inference.t_test": (on("GNE", "t_test"), {"r_matrix": "x = 0"}, {"r_matrix": "x = 1"}),
    "Inference.wald_test": (on("GNE", "wald_test"), {"r_matrix": "x = 0"}, {"r_matrix": "x = 1"}),
    "Inference.f_test": (on("GNE", "f_test"), {"r_matrix": "x = 0"}, {"r_matrix": "x = 1"}),
    "Inference.instrument_test": (
        lambda terms: fit_of("GNE").with_errors("robust").instrument_test(terms).statistic,
        {"terms": "blp(x, w)[rival: x]"},
        {"terms": "blp(x, w)[rival: w]"},
    ),
    "Inference.wald_test_terms": (
        on("GNE", "wald_test_terms"),
        {},
        {"skip_single": ({"combine_terms": "x"}, True), "extra_constraints": [("one", "x = 1")], "combine_terms": "x"},
    ),
    "MappingResults.summary": (on("FIL", "summary"), {}, ROWS),
    "MappingResults.mapping": (on("FIL", "mapping"), {"column": "sugar"}, ALPHA | {"column": "x", "points": 5}),
    "MappingResults.plot_mapping": (
        plot(on("FIL", "plot_mapping")),
        {"column": "sugar"},
        ALPHA | {"column": "x", "ax": "mine"},
    ),
    "BundleResults.predict_bundles": (on("BundleLogit", "predict_bundles"), {}, {"data": FIRST, "xi": False}),
    "BasketResults.basket_elasticities": (on("PONL", "basket_elasticities"), {}, {"average": "mean"}),
    "BasketResults.pack_costs": (on("packs", "pack_costs"), {}, {"conduct": 0.3}),
    "Counterfactual.effects_by": (on("GNE", "effects_by", merger), {"by": "a"}, {"by": "b"}),
    "Counterfactual.total": (on("GNE", "total", merger), {"amount": "x"}, {"amount": "w", "by": "a", "overall": True}),
    "Counterfactual.worst": (on("GNE", "worst", merger), {}, {"n": 1}),
    "Counterfactual.plot": (plot(on("GNE", "plot", merger)), {}, {"ax": "mine", "kind": "distribution"}),
    **{
        f"After.{method}": (
            on("GNE", method, lambda res: merger(res).after),
            {"market": 0},
            {"market": 1, "by": "a"} | more,
        )
        for method, more in {"elasticities": BY_UNITS, "diversion_ratios": {}}.items()
    },
    "Bootstrap.conf_int": (on("GNE", "conf_int", drawn), {}, ALPHA | {"kind": "normal"}),
    "WithErrors.summary": (on("GNE", "summary", drawn), {}, ROWS),
    "Counterfactual.summary": (on("GNE", "summary", merger), {}, SHOWN),
    "Explanation.summary": (
        lambda **arguments: explained().summary(**arguments),
        {},
        SHOWN | {"keep": "number", "drop": "number"},
    ),
    "Comparison.summary": (on("GNE", "summary", compared), {}, SHOWN),
    "RiversVuong.summary": (on("GNE", "summary", against_other_nests), {}, SHOWN | {"keep": "1", "drop": "1"}),
    "Summary.as_latex": (on("GNE", "as_latex", lambda res: res.summary()), {}, LATEX),
    "Comparison.as_latex": (on("GNE", "as_latex", compared), {}, LATEX),
    "Explanation.conf_int": (lambda **arguments: explained().conf_int(**arguments), {}, ALPHA),
    "compare": (
        lambda results=("Logit", "GNE"), **arguments: br.compare(list(map(fit_of, results)), **arguments),
        {},
        {"results": ["GNE"], "names": ["a", "b"], "keep": "x", "drop": "x", "labels": {"x": "X"}}
        | {"stars": True, "digits": 1, "rows": {"Mine": ["a", "b"]}},
    ),
    "rivers_vuong": (
        lambda first="GNE", second="b", reps=3, criterion="rmse": br.rivers_vuong(
            build(first).fit(), build("GNE", nests=second).fit(), reps=reps, criterion=criterion
        ),
        {},
        {"first": "NestedLogit", "second": "c", "reps": 4, "criterion": "moments"},
    ),
    "baskets": (
        baskets,
        {},
        {
            "purchases": pd.DataFrame({"trip": [0, 0], "product": ["a", "b"], "quantity": 1, "spend": 2}),
            "trips": pd.DataFrame({"trip": range(5), "market": 0}),
            "market": "week",
            "trip": "visit",
            "product": "upc",
            "quantity": "volume",
            "spend": "paid",
            "price": "paid",
            "group": "kind",
            "unit": 0.5,
            "rounding": "up",
            "keep": "colour",
            "prices": "pooled",
            "outlet": ({"prices": "pooled", "purchases": IN_TWO_SHOPS}, "kind"),
        },
    ),
    "largest_lower": (
        br.largest_lower,
        {"least_sales": 1, "sizes": [100], "most_sales": 5},
        {"least_sales": 0.5, "sizes": [20], "most_sales": 50},
    ),
}
OF_CALLS["panel"] = (
    lambda **arguments: baskets(br.panel, **arguments),
    {},
    {name: value for name, value in OF_CALLS["baskets"][2].items() if name not in ("prices", "outlet")}
    | {"period": ({"market": ["market", "week"]}, "market"), "trip": ({"market": "week"}, "visit")},
)
OF_CALLS["on_shelf"] = (
    on_shelf,
    {},
    {"data": pd.DataFrame({"store": [0], "upc": 0, "week": 0, "units": 1, "list_price": 1}), "gap": 1}
    | {"outlet": "half", "period": "day", "product": "half", "quantity": "cans", "fill": "cost"},
)
OF_CALLS["Model.describe"] = (
    lambda **arguments: str(build("Logit").describe(**arguments)),
    {},
    {"keep": "x", "drop": "x", "digits": 1, "title": "Mine"},
)
#: These only pass their arguments on, or name a file or a data set. `read` refuses an option that its file cannot use.
ELSEWHERE = {
    "Model.from_formula": {"formula", "data"},
    "Results.save": {"path"},
    "load": {"path", "name"},
    "simulated": {"name"},
    "read": {"path", "encoding", "sep", "decimal", "sheet", "header", "skip", "text", "na", "dates"},
}


@pytest.mark.long
@pytest.mark.parametrize(("call", "argument"), [(call, name) for call, row in OF_CALLS.items() for name in row[2]])
def test_each_argument_of_the_other_calls(call, argument):
    function, plain, values = OF_CALLS[call]
    needs, value = values[argument] if isinstance(values[argument], tuple) else ({}, values[argument])
    assert outcome(function, plain | needs, {argument: value}) == EFFECT


def public_functions():
    for path in re.findall(r"^::: (\S+)", record.API.read_text(), re.MULTILINE):
        thing = record.resolve(path)
        if inspect.isfunction(thing) or thing is br.Micro:
            yield thing
        if not inspect.isfunction(thing):
            yield from (getattr(thing, name) for name, call in record.members(thing).items() if call)


def test_the_tables_have_every_argument_of_every_public_call():
    listed = {call: set(row[2]) for call, row in OF_CALLS.items()} | ELSEWHERE | {"Model.fit": set(OF_FIT)}
    for function in public_functions():
        owner, _, name = function.__qualname__.rpartition(".")
        call = f"Model.{name}" if owner in MODELS else function.__qualname__
        arguments = arguments_of(function) - {"arguments", "options"}  # these two go to a model, and to statsmodels
        arguments -= {"use_t", "scalar", "cov_kwds"}  # statsmodels' own, which tests/results/test_habits.py tries
        if call in ELSEWHERE or owner in MODELS:
            assert arguments <= listed[call], call
        else:
            assert arguments == listed.get(call, set()), call


@pytest.mark.parametrize(
    ("call", "plain", "changed"),
    [
        (simulate, {}, {"supply": "cost ~ w"}),
        (calibrate, {}, {"weights": "heavy"}),
        (calibrate, {}, {"formula": "share ~ price | w"}),
        (calibrate, {"fixed": {"price": -1}}, {"start": {"price": -3}}),
        (on("GNE", "markups", lambda res: res.assuming(costs="cost")), {}, {"conduct": 0.3}),
        (lambda **arguments: br.compare([merger(fit_of("GNE"))], **arguments), {}, {"stars": True}),
        (baskets, {"price": "paid"}, {"spend": "volume"}),
        (baskets, {}, {"outlet": "kind"}),
    ],
)
def test_an_argument_of_another_call_that_does_nothing(call, plain, changed):
    assert outcome(call, plain, changed) == WARNS


def test_simulate_takes_the_arguments_of_estimation_in_silence():
    of_estimation = {"weights": "heavy", "zeros": "drop", "missing": "raise", "absorb": "c", "micro": SURVEY}
    assert set(of_estimation) < set(argument_names(br.Logit))
    assert not with_codes(lambda: simulate(params={"price": -1, "x": 1}, **of_estimation))[1]
