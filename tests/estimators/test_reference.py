"""Five problems against the figures of PyBLP 1.3 on the same files."""

import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.designs import reference


def check(res, objective, expected):
    assert res.converged
    assert_allclose(res.objective, objective, rtol=1e-6, atol=1e-9)
    for name, (value, *error) in expected.items():
        assert_allclose(res.params[name], value, rtol=1e-4)
        assert_allclose([res.bse[name]] * len(error), error, rtol=2e-4)


@pytest.mark.expects("dependent-rows", "blocks-disagree", "weak-instruments")
@pytest.mark.long
def test_berry_levinsohn_and_pakes():
    model, options = reference.blp_1995()
    res = model.fit(**options)
    sigma = dict(zip(model.own_names, [[2.02535], [6.10035], [3.95553], [0.25351], [1.90847], [-44.8430, 9.2171]]))
    check(res, 497.33566, sigma | {"supply[Intercept]": (2.76027, 0.11559)})
    assert_allclose(res.own_elasticities().mean(), -3.927629, rtol=1e-5)
    assert "floor of 0.001" not in " ".join(res.notes.warned)


@pytest.mark.expects("dependent-rows", "instrument-mirrors-price", "weak-instruments")
def test_nevo_with_optimal_instruments():
    model, options = reference.nevo_2000()
    check(model.fit(**options).with_optimal_instruments().fit(), 0, {"price": (-31.40334, 4.52685)})


@pytest.mark.expects("dependent-rows", "unused-nodes", "weak-instruments")
def test_nested_nevo():
    model, options = reference.nested_nevo()
    check(model.fit(**options), 55.260691, {"rho[mushy]": (0.718453, 0.086977), "price": (-10.16248, 2.12389)})


@pytest.mark.expects("dependent-rows", "blocks-disagree")
def test_logit_with_supply_from_the_default_start():
    model, options = reference.logit_with_supply()
    check(model.fit(**options | {"steps": 1}), 650.954318, {})
    check(model.fit(**options), 256.519793, {"price": (-0.305247, 0.017164)})


@pytest.mark.expects("dependent-rows", "blocks-disagree", "not-converged", "weak-instruments")
def test_a_false_minimum_among_floored_costs_is_reported():
    model, options = reference.logit_with_supply()
    with pytest.warns(br.InvalidModelWarning, match="So many costs are at `cost_floor`"):
        res = model.fit(**options | {"steps": 1, "start": {"price": -0.12}})
    assert res.objective > 651


@pytest.mark.expects("dependent-rows", "blocks-disagree", "exogenous-output", "constant-costs")
@pytest.mark.long
def test_petrin():
    model, options = reference.petrin_2002()
    res = model.fit(**options)
    prices = dict(zip(model.own_names[6:], [(3.85572, 0.35873), [12.05981], [23.79291]]))
    check(res, 182.719590, prices)
    cf = res.counterfactual(remove="mi", markets=1984)
    households = br.datasets.load("petrin").query("year == 1984").households.iloc[0]
    assert_allclose(-households * cf.effects.change["consumer surplus", "all"], 425.908, rtol=1e-4)
