"""Regression weights and `explain_effects`, against linearmodels and against dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME, CASES, LINEAR, products

LOGIT = BY_NAME["logit"]


@pytest.mark.parametrize("absorb", [[], ["product"], ["product", "market"]])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"cov_type": "nonrobust"}, {"cov_type": "unadjusted", "debiased": True}),
        ({"cluster": "market"}, {"cov_type": "clustered", "debiased": True}),
    ],
)
def test_weights_agree_with_linearmodels(absorb, ours, theirs):
    data = LOGIT.data().query("market < 40").eval("people = 1 + sugar")
    res = br.Logit("share ~ price + x | w + I(w^2)", data, absorb=absorb, weights="people").fit(**ours)
    data["y"] = np.log(data.share / (1 - data.groupby("market").share.transform("sum")))
    formula = "y ~ 1 + x + [price ~ w + I(w**2)]" + "".join(f" + C({name})" for name in absorb)
    peer = IV2SLS.from_formula(formula, data, weights=data.people).fit(
        **theirs, **({"clusters": data.market} if "cluster" in ours else {})
    )
    assert_allclose(res.params, peer.params[res.params.index], rtol=1e-8)
    assert_allclose(res.bse, peer.std_errors[res.params.index], rtol=1e-7)
    assert_allclose(res.resid, peer.resids, atol=1e-8)
    assert_allclose(res.iv.params[res.params.index], res.params, rtol=1e-8)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_equal_weights_change_nothing(case):
    res, plain = case.model(case.data().assign(people=7), weights="people").fit(**case.options), case.fit()
    assert_allclose(res.params, plain.params, atol=1e-6)
    assert_allclose(res.bse, plain.bse, rtol=1e-4)


@pytest.mark.expects("missing-values")
def test_bad_weights():
    data = LOGIT.data()
    with pytest.raises(br.DataError, match="not a number from zero up in 1 row"):
        LOGIT.model(data.assign(people=np.where(data.index == 3, -1, 1)), weights="people")
    with pytest.warns(br.DataWarning, match="2 rows with a zero or missing weight"):
        res = LOGIT.model(data.assign(people=[0, np.nan, *np.ones(len(data) - 2)]), weights="people").fit()
    assert_allclose(res.params, LOGIT.fit(data.assign(w=data.w.mask(data.index < 2))).params)


@pytest.mark.expects(
    "dependent-rows", "invalid-parameters", "rising-demand", "unexplained-effects", "weak-instruments", "j-rejects"
)
@pytest.mark.parametrize("options", [{}, {"cov_type": "nonrobust"}])
@pytest.mark.parametrize(("kind", "arguments"), [(br.Logit, {}), (br.NestedLogit, {"nests": "mushy"})])
def test_explained_effects_are_gls_on_the_dummies(kind, arguments, options):
    nevo, instruments = br.datasets.load("nevo"), " + ".join(f"z{k}" for k in range(20))
    absorbed = kind(f"share ~ price | {instruments}", nevo, absorb="product", **arguments).fit(**options)
    dummies = kind(f"share ~ 0 + C(product) + price | {instruments}", nevo, **arguments).fit(**options)
    names, x = dummies.params.index[:24], sm.add_constant(nevo.groupby("product")[["sugar", "mushy"]].first())
    peer = sm.GLS(dummies.params[names].to_numpy(), x, dummies.cov_params().loc[names, names].to_numpy()).fit()
    found = absorbed.explain_effects("sugar + mushy")
    assert ("unexplained-effects" in found.notes.codes) == (found.test.pvalue < 0.01)
    assert_allclose(found.params, peer.params, rtol=1e-4)
    assert_allclose(found.bse, peer.bse / np.sqrt(peer.scale), rtol=1e-4)
    assert found.test.statistic == pytest.approx(peer.ssr, rel=1e-4) and "sugar" in str(found)


@pytest.mark.expects("dependent-rows", "few-clusters-for-instruments", "unexplained-effects")
def test_after_clustering_they_are_least_squares_on_the_dummies_with_a_sandwich():
    nevo, instruments = br.datasets.load("nevo"), " + ".join(f"z{k}" for k in range(20))
    absorbed = br.Logit(f"share ~ price | {instruments}", nevo, absorb="product").fit(cluster="market")
    dummies = br.Logit(f"share ~ 0 + C(product) + price | {instruments}", nevo).fit(cluster="market")
    names, x = dummies.params.index[:24], sm.add_constant(nevo.groupby("product")[["sugar", "mushy"]].first())
    effects, covariance = dummies.params[names].to_numpy(), dummies.cov_params().loc[names, names].to_numpy()
    peer = sm.OLS(effects, x).fit()
    projection = peer.model.pinv_wexog
    found = absorbed.explain_effects("sugar + mushy")
    assert_allclose(found.params, peer.params, rtol=1e-6)
    assert_allclose(found.bse**2, np.diag(projection @ covariance @ projection.T), rtol=1e-4)
    assert found.test.statistic == pytest.approx(sm.GLS(effects, x, covariance).fit().ssr, rel=1e-4)
    # Scatter dwarfs the sampling error here, so allowing for it gives nearly the regression's own intervals.
    with_scatter = absorbed.explain_effects("sugar + mushy", spread=True)
    assert_allclose(with_scatter.conf_int().loc["sugar"], peer.conf_int().loc["sugar"], atol=0.1 * peer.bse["sugar"])
    by_product = absorbed.with_errors(cluster="product").explain_effects("sugar + mushy")
    assert "allow for scatter" in by_product.notes[0] and np.isnan(by_product.test.pvalue)
    assert by_product.bse["sugar"] == pytest.approx(peer.bse["sugar"], rel=0.1)


@pytest.mark.expects("few-clusters", "few-clusters-for-instruments")
def test_effects_within_coarser_clusters_are_not_explained():
    with pytest.raises(br.DataError, match=r"after `fit\(cluster='product'\)`"):
        LOGIT.model(absorb="product").fit(cluster="firm").explain_effects("1")


@pytest.mark.expects("small-cells")
@pytest.mark.parametrize("name", ["logit", "blp", "bounds", pytest.param("counts", marks=pytest.mark.long)])
@pytest.mark.parametrize("absorb", ["product", ["b", "product"]])
def test_explained_effects_recover_a_characteristic(name, absorb):
    case, data = BY_NAME[name], BY_NAME[name].data().query("market < 70")
    data["fibre"] = np.sqrt(pd.factorize(data["product"], sort=True)[0])
    data = case.kind.simulate(
        "share ~ price + x + fibre",
        data,
        params=case.truth | {"fibre": 0.2},
        xi="xi",
        **case.arguments | case.simulation,
    )
    found = case.model(data, absorb=absorb).fit(None, reps=20).explain_effects("fibre", spread=True)
    assert abs(found.params["fibre"] - 0.2) < 4 * found.bse["fibre"] < 0.15


@pytest.mark.expects("constraints-bind")
def test_explained_effects_have_the_errors_of_dummies_where_a_deviation_is_zero():
    data = products(seed=1).assign(fibre=lambda of: np.sqrt(pd.factorize(of["product"], sort=True)[0]))
    data = br.Logit.simulate("share ~ price + x + fibre", data, params=LINEAR | {"fibre": 0.2}, xi="xi", cost="cost")
    terms, tastes = "price + x | w + blp(x, w) + I(w^2)", {"random": "price", "integration": "hermite", "draws": 5}
    absorbed = br.BLP(f"share ~ {terms}", data, absorb="product", **tastes).fit(constrained=True)
    dummies = br.BLP(f"share ~ 0 + C(product) + {terms}", data, **tastes).fit(constrained=True)
    names, x = dummies.params.index[:12], sm.add_constant(data.groupby("product")[["fibre"]].first())
    peer = sm.GLS(dummies.params[names].to_numpy(), x, dummies.cov_params().loc[names, names].to_numpy()).fit()
    assert absorbed.params["sigma[price]"] == 0
    assert_allclose(absorbed.explain_effects("fibre").bse, peer.bse / np.sqrt(peer.scale), rtol=1e-4)


def test_what_cannot_be_explained():
    with pytest.raises(br.DataError, match="needs a fit with `absorb=`"):
        LOGIT.fit().explain_effects("a")
    with pytest.raises(br.DataError, match="varies within the levels"):
        LOGIT.fit(absorb="product").explain_effects("x")
