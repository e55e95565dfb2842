"""Calibration, against R's antitrust 0.99.29 and against simulated truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME

BEER = pd.DataFrame({"product": range(1, 7), "firm": [1, 2, 3, 3, 4, 5], "margin": [0.383] + [np.nan] * 5})
BEER["price"] = [0.0441, 0.0328, 0.0409, 0.0396, 0.0387, 0.0497]
BEER["inside"] = [0.066, 0.172, 0.253, 0.187, 0.099, 0.223]
BEER["share"] = BEER.inside / 2


@pytest.mark.parametrize(
    ("game", "slope", "rises"),
    [("bertrand", -61.226039, [3.49420, 1.71198]), ("cournot", -63.113148, [5.548298, 2.339257])],
)
def test_antitrusts_beer_merger(game, slope, rises):
    res = br.Logit.calibrate("share ~ price", BEER, margins="margin", game=game)
    assert_allclose(res.params["price"], slope, rtol=2e-8)
    assert_allclose(100 * (res.counterfactual(merge=[1, 2]).products.price_new / BEER.price - 1)[:2], rises, rtol=3e-6)
    assert "margin of 1" in str(res.summary())
    if game == "bertrand":
        assert_allclose(100 * res.merger_screens([1, 2]).cmcr, [6.059491, 4.483195], rtol=2e-7)


def test_a_symmetric_pair():
    data = pd.DataFrame({"product": ["a", "b"], "firm": ["a", "b"], "price": 1.0, "share": 0.1, "nest": 1, "m": 0.5})
    res = br.NestedLogit.calibrate("share ~ price", data, nests="nest", margins="m", diversions={("a", "b"): 0.15})
    assert_allclose(100 * res.merger_screens(["a", "b"]).cmcr, 17.6471, rtol=3e-6)
    assert_allclose(res.targets.fitted, [0.5, 0.5, 0.15])


@pytest.mark.parametrize(
    "name",
    [
        "logit",
        "nested",
        "gne",
        "gne-fractions",
        "budget",
        "fil",
        "blp",
        "bundles",
        pytest.param("ponl", marks=pytest.mark.long),
    ],
)
def test_true_margins_return_the_true_parameters(name):
    case = BY_NAME[name]
    data = case.data().query("market < 3")
    if name == "fil":  # whose proximity is scaled by the range of the table
        data = br.FIL.simulate(case.formula, data, params=case.truth, xi="xi", cost="cost", **case.arguments)
    data = data.eval("margin = 1 - cost / price")
    arguments = case.arguments | {key: table.query("market < 3") for key, table in case.tables(data).items()}
    res = case.kind.calibrate(f"share ~ {case.regressors}", data, margins="margin", **arguments)
    truth = pd.Series(case.truth).drop(["Intercept", "x"])
    assert_allclose(res.params[truth.index].abs(), truth.abs(), rtol=1e-5)


def test_a_market_elasticity_finds_the_outside_good():
    known = br.Logit.calibrate("share ~ price", BEER, margins="margin")
    elasticity = known.params["price"] * 0.5 * (BEER.inside @ BEER.price)
    data = BEER.drop(columns="share").assign(units=700)
    res = br.Logit.calibrate("inside ~ price", data, margins="margin", market_elasticity=elasticity, size="units")
    assert_allclose(res.params, known.params, rtol=1e-7)
    assert_allclose(res.counterfactual().firms.quantity.sum(), 700)
    assert "outside good 50.0%" in str(res.summary())


def test_targets_that_disagree_are_reported():
    with pytest.warns(br.InvalidModelWarning, match="misses margin of"):
        br.Logit.calibrate("share ~ price", BEER.assign(margin=[0.2, 0.7] + [np.nan] * 4), margins="margin")


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("share ~ price", {}, "1 unknown .price. but 0 targets"),
        ("share ~ price", {"margins": 100 * BEER.margin}, "fractions of price"),
        ("share ~ price", {"diversions": {(1, 2): 0.1}}, "do not determine price"),
        ("share ~ price", {"diversions": {(1, 2): 15}}, "are fractions"),
        ("share ~ price", {"market_elasticity": 1}, "negative number"),
        ("share ~ 1", {"margins": "margin"}, "a price term"),
        ("inside ~ price", {"margins": "margin"}, "Pass a `market_elasticity`"),
        ("inside ~ price", {"market_elasticity": -1}, "2 unknowns"),
        ("inside ~ price", {"margins": "margin", "market_elasticity": -9}, "No outside good|do not determine"),
    ],
)
def test_refusals(formula, arguments, message):
    with pytest.raises(br.BundleRegError, match=message):
        br.Logit.calibrate(formula, BEER, **arguments)


def test_a_calibration_has_no_draws():
    res = br.Logit.calibrate("share ~ price", BEER, margins="margin")
    for call in (lambda: res.counterfactual(reps=9), lambda: res.bootstrap(lambda of: 1)):
        with pytest.raises(br.DataError, match="no sampling error"):
            call()


def test_an_unknown_outside_good_keeps_the_units_of_a_budget():
    data = BEER.assign(units=100 * BEER.inside / BEER.price)
    res = br.Logit.calibrate("inside ~ log(price)", data, margins="margin", market_elasticity=-1.5, budget=100)
    assert_allclose(res.counterfactual(data=data).products.quantity, data.units)
