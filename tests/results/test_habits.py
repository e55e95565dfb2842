"""statsmodels' habits, against statsmodels itself on a plain regression."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.files import archive
from tests.cases import BY_NAME

TERMS = "price + x + C(a) + x:C(b)"


@pytest.fixture(scope="module")
def data():
    data = BY_NAME["logit"].data().sample(frac=1, random_state=0)
    return data.assign(y=np.log(data.share / (1 - data.groupby("market").share.transform("sum"))))


@pytest.fixture(scope="module")
def model(data):
    return br.Logit(f"share ~ {TERMS}", data)


def both(model, data, kind):
    options = {"cov_kwds": {"groups": data.sugar}} if kind == "cluster" else {}
    return model.fit(kind, **options), smf.ols(f"y ~ {TERMS}", data).fit(cov_type=kind, use_t=kind != "HC0", **options)


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1", "cluster"])
def test_errors_and_tests(model, data, kind):
    ours, theirs = both(model, data, kind)
    assert_allclose(ours.bse, theirs.bse[ours.params.index], rtol=1e-9)
    found, expected = (res.f_test("x = 0.8, price = -1.1") for res in (ours, theirs))
    assert_allclose([found.fvalue, found.pvalue], [expected.fvalue, expected.pvalue], rtol=1e-7)
    assert (found.df_num, found.df_denom) == (expected.df_num, expected.df_denom)

    options = {"combine_terms": ["x"], "scalar": True}
    for skip_single in (False, True):
        found, expected = (res.wald_test_terms(skip_single, **options) for res in (ours, theirs))
        by_name = [test.table.sort_values("df_constraint").sort_index(kind="stable") for test in (found, expected)]
        pd.testing.assert_frame_equal(*by_name, rtol=1e-7, check_dtype=False)
        assert list(found.summary_frame()) == list(expected.summary_frame()) and "C(a)" in str(found)


def test_terms_that_are_held_or_too_many_for_the_clusters(data):
    res = br.NestedLogit("share ~ price + x + C(sugar) | w + nest_sums(x)", data, nests="a").fit(
        cluster="product", fixed={"x": 0.8}
    )
    with pytest.warns(br.IdentificationWarning, match=r"`C\(sugar\)` has no test. .* 12 clusters"):
        table = res.wald_test_terms(extra_constraints=[("nest", "rho[a] = 0")]).table
    assert list(table.index[table.statistic.isna()]) == ["x", "C(sugar)"]
    assert_allclose(table.statistic[["price", "nest"]], res.tvalues[["price", "rho[a]"]] ** 2)
    with pytest.raises(br.DataError, match="combine_terms"):
        res.wald_test_terms(combine_terms=["prize"])


@pytest.mark.parametrize(
    ("ours", "absorb", "theirs"),
    [
        (TERMS, None, TERMS),
        ("0 + price", None, "0 + price"),
        ("0 + price + C(a)", None, "0 + price + C(a)"),
        ("price", ["a", "b"], "price + C(a) + C(b)"),
    ],
)
def test_df_model(data, ours, absorb, theirs):
    assert (
        br.Logit(f"share ~ {ours}", data, absorb=absorb).fit().df_model == smf.ols(f"y ~ {theirs}", data).fit().df_model
    )


def test_predict_takes_exog(model, data):
    ours, theirs = both(model, data, "HC1")
    new = data.assign(price=data.price + 0.3)
    share = ours.predict(exog=new, xi=False)
    assert_allclose(np.log(share / (1 - share.groupby(new.market).transform("sum"))), theirs.predict(exog=new))
    with pytest.raises(br.DataError, match="another name"):
        ours.predict(new, exog=new)
    with pytest.raises(br.DataError, match="`exog` must be a pandas"):
        ours.predict(exog=np.ones((3, 3)))


def test_get_robustcov_results(model, data):
    ours, theirs = both(model, data, "nonrobust")
    names = theirs.params.index
    two_ways = data[["sugar", "market"]].to_numpy()
    for options in [
        {},
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "groups": data.sugar, "use_t": True},
        {"cov_type": "cluster", "groups": data.sugar.to_numpy(), "use_correction": False},
        {"cov_type": "cluster", "groups": two_ways},
    ]:
        found = ours.get_robustcov_results(**options)
        assert_allclose(found.bse[names], theirs.get_robustcov_results(**options).bse, rtol=1e-9)
    for options, message in [
        ({"cov_type": "HC3"}, "must be one of"),
        ({"cov_type": "HC0", "use_t": True}, "does not go with these errors"),
        ({"cov_type": "cluster", "group": data.sugar}, "groups"),
        ({"cov_type": "cluster", "groups": data.sugar, "df_correction": False}, "df_correction"),
    ]:
        with pytest.raises(br.DataError, match=message):
            ours.get_robustcov_results(**options)


def test_clusters_as_values(model, data):
    expected = model.fit(cluster="sugar")
    labels = "s" + data.sugar.astype(str)
    for given in (data.sugar.sort_index(), labels.astype("category"), labels.to_numpy(), list(labels), data[["sugar"]]):
        assert_allclose(model.fit(cluster=given).bse, expected.bse, rtol=1e-10)
    assert model.fit(cluster=data.sugar).cov_type == expected.cov_type
    assert_allclose(model.fit(cluster=[labels, "market"]).bse, model.fit(cluster=["sugar", "market"]).bse)


@pytest.mark.long
def test_a_series_is_stored_and_resampled(data):
    model = br.Logit("share ~ price + x | w + blp(x)", data.drop(columns="sugar"))
    expected = br.Logit(model.formula, data).fit("bootstrap", cluster="sugar", reps=5)
    res = model.fit(cluster=data.sugar.sort_index())
    for again in (br.load(archive.to_bytes(res.record())), pickle.loads(pickle.dumps(res))):
        assert_allclose(again.with_errors("bootstrap", reps=5).bse, expected.bse)
        assert again.with_optimal_instruments().fit().cov_type == res.cov_type
    assert_allclose(res.bootstrap(lambda drawn: drawn.params, reps=5, n_jobs=2).bse, expected.bse)


@pytest.mark.expects("missing-values")
def test_clusters_for_the_rows_of_the_regression_alone(data):
    model = br.Logit("share ~ price + x", data.assign(x=data.x.mask(data.sugar == 3)))
    kept = data.sugar[data.sugar != 3]
    for given in (kept, kept.to_numpy()):
        assert_allclose(model.fit(cluster=given).bse, model.fit(cluster="sugar").bse)


def test_clusters_that_do_not_fit_the_rows(model, data):
    for given, message in [
        (data.sugar.iloc[5:], "missing in 5 rows"),
        (data.sugar.to_numpy()[5:], "a value for each of the"),
        (data.sugar.set_axis(data.index + 1), "that the data's index lacks"),
        (np.zeros(len(data)), "cluster=<your groups>` gives a single cluster"),
        (data[["a", "b", "c"]], "list of two"),
    ]:
        with pytest.raises(br.DataError, match=message):
            model.fit(cluster=given)
    with pytest.raises(br.DataError, match="two spellings"):
        model.fit(cluster="a", cov_kwds={"groups": data.a})


def test_what_has_no_meaning_says_so(model, data):
    market = data.query("market == 0").eval("margin = 1 - cost / price")
    res = br.Logit.calibrate("share ~ price", market, margins="margin")
    for call in (lambda: res.df_model, lambda: res.f_test("price = 0"), res.wald_test_terms, res.get_robustcov_results):
        with pytest.raises(br.DataError, match="A calibration has no"):
            call()
    with pytest.raises(br.DataError, match="needs standard errors"):
        model.fit(None).wald_test_terms()
