"""What every model promises."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests import brute
from tests.cases import BUDGET, CASES, Untidy

pytestmark = pytest.mark.parametrize("case", [*CASES, BUDGET], ids=lambda case: case.name)
MARKET = 3
MERGER = {"merge": ["A", "B"], "markets": list(range(12))}


def one_market(case):
    data = case.data()
    return data[data.market == MARKET]


def test_recovers_simulated_parameters(case):
    res, truth = case.fit(), pd.Series(case.truth)
    assert res.converged
    assert sorted(res.params.index) == sorted(truth.index)
    assert ((res.params - truth).abs() < 4 * res.bse).all()
    assert (res.bse < case.precision).all()


def test_true_parameters_give_back_the_true_costs_and_qualities(case):
    data, res = case.data(), case.model().fit(None, fixed=case.truth)
    assert_allclose(res.costs(), data.cost, rtol=case.exactness)
    assert_allclose(res.resid, data.xi, atol=case.exactness)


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
    diversion = res.diversion_ratios(MARKET)
    assert_allclose(diversion.iloc[0, 1:-1], -slopes[1:, 0] / slopes[0, 0], atol=1e-7)
    assert_allclose(diversion["outside"], slopes.sum(axis=0) / np.diag(slopes), atol=1e-7)


def test_group_elasticities_match_finite_differences(case):
    res, data = case.fit(), case.data()
    share, raised = case.units(res, data), 1e-5 * (data.firm == "B")
    change = case.units(res, data.assign(price=data.price * (1 + raised))) - case.units(
        res, data.assign(price=data.price * (1 - raised))
    )
    both = data.market.isin(data.market[data.firm == "B"])
    totals = pd.DataFrame({"change": change, "share": share})[both].groupby([data.firm, data.market]).sum()
    expected = (totals.change / totals.share / 2e-5).groupby("firm").mean()
    assert_allclose(res.elasticities(by="firm")["B"], expected, atol=1e-7)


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
    size = data[case.arguments["size"]] if "size" in case.arguments else 1
    sums = rows.assign(was=rows.price * rows.quantity, now=rows.price_new * rows.quantity).groupby(data.b).sum(True)
    assert_allclose(table.percent["price"], 100 * (sums.now / sums.was - 1))
    assert_allclose(table.after["quantity"], (rows.quantity_new * size).groupby(data.b).sum())
    assert_allclose(
        table.after["profit"], (rows.eval("(price_new - cost_new) * quantity_new") * size).groupby(data.b).sum()
    )
    assert_allclose(found.total(1, "b").total_new.groupby("b").sum(), table.after["quantity"])
    assert (table.change_lower < table.change_upper).drop("profit").all()
    assert_allclose(found.groups.profit_new * np.mean(size), found.markets.profit_new)


def test_surplus_gradient_is_minus_the_quantities(case):
    res, rows = case.fit(), one_market(case)

    def surplus(price):
        return res.counterfactual(price=pd.Series(price, rows.index), markets=[MARKET]).markets.consumer_surplus_new

    size = rows[case.arguments["size"]].iloc[0] if "size" in case.arguments else 1
    assert_allclose(brute.jacobian(surplus, rows.price.to_numpy())[0], -size * case.units(res, rows), rtol=1e-6)
    assert_allclose(surplus(rows.price.to_numpy()), res.consumer_surplus()[MARKET], rtol=1e-10)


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
    assert_allclose(brute.profit_slopes(res, rows, after, units=case.units), 0, atol=1e-7)
    rng = np.random.default_rng(0)
    for firm in after.firm_new.unique():
        mine = after.firm_new == firm
        best = ((after.price_new - after.cost_new) * after.quantity_new)[mine].sum()
        for spread in (0.02, 0.2, 0.6):
            price = after.price_new * np.exp(mine * rng.normal(0, spread, len(rows)))
            assert ((price - after.cost_new) * case.units(res, rows.assign(price=price)))[mine].sum() < best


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


def test_the_unit_of_price_changes_nothing(case):
    data, res = case.data(), case.fit()
    money = {name: 1000 * value for name, value in case.arguments.items() if name == "budget"}
    other = case.fit(data.assign(price=1000 * data.price), **money)
    scale = np.where(res.params.index.isin(case.per_price), 1000, 1)
    shift = (res.params.index == "Intercept") * res.params.get("log(price)", 0) * np.log(1000)
    assert_allclose(other.params * scale + shift, res.params, atol=1e-6)
    assert_allclose(other.own_elasticities(), res.own_elasticities(), rtol=1e-5)
    first, second = (fit.counterfactual(**MERGER) for fit in (res, other))
    assert_allclose(second.products.price_new, 1000 * first.products.price_new, rtol=1e-5)
    assert_allclose(second.markets.consumer_surplus_new, 1000 * first.markets.consumer_surplus_new, rtol=1e-5)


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


def test_results_pickle(case):
    res = case.fit()
    again = pickle.loads(pickle.dumps(res))
    assert str(again.summary()) == str(res.summary())
    found = pickle.loads(pickle.dumps(again.counterfactual(**MERGER)))
    pd.testing.assert_frame_equal(found.products, res.counterfactual(**MERGER).products)


def test_bootstrap_errors_are_of_the_size_of_the_reported_ones(case):
    res = case.fit()
    draws = res.bootstrap(lambda fit: fit.params, reps=25)
    assert draws.failed == 0
    assert draws.bse.div(res.bse).between(0.5, 2).all()


def test_is_a_model(case):
    assert isinstance(
        case.kind.from_formula(case.formula, case.data(), **case.arguments | case.tables(case.data())), br.Model
    )


@pytest.mark.parametrize("seed", range(4))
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
    name = [own["price"], own["firm"], "w", "sugar" if case.name not in ("fil", "gne-terms") else "w"][seed]
    if name != own["price"] or "random" not in case.arguments:
        gappy = setting.fit(data.assign(**{name: data[name].mask(data.index == gap.idxmax())}), fixed=res.params)
        others = data[own["market"]] > 0
        assert_allclose(gappy.own_elasticities()[others], res.own_elasticities()[others], rtol=1e-7)
        assert_allclose(gappy.costs()[others], res.costs()[others], rtol=1e-7)
        first, second = (fit.counterfactual(merge=["A", "B"], markets=[1, 2]).effects for fit in (res, gappy))
        assert_allclose(second, first, rtol=1e-6)
