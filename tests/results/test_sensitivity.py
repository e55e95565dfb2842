"""Each row of `sensitivity` is the fit that a user would make by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.notes import silenced
from tests.cases import BUDGET, BY_NAME, CASES, PACKS

LOGIT = BY_NAME["logit"]
FORMULA = "share ~ price + x | w + I(w^2) + blp(x)"


def params(res):
    return res.params


def everything(res):
    return pd.concat([res.params, res.bse.add_prefix("error of "), pd.Series({"markup": res.markups().mean()})])


def assert_row(table, label, expected):
    assert_allclose(table.loc[label, expected.index].astype(float), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("case", [*CASES, BUDGET, PACKS], ids=lambda case: case.name)
def test_every_model_is_fitted_again_as_it_was(case):
    with silenced():
        res = case.fit()
        table = res.sensitivity(params, market_size=2, variants={"Same": {}})
    assert_row(table, "Same", res.params)
    assert table.loc["Market size times 2", res.params.index].notna().all()


@pytest.mark.expects("j-rejects")
@pytest.mark.parametrize("left", ["share", "I(units / trips)"])
def test_a_market_size_keeps_the_sales(left):
    data = LOGIT.data().assign(trips=1000.5).eval("units = share * trips")
    res = br.Logit(FORMULA.replace("share", left), data, size="trips").fit()

    def figures(fit):
        sold = fit.counterfactual(data=data, markets=[0]).effects.loc[("quantity", "all")]
        return {**fit.params, "sold": sold["before"], "sold again": sold["after"]}

    by_hand = br.Logit(FORMULA, data.assign(share=data.share / 3)).fit().params
    sold = data.units[data.market == 0].sum()
    expected = pd.Series({**by_hand, "sold": sold, "sold again": sold})
    assert_row(res.sensitivity(figures, market_size=[3]), "Market size times 3", expected)


@pytest.mark.long
def test_a_market_size_divides_the_baskets_shares_too():
    data = PACKS.data()
    bundles = PACKS.tables(data)["bundles"]
    with silenced():
        by_hand = PACKS.fit(data.assign(share=data.share / 2), bundles=bundles.assign(share=bundles.share / 2))
        assert_row(PACKS.fit().sensitivity(params, market_size=2), "Market size times 2", by_hand.params)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_variant_keeps_every_other_option(is_stored, tmp_path):
    data = LOGIT.data()

    def fit(subset="market < 120", absorb="product", fixed=()):
        model = br.Logit(FORMULA, data, subset=subset, absorb=absorb)
        res = model.fit(cluster=data.market.rename("week"), steps=2, fixed={"x": 0.8, **dict(fixed)})
        return res.assuming(game="cournot", costs=data.cost.where(data.firm == "A"))

    res = fit()
    if is_stored:
        res.save(tmp_path / "fit.zip")
        res = br.load(tmp_path / "fit.zip")
    variants = {"Fewer": {"subset": "market < 90"}, "Effects": {"absorb": ["product", "c"]}}
    table = res.sensitivity(everything, fixed={"price": [-1]}, variants=variants)
    assert list(table.index) == ["As fitted", "price = -1", "Fewer", "Effects"]
    assert_row(table, "As fitted", everything(res))
    assert_row(table, "price = -1", everything(fit(fixed={"price": -1})))
    for label, changes in variants.items():
        assert_row(table, label, everything(fit(**changes)))


def test_optimal_instruments_are_made_again():
    def fit(**arguments):
        return br.Logit(FORMULA, LOGIT.data(), **arguments).fit().with_optimal_instruments().fit()

    assert_row(fit().sensitivity(params, variants={"Effects": {"absorb": "c"}}), "Effects", fit(absorb="c").params)


def test_a_formula_keeps_the_values_that_it_borrowed():
    def fit(rate):
        return br.Logit("share ~ price + I(x * rate) | w", LOGIT.data()).fit()

    rate = 100  # noqa: F841
    assert_row(fit(2).sensitivity(params, variants={"Same": {}}), "Same", fit(2).params)


def test_a_failure_is_a_row_and_a_warning_is_named():
    variants = {"Weak": {"formula": "share ~ price + x | sugar"}, "Other": {"formula": "share ~ log(price) | w"}}
    with pytest.warns(br.DataWarning, match="1 variant failed: Market size times 0.01"):
        table = LOGIT.fit().sensitivity(params, market_size=0.01, variants=variants)
    assert "sum to" in table.note["Market size times 0.01"] and np.isnan(table.price["Market size times 0.01"])
    assert "weak-instruments" in table.note["Weak"] and table.note["As fitted"] == ""
    assert list(table["log(price)"].notna()) == [False, False, False, True] and table.columns[-1] == "note"
    ax = table.plot("price")
    assert [text.get_text() for text in ax.texts] == ["failed"]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(table.index)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Say what to vary"),
        ({"market_size": [0]}, "positive factors"),
        ({"fixed": {"prise": [-1]}}, "Did you mean 'price'"),
        ({"fixed": [-1]}, "takes a dictionary"),
        ({"variants": {"absorb": "firm"}}, "takes a dictionary"),
        ({"variants": {"A": {"absorbs": "firm"}}}, "absorb"),
        ({"variants": {"As fitted": {}}}, "Two rows"),
    ],
)
def test_a_bad_call_is_refused_before_any_fit(arguments, message):
    with pytest.raises(br.BundleRegError, match=message):
        LOGIT.fit().sensitivity(params, **arguments)


def test_by_default_it_shows_price_and_the_economics():
    table = LOGIT.fit().sensitivity(market_size=2)
    assert_row(table, "As fitted", pd.concat([LOGIT.fit().params[["price"]], LOGIT.fit().economics()]))
    assert table["median outside diversion"].is_monotonic_increasing
    assert table.plot().get_xlabel() == "median own elasticity"


def test_a_calibration_is_refused():
    market = pd.DataFrame({"firm": list("AB"), "price": 10.0, "share": 0.2, "margin": 0.4})
    with pytest.raises(br.DataError, match="call `calibrate`"):
        br.Logit.calibrate("share ~ price", market, margins="margin").sensitivity(market_size=2)


def test_the_statistics_warnings_name_their_variant_and_join_its_note():
    def figures(fit):
        rise = fit.counterfactual(merge=["A", "B"], markets=[0]).effects.percent.iloc[0]
        return {"rise": rise, "margin": fit.markups().median()}

    with pytest.warns(br.InvalidModelWarning) as caught:
        table = LOGIT.fit().sensitivity(figures, fixed={"price": [-0.1]}, market_size=2)
    for warning in caught:
        assert warning.message.code == "negative-costs" and warning.filename == __file__
        assert str(warning.message).startswith("In the row 'price = -0.1': ")
    assert list(table.note.str.contains("negative-costs")) == [False, False, True]
