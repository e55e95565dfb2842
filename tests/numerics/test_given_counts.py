"""The law of the means given the counts, on arrays whose true means are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bundlereg.data.groups import Groups
from bundlereg.numerics.sampling.given_counts import MeansGivenCounts, as_shares

MARKETS = Groups.of(np.arange(6000) // 15)
PRODUCTS = Groups.of(np.arange(6000) % 15)


def sales(market_variance=0.2, row_variance=0.3):
    generator = np.random.default_rng(0)
    z = generator.normal(size=(6000, 2))
    mean = np.exp(z @ [0.5, -0.3] + np.linspace(-1.5, 1.5, 15)[PRODUCTS.codes])
    mean *= generator.gamma(1 / market_variance, market_variance, 400)[MARKETS.codes]
    mean *= generator.gamma(1 / row_variance, row_variance, 6000)
    return generator.poisson(mean).astype(float), mean, z


def fit(count, z, effects=(PRODUCTS,)):
    return MeansGivenCounts.fit(count, np.ones(len(count)), z, effects, MARKETS)


def test_both_variances_are_recovered():
    count, _, z = sales()
    prior = fit(count, z).prior
    assert prior.market_variance == pytest.approx(0.2, abs=0.05)
    assert prior.row_variance == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("absorbed", ["nothing", "markets", "pairs of markets", "thirds of markets"])
def test_draws_cover_the_true_means_and_their_totals(absorbed):
    count, mean, z = sales()
    rows = {"nothing": 6000, "markets": 15, "pairs of markets": 30, "thirds of markets": 5}[absorbed]
    law = fit(count, z, [PRODUCTS, Groups.of(np.arange(6000) // rows)])
    generator = np.random.default_rng(1)
    draws = np.array([law.draw(generator) for _ in range(200)]).T
    for truth, drawn in ((mean, draws), (MARKETS.sum(mean), MARKETS.sum(draws))):
        lower, upper = np.quantile(drawn, [0.025, 0.975], axis=1)
        assert 0.9 < np.mean((lower < truth) & (truth < upper)) < 0.98
    assert draws.mean(axis=1).sum() == pytest.approx(law.expected.sum(), rel=0.01)
    assert np.mean((law.expected - mean) ** 2) < np.mean((count - mean) ** 2)


def test_sales_in_lumps_widen_the_law():
    buyers, mean, z = sales()
    generator = np.random.default_rng(1)
    law = fit(buyers + generator.poisson(1.5 * buyers), z)
    assert fit(buyers, z).lump == 1
    assert law.lump == pytest.approx((1.5 + 2.5**2) / 2.5, rel=0.15)
    lower, upper = np.quantile([MARKETS.sum(law.draw(generator)) for _ in range(200)], [0.025, 0.975], axis=0)
    truth = 2.5 * MARKETS.sum(mean)
    assert 0.9 < np.mean((lower < truth) & (truth < upper)) < 0.98


def test_units_origins_and_redundant_columns_change_nothing():
    count, _, z = sales()
    z[::50, 0] = np.nan
    other = np.column_stack([1e6 * z[:, 0] + 3e7, z[:, 1] - 2000, z[:, 1], PRODUCTS.codes == 3, np.ones(6000)])
    assert_allclose(fit(count, other).expected, fit(count, z).expected, rtol=1e-7)


def test_a_large_count_that_nothing_foretold_stays_large():
    generator = np.random.default_rng(0)
    count = generator.poisson(2, 6000).astype(float)
    count[0] = 100
    assert fit(count, np.zeros((6000, 0)), []).expected[0] > 69


def test_a_level_that_never_sold_gets_about_half_a_sale():
    count, _, z = sales()
    count[PRODUCTS.codes == 0] = 0
    assert PRODUCTS.sum(fit(count, z).expected)[0] == pytest.approx(0.5, rel=0.2)


def test_shares_of_raw_counts_follow_the_dirichlet_law():
    markets = Groups.of(np.arange(40_000) // 2)
    generator = np.random.default_rng(0)
    shares = as_shares(generator.gamma(np.tile([2.0, 3.0], 20_000)), np.full(20_000, 5.0), markets, generator)
    assert shares[::2].mean() == pytest.approx(0.2, rel=0.02)
    assert shares[::2].var() == pytest.approx(0.2 * 0.8 / 11, rel=0.05)
