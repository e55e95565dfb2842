"""The warnings on a fit's economics and on J, and the figures in its summary."""

import numpy as np
import pandas as pd
import pytest

import bundlereg as br
from bundlereg.economy import key_figures
from bundlereg.economy.key_figures import Effort, Judged
from tests.cases import BY_NAME, LINEAR, SUMS, products

FORMULA = "share ~ price + x | w + blp(x)"
NESTED = f"share ~ price + x | {SUMS}"


def verdict(res, code):
    return res.checks().set_index("code").loc[code]


@pytest.fixture(scope="module")
def sales():
    return BY_NAME["logit"].data()


def test_the_summary_shows_the_figures_under_its_account(sales):
    for res in (BY_NAME["logit"].fit(), BY_NAME["logit"].fit().assuming(conduct=0.5)):
        figures = res.economics()
        line = res.summary().facts["Economics"]
        assert f"median own elasticity {figures['median own elasticity']:.2f}, inelastic 0%" in line
        assert line.endswith(f"median markup {figures['median markup']:.0%}, negative costs 0%")
    assert "Economics" not in br.Logit("share ~ x", sales).fit().summary().facts


def test_the_summary_says_when_its_figures_are_from_a_part(sales, monkeypatch):
    monkeypatch.setattr("bundlereg.results.supply.CLOSE_LOOK", Effort(rows=len(sales) // 5 + 1, floats=10**6))
    assert br.Logit(FORMULA, sales).fit().summary().facts["Economics"].endswith("(in 30 of 150 markets)")
    monkeypatch.setattr("bundlereg.results.supply.CLOSE_LOOK", Effort(rows=10**6, floats=1))
    assert "Call `res.economics()`" in br.Logit(FORMULA, sales).fit().summary().facts["Economics"]


def test_the_part_is_near_the_whole_whatever_the_order_labels_and_units(sales):
    def part(data):
        res = br.Logit(FORMULA, data).fit()
        return Judged.within(res._economy, Effort(rows=250, floats=10**6)).figures

    other = sales.sample(frac=1, random_state=1).assign(market=lambda of: (-7 * of.market % 151).astype(str))
    pd.testing.assert_series_equal(part(other.eval("price = 100 * price")), part(sales))
    pd.testing.assert_series_equal(part(sales), BY_NAME["logit"].fit().economics(), rtol=0.05)


def test_bootstrap_draws_do_not_judge(sales, monkeypatch):
    calls = []
    compute = key_figures.key_figures
    monkeypatch.setattr(key_figures, "key_figures", lambda *given: calls.append(1) or compute(*given))
    br.Logit(FORMULA, sales).fit("bootstrap", reps=5).bootstrap(lambda res: res.params, reps=5)
    assert len(calls) == 1


@pytest.mark.expects("dependent-rows")
def test_inelastic_demand_is_said_with_the_summarys_figures(sales):
    with pytest.warns(br.InvalidModelWarning, match="Check the price coefficient in `fixed=`"):
        res = br.Logit(FORMULA, sales).fit(fixed={"price": -0.3})
    inelastic = np.mean(0.3 * sales.price * (1 - sales.share) < 1)
    assert f"inelastic in {inelastic:.0%} of the rows" in verdict(res, "inelastic-demand").detail
    with pytest.warns(br.InvalidModelWarning, match="recovered costs are negative"):
        negative = (res.costs() < 0).mean()
    assert f"{negative:.0%} have negative costs" in verdict(res, "inelastic-demand").detail


def test_an_instrument_cures_demand_that_least_squares_flattens():
    shelves = products(noise=0.4).eval("cost = 2 + w + 0.2 * xi")
    data = br.Logit.simulate(FORMULA, shelves, params=LINEAR, xi="xi", cost="cost")
    noisy = data.assign(price=data.price + np.random.default_rng(0).normal(0, 0.5, len(data)))
    with pytest.warns(br.InvalidModelWarning, match="takes price as exogenous"):
        br.Logit("share ~ price + x", noisy).fit()
    assert verdict(br.Logit("share ~ price + x | w", noisy).fit(), "inelastic-demand").status == "ok"


@pytest.mark.expects("rising-demand", "dependent-rows")
def test_rising_demand_is_not_called_inelastic_too(sales):
    assert verdict(br.Logit(FORMULA, sales).fit(fixed={"price": 0.5}), "inelastic-demand").status == "not made"


def test_extreme_elasticities_without_nests_blame_price_and_a_stored_fit_keeps_the_verdict(sales, tmp_path):
    with pytest.warns(br.InvalidModelWarning, match="can inflate the price coefficient"):
        res = br.Logit(FORMULA, sales.eval("price = price + 50")).fit()
    assert f"is {res.own_elasticities().median():.0f}," in verdict(res, "extreme-elasticities").detail
    res.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(br.load(tmp_path / "fit").checks(), res.checks())


TIGHT = {
    "GNE": (br.GNE, {"nests": ["a", "b"]}, {"mu[a]": 0.6, "mu[b]": 0.37}),
    "NestedLogit": (br.NestedLogit, {"nests": ["a", "b"]}, {"rho[a]": 0.5, "rho[b]": 0.97}),
    "BLP": (br.BLP, {"nests": "a", "random": "x", "draws": 5}, {"rho[a]": 0.97, "sigma[x]": 0.1}),
}


@pytest.mark.expects("extreme-elasticities", "perfect-first-stage", "weak-instruments")
@pytest.mark.parametrize("name", TIGHT)
def test_nesting_near_one_warns_unless_it_is_held(name):
    kind, arguments, nesting = TIGHT[name]
    formula = "share ~ price + x | w + blp(x, w) + nest_sums(x, w)"
    shelves = products(60, fewest=6, most=6, noise=0.005).eval("x = x / 10").eval("cost = 1 + w / 10")
    data = kind.simulate(formula, shelves, params=LINEAR | nesting, xi="xi", cost="cost", **arguments)
    model = kind(formula, data, **arguments)
    held = {name: value for name, value in nesting.items() if name.startswith("sigma")}
    with pytest.warns(br.InvalidModelWarning, match=r"own share has a weight of only 0.0[23]"):
        model.fit(fixed=held)
    assert "nesting-near-one" not in model.fit(fixed=nesting).notes.codes


@pytest.mark.parametrize(("rivals", "warns"), [(5, False), (1, True)])
@pytest.mark.expects("extreme-elasticities", "nesting-near-one")
def test_fils_limit_matters_only_where_a_product_has_few_neighbours(rivals, warns):
    formula = "share ~ price + x | w + nest_sums(x, w)"
    shelves = products(200, fewest=rivals + 1, most=rivals + 1, noise=0.002).eval("x = x / 50")
    shelves = shelves.eval("cost = 1 + w / 50 + xi")
    arguments = {"proximity": "sugar", "degree": 0}
    truth = LINEAR | {"gamma[0]": 0.97 / rivals}
    data = br.FIL.simulate(formula, shelves, params=truth, xi="xi", cost="cost", **arguments)
    res = br.FIL(formula, data, **arguments).fit()
    assert 0.95 < rivals * res.params["gamma[0]"] < 1
    factor = (res.own_elasticities() / data.price).median() / res.params["price"]
    assert factor > 10 if warns else factor < 3
    assert ("nesting-near-one" in res.notes.codes) == warns


@pytest.mark.expects("extreme-elasticities", "perfect-first-stage", "weak-instruments", "constraints-bind")
def test_fils_nests_count_towards_the_limit():
    formula = "share ~ price + x | w + blp(x, w) + nest_sums(x, w)"
    shelves = products(60, fewest=12, noise=0.002).eval("x = x / 20").eval("cost = 1 + w / 20")
    arguments = {"proximity": "sugar", "degree": 0, "nests": "a"}
    truth = LINEAR | {"gamma[0]": 0.002, "mu[a]": 0.95}
    data = br.FIL.simulate(formula, shelves, params=truth, xi="xi", cost="cost", **arguments)
    with pytest.warns(br.InvalidModelWarning, match="close to its limit"):
        br.FIL(formula, data, **arguments).fit()


def test_ponls_lambda_near_zero_warns():
    res = BY_NAME["ponl"].fit()
    assert verdict(res, "nesting-near-one").status == "ok"
    with pytest.warns(br.BundleRegWarning) as caught:
        res.model.fit(fixed={"lambda[0]": 0.04})
    assert "nesting-near-one" in [warning.message.code for warning in caught]


def test_a_large_ponl_fit_says_that_it_was_not_judged(monkeypatch):
    monkeypatch.setattr("bundlereg.diagnostics.plausibility.MOST_ROWS_WITH_BASKETS", 1000)
    res = BY_NAME["ponl"].model().fit()
    assert verdict(res, "inelastic-demand").status == "not made"
    assert verdict(res, "nesting-near-one").status == "ok"
    assert "median markup" in res.summary().facts["Economics"]


def test_j_names_the_test_that_finds_the_invalid_instrument(sales):
    data = sales.assign(bad=sales.xi + np.random.default_rng(0).normal(size=len(sales)))
    with pytest.warns(br.IdentificationWarning, match=r"J rejects.*`res.instrument_test\(terms\)`"):
        res = br.Logit(f"{FORMULA} + bad", data).fit()
    assert res.instrument_test("bad").pvalue < 1e-4
    with pytest.warns(br.IdentificationWarning, match="no test can say which"):
        br.Logit("share ~ price + x | w + bad", data).fit()
    assert verdict(br.Logit(FORMULA, data).fit(), "j-rejects").status == "ok"


def with_shared_shocks(seed):
    """Valid instruments that are constant within markets, whose xi share a shock. Price's error does not feel it."""
    rng = np.random.default_rng(seed)
    data = products(100, fewest=12, seed=seed)
    by_market = rng.normal(size=(4, 100))[:, data.market]
    data["xi"] += 0.5 * by_market[0]
    data["w"] -= data.groupby("market").w.transform("mean")
    data["price"] = 3 + 3 * data.w
    odds = np.exp(-1.2 * data.price + data.xi)
    share = odds / (1 + odds.groupby(data.market).transform("sum"))
    return data.assign(share=share, price=data.price + rng.normal(0, 0.1, len(data)), z1=by_market[1], z2=by_market[2])


@pytest.mark.expects("j-rejects")
def test_j_seldom_blames_valid_instruments_for_shocks_that_markets_share():
    fits = [br.Logit("share ~ price | w + z1 + z2", with_shared_shocks(seed)).fit() for seed in range(20)]
    warnings = [(res, note) for res in fits for note in res.notes if note.code == "j-rejects"]
    cleared = [(res, note) for res, note in warnings if note.remedy]
    assert len(cleared) >= 5
    assert len(warnings) - len(cleared) <= 3  # the clustered J rejects in 5% of samples
    for res, note in cleared:
        assert note.remedy.arguments == {"cluster": "market"}
        assert verdict(res.with_errors(cluster="market"), "j-rejects").status == "ok"


@pytest.mark.expects("dependent-rows")
def test_j_waits_for_the_clusters_that_another_warning_advises(car_fit):
    assert car_fit.overidentification.pvalue < 1e-10
    assert verdict(car_fit, "j-rejects").status == "not made"


@pytest.mark.expects("constraints-bind", "dependent-rows", "restrictions-rejected")
def test_j_does_not_blame_the_instruments_for_a_constraint_or_a_held_value():
    data = br.GNE.simulate(NESTED, products(), params=LINEAR | {"mu[a]": -0.3}, xi="xi", cost="cost", nests="a")
    res = br.GNE(NESTED, data, nests="a").fit(constrained=True)
    assert res.overidentification.pvalue < 1e-4
    assert verdict(res, "j-rejects").status == "ok"
    assert "`fixed=`" in verdict(res.model.fit(fixed={"mu[a]": 0}), "j-rejects").detail


@pytest.mark.expects("weak-instruments", "dependent-rows", "j-rejects")
def test_european_cars_with_three_nests_are_too_elastic_and_with_two_not_enough(reference):
    cars = reference("european_cars").eval("share = qu / (pop / 4)")
    x = "horsepower, fuel, width, height"
    formula = f"share ~ princ + {x.replace(',', ' +')} + domestic | nest_sums({x})"
    roles = {"market": ["country", "year"], "product": "co", "price": "princ", "absorb": ["co", "country:year"]}
    with pytest.warns(br.InvalidModelWarning) as caught:
        br.GNE(formula, cars, nests=["segment", "domestic", "brand"], **roles).fit()
    assert {"nesting-near-one", "extreme-elasticities"} <= {warning.message.code for warning in caught}
    with pytest.warns(br.InvalidModelWarning, match="29% have negative costs"):
        two = br.GNE(formula, cars, nests=["segment", "brand"], **roles).fit()
    assert -20 < two.economics()["median own elasticity"] < -1


@pytest.mark.expects("inelastic-demand", "dependent-rows")
@pytest.mark.parametrize(("absorb", "is_advised"), [("market", True), (["product", "market"], False)])
def test_effects_are_advised_only_to_a_fit_that_lacks_them(sales, absorb, is_advised):
    flat = sales.assign(share=sales.share**0.1 / 100)
    res = br.Logit("share ~ price + x | w", flat, absorb=absorb).fit()
    [note] = [note for note in res.notes if "Demand is inelastic" in note]
    assert ("`absorb=`" in note) == is_advised and "other instruments" in note
