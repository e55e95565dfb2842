"""Labels that are misspelt, long or oddly typed, and what R and Stata keep in their files."""

import decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.data import spellings
from bundlereg.notes import Notes

pytestmark = pytest.mark.filterwarnings("error::bundlereg.DataWarning")

FORMULA = "share ~ price | hausman_iv"
SAMPLES = Path(__file__).parents[1] / "files/samples"
MODELS = ["Logit", "NestedLogit", "GNE", "FIL", "BLP", "BundleLogit", "PONL", "ZeroShareBounds"]


@cache
def cereal():
    return br.datasets.simulated("Logit").data.query("market < 30")


@cache
def fit():
    return br.Logit(FORMULA, cereal(), absorb="brand").fit()


def respelt(data, column, old, new):
    """With another spelling in every second market."""
    values = data[column].astype(object)
    return data.assign(**{column: values.mask((values == old) & (pd.factorize(data.market)[0] % 2 == 0), new)})


def alike(column):
    return pytest.warns(br.DataWarning, match=f"Column '{column}' has labels that are spelt almost alike")


def codes_for(*labels):
    notes = Notes.quiet()
    spellings.report_among(labels, "name", notes)
    return notes.codes


@pytest.mark.parametrize(
    "other",
    ["KIDS", "kids.", "\uff4b\uff49\uff44\uff53", " kids", "kid's", "k\u00efds", "ki\u200bds", "kids\xa0"],
)
def test_case_width_accents_and_punctuation_make_labels_alike(other):
    assert codes_for("kids", "adult", other) == ["similar-labels"]


@pytest.mark.parametrize("pair", [("Coca-Cola", "coca  cola"), (7, "7"), ("007", "7"), ("7.0", "7")])
def test_so_do_the_marks_between_words_and_the_spellings_of_a_number(pair):
    assert codes_for(*pair) == ["similar-labels"]


def test_signs_and_numbers_keep_labels_apart():
    assert not codes_for("A", "A+", "A-", "1", "-1", "1.5", "15", "1,5", "1-11", "11-1", "<5", ">5", "0", "10", ".", "")


@pytest.mark.parametrize("name", MODELS)
def test_every_model_warns_of_a_firm_in_two_spellings(name):
    made = br.datasets.simulated(name)
    with alike("firm"):
        model = getattr(br, name)(FORMULA, respelt(made.data, "firm", "A", "a"), **made.arguments)
    assert "similar-labels" in model.notes.codes


@pytest.mark.expects("dependent-rows", "negative-costs", "inelastic-demand")
@pytest.mark.parametrize(
    "call",
    [
        lambda data: br.NestedLogit(FORMULA, data, nests="segment"),
        lambda data: br.GNE(FORMULA, data.astype({"segment": "category"}), nests="each(segment)"),
        lambda data: br.Logit(FORMULA, data, absorb="segment:period"),
        lambda data: br.Logit(FORMULA, data, market=["market", "segment"]),
        lambda data: br.Logit("share ~ price + C(segment) | hausman_iv", data),
        lambda data: br.Logit("share ~ price | hausman(price, by=segment)", data),
        lambda data: br.Logit(FORMULA, data, supply="cost ~ C(segment)"),
        lambda data: br.BLP(FORMULA, data, random="C(segment)", draws=4),
        lambda data: br.BundleLogit(FORMULA, data, category="segment"),
        lambda data: br.BundleLogit(FORMULA, data, bundles="distinct", synergy="same(segment)"),
        lambda data: br.Logit(FORMULA, data).fit(cluster="segment:city"),
        lambda data: br.Logit(FORMULA, data).fit().elasticities(by="segment"),
        lambda data: br.Logit(FORMULA, data).fit().counterfactual(tax=0.1).effects_by("segment"),
        lambda data: br.Logit.simulate("share ~ 0 + price", data, params={"price": -1}, absorb="segment"),
    ],
)
def test_a_label_in_two_spellings_is_reported_in_any_use(call):
    with alike("segment"):
        call(respelt(cereal(), "segment", "kids", "KIDS"))


@pytest.mark.expects("unexplained-effects")
def test_so_is_one_among_the_agents_or_in_the_terms_that_explain_effects():
    agents = pd.DataFrame({"home": ["town", "Town", "farm"]})
    with alike("home"):
        br.BLP(FORMULA, cereal(), demographics={"price": "home"}, agents=agents)
    data = cereal().assign(kind=cereal().segment.mask(cereal().brand == "A_kids", "Kids"))
    with alike("kind"):
        br.Logit(FORMULA, data, absorb="brand").fit().explain_effects("kind")


def test_receipts_have_their_roles_found_and_their_labels_compared():
    purchases = pd.DataFrame({"Trip": [1, 2], "Product": ["cola", "Cola"], "Quantity": 1, "Spend": 2.0})
    with alike("Product"):
        made = br.baskets(purchases, pd.DataFrame({"Trip": [1, 2, 3, 4], "MARKET": 1}))
    assert made.data.share.tolist() == [0.25, 0.25]


@pytest.mark.expects("dependent-rows", "inelastic-demand")
def test_an_unused_column_may_be_spelt_in_any_way():
    assert "similar-labels" not in br.Logit(FORMULA, respelt(cereal(), "segment", "kids", "KIDS")).fit().notes.codes


def test_a_counterfactual_may_not_silently_bring_another_spelling():
    changed = respelt(cereal(), "firm", "A", "a")
    for given in ({"data": changed}, {"firm": changed.firm}):
        with alike("firm"):
            assert fit().counterfactual(**given).notes.codes.count("similar-labels") == 1


def test_default_roles_are_found_in_any_case(tmp_path):
    data = cereal().rename(columns={"market": "MARKET", "product": "Product", "firm": "Firm", "price": "Price"})
    res = br.Logit("share ~ Price | hausman_iv", data, absorb="brand").fit(cluster="market")
    res.save(tmp_path / "fit")
    expected = fit().counterfactual(merge=["A", "B"]).effects
    for found in (res, br.load(tmp_path / "fit")):
        assert_allclose(found.counterfactual(merge=["A", "B"], data=data).effects, expected)
        assert list(found.elasticities(0).index) == list(fit().elasticities(0).index)
    with pytest.raises(br.FormulaError, match="Did you mean 'Price'"):
        br.Logit(FORMULA, data)
    with pytest.raises(br.DataError, match="no column 'market'"):
        br.Logit("share ~ Price", data.assign(Market=1))


@pytest.mark.expects("missed-targets")
def test_simulate_and_calibrate_find_them_too():
    data = cereal().assign(margin=0.3)
    upper = data.rename(columns={"market": "MARKET", "firm": "FIRM"})
    given = {"params": {"Intercept": 1, "price": -1}, "cost": "cost"}
    simulated, calibrated = [], []
    for table in (data, upper):
        simulated.append(br.Logit.simulate("share ~ price", table, **given).price)
        calibrated.append(br.Logit.calibrate("share ~ price", table, margins="margin").params)
    assert_allclose(*simulated)
    assert_allclose(*calibrated)


def test_a_column_that_cannot_play_the_role_is_left_alone():
    data = cereal().drop(columns="product").assign(Product="cereal")
    assert_allclose(br.Logit(FORMULA, data, absorb="brand").fit().params, fit().params)


LABELS = {
    "uint64": lambda codes: codes.astype(np.uint64) + np.uint64(2**63),
    "nullable": lambda codes: (codes.astype(np.uint64) + np.uint64(2**63)).astype("UInt64"),
    "long": lambda codes: codes.astype(object) + 10**25,
    "decimal": lambda codes: (codes.astype(object) + 10**25).map(decimal.Decimal),
    "tuple": lambda codes: codes.map(lambda code: ("north", code)),
}


@pytest.mark.parametrize("label", LABELS.values(), ids=LABELS)
def test_long_ids_and_tuples_are_labels(label, tmp_path):
    data = cereal()
    data = data.assign(
        **{
            name: label(pd.Series(pd.factorize(data[name], sort=True)[0], data.index))
            for name in ("market", "product", "firm", "brand")
        }
    )
    market, firms = data.market.iloc[0], data.firm.drop_duplicates().tolist()[:2]
    br.Logit(FORMULA, data, absorb="brand").fit(cluster="market").save(tmp_path / "fit")
    res = br.load(tmp_path / "fit")
    assert_allclose(res.elasticities(market), fit().elasticities(0))
    assert res.elasticities(market).index.tolist() == data["product"].tolist()[:12]
    found = res.counterfactual(merge=[firms], markets=market, data=data)
    assert_allclose(found.effects, fit().counterfactual(merge=["A", "B"], markets=0).effects)
    assert str(found) and str(res)


def test_long_ids_with_a_gap_keep_their_digits(tmp_path):
    ids = pd.Series(pd.factorize(cereal().brand)[0] + 2**60, cereal().index, "Int64").mask(cereal().index == 0)
    with pytest.warns(br.DataWarning, match="missing values"):
        br.Logit(FORMULA, cereal().assign(id=ids), absorb="id").fit().save(tmp_path / "fit")
        named = br.Logit(FORMULA, cereal().assign(id=cereal().brand.mask(ids.isna())), absorb="id").fit()
    assert_allclose(br.load(tmp_path / "fit").model.fit().params, named.params)


@pytest.mark.expects("dependent-rows", "inelastic-demand")
def test_a_large_decimal_that_a_float_holds_is_a_number():
    data = cereal().assign(gdp=cereal().sugar.map(lambda sugar: decimal.Decimal(sugar * 10**16)))
    found, expected = (br.Logit("share ~ price + gdp", table).fit() for table in (data, data.astype({"gdp": float})))
    assert_allclose(found.params, expected.params)


def test_long_numbers_are_no_regressor_and_lists_no_labels():
    with pytest.raises(br.DataError, match="too long to be kept exactly"):
        br.Logit("share ~ price + id", cereal().assign(id=LABELS["long"](cereal().sugar)))
    with pytest.raises(br.DataError, match="holds a list in a cell"):
        br.Logit(FORMULA, cereal().assign(market=[[code] for code in cereal().market]))


def test_an_r_file_gives_what_r_shows(monkeypatch):
    pytest.importorskip("rdata")
    monkeypatch.setenv("TZ", "Europe/Paris")
    frame = br.read(SAMPLES / "declared.rds")
    assert_allclose(frame[["units", "stores"]], [[10, 1], [np.nan, np.nan], [30, np.nan]])
    assert frame.region.isna().tolist() == [False, True, False]
    assert frame["size"].sort_values().tolist() == ["small", "medium", "large"] and frame["size"].cat.ordered
    assert frame.day[:2].astype(str).tolist() == ["2020-03-01 00:00:00+01:00", "2020-07-01 00:00:00+02:00"]


def stata_file(path, kind, shown_as, version):
    days = pd.to_datetime(["2020-03-01", "2021-12-31"])
    pd.DataFrame({"a": days, "b": days}).to_stata(
        path, convert_dates={"a": kind, "b": kind}, write_index=False, version=version
    )
    path.write_bytes(path.read_bytes().replace(f"%{kind}\0".encode(), shown_as.encode().ljust(4, b"\0")))
    return days


@pytest.mark.parametrize("version", [114, 118])
def test_statas_dates_may_be_aligned_left(tmp_path, version):
    days = stata_file(tmp_path / "a.dta", "td", "%-td", version)
    assert br.read(tmp_path / "a.dta").to_dict("list") == {"a": list(days), "b": list(days)}


def test_statas_times_with_leap_seconds_bring_a_warning(tmp_path):
    stata_file(tmp_path / "a.dta", "tc", "%tC", 118)
    with pytest.warns(br.DataWarning) as caught:
        br.read(tmp_path / "a.dta")
    assert {warning.message.code for warning in caught} == {"dates-as-numbers"}


@pytest.mark.expects("invalid-parameters")
@pytest.mark.parametrize("nests", ["member(kids)", "ordered(sweet, width=2)"])
def test_a_labelled_column_forms_nests_by_its_codes(tmp_path, nests):
    data = cereal().assign(kids=(cereal().segment == "kids").astype(int), sweet=cereal().sugar // 4)
    labels = {"kids": {0: "no", 1: "yes"}, "sweet": dict(enumerate(["none", "low", "fair", "high", "all"]))}
    data.to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    labelled, plain = (
        br.GNE(FORMULA, table, nests=nests, absorb="brand").fit() for table in (tmp_path / "a.dta", data)
    )
    assert_allclose(labelled.params, plain.params)
    labelled.save(tmp_path / "fit")
    assert_allclose(br.load(tmp_path / "fit").predict(br.read(tmp_path / "a.dta")), data.share)


@pytest.mark.expects("inelastic-demand")
def test_the_array_behind_a_frame_may_change_after_the_fit():
    names = ["market", "share", "price", "hausman_iv"]
    values, index = cereal()[names].to_numpy(float, copy=True), np.arange(len(cereal()))
    res = br.Logit(FORMULA, pd.DataFrame(values, pd.Index(index, copy=False), names, copy=False)).fit()
    values *= 0.5
    index += 7
    expected = br.Logit(FORMULA, cereal()[names]).fit()
    pd.testing.assert_series_equal(res.own_elasticities(), expected.own_elasticities(), check_index_type=False)
    assert_allclose(res.model.fit().params, expected.params)
