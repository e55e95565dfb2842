"""Fits side by side, the test between two, and counterfactuals that change less or more than they seem to."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br

any_warning = pytest.mark.filterwarnings("ignore::bundlereg.BundleRegWarning")
FORMULA = "share ~ price + C(brand) | hausman_iv"


@cache
def cereals():
    return br.datasets.simulated("GNE").data


def effects(*fits, **arguments):
    rows = br.compare(list(fits), **arguments).statistics.filter(like="Effects: ", axis=0)
    return {name.removeprefix("Effects: "): list(row) for name, row in rows.iterrows()}


@pytest.mark.expects("dependent-rows", "rising-demand")
@any_warning
def test_an_effect_counts_whether_it_is_absorbed_or_written_as_dummies():
    def fit(terms, absorb=None):
        return br.Logit(f"share ~ price {terms} | hausman_iv", cereals(), absorb=absorb).fit()

    dummies, absorbed, neither = fit("+ C(brand)"), fit("", "brand"), fit("")
    assert effects(dummies, absorbed, neither, drop="brand") == {"brand": ["yes", "yes", "no"]}
    assert effects(fit("+ brand"), absorbed) == {"brand": ["yes", "yes"]}
    assert effects(dummies, neither, keep="price") == {"brand": ["yes", "no"]}
    assert effects(dummies, neither) == {}
    crossed = [fit("", "brand:city"), fit("", "city:brand"), fit("+ C(brand):C(city)")]
    assert effects(*crossed, keep="price")["brand:city"] == ["yes"] * 3
    assert effects(fit("+ C(city > 2)"), fit("+ C(city > 2) + C(city > 3)"), fit("", "city")) == {
        "city": ["no", "no", "yes"]
    }


# Rivers and Vuong


def nested(nests, data=None, **options):
    return br.NestedLogit(FORMULA, cereals() if data is None else data, nests=nests).fit(**options)


@pytest.mark.long
@pytest.mark.expects("dependent-rows", "few-clusters", "few-clusters-for-instruments", "few-clusters-to-resample")
@pytest.mark.expects("criteria-disagree")
@any_warning
def test_rivers_vuong_resamples_the_fits_clusters():
    fits = nested("segment", cluster="city"), nested("tier", cluster="city")
    found = br.rivers_vuong(*fits, reps=12)
    assert any("resamples city" in note for note in found.notes)
    assert "few-clusters-to-resample" in found.notes.codes

    # The same draws, as new fits on tables of repeated cities.
    gaps = []
    for seed in np.random.SeedSequence(0).spawn(12):
        cities = np.random.default_rng(seed).integers(5, size=5)
        lack = []
        for res, nests in zip(fits, ["segment", "tier"]):
            data = cereals().assign(**{f"z{k}": z for k, z in enumerate(res.internals.sample.design.z.T)})
            parts = [data[data.city == city].eval(f"market = market + {1000 * k}") for k, city in enumerate(cities)]
            formula = "share ~ price + C(brand) | " + " + ".join(data.filter(regex=r"^z\d"))
            again = br.NestedLogit(formula, pd.concat(parts, ignore_index=True), nests=nests).fit()
            lack.append(np.sqrt(np.mean(again.resid**2)))
        gaps.append(lack[0] - lack[1])
    assert_allclose(found.statistic, (found.rmse[0] - found.rmse[1]) / np.std(gaps, ddof=1), rtol=1e-6)


@pytest.mark.expects("few-clusters", "few-clusters-for-instruments", "few-clusters-to-resample", "two-way-covariance")
@pytest.mark.expects("criteria-disagree")
@any_warning
@pytest.mark.parametrize("cluster", ["city", "brand", ["market", "brand"]])
def test_rivers_vuong_draws_the_same_rows_of_tables_in_other_orders(cluster):
    first, shuffled = nested("segment", cluster=cluster), cereals().sample(frac=1, random_state=0)
    found = [br.rivers_vuong(first, nested("tier", data, cluster=cluster), reps=5) for data in (None, shuffled)]
    assert_allclose(found[0].criteria.statistic, found[1].criteria.statistic, rtol=1e-6)


@pytest.mark.expects("few-clusters", "few-clusters-for-instruments", "few-clusters-to-resample")
@pytest.mark.expects("criteria-disagree")
@any_warning
def test_rivers_vuong_with_different_clusters_takes_the_wider_or_refuses():
    by_city = nested("tier", cluster="city")
    expected = br.rivers_vuong(nested("segment", cluster="city"), by_city, reps=5).statistic
    for cluster in (None, "market"):
        found = br.rivers_vuong(nested("segment", cluster=cluster), by_city, reps=5)
        assert found.statistic == pytest.approx(expected)
        assert any("city: the clusters of fit (2)" in note for note in found.notes)
    with pytest.raises(br.DataError, match="by period and the second by city"):
        br.rivers_vuong(nested("segment", cluster="period"), by_city, reps=5)


# Held prices


def test_holding_prices_under_cournot_is_said_to_change_the_game():
    res = br.GNE(FORMULA, cereals(), nests=["segment", "tier"]).fit()
    cournot, held = res.assuming(game="cournot"), cereals().price.where(cereals().firm == "A")

    def is_noted(found):
        return any("changes the Cournot game" in note for note in found.notes)

    found = cournot.counterfactual(price=held)
    assert is_noted(found) and found.effects.percent["price", "other firms"] < -2
    assert not is_noted(res.counterfactual(price=held, markets=0))
    assert not is_noted(cournot.counterfactual(price="price", markets=0))
    assert not is_noted(cournot.counterfactual(price=held.where(cereals().market == 1), markets=0))


# The size of a market

FOUR = pd.DataFrame({"product": list("abcd"), "firm": list("abcd"), "price": 10.0, "share": 0.25, "margin": 0.4})


@pytest.mark.parametrize(
    ("formula", "arguments", "units"),
    [
        ("share ~ price", {"size": "n", "market_elasticity": -1}, 1000),
        ("I(250 / n) ~ price", {"size": "n", "market_elasticity": -1}, 1000),
        ("share ~ log(price)", {"budget": "n", "market_elasticity": -1.5}, 100),
    ],
)
def test_a_calibration_on_its_own_table_changes_nothing(formula, arguments, units, tmp_path):
    data = FOUR.assign(n=1000)
    res = br.Logit.calibrate(formula, data, margins="margin", **arguments)
    res.save(tmp_path / "fit.zip")
    br.load(tmp_path / "fit.zip").save(tmp_path / "again.zip")
    for fit in (res, res.assuming(game="bertrand"), br.load(tmp_path / "again.zip")):
        same, doubled = fit.counterfactual(data=data), fit.counterfactual(data=data.assign(n=2000))
        assert same.description == "none" and same.effects.after["quantity", "all"] == pytest.approx(units)
        assert_allclose(same.effects.change, 0, atol=1e-6)
        assert_allclose(fit.predict(data), fit.predict())
        assert doubled.description == "a new size for 1 market"
        assert_allclose(doubled.effects.percent[["quantity", "profit", "consumer surplus"]], 100)


@pytest.mark.expects("zeros-dropped")
@any_warning
def test_a_calibration_remembers_the_rows_that_it_dropped():
    data = pd.concat([FOUR, FOUR.head(1).assign(product="e", share=0, margin=np.nan)], ignore_index=True).assign(n=10)
    res = br.Logit.calibrate("share ~ price", data, margins="margin", market_elasticity=-1, size="n", zeros="drop")
    assert res.counterfactual(data=data).description == "none"


@any_warning
@pytest.mark.parametrize(
    "name", ["Logit", "NestedLogit", "GNE", "FIL", "BLP", "BundleLogit", "PONL", "ZeroShareBounds"]
)
def test_a_changed_size_shows_under_change(name):
    data, arguments, truth = br.datasets.simulated(name)
    size = arguments.get("size", "people")
    data = data if size in data else data.assign(people=1000)
    res = getattr(br, name)(FORMULA, data, **arguments | {"size": size}).fit(None, fixed=truth.filter(regex="^(?!C|I)"))
    new = data[data.market < 3].assign(**{size: lambda of: of[size] * np.where(of.market == 0, 2, 1)})
    assert "a new size for 1 market" in str(res.counterfactual(data=new).summary())
    assert res.counterfactual(data=new, markets=[1, 2]).description == "none"
