import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from scipy import optimize

import bundlereg as br
from tests.cases import BY_NAME

FORMULA = "share ~ price + x | w + z1 + z2 + z3"
NAMES = ["price", "x", "mu[a]"]
COVARIANCES = [
    ({}, {"cov_type": "robust"}),
    ({"cov_type": "HC1"}, {"cov_type": "robust", "debiased": True}),
    ({"cov_type": "nonrobust"}, {"cov_type": "unadjusted", "debiased": True}),
    ({"cluster": "market"}, {"cov_type": "clustered", "debiased": True}),
]


@pytest.fixture
def data():
    data = BY_NAME["gne"].data()
    nest = data.groupby(["market", "a"])
    data["y"] = np.log(data.share / (1 - data.groupby("market").share.transform("sum")))
    data["mu[a]"] = np.log(data.share / nest.share.transform("sum"))
    data["z1"], data["z2"], data["z3"] = nest.x.transform("size"), nest.x.transform("sum"), nest.w.transform("sum")
    data["half"], data["season"] = data.market % 2, data.market % 4
    data["side"] = data.half * 10 + data.c  # with `season`, falls into two unconnected sets
    return data


def blocks(data, dummies=()):
    exogenous = data[["x"]].assign(Intercept=1.0)
    for name in dummies:
        for level, column in pd.get_dummies(data.groupby(name.split(":")).ngroup(), dtype=float).items():
            wider = exogenous.assign(**{f"{name}{level}": column})
            exogenous = wider if np.linalg.matrix_rank(wider.T @ wider) == wider.shape[1] else exogenous
    return data.y, exogenous, data[["price", "mu[a]"]], data[["w", "z1", "z2", "z3"]]


@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize(("ours", "theirs"), COVARIANCES)
@pytest.mark.parametrize("absorb", [[], ["product"], ["season", "side"], ["firm:b", "season", "side", "product"]])
def test_agrees_with_a_full_iv2sls_run_on_dummies(data, ours, theirs, absorb):
    res = br.GNE(FORMULA, data, nests="a", absorb=absorb).fit(**ours)
    peer = IV2SLS(*blocks(data, absorb)).fit(**theirs, **({"clusters": data.market} if "cluster" in ours else {}))
    assert_allclose(res.params[NAMES], peer.params[NAMES], rtol=1e-8)
    assert_allclose(res.bse[NAMES], peer.std_errors[NAMES], rtol=1e-8)
    assert_allclose(res.resid, peer.resids, atol=1e-8)
    assert_allclose(res.fittedvalues + res.resid, data.y)
    assert res.df_resid == peer.df_resid
    if "cluster" not in ours:
        assert_allclose(res.pvalues[NAMES], peer.pvalues[NAMES], atol=1e-10)
        assert_allclose(res.conf_int().loc[NAMES], peer.conf_int().loc[NAMES], rtol=1e-8)
    assert_allclose(res.iv.params[NAMES], peer.params[NAMES], rtol=1e-8)


def test_fixed_effects_add_up_to_mean_utility(data):
    res = br.GNE(FORMULA, data, nests="a", absorb=["product", "season"]).fit()
    effects = data["product"].map(res.fixed_effects["product"]) + data.season.map(res.fixed_effects["season"])
    assert_allclose(effects + data[NAMES] @ res.params[NAMES] + res.resid, data.y, atol=1e-9)


@pytest.mark.expects("dependent-rows")
def test_badly_scaled_and_nearly_collinear_columns_keep_their_digits(data):
    data["year"] = 1990 + data.market % 30
    raw = br.GNE(FORMULA.replace("+ x", "+ I(x * 1e8) + year + I(year^2)"), data, nests="a").fit()
    tame = br.GNE(FORMULA.replace("+ x", "+ x + poly(year, 2)"), data, nests="a").fit()
    assert_allclose(raw.params[["price", "mu[a]"]], tame.params[["price", "mu[a]"]], rtol=1e-8)
    assert_allclose(raw.bse[["price", "mu[a]"]], tame.bse[["price", "mu[a]"]], rtol=1e-8)


def test_two_way_clustering_agrees_with_statsmodels(data):
    res = br.Logit("share ~ price + x", data).fit(cluster=["market", "product"])
    groups = np.column_stack([data.market, pd.factorize(data["product"])[0]])
    peer = sm.OLS(data.y, sm.add_constant(data[["price", "x"]])).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(res.bse, peer.bse, rtol=1e-8)


@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize(("steps", "limit"), [(2, 2), ("iterate", 100)])
def test_gmm_agrees_with_linearmodels(data, steps, limit):
    res = br.GNE(FORMULA, data, nests="a").fit(steps=steps)
    peer = IVGMM(*blocks(data)).fit(iter_limit=limit, tol=1e-22)
    assert_allclose(res.params[NAMES], peer.params[NAMES], rtol=1e-8)
    assert_allclose(res.bse[NAMES], peer.std_errors[NAMES], rtol=1e-8)
    assert res.overidentification.statistic == pytest.approx(peer.j_stat.stat, rel=1e-7)


@pytest.mark.expects("dependent-rows")
def test_overidentification_after_one_step(data):
    model = br.GNE(FORMULA, data, nests="a")
    assert model.fit("nonrobust").overidentification.pvalue == pytest.approx(IV2SLS(*blocks(data)).fit().sargan.pval)
    assert model.fit().overidentification.statistic == pytest.approx(IVGMM(*blocks(data)).fit().j_stat.stat)
    assert br.Logit("share ~ price + x | w", data).fit().overidentification is None


@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_first_stage_follows_sanderson_and_windmeijer(data, cov_type):
    found = br.GNE(FORMULA, data, nests="a").fit(cov_type).first_stage
    _, exogenous, endogenous, instruments = blocks(data)
    for name in endogenous:

        def f(values):
            fit = sm.OLS(values, instruments.join(exogenous)).fit(cov_type=cov_type)
            return float(fit.f_test(np.eye(6)[:4]).fvalue)

        rest = IV2SLS(data[name], exogenous, endogenous.drop(columns=name), instruments).fit().resids
        assert found.f[name] == pytest.approx(f(data[name]))
        assert found.conditional_f[name] == pytest.approx(f(rest) * 4 / 3)


@pytest.mark.expects("extreme-elasticities")
def test_conditional_f_flags_instruments_that_move_terms_together(data):
    rng = np.random.default_rng(0)
    data["advert"] = 1.5 * data.w + rng.normal(0, 0.2, len(data))
    data["price"] = 1.5 * data.w + rng.normal(2, 0.2, len(data))
    with pytest.warns(br.IdentificationWarning, match="conditional F is below 10"):
        res = br.Logit("share ~ x + [price + advert ~ w + z1 + z2]", data).fit()
    assert (res.first_stage.f > 100).all() and (res.first_stage.conditional_f < 10).all()


def test_a_fixed_parameter_moves_to_the_left_side(data):
    res = br.GNE(FORMULA, data, nests="a").fit(fixed={"mu[a]": 0.4})
    y, exogenous, endogenous, instruments = blocks(data)
    peer = IV2SLS(y - 0.4 * data["mu[a]"], exogenous, endogenous[["price"]], instruments).fit()
    assert_allclose(res.params[peer.params.index], peer.params, rtol=1e-8)
    assert_allclose(res.bse[peer.params.index], peer.std_errors, rtol=1e-8)
    assert (res.params["mu[a]"], res.bse["mu[a]"]) == (0.4, 0)
    assert "fixed" in str(res.summary())


@pytest.mark.expects("invalid-parameters")
def test_the_constrained_fit_is_the_best_that_meets_the_constraints():
    model = BY_NAME["gne"].model(nests=["a", "b", "c", "kids", "firm"], formula="share ~ price + x | w + nest_sums(x)")
    names = ["mu[a]", "mu[b]", "mu[c]", "mu[kids]", "mu[firm]"]
    assert model.fit().params[names].min() < 0
    with pytest.warns(br.IdentificationWarning, match=r"constraints bind: mu\[.*\] >= 0"):
        res = model.fit(constrained=True)
    z = np.linalg.qr(np.column_stack([model.internals.sample.design.x[:, [0, 2]], model.internals.sample.design.z]))[0]
    slopes = z.T @ np.column_stack([model.internals.sample.design.x, model.internals.family.share_terms.columns])
    best = optimize.lsq_linear(
        slopes, z.T @ model.internals.family.log_ratio, ([-np.inf] * 3 + [0] * 5, np.inf), method="bvls"
    )
    assert_allclose(res.params, best.x, atol=1e-9)


@pytest.mark.expects("constraints-bind", "restrictions-rejected", "nesting-near-one")
def test_the_upper_constraint_and_fixed_values_work_together():
    model = BY_NAME["gne"].model()
    res = model.fit(constrained=True, fixed={"mu[a]": 0.95, "price": -0.01, "x": 0})
    assert res.params.filter(like="mu").sum() == pytest.approx(0.999)
    with pytest.raises(br.InvalidModelError, match="`fixed`"):
        model.fit(constrained=True, fixed={"mu[a]": 1.2})


@pytest.mark.expects("j-rejects")
def test_redundant_instruments_and_swallowed_regressors(data):
    res = br.Logit("share ~ price + x | w + blp(x)", data, firm="product").fit()
    assert "Dropped as redundant, 2 instruments: blp(x)[own: count], blp(x)[own: x]." in res.notes
    with pytest.warns(br.DataWarning, match="absorbed effects: a"):
        assert list(br.Logit("share ~ price + a | w", data, absorb=["product", "season"]).fit().params.index) == [
            "price"
        ]


def test_gmm_with_too_few_clusters_is_refused(data):
    with pytest.raises(br.IdentificationError, match="too few clusters"):
        br.GNE(FORMULA, data, nests="a").fit(cluster="firm", steps=2)
