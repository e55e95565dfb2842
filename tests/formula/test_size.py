"""Formulas that would expand without end are answered or refused before much is made."""

import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest

import bundlereg as br
from bundlereg.formula.language.terms import parse

ROWS = np.arange(1000)
X = [f"x{k}" for k in range(20)]
DATA = pd.DataFrame(np.random.default_rng(0).uniform(0.001, 0.01, (1000, 22)), columns=["share", "price", *X]).assign(
    market=ROWS // 10, product=ROWS % 10, id=ROWS, some=ROWS % 97, few=ROWS % 16, twin=(ROWS + 1) % 16
)


@pytest.mark.parametrize("text", ["(a + b + c + d)**3", "(a:b + c + b:d + a)^5", "(a * b + c)^2:e", "(b + a)**7 - a"])
def test_powers_give_formulaics_terms_in_its_order(text):
    assert list(map(str, parse(text))) == list(map(str, formulaic.Formula(text)))


def test_a_high_power_gives_each_product_once():
    assert list(map(str, parse("(x0 + x1)**30"))) == list(map(str, parse("(x0 + x1)^" + "9" * 30)))
    assert list(map(str, parse("(x0 + x1)**30"))) == ["1", "x0", "x1", "x0:x1"]
    assert len(set(parse(f"({' + '.join(X[:10])})**10"))) == 2**10


def test_a_long_sum_is_read():
    assert len(parse(" + ".join(f"log(x{k})" for k in range(1200)))) == 1201


@pytest.mark.parametrize(
    "terms",
    [
        " * ".join(X),
        f"({' + '.join(X)})^20",
        f"({' + '.join(X[:10])})^10",
        ":".join(f"({a} + {a}_)" for a in X),
        f"(({' + '.join(X[:5])})^5)^30",
        ":".join(f"C({name} > 0.005)" for name in X),
        "C(id):C(market)",
        "C(product):C(market)",
        "C(some):C(market)",
        "C(market):poly(x0, 12)",
        "poly(x0, 30):poly(x1, 30):poly(x2, 30)",
        "poly(x0, 100000)",
        "I(2 * poly(x0, degree=100000, raw=TRUE))",
        "bs(x0, df=100000)",
        "bs(x0, degree=100000)",
        *(f"{name}(x0, 10**9)" for name in ("cr", "cs", "cc", "hashed")),
    ],
)
def test_too_many_columns_are_refused_before_they_are_made(terms):
    br.Logit("share ~ C(few)", DATA)  # so that imports are not measured
    tracemalloc.start()
    try:
        with pytest.raises(br.BundleRegError, match="expands to"):
            br.Logit(f"share ~ price + {terms}", DATA)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("terms", [" * ".join(X), "poly(x0, 100000)", "C(id):C(market)"])
def test_the_other_arguments_are_counted_too(terms):
    for arguments in (
        {"formula": f"share ~ price | {terms}"},
        {"formula": "share ~ price", "random": terms},
        {"formula": "share ~ price", "demographics": {"price": terms}, "agents": DATA},
    ):
        with pytest.raises(br.BundleRegError, match="expands to"):
            br.BLP(data=DATA, **{"random": "price"} | arguments)


@pytest.mark.expects("collinear-regressors", "inelastic-demand")
def test_dummies_that_are_mostly_empty_may_outnumber_the_rows():
    data = DATA.head(200)
    crossed, plain = (br.Logit(f"share ~ price + {terms}", data).fit() for terms in ("C(few):C(twin)", "C(few)"))
    assert crossed.params["price"] == pytest.approx(plain.params["price"])
