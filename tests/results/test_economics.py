"""`economics()` against the methods that give each figure row by row."""

import numpy as np
import pandas as pd
import pytest

import bundlereg as br
from tests.cases import BUDGET, CASES, LINEAR, PACKS, SIZES, products


def by_hand(res, markets):
    elasticity = res.own_elasticities().dropna()
    outside = pd.concat([res.diversion_ratios(market)["outside"] for market in markets])
    return pd.Series(
        {
            "median own elasticity": elasticity.median(),
            "inelastic": (elasticity > -1).mean(),
            "median outside diversion": outside.median(),
            "median markup": res.markups().median(),
            "negative costs": (res.costs().dropna() < 0).mean(),
        },
        name="economics",
    )


@pytest.fixture(scope="module")
def sales():
    return br.Logit.simulate("share ~ price + x | w", products(40), params=LINEAR, xi="xi", cost="cost")


@pytest.mark.parametrize("case", [*CASES, BUDGET, SIZES], ids=lambda case: case.name)
def test_the_figures_are_those_of_the_rows(case):
    res = case.fit()
    pd.testing.assert_series_equal(res.economics(), by_hand(res, case.data().market.unique()), rtol=1e-7)


def test_all_packs_of_a_product_rise_together():
    data = PACKS.data().query("group == 'large' and market < 20")
    bundles = PACKS.tables(data)["bundles"].query("group == 'large' and market < 20")
    truth = LINEAR | {"lambda": 0.7}
    res = br.PONL("share ~ price + x | w + nest_sums(x)", data, bundles=bundles).fit(None, fixed=truth)
    pd.testing.assert_series_equal(res.economics(), by_hand(res, range(20)), rtol=1e-7)


@pytest.mark.expects("negative-costs")
@pytest.mark.parametrize("account", [{"conduct": 1}, {"game": "cournot"}, {"costs": "w"}])
def test_the_figures_follow_assuming(sales, account):
    res = br.Logit("share ~ price + x | w", sales).fit()
    other = res.assuming(**account)
    pd.testing.assert_series_equal(other.economics(), by_hand(other, sales.market.unique()))
    assert other.economics()["median markup"] > res.economics()["median markup"]


def test_a_fit_without_price_has_no_figures(sales):
    figures = br.Logit("share ~ x", sales).fit().economics()
    assert len(figures) == 5
    assert figures.isna().all()


def test_rising_demand_has_elasticities_but_no_costs(sales):
    with pytest.warns(br.InvalidModelWarning, match="does not fall with price"):
        res = br.Logit("share ~ price + x | w", sales).fit(fixed={"price": 0.5})
    figures = res.economics()
    assert figures["median own elasticity"] == pytest.approx(np.median(0.5 * sales.price * (1 - sales.share)))
    assert figures["inelastic"] == 1
    assert figures[["median markup", "negative costs"]].isna().all()


def test_a_table_without_firms_has_no_costs(sales):
    figures = br.Logit("share ~ price + x | w", sales.drop(columns="firm")).fit().economics()
    assert list(figures.isna()) == [False, False, False, True, True]


def test_weights_of_elasticities_need_groups():
    res = CASES[0].fit()
    with pytest.raises(br.DataError, match="Name the groups"):
        res.elasticities(3, weights="units")
    with pytest.raises(br.DataError, match="`weights` must be one of None, 'units'"):
        res.elasticities(by="firm", weights="sugar")
