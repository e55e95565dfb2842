"""`counterfactual(remove_bundles=)`. The contract suite has what holds for every model with bundles."""

import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bundlereg as br
from tests import brute
from tests.cases import BY_NAME, EFFECTS, PACKS, PAIRS
from tests.designs import promotions
from tests.families.test_baskets_counts import fit as fit_by_counts

MARKET = 3
HERE = {"markets": [MARKET]}


def is_triple(bundle):
    return len(bundle) == 3 and len(set(bundle)) == 1


def is_large(bundle):
    return len(bundle) > 2


def assert_same(one, other, frames=("products", "bundles", "groups", "firms", "effects")):
    for name in frames:
        assert_frame_equal(getattr(one, name), getattr(other, name), rtol=1e-7)


def assert_best_responses(quantities, price, cost, firm):
    """Each firm's prices maximise its profit, given its rivals'. The arguments are by good."""
    for name in set(firm):
        mine = firm == name

        def profit(own, mine=mine):
            prices = price.copy()
            prices[mine] = own
            return ((prices - cost) * quantities(prices))[mine].sum()

        best = brute.best_response(profit, 1.1 * price[mine], cost[mine], 9 * price[mine])
        assert_allclose(price[mine], best, rtol=2e-4)


@pytest.mark.long
def test_ponls_prices_maximise_profit_under_the_papers_formula_for_shares():
    data, truth = PACKS.data().query("market == @MARKET"), PACKS.truth
    res = PACKS.model().fit(None, fixed=truth)
    found = res.counterfactual(remove_bundles=is_triple, **HERE)
    offered = PACKS.tables(data)["bundles"].query("market == @MARKET")
    old_packs = set(offered.bundle[offered.price.notna()])
    left = offered[[3 not in Counter(bundle).values() for bundle in offered.bundle]]

    singles = found.products.drop_duplicates("product")
    packs = found.bundles[found.bundles.bundle.isin(old_packs)].drop_duplicates("bundle").dropna()
    goods = [*((name,) for name in singles["product"]), *packs.bundle]
    names = list(singles["product"])

    def of_group(rows, prices):
        group = rows.group.iloc[0]
        mine = left[left.group == group]
        units = np.array([[of.count(name) for name in names] for of in [*goods[: len(names)], *mine.bundle]])
        bought = np.zeros((len(units), len(goods)))
        for b, j in zip(*units.nonzero()):
            pack = (names[j],) * units[b, j]
            bought[b, goods.index(pack) if pack in goods else j] = 1 if pack in goods else units[b, j]
        quality = (truth["Intercept"] + truth["x"] * rows.x + rows.xi).to_numpy()
        delta = units @ quality + truth[f"price:C(group)[{group}]"] * bought @ prices
        delta[len(names) :] += mine.synergy.to_numpy()
        terms = (units / units.sum(axis=1, keepdims=True) * np.exp(delta)[:, None]) ** (1 / truth["lambda"])
        nests = terms.sum(axis=0) ** truth["lambda"]
        return rows.trips.iloc[0] * bought.T @ (terms / terms.sum(axis=0)) @ nests / (1 + nests.sum())

    groups = [rows for _, rows in data.groupby("group")]
    price, cost = (np.append(singles[name], packs[name]) for name in ("price_new", "cost_new"))
    firm = singles.set_index("product").firm[[good[0] for good in goods]].to_numpy()

    def quantities(prices):
        return sum(of_group(rows, prices) for rows in groups)

    assert len(packs) and len(packs) < len(old_packs)
    assert (price - cost) @ quantities(price) == pytest.approx(found.markets.profit_new.item())
    assert_best_responses(quantities, price, cost, firm)


@pytest.mark.expects("weak-instruments")
def test_a_bundle_logits_prices_maximise_profit_under_a_logit_over_the_bundles_left():
    data, truth = EFFECTS.data().query("market == @MARKET").sort_values("product"), EFFECTS.truth
    res = EFFECTS.model().fit(None, fixed=truth)
    after = res.counterfactual(remove_bundles=lambda of: "p04" in of, **HERE).products.loc[data.index]
    pairs = {pair: synergy for pair, synergy in PAIRS.items() if "p04" not in pair}
    units = np.vstack([np.eye(5), [[name in pair for name in data["product"]] for pair in pairs]])

    def quantities(prices):
        delta = (truth["Intercept"] + truth["x"] * data.x + data.xi).to_numpy() + truth["price"] * prices
        odds = np.exp(units @ delta + [0, 0, 0, 0, 0, *pairs.values()])
        return units.T @ odds / (1 + odds.sum())

    price = after.price_new.to_numpy()
    assert_allclose(after.quantity_new, quantities(price), rtol=1e-7)
    assert_best_responses(quantities, price, data.cost.to_numpy(), data.firm.to_numpy())


@pytest.fixture(scope="module")
def shop():
    """One market. Three of `b` are a pack that is only ever bought with an `a`, and `c` is never bought alone."""
    data = pd.DataFrame({"market": 0, "product": list("abc"), "firm": list("ABC"), "price": 2.0})
    lines = [
        ("2*a", 0.06, 3.6),
        ("2*a + b", 0.02, np.nan),
        ("3*a + b", 0.01, np.nan),
        ("a + b", 0.03, np.nan),
        ("3*b", 0.0, 5.0),
        ("a + 3*b", 0.02, np.nan),
        ("4*c", 0.05, 6.0),
    ]
    bundles = pd.DataFrame(lines, columns=["bundle", "share", "price"]).assign(market=0)
    model = br.PONL("share ~ price", data.assign(share=[0.1, 0.1, 0]), bundles=bundles)
    return model.fit(None, fixed={"Intercept": 0, "price": -1.5, "lambda": 0.8})


def gone(found):
    rows = found.bundles
    assert list(rows.price_new.isna()) == list(rows.share_new == 0)
    return {"".join(bundle) for bundle in rows.bundle[rows.share_new == 0]}


@pytest.mark.parametrize(
    ("named", "expected"),
    [("aa", {"aa", "aab"}), ("aab", {"aab"}), ("bbb", {"abbb"}), ("aaa", {"aaab"}), ("abbb", {"abbb"})],
)
def test_a_mixed_basket_goes_with_any_pack_that_it_holds(shop, named, expected):
    by_rule = shop.counterfactual(remove_bundles=lambda bundle: bundle == tuple(named))
    assert by_rule.converged and gone(by_rule) == expected
    assert_same(by_rule, shop.counterfactual(remove_bundles={"market": [0], "bundle": [" + ".join(named)]}))


def test_a_product_goes_with_its_only_pack(shop):
    found = shop.counterfactual(remove_bundles=lambda bundle: "c" in bundle)
    expected = shop.counterfactual(remove=[False, False, True])
    assert_allclose(found.products.quantity_new, expected.products.quantity_new)
    assert_allclose(found.effects.after[expected.effects.index], expected.effects.after)
    assert found.description == "removal of 1 bundle in 1 market"


def test_a_bundle_that_goes_from_several_markets_is_counted_once():
    shelf = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": 2.0, "share": 0.2})
    data = pd.concat([shelf.assign(market=market) for market in range(4)], ignore_index=True)
    known = {"Intercept": 2, "price": -2, "synergy[Intercept]": 1}
    res = br.BundleLogit("share ~ price", data, bundles="distinct").fit(None, fixed=known)
    found = res.counterfactual(remove_bundles=lambda bundle: "c" in bundle, markets=[0, 1, 2])
    assert found.description == "removal of 2 bundles in 3 markets"


def test_held_prices_of_packs_that_go_are_left_aside(shop):
    found = shop.counterfactual(remove_bundles=is_large, price="price", pack_price=shop.pack_costs())
    assert gone(found) == {"aab", "aaab", "abbb", "cccc"}
    assert_allclose(found.bundles.dropna().price_new, [3.6, 4])
    # No listed price moves, but consumers lose the large packs' discounts.
    assert found.effects.change["price", "all"] == 0
    rows = pd.concat([found.products.assign(units=1), found.bundles.assign(units=found.bundles.bundle.map(len))])
    paid = (rows.price_new * rows.share_new).sum() / (rows.units * rows.share_new).sum()
    assert found.effects.after["price paid per unit", "all"] == pytest.approx(paid)
    larger = found.total(1, by="basket").total_new[0, "larger baskets"]
    assert larger == pytest.approx(2 * found.bundles.share_new.sum())


def test_beside_linear_pricing_and_a_floor(shop):
    found = shop.counterfactual(remove_bundles=is_large, pricing="linear", price_floor=[2.2, np.nan, np.nan])
    a, b, _ = found.products.price_new
    assert a == pytest.approx(2.2)
    assert_allclose(found.bundles.dropna().price_new, [2 * a, a + b])


@pytest.mark.parametrize("name", ["ponl", "ponl-packs", "bundles", "bundles-taste", "bundles-sizes"])
def test_without_any_bundle_left(name):
    found = BY_NAME[name].fit().counterfactual(remove_bundles=lambda _: True, **HERE)
    assert found.converged and (found.bundles.share_new == 0).all()
    assert_allclose(found.products.quantity_new, found.products.share_new)
    assert_allclose(found.total(1, by="basket").total_new.xs("larger baskets", level="basket"), 0)
    assert np.isfinite(found.after.own_elasticities()[found.products.index]).all()
    assert "price paid per unit" in str(found.summary())


def test_all_household_groups_lose_a_bundle():
    res = PACKS.fit()
    rows = res.predict_bundles().query("market == @MARKET")
    rows = rows[rows.bundle.map(is_large)]
    expected = res.counterfactual(remove_bundles=is_large, **HERE)
    for frame in (rows, rows.drop(columns="group")):
        assert_same(res.counterfactual(remove_bundles=frame, **HERE), expected)
    with pytest.raises(br.DataError, match="some household groups only.*leave out the column 'group'"):
        res.counterfactual(remove_bundles=rows[rows.group == "small"], **HERE)


@pytest.mark.parametrize("name", ["ponl-packs", "bundles"])
def test_with_new_data_in_another_order_and_without_a_product(name):
    res, data = BY_NAME[name].fit(), BY_NAME[name].data()
    rows = data[data.market == MARKET]
    first, last = rows["product"].iloc[[0, -1]]
    expected = res.counterfactual(remove_bundles=lambda of: first in of, remove=data["product"] == last, **HERE)
    found = res.counterfactual(remove_bundles=lambda of: first in of, data=rows[rows["product"] != last][::-1])
    assert_allclose(found.products.price_new.sort_index(), expected.products.price_new)
    assert_allclose(found.bundles.share_new, expected.bundles.share_new)


def test_an_entrants_bundles_can_be_removed():
    res, rows = BY_NAME["bundles"].fit(), BY_NAME["bundles"].data().query("market == @MARKET")
    new = pd.concat([rows, rows.head(1).assign(product="new")], ignore_index=True)
    found = res.counterfactual(data=new, remove_bundles=lambda of: "new" in of)
    assert not any("new" in bundle for bundle in found.bundles.bundle)
    assert found.products.share_new.iloc[-1] > 0


@pytest.mark.long
@pytest.mark.expects("negative-costs")  # one, from the noise in small counts
def test_baskets_that_count_moments_added_go_too():
    data, bundles = promotions.receipts(0, 40, (200, 600), products=4)
    res = fit_by_counts(data, bundles)
    found = res.counterfactual(remove_bundles=lambda of: len(set(of)) > 1, markets=list(range(8)), reps=3)
    is_mixed = found.bundles.bundle.map(set).map(len) > 1
    assert is_mixed.sum() > (bundles.query("market < 8").bundle.map(set).map(len) > 1).sum()
    assert list(found.bundles.share_new == 0) == list(is_mixed)
    assert not found.failed and found.effects.change_upper["consumer surplus", "all"] < 0


@pytest.mark.long
@pytest.mark.parametrize("draws", [{"draws": "delta"}, {"reps": 20, "n_jobs": 2}], ids=str)
def test_a_rule_is_asked_once_about_each_bundle_and_is_never_pickled(draws):
    res, asked = PACKS.fit(), []
    found = res.counterfactual(remove_bundles=lambda of: asked.append(of) or is_large(of), markets=[2, 3], **draws)
    assert len(asked) == len(set(asked))
    assert_same(pickle.loads(pickle.dumps(found)), found)
    row = ("quantity", "all")
    expected = res.delta_method(
        lambda of: of.counterfactual(remove_bundles=is_large, markets=[2, 3]).effects.change[row]
    )
    assert found.effects.change_se[row] == pytest.approx(expected.bse.item(), rel=0.4 if "reps" in draws else 0.02)


def test_a_market_without_an_equilibrium_is_flagged_and_the_others_stand():
    """At such costs the outside share is below the smallest float, so no equilibrium can be found."""
    res, data = PACKS.fit(), PACKS.data()
    cost = pd.Series(-1e4, data.index[data.market == 2])
    with pytest.warns(br.ConvergenceWarning, match=r"No equilibrium was found in 1 of 2 markets \(2\)"):
        found = res.counterfactual(remove_bundles=is_large, cost=cost, markets=[2, MARKET])
    assert found.bundles.query("market == 2").share_new.isna().all()
    assert_frame_equal(found.effects, res.counterfactual(remove_bundles=is_large, **HERE).effects)


@pytest.mark.parametrize("nothing", [lambda of: len(of) > 9, pd.DataFrame({"market": [], "bundle": []})])
def test_removing_nothing_says_so(shop, nothing):
    with pytest.warns(br.DataWarning, match="`remove_bundles=` has no effect"):
        found = shop.counterfactual(remove_bundles=nothing)
    assert found.description == "none"
    assert_allclose(found.effects.change, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"market": [0, 0], "bundle": ["2*a", "7*a"]}, r"1 bundle not on offer \(first: its row 1"),
        ({"market": [0], "bundle": ["a + z"]}, "There is no product 'z'"),
        ({"market": [5], "bundle": ["2*a"]}, "There is no market 5"),
        ({"market": [0], "bundle": ["a"]}, "two or more units"),
        ({"bundle": ["2*a"]}, "has no column 'market'"),
        (4, "a function"),
        ([("a", "a")], "a function"),
        (len, r"true or false of each bundle, but gave \d for \("),
        (lambda of: of > 2, "failed on the bundle .*TypeError"),
    ],
)
def test_what_names_no_bundles_is_refused(shop, given, message):
    with pytest.raises(br.DataError, match=message):
        shop.counterfactual(remove_bundles=given)


@pytest.mark.parametrize("name", ["logit", "blp"])
def test_a_model_without_bundles_refuses(name):
    with pytest.raises(br.DataError, match="this model has none. For products, use `remove=`"):
        BY_NAME[name].fit().counterfactual(remove_bundles=is_large)
