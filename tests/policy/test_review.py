"""Accounts of prices, screens and pass-through: published figures, and every family against its own counterfactuals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import bundlereg as br
from tests.cases import BY_NAME
from tests.expected import cached

FAMILIES = ["logit", "nested", "gne", "gne-fractions", "budget", "fil", "blp", "bundles", "ponl"]
every_family = pytest.mark.parametrize("name", FAMILIES)
STAKES = pd.DataFrame({"B": {"A": 0.3, "C": 0.1}, "A": {"D": 0.2}})
ACCOUNTS = {
    "bertrand": {},
    "conduct": {"conduct": 0.4},
    "stakes": {"ownership": STAKES},
    "cournot": {"game": "cournot"},
    "observed": {"costs": "guess", "game": "cournot", "conduct": 0.2},
}


@cached()
def small(name):
    """Four markets, at the true parameters."""
    case = BY_NAME[name]
    data = case.data().query("market < 4").eval("guess = 0.9 * cost").assign(guess=lambda of: of.guess.mask(of.c == 0))
    tables = {key: table.query("market < 4") for key, table in case.tables(data).items()}
    model = case.kind(f"share ~ {case.regressors}", data, **case.arguments | tables)
    return data, model.fit(None, fixed=case.truth)


@pytest.mark.long
@every_family
@pytest.mark.parametrize("account", ACCOUNTS)
def test_no_change_changes_nothing_and_pass_through_is_the_derivative(name, account):
    data, res = small(name)
    res, here = res.assuming(**ACCOUNTS[account]), data[data.market == 1]
    same = res.counterfactual()
    assert_allclose(same.products.price_new, data.price, rtol=1e-9)
    assert_allclose(same.effects.change.dropna(), 0, atol=1e-7)
    assert_allclose(same.after.markups(), res.markups(), rtol=1e-8)
    assert_allclose(same.after.own_elasticities(), res.own_elasticities(), rtol=1e-8)
    step = 1e-4 * (data.index == here.index[2])
    up, down = (res.counterfactual(cost=res.costs() + k * step, markets=1).products.price_new for k in (1, -1))
    found = res.pass_through(1).loc[here["product"], here["product"].iloc[2]]
    assert_allclose(found, (up - down) / 2e-4, atol=1e-5)


@pytest.mark.expects("screens-hold-rivals")
@every_family
@pytest.mark.parametrize("account", ["bertrand", "conduct", "cournot", "observed"])
def test_cutting_costs_by_cmcr_leaves_prices_unchanged(name, account):
    data, res = small(name)
    res = res.assuming(**ACCOUNTS[account])
    cut = res.merger_screens(["A", "B"]).cmcr.reindex(data.index, fill_value=0)
    assert (cut != 0).any()
    held = data.price.where(~data.firm.isin(["A", "B"])) if account == "conduct" else None
    assert_allclose(
        res.counterfactual(merge=["A", "B"], efficiency=cut, price=held).products.price_new, data.price, rtol=1e-7
    )


@every_family
@pytest.mark.parametrize("account", ["stakes", pytest.param("cournot", marks=pytest.mark.long)])
def test_no_firm_gains_by_deviating(name, account):
    data, res = small(name)
    res, rng = res.assuming(**ACCOUNTS[account]), np.random.default_rng(0)
    new = res.counterfactual(tax=0.2, markets=2).products
    weights = STAKES.reindex(index=list("ABCD"), columns=list("ABCD")).fillna(0) * (account == "stakes") + np.eye(4)
    here, firm = data[data.market == 2], new.firm.to_numpy(object)

    def units(price):
        return BY_NAME[name].units(res, here.assign(price=price)).to_numpy()

    def payoff(owner, price):
        held = res.counterfactual(price=pd.Series(price, here.index), tax=0.2, markets=2)
        return (held.firms.profit_new * weights.loc[owner]).sum()

    for owner in "AC":
        change, best = 0.003 * rng.normal(size=len(here)) * (firm == owner), new.price_new.to_numpy()
        for sign in (1, -1):
            price = best * (1 + sign * change)
            if account == "cournot":
                goal = np.log(units(best) * (1 + sign * change))
                price = fsolve(lambda p, goal=goal: np.log(units(p)) - goal, best, xtol=1e-12)
            assert payoff(owner, price) <= payoff(owner, best) + 1e-13


@every_family
def test_screens_and_diversions_between_firms_by_hand(name):
    data, res = small(name)
    here = data[data.market == 1].set_index("product")
    margin, ratios = (
        (data.price - res.costs()).set_axis(data["product"])[data.market.to_numpy() == 1],
        res.diversion_ratios(1),
    )
    found = res.merger_screens(["A", "B"], efficiency=0.1, markets=1).set_index("product")
    for product, row in found.iterrows():
        partner = here.index[here.firm == "AB".replace(row.firm, "")]
        assert_allclose(row.diversion, ratios.loc[product, partner].sum(), atol=1e-12)
        assert_allclose(row.guppi, ratios.loc[product, partner] @ margin[partner] / here.price[product], atol=1e-12)
        assert_allclose(row.guppi - row.upp, 0.1 * (1 - margin[product] / here.price[product]))
    units = [
        BY_NAME[name].units(res, data.assign(price=data.price * (1 + k * (data.firm == "A")))) for k in (1e-5, -1e-5)
    ]
    gained = (units[0] - units[1]).groupby(data.firm).sum()
    assert_allclose(
        res.diversion_ratios(by="firm").loc["A", list("BCD")], -gained[list("BCD")] / gained["A"], atol=1e-6
    )
    before = BY_NAME[name].units(res, data)[data.market == 1].groupby(data.firm).sum()
    assert_allclose(found.hhi_change, 2e4 * before["A"] * before["B"] / before.sum() ** 2)


@every_family
def test_the_monopolists_best_rise_beats_its_neighbours(name):
    data, res = small(name)
    mine = data.firm.isin(["A", "B"])
    found = res.hypothetical_monopolist(mine, markets=1).iloc[0]

    def profit(rise):
        held = res.counterfactual(price=data.price * (1 + rise * mine), merge=["A", "B"], markets=1)
        return held.firms.profit_new["A"]

    assert_allclose([found.profit, found.profit_new], [profit(0), profit(0.05)])
    assert profit(found.best_rise) > max(profit(found.best_rise + k) for k in (1e-3, -1e-3))
    assert found.passes == (profit(0.05) > profit(0))


@pytest.mark.parametrize("name", ["gne", "blp"])
def test_after_is_demand_at_the_new_prices(name):
    data, res = small(name)
    cf, case = res.counterfactual(merge=["A", "B"]), BY_NAME[name]
    moved = data.assign(price=cf.products.price_new, share=cf.products.share_new, firm=cf.products.firm_new)
    again = case.model(moved, "share ~ price + x").fit(None, fixed=case.truth)
    assert_allclose(cf.after.elasticities(1), again.elasticities(1), rtol=1e-7)
    assert_allclose(cf.after.diversion_ratios(by="a"), again.diversion_ratios(by="a"), rtol=1e-7)
    pd.testing.assert_frame_equal(cf.after.elasticities(by="firm"), again.elasticities(by="firm"))
    assert_allclose(cf.after.markups(), again.markups(), rtol=1e-7)


def test_an_elasticity_in_a_characteristic_is_the_logits_formula():
    data, res = small("logit")
    here = data[data.market == 1]
    expected = 0.8 * here.x.to_numpy() * (np.eye(len(here)) - here.share.to_numpy())
    assert_allclose(res.elasticities(1, wrt="x"), expected, atol=1e-8)
    assert_allclose(res.elasticities(1, wrt="price"), res.elasticities(1))
    with pytest.raises(br.DataError, match="does not move with 'w'"):
        res.elasticities(1, wrt="w")
    with pytest.raises(br.DataError, match="jumps"):
        small("gne")[1].elasticities(1, wrt="c")


def test_observed_costs_are_kept_and_savings_apply_to_them():
    data, res = small("gne")
    seen = res.assuming(costs="guess")
    assert_allclose(seen.costs(), data.guess.fillna(res.costs()))
    cf, merging = seen.counterfactual(merge=["A", "B"], efficiency=0.1), data.firm.isin(["A", "B"])
    twin = res.counterfactual(merge=["A", "B"], cost=res.costs() - 0.1 * seen.costs() * merging)
    assert_allclose(cf.products.price_new, twin.products.price_new)
    assert_allclose(cf.firms.profit.sum(), ((data.price - seen.costs()) * data.share).sum())
    assert "observed costs" in str(cf.summary()) and not str(res.counterfactual().assumed)


def test_full_stakes_are_a_merger_and_an_account_can_be_left():
    _, res = small("gne")
    both = pd.DataFrame(1.0, ["A", "B"], ["A", "B"])
    merged = res.counterfactual(merge=["A", "B"]).products.price_new
    assert_allclose(res.counterfactual(ownership=both).products.price_new, merged)
    cartel = res.assuming(conduct=0.5)
    broken = cartel.counterfactual(conduct=0).products.price_new
    assert_allclose(broken, res.counterfactual(cost=cartel.costs()).products.price_new)


def test_draws_keep_the_account():
    res = BY_NAME["logit"].fit().assuming(conduct=0.5)
    draws = res.bootstrap(lambda of: of.markups().mean(), reps=10, kind="parametric")
    assert abs(np.mean(draws.draws) / res.markups().mean() - 1) < 0.05
    rise = res.counterfactual(merge=["A", "B"], markets=[0, 1], reps=20).effects.iloc[0]
    assert rise.change_lower < rise.change < rise.change_upper


def test_one_merger_under_several_models():
    policies = {name: small(name)[1].counterfactual(merge=["A", "B"]) for name in ("logit", "gne")}
    table = br.compare(policies, keep="^price")
    assert table.params.loc["price, merging firms", "gne"] == policies["gne"].effects.percent["price", "merging firms"]
    assert "merger of A + B" in table.as_text() and "profit" not in table.as_text()
    with pytest.warns(br.DataWarning, match="different markets"):
        br.compare([policies["gne"], small("gne")[1].counterfactual(merge=["A", "B"], markets=1)])


@pytest.mark.expects("no-instruments")
def test_mergersims_pressure_and_uniform_rise(reference):
    cars = reference("european_cars").eval("people = pop / 4")
    formula = "I(qu / people) ~ price + horsepower + fuel + width + height + domestic + year + C(country)"
    roles = {"market": ["country", "year"], "product": "co", "size": "people", "absorb": "co"}
    res = br.NestedLogit(formula, cars, nests=["segment", "domestic"], **roles).fit(None)
    screens = res.merger_screens([15, 26], markets=[(3, 1998)])
    assert_allclose(screens.groupby("firm").cost_equivalent.mean(), [1.126897, 0.5530756], rtol=1e-6)
    found = res.hypothetical_monopolist(list(cars.co.unique()), markets=[(3, 1998)]).iloc[0]
    assert_allclose([found.profit, found.profit_new], [9_621_060, 11_747_986], rtol=1e-6)


def test_constant_expenditure():
    data = pd.DataFrame(
        {"market": 1, "product": list("abc"), "firm": list("abc"), "price": [1, 2, 3], "q": [100, 80, 50]}
    )
    model = br.Logit("I(price * q / 1000) ~ log(price)", data, budget=1000)
    res = model.fit(None, fixed={"log(price)": -2})
    assert_allclose(res.own_elasticities(), [-2.80, -2.68, -2.70])
    assert_allclose(res.consumer_surplus(), -1000 * np.log(0.59) / 2)
    assert_allclose(res.counterfactual().products.quantity, data.q)
    assert not any("left" in note for note in res.notes.warned)
    with pytest.raises(br.FormulaError, match="enter as `log.price.`"):
        br.Logit("I(price * q / 1000) ~ price", data, budget=1000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.assuming(game="nash"), "must be one of"),
        (lambda res: res.assuming(ownership={"A": 1}), "frame of profit weights"),
        (lambda res: res.assuming(ownership=STAKES * 100), "from 0 to 1"),
        (lambda res: res.assuming(ownership=STAKES.rename({"A": "Z"})), "no firm 'Z'"),
        (lambda res: res.assuming(ownership=STAKES).counterfactual(merge=["A", "B"]), "differ in their stakes"),
        (lambda res: res.counterfactual(merge=["B", "A"], ownership=pd.DataFrame({"C": {"A": 0.5}})), "their stakes"),
        (lambda res: res.merger_screens([]), "firms that merge"),
        (lambda res: res.hypothetical_monopolist(["p01"], rise=5), "0.05 for 5%"),
        (lambda res: res.hypothetical_monopolist(["p99"]), "no product"),
        (lambda res: res.pass_through(), "Name one market"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(br.DataError, match=message):
        call(small("logit")[1])


def test_a_packs_own_cost_survives_observed_costs_of_single_units():
    sim = br.datasets.simulated("PONL")
    data, bundles = sim.data.query("market < 4"), sim.arguments["bundles"].query("market < 4")
    res = br.PONL("share ~ price", data, bundles=bundles).fit(None, fixed={"price": -1.5, "lambda": 0.7})
    packs = res.pack_costs()
    assert_allclose(res.assuming(costs=res.costs() + 0.1).pack_costs().cost, packs.cost + 0.1 * packs.bundle.map(len))


@pytest.mark.expects("missing-owners")
def test_screens_leave_out_unknown_owners_and_take_labels_in_any_array():
    data = small("logit")[0]
    unowned = (data.market == 2) & (data.firm == "C")
    res = br.Logit("share ~ price", data.assign(firm=data.firm.mask(unowned))).fit(None, fixed={"price": -1.2})
    found = res.merger_screens(pd.array(["A", "B"]), markets=pd.array([1, 2]))
    assert set(found.firm) == {"A", "B"} and list(found.hhi_change.isna()) == list(found.market == 2)
    assert len(res.hypothetical_monopolist(data["product"].astype("category").unique())) == 4
    merger = res.counterfactual(merge=["A", "B"], markets=1)
    assert "merger of A + B" in br.compare({1: merger, 2: res.counterfactual(markets=1)}).as_latex()


@pytest.mark.expects("dependent-rows", "negative-costs")
def test_a_new_account_keeps_the_notes_of_the_fit_and_none_of_the_old_account(cars, tmp_path):
    res = br.Logit("share ~ price + hpwt | blp(hpwt)", cars, market="year").fit()
    cartel, of_fit = res.assuming(conduct=1), list(res.notes)
    assert (cartel.costs() < 0).any() and of_fit and len(cartel.notes) == len(of_fit) + 2
    cartel.save(tmp_path / "cartel")
    for old in (cartel, br.load(tmp_path / "cartel")):
        assert old.assuming().notes == of_fit and old.assuming().notes.warned == res.notes.warned
        observed = old.assuming(conduct=0, costs=cars.price / 2)
        assert observed.notes == [*of_fit, "Costs and counterfactuals assume observed costs."]


def test_priced_bundles_are_not_taken_for_products_afterwards():
    data, res = small("bundles")
    after = res.counterfactual(pricing="bundles", markets=0).after
    for call in (after.elasticities, after.own_elasticities, after.diversion_ratios):
        with pytest.raises(br.DataError, match="no one price"):
            call()
    with pytest.raises(br.DataError, match="belongs to no group"):
        after.elasticities(by="product")
    # With every price held where it was, each firm's demand is what it was.
    held, owner = res.predict_bundles().query("market == 0"), dict(zip(data["product"], data.firm))
    held = held[[len({owner[product] for product in bundle}) == 1 for bundle in held.bundle]]
    same = res.counterfactual(pricing="bundles", markets=0, price="price", pack_price=held).after
    assert_allclose(same.elasticities(by="firm"), res.elasticities(0, by="firm"), rtol=1e-8)
