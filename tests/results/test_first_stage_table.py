"""`first_stage_table()` against linearmodels, and against the F that each fit reports."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME, CASES, PACKS

GNE = BY_NAME["gne"]
F = "F of the instruments"
#: The arguments of `fit`, and those of linearmodels.
ERRORS = {
    "robust": ({}, {"cov_type": "robust"}),
    "HC1": ({"cov_type": "HC1"}, {"cov_type": "robust", "debiased": True}),
    "nonrobust": ({"cov_type": "nonrobust"}, {"cov_type": "unadjusted", "debiased": True}),
    "cluster": ({"cluster": "market"}, {"cov_type": "clustered", "debiased": True}),
    "bootstrap": ({"cov_type": "bootstrap", "reps": 3}, {"cov_type": "clustered", "debiased": True}),
}


@pytest.fixture(scope="module")
def data():
    data = BY_NAME["nested"].data()
    nest = data.groupby(["market", "a"])
    return data.assign(
        within=np.log(data.share / nest.share.transform("sum")),
        count=nest.x.transform("size"),
        rivals=nest.x.transform("sum") - data.x,
        weight=1 + data.sugar / 10,
    )


@pytest.mark.parametrize("kind", ERRORS)
def test_it_equals_linearmodels_with_weights_and_effects(data, kind):
    ours, theirs = ERRORS[kind]
    model = br.GNE("share ~ price + x | w + count + rivals", data, nests="a", absorb="product", weights="weight")
    table = model.fit(**ours).first_stage_table()
    exogenous = pd.concat([data.x, pd.get_dummies(data["product"], dtype=float)], axis=1)
    clusters = {"clusters": data.market} if theirs["cov_type"] == "clustered" else {}
    peer = IV2SLS(data.xi, exogenous, data[["price", "within"]], data[["w", "count", "rivals"]], weights=data.weight)
    first_stage = peer.fit(**theirs, **clusters).first_stage
    rows = ["w", "count", "rivals", "x"]
    assert list(table.params.index) == rows
    for term, column in {"price": "price", "mu[a]": "within"}.items():
        own = first_stage.individual[column]
        assert_allclose(table.params[term], own.params[rows], rtol=1e-8)
        assert_allclose(table.bse[term], own.std_errors[rows], rtol=1e-8)
        assert_allclose(table.statistics[term]["Partial R2"], first_stage.diagnostics["partial.rsquared"][column])
        wald = own.wald_test(np.eye(len(own.params))[-3:]).stat
        rows_left = own.df_resid / len(data) if kind == "robust" else 1  # an F always has the small-sample factor
        assert_allclose(table.statistics[term][F], rows_left * wald / 3, rtol=1e-8)


@pytest.mark.parametrize("case", [*CASES, PACKS], ids=lambda case: case.name)
def test_every_model_shows_the_f_of_its_summary(case):
    res = case.fit()
    if case.name == "bounds":  # the summary's F is not clustered as its bootstrap is
        assert "clustered by market" in str(res.first_stage_table())
        res = res.with_errors(None)
    table = res.first_stage_table()
    assert list(table.params) == list(res.first_stage.index)
    assert_allclose(table.statistics.loc[F].astype(float), res.first_stage.f, rtol=1e-6)
    assert_allclose(table.statistics.loc["Conditional F"].astype(float), res.first_stage.conditional_f, rtol=1e-6)
    assert list(table.params.index[: len(res.instruments)]) == res.instruments
    assert (table.bse > 0).all(axis=None)


def test_a_held_regressor_is_an_excluded_instrument_and_a_held_term_has_no_column():
    res = GNE.model().fit(fixed={"x": 0.8, "mu[a]": 0.3})
    table = res.first_stage_table()
    assert list(table.params) == ["price", "mu[b]", "mu[c]"]
    assert_allclose(table.statistics.loc[F].astype(float), res.first_stage.f)
    for term, own in res.iv.first_stage.individual.items():
        assert_allclose(table.params[term], own.params[table.params.index])


def test_ponls_iv_is_its_last_inner_step_and_has_the_same_first_stage_of_price():
    res = BY_NAME["ponl"].fit()
    model = res.iv.model
    again = IV2SLS(model.dependent.pandas, model.exog.pandas, model.endog.pandas, model.instruments.pandas).fit()
    assert_allclose(again.params[res.params.index], res.params, rtol=1e-8)
    assert_allclose(again.resids, res.resid, atol=1e-7)
    table = res.first_stage_table()
    price = again.first_stage.individual["price"]
    assert_allclose(table.params["price"], price.params[table.params.index], rtol=1e-7)
    assert_allclose(table.bse["price"], price.std_errors[table.params.index], rtol=1e-7)


def test_a_joint_fit_shows_demands_own_equation(data):
    case = BY_NAME["nested"]
    joint = case.model(data, supply="cost ~ w | count").fit().first_stage_table()
    alone = case.fit().first_stage_table()
    assert_allclose(joint.params, alone.params[joint.params.columns], rtol=1e-5)
    assert "demand's equation alone" in str(joint)


def test_compare_takes_it_beside_its_fit():
    res = GNE.fit()
    table = res.first_stage_table()
    both = br.compare({"First": table, "Demand": res}, keep=["price", "w"], stars=True)
    assert list(both.params) == [*(f"First: {term}" for term in res.endogenous), "Demand"]
    assert both.params.loc["w", "First: price"] == table.params.loc["w", "price"]
    assert f"{table.params.loc['w', 'price']:.4f}***" in both.as_text()
    assert list(br.compare([res, table]).params)[:2] == ["(1) GNE", "(2) First stage of price"]
    with pytest.raises(br.DataError, match="Two columns would have the title"):
        br.compare({"A": table, "A: price": res})


def test_a_stored_fit_gives_the_same_table(tmp_path):
    res = BY_NAME["blp"].fit()
    res.save(tmp_path / "fit")
    assert str(br.load(tmp_path / "fit").first_stage_table()) == str(res.first_stage_table())


@pytest.mark.expects("missed-targets")
def test_a_fit_without_a_first_stage_says_why(data):
    with pytest.raises(br.DataError, match="Write instruments after"):
        br.Logit("share ~ price + x", data).fit().first_stage_table()
    calibrated = br.Logit.calibrate("share ~ price", data.query("market == 0").assign(margin=0.3), margins="margin")
    with pytest.raises(br.DataError, match="A calibration has .* no first stage"):
        calibrated.first_stage_table()
    res = GNE.fit()
    with pytest.raises(br.DataError, match="not the estimate"):
        res.at({"price": -1}).first_stage_table()
