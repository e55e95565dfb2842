"""Seeded property tests of the formula reader."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.formula.language import dialects
from bundlereg.notes import Notes
from tests.cases import BY_NAME

DATA = BY_NAME["logit"].data().query("market < 30")
WORDS = ["share", "price", "x", "w", "b", "unit.price", "`a b`", "TRUE", "0", "1", "2.5", "'u'", "é"]
CALLS = ["C(", "I(", "log(", "factor(", "Q(", "poly(", "blp(", "nest_sums(", "hausman("]
PIECES = st.sampled_from([*WORDS, *CALLS, *"~~||++-*/:^.,()[]{}=<&!`'\"#\\ \n", "**", "%in%", "=="])
SCRAPS = st.lists(PIECES, max_size=10).map("".join)


def grow(terms):
    joined = st.tuples(terms, st.sampled_from([*"+++-*/:^|~,", " == "]), terms).map(" ".join)
    return joined | st.tuples(st.sampled_from([*CALLS, "("]), terms).map("{0[0]}{0[1]})".format)


NEARLY_VALID = st.recursive(st.sampled_from([*WORDS, "."]), grow, max_leaves=6).map("share ~ {}".format)


@pytest.mark.long
@settings(max_examples=1000)
@given(st.text(max_size=20) | SCRAPS | SCRAPS.map("share ~ x + {}".format) | NEARLY_VALID)
def test_any_text_gives_a_specification_or_a_formula_error(text):
    with contextlib.suppress(br.FormulaError):
        assert isinstance(dialects.read(text, "price", list(DATA), Notes.quiet()), dialects.Specification)


# What a formula drawn at random may well deserve, since the draws differ between versions of hypothesis.
@pytest.mark.expects("collinear-regressors", "instrument-from-price", "logical-interaction", "missing-values")
@pytest.mark.expects("extreme-elasticities", "inelastic-demand", "j-rejects")
@pytest.mark.expects("nothing-endogenous", "power-in-formula", "summed-argument")
@pytest.mark.expects("dependent-rows", "perfect-first-stage", "rising-demand", "weak-instruments")
@pytest.mark.long
@settings(max_examples=300)
@given(NEARLY_VALID)
def test_a_model_fits_or_gives_one_of_our_errors(text):
    with contextlib.suppress(br.BundleRegError):
        assert br.Logit(text, DATA).fit().params.notna().all()


def some(*terms, least=0):
    return st.lists(st.sampled_from(terms), min_size=least, unique=True)


@pytest.mark.expects("extreme-elasticities", "inelastic-demand", "j-rejects")
@pytest.mark.expects("dependent-rows", "logical-interaction", "rising-demand", "weak-instruments")
@pytest.mark.long
@settings(max_examples=40)
@given(
    some("x", "C(b)", "I(x^2)", "x:kids", "log(1 + c)", least=1),
    some("price", "log(price)", "price:x", least=1),
    st.permutations(["w", "sugar", "I(w^2)", "w:x", "blp(x)"]),
    st.sampled_from([None, "firm"]),
    st.sampled_from(["+", " + ", "  +\n"]),
)
def test_the_four_forms_give_the_same_fit(exogenous, endogenous, excluded, absorb, plus):
    x, p, z = map(plus.join, (exogenous, endogenous, excluded))
    expected = br.Logit(f"share ~ {p}{plus}{x} | {z}", DATA, absorb=absorb).fit().tidy()
    for formula, effects in [
        (f"share ~ {x}{plus}{p} | {x}{plus}{z}", absorb),
        (f"share ~ {x} | {absorb or 0} | {p} ~ {z}", None),
        (f"share ~ {x}{plus}[{p} ~ {z}]", absorb),
    ]:
        found = br.Logit(formula, DATA, absorb=effects).fit().tidy().set_index("term").loc[expected.term]
        assert_allclose(found[["estimate", "std.error"]], expected[["estimate", "std.error"]], rtol=1e-6)
