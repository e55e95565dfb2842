"""Micro moments that meant something else than they seemed to, PyBLP's columns, and accounts that add up."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.designs.textbook import PEOPLE, ROW, TASTES, products, tasted, two_nests

INCOMES = PEOPLE["agents"].inc.to_numpy()


def with_codes(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", br.BundleRegWarning)
        found = call()
    return found, [of.message.code for of in caught if isinstance(of.message, br.BundleRegWarning)]


def model(micro, data=None, **arguments):
    return br.BLP("share ~ price | w", tasted() if data is None else data, micro=micro, **PEOPLE, **arguments)


def sized():
    """Dear markets are fifty times as large."""
    data = tasted()
    return data.assign(size=np.where(data.groupby("market").price.transform("mean") > 3.2, 50_000, 1000))


@cache
def chances():
    """Each income's chance of each row of `tasted`, at the true parameters."""
    data = tasted()
    odds = np.exp((1 - data.price + data.xi).to_numpy()[:, None] + 0.2 * np.outer(data.price, INCOMES))
    return odds / (1 + odds.reshape(500, 6, -1).sum(axis=1)).repeat(6, axis=0)


def among_buyers(values, weights=1):
    return np.average(np.broadcast_to(values, chances().shape), weights=chances() * weights)


def at_truth(micro, data=None, **arguments):
    res, codes = with_codes(lambda: model(micro, data, **arguments).fit(None, fixed=TASTES))
    assert not {code for code in codes if "micro" in code}
    return res.micro


def test_a_summary_of_a_column_is_over_the_products_or_the_agents():
    price = tasted().price.to_numpy()[:, None]
    xi = tasted().xi.to_numpy()[:, None]
    by_market = tasted().groupby("market").price.transform("mean").to_numpy()[:, None]
    right = {
        "inc * center(price)": INCOMES * (price - price.mean()),
        "price > price.mean()": price > price.mean(),
        "price > np.median(price)": price > np.median(price),
        "scale(price)^2": ((price - price.mean()) / price.std(ddof=1)) ** 2,
        "inc * (price - price.groupby(market).transform('mean'))": INCOMES * (price - by_market),
        "price * (inc > inc.quantile(0.8))": price * (np.quantile(INCOMES, 0.8) < INCOMES),
        "price + xi.min()^2": price + xi.min() ** 2,
        "log(price)": np.log(price),
    }
    micro = [br.Micro(mean, 0, 5000, "buys", survey=mean) for mean in right]
    assert_allclose(at_truth(micro).fitted, [among_buyers(values) for values in right.values()], rtol=1e-8)
    assert_allclose(among_buyers(right["price > price.mean()"]), 0.380, atol=5e-4)


def test_a_centred_price_gives_the_true_taste():
    res, codes = with_codes(model(br.Micro("inc * center(price)", 0.0085, 5000, "buys")).fit)
    assert not codes
    assert_allclose(res.params["pi[price:inc]"], 0.2, atol=0.005)


def test_a_summary_of_traits_and_choices_together_is_warned_of():
    assert with_codes(lambda: model(br.Micro("center(inc * price)", 0, 5000, "buys")))[1] == ["micro-mixed-summary"]


@pytest.mark.parametrize(
    ("mean", "given", "warns"),
    [
        ("inc", "price < 3", True),
        ("inc", "maker != 'A'", True),
        ("inc", "firm == 0", True),
        ("inc", "not seg", True),
        ("inc", "price.between(0, 3)", True),
        ("inc", "price < price.mean()", True),
        ("inc * (price < 3)", None, True),
        ("ifelse(price < 3, inc, 0)", "inc > 0", True),
        ("second(maker) != maker", "buys", True),
        ("second(seg) == seg", "buys", True),
        ("inc", "price < 3 and buys", False),
        ("inc", "price < 3 or not buys", False),
        ("inc", "price < 3 and seg == 1", False),
        ("inc * (price < 3)", "buys", False),
        ("inc", "not (price < 3)", False),
        ("inc", "maker == 'A'", False),
        ("inc", "price == 0", False),
        ("inc", "not buys", False),
        ("price", "inc < 1", False),
        ("second(maker) == maker", "buys", False),
        ("second(maker) != maker and second(buys)", "buys", False),
    ],
)
def test_a_condition_that_holds_for_the_outside_good_is_warned_of(mean, given, warns):
    data = tasted()[:120].assign(maker=lambda of: np.array(list("ABCDEF"))[of.firm])
    assert with_codes(lambda: model(br.Micro(mean, 0.3, 5000, given), data))[1] == ["micro-outside-good"] * warns


def test_the_advised_condition_gives_the_true_price():
    res, codes = with_codes(model(br.Micro("inc", 0.3069, 5000, "price < 3 and buys")).fit)
    assert not codes
    assert_allclose(res.params["price"], -0.995, atol=1e-3)


def test_a_mean_by_size_and_its_error_by_enumeration():
    data = sized()
    size = data["size"].to_numpy()[:, None]
    found = at_truth(br.Micro("inc", 0.4552, 5000, "buys", by_size=True), data, size="size")
    mean = among_buyers(INCOMES, size)
    buyers = 5000 * (chances() * size).mean(axis=1).sum() / size[::6].sum()
    assert_allclose(found.fitted, mean, rtol=1e-9)
    assert_allclose(found.std_err, np.sqrt(among_buyers((INCOMES - mean) ** 2, size) / buyers), rtol=1e-9)


def test_markets_that_count_equally_are_warned_of_and_by_size_mends_it(tmp_path):
    def fit(data, **choice):
        return with_codes(model(br.Micro("inc", 0.4552, 5000, "buys", **choice), data, size="size").fit)

    equal, codes = fit(sized())
    assert codes == ["micro-equal-markets"] and "by_size=True" in equal.notes[-1]
    assert_allclose(equal.params["pi[price:inc]"], 0.242, atol=1e-3)
    assert not fit(sized(), by_size=False)[1]
    assert not fit(tasted().assign(size=1000 + ROW // 6))[1]

    national, codes = fit(sized(), by_size=True)
    assert not codes
    assert_allclose(national.params["pi[price:inc]"], 0.2, atol=1e-3)
    national.save(tmp_path / "fit")
    assert_allclose(br.load(tmp_path / "fit").model.fit().params, national.params)


@pytest.mark.parametrize(
    ("choices", "arguments", "message"),
    [([True], {}, "`size=`"), ([True, None], {"size": "size"}, "differ in `by_size`"), (["yes"], {}, "must be one of")],
)
def test_by_size_is_checked(choices, arguments, message):
    with pytest.raises(br.DataError, match=message):
        model([br.Micro("inc", 0.4, 500, "buys", by_size=choice) for choice in choices], sized(), **arguments)


def test_the_surveys_own_variance_counts_when_clustering_is_judged():
    data = products()
    shocked = br.BLP.simulate(
        "share ~ price", data, xi=data.xi + 2 * data.z.to_numpy()[ROW // 6], params=TASTES, **PEOPLE
    )
    joint = model(br.Micro("inc", 0.35, 5000, "buys"), shocked)
    res, codes = with_codes(joint.fit)
    assert not codes
    assert_allclose(joint.fit(cluster="market").bse["pi[price:inc]"], res.bse["pi[price:inc]"], rtol=0.05)


def nested(formula, micro):
    data = br.datasets.simulated("NestedLogit").data.query("period < 12")
    # These are the draws of the simulation's own xi.
    data = data.assign(noise=np.random.default_rng(0).normal(size=len(data)))
    return br.NestedLogit(formula, data, nests="segment", absorb="brand", micro=micro)


SUGAR = br.Micro("sugar", 7.6, 300, "buys")


@pytest.mark.parametrize("instruments", ["hausman_iv", "hausman_iv + cost_sums(hausman_iv)"])
def test_a_moment_that_the_shares_fix_is_warned_of_and_identifies_nothing(instruments):
    formula = f"share ~ price | {instruments}"
    res, codes = with_codes(nested(formula, SUGAR).fit)
    assert codes == ["idle-micro-moment"]
    assert_allclose(res.params, nested(formula, None).fit().params, rtol=1e-6)


def test_a_moment_that_the_shares_fix_may_stand_beside_one_that_moves():
    micro = [SUGAR, br.Micro("second(segment) == segment", 0.45, 300, "buys")]
    res, codes = with_codes(nested("share ~ price | hausman_iv", micro).fit)
    assert "idle-micro-moment" not in codes and any("No free parameter moves" in note for note in res.notes)


def test_a_regression_without_error_is_refused_for_that_reason():
    exact = nested("share ~ price + noise | hausman_iv + cost_sums(hausman_iv)", SUGAR)
    with pytest.warns(br.IdentificationWarning) as caught, pytest.raises(br.IdentificationError, match="fits exactly"):
        exact.fit()
    assert [of.message.code for of in caught] == ["idle-micro-moment"]


def test_pyblps_availability_and_ownership_are_warned_of():
    data = tasted()[:600]
    people = PEOPLE | {"agents": PEOPLE["agents"].assign(availability0=0.5, availability1=1)}
    assert with_codes(lambda: br.BLP("share ~ price | w", data, **people))[1] == ["unused-availability"]
    owned = data.assign(**{f"ownership{k}": 1.0 * (data.firm // 2 == k // 2) for k in range(6)})
    assert "unused-ownership" in with_codes(br.Logit("share ~ price | w", owned).fit)[1]
    assert "unused-ownership" not in with_codes(br.Logit("share ~ price + ownership0 | w", owned).fit)[1]


def test_assuming_keeps_what_it_is_not_given():
    data, arguments, _ = br.datasets.simulated("GNE")
    res = br.GNE("share ~ price + C(brand) | hausman_iv", data, **arguments).fit(cluster="market")
    both = res.assuming(game="cournot").assuming(conduct=0.3)
    assert_allclose(both.costs(), res.assuming(game="cournot", conduct=0.3).costs())
    assert_allclose(both.counterfactual(merge=["A", "B"]).effects.percent["price", "merging firms"], 4.24, atol=0.005)

    stakes = pd.DataFrame({"B": {"A": 0.2}})
    costs = (data.price / 2).where(data.firm == "C")
    stepwise = both.assuming(ownership=stakes).assuming(costs=costs).assuming(game="bertrand")
    assert_allclose(stepwise.costs(), res.assuming(conduct=0.3, ownership=stakes, costs=costs).costs())
    assert_allclose(stepwise.assuming().costs(), res.costs())


def test_a_joint_fit_starts_where_a_held_outer_nest_allows():
    data = two_nests().assign(kids=ROW % 3 == 0)
    truth = {"Intercept": 2, "price": -1.5, "x": 1, "rho[seg]": 0.3, "rho[firm]": 0.5}
    data["firm"] = ROW % 6 // 4
    data = br.NestedLogit.simulate("share ~ price + x", data, xi="xi", cost="cost", nests=["seg", "firm"], params=truth)
    micro = [br.Micro("second(kids)", 0.1, 20, "kids")]
    formula = "share ~ price + x | w + nest_sums(x, w)"
    joint = br.NestedLogit(formula, data, nests=["seg", "firm"], supply="cost ~ w", micro=micro)
    res, _ = with_codes(lambda: joint.fit(fixed={"rho[seg]": 0.3}))
    assert_allclose(res.params[["price", "rho[firm]"]], [-1.5, 0.5], atol=0.1)
