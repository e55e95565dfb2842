"""Each fast route against the general one that it replaces."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.demand import wide
from bundlereg.demand.bundles import inversion
from bundlereg.demand.nested.system import EntropySystem
from bundlereg.numerics.sampling import bootstrap
from bundlereg.parallel import Workers
from tests.cases import LINEAR, products
from tests.designs import random_markets

CHANGES = [{"merge": ["A", "B"]}, {"conduct": 0.4, "tax_rate": 0.1}, {"remove": "kids", "merge": ["A", "C"]}]


def answers(res):
    prices = [res.counterfactual(**change).products.price_new for change in CHANGES]
    return np.concatenate([res.costs(), res.own_elasticities(), res.elasticities(by="a").stack(), *prices])


def test_one_nesting_in_closed_form_is_two_with_one_idle():
    data = br.GNE.simulate("share ~ price + x", products(20), params=LINEAR | {"mu[a]": 0.6}, nests="a", cost="cost")
    one = br.GNE("share ~ price + x", data, nests="a").fit(None, fixed=LINEAR | {"mu[a]": 0.6})
    two = br.GNE("share ~ price + x", data, nests=["a", "b"]).fit(None, fixed=LINEAR | {"mu[a]": 0.6, "mu[b]": 0})
    assert_allclose(answers(one), answers(two), rtol=1e-8)
    assert_allclose(one.consumer_surplus(), two.consumer_surplus())


@pytest.mark.long
@pytest.mark.parametrize("price", ["price", "log(price)"])
@pytest.mark.parametrize("draws", [4, 64])
def test_firm_by_firm_solutions_are_those_of_a_square_matrix(price, draws):
    data = products(3, 30, 40).assign(share=0.015, price=lambda of: of.cost + 1)
    fixed, arguments = (
        {price: -3.0, f"sigma[{price}]": 0.3, "sigma[x]": 1.0},
        {"random": f"{price} + x", "draws": draws},
    )
    nested = br.BLP(f"share ~ {price}", data, nests="a", **arguments).fit(None, fixed=fixed | {"rho[a]": 0})
    assert_allclose(
        answers(br.BLP(f"share ~ {price}", data, **arguments).fit(None, fixed=fixed)), answers(nested), rtol=1e-8
    )


@pytest.mark.parametrize(("draws", "spread"), [(8, 1), (128, 1), (128, 30)])
@pytest.mark.parametrize("most", [30, 60])
def test_chord_steps_give_newtons_utilities_and_slopes(draws, spread, most, monkeypatch):
    data = products(12, most - 18, most).assign(price=lambda of: of.cost + 1)
    data["share"] = (
        np.exp(2 * data.x) / np.exp(2 * data.x).groupby(data.market).transform("sum") * (1 - 0.5 ** (data.market + 1))
    )
    shares = br.BLP("share ~ price", data, random="price + x", draws=draws).internals.family.inversion
    found = []
    for method in (inversion._by_chords, inversion._by_newton):
        monkeypatch.setattr(inversion, "_by_chords", method)
        stacks, delta = shares.stacks(), shares.first_guess()
        for theta in ([0.3, spread], [0.31, 1.01 * spread]):
            delta, slopes = shares.solve(np.array(theta), delta, stacks, np.arange(2))
        found.append((delta, slopes))
    assert np.isfinite(found[1][0]).all()
    assert_allclose(found[0][0], found[1][0], atol=1e-9)
    assert_allclose(found[0][1], found[1][1], atol=1e-6)


def test_a_search_that_ends_at_the_largest_rho_warns_and_keeps_its_result():
    data = products(10).assign(price=lambda of: of.cost + 1)
    data["share"] = 0.1 * np.exp(9 * data.x) / np.exp(9 * data.x).groupby([data.market, data.a]).transform("sum")
    model = br.BLP("share ~ price | cost + I(-x) + I(x**2)", data, random="x", nests="a", draws=16)
    with pytest.warns(br.BundleRegWarning):
        res = model.fit()
    assert 0.98 < res.params["rho[a]"] <= 0.99 and not res.converged


@pytest.mark.parametrize("most", [12, 50])
def test_odds_that_overflow_single_precision_fall_back_on_newton(most):
    data = products(3, most - 2, most).assign(share=0.6 / most, price=1.0)
    shares = br.BLP("share ~ price", data, random="x", draws=512).internals.family.inversion
    near, far = (shares.solve(np.ones(1), shares.first_guess() + k, shares.stacks(), np.arange(1)) for k in (0, 60))
    assert_allclose(far[0], near[0], atol=1e-9)
    assert_allclose(far[1], near[1], atol=1e-6)


def test_wide_flexible_markets_solve_as_narrow_ones_do(monkeypatch):
    truth, arguments = LINEAR | {"gamma[0]": 0.01, "gamma[1]": 0.05}, {"proximity": "sugar", "degree": 1}
    data = br.FIL.simulate("share ~ price + x", products(4), params=truth, xi="xi", cost="cost", **arguments)
    model = br.FIL("share ~ price + x", data, **arguments)
    narrow = answers(model.fit(None, fixed=truth))
    monkeypatch.setattr(wide, "WIDE", 0)
    assert_allclose(answers(model.fit(None, fixed=truth)), narrow, rtol=1e-8)


def test_diagonal_steps_for_overlapping_nests_give_the_exact_steps_prices(monkeypatch):
    truth, nests = LINEAR | {"mu[a]": 0.6, "mu[b]": 0.3}, ["a", "b"]
    data = br.GNE.simulate("share ~ price + x", products(20), params=truth, xi="xi", cost="cost", nests=nests)
    model = br.GNE("share ~ price + x", data, nests=nests)
    rough = answers(model.fit(None, fixed=truth))
    monkeypatch.setattr(EntropySystem, "diagonal_steps", False)
    assert_allclose(answers(model.fit(None, fixed=truth)), rough, rtol=1e-8)


@pytest.mark.expects("negative-costs")
@pytest.mark.parametrize("design", random_markets.MIXTURES)
def test_hard_markets_with_tastes_and_bundles(design):
    data = random_markets.markets(30, seed=1)
    res, found = random_markets.solve_mixture(data, design, "merger")
    assert found.converged and random_markets.worst_slope(data, res, "merger", found.products) < 1e-6


@pytest.mark.expects("missing-values")
def test_close_rivals_are_counted_as_by_all_pairs():
    data = products(9).assign(share=0.01, price=1.0, x=lambda of: of.x.round(1).mask(of.c + of.a == 0))
    z = br.Logit("share ~ price | differentiation(x, kind='local')", data).internals.sample.design.z
    pairs = data.reset_index().merge(data.reset_index(), on="market").query("index_x != index_y").dropna()
    gap = (pairs.x_x - pairs.x_y).abs()
    near = pd.DataFrame({"own": pairs.firm_x == pairs.firm_y, "rival": pairs.firm_x != pairs.firm_y})
    counts = near.mul(gap < np.sqrt(np.mean(gap**2)), axis=0).groupby(pairs.index_x).sum()
    assert_allclose(z, counts.reindex(data.index))


def test_draws_are_split_for_any_number_of_workers():
    class Many(Workers):
        count = 100

        def map(self, function, tasks, *_, **__):
            assert len(tasks) >= 100
            return list(map(function, tasks))

    draws = [bootstrap.run(lambda rng: rng.random(), 2000, 0, workers).values for workers in (Many(), Workers())]
    assert draws[0] == draws[1]
