"""`at`, `delta_method` and `draws="delta"`, against formulas, dummies and many draws."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.inference import delta
from bundlereg.inference.spread import AlongAxes
from bundlereg.policy import intervals
from bundlereg.results.resampled import Bootstrap, DeltaMethod
from tests.cases import BY_NAME
from tests.designs.coverage_designs import DESIGNS
from tests.expected import cached

LOGIT = BY_NAME["logit"]
MERGER = {"merge": [0, 1], "markets": [0, 1]}
PRICE = ("price", "merging firms")


@cached()
def plain(name, seed=0):
    return DESIGNS["plain"].sample(name, seed)[0].fit()


def drew(result):
    return next((note for note in result.notes if note.endswith("Draws take its place.")), "")


# A result at other parameters


def test_a_result_at_other_parameters_is_the_fit_that_holds_them():
    res = plain("GNE")
    other = res.at({"price": -2.0, "mu[a]": 0.1})
    held = res.model.fit(None, fixed=dict(other.params))
    assert other.params["x"] == res.params["x"] and res.params["price"] != -2
    assert_allclose(other.resid, held.resid)
    assert_allclose(other.counterfactual(**MERGER).effects, held.counterfactual(**MERGER).effects)
    assert_allclose(res.at(other.params.to_numpy()).markups(), other.markups())
    assert_allclose(other.at(res.params).markups(), res.markups())


def test_it_keeps_the_account_and_shows_nothing_that_was_of_the_estimate():
    other = plain("GNE").assuming(game="cournot").at({"price": -2})
    assert_allclose(other.markups(), plain("GNE").at({"price": -2}).assuming(game="cournot").markups())
    assert other.bse.isna().all() and other.overidentification is None and other.first_stage is None
    assert "not the estimate" in str(other) and "Cournot" in str(other)
    assert plain("GNE").at({"price": -2}).assuming(game="cournot").notes == other.notes


def test_its_mapping_has_no_band():
    mapping = BY_NAME["fil"].fit().at({"price": -2}).mapping()
    assert mapping["mu"].notna().all() and mapping[["lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize(
    "call",
    [
        lambda res, _: res.bootstrap("price"),
        lambda res, _: res.delta_method("price"),
        lambda res, _: res.counterfactual(**MERGER, reps=50, draws="resample"),
        lambda res, _: res.with_errors(cluster="market"),
        lambda res, folder: res.save(folder / "fit.zip"),
        lambda res, _: br.rivers_vuong(plain("Logit"), res, reps=39),
        lambda res, _: res.conf_int(kind="boundary"),
        lambda res, _: res.conf_int(kind="weak"),
        lambda res, _: res.t_test("price = 0"),
        lambda res, _: res.iv,
    ],
)
def test_it_has_no_errors_and_cannot_be_saved(call, tmp_path):
    with pytest.raises(br.DataError, match="other parameters|not the estimate"):
        call(plain("Logit").at({"price": -2}), tmp_path)


@pytest.mark.parametrize(
    ("params", "message"),
    [({"prise": -1}, "Did you mean 'price'"), ({"price": np.nan}, "not a finite"), ([1.0], "must map")],
)
def test_bad_parameters_are_refused(params, message):
    with pytest.raises(br.DataError, match=message):
        plain("Logit").at(params)


# Statistics


def test_a_ratio_has_the_textbook_error():
    res = plain("GNE")
    x, price = res.params[["x", "price"]]
    gradient = np.array([-1 / price, x / price**2])
    expected = np.sqrt(gradient @ res.cov_params().loc[["x", "price"], ["x", "price"]] @ gradient)
    for statistic in ("-x / price", lambda of: -of.params["x"] / of.params["price"]):
        found = res.delta_method(statistic)
        assert isinstance(found, DeltaMethod) and not found.notes
        assert_allclose([found.estimate.item(), found.bse.item()], [-x / price, expected], rtol=1e-6)
        assert_allclose(found.conf_int(kind="normal").iloc[0], -x / price + np.array([-1, 1]) * 1.959964 * expected)


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_a_parameter_keeps_its_own_interval_under_the_fits_t_distribution(alpha):
    res = plain("GNE").model.fit(cluster="region", fixed={"x": 0.8})
    found = res.delta_method(lambda of: of.params)
    assert_allclose(found.conf_int(alpha), res.conf_int(alpha))
    assert_allclose(found.bse, res.bse, atol=1e-12)


def test_a_monotone_function_of_one_parameter_has_the_image_of_its_interval():
    res = plain("Logit")
    assert_allclose(res.delta_method("-1 / price").conf_int().iloc[0], -1 / res.conf_int().loc["price"])


def test_text_reads_every_kind_of_name():
    res = br.GNE("share ~ log(price) + x + x:sugar + C(b) | log(w + 1) + nest_sums(w)", LOGIT.data(), nests="a")
    with pytest.warns(br.BundleRegWarning):
        res = res.fit(fixed={"mu[a]": -0.1})
    b = res.params
    texts = {"one": "`x:sugar`^2 + x", "two": "log(price) * mu[a] / exp(C(b)[T.v])"}
    expected = [b["x:sugar"] ** 2 + b["x"], b["log(price)"] * b["mu[a]"] / np.exp(b["C(b)[T.v]"])]
    pd.testing.assert_series_equal(res.delta_method(texts).estimate, pd.Series(expected, list(texts)))
    assert_allclose(res.bootstrap(list(texts.values()), 39, "parametric").estimate, expected)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        ("x / prise", "Cannot read 'x / prise'.* price"),
        ("x +", "Cannot read"),
        (3, "must be a function"),
        ("log(price)", "missing or infinite at the estimate"),
        ("x / (price - price)", "missing or infinite at the estimate"),
        ("sqrt(price - {price} + 1e-4)", "statistic within about two standard errors.* at price = "),
        (lambda of: [np.sqrt(of.params["price"] - plain("Logit").params["price"]), 1], "not finite at price = "),
        (lambda of: {plain("Logit").params["x"]: 1}[of.params["x"]], "fails at .*x = .*KeyError"),
    ],
)
def test_a_statistic_that_fails_near_the_estimate_is_refused(statistic, message):
    res = plain("Logit")
    if isinstance(statistic, str):
        statistic = statistic.format(price=res.params["price"])
    with pytest.raises(br.DataError, match=message):
        res.delta_method(statistic)


def test_a_fit_without_errors_is_refused():
    with pytest.raises(br.DataError, match="need every standard error"):
        plain("Logit").model.fit(None).counterfactual(**MERGER, draws="delta")


@pytest.mark.parametrize(
    ("text", "reason"),
    [("(price - {price})^2", "far from linear"), ("np.floor((price - {price}) / {error} + 0.5)", "not smooth")],
)
def test_draws_replace_it_for_a_u_shape_or_a_step(text, reason):
    res = plain("Logit")
    found = res.delta_method(text.format(price=res.params["price"], error=res.bse["price"]))
    assert isinstance(found, Bootstrap) and reason in drew(found) and found.bse.item() > 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("absorb", "options"),
    [(["product"], {}), (["product"], {"cluster": "market"}), (["product", "c"], {"cov_type": "nonrobust"})],
)
def test_absorbed_effects_bring_their_own_errors(absorb, options):
    data = LOGIT.data().assign(weight=lambda table: 1 + table.sugar % 3)
    shelf = data[data.market == 0]

    def new_shares(res):
        return res.predict(shelf, xi=False)

    absorbed = br.Logit("share ~ price + x | w", data, absorb=absorb, weights="weight").fit(**options)
    dummies = " + ".join(f"C({name})" for name in absorb)
    written = br.Logit(f"share ~ price + x + {dummies} | w", data, weights="weight").fit(**options)
    found = absorbed.delta_method(new_shares)
    assert isinstance(found, DeltaMethod)
    # Only the dummies' errors have the sample's correlation with the slopes', which is zero under "nonrobust".
    assert_allclose(found.bse, written.delta_method(new_shares).bse, rtol=1e-4 if "cov_type" in options else 0.15)


@pytest.mark.parametrize("cluster", [["store", "week"], ["product", "market"]])
def test_two_ways_of_clusters_count_a_rows_variance_once_in_the_absorbed_effects(cluster):
    """The rows are independent, so a product's effect is a mean of 900 values of xi, with an error of 0.3 / 30."""
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(30), range(30), range(12)], names=["store", "week", "product"])
    data = data.to_frame(index=False).eval("market = 30 * store + week").assign(price=rng.uniform(1, 2, len(data)))
    odds = np.exp(-2 * data.price + 0.3 * rng.normal(size=len(data)))
    data["share"] = odds / (1 + odds.groupby(data.market).transform("sum"))
    res = br.Logit("share ~ price", data, absorb="product").fit(cluster=cluster, fixed={"price": -2})

    def effects(of):
        return of.fixed_effects["product"]

    for found in (res.delta_method(effects), res.bootstrap(effects, 60, "parametric")):
        assert found.bse.mean() == pytest.approx(0.01, rel=0.2)


def test_dummies_that_do_not_matter_cost_no_more_than_two_evaluations(monkeypatch):
    res = br.Logit("share ~ price + x + C(market) | w", LOGIT.data()).fit()
    seen = []
    found = res.delta_method(lambda of: seen.append(of) or of.markups().mean())
    assert len(res.params) > delta.MOST_AXES and isinstance(found, DeltaMethod)
    assert len(seen) == 2 + 2 + 4  # the estimate twice, the dummies, and price at two lengths of step
    monkeypatch.setattr(delta, "MOST_AXES", 5)
    assert "depends on over 5" in drew(res.delta_method(lambda of: of.params))


def test_a_frame_keeps_its_shape_with_errors_beneath():
    res = plain("GNE")
    for found in (
        res.delta_method(lambda of: of.elasticities(by="firm")),
        res.bootstrap(lambda of: of.elasticities(by="firm"), 39, "parametric"),
    ):
        table = pickle.loads(pickle.dumps(found)).summary(digits=5, drop="3").as_frame()
        assert list(table.index) == ["0", "", "1", "", "2", ""] and list(table.columns) == [0, 1, 2, 3]
        assert table.iloc[2, 3] == f"{res.elasticities(by='firm').loc[1, 3]:.5f}"
        assert table.iloc[3, 3] == f"({found.bse[1, 3]:.5f})"


def test_a_comparison_takes_it_with_the_fits_own_stars():
    res = plain("Logit").model.fit(cluster="region")
    text = str(br.compare([res, res.delta_method(["price", "-x / price"])], stars=True))
    assert re.search(r"^price +(\S+) +\1$", text, re.MULTILINE) and "delta method" in text


# Counterfactuals and screens


@pytest.mark.parametrize(("name", "parameters"), [("Logit", 1), ("GNE", 3), ("FIL", 3), ("BLP", 2)])
def test_a_merger_takes_two_solves_for_each_parameter_and_one_more(name, parameters, monkeypatch):
    solves = []
    play = intervals.play
    monkeypatch.setattr(intervals, "play", lambda *given, **named: solves.append(1) or play(*given, **named))
    assert not drew(plain(name).counterfactual(**MERGER, draws="delta"))
    assert len(solves) == 2 * parameters + 1


@pytest.mark.long
def test_every_interval_is_near_that_of_many_draws():
    res = plain("GNE")
    quick, slow = (res.counterfactual(**MERGER, **asked) for asked in ({"draws": "delta"}, {"reps": 600}))
    pairs = [(getattr(quick, name), getattr(slow, name)) for name in ("effects", "products", "markets", "groups")]
    pairs += [(quick.total("x"), slow.total("x")), (quick.effects_by("a"), slow.effects_by("a"))]
    pairs += [(res.merger_screens(**MERGER, draws="delta"), res.merger_screens(**MERGER, reps=600))]
    for ours, drawn in pairs:
        assert list(ours) == list(drawn)
        for lower in ours.filter(regex="_lower$"):
            ends = [lower, lower.replace("_lower", "_upper")]
            width = (drawn[ends[1]] - drawn[lower]).to_numpy()[:, None]
            assert not (np.abs(ours[ends] - drawn[ends]).to_numpy() > 0.15 * width + 1e-6).any(), lower


def test_a_comparison_has_the_errors_of_the_percentages():
    """In a logit, price's coefficient scales surplus and its change alike."""
    cf = plain("Logit").counterfactual(**MERGER, draws="delta")
    errors = br.compare([cf]).bse.iloc[:, 0]
    assert errors["consumer surplus"] == pytest.approx(0, abs=1e-5) and cf.effects.change_se.iloc[-4] > 1e-4
    assert errors["price, merging firms"] == pytest.approx(100 * cf.effects.eval("change_se / before")[PRICE])


def test_the_logits_guppi_has_the_interval_of_one_over_price():
    res = plain("Logit")
    screens = res.merger_screens(**MERGER, draws="delta")
    ratios = res.params["price"] / res.conf_int().loc["price"].to_numpy()
    assert_allclose(screens[["guppi_lower", "guppi_upper"]], np.outer(screens.guppi, ratios))
    assert_allclose(screens.diversion_lower, screens.diversion)
    with pytest.raises(br.DataError, match="`draws` must be"):
        res.merger_screens(**MERGER, draws="weak")


def test_a_changed_characteristic_brings_in_its_coefficient():
    res = plain("Logit")
    data = DESIGNS["plain"].sample("Logit", 0)[0].internals.sample.table.columns.frame
    change = {"data": data.assign(x=data.x + (data.firm == 0)), "markets": [0]}
    row = ("consumer surplus", "all")
    expected = res.delta_method(lambda of: of.counterfactual(**change).effects.percent[row]).conf_int().iloc[0]
    found = res.counterfactual(**change, draws="delta").effects.loc[row]
    assert_allclose(found[["percent_lower", "percent_upper"]], expected, rtol=1e-4)
    assert found.percent_upper - found.percent_lower > 0.01 * found.percent  # price alone would give none


@pytest.mark.long
@pytest.mark.expects("weak-instruments")
def test_a_sigma_near_zero_is_taken_to_the_ends_of_its_squares_interval():
    model, truth = DESIGNS["a sigma near zero"].sample("BLP", 0)
    res = model.fit(fixed=dict(truth.params.drop("sigma[place]")))
    ends = res.conf_int().loc["sigma[place]"]
    assert ends[0] == 0
    solved = [res.at({"sigma[place]": end}).counterfactual(**MERGER).effects.percent[PRICE] for end in ends]
    found = res.counterfactual(**MERGER, draws="delta").effects.loc[PRICE]
    assert_allclose(found[["percent_lower", "percent_upper"]], sorted(solved), atol=0.03 * np.ptp(solved))


@pytest.mark.parametrize("room", [0.0, 0.3, 0.9])
def test_an_axis_that_is_cut_short_gives_the_range_over_the_rest_of_the_disc(room):
    def linear(first, second):
        return np.array([2 * first + second, -first + 3 * second])

    points = [(0, 0), (1, 0), (-room, 0), (0, 1), (0, -1)]
    lengths = np.array([[1, room], [1, 1]])
    spread = AlongAxes(answers=[{"f": linear(*point)} for point in points], method="", step=2, lengths=lengths)
    angle = np.linspace(0, 2 * np.pi, 100_000)
    on_edge = linear(np.cos(angle), np.sin(angle))[:, np.cos(angle) >= -room]
    assert_allclose(spread.ends(lambda answer: answer["f"]), [on_edge.min(axis=1), on_edge.max(axis=1)], atol=1e-3)


@pytest.mark.long
@pytest.mark.expects("failed-draws")
def test_the_u_shaped_merger_of_the_simulated_baskets_is_drawn():
    data, arguments, _ = br.datasets.simulated("PONL")
    res = br.PONL("share ~ price + C(brand) | hausman_iv", data, **arguments).fit()
    merger = {"merge": ["A", "B"], "markets": [0], "reps": 39}
    cf = res.counterfactual(**merger, draws="delta")
    assert "far from linear" in drew(cf)
    pd.testing.assert_frame_equal(cf.effects, res.counterfactual(**merger).effects)


def test_shares_from_counts_are_drawn_only_where_they_matter():
    model = DESIGNS["plain"].sample("ZeroShareBounds", 0)[0]
    res = br.Logit(model.formula, model.internals.sample.table.columns.frame, size="n", zeros="counts").fit()
    assert "estimated from counts" in drew(res.counterfactual(**MERGER, draws="delta", reps=39))
    assert not drew(res.delta_method("x / price")) and not drew(res.delta_method(lambda of: of.params))


def test_no_change_needs_no_draws_and_unused_draws_get_a_warning():
    with pytest.warns(br.DataWarning, match="`reps=` has no effect"):
        cf = plain("GNE").counterfactual(markets=[0], draws="delta", reps=50)
    assert_allclose(cf.effects[["change_lower", "change_upper"]], 0, atol=1e-6)


# The checks


def sampled(consumers):
    model, truth = DESIGNS["plain"].sample("Logit", 0)
    table = DESIGNS["plain"].table(0).assign(n=consumers)
    data = br.Logit.simulate("share ~ price + x", table, params=truth.params, xi="xi", size="n")
    return br.Logit(model.formula, data, size="n").fit()


@pytest.mark.parametrize("asked", [{"draws": "delta"}, {"reps": 39}])
def test_noise_in_the_shares_is_judged_against_the_intervals_width(asked):
    res = sampled(4000)
    with pytest.warns(br.IdentificationWarning, match="take the shares as exact"):
        res.counterfactual(merge=[0, 1], markets=[0], **asked)
    with pytest.warns(br.IdentificationWarning, match="take the shares as exact"):
        res.merger_screens([0, 1], markets=[0], **asked)
    in_all = res.counterfactual(merge=[0, 1], **asked)
    assert not in_all.notes.warned and "single markets" in in_all.notes[0]
    assert not sampled(10**7).counterfactual(merge=[0, 1], markets=[0], **asked).notes


def test_total_quantities_are_not_said_to_hold_where_noise_is_all_of_their_error():
    """A merger's effect on a logit's quantities does not depend on the price coefficient."""
    merger = sampled(4000).counterfactual(merge=[0, 1], draws="delta")
    quantity = merger.effects.loc[("quantity", "all")]
    assert quantity["change_se"] < 1e-4 * abs(quantity["change"])
    assert "those of total quantities" in merger.notes[0]


def test_a_statistic_is_warned_of_noise_only_if_it_rests_on_few_shares():
    res = sampled(4000)
    assert not res.delta_method(lambda of: of.own_elasticities()).notes
    with pytest.warns(br.IdentificationWarning, match="take the shares as exact"):
        res.delta_method(lambda of: of.diversion_ratios(0))


@pytest.mark.parametrize(
    "call",
    [
        lambda res, reps: res.model.fit("bootstrap", reps=reps),
        lambda res, reps: res.bootstrap("price", reps),
        lambda res, reps: res.counterfactual(**MERGER, reps=reps),
    ],
)
def test_fewer_than_39_draws_get_a_warning(call):
    with pytest.warns(br.IdentificationWarning, match="range of these 10 covers only 82%"):
        call(plain("Logit"), 10)
    assert not call(plain("Logit"), 39).notes


def test_a_higher_level_needs_more_draws():
    with pytest.warns(br.IdentificationWarning, match="99% percentile interval needs 199 draws"):
        plain("Logit").bootstrap("price", 100).conf_int(0.01)
