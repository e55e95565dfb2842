"""`model.describe()` against pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import CASES

CEREAL = br.datasets.load("nevo")
FORMULA = "share ~ log(price) + sugar + C(quarter) | z0 + hausman(price, by=quarter)"


def figures(model):
    return model.describe(digits=8).as_frame().map(lambda cell: float(cell.replace(",", "")))


def by_hand(rows, name):
    column, products = rows[name], rows.groupby("product")[name]
    within = column - products.transform("mean")
    return [column.mean(), column.std(), products.mean().std(), within.std(), column.min(), column.max()]


def spread(values):
    return f"{values.mean():#.4g} on average, from {values.min():#.4g} to {values.max():#.4g}"


@pytest.mark.expects("missing-values")
def test_variables_are_over_the_regression_and_facts_over_whole_markets():
    data = CEREAL.sample(frac=0.9, random_state=0).assign(heavy=lambda of: 1 + of.sugar)
    data.loc[data.index[:9], "z0"] = np.nan
    model = br.Logit(FORMULA, data, subset="city < 40 & sugar < 15", weights="heavy")
    markets = data.query("city < 40")
    rows = markets.query("sugar < 15").dropna(subset="z0")
    table = figures(model)
    assert list(table.index) == ["share", "price", "sugar", "z0"]
    assert_allclose(table, [by_hand(rows, name) for name in table.index], atol=1e-8)

    shown = model.describe()
    by_market = markets.groupby("market")
    assert shown.facts["Rows"] == f"{len(markets):,}, of which {len(rows):,} in the regression"
    assert shown.facts["Markets"] == str(markets.market.nunique())
    assert shown.facts["Products in a market"].startswith(f"{by_market.size().mean():.4g} on average")
    assert shown.facts["Firms in a market"].startswith(f"{by_market.firm.nunique().mean():#.4g} on average")
    assert shown.facts["Outside share"] == spread(1 - by_market.share.sum())
    assert shown.facts["Levels"] == "quarter (2)" and "weights them by heavy" in str(shown)


def test_it_needs_no_firm_product_or_price_and_keeps_names_as_text():
    data = CEREAL[["market", "share"]].assign(**{"fat_%": CEREAL.sugar})
    shown = br.Logit("share ~ `fat_%`", data).describe(title="Cereal")
    assert list(shown.facts) == ["Rows", "Markets", "Products in a market", "Outside share", "Zero shares"]
    assert list(shown.as_frame()) == ["mean", "std dev", "min", "max"]
    assert r"fat\_\%" in shown.as_latex() and r"| fat\_% |" in shown.as_markdown()
    unowned = CEREAL.assign(firm=CEREAL.firm.mask(CEREAL.index < 3))
    assert br.Logit("share ~ price", unowned).describe().facts["Firms"] == "5; 3 rows with none"


@pytest.mark.expects("zeros-dropped", "zeros-smoothed")
@pytest.mark.parametrize("zeros", ["drop", "laplace", "counts", "bounds"])
def test_shares_are_as_recorded_under_any_treatment_of_zeros(zeros):
    tuna = br.datasets.load("tuna")
    kind, own = (br.ZeroShareBounds, {}) if zeros == "bounds" else (br.Logit, {"zeros": zeros})
    model = kind("share ~ price", tuna, size="trips", **own)
    facts = model.describe().facts
    assert facts["Zero shares"].startswith(f"{(tuna.share == 0).sum()} (")
    assert facts["Imputed prices"].startswith(f"{tuna.price_imputed.sum()} (")
    assert facts["Outside share"] == spread(1 - tuna.groupby("market").share.sum())
    rows = tuna[tuna.share > 0] if zeros == "drop" else tuna
    assert_allclose(figures(model).loc["share"], by_hand(rows, "share"), atol=1e-8)


def test_with_baskets_and_groups_the_outside_share_is_that_of_trips_without_a_purchase():
    purchases, trips = (br.datasets.load(f"soft_drinks_{part}") for part in ("purchases", "trips"))
    data, bundles = br.baskets(purchases, trips, group="group")
    facts = br.PONL("share ~ price", data, bundles=bundles, group="group", size="trips").describe().facts
    assert facts["Outside share"] == spread((~trips.trip.isin(purchases.trip)).groupby(trips.market).mean())
    assert facts["Products in a market"] == str(data["product"].nunique())
    assert facts["Household groups"] == str(trips.group.nunique())
    sold = bundles[bundles.share > 0]
    mixed = sum(len(set(bundle)) > 1 for bundle in sold.bundle)
    assert facts["Larger baskets"] == f"{len(sold):,} rows that sold, of which {mixed:,} mix products"


def test_with_bundles_the_outside_share_is_not_observed():
    data = pd.DataFrame({"market": [0, 0, 1, 1], "product": list("abab"), "share": [0.7, 0.6, 0.5, 0.4], "price": 1})
    facts = br.BundleLogit("share ~ price", data, bundles="distinct").describe().facts
    assert facts["Sum of shares"] == "1.100 on average, from 0.9000 to 1.300" and "Outside share" not in facts


@pytest.mark.long
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_model_describes_its_data(case):
    model = case.model()
    rows = case.data()[model.internals.sample.design.used]
    assert_allclose(figures(model).loc["price"], by_hand(rows, "price"), atol=1e-8)
