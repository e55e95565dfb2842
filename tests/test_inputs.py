"""Bad and untidy input, on every model."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import CASES

pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def changed(case, column, value, rows=(4,)):
    data = case.data()
    data[column] = (
        data[column].astype(object if isinstance(value, str) else data[column].dtype).mask(data.index.isin(rows), value)
    )
    return data


def with_term(case, term):
    return f"share ~ {case.regressors} + {term} | {case.instruments}"


def test_negative_and_missing_shares(case):
    with pytest.raises(br.DataError, match=r"negative in 1 row \(first at index 4\)"):
        case.model(changed(case, "share", -0.1))
    with pytest.raises(br.DataError, match="`share` is missing"):
        case.model(changed(case, "share", np.nan))


def test_shares_in_percent(case):
    data = case.data()
    with pytest.raises(br.DataError, match=r"of 150 markets?.*Divide sales by the number of potential consumers"):
        case.model(data.assign(share=100 * data.share))


def test_a_zero_share_is_never_patched(case):
    if case.allows_zeros:
        assert case.fit(changed(case, "share", 0.0)).converged
    else:
        with pytest.raises(br.DataError, match="not on sale, drop the row.*ZeroShareBounds"):
            case.model(changed(case, "share", 0.0))


def test_zero_sales_at_price_zero(case):
    data = changed(case, "share", 0.0)
    with pytest.raises(br.DataError, match="needs imputing"):
        case.model(data.assign(price=data.price.where(data.share > 0, 0)))


def test_missing_market(case):
    with pytest.raises(br.DataError, match="market column 'market' is missing in 1 row"):
        case.model(changed(case, "market", np.nan))


def test_blank_and_padded_labels(case):
    with pytest.raises(br.DataError, match="product column 'product' is missing in 1 row"):
        case.model(changed(case, "product", " "))
    with pytest.raises(br.DataError, match="differ only in spaces"):
        case.model(changed(case, "product", "p01 "))


def test_one_unreadable_number_is_shown(case):
    with pytest.raises(br.DataError, match=r"'1,99' in 1 row \(first at index 4\)"):
        case.model(changed(case, "price", "1,99"))


def test_a_row_with_a_gap_leaves_the_regression_but_not_its_market(case):
    data = case.data()
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    gappy = data.assign(y=data.y.mask(data.index.isin([4, 40])))
    with pytest.warns(br.DataWarning, match="2 rows with missing values"):
        model = case.model(gappy, with_term(case, "center(y)"))
    fixed = case.truth | {"center(y)": 0}
    res, whole = model.fit(None, fixed=fixed), case.model(data, with_term(case, "center(y)")).fit(None, fixed=fixed)
    assert res.nobs == len(data) - 2 == len(res.resid)
    assert "2 rows with missing values" in " ".join(res.notes)
    first, second = (fit.counterfactual(merge=["A", "B"], markets=[0]).products for fit in (res, whole))
    assert_allclose(first.price_new, second.price_new, rtol=1e-9)
    with pytest.raises(br.DataError, match="`y` in 2 rows"):
        case.model(gappy, with_term(case, "y"), missing="raise")


def test_an_infinite_term_is_named(case):
    with pytest.raises(br.DataError, match=r"`log\(sugar\)` is infinite"):
        case.model(formula=with_term(case, "log(sugar)"))


@pytest.mark.parametrize("style", ["{:.2f}", "${:.2f}", "1,{:.0f}9"])
def test_numbers_stored_as_text(case, style):
    data = case.data()
    with pytest.raises(br.DataError, match="'text' holds numbers stored as text"):
        case.model(data.assign(text=data.cost.map(style.format)), with_term(case, "text"))


def test_repeated_product_and_varying_size(case):
    data = case.data()
    with pytest.raises(br.DataError, match="more than once in a market"):
        case.model(pd.concat([data, data.iloc[[0]]]))
    with pytest.raises(br.DataError, match="'people' varies within 1 of 150 markets"):
        case.model(data.assign(people=1000 + (data.index == 1)), size="people")


def test_polars_and_arrow_frames(case):
    data = case.data()
    for other in (pl.from_pandas(data), data.convert_dtypes(dtype_backend="pyarrow")):
        assert_allclose(case.fit(other).params, case.fit().params, atol=1e-9)


def test_misspellings_get_the_nearest_name(case):
    res = case.fit()
    attempts = {
        "sugar": lambda: case.model(formula=with_term(case, "sugr")),
        "market": lambda: case.model(market="markt"),
        "product": lambda: case.model(absorb="prodct"),
        "price": lambda: case.model().fit(fixed={"prise": -1}),
        "A": lambda: res.counterfactual(merge=["a", "B"]),
        "cost": lambda: res.counterfactual(tax="cots"),
    }
    for name, attempt in attempts.items():
        with pytest.raises(br.BundleRegError, match=f"Did you mean '{name}'"):
            attempt()
    with pytest.raises(br.DataError, match="no market '3'. Did you mean 3"):
        res.elasticities("3")


def test_too_few_instruments(case):
    model = case.model(formula=f"share ~ {case.regressors} | I(2 * x)")
    with pytest.raises(br.IdentificationError, match=r"endogenous terms? \(price.*0 usable instruments.*I\(2 \* x\)"):
        model.fit(**case.options)


def test_a_collinear_regressor_is_dropped_by_name(case):
    with pytest.warns(br.DataWarning, match=r"collinear.*I\(2 \* x\)"):
        res = case.model(formula=with_term(case, "I(2 * x)")).fit(**case.options)
    assert "I(2 * x)" not in res.params
    assert_allclose(res.params, case.fit().params, atol=case.collinear_tolerance)


def test_a_swallowed_price_is_an_error(case):
    data = case.data()
    with pytest.raises(br.IdentificationError, match="price term price is collinear"):
        case.fit(data.assign(price=1.0 + data.a), absorb="a")


def test_upward_sloping_demand_is_reported_and_then_refused(case):
    with pytest.warns(br.InvalidModelWarning, match="does not fall with price"):
        res = case.model().fit(None, fixed=case.truth | {"price": 0.5})
    assert res.params["price"] == 0.5
    for question in (res.costs, res.counterfactual, res.consumer_surplus):
        with pytest.raises(br.InvalidModelError):
            question()


@pytest.mark.expects("negative-prices", "inelastic-demand")
def test_negative_costs_are_counted(case):
    data = case.data()
    res = case.model(data.assign(price=data.price - 1.5)).fit(None, fixed=case.truth)
    with pytest.warns(br.InvalidModelWarning, match="recovered costs are negative") as caught:
        costs = res.costs()
    assert str(caught[0].message).startswith(f"{(costs < 0).sum():,} of")
    assert caught[0].filename == __file__
    assert str(caught[0].message) in res.notes


def test_without_firms_only_supply_refuses(case):
    res = case.model(case.data().drop(columns="firm"), f"share ~ {case.regressors}").fit(None, fixed=case.truth)
    assert (res.own_elasticities() < 0).all()
    with pytest.raises(br.DataError, match="`firm=`"):
        res.costs()


def test_surplus_needs_one_price_slope(case):
    model = case.model(formula=with_term(case, "price:C(b)"))
    res = model.fit(None, fixed=case.truth | {"price:C(b)[T.v]": -0.1})
    with pytest.raises(br.InvalidModelError, match="one slope"):
        res.consumer_surplus()
    found = res.counterfactual(merge=["A", "B"], markets=[3])
    assert found.markets.consumer_surplus_new.isna().all() and found.markets.converged.all()
    assert "Consumer surplus is missing" in " ".join(found.notes)


def test_a_new_level_is_never_the_base_level(case):
    data = case.data().assign(colour=lambda frame: np.where(frame.sugar > 12, "red", "blue"))
    new = data.assign(colour=data.colour.mask(data.index == 0, "green"))
    for model in (case.model(data, with_term(case, "C(colour)")), case.model(data, absorb="colour")):
        with pytest.raises(br.DataError, match="new levels.*green"):
            model.fit(**case.options).predict(new)


def test_a_huge_dummy_expansion_is_refused_at_once(case):
    with pytest.raises(br.DataError, match="limit for one array is 4 GB.*absorb="):
        case.model(formula=with_term(case, "C(w):C(x)"))
