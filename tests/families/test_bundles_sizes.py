"""Consumer surplus where categories differ in size and share one price slope, as in Wang's Table 8."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import LINEAR, products
from tests.expected import cached

pytestmark = pytest.mark.expects("surplus-unit")
AGENTS = pd.DataFrame({"rich": [0, 1], "weight": [0.7, 0.3]})
ARGUMENTS = {"category": "b", "size": "potential", "agents": AGENTS, "demographics": {"price": "rich"}}
TRUTH = LINEAR | {"Intercept": 1.0, "synergy[Intercept]": 1.5, "pi[price:rich]": 0.4}
POUNDS = {"u": 0.8, "v": 2.0}


@cached()
def economy():
    table = products(12)
    table = table[table.groupby("market").b.transform("nunique") == 2]
    table["people"] = 1000 + 100 * table.market
    table["pounds"] = table.b.map(POUNDS)
    table["potential"] = table.people * table.pounds
    given = {"params": TRUTH, "xi": "xi", "cost": "cost", "sample": False}
    data = br.BundleLogit.simulate("share ~ price + x", table, **given, **ARGUMENTS)
    return data, br.BundleLogit("share ~ price + x", data, **ARGUMENTS).fit(None, fixed=TRUTH)


def literal_surplus(data):
    """By market, the sum of w ln(D) / alpha, times the potential sales of milk."""
    total = 0
    for alpha, weight in [(1.2, 0.7), (0.8, 0.3)]:
        odds = np.exp(1 - alpha * data.price + 0.8 * data.x + data.xi)
        cereal, milk = (odds.where(data.b == category, 0).groupby(data.market).sum() for category in POUNDS)
        total += weight * np.log(1 + cereal + milk + np.exp(1.5) * cereal * milk) / alpha
    return total * POUNDS["v"] * data.groupby("market").people.first()


def test_surplus_is_wangs_and_says_in_what_unit():
    data, res = economy()
    with pytest.warns(br.InvalidModelWarning, match="largest category"):
        found = br.BundleLogit("share ~ price + x", data, **ARGUMENTS).fit(None, fixed=TRUTH).consumer_surplus()
    assert_allclose(found, literal_surplus(data))

    with pytest.warns(br.InvalidModelWarning, match="no total surplus"):
        merger = res.counterfactual(merge=["A", "B"])
    after = literal_surplus(data.assign(price=merger.products.price_new))
    assert_allclose(merger.markets.consumer_surplus_new, after)
    assert merger.effects.percent["consumer surplus", "all"] == pytest.approx(100 * (after.sum() / found.sum() - 1))
    assert merger.effects.loc["total surplus"].isna().all(axis=None)
    assert_allclose(found - merger.groups.compensating_variation * data.groupby("market").potential.max(), after)


def test_the_percentage_is_the_same_whichever_category_is_largest():
    data, res = economy()
    swapped = data.assign(potential=data.people / data.pounds)
    other = br.BundleLogit("share ~ price + x", swapped, **ARGUMENTS).fit(None, fixed=TRUTH)
    first, second = (fit.counterfactual(price=data.price + 0.3 * data.kids).effects.percent for fit in (res, other))
    assert first["consumer surplus", "all"] == pytest.approx(second["consumer surplus", "all"])


@pytest.mark.parametrize("category", POUNDS)
def test_surplus_keeps_its_unit_when_a_category_goes(category):
    data, res = economy()
    left = data[data.b != category]
    for change in ({"remove": data.b == category}, {"data": left}):
        found = res.counterfactual(**change)
        expected = literal_surplus(left.assign(price=found.products.price_new.dropna()))
        assert_allclose(found.markets.consumer_surplus_new, expected)


def test_the_advice_gives_money_and_other_slopes_give_a_true_message():
    data, _ = economy()
    arguments = {"category": "b", "size": "potential"}
    common = {"Intercept": 1.0, "x": 0.8, "synergy[Intercept]": 1.5}
    res = br.BundleLogit("share ~ price:pounds + x", data, **arguments).fit(None, fixed=common | {"price:pounds": -1.2})
    taxed = res.counterfactual(tax=0.01, cost=data.cost, price=data.price + 0.01)
    assert "surplus-unit" not in taxed.notes.codes and taxed.effects.loc["total surplus"].notna().all(axis=None)

    slopes = {"price:C(b)[u]": -1.2, "price:C(b)[v]": -2}
    res = br.BundleLogit("share ~ price:C(b) + x", data, **arguments).fit(None, fixed=common | slopes)
    with pytest.raises(br.InvalidModelError, match="units in one purchase"):
        res.consumer_surplus()
    merger = res.counterfactual(merge=["A", "B"])
    assert "surplus-unit" not in merger.notes.codes and "Consumer surplus is missing" in str(merger.summary())
