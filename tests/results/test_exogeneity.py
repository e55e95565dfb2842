"""`endogeneity_test` and `instrument_test`, against linearmodels and statsmodels, and on every kind of model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME
from tests.designs.exogeneity import KINDS, model_of
from tests.estimators.test_liml import SHIFTERS, model, table

LOGIT = f"share ~ price + x | {' + '.join(SHIFTERS)}"
#: Our arguments, and linearmodels' for the same errors.
ERRORS = [
    ({}, {"cov_type": "robust"}),
    ({"cov_type": "HC1"}, {"cov_type": "robust", "debiased": True}),
    ({"cov_type": "nonrobust"}, {"cov_type": "unadjusted", "debiased": True}),
    ({"cluster": ["market"]}, {"cov_type": "clustered", "debiased": True}),
    ({"cluster": ["market", "maker"]}, {"cov_type": "clustered", "debiased": True}),
]
pytestmark = pytest.mark.expects("dependent-rows")


def exogenous(data):
    return pd.get_dummies(data["product"], dtype=float, prefix="product").assign(x=data.x)


def clusters_of(options):
    return {"clusters": table()[options["cluster"]]} if "cluster" in options else {}


def logit(formula=LOGIT):
    return br.Logit(formula, table(), absorb="product", weights="weight")


@pytest.mark.expects("j-rejects")
@pytest.mark.parametrize(("options", "theirs"), ERRORS)
def test_the_endogeneity_test_equals_linearmodels(options, theirs):
    data = table()
    peer = IV2SLS(data.y, exogenous(data), data[["price"]], data[SHIFTERS], weights=data.weight)
    expected = peer.fit(**theirs, **clusters_of(options))
    test = logit().fit(**options).endogeneity_test()
    assert_allclose(test.statistic, expected.wooldridge_regression.stat, rtol=1e-9)
    if theirs["cov_type"] == "unadjusted":
        assert_allclose([test.statistic, test.pvalue], [expected.wu_hausman().stat, expected.wu_hausman().pval])


def test_several_price_terms_under_clusters_equal_a_control_function_regression():
    data = table().eval("price_x = price * x")
    data = data.assign(**{f"x_{name}": data.x * data[name] for name in ("w0", "w1")})
    instruments = pd.concat([exogenous(data), data[["w0", "w1", "x_w0", "x_w1"]]], axis=1)
    controls = {f"v_{name}": sm.WLS(data[name], instruments, data.weight).fit().resid for name in ("price", "price_x")}
    regressors = exogenous(data).assign(price=data.price, price_x=data.price_x, **controls)
    peer = sm.WLS(data.y, regressors, data.weight).fit(cov_type="cluster", cov_kwds={"groups": data.market}, use_t=True)
    expected = peer.f_test("v_price = 0, v_price_x = 0")
    test = logit("share ~ price + price:x + x | w0 + w1 + w0:x + w1:x").fit(cluster="market").endogeneity_test()
    assert (test.name, test.df) == ("Exogeneity of price, price:x", 2)
    assert_allclose([test.statistic / 2, test.pvalue], [expected.fvalue, expected.pvalue], rtol=1e-8)


@pytest.mark.parametrize("fixed", [{}, {"price": -1.2}])
def test_a_nests_share_stays_endogenous_and_a_held_price_is_taken_as_true(fixed):
    data = table()
    instruments = data[[*SHIFTERS, "nest_x"]]
    control = sm.OLS(data.price, pd.concat([exogenous(data), instruments], axis=1)).fit().resid
    endogenous = data[["rho[a]"]] if fixed else data[["rho[a]", "price"]]
    # Price is the control plus the instruments' fit, so with the control it needs no instrument of its own.
    peer = IV2SLS(
        data.y - fixed.get("price", 0) * data.price, exogenous(data).assign(v=control), endogenous, instruments
    )
    expected = peer.fit(cov_type="clustered", clusters=data.market, debiased=True).tstats["v"] ** 2
    test = model(absorb="product").fit(cluster="market", fixed=fixed).endogeneity_test()
    assert_allclose(test.statistic, expected, rtol=1e-9)
    assert ("given the fixed coefficient of price" in test.name) == bool(fixed)


@pytest.mark.expects("doubtful-test", "j-rejects")
@pytest.mark.parametrize(("options", "theirs"), ERRORS[:4])
def test_the_c_test_equals_linearmodels(options, theirs):
    data = table()
    if theirs["cov_type"] == "unadjusted":  # linearmodels takes the mean out of the weighted residuals there
        data = data.assign(weight=1.0)
    weight = {"weight_type": theirs["cov_type"], "debiased": "cov_type" in options} | clusters_of(options)
    exog = exogenous(data).drop(columns="x")
    peer = IVGMM(data.y, exog, data[["price", "x"]], data[SHIFTERS], weights=data.weight, **weight)
    expected = peer.fit().c_stat("x")
    test = br.Logit(LOGIT, data, absorb="product", weights="weight").fit(**options).instrument_test("x")
    assert_allclose([test.statistic, test.df, test.pvalue], [expected.stat, expected.df, expected.pval], rtol=1e-8)


def test_the_c_test_is_the_difference_of_two_js_with_one_variance():
    data = table()
    res = model().fit(cluster="market")
    z = sm.add_constant(data[["x", "nest_x", *SHIFTERS]])
    x = sm.add_constant(data[["price", "x", "rho[a]"]]).to_numpy()
    scores = z.mul(data.y - x @ res.params.to_numpy(), axis=0).groupby(data.market).sum()

    def least_j(names):
        weight = np.linalg.inv(scores[names].T @ scores[names])
        slopes = z[names].T.to_numpy() @ x
        target = z[names].T.to_numpy() @ data.y
        gap = target - slopes @ np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight @ target)
        return gap @ weight @ gap

    test = res.instrument_test(["w1", "w3"])
    assert type(test) is type(res.overidentification) and test.df == 2
    assert_allclose(test.statistic, least_j(list(z)) - least_j(list(z.drop(columns=["w1", "w3"]))), rtol=1e-8)


@pytest.mark.long
def test_neither_depends_on_the_estimator_or_on_storing(tmp_path):
    plain = model().fit(cluster="market")
    plain.save(tmp_path / "fit")
    others = [{"steps": 2}, {"method": "liml"}, {"constrained": True}, {"cov_type": "bootstrap", "reps": 3}]
    for res in [br.load(tmp_path / "fit"), *(model().fit(cluster="market", **options) for options in others)]:
        assert_allclose(res.endogeneity_test().statistic, plain.endogeneity_test().statistic)
        assert_allclose(res.instrument_test("w0").statistic, plain.instrument_test("w0").statistic)


@pytest.mark.expects("blocks-disagree", "micro-outside-good", "doubtful-test", "noisy-weight", "moving-variance")
@pytest.mark.expects("j-rejects")
@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_tells_the_flaw_from_none(kind):
    def fit(**flaws):
        return model_of(kind, 1, **flaws).fit(**KINDS[kind].fit)

    sound = fit()
    assert sound.endogeneity_test().pvalue > 0.01 and sound.instrument_test("suspect").pvalue > 0.01
    assert fit(price_on_xi=0.8).endogeneity_test().pvalue < 0.01
    assert fit(suspect_on_xi=0.6).instrument_test("suspect").pvalue < 0.05


@pytest.mark.expects("micro-outside-good", "doubtful-test")
@pytest.mark.parametrize(
    ("kind", "spare", "tolerance"),
    [
        ("BLP", "w1 + suspect + rivals_spread", 1e-5),
        ("count moments", ["w1", "suspect", "nest_sums(x)[a: count]"], 1e-5),
        ("PONL", "w1 + suspect", 1e-2),  # C2SLS is not quite the minimum, at which C takes the variance
        ("supply", ["w1", "suspect", "supply[x]"], 1e-2),
    ],
)
def test_with_no_spare_moment_left_the_c_test_is_j(kind, spare, tolerance):
    res = model_of(kind, 1).fit()
    test = res.instrument_test(spare)
    assert test.df == res.overidentification.df
    assert_allclose(test.statistic, res.overidentification.statistic, rtol=tolerance)


@pytest.mark.parametrize(
    ("terms", "df"),
    [
        ("nest_sums(x)", 2),
        ("nest_sums( x )", 2),
        ("nest_sums", 2),
        ("nest_sums(x)[a: x]", 1),
        ("w1 + nest_sums(x)[a: x]", 2),
        ("w1 + I(w1^2)", 2),
        (["w1", "I(w1 ** 2)", "w1"], 2),
        ("factor(b):w2", 2),
        ("w2:C(b)", 2),
        ("blp(x)", 1),
    ],
)
@pytest.mark.expects("doubtful-test")
def test_terms_as_a_user_types_them(terms, df):
    formula = "share ~ price + x | w0 + w1 + I(w1^2) + w2:C(b) + nest_sums(x) + blp(x) + rivals_x"
    assert br.NestedLogit(formula, table(), nests="a").fit().instrument_test(terms).df == df


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("nest_sum(x)", br.DataError, r"Did you mean 'nest_sums\(x\)'"),
        ("w0 + ww1", br.DataError, "no instrument 'ww1'. Did you mean 'w1'"),
        ("w0 +* (", br.DataError, "no instrument"),
        ("price", br.DataError, "endogeneity_test"),
        ([], br.DataError, "names the instruments"),
        (None, br.DataError, "names the instruments"),
        (3, br.DataError, "names the instruments"),
        ("w1", br.IdentificationError, "adds nothing to the other instruments"),
        ("w0 + nest_sums(x)", br.IdentificationError, "do not identify the model.*2 moments to spare.*take 3"),
    ],
)
def test_terms_that_cannot_be_tested(terms, error, message):
    res = br.NestedLogit("share ~ price + x | w0 + w1 + I(2 * w1) + nest_sums(x)", table(), nests="a").fit()
    with pytest.raises(error, match=message):
        res.instrument_test(terms)


def test_weak_remaining_instruments_get_a_warning():
    with pytest.warns(br.IdentificationWarning, match="Without `w0` the instruments are weak") as caught:
        logit("share ~ price + x | w0 + place").fit().instrument_test("w0")
    assert caught[0].message.code == "doubtful-test"


@pytest.mark.expects("j-rejects")
def test_so_do_remaining_instruments_that_j_rejects():
    with pytest.warns(br.IdentificationWarning, match="Without `w1` J still rejects"):
        model_of("Logit", 1, suspect_on_xi=0.6).fit().instrument_test("w1")


@pytest.mark.expects("few-clusters", "few-clusters-for-instruments")
def test_fits_that_have_no_test_say_why():
    margins = table().query("market == 0").assign(margin=[0.3, *[np.nan] * 7])
    refusals = {
        "inequalities": BY_NAME["bounds"].fit(),
        "calibration": br.Logit.calibrate("share ~ price", margins, margins="margin"),
        "With 3 clusters": logit().fit(cluster="a"),
        "takes price as exogenous|no instruments to test": logit("share ~ price + x").fit(),
    }
    for message, res in refusals.items():
        with pytest.raises(br.BundleRegError, match=message):
            res.endogeneity_test()
        with pytest.raises(br.BundleRegError, match=message):
            res.instrument_test("w0")


@pytest.mark.expects("j-rejects")
def test_a_draw_has_no_test():
    fit = logit().fit()
    with pytest.raises(br.BundleRegError, match="Ask the fit that they came from"):
        fit.bootstrap(lambda drawn: drawn.endogeneity_test().statistic, reps=2)


@pytest.mark.long
def test_a_cost_equation_with_no_spare_moment_changes_neither_test():
    data = BY_NAME["nested"].data().eval("weight = 1 + w")
    arguments = {"nests": ["a", "b"], "absorb": "product", "weights": "weight"}
    alone = BY_NAME["nested"].model(data, **arguments).fit(cluster="market")
    joint = BY_NAME["nested"].model(data, supply="log(cost) ~ w + x", **arguments).fit(cluster="market")
    assert_allclose(joint.endogeneity_test().statistic, alone.endogeneity_test().statistic, rtol=1e-6)
    suspect = alone.instruments[-1]
    assert_allclose(joint.instrument_test(suspect).statistic, alone.instrument_test(suspect).statistic, rtol=1e-6)
