"""A table for a paper in one call: its options, its forms, and its fit on an article's page."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from markdown_it import MarkdownIt

import bundlereg as br
from tests.cases import BY_NAME, CARS
from tests.expected import expecting
from tests.results.latex import AWKWARD, compiled, needs_latex

MATHEMATICS = {
    "price": r"Price, $-\alpha$",
    "hpwt": r"Horsepower per weight, $\beta_{\mathrm{hp}}$",
    "mu[region]": r"$\mu_{\mathrm{region}}$",
    "mu[size_class]": r"$\mu_{\mathrm{size}}$",
}


@pytest.fixture(scope="module")
def fits():
    case = BY_NAME["gne"]
    return {"Plain": case.fit(), "Absorbed": case.model(absorb="product").fit(cluster="market")}


@pytest.fixture(scope="module")
@expecting(
    "dependent-rows",
    "weak-instruments",
    "no-instruments",
    "few-clusters",
    "few-clusters-for-instruments",
    "inelastic-demand",
    "j-rejects",
)
def six_fits():
    cars = br.datasets.load("automobiles")
    regressors = CARS.partition("|")[0]
    logit = regressors + "| blp(hpwt, air, mpd)"
    return [
        br.Logit(regressors, cars, market="year").fit(),
        br.Logit(logit, cars, market="year").fit(),
        br.NestedLogit(CARS, cars, market="year", nests="region").fit(),
        br.NestedLogit(CARS, cars, market="year", nests="size_class", absorb="firm").fit(),
        br.GNE(CARS, cars, market="year", nests=["region", "size_class"]).fit(),
        br.GNE(CARS, cars, market="year", nests=["region", "size_class"], absorb="firm").fit(cluster=["year", "firm"]),
    ]


def assert_one_tabular_on_one_page(latex, folder, points):
    assert latex.count(r"\begin{tabular}") == 1
    log = compiled([latex], folder, points)
    assert "Overfull" not in log and "too large" not in log and "(1 page," in log


@needs_latex
@pytest.mark.parametrize("points", [10, 12])
def test_six_fits_with_mathematics_fill_one_page(six_fits, tmp_path, points):
    table = br.compare(six_fits, labels=MATHEMATICS, stars=True)
    latex = table.as_latex(caption=r"Demand for cars, $\ln(s_j/s_0)$", label="tab:cars", escape=False)
    assert_one_tabular_on_one_page(latex, tmp_path, points)
    assert r"\caption{Demand for cars, $\ln(s_j/s_0)$}\label{tab:cars}" in latex
    assert r"$\mu_{\mathrm{region}}$" in latex
    assert any("`" in note for note in table.notes)
    assert "asciigrave" not in latex and "fit(" not in latex and "{[}7{]} " in latex
    # Seven notes all but fill the page, which a float could not pass. With one note it floats.
    floating = table.as_latex(caption="Demand for cars", notes="Errors are in brackets.", escape=False)
    assert_one_tabular_on_one_page(floating, tmp_path, points)
    assert floating.startswith(r"\begin{table}")


@needs_latex
@pytest.mark.expects("negative-costs", "few-draws")
@pytest.mark.parametrize("points", [10, 12])
def test_a_merger_with_intervals_fills_one_page(car_fit, tmp_path, points):
    merger = car_fit.counterfactual(merge=["Chrysler", "Ford"], markets=[1990], reps=3)
    latex = merger.summary().as_latex(caption="A merger")
    assert_one_tabular_on_one_page(latex, tmp_path, points)
    assert "merger of Chrysler + Ford" in latex
    # Each interval stands under its change.
    rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
    interval = merger.summary().as_frame()["95% for %"].iloc[0]
    assert rows[2].startswith(" & ") and interval.strip("[]").replace("-", "$-$") in rows[2]


@needs_latex
def test_any_labels_fit_the_line(fits, tmp_path):
    rng = np.random.default_rng(0)
    pages = []
    for count in (1, 2, 3, 5, 6, 7, 13):

        def words():
            letters = list("WMAaeilm_%&[]    "[: rng.choice([13, 17])])
            return "x" + "".join(rng.choice(letters, rng.integers(1, 45)))

        labels = {name: words() for name in fits["Absorbed"].params.index}
        columns = {f"{place}{words()}": fits["Absorbed"] for place in range(count)}
        table = br.compare(columns, labels=labels, rows={words(): [words() for _ in columns]}, stars=True)
        pages.append(table.as_latex(caption=words()))
    for points in (10, 12):
        log = compiled(pages, tmp_path, points)
        assert "Overfull" not in log and "too large" not in log


def test_the_notes_and_the_tabular_alone(fits):
    table = br.compare(fits, labels={"price": "$p$ in %"})
    assert "Standard errors are" in table.as_latex() and "Standard errors are" not in table.as_latex(notes=False)
    own = table.as_latex(notes=["Data: 5% sample.", r"$\xi$ is demand."], caption="R&D")
    assert r"{[}1{]} Data: 5\% sample." in own and r"\caption{R\&D}" in own and r"\$p\$ in \%" in own
    assert r"$\xi$ is demand." in table.as_latex(notes=r"$\xi$ is demand.", escape=False)
    bare = table.as_latex(tabular_only=True)
    assert bare.count("tabular}") == 2 and not re.search("center|caption|Standard errors are", bare)
    assert "Mine" in replace(table.summary(), notes=["Mine"]).as_latex()
    with pytest.warns(br.DataWarning, match="`caption=` has no effect"):
        table.as_latex(tabular_only=True, caption="Demand")
    for odd in ({"label": "a}b"}, {"notes": 3}, {"caption": 3}, {"escape": "no"}):
        with pytest.raises(br.DataError, match=f"`{next(iter(odd))}`"):
            table.as_latex(**odd)


@needs_latex
def test_labels_from_the_data_stay_text_in_every_form(tmp_path):
    data = BY_NAME["logit"].data()
    odd = [*AWKWARD[:3], r"\input{x} $_"]
    data["firm"] = data.firm.map(dict(zip("ABCD", odd)))
    res = br.Logit("share ~ price + 0 + firm | w", data).fit()
    merger = res.counterfactual(merge=odd[2:], markets=[0])
    summaries = [res.summary(), merger.summary(), br.compare({odd[3]: res}, labels={"price": "$p$"}).summary()]
    pages = [summary.as_latex(escape=False, caption="$x$") for summary in summaries]
    assert not any(r"\input" in page for page in pages) and "$p$ &" in pages[2]
    compiled(pages, tmp_path)
    for summary in summaries:
        page = MarkdownIt("commonmark").enable("table").render(summary.as_markdown())
        assert r"\input{x} $_" in page and r"[$5 #1] {~^\|*`}" in page and "<b>" not in page
        assert page.count("<tr>") == sum(len(table) + 1 for table in summary.tables)
    assert f"firm[{odd[3]}]" in summaries[2].as_frame().index


def test_terms_with_one_label_share_a_row(fits):
    case = BY_NAME["gne"]
    logged = case.model(formula="share ~ log(price) + x | w + nest_sums(x, w)").fit()
    labels = {"price": "Price", "log(price)": "Price", "mu[a]": "Nest", "mu[b]": "Nest", "product": "Product effects"}
    table = br.compare(fits | {"Logged": logged}, labels=labels, digits=3).as_frame()
    expected = [fits["Plain"].params["price"], fits["Absorbed"].params["price"], logged.params["log(price)"]]
    assert list(table.loc["Price"]) == [f"{value:.3f}" for value in expected]
    # One fit's two terms cannot share a cell.
    assert list(table.loc["Nest", "Plain"]) == [f"{fits['Plain'].params[name]:.3f}" for name in ("mu[a]", "mu[b]")]
    assert list(table.loc["Product effects"]) == ["no", "yes", "no"]


def test_own_rows(fits):
    rows = {"Instruments": ["BLP", "Hausman"], "Trend": [True, False], "Share": {"Absorbed": 0.25}}
    table = br.compare(fits, rows=rows, drop=["Converged", "x"]).as_frame()
    assert table.loc[list(rows)].to_numpy().tolist() == [["BLP", "Hausman"], ["yes", "no"], ["", "0.2500"]]
    assert "Converged" not in table.index and "x" not in table.index
    for odd, message in [
        ({"A": ["x"]}, "1 cell for 2 columns"),
        ({"A": {"Plane": 1}}, "Did you mean"),
        (["A"], "maps"),
    ]:
        with pytest.raises(br.DataError, match=message):
            br.compare(fits, rows=odd)


def test_other_results_stand_beside_fits(fits):
    data = BY_NAME["gne"].data()
    res = fits["Absorbed"]
    ols = smf.ols("price ~ x + w", data).fit(cov_type="HC1")
    arrays = sm.OLS(data.price.to_numpy(), data[["w"]].to_numpy()).fit()
    iv = IV2SLS.from_formula("share ~ 1 + x + [price ~ w]", data).fit()
    ratio = res.bootstrap(lambda drawn: {"x": drawn.params["x"] / drawn.params["price"]}, reps=40, kind="parametric")
    merger = res.counterfactual(merge=["A", "B"], markets=[0])
    table = br.compare([res, ols, arrays, iv, ratio, merger], ["fit", "ols", "arrays", "iv", "ratio", "merger"])
    assert list(table.bse.loc["x", ["ols", "iv", "ratio"]]) == [ols.bse["x"], iv.std_errors["x"], ratio.bse["x"]]
    assert table.params.loc["x1", "arrays"] == arrays.params[0]
    assert table.params["merger"].filter(like="% change in").tolist() == merger.effects["percent"].dropna().tolist()
    shown = table.as_frame()
    assert list(shown.loc["Effects: product"]) == ["yes", "", "", "", "", ""]
    assert list(shown.loc["Observations", ["fit", "ols", "iv"]]) == [f"{len(data):,}"] * 3
    assert "Changes in merger are in percent" in table.as_text()
    with pytest.raises(br.DataError, match="Call `.fit"):
        br.compare([res, smf.ols("price ~ x", data)])


@pytest.mark.expects("nested-models")
def test_every_summary_takes_keep_digits_and_title(fits):
    res = fits["Absorbed"]
    other = BY_NAME["gne"].model(absorb="product", nests="a").fit(cluster="market")
    kept = [
        (res, "price", res.params["price"]),
        (BY_NAME["fil"].fit(), "price", BY_NAME["fil"].fit().params["price"]),
        (br.compare(fits), "price", fits["Plain"].params["price"]),
        (merger := res.counterfactual(merge=["A", "B"], markets=[0]), "profit", merger.effects.before["profit", "all"]),
        (res.bootstrap(lambda drawn: drawn.params, reps=40, kind="parametric"), "price", res.params["price"]),
        (explained := res.explain_effects("1"), "Intercept", explained.params["Intercept"]),
        (test := br.rivers_vuong(res, other, reps=40), test.names[0], test.rmse[0]),
    ]
    for result, row, value in kept:
        summary = result.summary(keep=row, digits=1, title="Mine")
        frame = summary.as_frame()
        assert isinstance(frame, pd.DataFrame) and summary.as_text().startswith("Mine\n")
        assert frame.index[0] == row and frame.iloc[0, 0] == f"{value:z,.1f}"
        with pytest.raises(br.DataError, match="`digits`"):
            result.summary(digits=-1)


@needs_latex
@pytest.mark.parametrize("caption", [None, "Two fits"])
def test_a_heading_stays_with_a_table_that_does_not_float(fits, tmp_path, caption):
    # LaTeX writes the page of each mark to its log, as it sends the page out.
    mark = r"\write-1{MARK \thepage}"
    tall = br.compare(fits, rows={f"Row {k}": ["yes", "no"] for k in range(40)})
    latex = tall.as_latex(caption=caption)
    assert r"\begin{table}" not in latex
    latex = latex.replace("fits}", r"fits\protect\marked}", 1).replace("\\toprule\n", "\\toprule\\marked\n", 1)
    compiled([rf"\def\marked{{{mark}}}\null\vspace{{0.7\textheight}}\par {latex}"], tmp_path)
    assert re.findall(r"MARK (\d)", (tmp_path / "tables.log").read_text("latin-1")) == ["2", "2"]


def test_totals_do_not_take_the_decimals_of_prices():
    case = BY_NAME["logit"]
    res = case.model(case.data().assign(people=10**7), size="people").fit()
    taxed = res.counterfactual(tax=0.1, markets=[0, 1])
    shown = taxed.summary().as_frame()
    effects = taxed.effects.droplevel(1)
    for column in ("before", "after", "change"):
        assert shown.loc["quantity", column] == f"{effects.loc['quantity', column]:,.0f}"
        assert float(shown.loc["price", column]) == pytest.approx(effects.loc["price", column], abs=0.005)
    assert shown.loc["tax revenue", "before"] == "0"
