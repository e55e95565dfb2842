"""The files that Excel, R and Stata ordinarily write give the clean file's result."""

import datetime
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bundlereg as br
from bundlereg.data.columns import Columns, as_frame
from bundlereg.files import reader
from bundlereg.formula.columns import replay
from bundlereg.formula.columns.context import Context

SAMPLES = Path(__file__).parent / "samples"
SHORT_AND_LONG = pytest.mark.parametrize("times", [1, 300])
JAN2, JAN13, FEB1 = map(pd.Timestamp, ["2024-01-02", "2024-01-13", "2024-02-01"])


def values(column):
    return [None if pd.isna(value) else value for value in column]


def column(*cells):
    return "a,b\n" + "".join(f"x,{cell}\n" for cell in cells)


@SHORT_AND_LONG
@pytest.mark.parametrize("options", [{}, {"text": "b"}])
def test_excels_errors_are_gaps_among_labels(read, times, options):
    frame = read(column(*["Ford", "NA", "#1", "#N/A", "#REF!", "#VALUE!", "#NV"] * times), **options)
    assert values(frame["b"]) == ["Ford", "NA", "#1", None, None, None, None] * times


@SHORT_AND_LONG
@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ('"a","b"', '1,"A"\nNA,NA\n', ["A", None]),
        ("a,b", '1,"A"\n2,NA\n', ["A", None]),
        ('"a","b"', '1,"NA"\nNA,"EU"\n', ["NA", "EU"]),
        ("a,b", '1,"NA"\n2,NA\n3,EU\n', ["NA", None, "EU"]),
        ("a,b", '1,"Acme, Inc."\n2,NA\n', ["Acme, Inc.", "NA"]),
        ('"a","b"', "1,EU\n2,NA\n", ["EU", "NA"]),
        ('"a","b"', '"1","2.5"\n"2","NA"\n', [2.5, None]),
        ('"a","b"', '1,"x,""NA"",y"\n2,NA\n', ['x,"NA",y', None]),
    ],
)
def test_na_is_a_gap_among_labels_only_where_quotes_mark_it(read, times, header, rows, expected):
    assert values(read(f"{header}\n{rows * times}")["b"]) == expected * times


def test_na_as_both_label_and_gap_is_reported(read):
    with pytest.warns(br.DataWarning, match="label in 'b'.*na='NA'"):
        assert values(read("a,b\nNA,EU\n2,NA\n")["b"]) == ["EU", "NA"]
    assert values(read("a,b\nNA,EU\n2,NA\n", text="b")["b"]) == ["EU", "NA"]
    assert values(read("a,b\nNA,EU\n2,NA\n", na="NA")["b"]) == ["EU", None]


@pytest.mark.parametrize("name", ["write.csv", "write2.csv", "table.txt", "table.tsv", "list.rda"])
def test_each_way_in_which_r_writes_a_table(name):
    frame = br.read(SAMPLES / name, sheet="tables$more[[1]]" if name == "list.rda" else None)
    assert {name: values(frame[name]) for name in frame if name != "Unnamed: 0"} == {
        "region": ["NA", "EU", None],
        "firm": [None, "Nestlé", "Acme, Inc."],
        "code": ["007", None, "012"],
        "none": [None] * 3,
        "price": [1.5, None, 1e-5],
        "week": [JAN2, None, pd.Timestamp("2024-03-25")],
        "sale": [True, None, False],
    }


def test_as_character_gives_rs_own_text():
    frame = br.read(SAMPLES / "character.rds")
    assert values(frame["lazy"]) == values(frame["spelt"]) and values(frame["lazy"])[:3] == ["7", None, "1e+05"]
    assert values(frame["lazy2"]) == values(frame["spelt2"])


def test_frames_in_a_list_are_choices():
    with pytest.raises(br.DataError, match=r"'tables\$firms', 'tables\$more\[\[1\]\]'.*`sheet`"):
        br.read(SAMPLES / "list.rda")
    for sheet in ("firms", "tables$firms", 1):
        assert br.read(SAMPLES / "list.rda", sheet=sheet)["size"].to_dict() == {"a": 1.5, "b": 2}
    assert br.read(SAMPLES / "list.rds", sheet="y")["size"].to_dict() == {"b": 2}


def test_other_objects_in_a_workspace_are_passed_over_or_named():
    assert br.read(SAMPLES / "workspace.rda")["size"].to_dict() == {"a": 1.5, "b": 2}
    with pytest.raises(br.DataError, match="kind of R object.*RAW.*saveRDS"):
        br.read(SAMPLES / "raw.rda")


def test_an_infinite_date_is_a_gap():
    with pytest.warns(br.DataWarning, match="'day' holds an infinite date.*1 row"):
        frame = br.read(SAMPLES / "ends.rds")
    assert values(frame["day"]) == [JAN2, None, pd.Timestamp("9999-12-31")]
    assert frame["at"][0] == JAN2.tz_localize("Europe/Berlin")


def test_running_out_of_memory_is_not_damage(read, monkeypatch):
    def exhausted(path):
        raise MemoryError

    monkeypatch.setattr(reader, "contents", exhausted)
    with pytest.raises(br.DataError, match="not enough memory"):
        read(column(1))


def test_windows_text_is_read_with_a_warning(read):
    firms = ["Nestlé", "L\u2019Oréal €"]
    content = column(*firms).encode("cp1252")
    with pytest.warns(br.DataWarning, match="cp1252.*'Nestlé'"):
        assert values(read(content)["b"]) == firms
    assert values(read(content, encoding="cp1252")["b"]) == firms
    with pytest.warns(br.DataWarning, match="cp1252"):
        assert br.read(SAMPLES / "windows.rds").iloc[0].tolist() == [firms[1]] * 2
    for mixed, options in [(content + "x,Nestlé\n".encode(), {}), (content, {"encoding": "utf-8"})]:
        with pytest.raises(br.DataError, match="Line 2 is not utf-8"):
            read(mixed, **options)


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "cp1250"])
def test_statas_text_and_labels_in_each_encoding(read, tmp_path, version, encoding):
    firm = "Żywiec" if encoding == "cp1250" else "L\u2019Oréal €"
    stand_in = "@" * len(firm.encode(encoding))
    frame = pd.DataFrame({"a": [stand_in], "b": [1]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, version=version, value_labels={"b": {1: stand_in}})
    content = (tmp_path / "a.dta").read_bytes().replace(stand_in.encode(), firm.encode(encoding))
    if encoding == "cp1252":
        with pytest.warns(br.DataWarning, match="cp1252"):
            found = read(content, "b.dta")
    else:
        found = read(content, "b.dta", encoding=None if encoding == "utf-8" else encoding)
    assert found.iloc[0].tolist() == [firm, firm]


@SHORT_AND_LONG
@pytest.mark.parametrize(
    ("form", "cells"),
    [
        ("%Y%m%d", ["20240102", "", "20240201"]),
        ("%d%m%Y", ["02012024", "NA", "1022024"]),
        ("%Y.%m%d", ["2024.0102", "", "2024.0201"]),
        ("%d/%m/%Y", ["2/1/2024", "#N/A", "01/02/2024"]),
        ("%d/%m/%Y", ["02/01/2024", "", "2024-02-01"]),
    ],
)
def test_a_declared_format_gives_dates(read, times, form, cells):
    frame = read("id,b\n" + "".join(f"10010101,{cell}\n" for cell in cells) * times, dates=form)
    assert values(frame["b"]) == [JAN2, None, FEB1] * times
    assert frame["id"].dtype == np.int64


@pytest.mark.parametrize(
    ("form", "cells"),
    [
        ("%d/%m/%Y", ["01/02/2024", "02/02/2024", "01/13/2023"]),
        ("%d/%m/%Y", ["01/13/2023"]),
        ("%d/%m/%y", ["01/02/24", "01/13/23"]),
        ("%Y%m%d", ["20240102", "20240103", "20241301"]),
    ],
)
def test_a_cell_that_breaks_the_declared_format_is_named(read, form, cells):
    with pytest.raises(br.DataError, match=f"'b' holds '{cells[-1]}'"):
        read(column(*cells), dates=form)


def test_a_format_that_fits_nothing_is_reported(read):
    with pytest.warns(br.DataWarning, match="No column holds dates"):
        read(column("Jan 24"), dates="%Y%m%d")


@pytest.mark.parametrize("late_epoch", [False, True])
def test_dates_typed_as_text_or_left_as_numbers_join_their_market(tmp_path, late_epoch):
    openpyxl = pytest.importorskip("openpyxl")
    made = openpyxl.Workbook()
    made.epoch = datetime.datetime(1904, 1, 1) if late_epoch else made.epoch
    for cell in ["b", JAN13.date(), "13/01/2024", (JAN13 - made.epoch).days, "2024-01-13", "13 Jan 2024"]:
        made.active.append(["a", cell])
    made.save(tmp_path / "a.xlsx")
    with pytest.warns(br.DataWarning, match="several ways"), pytest.warns(br.DataWarning, match="among its dates"):
        assert values(br.read(tmp_path / "a.xlsx")["b"]) == [JAN13] * 5


@pytest.mark.parametrize("typed", ["01/02/2024", "1/2/24", "Feb 1, 2024", "45323", 7])
def test_dates_that_cannot_be_joined_are_reported(book, typed):
    with pytest.warns(br.DataWarning, match="'b' stays text"):
        br.read(book(sales=[["a", "b"], ["x", FEB1.date()], ["y", typed]]))


def test_dates_that_excel_may_have_swapped_are_reported(book):
    with pytest.warns(br.DataWarning, match="swaps day and month"):
        br.read(book(sales=[["a", "b"], ["x", FEB1.date()], ["y", "13/01/2024"]]), dates="%d/%m/%Y")


def test_a_date_from_a_formula_in_an_old_workbook():
    assert values(br.read(SAMPLES / "formula.xls.gz")["week"]) == list(pd.to_datetime(["2013-02-19", "2013-02-26"]))


def test_ids_that_excel_has_rounded_in_a_text_file_are_reported(read):
    with pytest.warns(br.DataWarning, match=r"1.23457E\+11"):
        read(column("1.23457E+11", "1.23457E+11"))


@SHORT_AND_LONG
@pytest.mark.parametrize("last", ["Total,,,,{}", "Grand Total:,,,7.5,{}", ",TOTAL,,,{}", "Total,,,,1"])
def test_a_row_of_totals_changes_no_type(read, book, times, last):
    clean = "year,day,sale,code,units\n" + "2023,2023-01-01,TRUE,7,1\n2024,2024-01-01,FALSE,8,2\n" * times
    content = clean + last.format(3 * times)
    with pytest.warns(br.DataWarning, match="left out"):
        assert_frame_equal(read(content), read(clean))
    rows = [[int(cell) if cell.isdigit() else cell for cell in line.split(",")] for line in content.splitlines()]
    with pytest.warns(br.DataWarning, match="left out"):
        assert_frame_equal(br.read(book(sales=rows)), read(clean))


@pytest.fixture(scope="module")
def cars():
    return br.datasets.load("automobiles").query("year > 1986").reset_index(drop=True)


@pytest.mark.parametrize("odd", ["2-", "2,50-", "\u22122", "2 €-", "(€2)", "₹2", "2\u202f000"])
def test_decorated_numbers_never_become_dummies(cars, odd):
    with pytest.raises(br.DataError, match="numbers stored as text"):
        br.Logit("share ~ price + x", cars.assign(x=np.where(cars["air"], odd, "1")), market="year").fit()


@pytest.mark.parametrize("version", [114, 117, 118])
def test_statas_years_are_numbers_and_its_other_dates_are_dates(tmp_path, version):
    frame = pd.DataFrame({"a": "x", "year": [FEB1, pd.NaT], "month": FEB1, "day": JAN13})
    frame.to_stata(tmp_path / "a.dta", convert_dates={"year": "ty", "month": "tm", "day": "td"}, version=version)
    found = br.read(tmp_path / "a.dta")
    assert [values(found[name]) for name in ("year", "month", "day")] == [[2024, None], [FEB1] * 2, [JAN13] * 2]


@pytest.fixture(scope="module")
def labelled(cars, tmp_path_factory):
    path = tmp_path_factory.mktemp("stata") / "cars.dta"
    clean = cars[["year", "share", "price", "hpwt"]].assign(air=cars["air"].astype(int), grade=2 ** (cars.index % 3))
    labels = {"air": {0: "without", 1: "with"}, "grade": {1: "low", 2: "fair", 4: "high"}}
    clean.to_stata(path, write_index=False, value_labels=labels)
    return clean, br.read(path)


@pytest.mark.expects("inelastic-demand")
@pytest.mark.parametrize(
    "terms",
    [
        *["air + I(price * air)", "I(1 - air)", "I(air == 1)", "ifelse(air, hpwt, 0)", "scale(grade)", "log(grade)"],
        *["as.numeric(grade)", "C(grade) + I(hpwt * grade)", "I(grade > 1)", "I(grade.isin([1, 4]))"],
    ],
)
def test_a_labelled_column_gives_its_codes_in_arithmetic(labelled, terms):
    clean, found = (br.Logit(f"share ~ price + {terms}", data, market="year").fit() for data in labelled)
    pd.testing.assert_series_equal(found.params, clean.params)
    found = pickle.loads(pickle.dumps(found))
    assert_allclose(found.own_elasticities(), clean.own_elasticities())
    for label in ("with", 1):
        assert_allclose(found.predict(labelled[1].assign(air=label)), clean.predict(labelled[0].assign(air=1)))


@pytest.mark.expects("inelastic-demand")
def test_a_labelled_column_keeps_its_labels_elsewhere(labelled):
    def names(terms):
        return list(br.Logit(f"share ~ price + {terms}", labelled[1], market="year").fit().params.index)

    assert "grade[T.high]" in names("grade + I(air == 'with')")
    for terms, message in [("grade + log(grade):hpwt", r"C\(grade\)"), ("I((air == 'with') * air)", "1 for 'with'")]:
        with pytest.raises(br.FormulaError, match=message):
            names(terms)


def test_a_labelled_column_gives_its_codes_where_numbers_are_needed(labelled):
    clean, columns = labelled[0], Columns(labelled[1])
    assert_allclose(columns.numbers("grade"), clean["grade"])
    assert_allclose(replay.evaluate("air", columns, Context()), clean["air"])


def test_a_stata_file_is_parsed_once_however_many_labels_repeat(tmp_path, monkeypatch):
    frame = pd.DataFrame({f"x{k}": [1, 2] for k in range(300)})
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels={name: {1: "a", 2: "a"} for name in frame})
    calls, parse = [], pd.read_stata
    monkeypatch.setattr(pd, "read_stata", lambda *given, **named: calls.append(1) or parse(*given, **named))
    assert_frame_equal(br.read(tmp_path / "a.dta"), frame)
    assert len(calls) == 1


def test_record_arrays_and_dictionaries_of_matrices():
    fields = [("id", object, (1,)), ("firm", "S4"), ("price", ">f8", (1,)), ("z", float, (2,)), ("none", float, (0,))]
    records = np.array([([1], b"Ford", [1.5], [1, 2], []), ([2], b"GM", [2.5], [3, 4], [])], fields)
    expected = pd.DataFrame({"id": [1, 2], "firm": ["Ford", "GM"], "price": [1.5, 2.5], "z0": [1.0, 3], "z1": [2.0, 4]})
    frames = [as_frame(data) for data in (records, records.view(np.recarray), {n: records[n] for n, *_ in fields})]
    records["z"] = 0
    for frame in frames:
        assert_frame_equal(frame, expected)
    with pytest.raises(br.DataError, match="2 columns are named 'z0'"):
        as_frame({"z": records["z"], "z0": [1, 2]})


@pytest.mark.expects("j-rejects")
@pytest.mark.expects("inelastic-demand")
def test_pyblps_own_records_give_its_estimate(monkeypatch):
    pyblp = pytest.importorskip("pyblp")
    monkeypatch.setattr(pyblp.options, "verbose", False)
    problem = pyblp.Problem(pyblp.Formulation("prices"), pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION))
    instruments = " + ".join(f"ZD{k}" for k in range(20))
    res = br.Logit(f"shares ~ prices | {instruments}", problem.products, market="market_ids", price="prices").fit()
    assert_allclose(res.params[["Intercept", "prices"]], problem.solve(method="1s").beta.ravel())
