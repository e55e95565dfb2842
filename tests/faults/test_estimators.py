"""Fits whose estimator was not the one that the user had in mind."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.data.groups import Groups
from bundlereg.demand.bundles.menus import Menu
from bundlereg.demand.bundles.nested import NestedMenu
from tests.designs import textbook


def joint(cents, **arguments):
    data = textbook.two_nests().assign(price=lambda of: cents * of.price)
    supply = "cost ~ w | x + nest_sums(w, x)"
    return br.GNE(
        "share ~ price + x | w + nest_sums(w, x)", data, nests=["seg", "tier"], supply=supply, **arguments
    ).fit()


def test_a_joint_fit_is_the_same_in_cents():
    dollars, cents = joint(1), joint(100)
    assert_allclose(100 * cents.params["price"], dollars.params["price"], rtol=1e-6)
    assert_allclose(cents.tvalues, dollars.tvalues, rtol=1e-4)
    assert dollars.params["price"] == pytest.approx(-1.52, abs=0.01)
    with pytest.warns(br.InvalidModelWarning, match="5 of 3,000 recovered costs"):
        assert cents.counterfactual(merge=[0, 2]).effects.percent.iloc[0] == pytest.approx(3.95, abs=0.05)
    assert_allclose(joint(100, cost_unit=100).tvalues, joint(1, cost_unit=1).tvalues, rtol=1e-4)


@pytest.mark.parametrize("regressors", ["price + adv", "price + adv + price:adv"])
def test_optimal_instruments_replace_every_endogenous_regressor(regressors):
    truth = {"Intercept": 1, "price": -1, "adv": 1, "rho[seg]": 0.5}
    data = br.NestedLogit.simulate("share ~ price + adv", textbook.products(), xi="xi", nests="seg", params=truth)
    first = br.NestedLogit(f"share ~ 1 | {regressors} ~ w * z + nest_sums(w, z)", data, nests="seg").fit()
    res = first.with_optimal_instruments().fit()
    assert all(abs(res.params[name] - value) < 2.5 * res.bse[name] for name, value in truth.items())
    assert res.bse["rho[seg]"] < first.bse["rho[seg]"]


def noisy(data):
    noise = np.random.default_rng(0).normal(size=(len(data), 30))
    return data.assign(**{f"n{k}": column for k, column in enumerate(noise.T)}), " + ".join(f"n{k}" for k in range(30))


def test_fitted_instruments_are_as_strong_as_those_behind_them(reference):
    cars, instruments = noisy(reference("european_cars").eval("share = qu / (pop / 4)"))
    with pytest.warns(br.BundleRegWarning):
        first = br.Logit(f"share ~ princ | {instruments}", cars, market=["country", "year"], price="princ").fit()
        res = first.with_optimal_instruments().fit()
        again = res.with_optimal_instruments().fit()
    for fit in (first, res, again):
        assert "weak-instruments" in fit.notes.codes
        assert fit.first_stage.conditional_f["princ"] == pytest.approx(0.8, abs=0.05)


@pytest.mark.expects("weak-instruments")
def test_the_lasso_is_as_strong_as_the_columns_that_it_chose():
    data, arguments, _ = br.datasets.simulated("FIL")
    model = br.FIL("share ~ price | hausman_iv", data.query("period < 20"), absorb="brand", lasso=True, **arguments)
    res, design = model.fit(steps=1, constrained=False), model.internals.sample.design
    chosen = {f"c{k}": column for k, column in enumerate(design.sources.columns.values())}
    formula, frame = "share ~ price | " + " + ".join(chosen), data.query("period < 20").assign(**chosen)
    direct = br.FIL(formula, frame, absorb="brand", **arguments).fit(steps=1, constrained=False)
    assert_allclose(res.params, direct.params, atol=3 * direct.bse.max())
    assert (res.first_stage.conditional_f <= direct.first_stage.conditional_f * (1 + 1e-6)).all()
    assert_allclose(res.first_stage.conditional_f["price"], direct.first_stage.conditional_f["price"], rtol=1e-6)


def test_optimal_instruments_are_not_taken_for_price():
    formula = "share ~ price | " + " + ".join(f"z{k}" for k in range(20))
    res = br.Logit(formula, br.datasets.load("nevo"), absorb="product").fit(cluster="market")
    assert res.with_optimal_instruments().fit().notes.codes == res.notes.codes


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("arguments", [{}, {"zeros": "counts", "size": "n"}, {"supply": "cost ~ w | z"}], ids=str)
def test_a_binding_constraint_is_tested_as_a_held_parameter_is(arguments, steps):
    data, nests = textbook.products().assign(tier=textbook.ROW % 3, n=1e9), ["seg", "tier"]
    truth = {"Intercept": 1, "price": -1, "z": 1, "mu[seg]": 0.4, "mu[tier]": -0.3}
    data = br.GNE.simulate("share ~ price + z", data, xi="xi", nests=nests, params=truth)
    model = br.GNE("share ~ price + z | w + nest_sums(w, z)", data, nests=nests, **arguments)
    with pytest.warns(br.BundleRegWarning):
        bound, held = model.fit(constrained=True, steps=steps), model.fit(fixed={"mu[tier]": 0}, steps=steps)
    assert {"constraints-bind", "restrictions-rejected"} <= set(bound.notes.codes)
    assert bound.overidentification.df == held.overidentification.df
    assert bound.overidentification.statistic == pytest.approx(held.overidentification.statistic, rel=1e-3)
    assert bound.overidentification.pvalue < 1e-6


def test_output_is_endogenous_in_a_cost_equation():
    def fit(supply, formula="share ~ price + z | w"):
        data = textbook.rising().eval("units = 1000 * share").assign(people=1000)
        return br.Logit(formula, data, supply=supply).fit()

    res = fit("cost ~ w + share | z")
    assert_allclose(res.params, fit("cost ~ w | share ~ z").params[res.params.index], rtol=1e-6)
    assert res.params["supply[share]"] == pytest.approx(1.78, abs=0.01) and not res.notes.codes
    in_units = fit("cost ~ w + units | z", "I(units / people) ~ price + z | w")
    assert_allclose(1000 * in_units.params["supply[units]"], res.params["supply[share]"], rtol=1e-6)
    with pytest.warns(br.InvalidModelWarning, match="holds each marginal cost"):
        res.counterfactual(merge=[0, 1], markets=0)
    for supply in ("cost ~ w + share", "cost ~ w + log(units) | z"):
        with pytest.warns(br.BundleRegWarning):
            assert "exogenous-output" in fit(supply).notes.codes


def test_a_nested_menu_gives_the_same_choices_in_the_markets_that_are_taken():
    """The inversion goes on in the markets that are left, which may have fewer nests than those that it has solved."""
    level, batch = np.array([0, 1, 2, 0, 0, 1]), next(iter(Groups.of(np.repeat([0, 1], 3)).batches()))
    menu = NestedMenu.of(Menu(batch.mask, np.zeros((2, 0, 1), int), np.zeros((2, 0))), batch, level, rho=0.5)
    odds, second = menu.odds(np.random.default_rng(0).normal(size=(2, 3, 4))), np.array([1])
    shift, weights = np.zeros((2, 3)), np.full((2, 4), 0.25)
    taken = menu.take(second).choose(odds.take(second), shift[second], weights[second])
    assert_allclose(taken.shares, menu.choose(odds, shift, weights).shares[second])


def by_income(model, incomes, data=None, **arguments):
    """Every market has the same consumers, so at zero the objective has no slope in their `pi`."""
    data = br.datasets.simulated("BLP").data if data is None else data
    tastes = {"demographics": {"price": "income"}, "agents": pd.DataFrame({"income": incomes})}
    return model("share ~ price | hausman_iv", data, absorb="product", **tastes, **arguments)


@pytest.mark.long
@pytest.mark.parametrize("mean", [0, 2])
def test_a_trait_with_one_mean_in_all_markets_leaves_its_start_of_zero(mean):
    model = by_income(br.BLP, mean + np.linspace(-1, 1, 10))
    res = model.fit()
    assert res.converged and res.params["pi[price:income]"] == pytest.approx(0.489, abs=1e-3)
    assert_allclose(res.params, model.fit(start={"pi[price:income]": 0.3}).params, rtol=1e-6)
    assert "do not tell the sign of pi[price:income]" in " ".join(res.notes)


@pytest.mark.long
@pytest.mark.expects("weak-cells")
def test_the_bounds_leave_a_start_of_zero_too():
    data = br.datasets.simulated("BLP").data.assign(n=100_000, share=lambda of: of.share.round(5))
    model = by_income(br.ZeroShareBounds, np.linspace(-1, 1, 10), data, size="n")
    assert_allclose(model.fit(None).params, model.fit(None, start={"pi[price:income]": 0.3}).params, rtol=1e-3)
