"""`on_shelf` against a loop over each product's periods."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bundlereg as br

ROLES = {"outlet": "store", "period": "week", "product": "upc", "quantity": "units"}
FILL = ["price", "margin"]
WEEKS = 30


def scanner(seed=0, absent=0.0):
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([["n", "s", "e"], range(WEEKS), range(6)], names=["store", "week", "upc"])
    data = cells.to_frame(index=False)
    data["units"] = rng.poisson(0.15 * 2.0**data.upc)
    data["price"] = (data.units > 0) * rng.uniform(1, 2, len(data))
    data["margin"] = (data.units > 0) * rng.uniform(-5, 30, len(data))
    data["customers"] = 1000 + data.week + 50 * (data.store == "n")
    data["firm"] = np.where(data.upc < 3, "A", "B")
    return data.sample(frac=1 - absent, random_state=seed)


def by_loop(data, gap):
    kept = {}
    for _, history in data.groupby(["store", "upc"]):
        sales = {row.week: row for row in history.itertuples() if row.units}
        for row in history.itertuples():
            last = max((week for week in sales if week <= row.week), default=None)
            following = min((week for week in sales if week >= row.week), default=None)
            if last is not None and following is not None and (gap is None or following - last - 1 <= gap):
                kept[row.Index] = sales[last].price, sales[last].margin
    rows = data[data.index.isin(kept)].copy()
    rows[FILL] = [kept[label] for label in rows.index]
    return rows.assign(price_imputed=rows.units == 0)


@pytest.mark.parametrize("absent", [0, 0.3])
@pytest.mark.parametrize("gap", [0, 1, 4, None])
def test_it_keeps_and_fills_what_a_loop_does_and_says_how_many(gap, absent, capsys):
    data = scanner(absent=absent)
    before = data.copy()
    expected = by_loop(data, gap)
    assert_frame_equal(br.on_shelf(data, **ROLES, fill=FILL, gap=gap), expected)
    assert_frame_equal(data, before)
    said = " ".join(capsys.readouterr().out.split())
    assert f"Kept {len(expected)} of {len(data)} rows, and dropped {len(data) - len(expected)}." in said
    assert f"Filled price, margin in {expected.price_imputed.sum()} rows" in said
    assert ("were not added" in said) == (absent > 0 and gap != 0)


MONTHS = pd.date_range("2019-01-01", periods=WEEKS, freq="MS")
NAMES = [f"w{week}" for week in range(WEEKS)]


@pytest.mark.parametrize(
    "calendar",
    [
        1990 + np.arange(WEEKS) / 4,
        7 * np.arange(WEEKS),
        pd.date_range("2020-01-05", periods=WEEKS, freq="7D", tz="Europe/Paris"),
        MONTHS,
        MONTHS.date,
        MONTHS.to_period("M"),
        pd.Categorical(NAMES, NAMES, ordered=True),
        pd.Categorical(range(WEEKS, 0, -1), range(WEEKS, 0, -1), ordered=True),
    ],
    ids=["quarters", "days", "weeks", "months", "dates", "periods", "labels", "falling labels"],
)
def test_any_calendar_counts_the_periods_that_the_whole_file_lacks(calendar):
    data = scanner().query("week not in (7, 8, 9, 20)")
    found = br.on_shelf(data.assign(week=calendar[data.week.to_numpy()]), **ROLES, fill=FILL)
    assert_frame_equal(found.drop(columns="week"), by_loop(data, 4).drop(columns="week"))


def test_a_year_and_its_month_in_one_number_run_on_over_new_year():
    data = scanner()
    codes = (100 * MONTHS.year + MONTHS.month).to_numpy()
    assert br.on_shelf(data.assign(week=codes[data.week]), **ROLES, fill=FILL).index.equals(by_loop(data, 4).index)


def test_a_file_of_sales_alone_gets_its_zeros_where_the_outlet_was_open(capsys):
    data = scanner().query("not (store == 'n' and week == 10)")
    data = data[data.groupby(["store", "week"]).units.transform("sum") > 0]
    sales = data.query("units > 0").eval("revenue = units * price")
    found = br.on_shelf(sales, **ROLES, fill=FILL)
    assert found.revenue.isna().equals(found.price_imputed) and "no revenue" in " ".join(
        capsys.readouterr().out.split()
    )
    tables = found.drop(columns="revenue"), by_loop(data, 4)
    assert_frame_equal(*(table.sort_values(["store", "week", "upc"], ignore_index=True) for table in tables))


def test_a_second_pass_keeps_the_marks_and_outlets_may_have_several_columns():
    once = br.on_shelf(scanner(), **ROLES, fill=FILL)
    assert_frame_equal(br.on_shelf(once, **ROLES, fill=[]), once)
    twice = br.on_shelf(once.assign(chain=1), **ROLES | {"outlet": ["chain", "store"]}, fill=FILL)
    assert_frame_equal(twice.drop(columns="chain"), once)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_forgotten_margin_is_named_but_no_measure_of_sales_or_dummy(blank):
    data = scanner().eval("revenue = units * price").eval("share = units / customers")
    data = data.assign(margin=data.margin.mask(data.units == 0, blank), deal=1 * (data.price > 1.8))
    with pytest.warns(br.DataWarning, match="zero or missing 'margin', as sales") as caught:
        br.on_shelf(data, **ROLES, fill="price")
    assert [warning.message.code for warning in caught] == ["placeholder-in-unsold-rows"]
    br.on_shelf(data, **ROLES, fill=FILL)


def test_a_sale_without_a_price_fills_no_other_row():
    data = pd.DataFrame({"store": 0, "upc": 0, "week": range(4), "units": [1, 1, 0, 1], "price": [2, 0, 0, 3]})
    with pytest.warns(br.DataWarning, match="not a positive number in 1 row"):
        assert br.on_shelf(data, **ROLES, fill="price").price.tolist() == [2, 0, 2, 3]


@pytest.mark.parametrize(
    ("edit", "arguments", "message"),
    [
        (lambda data: data, {"fill": "prices"}, "no column 'prices'. Did you mean 'price'"),
        (lambda data: data.drop(columns="store"), {}, "no column 'store'"),
        (lambda data: pd.concat([data, data[:1]]), {}, "same store, week and upc appear again in 1 row"),
        (lambda data: data.assign(units=data.units - 1), {}, "'units' is negative"),
        (lambda data: data.assign(units=data.units.mask(data.week == 3)), {}, "'units' is missing"),
        (lambda data: data.assign(units=0), {}, "zero in every row"),
        (lambda data: data.assign(week=data.week.mask(data.week == 3)), {}, "period column 'week' is missing"),
        (lambda data: data.assign(week="w" + data.week.astype(str)), {}, "order in time is unknown"),
        (lambda data: data, {"fill": ["price", "units"]}, "'units' has two roles"),
        (lambda data: data, {"gap": -1}, "`gap` must be a whole number"),
        (lambda data: data, {"period": ["week", "store"]}, "`period` takes one value"),
    ],
)
def test_bad_input_is_refused_with_its_cause(edit, arguments, message):
    with pytest.raises(br.DataError, match=message):
        br.on_shelf(edit(scanner()), **ROLES | {"fill": FILL} | arguments)


def test_a_model_sends_a_raw_file_here():
    with pytest.raises(br.DataError, match="`br.on_shelf`.*`br.panel`"):
        br.Logit("I(units / customers) ~ price", scanner(), market=["store", "week"], product="upc")


@pytest.mark.long
def test_dominicks_tuna_agrees_with_the_loop(reference):
    names = {"STORE": "store", "WEEK": "week", "UPC": "upc", "MOVE": "units", "PRICE": "price", "PROFIT": "margin"}
    data = reference("scanner_tuna").rename(columns=names).query("store < 50 and (units == 0 or price > 0)")
    assert_frame_equal(br.on_shelf(data, **ROLES, fill=FILL), by_loop(data, 4))
