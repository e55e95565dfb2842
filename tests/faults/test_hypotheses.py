"""A test does not depend on units, and one that the data cannot make is refused."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bundlereg as br
from bundlereg.errors import CallError
from tests.designs.shop import SHOP, fit, with_shares


@cache
def plain():
    return fit("share ~ price + x | w")


@cache
def held():
    return plain().model.fit(fixed={"x": 1})


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9, 1e14])
def test_a_joint_test_does_not_depend_on_units(unit):
    test = fit("share ~ price + gdp | w", SHOP.assign(gdp=SHOP.x * unit)).wald_test("gdp = 0, price = -1")
    gaps = plain().params[["x", "price"]] - [0, -1]
    expected = gaps @ np.linalg.solve(plain().cov_params().loc[gaps.index, gaps.index], gaps)
    assert test.statistic == pytest.approx(expected) == pytest.approx(1114.7, abs=0.05)
    assert test.df_denom == 2


def test_a_restriction_that_follows_from_the_others_is_not_counted():
    test = plain().wald_test("price = -1, x = 1, price + x = 0")
    assert test.statistic == pytest.approx(plain().wald_test("price = -1, x = 1").statistic)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))


@pytest.mark.parametrize("hypothesis", ["price = 0, price = -2.9", "price = -1, x = 1, price + x = 0.01"])
def test_restrictions_that_contradict_each_other_are_refused(hypothesis):
    with pytest.raises(br.DataError, match="contradict"):
        plain().wald_test(hypothesis)


@pytest.mark.expects("few-clusters", "few-clusters-for-instruments", "few-clusters-to-resample")
@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 40}])
def test_five_clusters_test_four_restrictions_at_most(options):
    data = br.datasets.simulated("GNE").data
    model = br.GNE("share ~ price + C(brand) | hausman_iv", data, nests=["segment", "tier"])
    res = model.fit(cluster="city", **options)
    dummies = np.eye(len(res.params))[res.params.index.str.startswith("C(brand)")]
    assert len(dummies) == 11 and np.isfinite(res.wald_test(dummies[:4]).statistic)
    for count in (5, 11):
        with pytest.raises(br.DataError, match="5 clusters allow 4"):
            res.wald_test(dummies[:count])


@pytest.mark.filterwarnings("ignore::bundlereg.BundleRegWarning")
def test_a_singular_covariance_is_refused():
    res = br.Logit("share ~ price + x + C(product)", with_shares(SHOP)).fit("bootstrap", reps=4)
    with pytest.raises(br.DataError, match="has rank 3"):
        res.wald_test(np.eye(8)[3:])


@pytest.mark.parametrize("use_t", [False, True])
def test_a_fixed_parameter_has_no_test(use_t):
    assert np.isnan(held().t_test("x = 0", use_t=use_t).pvalue)
    every = held().t_test(np.eye(3), use_t=use_t)
    assert_allclose(every.tvalue, held().tvalues)
    assert list(np.isnan(every.pvalue)) == [False, False, True] and "nan" in str(every)
    for hypothesis in ("x = 0", "x = 1, price = -1"):
        with pytest.raises(br.DataError, match="restriction 1 has no standard error"):
            held().wald_test(hypothesis)


def test_a_fixed_parameter_counts_as_a_number_beside_a_free_one():
    assert_allclose(held().t_test("price + x = 0").tvalue, held().t_test("price = -1").tvalue)
    assert_allclose(held().wald_test("price + x = 0, price = -1").pvalue, held().t_test("price = -1").pvalue)
    with pytest.raises(br.DataError, match="contradict"):
        held().wald_test("price + x = 0, price = 0")


def test_the_options_of_statsmodels_take_effect():
    res, hypothesis = plain(), "price = -1, x = 1"
    usual, covariance = res.wald_test(hypothesis).statistic, res.cov_params()
    assert res.wald_test(hypothesis, cov_p=4 * covariance).statistic == pytest.approx(usual / 4)
    assert res.wald_test(hypothesis, invcov=np.linalg.inv(covariance.iloc[1:, 1:])).statistic == pytest.approx(usual)
    assert res.wald_test(hypothesis, use_f=True).statistic == pytest.approx(usual / 2)
    assert_allclose(res.t_test("x = 0", cov_p=4 * covariance).tvalue, res.tvalues["x"] / 2)


@pytest.mark.parametrize("method", ["t_test", "wald_test"])
def test_an_unknown_keyword_is_a_call_error(method):
    with pytest.raises(CallError, match="Did you mean 'cov_p'"):
        getattr(plain(), method)("price = 0", covp=None)


@pytest.mark.expects("few-clusters", "few-clusters-for-instruments", "weak-instruments")
def test_a_repaired_two_way_covariance_is_the_same_at_any_origin_and_in_linearmodels(cars):
    def fit(data):
        model = br.Logit("share ~ price + hpwt + space + air + mpd | blp(hpwt, space)", data, market="year")
        with pytest.warns(br.DataWarning, match="negative eigenvalues"):
            return model.fit(cluster=["region", "size_class"])

    res, shifted = fit(cars), fit(cars.eval("space = 100 * space + 2000"))
    assert np.linalg.eigvalsh(res.cov_params()).min() > -1e-12
    assert_allclose(shifted.tvalues.drop("Intercept"), res.tvalues.drop("Intercept"), rtol=1e-6)
    assert_allclose(res.iv.std_errors[res.params.index], res.bse, rtol=1e-6)
