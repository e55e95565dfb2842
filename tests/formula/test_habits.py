"""What users of other packages write by habit has R's meaning, or gets an error that says what to write."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.data.columns import Columns
from bundlereg.formula.columns import matrix
from bundlereg.formula.columns.context import Context
from bundlereg.formula.language import dialects
from bundlereg.notes import Notes

FROM_R = pd.read_csv(Path(__file__).with_name("model_matrix.csv"), skiprows=1)
CARS = br.datasets.load("automobiles").assign(
    code=lambda cars: cars["product"] % 7,
    thrifty=lambda cars: cars.mpd > 2,
    big=lambda cars: cars["product"] * 10**4,
    date=lambda cars: pd.to_datetime(cars.year.astype(str)),
    launch=pd.Timestamp("1969-03-01"),
    scale=lambda cars: cars.mpg,
    log=lambda cars: cars.space,
)


def design(right_side, data=CARS):
    columns = Columns(data)
    terms = dialects.read(f"share ~ {right_side}", "price", columns.names, Notes.quiet()).regressors
    return matrix.build(terms, columns, Context())


@pytest.mark.parametrize(("right_side", "rank", "unexplained", "squares"), FROM_R.to_numpy(), ids=FROM_R.right_side)
def test_designs_are_those_of_model_matrix(right_side, rank, unexplained, squares):
    recipe, x = design(right_side)
    y, unit = np.log(CARS.share), x / np.abs(x).max(axis=0)
    assert x.shape[1] == rank
    assert_allclose([((y - unit @ np.linalg.lstsq(unit, y)[0]) ** 2).sum(), (x**2).sum()], [unexplained, squares], 1e-9)
    assert_allclose(recipe.evaluate(Columns(CARS.iloc[5:300])), x[5:300], atol=1e-12)


@pytest.mark.parametrize(
    ("right_side", "remedy"),
    [
        *[
            (text, "Arithmetic goes in `I()`")
            for text in ("1/hpwt", "hpwt/2", "2*hpwt", "hpwt - 2", "(year - 1970):hpwt")
        ],
        *[(text, "Arithmetic goes in `I()`") for text in ("hpwt^(1/2)", "hpwt^0.5", "hpwt^-1", "hpwt^air", "0:hpwt")],
        ("(hpwt - 1)", "outside all brackets"),
        ("0 + hpwt + 1:3", "only numbers"),
        ("(hpwt > 0.4)", "goes in `I()`"),
        ("hpwt + .", "List the columns"),
        ("hpwt space", "Put `+` between"),
        ("hpwt, space", "Join terms with `+`"),
        ("'hpwt'", "without quotes"),
        ("I('hpwt')", "without quotes"),
        ("I(air && thrifty)", "Write `&`"),
        ("I(air || thrifty)", "Write `|`"),
        ("I(2 * year %% 4)", "I(a % b)"),
        ("I(2 * code %in% c(2, 4))", "group"),
        ("I(code %in% 1:3)", "c(1, 2, 3)"),
        ("max(hpwt, 0.4)", "pmax"),
        ("I(hpwt - mean(hpwt))", "center(x)"),
        ("splines::bs(hpwt, 5)", "without its package"),
        ("relevel(factor(region), ref='US')", "Treatment"),
        ("factor(air, c(1, 0))", "levels=c("),
        ("as.numeric(factor(code))", "make dummies"),
        ("I(factor(code) * hpwt)", "C(x):z"),
        ("as.numeric(region)", "C(x)"),
        ("as.character(code)", "C(x)"),
        ("ifelse(air, hpwt, NA)", "column with missing values"),
        ("offset(hpwt)", "fixed="),
        ("poly(air, 2)", "distinct values"),
        ("factor(poly(hpwt, 2))", "one column"),
        ("cars$hpwt", "name alone"),
        ("np.log(hpwt, space)", "too many arguments"),
        ("I(hpwt * 1j)", "complex"),
        ("pd.cut(hpwt, [0.3, 0.4, 0.5])", "no level"),
        ("lag(hpwt)", "groupby"),
        ("i(region)", "C(x, Treatment"),
        ("i.region", "`C(region)`"),
        ("ib2.code", "C(code, Treatment(2))"),
        ("c.hpwt", "Write `hpwt`"),
        ("L.hpwt", "groupby"),
        ("c.price#c.hpwt", "x:C(g)"),
        ("hpwt (price = space)", "no function 'hpwt'"),
        ("hpwt + (price = space)", "[price ~ z]"),
        ("prices", "Did you mean 'price'"),
    ],
)
def test_other_habits_are_told_what_to_write(right_side, remedy):
    with pytest.raises(br.BundleRegError) as error:
        design(right_side)
    assert remedy in str(error.value)


@pytest.mark.parametrize("term", ["hpwt^2", "log(hpwt)^2", "(hpwt)**2", "`hpwt`^3", "hpwt:hpwt", "hpwt * hpwt"])
def test_a_factor_crossed_with_itself_warns(term):
    with pytest.warns(br.DataWarning, match="for the power"):
        br.Logit(f"share ~ {term}", CARS, market="year")


def test_sound_crossings_and_a_power_on_the_left_do_not_warn():
    formula = "root^2 ~ (hpwt + space)^2 + I(mpd * mpd) + I(mpg^2)"
    sample = br.Logit(formula, CARS.assign(root=CARS.share**0.5), market="year").internals.sample
    assert not sample.observed.notes
    assert_allclose(sample.share, CARS.share)


@pytest.mark.parametrize("term", ["is.na(mpd)", "ifelse(is.na(mpd), 0, mpd)", "mpd.fillna(0)", "np.isnan(mpd)"])
def test_a_term_cannot_look_for_gaps_that_it_would_never_see(term):
    with pytest.raises(br.FormulaError, match="looks for missing values in `mpd`"):
        design(term, CARS.assign(mpd=CARS.mpd.mask(CARS.code == 0)))


def test_a_logical_factor_that_r_would_code_in_full_is_remarked_on():
    for right_side in ("price:thrifty", "price:I(hpwt > 0.4)", "0 + thrifty"):
        assert "R and patsy would" in design(right_side)[0].cautions[0]
    for right_side in ("price * thrifty", "price:C(thrifty)", "price:as.numeric(thrifty)", "0 + region + thrifty"):
        assert design(right_side)[0].cautions == ()


def test_numpys_surprises():
    x = design("0 + I(~code) + exp10(hpwt) + np.power(year, 6) + ln(hpwt)")[1]
    assert_allclose(x, np.column_stack([CARS.code == 0, 10**CARS.hpwt, CARS.year**6.0, np.log(CARS.hpwt)]))
    assert design("0 + C(code * 10 + air)")[0].names[0] == "C(code * 10 + air)[0]"


def test_the_callers_function_hides_a_spare_one():
    def floor(values):
        return np.maximum(values, 0.4)

    made = br.Logit("share ~ 0 + floor(hpwt)", CARS, market="year").internals.sample.design
    assert_allclose(made.x[:, 0], floor(CARS.hpwt))


@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize("term", ["floor(price)", "ceiling(price)", "sign(price - 9)", "I(price // 5)", "I(price % 5)"])
def test_steps_in_price_have_no_derivative(term):
    with pytest.raises(br.FormulaError, match="no derivative"):
        br.Logit(f"share ~ {term}", CARS, market="year").fit().own_elasticities()


def test_absorb_takes_rs_spellings():
    data = CARS.rename(columns={"code": "the code"})
    for absorb in ("factor(region) + Q('the code')", "~ region + as.factor(`the code`)"):
        made = br.Logit("share ~ price", data, market="year", absorb=absorb).internals.sample.design
        assert list(made.effects) == ["region", "the code"]
    for absorb in ("i.region", "region#air", "region[hpwt]", "region * air", "log(hpwt)"):
        with pytest.raises(br.FormulaError, match="Cannot absorb|Stata"):
            br.Logit("share ~ price", data, market="year", absorb=absorb)
