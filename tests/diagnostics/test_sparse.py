"""The checks that say which method for sparse sales fits the data."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bundlereg as br
from bundlereg.data.groups import Groups
from bundlereg.diagnostics.sparse import other_method
from bundlereg.diagnostics.sparse.measures import SparseFit
from bundlereg.inference.draws import with_covariance
from bundlereg.notes import Remedy
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.sampling import bootstrap, sales
from bundlereg.parallel import SERIAL
from tests.designs import sparse_checks, zero_methods, zero_shares
from tests.designs.zero_methods import IV, fifty
from tests.expected import ALWAYS

DESIGNS = zero_methods.DESIGNS | sparse_checks.SOUND | sparse_checks.FAULTY
COUNTS = "`zeros='counts'`"
BY_ITEM = {"size": "n", "absorb": "product"}


def fitted(model, **options):
    """The result, and its warnings by code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", br.BundleRegWarning)
        res = model.fit(**options)
    return res, {found.message.code: found.message for found in caught if found.message.code not in ALWAYS}


def by_counts(name, data=None, **arguments):
    design = DESIGNS[name]
    return fitted(design.counts(design.simulate(0) if data is None else data, **arguments), **design.fit)


def by_bounds(name, data=None, reps=20, **arguments):
    design = DESIGNS[name]
    options = {"reps": reps} if reps else {"cov_type": None}
    return fitted(design.bounds(design.simulate(0) if data is None else data, **arguments), **options | design.fit)


def covers(res, name, truth):
    return abs(res.params[name] - truth) < 3 * res.bse[name]


def measures(res):
    """The measures behind a result's checks."""
    estimator = res.internals.estimator
    estimate = estimator.again(res.internals.estimate.options)
    if estimate.options.cov_type != "bootstrap":
        return SparseFit(estimator, estimate)
    return SparseFit(estimator, *with_covariance(estimator, estimate))


@pytest.mark.parametrize("name", ["18% zeros", "market effects, sparse", "lumps", *sparse_checks.SOUND])
def test_count_moments_are_silent_where_they_are_right(name):
    assert not by_counts(name)[1]


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["18% zeros", "variance moves", "product dummies", "noise differs by product", "period effects"]
)
def test_the_bounds_are_silent_where_they_are_right(name):
    assert not by_bounds(name)[1]


# Lumps


@pytest.mark.parametrize("extra", [0, 0.5, 2])
def test_the_lump_is_the_mean_square_of_a_buyers_units_over_their_mean(extra):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(20_000, 2))
    mean = np.exp(1 + z @ [0.6, 0.6])
    buyers = rng.poisson(mean * rng.gamma(10, 0.1, len(mean)))
    count = buyers + rng.poisson(extra * buyers)
    everyone = [Groups(np.zeros(len(mean), np.intp), 1)]
    size, _ = sales.lumps(count, mean * (1 + extra), 0.1, z, everyone, ErrorAssumption())
    assert size.error < 0.05 * size.value
    assert abs(size.value - ((1 + extra) ** 2 + extra) / (1 + extra)) < 3 * size.error


def test_lumps_are_found_and_the_remedy_works():
    res, found = by_bounds("lumps", reps=0)
    warning = found["sales-in-lumps"]
    assert COUNTS in str(warning) and 2.5 < warning.remedy.arguments["upper"] < 3.7  # the lump is 3.1
    widened, found = by_bounds("lumps", **warning.remedy.arguments)
    assert not found and covers(widened, "price", -1)
    assert abs(widened.params["price"] + 1) < abs(res.params["price"] + 1)


def test_a_moving_variance_is_not_taken_for_lumps():
    assert not by_bounds("variance moves", reps=0)[1]


def test_lumps_that_the_bundles_explain_are_no_fault():
    data = DESIGNS["1.5 units a buyer"].simulate(0).query("product < 25")
    assert "sales-in-lumps" in by_bounds("1.5 units a buyer", data, reps=0)[1]
    pairs = br.ZeroShareBounds(IV, data, size="n", bundles=[(j, j) for j in range(25)])
    res, _ = fitted(pairs, cov_type=None, fixed={"synergy[Intercept]": 0.0})
    assert res.checks().set_index("code").status["sales-in-lumps"] == "ok"


# A variance of xi that moves


@pytest.mark.parametrize("slope", [0.1, -0.1])
def test_the_bias_from_a_moving_variance_is_measured(slope):
    """The variance is exp(2 slope w) / 4, so half of it has a slope of about slope / 4 in w. Price has 1 / 2."""
    model = br.Logit(IV, fifty(0, 400, 3000, variance_slope=slope), size="n", zeros="counts")
    res, found = fitted(model)
    bias = measures(res).variance_biases["price"]
    assert abs(bias.value - slope / 2) < 3 * bias.error < abs(slope) / 4
    assert "moving-variance" in found


def test_a_moving_variance_names_the_bounds_where_some_sales_are_small():
    res, found = by_counts("variance moves")
    assert set(found) == {"moving-variance"} and not covers(res, "price", -1)
    assert "use `ZeroShareBounds`" in str(found["moving-variance"])


def test_and_a_regression_in_logs_where_none_is():
    data = fifty(0, consumers=10**6, variance_slope=0.3)
    remedy = by_counts("variance moves", data)[1]["moving-variance"].remedy
    assert remedy == Remedy("model", zeros="raise")
    res, found = fitted(br.Logit(IV, data, size="n", **remedy.arguments))
    assert not found and covers(res, "price", -1)


def test_neither_method_is_named_where_both_fail():
    data = fifty(0, 200, 5000, variance_slope=0.2)
    buyers = (data.share * data.n).round()
    data["share"] = (buyers + np.random.default_rng(1).poisson(1.5 * buyers)) / data.n
    assert "ZeroShareBounds" not in str(by_counts("lumps", data)[1]["moving-variance"])
    assert COUNTS not in str(by_bounds("lumps", data, reps=0)[1]["sales-in-lumps"])


def test_a_rough_2sls_is_not_advised():
    model = br.Logit("share ~ log(price)", br.datasets.load("tuna"), size="trips", absorb="product", zeros="counts")
    text = str(fitted(model, cluster="market")[1]["moving-variance"])
    assert "log(price) is too low" in text and "2SLS" not in text


def test_the_other_method_is_tried_on_some_markets_of_a_large_table(monkeypatch):
    monkeypatch.setattr(other_method, "MOST_ROWS", 2500)
    data = DESIGNS["lumps"].simulate(0)
    tables = [data, data.sample(frac=1, random_state=0).assign(market=lambda of: -of.market)]
    first, second = (other_method.count_moments(measures(by_bounds("lumps", table, 0)[0])) for table in tables)
    assert first.estimator.sample.design.nobs == 2500
    pd.testing.assert_series_equal(first.estimate.params, second.estimate.params)


# The rows that sell well


@pytest.mark.parametrize("method", [by_counts, by_bounds])
def test_the_comparison_is_2sls_on_those_rows(method):
    from linearmodels.iv import IV2SLS

    data = DESIGNS["period effects"].simulate(0).assign(weight=lambda of: 1 + of["product"] % 3)
    large = measures(method("period effects", data, weights="weight")[0]).large_sales
    outside = 1 - data.groupby("market").share.transform("sum") - 1 / data.n
    rows = data.assign(y=np.log((data.share + 0.5 / data.n) / outside))[large.chosen]
    formula = "y ~ 1 + x + C(product) + C(week) + [price ~ w]"
    expected = IV2SLS.from_formula(formula, rows, weights=rows.weight).fit(cov_type="clustered", clusters=rows.week)
    assert 0.3 < large.chosen.mean() < 0.9
    np.testing.assert_allclose(large.measured("price"), [expected.params.price, expected.std_errors.price], rtol=1e-6)


def test_the_bootstraps_gap_is_paired_with_its_draws():
    fit = measures(by_bounds("large sales")[0])
    assert fit.gaps["price"].error < 0.8 * fit.standard_error("price")  # unpaired, it would be 1.4 times that


def test_a_run_of_draws_says_which_succeeded():
    def draw(generator):
        number = generator.random()
        if number < 0.3:
            raise br.ConvergenceError("It failed.")
        return number

    every = bootstrap.run(lambda generator: generator.random(), 50, 0, SERIAL).values
    some = bootstrap.run(draw, 50, 0, SERIAL)
    assert some.failures and some.values == list(np.array(every)[some.succeeded])


@pytest.mark.long
def test_slopes_that_differ_are_named_and_the_advice_works():
    data = sparse_checks.with_slopes(0, markets=1500, consumers=3000)
    _, found = fitted(br.Logit(IV, data, zeros="counts", **BY_ITEM), cluster="market")
    assert "`price:C(product)`" in str(found["differs-on-large-sales"])
    own_slopes = "share ~ price:C(product) + x | w:C(product)"
    for res, found in [
        fitted(br.Logit(own_slopes, data, zeros="counts", **BY_ITEM), cluster="market"),
        fitted(br.ZeroShareBounds(own_slopes, data, **BY_ITEM), reps=30),
    ]:
        assert "differs-on-large-sales" not in found and covers(res, "price:C(product)[0]", -0.4)


def tuna(reference):
    data = reference("scanner_tuna").query("OK == 1 and CUSTOMERS > 0")
    data = data.rename(columns={"UPC": "product", "WEEK": "week", "CUSTOMERS": "n"})
    data = data.eval("price = PRICE / QTY").eval("cost = price * (1 - PROFIT / 100)").eval("share = MOVE / n")
    data["market"] = 1000 * data.STORE + data.week
    return data[data.groupby("market").share.transform("sum") < 1]


TUNA = "share ~ price + week | cost"


@pytest.mark.long
def test_on_tuna_each_method_says_why_it_differs(reference):
    data = tuna(reference).query("share > 0")
    counts, of_counts = fitted(br.Logit(TUNA, data, zeros="counts", **BY_ITEM), cluster="market")
    bounds, of_bounds = fitted(br.ZeroShareBounds(TUNA, data, cells=["week", "cost"], **BY_ITEM), reps=20)
    assert counts.params["price"] < 3 * bounds.params["price"] < 0
    for found in (of_counts, of_bounds):
        text = str(found["differs-on-large-sales"])
        for reason in ["does not come from zeros", "variance of xi moves", "slopes differ", "`price:C(product)`"]:
            assert reason in text
    assert "ZeroShareBounds" not in str(of_counts["moving-variance"])


@pytest.mark.long
def test_on_tuna_without_zeros_the_default_cells_come_near_two_stage_least_squares(reference):
    data = tuna(reference).query("share > 0")
    bounds, _ = fitted(br.ZeroShareBounds(TUNA, data, **BY_ITEM), reps=20)
    two_stage, _ = fitted(br.Logit(TUNA, data, **BY_ITEM))
    assert abs(bounds.params["price"] - two_stage.params["price"]) < 2 * bounds.bse["price"]


@pytest.mark.long
def test_on_analgesics_the_gap_is_put_down_to_the_brands(reference):
    data = reference("analgesics").eval("share = units / customers")
    roles = {"market": ["store", "week"], "product": "brand", "size": "customers", "absorb": "brand"}
    _, found = fitted(br.ZeroShareBounds("share ~ price", data, **roles), reps=20)
    text = str(found["differs-on-large-sales"])
    assert "does not come from zeros" in text and "`price:C(brand)`" in text


# The slack and the cells


def test_the_slacks_bias_is_found_where_nests_sell_little():
    res, found = by_bounds("nests, small sales")
    text = str(found["leans-on-slack"])
    assert res.params["mu[nest]"] < 0.35 and "mu[nest] is too low" in text and COUNTS in text


@pytest.mark.long
def test_the_simulated_bias_is_the_bias_over_samples():
    fits = [by_bounds("18% zeros", fifty(seed, consumers=3000), 0, upper=4)[0] for seed in range(40)]
    errors = np.array([res.params["price"] + 1 for res in fits])
    simulations = [measures(res)._simulation() for res in fits[:10]]
    simulated = np.mean([simulation.error_from_slack() for simulation in simulations for _ in range(3)])
    assert errors.mean() > 0.04
    assert abs(simulated - errors.mean()) < 3 * errors.std() / np.sqrt(len(errors))


@pytest.mark.long
def test_a_jackknife_that_falls_short_gives_way_to_count_moments():
    name = "nests, nine stores a week"
    assert COUNTS in str(by_bounds(name)[1]["many-cells"])
    assert COUNTS in str(by_bounds(name, jackknife=True)[1]["jackknife-falls-short"])
    assert not by_counts(name)[1]


def test_chance_differences_between_halves_are_not_put_down_to_the_cells():
    res, found = by_bounds("unequal sizes", DESIGNS["unequal sizes"].simulate(5012))
    fit = measures(res)
    assert abs(fit.estimator.bias_from_cells(fit.estimate)["price"]) > 0.6 * res.bse["price"]
    assert not found


def test_where_nothing_sells_well_count_moments_are_named():
    assert COUNTS in str(by_bounds("product effects, 56% zeros", reps=0)[1]["no-product-sells-well"])


@pytest.mark.long
@pytest.mark.parametrize("method", ["counts", "bounds"])
def test_the_measures_do_not_depend_on_how_the_data_are_written(method):
    data = zero_methods.in_lumps(0).query("product < 20")
    other = data.sample(frac=1, random_state=0).eval("x = 1000 * x + 2000").eval("w = w / 50 - 7")
    kind, arguments = (br.Logit, {"zeros": "counts"}) if method == "counts" else (br.ZeroShareBounds, {"upper": 3})
    options = {} if method == "counts" else {"reps": 10}
    absorbed = kind(IV, data, size="n", absorb="product", **arguments)
    dummies = kind("share ~ price + x + C(product) | w", other, size="n", **arguments)
    first, second = (measures(fitted(model, **options)[0]) for model in (absorbed, dummies))
    np.testing.assert_allclose(first.lumps, second.lumps, rtol=1e-5)
    np.testing.assert_allclose(first.gaps["price"].value, second.gaps["price"].value, atol=2e-3)
    if method == "bounds":
        np.testing.assert_allclose(first.slack_biases["price"], second.slack_biases["price"], rtol=1e-4)
    else:
        np.testing.assert_allclose(first.variance_biases["price"], second.variance_biases["price"], atol=1e-3)


# Placeholders


def placeholder(data, formula=IV):
    found = fitted(br.ZeroShareBounds(formula, data, size="n"), cov_type=None)[1]
    return str(found.get("placeholder-in-unsold-rows", ""))


def test_a_cost_that_was_not_filled_in_is_found():
    data = fifty(0, 20).eval("w = w + 5")
    unsold = data.share == 0
    assert re.match(rf"`w` is zero in {unsold.sum()} ", placeholder(data.assign(w=data.w.mask(unsold, 0))))
    assert placeholder(data.assign(w=data.w.mask(unsold, data.price))).startswith("`w` is the price")
    assert not placeholder(data)


def test_true_zeros_are_no_placeholders():
    data = fifty(0, 40, 200)
    never_sold = data.assign(share=data.share.mask(data["product"] == 0, 0))
    assert not placeholder(never_sold, "share ~ price + x + product | w")
    assert not placeholder(data.assign(x=data.x.clip(lower=0)))
    assert not placeholder(data.assign(x=data.x.clip(lower=-1.5) + 1.5))


@pytest.mark.long
def test_on_tuna_a_price_filled_in_without_the_cost_is_found(reference):
    data = tuna(reference).query("week < 60")
    usual = data[data.share > 0].groupby("product")[["price", "cost"]].median()
    data["price"] = data.price.mask(data.share == 0, data["product"].map(usual.price))
    assert "`cost` is zero" in str(
        fitted(br.Logit(TUNA, data, zeros="counts", **BY_ITEM))[1]["placeholder-in-unsold-rows"]
    )
    data["cost"] = data.cost.mask(data.share == 0, data["product"].map(usual.cost))
    assert "placeholder-in-unsold-rows" not in fitted(br.Logit(TUNA, data, zeros="counts", **BY_ITEM))[1]


# Other settings


@pytest.mark.long
def test_the_simulated_xi_is_the_true_one_under_random_coefficients():
    res, _ = fitted(zero_shares.model("bounds", zero_shares.simulate(3, "I", 50, 0)), cov_type=None)
    assert measures(res)._simulation()._errors[:, -1].std() == pytest.approx(0.1, rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("method", ["counts", "bounds"])
@pytest.mark.parametrize(
    "options",
    [{"fixed": {"mu[nest]": 0.4}}, {"fixed": {"price": -1}, "constrained": True}, {"cluster": ["market", "lot"]}],
)
@pytest.mark.expects("missing-values")
def test_the_checks_are_made_with_gaps_and_held_parameters_and_are_stored(method, options, tmp_path):
    data = sparse_checks.in_nests(0, 20_000).eval("lot = (market + product) % 40")
    data["x2"] = np.where(data.index % 17, np.cos(data.index), np.nan)
    formula = "share ~ price + x + x2 | w + nest_sums(x, w)"
    if method == "counts":
        res, found = fitted(br.GNE(formula, data, nests="nest", size="n", zeros="counts"), **options)
    else:
        res, found = fitted(br.ZeroShareBounds(formula, data, nests="nest", size="n"), reps=20, **options)
    assert not found
    status = res.checks().set_index("code").status
    assert status["differs-on-large-sales"] == "ok"
    res.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(br.load(tmp_path / "fit").checks(), res.checks())


@pytest.mark.parametrize("arguments", [{}, {"absorb": "product"}])
def test_constraints_that_do_not_bind_leave_the_bounds_as_they_are(arguments):
    design = DESIGNS["nests, small sales"]
    model = design.bounds(sparse_checks.in_nests(0, 20_000), **arguments)
    free, constrained = (model.fit(None, fixed={"price": -1}, constrained=flag).params for flag in (False, True))
    assert free["mu[nest]"] > 0.3
    pd.testing.assert_series_equal(constrained, free)
