import numpy as np
import pandas as pd
import pytest

import bundlereg as br

TRIPS = pd.DataFrame({"trip": range(10), "market": "m", "home": list("aaaaaabbbb")})
LINES = pd.DataFrame(
    [
        (0, "cola", 2.0, 1.0),
        (1, "cola", 2.0, 1.2),
        (2, "cola", 2.0, 0.9),
        (2, "cola", 2.2, 0.99),  # with the line above, two units
        (3, "cola", 4.0, np.nan),
        (3, "lime", 0.5, 0.5),  # rounds up to one unit
        (4, "lime", 2.0, 2.0),
        (4, "lime", -2.0, -2.0),  # returned
        (6, "soda", 6.0, 2.4),
        (7, "cola", 0.0, 0.0),
    ],
    columns=["trip", "product", "quantity", "spend"],
).assign(firm=lambda frame: frame["product"].str.upper())


def test_shares_prices_returns_and_empty_trips():
    with pytest.warns(br.DataWarning) as caught:
        data, bundles = br.baskets(LINES, TRIPS, group="home", unit=2)
    assert "1 line without a positive spend" in str(caught[0].message)
    assert "1 return" in str(caught[1].message) and "2 purchases" in str(caught[1].message)
    assert list(zip(data.home, data["product"])) == [(home, j) for home in "ab" for j in ("cola", "lime", "soda")]
    assert list(data.share) == pytest.approx([2 / 6, 0, 0, 0, 0, 0])
    assert list(data.trips) == [6, 6, 6, 4, 4, 4] and list(data.firm[:3]) == ["COLA", "LIME", "SODA"]
    assert list(data.price) == pytest.approx([1.1, 2.0, 0.8] * 2)
    assert list(data.price_imputed[:3]) == [False, False, True]
    found = {(home, bundle): (share, price) for _, home, bundle, share, price, _ in bundles.itertuples(False)}
    assert found == {
        ("a", ("cola", "cola")): pytest.approx((1 / 6, 1.8)),
        ("a", ("cola", "cola", "lime")): pytest.approx((1 / 6, 3.8)),
        ("b", ("soda",) * 3): pytest.approx((1 / 4, 2.4)),
    }
    assert br.PONL("share ~ 1", data, bundles=bundles, group="home", size="trips").internals.sample.design.nobs == 1


@pytest.mark.expects("returns-netted", "unpriced-purchases")
def test_a_price_column_and_the_order_of_lines_change_nothing():
    priced = LINES.assign(price=LINES.spend / LINES.quantity).drop(columns="spend").iloc[::-1]
    for found, expected in zip(br.baskets(priced, TRIPS.iloc[::-1]), br.baskets(LINES, TRIPS)):
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.expects("unpriced-purchases")
@pytest.mark.parametrize(
    ("lines", "trips", "message"),
    [
        (LINES, TRIPS.iloc[1:], "not in `trips`"),
        (LINES, pd.concat([TRIPS, TRIPS]), "one row per trip"),
        (LINES.assign(quantity=np.nan), TRIPS, "quantity is missing"),
        (LINES.assign(quantity=1e6), TRIPS, "larger `unit`"),
    ],
)
def test_bad_receipts(lines, trips, message):
    with pytest.raises(br.DataError, match=message):
        br.baskets(lines, trips)


def test_a_quantity_bought_only_with_others_is_a_priced_pack():
    bundles = br.baskets(LINES.query("trip in (0, 3)").fillna(1.5), TRIPS, unit=2).bundles.set_index("bundle")
    assert list(bundles.index) == [("cola", "cola"), ("cola", "cola", "lime")]
    assert bundles[["share", "price"]].to_numpy().tolist() == [[0, 1.5], [0.1, 3.5]]
