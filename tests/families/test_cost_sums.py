"""Instruments from other products' cost shifters."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME, CASES, products

GNE = BY_NAME["gne"]
ONE_LINE = "share ~ price + x | w"


def instruments(model):
    design = model.internals.sample.design
    return pd.DataFrame(design.z, columns=design.instrument_names)


def moved(data, shifters, controls):
    return (
        smf.ols(f"price ~ {controls}", data).fit().resid - smf.ols(f"price ~ {controls} + {shifters}", data).fit().resid
    )


@pytest.mark.expects("dependent-rows", "weak-instruments")
@pytest.mark.parametrize("case", CASES[1:], ids=lambda case: case.name)
def test_one_shifter_identifies_every_model(case):
    data = case.data()
    if case.name == "blp":  # one shifter says little of two sigmas, so this takes more markets
        data = br.BLP.simulate(ONE_LINE, products(500), params=case.truth, xi="xi", cost="cost", **case.arguments)
    res, truth = case.model(data, ONE_LINE).fit(**case.options), pd.Series(case.truth)
    assert res.converged and ((res.params - truth).abs() < 4 * res.bse).all()
    assert "cost_sums(w)" in res.summary().facts["Instruments"] and any("That assumes" in note for note in res.notes)
    written = case.model(data, f"{ONE_LINE} + cost_sums(w)").fit(**case.options)
    assert_allclose(written.params, res.params, atol=1e-8)
    assert not any("model added" in note for note in written.notes)


def test_a_nests_instrument_is_the_sum_of_its_other_products_moved_prices():
    data = GNE.data()
    found = instruments(GNE.model(formula="share ~ price + x | w + cost_sums(w, sugar)", absorb="firm"))
    v = moved(data, "w + sugar", "x + C(firm)")
    for nest in "abc":
        assert_allclose(
            found[f"cost_sums(w, sugar)[mu {nest}]"],
            v.groupby([data.market, data[nest]]).transform("sum") - v,
            atol=1e-10,
        )


def test_a_synergys_instrument_is_the_sum_over_its_bundles():
    data = BY_NAME["bundles"].data().query("market < 20")
    model = br.BundleLogit(
        f"{ONE_LINE} + cost_sums(w)", data, bundles="distinct", max_size=3, synergy="0 + distance(x)"
    )
    v, expected = moved(data, "w", "x"), np.zeros(len(data))
    for _, rows in data.groupby("market"):
        for bundle in map(list, itertools.chain(*(itertools.combinations(rows.index, size) for size in (2, 3)))):
            expected[bundle] += np.ptp(data.x.values[bundle]) * (v.values[bundle].sum() - v.values[bundle])
    assert_allclose(instruments(model).iloc[:, -1], expected, atol=1e-9)


def test_traits_and_a_random_constant_get_instruments():
    rng, truth = np.random.default_rng(0), {"Intercept": -0.5, "price": -1.2, "x": 0.8, "sigma[Intercept]": 1.0}
    truth |= {"pi[price:income]": 0.15, "pi[x:income]": 0.4}
    agents = pd.DataFrame(
        {
            "market": np.repeat(np.arange(500), 6),
            "income": rng.normal(0, 0.5, 3000) + np.repeat(rng.normal(0, 0.5, 500), 6),
        }
    )
    tastes = {
        "random": "1",
        "demographics": {"price": "income", "x": "income"},
        "agents": agents,
        "integration": "hermite",
        "draws": 3,
    }
    data = br.BLP.simulate(ONE_LINE, products(500), params=truth, xi="xi", cost="cost", **tastes)
    res = br.BLP(ONE_LINE, data, **tastes).fit()
    assert ((res.params - pd.Series(truth)).abs() < 4 * res.bse).all() and (res.bse < 0.25).all()


def test_a_formula_that_is_identified_is_left_alone():
    assert GNE.model(formula=ONE_LINE).fit(fixed={"mu[a]": 0.3, "mu[b]": 0.2, "mu[c]": 0.25}).instruments == ["w"]
    assert not any("cost_sums" in name for name in GNE.fit().instruments)


@pytest.mark.expects("dependent-rows", "weak-instruments")
def test_a_hausman_instrument_can_be_the_shifter():
    nevo = br.datasets.load("nevo")
    added, written = (
        br.NestedLogit(f"share ~ price | hausman(price, by=quarter){more}", nevo, absorb="product", nests="mushy").fit()
        for more in ("", " + cost_sums(hausman(price, by=quarter))")
    )
    assert_allclose(added.params, written.params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("share ~ price + x | by_market", "differ between the products of a market.*interact this one"),
        ("share ~ price + x | w + cost_sums(by_market)", "differ between the products of a market"),
        ("share ~ price + x | w + cost_sums(x)", "shifters that move the price"),
        ("share ~ price + x | w + cost_sums(w):x", "a term of its own"),
        ("share ~ price + cost_sums(w)", "builds instruments"),
    ],
)
def test_shifters_that_cannot_serve(formula, message):
    data = GNE.data().assign(by_market=lambda data: data.groupby("market").w.transform("mean"))
    with pytest.raises(br.BundleRegError, match=message):
        GNE.model(data, formula).fit()


def test_logit_has_no_parameter_for_them():
    with pytest.raises(br.FormulaError, match="this one has none"):
        br.Logit(f"{ONE_LINE} + cost_sums(w)", GNE.data())


def shop(markets, kinds, trips, synergy=2, seed=0):
    rng = np.random.default_rng(seed)
    data = products(markets, 6, 6, seed, noise=0.5).assign(trips=trips).eval("price = cost + 0.8")
    offered = pd.DataFrame({"market": range(markets)}).merge(pd.DataFrame({"bundle": kinds}), how="cross")
    offered["w"] = rng.uniform(size=len(offered))
    truth = {"Intercept": -1.0, "price": -1.0, "x": 0.5, "lambda": 0.8}
    return br.PONL.simulate(
        ONE_LINE, data, bundles=offered.assign(synergy=synergy - 2 * offered.w), params=truth, xi="xi", size="trips"
    )


NAMES = [f"p{k:02}" for k in range(6)]


def test_sums_over_receipts_do_not_depend_on_what_the_market_bought():
    kinds = [basket for size in (2, 3) for basket in itertools.combinations_with_replacement(NAMES, size)]
    data, bundles = shop(30, kinds, 1500)
    bought = bundles[bundles.share > 0].drop(columns="w")
    assert len(bought) < 0.7 * len(bundles)

    def sums(table):
        return instruments(br.PONL(f"{ONE_LINE} + nest_sums(x) + cost_sums(w)", data, bundles=table, size="trips"))

    found, rows = sums(bought), data[data.market == 0]
    assert_allclose(
        sums(bought[(bought.market > 0) | (bought.index % 3 == 0)]).iloc[rows.index], found.iloc[rows.index], atol=1e-12
    )
    x, elsewhere = (rows.x - data.x.mean()).set_axis(rows["product"]), set(bought.bundle[bought.market > 0])
    expected = [
        sum(basket.count(name) / len(basket) * x[list(basket)].sum() for basket in elsewhere) for name in x.index
    ]
    assert_allclose(found["nest_sums(x)[lambda: x]"][rows.index], expected)
    assert (found["nest_sums(x)[lambda: count]"] == 0).all()
    # A pack's own shifter is seen only where it was bought, so it is not used.
    later = bundles[(bundles.share > 0) & (bundles.market > 0)]
    assert_allclose(sums(later), sums(later.drop(columns="w")))
    # A table that lists the baskets which nobody bought says itself what was on offer.
    assert_allclose(sums(bundles)["nest_sums(x)[lambda: count]"], sum(basket.count("p00") for basket in kinds))


def test_with_packs_only_their_own_shifters_serve():
    data, bundles = shop(200, [(name, name) for name in NAMES], 1e9, synergy=5)
    res = br.PONL(ONE_LINE, data, bundles=bundles).fit()
    assert abs(res.params["lambda"] - 0.8) < 4 * res.bse["lambda"] < 0.3
    with pytest.raises(br.IdentificationError, match="give `bundles` a column of the shifter's name"):
        br.PONL(ONE_LINE, data, bundles=bundles.drop(columns="w")).fit()


@pytest.mark.expects("weak-instruments", "invalid-parameters", "dependent-rows", "rising-demand")
def test_shifters_that_are_enough_in_number_but_weak_get_the_advice_to_add_their_sums():
    data = GNE.data()
    parts = np.random.default_rng(0).normal(0, data.w.std(), (3, len(data)))
    data = data.assign(wage=parts[0], fuel=parts[1], milk=parts[2], rent=data.w - parts.sum(axis=0))
    formula = "share ~ price + x | wage + fuel + milk + rent"
    advice = "add their `cost_sums`"
    assert any(advice in note for note in GNE.model(data, formula).fit().notes)

    advised = GNE.model(data, f"{formula} + cost_sums(wage, fuel, milk, rent)").fit()
    assert "weak-instruments" not in advised.notes.codes
    assert ((advised.params - pd.Series(GNE.truth)).abs() < 3 * advised.bse).all()
    noise = GNE.model(data, "share ~ price + x | wage").fit()  # it has the sums already
    assert "weak-instruments" in noise.notes.codes and not any(advice in note for note in noise.notes)


def test_the_note_on_added_instruments_leaves_out_a_held_parameter():
    note = GNE.model(formula=ONE_LINE).fit(fixed={"mu[a]": 0.3}).notes[0]
    assert "too few instruments for mu[b], mu[c], so" in note
