"""`predict(unknown="missing")` leaves out the markets that the default refuses, and no others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME, EFFECTS
from tests.designs.shop import ROW, SHOP, fit, with_shares

FIRST = SHOP.head(60)
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(SHOP.pack, "D")


def assert_missing_in(res, rows, markets, **arguments):
    """The other markets have the shares that they have alone."""
    unknown = rows.market.isin(markets).to_numpy()
    with pytest.raises(br.BundleRegError, match="unknown='missing'"):
        res.predict(rows, **arguments)
    with pytest.warns(br.DataWarning, match=f"Shares are missing in {len(markets)} of") as caught:
        found = res.predict(rows, unknown="missing", **arguments)
    assert [record.message.code for record in caught] == ["missing-predictions"]
    assert found.index.equals(rows.index)
    assert list(found.isna()) == list(unknown)
    if not unknown.all():
        assert_allclose(found[~unknown], res.predict(rows[~unknown], **arguments), rtol=1e-10)


@pytest.mark.parametrize(
    ("term", "column", "new"),
    [
        ("C(kind)", SHOP.pack, 9),
        ("kind", SHOP.pack.map({1: "a", 2: "b", 3: "c"}), "z"),
        ("price:C(kind)", SHOP.pack, 9),
        ("C(kind // 2):x", SHOP.pack, 9),
        ("C(kind, levels=[3, 2, 1])", SHOP.pack, 9),
        ("C(kind)", DATES, pd.Timestamp("2021-01-01")),
        ("C(kind):C(promo)", SHOP.pack, 9),
    ],
)
def test_a_dummy(term, column, new):
    data = SHOP.assign(kind=column)
    res = fit(f"share ~ price + {term} | w + w:C(pack)", data)
    rows = data.head(60).assign(kind=column.mask(np.isin(ROW, [7, 8, 31]), new), x=SHOP.x + 0.1)
    assert_missing_in(res, rows.sample(frac=1, random_state=0).set_axis(np.arange(60) % 7), [1, 5])


def test_several_causes_at_once_and_nothing_left():
    data = with_shares(SHOP).assign(aisle=ROW % 2)
    res = br.GNE("share ~ price + C(pack) | w", data, nests="each(aisle)", absorb="promo:firm").fit(
        None, fixed={"mu[aisle=0]": 0.2, "mu[aisle=1]": 0.3}
    )
    rows = data.head(60).copy()
    rows.loc[0, "pack"] = 9
    rows.loc[13, "aisle"] = 9
    rows.loc[25, "firm"] = 9
    assert_missing_in(res, rows, [0, 2, 4])
    assert_missing_in(res, rows, [0, 2, 4], xi=False)
    assert_missing_in(res, rows.head(6), [0])


@pytest.mark.expects("collinear-regressors")
@pytest.mark.parametrize("dummies", [False, True])
def test_a_combination_that_the_data_do_not_determine(dummies):
    data = SHOP.assign(store=SHOP.market % 2).eval("item = 6 * store + product")
    effects = " + C(store) + C(item)" if dummies else ""
    res = fit(f"share ~ price + x{effects} | w", data, absorb=None if dummies else ["store", "item"])
    rows = data.head(60)
    assert_missing_in(res, rows.assign(item=rows["item"].mask(rows.index == 12, 7)), [2])


@pytest.mark.parametrize("dummies", [False, True])
def test_markets_that_subset_left_out_are_missing_only_if_their_effect_is_unknown(dummies):
    data = SHOP.assign(week=SHOP.market // 4)
    effects = " + C(week)" if dummies else ""
    res = fit(f"share ~ price + x{effects} | w", data, absorb=None if dummies else "week", subset="market > 4")
    assert_missing_in(res, data.head(60), [0, 1, 2, 3])


@pytest.mark.expects("gaps-in-new-data", "missing-predictions")
def test_a_level_whose_rows_all_left_the_regression():
    res = fit("share ~ price + x | w", absorb="pack", subset="pack < 3")
    new = FIRST.assign(market=FIRST.market + 1000)
    assert res.predict(new, unknown="missing").isna().all()


def test_without_a_product_column_and_with_two_market_columns():
    data = SHOP.drop(columns="product").assign(store=SHOP.market % 2, week=SHOP.market // 2)
    res = fit("share ~ price + x | w", data, absorb="pack", market=["store", "week"])
    rows = data.head(60)
    assert_missing_in(res, rows.assign(pack=rows.pack.mask(rows.index == 20, 9)), [3])


@pytest.mark.parametrize("name", ["ponl", "bundles-households"])
def test_a_market_without_baskets_or_agents(name):
    rows = BY_NAME[name].data().query("market < 5")
    assert_missing_in(BY_NAME[name].fit(), rows.assign(market=rows.market.replace(2, 999)), [999])


def test_a_new_level_of_ponls_nesting():
    rows = BY_NAME["ponl"].data().query("market < 5")
    assert_missing_in(BY_NAME["ponl"].fit(), rows.assign(a=rows.a.mask(rows.market == 2, 9)), [2])


def test_a_bundle_without_an_effect():
    rows = EFFECTS.data().query("market < 5")
    renamed = rows["product"].mask((rows.market == 2) & (rows["product"] == "p04"), "p09")
    assert_missing_in(EFFECTS.fit(), rows.assign(product=renamed), [2], xi=False)


@pytest.mark.parametrize("term", ["C(pack)", "price:C(pack)"])
def test_a_random_term(term):
    model = br.BLP(
        "share ~ price + x | w", with_shares(SHOP).head(60), random=f"0 + {term}", integration="hermite", draws=2
    )
    res = model.fit(None, fixed=dict.fromkeys(model.exog_names, 0.1) | {"price": -2})
    assert_missing_in(res, FIRST.assign(pack=FIRST.pack.mask(FIRST.index == 20, 9)), [3])


def test_known_data_and_other_faults_are_as_before():
    res = fit("share ~ price + x + C(pack) | w")
    assert_allclose(res.predict(FIRST, unknown="missing"), res.predict(FIRST))
    assert_allclose(res.predict(unknown="missing", xi=False), res.predict(xi=False))
    with pytest.raises(br.DataError, match="no column 'x'"):
        res.predict(FIRST.drop(columns="x"), unknown="missing")
    with pytest.raises(br.DataError, match="`unknown` must be one of"):
        res.predict(FIRST, unknown="drop")
    with pytest.raises(br.DataError, match=r"new levels(?!.*unknown=)"):
        res.counterfactual(data=FIRST.assign(pack=9))
