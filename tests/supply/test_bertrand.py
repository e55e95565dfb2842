import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests import brute
from tests.cases import BY_NAME
from tests.designs import random_markets


@pytest.mark.expects("few-rows")
def test_the_transpose_in_the_first_order_conditions():
    data = pd.DataFrame({"market": 0, "firm": 0, "price": [1.0, 3.0], "share": [0.2, 0.3]})
    res = br.Logit("share ~ log(price)", data).fit(fixed={"log(price)": -5})
    assert_allclose(res.costs(), [0.36, 1.96])


@pytest.mark.parametrize("conduct", [0.3, 1])
def test_costs_under_partial_collusion_match_the_dense_formula(conduct):
    case = BY_NAME["gne-terms"]
    res, rows = case.fit(), case.data().query("market == 3")
    slopes = res.elasticities(3).to_numpy() * np.outer(rows.share, 1 / rows.price)
    owns = np.where(np.equal.outer(*2 * [rows.firm.to_numpy(object)]), 1, conduct)
    assert_allclose(res.costs(conduct)[rows.index], rows.price + np.linalg.solve(owns * slopes.T, rows.share))


@pytest.mark.parametrize("term", ["price", "log(price)"])
def test_taxes_held_prices_and_collusion_meet_the_first_order_conditions(term):
    case = BY_NAME["gne"]
    data = case.data().assign(rate=lambda d: 0.1 * d.c, duty=lambda d: 0.2 * d.kids)
    res = case.model(data, case.formula.replace("price", term)).fit()
    rows = data[data.market == 3]
    assert rows.groupby("firm").rate.nunique().max() > 1
    held = rows.price.iloc[:2] * 1.1
    after = res.counterfactual(
        merge=["A", "B"], tax="duty", tax_rate="rate", price=held, conduct=0.2, markets=[3]
    ).products
    slopes = brute.profit_slopes(res, rows, after, rows.duty.to_numpy(), rows.rate.to_numpy(), 0.2)
    assert_allclose(slopes[2:], 0, atol=1e-7)
    assert_allclose(after.price_new[:2], held)
    assert np.abs(slopes[:2]).min() > 1e-3


@pytest.mark.expects("negative-costs", "no-equilibrium")
@pytest.mark.parametrize("policy", random_markets.POLICIES)
@pytest.mark.parametrize(
    "design",
    [pytest.param("three nestings summing to 0.95", marks=pytest.mark.long), "log price, nestings summing to 0.6"],
)
def test_hard_random_markets_are_solved_or_flagged(design, policy):
    data = random_markets.markets(1000 if "0.95" in design else 100, seed=1)
    found = random_markets.solve(data, design, policy)[1]
    assert found.markets.converged.mean() > 0.99
    assert found.products.price_new.isna().equals(~data.market.map(found.markets.converged))
    assert random_markets.worst_error(data, design, policy, found.products) < 1e-8


@pytest.mark.expects("negative-costs", "no-equilibrium", "prices-not-optimal")
def test_a_market_without_an_equilibrium_is_flagged_and_the_others_stand():
    data = BY_NAME["logit"].data().query("market < 4").assign(odd=lambda frame: frame.market == 2)
    # Market 2 has inelastic demand at all prices, where the first-order conditions describe a minimum of profit.
    res = br.Logit("share ~ log(price):C(odd)", data).fit(
        fixed={"log(price):C(odd)[False]": -3, "log(price):C(odd)[True]": -0.8}
    )
    with pytest.warns(br.ConvergenceWarning, match=r"1 of 4 markets \(2\)"):
        found = res.counterfactual(merge=["A", "B"])
    assert list(found.markets.converged) == [True, True, False, True]
    assert found.products.query("market == 2")[["price_new", "share_new"]].isna().all(axis=None)
    rest = res.counterfactual(merge=["A", "B"], markets=[0, 1, 3])
    assert_allclose(found.effects.loc["profit", "change"], rest.effects.loc["profit", "change"])
    assert "3 of 4" in str(found.summary())
    assert not res.counterfactual(markets=[2]).converged
    assert not res.counterfactual(cost=1.0, markets=[2]).converged


def test_a_saddle_among_complements_is_flagged():
    """In this market a rise in all prices makes each firm's best reply lower, but one firm gains from another move."""
    data, mu = random_markets.markets(100, seed=3).query("market in [92, 93]"), {"a": -1.5, "b": 0.3, "c": 0.2}
    fixed = {"price": -1} | {f"mu[{nest}]": value for nest, value in mu.items()}
    with pytest.warns(br.BundleRegWarning) as caught:
        res = br.GNE("share ~ 0 + price", data, nests=list(mu)).fit(None, fixed=fixed, constrained=False)
        found = res.counterfactual(merge=[0, 1])
    assert list(found.markets.converged) == [True, False] and any("saddle" in str(one.message) for one in caught)

    def curvature(one):
        """The largest eigenvalue of any firm's Hessian, from the inverse demand alone."""
        together = [one[nest].to_numpy()[:, None] == one[nest].to_numpy() for nest in mu]

        def slopes(s):
            nested = sum(m * t / (t @ s) for m, t in zip(mu.values(), together))
            return -np.linalg.inv(np.diag((1 - sum(mu.values())) / s) + nested + 1 / (1 - s.sum()))

        share, same = one.share.to_numpy(), one.firm.to_numpy()[:, None] == one.firm.to_numpy()
        own = slopes(share) * same
        margins = -np.linalg.solve(own, share)
        bends = [
            ((slopes(share + 1e-6 * move) - slopes(share - 1e-6 * move)) * same) @ margins for move in slopes(share)
        ]
        return np.linalg.eigvals((2 * own + same * np.array(bends).T / 2e-6) / share[:, None]).real.max()

    assert [curvature(one) > 0 for _, one in data.groupby("market")] == [False, True]
