"""`conf_int(kind="set")`, against a literal version of its test and across the bounds' options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bundlereg as br
from bundlereg.inference import bound_sets
from bundlereg.inference.bound_sets import BoundSets
from bundlereg.notes import Notes, Remedy
from bundlereg.numerics.bounds.criterion import Criterion
from tests.designs import bundle_bounds, zero_shares
from tests.designs.bound_sets import FORMULA, LOWER, twenty
from tests.designs.zero_methods import NESTED, NESTS, nested
from tests.estimators.test_bounds import literal_cells, log_outside
from tests.sweep.economy import simulated

pytestmark = pytest.mark.expects("set-identified", "no-product-sells-well")


def fit(data, formula=FORMULA, options=(), **arguments):
    return br.ZeroShareBounds(formula, data, size="n", **arguments).fit(None, **dict(options))


def price_set(res):
    """One parameter alone is far quicker than every dummy."""
    sets = BoundSets.of(res.internals.estimator, res.internals.estimate, 0.05)
    return sets.intervals(Notes(), ["price"]).loc["price"].to_numpy()


def literal_test(data, r_max, lower, upper):
    """The function from an intercept and a slope to whether they are accepted, from rows and resampled markets."""
    cells, weights = literal_cells(data, ["w"], [], r_max)
    markets = data.market.nunique()
    generator = np.random.default_rng(0)
    times = np.array([np.bincount(generator.integers(markets, size=markets), minlength=markets) for _ in range(200)])
    in_market = np.eye(markets)[data.market]
    outside = log_outside(data, data.share + 1 / (data.n * 20))
    high, low, price, count = (
        (cells * np.asarray(column)) @ in_market
        for column in (np.log(data.share + upper / data.n) - outside, np.log(data.share + lower / data.n) - outside,
                       data.price, 1)
    )  # fmt: skip
    rows, drawn_rows = np.tile(count.sum(axis=1), 2), np.tile(times @ count.T, 2)
    widening = (1 - 3 * np.mean((drawn_rows / rows - 1) ** 2, axis=0)) ** -0.5
    factor = markets / (markets - 1) * (stats.t.ppf(0.975, markets - 1) / stats.norm.ppf(0.975)) ** 2

    def is_accepted(intercept, slope):
        fitted = intercept * count + slope * price
        by_market = np.vstack([high - fitted, fitted - low])
        moments = by_market.sum(axis=1)
        deviations = widening * (times @ by_market.T - drawn_rows * moments / rows)
        errors = np.sqrt(np.mean(deviations**2, axis=0))
        statistic = np.minimum(moments / errors, 0) ** 2 @ np.tile(weights, 2)
        drawn = np.minimum(deviations / errors, 0) ** 2 @ (np.tile(weights, 2) * (moments / errors <= 3))
        return statistic <= factor * np.sort(drawn)[190]

    return is_accepted


@pytest.mark.parametrize(("consumers", "arguments"), [(10**6, {}), (200, LOWER)])
def test_the_intervals_are_the_extent_of_the_points_that_a_literal_test_accepts(consumers, arguments):
    data = twenty(0, consumers, markets=40)
    ends = fit(data, r_max=2, **arguments).conf_int(kind="set")
    is_accepted = literal_test(data, 2, arguments.get("lower", 2**-52), 1)
    width = ends[1] - ends[0]
    slopes = np.linspace(ends[0].price - 0.15 * width.price, ends[1].price + 0.15 * width.price, 70)
    # The grid is over the slope and the utility at the mean price, in which the set is not a thin diagonal.
    mean_price = data.price.mean()
    middle = ends.mean(axis=1) @ [1, mean_price]
    levels = middle + 0.9 * width.price * np.linspace(-1, 1, 70)
    grid = [(level - slope * mean_price, slope) for slope in slopes for level in levels]
    accepted = np.array([point for point in grid if is_accepted(*point)])
    assert np.abs(accepted @ [1, mean_price] - middle).max() < 0.89 * width.price  # the grid holds the whole set
    brute = np.column_stack([accepted.min(axis=0), accepted.max(axis=0)])
    assert (np.abs(brute - ends.to_numpy()) < 0.04 * width.to_numpy()[:, None]).all()


def test_where_nothing_sells_well_the_warnings_name_a_set_that_holds_the_minimisers_and_the_truth():
    res = br.ZeroShareBounds(FORMULA, twenty(1, 200), size="n", r_max=4, **LOWER).fit(None)
    assert [note.remedy for note in res.notes if note.code] == [Remedy("conf_int", kind="set")] * 2
    ends, minimisers = res.conf_int(kind="set"), res.identified_set()
    assert (ends[0] < minimisers.lower).all() and (minimisers.upper < ends[1]).all()
    assert ends[0].price < -1 < ends[1].price and abs(res.params.price + 1) > 0.5
    narrower = res.conf_int(0.3, kind="set")
    assert (ends[0] < narrower[0]).all() and (narrower[1] < ends[1]).all()


def test_the_set_is_seeded_and_survives_saving(tmp_path):
    data = twenty(0, 3000, markets=40)
    res = fit(data, options={"seed": 3})
    res.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(res.conf_int(kind="set"), br.load(tmp_path / "fit").conf_int(kind="set"))
    assert not np.array_equal(price_set(res), price_set(fit(data)))


@pytest.mark.parametrize("absorb", [["product"], ["market"], ["product", "market"]])
def test_effects_give_one_set_whether_absorbed_or_written_and_in_any_units(absorb):
    data = twenty(2, 10**5, 0.3 * ("product" in absorb), markets=40)
    absorbed = price_set(fit(data, absorb=absorb))
    assert -1.5 < absorbed[0] < -1 < absorbed[1] < -0.5
    dummies = " + ".join(f"C({name})" for name in absorb)
    other_units = data.assign(price=100 * data.price + 7).sample(frac=1, random_state=0)
    assert_allclose(100 * price_set(fit(other_units, f"share ~ price + {dummies} | w")), absorbed, rtol=0.01)


def test_dummies_of_products_have_a_set_and_those_of_markets_say_that_they_have_none():
    data = twenty(2, 10**5, markets=30).query("product < 4")
    res = fit(data, "share ~ price + C(product) + C(market) | w")
    ends = res.conf_int(kind="set")
    is_of_markets = ends.index.str.contains("market|Intercept")
    assert ends[is_of_markets].isna().all(axis=None) and "have no set" in res.notes[-1]
    of_products = ends[ends.index.str.contains("product")]
    assert of_products[0].between(-2, 0).all() and of_products[1].between(0, 2).all()


def test_weights_count_and_a_held_parameter_keeps_its_value():
    data = twenty(3, 10**6, markets=60)
    noisy = data.market % 2 == 1
    data["share"] = (data.share * np.exp(noisy * np.random.default_rng(0).normal(0, 1.2, len(data)))).round(6)
    weighted = price_set(fit(data.assign(weight=np.where(noisy, 0.15, 1)), weights="weight"))
    assert weighted[0] < -1 < weighted[1] and np.ptp(weighted) < 0.85 * np.ptp(price_set(fit(data)))
    held = fit(data, options={"fixed": {"price": -1}}).conf_int(kind="set")
    assert held.loc["price"].tolist() == [-1, -1] and -3.2 < held[0].Intercept < -3 < held[1].Intercept < -2.8


@pytest.mark.expects("weak-instruments")
def test_the_fits_clusters_are_resampled():
    one = twenty(4, 10**6, markets=40)
    copies = pd.concat([one.assign(week=one.market, market=one.market + 40 * store) for store in range(4)])
    assert_allclose(
        price_set(fit(copies, options={"cluster": "week"}, r_max=2)), price_set(fit(one, r_max=2)), rtol=0.01
    )
    with pytest.raises(br.DataError, match="cluster='product'"):
        fit(twenty(0, 10**6, markets=1)).conf_int(kind="set")


@pytest.mark.expects("empty-set", "invalid-parameters")
def test_a_nesting_parameters_ends_are_where_holding_it_empties_the_set():
    data = nested(0)
    ends = fit(data, NESTED, **NESTS).conf_int(kind="set")
    assert ends[0].price < -1 < ends[1].price
    low, high = ends.loc["mu[nest]"]
    assert low < 0.5 < high < 1
    for mu, is_empty in {low - 0.04: True, low + 0.04: False, high - 0.02: False, high + 0.02: True}.items():
        assert np.isnan(price_set(fit(data, NESTED, {"fixed": {"mu[nest]": mu}}, **NESTS))).all() == is_empty


def test_a_constraint_cuts_the_set_and_so_narrows_the_others():
    data = nested(1000, 100)
    free, constrained = (
        fit(data, NESTED, {"constrained": flag}, **NESTS).conf_int(kind="set") for flag in (False, True)
    )
    assert free[0]["mu[nest]"] < 0 == constrained[0]["mu[nest]"] and free[0].price < constrained[0].price
    assert_allclose(free[1], constrained[1], atol=0.03)


@pytest.mark.expects("inelastic-demand")
def test_an_empty_set_is_reported():
    res = fit(twenty(0, 10**6, markets=40), options={"fixed": {"price": -0.3}})
    with pytest.warns(br.IdentificationWarning, match="set is empty"):
        assert res.conf_int(kind="set").loc["Intercept"].isna().all()
    assert "empty-set" in res.notes.codes


@pytest.mark.expects("weak-instruments")
def test_an_irrelevant_instrument_sets_no_limit():
    data = twenty(0, 10**6, markets=40)
    res = fit(data, "share ~ price | x")
    assert res.conf_int(kind="set").loc["price"].tolist() == [-np.inf, np.inf] and "no limit" in res.notes[-1]


def test_regressors_that_the_cells_all_but_confound_do_not_stop_the_minimiser():
    rng = np.random.default_rng(0)
    first, direction, bound = rng.normal(size=(3, 12))
    x = np.array([first, first + 1e-7 * direction])
    criterion = Criterion(x=x, lower=bound, upper=bound, count=np.ones(12), weight=np.ones(12), levels=[], size=2)
    on_first_alone = np.linalg.lstsq(first[:, None], bound)[1][0]
    assert criterion.value(criterion.minimise()) == pytest.approx(on_first_alone, rel=1e-3)


def test_of_very_many_cells_the_coarsest_are_used(monkeypatch):
    data = twenty(0, 10**6, markets=40)
    coarse = price_set(fit(data, r_max=2))
    monkeypatch.setattr(bound_sets, "MOST_CELLS", 5)
    assert_allclose(price_set(fit(data, r_max=6)), coarse, rtol=0.005)


@pytest.mark.expects("nothing-endogenous")
def test_a_synergy_is_linearised_and_says_so():
    data = bundle_bounds.sample(0, "across")
    res = fit(data, "share ~ x | other", **bundle_bounds.KINDS["across"])
    ends, truth = res.conf_int(kind="set"), pd.Series(bundle_bounds.TRUTH)
    assert (ends[0] < truth).all() and (truth < ends[1]).all() and "as linear in synergy" in res.notes[-1]


@pytest.mark.long
@pytest.mark.expects("empty-set")
def test_the_linearised_set_of_a_sigma_is_close_to_that_from_holding_it():
    data = zero_shares.simulate(3, "I", 25, 0).assign(n=10**9)
    truth = {"Intercept": -9, "x": 1.0, "sigma[x]": 0.5}
    data = br.BLP.simulate("share ~ x", data, params=truth, xi="xi", size="n", seed=0, **zero_shares.TASTES)
    arguments = {"r_max": 5} | zero_shares.TASTES
    low, high = fit(data, "share ~ x", **arguments).conf_int(kind="set").loc["sigma[x]"]
    assert low < 0.5 < high
    margin = 0.1 * (high - low)
    for sigma, is_empty in {low - margin: True, low + margin: False, high - margin: False, high + margin: True}.items():
        held = fit(data, "share ~ x", {"fixed": {"sigma[x]": sigma}}, **arguments)
        assert held.conf_int(kind="set").loc["x"].isna().all() == is_empty


@pytest.mark.expects("weak-cells")
def test_a_sigma_at_zero_has_a_set_and_a_wide_one_is_called_rough():
    data = twenty(0, 300, markets=30).assign(price=lambda of: of.price.clip(0.1))
    res = fit(data, "share ~ price + x | w", random="x", integration="hermite", draws=3)
    with pytest.warns(br.IdentificationWarning, match="reaches far from the estimate"):
        low, high = res.conf_int(kind="set").loc["sigma[x]"]
    assert low == 0 and high > 1


@pytest.mark.expects("stalled-parameter")
def test_other_models_and_runaways_are_refused():
    with pytest.raises(br.DataError, match="is for `ZeroShareBounds`"):
        br.Logit(FORMULA, twenty(0, 10**6, markets=10)).fit().conf_int(kind="set")
    res = fit(simulated("ZeroShareBounds")[0], "share ~ price + x + v | w", bundles="across", category="b")
    with pytest.raises(br.DataError, match="ran away and has none"):
        res.conf_int(kind="set")
