"""The bounds' clusters, critical values, runaways and weak cells."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bundlereg as br
from bundlereg.estimators.bounds import evidence
from bundlereg.notes import Remedy
from bundlereg.numerics.bounds import hypercubes
from tests.designs import bundle_bounds, zero_shares
from tests.designs.zero_methods import DESIGNS, IV, forty, sold
from tests.sweep.economy import simulated


def remedy_of(res, code):
    return next(note.remedy for note in res.notes if note.code == code)


def test_one_market_is_refused_before_any_draw_and_its_products_can_be_resampled():
    data = DESIGNS["one market"].simulate(0)
    model = br.ZeroShareBounds(IV, data, size="n")
    for attempt in (model.fit, lambda: br.Logit(IV, data).fit("bootstrap"), lambda: model.fit(None).bootstrap(len)):
        with pytest.raises(br.DataError, match=r"^Resampling needs two or more markets.*`fit\(cluster='product'\)`"):
            attempt()
    res = model.fit(cluster="product", reps=50)
    assert res.bse["price"] == pytest.approx(br.Logit(IV, data).fit().bse["price"], rel=0.35)
    with pytest.raises(br.DataError, match="number the rows in a column `product`"):
        br.ZeroShareBounds(IV, data.drop(columns="product"), size="n").fit()


@pytest.mark.expects("few-clusters-to-resample")
def test_clusters_give_the_critical_value_of_a_logits_bootstrap():
    data = forty(0, 45, 20, 10**6).assign(region=lambda of: of.market % 9)
    res = br.ZeroShareBounds(IV, data, size="n").fit(cluster="region", reps=20)
    logit = br.Logit(IV, data).fit("bootstrap", cluster="region", reps=3)
    assert res.critical_value() == logit.critical_value() == pytest.approx(stats.t.ppf(0.975, 8))
    assert_allclose(res.conf_int()[1] - res.params, 2.306 * res.bse, rtol=1e-4)


@pytest.mark.expects("weak-instruments", "invalid-parameters", "weak-cells")
@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("share ~ price | w", {"absorb": "product", "weights": "weight", "r_max": 3}),
        ("share ~ price + x | w + nest_sums(x)", {"nests": "firm"}),
        (IV, {"absorb": ["product", "market"]}),
    ],
)
def test_a_rows_influence_is_its_residual_times_the_estimates_derivative_in_its_utility(formula, arguments):
    data = forty(1, 60, 8, 10**12).assign(weight=lambda of: 1 + of.market % 3)  # so that the two bounds coincide
    fit = br.ZeroShareBounds(formula, data, size="n", **arguments).fit(None).internals
    setup, _ = fit.estimator.setup_at(fit.estimate)
    solution = setup.at(setup.first_theta())
    problem, weights = setup.problem, fit.sample.absorber.weights
    residuals = problem.upper - problem.fitted_by_row(solution.params, weights)
    if problem.market_effects is not None:
        residuals -= problem.market_effects.by_row(solution.totals.market_constant)
    rows = np.arange(0, len(data), 40)
    derivatives = []
    for row in rows:
        moved = problem.linearised(1e-4 * (np.arange(len(data)) == row), np.zeros((len(data), 0))).solve(weights)
        derivatives.append((setup.read(moved).params["price"] - fit.estimate.params["price"]) / 1e-4)
    influence = evidence.influences(setup, solution, ["price"])["price"]
    assert_allclose(influence[rows], derivatives * residuals[rows], atol=1e-3 * influence.std())


def in_stores(seed, by_week=0.0, by_product=0.0):
    """Forty weeks of six stores. Costs are common to a week's stores, and differ lastingly between products."""
    rng, rows = np.random.default_rng(seed), np.arange(40 * 6 * 20)
    data = pd.DataFrame({"market": rows // 20, "week": rows // 120, "product": rows % 20, "n": 10**6})
    data["store"] = data.market % 6
    cell = data.week * 20 + data["product"]
    data["price"] = 3 + rng.normal(0, 0.3, 800)[cell] + rng.normal(0, 0.3, 20)[data["product"]]
    data["xi"] = rng.normal(0, 0.2, len(rows)) + rng.normal(0, by_week, 800)[cell]
    data["xi"] += rng.normal(0, by_product, 20)[data["product"]]
    return sold(data, {"Intercept": -1.0, "price": -1.0}, seed)


def test_shocks_that_a_weeks_stores_share_are_found_and_the_remedy_works():
    data = in_stores(0, by_week=0.3).assign(odd=lambda of: [[1]] * len(of), date=lambda of: of.week.astype(str))
    model = br.ZeroShareBounds("share ~ price", data, size="n", absorb="product")
    with pytest.warns(br.IdentificationWarning) as caught:
        by_market = model.fit(reps=60)
    assert [warning.message.code for warning in caught][:1] == ["dependent-rows"]
    assert caught[0].message.remedy == Remedy("fit", cluster="week")
    by_week = model.fit(cluster="week", reps=60)
    analytic = br.Logit("share ~ price", data, absorb="product").fit(cluster="week")
    assert by_week.bse["price"] > 1.5 * by_market.bse["price"]
    assert by_week.bse["price"] == pytest.approx(analytic.bse["price"], rel=0.35)


@pytest.mark.expects("dependent-rows")
def test_lasting_shocks_to_products_are_found_and_independent_markets_pass():
    res = br.ZeroShareBounds("share ~ price", in_stores(0, by_product=0.3), size="n").fit(reps=20)
    assert remedy_of(res, "dependent-rows") == Remedy("fit", cluster=["week", "product"])  # prices go by week
    for seed in range(3):
        assert not br.ZeroShareBounds("share ~ price", in_stores(seed), size="n").fit(reps=39).notes.codes


@pytest.mark.expects("weak-cells")
@pytest.mark.parametrize("fixed", [{}, {"price": -1.2}])
def test_a_synergy_that_runs_away_is_marked_and_held_in_the_draws(fixed, tmp_path):
    data = simulated("ZeroShareBounds")[0]  # nobody buys a bundle
    model = br.ZeroShareBounds("share ~ price + x + v | w", data, size="n", bundles="across", category="b")
    with pytest.warns(br.BundleRegWarning) as caught:
        res = model.fit(fixed=fixed, reps=5)
    assert "stalled-parameter" in [warning.message.code for warning in caught]
    assert res.tidy().set_index("term").note["synergy[Intercept]"] == "ran away"
    assert np.isnan(res.bse["synergy[Intercept]"]) and res.bse["x"] > 0
    without = br.ZeroShareBounds("share ~ price + x + v | w", data, size="n").fit(None, fixed=fixed)
    assert_allclose(res.params[without.params.index], without.params, atol=0.01)
    res.save(tmp_path / "fit")
    assert np.isnan(br.load(tmp_path / "fit").conf_int().loc["synergy[Intercept]"]).all()


@pytest.mark.long
@pytest.mark.expects("shares-not-counts", "weak-cells", "many-cells", "distant-draws", "failed-draws", "leans-on-slack")
def test_draws_that_run_away_are_counted():
    model = br.ZeroShareBounds(
        "share ~ price + x + v | w", simulated("BundleLogit")[0], size="n", bundles="across", category="b"
    )
    with pytest.warns(br.ConvergenceWarning, match="draws ran away"):
        res = model.fit(fixed={"price": -1.2}, reps=10)
    assert res.internals.estimate.draws[:, -1].min() > -10


@pytest.mark.expects("nothing-endogenous")
def test_a_synergy_needs_an_instrument_from_other_products_and_the_papers_sigma_does_not():
    data = bundle_bounds.sample(0, "across")
    arguments = {"size": "n"} | bundle_bounds.KINDS["across"]
    with pytest.warns(br.IdentificationWarning, match=r"hardly identify synergy\[Intercept\]"):
        br.ZeroShareBounds("share ~ x", data, **arguments).fit(None)
    advised = br.ZeroShareBounds("share ~ x | other", data, **arguments).fit(None)
    assert advised.params["synergy[Intercept]"] == pytest.approx(1.5, abs=0.2)
    assert not zero_shares.model("bounds", zero_shares.simulate(3, "I", 25, 0)).fit(None).notes.codes


@pytest.mark.parametrize("dimensions", [1, 2])
def test_sums_by_row_and_by_cluster_equal_those_of_the_cells_matrix(dimensions):
    rng = np.random.default_rng(0)
    cells = hypercubes.cells(list(rng.normal(size=(dimensions, 90))), [np.arange(90) % 3], 90, 4)
    matrix = cells.matrix().toarray()
    clusters = cells.kinds.of(np.arange(90) // 9)
    values, by_cell = rng.normal(size=90), rng.normal(size=len(matrix))
    assert_allclose(cells.over_cells_of_row(by_cell), by_cell @ matrix, atol=1e-12)
    totals = (matrix * values).reshape(len(matrix), 10, 9).sum(axis=2)
    assert_allclose(cells.squares_by_cluster(values, clusters), (totals**2).sum(axis=1))


@pytest.mark.long
@pytest.mark.expects("differs-on-large-sales", "dependent-rows", "many-cells", "leans-on-slack")
@pytest.mark.expects("inelastic-demand")
def test_scanner_tuna_is_told_to_cluster_by_week(reference):
    raw = reference("scanner_tuna").query("OK == 1 and MOVE > 0 and CUSTOMERS > 3000")
    data = raw.assign(share=raw.MOVE / raw.CUSTOMERS, price=raw.PRICE / raw.QTY)
    data = data[data.groupby(["STORE", "WEEK"]).share.transform("sum") < 0.9].eval("cost = price * (1 - PROFIT / 100)")
    roles = {"market": ["STORE", "WEEK"], "product": "UPC", "absorb": "UPC", "size": "CUSTOMERS"}
    model = br.ZeroShareBounds("share ~ price + WEEK | cost", data, **roles)
    by_market = model.fit(reps=30)
    assert remedy_of(by_market, "dependent-rows") == Remedy("fit", cluster="WEEK")
    assert model.fit(cluster="WEEK", reps=30).bse["price"] > 2 * by_market.bse["price"]
