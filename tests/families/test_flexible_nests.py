"""FIL with nests beside its proximities and a degree for each column, and its advice on the degree."""

import re
import tracemalloc
from ast import literal_eval

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bundlereg as br
from bundlereg.cli import advice, main
from bundlereg.notes import Remedy
from bundlereg.numerics.linear.constrained import Constraints
from tests import brute
from tests.cases import BY_NAME, LINEAR, products
from tests.expected import cached
from tests.families.test_flexible import literal_inverse, literal_mu

CASE = BY_NAME["fil-nests"]
COSTS = "share ~ price + x | w"


def literal_terms(rows, data, params):
    """A market's inverse demand as a function of its shares, and each product's sum of nesting parameters."""
    mu = 0
    for column, degree in [("sugar", 2), ("half", 1)]:
        gamma = {f"gamma[{k}]": params.get(f"gamma[{column}:{k}]", 0) for k in range(degree + 1)}
        mu = mu + literal_mu(rows, data, gamma, [column], degree)
    same = np.equal.outer(rows.a.to_numpy(), rows.a.to_numpy())
    kids = rows.kids.to_numpy()

    def inverse(share):
        within_kids = kids * np.log(share / (share @ kids or 1))
        in_nests = params["mu[a]"] * np.log(share / (same @ share)) + params["mu[member(kids)]"] * within_kids
        return literal_inverse(share, mu) - in_nests

    return inverse, mu.sum(axis=1) + params["mu[a]"] + params["mu[member(kids)]"] * kids


def test_elasticities_costs_and_merger_prices_match_brute_force():
    data, res = CASE.data(), CASE.fit()
    rows = data.query("market == 3")
    inverse, _ = literal_terms(rows, data, res.params)
    price, share, firm = rows.price.to_numpy(), rows.share.to_numpy(), rows.firm.to_numpy(object)
    assert_allclose(res.mean_utility[rows.index], inverse(share))

    def demand(p):
        return brute.demand_from_inverse(inverse, inverse(share) + res.params["price"] * (p - price))

    slopes = brute.fine_jacobian(demand, price)
    assert_allclose(res.elasticities(3), slopes * price / share[:, None], atol=1e-7)
    cost = price + np.linalg.solve(np.equal.outer(firm, firm) * slopes.T, share)
    assert_allclose(res.costs()[rows.index], cost, rtol=1e-7)
    after = brute.bertrand(demand, cost, np.where(firm == "B", "A", firm), price)
    assert_allclose(res.counterfactual(merge=["A", "B"], markets=[3]).products.price_new, after, rtol=1e-7)


def test_an_entrant_joins_its_nests():
    data, res = CASE.data(), CASE.model().fit(fixed=CASE.truth)
    rows = data.query("market == 1")
    new = pd.concat([rows, rows.iloc[[0]].assign(product="new", xi=0.1, a=2, kids=True)], ignore_index=True)
    after = res.counterfactual(data=new).products
    inverse, _ = literal_terms(new, data, res.params)
    assert_allclose(inverse(after.share_new.to_numpy()), -0.5 - 1.2 * after.price_new + 0.8 * new.x + new.xi, atol=1e-9)


@pytest.mark.parametrize("name", ["gne", "gne-terms", "gne-fractions"])
def test_without_gamma_it_is_gne(name):
    case = BY_NAME[name]
    gne = case.fit()
    instruments = {f"z{k}": z for k, z in enumerate(gne.internals.sample.design.z.T)}
    formula = "share ~ price + x | " + " + ".join(instruments)
    model = br.FIL(formula, case.data().assign(**instruments), proximity="x", degree=1, **case.arguments)
    res = model.fit(steps=1, fixed={"gamma[0]": 0, "gamma[1]": 0})
    for answer in (
        lambda fit: fit.params[gne.params.index],
        lambda fit: fit.bse[gne.params.index],
        lambda fit: fit.costs(),
        lambda fit: fit.consumer_surplus(),
        lambda fit: fit.counterfactual(merge=["A", "B"], markets=[0, 1, 2]).products.price_new,
    ):
        assert_allclose(answer(res), answer(gne), rtol=1e-7)
    sums = br.FIL(case.formula, case.data(), proximity="x", **case.arguments).internals.sample.instruments
    for label, column in gne.internals.sample.instruments.items():
        assert_allclose(sums[label], column)


@pytest.mark.expects("dependent-rows", "restrictions-rejected")
def test_the_constraints_cover_both_as_in_a_general_solver():
    truth = CASE.truth | {"mu[member(kids)]": -0.1, "gamma[half:1]": -0.04, "mu[a]": 0.45}
    data = br.FIL.simulate(CASE.formula, products(40), params=truth, xi="xi", cost="cost", **CASE.arguments)
    model = CASE.model(data, substitutes=True)
    with pytest.warns(br.IdentificationWarning, match=r"mu\[member\(kids\)\] >= 0, R2 .*R3"):
        res = model.fit(steps=1, fixed={"price": -1.2})
    own = list(model.own_names)

    def by_row(theta):
        parts = []
        for _, rows in data.groupby("market"):
            inverse, sums = literal_terms(rows, data, dict(zip(own, theta)))
            parts.append([inverse(rows.share.to_numpy()), sums])
        return np.hstack(parts)

    left = by_row(np.zeros(len(own)))[0]
    deltas, counts = np.stack([by_row(unit) for unit in np.eye(len(own))], axis=2)
    design = model.internals.sample.design
    x = np.column_stack([design.x[:, [0, 2]], left[:, None] - deltas])
    basis = np.linalg.qr(np.column_stack([design.x[:, [0, 2]], design.z])).Q
    slopes, target = basis.T @ x / 10, basis.T @ (left + 1.2 * data.price) / 10
    r2 = np.column_stack([np.zeros((3, 2)), np.eye(3), np.ones(3), np.zeros((3, 2))])
    best = optimize.minimize(
        lambda p: np.sum((slopes @ p - target) ** 2),
        np.zeros(8),
        jac=lambda p: 2 * slopes.T @ (slopes @ p - target),
        method="SLSQP",
        bounds=[(None, None)] * 2 + [(0, None)] * 3 + [(None, None)] + [(0, None)] * 2,
        constraints=[
            optimize.LinearConstraint(np.pad(counts, [(0, 0), (2, 0)]), ub=0.5),
            optimize.LinearConstraint(r2, 0),
        ],
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert_allclose(res.params.drop("price"), best.x, atol=1e-6)


def test_r3_may_bind_in_every_row_without_a_square_matrix_of_rows():
    """As when all markets have the same products. The two kinds of row leave one direction free."""
    rows = np.tile([[0.1, 0.2, 0.7], [0.3, 0.3, 0.4]], (2500, 1))
    constraints = Constraints(rows, np.ones(len(rows)))
    constraints.along(np.zeros(3))  # this imports scipy
    tracemalloc.start()
    directions = constraints.along(np.ones(3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert directions.shape == (3, 1) and peak < 20 * rows.nbytes
    assert_allclose(rows @ directions, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("nests", "mu", "whose"), [("a", 0.7, r"\d+ rows"), ("member(little, outside=1)", 1.1, "the outside good")]
)
def test_r3_counts_the_nests(nests, mu, whose):
    model = CASE.model(CASE.data().eval("little = half / 10"), proximity="sugar", degree=0, nests=nests)
    fixed = LINEAR | {"gamma[0]": 0.04, f"mu[{nests}]": mu}
    with pytest.raises(br.InvalidModelError, match="breaks the constraints"):
        model.fit(fixed=fixed)
    with pytest.warns(br.InvalidModelWarning, match=f"break R3 .* for {whose}"):
        res = model.fit(None, fixed=fixed, constrained=False)
    with pytest.raises(br.InvalidModelError, match="R3 fails"):
        res.costs()


@pytest.mark.expects("constraints-bind")
def test_one_cost_shifter_serves_all_and_cross_validation_keeps_the_nests(tmp_path):
    truth = CASE.truth | {"gamma[sugar:0]": 0.05, "gamma[sugar:1]": 0.0}
    data = br.FIL.simulate(COSTS, products(noise=0.02), params=truth, xi="xi", cost="cost", **CASE.arguments)
    model = CASE.model(data, formula=COSTS, degree=["cv", 1])
    assert model.degree[0] >= 2 and model.degree[1] == 1
    assert model.cross_validation[1] > 5 * model.cross_validation[2]
    res = model.fit()
    shown = ["price", "gamma[half:1]", "mu[a]", "mu[member(kids)]"]
    assert ((res.params - pd.Series(truth))[shown].abs() < 3 * res.bse[shown]).all()
    res.save(tmp_path / "fit")
    loaded = br.load(tmp_path / "fit")
    assert loaded.model.degree == model.degree
    assert_allclose(loaded.costs(), res.costs())


def test_the_mapping_has_each_columns_degree_and_no_nests():
    res = CASE.fit()
    low, middle, high, half = res.params.filter(like="gamma")
    assert_allclose(res.mapping("sugar", points=2).mu, [low + half / 2, high + half / 2])
    assert_allclose(res.mapping("half", points=2).mu, (low + 2 * middle + high) / 4 + np.array([0, half]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"degree": [2]}, "1 degree for 2 proximity columns"),
        ({"degree": [2, 1.5]}, "whole number"),
        ({"degree": {"sugar": 2}}, "whole number"),
        ({"degree": [2, 21]}, "at most 20"),
        ({"nests": "price"}, "nests by price"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(br.BundleRegError, match=message):
        CASE.model(**arguments)


# Which degree the data can bear


@cached()
def three_sizes():
    """Its proximity `half` has three values, so a polynomial of degree 2 can take any value at each."""
    truth = LINEAR | {"gamma[0]": 0.02, "gamma[1]": 0.07}
    return br.FIL.simulate(COSTS, products(noise=0.05), params=truth, xi="xi", cost="cost", proximity="half", degree=1)


def advised(message):
    return literal_eval(re.search(r"`degree=(.*?)`", str(message))[1])


@pytest.mark.expects("constraints-bind")
@pytest.mark.parametrize(
    ("arguments", "degree"),
    [
        ({}, 2),
        ({"formula": "share ~ price + x | w + nest_sums(x, w)"}, 2),
        ({"proximity": ["sugar", "half"], "nests": "a"}, [4, 2]),
        pytest.param({"lasso": True}, 2, marks=pytest.mark.expects("perfect-first-stage")),
        pytest.param({"supply": "cost ~ w"}, 2, marks=pytest.mark.long),
    ],
)
def test_a_refusal_names_a_degree_that_works(arguments, degree):
    arguments = {"formula": COSTS, "data": three_sizes(), "proximity": "half"} | arguments
    with pytest.raises(br.IdentificationError, match="they can a smaller one") as refusal:
        br.FIL(**arguments).fit()
    assert advised(refusal.value) == degree
    assert br.FIL(**arguments, degree=degree).fit(steps=1).params["price"] == pytest.approx(-1.2, abs=0.1)


@pytest.mark.expects("constraints-bind")
def test_cross_validation_stops_at_the_last_degree_that_is_identified():
    model = br.FIL("share ~ price + x | w + nest_sums(x, w)", three_sizes(), proximity="half", degree="cv")
    assert list(model.cross_validation.index) == [0, 1, 2]


def test_no_degree_is_advised_where_none_helps():
    with pytest.raises(br.IdentificationError) as refusal:
        br.FIL(COSTS, three_sizes().eval("alone = product"), proximity="half", nests="alone").fit()
    assert "degree" not in str(refusal.value)


@pytest.mark.expects("constraints-bind")
def test_weak_instruments_name_the_highest_degree_at_which_they_are_strong():
    case = BY_NAME["fil"]
    data = br.FIL.simulate(COSTS, products(40, noise=0.6), params=case.truth, xi="xi", cost="cost", **case.arguments)

    def fit(degree):
        return case.model(data, formula=COSTS, degree=degree).fit()

    with pytest.warns(br.IdentificationWarning, match="They are strong with") as caught:
        fit(12)
    (warning,) = (one.message for one in caught if one.message.code == "weak-instruments")
    degree = warning.remedy.arguments["degree"]
    assert fit(degree).first_stage.conditional_f.min() >= 10
    with pytest.warns(br.IdentificationWarning, match="instruments are weak"):
        fit(degree + 1)


def test_the_command_line_takes_nests_and_degrees(tmp_path, capsys):
    CASE.data().to_csv(tmp_path / "data.csv", index=False)
    degrees = advice.typed(Remedy("model", degree=[2, 1]))
    flags = ["--model", "FIL", "--proximity", "sugar", "half", "--nests", "a", "member(kids)", "--format", "csv"]
    main(["fit", *degrees, str(tmp_path / "data.csv"), CASE.formula, *flags])
    (tmp_path / "out.csv").write_text(capsys.readouterr().out)
    assert_allclose(pd.read_csv(tmp_path / "out.csv").estimate, CASE.fit().params, rtol=1e-6)


@pytest.mark.long
@pytest.mark.expects("constraints-bind")
def test_the_advice_on_orange_juice(reference):
    data = reference("orange_juice")
    best_week = data.groupby(["store", "week"]).units.transform("sum").groupby(data.store).transform("max")
    data["share"] = data.units / (2 * best_week)
    roles = {"market": ["store", "week"], "product": "brand", "absorb": ["brand:store", "week"], "proximity": "ounces"}
    formula = "share ~ price + deal + feature | wholesale"
    with pytest.raises(br.IdentificationError) as refusal:
        br.FIL(formula, data, **roles).fit(cluster="week")
    res = br.FIL(formula, data, degree=advised(refusal.value), **roles).fit(cluster="week")
    assert -6 < res.own_elasticities().median() < -3
