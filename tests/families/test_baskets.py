from collections import Counter

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.datasets import economies
from bundlereg.numerics.nonlinear import c2sls
from tests import brute
from tests.cases import BY_NAME, LINEAR, products, random_baskets
from tests.designs import appendix_f

CASE = BY_NAME["ponl"]
FORMULA = "share ~ price + x | w + nest_sums(x, w)"


def literal_shares(baskets, delta, nesting, allocation="units"):
    """Equation 7, term by term. Returns the shares, and each product's share of its own nest when bought alone."""
    names = sorted(nesting)
    counts = np.array([[basket.count(name) for name in names] for basket in baskets], float)
    weight = counts if allocation == "units" else counts > 0
    lam = np.array([nesting[name] for name in names])
    terms = (weight / weight.sum(axis=1, keepdims=True) * np.exp(delta)[:, None]) ** (1 / lam)
    within, odds = terms / np.maximum(terms.sum(axis=0), 1e-300), terms.sum(axis=0) ** lam
    return within @ odds / (1 + odds.sum()), within


def one_submarket(res, data, bundles, key):
    """The baskets of one market or group, and their utilities according to the result."""
    rows, larger = data.query(key), res.synergies().query(key).merge(bundles.query(key).drop(columns="synergy"))
    delta = dict(zip(rows["product"], res.mean_utility[rows.index]))
    utilities = [
        *delta.values(),
        *(sum(delta[j] for j in b) + gamma for b, gamma in zip(larger.bundle, larger.synergy)),
    ]
    return [(j,) for j in delta] + list(larger.bundle), np.array(utilities), np.append(rows.share, larger.share)


@pytest.mark.expects("invalid-parameters")
@pytest.mark.parametrize("allocation", ["units", "products"])
@pytest.mark.parametrize(
    "values", [(0.1, 0.1, 0.1), (0.1, 0.55, 1.0), (0.3, 0.9, 0.15), (1.0, 1.0, 1.0), (0.4, 1.3, 0.8)]
)
def test_the_inversion_returns_the_observed_basket_shares(values, allocation):
    data, bundles = CASE.data(), CASE.tables(CASE.data())["bundles"]
    res = CASE.model(allocation=allocation).fit(None, fixed={f"lambda[{k}]": value for k, value in enumerate(values)})
    assert_allclose(
        res.predict_bundles().merge(bundles, on=["market", "bundle"]).eval("share_x / share_y"), 1, atol=1e-10
    )
    assert_allclose(res.predict(), data.share, rtol=1e-10)
    for market in range(4):
        baskets, delta, observed = one_submarket(res, data, bundles, f"market == {market}")
        nesting = {j: values[a] for j, a in data.query(f"market == {market}")[["product", "a"]].to_numpy()}
        assert_allclose(literal_shares(baskets, delta, nesting, allocation)[0], observed, rtol=1e-10)


@pytest.mark.expects("missing-values")
def test_without_mixed_baskets_it_is_nested_logit():
    data = products(60).assign(price=lambda frame: frame.cost + 1)
    packs = pd.concat(
        [data.assign(bundle=[(j,) * n for j in data["product"]], synergy=2.0 * n - data.w) for n in (2, 3)]
    )
    data, packs = br.PONL.simulate(
        FORMULA, data, params=LINEAR | {"lambda": 0.6}, xi="xi", bundles=packs[["market", "bundle", "synergy"]]
    )
    res = br.PONL("share ~ price + x | w + I(x^2) + I(w^2)", data, bundles=packs).fit()
    # The same regression, with the packs as products that have no regressors and so only count in the shares.
    both = pd.concat([data.assign(nest=data["product"]), packs.assign(nest=packs.bundle.str[0])], ignore_index=True)
    nested = br.NestedLogit("share ~ price + x | w + I(x^2) + I(w^2)", both.drop(columns="product"), nests="nest").fit()
    assert_allclose(res.params, [*nested.params[:3], 1 - nested.params["rho[nest]"]], rtol=1e-9)
    assert_allclose(res.bse, nested.bse, rtol=1e-8)


@pytest.mark.expects("missing-values")
def test_with_every_lambda_at_one_it_is_logit():
    data, bundles = CASE.data(), CASE.tables(CASE.data())["bundles"]
    res = br.PONL("share ~ price + x | w", data, bundles=bundles).fit(fixed={"lambda": 1})
    logit = br.Logit("share ~ price + x | w", pd.concat([data, bundles]).drop(columns="product")).fit()
    assert_allclose(res.params[:3], logit.params, rtol=1e-10)
    assert_allclose(res.bse[:3], logit.bse, rtol=1e-10)
    assert_allclose(res.consumer_surplus(), logit.consumer_surplus(), rtol=1e-10)


@pytest.mark.parametrize("absorb", [None, "product"])
def test_the_estimate_is_a_2sls_fixed_point_with_the_covariance_of_appendix_b1(absorb):
    data, model = CASE.data(), CASE.model(absorb=absorb)
    res, names = model.fit(), ["price", "x", *model.own_names]
    y = res.fittedvalues + res.resid
    exogenous = (
        data[["x"]].join(pd.get_dummies(data["product"], dtype=float)) if absorb else data[["x"]].assign(one=1.0)
    )

    def two_stage(nesting):
        delta = model.fit(None, fixed=dict(zip(model.own_names, nesting))).mean_utility
        terms = (
            pd.get_dummies(data.a).mul((y - delta) / (1 - nesting[data.a]), axis=0).set_axis(model.own_names, axis=1)
        )
        return IV2SLS(y, exogenous, data[["price"]].join(terms), model.internals.sample.design.z).fit()

    nesting, flip = res.params[list(model.own_names)].to_numpy(), np.array([1, 1, -1, -1, -1])
    inner = two_stage(nesting)
    assert_allclose(res.params[names], inner.params[names] * flip + (flip < 0), atol=1e-9)
    response = np.column_stack([np.zeros((5, 2)), brute.jacobian(lambda v: two_stage(v).params[names] * flip, nesting)])
    correction = np.linalg.inv(np.eye(5) - response) * flip
    assert_allclose(
        res.cov_params().loc[names, names], correction @ inner.cov.loc[names, names] @ correction.T, atol=1e-9
    )
    assert not np.allclose(res.bse[names], inner.std_errors[names], rtol=0.005)


@pytest.mark.expects("weak-instruments")
@pytest.mark.long
def test_on_appendix_f_it_tracks_the_infeasible_2sls():
    found = appendix_f.trial(200, 3, seed=0)
    # The two are different estimators, so they agree only to within their sampling error.
    assert ((found.c2sls - found.infeasible).abs() < found.bse).all()


@pytest.mark.expects("dependent-rows", "rising-demand", "nesting-near-one")
def test_a_lambda_that_falls_to_zero_offers_both_remedies():
    data = products(60).assign(price=lambda frame: frame.cost)
    # With one pack for each product the share term is observed, and here its coefficient, 1 - lambda, is 1.4.
    within = data.w / 2 + 0.2
    odds = 0.05 * within**1.4 * np.exp(0.3 * data.x - 0.2 * data.price)
    outside = 1 / (1 + (odds / within).groupby(data.market).transform("sum"))
    packs = data.assign(bundle=[(j, j) for j in data["product"]], share=odds * outside * (1 / within - 1)).drop(
        columns="price"
    )
    model = br.PONL("share ~ price + x | w + I(w^2)", data.assign(share=odds * outside), bundles=packs)
    with pytest.raises(br.InvalidModelError, match=r"lambda falls to zero or below.*`constrained=True`.*fixed="):
        model.fit()
    with pytest.warns(br.IdentificationWarning, match=r"lambda >= 0.01"):
        assert model.fit(constrained=True).params["lambda"] == pytest.approx(0.01)


@pytest.mark.expects("dependent-rows", "restrictions-rejected")
def test_a_lambda_above_one_is_reported_or_constrained():
    data = products(80)
    data, bundles = br.PONL.simulate(
        FORMULA, data, params=LINEAR | {"lambda": 1.3}, xi="xi", cost="cost", bundles=random_baskets(data)
    )
    model = br.PONL(FORMULA, data, bundles=bundles)
    with pytest.warns(br.InvalidModelWarning, match="at most 1"):
        assert model.fit().params["lambda"] > 1.1
    with pytest.warns(br.IdentificationWarning, match="lambda <= 1"):
        res = model.fit(constrained=True, steps=2)
    assert_allclose(res.params, model.fit(fixed={"lambda": 1}, steps=2).params, atol=1e-9)


GROUP_TRUTH = {
    "Intercept": -0.5,
    "x": 0.8,
    "price:C(home)[big]": -1.0,
    "price:C(home)[small]": -1.6,
    "lambda[big]": 0.6,
    "lambda[small]": 0.8,
}
GROUP_FORMULA = "share ~ price:C(home) + x | w:C(home) + nest_sums(x, w)"
GROUPS = {"group": "home", "size": "trips", "nesting": "home"}


@pytest.fixture(scope="module")
def shop():
    """Two household groups, priced packs, mixed baskets with discounts, and one basket of 120 units."""
    single = products(60, 4, 6)
    mixed = random_baskets(single, 5).loc[lambda frame: frame.bundle.map(set).map(len) > 1]
    packs = single[single.kids | (single.a == 0)].assign(
        bundle=lambda f: [(j, j) for j in f["product"]], synergy=2.0, price=1.0
    )
    huge = single.iloc[[0]].assign(
        bundle=lambda f: [(f["product"][0],) * 120],
        synergy=119 * (0.5 - 0.8 * single.x[0] - single.xi[0] + single.cost[0]),
        price=1.0,
    )
    offered = pd.concat([mixed, *(frame[["market", "bundle", "synergy", "price"]] for frame in (packs, huge))])
    data = pd.concat([single.assign(home="big", trips=300), single.assign(home="small", trips=100)], ignore_index=True)
    offered = pd.concat(
        [offered.assign(home="big"), offered[offered.bundle.map(len) < 4].assign(home="small")], ignore_index=True
    )
    data, bundles = br.PONL.simulate(
        GROUP_FORMULA, data, params=GROUP_TRUTH, xi="xi", cost="cost", bundles=offered, sample=False, **GROUPS
    )
    return data, bundles, br.PONL(GROUP_FORMULA, data, bundles=bundles, **GROUPS).fit(fixed=GROUP_TRUTH)


class Market:
    """One market of `shop`, computed from the paper's formulas with prices for every basket."""

    def __init__(self, data, bundles, res, market):
        rows, self.groups = data[data.market == market], {}
        self.firm, self.unit_cost = (dict(zip(rows["product"], rows[name])) for name in ("firm", "cost"))
        listed = bundles[bundles.market == market].dropna(subset="price")
        self.prices = {(j,): p for j, p in zip(rows["product"], rows.price)}
        self.prices |= {b: p for b, p in zip(listed.bundle, listed.price) if len(set(b)) == 1}
        for home, weight in (("big", 300), ("small", 100)):
            baskets, delta, _ = one_submarket(res, data, bundles, f"market == {market} and home == '{home}'")
            given = dict(zip(listed.bundle, listed.price))
            paid = np.array([given.get(b, self.paid(b, self.prices)) for b in baskets])
            slope = GROUP_TRUTH[f"price:C(home)[{home}]"]
            self.groups[home] = (
                weight,
                baskets,
                delta - slope * paid,
                slope,
                dict.fromkeys(self.firm, GROUP_TRUTH[f"lambda[{home}]"]),
            )

    def goods(self, basket):
        return [
            good for j, n in Counter(basket).items() for good in ([(j,) * n] if (j,) * n in self.prices else [(j,)] * n)
        ]

    def paid(self, basket, prices):
        return sum(prices[good] for good in self.goods(basket))

    def sales(self, prices):
        sold = Counter()
        for weight, baskets, level, slope, nesting in self.groups.values():
            paid = np.array([self.paid(b, prices) for b in baskets])
            for basket, share in zip(baskets, literal_shares(baskets, level + slope * paid, nesting)[0]):
                for good in self.goods(basket):
                    sold[good] += weight * share
        return sold

    def profit(self, prices, owners, tax=None):
        margin = {g: p - len(g) * (self.unit_cost[g[0]] + (tax or {}).get(g[0], 0)) for g, p in prices.items()}
        return sum(margin[good] * sold for good, sold in self.sales(prices).items() if self.firm[good[0]] in owners)


@pytest.mark.expects("weak-instruments")
def test_groups_and_pack_costs_are_recovered(shop):
    data, bundles, truth = shop
    res = br.PONL(GROUP_FORMULA, data, bundles=bundles, **GROUPS).fit(cluster="market")
    assert res.converged and ((res.params - pd.Series(GROUP_TRUTH)).abs() < 3.5 * res.bse).all()
    assert_allclose(truth.costs(), data.cost, rtol=1e-8)
    packs = (
        truth.pack_costs()
        .assign(product=lambda f: f.bundle.str[0])
        .merge(data.query("home == 'big'"), on=["market", "product"])
    )
    assert_allclose(packs.cost_x, packs.cost_y * packs.bundle.map(len), rtol=1e-8)
    assert packs.bundle.map(len).max() == 120
    found = truth.synergies().merge(bundles, on=["market", "home", "bundle"])
    assert_allclose(found.synergy_net, found.synergy_y, atol=1e-8)
    assert_allclose(
        found.synergy_x - found.synergy_net, np.where(found.home == "big", 1.0, 1.6) * found.discount, atol=1e-8
    )


@pytest.mark.expects("retailer-discounts")
@pytest.mark.parametrize("partial", [False, True])
def test_after_a_ban_no_firm_gains_by_moving_any_price(shop, partial):
    data, bundles, res = shop
    # Mixed baskets get a discount of their own, which the ban ends too.
    prices = res.predict_bundles()[["market", "home", "bundle", "price"]]
    bundles = (
        bundles.drop(columns="price")
        .merge(prices)
        .assign(price=lambda f: f.price - 0.1 * (f.bundle.map(set).map(len) > 1) * (not partial))
    )
    res = br.PONL(GROUP_FORMULA, data, bundles=bundles, **GROUPS).fit(fixed=GROUP_TRUTH)
    banned, duty = (data.a == 0) | (not partial), 0.01 * data.groupby(["market", "product"]).sugar.transform("first")
    found = res.counterfactual(pricing="linear", only=banned, tax=duty, merge=["A", "B"], markets=[1, 2])
    for number in (1, 2):
        market, after = Market(data, bundles, res, number), found.products.query(f"market == {number}")
        market.unit_cost = dict(zip(after["product"], after.cost))
        pack_cost = res.pack_costs().query(f"market == {number}").set_index("bundle").cost
        linear, tax = set(after["product"][banned[after.index]]), dict(zip(after["product"], duty[after.index]))
        sold = found.bundles.query(f"market == {number}")
        new = {(j,): p for j, p in zip(after["product"], after.price_new)}
        new |= {b: p for b, p in zip(sold.bundle, sold.price_new) if b in market.prices}
        assert all(p == pytest.approx(len(g) * new[g[:1]]) for g, p in new.items() if g[0] in linear)
        assert_allclose(sold.price_new, [market.paid(b, new) for b in sold.bundle])

        def profit(prices, owners, market=market, tax=tax, pack_cost=pack_cost):
            saving = {
                g: len(g) * market.unit_cost[g[0]] - c for g, c in pack_cost.items() if market.firm[g[0]] in owners
            }
            return market.profit(prices, owners, tax) + sum(market.sales(prices)[g] * s for g, s in saving.items())

        assert profit(new, "ABCD") == pytest.approx(found.markets.profit_new[number])
        for good in (g for g in new if len(g) == 1 or g[0] not in linear):
            owners = "AB" if market.firm[good[0]] in "AB" else market.firm[good[0]]
            moved = {g: len(g) * (g == good or (g[0] == good[0] and g[0] in linear)) for g in new}
            up, down, far = (
                profit({g: p + step * moved[g] for g, p in new.items()}, owners) for step in (1e-5, -1e-5, 0.2)
            )
            assert (up - down) / 2e-5 == pytest.approx(0, abs=1e-6)
            assert far < profit(new, owners)


def test_elasticities_and_welfare_by_group(shop):
    data, bundles, res = shop
    market, rows = Market(data, bundles, res, 1), data.query("market == 1")
    names = list(rows["product"].unique())

    def units(factors):
        sold = market.sales({g: p * factors[names.index(g[0])] for g, p in market.prices.items()})
        return np.log([sum(len(g) * q for g, q in sold.items() if g[0] == j) for j in names])

    assert_allclose(res.elasticities(1).loc[names, names], brute.jacobian(units, np.ones(len(names))), atol=1e-7)
    first = rows["product"] == names[0]
    up, down = (res.counterfactual(price=rows.price * (1 + step * first), markets=[1]) for step in (1e-5, -1e-5))
    change = np.log(up.products.quantity_new / down.products.quantity_new)[first] / 2e-5
    assert_allclose(res.own_elasticities()[change.index], change, rtol=1e-6)

    _, baskets, level, slope, nesting = market.groups["small"]
    paid, size = np.array([market.paid(b, market.prices) for b in baskets]), np.array([len(b) for b in baskets])

    def by_size(factors):
        share = literal_shares(baskets, level + slope * paid * factors[1 * (size > 1)], nesting)[0]
        return np.log(np.bincount(size > 1, size * share))

    assert_allclose(res.basket_elasticities(None).loc[(1, "small")], brute.jacobian(by_size, np.ones(2)), atol=1e-7)
    assert res.basket_elasticities().shape == (4, 2)

    ban = res.counterfactual(pricing="linear", markets=[1])
    after = ban.products.query("home == 'small'")
    new = np.array([sum(dict(zip(after["product"], after.price_new))[j] for j in b) for b in baskets])
    surplus = [np.log(1 - literal_shares(baskets, level + slope * p, nesting)[0].sum()) / slope for p in (paid, new)]
    assert ban.groups.compensating_variation[1, "small"] == pytest.approx(surplus[0] - surplus[1])
    assert ban.groups.consumer_surplus_new @ [300, 100] == pytest.approx(ban.markets.consumer_surplus_new[1])
    assert ban.total("sugar").total_new[1] == pytest.approx((ban.products.quantity_new * rows.sugar * rows.trips).sum())
    with pytest.raises(br.DataError, match="`tax` differs between the household groups"):
        res.counterfactual(tax=0.1 * (data.home == "big"))


@pytest.mark.expects("dependent-rows", "small-counts", "weak-instruments")
def test_products_never_bought_alone(shop):
    data, bundles, _ = shop
    never = (data.a == 0) & (data.market % 2 == 1)
    data = data.assign(share=data.share.mask(never, 0))
    res = br.PONL(GROUP_FORMULA, data, bundles=bundles, **GROUPS).fit()
    assert res.nobs == (~never).sum() and res.mean_utility.isna().equals(never)
    lonely = set(zip(data.market[never], data["product"][never]))
    found = res.synergies()
    assert list(found.synergy.isna()) == [any((m, j) in lonely for j in b) for m, b in zip(found.market, found.bundle)]
    assert_allclose(res.predict(), data.share, rtol=1e-10)
    same, ban = res.counterfactual(), res.counterfactual(pricing="linear")
    assert_allclose(same.bundles.share_new, same.bundles.share, rtol=1e-10)
    assert ban.converged and (ban.products.share_new[never] == 0).all() and (ban.products.quantity_new[never] > 0).all()
    taxed, dearer = res.counterfactual(tax=0.2), res.counterfactual(cost=res.costs() + 0.2)
    assert_allclose(taxed.bundles.price_new, dearer.bundles.price_new, rtol=1e-8)


def with_random_price(variance, **options):
    """A fit on data without unobserved quality, so that its only error is that of the second-order expansion."""
    truth, data = LINEAR | {"lambda": 0.7, "variance[price]": variance}, products(60, 4, 6)
    formula = FORMULA + " + I(w^2) + I(x^2) + blp(x, w)"
    data, bundles = br.PONL.simulate(
        formula, data, params=truth, cost="cost", bundles=random_baskets(data, 6), random="price"
    )
    res = br.PONL(formula, data, bundles=bundles, random="price").fit(**options)
    return data, bundles, res, (res.params - pd.Series(truth)).abs().max()


@pytest.mark.long
def test_the_random_coefficient_is_right_to_second_order():
    assert 10 < with_random_price(0.002)[3] / with_random_price(0.0005)[3] < 20


@pytest.mark.expects("weak-instruments", "dependent-rows")
@pytest.mark.long
def test_a_variance_too_large_for_the_expansion_is_no_result():
    with pytest.warns(br.ConvergenceWarning, match="C2SLS did not settle"):
        assert not with_random_price(0.02)[2].converged


@pytest.mark.expects("dependent-rows", "invalid-parameters")
@pytest.mark.long
def test_counterfactuals_integrate_over_the_random_coefficient():
    data, bundles, res, _ = with_random_price(0.02, fixed={"variance[price]": 0.02})
    baskets, delta, observed = one_submarket(res, data, bundles, "market == 0")
    rows = data.query("market == 0")
    paid, (nodes, weights) = np.array([rows.set_index("product").price[list(b)].sum() for b in baskets]), hermegauss(9)
    nesting, spread = dict.fromkeys(rows["product"], res.params["lambda"]), res.params["variance[price]"] ** 0.5
    kinds = [literal_shares(baskets, delta + spread * node * paid, nesting)[0] for node in nodes]
    assert_allclose(np.average(kinds, axis=0, weights=weights), observed, rtol=1e-9)
    after = res.counterfactual(merge=["A", "B"], markets=[0]).products
    assert_allclose(brute.profit_slopes(res, rows, after, units=CASE.units), 0, atol=1e-7)
    with pytest.raises(br.InvalidModelError, match="negative"):
        res.model.fit(fixed={"variance[price]": -0.01, "lambda": 0.7}).costs()


def test_the_plain_iteration_reaches_the_accelerated_estimate(monkeypatch):
    model = CASE.model()
    accelerated = model.fit()
    iterate = c2sls.iterate
    monkeypatch.setattr(c2sls, "iterate", lambda problem, start, root, accelerate: iterate(problem, start, root))
    plain = model.fit()
    assert plain.converged and plain.glance()["rounds"].item() > accelerated.glance()["rounds"].item()
    assert_allclose(plain.params, accelerated.params, atol=1e-8)


def test_the_second_order_term_is_the_derivative_in_the_variance():
    model = CASE.model(random="price + 1")
    own, y = np.array([0.5, 0.3, 0.1, 0, 0]), model.internals.dependent(None)
    terms = model.internals.family.implicit_terms.path()(own)
    for k, name in enumerate(["variance[price]", "variance[Intercept]"]):
        fixed = dict(zip(model.own_names, [0.5, 0.7, 0.9, 0, 0])) | {name: 1e-6}
        moved = model.internals.family.implicit_terms.path()(own + 1e-6 * (np.arange(5) == 3 + k))
        second_order = y - moved.dense() @ (own + 1e-6 * (np.arange(5) == 3 + k))
        exact, none = model.internals.family.mean_utility(pd.Series(fixed)), y - terms.dense() @ own
        assert_allclose((second_order - none) / 1e-6, (exact - none) / 1e-6, rtol=1e-3, atol=1e-3)


def test_baskets_as_text_or_lists():
    bundles = CASE.tables(CASE.data())["bundles"]
    text = [" + ".join(f"{n}*{j}" if n > 1 else j for j, n in Counter(b[::-1]).items()) for b in bundles.bundle]
    for spelling in (text, bundles.bundle.map(list), bundles.bundle.map(str), bundles.bundle.map(Counter)):
        assert_allclose(
            CASE.fit(bundles=bundles.assign(bundle=spelling).sample(frac=1, random_state=0)).params, CASE.fit().params
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b.drop(columns="share"), "no column 'share'"),
        (lambda b: b.assign(share=-b.share), "missing or negative"),
        (lambda b: b.assign(share=b.share * 50), "sum to 1 or more"),
        (lambda b: b.assign(market=b.market + 1), "no market 150"),
        (lambda b: pd.concat([b, b.iloc[[0]]]), "appears twice"),
        (lambda b: b.iloc[[0]].assign(bundle="p00"), "two or more units"),
        (lambda b: b.iloc[[0]].assign(bundle="2*p0o"), "no product 'p0o'. Did you mean"),
        (lambda b: b.drop_duplicates("market").assign(bundle="2*p00"), "no row in that market"),
        (lambda b: b.assign(price=0.0), "not a positive number"),
    ],
)
def test_bad_baskets(change, message):
    with pytest.raises(br.DataError, match=message):
        CASE.model(bundles=change(CASE.tables(CASE.data())["bundles"]))


def test_spending_includes_a_mixed_baskets_own_discount(shop):
    data, bundles, res = shop
    bundles = bundles.drop(columns="price").merge(res.predict_bundles()[["market", "home", "bundle", "price"]])
    bundles["price"] -= 0.3 * (bundles.bundle.map(set).map(len) > 1)
    ban = (
        br.PONL(GROUP_FORMULA, data, bundles=bundles, **GROUPS)
        .fit(fixed=GROUP_TRUTH)
        .counterfactual(pricing="linear", markets=[1])
    )
    spent = pd.concat([data, bundles]).query("market == 1").eval("spent = price * share").groupby("home").spent.sum()
    assert_allclose(ban.groups.expenditure, spent)
    paid = spent @ [300, 100] / ban.effects.before["quantity", "all"]
    assert ban.effects.before["price paid per unit", "all"] == pytest.approx(paid)


def test_an_unknown_market_is_refused():
    with pytest.raises(br.DataError, match="baskets of its own markets only"):
        CASE.fit().predict(CASE.data().query("market == 0").assign(market=999))


def two_products(baskets):
    data = pd.DataFrame(
        {"market": [1, 1, 2, 2], "product": list("abab"), "firm": "F", "share": [0.05, 0.04, 0.04, 0.05]}
    )
    bundles = pd.concat([pd.DataFrame(baskets, columns=["bundle", "share", "price"]).assign(market=m) for m in (1, 2)])
    return br.PONL("share ~ price", data.assign(price=[2, 2, 2.2, 1.9]), bundles=bundles).fit(
        fixed={"price": -1, "lambda": 1}
    )


@pytest.mark.expects("few-rows", "unidentified-costs")
def test_packs_that_only_sell_together_share_one_margin():
    res = two_products([("9*a + 4*b", 0.002, 8), ("9*a", 0, 5), ("4*b", 0, 3)])
    # A logit monopolist has the same margin, 1 / s_0, on every basket.
    assert_allclose(res.pack_costs().eval("price - cost").groupby(res.pack_costs().market).sum(), 1 / 0.908)
    taxed = res.counterfactual(tax=0.01)
    single, basket = taxed.products.iloc[0], taxed.bundles.iloc[0]
    assert basket.price_new - 0.13 - (8 - 1 / 0.908) == pytest.approx(single.price_new - 0.01 - single.cost)


@pytest.mark.expects("few-rows", "no-equilibrium", "prices-not-optimal")
def test_observed_prices_that_are_no_maximum_never_jump_to_another_equilibrium():
    res = two_products([("9*a + b", 0.002, np.nan)])
    with pytest.warns(br.InvalidModelWarning, match="no costs make the observed prices a maximum"):
        res.costs()
    assert not res.counterfactual(tax=1e-4).markets.converged.any()


@pytest.mark.expects("dependent-rows", "invalid-parameters", "rising-demand", "weak-instruments")
def test_a_root_far_outside_the_valid_region_gives_way_to_a_valid_one(monkeypatch):
    monkeypatch.setattr(economies, "CITIES", 10)
    monkeypatch.setattr(economies, "PERIODS", 24)
    sim = br.datasets.simulated("PONL")
    model = br.PONL("share ~ price + C(brand) | hausman_iv", sim.data, **sim.arguments)
    res, outside = model.fit(), model.fit(start={"lambda": 1})
    assert outside.params["lambda"] > 2 and "second, valid root" in " ".join(res.notes)
    assert res.params["price"] == pytest.approx(model.fit(start={"lambda": 0.7}).params["price"])
