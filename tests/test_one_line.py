"""The one-line formula on the simulated data sets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.designs.one_line import FORMULA, NAMES
from tests.expected import cached

EVERY = [name for name in br.__all__ if isinstance(kind := getattr(br, name), type) and br.Model in kind.__mro__[1:]]
simulated = cached()(br.datasets.simulated)


def model(name, formula=FORMULA):
    return getattr(br, name)(formula, simulated(name).data, **simulated(name).arguments)


@pytest.mark.parametrize("name", NAMES)
def test_the_formula_gives_a_bootstrap_summary_and_a_merger(name):
    res = model(name).fit("bootstrap", reps=10)
    assert abs(res.params["price"] - simulated(name).params["price"]) < 4 * res.bse["price"] < 1
    assert "bootstrap (10 draws" in str(res.summary())
    assert res.counterfactual(merge=["A", "B"], markets=[0, 1]).effects.percent["price", "merging firms"] > 0
    same = res.counterfactual(markets=[0, 1]).products
    assert_allclose(same.price_new, same.price)


@pytest.mark.parametrize("name", EVERY)
def test_prices_are_an_equilibrium_at_the_stated_truth(name):
    data, arguments, params = simulated(name)
    res = model(name).fit(None, fixed=params)
    assert sorted(res.params.index) == sorted(params.index)
    sampled, sold = "size" in arguments, data.share > 0.005
    assert (res.costs() - data.cost)[sold].abs().mean() < (0.01 if sampled else 1e-8)
    assert abs(res.resid[sold].mean()) < 0.05 and 0.27 < res.resid[sold].std() < 0.33


@pytest.mark.expects("dependent-rows")  # without the instrument
def test_the_instrument_is_the_price_elsewhere_and_removes_a_visible_bias():
    built, given, naive = (
        model("Logit", "share ~ price + C(brand)" + part).fit()
        for part in ("| hausman(price, by=period)", "| hausman_iv", "")
    )
    assert_allclose(built.params, given.params)
    assert abs(given.params["price"] + 1.5) < 3 * given.bse["price"]
    assert naive.params["price"] + 1.5 > 10 * naive.bse["price"]


def test_there_are_zeros_packs_and_mixed_baskets():
    assert 0.15 < (simulated("ZeroShareBounds").data.share == 0).mean() < 0.25
    data, baskets = simulated("PONL").data, simulated("PONL").arguments["bundles"]
    packs = baskets.dropna()
    assert (packs.price.to_numpy() < 2 * data.price.to_numpy()).all()
    assert 0.15 < baskets.share.drop(packs.index).sum() / (baskets.share.sum() + data.share.sum()) < 0.3


def test_a_seed_gives_the_same_data_in_a_fresh_copy():
    first = br.datasets.simulated("GNE", seed=1)
    first.arguments["nests"].clear()
    again = br.datasets.simulated("IPDL", seed=1)
    pd.testing.assert_frame_equal(again.data, first.data)
    assert again.arguments["nests"] and not np.allclose(again.data.price, simulated("GNE").data.price)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: br.datasets.simulated("gne"), "Did you mean 'GNE'"),
        (lambda: br.datasets.simulated(br.GNE), "as text"),
        (lambda: br.datasets.simulated("GNE", seed=-1), "`seed`"),
        (lambda: br.datasets.load("GNE"), r"simulated\('GNE'\)"),
    ],
)
def test_a_wrong_request_says_what_to_write(call, message):
    with pytest.raises(br.DataError, match=message):
        call()
