import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from benchmarks import nevo
from tests.cases import BY_NAME, LINEAR, RIVALS, products


@pytest.mark.expects("dependent-rows", "negative-costs", "surplus-level", "weak-instruments")
@pytest.mark.long
def test_nevos_problem_agrees_with_pyblp():
    data, agents = br.datasets.load("nevo"), br.datasets.load("nevo_agents")
    res = nevo.model(data, agents).fit(start=nevo.START)
    assert res.converged and round(res.objective, 6) == 4.561514
    # PyBLP's published figures stop at a gradient of 1e-5, in a valley that is very flat in the price coefficient.
    assert res.params["price"] == pytest.approx(-62.72990, abs=2e-5)
    assert res.bse["price"] == pytest.approx(14.80321, abs=2e-5)

    peer = nevo.peer_problem(data, agents).solve(
        *nevo.matrices(res.params), optimization=pyblp.Optimization("return"), method="1s"
    )
    assert peer.objective.item() == pytest.approx(res.objective, rel=1e-9) and np.abs(peer.gradient).max() < 1e-5
    assert_allclose(np.nan_to_num(np.hstack([peer.sigma_se, peer.pi_se])), np.hstack(nevo.matrices(res.bse)), rtol=1e-6)
    assert_allclose(res.elasticities("C01Q1"), peer.compute_elasticities(market_id="C01Q1"), rtol=1e-6)
    costs, merger = peer.compute_costs(), res.counterfactual(merge=[1, 2])
    assert_allclose(res.costs(), costs.ravel(), rtol=1e-6)
    prices = peer.compute_prices(firm_ids=data.firm.replace(2, 1), costs=costs)
    assert_allclose(merger.products.price_new, prices.ravel(), rtol=1e-6)
    assert_allclose(merger.markets.consumer_surplus_new, peer.compute_consumer_surpluses(prices).ravel(), rtol=1e-6)
    assert nevo.model(data, agents).fit().objective == pytest.approx(res.objective)


def one_market(params, **tastes):
    data = products(1, 4, 4).assign(price=lambda frame: frame.cost)
    return br.BLP.simulate("share ~ price + x", data, params=LINEAR | params, **tastes)


def by_monte_carlo(utility):
    odds = np.exp(utility)
    return (odds / (1 + odds.sum(axis=1, keepdims=True))).mean(axis=0)


@pytest.mark.parametrize(("rule", "draws"), [("sobol", 4096), ("halton", 4000), ("hermite", 15)])
def test_lognormal_and_correlated_tastes_match_monte_carlo(rule, draws):
    params = {"sigma[price]": 0.5, "sigma[x]": 0.4, "sigma[x, price]": -0.7}
    data = one_market(params, random="price + x", lognormal=["price"], correlated=True, integration=rule, draws=draws)
    first, second = np.random.default_rng(0).normal(size=(2, 400_000, 1))
    utility = (
        -0.5
        - 1.2 * np.exp(0.5 * first) * data.price.to_numpy()
        + (0.8 - 0.7 * first + 0.4 * second) * data.x.to_numpy()
    )
    assert_allclose(data.share, by_monte_carlo(utility), rtol=0.005)


def test_a_categorical_term_has_one_sigma_and_a_draw_for_each_level():
    agents = pd.DataFrame({"income": [-1.0, 1.0], "weight": [0.25, 0.75]})
    params = {"sigma[C(a)]": 1.5, "pi[Intercept:income]": 0.6}
    data = one_market(params, random="C(a)", demographics={"Intercept": "income"}, agents=agents, draws=2048)
    rng = np.random.default_rng(0)
    taste = 1.5 * rng.normal(size=(400_000, 3))[:, data.a] + 0.6 * rng.choice([-1, 1], (400_000, 1), p=[0.25, 0.75])
    assert_allclose(data.share, by_monte_carlo((-0.5 - 1.2 * data.price + 0.8 * data.x).to_numpy() + taste), rtol=0.01)


@pytest.mark.expects("perfect-first-stage")
@pytest.mark.long
def test_a_lognormal_price_coefficient_is_recovered():
    truth, formula = LINEAR | {"sigma[price]": 0.4}, f"share ~ price + x | {RIVALS}"
    tastes = {"random": "price", "lognormal": "price", "integration": "hermite", "draws": 5}
    data = br.BLP.simulate(formula, products(300, noise=0.05), params=truth, xi="xi", cost="cost", **tastes)
    res = br.BLP(formula, data, **tastes).fit()
    assert res.converged and ((res.params - pd.Series(truth)).abs() < 3 * res.bse).all()
    assert res.bse.div(res.bootstrap(lambda fit: fit.params, reps=30).bse).between(0.6, 1.6).all()
    assert_allclose(br.BLP(formula, data, **tastes).fit(fixed=truth).resid, data.xi, atol=1e-9)


def test_without_tastes_it_is_logit():
    case = BY_NAME["logit"]
    res = br.BLP(case.formula, case.data(), absorb="product").fit(steps=2, cluster="market")
    logit = case.model(absorb="product").fit(steps=2, cluster="market")
    assert_allclose(res.params, logit.params, rtol=1e-9)
    assert_allclose(res.bse, logit.bse, rtol=1e-9)


def test_a_random_coefficient_on_log_price():
    case = BY_NAME["blp"]
    data, fixed = case.data(), {"log(price)": -4.0, "sigma[log(price)]": 0.5}
    res = case.model(data, "share ~ log(price) + x", random="log(price)").fit(fixed=fixed)
    rows = data[data.market == 3]
    up, down = (
        res.predict(rows.assign(price=rows.price * np.exp(step * np.eye(len(rows))[0]))) for step in (1e-5, -1e-5)
    )
    assert_allclose(res.elasticities(3).iloc[:, 0], np.log(up / down) / 2e-5, atol=1e-7)


@pytest.mark.expects("constraints-bind", "weak-instruments")
@pytest.mark.parametrize("constrained", [False, True])
def test_a_sigma_of_zero_is_a_result_and_not_a_failure(constrained):
    case, tastes = BY_NAME["logit"], {"random": "x + w + sugar", "integration": "hermite", "draws": 3}
    res = br.BLP(f"share ~ price + x | {RIVALS}", case.data(), **tastes).fit(constrained=constrained)
    assert res.converged and res.params.filter(like="sigma").min() == pytest.approx(0, abs=1e-3)
    assert (res.params.filter(like="sigma") >= 0).all() and np.isfinite(res.bse).all()


def test_consumers_who_like_high_prices_are_counted():
    with pytest.warns(br.InvalidModelWarning, match="for 17% of consumers"):
        BY_NAME["blp"].model().fit(fixed={"price": -1.2, "sigma[price]": 1.0})


def test_threads_give_the_same_fit(monkeypatch):
    monkeypatch.setattr("bundlereg.data.groups.BATCH_BUDGET", 2**12)
    model = BY_NAME["blp"].model()
    assert_allclose(model.fit(n_jobs=2).params, model.fit().params, rtol=1e-12)


@pytest.mark.expects("dependent-rows", "j-rejects")
def test_a_sigma_near_zero_with_the_default_draws():
    formula = "share ~ price | " + " + ".join(f"z{k}" for k in range(20))
    data = br.datasets.load("nevo")
    res, logit = (
        br.BLP(formula, data, absorb="product", random="price").fit(),
        br.Logit(formula, data, absorb="product").fit(),
    )
    assert res.converged and abs(res.params["sigma[price]"]) < 0.01
    assert res.params["price"] == pytest.approx(logit.params["price"])


def test_an_unknown_argument_gets_the_nearest_name():
    with pytest.raises(br.DataError, match="Did you mean 'agents'"):
        BY_NAME["blp"].model(agent_data=None)
