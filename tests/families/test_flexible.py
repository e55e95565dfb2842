import math

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import optimize

import bundlereg as br
from bundlereg.datasets import monardo
from tests import brute
from tests.cases import BY_NAME, LINEAR, products

CASE = BY_NAME["fil"]


def literal_mu(rows, data, params, columns=("sugar",), degree=2):
    mu = np.zeros((len(rows), len(rows)))
    for column in columns:
        x = rows[column].to_numpy() / np.ptp(data[column])
        near = 1 - np.abs(x[:, None] - x)
        for k in range(degree + 1):
            gamma = params.get(f"gamma[{k}]" if len(columns) == 1 else f"gamma[{column}:{k}]", 0)
            mu += gamma * math.comb(degree, k) * near**k * (1 - near) ** (degree - k)
    return mu * (1 - np.eye(len(rows)))


def literal_inverse(share, mu):
    return np.log(share / (1 - share.sum())) - (mu * np.log(share[:, None] / (share[:, None] + share))).sum(axis=1)


@pytest.mark.expects("constraints-bind")
@pytest.mark.parametrize("columns", [("sugar",), ("sugar", "x")])
def test_elasticities_and_merger_prices_match_brute_force(columns):
    data, res = CASE.data(), CASE.fit(proximity=list(columns))
    rows = data.query("market == 3")
    mu, price, share = literal_mu(rows, data, res.params, columns), rows.price.to_numpy(), rows.share.to_numpy()
    assert_allclose(res.mean_utility[rows.index], literal_inverse(share, mu))

    def demand(p):
        return brute.demand_from_inverse(
            lambda s: literal_inverse(s, mu), literal_inverse(share, mu) + res.params["price"] * (p - price)
        )

    slopes, firm = brute.fine_jacobian(demand, price), rows.firm.to_numpy(object)
    assert_allclose(res.elasticities(3), slopes * price / share[:, None], atol=1e-8)
    cost = price + np.linalg.solve(np.equal.outer(firm, firm) * slopes.T, share)
    after = brute.bertrand(demand, cost, np.where(firm == "B", "A", firm), price)
    assert_allclose(res.counterfactual(merge=["A", "B"], markets=[3]).products.price_new, after, rtol=1e-7)


@pytest.mark.expects("constraints-bind")
def test_the_order_of_proximity_columns_does_not_matter():
    first, second = (CASE.fit(proximity=columns) for columns in (["sugar", "x"], ["x", "sugar"]))
    assert_allclose(first.own_elasticities(), second.own_elasticities(), rtol=1e-6)
    assert_allclose(first.mapping("x"), second.mapping("x"), atol=1e-7)


def literal_regression(model, data):
    """The share terms and the sums of the basis functions, pair by pair."""
    terms, counts = np.zeros((2, len(data), 3))
    for rows in data.groupby("market").indices.values():
        share = data.share.to_numpy()[rows]
        for k in range(3):
            basis = literal_mu(data.iloc[rows], data, {f"gamma[{k}]": 1})
            terms[rows, k], counts[rows, k] = (
                (basis * np.log(share[:, None] / (share[:, None] + share))).sum(axis=1),
                basis.sum(axis=1),
            )
    y = np.log(data.share / (1 - data.groupby("market").share.transform("sum"))).to_numpy()
    return (
        y,
        np.column_stack([model.internals.sample.design.x, terms]),
        np.column_stack([model.internals.sample.design.x[:, [0, 2]], model.internals.sample.design.z]),
        counts,
    )


def test_unconstrained_one_step_is_plain_2sls():
    data, model = CASE.data(), CASE.model()
    y, x, z, _ = literal_regression(model, data)
    res, peer = model.fit(constrained=False, steps=1), IV2SLS(y, z[:, :2], x[:, [1, 3, 4, 5]], z[:, 2:]).fit()
    assert_allclose(res.params.iloc[[0, 2, 1, 3, 4, 5]], peer.params, rtol=1e-8)
    assert_allclose(res.bse.iloc[[0, 2, 1, 3, 4, 5]], peer.std_errors, rtol=1e-8)


@pytest.mark.expects("dependent-rows", "restrictions-rejected", "inelastic-demand")
@pytest.mark.parametrize(
    ("gamma", "substitutes", "fixed", "binds"),
    [
        ((-0.04, 0.03, 0.06), False, {}, r"gamma\[0\] >= 0\. "),
        ((0.02, 0.05, 0.1), True, {}, r"bind: R3 \(a sum of mu up to 0.5\)"),
        ((-0.05, 0.07, 0.11), True, {}, r"gamma\[0\] >= 0, .*R3"),
        ((0.02, 0.05, 0.1), False, {"price": -0.1}, r"R3 \(a sum of mu up to 0.999\)"),
    ],
)
def test_the_constrained_solution_equals_a_general_solvers(gamma, substitutes, fixed, binds):
    truth = LINEAR | {f"gamma[{k}]": value for k, value in enumerate(gamma)}
    data = br.FIL.simulate(CASE.formula, products(40, noise=0.1), params=truth, xi="xi", cost="cost", **CASE.arguments)
    model = CASE.model(data, substitutes=substitutes)
    with pytest.warns(br.IdentificationWarning, match=binds):
        res = model.fit(fixed=fixed)
    y, x, z, counts = literal_regression(model, data)
    # Iterated GMM has settled when the estimate minimises the objective under its own residuals' weight.
    root = np.linalg.cholesky(np.linalg.inv((z * res.resid.to_numpy()[:, None] ** 2).T @ z)).T
    slopes, target = root @ z.T @ x / 10, root @ z.T @ y / 10
    best = optimize.minimize(
        lambda p: np.sum((slopes @ p - target) ** 2),
        np.zeros(6),
        jac=lambda p: 2 * slopes.T @ (slopes @ p - target),
        method="SLSQP",
        bounds=[(None, None), (fixed.get("price"),) * 2, (None, None), *[(0, None)] * 3],
        constraints=optimize.LinearConstraint(np.pad(counts, [(0, 0), (3, 0)]), ub=0.5 if substitutes else 0.999),
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert res.converged
    assert_allclose(res.params, best.x, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "printed"),
    [("1(a)", [-4.0040, 30.1808, 2.7743, 6.1053, 0.5537]), ("4(a)", [-2.2866, 52.371, 4.9727, 10.15, 1.5213])],
)
def test_the_designs_give_the_papers_true_rows(name, printed):
    """By the paper's intervals, one sample's merger effects have a standard deviation of 3% in 1(a), and 1% in 4(a)."""
    design = monardo.DESIGNS[name]
    found = monardo.outcomes(design.truth(design.sample(0)))
    assert_allclose(found[["own", "markup"]], printed[:2], rtol=0.01)
    assert_allclose(found[["merger", "merging", "others"]], printed[2:], rtol=0.06 if name == "1(a)" else 0.02)


def test_the_skewed_designs_are_in_equilibrium():
    design = monardo.DESIGNS["2(b)"]
    data = design.sample(0, 20)
    assert_allclose(design.truth(data).costs(), data.cost, atol=1e-6)


@pytest.mark.expects("constraints-bind")
def test_cross_validation_finds_a_bend():
    truth = LINEAR | {"gamma[0]": 0.09, "gamma[1]": 0.0, "gamma[2]": 0.0, "gamma[3]": 0.11}
    data = br.FIL.simulate(
        CASE.formula, products(noise=0.05), params=truth, xi="xi", cost="cost", proximity="sugar", degree=3
    )
    model = CASE.model(data, degree="cv")
    assert model.degree >= 3 and model.cross_validation[2] > 5 * model.cross_validation[3]
    assert_allclose(model.fit().params, CASE.model(data, degree=model.degree).fit().params)


def test_the_lasso_needs_no_instruments_for_the_share_terms():
    res = CASE.model(formula="share ~ price + x | w", lasso=True, absorb="firm").fit()
    assert res.instruments == ["lasso(price)", "lasso(gamma[0])", "lasso(gamma[1])", "lasso(gamma[2])"]
    assert ((res.params - pd.Series(CASE.truth)).dropna().abs() < 3 * res.bse[sorted(res.params.index)]).all()


def test_entry_and_changes_recompute_proximity_on_the_fitted_scale():
    data, res = CASE.data(), CASE.model().fit(fixed=CASE.truth)
    rows = data.query("market == 1")
    new = pd.concat(
        [rows.assign(sugar=rows.sugar // 2), rows.iloc[[0]].assign(product="new", xi=0.1, sugar=29)], ignore_index=True
    )
    after = res.counterfactual(data=new).products
    delta = -0.5 - 1.2 * after.price_new + 0.8 * new.x + new.xi
    assert_allclose(literal_inverse(after.share_new.to_numpy(), literal_mu(new, data, res.params)), delta, atol=1e-9)
    crowd = pd.concat([rows, *(rows.iloc[[0]].assign(product=f"copy {k}") for k in range(12))], ignore_index=True)
    with pytest.raises(br.InvalidModelError, match="R3 fails in 1 market.*too close"):
        res.counterfactual(data=crowd)


@pytest.mark.expects("constraints-bind", "dependent-rows", "invalid-parameters", "weak-instruments")
def test_boundary_intervals_and_the_mapping():
    model = br.FIL(monardo.SUMS, monardo.DESIGNS["4(a)"].sample(1), proximity="x")
    res, free = model.fit(), model.fit(constrained=False, steps=2).conf_int()
    ends = res.conf_int(kind="boundary")
    assert (ends[0] <= res.params).all() and (res.params <= ends[1]).all() and (ends[0].filter(like="gamma") >= 0).all()
    both = np.array([free.loc["price"], res.conf_int().loc["price"]])
    assert_allclose(ends.loc["price"], [both.min(), both.max()])
    assert "Valid at a boundary" in str(res.summary())
    mapping = res.mapping()
    assert_allclose(mapping.iloc[[0, -1]], ends.assign(mu=res.params).loc[["gamma[0]", "gamma[4]"], ["mu", 0, 1]])
    assert_allclose(res.plot_mapping().lines[0].get_ydata(), mapping.mu)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"proximity": "price"}, "price cannot be one"),
        ({"proximity": "b"}, "must hold numbers"),
        ({"proximity": "everyone"}, "is constant"),
        ({"proximity": "suger"}, "Did you mean 'sugar'"),
        ({"degree": -1}, "whole number"),
        ({"degree": 50}, "at most 20"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(br.DataError, match=message):
        CASE.model(**arguments)


@pytest.mark.expects("constraints-bind", "cost-moment-fails", "dependent-rows", "weak-instruments")
def test_restrictions_that_the_data_reject_are_reported():
    truth = LINEAR | {"gamma[0]": -0.08, "gamma[1]": 0.05, "gamma[2]": 0.08}
    data = br.FIL.simulate(CASE.formula, products(noise=0.05), params=truth, xi="xi", cost="cost", **CASE.arguments)
    with pytest.warns(br.InvalidModelWarning, match="data reject the restrictions"):
        res = CASE.fit(data)
    for derived in (res.assuming(conduct=0.1), res.counterfactual(markets=0)):
        assert any("data reject the restrictions" in note for note in derived.notes.warned)
    truth["gamma[0]"] = 0
    data = br.FIL.simulate(CASE.formula, products(noise=0.05), params=truth, xi="xi", cost="cost", **CASE.arguments)
    weak = br.FIL(monardo.SUMS, monardo.DESIGNS["4(a)"].sample(1), proximity="x").fit()
    assert "reject" not in " ".join([*CASE.fit(data).notes, *weak.notes])


@pytest.mark.expects("constraints-bind", "cost-moment-fails", "dependent-rows", "weak-instruments")
@pytest.mark.long
@pytest.mark.parametrize("lasso", [True, False])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_high_degree_in_a_small_sample_is_feasible(seed, lasso):
    data = monardo.DESIGNS["1(a)"].sample(seed, 15)
    res = br.FIL("share ~ price + x | w", data, proximity="x", degree=14, lasso=lasso).fit()
    gamma = res.params.filter(like="gamma")
    assert (gamma >= -1e-9).all() and (res.internals.family.memberships @ gamma <= 0.999 + 1e-9).all()


@pytest.mark.expects("constraints-bind", "weak-instruments")
def test_the_lasso_does_not_take_a_column_for_a_builder_by_its_name():
    data = CASE.data().query("market < 30").eval("blp_cost = w")
    plain, alike = (br.FIL(f"share ~ price + x | {z}", data, lasso=True, **CASE.arguments) for z in ("w", "blp_cost"))
    assert_allclose(alike.fit().params, plain.fit().params)


@pytest.mark.long
@pytest.mark.expects("weak-instruments", "constraints-bind")
def test_the_weighted_lasso_is_the_same_with_an_effect_absorbed_or_as_dummies():
    data = monardo.DESIGNS["4(b)"].sample(0)
    data["people"] = np.random.default_rng(0).lognormal(size=len(data))
    arguments = {"proximity": "x", "degree": 1, "lasso": True, "weights": "people"}
    absorbed = br.FIL("share ~ price + x | w", data, absorb="firm", **arguments).fit(steps=1).params
    dummies = br.FIL("share ~ price + x + C(firm) | w", data, **arguments).fit(steps=1).params
    assert_allclose(dummies[absorbed.index], absorbed, rtol=1e-7, atol=1e-10)
