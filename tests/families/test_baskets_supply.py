"""PONL's firms: baskets' own discounts, packs that only sell together, and thin or incomplete data."""

import itertools
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bundlereg as br
from tests.families.test_baskets import literal_shares

DATA = pd.DataFrame(
    {
        "market": 1,
        "product": list("abc"),
        "firm": list("AAB"),
        "price": [1.32, 1.329, 1.357],
        "share": [0.089, 0.095, 0.102],
    }
)
OWN = [("aa", 0.047, 2.293), ("ab", 0.098, 2.449)]
SHARED = [*OWN, ("ac", 0.06, 2.4), ("aab", 0.02, 3.7)]
TOGETHER = [("aaabb", 0.03, None), ("aaa", 0, 3.5), ("bb", 0, 2.2)]
CHAIN = [*TOGETHER, ("aaabbbb", 0.002, None), ("bbbb", 0, 4.5)]


def listed(baskets):
    frame = pd.DataFrame(baskets, columns=["bundle", "share", "price"]).astype({"price": float})
    return frame.assign(market=1, bundle=frame.bundle.map(tuple))


def fit(baskets, data=DATA, term="price", slope=-2, **arguments):
    model = br.PONL(f"share ~ {term}", data, bundles=listed(baskets), **arguments)
    return model.fit(None, fixed={term: slope, "lambda": 0.7})


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught)


class Shop:
    """The market of `fit`, basket by basket, from equation 7."""

    def __init__(self, baskets, res):
        self.old = dict(zip("abc", DATA.price)) | {b: p for b, _, p in baskets if len(set(b)) == 1}
        packs, found = res.pack_costs(), res.synergies()
        self.cost = dict(zip("abc", res.costs())) | dict(zip(packs.bundle.map("".join), packs.cost))
        delta = dict(zip("abc", res.mean_utility))
        delta |= {"".join(b): sum(delta[j] for j in b) + gamma for b, gamma in zip(found.bundle, found.synergy)}
        self.parts = {
            b: [good for j, n in Counter(b).items() for good in ([j * n] if j * n in self.old else j * n)]
            for b in delta
        }
        self.extra = dict.fromkeys(delta, 0.0)
        self.extra |= {b: p - sum(self.old[g] for g in self.parts[b]) for b, _, p in baskets if p and b in delta}
        self.level = np.array(list(delta.values())) + 2 * self.paid(self.old)

    def paid(self, prices):
        return np.array([sum(prices[g] for g in goods) + self.extra[b] for b, goods in self.parts.items()])

    def accounts(self, prices, owners, rate=(0, 0, 0), tax=0):
        """Revenue and profit by firm, and the tax revenue."""
        owner, rate = dict(zip("abc", owners)), dict(zip("abc", np.broadcast_to(rate, 3)))
        shares = literal_shares(list(self.parts), self.level - 2 * self.paid(prices), dict.fromkeys("abc", 0.7))[0]
        revenue, profit, taxes = Counter(), Counter(), 0
        for (basket, goods), share in zip(self.parts.items(), shares):
            extra = self.extra[basket] * (len({owner[j] for j in basket}) == 1)
            for good in goods:
                gross = prices[good] + extra * self.old[good] / sum(self.old[g] for g in goods)
                net = (gross - tax * len(good)) / (1 + rate[good[0]])
                revenue[owner[good[0]]] += share * net
                profit[owner[good[0]]] += share * (net - self.cost[good])
                taxes += share * (gross - net)
        return revenue, profit, taxes

    def best_gain(self, prices, owners, moves, conduct=0, **taxes):
        """The most that any firm gains by a numerical search along its `moves`, each a dict of price changes."""
        gains = []
        for firm in set(owners):
            own = [move for move in moves if owners["abc".index(next(iter(move))[0])] == firm]

            def loss(steps, firm=firm, own=own):
                moved = {g: p + sum(s * move.get(g, 0) for s, move in zip(steps, own)) for g, p in prices.items()}
                profit = self.accounts(moved, owners, **taxes)[1]
                return -sum(value * (1 if name == firm else conduct) for name, value in profit.items())

            gains.append(loss(np.zeros(len(own))) - minimize(loss, np.full(len(own), 0.02), tol=1e-8).fun)
        return max(gains)


def new_prices(found):
    packs = {"".join(b): p for b, p in zip(found.bundles.bundle, found.bundles.price_new) if len(set(b)) == 1}
    return dict(zip("abc", found.products.price_new)) | packs


def test_a_firm_bears_the_discount_on_its_own_basket():
    res = fit(OWN)
    assert_allclose([*res.costs(), *res.pack_costs().cost / 2], 0.8, atol=5e-4)
    ban = res.counterfactual(pricing="linear")
    assert ban.effects.percent["consumer surplus", "all"] == pytest.approx(1.7, abs=0.05)
    assert not said(res.costs) and not said(res.counterfactual)


@pytest.mark.expects("retailer-discounts")
@pytest.mark.parametrize(
    ("change", "owners"),
    [
        ({}, "AAB"),
        ({"merge": ["A", "B"]}, "AAA"),
        ({"firm": pd.Series(["B", None, None])}, "BAB"),
        ({"tax": 0.1, "tax_rate": pd.Series([0.3, 0, 0.1])}, "AAB"),
        ({"conduct": 0.5, "tax_rate": 0.2}, "AAB"),
        ({"pricing": "linear", "only": pd.Series([True, False, False]), "tax_rate": 0.2}, "AAB"),
    ],
)
def test_with_discounts_each_firm_maximises_the_profit_that_is_reported(change, owners):
    res = fit(SHARED)
    shop, found = Shop(SHARED, res), res.counterfactual(**change)
    prices, taxes = new_prices(found), {"rate": change.get("tax_rate", 0), "tax": change.get("tax", 0)}
    moves = [{"a": 1, "aa": 2}, {"b": 1}, {"c": 1}] if "pricing" in change else [{good: 1} for good in prices]
    assert abs(shop.best_gain(prices, owners, moves, change.get("conduct", 0), **taxes)) < 1e-10
    after = shop.accounts(prices, owners, **taxes)
    for suffix, (revenue, profit, _) in (("", shop.accounts(shop.old, "AAB")), ("_new", after)):
        assert_allclose(found.firms["revenue" + suffix], [revenue[firm] for firm in found.firms.index])
        assert_allclose(found.firms["profit" + suffix], [profit[firm] for firm in found.firms.index])
    assert found.effects.after["profit", "all"] == pytest.approx(after[1].total())
    assert found.markets.tax_revenue[1] == pytest.approx(after[2])
    if not change:
        assert (found.effects.change == 0).all()


@pytest.mark.expects("retailer-discounts")
@pytest.mark.long
def test_with_groups_and_random_tastes_a_monopolist_maximises_profit_net_of_discounts():
    homes = pd.DataFrame({"home": ["big", "small"], "trips": [3000, 1000], "scale": [1.2, 0.5]})
    data, bundles = (f.merge(homes, how="cross").eval("share = share * scale") for f in (DATA, listed(SHARED)))
    model = br.PONL("share ~ price", data, bundles=bundles, group="home", size="trips", random="price")
    res = model.fit(None, fixed={"price": -2, "lambda": 0.7, "variance[price]": 0.04})
    best = res.counterfactual(merge=["A", "B"], tax_rate=0.1)
    spent = best.groups.expenditure_new @ [3000, 1000]
    assert spent == pytest.approx(1.1 * best.firms.revenue_new.sum())
    for product in "bc":
        held = (best.products.price_new.where(data["product"] == product) + step for step in (1e-4, -1e-4))
        up, down = (res.counterfactual(merge=["A", "B"], tax_rate=0.1, price=p).markets.profit_new[1] for p in held)
        assert abs(up - down) / 2e-4 < 1e-4 and up < best.markets.profit_new[1]


def test_a_discount_that_no_firm_bears_is_named():
    res, paid = fit(SHARED), 0.06 * (1.32 + 1.357 - 2.4)
    assert "retailer is taken to pay" in said(res.costs)
    assert f"pays {paid:.4g} before the change and 0 after" in said(lambda: res.counterfactual(merge=["A", "B"]))
    assert "pays 0 before" in said(lambda: fit(OWN).counterfactual(firm=pd.Series(["B", None, None])))
    assert not said(fit([*OWN, ("ac", 0.06, 2.67)]).costs)


@pytest.mark.expects("retailer-discounts")
@pytest.mark.parametrize("baskets", [SHARED, TOGETHER])
def test_with_log_price_derivatives_and_costs_agree_with_predictions(baskets):
    res, first = fit(baskets, term="log(price)", slope=-4), DATA["product"] == "a"
    up, down = (res.counterfactual(price=DATA.price * (1 + s * first)).products.quantity_new for s in (1e-5, -1e-5))
    assert_allclose(res.elasticities(1)["a"], np.log(up / down) / 2e-5, atol=1e-7)
    assert_allclose(res.counterfactual().products.price_new, DATA.price)


@pytest.mark.expects("unidentified-costs")
def test_packs_that_only_sell_together_move_in_proportion_under_unequal_taxes():
    res, rate = fit(TOGETHER), pd.Series([0.2, 0, 0])
    with pytest.warns(br.BundleRegWarning, match="prices are tied.*tax rates differ"):
        found = res.counterfactual(tax_rate=rate)
    shop, both = Shop(TOGETHER, res), {"aaa": 3.5 * 1.2, "bb": 2.2}
    factor = found.bundles.price_new[0] / sum(both.values())
    prices = new_prices(found) | {good: factor * price for good, price in both.items()}
    assert abs(shop.best_gain(prices, "AAB", [{"a": 1}, {"b": 1}, {"c": 1}, both], rate=rate)) < 1e-10
    assert found.markets.tax_revenue[1] == pytest.approx(shop.accounts(prices, "AAB", rate)[2])


@pytest.mark.expects("unidentified-costs")
def test_without_unequal_taxes_the_tie_costs_no_profit():
    res = fit(CHAIN)
    found, shop = res.counterfactual(merge=["A", "B"], tax=0.1), Shop(CHAIN, res)
    paid = dict(zip(found.bundles.bundle.map("".join), found.bundles.price_new))
    prices = new_prices(found) | {"aaa": 3.0, "bb": paid["aaabb"] - 3, "bbbb": paid["aaabbbb"] - 3}
    assert abs(shop.best_gain(prices, "AAA", [{good: 1} for good in prices], tax=0.1)) < 1e-10
    assert not said(lambda: res.counterfactual(tax_rate=0.2))


def test_costs_known_only_as_a_sum_are_flagged():
    res = fit([*CHAIN, ("cc", 0.01, 2.5)])
    with pytest.warns(br.BundleRegWarning, match="not identified for 3 pack"):
        packs = res.pack_costs()
    assert list(packs.identified) == [bundle == ("c", "c") for bundle in packs.bundle]
    assert not said(res.costs)
    never_alone = fit(TOGETHER, DATA.assign(share=[0, 0.095, 0.102]))
    assert "not identified" in said(never_alone.costs)
    assert "not identified" in said(lambda: never_alone.counterfactual(cost=0.5))


@pytest.mark.expects("tied-prices", "unidentified-costs")
def test_rivals_packs_are_tied_only_once_they_have_one_seller():
    res, rate = fit(TOGETHER, DATA.assign(firm=list("ABB"))), pd.Series([0.2, 0, 0])
    assert res.pack_costs().identified.all() and not res.pack_costs(conduct=1).identified.any()
    merged, cartel = (res.counterfactual(tax_rate=rate, **how) for how in ({"merge": ["A", "B"]}, {"conduct": 1}))
    assert merged.converged and cartel.converged
    assert_allclose(merged.bundles.price_new, cartel.bundles.price_new)


@pytest.mark.expects("unidentified-costs")
@pytest.mark.parametrize("floor", [1.25, 1.5])
def test_a_floor_on_one_of_two_tied_packs_leaves_the_price_of_their_basket(floor):
    """The firm can take the whole rise off the other pack, so the basket's price is that of direct maximisation."""
    res = fit(TOGETHER)
    found = res.counterfactual(price_floor=pd.Series({0: floor}))
    of_the_pair = found.bundles.price_new.item() - 3 * floor

    def profit(step):
        packs = res.pack_costs().assign(price=[3 * floor, of_the_pair + step])
        return res.counterfactual(price=found.products.price_new, pack_price=packs).firms.profit_new["A"]

    assert found.converged and profit(0) == pytest.approx(found.firms.profit_new["A"])
    assert max(profit(-1e-3), profit(1e-3)) < profit(0)


@pytest.mark.expects("baskets-seen-once", "negative-costs", "tied-prices")
@pytest.mark.long
def test_the_soft_drinks_have_an_equilibrium_under_a_tax_on_sugary_drinks():
    tables = (br.datasets.load(f"soft_drinks_{name}") for name in ("purchases", "trips"))
    data, bundles = br.baskets(*tables, group="group")
    model = br.PONL("share ~ price", data, bundles=bundles, group="group", size="trips")
    found = model.fit(None, fixed={"price": -1, "lambda": 1}).counterfactual(tax_rate=0.2 * (data.diet == 0))
    assert found.markets.converged.sum() == 51 and (found.bundles.price_new > 0).all()
    assert model.fit(None, fixed={"price": -1, "lambda": 0.88}).counterfactual(price_floor=0.7).converged


@pytest.mark.parametrize(
    ("trips", "synergy", "sample", "size", "thin"),
    [
        (200, 1, True, "trips", True),
        (200, 1, True, None, True),
        (200, 1, False, "trips", False),
        (5000, 1, True, "trips", False),
        (2000, -2, True, "trips", False),
    ],
)
def test_mixed_baskets_mostly_seen_once_bring_a_warning(trips, synergy, sample, size, thin):
    markets, names = pd.DataFrame({"market": range(4)}), list("abcdefghij")
    data = markets.merge(pd.DataFrame({"product": names, "firm": list("ABCDE") * 2}), how="cross")
    data = data.assign(trips=trips, price=np.random.default_rng(0).uniform(1, 1.5, len(data)))
    pairs = markets.merge(pd.DataFrame({"bundle": itertools.combinations(names, 2), "synergy": synergy}), how="cross")
    truth = {"Intercept": -0.5, "price": -2, "lambda": 0.7}
    data, pairs = br.PONL.simulate("share ~ price", data, params=truth, bundles=pairs, size="trips", sample=sample)
    res = br.PONL("share ~ price", data, bundles=pairs, size=size).fit(None, fixed=truth)
    assert ("bought only once" in said(lambda: res.counterfactual(merge=["A", "B"]))) == thin


@pytest.mark.expects("missing-prices", "missing-values", "no-equilibrium")
def test_nothing_rests_on_a_stand_in_for_a_missing_single_price():
    baskets = [("aa", 0.047, 2.293), ("ab", 0.098, None)]
    data = DATA.assign(price=[np.nan, 1.329, 1.357])
    res, known = fit(baskets, data), fit(baskets)
    assert not res.counterfactual(pricing="linear").converged
    assert res.diversion_ratios(1).loc["a", ["b", "c", "outside"]].isna().all()
    assert_allclose(res.diversion_ratios(1).loc["b"], known.diversion_ratios(1).loc["b"])
    assert_allclose(res.synergies().synergy_net, [np.nan, known.synergies().synergy_net[1]])
    assert_allclose(*(each.counterfactual(tax=0.1).markets.consumer_surplus_new for each in (res, known)))


def test_basket_prices_under_another_name_bring_a_warning():
    with pytest.warns(br.BundleRegWarning, match="has a column 'price' but no 'p'"):
        fit(OWN, DATA.rename(columns={"price": "p"}), "p", price="p")


@pytest.mark.expects("retailer-discounts")
def test_new_data_with_products_in_another_order_has_the_same_baskets():
    res, data = fit(SHARED), DATA.assign(product=pd.Categorical(DATA["product"], list("cab")))
    pd.testing.assert_frame_equal(res.counterfactual(tax=0.1, data=data).bundles, res.counterfactual(tax=0.1).bundles)


def test_a_single_unit_that_nobody_buys_follows_its_packs():
    found = fit([*OWN, ("cc", 0.05, 2.5)], DATA.assign(share=[0.089, 0.095, 0])).counterfactual(merge=["A", "B"])
    rise = new_prices(found)["cc"] / 2.5
    assert rise > 1.01 and found.products.price_new[2] == pytest.approx(1.357 * rise)


def test_the_mean_price_leaves_out_a_product_that_lost_its_only_basket():
    res = fit([("bc", 0.05, None)], DATA.assign(share=[0.089, 0.095, 0]))
    found = res.counterfactual(remove=DATA["product"] == "b")
    assert found.effects.after["price", "all"] == pytest.approx(found.products.price_new[0])
