import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.demand.bundles.inversion import Inversion
from tests import brute
from tests.cases import BY_NAME, LINEAR, RIVALS, products

AGENTS = pd.DataFrame(
    {"weight": [0.2, 0.5, 0.3], "nodes0": [-1, 0.2, 1], "nodes1": [0.5, -1.5, 1], "income": [1, 0, -2]}
)
TASTES = {"random": "price + x", "demographics": {"x": "income"}, "agents": AGENTS}
TRUTH = LINEAR | {"sigma[price]": 0.3, "sigma[x]": 0.6, "pi[x:income]": 0.2}
SYNERGY = {"synergy[Intercept]": 0.7, "synergy[same(firm)]": -0.5, "synergy[total(w)]": 0.3}
LISTED = [("p00", "p01"), ("p02", "p02"), ("p01", "p03", "p03")]
#: The arguments of each choice set, and whether a tuple of product rows belongs to it.
CHOICE_SETS = {
    "across": ({"bundles": "across", "category": "b"}, lambda m: m.b.is_unique),
    "across three": ({"bundles": "across", "category": "a"}, lambda m: m.a.is_unique),
    "pairs": ({"bundles": "distinct"}, lambda m: m.index.is_unique and len(m) == 2),
    "triples": ({"bundles": "distinct", "max_size": 3}, lambda m: m.index.is_unique),
    "two units": ({"bundles": "units"}, lambda m: m.index.nunique() == 1 and len(m) == 2),
    "three units": ({"bundles": "units", "max_size": 3}, lambda m: m.index.nunique() == 1),
    "small baskets": ({"bundles": "baskets"}, lambda m: len(m) == 2),
    "baskets": ({"bundles": "baskets", "max_size": 3}, lambda m: True),
    "listed": ({"bundles": LISTED}, lambda m: tuple(sorted(m["product"])) in LISTED),
    "excluded": (
        {"bundles": "baskets", "max_size": 3, "exclude": "units() > 2 & !same(firm) | both(kids)"},
        lambda m: not ((len(m) > 2 and m.firm.nunique() > 1) or m.kids.all()),
    ),
}


def small():
    return products(8, 3, 5, seed=4).assign(price=lambda frame: frame.cost + 1)


def enumerate_market(rows, belongs):
    """Every alternative of a market as unit counts, with its synergy."""
    counts, synergy = [np.zeros(len(rows)), *np.eye(len(rows))], [0] * (len(rows) + 1)
    for members in (list(c) for n in (2, 3) for c in itertools.combinations_with_replacement(range(len(rows)), n)):
        chosen = rows.iloc[members]
        if belongs(chosen):
            counts.append(np.bincount(members, minlength=len(rows)))
            synergy.append(0.7 - 0.5 * (chosen.firm.nunique() == 1) + 0.3 * chosen.w.sum())
    return np.array(counts), np.array(synergy)


def enumerated_shares(rows, counts, synergy, paid):
    alpha, beta = -1.2 + 0.3 * AGENTS.nodes0.to_numpy(), (0.8 + 0.6 * AGENTS.nodes1 + 0.2 * AGENTS.income).to_numpy()
    odds = np.exp(
        (counts @ (rows.xi - 0.5) + synergy)[:, None] + np.outer(paid, alpha) + np.outer(counts @ rows.x, beta)
    )
    return odds / odds.sum(axis=0) @ AGENTS.weight.to_numpy()


def at_truth(name, data=None):
    arguments, truth = CHOICE_SETS[name][0] | TASTES | {"synergy": "same(firm) + total(w)"}, TRUTH | SYNERGY
    if "units" in name:  # every bundle is of one firm
        arguments["synergy"], truth = "total(w)", TRUTH | {"synergy[Intercept]": 0.2, "synergy[total(w)]": 0.3}
    data = br.BundleLogit.simulate(
        "share ~ price + x", small() if data is None else data, params=truth, xi="xi", **arguments
    )
    return data, br.BundleLogit("share ~ price + x", data, **arguments).fit(None, fixed=truth)


@pytest.mark.parametrize("name", CHOICE_SETS)
def test_shares_and_jacobians_equal_listing_every_bundle(name):
    data, res = at_truth(name)
    assert_allclose(res.resid, data.xi, atol=1e-10)
    bundles = res.predict_bundles()
    for market in (0, 1, 2):
        rows = data[data.market == market]
        counts, synergy = enumerate_market(rows, CHOICE_SETS[name][1])

        def shares(price, rows=rows, counts=counts, synergy=synergy):
            return enumerated_shares(rows, counts, synergy, counts @ price)

        price = rows.price.to_numpy()
        assert_allclose(rows.share, shares(price) @ counts, rtol=1e-12)
        slopes = counts.T @ brute.fine_jacobian(shares, price)
        assert_allclose(res.elasticities(market), slopes * price / rows.share.to_numpy()[:, None], atol=1e-9)
        labels = [tuple(sorted(np.repeat(rows["product"], n.astype(int)))) for n in counts[len(rows) + 1 :]]
        found = bundles[bundles.market == market].merge(res.synergies())
        assert dict(zip(found.bundle, found.share)) == pytest.approx(dict(zip(labels, shares(price)[len(rows) + 1 :])))
        assert dict(zip(found.bundle, found.synergy)) == pytest.approx(dict(zip(labels, synergy[len(rows) + 1 :])))


@pytest.mark.parametrize("name", ["pairs", "small baskets", "baskets"])
@pytest.mark.parametrize(
    "tastes", [TASTES, TASTES | {"lognormal": "price", "correlated": True}, {"random": "1 + C(b)", "draws": 8}]
)
def test_derivatives_of_mean_utility_match_finite_differences(name, tastes):
    model = br.BundleLogit(
        "share ~ price + x", at_truth(name)[0], synergy="distance(x)", **CHOICE_SETS[name][0], **tastes
    )
    inversion, count = (
        model.internals.family.inversion,
        len(model.own_names) + len(model.internals.family.tastes.medians),
    )

    def solve(params):
        return inversion.solve(params, inversion.first_guess(), inversion.stacks(), np.arange(count))

    params = np.linspace(0.2, 0.6, count)
    assert_allclose(solve(params)[1], brute.jacobian(lambda point: solve(point)[0], params), atol=1e-7)


def test_zero_synergy_across_two_categories_gives_two_logits():
    data, formula = BY_NAME["bundles"].data(), "share ~ price + x | w"
    res = br.BundleLogit(formula, data, bundles="across", category="b", synergy="0").fit()
    logits = br.Logit(formula, data, market=["market", "b"]).fit()
    assert_allclose(res.params, logits.params, rtol=1e-9)
    assert_allclose(res.bse, logits.bse, rtol=1e-9)
    assert_allclose(res.costs(), logits.costs(), rtol=1e-8)
    assert_allclose(res.consumer_surplus(), logits.consumer_surplus().groupby("market").sum(), rtol=1e-9)


@pytest.mark.parametrize("steps", [1, 2, "iterate"])
def test_synergies_and_sigmas_are_recovered_from_the_default_start(steps):
    truth = LINEAR | {"Intercept": 2.5, "synergy[Intercept]": 1.0, "synergy[both(kids)]": -1.5, "sigma[x]": 0.7}
    arguments = {"category": "b", "synergy": "both(kids)", "random": "x", "integration": "hermite", "draws": 5}
    formula = f"share ~ price + x | {RIVALS} + blp(C(b)):C(b) + kids + blp(kids):kids"
    data = br.BundleLogit.simulate(formula, products(400, noise=0.1), params=truth, xi="xi", cost="cost", **arguments)
    assert (data.groupby("market").share.sum() > 1).mean() > 0.9
    res = br.BundleLogit(formula, data, **arguments).fit(steps=steps)
    assert res.converged and res.gradient.abs().max() < 1e-3
    assert ((res.params - pd.Series(truth)).abs() < 3 * res.bse).all() and (res.bse < 0.15).all()


def test_the_inversion_survives_extreme_parameters():
    model = BY_NAME["bundles"].model()
    for synergy, sigma in [(15, 0.5), (-30, 0.5), (2, 25)]:
        res = model.fit(None, fixed={"synergy[Intercept]": synergy, "sigma[x]": sigma, "price": -1})
        assert_allclose(res.predict(), model.internals.sample.share, rtol=1e-9)


@pytest.mark.expects("dependent-rows")
@pytest.mark.long
def test_a_failed_inversion_makes_the_optimiser_step_back(monkeypatch):
    case, solve = BY_NAME["bundles"], Inversion.solve
    expected, tried = case.fit(), []

    def failing(self, params, *rest):
        delta, slopes = solve(self, params, *rest)
        if not len(params):  # the check that the shares are possible
            return delta, slopes
        tried.append(tuple(params))
        return (np.where(np.arange(len(delta)) == 7, np.nan, delta) if tried[-1] in bad() else delta), slopes

    monkeypatch.setattr(Inversion, "solve", failing)

    def bad():
        return list(dict.fromkeys(tried))[1:3]

    res = case.model().fit()
    assert res.converged and res.glance().failed_inversions[0] == 2
    assert_allclose(res.params, expected.params, atol=1e-5)

    def bad():  # noqa: F811
        return [point for point in tried if point[0] > 0.3]

    with pytest.warns(br.ConvergenceWarning, match="not the GMM estimates"):
        assert not case.model().fit().converged
    with pytest.raises(br.ConvergenceError, match="`start=`"):
        case.model().fit(start={"synergy[Intercept]": 1})


@pytest.mark.expects("dependent-rows")
def test_a_synergy_that_runs_to_minus_infinity_is_named():
    arguments, formula = {"bundles": "distinct"}, f"share ~ price + x | {RIVALS} + kids + blp(kids):kids"
    truth = LINEAR | {"synergy[Intercept]": 1.0}
    data = br.BundleLogit.simulate(
        formula,
        products(),
        params=truth,
        xi=products().eval("xi - 0.3 * kids"),
        cost="cost",
        exclude="both(kids)",
        **arguments,
    )
    with pytest.warns(br.IdentificationWarning, match=r"synergy\[both\(kids\)\] runs to minus infinity.*`exclude=`"):
        res = br.BundleLogit(formula, data, synergy="both(kids)", **arguments).fit()
    limit = br.BundleLogit(formula, data, exclude="both(kids)", **arguments).fit()
    assert_allclose(res.params[limit.params.index], limit.params, atol=1e-4)
    assert_allclose(res.bse[limit.params.index], limit.bse, rtol=1e-3)


def test_several_starts_are_reported():
    res = BY_NAME["bundles"].model().fit(starts=3)
    assert "3 of 3 starts reached the lowest objective; 0 failed." in res.notes
    assert res.objective == pytest.approx(BY_NAME["bundles"].fit().objective)


@pytest.mark.parametrize("name", ["pairs", "baskets"])
def test_bundle_prices_leave_no_firm_a_gain(name):
    data, res = at_truth(name)
    rows, duty = data[data.market == 0], 0.1
    found = res.counterfactual(pricing="bundles", merge=["A", "B"], tax=duty, markets=[0])
    counts, synergy = enumerate_market(rows, CHOICE_SETS[name][1])
    after, sold = found.products, found.bundles.set_index("bundle")
    labels = [tuple(sorted(np.repeat(rows["product"], n.astype(int)))) for n in counts[len(rows) + 1 :]]
    paid = np.concatenate([[0], after.price_new, sold.price_new[labels]])
    owner = after.firm_new.to_numpy(object)
    own = [k for k, n in enumerate(counts) if n.sum() > 1 and len(set(owner[n > 0])) == 1]
    # What each alternative takes of each priced good: the products, then the firms' own bundles.
    uses = np.column_stack([counts * ~np.isin(np.arange(len(counts)), own)[:, None], np.eye(len(counts))[:, own]])
    price, owner = np.append(after.price_new, paid[own]), np.append(owner, [owner[counts[k] > 0][0] for k in own])
    cost = np.append(after.cost_new + duty, counts[own] @ (after.cost_new + duty))
    assert_allclose(uses @ price, paid)
    assert (paid[own] < counts[own] @ after.price_new).all()

    def sales(p):
        return enumerated_shares(rows, counts, synergy, uses @ p) @ uses

    assert_allclose(
        1 + (np.equal.outer(owner, owner) * brute.jacobian(sales, price).T) @ (price - cost) / sales(price),
        0,
        atol=1e-7,
    )
    assert_allclose(after.quantity_new, enumerated_shares(rows, counts, synergy, paid) @ counts)
    assert_allclose(sold.share_new[labels], enumerated_shares(rows, counts, synergy, paid)[len(rows) + 1 :])
    assert found.markets.profit_new[0] == pytest.approx((price - cost) @ sales(price))
    assert found.markets.tax_revenue[0] == pytest.approx(duty * after.quantity_new.sum())
    unchanged = res.counterfactual(pricing="bundles", only=False, markets=[0])
    assert_allclose(unchanged.bundles.price_new, unchanged.bundles.price)


def test_the_papers_equation_14_can_be_written():
    data = small()
    data = data.assign(fat=np.where(data.b == "u", None, data.c.map({0: "skim", 1: "low", 2: "whole"})), share=0.05)
    synergy = (
        "either(fat == 'skim') + either(kids and b == 'u'):either(kids and b == 'v') + both(x > 0) + I(distance(w)^2)"
    )
    model = br.BundleLogit("share ~ price", data, category="b", synergy=synergy)
    found = model.fit(None, fixed=dict(zip(model.own_names, [0, 1, 2, 4, 8])) | {"price": -1}).synergies()
    assert model.own_names[1:4] == (
        "synergy[either(fat == 'skim')]",
        "synergy[both(x > 0)]",
        "synergy[I(distance(w) ** 2)]",
    )
    for market, bundle, value in found.itertuples(index=False):
        m = data[(data.market == market) & data["product"].isin(bundle)]
        assert value == pytest.approx(
            (m.fat == "skim").any() + 2 * (m.x > 0).all() + 4 * np.ptp(m.w) ** 2 + 8 * m.kids.all()
        )


@pytest.mark.expects("unused-nodes")
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, br.DataError, "`bundles` must be one of"),
        ({"bundles": "across"}, br.DataError, "`category=`"),
        ({"bundles": [("p00", "p9")]}, br.DataError, "no product 'p9'"),
        ({"bundles": "baskets", "max_size": 60}, br.DataError, "limit for one array"),
        ({"bundles": "distinct", "synergy": "x"}, br.FormulaError, "differs between the members"),
        ({"bundles": "distinct", "synergy": "both(sugar)"}, br.DataError, "true or false"),
        ({"bundles": "distinct", "synergy": "total(price)"}, br.FormulaError, "cannot depend on price"),
        ({"bundles": "distinct", "synergy": "units()"}, br.IdentificationError, "collinear"),
        ({"bundles": "distinct", "synergy": "same(frim)"}, br.FormulaError, "Did you mean 'firm'"),
        ({"bundles": "distinct", "exclude": "total(x)"}, br.FormulaError, "true or false"),
        ({"bundles": [("p00", "p01")]}, br.DataError, "No choices among these bundles"),
        ({"category": "kids"}, br.DataError, "in each category sum to less than 1"),
        ({"category": "b", "random": "C(product)", "integration": "hermite"}, br.DataError, "limit for one array"),
        ({"category": "b", "demographics": {"x": "income"}}, br.DataError, "`agents=`"),
        ({"category": "b", "random": "x", "lognormal": "price"}, br.FormulaError, "single column of `random`"),
        ({"category": "b", "random": "1 + x + w", "agents": AGENTS}, br.DataError, "needs nodes0, nodes1, nodes2"),
        ({"category": "b", "random": "x", "agents": AGENTS.assign(market=0)}, br.DataError, "no consumers in 149 of"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        br.BundleLogit("share ~ price + x | w", BY_NAME["bundles"].data(), **arguments)


def test_sampled_shares_count_units():
    case, data = BY_NAME["bundles"], products().assign(people=5000)
    drawn = br.BundleLogit.simulate(
        case.formula, data, params=case.truth, xi="xi", cost="cost", size="people", **case.arguments
    )
    expected = case.data().share
    assert_allclose(drawn.share * 5000, (drawn.share * 5000).round(), atol=1e-8)
    assert ((drawn.share - expected) / np.sqrt(expected * (1 - expected) / 5000)).std() == pytest.approx(1, abs=0.1)


def test_a_synergy_that_runs_off_with_the_intercept_is_no_result():
    formula, data = f"share ~ price + x + C(b) | {RIVALS}", products(fewest=10)
    data = data.assign(b=data["product"] < "p05", price=data.cost + 1)
    # Almost nobody buys from the first category without the second.
    truth = {"Intercept": 0.0, "price": -1.2, "x": 0.8, "C(b)[T.True]": -25.0, "synergy[Intercept]": 25.0}
    data = br.BundleLogit.simulate(formula, data, params=truth, xi="xi", category="b")
    with pytest.warns(br.ConvergenceWarning, match=r"synergy\[Intercept\] runs to infinity, and other coefficients"):
        assert not br.BundleLogit(formula, data, category="b").fit(start={"synergy[Intercept]": 25}).converged


def test_conditions_on_members_combine_as_in_r():
    def columns(synergy):
        return br.BundleLogit(
            "share ~ price", small().assign(share=0.05), bundles="distinct", synergy=synergy
        ).internals.family.features

    assert_allclose(columns("0 + either(kids & x > 0)"), columns("0 + either(kids & (x > 0))"))
    assert_allclose(
        columns("0 + I(same(b) + both(!kids))")[:, 0], columns("0 + same(b) + both(kids == FALSE)").sum(axis=1)
    )
