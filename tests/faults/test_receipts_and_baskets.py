"""Receipts as people hold them, rare baskets, a lambda that runs away, and FIL's constraints in many columns."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.families.flexible import family as flexible
from bundlereg.numerics.linear.constrained import Constraints, Picks, least_squares

TRIPS = pd.DataFrame({"trip": range(10), "market": 1})
LINES = pd.DataFrame({"trip": range(3), "product": "a", "quantity": [1, 1, 2], "spend": [1, 1, 1.8]})


def codes(caught):
    return [warning.message.code for warning in caught]


# Receipts


@pytest.mark.parametrize("unit", [0.33, 0.7, 1.1, 0.355])
@pytest.mark.parametrize(("rounding", "units"), [("up", [1, 1, 2]), ("nearest", [1, 1, 1.5])])
def test_quantities_in_single_precision_round_as_they_were_typed(unit, rounding, units, tmp_path):
    lines = LINES.assign(quantity=np.float32(unit * np.array(units)))
    lines.to_stata(tmp_path / "lines.dta", write_index=False)
    for purchases in (lines, tmp_path / "lines.dta"):
        data, bundles = br.baskets(purchases, TRIPS, unit=unit, rounding=rounding)
        assert list(data.share) == [0.2]
        assert list(zip(bundles.bundle, bundles.share)) == [(("a", "a"), 0.1)]


def test_a_return_in_single_precision_cancels_its_purchase():
    returned = pd.DataFrame({"trip": 5, "product": "a", "quantity": [0.1, 0.2, 0.7, -1.0], "spend": [1, 2, 7, -10]})
    for sign in (1, -1):
        lines = pd.concat([LINES, returned.assign(quantity=sign * returned.quantity, spend=sign * returned.spend)])
        with pytest.warns(br.DataWarning) as caught:
            data = br.baskets(lines.astype({"quantity": "float32"}), TRIPS).data
        assert codes(caught) == ["returns-netted"] and list(data.share) == [0.2]


@pytest.mark.parametrize(
    "arguments",
    [
        {"keep": "price"},
        {"keep": "share"},
        {"keep": "trips"},
        {"keep": "market"},
        {"product": "upc", "keep": "product"},
        {"product": "share"},
        {"market": "price"},
        {"group": "bundle"},
    ],
)
def test_no_column_of_the_output_is_overwritten(arguments):
    lines = LINES.assign(upc=7, price=9.0, share=1, trips=1, market=2)
    with pytest.raises(br.DataError, match=r"overwrite|two columns named"):
        br.baskets(lines, TRIPS.assign(price=1, bundle=1), **arguments)


def test_the_roles_of_receipts_serve_in_the_model():
    lines = LINES.assign(each=LINES.spend / LINES.quantity).rename(columns={"product": "upc"}).drop(columns="spend")
    roles = {"product": "upc", "market": "week", "price": "each"}
    for keep in (None, "upc"):
        data, bundles = br.baskets(lines, TRIPS.rename(columns={"market": "week"}), keep=keep, **roles)
        assert list(data.upc) == list(data["product"]) == ["a"]
        assert list(bundles.each) == list(bundles.price) == [1.8]
        model = br.PONL("share ~ 1", data, bundles=bundles, **roles)
        assert np.nanmax(model.internals.family.assortment.pack_price) == 1.8


@pytest.mark.parametrize(("first", "kind"), [(10**17, "float64"), (10**17, object), (10**8, "float32")])
def test_trip_ids_that_floats_cannot_tell_apart_are_refused(first, kind):
    lines, trips = LINES.assign(trip=LINES.trip + first), TRIPS.assign(trip=TRIPS.trip + first)
    assert list(br.baskets(lines, trips).data.share) == [0.2]
    rounded_lines, rounded_trips = (of.assign(trip=of.trip.astype(float).astype(kind)) for of in (lines, trips))
    for tables in ((rounded_lines, trips), (lines, rounded_trips), (rounded_lines, rounded_trips)):
        with pytest.raises(br.DataError, match="ids as floats"):
            br.baskets(*tables)


def test_trip_ids_that_stata_rounded_are_refused(tmp_path):
    trips = pd.DataFrame({"trip": 20_000_000 + np.arange(100), "market": 1})
    pd.DataFrame({"trip": np.float32(trips.trip), "product": "a", "quantity": 1, "spend": 1}).to_stata(
        tmp_path / "a.dta"
    )
    with pytest.raises(br.DataError, match="ids as floats"):
        br.baskets(tmp_path / "a.dta", trips)


@pytest.mark.parametrize(("first", "step"), [(10**12, 1), (10**17, 4096)])
def test_trip_ids_that_floats_tell_apart_are_matched(first, step):
    lines = LINES.assign(trip=(first + step * LINES.trip).astype(float))
    assert list(br.baskets(lines, TRIPS.assign(trip=first + step * TRIPS.trip)).data.share) == [0.2]


def test_long_product_codes_in_floats_warn():
    with pytest.warns(br.DataWarning) as caught:
        br.baskets(LINES.assign(product=np.float32([4900000044, 4900000045, 4900000046])), TRIPS)
    assert codes(caught) == ["rounded-ids"]


@pytest.mark.parametrize("spend", [-0.5, 0.25])
def test_a_coupon_or_a_deposit_warns(spend):
    lines = pd.concat([LINES, LINES.head(1).assign(quantity=0, spend=spend)])
    with pytest.warns(br.DataWarning, match="1 line with a spend but no quantity") as caught:
        data = br.baskets(lines, TRIPS).data
    assert codes(caught) == ["unpriced-purchases"] and list(data.price) == [1]


# A rare basket


@cache
def drinks(bundle=None, price=None):
    data, arguments, _ = br.datasets.simulated("PONL")
    if bundle:
        more = pd.DataFrame({"market": [0], "bundle": bundle, "share": 1e-5, "price": price})
        arguments = arguments | {"bundles": pd.concat([arguments["bundles"], more], ignore_index=True)}
    return br.PONL("share ~ price + C(brand) | hausman_iv", data, **arguments).fit(), data


def test_a_rare_basket_that_drives_a_counterfactual_is_named():
    res = drinks("100*A_cola", 240)[0]
    with pytest.warns(br.DataWarning, match=r"market 0: the share of '100\*A_cola'") as caught:
        res.counterfactual(tax=-0.1, markets=[0, 1])
    assert codes(caught) == ["dominant-basket"]
    assert not res.counterfactual(tax=-0.1, markets=[1, 2]).notes.codes
    assert not res.counterfactual(tax=0.1, markets=0).notes.codes


def test_a_rare_mixed_basket_that_drives_a_prediction_is_named():
    res, data = drinks("70*A_cola + 30*B_cola", np.nan)
    with pytest.warns(br.DataWarning, match=r"market 0: the share of '70\*A_cola \+ 30\*B_cola'") as caught:
        res.predict(data[data.market < 3].iloc[::-1].eval("price = price - 0.1"))
    assert codes(caught) == ["dominant-basket"]


def test_ordinary_baskets_drive_nothing():
    found = drinks()[0].counterfactual(tax=-0.1)
    assert not found.notes.codes
    assert found.effects.percent["quantity", "all"] == pytest.approx(16.7, abs=0.05)


# A lambda that runs away


@cache
def rare_pairs():
    w, x, xi = np.random.default_rng(1).normal(0, 0.5, (3, 480))
    row = np.arange(480)
    data = pd.DataFrame({"market": row // 8, "product": row % 8, "firm": row % 4, "w": w, "x": x, "xi": xi})
    pairs = pd.DataFrame(
        itertools.product(range(60), itertools.combinations(range(8), 2)), columns=["market", "bundle"]
    )
    truth = {"Intercept": -9.5, "price": -1, "x": 1, "lambda": 0.6}
    data = data.assign(price=3 + w + 0.3 * xi)
    data, bundles = br.PONL.simulate("share ~ price + x", data, params=truth, xi="xi", bundles=pairs)
    return br.PONL("share ~ price + x | w", data, bundles=bundles)


@pytest.mark.parametrize("options", [{}, {"steps": 2}, {"cov_type": "bootstrap", "reps": 3}])
def test_a_lambda_that_runs_away_is_stopped_and_marked(options, tmp_path):
    with pytest.warns(br.BundleRegWarning) as caught:
        res = rare_pairs().fit(**options)
    assert "not-converged" in codes(caught)
    res.save(tmp_path / "fit.zip")
    for fit in (res, br.load(tmp_path / "fit.zip")):
        assert not fit.converged and fit.params["lambda"] == 100 and np.isnan(fit.bse["lambda"])
        assert "ran away" in str(br.compare([fit]).summary().tables[0])
    if "steps" not in options:
        assert_allclose(res.iv.params["price"], res.params["price"])


@pytest.mark.parametrize("argument", ["fixed", "start"])
def test_a_huge_lambda_is_refused(argument):
    with pytest.raises(br.InvalidModelError, match="lambda up to 100"):
        rare_pairs().fit(**{argument: {"lambda": 1e9}})


# FIL in many columns


def written_out(constraints):
    """Every pick as a row of its own."""
    groups, rows = constraints.picks.bound.shape
    every = [(np.arange(groups), pick) for pick in itertools.product(range(rows), repeat=groups)]
    matrix = [constraints.picks.matrix[pick].sum(axis=0) for pick in every]
    bound = [constraints.picks.bound[pick].sum() for pick in every]
    return Constraints(np.vstack([constraints.matrix, matrix]), np.append(constraints.bound, bound))


@pytest.mark.parametrize("seed", range(10))
def test_picks_are_all_their_sums(seed):
    generator = np.random.default_rng(seed)
    picks = Picks(generator.normal(size=(4, 3, 6)), generator.uniform(0, 0.2, (4, 3)))
    constraints = Constraints(generator.normal(size=(2, 6)), np.ones(2), picks)
    matrix, target = generator.normal(size=(12, 8)), 3 * generator.normal(size=12)
    found = least_squares(matrix, target, constraints)
    assert_allclose(found, least_squares(matrix, target, written_out(constraints)), atol=1e-8)
    assert constraints.binding(found)[-1]


def shelves(columns, rows):
    generator, names = np.random.default_rng(0), [f"x{k}" for k in range(columns)]
    w, xi, omega = generator.normal(0, 0.5, (3, rows))
    row = np.arange(rows)
    data = pd.DataFrame(generator.uniform(size=(rows, columns)), columns=names)
    data = data.assign(market=row // 8, firm=row % 8, w=w, xi=0.2 * xi, cost=2 + w + 0.2 * omega)
    return br.Logit.simulate("share ~ price", data, params={"Intercept": 1, "price": -1}, xi="xi", cost="cost"), names


def test_eight_columns_fit_within_the_restrictions():
    data, names = shelves(8, 4000)
    with pytest.warns(br.BundleRegWarning) as caught:
        res = br.FIL("share ~ price | w", data, proximity=names).fit()
    assert "constraints-bind" in codes(caught) and res.converged
    least = [min([*res.params.filter(like=f"[{name}:"), *[0] * (name != "x0")]) for name in names]
    assert sum(least) > -1e-9
    assert res.params["price"] == pytest.approx(-1, abs=0.1)


@pytest.mark.expects("constraints-bind", "rough-parametric-draws", "weak-instruments")
@pytest.mark.filterwarnings("ignore::bundlereg.BundleRegWarning")
@pytest.mark.parametrize(
    ("arguments", "options"),
    [({}, {}), ({}, {"fixed": {"gamma[x1:1]": -0.01}}), ({"supply": "cost ~ w"}, {"steps": 1})],
)
def test_one_constraint_gives_the_fit_of_all_the_sums(arguments, options, monkeypatch):
    data, names = shelves(3, 400)

    def fit():
        res = br.FIL("share ~ price | w", data, proximity=names, degree=2, **arguments).fit(**options)
        draws = res.bootstrap(lambda of: of.params, reps=3, kind="parametric").draws
        return res.converged, res.params, draws, res.glance().filter(like="overid").to_numpy(float)

    found, compact = fit(), flexible.restrictions
    monkeypatch.setattr(flexible, "restrictions", lambda *given: written_out(compact(*given)))
    monkeypatch.setattr(flexible.FlexibleFamily, "in_words", lambda *_: [])
    expected = fit()
    assert found[0] and expected[0]
    assert_allclose(found[1], expected[1], atol=1e-6)
    assert_allclose(found[2], expected[2], atol=1e-5)
    assert_allclose(found[3], expected[3], rtol=1e-4, atol=1e-9)
