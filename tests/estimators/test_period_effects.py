"""The one-line formula with one more option: period effects, a held parameter, or brands that are rarely on sale."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import bundlereg as br
from tests.expected import cached

simulated = cached()(br.datasets.simulated)
BOTH = {"absorb": ["brand", "period"]}


def model(name, formula="share ~ price | hausman_iv", change=lambda data: data, **arguments):
    data, own, _ = simulated(name)
    return getattr(br, name)(formula, change(data), **own | arguments)


def is_centred(fitted):
    return any("centred within each market" in note for note in fitted.notes)


def test_logit_is_2sls_on_the_instrument_less_its_market_mean():
    data = simulated("Logit").data
    res = model("Logit", **BOTH).fit()
    y = np.log(data.share / (1 - data.groupby("market").share.transform("sum")))
    dummies = pd.get_dummies(data[["brand", "period"]].astype(str), drop_first=True, dtype=float).assign(one=1.0)
    z = data.hausman_iv - data.groupby("market").hausman_iv.transform("mean")
    assert_allclose(res.params["price"], IV2SLS(y, dummies, data.price, z).fit().params["price"], rtol=1e-9)


@pytest.mark.expects("dependent-rows")  # the shifter is nearly price, and so endogenous
def test_the_sign_of_the_price_term_changes_nothing():
    def with_close_shifter(data):
        return data.assign(wholesale=data.price + np.random.default_rng(0).normal(0, 0.05, len(data)))

    for instrument in ("hausman_iv", "wholesale"):
        plain, reversed_ = (
            model("Logit", f"share ~ {term} | {instrument}", with_close_shifter, **BOTH).fit(cluster="market")
            for term in ("price", "I(-price)")
        )
        assert is_centred(plain) == is_centred(reversed_) == (instrument == "hausman_iv")
        assert_allclose(reversed_.params.iloc[0], -plain.params["price"], rtol=1e-9)


def by_hand(data):
    return data.join(pd.get_dummies(data.period, prefix="t", dtype=int)).drop(columns="product")


@pytest.mark.parametrize("name", ["GNE", "BundleLogit"])
def test_every_spelling_gives_one_estimate_near_the_truth(name):
    res = model(name, **BOTH).fit(cluster="market")
    assert is_centred(res) and ((res.params - simulated(name).params[res.params.index]).abs() < 2.5 * res.bse).all()
    dummies = " + ".join(f"t_{k}" for k in range(1, 52))
    for other in [
        model(name, "share ~ price + C(brand) + C(period) | hausman_iv"),
        model(name, "share ~ price | hausman(price, by=period)", **BOTH),
        model(name, "share ~ price | hausman_iv + cost_sums(hausman_iv)", **BOTH),
        model(name, f"share ~ price + {dummies} | hausman_iv", by_hand, absorb="brand"),
    ]:
        assert_allclose(other.fit(None).params[res.params.index], res.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "change", "absorb"),
    [
        ("share ~ price | hausman_iv", lambda data: data.sample(frac=0.7, random_state=0), ["brand", "period"]),
        ("share ~ price | hausman_iv", lambda data: data[data.city < 3], ["brand", "period"]),
        ("share ~ price | hausman(price, by=period)", lambda data: data[data.city < 2], ["brand", "period"]),
        ("share ~ log(price) | log(hausman_iv)", lambda data: data, ["brand", "period"]),
        ("share ~ price | hausman_iv", lambda data: data.assign(month=data.period // 3), ["brand", "month"]),
        ("share ~ price | hausman_iv", lambda data: data, ["brand", "segment:period"]),
    ],
    ids=["unbalanced", "some cities", "two cities", "logs", "regions", "segments"],
)
def test_the_inexact_cases_are_found_too(formula, change, absorb):
    assert is_centred(model("Logit", formula, change, absorb=absorb))


@pytest.mark.parametrize(
    ("formula", "absorb"),
    [
        ("share ~ price | hausman_iv", "brand"),
        ("share ~ price | hausman_iv", ["segment", "city"]),
        ("share ~ price | hausman_iv", ["brand", "period", "market"]),
        ("share ~ price + period + C(period % 4) | hausman_iv", "brand"),
        ("share ~ price | cost", ["brand", "period"]),
        ("share ~ price | I(-cost)", ["brand", "period"]),
    ],
)
def test_sound_instruments_are_left_alone(formula, absorb):
    assert not is_centred(model("Logit", formula, absorb=absorb))


def test_one_products_cost_shifter_is_left_alone_though_it_has_prices_mean():
    rng = np.random.default_rng(0)
    labels = ["store", "month", "product"]
    data = pd.MultiIndex.from_product([range(8), range(20), range(10)], names=labels).to_frame(index=False)
    data["z"] = (data["product"] == 0) * rng.normal(10, 1, len(data))
    data["price"] = 0.9 + 0.1 * data.z + rng.normal(0, 0.1, len(data))
    data["share"] = 0.05 * np.exp(-data.price + rng.normal(0, 0.1, len(data)))
    assert not is_centred(br.Logit("share ~ price | z", data, market=["store", "month"], absorb=labels))


def test_product_by_period_effects_are_still_refused():
    with pytest.raises(br.IdentificationError, match="sign reversed"):
        model("Logit", absorb=["brand:period", "period"]).fit()


@pytest.mark.expects("constraints-bind")
@pytest.mark.parametrize("name", ["FIL", "PONL"])
def test_models_that_need_the_common_part_are_refused_and_the_ways_out_work(name):
    with pytest.raises(br.IdentificationError, match="period effects.*sign reversed.*a trend or a few seasons"):
        model(name, **BOTH).fit()
    truth = simulated(name).params
    seasons = model(name, change=lambda data: data.eval("season = period // 13"), absorb=["brand", "season"])
    for res in seasons.fit(), model(name, **BOTH).fit(fixed=truth.iloc[-1:]):
        assert abs(res.params["price"] - truth["price"]) < 2.5 * res.bse["price"]


def test_the_bounds_serve_unless_periods_have_cells_and_so_do_count_moments():
    with pytest.raises(br.IdentificationError, match="period effects.*sign reversed.*zeros='counts'"):
        model("ZeroShareBounds", cells=["hausman_iv", "period"], **BOTH).fit()
    data, _, truth = simulated("ZeroShareBounds")
    res = model("ZeroShareBounds", **BOTH).fit(reps=50)
    assert abs(res.params["price"] - truth["price"]) < 2.5 * res.bse["price"]
    res = br.Logit("share ~ price | hausman_iv", data, size="consumers", zeros="counts", **BOTH).fit()
    assert abs(res.params["price"] - truth["price"]) < 2.5 * res.bse["price"]


@pytest.mark.parametrize("name", ["NestedLogit", "GNE", "FIL", "BundleLogit", "PONL"])
def test_holding_price_takes_no_instrument_away(name):
    one_line = model(name, "share ~ price + C(brand) | hausman_iv")
    free, held = one_line.fit(), one_line.fit(fixed={"price": -1.5})
    assert held.instruments == free.instruments
    own = list(one_line.own_names)
    assert ((held.params - simulated(name).params)[own].abs() < 3 * held.bse[own]).all()
    if name == "BundleLogit":
        written = model(name, "share ~ price + C(brand) | hausman_iv + cost_sums(hausman_iv)").fit(
            fixed={"price": -1.5}
        )
        assert_allclose(held.params, written.params)
        merger = held.counterfactual(merge=["A", "D"]).effects
        assert merger.percent["price", "merging firms"] == pytest.approx(-2.6, abs=0.15)


def with_rare_brands(data, brands, markets):
    """The last brand goes by a new name in a few markets at a time."""
    renamed = (data.brand == data.brand.max()) & (data.market < brands * markets)
    brand = data.brand.mask(renamed, "new" + (data.market // markets).astype(str))
    return data.assign(brand=brand, product=brand)


@pytest.mark.expects("rests-on-few-clusters")
@pytest.mark.parametrize(("brands", "markets"), [(10, 2), (1, 1)])
@pytest.mark.parametrize(("name", "options"), [("FIL", {}), ("GNE", {"steps": 2}), ("BundleLogit", {"steps": 2})])
def test_dummies_of_rare_brands_do_as_absorbed_effects_do(name, options, brands, markets):
    def change(data):
        return with_rare_brands(data, brands, markets)

    dummies = model(name, "share ~ price + C(brand) | hausman_iv", change).fit("bootstrap", reps=8, **options)
    absorbed = model(name, change=change, absorb="brand").fit("bootstrap", reps=8, **options)
    assert dummies.cov_type == absorbed.cov_type == "bootstrap (8 draws of markets)"
    assert_allclose(dummies.params[absorbed.params.index], absorbed.params, rtol=1e-5)
    assert_allclose(dummies.bse[absorbed.params.index], absorbed.bse, rtol=1e-4)
