import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests import brute
from tests.cases import BY_NAME

CASE = BY_NAME["gne"]


@pytest.fixture
def data():
    return CASE.data().query("market < 30").assign(people=lambda frame: 1000 + frame.market)


@pytest.fixture
def res(data):
    return CASE.model(data, size="people").fit(fixed=CASE.truth)


def simulated(data):
    return br.GNE.simulate(CASE.formula, data, params=CASE.truth, xi="xi", cost="cost", **CASE.arguments)


def test_a_unit_tax_equals_the_same_rise_in_cost(res, data):
    duty = 0.3 * data.kids
    taxed, dearer = res.counterfactual(tax=duty), res.counterfactual(cost=res.costs() + duty)
    assert_allclose(taxed.products.price_new, dearer.products.price_new, rtol=1e-9)
    assert_allclose(taxed.markets.profit_new, dearer.markets.profit_new, rtol=1e-8)
    revenue = (duty * taxed.products.share_new * data.people).groupby(data.market).sum()
    assert_allclose(taxed.markets.tax_revenue, revenue)
    rise = np.average((taxed.products.price_new - data.price)[data.kids], weights=(data.share * data.people)[data.kids])
    for found in (taxed, dearer):
        assert found.effects.loc[("pass-through", "all"), "change"] == pytest.approx(rise / 0.3)


@pytest.mark.parametrize("beside", ["exit", "entry", "floor"])
def test_pass_through_is_not_credited_with_other_changes(res, data, beside):
    entered = pd.concat([data, data[:1].assign(product="new")], ignore_index=True)
    change = {
        "exit": {"remove": data["product"] == "p01"},
        "entry": {"data": entered, "cost": entered.cost.where(entered["product"] == "new")},
        "floor": {"price_floor": data.price.median()},
    }
    found = res.counterfactual(tax=0.1, **change[beside])
    assert "pass-through" not in found.effects.index and "no pass-through figure" in " ".join(found.notes)


def test_a_merger_with_a_divestiture_and_savings_equals_a_fresh_equilibrium(res, data):
    sold = pd.Series("Newco", data.index[data["product"] == "p01"])
    found = res.counterfactual(merge=[["A", "B"]], firm=sold, efficiency=0.1)
    firm = data.firm.replace("B", "A").mask(data["product"] == "p01", "Newco")
    expected = simulated(data.assign(firm=firm, cost=data.cost * np.where(firm == "A", 0.9, 1)))
    assert list(found.products.firm_new) == list(firm)
    assert_allclose(
        found.products[["price_new", "share_new", "cost_new"]], expected[["price", "share", "cost"]], rtol=1e-8
    )
    profit = (expected.price - expected.cost) * expected.share * data.people
    assert_allclose(
        found.firms.profit_new, profit.groupby(firm).sum().reindex(found.firms.index, fill_value=0), rtol=1e-8
    )
    assert_allclose(found.markets.profit_new, profit.groupby(data.market).sum(), rtol=1e-8)
    merging = data.firm.isin(["A", "B"])
    price = np.average(expected.price[merging], weights=(data.share * data.people)[merging])
    assert found.effects.loc[("price", "merging firms"), "after"] == pytest.approx(price)


@pytest.mark.expects("incomplete-markets")
def test_entry_exit_and_changed_characteristics_equal_a_fresh_equilibrium(res, data):
    entrant = data.iloc[[0]].assign(product="new", firm="E", xi=0.3, cost=1.2, price=np.nan, share=np.nan)
    new = pd.concat([data.assign(x=data.x + (data.firm == "C"), c=data.c.mask(data.index == 3, 7)).drop(1), entrant])
    new = new.set_axis(new.index + 1000 * (new["product"] == "new")).iloc[::-1]
    found, expected = res.counterfactual(data=new, remove=new.index == 2), simulated(new.drop(2))
    assert_allclose(
        found.products.loc[expected.index, ["price_new", "share_new"]], expected[["price", "share"]], rtol=1e-8
    )
    assert list(found.products.index) == [*new.index, 1]
    assert list(found.products.share_new[[1, 2]]) == [0, 0] and found.products.share[1000] == 0
    assert_allclose(found.markets.profit, res.counterfactual().markets.profit)
    assert_allclose(res.predict(expected), expected.share, rtol=1e-8)
    with pytest.raises(br.DataError, match="Entrants have no marginal cost"):
        res.counterfactual(data=new.drop(columns="cost"))


@pytest.mark.expects("incomplete-markets")
def test_new_data_moves_between_absorbed_levels(data):
    new = data.assign(b="u", product=data["product"].mask(data.index == 0, "new"))
    fits = [
        br.Logit("share ~ price + x + C(b) + C(c) | w", data).fit(),
        br.Logit("share ~ price + x | w", data, absorb=["b", "c"]).fit(),
    ]
    assert_allclose(fits[0].predict(new), fits[1].predict(new), rtol=1e-8)
    assert_allclose(fits[0].predict(xi=False), fits[1].predict(xi=False), rtol=1e-8)
    odds = np.exp(fits[0].fittedvalues)
    assert_allclose(fits[0].predict(xi=False), odds / (1 + odds.groupby(data.market).transform("sum")))


@pytest.mark.expects("collinear-regressors")
def test_changing_a_dropped_regressor_warns(data):
    res = br.Logit("share ~ price + a | w", data, absorb="product").fit()
    with pytest.warns(br.DataWarning, match="`a` was dropped"):
        res.counterfactual(data=data.assign(a=data.a + 1))


def test_full_collusion_is_a_merger_to_monopoly(res):
    monopoly = res.counterfactual(merge=list("ABCD"))
    assert_allclose(res.counterfactual(conduct=1).products.price_new, monopoly.products.price_new, rtol=1e-8)
    assert_allclose(monopoly.markets.hhi_new, 10_000)


@pytest.mark.expects("missing-prices", "missing-values", "no-equilibrium")
def test_a_missing_price_stays_in_its_market(res, data):
    gappy = CASE.model(data.assign(price=data.price.mask(data.index == 1)), size="people").fit(fixed=CASE.truth)
    found, expected = (fit.counterfactual(merge=["A", "B"]) for fit in (gappy, res))
    assert_allclose(found.products.price_new, expected.products.price_new.mask(data.index == 1), rtol=1e-9)
    assert_allclose(found.markets.profit_new, expected.markets.profit_new, rtol=1e-8)
    assert not gappy.counterfactual(tax_rate=0.1).markets.converged[0]


def test_intervals_are_the_quantiles_of_counterfactuals_at_drawn_parameters(data):
    res = CASE.fit(data)
    found = res.counterfactual(merge=["A", "B"], tax=0.1, reps=12, seed=5)
    draws = res.bootstrap(lambda fit: fit.counterfactual(merge=["A", "B"], tax=0.1).effects.change, 12, "parametric", 5)
    assert_allclose(found.effects[["change_lower", "change_upper"]], draws.conf_int())
    assert "12 draws used" in str(found.summary())


def test_series_are_matched_by_label(res, data):
    duty = data.w / 5
    expected = res.counterfactual(tax=duty.to_numpy()).products.price_new
    assert_allclose(res.counterfactual(tax=duty.sample(frac=1, random_state=0)).products.price_new, expected)
    rows = data[data.market == 3]
    after = res.counterfactual(tax=duty[rows.index], markets=3).products
    assert_allclose(brute.profit_slopes(res, rows, after, duty[rows.index].to_numpy()), 0, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"merge": ["A"]}, "two or more different firms"),
        ({"merge": "A"}, "two or more different firms"),
        ({"merge": [["A", "B"], ["B", "C"]]}, "no firm in two"),
        ({"efficiency": 0.1}, "none merge"),
        ({"merge": ["A", "B"], "efficiency": 5}, "fractions"),
        ({"tax": pd.Series([1.0])}, "`tax` is missing"),
        ({"tax": pd.Series([1.0], [-5])}, "index lacks"),
        ({"tax": "firm"}, "must hold numbers"),
        ({"remove": "a"}, "true or false"),
        ({"remove": [True, False]}, "one value for each"),
        ({"conduct": 2}, "from 0 to 1"),
        ({"markets": []}, "empty"),
        ({"pricing": "linear"}, "has none"),
        ({"only": "kids"}, "`pricing`"),
        ({"reps": 1}, "2 or more"),
    ],
)
def test_bad_arguments(res, change, message):
    with pytest.raises(br.DataError, match=message):
        res.counterfactual(**change)


def test_the_plot_shows_each_firms_price_change(res):
    found = res.counterfactual(merge=["A", "B"])
    ax = found.plot()
    assert {label.get_text() for label in ax.get_yticklabels()[:2]} == {"A", "B"}
    assert len(ax.patches) == 4 and ax.patches[0].get_width() > ax.patches[-1].get_width()


@pytest.fixture
def numbered():
    shelf = pd.DataFrame({"product": [0, 1, 2], "firm": list("ABC"), "price": 2.0, "share": [0.3, 0.2, 0.1]})
    return pd.concat([shelf.assign(market=1), shelf.assign(market=2)], ignore_index=True)


def logit_at_known_slope(data):
    return br.Logit("share ~ price", data).fit(None, fixed={"price": -2})


@pytest.mark.parametrize("labels", [1, 0, [0, 1], np.array([2]), {1, 2}, "c", ["b", "c"], []], ids=str)
def test_products_leave_by_their_labels(numbered, labels):
    listed = [labels] if np.isscalar(labels) else list(labels)
    if any(isinstance(label, str) for label in listed):
        numbered["product"] = list("abcabc")
    res = logit_at_known_slope(numbered)
    leaves = numbered["product"].isin(listed)
    found = res.counterfactual(remove=labels).products
    assert list(found.share_new == 0) == list(leaves)
    pd.testing.assert_frame_equal(found, res.counterfactual(remove=leaves).products)


def test_zeros_and_ones_for_every_row_are_not_labels(numbered):
    found = logit_at_known_slope(numbered).counterfactual(remove=[0, 0, 1, 1, 0, 0])
    assert list(np.flatnonzero(found.products.share_new == 0)) == [2, 3]


@pytest.mark.parametrize(
    ("remove", "message"),
    [(7, "no product 7"), ("frim", "no product or column 'frim'. Did you mean 'firm'"), ([0, 1, 0], "of the 6 rows")],
)
def test_a_removal_that_names_no_product_is_refused(numbered, remove, message):
    with pytest.raises(br.DataError, match=message):
        logit_at_known_slope(numbered).counterfactual(remove=remove)


def test_a_removal_by_label_needs_a_product_column(numbered):
    with pytest.raises(br.DataError, match="name their column with `product=`"):
        logit_at_known_slope(numbered.drop(columns="product")).counterfactual(remove=2)


def test_a_lone_zero_is_false_unless_it_names_a_product(numbered):
    for data in (numbered.drop(columns="product"), numbered.assign(product=list("abcabc"))):
        assert (logit_at_known_slope(data).counterfactual(remove=0, tax=0.1).products.share_new > 0).all()


def test_a_change_of_pricing_is_limited_by_labels(numbered):
    data = numbered.assign(firm="A")
    known = {"Intercept": 2, "price": -2, "synergy[Intercept]": 1}
    res = br.BundleLogit("share ~ price", data, bundles="distinct").fit(None, fixed=known)
    expected = res.counterfactual(pricing="bundles", only=data["product"] > 0)
    pd.testing.assert_frame_equal(res.counterfactual(pricing="bundles", only=[1, 2]).bundles, expected.bundles)


@pytest.fixture
def by_country_and_year(numbered):
    data = pd.concat([numbered.assign(country="UK"), numbered.assign(country="Italy")], ignore_index=True)
    data["year"] = 1997 + data.market
    return br.Logit("share ~ price", data, market=["country", "year"]).fit(None, fixed={"price": -2})


@pytest.mark.parametrize(
    ("markets", "expected"),
    [
        (["UK", 1998], [("UK", 1998)]),
        (["UK", "1998"], [("UK", 1998)]),
        ([["UK", 1998], ["Italy", 1999]], [("Italy", 1999), ("UK", 1998)]),
        ({"year": [1998, 1999], "country": "UK"}, [("UK", 1998), ("UK", 1999)]),
        (pd.DataFrame({"year": [1998, 1999], "country": ["UK", "Italy"], "x": 0}), [("Italy", 1999), ("UK", 1998)]),
    ],
)
def test_markets_of_two_columns_are_named_by_their_values(by_country_and_year, markets, expected):
    assert list(by_country_and_year.counterfactual(tax=0.1, markets=markets).markets.index) == expected


@pytest.mark.parametrize(
    ("markets", "message"),
    [("UK", "each of country, year.*'year': 1998"), ({"country": "UK"}, "needs the market columns: country, year")],
)
def test_half_of_a_markets_label_is_refused(by_country_and_year, markets, message):
    with pytest.raises(br.DataError, match=message):
        by_country_and_year.counterfactual(tax=0.1, markets=markets)
