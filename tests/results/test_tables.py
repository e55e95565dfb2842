import numpy as np
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME


@pytest.mark.expects("negative-costs")
def test_the_summary_lists_endogenous_terms_instruments_and_notes(car_fit):
    car_fit.costs()
    text = " ".join(str(car_fit.summary()).split())
    assert "Endogenous: price, mu[region], mu[size_class]" in text
    assert "Instruments: blp(hpwt, air, mpd) (8 columns), nest_sums(hpwt, air, mpd) (8 columns)" in text
    assert "price -0.0847 0.0069 -12.22" in text
    assert "recovered costs are negative" in text


def test_labels_stay_text():
    data = BY_NAME["logit"].data()
    data["kind"] = data.a.map({0: "!", 1: "<b>R&D_50%", 2: "=1+1"})
    summary = br.Logit("share ~ price + kind | w", data).fit().summary()
    assert "&lt;b&gt;R&amp;D_50%" in summary.as_html() and "<b>" not in summary.as_html()
    assert r"\textless{}b\textgreater{}R\&D\_50\%" in summary.as_latex()
    merger = br.Logit("share ~ price | w", data, firm="kind").fit().counterfactual(merge=["=1+1", "!"])
    assert "\n=" not in merger.summary().as_csv() and ",=" not in merger.summary().as_csv()


def test_string_hypotheses(car_fit):
    contrast = np.array([0, 0, 0, 0, 0, 0, 1, -1])
    test = car_fit.t_test("mu[region] = mu[size_class]")
    assert_allclose(test.tvalue, contrast @ car_fit.params / np.sqrt(contrast @ car_fit.cov_params() @ contrast))
    names = ["air", "mpd"]
    wald = car_fit.params[names] @ np.linalg.solve(car_fit.cov_params().loc[names, names], car_fit.params[names])
    assert car_fit.wald_test("air = 0, mpd = 0").statistic == pytest.approx(wald)
    with pytest.raises(br.DataError, match="The parameters are Intercept, price"):
        car_fit.t_test("prise = 0")


def test_tidy_and_glance(car_fit):
    tidy = car_fit.tidy().set_index("term")
    assert list(tidy) == ["estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"]
    assert tidy.loc["price", "conf.low"] == pytest.approx(-0.084712 - 1.959964 * 0.006934, abs=2e-6)
    assert car_fit.glance().loc[0, ["model", "nobs", "markets"]].tolist() == ["GNE", 2217, 20]


def test_compare_lines_up_parameters():
    case = BY_NAME["gne"]
    fits = [case.fit(), br.Logit("share ~ price + x | w", case.data()).fit()]
    table = br.compare(fits)
    assert table.params.loc["price"].tolist() == [fit.params["price"] for fit in fits]
    assert np.isnan(table.bse.loc["mu[a]", "(2) Logit"])
    assert "(1) GNE" in str(table) and "Observations" in table.as_latex()


def test_rivers_vuong_favours_the_true_model():
    case = BY_NAME["nested"]
    true, wrong = case.fit(), case.fit(nests=["c", "kids"])
    test = br.rivers_vuong(true, wrong, reps=40)
    assert test.statistic < -3 and test.pvalue < 0.01
    assert br.rivers_vuong(wrong, true, reps=40).statistic == pytest.approx(-test.statistic)
    assert test.rmse[0] == pytest.approx(true.resid.std(ddof=0))
    with pytest.raises(br.DataError, match="different rows"):
        br.rivers_vuong(true, case.fit(case.data().query("market > 0")))


def test_a_comparison_keeps_the_code_and_remedy_of_a_note():
    with pytest.warns(br.IdentificationWarning):
        res = br.Logit("share ~ price + hpwt | blp(hpwt)", br.datasets.load("automobiles"), market="year").fit()
    [note] = [note for note in br.compare({"a": res, "b": res}).notes if note.code == "dependent-rows"]
    assert note.startswith("a, b: ") and note.category is br.IdentificationWarning
    assert (note.remedy.call, note.remedy.arguments) == ("fit", {"cluster": "market"})


def test_policies_of_different_kinds_keep_each_measure_together():
    res = BY_NAME["logit"].fit()
    firm = BY_NAME["logit"].data().firm
    merger = res.counterfactual(merge=list(firm.unique()[:2]), markets=[0])
    tax = res.counterfactual(tax=0.1 * (firm == firm.iloc[0]), markets=[0])
    rows = list(br.compare([merger, tax]).as_frame().index)
    assert [row.partition(",")[0] for row in rows[:12]] == 4 * ["price"] + 4 * ["quantity"] + 4 * ["profit"]


def test_a_hypothesis_may_quote_a_name_as_the_formula_does():
    data = BY_NAME["logit"].data().rename(columns={"x": "shelf space"})
    res = br.Logit("share ~ price + `shelf space` + I(`shelf space`^2) | w", data).fit()
    quoted = res.t_test(f"`shelf space` + {res.params.index[-1]} = 1")
    assert_allclose(quoted.tvalue, res.t_test(([0, 0, 1, 1], 1)).tvalue)


@pytest.mark.expects("constraints-bind", "invalid-parameters", "dependent-rows")
def test_a_constrained_summary_shows_intervals_that_hold_at_the_boundary():
    model = br.GNE("share ~ price + x | w", BY_NAME["logit"].data(), nests=["a", "b"])
    free, constrained = model.fit(), model.fit(constrained=True)
    name = free.params.filter(like="mu").idxmin()
    assert free.params[name] < 0 and "Intervals" not in free.summary().facts
    summary = constrained.summary()
    assert summary.facts["Intervals"] == "Valid at a boundary"
    lower, upper = summary.as_frame().loc[name].iloc[-2:].astype(float)
    assert lower == 0 and upper > free.conf_int().loc[name, 1]
