"""The regression is the one that the user thinks, or the user is told."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from benchmarks import nevo as nevos
from tests.cases import BY_NAME, CASES

CARS = "share ~ price + hpwt + air + mpd + space | blp(hpwt, air, mpd, space)"
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


@pytest.fixture
def nevo():
    return br.datasets.load("nevo")


def leave_one_out(data, keys):
    prices = data.groupby(keys).price
    return (prices.transform("sum") - data.price) / (prices.transform("size") - 1)


@pytest.mark.parametrize(
    ("formula", "absorb"),
    [
        ("share ~ price | hausman(price)", "product"),
        ("share ~ price | hausman(price) + z0", ["product", "market"]),
        ("share ~ price + C(product) | hausman(price)", None),
        ("share ~ price | hausman(price, by=quarter)", "product:quarter"),
        ("share ~ price | by_hand", "product"),
        ("share ~ price | rivals", "market"),
    ],
)
def test_a_leave_one_out_mean_under_its_own_effects_is_refused(nevo, formula, absorb):
    data = nevo.assign(by_hand=leave_one_out(nevo, "product").round(9), rivals=leave_one_out(nevo, "market"))
    with pytest.raises(br.IdentificationError, match="`price` itself with the sign reversed"):
        br.Logit(formula, data, absorb=absorb).fit()


@pytest.mark.expects("small-cells")
@every_case
def test_in_an_unbalanced_panel_it_warns(case):
    formula = f"share ~ {case.regressors} | hausman(price) + {case.instruments}"
    with pytest.warns(br.IdentificationWarning, match="`price` itself with the sign reversed"):
        case.model(formula=formula, absorb="product").fit(None, fixed={k: v for k, v in case.truth.items() if "[" in k})


@pytest.mark.expects("dependent-rows", "few-rows", "missing-values", "inelastic-demand")
def test_it_warns_however_unbalanced_and_under_a_log(cars, nevo):
    with pytest.warns(br.IdentificationWarning, match="sign reversed"):
        res = br.Logit(
            "share ~ price | z", cars.assign(z=leave_one_out(cars, "model")), market="year", absorb="model"
        ).fit()
    assert res.first_stage.partial_r2["price"] < 0.9
    with pytest.warns(br.IdentificationWarning, match="sign reversed"):
        br.Logit("share ~ log(price) | hausman(price)", nevo, absorb="product").fit()


@pytest.mark.expects("dependent-rows", "inelastic-demand")
def test_a_first_stage_that_is_all_but_perfect_warns(nevo):
    with pytest.warns(br.IdentificationWarning, match="all but perfect"):
        br.Logit("share ~ price | list_price", nevo.assign(list_price=nevo.price + 1e-3 * nevo.z0)).fit()
    with pytest.warns(br.IdentificationWarning, match="is a function of 'price'"):
        br.Logit("share ~ price | logged", nevo.assign(logged=np.log(nevo.price))).fit()


@pytest.mark.expects("weak-instruments")
def test_a_hausman_instrument_within_the_period_is_sound(nevo):
    res = br.Logit("share ~ price | hausman(price, by=quarter)", nevo, absorb="product").fit()
    assert not [note for note in res.notes if "least squares" in note]


@pytest.mark.expects("dependent-rows", "invalid-parameters", "j-rejects")
@pytest.mark.parametrize(
    ("kind", "arguments"), [(br.Logit, {}), (br.NestedLogit, {"nests": "region"}), (br.BLP, {"random": "hpwt"})]
)
@pytest.mark.expects("inelastic-demand")
def test_a_price_under_another_name_is_not_silently_exogenous(cars, kind, arguments):
    data, formula = cars.rename(columns={"price": "prices"}), CARS.replace("price", "prices")
    with pytest.warns(br.IdentificationWarning, match="name the price column with `price=`"):
        kind(formula, data, market="year", **arguments).fit()
    named = kind(formula, data, market="year", price="prices", **arguments).fit()
    assert_allclose(named.params, kind(CARS, cars, market="year", **arguments).fit().params)
    assert not [note for note in named.notes if "endogenous" in note]


@pytest.mark.expects("dependent-rows", "inelastic-demand")
def test_pyblps_instrument_columns_are_not_silently_ignored(nevo):
    data = nevo.rename(columns={"z0": "demand_instruments0", "z1": "demand_instruments1"})
    with pytest.warns(br.IdentificationWarning, match=r"`share ~ price \| demand_instruments0 \+ demand_instruments1`"):
        br.Logit("share ~ price", data).fit()


@pytest.mark.expects("dependent-rows", "rising-demand", "inelastic-demand", "j-rejects")
@pytest.mark.parametrize(
    "made", ["price**2", "log(price)", "(price - 12)**2", "price * air", "price * hpwt", "price / (year - 1950)"]
)
def test_a_regressor_made_from_price_beforehand_warns(cars, made):
    data = cars.assign(p2=cars.eval(made))
    with pytest.warns(br.InvalidModelWarning, match="`p2` seems to be computed from 'price'"):
        res = br.Logit(CARS.replace("price", "price + p2"), data, market="year").fit()
    assert str(res.summary()).splitlines()[2].startswith("Warning:")


@pytest.mark.expects("dependent-rows")
@pytest.mark.expects("inelastic-demand")
def test_so_does_a_random_one(cars):
    with pytest.warns(br.InvalidModelWarning, match="`logged` seems to be computed"):
        br.BLP(CARS, cars.assign(logged=np.log(cars.price)), market="year", random="logged").fit(
            fixed={"sigma[logged]": 0.1}
        )


@pytest.mark.expects("shares-not-counts")
@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (br.NestedLogit, {"nests": "size_class"}),
        (br.NestedLogit, {"nests": ["size_class", "region"]}),
        (br.GNE, {"nests": ["region", "size_class"]}),
        (br.GNE, {"nests": "each(size_class)"}),
        (br.ZeroShareBounds, {"nests": "size_class", "size": "people"}),
    ],
)
def test_an_identity_is_refused(cars, kind, arguments):
    model = kind(CARS, cars.assign(people=1e8), market="year", absorb="year:size_class", **arguments)
    with pytest.raises(br.IdentificationError, match="is an identity"):
        model.fit(None)


@pytest.mark.expects("dependent-rows")
def test_an_exact_fit_is_no_identity():
    case = BY_NAME["nested"]
    data = br.NestedLogit.simulate(case.formula, case.data(), params=case.truth, **case.arguments)
    assert_allclose(case.model(data).fit().params, pd.Series(case.truth), atol=1e-8)


@pytest.mark.expects("agent-weights-rescaled", "dependent-rows", "weak-instruments")
def test_agents_follow_their_markets(nevo):
    agents, formula = br.datasets.load("nevo_agents"), "share ~ price | " + " + ".join(f"z{k}" for k in range(20))

    def fit(people, market=("city", "quarter")):
        arguments = {"absorb": "product", "demographics": {"price": "income"}, "market": list(market)}
        return br.BLP(formula, nevo, agents=people.filter(regex="^(?!nodes)"), **arguments).fit()

    expected = fit(agents, ["market"]).params
    assert abs(expected["pi[price:income]"]) > 1
    assert_allclose(fit(agents.drop(columns=["city", "quarter"])).params, expected, rtol=1e-6)
    with pytest.warns(br.DataWarning, match="seem to belong to markets, by 'id'"):
        fit(agents.drop(columns=["city", "quarter"]).rename(columns={"market": "id"}))
    by_city = agents[agents.quarter == 1].drop(columns=["market", "quarter"])
    repeated = pd.concat([by_city.assign(quarter=quarter) for quarter in (1, 2)])
    assert_allclose(fit(by_city).params, fit(repeated).params, rtol=1e-6)
    assert_allclose(fit(by_city).predict(nevo[nevo.quarter == 2]), nevo.share[nevo.quarter == 2])


def test_nevos_estimates_do_not_depend_on_how_markets_are_named(nevo):
    agents = br.datasets.load("nevo_agents")
    expected = nevos.model(nevo, agents).fit(None, fixed=nevos.START).params
    renamed = nevos.model(
        nevo.assign(id=nevo.market, market=nevo.market.map("m{}".format)), agents.rename(columns={"market": "id"})
    )
    assert_allclose(renamed.fit(None, fixed=nevos.START).params, expected)


@pytest.mark.expects("imputed-prices", "collinear-regressors")
def test_a_dropped_regressor_leaves_the_bounds_cells_alone():
    tuna = br.datasets.load("tuna")
    tuna["weight"] = np.sqrt(pd.factorize(tuna["product"])[0])
    first, second = (
        br.ZeroShareBounds(f"share ~ log(price){more}", tuna, size="trips", absorb="product", r_max=5).fit(None)
        for more in ("", " + weight")
    )
    assert_allclose(second.params, first.params, rtol=1e-10)


@pytest.mark.expects("imputed-prices")
def test_a_sigma_does_not_stop_at_minus_its_start():
    arguments = {"size": "trips", "absorb": "product", "r_max": 5}
    tuna = br.datasets.load("tuna")
    res = br.ZeroShareBounds("share ~ log(price)", tuna, random="1", integration="hermite", **arguments).fit(None)
    assert res.converged and res.params["sigma[Intercept]"] == pytest.approx(0, abs=1e-6)
    plain = br.ZeroShareBounds("share ~ log(price)", tuna, **arguments).fit(None)
    assert res.params["log(price)"] == pytest.approx(plain.params["log(price)"], rel=1e-5)


@pytest.mark.expects("few-rows")
def test_a_synergy_that_an_absorbed_effect_offsets():
    data = BY_NAME["bundles"].data()
    with pytest.warns(br.ConvergenceWarning, match="runs to infinity, and other coefficients or effects"):
        res = br.BundleLogit("share ~ price + x | w + blp(x)", data, category="b", absorb="market:b").fit(
            start={"synergy[Intercept]": 33}
        )
    assert not res.converged


@pytest.mark.expects("no-instruments")
def test_rivers_vuong_against_least_squares_warns():
    data = BY_NAME["nested"].data()
    wrong = br.NestedLogit("share ~ price + x", data, nests="c").fit()
    right, rival = (br.NestedLogit("share ~ price + x | w + nest_sums(x)", data, nests=name).fit() for name in "ac")
    with pytest.warns(br.IdentificationWarning, match="differ in their instruments"):
        assert "square root of the number of rows" in " ".join(br.rivers_vuong(right, wrong, reps=5).notes)
    assert not br.rivers_vuong(right, rival, reps=39).notes.warned


@pytest.mark.expects("rising-demand")
@every_case
def test_a_summary_is_headed_by_its_warnings(case):
    res = case.model().fit(None, fixed=case.truth | {"price": 0.5})
    place = 1 + next(k for k, note in enumerate(res.notes) if "does not fall with price" in note)
    assert f"at odds with the theory [{place}]" in next(iter(res.summary().facts.values()))
    assert "Warning" not in BY_NAME["logit"].model().fit().summary().facts


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("share ~ price | blp(sugar + z0)", "put commas between them"),
        ("share ~ price | hausman(price, quarter)", "write `by=quarter`"),
        ("share ~ price:soggy", "is zero where `soggy` is false"),
    ],
)
def test_terms_that_are_easily_misread_warn(nevo, formula, message):
    with pytest.warns(br.DataWarning, match=message):
        br.Logit(formula, nevo.assign(soggy=nevo.mushy == 1))


@pytest.mark.parametrize("term", ["I(region == 1)", "I(2 != region)", "I(text == 1971)", "I(year == '1971')"])
def test_text_is_not_compared_with_a_number(cars, term):
    with pytest.raises(br.FormulaError, match="text with a number"):
        br.Logit(f"share ~ price + {term}", cars.assign(text=cars.year.astype(str)), market="year")
