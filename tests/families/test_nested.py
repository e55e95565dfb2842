import numpy as np
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests import brute
from tests.cases import BY_NAME, products


def test_automobile_figures(car_fit):
    names = ["price", "mu[region]", "mu[size_class]"]
    assert list(car_fit.params[names].round(6)) == [-0.084712, 0.054824, 0.541543]
    assert list(car_fit.bse[names].round(6)) == [0.006934, 0.025946, 0.020416]


@pytest.mark.expects("dependent-rows")
def test_european_car_figures_and_the_mergersim_merger(reference):
    cars = reference("european_cars").eval("people = pop / 4")
    formula = "I(qu / people) ~ price + horsepower + fuel + width + height + domestic + year + C(country)"
    model = br.NestedLogit(
        formula,
        cars,
        market=["country", "year"],
        product="co",
        size="people",
        absorb="co",
        nests=["segment", "domestic"],
    )
    with pytest.warns(br.IdentificationWarning, match="least squares"):
        res = model.fit("nonrobust")
    assert list(res.params[["price", "rho[segment]", "rho[domestic]"]].round(7)) == [-0.0468375, 0.5677968, 0.9047371]
    assert round(res.bse["price"], 7) == 0.0013002
    merger = res.counterfactual(merge=[15, 26], markets=[(3, 1998)])
    rise = (merger.products.price_new - merger.products.price).groupby(merger.products.firm).mean()
    market = merger.markets.loc[(3, 1998)]
    # mergersim works in single precision, and stops its iteration at 1e-6.
    assert_allclose(rise[[15, 26]], [1.132987, 0.5567027], rtol=2e-6)
    assert market.consumer_surplus_new - market.consumer_surplus == pytest.approx(-1_839_750, rel=2e-6)
    assert market.profit_new - market.profit == pytest.approx(1_303_353, rel=2e-6)
    assert (round(market.hhi), round(market.hhi_new)) == (1501, 1972)


@pytest.mark.long
@pytest.mark.parametrize("name", ["gne", "gne-terms"])
def test_elasticities_and_merger_prices_match_brute_force(name):
    case = BY_NAME[name]
    data, res = case.data(), case.fit()
    merger, lowest = res.counterfactual(merge=["A", "B"]).products, 0
    for market in (0, 3):
        rows = data[data.market == market]
        nests = brute.gne_nests(rows, res.params.filter(like="mu["))
        price, delta = rows.price.to_numpy(), brute.gne_inverse(rows.share.to_numpy(), nests)

        def demand(p, nests=nests, delta=delta, price=price):
            return brute.demand_from_inverse(
                lambda s: brute.gne_inverse(s, nests), delta + res.params["price"] * (p - price)
            )

        slopes = brute.fine_jacobian(demand, price)
        assert_allclose(res.elasticities(market), slopes * price / rows.share.to_numpy()[:, None], atol=1e-7)
        firm = rows.firm.to_numpy(object)
        cost = price + np.linalg.solve(np.equal.outer(firm, firm) * slopes.T, rows.share)
        after = brute.bertrand(demand, cost, np.where(firm == "B", "A", firm), price)
        assert_allclose(merger.price_new[rows.index], after, rtol=1e-7)
        lowest = min(lowest, (slopes - np.diag(np.diag(slopes))).min())
    assert lowest < -1e-4, "some pairs are complements"


def test_nested_logit_of_three_levels_has_the_textbook_shares():
    data, rho = products(20).assign(price=lambda frame: frame.cost), [0.2, 0.5, 0.7]
    truth = {"Intercept": 0, "price": -1, "x": 1} | {f"rho[{name}]": value for name, value in zip("abc", rho)}
    share = br.NestedLogit.simulate("share ~ price + x", data, params=truth, nests=list("abc")).share
    utility, expected = data.x - data.price, 1.0
    for depth, weight in zip((3, 2, 1, 0), (*rho[::-1], 0)):
        nest = [data[name] for name in ["market", *"abc"[:depth]]]
        counted_once = ~data.duplicated(["market", *"abc"[: depth + 1]]) | (depth == 3)
        total = (np.exp(utility / (1 - weight)) * counted_once).groupby(nest).transform("sum") + (depth == 0)
        expected, utility = expected * np.exp(utility / (1 - weight)) / total, (1 - weight) * np.log(total)
    assert_allclose(share, expected, rtol=1e-10)


def test_an_estimate_past_one_is_reported_and_then_refused():
    with pytest.warns(br.InvalidModelWarning, match=r"needs rho\[b\] < 1"):
        res = BY_NAME["nested"].model().fit(fixed={"rho[a]": 0.3, "rho[b]": 1.18, "price": -1})
    assert res.params["rho[b]"] == 1.18
    with pytest.raises(br.InvalidModelError, match="not well defined"):
        res.counterfactual(merge=["A", "B"])


@pytest.mark.expects("dependent-rows")
def test_a_slightly_negative_mu_warns_but_still_answers():
    case = BY_NAME["gne"]
    with pytest.warns(br.InvalidModelWarning, match=r"mu\[c\] >= 0"):
        res = case.model().fit(fixed={"mu[c]": -0.05})
    after, rows = res.counterfactual(merge=["A", "B"], markets=[3]).products, case.data().query("market == 3")
    assert_allclose(brute.profit_slopes(res, rows, after), 0, atol=1e-7)


@pytest.mark.expects("invalid-parameters")
@pytest.mark.expects("inelastic-demand")
def test_a_saddle_is_refused_although_the_own_weight_is_positive():
    res = BY_NAME["nested"].model().fit(fixed={"rho[a]": 1.2, "rho[b]": 0.5, "price": -1})
    with pytest.raises(br.InvalidModelError, match="not well defined"):
        res.costs()


@pytest.mark.parametrize(
    ("nests", "error", "message"),
    [
        ("kidz", br.DataError, "Did you mean 'kids'"),
        ("member(a)", br.DataError, "true or false"),
        ("ordered(b)", br.DataError, "must hold numbers"),
        ("ordered(sugar, width=1)", br.FormulaError, "2 or more"),
        ("ordered(price)", br.FormulaError, "nests by price"),
        (["a", "a"], br.FormulaError, "twice"),
        ([], br.FormulaError, "a term or a list"),
        ("gap", br.DataError, "nest column 'gap' is missing in 1 row"),
        ("product", br.IdentificationError, r"mu\[product\] is zero or collinear"),
    ],
)
def test_bad_nests(nests, error, message):
    case = BY_NAME["gne"]
    data = case.data()
    with pytest.raises(error, match=message):
        case.fit(data.assign(gap=data.a.mask(data.index == 2)), nests=nests)


def test_sampled_shares_are_counts_near_the_expected_ones():
    case, data = BY_NAME["gne"], products().assign(people=10_000)
    draws = [
        br.GNE.simulate(
            case.formula, data, params=case.truth, xi="xi", cost="cost", size="people", seed=seed, **case.arguments
        )
        for seed in (1, 1, 2)
    ]
    counts, expected = draws[0].share * 10_000, case.data().share * 10_000
    assert_allclose(counts, counts.round(), atol=1e-8)
    assert ((counts - expected) / np.sqrt(expected))[expected > 20].std() == pytest.approx(1, abs=0.12)
    assert draws[0].share.equals(draws[1].share) and not draws[0].share.equals(draws[2].share)
    with pytest.raises(br.DataError, match=r"no value for mu\[a\]"):
        br.GNE.simulate(case.formula, data, params={"Intercept": 0, "price": -1, "x": 1}, cost=1, nests="a")
