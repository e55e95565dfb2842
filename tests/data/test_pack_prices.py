"""Pooled pack prices and the pack index, as `br.baskets` makes them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bundlereg as br
from tests.designs.pack_receipts import DISCOUNTS, MARKET, receipts


def pooled(purchases, trips, **arguments):
    return br.baskets(purchases, trips, **{"market": MARKET, "prices": "pooled", "outlet": "shop"} | arguments)


def packs(tables):
    """Each pack with its `units`, and its `log_ratio` of price per unit to the single unit's."""
    data, bundles = tables
    found = bundles[bundles.bundle.map(set).map(len) == 1]
    found = found.assign(product=found.bundle.str[0], units=found.bundle.map(len))
    found = found.merge(data[[*MARKET, "product", "price"]].drop_duplicates(), on=[*MARKET, "product"])
    return found.assign(log_ratio=np.log(found.price_x / found.units / found.price_y))


@pytest.mark.parametrize(("weeks", "clustered"), [(8, True), (2, False)])
def test_the_schedule_and_its_covariance_are_those_of_a_regression_with_dummies(weeks, clustered):
    purchases, trips = receipts(weeks=weeks, products=2)
    found = packs(pooled(purchases, trips)).query("product == 'b'").groupby("units")
    assert (found.log_ratio.std() < 1e-12).all()

    rows = purchases.query("product == 'b'").merge(trips).eval("market = 100 * region + week")
    rows = rows[rows.groupby(["market", "shop"]).quantity.transform("nunique") > 1]
    model = smf.ols("np.log(spend / quantity) ~ C(quantity) + C(10 * market + shop)", rows)
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": rows.market, "use_correction": False}}
    ols = model.fit(**robust if clustered else {})
    names = ["C(quantity)[T.2]", "C(quantity)[T.4]"]
    smearing = np.exp(ols.resid).groupby(rows.quantity).mean()
    covariance = ols.cov_params().loc[names, names] * (3 * weeks / (3 * weeks - 1) if clustered else 1)
    log_ratio = ols.params[names].to_numpy() + np.log(smearing[[2, 4]] / smearing[1]).to_numpy()
    wald = log_ratio @ np.linalg.inv(covariance) @ log_ratio
    np.testing.assert_allclose(found.log_ratio.mean(), log_ratio * np.sqrt(1 - 2 / wald))
    root = found.first().filter(like="schedule_error_").to_numpy()
    np.testing.assert_allclose(root @ root.T, covariance)


def test_exact_prices_give_the_true_schedule_and_the_same_single_units():
    purchases, trips = receipts(weeks=3, noise=0)
    tables = pooled(purchases, trips)
    found = packs(tables)
    np.testing.assert_allclose(found.log_ratio, found.units.map(DISCOUNTS))
    own_means = br.baskets(purchases, trips, market=MARKET)
    pd.testing.assert_frame_equal(tables.data, own_means.data)
    np.testing.assert_allclose(tables.bundles.price, own_means.bundles.price)
    assert own_means.bundles.pack_noise.max() < 1e-7


def test_a_single_unit_that_nobody_bought_is_priced_by_the_schedule():
    purchases, trips = receipts(weeks=3, noise=0)
    truth = pooled(purchases, trips).data
    data = pooled(purchases.query("quantity > 1 or trip >= 300"), trips).data
    assert data.price_imputed.sum() == 3
    np.testing.assert_allclose(data.price, truth.price)


def test_buyers_who_seek_cheap_shops_look_like_a_discount_unless_the_outlet_is_given():
    purchases, trips = receipts(weeks=4, noise=0, discounts=dict.fromkeys(DISCOUNTS, 0.0))
    is_cheap = np.random.default_rng(0).random(len(purchases)) < np.where(purchases.quantity > 1, 0.8, 0.2)
    trips.loc[purchases.trip, "shop"] = is_cheap.astype(int)
    purchases["spend"] *= np.where(is_cheap, 0.7, 1)
    with pytest.warns(br.DataWarning, match="seek cheap shops"):
        assert packs(pooled(purchases, trips, outlet=None)).log_ratio.max() < -0.1
    np.testing.assert_allclose(packs(pooled(purchases, trips)).log_ratio, 0, atol=1e-12)


def test_rare_sizes_share_a_discount_and_common_ones_keep_theirs():
    units = np.repeat([1, 2, 3, 4, 7, 9, 30], [5, 100, 40, 100, 20, 10, 1])
    purchases = pd.DataFrame({"trip": range(len(units)), "product": "a", "quantity": units})
    purchases["spend"] = units * np.minimum(units, 7) ** -0.2 * (1 + 1e-4 * (units == 30))
    trips = pd.DataFrame({"trip": range(300), "region": 0, "week": 0, "shop": 0})
    found = packs(pooled(purchases, trips)).set_index("units").log_ratio
    np.testing.assert_allclose(found[[2, 3, 4]], -0.2 * np.log([2, 3, 4]))
    np.testing.assert_allclose(found[[7, 9, 30]], np.log(7**-0.2 * (1 + 1e-4 / 31)))


def test_a_discount_that_no_shop_shows_is_reported():
    purchases, trips = receipts(weeks=2)
    sold_apart = purchases.query("product == 'a' and quantity == 1").trip
    trips.loc[sold_apart, "shop"] = 9
    with pytest.warns(br.DataWarning, match="For a, too few purchases.*coarser `outlet`"):
        found = packs(pooled(purchases, trips))
    np.testing.assert_allclose(found.query("product == 'a' and units == 2").log_ratio, 0, atol=1e-12)


@pytest.mark.expects("unpriced-purchases", "unpriced-products")
@pytest.mark.parametrize("prices", ["mean", "pooled"])
def test_mixed_baskets_cost_their_packs_and_no_error_is_missing(prices):
    purchases, trips = receipts(weeks=2)
    purchases = purchases.assign(
        trip=purchases.trip // 5 * 5, spend=purchases.spend.mask(purchases["product"] == "c", 0)
    )
    data, bundles = br.baskets(
        purchases, trips, market=MARKET, prices=prices, outlet="shop" if prices == "pooled" else None
    )
    assert not bundles.drop(columns="price").isna().any(axis=None) and not data.pack_index.hasnans
    first = bundles.query("region == 0 and week == 0")
    price = dict(zip(first.bundle, first.price)) | {(name,): p for name, p in zip(data["product"][:3], data.price[:3])}
    mixed = [bundle for bundle in first.bundle if set(bundle) == {"a", "b"}]
    parts = [price[("a",) * bundle.count("a")] + price[("b",) * bundle.count("b")] for bundle in mixed]
    assert max(map(len, mixed)) > 2 and parts == pytest.approx([price[bundle] for bundle in mixed])


def test_the_pack_index_by_hand():
    lines = [(0, 2, 2.0), (1, 3, 6.0), (2, 1, 9.0), (3, 2, 8.0), (6, 1, 5.0)]
    purchases = pd.DataFrame(lines, columns=["trip", "quantity", "spend"]).assign(product="a")
    trips = pd.DataFrame({"trip": range(9), "market": np.repeat([0, 1, 2], 3), "home": list("uuvuvvuuv")})
    data = br.baskets(purchases, trips, group="home").data
    # Two units cost 1 and 4 apiece, or 2 in the geometric mean. Three were bought once, so they are at their mean.
    np.testing.assert_allclose(data.pack_index, np.repeat([np.log(1 / 2) / 2, np.log(4 / 2), 0], 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prices": "pool"}, "pooled"),
        ({"outlet": "shops"}, "In `trips`.*shop"),
        ({"outlet": ["shop", "week"]}, "one column"),
        ({"outlet": "gappy"}, "gappy.*missing|missing.*gappy"),
        ({"group": "pack_index"}, "two columns named 'pack_index'"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    purchases, trips = receipts(weeks=1)
    with pytest.raises(br.BundleRegError, match=message):
        pooled(purchases, trips.assign(gappy=trips.shop.where(trips.trip > 0), pack_index=1), **arguments)
