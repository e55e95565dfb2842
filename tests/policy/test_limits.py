"""Price floors and caps. The contract suite has every model's check against direct maximisation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME, PACKS
from tests.designs import random_markets
from tests.expected import cached

SHELF = pd.DataFrame({"market": 1, "firm": list("ABCC"), "price": [10.0, 9, 11, 8], "share": [0.2, 0.15, 0.1, 0.25]})
FEW = [0, 1, 2]


@cached()
def logit():
    return br.Logit("share ~ price", SHELF).fit(None, fixed={"price": -0.5})


def test_a_capped_merger_has_the_prices_of_direct_maximisation():
    found = logit().counterfactual(merge=["A", "B"], price_cap=1.05 * SHELF.price)
    assert_allclose(found.products.price_new, [10.380520, 9.45, 11.075234, 8.075234], atol=1e-6)
    assert found.summary().facts["At a limit"] == "1 of 4 prices" and "a price cap for 4 rows" in found.description


def test_limits_that_do_not_bind_change_nothing_and_equal_ones_hold_the_price():
    free = logit().counterfactual(tax=1).products.price_new
    assert_allclose(logit().counterfactual(tax=1, price_floor=1, price_cap=50).products.price_new, free)
    held = pd.Series({0: 12.0})
    pinned = logit().counterfactual(price_floor=held, price_cap=held)
    assert_allclose(pinned.products.price_new, logit().counterfactual(price=held).products.price_new)


def test_a_limit_is_on_what_consumers_pay():
    found = logit().counterfactual(tax=2, tax_rate=0.1, price_cap=12)
    assert found.products.price_new.max() == pytest.approx(12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"price_floor": 10, "price_cap": 9}, "`price_floor` is above `price_cap`"),
        ({"price_cap": 0}, "zero or less"),
        ({"price_floor": "firm"}, "must hold numbers"),
        ({"price_floor": 9.5, "price": SHELF.price}, "rules out 2 prices"),
    ],
)
def test_limits_that_cannot_hold_are_refused(arguments, message):
    with pytest.raises(br.DataError, match=message):
        logit().counterfactual(**arguments)


def test_cournot_is_refused():
    with pytest.raises(br.DataError, match="they set quantities"):
        logit().assuming(game="cournot").counterfactual(price_cap=10)


def test_a_cap_below_cost_gets_a_warning():
    with pytest.warns(br.InvalidModelWarning, match="cap on 1 price is below cost"):
        logit().counterfactual(price_cap=pd.Series({0: 5.0}))


@pytest.mark.expects("baskets-beyond-limits")
@pytest.mark.parametrize("pricing", [None, "linear"])
def test_a_floor_binds_packs_in_proportion(pricing):
    floor = PACKS.data().price.median()
    found = PACKS.fit().counterfactual(price_floor=floor, pricing=pricing, markets=FEW)
    packs = found.bundles[found.bundles.bundle.map(set).map(len) == 1]
    per_unit = packs.price_new / packs.bundle.map(len)
    assert found.converged and per_unit.min() == pytest.approx(floor) and per_unit.max() > floor
    assert found.products.price_new.min() >= floor


def test_a_mixed_basket_that_gets_round_a_floor_gets_a_warning():
    case = BY_NAME["ponl"]
    data = case.data()
    bundles = case.tables(data)["bundles"]
    price = data.set_index(["market", "product"]).price
    summed = [price[market][list(bundle)].sum() for market, bundle in zip(bundles.market, bundles.bundle)]
    res = case.model(data, bundles=bundles.assign(price=0.99 * np.array(summed))).fit(None, fixed=case.truth)
    with pytest.warns(br.DataWarning, match="keeps its own discount"):
        res.counterfactual(price_floor=1.2 * data.price, markets=[0])
    assert (
        "baskets-beyond-limits" not in case.fit().counterfactual(price_floor=1.2 * data.price, markets=[0]).notes.codes
    )


@pytest.mark.expects("negative-costs", "cap-below-cost")
@pytest.mark.parametrize("design", ["logit", "three nestings summing to 0.6", "one nesting of 0.95"])
def test_hard_markets_meet_the_complementarity_conditions(design):
    data = random_markets.markets(40, seed=0)
    res = random_markets.solve(data, design, "merger")[0]
    rng = np.random.default_rng(0)
    floor = data.price * rng.uniform(0.9, 1.05, len(data))
    cap = floor * rng.uniform(1, 1.15, len(data))
    found = res.counterfactual(firm="pair", price_floor=floor, price_cap=cap)
    new = found.products
    assert found.converged and new.price_new.between(floor, cap).all()

    # No firm gains by moving one price within its limits. Each pass moves one product in every market.
    for place in range(3):
        is_moved = data.groupby("market").cumcount() == place
        is_owners = new.firm_new == new.firm_new.where(is_moved).groupby(data.market).transform("max")
        best = ((new.price_new - new.cost_new) * new.share_new * is_owners).groupby(data.market).sum()
        for step in (-1e-3, 1e-3):
            price = (new.price_new + step * is_moved).clip(floor, cap)
            profit = (price - new.cost_new) * res.predict(data.assign(price=price)) * is_owners
            assert (profit.groupby(data.market).sum() <= best + 1e-10).all()


def test_intervals_keep_to_the_limits():
    case = BY_NAME["nested"]
    cap = 1.01 * case.data().price
    found = case.fit().counterfactual(merge=["A", "B"], price_cap=cap, markets=FEW, reps=39).products
    assert (found.price + found.price_change_upper <= cap[found.index] * (1 + 1e-9)).all()
    assert (found.price_change_upper > found.price_change_lower).any()
