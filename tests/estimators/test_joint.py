"""Cost equations, micro moments and optimal instruments, against sums and differences written out in full."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bundlereg as br
from tests.cases import BY_NAME, LINEAR, products
from tests.designs import joint
from tests.expected import cached

WITH_SUPPLY = ["logit", "nested", "gne", "gne-fractions", "fil", "blp", "bundles", "bundles-households", "ponl"]


@cached()
def supplied(name):
    return BY_NAME[name].fit(supply="cost ~ w | x + blp(x, w)")


@pytest.mark.long
@pytest.mark.parametrize("name", WITH_SUPPLY)
def test_the_truth_of_demand_and_costs_is_recovered(name):
    res, truth = supplied(name), pd.Series(BY_NAME[name].truth | {"supply[Intercept]": 1, "supply[w]": 1.5})
    assert res.converged and ((res.params - truth).abs() < 4 * res.bse).all()
    assert_allclose(res.predict(BY_NAME[name].data()), BY_NAME[name].data().share, rtol=1e-7)
    assert_allclose(res.counterfactual().products.price_new, BY_NAME[name].data().price, rtol=1e-8)
    assert "Cost equation" in str(res.summary()) and "supply[w]" in str(res.summary())


@pytest.mark.expects("weak-instruments")
@pytest.mark.parametrize("name", ["gne", "blp", "bundles"])
def test_the_objective_and_the_errors_by_brute_force(name):
    """Fits with all parameters held give xi and the costs, and differences of those give the sandwich."""
    case = BY_NAME[name]
    data = case.data().query("market < 50")
    data = data.assign(**{f"r{c}": data.groupby("market")[c].transform("sum") for c in "xw"}, xx=data.x**2)
    data["near"] = data.groupby(["market", "b"]).x.transform("sum")
    data["far"] = data.groupby(["market", "a"]).w.transform("sum")
    formula = "share ~ price + x | w + rx + rw + xx + near + far"
    held = {"mu[c]": 0.25} if name == "gne" else {}
    res = case.model(data, formula, supply="cost ~ w | x + rx + near", cost_unit=1).fit(fixed=held)
    bases = [
        np.linalg.qr(data.assign(one=1.0)[["one", "x", "w", "rx", "near", *more]])[0]
        for more in (["rw", "xx", "far"], [])
    ]
    plain, free = case.model(data, formula), res.params.drop(list(held))

    def scores(params):
        fit = plain.fit(None, fixed=dict(params[~params.index.str.startswith("supply")]) | held)
        omega = fit.costs() - params["supply[Intercept]"] - params["supply[w]"] * data.w
        return np.hstack([z * errors.to_numpy()[:, None] for z, errors in zip(bases, (fit.resid, omega))])

    here, steps = scores(free), [1e-5 * (free.index == name) for name in free.index]
    slopes = np.column_stack([(scores(free + step) - scores(free - step)).sum(axis=0) / 2e-5 for step in steps])
    bread = np.linalg.pinv(slopes)
    assert_allclose(res.objective, np.sum(here.sum(axis=0) ** 2), rtol=1e-6)
    assert_allclose(bread @ here.sum(axis=0) / res.bse[free.index], 0, atol=1e-3)
    assert_allclose(res.bse[free.index], np.linalg.norm(here @ bread.T, axis=0), rtol=1e-3)


@pytest.mark.parametrize("name", joint.DESIGNS)
def test_a_cost_equation_shrinks_the_errors(name):
    found = joint.trial(name, "supply", 0)
    assert (found.ratio < 1).all()


def test_joint_purchases_pin_down_a_synergy():
    found = joint.trial("BundleLogit", "micro", 0).loc["synergy[Intercept]"]
    assert found.ratio < 1 and abs(found.estimate - 1) < 0.3


@pytest.mark.long
def test_draws_of_a_joint_fit_agree_with_its_errors():
    data = joint.sample("BundleLogit", 1, markets=60)
    model = joint.model("BundleLogit", data, supply=True, micro=[joint.survey("BundleLogit", data, 1)])
    res = model.fit(cluster="market")
    assert_allclose(model.fit("bootstrap", reps=60).bse, res.bse, rtol=0.35)
    rise = res.counterfactual(merge=[0, 1], markets=[0, 1], reps=20).effects.iloc[0]
    assert rise.change_lower < rise.change < rise.change_upper


@cached()
def households():
    rng, data = np.random.default_rng(3), products(markets=6, fewest=3, most=5)
    agents = pd.DataFrame({"market": np.repeat(range(6), 4), "age": rng.normal(size=24), "weight": 0.25})
    return data.assign(share=rng.uniform(0.05, 0.15, len(data)), price=data.cost + 1), agents


def chances(utility, nest, rho):
    """The nested logit's, for one consumer."""
    odds = np.exp(utility / (1 - rho))
    total = np.bincount(nest, odds)
    return odds / np.maximum(total, 1e-300)[nest] ** rho / (1 + np.sum(total ** (1 - rho)))


@pytest.mark.expects("blocks-disagree")
@pytest.mark.parametrize("rho", [0, 0.4])
def test_micro_means_and_their_variance_by_enumeration(rho):
    (data, agents), held = households(), LINEAR | {"pi[x:age]": 0.7} | ({"rho[a]": rho} if rho else {})
    micro = [
        br.Micro("age * x", 0.1, 500, "buys"),
        br.Micro("second(x) * x", 0.2, 500, "buys"),
        br.Micro("buys", 0.5, 500, "age > 0", markets=[1, 2]),
    ]
    arguments = {"agents": agents, "demographics": {"x": "age"}, "micro": micro} | ({"nests": "a"} if rho else {})
    res, lines = br.BLP("share ~ price + x | w", data, **arguments).fit(fixed=held), []
    for market, age in zip(agents.market, agents.age):
        here = data[data.market == market]
        x, nest = here.x.to_numpy(), here.a.to_numpy()
        utility = res.mean_utility[here.index].to_numpy() + 0.7 * age * x
        first, old = chances(utility, nest, rho), age > 0 and market in (1, 2)
        lines.append((1 - first.sum(), 0, 0, 0, 0, old))
        for j in range(len(x)):
            then = chances(np.where(np.arange(len(x)) == j, -np.inf, utility), nest, rho) - first
            then[j] += first[j]
            lines += [(p, age * x[j], k * x[j], old, 1, old) for p, k in zip([*then, first[j] - then.sum()], [*x, 0])]
    lines = np.array(lines, float)
    chance, amount, given = lines[:, 0] / len(agents), lines[:, 1:4], lines[:, [4, 4, 5]]
    means = chance @ amount / (chance @ given)
    assert_allclose(res.micro.fitted, means, rtol=1e-8)
    assert_allclose(res.micro.std_err, np.sqrt(chance @ ((amount - means * given) / (chance @ given)) ** 2 / 500))
    assert "second(x) * x | buys" in str(res.summary())


@pytest.mark.expects("rising-demand", "inelastic-demand")
@pytest.mark.long
def test_a_survey_alone_identifies_a_taste():
    (data, agents), formula = households(), "share ~ price + x | w"
    arguments = {"agents": agents, "demographics": {"x": "age"}, "micro": [br.Micro("age * x", 0.3, 500, "buys")]}
    model = br.BLP(formula, data, **arguments)

    def gap(taste):
        return (model.fit(None, fixed={"pi[x:age]": taste[0]}).micro.fitted.iloc[0] - 0.3) ** 2

    assert_allclose(model.fit().params["pi[x:age]"], minimize(gap, [0.5], tol=1e-12).x, rtol=1e-4)


def test_the_rate_of_joint_purchase_is_that_of_the_predicted_bundles():
    data = joint.sample("BundleLogit", 2, markets=20)
    res = joint.model("BundleLogit", data, micro=[br.Micro("units() == 2", 0.3, 900, "buys")]).fit()
    pairs = res.predict_bundles().share.sum()
    assert_allclose(res.micro.fitted, pairs / (data.share.sum() - pairs))


@pytest.mark.long
@pytest.mark.parametrize("supply", [False, True])
@pytest.mark.parametrize("name", joint.DESIGNS)
def test_optimal_instruments_keep_the_truth_and_lose_no_precision(name, supply):
    first = joint.model(name, joint.sample(name, 3), supply).fit(steps=2)
    res, truth = first.with_optimal_instruments().fit(steps=2), pd.Series(LINEAR | joint.DESIGNS[name][2])
    assert res.converged and ((res.params - truth) / res.bse).abs().max() < 4
    assert (res.bse < 1.15 * first.bse)[truth.index].all()


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("logit", {"supply": "price ~ w"}, "left side is `cost` or `log.cost.`"),
        ("logit", {"supply": "cost ~ price"}, "price cannot be among"),
        ("logit", {"cost_floor": 0.1}, "Add `supply=`"),
        ("logit", {"supply": "log(cost) ~ w", "cost_floor": 0}, "positive number"),
        ("counts", {"supply": "cost ~ w"}, "shares as exact"),
        ("bounds", {"supply": "cost ~ w"}, "no exact utilities"),
        ("ponl", {"micro": []}, "sees whole baskets"),
        ("logit", {"micro": ["x"]}, "list of `br.Micro`"),
        ("logit", {"micro": [br.Micro("x", 0.1, 50, "x > 99")]}, "Nobody in the model"),
        ("logit", {"micro": [br.Micro("buys", 1, 50, "buys")]}, "the same for everyone"),
        ("logit", {"micro": [br.Micro("x", 1, 50), br.Micro("w", 1, 60)]}, "differ in `n`"),
        ("logit", {"micro": [br.Micro("xx", 1, 50)]}, "xx"),
    ],
)
def test_refusals(name, arguments, message):
    with pytest.raises(br.BundleRegError, match=message):
        BY_NAME[name].fit(**arguments)
