"""The Rivers-Vuong test by moments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bundlereg as br
from bundlereg.notes import silenced
from tests.cases import BY_NAME
from tests.designs import rival_nests
from tests.expected import cached

Z = ["w", "nest_size", "nest_x", "v"]


@cached()
def markets():
    data = rival_nests.sample(0, markets=80)
    return data.assign(v=data.w**2, weight=1 + data.c + data.market % 3, city=data.market // 2, period=data.market % 40)


def nested(nests, instruments="w + nest_size + nest_x", data=None, terms="price + x", options=None, **arguments):
    formula = f"share ~ {terms} | {instruments}" if instruments else f"share ~ {terms}"
    with silenced():  # many of these fits are false models, or poorly instrumented
        return br.NestedLogit(formula, markets() if data is None else data, nests=nests, **arguments).fit(
            **options or {}
        )


def by_moments(first, second):
    return br.rivers_vuong(first, second, criterion="moments", reps=2)


def statistic(residuals, z, cluster):
    """The formula as it is written, from each model's xi at its minimum."""
    rows = len(z)
    z = z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / rows)).T
    q, u = [], []
    for xi in residuals:
        g = z.T @ xi / rows
        f = z @ g
        q.append(g @ g)
        u.append(2 * f * xi - f**2 - g @ g)
    totals = pd.Series(u[0] - u[1]).groupby(np.asarray(cluster)).sum()
    return rows * (q[0] - q[1]) / np.sqrt(np.sum(totals**2))


def literal(effects=None, weights=None, cluster="market", subset="x == x", rho=(None, None)):
    """The nests `a` against `all`, by 2SLS with dummies."""
    data = markets()
    y = np.log(data.share / (1 - data.groupby("market").share.transform("sum")))
    used = data.eval(subset).to_numpy()
    root = np.sqrt(data[weights].to_numpy(float))[used, None] if weights else 1.0
    exogenous = pd.get_dummies(data[effects or "all"], dtype=float).assign(x=data.x)
    z = root * np.column_stack([exogenous, data[Z]])[used]
    residuals = []
    for nests, held in zip(["a", "all"], rho):
        within = np.log(data.share / data.groupby(["market", nests]).share.transform("sum"))
        x = root * np.column_stack([exogenous, data.price, *[within] * (held is None)])[used]
        left = (root * (y - (held or 0) * within).to_numpy()[used, None])[:, 0]
        residuals.append(left - x @ np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], left)[0])
    return statistic(residuals, z, data[cluster][used])


HELD = {"options": {"fixed": {"rho[all]": 0.3}}}
DUMMIES = {"terms": "price + x + C(product)"}
EVERYTHING = {"absorb": "product", "weights": "weight", "subset": "x > -1", "options": {"cluster": "city", "steps": 2}}


@pytest.mark.expects("criteria-disagree")
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({}, {}, {}),
        ({"options": {"method": "liml"}}, HELD, {"rho": (None, 0.3)}),
        ({"absorb": "product"}, DUMMIES, {"effects": "product"}),
        ({"absorb": "product"}, {}, {"effects": "product"}),
        ({}, DUMMIES, {"effects": "product"}),
        (EVERYTHING, EVERYTHING, {"effects": "product", "weights": "weight", "subset": "x > -1", "cluster": "city"}),
    ],
    ids=["plain", "held", "dummies and absorbed", "effects in one", "dummies in one", "everything"],
)
def test_the_statistic_is_the_formulas_on_both_fits_instruments(first, second, expected):
    shuffled = markets().sample(frac=1, random_state=0)
    fits = nested("a", "w + nest_x", **first), nested("all", "v + nest_size", shuffled, **second)
    found = by_moments(*fits)
    assert found.statistic == pytest.approx(literal(**expected), rel=1e-7)
    assert by_moments(*fits[::-1]).statistic == pytest.approx(-found.statistic)
    assert ("differ in their effects" in " ".join(found.notes)) == ("effects" in expected and {} in (first, second))
    assert "different-instruments" not in found.notes.codes
    assert ("counts all rows alike" in " ".join(found.notes)) == ("weights" in expected)


@pytest.mark.long
@pytest.mark.expects("criteria-disagree", "nested-models")
@pytest.mark.parametrize("name", ["blp", "ponl"])
def test_a_model_that_is_not_linear_is_taken_to_its_minimum(name):
    """Here xi comes from fits with the model's own parameters held, and a general solver finds the minimum."""
    case = BY_NAME[name]
    res = case.fit()
    sample = res.internals.sample
    used = sample.design.used
    z = np.column_stack([sample.design.columns(sample.design.exogenous_names), sample.design.z[used]])
    basis = np.linalg.qr(z).Q
    own = list(res.model.own_names)

    def xi(theta):
        return res.model.fit(None, fixed=dict(zip(own, theta))).resid.dropna().to_numpy()

    best = optimize.least_squares(lambda theta: basis.T @ xi(theta), res.params[own], diff_step=1e-5)
    other = res.model.fit(None, fixed=dict(0.9 * res.params[own]))
    residuals = [xi(best.x), other.resid.dropna().to_numpy()]
    expected = statistic(residuals, z, sample.table.markets.codes[used])
    assert by_moments(res, other).statistic == pytest.approx(expected, rel=1e-3)


def test_the_rmse_favours_a_false_model_and_the_test_says_so():
    data = rival_nests.sample(1)
    fits = [br.NestedLogit(rival_nests.SHARED, data, nests=nests).fit(None) for nests in ("a", "all")]
    with pytest.warns(br.IdentificationWarning, match=r"RMSE favours \(2\) NestedLogit, but the moments favour \(1\)"):
        found = br.rivers_vuong(*fits, reps=20)
    assert found.criterion == "rmse" and found.statistic > 2 > -2 > found.criteria.statistic["moments"]
    assert f"{found.criteria.statistic['moments']:.3f}" in str(found.summary())


@pytest.mark.expects("different-instruments", "nested-models")
@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({"instruments": "w + nest_x"}, {"instruments": "w + nest_x"}, "none to spare"),
        ({}, {"instruments": ""}, r"Fit \(2\) has no instruments"),
        ({}, {"instruments": "price + x + nest_x + nest_size"}, "takes price as exogenous"),
        ({}, {"weights": "weight"}, "weigh the rows differently"),
        ({"absorb": "market"}, {}, "regression is an identity"),
        ({"absorb": "product"}, {"nests": "a"}, "the two are one model"),
        ({"absorb": "period"}, {"instruments": "hausman(price, by=period) + nest_x"}, "other markets' prices"),
        ({"supply": "cost ~ w"}, {}, "demand's instruments alone"),
    ],
)
def test_without_moments_the_papers_test_stands_alone(first, second, reason):
    fits = nested("a", **first), nested(**{"nests": "all"} | second)
    found = br.rivers_vuong(*fits, reps=2)
    assert list(found.criteria.index) == ["rmse"] and "moments cannot be compared" in str(found.summary())
    with pytest.raises(br.IdentificationError, match=reason):
        by_moments(*fits)


@pytest.mark.expects("criteria-disagree")
def test_a_fits_constraints_hold_in_the_test():
    data = rival_nests.sample(0, nests=None, markets=80)
    data = br.NestedLogit.simulate(
        "share ~ price + x", data, params=rival_nests.LINEAR | {"rho[a]": -0.4}, xi="xi", nests="a"
    )
    rival = nested("b", data=data)
    free, constrained, held = (
        by_moments(nested("a", data=data, options=options), rival).statistic
        for options in ({}, {"constrained": True}, {"fixed": {"rho[a]": 0}})
    )
    assert_allclose(constrained, held)
    assert free < constrained - 1


def test_an_unknown_criterion_is_refused():
    res = BY_NAME["nested"].fit()
    with pytest.raises(br.DataError, match="'rmse', 'moments'"):
        br.rivers_vuong(res, res, criterion="gmm")
