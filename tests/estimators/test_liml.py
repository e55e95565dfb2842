"""LIML and Fuller's estimator: against linearmodels on plain dummies, beside other options, and their warnings."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IVLIML
from numpy.testing import assert_allclose
from scipy import optimize

import bundlereg as br
from bundlereg.cli import main
from bundlereg.estimators import two_stage
from tests.cases import BY_NAME
from tests.designs.coverage_designs import DESIGNS, Design
from tests.designs.exogeneity import shocks_by_market
from tests.expected import cached

FULLER = {"liml": 0, "fuller": 1}
SHIFTERS = ["w0", "w1", "w2", "w3", "rivals_x"]
FORMULA = f"share ~ price + x | {' + '.join(SHIFTERS)} + nest_x"
WEAK = DESIGNS["ten instruments, F near 3"]


@cached()
def table():
    data = Design(shifters=4, markets=60).table(3)
    data["weight"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    data["nest_x"] = data.groupby(["market", "a"]).x.transform("sum") - data.x
    truth = {"Intercept": 1.0, "price": -1.2, "x": 0.8, "rho[a]": 0.4}
    data = br.NestedLogit.simulate(FORMULA, data, params=truth, xi="xi", nests="a")
    data["y"] = np.log(data.share / (1 - data.groupby("market").share.transform("sum")))
    data["rho[a]"] = np.log(data.share / data.groupby(["market", "a"]).share.transform("sum"))
    return data


def model(data=None, **arguments):
    return br.NestedLogit(FORMULA, table() if data is None else data, nests="a", **arguments)


def peer(data, method, **arguments):
    """linearmodels' model with the products' dummies."""
    exog = pd.get_dummies(data["product"], dtype=float, prefix="product").assign(x=data.x)
    instruments = data[[*SHIFTERS, "nest_x"]]
    return IVLIML(data.y, exog, data[["price", "rho[a]"]], instruments, fuller=FULLER[method], **arguments)


@pytest.mark.expects("few-clusters-for-instruments")
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("method", FULLER)
@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({}, {}),
        ({"cov_type": "HC1"}, {"debiased": True}),
        ({"cov_type": "nonrobust"}, {"cov_type": "unadjusted", "debiased": True}),
        ({"cluster": ["market"]}, {"cov_type": "clustered", "debiased": True}),
        ({"cluster": ["market", "maker"]}, {"cov_type": "clustered", "debiased": True}),
    ],
)
def test_it_equals_linearmodels_with_effects_and_weights(options, theirs, method, is_large, monkeypatch):
    if is_large:  # then the numbers are the package's own
        monkeypatch.setattr(two_stage, "ORDINARY_SIZE", 0)
    data = table()
    res = model(absorb="product", weights="weight").fit(method=method, **options)
    clusters = {"clusters": data[options["cluster"]]} if "cluster" in options else {}
    expected = peer(data, method, weights=data.weight).fit(**theirs, **clusters)
    names = res.params.index
    for params, covariance in ((res.params, res.cov_params()), (res.iv.params, res.iv.cov)):
        assert_allclose(params[names], expected.params[names], rtol=1e-9)
        assert_allclose(covariance.loc[names, names], expected.cov.loc[names, names], rtol=1e-8)
    assert isinstance(res.iv.model, IVLIML)
    assert_allclose(res.glance().kappa[0] - 1, expected.kappa - 1, rtol=1e-8)


def test_sargans_test_is_that_of_limls_residuals():
    res = model(absorb="product").fit("nonrobust", method="liml")
    assert_allclose(res.overidentification.statistic, peer(table(), "liml").fit().sargan.stat, rtol=1e-8)


def test_units_do_not_matter():
    plain = model().fit(method="fuller", cluster="market")
    res = model(table().eval("x = 1e7 * x")).fit(method="fuller", cluster="market")
    for params, errors in ((res.params, res.bse), (res.iv.params, res.iv.std_errors)):
        assert_allclose((params / errors)[plain.params.index], plain.tvalues, rtol=1e-8)


@pytest.mark.expects("two-way-covariance", "few-clusters", "few-clusters-for-instruments", "liml-no-remedy")
def test_a_two_way_covariance_is_repaired_alike_on_both_paths(monkeypatch):
    options = {"method": "liml", "cluster": ["a", "b"]}
    read = model().fit(**options)
    monkeypatch.setattr(two_stage, "ORDINARY_SIZE", 0)
    assert "two-way-covariance" in read.notes.codes
    assert_allclose(model().fit(**options).cov_params(), read.cov_params(), rtol=1e-7)


def test_holding_a_parameter_at_its_estimate_leaves_the_others():
    res = model().fit(method="liml")
    for name in ("price", "x", "rho[a]"):
        assert_allclose(model().fit(method="liml", fixed={name: res.params[name]}).params, res.params, rtol=1e-9)


@pytest.mark.parametrize("method", FULLER)
def test_each_draw_is_by_the_same_estimator(method):
    data = table()
    fit = model(absorb="product").fit(method=method).internals
    counts = np.random.default_rng(0).multinomial(60, np.full(60, 1 / 60))
    drawn = fit.estimator.resampler(fit.estimate, fit.sample.rows_by_market)(counts).params
    resample = data.loc[data.index.repeat(counts[data.market])].reset_index()
    assert_allclose(drawn, peer(resample, method).fit().params[drawn.index], rtol=1e-8)
    bootstrapped = model().fit("bootstrap", method=method, reps=5)
    assert not np.allclose(bootstrapped.bse, model().fit("bootstrap", reps=5).bse, rtol=1e-4)


@pytest.mark.expects("constraints-bind", "invalid-parameters")
def test_under_constraints_it_minimises_the_same_quadratic():
    data = Design(shifters=4).table(1)
    data["nest_x"] = data.groupby(["market", "a"]).x.transform("sum") - data.x
    data = br.Logit.simulate(FORMULA, data, params={"Intercept": 1.0, "price": -1.2, "x": 0.8}, xi="xi")
    free = model(data).fit(method="liml")
    res = model(data).fit(method="liml", constrained=True)
    assert free.params["rho[a]"] < 0 and res.params["rho[a]"] == pytest.approx(0, abs=1e-12)
    iv = free.iv.model
    x = np.column_stack([iv.exog.ndarray, iv.endog.ndarray])
    basis = np.linalg.qr(np.column_stack([iv.exog.ndarray, iv.instruments.ndarray])).Q

    def quadratic(params):
        xi = iv.dependent.ndarray[:, 0] - x @ params
        return xi @ xi - free.iv.kappa * np.sum((xi - basis @ (basis.T @ xi)) ** 2)

    bounds = [(None, None)] * 3 + [(0, 1)]
    best = optimize.minimize(quadratic, np.zeros(4), bounds=bounds, method="SLSQP", tol=1e-14)
    assert_allclose(res.params[free.iv.params.index], best.x, atol=1e-5)
    assert np.isfinite(res.conf_int(kind="boundary")).all(axis=None)


@pytest.mark.long
def test_stored_and_derived_fits_keep_the_method(tmp_path):
    res = model().fit(method="fuller")
    res.save(tmp_path / "fit")
    loaded = br.load(tmp_path / "fit")
    assert_allclose(loaded.iv.params[res.params.index], res.params, rtol=1e-9)
    assert_allclose(loaded.with_errors(cluster="market").bse, model().fit(method="fuller", cluster="market").bse)
    assert_allclose(*(one.bootstrap(lambda of: of.params, reps=3).draws for one in (res, loaded)))
    assert_allclose(res.conf_int(kind="weak"), model().fit().conf_int(kind="weak"), rtol=1e-4)
    optimal = loaded.with_optimal_instruments()
    assert optimal.fit().glance().method[0] == "Fuller's LIML"
    assert optimal.fit(steps=2).glance().method[0] == "two-step GMM"
    with pytest.warns(br.BundleRegWarning, match="LIML is 2SLS where there is one instrument for each"):
        liml = optimal.fit(method="liml")
    assert_allclose(liml.params, optimal.fit(method=None).params)


def test_it_takes_the_place_of_fils_iterated_gmm():
    fil = BY_NAME["fil"].model()
    assert fil.fit(method="liml").glance().method[0] == "constrained LIML"
    with pytest.raises(br.DataError, match="does not go with `steps='iterate'`"):
        fil.fit(method="liml", steps="iterate")


def test_least_squares_says_that_it_has_no_use_for_it():
    with pytest.warns(br.BundleRegWarning, match="`method=` has no effect, because no free parameter"):
        res = br.Logit("share ~ price + x", table()).fit(method="fuller")
    assert res.glance().method[0] == "least squares"


@pytest.mark.parametrize(
    ("name", "arguments", "reason"),
    [
        ("blp", {}, "this model are not linear"),
        ("ponl", {}, "this model are not linear"),
        ("counts", {}, "`zeros='counts'` are not linear"),
        ("bounds", {}, "inequalities"),
        ("logit", {"supply": "cost ~ w | x"}, "fit demand alone"),
    ],
)
def test_other_models_refuse_it(name, arguments, reason):
    with pytest.raises(br.DataError, match=reason):
        BY_NAME[name].model(**arguments).fit(method="liml")


def test_another_packages_method_is_told_of_steps():
    with pytest.raises(br.DataError, match=r"'liml', 'fuller', not '2s'.*`steps=2`"):
        model().fit(method="2s")


def test_the_command_line(tmp_path, capsys):
    table().to_csv(tmp_path / "data.csv")
    main(["fit", str(tmp_path / "data.csv"), FORMULA, "--model", "NestedLogit", "--nests", "a", "--method", "liml"])
    assert "NestedLogit demand, by LIML" in capsys.readouterr().out


# The warnings


def test_many_weak_instruments_are_told_of_liml_and_it_then_has_no_warning():
    weak = WEAK.sample("Logit", 0)[0]
    with pytest.warns(br.IdentificationWarning, match=r"kind='weak'.*`fit\(method='liml'\)` or"):
        weak.fit()
    assert not weak.fit(method="liml").notes.warned


@pytest.mark.expects("weak-instruments", "j-rejects")
def test_liml_is_not_advised_where_j_rejects_and_says_so():
    data = Design(shifters=10, strength=6).table(0)
    data = br.Logit.simulate(
        "share ~ price", data.eval("xi = xi + 0.1 * (w0 - w1)"), params={"Intercept": 1, "price": -1.2}, xi="xi"
    )
    invalid = br.Logit(f"share ~ price | {' + '.join(f'w{k}' for k in range(10))}", data)
    res = invalid.fit()
    assert "weak-instruments" in res.notes.codes and "liml" not in " ".join(res.notes)
    with pytest.warns(br.IdentificationWarning, match="J rejects.*LIML is no remedy"):
        invalid.fit(method="liml")


@pytest.mark.expects("weak-instruments")
def test_liml_is_not_advised_where_clusters_bias_it_and_says_so():
    by_market = shocks_by_market(0)
    res = by_market.fit(cluster="market")
    assert "weak-instruments" in res.notes.codes and "liml" not in " ".join(res.notes)
    with pytest.warns(br.IdentificationWarning, match="no remedy.*shared within clusters"):
        by_market.fit(method="liml", cluster="market")


@pytest.mark.expects("rising-demand")
def test_instruments_that_say_nothing_are_too_weak_for_liml():
    with pytest.warns(br.IdentificationWarning, match="too weak even for LIML"):
        Design(shifters=10, strength=1).sample("Logit", 0)[0].fit(method="fuller")


def test_conventional_errors_under_many_instruments_have_a_remedy():
    data = Design(shifters=40).table(0)
    names = [f"w{k}" for k in range(40)]
    data["price"] = 3 + 0.012 * data[names].sum(axis=1) + 0.3 * np.random.default_rng(0).normal(size=len(data))
    formula = f"share ~ price | {' + '.join(names)}"
    many = br.Logit(formula, br.Logit.simulate(formula, data, params={"Intercept": 1, "price": -1.2}, xi="xi"))
    with pytest.warns(br.IdentificationWarning, match="conventional errors are too small") as caught:
        res = many.fit("nonrobust", method="liml")
    mended = many.fit(method="liml", **caught[0].message.remedy.arguments)
    assert mended.bse["price"] > 1.1 * res.bse["price"]


@pytest.mark.long
@pytest.mark.expects("weak-instruments", "dependent-rows", "rising-demand", "redundant-instruments")
def test_it_is_no_remedy_on_the_european_cars(reference):
    cars = reference("european_cars").eval("share = qu / (pop / 4)")
    formula = "share ~ princ + horsepower + fuel + width + height + domestic | blp(horsepower, fuel, width, height)"
    roles = {"market": ["country", "year"], "product": "co", "price": "princ"}
    for effect, code in (("brand", "liml-no-remedy"), ("co", "weak-instruments")):
        logit = br.Logit(formula, cars, absorb=[effect, "country:year"], **roles)
        assert "liml" not in " ".join(logit.fit().notes)
        with pytest.warns(br.IdentificationWarning, match="no remedy"):
            assert code in logit.fit(method="liml").notes.codes
