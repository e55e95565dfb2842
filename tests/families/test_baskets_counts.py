"""PONL's packs and mixed baskets given their counts: which are on offer, their shares, and their draws."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.families.baskets import unlisted
from tests.designs import promotions, sparse_designs

pytestmark = pytest.mark.expects("baskets-seen-once", "negative-costs", "unidentified-costs", "retailer-discounts")

ROLES = {"group": "home", "size": "trips"}
KEYS = ["market", "home", "bundle"]


def fit(data, bundles, truth=promotions.TRUTH):
    model = br.PONL(sparse_designs.RECEIPTS, data, bundles=bundles, absorb="product", zeros="counts", **ROLES)
    return model.fit(fixed={"lambda": truth["lambda"]})


def offered(res):
    return res.predict_bundles().set_index(KEYS).sort_index()


def in_order(bundles):
    return bundles.assign(bundle=[tuple(sorted(bundle)) for bundle in bundles.bundle])


@pytest.fixture(scope="module")
def tables():
    """Two household groups. Every pack is listed, and a mixed basket only where it was bought."""
    data, bundles = promotions.receipts(0, 40, (200, 600), products=4)
    return data, in_order(bundles)


@pytest.fixture(scope="module")
def res(tables):
    return fit(*tables)


def test_a_basket_is_on_offer_wherever_its_group_has_its_products(tables):
    data, bundles = tables
    data = data[~((data["product"] == 0) & (data.market < 5)) & ~((data["product"] == 1) & (data.market % 7 == 0))]
    shelves = data.groupby(["market", "home"])["product"].agg(set)
    bundles = bundles[[set(line.bundle) <= shelves[line.market, line.home] for line in bundles.itertuples()]]
    bought = bundles[bundles.share > 0]
    expected = set(map(tuple, bought[KEYS].to_numpy()))
    for (home, bundle), markets in Counter(zip(bought.home, bought.bundle)).items():
        if markets >= 3:
            expected |= {(m, home, bundle) for m in range(40) if set(bundle) <= shelves[m, home]}
    assert len(expected) > len(bundles)
    assert set(offered(fit(data, bundles)).index) == expected


def test_the_shares_are_nearer_the_truth_and_keep_their_totals(tables, res):
    exact = in_order(promotions.receipts(0, 40, (200, 600), sample=False, products=4)[1]).set_index(KEYS).share
    recorded = tables[1].set_index(KEYS).share.reindex(exact.index, fill_value=0)
    shrunk = offered(res).share.reindex(exact.index, fill_value=0)
    is_pack = np.array([len(set(bundle)) == 1 for *_, bundle in exact.index])
    for sort in (is_pack, ~is_pack):
        assert np.mean((shrunk - exact)[sort] ** 2) < 0.7 * np.mean((recorded - exact)[sort] ** 2)
        assert shrunk[sort].sum() == pytest.approx(recorded[sort].sum(), rel=0.03)


def test_a_table_that_lists_its_unsold_baskets_gets_no_others(tables, res):
    data, bundles = tables
    everything = in_order(promotions.offer(0, 40, (200, 600), products=4)[1])[KEYS].merge(bundles, how="left")
    everything = everything.fillna({"share": 0})
    assert_allclose(offered(fit(data, everything)), offered(res), rtol=1e-6)
    fewer = everything[(everything.share > 0) | (everything.market > 9)]
    assert set(offered(fit(data, fewer)).index) <= set(fewer.set_index(KEYS).index)


def test_a_pack_that_sells_well_was_not_on_offer_where_it_is_missing():
    data, bundles = promotions.receipts(0, 20, (100_000,), products=3)
    bundles = in_order(bundles).query("share > 0")
    bundles = bundles[(bundles.market > 0) | (bundles.bundle != (0, 0, 0))]
    shares = offered(fit(data, bundles)).share
    assert (0, 0, (0, 0, 0)) not in shares.index
    large = bundles.set_index(KEYS).share.loc[lambda share: share > 0.02]
    assert_allclose(shares[large.index], large, rtol=0.02)


def test_unlisted_baskets_get_their_usual_discounts(tables):
    data, bundles = tables
    unit_price = data[data.home == 0].set_index(["market", "product"]).price

    def price(market, bundle):
        """Packs follow a rule, and a mixed basket has a tenth off its packs."""
        parts = [unit_price[market, product] * units**0.8 for product, units in Counter(bundle).items()]
        return sum(parts) * (0.9 if len(parts) > 1 else 1)

    # As on receipts, a pack is listed where it was bought, if only within a mixed basket.
    bought = bundles[bundles.share > 0][[*KEYS, "share"]]
    within = bought[[len(bundle) == 4 for bundle in bought.bundle]].assign(share=0.0)
    within["bundle"] = [(bundle[1],) * 3 for bundle in within.bundle]
    listed = pd.concat([bought, within]).drop_duplicates(KEYS)
    listed["price"] = list(map(price, listed.market, listed.bundle))
    res = fit(data, listed)
    prices = offered(res).price
    assert len(prices) > len(listed) and any("price is imputed" in note for note in res.notes)
    assert_allclose(prices, [price(market, bundle) for market, _, bundle in prices.index], rtol=1e-6)


def test_a_pack_listed_without_a_price_costs_its_single_units_for_every_group(tables):
    data, bundles = tables
    bundles = bundles[(bundles.share > 0) & ((bundles.market > 0) | (bundles.home == 1))]
    bundles = bundles.assign(price=bundles.price.where(bundles.market > 0))
    assert bundles.query("market == 0").bundle.isin([(0, 0, 0)]).any()
    prices = offered(fit(data, bundles)).price
    assert_allclose([prices[0, home, (0, 0, 0)] for home in (0, 1)], 3 * data.price.iloc[0])


def test_a_ban_warns_of_imputed_prices_unless_the_unsold_packs_are_listed(tables, res):
    data, bundles = tables
    from_receipts = fit(data, bundles[bundles.share > 0])
    with pytest.warns(br.DataWarning, match="have an imputed price"):
        assert "imputed-pack-prices" in from_receipts.counterfactual(pricing="linear", markets=[0]).notes.codes
    assert "imputed-pack-prices" not in from_receipts.counterfactual(merge=[0, 1], markets=[0]).notes.codes
    assert "imputed-pack-prices" not in res.counterfactual(pricing="linear", markets=[0]).notes.codes


def test_the_best_selling_baskets_are_added_first_whatever_the_order_and_labels(tables, res, monkeypatch):
    monkeypatch.setattr(unlisted, "MOST_ADDED", 300)
    data, bundles = tables
    limited = offered(fit(data, bundles))
    added = limited.index.difference(bundles.set_index(KEYS).index)
    assert 150 < len(added) <= 300 and len(limited) < len(offered(res))

    data = data.assign(product=3 - data["product"], price=100 * data.price).sample(frac=1, random_state=0)
    bundles = bundles.assign(bundle=[tuple(3 - j for j in b) for b in bundles.bundle], price=100 * bundles.price)
    other = fit(data, bundles.sample(frac=1, random_state=0)).predict_bundles()
    other["bundle"] = [tuple(sorted(3 - j for j in bundle)) for bundle in other.bundle]
    assert_allclose(other.set_index(KEYS).sort_index().share, limited.share, rtol=1e-4)


def test_exact_shares_are_left_alone():
    data, bundles = promotions.receipts(0, 20, sample=False, products=3)
    bundles = in_order(bundles).iloc[5:]
    assert_allclose(offered(fit(data, bundles)).share, bundles.set_index(KEYS).sort_index().share)


def test_draws_of_the_packs_cover_their_true_shares(res):
    exact = in_order(promotions.receipts(0, 40, (200, 600), sample=False, products=4)[1]).set_index(KEYS).share
    packs = [key for key in offered(res).index if len(set(key[-1])) == 1]
    draws = res.bootstrap(lambda drawn: offered(drawn).share[packs].to_numpy(), reps=39).draws
    draws = np.asarray(draws)
    true = exact[packs].to_numpy()
    assert 0.9 < np.mean((draws.min(axis=0) < true) & (true < draws.max(axis=0))) < 0.99


def test_new_data_held_packs_and_a_stored_fit_have_the_same_baskets(tables, res, tmp_path):
    data, _ = tables
    first = data[data.market == 0]
    assert_allclose(res.predict_bundles(first).share, res.predict_bundles().query("market == 0").share)

    packs = res.pack_costs().query("market == 0")
    held = {"pack_price": packs.assign(price=1.1 * packs.price), "markets": [0], "reps": 3, "seed": 1}
    changed = res.counterfactual(**held)
    after = changed.bundles.merge(packs[["market", "bundle"]])
    assert len(after) == 2 * len(packs)
    assert_allclose(after.price_new, 1.1 * after.price)

    res.save(tmp_path / "fit.bundlereg")
    loaded = br.load(tmp_path / "fit.bundlereg")
    pd.testing.assert_frame_equal(loaded.counterfactual(**held).effects, changed.effects)


def test_a_ban_is_not_fitted_to_the_sampling_error_of_packs():
    """At the recorded counts of packs its effect is a fifth too small."""
    truth = sparse_designs.RECEIPTS_TRUTH
    effects = []
    for sample in (False, True):
        data, bundles = sparse_designs.receipts(0, 40, sample=sample)
        model = br.PONL("share ~ price | w", data, bundles=bundles, absorb="product", zeros="counts", **ROLES)
        ban = model.fit(None, fixed=truth).counterfactual(pricing="linear", markets=list(range(10)))
        effects.append(ban.effects.percent["quantity", "all"])
    assert effects[1] == pytest.approx(effects[0], rel=0.08)
