"""Results in other packages' tables, in LaTeX and in notebooks."""

import pickle
from xml.etree import ElementTree

import maketables
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import bundlereg as br
from tests.cases import BY_NAME, CARS, CASES
from tests.expected import expecting
from tests.results import latex
from tests.results.latex import AWKWARD, needs_latex

every_model = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def assert_both_tools_show(res):
    column = summary_col([res], float_format="%.5f").tables[0].iloc[:, 0]
    assert list(column.index[::2]) == list(res.params.index)
    assert list(column.iloc[::2]) == [f"{value:.5f}" for value in res.params]
    assert list(column.iloc[1::2]) == [f"({value:.5f})" for value in res.bse]
    table = maketables.ETable([res], coef_fmt="b:.5f (se:.5f)", model_stats=["N", "se_type"], cat_template="")
    cells = table.df.iloc[:, 0]
    assert dict(cells["coef"]) == {name: f"{res.params[name]:.5f} ({res.bse[name]:.5f})" for name in res.params.index}
    assert list(cells["stats"]) == [f"{res.nobs:,}", res.cov_type]
    assert "price" in table.make(type="tex") and "price" in table.make(type="html")


@every_model
def test_table_tools_take_every_model(case):
    assert_both_tools_show(case.fit())


@pytest.mark.expects("collinear-regressors")
def test_table_tools_follow_dropped_and_fixed_parameters():
    model = BY_NAME["gne"].model(formula="share ~ price + x + I(2 * x) + sugar | w + nest_sums(x, w)")
    res = model.fit(cluster="market")
    assert "I(2 * x)" not in res.params
    assert_both_tools_show(res)
    assert_both_tools_show(pickle.loads(pickle.dumps(res)))
    refit = res.model.fit(fixed={"x": 0.1})
    assert "I(2 * x)" in refit.params
    assert_both_tools_show(refit)
    assert_both_tools_show(res)


def test_results_stand_beside_those_of_statsmodels():
    case = BY_NAME["logit"]
    fits = [case.fit(), case.model().fit(None), smf.ols("price ~ x + w", case.data()).fit()]
    assert summary_col(fits, stars=True).tables[0].loc["price"].iloc[0].endswith("***")
    assert maketables.ETable(fits).df.shape[1] == 3


@pytest.fixture(scope="module")
@expecting("dependent-rows")
def awkward_reports():
    data = BY_NAME["gne"].data()
    data["firm"] = data.firm.map(dict(zip("ABCD", AWKWARD)))
    first, second = (
        br.NestedLogit("share ~ price + x + firm | w + nest_sums(x, w)", data, nests=nest).fit() for nest in "ac"
    )
    return [
        first,
        first.counterfactual(merge=AWKWARD[:3], tax=0.1, markets=[0, 1], reps=3),
        br.compare(dict(zip(AWKWARD, [first, second]))),
        first.bootstrap(lambda drawn: drawn.params, reps=3),
        br.rivers_vuong(first, second, reps=3),
    ]


def reports(case):
    return [case.fit(), case.fit().counterfactual(merge=["A", "B"], markets=[0, 1])]


def compiled(shown, folder):
    """pdflatex's log."""
    return latex.compiled([report.summary().as_latex() for report in shown], folder)


@pytest.mark.long
@needs_latex
def test_the_latex_of_every_model_compiles(tmp_path):
    shown = [report for case in CASES for report in reports(case)]
    compiled([*shown, br.compare([case.fit() for case in CASES])], tmp_path)


@pytest.mark.long
@needs_latex
def test_latex_compiles_with_special_characters_in_labels(awkward_reports, tmp_path):
    compiled(awkward_reports, tmp_path)


@pytest.mark.expects("negative-costs", "inelastic-demand")
@needs_latex
@pytest.mark.long
def test_wide_and_long_tables_fit_the_page(cars, car_fit, tmp_path):
    long = br.Logit(CARS.partition("|")[0] + "+ C(firm) + C(year)", cars, market="year").fit()
    merger = car_fit.counterfactual(merge=["Chrysler", "Ford"], markets=[1990], reps=3)
    wide = br.compare([car_fit] * 9)
    assert "Overfull" not in compiled([car_fit, merger, long, wide, br.compare([car_fit, long])], tmp_path)
    assert all(wide.as_latex().count(name) == 1 for name in wide.params.columns)
    assert all(long.summary().as_latex().count(f"T.{year}") == 1 for year in range(1972, 1991))


@every_model
def test_notebooks_get_well_formed_html(case):
    for report in reports(case):
        page = ElementTree.fromstring(report._repr_html_())
        assert page.findtext("table/caption") == report.summary().title
        assert len(page.findall("table/tbody/tr")) == sum(map(len, report.summary().tables))


def test_notebooks_show_labels_as_text(awkward_reports):
    for report in awkward_reports[:4]:
        text = "".join(ElementTree.fromstring(report._repr_html_()).itertext())
        assert AWKWARD[0] in text and AWKWARD[2] in text


def test_a_table_for_a_paper():
    case = BY_NAME["gne"]
    plain, absorbed = case.fit(), case.model(absorb="product").fit(cluster="market")
    table = br.compare(
        [plain, absorbed], keep=["mu", "price"], drop="mu[c]", labels={"price": "Price"}, stars=True, digits=2
    )
    lines = table.as_text().splitlines()
    assert list(table.params.index) == ["mu[a]", "mu[b]", "price"]
    assert [f"{fit.params['price']:.2f}***" for fit in (plain, absorbed)] == lines[7].split()[1:] and "Price" in lines[
        7
    ]
    assert len({tuple(k for k, letter in enumerate(line) if letter == ".") for line in lines[3:9]}) == 1
    assert list(table.statistics.loc["Effects: product"]) == ["no", "yes"]
    assert list(table.statistics.loc["Standard errors"]) == ["robust", "cluster: market"]
    assert table.as_latex().count(r"\midrule" + "\n") == 2
    assert list(plain.summary(keep="^p").tables[0].index) == ["price"]
    for odd in ({"keep": "prize"}, {"labels": {"prize": "P"}}):
        with pytest.raises(br.DataError, match="Did you mean 'price'"):
            br.compare([plain], **odd)
