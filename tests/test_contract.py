"""What every model promises."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests import brute
from tests.cases import BUDGET, BY_NAME, CASES, EFFECTS, PACKS, SIZES, TASTE, Untidy
from tests.expected import cached

#: In these a product has one row in a market, and one price. A test runs on them unless it names other cases.
PLAIN = [*CASES, BUDGET, EFFECTS, SIZES, TASTE]
#: In these some bundles have prices of their own: in the data, or under `pricing="bundles"`.
PRICED = [PACKS, EFFECTS, TASTE, BY_NAME["bundles"], BY_NAME["bundles-households"]]
MARKET = 3
MERGER = {"merge": ["A", "B"], "markets": list(range(12))}


def over(*cases):
    marked = [pytest.param(case, marks=pytest.mark.expects(*case.expects), id=case.name) for case in cases]
    return pytest.mark.parametrize("case", marked)


with_packs = over(*PLAIN, PACKS)


@pytest.fixture(params=PLAIN, ids=lambda case: case.name)
def case(request):
    return request.param


def one_market(case):
    data = case.data()
    return data[data.market == MARKET]


@with_packs
def test_recovers_simulated_parameters(case):
    res, truth = case.fit(), pd.Series(case.truth)
    assert res.converged
    assert sorted(res.params.index) == sorted(truth.index)
    assert ((res.params - truth[res.params.index]).abs() < 4 * res.bse).all()
    assert (res.bse < case.precision).all()


@with_packs
def test_true_parameters_give_back_the_true_costs_and_qualities(case):
    data, res = case.data(), case.model().fit(None, fixed=case.truth)
    assert_allclose(res.costs(), data.cost, rtol=case.exactness)
    assert_allclose(res.resid, data.xi, atol=case.exactness)


@with_packs
def test_predict_returns_the_observed_shares(case):
    data = case.data()
    assert_allclose(case.fit().predict(), data.share, rtol=case.exactness)
    assert_allclose(case.fit().predict(data.iloc[::-1]), data.share.iloc[::-1], rtol=case.exactness)


def test_derivatives_match_finite_differences(case):
    res, rows = case.fit(), one_market(case)
    price = rows.price.to_numpy()
    slopes = brute.jacobian(lambda p: case.units(res, rows.assign(price=p)).to_numpy(), price)
    expected = slopes * price / case.units(res, rows).to_numpy()[:, None]
    found = res.elasticities(MARKET)
    assert list(found.index) == list(found.columns) == list(rows["product"])
    assert_allclose(found, expected, atol=1e-7)
    assert_allclose(res.own_elasticities()[rows.index], np.diag(expected), atol=1e-7)
    diversion, slopes = res.diversion_ratios(MARKET), slopes * case.size(rows).to_numpy()[:, None]
    assert_allclose(diversion.iloc[0, 1:-1], -slopes[1:, 0] / slopes[0, 0], atol=1e-7)
    assert_allclose(diversion["outside"], slopes.sum(axis=0) / np.diag(slopes), atol=1e-7)


def test_group_elasticities_match_finite_differences(case):
    res, data = case.fit(), case.data()
    share, raised = case.units(res, data), 1e-5 * (data.firm == "B")
    change = case.units(res, data.assign(price=data.price * (1 + raised))) - case.units(
        res, data.assign(price=data.price * (1 - raised))
    )
    both = data.market.isin(data.market[data.firm == "B"])
    totals = pd.DataFrame({"change": change, "share": share}).mul(case.size(data), axis=0)
    totals = totals[both].groupby([data.firm, data.market]).sum()
    expected = (totals.change / totals.share / 2e-5).groupby("firm").mean()
    assert_allclose(res.elasticities(by="firm")["B"], expected, atol=1e-7)


@with_packs
def test_elasticities_of_total_sales_match_finite_differences_and_diversion(case):
    res, data = case.fit(), case.data().query("market < 12")
    markets = list(range(12))

    def sold(rise):
        rows = data.assign(price=data.price * (1 + rise * (data.firm == "B")))
        return (case.units(res, rows) * case.size(data)).groupby(data.firm).sum()

    found = res.elasticities(markets, by="firm", weights="units")
    units = sold(0)
    assert_allclose(found["B"], (sold(1e-5) - sold(-1e-5)) / 2e-5 / units, atol=1e-7)
    assert_agree(found, units, res.diversion_ratios(markets, by="firm"))


@with_packs
def test_elasticities_of_total_sales_after_a_change(case):
    data = case.data().query("market < 12")
    found = case.fit().counterfactual(**MERGER, remove=case.data()["product"] == "p02")
    rows = found.products
    units = (rows.quantity_new * case.size(data)).groupby(rows.firm_new).sum()
    elasticities = found.after.elasticities(by="firm", weights="units")
    assert_agree(elasticities, units[units > 0], found.after.diversion_ratios(by="firm"))


def assert_agree(elasticities, units, diversion):
    """The diversion from h to g is -(e_gh Q_g) / (e_hh Q_h)."""
    slopes = elasticities.mul(units, axis=0).to_numpy()
    expected = np.eye(len(units)) - slopes.T / np.diag(slopes)[:, None]
    assert list(elasticities.index) == list(diversion.index) == list(units.index)
    assert_allclose(diversion.drop(columns="outside"), expected, atol=1e-9)


@with_packs
def test_a_market_with_an_unseen_level_is_missing_and_the_others_stand(case):
    data = case.data()
    res = case.model(data, absorb="c").fit(None, fixed={k: v for k, v in case.truth.items() if k != "Intercept"})
    rows = data[data.market < 6].eval("price = 1.1 * price")
    odd = rows.assign(c=rows.c.mask(rows.index == one_market(case).index[0], 7))
    with pytest.raises(br.DataError, match="new levels.*unknown='missing'"):
        res.predict(odd)
    with pytest.warns(br.DataWarning, match="missing in 1 of 6 markets .first: 3.*new levels"):
        found = res.predict(odd, unknown="missing")
    assert_allclose(found, res.predict(rows).mask(rows.market == MARKET), rtol=1e-9)


def test_mean_elasticities_average_those_of_single_products(case):
    res, data, cells = case.fit(), case.data(), []
    for market in (2, 3):
        table, kind = res.elasticities(market).to_numpy(), data.b[data.market == market].to_numpy()
        cells += [(market, kind[j], "own" if j == k else kind[k], value) for (j, k), value in np.ndenumerate(table)]
    expected = pd.DataFrame(cells).groupby([0, 1, 2])[3].mean().groupby([1, 2]).mean().unstack()
    assert_allclose(res.mean_elasticities("b", [2, 3]), expected[["own", "u", "v"]])


def test_effects_by_category_follow_from_the_products(case):
    data, found = case.data().query("market < 12"), case.fit().counterfactual(**MERGER, reps=3)
    rows, table = found.products, found.effects_by("b")
    size = case.size(data)
    sums = rows[["price", "price_new"]].mul(rows.quantity * size, axis=0).groupby(data.b).sum()
    assert_allclose(table.percent["price"], 100 * (sums.price_new / sums.price - 1))
    assert_allclose(table.after["quantity"], (rows.quantity_new * size).groupby(data.b).sum())
    assert_allclose(
        table.after["profit"], (rows.eval("(price_new - cost_new) * quantity_new") * size).groupby(data.b).sum()
    )
    assert_allclose(found.total(1, "b").total_new.groupby("b").sum(), table.after["quantity"])
    assert (table.change_lower < table.change_upper).drop("profit").all()


@with_packs
def test_amounts_by_group_add_up_to_the_markets(case):
    data, found = case.data().query("market < 12"), case.fit().counterfactual(**MERGER)
    submarket = [data[name] for name in found.groups.index.names]
    totals = found.groups.mul(case.size(data).groupby(submarket).max(), axis=0)
    money = ["consumer_surplus", "consumer_surplus_new", "profit", "profit_new"]
    assert_allclose(totals[money].groupby("market").sum(), found.markets[money])
    assert_allclose(totals.expenditure_new.sum(), found.firms.revenue_new.sum())
    assert_allclose(totals.compensating_variation, totals.consumer_surplus - totals.consumer_surplus_new)
    sugar = (found.products.quantity_new * case.size(data) * data.sugar).groupby(submarket).sum()
    assert_allclose(found.total("sugar", by=found.groups.index.names[1:]).total_new, sugar)


def test_surplus_gradient_is_minus_the_quantities(case):
    res, rows = case.fit(), one_market(case)

    def surplus(price):
        return res.counterfactual(price=pd.Series(price, rows.index), markets=[MARKET]).markets.consumer_surplus_new

    sold = case.size(rows) * case.units(res, rows)
    assert_allclose(brute.jacobian(surplus, rows.price.to_numpy())[0], -sold, rtol=1e-6)
    assert_allclose(surplus(rows.price.to_numpy()), res.consumer_surplus()[MARKET], rtol=1e-10)


@pytest.mark.expects("dependent-rows")  # by chance, in "gne-terms"
@with_packs
def test_no_change_returns_the_data(case):
    data = case.data().sample(frac=1, random_state=0)
    res = case.fit(data, absorb="b")
    found = res.counterfactual(reps=3)
    assert found.products.index.equals(data.index)
    assert_allclose(found.products.price_new, data.price, rtol=1e-8)
    assert_allclose(found.products.share_new, data.share, rtol=max(1e-8, case.exactness))
    assert_allclose(found.markets.profit_new, found.markets.profit, rtol=1e-8)
    assert (found.effects[["change", "change_lower", "change_upper"]] == 0).all(axis=None)
    assert (found.products[["price_change_lower", "price_change_upper"]] == 0).all(axis=None)


def test_no_firm_gains_by_deviating(case):
    res, rows = case.fit(), one_market(case)
    after = res.counterfactual(merge=["A", "B"], markets=[MARKET]).products
    portion = case.size(rows) / case.size(rows).max()

    def units(res, rows):
        return portion * case.units(res, rows)

    assert_allclose(brute.profit_slopes(res, rows, after, units=units) / portion, 0, atol=1e-7)
    rng = np.random.default_rng(0)
    for firm in after.firm_new.unique():
        mine = after.firm_new == firm
        best = ((after.price_new - after.cost_new) * after.quantity_new * portion)[mine].sum()
        for spread in (0.02, 0.2, 0.6):
            price = after.price_new * np.exp(mine * rng.normal(0, spread, len(rows)))
            assert ((price - after.cost_new) * units(res, rows.assign(price=price)))[mine].sum() < best


@pytest.mark.long
def test_floors_and_caps_give_each_firms_best_prices_within_them(case):
    res, rows = case.fit(), one_market(case)
    free = res.counterfactual(merge=["A", "B"], markets=[MARKET]).products.price_new
    place = np.arange(len(rows)) % 3
    floor = free * np.where(place == 0, 1.03, 0.8)
    cap = free * np.where(place == 1, 0.97, 1.2)
    after = res.counterfactual(merge=["A", "B"], markets=[MARKET], price_floor=floor, price_cap=cap).products
    assert np.isclose(after.price_new, floor).any() and np.isclose(after.price_new, cap).any()
    for firm in after.firm_new.unique():
        mine = after.firm_new == firm

        def profit(own, mine=mine):
            price = after.price_new.copy()
            price[mine] = own
            return ((price - after.cost_new) * case.size(rows) * case.units(res, rows.assign(price=price)))[mine].sum()

        best = brute.best_response(profit, (floor + cap)[mine] / 2, floor[mine], cap[mine])
        assert_allclose(after.price_new[mine], best, rtol=1e-4)


@with_packs
def test_row_order_labels_and_types_change_nothing(case):
    data, res = case.data(), case.fit()
    order = np.random.default_rng(1).permutation(len(data))
    untidy = data.iloc[order].set_axis(np.arange(len(data)) % 7).convert_dtypes()
    untidy["firm"] = pd.Categorical(untidy.firm, list("ZDCBA"))
    untidy["market"] = untidy.market.map("m{:03}".format)
    other = case.fit(untidy)
    assert_allclose(other.params, res.params, atol=1e-6)
    assert_allclose(other.bse, res.bse, rtol=1e-5)
    assert other.costs().index.equals(untidy.index)
    assert_allclose(other.costs(), res.costs().iloc[order], atol=1e-5)
    prices = [fit.counterfactual(merge=["A", "B"]).products.price_new for fit in (res, other)]
    assert_allclose(prices[1], prices[0].iloc[order], rtol=1e-5)


@with_packs
def test_the_unit_of_price_changes_nothing(case):
    data, res = case.data(), case.fit()
    other = case.fit(data.assign(price=1000 * data.price), **case.money(1000))
    scale = np.where(res.params.index.isin(case.per_price), 1000, 1)
    shift = (res.params.index == "Intercept") * res.params.get("log(price)", 0) * np.log(1000)
    assert_allclose(other.params * scale + shift, res.params, atol=1e-6)
    assert_allclose(other.own_elasticities(), res.own_elasticities(), rtol=1e-5)
    first, second = (fit.counterfactual(**MERGER) for fit in (res, other))
    assert_allclose(second.products.price_new, 1000 * first.products.price_new, rtol=1e-5)
    assert_allclose(second.markets.consumer_surplus_new, 1000 * first.markets.consumer_surplus_new, rtol=1e-5)


@with_packs
def test_the_data_is_not_changed_and_later_changes_do_not_matter(case):
    data = case.data()
    res = case.fit(data)
    costs = case.fit().costs()
    pd.testing.assert_frame_equal(data, case.data())
    data.loc[:, ["price", "x", "share"]] = 0.5
    data.loc[:, "firm"] = "A"
    assert_allclose(res.costs(), costs, rtol=1e-9)


def test_removing_a_product_is_the_limit_of_raising_its_price(case):
    res, data = case.fit(), case.data()
    gone = data["product"] == one_market(case)["product"].iloc[0]
    removed = res.counterfactual(remove=gone, markets=[MARKET])
    priced_out = res.counterfactual(price=pd.Series(case.choke_price, data.index[gone]), markets=[MARKET])
    assert removed.products.share_new.iloc[0] == 0
    assert_allclose(removed.products.price_new[1:], priced_out.products.price_new[1:], rtol=1e-5)
    assert_allclose(removed.markets.consumer_surplus_new, priced_out.markets.consumer_surplus_new, rtol=1e-5)


def test_emptied_and_single_product_markets_are_finite(case):
    res, data = case.fit(), case.data()
    leave = (data.market == 0) | ((data.market == 1) & (data.groupby("market").cumcount() > 0))
    found = res.counterfactual(remove=leave | ((data.market == 2) & (data.a == 0)), markets=[0, 1, 2])
    assert found.markets.converged.all()
    assert np.isfinite(found.markets.astype(float)).all(axis=None)
    assert found.markets.consumer_surplus_new[0] == pytest.approx(0, abs=1e-12)
    assert found.markets.hhi_new[1] == pytest.approx(10_000)


@with_packs
def test_results_pickle(case):
    res = case.fit()
    again = pickle.loads(pickle.dumps(res))
    assert str(again.summary()) == str(res.summary())
    found = pickle.loads(pickle.dumps(again.counterfactual(**MERGER)))
    pd.testing.assert_frame_equal(found.products, res.counterfactual(**MERGER).products)


@with_packs
def test_bootstrap_errors_are_of_the_size_of_the_reported_ones(case):
    res = case.fit()
    draws = res.bootstrap(lambda fit: fit.params, reps=25)
    assert draws.failed == 0
    assert draws.bse.div(res.bse).between(0.5, 2).all()


@with_packs
def test_other_parameters_keep_the_shares_and_the_estimate_gives_the_fit(case):
    res = case.fit()
    other = res.at(0.98 * res.params)
    assert_allclose(other.predict(), res.predict(), rtol=1e-6)
    assert_allclose(other.at(res.params).resid, res.resid, atol=1e-7)
    assert_allclose(other.at(res.params).markups(), res.markups(), rtol=1e-6)


@pytest.mark.long
@pytest.mark.expects("noisy-shares")
def test_the_delta_method_finds_all_that_a_policy_depends_on(case):
    """A counterfactual knows its parameters. A statistic must find them, by trying each."""
    res = case.fit()
    change = {"tax": 0.2, "markets": [MARKET]}
    row = ("quantity", "all")
    found = res.counterfactual(**change, draws="delta").effects.change_se[row]
    expected = res.delta_method(lambda of: of.counterfactual(**change).effects.change[row]).bse.item()
    assert found == pytest.approx(expected, rel=0.15)


def test_is_a_model(case):
    assert isinstance(
        case.kind.from_formula(case.formula, case.data(), **case.arguments | case.tables(case.data())), br.Model
    )


@pytest.mark.expects("collinear-regressors", "missing-owners", "missing-values", "undefined-demand", "unused-argument")
@pytest.mark.expects("small-counts", "zeros-dropped", "zeros-smoothed")
@pytest.mark.expects("constraints-bind", "small-cells", "weak-instruments")  # there are only 40 markets
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.long) for seed in (0, 2, 3))])
def test_invariants_hold_when_features_meet(case, seed):
    setting = Untidy(case, seed)
    res, data, own = setting.fit(), setting.data, setting.column
    predicted = res.predict(data)
    assert_allclose(predicted, setting.shares, rtol=1e-7, atol=1e-12)

    same = res.counterfactual(data=data, markets=list(range(12)))
    assert same.converged and (same.products.price_new.notna() == same.products.price.notna()).all()
    assert_allclose(same.products.price_new, same.products.price, rtol=1e-8)
    assert_allclose(same.effects.after, same.effects.before, rtol=1e-7)

    twin = setting.fit(data.assign(twin=2 * data.sugar), " + twin")
    assert "twin" not in twin.params
    assert_allclose(twin.params, res.params, atol=1e-6)

    # At the same parameters, a further gap in market 0 changes nothing elsewhere.
    gap = (data[own["market"]] == 0) & (data[own["share"]] > 0)
    name = [own["price"], own["firm"], "w", "sugar" if case.name not in ("fil", "fil-nests", "gne-terms") else "w"][
        seed
    ]
    if name != own["price"] or "random" not in case.arguments:
        gappy = setting.fit(data.assign(**{name: data[name].mask(data.index == gap.idxmax())}), fixed=res.params)
        others = data[own["market"]] > 0
        assert_allclose(gappy.own_elasticities()[others], res.own_elasticities()[others], rtol=1e-7)
        assert_allclose(gappy.costs()[others], res.costs()[others], rtol=1e-7)
        first, second = (fit.counterfactual(merge=["A", "B"], markets=[1, 2]).effects for fit in (res, gappy))
        assert_allclose(second, first, rtol=1e-6)


FEW = [2, MARKET]
MERGED = {"merge": ["A", "B"], "bundle_cost": 0.2}


def priced(case, res=None, **policy):
    """A counterfactual in a few markets, in which firms price their own bundles."""
    pricing = {} if case is PACKS else {"pricing": "bundles"}
    found = (res or case.fit()).counterfactual(**{"markets": FEW} | pricing | policy)
    assert found.converged
    return found


def packs_of(case, found):
    """The bundles that should have a price of their own, once for each market, with their firm."""
    owner = found.products.groupby(["market", "product"]).firm_new.first().to_dict()
    rows = found.bundles.drop_duplicates(["market", "bundle"])
    firms = [{owner[market, name] for name in bundle} for market, bundle in zip(rows.market, rows.bundle)]
    own = [len(set(bundle) if case is PACKS else of) == 1 for bundle, of in zip(rows.bundle, firms)]
    assert sum(own) > 1
    return rows.assign(firm=list(map(min, firms)))[own].drop(columns="group", errors="ignore")


def pack_sales(case, found, packs):
    """How many of each are sold. In PONL a mixed basket costs the sum of its packs, so it buys each of them too."""
    baskets, sold = found.bundles, []
    sales = baskets.share_new * (baskets.group.map(case.data().groupby("group").trips.first()) if case is PACKS else 1)
    for market, pack in zip(packs.market, packs.bundle):
        holds = [of.count(pack[0]) == len(pack) if case is PACKS else of == pack for of in baskets.bundle]
        sold.append(sales[(baskets.market == market) & np.array(holds)].sum())
    return pd.Series(sold, packs.index)


@cached()
def free_packs(case):
    """A merger with a bundling cost, and its packs, whose `price` is the one that firms then choose."""
    packs = packs_of(case, found := priced(case, **MERGED))
    return found, packs.assign(price=packs.price_new)


@cached()
def held_packs(case):
    """The same with every other pack held a tenth higher, and those packs."""
    held = free_packs(case)[1].iloc[::2].eval("price = 1.1 * price")
    return priced(case, **MERGED, pack_price=held), held


@over(*PRICED)
def test_packs_held_at_their_old_prices_return_the_data(case):
    packs, data = packs_of(case, priced(case)), case.data().query("market in @FEW")
    # Under `pricing="bundles"` the old prices are no equilibrium, so the single ones are held too.
    found = priced(case, pack_price=packs, price=None if case is PACKS else "price", bundle_cost=0)
    assert_allclose(found.products.price_new, data.price, rtol=1e-8)
    assert_allclose(found.products.share_new, data.share, rtol=1e-8)
    assert_allclose(found.bundles[["price_new", "share_new"]], found.bundles[["price", "share"]], rtol=1e-8)
    assert_allclose(found.effects.after, found.effects.before, rtol=1e-8)


@over(*PRICED)
def test_holding_packs_where_firms_would_put_them_changes_nothing(case):
    free, packs = free_packs(case)
    held = priced(case, **MERGED, pack_price=packs.iloc[::2])
    for name in ("products", "bundles", "groups", "firms"):
        pd.testing.assert_frame_equal(getattr(held, name), getattr(free, name), rtol=1e-7, atol=0)


@over(*PRICED)
def test_no_firm_gains_by_deviating_around_held_packs_and_a_bundling_cost(case):
    (found, held), rng = held_packs(case), np.random.default_rng(0)
    singles, packs = found.products, packs_of(case, found)
    assert_allclose(packs.price_new[held.index], held.price, rtol=1e-12)
    product = singles.groupby(["market", "product"]).ngroup().to_numpy()
    moves, pack_moves = rng.normal(size=len(singles))[product], rng.normal(size=len(packs))
    pack_moves[packs.index.isin(held.index)] = 0

    def profit(firm, step):
        price = singles.price_new * np.exp(step * moves * (singles.firm_new == firm))
        listed = packs.assign(price=packs.price_new * np.exp(step * pack_moves * (packs.firm == firm)))
        return priced(case, **MERGED, price=price, pack_price=listed).firms.profit_new[firm]

    for firm in singles.firm_new.unique():
        best, up, down = found.firms.profit_new[firm], profit(firm, 1e-5), profit(firm, -1e-5)
        assert up == pytest.approx(best, rel=1e-8)
        assert (up - down) / 2e-5 == pytest.approx(0, abs=1e-7 * best)
        assert profit(firm, 0.2) < best


@pytest.mark.expects("baskets-beyond-limits")
@over(*PRICED)
def test_no_firm_gains_by_deviating_above_a_floor_on_packs(case):
    floor = case.data().price.median()
    found, rng = priced(case, **MERGED, price_floor=floor), np.random.default_rng(0)
    singles, packs = found.products, packs_of(case, found)
    pack_floor = floor * packs.bundle.map(len)
    assert (packs.price_new / pack_floor).min() == pytest.approx(1)
    product = singles.groupby(["market", "product"]).ngroup().to_numpy()
    moves, pack_moves = rng.normal(size=len(singles))[product], rng.normal(size=len(packs))
    for firm in singles.firm_new.unique():
        for step in (-1e-4, 1e-4, 0.2):
            price = (singles.price_new + step * moves * (singles.firm_new == firm)).clip(floor)
            listed = packs.assign(price=(packs.price_new + step * pack_moves * (packs.firm == firm)).clip(pack_floor))
            deviated = priced(case, **MERGED, price=price, pack_price=listed).firms.profit_new[firm]
            assert deviated <= found.firms.profit_new[firm] * (1 + 1e-9)


@over(*PRICED)
def test_removing_a_pack_is_the_limit_of_raising_its_price(case):
    gone = free_packs(case)[1].iloc[::2]
    removed = priced(case, **MERGED, remove_bundles=gone)
    priced_out = priced(case, **MERGED, pack_price=gone.assign(price=3 * case.choke_price))
    assert_allclose(removed.products.price_new, priced_out.products.price_new, rtol=1e-6)
    assert_allclose(removed.bundles.share_new, priced_out.bundles.share_new, rtol=1e-6, atol=1e-12)
    pd.testing.assert_frame_equal(removed.groups, priced_out.groups, rtol=1e-6)


@pytest.mark.long
@over(*PRICED, BY_NAME["ponl"], SIZES)
def test_no_firm_gains_by_deviating_once_bundles_are_removed(case):
    res, first = case.fit(), one_market(case)["product"].iloc[0]
    policy = {"markets": [MARKET], "remove_bundles": lambda bundle: first in bundle}
    if case in PRICED and case is not PACKS:
        policy |= {"merge": ["A", "B"], "pricing": "bundles"}
    found = res.counterfactual(**policy)
    packs = packs_of(case, found).dropna(subset="price_new") if case in PRICED else None
    brute.assert_no_gain_from_other_prices(res, policy, found, packs)


@over(*PRICED)
def test_at_held_prices_a_bundling_cost_falls_on_the_bundles_firm_alone(case):
    costly, packs = free_packs(case)
    free = priced(case, **MERGED | {"bundle_cost": 0}, price=costly.products.price_new, pack_price=packs)
    paid = 0.2 * pack_sales(case, costly, packs).groupby(packs.firm).sum().reindex(free.firms.index, fill_value=0)
    assert_allclose(costly.firms.profit_new, free.firms.profit_new - paid, rtol=1e-8)
    assert_allclose(packs.cost_new, packs.cost + 0.2)
    assert_allclose(costly.products.cost_new, costly.products.cost)
    assert_allclose(costly.groups.consumer_surplus_new, free.groups.consumer_surplus_new, rtol=1e-8)


@over(*PRICED)
def test_surplus_falls_with_packs_prices_by_their_sales(case):
    found, packs = free_packs(case)
    moves = np.random.default_rng(0).uniform(size=len(packs))

    def surplus(step):
        listed = packs.assign(price=packs.price + step[0] * moves)
        return priced(case, **MERGED, price=found.products.price_new, pack_price=listed).markets.consumer_surplus_new

    expected = (moves * pack_sales(case, found, packs)).groupby(packs.market).sum()
    assert_allclose(-brute.jacobian(surplus, np.zeros(1))[:, 0], expected, rtol=1e-6)


@over(*PRICED)
def test_order_labels_and_the_unit_of_price_change_nothing_in_held_packs_and_a_bundling_cost(case):
    (first, held), params = held_packs(case), case.fit().params

    def untidy(frame):
        frame = frame.assign(market=frame.market.map("m{:03}".format), price=1000 * frame.price)
        return frame.sample(frac=1, random_state=0)

    tables = {"bundles": untidy(case.tables(case.data())["bundles"])} if case is PACKS else {}
    fixed = params / np.where(params.index.isin(case.per_price), 1000, 1)
    backwards = untidy(held.assign(bundle=[bundle[::-1] for bundle in held.bundle]))
    policy = {"pack_price": backwards, "bundle_cost": 200, "markets": [f"m{market:03}" for market in FEW]}
    second = priced(case, case.model(untidy(case.data()), **tables).fit(None, fixed=fixed), **MERGED | policy)
    assert_allclose(second.products.price_new.sort_index(), 1000 * first.products.price_new, rtol=1e-7)
    keys = [name for name in ("market", "group", "bundle") if name in first.bundles]
    one, other = (found.bundles.sort_values(keys) for found in (first, second))
    assert list(other.bundle) == list(one.bundle)
    assert_allclose(other[["price_new", "cost_new"]], 1000 * one[["price_new", "cost_new"]], rtol=1e-7)
    assert_allclose(other.share_new, one.share_new, rtol=1e-7)
    assert_allclose(second.groups.sort_index(), 1000 * first.groups, rtol=1e-7)


@over(PACKS)
def test_a_groups_amounts_are_those_of_a_model_of_it_alone(case):
    (found, packs), data = free_packs(case), case.data()
    bundles = case.tables(data)["bundles"]
    for group, rows in data.groupby("group"):
        params = case.fit().params.rename({f"price:C(group)[{group}]": "price"})
        alone = br.PONL("share ~ price + x", rows, bundles=bundles[bundles.group == group])
        res = alone.fit(None, fixed=params[alone.exog_names])
        expected = res.counterfactual(price=found.products.price_new.reindex(rows.index), pack_price=packs, markets=FEW)
        amounts = ["consumer_surplus", "consumer_surplus_new", "expenditure", "expenditure_new"]
        assert_allclose(found.groups.xs(group, level="group")[amounts], expected.groups[amounts], rtol=1e-8)
        split = found.total("sugar", ["group", "basket"]).xs(group, level="group")
        assert_allclose(split, rows.trips.iloc[0] * expected.total("sugar", "basket"), rtol=1e-8)


def test_without_priced_bundles_a_bundling_cost_and_a_held_pack_are_refused(case):
    res, name = case.fit(), one_market(case)["product"].iloc[0]
    with pytest.raises(br.DataError, match="a price of their own, and there are none"):
        res.counterfactual(bundle_cost=0.2, markets=[MARKET])
    with pytest.raises(br.DataError, match="1 bundle not on offer"):
        res.counterfactual(pack_price=pd.DataFrame({"market": MARKET, "bundle": [(name,) * 5], "price": 9.0}))
