"""Held pack prices, bundling costs, and amounts by group, basket and category."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.datasets import applications
from tests.cases import BY_NAME, LINEAR, SIZES, products
from tests.expected import cached

KEYS = ["market", "group"]


@cached()
def drinks():
    data, bundles = applications.soft_drinks(1, 3)
    truth = {"price:C(group)[multi]": -1.0, "price:C(group)[single]": -0.75, "lambda": 0.88}
    model = br.PONL("share ~ 0 + price:C(group)", data, bundles=bundles, group="group", size="trips")
    res = model.fit(None, fixed=truth)
    return data, res, res.counterfactual(pricing="linear")


def literal_surplus(singles, baskets, slope, nesting=0.88):
    """Equation 55, from the utilities of single units by product and of larger baskets by content."""
    utility = {(name,): value for name, value in singles.items()} | baskets
    nests = [
        sum((basket.count(j) / len(basket) * np.exp(delta)) ** (1 / nesting) for basket, delta in utility.items())
        for j in singles
    ]
    return np.log1p(np.sum(np.array(nests) ** nesting)) / slope


def test_table_7_moves_the_single_units_alone():
    data, res, ban = drinks()
    found = res.counterfactual(price=ban.products.price_new, pack_price=ban.bundles)
    assert_allclose(found.bundles.price_new, found.bundles.price, rtol=1e-12)
    assert_allclose(found.products.price_new, ban.products.price_new)
    rows = data.assign(delta=res.mean_utility, rise=ban.products.price_new - data.price)
    rows = rows.query("market == 1 and group == 'single'").set_index("product")
    listed = res.synergies().query("market == 1 and group == 'single'")
    baskets = {b: gamma + rows.delta[list(b)].sum() for b, gamma in zip(listed.bundle, listed.synergy)}
    before, after = (literal_surplus(dict(rows.delta - 0.75 * rise), baskets, 0.75) for rise in (0, rows.rise))
    assert found.groups.compensating_variation[1, "single"] == pytest.approx(before - after, rel=1e-8)


def test_surplus_over_groups_falls_by_what_a_small_price_rise_costs_them():
    """Roy's identity, which the weights of the paper's equation 56 would break."""
    data, res, _ = drinks()
    rise = 1e-6
    found = res.counterfactual(price=data.price * (1 + rise))
    spent = (found.groups.expenditure * data.groupby(KEYS).trips.first()).groupby("market").sum()
    assert_allclose(found.markets.eval("consumer_surplus - consumer_surplus_new"), rise * spent, rtol=1e-4)


def test_the_other_prices_answer_a_held_pack():
    data, res, _ = drinks()
    packs = res.pack_costs().query("market == 0")
    held = packs[packs.bundle.map(len) == 8].assign(price=lambda frame: 1.1 * frame.price)
    found = res.counterfactual(pack_price=held, markets=[0])
    assert_allclose(found.bundles.merge(held, on=["market", "bundle"]).eval("price_new / price_y"), 1)
    every, prices = found.bundles.assign(price=found.bundles.price_new), found.products.price_new
    every = every[every.bundle.isin(packs.bundle)]

    def profit(step):
        moved = every.assign(price=every.price + step * (every.bundle == ("d00",) * 2))
        return res.counterfactual(price=prices, pack_price=moved, markets=[0]).firms.profit_new["A"]

    assert profit(0) == pytest.approx(found.firms.profit_new["A"], rel=1e-9)
    assert profit(0) > max(profit(0.01), profit(-0.01))
    assert not np.allclose(prices, data.price[prices.index], rtol=1e-4)


def test_profit_and_amounts_add_up_over_baskets():
    data, _, ban = drinks()
    sugar = data.groupby("product").sugar.first()
    for new in ("", "_new"):
        earned = f"(price{new} - cost{new}) * share{new}"
        parts = [
            frame.assign(earned=frame.eval(earned)).groupby(KEYS).earned.sum() for frame in (ban.products, ban.bundles)
        ]
        assert_allclose(ban.groups["profit" + new], sum(parts), rtol=1e-9)
        trips = data.groupby(KEYS).trips.first()
        assert_allclose((ban.groups["profit" + new] * trips).groupby("market").sum(), ban.markets["profit" + new])
        larger = ban.bundles.assign(
            total=ban.bundles.bundle.map(lambda b: sugar[list(b)].sum()) * ban.bundles["share" + new]
        )
        alone = (data.sugar * ban.products["share" + new]).groupby([data.market, data.group]).sum()
        found = ban.total("sugar", by=["group", "basket"])["total" + new].unstack()
        assert_allclose(found["larger baskets"], larger.groupby(KEYS).total.sum() * trips)
        assert_allclose(found["single units"], alone * trips)
        assert_allclose(ban.total("sugar", "group")["total" + new], found.sum(axis=1))
        assert_allclose(ban.effects_by("firm").loc["profit", "after" if new else "before"], ban.firms["profit" + new])


def mixed_basket():
    baskets = drinks()[1].predict_bundles()
    return baskets[baskets.bundle.map(lambda members: len(set(members)) > 1)].head(1)[["market", "bundle", "price"]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda packs: packs.drop(columns="price"), "no column 'price'"),
        (lambda packs: packs.assign(bundle="3*d00").head(1), "1 bundle not on offer"),
        (lambda packs: mixed_basket(), "free to move"),
        (lambda packs: packs.assign(price=-1), "In `pack_price`, the price is not a positive"),
        (lambda packs: packs.assign(market=77), "no market"),
        (lambda packs: pd.concat([packs, packs]), "twice"),
    ],
)
def test_bad_pack_prices(change, message):
    res = drinks()[1]
    with pytest.raises(br.DataError, match=message):
        res.counterfactual(pack_price=change(res.pack_costs()))


def test_a_bundling_cost_is_in_the_firms_best_bundle_price():
    res, same = BY_NAME["bundles"].fit(), {"pricing": "bundles", "markets": [0], "bundle_cost": 0.3}
    found, free = res.counterfactual(**same), res.counterfactual(**same | {"bundle_cost": 0})
    extra = found.bundles.cost_new - found.bundles.cost
    own = found.bundles[extra > 0.1]
    assert len(own) and np.isin(extra.round(9), [0, 0.3]).all()
    assert (own.price_new > free.bundles.price_new[own.index] + 0.2).all()
    firm = found.products.set_index("product").firm[own.bundle.iloc[0][0]]

    def profit(step):
        held = own.assign(price=own.price_new + step * (own.index == own.index[0]))
        return res.counterfactual(**same, price=found.products.price_new, pack_price=held).firms.profit_new[firm]

    assert profit(0) == pytest.approx(found.firms.profit_new[firm]) and profit(0) > max(profit(0.01), profit(-0.01))
    with pytest.raises(br.DataError, match="add `pricing='bundles'`"):
        res.counterfactual(bundle_cost=0.3)
    with pytest.raises(br.DataError, match="only under `pricing='bundles'`"):
        res.counterfactual(pack_price=own, markets=[0])


def test_rounding_up():
    trips = pd.DataFrame({"trip": range(5), "market": 0})
    lines = pd.DataFrame({"trip": range(4), "product": "a", "quantity": [0.3, 1.0, 1.2, 2.0], "spend": 1.0})
    up, nearest = (br.baskets(lines, trips, rounding=rule) for rule in ("up", "nearest"))
    assert (up.data.share[0], up.bundles.share[0]) == (0.4, 0.4)
    assert (nearest.data.share[0], nearest.bundles.share[0]) == (0.6, 0.2)


def test_drawn_shares_move_both_sides_of_a_total():
    data = br.Logit.simulate(
        "share ~ price + x", products(40).assign(n=300), params=LINEAR, xi="xi", cost="cost", size="n"
    )
    res = br.Logit("share ~ price + x | w", data.assign(one=1), size="n", zeros="counts").fit()
    found, ends = res.counterfactual(merge=["A", "B"], markets=[0], reps=20), ["change_lower", "change_upper"]
    assert_allclose(found.total(1).iloc[0, 2:], found.effects.loc[("quantity", "all"), ends])
    ends += ["percent_lower", "percent_upper"]
    assert_allclose(found.effects_by("one")[ends][:2], found.effects.loc[[("price", "all"), ("quantity", "all")], ends])


def test_bundles_of_unequal_portions_add_up_to_what_is_spent():
    data = SIZES.data().query("market == 3")
    found = SIZES.fit().counterfactual(markets=[3])
    pairs, rows = found.bundles, data.set_index("product")
    alone = rows.share - pairs.explode("bundle").groupby("bundle").share.sum()
    paid = rows.price * rows.potential / rows.potential.max()
    assert rows.potential.nunique() == 2
    assert_allclose(pairs.price @ pairs.share + paid @ alone, found.groups.expenditure.item())
    margin = paid - found.products.cost.to_numpy() * paid / rows.price
    assert_allclose((pairs.price - pairs.cost) @ pairs.share + margin @ alone, found.groups.profit.item())
