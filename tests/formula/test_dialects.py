import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME


@pytest.fixture
def data():
    return BY_NAME["logit"].data()


@pytest.mark.parametrize(
    "formula",
    [
        "share ~ price + x + C(b) | w + sugar + x + C(b)",
        "share ~ price + x + factor(b) | . - price + w + sugar",
        "share ~ x + C(b) | price ~ w + sugar",
        "share ~ x + C(b) | 0 | price ~ w + sugar",
        "share ~ x + [price ~ w + sugar] + C(b)",
        "I(2 * share / 2) ~ 1 + C(b) + x +\n price | w + sugar",
    ],
)
def test_every_form_gives_the_same_fit(data, formula):
    expected, res = br.Logit("share ~ price + x + C(b) | w + sugar", data).fit(), br.Logit(formula, data).fit()
    assert_allclose(res.params[expected.params.index], expected.params, rtol=1e-10)
    assert (res.endogenous, res.instruments) == (["price"], ["w", "sugar"])


def test_fixest_effects_are_absorbed(data):
    res = br.Logit("share ~ x | product + b^c | price ~ w", data).fit()
    assert_allclose(res.params, br.Logit("share ~ price + x | w", data, absorb=["product", "b:c"]).fit().params)
    assert list(res.params.index) == ["price", "x"]


@pytest.mark.expects("weak-instruments", "j-rejects")
def test_which_terms_are_endogenous(data):
    short = br.Logit("share ~ log(price) + price:x + x | w + w:x + sugar", data).fit()
    assert short.endogenous == ["log(price)", "price:x"]
    assert br.Logit("share ~ price + sugar + x | w + c + x", data).fit().endogenous == ["price", "sugar"]
    assert br.Logit("share ~ price + x", data).fit().endogenous == []
    assert "Intercept" not in br.Logit("share ~ x + [price ~ w] - 1", data).fit().params
    with pytest.warns(br.IdentificationWarning, match="No term is endogenous"):
        br.Logit("share ~ cost + x | w", data).fit()


def test_three_parts_are_refused_with_both_rewrites(data):
    with pytest.raises(br.FormulaError, match=r"share ~ x \+ \[price ~ w\].*share ~ x \| price \| price ~ w"):
        br.Logit("share ~ x | price | w", data)


@pytest.mark.parametrize(
    "formula",
    ["", "share", "~ x", "share ~", "share ~ x |", "share ~ (x", "share ~ x + [price]", "share ~ x | 1", "b ~ x",
     "share ~ lgo(x)", "share ~ blp(x)", "share ~ price | log(blp(x))", "share ~ price | nest_sums(x)", "share ~ x x",
     "share ~ price + [price ~ w]", "share ~ price | blp(x, kind=2)", "share ~ [price ~ w] | b", "0.1 ~ x"],
)  # fmt: skip
def test_malformed_formulas(data, formula):
    with pytest.raises(br.FormulaError):
        br.Logit(formula, data)


def test_r_and_patsy_spellings(data):
    data = data.assign(**{"unit.price": data.price, "a b": data.x, "class": data.c, "C": data.w}).drop(columns="price")
    formula = "share ~ unit.price + I(`a b`^2) + Q('a b') + I(kids == TRUE) + factor(class) | C + sqrt(sugar)"
    res = br.Logit(formula.replace("| C", "| w"), data, price="unit.price").fit()
    plain = data.assign(price=data["unit.price"], square=data.x**2, root=data.sugar**0.5)
    expected = br.Logit("share ~ price + square + x + kids + C(c) | w + root", plain).fit()
    assert_allclose(res.params, expected.params, rtol=1e-9)
    assert_allclose(res.own_elasticities(), expected.own_elasticities(), rtol=1e-9)
    with pytest.warns(br.DataWarning, match=r"Write `I\(x\^2\)`"):
        br.Logit("share ~ x^2", data)


def test_designs_span_what_patsy_builds(data):
    terms = "C(b, Treatment('v')) * x + C(c, Sum) + Q('sugar') + center(w):C(a) + standardize(cost)"
    design = br.Logit(f"share ~ {terms}", data).internals.sample.design
    expected = np.asarray(patsy.dmatrix(terms, data))
    assert design.x.shape == expected.shape
    assert_allclose(design.x @ np.linalg.lstsq(design.x, expected)[0], expected, atol=1e-9)


def test_the_callers_names_survive_replay_and_pickling(data):
    def fit():
        shift, curve = 0.5, lambda values: np.log(values)  # noqa: F841
        return br.Logit("share ~ curve(price + shift) + x | w", data).fit()

    res = pickle.loads(pickle.dumps(fit()))
    slope = res.params["curve(price + shift)"] / (data.price + 0.5)
    assert_allclose(res.own_elasticities(), slope * data.price * (1 - data.share), rtol=1e-9)


@pytest.mark.expects("inelastic-demand")
@pytest.mark.parametrize(
    ("terms", "slope"),
    [
        ("log(price)", lambda b, d: b.iloc[1] / d.price),
        ("price:C(b)", lambda b, d: np.where(d.b == "u", b.iloc[1], b.iloc[2])),
        ("I(price / (1 + sugar))", lambda b, d: b.iloc[1] / (1 + d.sugar)),
        ("price + I(price^2)", lambda b, d: b.iloc[1] + 2 * b.iloc[2] * d.price),
        ("scale(price)", lambda b, d: b.iloc[1] / d.price.std()),
        ("price:sqrt(price)", lambda b, d: b.iloc[1] * 1.5 * d.price**0.5),
    ],
)
def test_price_derivatives(data, terms, slope):
    res = br.Logit(f"share ~ {terms}", data).fit()
    assert_allclose(res.own_elasticities(), slope(res.params, data) * data.price * (1 - data.share), rtol=1e-9)


@pytest.mark.parametrize(
    "term", ["I(price - price.mean())", "I(price / price.max())", "I(price > 3)", "np.round(price)"]
)
def test_price_terms_without_a_derivative_are_refused(data, term):
    res = br.Logit(f"share ~ {term} + x", data).fit()
    with pytest.raises(br.FormulaError, match="other rows|no derivative"):
        res.own_elasticities()


def test_without_a_price_term_only_price_questions_refuse(data):
    res = br.Logit("share ~ x", data.drop(columns=["price", "product"])).fit()
    assert_allclose(res.predict(), data.share)
    with pytest.raises(br.DataError, match="no term of the formula involves 'price'"):
        res.own_elasticities()


def test_small_integer_types_do_not_overflow(data):
    res = br.Logit("share ~ I(sugar^3)", data.astype({"sugar": "int8"})).fit()
    pd.testing.assert_series_equal(res.params, br.Logit("share ~ I(sugar^3)", data).fit().params)


@pytest.mark.expects("logical-interaction")
def test_logic_has_rs_precedence(data):
    design = br.Logit(
        "share ~ 0 + I(kids & x > 0) + I(!kids | a != 2) + log(1 + (a == 1 and not kids))", data
    ).internals.sample.design
    expected = [data.kids & (data.x > 0), ~data.kids | (data.a != 2), np.log(2) * ((data.a == 1) & ~data.kids)]
    assert_allclose(design.x, np.column_stack(expected))
    with pytest.raises(br.FormulaError, match="adds true/false values"):
        br.Logit("share ~ I(kids + (x > 0))", data)
