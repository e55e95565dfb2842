"""Draws carry all that was estimated, and intervals that would not cover come with a warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.families.drawn import Drawn
from tests.cases import BY_NAME, CARS, CASES
from tests.designs import sparse_designs
from tests.designs.coverage_designs import DESIGNS, Design

LOGIT = BY_NAME["logit"]
MERGER = {"merge": [0, 1], "markets": [0]}
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def both_ways(effects, kind=br.Logit, data=None, **arguments):
    data, dummies = LOGIT.data() if data is None else data, " + ".join(f"C({name})" for name in effects)
    return kind("share ~ price + x | w", data, absorb=effects, **arguments), kind(
        f"share ~ price + x + {dummies} | w", data, **arguments
    )


def one_product(res):
    return res.predict(LOGIT.data().query("market == 3"), xi=False).iloc[0]


@pytest.mark.parametrize("cluster", [None, pytest.param("sugar", marks=pytest.mark.long)])
@pytest.mark.parametrize("effects", [["product"], pytest.param(["product", "c"], marks=pytest.mark.long)])
def test_resampled_effects_are_those_of_dummies(effects, cluster):
    absorbed, dummies = (model.fit(cluster=cluster).bootstrap(one_product, reps=8) for model in both_ways(effects))
    assert_allclose(absorbed.draws, dummies.draws, rtol=1e-7)


@pytest.mark.long
def test_so_are_those_of_count_moments():
    data = sparse_designs.logit(0, 40, 2000, spread=0.5).query("product < 10")
    absorbed, dummies = (
        model.fit().bootstrap(lambda res: res.predict(xi=False).iloc[0], reps=5)
        for model in both_ways(["product"], data=data, zeros="counts", size="n")
    )
    assert_allclose(absorbed.estimate, dummies.estimate, rtol=1e-3)
    assert_allclose(absorbed.draws, dummies.draws, rtol=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"cluster": "market"}, {"cov_type": "nonrobust"}])
@pytest.mark.parametrize("weights", [None, "people"])
def test_parametric_effects_have_the_errors_of_dummies(options, weights):
    data = LOGIT.data().eval("people = 1 + 20 * (sugar > 20)")
    absorbed, dummies = (model.fit(**options) for model in both_ways(["product"], data=data, weights=weights))
    rng, fit = np.random.default_rng(0), absorbed.internals
    draw = fit.draws("parametric")
    effects = [absorbed._economy.at(draw(rng)).effects[0][0] for _ in range(1500)]
    assert np.std(effects) == pytest.approx(dummies.bse["Intercept"], rel=0.07)


@pytest.mark.long
def test_an_entrants_interval_carries_its_effect():
    rows = LOGIT.data().query("market == 3")
    entrant = rows.iloc[[0]].assign(product="new", firm="E", price=np.nan, cost=1.5, xi=0.0)
    table = pd.concat([rows, entrant], ignore_index=True)
    absorbed, dummies = (
        model.fit().counterfactual(data=table, reps=12, draws="resample").effects for model in both_ways(["sugar"])
    )
    assert_allclose(absorbed, dummies, rtol=1e-6)


@pytest.mark.expects("imputed-prices", "leans-on-slack")
def test_a_draw_of_the_bounds_at_the_estimate_gives_the_estimate():
    res = br.ZeroShareBounds(
        "share ~ log(price)", br.datasets.load("tuna"), size="trips", absorb="product", r_max=5
    ).fit(reps=30)
    fit, markets = res.internals, res.internals.sample.rows_by_market
    refit = fit.estimator.resampler(fit.estimate, markets)(np.ones(markets.count, int))
    for drawn in (Drawn(res.params), Drawn(refit.params, refit.effects)):
        assert type(res)(res.model, fit.at(drawn), None).predict(xi=False).sum() == pytest.approx(
            res.predict(xi=False).sum(), rel=1e-4
        )
    draws = res.bootstrap(lambda drawn: drawn.predict(xi=False).sum(), reps=20)
    assert draws.conf_int()[0].iloc[0] < draws.estimate.iloc[0] < draws.conf_int()[1].iloc[0]


@pytest.mark.expects("inelastic-demand")
@pytest.mark.long
@pytest.mark.parametrize(("formula", "absorb"), [("share ~ price + C(year)", None), ("share ~ price", "year")])
def test_a_draw_that_lacks_a_level_fails(cars, formula, absorb):
    res = br.Logit(formula, cars, market="year", absorb=absorb).fit()
    with pytest.raises(br.ConvergenceError, match="The resample leaves out a level"):
        res.bootstrap(lambda drawn: drawn.predict(xi=False).sum(), reps=10)
    assert res.bootstrap(lambda drawn: drawn.own_elasticities().mean(), reps=10).failed == 0


@pytest.mark.expects("few-clusters-for-instruments", "many-cells")  # two draws make any bias look large
@pytest.mark.long
@every_case
def test_a_draw_of_clusters_is_a_fit_with_their_counts_as_weights(case):
    data = case.data()
    counts = np.random.default_rng(0).integers(1, 4, 30)
    model, options = case.model(data), {"steps": 1, "fixed": {"sigma[price]": 0.25} if case.name == "blp" else None}
    fit = model.fit("bootstrap", cluster="sugar", reps=2, **options).internals
    assert fit.estimate.cov_type == "bootstrap (2 draws of sugar)"
    drawn = fit.estimator.resampler(fit.estimate, fit.estimator.clusters(fit.estimate.options).cells)(counts).params
    weighted = case.model(data.assign(times=counts[data.sugar]), weights="times").fit(None, **options)
    assert_allclose(drawn, weighted.params, atol=2e-6)
    assert not np.allclose(drawn, fit.estimate.params, atol=1e-4)


@pytest.mark.parametrize("cluster", ["maker", ["maker", "market"]])
def test_the_bootstrap_follows_the_fits_clusters(cluster):
    model = Design(shared="maker").sample("Logit", 0)[0]
    res = model.fit(cluster=cluster)
    assert res.bse["price"] > 2 * model.fit().bse["price"]
    assert res.bootstrap(lambda drawn: drawn.params, reps=300).bse["price"] == pytest.approx(res.bse["price"], rel=0.25)


@pytest.mark.long
def test_groups_and_totals_have_intervals():
    case = BY_NAME["ponl"]
    res, policy = case.fit(), {"tax": 0.2, "markets": [0, 1]}
    after = res.counterfactual(**policy, reps=9)

    def changes(drawn):
        found = drawn.counterfactual(**policy)
        groups, total = found.groups, found.total("sugar")
        return [
            *groups.compensating_variation,
            *(groups.expenditure_new - groups.expenditure),
            *(total.total_new - total.total),
        ]

    draws = res.bootstrap(changes, reps=9, kind="parametric").draws
    for end, expected in (("lower", draws.min()), ("upper", draws.max())):
        found = [
            after.groups[f"compensating_variation_{end}"],
            after.groups[f"expenditure_change_{end}"],
            after.total("sugar")[f"total_change_{end}"],
        ]
        assert_allclose(np.ravel(found), expected, rtol=1e-6)


@pytest.mark.expects("inelastic-demand")
def test_few_clusters_for_the_instruments(cars):
    with pytest.warns(br.IdentificationWarning, match="With 20 clusters for 16 instruments"):
        res = br.GNE(CARS, cars, market="year", nests=["region", "size_class"]).fit(cluster="year")
    assert np.isnan(res.overidentification.pvalue) and res.first_stage.conditional_f.isna().all()
    assert res.summary().facts["Hansen J"] == "not available, on 13 df"
    with pytest.warns(br.IdentificationWarning, match="only 26 clusters, worth about [0-9] of equal size"):
        br.Logit("share ~ price", cars, market="year").fit(cluster="firm")


@pytest.mark.parametrize(
    "title", [title for title, design in DESIGNS.items() if design.warning and len(design.models) > 1]
)
@pytest.mark.parametrize("name", ["Logit", "BundleLogit"])
def test_each_hard_design_gets_its_warning_and_a_plain_one_none(title, name):
    design = DESIGNS[title]
    with pytest.warns(br.IdentificationWarning) as caught:
        design.sample(name, 0)[0].fit(**design.fit)
    assert any(design.warning in str(warning.message) for warning in caught)
    assert not Design().sample(name, 0)[0].fit().notes.warned


def test_lasting_shocks_to_products_warn(cars):
    with pytest.warns(br.IdentificationWarning, match=r"Use `fit\(cluster='product'\)`"):
        Design(shared="product", products=40, markets=20).sample("Logit", 0)[0].fit()


@pytest.mark.expects("weak-instruments")
def test_a_sigma_at_zero_leaves_the_others_their_errors():
    case, formula = BY_NAME["blp"], "share ~ price + x | w"
    res = case.model(formula=formula).fit()
    held = case.model(formula=f"{formula} + cost_sums(w)").fit(fixed={"sigma[price]": 0})
    assert abs(res.params["sigma[price]"]) < 1e-3 and res.bse["price"] > 5 * held.bse["price"]
    ends = res.conf_int()
    assert ends[0]["sigma[price]"] == 0 and all(
        ends[0][name] < value < ends[1][name] for name, value in case.truth.items()
    )


@pytest.mark.long
def test_draws_near_a_zero_sigma_agree_with_resampling():
    model = Design(truth={"BLP": {"sigma[place]": 0.0}}, arguments={"random": "x + place", "draws": 3}).sample(
        "BLP", 0
    )[0]
    res = br.BLP(
        model.formula + " + cost_sums(w0) + I(place^2)",
        model.internals.sample.table.columns.frame,
        random="x + place",
        integration="hermite",
        draws=3,
    ).fit()
    assert "sigma[place]" in res.internals.estimate.squared
    parametric, resampled = (
        res.bootstrap(lambda drawn: drawn.own_elasticities().mean(), 40, kind) for kind in ("parametric", "resample")
    )
    assert parametric.failed == 0 and 0.6 < parametric.bse.iloc[0] / resampled.bse.iloc[0] < 1.6


@pytest.mark.expects("dependent-rows", "instrument-mirrors-price")
def test_draws_that_run_away_are_reported():
    data = br.datasets.load("cereal_milk")
    formula = "share ~ price + mailer + display | hausman(price) + blp(mailer, display)"
    model = br.BundleLogit(formula, data, bundles="across", category="category", absorb="product")
    with pytest.warns(br.ConvergenceWarning, match=r"draws ran away.*synergy\[Intercept\] ran away"):
        res = model.fit("bootstrap", reps=20)
    assert res.internals.estimate.draws[:, -1].min() > -12


@pytest.mark.expects("constraints-bind")
def test_a_constrained_fits_draws_keep_the_constraints():
    design = DESIGNS["a binding constraint"]
    res = next(res for seed in range(9) if (res := design.sample("FIL", seed)[0].fit()).params["gamma[0]"] == 0)
    assert (
        res.counterfactual(**MERGER, reps=5).summary().facts["Intervals"].startswith("cluster bootstrap, 5 draws used")
    )
    with pytest.warns(br.IdentificationWarning, match="Parametric draws are rough near"):
        res.counterfactual(**MERGER, reps=5, draws="parametric")


@pytest.mark.expects("constraints-bind", "invalid-parameters")
@pytest.mark.parametrize("name", ["NestedLogit", "PONL"])
def test_boundary_intervals_span_the_unconstrained_ones(name):
    model = DESIGNS["a binding constraint"].sample(name, 0)[0]
    ends, free = model.fit(constrained=True).conf_int(kind="boundary"), model.fit().conf_int()
    assert ends[0]["price"] <= free[0]["price"] and ends[1]["price"] >= free[1]["price"]
    assert name == "PONL" or ends[0]["rho[a]"] >= 0


def bounds_of(title, seed, **arguments):
    design = DESIGNS[title]
    model = design.sample("ZeroShareBounds", seed)[0]
    data = model.internals.sample.table.columns.frame
    return br.ZeroShareBounds(model.formula, data, size="n", absorb=design.absorb, **design.arguments | arguments)


@pytest.mark.expects("no-product-sells-well", "set-identified", "small-cells")
@pytest.mark.long
@pytest.mark.parametrize("title", ["plain", "product effects", "market effects"])
def test_the_default_upper_bound_is_less_biased_than_the_papers_with_an_endogenous_price(title):
    slopes = [[bounds_of(title, k, upper=upper).fit(None).params["price"] for k in range(10)] for upper in (None, 2)]
    default, papers = np.abs(np.mean(slopes, axis=1) + 1.2)
    assert default < 0.6 * papers


@pytest.mark.expects("leans-on-slack", "no-product-sells-well", "set-identified", "small-cells")
@pytest.mark.long
@pytest.mark.parametrize("title", ["plain", "product effects", "market effects"])
def test_bounds_that_lean_on_their_slack_say_so(title):
    fits = [bounds_of(title, seed, upper=2).fit(reps=20) for seed in range(3)]
    flat = [res for res in fits if res.params["price"] > -1.2 + res.bse["price"]]
    assert flat and all("leans on the slack" in " ".join(res.notes) for res in flat)


def test_bounds_on_large_sales_do_not():
    data = DESIGNS["plain"].table(0).assign(n=10**6)
    data = br.Logit.simulate(
        "share ~ price + x", data, params={"Intercept": -2, "price": -1.2, "x": 0.8}, xi="xi", size="n"
    )
    res = br.ZeroShareBounds("share ~ price + x | w0", data, size="n").fit(reps=39)
    usual = br.Logit("share ~ price + x | w0", data).fit()
    assert not res.notes and abs(res.params["price"] - usual.params["price"]) < res.bse["price"]


def test_draws_carry_the_sampling_error_of_small_counts():
    model, truth = DESIGNS["plain"].sample("ZeroShareBounds", 0)
    data = model.internals.sample.table.columns.frame
    exact = br.Logit.simulate("share ~ price + x", data, params=truth.params, xi="xi").share
    res = br.Logit(model.formula, data, size="n", zeros="counts").fit()
    ends = res.bootstrap(lambda drawn: drawn.predict(), 99, "parametric").conf_int()
    assert 0.9 < exact.between(ends[0], ends[1]).mean() < 0.99
    assert res.counterfactual(**MERGER, reps=3).notes.codes == ["few-draws"]
    assert "noisy-shares" not in model.fit(reps=5).counterfactual(**MERGER, reps=3).notes.codes
    with pytest.warns(br.IdentificationWarning, match="take the shares as exact"):
        br.ZeroShareBounds(model.formula, data, size="n", shrink=False).fit(reps=5).counterfactual(**MERGER, reps=3)


@pytest.mark.expects("constraints-bind", "weak-instruments")
@pytest.mark.long
def test_a_constrained_fit_on_two_markets_draws_within_its_constraints():
    res = DESIGNS["product effects, two markets"].sample("FIL", 0)[0].fit("HC1")
    found = res.counterfactual(**MERGER, reps=39).effects.loc["price", "merging firms"]
    assert found.percent_lower < found.percent < 1.1 * found.percent < found.percent_upper
    gammas = res.bootstrap(lambda drawn: drawn.params[["gamma[0]", "gamma[1]"]], 30, "parametric").draws
    assert gammas.min(axis=None) == pytest.approx(0, abs=1e-9) and gammas.std().min() > 1e-3


@pytest.mark.expects("unused-argument")
def test_a_boundary_interval_is_never_a_point_for_want_of_errors():
    case = BY_NAME["bounds"]
    model = case.model(case.data().query("market < 30"))
    assert_allclose(model.fit(None, reps=10).conf_int(kind="boundary"), model.fit(reps=10).conf_int())
    data = BY_NAME["logit"].data().query("market == 0").eval("margin = 1 - cost / price")
    calibrated = br.Logit.calibrate("share ~ price", data, margins="margin")
    assert calibrated.conf_int(kind="boundary").isna().all(axis=None)
    with pytest.raises(br.DataError, match="which this result is not"):
        calibrated.conf_int(kind="weak")


def test_a_critical_value_needs_a_level():
    with pytest.raises(br.DataError, match="between 0 and 1"):
        BY_NAME["logit"].fit().critical_value(1.5)
