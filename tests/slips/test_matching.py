"""Rows, labels and markets are matched as the user means, or the user is told."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bundlereg as br
from tests.cases import BY_NAME, CASES

every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
GNE = BY_NAME["gne"]


@pytest.mark.expects("unused-cost-column", "unused-price-column", "unused-xi-column", "incomplete-markets")
def test_a_reset_index_without_a_product_column_warns():
    data = GNE.data().drop(columns="product")
    res, rows = GNE.fit(data), data.drop(index=1).query("market < 5")
    with pytest.warns(br.DataWarning, match="hold the values of another row"):
        res.predict(rows.reset_index(drop=True))
    with pytest.warns(br.DataWarning, match="hold the values of another row"):
        res.counterfactual(data=rows.reset_index(drop=True))
    with pytest.warns(br.DataWarning, match="hold the values of another row"):
        res.predict(data.sort_values(["market", "x"]).reset_index(drop=True))
    with pytest.warns(br.DataWarning) as caught:
        res.predict(rows.assign(x=rows.x + 1, price=rows.price.to_numpy()[::-1]))
    assert [found.message.code for found in caught] == ["incomplete-markets"]


@pytest.mark.expects("dependent-rows", "few-rows", "negative-costs", "inelastic-demand")
@pytest.mark.parametrize("absorb", [None, "model"])
def test_labels_as_text_match_numbers(cars, absorb):
    numbered = cars.assign(model=pd.factorize(cars.model)[0], firm=pd.factorize(cars.firm)[0])
    text = numbered.astype({"year": str, "product": str, "model": str, "firm": str})
    for fitted, new in ((numbered, text), (text, numbered), (numbered.astype({"product": float}), text)):
        res = br.Logit("share ~ price + hpwt", fitted, market="year", absorb=absorb).fit()
        assert_allclose(res.predict(new), cars.share)
        assert (res.counterfactual(data=new).effects.change == 0).all()


@pytest.mark.expects("dependent-rows", "negative-costs", "weak-instruments")
def test_a_new_owner_as_text_is_the_firm_of_that_number():
    nevo = br.datasets.load("nevo")
    res = br.Logit("share ~ price | z0 + z1", nevo, absorb="product").fit()
    sold = res.counterfactual(firm=pd.Series("1", nevo.index[nevo.firm == 2]))
    assert_allclose(sold.products.price_new, res.counterfactual(merge=[1, 2]).products.price_new)


@pytest.mark.expects("similar-labels")
def test_a_table_of_which_no_row_matches_warns():
    with pytest.warns(br.DataWarning, match="No row of the new data matches"):
        GNE.fit().predict(GNE.data().assign(product=lambda data: data["product"].str.upper()))


@pytest.mark.expects("dependent-rows", "zeros-dropped")
@pytest.mark.expects("inelastic-demand")
def test_dropped_zeros_do_not_come_back_as_entrants():
    tuna = br.datasets.load("tuna")
    res = br.Logit("share ~ price", tuna, zeros="drop", absorb="product").fit()
    assert res.predict(tuna).sum() == pytest.approx(1.166, abs=5e-4)
    assert res.predict(tuna.assign(price=1.1 * tuna.price)).sum() < 1.166
    assert res.predict(tuna, xi=False)[tuna.share == 0].eq(0).all()


@pytest.mark.parametrize(
    "form",
    [
        lambda data: data.market == 50,
        lambda data: (data.market == 50).to_numpy(),
        lambda data: list(data.market == 50),
        lambda data: (data.market == 50).iloc[::-1],
        lambda data: (data.market == 50).astype("boolean"),
        lambda data: data.groupby("market").market.first().iloc[::-1] == 50,
        lambda data: np.arange(150) == 50,
    ],
)
def test_a_mask_chooses_markets(form):
    res, mask = GNE.fit(), form(GNE.data())
    assert list(res.counterfactual(merge=["A", "B"], markets=mask).markets.index) == [50]
    assert_frame_equal(res.elasticities(mask), res.elasticities(50))
    assert_frame_equal(res.diversion_ratios(mask), res.diversion_ratios(50))
    assert_frame_equal(res.elasticities(mask, by="firm"), res.elasticities(50, by="firm"))


@pytest.mark.parametrize("mask", [True, [True, False], np.zeros(150, bool)])
def test_a_mask_that_chooses_nothing_clear_is_refused(mask):
    with pytest.raises(br.DataError, match="true/false choice|false everywhere"):
        GNE.fit().counterfactual(markets=mask)


@every_case
def test_a_missing_owner_spoils_its_own_market_only(case):
    data = case.data()
    formula, fixed = f"share ~ {case.regressors}", case.truth
    whole, gappy = (
        case.model(d, formula).fit(None, fixed=fixed) for d in (data, data.assign(firm=data.firm.mask(data.index == 1)))
    )
    merger = {"merge": ["A", "B"], "markets": [1, 2]}
    assert_frame_equal(gappy.counterfactual(**merger).effects, whole.counterfactual(**merger).effects)
    assert_frame_equal(gappy.elasticities([1, 2], by="firm"), whole.elasticities([1, 2], by="firm"))
    with pytest.warns(br.DataWarning, match="An owner is missing in 1 of 150 markets"):
        assert_allclose(gappy.costs(), whole.costs().where(data.market != 0))
    with pytest.warns(br.DataWarning, match="An owner is missing"):
        after = gappy.counterfactual(merge=["A", "B"], markets=[0, 1, 2])
    assert list(after.markets.converged) == [False, True, True] and pd.isna(after.products.firm[1])
    assert_frame_equal(after.effects, whole.counterfactual(**merger).effects)
    with pytest.raises(br.DataError, match="An owner is missing"):
        gappy.counterfactual(markets=[0])


@pytest.mark.expects("rising-demand", "weak-instruments")
def test_sums_by_firm_are_missing_where_an_owner_is():
    data = GNE.data()
    with pytest.warns(br.DataWarning, match="left the regression"):
        res = br.Logit("share ~ price | blp(x)", data.assign(firm=data.firm.mask(data.index == 1))).fit()
    assert_allclose(res.params, br.Logit("share ~ price | blp(x)", data[data.market > 0]).fit().params)


@pytest.mark.expects("missing-predictions", "missing-values")
@pytest.mark.parametrize("column", ["price", "x", "c"])
def test_a_gap_spoils_its_own_market_without_xi(column):
    data, arguments = GNE.data(), {"nests": ["a", "b"], "absorb": "c"}
    fixed = {"price": -1.2, "x": 0.8, "mu[a]": 0.3, "mu[b]": 0.2}
    gappy = GNE.model(data.assign(**{column: data[column].mask(data.index == 1)}), **arguments).fit(fixed=fixed)
    with pytest.warns(br.DataWarning, match="missing in 1 row"):
        found = gappy.predict(xi=False)
    assert found.isna().eq(data.market == 0).all()
    assert_allclose(found[data.market > 0], gappy.predict(data[data.market > 0], xi=False))


@every_case
def test_expenditure_counts_an_entrant_without_a_price(case):
    rows = case.data().query("market == 3")
    entrant = rows.iloc[[0]].assign(product="new", firm="E", price=np.nan, cost=1.5, xi=0.0)
    after = case.fit().counterfactual(data=pd.concat([rows, entrant], ignore_index=True))
    size = rows[case.arguments["size"]].iloc[0] if "size" in case.arguments else 1
    assert size * after.groups.expenditure_new.sum() == pytest.approx(after.firms.revenue_new.sum())


@pytest.mark.expects("missing-values")
def test_a_row_whose_effect_has_no_estimate_can_still_change():
    data = GNE.data()
    res, moved = (
        GNE.fit(data.assign(w=data.w.mask(data["product"] == "p00")), absorb="product"),
        data.assign(x=data.x + 1),
    )
    same = GNE.model(data).fit(fixed=res.params)
    assert_allclose(res.predict(moved), same.predict(moved))


@pytest.mark.expects("dependent-rows", "negative-costs", "weak-instruments")
def test_a_merger_with_everything_divested():
    nevo = br.datasets.load("nevo")
    res = br.Logit("share ~ price | z0 + z1", nevo, absorb="product").fit()
    after = res.counterfactual(merge=[1, 6], firm=pd.Series(99, nevo.index[nevo.firm == 6]))
    assert_allclose(after.products.price_new, nevo.price)


@pytest.mark.expects("dependent-rows", "negative-costs", "weak-instruments")
def test_values_keyed_by_a_column():
    nevo = br.datasets.load("nevo")
    res = br.Logit("share ~ price | z0 + z1", nevo, absorb="product").fit()
    by_firm = nevo.groupby("firm").price.mean() / 10
    assert_frame_equal(res.counterfactual(tax=by_firm).effects, res.counterfactual(tax=nevo.firm.map(by_firm)).effects)
    with pytest.warns(br.DataWarning, match="read as rows' index labels"):
        res.counterfactual(firm={6: 1})


def test_a_market_may_be_named_by_its_date():
    data = BY_NAME["logit"].data().query("market < 9")
    data["market"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.market, "D")
    res, day = BY_NAME["logit"].fit(data), pd.Timestamp("2020-01-03")
    assert list(res.counterfactual(markets=day).markets.index) == [day]
    assert len(res.elasticities(day)) == (data.market == day).sum()


@pytest.mark.parametrize("markets", [1, 2])
def test_simulate_matches_a_series_by_product(markets):
    rows = pd.DataFrame({"market": np.repeat(range(markets), 3), "product": [2, 0, 1] * markets, "firm": "a"})
    cost = pd.Series([1.0, 2.0, 3.0], pd.Index([0, 1, 2], name="product"))
    params = {"Intercept": 1, "price": -1}
    by_product = br.Logit.simulate("share ~ price", rows, params=params, cost=cost)
    by_row = br.Logit.simulate("share ~ price", rows, params=params, cost=rows["product"].map(cost))
    assert_frame_equal(by_product, by_row)
