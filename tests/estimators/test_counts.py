"""Count moments, against known truths, Poisson regression and a direct solution of the moments."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import bundlereg as br
from bundlereg.estimators.counts.setup import CountSetup
from tests import brute
from tests.cases import BY_NAME, products, random_baskets
from tests.designs import sparse_designs as designs

COUNTS = {"zeros": "counts", "size": "n"}
TWO_GROUPS = {"group": "home", "size": "trips", "zeros": "counts"}


def problem_of(res):
    estimator, options = res.internals.estimator, res.internals.estimate.options
    form = estimator.family.count_form()
    setup = CountSetup.of(estimator.sample, estimator.family, form, options, estimator.regression(options))
    return setup, setup.problem(form, options.errors)


@pytest.mark.expects("dependent-rows", "weak-instruments")
@pytest.mark.parametrize("absorb", [None, ["product", "market"]])
@pytest.mark.parametrize("name", ["logit", "nested", "gne", "gne-terms", "ponl"])
def test_exact_shares_without_xi_give_the_truth(name, absorb):
    case, data = BY_NAME[name], products(40).assign(n=500).eval("price = cost + 1")
    arguments = case.arguments | ({"bundles": random_baskets(data)} if name == "ponl" else {})
    data = case.kind.simulate(case.formula, data, params=case.truth, **arguments)
    if name == "ponl":
        data, arguments["bundles"] = data
    res = case.kind(case.formula, data, absorb=absorb, **arguments | COUNTS).fit()
    assert res.converged
    assert_allclose(res.params, pd.Series(case.truth)[res.params.index], atol=1e-7)
    assert_allclose(res.predict(), data.share, rtol=1e-8)


@pytest.mark.expects("invalid-parameters")
def test_the_estimate_and_its_errors_are_those_of_the_moments_written_out():
    data = designs.logit(0, 60, 300, spread=0.5, mu=0.3)
    data = data.assign(z=data.groupby(["market", "segment"]).w.transform("sum") - data.w)
    res = br.GNE("share ~ price + x | w + z", data, nests="segment", absorb="product", **COUNTS).fit()
    weights, dummies = problem_of(res)[1].weights, pd.get_dummies(data["product"]).to_numpy(float)
    outside, nest = (
        1 - data.groupby("market").share.transform("sum"),
        data.groupby(["market", "segment"]).share.transform("sum"),
    )
    nest, z = nest.where(nest > 0, 1), np.column_stack([data[["x", "w", "z"]], dummies]) * weights[:, None]

    def rows(params):
        own, utility = 1 - params[2], data[["price", "x"]] @ params[:2] + dummies @ params[3:]
        power = params[2] / own
        u = (
            data.share
            / outside
            * (nest / outside) ** power
            * np.exp(-utility / own - power * (1 + power) / (2 * 300 * nest))
        )
        return z * (u.to_numpy() - 1)[:, None]

    found = optimize.root(
        lambda params: rows(params).sum(axis=0), np.append([-1, 0.5, 0.3], np.full(50, -3.0)), method="lm"
    ).x
    assert np.abs(rows(found).sum(axis=0)).max() < 1e-6
    assert_allclose(res.params, found[:3], atol=1e-6)
    bread = np.linalg.inv(brute.jacobian(lambda params: rows(params).sum(axis=0), found))
    # The two differ in whether the effects' part of each score is taken at u or at its mean.
    assert_allclose(res.bse, np.sqrt(np.diag(bread @ rows(found).T @ rows(found) @ bread.T))[:3], rtol=0.1)


def test_without_xi_or_instruments_it_is_near_poisson_regression():
    table = designs.shelf(0, 60, 50, noise=0).assign(n=1000)
    data = br.Logit.simulate("share ~ price + x", table, params={"Intercept": -5, "price": -1, "x": 0.5}, size="n")
    res, outside = (
        br.Logit("share ~ price + x", data, **COUNTS).fit(),
        1 - data.groupby("market").share.transform("sum"),
    )
    peer = sm.GLM(
        1000 * data.share,
        sm.add_constant(data[["price", "x"]]),
        sm.families.Poisson(),
        exposure=1000 * outside.to_numpy(),
    ).fit(cov_type="HC0")
    assert (np.abs(res.params.to_numpy() - peer.params) < 0.2 * peer.bse).all()
    assert_allclose(res.bse, peer.bse, rtol=0.05)


@pytest.mark.long
def test_estimated_effects_do_not_bias_it():
    fits = [
        br.Logit(designs.LOGIT, designs.logit(seed, 10, 150, 1), absorb="product", **COUNTS).fit() for seed in range(40)
    ]
    slopes = np.array([res.params["price"] for res in fits])
    assert abs(slopes.mean() + 1) < 3 * slopes.std() / np.sqrt(40) < 0.08


@pytest.fixture(scope="module")
def receipts():
    return designs.receipts(0, 150, (356, 1094), products=12)


@pytest.mark.expects("baskets-seen-once", "invalid-parameters", "negative-costs", "inelastic-demand")
@pytest.mark.long
def test_receipts_with_groups_several_lambdas_and_two_effects(receipts):
    data, bundles = receipts
    arguments = {"bundles": bundles, "nesting": "home", "absorb": ["product:home", "market"]} | TWO_GROUPS
    model = br.PONL(designs.RECEIPTS, data, **arguments)
    res = model.fit(cluster="market")
    assert res.converged and res.nobs == len(data) and br.IdentificationWarning not in res.notes.warned.values()
    assert (np.abs(res.params - [-1, 0.88, 0.88]) < 3 * res.bse).all()
    setup, problem = problem_of(res)
    params = np.zeros(len(setup.reported))
    params[setup.reported] = res.params
    slopes = brute.jacobian(lambda point: -problem.basis.T @ problem.residuals(point), params)
    assert_allclose(problem.linearised(params).slopes, slopes, atol=1e-5)
    unsold = data.share == 0
    assert (
        np.isfinite([res.own_elasticities(), res.costs(), res.mean_utility]).all() and (res.predict()[unsold] > 0).all()
    )
    assert res.counterfactual(pricing="linear", markets=[0, 1]).effects.percent["quantity", "all"] < 0
    with pytest.warns(br.IdentificationWarning, match="towards zero.*`zeros='counts'`"):
        usual = br.PONL(designs.RECEIPTS, data, **arguments | {"zeros": "raise"}).fit()
    assert usual.params["price"] > -0.6


def test_c2sls_does_not_warn_of_large_counts():
    data, bundles = designs.receipts(0, 30, (200_000,), products=6)
    assert (
        not br.PONL("share ~ price | w", data, bundles=bundles, size="trips").fit(fixed={"lambda": 0.88}).notes.warned
    )


@pytest.mark.expects("invalid-parameters")
@pytest.mark.long
@pytest.mark.parametrize("absorb", [None, ["product", "market"]])
def test_options_of_the_fit(absorb):
    data = designs.logit(1, 100, 3000, spread=0.5 if absorb else 0, mu=0.3)
    model = br.GNE(f"{designs.LOGIT} + nest_sums(x, w)", data, nests=["segment", "firm"], absorb=absorb, **COUNTS)
    res, two, drawn = model.fit(), model.fit(steps=2), model.fit("bootstrap", reps=20)
    assert res.overidentification.pvalue > 0.01 and two.overidentification.pvalue > 0.01
    assert ((two.params - res.params).abs() < res.bse).all() and (drawn.bse / res.bse).between(0.5, 2).all()
    # With one moment for each parameter left, holding one at its estimate leaves the others as they are.
    exact = br.GNE(f"{designs.LOGIT} + cost_sums(w)", data, nests="segment", absorb=absorb, **COUNTS)
    free = exact.fit()
    assert ((exact.fit(fixed={"x": free.params["x"]}).params - free.params).abs() < 1e-6).all()
    assert_allclose(exact.fit(fixed=free.params).resid, free.resid, atol=1e-8)


@pytest.mark.expects("dependent-rows", "invalid-parameters", "restrictions-rejected")
def test_a_constraint_binds():
    data = designs.logit(0, 60, 2000, mu=-0.3)
    model = br.GNE(designs.LOGIT, data, nests="segment", **COUNTS)
    assert model.fit().params["mu[segment]"] < -0.1
    with pytest.warns(br.IdentificationWarning, match=r"bind: mu\[segment\] >= 0"):
        res = model.fit(constrained=True)
    assert res.converged and res.params["mu[segment]"] == pytest.approx(0, abs=1e-9)


@pytest.mark.expects("collinear-regressors")
@pytest.mark.parametrize("unsold", [0, 7])
def test_a_product_that_never_sold_changes_nothing(unsold):
    data = designs.logit(0, 40, 400).query("product < 10")
    data = data.assign(share=data.share.mask(data["product"] == unsold, 0))
    expected = br.Logit(designs.LOGIT, data[data["product"] != unsold], absorb="product", **COUNTS).fit().params
    for formula, absorb in ((designs.LOGIT, "product"), ("share ~ price + x + C(product) | w", None)):
        res = br.Logit(formula, data, absorb=absorb, **COUNTS).fit()
        assert_allclose(res.params[expected.index], expected, rtol=2e-3)
        assert 0 < 400 * res.predict()[data["product"] == unsold].sum() < 1


@pytest.mark.expects("set-identified")
@pytest.mark.parametrize("mu", [0, 0.3])
@pytest.mark.parametrize("kind", ["counts", "bounds", "shrunken bounds"])
def test_a_price_cut_on_unsold_products(kind, mu):
    data, truth = designs.logit(0, 100, 1000, 0.5, mu), {"Intercept": -3.0, "price": -1.0, "x": 0.5, "mu[segment]": mu}
    cut, unsold = data.assign(price=data.price.where(data.share > 0, data.price - 1)), data.share == 0
    true = br.GNE.simulate(designs.LOGIT, cut, params=truth, xi="xi", nests="segment").share
    arguments = {"nests": "segment", "absorb": "product", "size": "n"}
    model = (
        br.GNE(designs.LOGIT, data, zeros="counts", **arguments)
        if kind == "counts"
        else br.ZeroShareBounds(designs.LOGIT, data, shrink=True if "shrunken" in kind else None, **arguments)
    )
    res = model.fit(None, fixed={"price": -1, "mu[segment]": mu})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert res.predict(cut)[unsold].sum() == pytest.approx(true[unsold].sum(), rel=0.15)
    assert res.predict().sum() == pytest.approx(data.share.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: br.Logit(designs.LOGIT, data, zeros="counts"), "needs the number of potential consumers"),
        (lambda data: br.FIL(designs.LOGIT, data, proximity="x", **COUNTS), "is for `Logit`"),
        (lambda data: br.BLP(designs.LOGIT, data, random="x", **COUNTS), "is for `Logit`"),
        (lambda data: br.Logit(designs.LOGIT, data, **COUNTS).fit("nonrobust"), "robust or clustered"),
    ],
)
def test_what_it_refuses(call, message):
    with pytest.raises(br.DataError, match=message):
        call(designs.logit(0, 5, 200))


def test_shrunken_shares_leave_an_outside_good():
    table = designs.shelf(0, 80, 50).assign(n=60)
    data = br.Logit.simulate(designs.LOGIT, table, params={"Intercept": 1, "price": -1, "x": 0.5}, xi="xi", size="n")
    data = data[data.groupby("market").share.transform("sum") < 0.999]
    with pytest.warns(br.IdentificationWarning, match="Fewer than 20 consumers"):
        res = br.Logit(designs.LOGIT, data, **COUNTS).fit()
    assert res.predict().groupby(data.market).sum().max() < 1


def test_sampled_sales_do_not_follow_a_column_drawn_with_the_same_seed():
    data = pd.DataFrame(
        {"market": np.arange(4000) // 40, "n": 200, "price": np.random.default_rng(0).uniform(1, 8, 4000)}
    )
    given = {"params": {"Intercept": -3, "price": -1}, "size": "n", "seed": 0}
    drawn, exact = (
        br.Logit.simulate("share ~ price", data, sample=flag, **given).share.sum() for flag in (True, False)
    )
    assert drawn == pytest.approx(exact, rel=0.1)
    data["product"], given["params"]["lambda"] = data.index % 40, 0.8
    given["bundles"] = pd.DataFrame({"market": [99], "bundle": [(0, 1)]})
    drawn, exact = (
        br.PONL.simulate("share ~ price", data, sample=flag, **given).data.share.sum() for flag in (True, False)
    )
    assert drawn == pytest.approx(exact, rel=0.1)


@pytest.mark.expects("invalid-parameters", "missing-values", "weak-instruments")
@pytest.mark.long
def test_a_search_in_which_lambda_runs_away_stops_and_says_so():
    purchases, trips = (br.datasets.load(f"soft_drinks_{part}") for part in ("purchases", "trips"))
    data, bundles = br.baskets(purchases, trips, group="group")
    last = data[["market", "group", "product"]].assign(market=data.market + 1, last_price=data.price)
    arguments = {"bundles": bundles, "group": "group", "size": "trips", "absorb": ["product:group", "market"]}
    model = br.PONL("share ~ price | last_price", data.merge(last, how="left"), zeros="counts", **arguments)
    with pytest.warns(br.ConvergenceWarning, match="stopped short"):
        res = model.fit()
    assert not res.converged and res.glance().rounds[0] < 15


@pytest.mark.long
def test_a_fixed_parameter_does_not_take_the_variance_of_an_offset():
    sim = br.datasets.simulated("PONL")
    formula = "share ~ price | hausman_iv + cost_sums(hausman_iv)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BundleRegWarning)  # the brands' effects are left out, to need offsets
        model = br.PONL(formula, sim.data, zeros="counts", nesting="firm", **sim.arguments)
        res = model.fit(fixed=dict.fromkeys(model.own_names, 0.7))
    assert len(res.internals.estimate.bread) > len(["Intercept", "price"])
    assert not res.cov_params()[list(model.own_names)].to_numpy().any()
