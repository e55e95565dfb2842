"""The unobserved taste for bundles, `random="synergy"`, and where sales do not tell synergies from tastes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests import brute
from tests.cases import LINEAR, TASTE, products

TRUTH = LINEAR | {"Intercept": 1.5, "synergy[Intercept]": 0.5, "sigma[synergy]": 1.5}
HERMITE = {"integration": "hermite", "draws": 5}
#: By name: the arguments, and whether some units, given as their rows, are an alternative.
CHOICE_SETS = {
    "across": ({"category": "b"}, lambda units: units.b.is_unique),
    "three distinct": ({"bundles": "distinct", "max_size": 3}, lambda units: units.index.is_unique),
    "baskets": ({"bundles": "baskets"}, lambda units: len(units) <= 2),
}


def alternatives(rows, exists):
    """The units of each product in each alternative, the outside good included."""
    sets = [list(of) for size in range(4) for of in itertools.combinations_with_replacement(range(len(rows)), size)]
    return np.array([np.bincount(np.array(of, int), minlength=len(rows)) for of in sets if exists(rows.iloc[of])])


def integrated(rows, counts, price, zeta, taste_for_x, weight):
    """Each product's units, and surplus, summed over consumers with these tastes."""
    delta = (1.5 - 1.2 * price + 0.8 * rows.x + rows.xi).to_numpy()
    utility = delta + np.outer(taste_for_x, rows.x)
    odds = np.exp(utility @ counts.T + np.outer(0.5 + zeta, counts.sum(axis=1) > 1))
    denominator = odds.sum(axis=1)
    return weight / denominator @ odds @ counts, weight @ np.log(denominator) / 1.2


def normal_grid():
    """Two independent normal variables by the trapezoid rule, which the package does not have."""
    first, second = np.reshape(np.meshgrid(*2 * [np.linspace(-8, 8, 81)]), (2, -1))
    density = np.exp(-(first**2 + second**2) / 2)
    return first, second, density / density.sum()


def at_truth(params, **arguments):
    table = products(8, 3, 4)
    data = br.BundleLogit.simulate("share ~ price + x", table, params=params, xi="xi", cost="cost", **arguments)
    rows = data[data.market == data.market[data.groupby("market").b.transform("nunique") == 2].iloc[0]]
    return br.BundleLogit("share ~ price + x", data, **arguments).fit(None, fixed=params), rows


@pytest.mark.parametrize("choice_set", CHOICE_SETS)
@pytest.mark.parametrize("random", ["synergy + x", "x + synergy"])
def test_shares_derivatives_and_surplus_match_brute_force(choice_set, random):
    arguments, exists = CHOICE_SETS[choice_set]
    first, second, weight = normal_grid()
    if random == "synergy + x":
        params = TRUTH | {"sigma[x]": 0.4, "sigma[x, synergy]": -0.3}
        tastes = 1.5 * first, -0.3 * first + 0.4 * second, weight
    else:
        params = TRUTH | {"sigma[x]": 0.4, "sigma[synergy, x]": 0.6}
        tastes = 0.6 * first + 1.5 * second, 0.4 * first, weight
    res, rows = at_truth(params, random=random, correlated=True, integration="hermite", draws=35, **arguments)
    counts = alternatives(rows, exists)
    price = rows.price.to_numpy()
    market = rows.market.iloc[0]

    def units(price):
        return integrated(rows, counts, price, *tastes)[0]

    assert_allclose(rows.share, units(price), rtol=1e-6)
    assert_allclose(res.elasticities(market), brute.jacobian(units, price) * price / units(price)[:, None], atol=1e-6)
    assert_allclose(res.consumer_surplus()[market], integrated(rows, counts, price, *tastes)[1], rtol=1e-6)

    merger = res.counterfactual(firm=pd.Series("A", rows.index), markets=[market])
    best = brute.bertrand(units, rows.cost.to_numpy(), np.zeros(len(rows)), merger.products.price_new.to_numpy() + 0.1)
    assert_allclose(merger.products.price_new, best, rtol=1e-5)
    assert_allclose(merger.markets.consumer_surplus_new, integrated(rows, counts, best, *tastes)[1], rtol=1e-5)


@pytest.mark.parametrize("random", ["synergy + x + price", "x + synergy + price", "x + price + synergy"])
def test_the_agents_nodes_go_in_the_order_written_and_demographics_add_to_the_taste(random):
    draws = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 4)), columns=["synergy", "x", "price", "children"])
    agents = draws.rename(columns={term: f"nodes{k}" for k, term in enumerate(random.split(" + "))})
    params = TRUTH | {"sigma[x]": 0.4, "sigma[price]": 0.0, "pi[synergy:children]": 0.7}
    res, rows = at_truth(params, category="b", random=random, agents=agents, demographics={"synergy": "children"})
    zeta = 1.5 * draws.synergy + 0.7 * draws.children
    counts = alternatives(rows, CHOICE_SETS["across"][1])
    assert_allclose(rows.share, integrated(rows, counts, rows.price, zeta, 0.4 * draws.x, np.full(6, 1 / 6))[0])
    assert list(res.params.filter(like="sigma").index) == [f"sigma[{term}]" for term in random.split(" + ")]


@pytest.mark.parametrize("choice_set", CHOICE_SETS)
@pytest.mark.parametrize("random", ["synergy + x", "x + synergy"])
def test_mean_utility_has_its_derivatives_in_every_parameter(choice_set, random):
    data = products(6, 3, 4).assign(share=0.1, price=1.0)
    arguments = CHOICE_SETS[choice_set][0] | HERMITE
    inversion = br.BundleLogit(
        "share ~ x", data, random=random, correlated=True, **arguments
    ).internals.family.inversion

    def at(theta, wanted=()):
        return inversion.solve(theta, inversion.first_guess(), inversion.stacks(), np.array(wanted, int))

    point = np.array([0.5, 0.9, 0.7, -0.4])
    assert_allclose(at(point, range(4))[1], brute.jacobian(lambda theta: at(theta)[0], point), atol=1e-6)


def is_near(res, truth):
    return res.converged and ((res.params - pd.Series(truth)[res.params.index]).abs() < 3.5 * res.bse).all()


def test_the_default_fit_is_near_the_truth():
    res = TASTE.model(formula="share ~ price + x | w").fit(cluster="market")
    assert is_near(res, TASTE.truth) and res.bse["sigma[synergy]"] < 0.5
    assert res.checks().set_index("code").status["taste-for-bundles"] == "ok"


@pytest.mark.expects("weak-instruments")
@pytest.mark.parametrize("random", ["synergy + x", "x + synergy"])
def test_the_model_builds_an_instrument_for_a_correlation(random):
    correlation = "sigma[{1}, {0}]".format(*random.split(" + "))
    truth = TRUTH | {"sigma[x]": 0.8, correlation: 0.5}
    arguments = {"category": "b", "random": random, "correlated": True} | HERMITE
    table = products(200, 4, 6, noise=0.02)
    data = br.BundleLogit.simulate("share ~ price + x", table, params=truth, xi="xi", cost="cost", **arguments)
    res = br.BundleLogit("share ~ price + x | w", data, **arguments).fit()
    assert is_near(res, truth) and res.bse.max() < 0.3


def test_a_survey_sees_the_taste():
    data = TASTE.data()
    pairs = TASTE.model().fit(None, fixed=TASTE.truth).predict_bundles().share.sum() / data.market.nunique()
    res = TASTE.model(micro=[br.Micro("units() == 2", pairs, n=1e5)], absorb="a").fit(cluster="market")
    assert is_near(res, TASTE.truth)
    fitted = res.predict_bundles().share.sum() / data.market.nunique()
    assert res.micro.fitted.iloc[0] == pytest.approx(fitted) and fitted == pytest.approx(pairs, rel=0.02)


def test_a_saved_fit_keeps_the_taste(tmp_path):
    res = TASTE.fit()
    res.save(tmp_path / "fit.bundlereg")
    loaded = br.load(tmp_path / "fit.bundlereg")
    assert_allclose(loaded.predict_bundles().share, res.predict_bundles().share)
    assert_allclose(loaded.predict(TASTE.data().assign(synergy=3.0)), TASTE.data().share)


def test_a_column_named_synergy_keeps_its_random_coefficient():
    data = TASTE.data().eval("synergy = x")
    with pytest.warns(br.DataWarning) as caught:
        named = TASTE.model(data).fit(None, fixed=TASTE.truth)
    assert [warning.message.code for warning in caught] == ["synergy-column"]
    fixed = {name.replace("sigma[synergy]", "sigma[x]"): value for name, value in TASTE.truth.items()}
    assert_allclose(named.mean_utility, TASTE.model(data, random="x").fit(None, fixed=fixed).mean_utility)
    without_bundles = br.BLP("share ~ price", data.eval("share = share / 2"), random="synergy")
    assert "sigma[synergy]" in without_bundles.exog_names


def test_what_the_taste_cannot_be():
    with pytest.raises(br.FormulaError, match="no bundles"):
        br.BLP("share ~ price", TASTE.data().eval("share = share / 2"), random="synergy")
    with pytest.raises(br.FormulaError, match="cannot be interacted"):
        TASTE.model(random="synergy:x")
    with pytest.raises(br.FormulaError, match="is normal"):
        TASTE.model(lognormal="synergy")


def test_the_spread_is_not_identified_where_few_buy_bundles():
    truth = TASTE.truth | {"Intercept": -1.5}
    data = br.BundleLogit.simulate(TASTE.formula, products(), params=truth, xi="xi", cost="cost", **TASTE.arguments)
    with pytest.warns(br.IdentificationWarning) as caught:
        TASTE.model(data).fit()
    assert [warning.message.code for warning in caught] == ["taste-for-bundles"]

    # The advice works. Without the spread, the mean synergy makes up for it, by less than sigma^2 / 2.
    true, wrong = (TASTE.model(data).fit(fixed={"sigma[synergy]": sigma}) for sigma in (1.5, 0))
    assert 3 * true.bse["synergy[Intercept]"] < (wrong.params - true.params)["synergy[Intercept]"] < 1.5**2 / 2


def codes_of(result):
    return set(result.notes.codes) & {"units-or-tastes"}


@pytest.mark.expects("units-or-tastes", "weak-instruments", "runaway-fit")  # some of the models are wrong
def test_corollary_1_is_told_at_the_fit_and_at_bundle_pricing():
    truth = LINEAR | {"Intercept": 1.0, "synergy[Intercept]": 0.5, "sigma[x]": 0.7}
    arguments = {"bundles": "units", "random": "x"} | HERMITE
    data = br.BundleLogit.simulate("share ~ price + x", products(40), params=truth, xi="xi", cost="cost", **arguments)

    def model(**changes):
        return br.BundleLogit("share ~ price + x | w + I(x^2) + blp(x, w)", data, **arguments | changes)

    with pytest.warns(br.IdentificationWarning, match="Corollary 1.*Elasticities, costs and mergers do not need"):
        res = model().fit()
    with pytest.warns(br.IdentificationWarning, match="Corollary 1.*`pricing='bundles'` depends"):
        res.counterfactual(pricing="bundles", markets=[0])
    assert codes_of(model(bundles=[(name, name) for name in data["product"].unique()]).fit())

    assert not codes_of(model().fit(fixed={"sigma[x]": 0.7}).counterfactual(merge=["A", "B"], markets=[0]))
    assert not codes_of(model().fit(fixed={"synergy[Intercept]": 0.5}))
    assert not codes_of(model().fit(fixed={"sigma[x]": 0}).counterfactual(pricing="bundles", markets=[0]))
    assert not codes_of(model(bundles="baskets").fit())
    assert not codes_of(model(random=None, integration="sobol", draws=None).fit())
    pairs = model().fit(None, fixed=truth).predict_bundles().share.sum() / 40
    surveyed = model(micro=[br.Micro("units() == 2", pairs, n=1e4)]).fit()
    assert not codes_of(surveyed) and "Corollary 1" in str(surveyed.summary())
