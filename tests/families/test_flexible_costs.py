"""FIL's instruments from cost shifters, and the check of fits that use others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.stats import binom

import bundlereg as br
from bundlereg.datasets import monardo
from bundlereg.datasets.monardo import COSTS, SUMS
from tests.cases import BY_NAME, products
from tests.expected import cached

CASE = BY_NAME["fil"]
AT_ODDS = "at odds with how shares answer"


@cached()
def sample(name, seed, markets=100):
    return monardo.DESIGNS[name].sample(seed, markets)


def assert_recovers(res, truth=CASE.truth):
    gap = (res.params - pd.Series(truth)).dropna()
    assert (gap.abs() < 3 * res.bse[gap.index]).all() and abs(gap["price"]) < 0.1


@pytest.mark.expects("constraints-bind", "dependent-rows", "weak-instruments")
def test_the_instruments_match_a_literal_construction():
    data = sample("1(a)", 0, 30)
    u, share = ((data.x - data.x.min()) / np.ptp(data.x)).to_numpy(), data.share.to_numpy()
    market, price = data.market.to_numpy(), data.price.to_numpy()
    pairs = np.equal.outer(market, market) & ~np.eye(len(u), dtype=bool)
    basis = np.array([pairs * binom.pmf(k, 2, 1 - np.abs(u - u[:, None])) for k in range(3)])
    counts, terms = basis.sum(axis=2).T, (basis * np.log(share[:, None] / (share[:, None] + share))).sum(axis=2).T
    controls = np.column_stack([np.vander(u, 4), counts, (basis * (u - u[:, None])).sum(axis=2).T])

    def net(columns, weight=1):
        root = np.sqrt(weight * np.ones(len(u)))
        return columns - controls @ np.linalg.lstsq((controls.T * root).T, (columns.T * root).T, rcond=1e-10)[0]

    w = net(data.w.to_numpy())
    v = w * (w @ price) / (w @ w)
    raw, x = np.column_stack([w, (basis * (v - v[:, None])).sum(axis=2).T]), np.column_stack([price, terms])
    y, q = np.log(share / (1 - np.bincount(market, share)[market])), np.linalg.qr(net(raw))[0]
    first = optimize.minimize(
        lambda p: np.sum((q.T @ (y - x @ p)) ** 2),
        np.zeros(4),
        jac=lambda p: -2 * x.T @ q @ (q.T @ (y - x @ p)),
        method="SLSQP",
        bounds=[(None, None), *[(0, None)] * 3],
        constraints=optimize.LinearConstraint(np.pad(counts, [(0, 0), (1, 0)]), ub=0.999),
        options={"ftol": 1e-14},
    )
    squares = net(y - x @ first.x) ** 2
    size = np.log(squares + 0.01 * np.median(squares))
    weight = np.exp(net(size) - size)
    expected = weight[:, None] * net(raw, weight)
    found = br.FIL(COSTS, data, proximity="x", degree=2).fit().internals.sample.design.z
    assert_allclose(found / found.std(axis=0), expected / expected.std(axis=0), atol=5e-3)  # the first fit has a ridge


def test_the_shifter_gives_way_however_the_formula_is_written():
    fits = [CASE.fit(formula=f"share ~ price + x | {z}") for z in ("w", "w + cost_sums(w)", "cost_sums(w)")]
    for res in fits:
        assert res.instruments == [f"cost_sums(w)[{name}]" for name in ("w", "gamma 0", "gamma 1", "gamma 2")]
        assert_allclose(res.params, fits[0].params)
    assert_recovers(fits[0])


@pytest.mark.expects("missing-values")
@pytest.mark.parametrize("absorb", ["product", "market", ["product", "market"]])
def test_absorbed_effects_with_gaps_in_unequal_markets(absorb):
    data = CASE.data()
    data = data.assign(w=data.w.mask(data.index % 17 == 0), x=data.x.mask(data.index % 29 == 0))
    assert_recovers(CASE.fit(data, formula=COSTS, absorb=absorb))


def test_absorbing_equals_dummies():
    absorbed, dummies = (
        CASE.fit(formula=COSTS, absorb="product"),
        CASE.fit(formula="share ~ price + x + C(product) | w"),
    )
    assert_allclose(absorbed.params, dummies.params[absorbed.params.index], atol=1e-4)


def test_several_shifters_and_proximity_columns():
    rows = products(300).assign(v=lambda rows: np.random.default_rng(1).random(len(rows))).eval("cost = cost + v")
    truth = {"Intercept": -0.5, "price": -1.2, "x": 0.8, "gamma[sugar:0]": 0.01, "gamma[sugar:1]": 0.05}
    truth, options = truth | {"gamma[c:1]": 0.03}, {"proximity": ["sugar", "c"], "degree": 1}
    data = br.FIL.simulate(COSTS, rows, params=truth, xi="xi", cost="cost", **options)
    res = br.FIL(COSTS + " + v", data, **options).fit()
    assert len(res.instruments) == 5 and res.overidentification is not None
    assert_recovers(res, truth)


def test_cross_validation_with_one_shifter():
    model = CASE.model(formula=COSTS, degree="cv")
    assert list(model.cross_validation.index) == list(range(11)) and model.degree > 0
    assert_allclose(model.fit().params, CASE.fit(formula=COSTS, degree=model.degree).params)
    as_written = CASE.model(formula=COSTS + " + I(w^2)", degree="cv")
    assert as_written.degree == 0 and "To try higher degrees" in " ".join(as_written.notes)


def test_the_bootstrap_and_a_merger():
    model = CASE.model(formula=COSTS)
    res, drawn = model.fit(), model.fit("bootstrap", reps=60)
    assert_allclose(drawn.bse[["price", "x"]], res.bse[["price", "x"]], rtol=0.3)
    ours, true = (fit.counterfactual(merge=["A", "B"]).products for fit in (drawn, model.fit(fixed=CASE.truth)))
    assert_allclose((ours.price_new - ours.price).mean(), (true.price_new - true.price).mean(), rtol=0.2)


@pytest.mark.expects("constraints-bind")
def test_shifters_that_cannot_serve_are_reported():
    with pytest.raises(br.IdentificationError, match="given where the products lie"):
        CASE.fit(formula="share ~ price + x | I(sugar^2)")
    with pytest.warns(br.IdentificationWarning, match="itself with the sign reversed"):
        CASE.fit(formula="share ~ price + x | hausman(price)", absorb="product")


@pytest.mark.expects(
    "constraints-bind", "cost-moment-fails", "dependent-rows", "restrictions-rejected", "weak-instruments"
)
@pytest.mark.long
@pytest.mark.expects("inelastic-demand")
def test_costs_track_random_coefficients_where_other_instruments_are_warned_of():
    errors = []
    for data in (sample("1(b)", seed) for seed in range(4)):
        truth = monardo.DESIGNS["1(b)"].truth(data).own_elasticities().mean()
        costs, sums = (br.FIL(formula, data, proximity="x").fit() for formula in (COSTS, SUMS))
        errors.append([res.own_elasticities().mean() / truth - 1 for res in (costs, sums)])
        assert AT_ODDS in " ".join(sums.notes) and AT_ODDS not in " ".join(costs.notes)
    ours, theirs = np.mean(errors, axis=0)
    assert abs(ours) < 0.05 and theirs < -0.3


@pytest.mark.expects("constraints-bind", "restrictions-rejected", "inelastic-demand", "dependent-rows")
def test_the_check_covers_the_lasso_and_names_the_remedy():
    with pytest.warns(br.IdentificationWarning, match=rf"{AT_ODDS} `w`.*\| cost_sums\(w\)"):
        br.FIL(COSTS, monardo.STRESS.sample(1, 40), proximity="x", lasso=True).fit()


def test_cost_sums_are_not_built_from_the_lassos_predictions():
    with pytest.raises(br.IdentificationError, match="redundant lasso.*without the lasso"):
        br.FIL(COSTS, monardo.STRESS.sample(0, 40), proximity="x", lasso=True).fit()


@pytest.mark.expects("dependent-rows", "perfect-first-stage")
@pytest.mark.long
@pytest.mark.parametrize("persistent", [False, True])
def test_the_check_is_quiet_where_fil_is_true(persistent):
    for seed in range(5):
        rows = products(seed=seed)
        if persistent:
            lasting = rows.groupby("product")[["w", "xi"]].transform("first")
            rows = rows.assign(w=rows.w + 3 * lasting.w, xi=rows.xi + 3 * lasting.xi).eval("cost = 1 + 1.5 * w")
        data = br.FIL.simulate(COSTS, rows, params=CASE.truth, xi="xi", cost="cost", **CASE.arguments)
        assert AT_ODDS not in " ".join(CASE.fit(data).notes)
