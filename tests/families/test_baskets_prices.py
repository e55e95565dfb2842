"""PONL on prices from receipts: the errors of pack prices in a ban, and what lambda needs."""

import numpy as np
import pandas as pd
import pytest

import bundlereg as br
from bundlereg.bridge.advice import in_r
from tests.designs.pack_receipts import DISCOUNTS, MARKET, TRUTH, receipts
from tests.expected import cached

pytestmark = pytest.mark.expects("noisy-shares", "dependent-rows", "few-draws", "small-counts")
ROLES = {"market": MARKET, "size": "trips", "absorb": "product"}
FIRST = [(0, 0), (1, 0)]
PRICE = "share ~ price | hausman(price, by=week)"
BOTH = f"{PRICE} + hausman(pack_index, by=week)"


@cached()
def tables(prices="pooled", **design):
    outlet = "shop" if prices == "pooled" else None
    return br.baskets(*receipts(**design), market=MARKET, prices=prices, outlet=outlet)


def held(data, bundles, **arguments):
    """A fit in which nothing but the pack prices has an error."""
    return br.PONL("share ~ price", data, bundles=bundles, **ROLES | arguments).fit(fixed=TRUTH)


def ban(res, **arguments):
    return res.counterfactual(pricing="linear", markets=FIRST, **arguments)


def quantity(found):
    return found.effects.loc["quantity", "all"]


def without_errors(bundles):
    return bundles.drop(columns=bundles.filter(like="schedule_error_").columns)


@pytest.mark.long
def test_the_error_of_a_ban_is_that_from_moving_each_discount_by_hand():
    data, bundles = tables()
    centre = quantity(ban(held(data, bundles))).change
    moves = []
    for product in "abc":
        for column in bundles.filter(like="schedule_error_"):
            price = bundles.price * np.exp(bundles[column] * (bundles.bundle.str[0] == product))
            moves.append(quantity(ban(held(data, bundles.assign(price=price)))).change - centre)
    found = quantity(ban(held(data, bundles), reps=200))
    assert found.change_se == pytest.approx(np.linalg.norm(moves), rel=0.15)  # three errors of 200 draws
    assert quantity(ban(held(data, without_errors(bundles)), reps=4)).change_se < 1e-3 * found.change_se


@pytest.mark.long
@pytest.mark.parametrize("draws", ["parametric", "resample", "weak", "delta"])
def test_the_schedules_error_reaches_every_kind_of_interval(draws):
    data, bundles = tables()
    errors = bundles.filter(like="schedule_error_")

    def width(bundles, reps):
        res = br.PONL(PRICE, data, bundles=bundles, **ROLES).fit(fixed={"lambda": 0.7})
        found = ban(res, draws=draws, reps=reps).effects.loc["price", "all"]
        return found.percent_upper - found.percent_lower

    reps = 39 if draws in ("parametric", "resample") else 0
    magnified = bundles.assign(**10 * errors)  # so that they outweigh the price coefficient's error
    assert width(magnified, 39 if draws == "delta" else reps) > 1.5 * width(without_errors(bundles), reps)


@pytest.mark.long
def test_the_delta_method_gives_way_only_where_the_pack_prices_matter():
    res = br.PONL(PRICE, tables().data, bundles=tables().bundles, **ROLES).fit(fixed={"lambda": 0.7})
    assert any("pack prices are estimates" in note for note in ban(res, draws="delta", reps=5).notes)
    assert res.delta_method(lambda fit: 2 * fit.params["price"]).bse.item() == pytest.approx(2 * res.bse["price"])


@pytest.mark.long
def test_the_error_survives_files_filters_and_merges(tmp_path):
    data, bundles = tables()
    res = held(data, bundles)
    expected = ban(res, reps=5).effects
    res.save(tmp_path / "fit.bundlereg")
    bundles.to_csv(tmp_path / "bundles.csv", index=False)
    handled = bundles.query("week < 5").merge(pd.DataFrame({"week": range(5), "rain": 1})).iloc[::-1, ::-1].dropna()
    for other in (
        br.load(tmp_path / "fit.bundlereg"),
        res.assuming(conduct=0),
        held(data, pd.read_csv(tmp_path / "bundles.csv")),
        held(data.query("week < 5"), handled),
        held(data, bundles, subset=data.week < 5),
    ):
        pd.testing.assert_frame_equal(ban(other, reps=5).effects, expected, rtol=1e-5)


@pytest.mark.long
@pytest.mark.expects("imputed-pack-prices", "baskets-seen-once")
@pytest.mark.parametrize("arguments", [{"zeros": "counts"}, {"random": "price"}, {"group": "shop"}])
def test_a_draw_moves_every_pack_and_keeps_the_shares(arguments):
    purchases, trips = receipts(weeks=6, trips=40)
    data, bundles = br.baskets(
        purchases, trips, market=MARKET, prices="pooled", outlet="shop", group=arguments.get("group")
    )
    fixed = TRUTH | ({"variance[price]": 0.01} if "random" in arguments else {})
    res = br.PONL("share ~ price", data, bundles=bundles, **ROLES | arguments).fit(fixed=fixed)
    drawn = res.bootstrap(
        lambda fit: fit.predict_bundles()[["price", "share"]], reps=3, kind="parametric"
    ).bse.unstack()
    assert (drawn["price"] > 1e-4).all()
    assert "zeros" in arguments or drawn["share"].max() < 1e-8


@pytest.mark.long
@pytest.mark.expects("negative-costs")
def test_without_discounts_own_means_find_an_effect_and_pooled_intervals_hold_zero():
    flat = dict.fromkeys(DISCOUNTS, 0.0)
    holds_zero = []
    for seed in range(6):
        purchases, trips = receipts(seed, trips=100, noise=0.2, discounts=flat)
        found = quantity(
            ban(held(*br.baskets(purchases, trips, market=MARKET, prices="pooled", outlet="shop")), reps=39)
        )
        holds_zero.append(found.percent_lower < 0 < found.percent_upper)
    assert sum(holds_zero) >= 5
    res = held(*br.baskets(purchases, trips, market=MARKET))
    with pytest.warns(br.DataWarning, match=r"takes that noise for a schedule.*prices='pooled'"):
        spurious = quantity(res.counterfactual(pricing="linear"))
    assert spurious.percent < -10 * abs(found.percent)


def test_own_means_bring_no_warning_where_they_are_precise_or_not_banned():
    assert not any(note.code for note in ban(held(*tables("mean", weeks=2, noise=0.02))).notes)
    data, bundles = tables("mean", weeks=2, noise=0.3)
    res = held(data, bundles)
    assert not any(note.code for note in res.counterfactual(merge=["a", "b"], markets=FIRST).notes)
    only_b = bundles.assign(pack_noise=bundles.pack_noise * (bundles.bundle.str[0] == "b"))
    assert not any(note.code for note in ban(held(data, only_b), only=data["product"] == "a").notes)
    with pytest.warns(br.DataWarning, match="noise"):
        ban(held(data, only_b), only=data["product"] == "b")


# What lambda needs


def promoted():
    return tables(weeks=60, trips=2000, products=4, promotions=0.15)


def fit(formula, data, bundles, **arguments):
    return br.PONL(formula, data, bundles=bundles, **ROLES | arguments).fit(cluster="week")


@pytest.mark.long
@pytest.mark.parametrize("absorb", ["product", ["product", "week"]])
def test_the_index_of_other_markets_recovers_lambda(absorb):
    res = fit(BOTH, *promoted(), absorb=absorb)
    assert abs(res.params["lambda"] - TRUTH["lambda"]) < 2.5 * res.bse["lambda"] < 0.1
    assert any("pack_index" in note and "centred" in note for note in res.notes) == ("week" in absorb)


@pytest.mark.long
@pytest.mark.parametrize("own", ["pack_index", "I(pack_index + pack_index^3)", "copy", "hausman(pack_index)"])
def test_the_markets_own_index_is_biased_and_warns(own):
    data, bundles = promoted()
    with pytest.warns(br.IdentificationWarning, match="own pack prices.*by=period"):
        res = fit(f"{PRICE} + {own}", data.assign(copy=2 * data.pack_index), bundles)
    assert abs(res.params["lambda"] - TRUTH["lambda"]) > 3 * res.bse["lambda"]


@pytest.mark.long
@pytest.mark.expects("weak-instruments", "invalid-parameters", "rising-demand", "no-instruments", "inelastic-demand")
def test_the_advice_follows_what_the_table_and_the_formula_have():
    data, bundles = tables()

    def said(formula, data, code):
        return next(note for note in fit(formula, data, bundles).notes if note.code == code)

    with pytest.raises(br.IdentificationError, match=r"move apart from the single unit's.*Add `hausman\(pack_index"):
        fit(PRICE, data, bundles)
    with pytest.raises(br.IdentificationError, match=r"If the data have neither, hold it.*sensitivity"):
        fit(PRICE, data.drop(columns="pack_index"), bundles)
    assert "Add `hausman(pack_index" in said("share ~ price", data, "no-instruments")
    weak = said(BOTH, data.assign(pack_index=np.random.default_rng(0).normal(size=len(data))), "weak-instruments")
    assert "Even `pack_index`" in weak and "`res.sensitivity(fixed={'lambda': [0.5, 0.7, 0.9]})`" in weak
    assert "`sensitivity(fit, fixed = list('lambda' = c(0.5, 0.7, 0.9)))`" in in_r(weak)

    res = br.PONL(PRICE, data, bundles=bundles, **ROLES).fit(fixed={"lambda": 0.9})
    assert res.sensitivity(fixed={"lambda": [0.5, 0.7, 0.9]})["price"].lt(0).all()


def test_markets_that_are_whole_periods_have_no_other_market():
    data, bundles = br.baskets(*receipts(weeks=2), market="week")
    with pytest.raises(br.FormulaError, match="no other market.*one place in one period"):
        br.PONL(BOTH, data, bundles=bundles, market="week")
