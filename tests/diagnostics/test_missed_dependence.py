"""Designs whose intervals miss: each is found, and the advice works and is final."""

import re
from dataclasses import replace

import numpy as np
import pytest

import bundlereg as br
from bundlereg.data.groups import Groups
from bundlereg.diagnostics.dependent_markets import Influences
from bundlereg.notes import Remedy
from tests.designs.coverage_designs import BOOTSTRAP, BY_MARKET, DESIGNS, Design

LASTING = DESIGNS["shocks that last"]
TWO_CITIES = DESIGNS["two cities"]
EVENT = DESIGNS["a dummy in one market, clustered by market"]
FEW_DRAWS = BOOTSTRAP | {"reps": 39}
SEARCHED = [pytest.param(name, marks=pytest.mark.long) for name in ("BLP", "PONL")]


def note_of(res, code):
    [note] = [note for note in res.notes if note.code == code]
    return note


def data_of(design, name="Logit", seed=0):
    return design.sample(name, seed)[0].internals.sample.table.columns.frame


@pytest.mark.parametrize("ways", [0, 1, 2])
def test_the_rise_in_an_error_is_that_of_all_pairs_of_dependent_rows(ways):
    rng = np.random.default_rng(0)
    keys = rng.integers(0, 30, (3, 900))
    influence = rng.normal(size=900) + rng.normal(size=30)[keys[2]]

    def error(keys):
        is_pair = np.logical_or.reduce([np.eye(900, dtype=bool), *(key[:, None] == key for key in keys)])
        return np.sqrt(influence @ is_pair @ influence)

    influences = Influences(["price"], influence[:, None], np.zeros((1, 1)), small_sample_factor=1)
    found = influences.inflation([Groups.of(key) for key in keys[:ways]], Groups.of(keys[2]))
    assert found.ratio == pytest.approx(error([*keys[:ways], keys[2]]) / error(keys[:ways]))


@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize("name", ["Logit", *SEARCHED])
@pytest.mark.parametrize("options", [{}, BY_MARKET, FEW_DRAWS])
def test_shocks_that_last_are_found_however_the_fit_was_clustered(name, options):
    model = LASTING.sample(name, 0)[0]
    remedy = note_of(model.fit(**options), "dependent-rows").remedy
    assert remedy == Remedy("fit", cluster=["market", "product"] if options else "product")
    assert not model.fit(**options | remedy.arguments).notes.codes


@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_combination_is_found_where_no_coefficient_shows_it(unit):
    from scipy.linalg import eigh

    data = data_of(LASTING, "GNE").eval(f"price = price * {unit}")
    model = br.GNE("share ~ price + x | w0 + nest_sums(x)", data, nests=["a", "b"])
    res = model.fit()
    names = ["price", "mu[a]", "mu[b]"]
    scale = np.outer(res.bse[names], res.bse[names])
    fits = model.fit(cluster="product", small_sample=False), res
    largest = eigh(*(fit.cov_params().loc[names, names] / scale for fit in fits), eigvals_only=True)[-1]
    assert re.search(f"a combination of .* is {np.sqrt(largest):.1f} times", note_of(res, "dependent-rows"))


@pytest.mark.expects("dependent-rows", "few-clusters")
def test_few_products_are_advised_with_a_caveat_and_only_across_independent_markets():
    data = data_of(replace(LASTING, markets=200, products=8, persistence=0.98)).eval("week = market // 4")
    model = br.Logit("share ~ price + x | w0", data.drop(columns="week"))
    note = note_of(model.fit(cluster="market"), "dependent-rows")
    assert "report the larger error" in note
    assert model.fit(**note.remedy.arguments).checks().set_index("code").status["dependent-rows"] == "not made"
    assert not br.Logit("share ~ price + x | w0", data).fit(cluster="week").notes.codes


@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize("instrument", ["hausman(price, by=period)", "given"])
@pytest.mark.parametrize("absorb", [None, ["product", "period"]])
@pytest.mark.parametrize("options", [{}, FEW_DRAWS])
def test_a_hausman_instrument_over_two_cities_asks_for_clusters_of_periods(instrument, absorb, options):
    data = data_of(replace(TWO_CITIES, markets=200))
    data["given"] = data.groupby(["period", "product"]).price.transform("sum") - data.price
    model = br.Logit(f"share ~ price + x | {instrument}", data, absorb=absorb)
    note = note_of(model.fit(**options), "dependent-rows")
    assert "in another's instrument" in note and note.remedy == Remedy("fit", cluster="period")
    assert not model.fit(**options, cluster="period").notes.codes


@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize("name", SEARCHED)
def test_so_it_does_in_a_searched_model(name):
    assert note_of(TWO_CITIES.sample(name, 0)[0].fit(), "dependent-rows").remedy == Remedy("fit", cluster="period")


def test_many_cities_and_a_cost_that_two_share_pass():
    assert not replace(TWO_CITIES, cities=10, markets=300).sample("Logit", 0)[0].fit().notes.codes
    assert not br.Logit("share ~ price + x | I(3 + 0.4 * w0)", data_of(TWO_CITIES)).fit().notes.codes


@pytest.mark.expects("rests-on-few-clusters")
@pytest.mark.parametrize("name", ["Logit", *SEARCHED])
@pytest.mark.parametrize("markets", [1, 2])
def test_a_dummy_in_one_or_two_clusters_is_found(name, markets):
    model = replace(EVENT, event=markets).sample(name, 0)[0]
    note = note_of(model.fit(cluster="market"), "rests-on-few-clusters")
    assert "too small: event." in note
    followed = model.fit(**BY_MARKET | note.remedy.arguments)
    assert not followed.notes.codes
    assert followed.bse["event"] == pytest.approx(0.3 / np.sqrt(8 * markets), rel=0.5)  # xi's mean in those markets


@pytest.mark.expects("rests-on-few-clusters")
def test_unclustered_errors_are_not_advised_where_a_cluster_shares_its_shock():
    res = replace(EVENT, shared="market").sample("Logit", 0)[0].fit(cluster="market")
    assert note_of(res, "rests-on-few-clusters").remedy is None


def test_a_dummy_in_ten_clusters_passes():
    assert not replace(EVENT, event=10).sample("Logit", 0)[0].fit(cluster="market").notes


@pytest.mark.expects("rests-on-few-clusters")
def test_the_dummies_of_the_clusters_get_one_note_and_their_slopes_a_warning():
    data = data_of(Design())
    for effect in ("region", "market"):
        res = br.Logit(f"share ~ price + x + C({effect}) | w0", data).fit(cluster="region")
        assert not res.notes.codes and [note.startswith(f"Each level of {effect}") for note in res.notes] == [True]
    assert not br.Logit("share ~ price + x + C(region) | w0", data).fit(cluster=["region", "maker"]).notes.codes
    res = br.Logit("share ~ price + x:C(region) + C(region) | w0", data).fit(cluster="region")
    assert "too small: x:C(region)" in note_of(res, "rests-on-few-clusters")


def test_the_two_way_bootstrap_says_that_it_is_conservative():
    design = DESIGNS["two-way bootstrap"]
    model = design.sample("Logit", 0)[0]
    res = model.fit(**design.fit, reps=60)
    [note] = res.notes
    assert "conservative" in note and "`fit(cov_type='robust', cluster=['market', 'product'])`" in note
    assert not res.notes.codes and res.bse["price"] > 1.4 * model.fit().bse["price"]


@pytest.mark.long
@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize(("given", "advised"), [(None, "week"), ("market", "week"), ("store", ["store", "week"])])
def test_orange_juice_is_told_to_cluster_by_week(reference, given, advised):
    data = reference("orange_juice")
    best_week = data.groupby(["store", "week"]).units.transform("sum").groupby(data.store).transform("max")
    roles = {"market": ["store", "week"], "product": "brand", "absorb": ["brand:store", "week"]}
    formula = "share ~ price + deal + feature | wholesale"
    model = br.GNE(formula, data.assign(share=data.units / (2 * best_week)), nests=["tier", "ounces"], **roles)
    assert note_of(model.fit(cluster=given), "dependent-rows").remedy == Remedy("fit", cluster=advised)
    assert not model.fit(cluster=advised).notes.codes
