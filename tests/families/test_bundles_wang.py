"""Effects for each bundle, synergies that differ by consumer, a size for each category, and the full specification."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.datasets import applications
from tests import brute
from tests.cases import LINEAR, products


def literal_units(rows, agents, params, price, most):
    utility, units = (params["Intercept"] + params["price"] * price + params["x"] * rows.x + rows.xi).to_numpy(), 0
    sets = [chosen for size in range(most + 1) for chosen in itertools.combinations(range(len(rows)), size)]
    counts = np.array([np.bincount(np.array(chosen, int), minlength=len(rows)) for chosen in sets])
    for children, weight in zip(agents.children, agents.weight):
        synergy = params["synergy[Intercept]"] + params["pi[synergy:children]"] * children
        odds = np.exp(counts @ utility + synergy * (counts.sum(axis=1) > 1))
        units = units + weight * odds @ counts / odds.sum()
    return units


@pytest.mark.expects("weak-instruments")
@pytest.mark.parametrize("most", [2, 3])
def test_synergies_that_differ_by_consumer(most):
    table = products(150, 3, 5, noise=0.02)
    share = np.random.default_rng(0).uniform(0.05, 0.95, 150)
    agents = pd.DataFrame({"market": np.arange(300) // 2, "children": np.arange(300) % 2})
    agents["weight"] = np.column_stack([share, 1 - share]).ravel()
    given = {"bundles": "distinct", "max_size": most, "agents": agents, "demographics": {"synergy": "children"}}
    truth = LINEAR | {"Intercept": 1.0, "synergy[Intercept]": -0.5, "pi[synergy:children]": 1.5}
    data = br.BundleLogit.simulate("share ~ price + x", table, params=truth, xi="xi", cost="cost", **given)
    market = data.market[data.duplicated(["market", "firm"])].iloc[0]
    rows, people = data[data.market == market], agents[agents.market == market]
    assert_allclose(rows.share, literal_units(rows, people, truth, rows.price, most), rtol=1e-10)
    best = brute.bertrand(
        lambda p: literal_units(rows, people, truth, p, most), rows.cost, rows.firm.to_numpy(), rows.price + 0.1
    )
    assert_allclose(rows.price, best, rtol=1e-6)

    model = br.BundleLogit("share ~ price + x | w", data, **given)
    res = model.fit()
    assert res.converged and ((res.params - pd.Series(truth)).abs() < 3.5 * res.bse).all() and res.bse.max() < 0.2
    inversion, point = model.internals.family.inversion, np.array([-0.5, 1.5])

    def at(theta, wanted=()):
        return inversion.solve(theta, inversion.first_guess(), inversion.stacks(), np.array(wanted, int))

    assert_allclose(at(point, [0, 1])[1], brute.jacobian(lambda theta: at(theta)[0], point), atol=1e-6)

    same = res.counterfactual(pricing="bundles", markets=[market], price="price", pack_price=own_bundles(res, rows))
    assert_allclose(same.products.share_new, rows.share, rtol=1e-8)


def own_bundles(res, rows):
    listed, firm = res.predict_bundles(rows), rows.set_index("product").firm
    own = listed[listed.bundle.map(lambda bundle: firm[list(bundle)].nunique() == 1)]
    assert len(own)
    return own


def test_a_fixed_effect_for_each_bundle():
    table = products(300, 3, 3, noise=0.02).sample(frac=1, random_state=0)
    effects = {"p00 + p01": 1.5, "p00 + p02": -1.0, "p01 + p02": 0.3}
    truth = LINEAR | {"Intercept": 2.0} | {f"synergy[C(bundle)[{name}]]": value for name, value in effects.items()}
    given = {"bundles": "distinct", "synergy": "0 + C(bundle)"}
    data = br.BundleLogit.simulate("share ~ price + x", table, params=truth, xi="xi", cost="cost", **given)
    rows = data[data.market == 0].set_index("product")
    odds = np.exp(2 - 1.2 * rows.price + 0.8 * rows.x + rows.xi)
    pairs = pd.Series({name: np.exp(value) * odds[name.split(" + ")].prod() for name, value in effects.items()})
    assert rows.share["p02"] == pytest.approx((odds["p02"] + pairs.iloc[1:].sum()) / (1 + odds.sum() + pairs.sum()))
    res = br.BundleLogit("share ~ price + x | w", data, **given).fit()
    assert ((res.params - pd.Series(truth)).abs() < 3.5 * res.bse).all() and res.bse.max() < 0.15
    assert_allclose(res.predict(data.iloc[::-1]), data.share.iloc[::-1])


def test_a_market_size_for_each_category():
    """Sales in pounds are those of a model in purchases, with each category's price and cost per purchase."""
    table = products(30).assign(people=1000.0, pounds=lambda frame: frame.b.map({"u": 0.2, "v": 3.4}))
    truth = LINEAR | {"Intercept": 1, "synergy[Intercept]": 1.5}
    data = br.BundleLogit.simulate("share ~ price + x", table, params=truth, xi="xi", cost="cost", category="b")
    plain = br.BundleLogit("share ~ price + x", data, category="b", size="people").fit(None, fixed=truth)
    weighed = data.assign(price=data.price / data.pounds, potential=data.people * data.pounds)
    fixed = {name.replace("price", "price:pounds"): value for name, value in truth.items()}
    res = br.BundleLogit("share ~ price:pounds + x", weighed, category="b", size="potential").fit(None, fixed=fixed)
    assert_allclose(res.costs() * data.pounds, data.cost)
    assert_allclose(res.predict(), data.share)
    first, second = (fit.counterfactual(merge=["A", "B"]) for fit in (plain, res))
    assert_allclose(second.products.price_new * data.pounds, first.products.price_new)
    money = ["consumer_surplus_new", "profit_new"]
    assert_allclose(second.markets[money], first.markets[money])
    assert_allclose(second.total(1), first.total("pounds"))
    assert_allclose(second.effects_by("b").percent, first.effects_by("b").percent)
    with pytest.raises(br.DataError, match="a market and category"):
        br.BundleLogit("share ~ price", weighed.assign(potential=weighed.w), category="b", size="potential")


@pytest.mark.expects("weak-instruments")
@pytest.mark.long
def test_the_full_specification_converges_from_the_default_start():
    data, arguments, truth = applications.cereal_and_milk(3, 30)
    res = br.BundleLogit(applications.CEREAL_AND_MILK, data, absorb="product", **arguments).fit()
    assert res.converged and len(res.params) == 19
    assert res.objective <= res.model.fit(None, start=truth).objective * (1 + 1e-4) + 1e-6
