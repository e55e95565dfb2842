import datetime
import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bundlereg as br
from bundlereg.files import source, workbook
from bundlereg.files.text import delimited

SAMPLES = Path(__file__).parent / "samples"
CLEAN = "market,region,code,price,units\nOrléans,NA,007,1.5,1200\nZürich,EU,012,,3400500\nZürich,NA,130,-2.25,7\n"
SEMICOLONS = CLEAN.replace(",", ";")
EXPECTED = pd.DataFrame(
    {
        "market": ["Orléans", "Zürich", "Zürich"],
        "region": ["NA", "EU", "NA"],
        "code": ["007", "012", "130"],
        "price": [1.5, np.nan, -2.25],
        "units": [1200, 3400500, 7],
    }
)


def values(column):
    return [None if pd.isna(value) else value for value in column]


UNTIDY = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal comma": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200").replace("3400500", "3.400.500"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Sales, by market\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\nZ", "\n,,,,\n  \nZ"),
    "spaces": CLEAN.replace(",", " , ").replace("Orléans", '"Orléans"'),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "split accent": CLEAN.replace("ü", "u\u0308", 1),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "R's gap": CLEAN.replace(",,", ",NA,"),
    "Stata's gap": CLEAN.replace(",,", ",.,"),
}


@pytest.mark.expects("ambiguous-na")
@pytest.mark.parametrize("name", UNTIDY)
def test_an_untidy_file_reads_as_the_clean_one(read, name):
    assert_frame_equal(read(UNTIDY[name]), EXPECTED)


@pytest.mark.expects("numbers-as-text")
@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a,b\nx,ť\n".encode("cp1250"), "Line 2.*`encoding`", {"encoding": "cp1250"}, ["ť"]),
        ("a;b\nx;1.234\n", "'1.234' in column 'b'.*decimal=", {"decimal": ","}, [1234]),
        ('a,b\nx,"1,234"\n', "decimal=", {"decimal": ","}, [1.234]),
        ("a;b\n1.5;2,5\n", "two decimal marks", {"decimal": ","}, [2.5]),
        ("a,c;b\nx,y;2\n", "`sep`", {"sep": ";"}, [2]),
        ("a b\nx  2\n", "`sep`", {"sep": " "}, [2]),
        ("By,me\na,b,c\nx,2,3\n", "`header`", {"header": 2}, [2]),
        ("1.5,b\nx,2\n", "header=1", {"header": 1}, [2]),
        ("a,b\nkg,EUR\n1,2\n3,4\n", "skip=2", {"skip": 2}, [2, 4]),
        ("a,b\nx,1\ny\n", "Line 3 has 1 field", {"skip": [3]}, [1]),
    ],
)
def test_an_error_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(br.DataError, match=message):
        read(content)
    assert values(read(content, **options)["b"]) == expected


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "is empty"),
        ("\n,,\n", "a.csv", "no table"),
        ("a,b\n", "a.csv", "no rows"),
        ("a,b\n1,2\n3,4,5\n", "a.csv", "Line 3 has 3 fields"),
        ("a,b, a\n1,2,3\n", "a.csv", "2 columns are named 'a'"),
        ("a,b\n1,2\na,b\n3,4\n", "a.csv", "names come again"),
        ('a,b\n"x,2\ny,3\n', "a.csv", "line 2 has a quote"),
        ("a,b\n1,2\0\n", "a.csv", "NUL"),
        (CLEAN, "a.xlsx", "look like plain text"),
        (b"PK\x03\x04..", "a.csv", "end in .xlsx"),
        (CLEAN, "a.json", "names no format"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "a.csv.gz", "damaged"),
        (b"PK\x03\x04..", "a.xlsx", "damaged"),
        (b"\xd0\xcf\x11\xe0..", "a.xls", "damaged"),
        (b"<stata_dta>..", "a.dta", "damaged"),
        (b"PAR1\x15..", "a.parquet", "damaged"),
        (b"X\n\0\0\0\3..", "a.rds", "damaged"),
    ],
)
def test_a_bad_file_is_refused(read, content, name, message):
    with pytest.raises(br.DataError, match=message):
        read(content, name)


@pytest.mark.parametrize(
    "options",
    [{"sep": ";;"}, {"decimal": "x"}, {"encoding": "no"}, {"header": 0}, {"skip": "a"}, {"sheet": 0}, {"text": "z"}],
)
def test_a_bad_option_is_refused(read, options):
    with pytest.raises(br.DataError, match=f"`{next(iter(options))}`"):
        read(CLEAN, **options)


def test_only_local_files_are_read(tmp_path):
    for path, message in [(tmp_path, "directory"), (tmp_path / "a.csv", "no file"), ("file:///a.csv", "URL")]:
        with pytest.raises(br.DataError, match=message):
            br.read(path)


@pytest.mark.parametrize("rows", [50, 2000])
def test_numbers_keep_every_digit(read, rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.normal(size=rows) * 10.0 ** rng.integers(-30, 9, rows), "id": 2**62 + np.arange(rows)}
    )
    frame["longer"] = [str(10**22 + row) for row in range(rows)]
    frame["gappy"] = [*(str(2**53 + row) for row in range(rows - 1)), np.nan]
    assert_frame_equal(read(frame.to_csv(index=False)), frame, check_exact=True)
    assert_frame_equal(read(frame.to_csv(index=False, sep=";", decimal=",")), frame, check_exact=True)


@pytest.mark.expects("numbers-as-text")
@pytest.mark.long
@pytest.mark.parametrize("first", ["x;1;2.5", "x;1;2,5", "x;1;2"])
@pytest.mark.parametrize(
    "last",
    [
        *["y;007;3", "y;1", "y;1;2;3", ";;", "y;NA;.", "y;1.234;3", "y;1;1.234", "y;1;1,234", "y;1;2.5", "y;TRUE;3"],
        *["y;9007199254740993;", "y;;3\ny;9007199254740993;3", '"y;1;2\n"z";1;2', '"y;z";1;2', "a;b;c", "y;-99.0;-99"],
        *[" y ; 1 ; NA ", "y;1e3;inf", "y;18446744073709551615;3"],
    ],
)
def test_a_surprise_late_in_a_long_file_reads_as_it_does_row_by_row(read, monkeypatch, first, last):
    def outcome():
        try:
            frame = read("a;b;c\n" + f"{first}\n" * 600 + last + "\n", na="-99")
        except br.DataError as error:
            return str(error)
        return frame.dtypes.tolist(), frame.to_csv()

    fast = outcome()
    monkeypatch.setattr(delimited, "_regular", lambda *arguments: None)
    assert fast == outcome()


def test_a_clean_long_file_is_left_to_pandas(read, monkeypatch):
    monkeypatch.setattr(delimited, "by_column", None)
    frame = pd.concat([EXPECTED.assign(brand="Müller, 01")] * 300, ignore_index=True)
    assert_frame_equal(read("Title\n" + frame.to_csv(index=False)), frame)


def test_labels_and_gaps_can_be_declared(read):
    frame = read("a,b,c\n1.1,NA,-99\n1.10,x,2\n", text="a", na=["NA", -99])
    assert [values(frame[name]) for name in frame] == [["1.1", "1.10"], [None, "x"], [None, 2]]


def test_text_among_numbers_is_reported_and_never_becomes_a_gap(read):
    with pytest.warns(br.DataWarning, match="'about 3'"):
        assert values(read("a,b\nx,1\ny,2\nz,about 3\n")["b"]) == ["1", "2", "about 3"]


@pytest.mark.expects("possible-total-row")
def test_a_row_of_totals_is_left_out_but_a_brand_named_total_is_not(read):
    with pytest.warns(br.DataWarning, match="left out"):
        assert len(read("a,b\nx,1\ny,2\nTotal,3\n")) == 2
    assert len(read("a,b\nShell,1\nEsso,2\nTotal,4\n")) == 3


def test_the_order_of_day_and_month_is_never_guessed(read):
    assert read("a,b\nx,01/02/2024\ny,13/02/2024\n")["b"][0] == pd.Timestamp("2024-02-01")
    with pytest.warns(br.DataWarning, match="dates="):
        assert read("a,b\nx,01/02/2024\n")["b"][0] == "01/02/2024"
    assert read("a,b\nx,01/02/2024\n", dates="%m/%d/%Y")["b"][0] == pd.Timestamp("2024-01-02")


def test_a_workbook(book):
    rows = [list(EXPECTED), [], *(values(row) for row in EXPECTED.to_numpy())]
    assert_frame_equal(br.read(book(notes=[["Read me"]], sales=[["Title"], *([None, *row] for row in rows)])), EXPECTED)
    path = book(sales=rows, weeks=[["week", "price"], [datetime.date(2024, 1, 2), 1.234], [None, "2,5"]])
    with pytest.raises(br.DataError, match="'sales', 'weeks'.*`sheet`"):
        br.read(path)
    weeks = br.read(path, sheet="weeks")
    assert values(weeks["week"]) == [pd.Timestamp("2024-01-02"), None]
    assert values(weeks["price"]) == [1.234, 2.5]
    assert br.read(SAMPLES / "sales.xls.gz").to_dict("list") == {"code": ["007", "012"], "price": [1.5, 2]}


def test_ids_that_excel_has_rounded_are_reported(book):
    with pytest.warns(br.DataWarning, match="15 digits"):
        br.read(book(sales=[["id", "b"], [12345678901234567, 1]]))


@pytest.mark.expects("guessed-encoding")
@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(tmp_path, version):
    frame = EXPECTED.assign(brand=np.int8([1, 2, 1]), size=np.int8([1, 100, 9]), twice=np.int8([1, 2, 1]))
    labels = {"brand": {1: "a", 2: "b"}, "size": {9: "unknown"}, "twice": {1: "a", 2: "a"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, version=version, value_labels=labels)
    expected = EXPECTED.assign(brand=pd.Categorical(["a", "b", "a"]), size=[1, 100, 9], twice=[1, 2, 1])
    assert_frame_equal(br.read(tmp_path / "a.dta"), expected)


def test_parquet(tmp_path):
    frame = EXPECTED.assign(id=pd.array([2**53 + 1, None, 7], "Int64"))
    frame.set_index("market").to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(br.read(tmp_path / "a.parquet"), EXPECTED.assign(id=[str(2**53 + 1), np.nan, "7"]))


def test_r():
    sales = br.read(SAMPLES / "sales.rds")
    assert {name: values(sales[name]) for name in sales} == {
        "region": ["NA", "Zürich", None],
        "code": ["007", None, "012"],
        "units": [1, None, 3],
        "price": [0.1 + 0.2, None, 2],
        "week": [pd.Timestamp("2024-01-02"), None, pd.Timestamp("2024-03-25")],
        "sale": [True, False, True],
        "row": [1, 2, 3],
        "id": [str(2**53 + 1), None, "7"],
    }
    with pytest.raises(br.DataError, match="'sales', 'firms'.*`sheet`"):
        br.read(SAMPLES / "two.rda")
    assert_frame_equal(br.read(SAMPLES / "two.rda", sheet="sales"), sales)
    assert br.read(SAMPLES / "two.rda", sheet=2)["size"].to_dict() == {"a": 1.5, "b": 2}


def test_size_limits(read, book, monkeypatch, tmp_path):
    with pytest.raises(br.DataError, match="expands to more than the limit of 2,048 MB"):
        br.read(SAMPLES / "sequence.rds")
    path = book(sales=[["a", "b"], *[[]] * 2000, {"XFD": 1}])
    with pytest.raises(br.DataError, match="20,000,000 cells"):
        br.read(path)
    monkeypatch.setattr(workbook, "WORKBOOK_LIMIT", 1000)
    with pytest.raises(br.DataError, match="workbook expands"):
        br.read(path)
    monkeypatch.setattr(source, "SIZE_LIMIT", 10_000)
    pd.DataFrame({"a": ["x" * 200] * 200}).to_parquet(tmp_path / "a.parquet")
    for content in [CLEAN * 200, gzip.compress(CLEAN.encode() * 200)]:
        with pytest.raises(br.DataError, match="more than the limit"):
            read(content)
    with pytest.raises(br.DataError, match="more than the limit"):
        br.read(tmp_path / "a.parquet")


@pytest.mark.long
def test_csv_and_stata_need_no_extra(tmp_path):
    EXPECTED.to_csv(tmp_path / "a.csv")
    EXPECTED.to_stata(tmp_path / "a.dta")
    script = (
        "import sys; sys.modules.update(pyarrow=None, rdata=None, python_calamine=None); import bundlereg as br; "
        "br.read('a.csv'); br.read('a.dta'); br.read(sys.argv[1])"
    )
    run = subprocess.run([sys.executable, "-c", script, SAMPLES / "sales.rds"], cwd=tmp_path, capture_output=True)
    assert b"MissingExtraError: This needs rdata" in run.stderr


@pytest.mark.expects("dependent-rows", "inelastic-demand")
def test_a_model_takes_a_path(tmp_path):
    cars = br.datasets.load("automobiles")
    cars["day"] = cars["year"].astype(str) + "-01-01"
    cars.to_csv(tmp_path / "cars.csv", index=False)
    direct, by_path = (
        br.Logit("share ~ price + hpwt", data, market="day").fit() for data in (cars, tmp_path / "cars.csv")
    )
    pd.testing.assert_series_equal(by_path.params, direct.params, check_exact=True)
    np.testing.assert_array_equal(by_path.elasticities("1990-01-01"), direct.elasticities("1990-01-01"))
