"""`panel` against plain counting, and what its zeros and prices do to the estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bundlereg as br
from tests.expected import expecting

MARKET = ["store", "week"]
KEYS = [*MARKET, "product"]


def shop(rate=1.0, stores=3, weeks=20, products=5, trips=60, seed=0):
    """The true table, with an elasticity of -2 and promotions that the stores share; its purchases; and its trips."""
    rng = np.random.default_rng(seed)
    truth = pd.MultiIndex.from_product(map(range, (stores, weeks, products)), names=KEYS).to_frame(index=False)
    promoted = (rng.random((weeks, products)) < 0.3)[truth.week, truth["product"]]
    truth["price"] = np.exp(-0.3 * promoted + rng.normal(0, 0.05, len(truth)))
    quality = np.linspace(-1, 1, products)[truth["product"]] + rng.normal(0, 0.3, len(truth))
    lines = truth.loc[truth.index.repeat(rng.poisson(rate * np.exp(quality) / truth.price**2))]
    trip = (lines.store * weeks + lines.week) * trips + lines.groupby(MARKET).cumcount()
    purchases = pd.DataFrame({"trip": trip, "product": lines["product"], "quantity": 1, "spend": lines.price})
    number = np.arange(stores * weeks * trips)
    visits = pd.DataFrame({"trip": number, "store": number // (weeks * trips), "week": number // trips % weeks})
    return truth, purchases.reset_index(drop=True), visits


def test_shares_and_prices_are_those_of_a_loop():
    _, purchases, trips = shop()
    purchases["quantity"] += purchases.index % 3
    purchases["brand"] = purchases["product"] // 2
    trips["kind"] = np.where(trips.trip % 3, "small", "large")
    data = br.panel(purchases.sample(frac=1, random_state=0), trips[::-1], market=["week", "store"], group="kind")
    assert len(data) == 2 * 3 * 20 * 5 and (data.brand == data["product"] // 2).all()
    lines = list(purchases.merge(trips).itertuples())
    for row in data.itertuples():
        here = [line for line in lines if (line.store, line.product) == (row.store, row.product)]
        weeks = {line.week for line in here}
        source = max((week for week in weeks if week <= row.week), default=min(weeks))
        paid = [line for line in here if line.week == source]
        units = sum(line.quantity for line in here if (line.week, line.kind) == (row.week, row.kind))
        assert row.trips == (40 if row.kind == "small" else 20) and row.price_imputed == (source != row.week)
        assert_allclose(row.share * row.trips, units)
        assert_allclose(row.price, sum(line.spend for line in paid) / sum(line.quantity for line in paid))


def test_a_product_is_absent_where_chance_cannot_explain_it(capsys):
    _, purchases, trips = shop(rate=2)
    lines = purchases.merge(trips)
    is_absent = lines.eval("(product == 4 and (week < 8 or week > 13)) or (product == 3 and store == 1)")
    slow = pd.DataFrame({"trip": [600], "product": 9, "quantity": 1, "spend": 1.0})
    data = br.panel(pd.concat([lines[~is_absent][purchases.columns], slow]), trips, market=MARKET)
    assert set(data.query("product == 4").week) == set(range(8, 14))
    assert set(data.query("product == 3").store) == {0, 2}
    assert data.query("product == 9").store.tolist() == [0] * 20
    assert "(3 arrivals, 3 exits)" in " ".join(capsys.readouterr().out.split())


def test_the_period_may_be_dates_or_several_columns_or_none(capsys):
    _, purchases, trips = shop()
    plain = br.panel(purchases, trips, market=MARKET).drop(columns="week")
    trips = trips.assign(on=pd.to_datetime(7 * trips.week, unit="D"), y=trips.week // 8, w=trips.week % 8)
    assert_frame_equal(br.panel(purchases, trips, market=["store", "on"]).drop(columns="on"), plain)
    by_two = br.panel(purchases, trips, market=["store", "y", "w"], period=["y", "w"])
    assert_frame_equal(by_two.drop(columns=["y", "w"]), plain)

    pooled = br.panel(purchases, trips.assign(market=trips.trip // 60))
    unsold = pooled[pooled.share == 0]
    assert len(pooled) == 300 and "Every product counts as on sale" in " ".join(capsys.readouterr().out.split())
    assert_allclose(unsold.price, unsold["product"].map(purchases.groupby("product").spend.mean()))


def test_a_stores_prices_never_enter_another_stores_rows():
    _, purchases, trips = shop()
    dearer = purchases.assign(spend=purchases.spend * np.where(purchases.trip < 1200, 2, 1))
    assert_frame_equal(*(br.panel(lines, trips, market=MARKET).query("store > 0") for lines in (purchases, dearer)))


@pytest.mark.long
def test_imputed_prices_flatten_demand_with_a_warning_whose_advice_works():
    _, purchases, trips = shop(rate=1.5, stores=5, weeks=100, products=12, trips=500)
    data = br.panel(purchases, trips, market=MARKET)
    roles = {"market": MARKET, "size": "trips", "absorb": "product", "zeros": "counts"}
    with expecting("imputed-prices", "moving-variance"):  # the error in price looks like a variance that moves
        naive = br.Logit("share ~ log(price)", data, **roles).fit()
    assert "imputed-prices" in naive.notes.codes
    assert naive.conf_int().loc["log(price)", 0] > -2
    lower, upper = br.Logit("share ~ log(price) | hausman(price, by=week)", data, **roles).fit().conf_int().iloc[0]
    assert lower < -2 < upper
    with expecting("moving-variance"):
        held = br.Logit("share ~ log(price) + week", data, **roles).fit(fixed={"log(price)": -2})
    assert "imputed-prices" not in held.notes.codes


def test_a_return_offsets_a_purchase_and_full_markets_are_pointed_out(capsys):
    purchases = pd.DataFrame({"trip": 0, "product": "a", "quantity": [3, -1], "spend": [6, -2]})
    with pytest.warns(br.DataWarning, match="1 return"):
        data = br.panel(purchases, pd.DataFrame({"trip": [0, 1], "market": 0}))
    assert data[["share", "price"]].to_numpy().tolist() == [[1, 2]]
    assert "sum to one or more in 1 market" in " ".join(capsys.readouterr().out.split())


def test_bad_input_is_refused_with_its_cause():
    _, purchases, trips = shop()
    for lines, visits, arguments, message in [
        (purchases.drop(columns="quantity"), trips, {}, "In `purchases`: There is no column 'quantity'"),
        (purchases.drop(columns="spend"), trips, {}, "no column 'spend'"),
        (purchases, pd.concat([trips, trips[:1]]), {}, "`trips` repeats a 'trip' in 1 row"),
        (purchases.assign(quantity=1 - 2 * (purchases.index == 5)), trips, {}, r"negative in 1 row \(first at index 5"),
        (purchases, trips, {"period": "day"}, "not among the market's columns"),
        (purchases, trips.assign(wk=trips.week), {"market": ["store", "wk"]}, "Name it with `period=`"),
    ]:
        with pytest.raises(br.DataError, match=message):
            br.panel(lines, visits, **{"market": MARKET} | arguments)
