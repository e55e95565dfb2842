"""The two linear paths: linearmodels on the fit's rows, and the triangular factor."""

import pickle

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.estimators import two_stage
from tests.cases import BY_NAME

FORMULA = "share ~ price + x + C(b) | w + nest_sums(x, w)"
ERRORS = [
    {},
    {"cov_type": "HC1"},
    {"cov_type": "nonrobust"},
    {"cluster": "market"},
    {"cluster": "market", "small_sample": False},
    {"cluster": ["market", "product"]},
]
SETTINGS = [
    ({}, {}),
    ({"weights": "weight"}, {"fixed": {"x": 0.7}}),
    ({"absorb": ["product", "market"]}, {"fixed": {"mu[a]": 0.2}}),
    ({"absorb": "product", "weights": "weight"}, {"fixed": {"price": -1.0}}),
]


@pytest.fixture(scope="module")
def data():
    data = BY_NAME["gne"].data()
    return data.assign(weight=1 + data.sugar).set_axis(data.index // 2)


def assert_is_the_fit(iv, res, rtol):
    free = iv.params.index
    assert isinstance(iv.model, IV2SLS) and iv.nobs == res.nobs and iv.df_resid == res.df_resid
    assert_allclose(iv.params, res.params[free], rtol=rtol)
    assert_allclose(iv.std_errors, res.bse[free], rtol=rtol)
    assert_allclose(iv.resids, res.resid, atol=1e-7)


@pytest.mark.expects("dependent-rows", "few-clusters-for-instruments")
@pytest.mark.parametrize("errors", ERRORS, ids=str)
@pytest.mark.parametrize(("arguments", "held"), SETTINGS, ids=str)
def test_the_two_paths_agree_to_nine_digits(data, monkeypatch, errors, arguments, held):
    model = br.GNE(FORMULA, data, nests=["a", "b"], **arguments)
    on_rows = model.fit(**errors, **held)
    assert on_rows.iv is on_rows.internals.estimate.iv
    assert_is_the_fit(on_rows.iv, on_rows, rtol=0)
    monkeypatch.setattr(two_stage, "ORDINARY_SIZE", 0)
    by_factor = model.fit(**errors, **held)
    assert by_factor.internals.estimate.iv is None
    assert_allclose(by_factor.params, on_rows.params, rtol=1e-9)
    scale = np.outer(*2 * [on_rows.bse.where(on_rows.bse > 0, 1)])
    assert_allclose(by_factor.cov_params() / scale, on_rows.cov_params() / scale, atol=1e-9)
    assert_is_the_fit(by_factor.iv, by_factor, rtol=1e-9)


@pytest.mark.parametrize("term", ["I(1e12 * (3 + x))", "I(1e-12 * x)", "x + year + I(year^2)"])
@pytest.mark.parametrize("instruments", ["", "| w"])
def test_badly_scaled_columns_take_the_factor_and_still_have_their_regression(data, term, instruments):
    data = data.assign(year=1990 + data.market % 30)
    res = br.Logit(f"share ~ price + {term} {instruments}", data, weights="weight").fit(cluster="market")
    assert res.internals.estimate.iv is None
    assert_is_the_fit(res.iv, res, rtol=1e-6)
    assert "price" in str(res.iv.summary)


@pytest.mark.expects("dependent-rows")
def test_the_regression_comes_back_after_pickling_and_has_linearmodels_own_tests(data):
    res = br.GNE(FORMULA, data.reset_index(drop=True), nests="a").fit("nonrobust")
    assert_is_the_fit(pickle.loads(pickle.dumps(res)).iv, res, rtol=1e-12)
    assert_allclose(res.iv.sargan.stat, res.overidentification.statistic)
    assert_allclose(res.iv.first_stage.diagnostics["partial.rsquared"], res.first_stage.partial_r2)


@pytest.mark.parametrize("arguments", [{}, {"absorb": "firm", "weights": "weight"}], ids=str)
def test_ponl_is_read_from_its_last_inner_step(monkeypatch, arguments):
    case = BY_NAME["ponl"]
    model = case.model(case.data().eval("weight = 1 + sugar"), **arguments)
    res = model.fit()
    assert res.iv is res.internals.estimate.iv and isinstance(res.iv.model, IV2SLS) and res.iv.nobs == res.nobs
    assert res.iv.params[res.params.index].tolist() == res.params.tolist()
    assert_allclose(res.iv.resids, res.resid, atol=1e-8)
    monkeypatch.setattr(two_stage, "ORDINARY_SIZE", 0)
    by_factor = model.fit()
    assert_allclose(by_factor.params, res.params, rtol=1e-9)
    assert_allclose(by_factor.iv.params, res.iv.params, rtol=1e-9)
