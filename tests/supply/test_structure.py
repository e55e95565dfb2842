"""Calls that use the structure of demand, against the same calls on a square matrix of products."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.demand import inverse, spending, wide
from bundlereg.demand.bundles import mixed_jacobian, shares
from bundlereg.demand.bundles.mixed_jacobian import MixedJacobian
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Ownership
from bundlereg.demand.low_rank import LowRankJacobian
from bundlereg.demand.nested import many_nests, overlapping
from bundlereg.demand.nested.partition import PartitionJacobian
from bundlereg.demand.sparse import SparseJacobian
from bundlereg.economy import pass_through
from bundlereg.iteration import krylov
from bundlereg.supply import costs, second_order
from bundlereg.supply.games import cournot
from bundlereg.supply.rules import Rules
from tests.cases import BY_NAME, LINEAR, products
from tests.designs import random_markets
from tests.families.test_baskets_supply import CHAIN, TOGETHER
from tests.families.test_baskets_supply import fit as fit_baskets

# Some of the taxes take a cost above its cap.
pytestmark = pytest.mark.expects("cap-below-cost")

#: A and B can merge. D is not listed, so `conduct` applies to it.
STAKES = pd.DataFrame({"A": {"C": 0.1}, "B": {"C": 0.1}, "C": {"A": 0.3, "B": 0.3}})
FRACTIONS = "member(half, outside=0.5)"
MODELS = {
    "logit": (br.Logit, {}, {}),
    "nested": (br.NestedLogit, {"nests": "a"}, {"rho[a]": 0.5}),
    "overlapping": (br.GNE, {"nests": ["a", "b"]}, {"mu[a]": 0.4, "mu[b]": 0.2}),
    "ordered": (br.GNE, {"nests": ["a", "ordered(x)"]}, {"mu[a]": 0.2, "mu[ordered(x)]": 0.15}),
    "tastes": (br.BLP, {"random": "x", "draws": 8}, {"sigma[x]": 0.7}),
    "fractions": (br.GNE, {"nests": [FRACTIONS]}, {f"mu[{FRACTIONS}]": 0.4}),
    "nested tastes": (br.BLP, {"random": "x", "draws": 2, "nests": "a"}, {"sigma[x]": 0.7, "rho[a]": 0.4}),
    "flexible": (br.FIL, {"proximity": "sugar", "degree": 1}, {"gamma[0]": 0.002, "gamma[1]": 0.01}),
}
NESTED = ["logit", "nested", "overlapping"]


def markets(least, most):
    """Markets of unequal size, which are padded. With log(price), their products' slopes differ."""
    data = products(3, least, most)
    weight = np.exp(data.x / 2)
    data["share"] = 0.4 * weight / weight.groupby(data.market).transform("sum")
    return data.assign(price=data.cost + 1, rate=0.1 * data.c, duty=0.1 * data.kids)


def fitted(name, data, **more):
    kind, arguments, own = MODELS[name]
    return kind("share ~ log(price)", data, **arguments, **more).fit(None, fixed={"log(price)": -5.0} | own)


def answers(res, data, limited=True):
    """Costs, and prices after a plain merger and after one with every kind of change."""
    held = data.price[::7] * 1.05
    rest = data.price.drop(held.index)
    limits = {"price_cap": rest[::3] * 1.02, "price_floor": rest[1::3] * 1.1}
    if not limited:
        limits = {}
    changes = [{}, {"price": held, "tax": "duty", "tax_rate": "rate", "remove": data.index % 7 == 3} | limits]
    found = [res.counterfactual(merge=["A", "B"], **change) for change in changes]
    assert all(one.converged for one in found)
    return np.concatenate([res.costs(), *(one.products.price_new for one in found)])


def use_square_matrices(monkeypatch):
    def internalised(jacobian, ownership):
        return DenseJacobian(jacobian.dense()).internalised(ownership)

    for kind in (LowRankJacobian, PartitionJacobian, MixedJacobian, inverse.InverseJacobian):
        monkeypatch.setattr(kind, "internalised", internalised)


@pytest.mark.parametrize("sizes", [(8, 12), pytest.param((50, 60), marks=pytest.mark.long)])
@pytest.mark.parametrize("name", [*NESTED, "ordered", "tastes", "flexible"])
def test_stakes_among_firms_are_those_among_products(name, sizes, monkeypatch):
    data = markets(*sizes)
    monkeypatch.setattr(wide, "WIDE", 0)
    res = fitted(name, data).assuming(ownership=STAKES, conduct=0.2)
    found = answers(res, data)

    rows = data[data.market == 1]
    weights = STAKES.reindex(index=rows.firm, columns=rows.firm).fillna(0.2).to_numpy()
    owns = np.where(np.equal.outer(*2 * [rows.firm.to_numpy(object)]), 1, weights)
    slopes = res.elasticities(1).to_numpy() * np.outer(rows.share, 1 / rows.price)
    assert_allclose(res.costs()[rows.index], rows.price + np.linalg.solve(owns * slopes.T, rows.share))

    monkeypatch.undo()
    use_square_matrices(monkeypatch)
    assert_allclose(found, answers(fitted(name, data).assuming(ownership=STAKES, conduct=0.2), data), rtol=1e-8)


@pytest.mark.parametrize("name", ["logit", "overlapping"])
def test_several_unlisted_firms_keep_their_own_profit_apart(name, monkeypatch):
    data = markets(50, 60)
    account = {"ownership": pd.DataFrame({"A": {"B": 0.4}}), "conduct": 0.1}
    found = fitted(name, data).assuming(**account).costs()
    use_square_matrices(monkeypatch)
    assert_allclose(found, fitted(name, data).assuming(**account).costs(), rtol=1e-10)


@pytest.mark.parametrize("account", [{}, {"conduct": 0.3}, {"ownership": STAKES}], ids=["plain", "conduct", "stakes"])
@pytest.mark.parametrize("name", NESTED)
def test_cournot_by_nests_is_cournot_by_products(name, account, monkeypatch):
    data = markets(8, 12)
    found = answers(fitted(name, data).assuming(game="cournot", **account), data, limited=False)
    monkeypatch.setattr(cournot, "HasLowRank", type(None))
    expected = answers(fitted(name, data).assuming(game="cournot", **account), data, limited=False)
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("name", NESTED)
def test_cournot_margins_follow_from_inverse_demand_where_a_nest_is_priced_out(name):
    data = markets(8, 12)
    res = fitted(name, data).assuming(game="cournot")
    added_cost = 1e6 * (data.a == 0)
    rows = data[data.market == 1]
    after = res.counterfactual(merge=["A", "B"], tax=added_cost).products.loc[rows.index]
    share = after.share_new.to_numpy()
    assert share.min() < 1e-25

    mu = {parameter[-2]: value for parameter, value in MODELS[name][2].items()}
    together = [np.equal.outer(*2 * [rows[nest].to_numpy(object)]) for nest in mu]
    nested = sum(value * same / (same @ share) for value, same in zip(mu.values(), together))
    utility_slopes = np.diag((1 - sum(mu.values())) / share) + nested + 1 / (1 - share.sum())
    owns = np.equal.outer(*2 * [rows.firm.replace("B", "A").to_numpy(object)])
    margins = (owns * utility_slopes) @ (share * after.price_new.to_numpy() / 5)
    assert_allclose(after.price_new - (res.costs() + added_cost)[rows.index], margins, rtol=1e-8)


@pytest.mark.parametrize("name", NESTED)
def test_the_second_order_check_under_cournot_has_the_square_hessian(name, monkeypatch):
    data = markets(8, 12)
    system = fitted(name, data)._economy.system
    firm = pd.factorize(data.firm)[0]
    _, game, prices = next(costs.games(system, None, firm, Rules("cournot"), data.cost.to_numpy()))
    with np.errstate(all="ignore"):  # the padding has no quantity
        arguments = (game, game.evaluate(prices), 1e-5 * game.free, np.argsort(-prices, axis=1))
        found = second_order._own_hessian(*arguments)
        monkeypatch.setattr(cournot, "HasLowRank", type(None))
        assert_allclose(found, second_order._own_hessian(*arguments), atol=1e-8)
    assert np.abs(found).max() > 0.1


@pytest.mark.parametrize(
    "account", [{}, {"ownership": STAKES, "conduct": 0.2}, {"game": "cournot"}], ids=["plain", "stakes", "cournot"]
)
@pytest.mark.parametrize("name", NESTED)
def test_a_budget_by_nests_is_a_budget_by_products(name, account, monkeypatch):
    data = markets(25, 30).assign(money=lambda of: 10.0 + of.market)

    def solve():
        kind, arguments, own = MODELS[name]
        model = kind("share ~ log(price) + log(price):half", data, budget="money", **arguments)
        res = model.fit(None, fixed={"log(price)": -4.0, "log(price):half": -1.0} | own).assuming(**account)
        prices = answers(res, data, limited="game" not in account)
        return np.concatenate([prices, res.own_elasticities(), res.elasticities(1).stack()])

    found = solve()
    monkeypatch.setattr(spending, "HasLowRank", type(None))
    assert_allclose(found, solve(), rtol=1e-8)


@pytest.mark.parametrize(
    "account", [{"ownership": STAKES, "conduct": 0.2}, {"game": "cournot"}], ids=["stakes", "cournot"]
)
@pytest.mark.parametrize("name", NESTED)
def test_pass_through_from_copies_of_a_market_is_the_change_in_equilibrium(name, account, monkeypatch):
    data = markets(11, 11)
    res = fitted(name, data).assuming(**account)
    found = res.pass_through(1)

    rows = data[data.market == 1]
    rise = 1e-4 * (data.index == rows.index[-1])
    above, below = (res.counterfactual(tax=sign * rise, markets=[1]).products.price_new for sign in (1, -1))
    assert_allclose(found.loc[rows["product"], rows["product"].iloc[-1]], (above - below) / 2e-4, atol=1e-5)

    for floats in (1, 150):  # one copy, and a number that does not divide the products
        monkeypatch.setattr(pass_through, "_FLOATS_IN_COPIES", floats)
        assert_allclose(res.pass_through(1), found, atol=1e-9)


@pytest.mark.parametrize(
    ("account", "more"),
    [({}, {}), ({"ownership": STAKES, "conduct": 0.2}, {}), ({"game": "cournot"}, {}), ({}, {"budget": 10})],
    ids=["plain", "stakes", "cournot", "budget"],
)
@pytest.mark.parametrize("name", ["overlapping", "ordered"])
def test_sparse_factors_of_nests_give_the_answers_of_their_square_matrix(name, account, more, monkeypatch):
    data = markets(14, 18)

    def solve():
        res = fitted(name, data, **more).assuming(**account)
        prices = answers(res, data, limited="game" not in account)
        tables = [res.elasticities(1), res.elasticities(by="a")]
        return np.concatenate([prices, res.own_elasticities(), *(table.stack() for table in tables)])

    expected = solve()
    monkeypatch.setattr(overlapping, "MANY_NESTS", 0)
    monkeypatch.setattr(overlapping, "MOST_OVERLAPPING", 1)
    assert_allclose(solve(), expected, rtol=1e-8)


def test_a_market_whose_nests_cannot_be_factorised_leaves_the_others():
    one_nest = np.zeros((1, 3, 1), int)
    terms = np.array([1, np.nan, -2]).reshape(1, 3, 1)
    found = many_nests.NewtonFactors(one_nest, terms, np.full((3, 1), 0.5)).solve(np.full((3, 1), 3.0))
    assert_allclose(found[:, 0], [2, np.nan, np.nan])


ACCOUNTS = {
    "plain": {"game": "bertrand"},
    "stakes": {"ownership": STAKES, "conduct": 0.2},
    "cournot": {"game": "cournot", "ownership": STAKES, "conduct": 0.2},
}


def count_every_market_as_wide(monkeypatch, squares_allowed=False):
    """Unless squares are allowed, a solve that falls back on one fails the test."""
    monkeypatch.setattr(wide, "WIDE", 0)
    monkeypatch.setattr(cournot, "_GOODS_PER_FIRM", 0)
    if not squares_allowed:
        monkeypatch.setattr(SparseJacobian, "dense", lambda _: pytest.fail("A square matrix was built."))


def test_solving_by_products_leaves_out_a_system_that_is_not_finite_and_owns_up_to_a_singular_one():
    rng = np.random.default_rng(0)
    matrices = np.eye(80) + rng.normal(size=(4, 80, 80)) / 14  # these take more rounds than are kept
    right = rng.normal(size=(4, 80)) * np.array([1, 1e200, 0, 1])[:, None]
    expected = np.linalg.solve(matrices, right[:, :, None])[:, :, 0]
    matrices[3, 0, 0] = expected[3] = np.nan

    def times(x):
        return (matrices @ x[:, :, None])[:, :, 0]

    assert_allclose(krylov.solve(times, right), expected, rtol=1e-9)
    matrices[0, 0] = matrices[0, 1]
    assert krylov.solve(times, right) is None


@pytest.mark.parametrize("account", ACCOUNTS)
@pytest.mark.parametrize("firms", [pytest.param("few", marks=pytest.mark.long), "many"])
@pytest.mark.parametrize(
    ("name", "more"), [("tastes", {}), ("nested tastes", {}), ("fractions", {}), ("fractions", {"budget": 10})]
)
def test_a_wide_market_gives_the_answers_of_a_narrow_one(name, more, firms, account, monkeypatch):
    data = markets(12, 15)

    def solve():
        res = fitted(name, data, **more).assuming(**ACCOUNTS[account])
        prices = answers(res, data, limited=account != "cournot")
        return np.concatenate([prices, res.own_elasticities(), np.diag(res.pass_through(1))])

    expected = solve()
    count_every_market_as_wide(monkeypatch)
    monkeypatch.setattr(mixed_jacobian, "_FEW_FIRMS", 0 if firms == "many" else 100)
    monkeypatch.setattr(cournot, "_RANKS_PER_FIRM", 100 if firms == "many" else 0)
    assert_allclose(solve(), expected, rtol=1e-8)


@pytest.mark.parametrize("account", ACCOUNTS)
@pytest.mark.parametrize("name", ["tastes", "fractions"])
def test_a_wide_market_keeps_the_margins_of_goods_that_are_priced_out(name, account, monkeypatch):
    data = markets(12, 15)
    added_cost = 1e6 * (data.half > 0)

    def solve():
        found = fitted(name, data).assuming(**ACCOUNTS[account]).counterfactual(merge=["A", "B"], tax=added_cost)
        assert found.converged and found.products.share_new.min() < 1e-20
        return found.products.price_new

    expected = solve()
    count_every_market_as_wide(monkeypatch)
    assert_allclose(solve(), expected, rtol=1e-8)


@pytest.mark.parametrize("account", ACCOUNTS)
def test_a_wide_market_with_few_bundles_gives_the_answers_of_a_narrow_one(account, monkeypatch):
    data = markets(12, 15)
    bundles = [("p00", "p01"), ("p01", "p02"), ("p03", "p03"), ("p04", "p04", "p07")]
    fixed = {"log(price)": -5.0, "sigma[log(price)]": 0.3, "synergy[Intercept]": 1.0}

    def solve():
        model = br.BundleLogit("share ~ log(price)", data, bundles=bundles, random="log(price)", draws=4)
        return answers(model.fit(None, fixed=fixed).assuming(**ACCOUNTS[account]), data, limited=account != "cournot")

    expected = solve()
    count_every_market_as_wide(monkeypatch)
    monkeypatch.setattr(shares, "SPARSE_FROM", 0)
    assert_allclose(solve(), expected, rtol=1e-8)


def test_testing_a_few_goods_first_finds_the_same_saddles(monkeypatch):
    data = random_markets.markets(100, seed=3)
    fixed = {"price": -1, "mu[a]": -1.5, "mu[b]": 0.3, "mu[c]": 0.2}
    with pytest.warns(br.BundleRegWarning):
        res = br.GNE("share ~ 0 + price", data, nests=random_markets.NESTS).fit(None, fixed=fixed, constrained=False)
    expected = costs.baseline(res._economy.system, firm=data.firm.to_numpy()).optimal
    assert 0 < expected.sum() < len(expected)
    monkeypatch.setattr(second_order, "FIRST_TESTED", 1)
    assert (costs.baseline(res._economy.system, firm=data.firm.to_numpy()).optimal == expected).all()


def test_a_square_matrix_that_would_not_fit_in_memory_is_refused():
    data = products(1, 12_000, 12_000).assign(share=4e-5, price=2.0)
    res = fitted("fractions", data)
    assert res.costs().notna().all()
    with pytest.raises(br.DataError, match="square matrices of 12,000 products"):
        res.elasticities(0)
    with pytest.raises(br.DataError, match="pass-through of 12,000 products"):
        res.pass_through(0)


@pytest.mark.parametrize("account", ["stakes", "cournot"])
def test_where_solving_by_products_fails_the_square_matrix_answers(account, monkeypatch):
    data = markets(8, 12)
    expected = fitted("tastes", data).assuming(**ACCOUNTS[account]).costs()
    count_every_market_as_wide(monkeypatch, squares_allowed=True)
    monkeypatch.setattr(krylov, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(cournot, "_RANKS_PER_FIRM", 0)
    assert_allclose(fitted("tastes", data).assuming(**ACCOUNTS[account]).costs(), expected, rtol=1e-10)


def baskets_whose_price_slopes_differ():
    model = BY_NAME["ponl-packs"].model(formula="share ~ price + price:x + x", random="price")
    return model.fit(None, fixed=LINEAR | {"price:x": 0.1, "lambda": 0.7, "variance[price]": 0.01})


@pytest.mark.parametrize("conduct", [0, 0.4, "stakes"])
def test_first_order_conditions_of_baskets_are_the_dense_ones(conduct, monkeypatch):
    system = baskets_whose_price_slopes_differ()._economy.system
    batch = next(system.batches())
    slopes = system.stack(batch).respond(batch.gather(system.goods.working_price, 1.0)).jacobian
    rng = np.random.default_rng(0)
    firm = rng.integers(4, size=batch.mask.shape)
    owners = Ownership(firm, 0, rng.random((2, 2)), firm // 2) if conduct == "stakes" else Ownership(firm, conduct)
    margins = rng.uniform(size=batch.mask.shape)
    free = batch.mask & (rng.random(batch.mask.shape) < 0.8)

    dense = slopes.internalised(owners)
    count_every_market_as_wide(monkeypatch)
    found = slopes.internalised(owners)
    assert_allclose(found.times(margins), dense.times(margins), atol=1e-13)
    assert_allclose(found.solve(margins, free), dense.solve(margins, free), rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("account", ACCOUNTS)
@pytest.mark.parametrize("name", [pytest.param("ponl", marks=pytest.mark.expects("no-priced-packs")), "ponl-packs"])
def test_wide_markets_of_baskets_give_the_answers_of_narrow_ones(name, account, monkeypatch):
    case = BY_NAME[name]
    data = case.data()
    params = case.fit().params.to_dict()
    merger = {"merge": ["A", "B"], "markets": [0, 1, 2], "tax_rate": 0.05 * (data.x > 0)}
    changes = [{"remove": data["product"] == "p02"}, {"pricing": "linear"}]
    if account != "cournot":
        price = data.price.groupby([data.market, data["product"]]).transform("first")
        limits = {"price_cap": 1.01 * price[data.firm == "A"], "price_floor": 1.1 * price[data.firm == "C"]}
        changes.append({"pricing": "linear"} | limits)

    def solve():
        res = case.model().fit(None, fixed=params).assuming(**ACCOUNTS[account])
        found = [res.counterfactual(**merger, **change) for change in changes]
        assert all(one.converged for one in found)
        return np.concatenate([res.own_elasticities(), *(one.products.price_new for one in found)])

    expected = solve()
    count_every_market_as_wide(monkeypatch)
    assert_allclose(solve(), expected, rtol=1e-8)


@pytest.mark.expects("unidentified-costs", "tied-prices")
@pytest.mark.parametrize("baskets", [TOGETHER, CHAIN], ids=["together", "chain"])
def test_packs_that_only_sell_together_in_a_wide_market(baskets, monkeypatch):
    """Their Jacobian is singular. Prices are still found, and quantities cannot be set."""

    def solve():
        found = fit_baskets(baskets).counterfactual(merge=["A", "B"], tax_rate=pd.Series([0.2, 0, 0]))
        return found.products.price_new

    expected = solve()
    count_every_market_as_wide(monkeypatch, squares_allowed=True)
    with pytest.warns(br.BundleRegWarning):
        assert fit_baskets(baskets).assuming(game="cournot").costs().isna().all()
    count_every_market_as_wide(monkeypatch)
    assert_allclose(solve(), expected, rtol=1e-8, equal_nan=False)
