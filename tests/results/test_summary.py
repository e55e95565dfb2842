"""What a reader sees in a summary: its figures, its marks and its advice."""

import json
import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.cli import main
from bundlereg.report.rounding import coefficients
from tests.cases import BY_NAME, CASES
from tests.expected import cached

FORMULA = "share ~ price + C(brand) | hausman_iv"
SYNERGY = "synergy[Intercept]"
simulated = cached()(br.datasets.simulated)


def decimals(column):
    return {len(match[1]) for cell in column if (match := re.fullmatch(r"\(?[-+]?[\d,]+\.?(\d*)[)*]*", cell))}


def value(cell):
    return float(cell.replace(",", "").strip("()*"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_column_has_one_number_of_decimals_and_facts_have_no_exponent(case):
    res = case.fit()
    merger = res.counterfactual(merge=["A", "B"], markets=[0, 1])
    keep = "^price" if merger.effects.before.max() >= 100_000 else None  # vast totals are rounded apart
    for summary in (res.summary(), merger.summary(keep=keep)):
        assert all(len(decimals(table[name])) <= 1 for table in summary.tables for name in table)
        assert not re.search(r"\de-\d", " ".join(summary.facts.values()))
    assert_allclose(res.summary().tables[0]["coef"].map(value), res.params, atol=5e-5)


def test_numbers_end_under_their_headings():
    res = BY_NAME["gne"].fit()
    lines = str(res.summary()).splitlines()
    top = next(place for place, line in enumerate(lines) if "std err" in line)
    ends = [match.end() for match in re.finditer(r"std err|\S+", lines[top])]
    for line in lines[top + 1 : top + 1 + len(res.params)]:
        assert [match.end() for match in re.finditer(r"\S+", line)][-6:] == ends
    header, *body = br.compare([res], stars=True).as_text().splitlines()[2 : 3 + 2 * len(res.params)]
    assert {len(line.rstrip("*)")) for line in body} == {len(header)}


@pytest.mark.parametrize(("cents", "unit"), [(100, 1), (1, 1e12), (1e4, 1e-9), (100, 1e5)])
def test_no_scale_hides_a_figure(cents, unit):
    data = BY_NAME["logit"].data()
    res = br.Logit("share ~ price + x | w", data.assign(price=cents * data.price, x=unit * data.x)).fit()
    table, tidy = res.summary().tables[0], res.tidy()
    for heading, name in {"coef": "estimate", "std err": "std.error", "[0.025": "conf.low"}.items():
        assert (np.abs(table[heading].map(value).to_numpy() - tidy[name]) <= 0.05 * tidy["std.error"]).all()
        assert len(decimals(table[heading])) == 1
    column = br.compare([res]).summary().tables[0].iloc[:6, 0]
    assert_allclose(column.map(value), tidy[["estimate", "std.error"]].to_numpy().ravel(), rtol=0.05)
    draws = res.bootstrap(lambda drawn: drawn.params, reps=5, kind="parametric")
    assert_allclose(draws.summary().tables[0]["std err"].map(value), draws.bse, rtol=0.05)


def test_only_a_zero_is_shown_as_zero():
    generator = np.random.default_rng(0)
    for _ in range(50):
        errors = pd.Series(10 ** generator.uniform(-14, 14, 4))
        table = pd.DataFrame({"coef": errors * 10 ** generator.uniform(-6, 4, 4), "error": errors})
        assert_allclose(coefficients(table, errors).map(value), table, rtol=0.5)
    assert coefficients(pd.DataFrame([1.5, 1e-17]), pd.Series([1e11, 0.3]))[0].tolist() == ["1.5000", "0.0000"]


def test_a_counterfactual_shows_small_changes_but_not_rounding_errors():
    res = BY_NAME["gne"].fit()
    assert (res.counterfactual(markets=[0, 1]).summary().tables[0][["change", "%"]].map(value) == 0).all(axis=None)
    slight = res.counterfactual(tax=1e-4, markets=[0, 1])
    assert_allclose(slight.summary().tables[0]["change"].map(value), slight.effects.change, rtol=0.5)
    assert value(br.compare([slight]).summary().tables[0].loc["price"].iloc[0]) > 0


def test_fil_shows_its_boundary_intervals_once():
    res = br.FIL(FORMULA, simulated("FIL").data, **simulated("FIL").arguments).fit(cluster="market")
    summary = res.summary()
    assert str(summary).count("[0.025") == 1
    assert_allclose(summary.tables[0].iloc[:, -2:].map(value), res.conf_int(kind="boundary"), atol=5e-5)


def test_set_identified_dummies_are_marked_and_leave_the_fit_standing():
    res = br.ZeroShareBounds(FORMULA, simulated("ZeroShareBounds").data, size="consumers").fit(reps=39)
    wide = res.identified_set().eval("upper > lower")
    assert wide.any() and not wide["price"]
    assert res.tvalues.isna().equals(wide) and res.pvalues.isna().equals(wide)
    assert list(res.tidy().note == "set-identified") == list(wide)
    table = res.summary().tables[0]
    assert (table.loc[wide, "std err":] == ["set-identified", "", "", "", ""]).all(axis=None)
    assert "Warning" not in res.summary().facts
    cells = br.compare([res], stars=True).summary().tables[0].iloc[: 2 * len(wide), 0].to_numpy().reshape(-1, 2)
    assert all("*" not in estimate and error == "(set-identified)" for estimate, error in cells[wide])


@pytest.mark.expects("imputed-prices")
def test_a_set_identified_price_still_warns():
    tuna = br.datasets.load("tuna")
    with pytest.warns(br.IdentificationWarning, match=r"only set-identified: log\(price\)"):
        br.ZeroShareBounds("share ~ log(price)", tuna, size="trips", absorb="product", r_max=1).fit(None)


@pytest.fixture(scope="module")
def unbundled():
    """Nobody buys bundles in these data, so the synergy runs to minus infinity."""
    data = simulated("GNE").data.query("period < 12")
    return br.BundleLogit("share ~ price | hausman_iv", data, bundles="distinct", absorb="brand"), data


@pytest.mark.expects("stalled-parameter")
@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 5}], ids=["robust", "bootstrap"])
def test_a_synergy_that_ran_away_has_no_error_in_any_table(unbundled, options):
    res = unbundled[0].fit(**options)
    row = res.tidy().set_index("term").loc[SYNERGY]
    assert row["note"] == "ran away" and row["std.error":"conf.high"].isna().all()
    for kind in ["normal", "boundary", "percentile"] if options else ["normal", "boundary"]:
        ends = res.conf_int(kind=kind)
        assert ends.loc["price"].notna().all() and ends.reindex([SYNERGY]).isna().all(axis=None)
    draws = res.bootstrap(lambda drawn: drawn.params, reps=3)
    assert draws.bse.isna().tolist() == draws.conf_int()[0].isna().tolist() == [False, True]
    for summary in (res.summary(), br.compare([res]).summary(), draws.summary()):
        assert "ran away" in summary.tables[0].to_string() and "fixed" not in str(summary)
    axes = res.plot_params()
    assert [text.get_text() for text in axes.texts] == ["ran away"] and axes.get_xlim()[0] > -5


@pytest.mark.expects("stalled-parameter")
def test_tests_and_draws_hold_a_synergy_that_ran_away(unbundled):
    res = unbundled[0].fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(res.t_test("price = 0").tvalue, res.tvalues["price"])
        assert_allclose(res.wald_test("price = 0").statistic, res.tvalues["price"] ** 2)
    with pytest.warns(br.IdentificationWarning, match=r"not valid.*synergy\[Intercept\] \(ran away\)"):
        res.t_test([1, 1])
    for draws in ("parametric", "resample"):
        effects = res.counterfactual(merge=["A", "B"], markets=[0], reps=3, draws=draws).effects
        assert effects.percent_lower.iloc[0] < effects.percent_upper.iloc[0]
    held = unbundled[0].fit(fixed={SYNERGY: -30})
    assert held.bse[SYNERGY] == 0 and "note" not in held.tidy() and "(fixed)" in br.compare([held]).as_text()


@pytest.mark.expects("blocks-disagree", "stalled-parameter")
def test_a_synergy_that_ran_away_is_marked_with_a_cost_equation_too(unbundled):
    alone, data = unbundled
    model = br.BundleLogit(alone.formula, data, bundles="distinct", absorb="brand", supply="cost ~ C(brand)")
    with pytest.warns(br.IdentificationWarning, match="runs to minus infinity"):
        res = model.fit()
    assert res.tidy().set_index("term").note[SYNERGY] == "ran away" and np.isnan(res.bse[SYNERGY])
    # A cost equation without excluded instruments says nothing of demand.
    assert_allclose(res.bse["price"], alone.fit().bse["price"], rtol=1e-3)
    assert res.bootstrap(lambda drawn: drawn.params["price"], reps=2).failed == 0


def test_the_command_line_marks_a_synergy_that_ran_away(unbundled, tmp_path, capsys):
    unbundled[1].to_csv(tmp_path / "data.csv", index=False)
    flags = ["--model", "BundleLogit", "--bundles", "distinct", "--absorb", "brand", "--format", "json"]
    main(["fit", str(tmp_path / "data.csv"), "share ~ price | hausman_iv", *flags])
    row = json.loads(capsys.readouterr().out)["params"][1]
    assert (row["std.error"], row["conf.low"], row["note"]) == (None, None, "ran away")


@pytest.mark.expects("dependent-rows", "no-instruments")
def test_advice_is_given_once():
    data = simulated("GNE").data
    fits = [br.GNE("share ~ price + C(brand)", data, nests=nests).fit() for nests in (["segment", "tier"], "segment")]
    assert [note.count("`fit(cluster='period')`") for note in fits[0].notes if "cluster" in note] == [1]
    table = br.compare(fits)
    for form in (table.as_text(), table.as_html(), table.as_markdown()):
        assert " ".join(form.split()).count("Add instruments") == 1
    assert "biased. See [2]." in " ".join(table.as_text().split())


@pytest.mark.long
def test_the_five_models_raise_only_the_warnings_that_they_teach():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runpy.run_path(str(Path(__file__).parents[2] / "vignettes" / "five_models.py"))
    messages = [str(one.message) for one in caught if issubclass(one.category, br.BundleRegWarning | RuntimeWarning)]
    assert len(messages) == 2
    assert "This is least squares" in messages[0] and "rows with a zero share were dropped" in messages[1]
