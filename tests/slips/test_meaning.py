"""A figure with no meaning is not shown as if it had one, and odd arguments get no raw error."""

import inspect
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.models.signature import argument_names
from tests.cases import BY_NAME, CASES

CARS = "share ~ price + hpwt + air + mpd + space | blp(hpwt, air, mpd, space)"
LOGIT = BY_NAME["logit"]


@pytest.mark.expects("dependent-rows")
@pytest.mark.parametrize("seed", [0, 6, 8])
def test_surplus_has_no_level_when_price_slopes_near_zero(cars, seed):
    res = br.BLP(CARS, cars, market="year", random="price", seed=seed).fit()
    with pytest.warns(br.InvalidModelWarning, match="level of consumer surplus has no meaning"):
        res.consumer_surplus()
    with pytest.warns(br.InvalidModelWarning, match="level of consumer surplus has no meaning"):
        after = res.counterfactual(price=1.01 * cars.price, markets=[1971])
    spent = (cars.price * cars.share)[cars.year == 1971].sum()
    assert after.effects.change["consumer surplus", "all"] == pytest.approx(-0.01 * spent, rel=0.05)


def test_surplus_has_a_level_when_they_stay_away_from_it():
    case = BY_NAME["blp"]
    lognormal = case.model(lognormal="price", draws=15).fit(None, fixed=case.truth | {"sigma[price]": 0.8})
    for res in (case.model().fit(None, fixed=case.truth), lognormal):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert (res.consumer_surplus() > 0).all()


@pytest.mark.expects("surplus-level")
@pytest.mark.parametrize("variance", [0.002, 0.050, 0.054, 0.0541])
def test_the_same_holds_for_baskets(variance):
    case = BY_NAME["ponl"]
    data, bundles = (table.query("market < 5") for table in (case.data(), case.tables(case.data())["bundles"]))
    fixed = {"price": -0.745, "lambda": 0.9, "variance[price]": variance}
    res = br.PONL("share ~ price", data, bundles=bundles, random="price").fit(None, fixed=fixed)
    res.consumer_surplus()
    assert any("level of consumer surplus has no meaning" in note for note in res.notes) == (variance > 0.01)


def test_conduct_with_its_own_costs_warns():
    res = LOGIT.fit()
    with pytest.warns(br.DataWarning, match="both apply only afterwards"):
        res.counterfactual(conduct=0.5, cost=res.costs(conduct=0.5))


def test_price_on_the_left_side():
    data = LOGIT.data().assign(revenue=lambda data: data.price * data.share, budget=10.0)
    with pytest.warns(br.InvalidModelWarning, match="share of a budget, own elasticities are short by one"):
        br.Logit("I(price * share / budget) ~ log(price) | w", data).fit()
    assert not br.Logit("I(revenue / price) ~ price + x | w", data).fit().notes


@pytest.mark.expects("imputed-prices", "negative-costs", "zeros-smoothed", "inelastic-demand")
@pytest.mark.parametrize(
    ("kind", "treatment"), [(br.ZeroShareBounds, {"shrink": False}), (br.Logit, {"zeros": "laplace"})]
)
def test_a_change_to_unsold_rows_rests_on_the_stand_in(kind, treatment):
    tuna = br.datasets.load("tuna")
    res = kind("share ~ price", tuna, size="trips", absorb="product", **treatment).fit(None)
    cut = tuna.price.where(tuna.share > 0, 0.5 * tuna.price)
    with pytest.warns(br.InvalidModelWarning, match="stands in for a zero"):
        res.predict(tuna.assign(price=cut))
    with pytest.warns(br.InvalidModelWarning, match="stands in for a zero"):
        res.counterfactual(price=cut.where(tuna.share == 0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res.predict(tuna.assign(price=tuna.price.where(tuna.share == 0, 0.9 * tuna.price)))


def test_the_plot_has_the_summarys_groups_and_intervals():
    data = LOGIT.data()
    after = LOGIT.fit().counterfactual(merge=["A", "B"], tax=0.1 * (data.firm == "C"), reps=10)
    ax = after.plot()
    assert {bars.get_label(): len(bars) for bars in ax.containers} == {
        "merging firms": 2,
        "other firms concerned": 1,
        "other firms": 1,
    }
    taxed = after.effects.loc["price", "other firms concerned"]
    assert ax.containers[1][0].get_width() == pytest.approx(taxed.percent)
    assert_allclose(ax.collections[0].get_segments()[2][:, 0], taxed[["percent_lower", "percent_upper"]])


@pytest.mark.parametrize(
    "call",
    [
        lambda seed: LOGIT.model().fit("bootstrap", reps=3, seed=seed).bse,
        lambda seed: LOGIT.fit().bootstrap(lambda res: res.params, reps=3, seed=seed).bse,
        lambda seed: LOGIT.fit().counterfactual(tax=0.1, markets=[0], reps=3, seed=seed).effects.change_se,
        lambda seed: (
            br.Logit.simulate(
                "share ~ x", LOGIT.data().assign(n=50), params={"Intercept": -2, "x": 1}, size="n", seed=seed
            ).share
        ),
        lambda seed: (
            br.PONL.simulate(
                "share ~ x",
                LOGIT.data().query("market == 0").assign(n=50),
                params={"Intercept": -2, "x": 1, "lambda": 0.8},
                bundles=pd.DataFrame({"market": [0], "bundle": ["2*p01"]}),
                size="n",
                seed=seed,
            ).data.share
        ),
        lambda seed: (
            br.BLP("share ~ x", LOGIT.data(), random="x", draws=8, seed=seed).fit(None, fixed={"sigma[x]": 1}).params
        ),
    ],
)
def test_seeds(call):
    assert_allclose(call(1.0), call(1))
    assert_allclose(call(np.random.default_rng(3)), call(np.random.default_rng(3)))
    for seed in (-1, 0.5, "a"):
        with pytest.raises(br.DataError, match="`seed` must be a whole number"):
            call(seed)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LOGIT.fit().counterfactual(merge={"A": "B"}), "takes a list of firms"),
        (lambda: br.GNE(LOGIT.formula, LOGIT.data()), "GNE needs `nests=`"),
        (lambda: br.FIL(LOGIT.formula, LOGIT.data()), "FIL needs `proximity=`"),
        (lambda: br.PONL(LOGIT.formula, LOGIT.data()), "PONL needs `bundles=`"),
        (lambda: br.GNE(LOGIT.formula, LOGIT.data(), "a"), "by name only"),
        (lambda: br.Logit(LOGIT.formula), "needs `data=`"),
        (lambda: LOGIT.model().fit(fixed=LOGIT.truth).iv, "Every parameter is fixed"),
        (lambda: LOGIT.model().fit("cluster"), "need the column to cluster by"),
    ],
)
def test_slips_in_a_call(call, message):
    with pytest.raises(br.DataError, match=message):
        call()


def test_percentages_where_fractions_belong():
    with pytest.warns(br.DataWarning, match="a tax of 1,000%"):
        LOGIT.fit().counterfactual(tax_rate=10, markets=[0])
    with pytest.warns(br.DataWarning, match="asks for a 5% interval"):
        LOGIT.fit().conf_int(0.95)


ODD = [True, -1, 1.5, np.nan, "nonsense", "", [], ["nonsense"], [[1]], {"a": [1]}, {1, 2}, np.zeros((2, 2)), len]


def survives(call, names):
    """The arguments and odd values on which a call raises anything but the package's errors."""
    raw = []
    for name in names:
        for value in ODD:
            try:
                call(**{name: value})
            except br.BundleRegError:
                continue
            except Exception as error:
                raw.append(f"{name}={value!r}: {error!r}"[:150])
    print(*raw, sep="\n")
    return raw


@pytest.mark.expects("no-bundles", "unused-argument")
@pytest.mark.long
@pytest.mark.parametrize(
    "case", [c for c in CASES if c.name not in ("nested", "gne-terms", "blp")], ids=lambda case: case.name
)
def test_no_argument_of_a_model_gives_a_raw_error(case):
    data = case.data().query("market < 6")
    tables = {name: table.query("market < 6") for name, table in case.tables(data).items()}
    names = [name for name in argument_names(case.kind) if case is LOGIT or name not in argument_names(br.Logit)]
    given = case.arguments | tables
    assert survives(lambda **odd: case.kind("share ~ price", data, **given | odd), names) == []


@pytest.mark.expects("negative-new-prices", "unused-argument", "cap-below-cost")
@pytest.mark.long
def test_no_argument_of_a_fit_or_a_result_gives_a_raw_error():
    model = LOGIT.model(LOGIT.data().query("market < 6"))
    res = model.fit()
    calls = [model.fit, res.counterfactual, res.predict, res.elasticities, res.diversion_ratios, res.costs]
    calls += [
        res.conf_int,
        res.summary,
        res.tidy,
        res.critical_value,
        partial(res.counterfactual().total, amount="sugar"),
    ]
    assert [raw for call in calls for raw in survives(call, inspect.signature(call).parameters)] == []


def test_a_blank_label_in_a_term_warns():
    data = LOGIT.data().assign(b=lambda of: of.b.mask(of.index < 9, ""))
    with pytest.warns(br.DataWarning, match="'b' is blank in 9 rows"):
        br.Logit("share ~ price + C(b) | w", data).fit()


@pytest.mark.expects("missing-values")
def test_a_missing_price_sends_no_firms_sales_to_the_outside_good():
    data = LOGIT.data().query("market < 3")
    whole, res = (
        LOGIT.model(of).fit(fixed=LOGIT.truth) for of in (data, data.assign(price=data.price.mask(data.index == 0)))
    )
    with pytest.warns(br.DataWarning, match="A price is missing in 1 of 3 markets"):
        pd.testing.assert_frame_equal(res.diversion_ratios(by="firm"), whole.diversion_ratios([1, 2], by="firm"))
    with pytest.raises(br.DataError, match="A price is missing"):
        res.diversion_ratios(0, by="firm")
    with pytest.warns(br.DataWarning, match="mean prices leave out 1 product"):
        res.counterfactual(merge=["A", "B"])


def test_a_table_of_baskets_without_its_prices_or_some_markets_warns():
    sim = br.datasets.simulated("PONL")
    bundles = sim.arguments["bundles"]
    with pytest.warns(br.DataWarning, match="no basket for 13 of 260 markets"):
        br.PONL("share ~ price", sim.data, bundles=bundles[bundles.market >= 13])
    with pytest.warns(br.DataWarning, match="a column 'pack_price' but no 'price'"):
        model = br.PONL("share ~ price", sim.data, bundles=bundles.rename(columns={"price": "pack_price"}))
    with pytest.warns(br.DataWarning, match="No pack has a price of its own"):
        model.fit(None, fixed={"price": -1.5, "lambda": 0.7}).counterfactual(pricing="linear", markets=0)


def test_an_argument_is_not_ignored_or_taken_for_true():
    bounds = BY_NAME["bounds"]
    with pytest.raises(br.DataError, match="`shrink` must be one of True, False"):
        bounds.model(shrink="no")
    with pytest.raises(br.FormulaError, match="`lognormal` names `price`"):
        bounds.model(lognormal="price", nests=None)
    with pytest.raises(br.DataError, match="`sample` must be one of True, False"):
        br.Logit.simulate("share ~ 1", LOGIT.data().assign(n=50), params={"Intercept": -2}, size="n", sample="no")


@pytest.mark.parametrize(("name", "reason"), [("ponl", "whole baskets"), ("bounds", "no exact utilities")])
def test_a_model_says_why_it_takes_no_survey(name, reason):
    with pytest.raises(br.DataError, match=f"takes no `micro=`: .*{reason}"):
        BY_NAME[name].model(micro=[])
