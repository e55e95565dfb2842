"""The vignette's own tables, made from a user's file, against linearmodels and plain counting."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

import bundlereg as br
from bundlereg.datasets import applications
from tests.expected import expecting

pytestmark = pytest.mark.long

SCRIPT = Path(__file__).parents[2] / "vignettes" / "tables_bounds.py"


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    """Other labels, other sizes and another order, with a tenth of the rows missing, read from a CSV."""
    movement, counts = applications.tuna_files()
    movement = movement.query("UPC < 15 and STORE < 8 and WEEK > 15 and WEEK < 83").sample(frac=0.9, random_state=0)
    movement = movement.assign(UPC="tin " + (50 - movement.UPC).astype(str), PRICE=movement.PRICE / movement.QTY, QTY=1)
    movement["PRICE"] = movement.PRICE.round(2)
    movement, counts = (table.assign(STORE="store " + (9 - table.STORE).astype(str)) for table in (movement, counts))
    path = tmp_path_factory.mktemp("bounds") / "wtna.csv"
    movement.to_csv(path, index=False)
    return pd.read_csv(path), counts


@pytest.fixture(scope="module")
def made(users_files):
    with pytest.MonkeyPatch.context() as patch, expecting("zeros-dropped", "dependent-rows"):
        patch.setattr(applications, "tuna_files", lambda: users_files)
        patch.setattr(plt, "show", lambda: plt.close("all"))
        return runpy.run_path(str(SCRIPT))


@pytest.fixture(scope="module")
def users_table(users_files):
    """The rows on the shelf, found by a loop."""
    rows = []
    for (store, product), history in users_files[0].query("OK == 1").groupby(["STORE", "UPC"]):
        sales = {row.WEEK: row for row in history.itertuples() if row.MOVE}
        for week, units in zip(history.WEEK, history.MOVE):
            last = max((sold for sold in sales if sold <= week), default=-np.inf)
            following = min((sold for sold in sales if sold >= week), default=np.inf)
            if following - last <= 5:
                sale = sales[last]
                rows.append((store, week, product, units, sale.PRICE, sale.PRICE * (1 - sale.PROFIT / 100)))
    table = pd.DataFrame(rows, columns=["store", "week", "product", "units", "price", "wholesale"])
    return table.assign(customers=20_000, lent=1 * table.week.isin(applications.LENT))


def column_of(made, estimator, season):
    return made["table7"][estimator] if season == "All" else made["table8"][estimator, season]


def rows_of(data, season):
    rows = data if season == "All" else data[data.lent == (season == "Lent")]
    return rows.assign(share=rows.units / rows.customers)


def test_table_1(made, users_files):
    rows = users_files[0].query("OK == 1")
    sales = sorted(rows.groupby("UPC").MOVE.sum())
    expected = [len(rows) / (8 * 67 - 1), 100 * sum(sales[-3:]) / sum(sales), 100 * np.mean(rows.MOVE == 0)]
    assert made["table1"].tolist() == pytest.approx(expected)


def test_table_2_is_the_papers(made):
    assert made["table2"].here.tolist() == pytest.approx(made["table2"].paper.tolist(), rel=2e-3)


@pytest.mark.parametrize("season", ["All", "Lent", "Non-Lent"])
def test_blps_columns_of_tables_7_and_8_drop_the_zeros_and_have_a_trend(made, users_table, season):
    rows = rows_of(users_table, season)
    rows["outside"] = 1 - rows.groupby(["store", "week"]).share.transform("sum")
    sold = rows[rows.units > 0]
    fit = IV2SLS.from_formula("np.log(share / outside) ~ C(product) + week + [price ~ wholesale]", sold)
    fit = fit.fit(debiased=False)
    own = fit.params["price"] * sold.price * (1 - sold.share)
    expected = [fit.params["price"], fit.std_errors["price"], own.mean(), 100 * np.mean(own > -1), len(sold)]
    assert column_of(made, "BLP", season).tolist() == pytest.approx(expected)


@pytest.mark.parametrize("season", ["All", "Lent", "Non-Lent"])
def test_the_bounds_columns_keep_the_zeros_and_use_the_adjusted_shares(made, users_table, season):
    rows = rows_of(users_table, season)
    column = column_of(made, "Bound", season)
    items = rows.groupby(["store", "week"]).share.transform("size")
    own = column["Price coefficient"] * rows.price * (1 - rows.share - 1 / (rows.customers * items))
    assert column.iloc[2:].tolist() == pytest.approx([own.mean(), 100 * np.mean(own > -1), len(rows)])


def test_the_trend_is_a_control_of_the_bounds_and_no_side_of_their_cells(made):
    res = made["fits"]["Bound"]
    no_trend = br.ZeroShareBounds("share ~ price | wholesale", made["data"], r_max=made["R_MAX"], **made["common"])
    with expecting():
        cells = no_trend.fit(None).glance()["cells"]
    assert "week" in res.params
    assert np.array_equal(res.glance()["cells"], cells)


@pytest.mark.parametrize("kind", ["All", "Sale", "Regular"])
@pytest.mark.parametrize("measure", ["Price index", "Average price"])
def test_tables_9_and_10_are_lents_mean_less_the_other_weeks(made, users_table, measure, kind):
    cents = {(row.store, row.product, row.week): round(100 * row.price) for row in users_table.itertuples()}
    markets = {}
    for row in users_table.itertuples():
        highest = max(cents.get((row.store, row.product, row.week - lag), 0) for lag in (1, 2, 3))
        on_sale = 100 * cents[row.store, row.product, row.week] <= 95 * highest
        weight = row.units if measure == "Price index" else 1
        if weight and kind in ("All", "Sale" if on_sale else "Regular"):
            markets.setdefault((row.lent, row.store, row.week), []).append((row.price, weight))
    prices = pd.Series(
        {key: np.average(np.array(rows)[:, 0], weights=np.array(rows)[:, 1]) for key, rows in markets.items()}
    )
    column = made["table9"][measure] if kind == "All" else made["table10"][measure, kind]
    assert column["Lent, in dollars"] == pytest.approx(prices[1].mean() - prices[0].mean())
    assert column["Lent, in logs"] == pytest.approx(np.log(prices[1]).mean() - np.log(prices[0]).mean())
