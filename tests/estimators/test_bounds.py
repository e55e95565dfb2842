import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import bundlereg as br
from tests import brute
from tests.cases import BY_NAME, products
from tests.designs import bundle_bounds, zero_shares

TRUTH = {"Intercept": -2.5, "price": -1.2, "x": 1.5}


def sampled(kind=br.Logit, truth=TRUTH, markets=40, people=300, **arguments):
    data = products(markets, noise=0.5).assign(n=people, price=lambda frame: frame.cost)
    return kind.simulate("share ~ price + x", data, params=truth, xi="xi", size="n", **arguments)


def literal_cells(data, continuous, discrete, r_max):
    """Equations 16 and 17, cell by cell."""
    z = (data[continuous] - data[continuous].mean()) / data[continuous].std()
    values, vectors = np.linalg.eigh(z.cov())
    unit = special.ndtr(z.to_numpy() @ vectors @ np.diag(values**-0.5) @ vectors.T)
    kind = data.groupby(discrete).ngroup().to_numpy() if discrete else np.zeros(len(data), int)
    cells, weights = [], []
    for r in range(1, r_max + 1):
        for corner, level in itertools.product(itertools.product(range(2 * r), repeat=len(continuous)), set(kind)):
            inside = (unit > np.array(corner) / (2 * r)) & (unit <= (np.array(corner) + 1) / (2 * r))
            cells.append(inside.all(axis=1) & (kind == level))
            weights.append((100 + r) ** -2 * (2 * r) ** -len(continuous) / len(set(kind)))
    return np.array(cells, float), np.array(weights) / sum(weights)


def literal_criterion(data, cells, weights, inverse, fitted):
    """Equations 23 and 27. `inverse` maps the adjusted shares to mean utility."""
    adjusted = data.share + 1 / (data.n * data.groupby("market").share.transform("size"))
    rest = inverse(adjusted) - np.log(adjusted) - fitted
    upper, lower = (cells @ (np.log(data.share + added / data.n) + rest) / len(data) for added in (2, 2**-52))
    return weights @ (np.minimum(upper, 0) ** 2 + np.maximum(lower, 0) ** 2)


def log_outside(data, share):
    return np.log(1 - share.groupby(data.market).transform("sum"))


def assert_minimum(criterion, found, objective):
    assert criterion(found) == pytest.approx(objective, rel=1e-7)
    best = optimize.minimize(lambda p: criterion(p) / objective, found + 0.05, method="BFGS", options={"gtol": 1e-7})
    assert best.fun > 1 - 1e-7
    return best.x


@pytest.mark.parametrize(
    ("formula", "continuous", "discrete"),
    [
        ("share ~ x + kids", ["x"], ["kids"]),
        ("share ~ price + x | w", ["x", "w"], []),
        ("share ~ price + a | w", ["w"], ["a"]),
    ],
)
def test_the_criterion_and_its_minimiser_equal_a_literal_version(formula, continuous, discrete):
    data = sampled(people=3000)
    res = br.ZeroShareBounds(formula, data, size="n", upper=2, r_max=4).fit(None)
    cells, weights = literal_cells(data, continuous, discrete, 4)
    x = data.assign(Intercept=1)[res.params.index].to_numpy(float)

    def criterion(params):
        return literal_criterion(data, cells, weights, lambda s: np.log(s) - log_outside(data, s), x @ params)

    assert_allclose(assert_minimum(criterion, res.params.to_numpy(), res.objective), res.params, atol=1e-4)
    assert res.glance().loc[0, ["cells", "share_of_zeros"]].tolist() == [
        cells.any(axis=1).sum(),
        (data.share == 0).mean(),
    ]
    assert "Share of zeros" in str(res.summary()) and "Cells" in str(res.summary())


def test_absorbed_effects_are_parameters_like_dummies():
    data = sampled(markets=120, people=3000)
    absorbed = br.ZeroShareBounds("share ~ price | w", data, size="n", upper=2, absorb=["firm", "b"], r_max=3).fit(None)
    dummies = br.ZeroShareBounds("share ~ price + C(firm) + C(b) | w", data, size="n", upper=2, r_max=3).fit(None)
    assert absorbed.objective == pytest.approx(dummies.objective)
    assert absorbed.params["price"] == pytest.approx(dummies.params["price"])
    assert_allclose(absorbed.resid, dummies.resid, atol=1e-7)


@pytest.mark.expects("small-cells")
@pytest.mark.long
@pytest.mark.parametrize("fixed", [{}, {"price": -1.0}, {"mu[b]": 0.1}])
def test_nests_minimise_the_criterion_divided_by_mu0(fixed):
    data = sampled(br.GNE, TRUTH | {"mu[a]": 0.3, "mu[b]": 0.1}, 80, 3000, nests=["a", "b"])
    data["rivals"] = data.groupby(["market", "a"]).x.transform("sum") - data.x
    data["others"] = data.groupby(["market", "b"]).x.transform("sum") - data.x
    res = br.ZeroShareBounds(
        "share ~ price + x | w + rivals + others", data, size="n", upper=2, nests=["a", "b"], r_max=2
    ).fit(None, fixed=fixed)
    cells, weights = literal_cells(data, ["x", "w", "rivals", "others"], [], 2)
    free = [name for name in res.params.index if name not in fixed]

    def criterion(values):
        p = fixed | dict(zip(free, values))
        own = 1 - p["mu[a]"] - p["mu[b]"]

        def inverse(s):
            nests = (
                p[f"mu[{c}]"] * (np.log(s.groupby([data.market, data[c]]).transform("sum")) - log_outside(data, s))
                for c in "ab"
            )
            return np.log(s) - log_outside(data, s) + sum(nests) / own

        return literal_criterion(
            data, cells, weights, inverse, (p["Intercept"] + p["price"] * data.price + p["x"] * data.x) / own
        )

    assert_allclose(assert_minimum(criterion, res.params[free].to_numpy(), res.objective), res.params[free], atol=1e-3)


@pytest.mark.expects("invalid-parameters", "restrictions-rejected")
def test_a_constrained_nest_stays_at_zero():
    data = sampled(br.GNE, TRUTH | {"mu[a]": -0.4}, 200, 30_000, nests="a")
    model = br.ZeroShareBounds("share ~ price + x | w + nest_sums()", data, size="n", nests="a")
    assert model.fit(None).params["mu[a]"] < -0.1
    with pytest.warns(br.IdentificationWarning, match=r"mu\[a\] >= 0"):
        res = model.fit(constrained=True, reps=5)
    assert_allclose(res.params, model.fit(None, fixed={"mu[a]": 0}).params)


@pytest.mark.expects("leans-on-slack")
def test_a_random_coefficient_minimises_the_profiled_criterion():
    model = br.ZeroShareBounds("share ~ x", zero_shares.simulate(3, "II", 25, 0), size="n", **zero_shares.TASTES)
    res = model.fit(reps=10)
    best = optimize.minimize_scalar(lambda s: model.fit(None, fixed={"sigma[x]": s}).objective, (0.3, 0.7), tol=1e-7)
    assert res.converged and res.params["sigma[x]"] == pytest.approx(best.x, abs=1e-4)
    assert 0.02 < res.bse["sigma[x]"] < 0.12


@pytest.mark.expects("nothing-endogenous", "set-identified", "zeros-dropped", "zeros-smoothed", "unused-argument")
@pytest.mark.long
@pytest.mark.parametrize(("design", "count"), [((3, "III", 100), 12), ((5, "III", 100), 20)])
def test_the_papers_tables_within_simulation_error(design, count):
    every = zero_shares.ESTIMATORS
    found = pd.DataFrame(
        [zero_shares.errors(*design, seed, every if seed < 3 else ["bounds"]) for seed in range(count)]
    )
    *_, sigma, sigma_sd, x, x_sd = zero_shares.printed(design[0]).loc[design[1:]]
    assert abs(found["bounds x"].mean() - x) < 3 * x_sd / count**0.5
    assert design[0] == 5 or abs(found["bounds sigma[x]"].mean() - sigma) <= 3 * sigma_sd / count**0.5
    assert 0.5 < found["bounds x"].std() / x_sd < 1.6
    assert found["drop x"].mean() < -0.25 and found["laplace x"].mean() < -0.25


@pytest.mark.long
@pytest.mark.parametrize(("formula", "continuous"), [("share ~ x + kids", ["x"]), ("share ~ x + kids + w", ["x", "w"])])
def test_dummies_beside_the_cubes_minimise_the_literal_criterion(formula, continuous):
    data = sampled(people=20_000)
    res = br.ZeroShareBounds(formula, data, size="n", r_max=3, crossed=False).fit(None)
    cubes, weights = literal_cells(data, continuous, [], 3)
    cells, weights = np.vstack([cubes, data.kids, ~data.kids]), np.append(weights, [0.5, 0.5])
    x = data.assign(Intercept=1)[res.params.index].to_numpy(float)

    def criterion(params):
        return literal_criterion(data, cells, weights, lambda s: np.log(s) - log_outside(data, s), x @ params)

    assert_allclose(assert_minimum(criterion, res.params.to_numpy(), res.objective), res.params, atol=1e-3)
    with pytest.raises(br.DataError, match=r"C\(product\)"):
        br.ZeroShareBounds(formula, data, size="n", absorb="product", crossed=False)


def test_table_2():
    printed = {0.5: 0.250, 0.1: 0.0776, 0.01: 0.00955, 0.001: 0.000993, 0.0001: 0.0000998}
    assert_allclose([br.largest_lower(sales) for sales in printed], list(printed.values()), rtol=0.01)


@pytest.mark.expects("dependent-rows", "zeros-dropped", "zeros-smoothed")
@pytest.mark.long
def test_the_price_coefficient_is_recovered_where_dropping_zeros_fails():
    rng, n = np.random.default_rng(0), 1500 * 30
    data = pd.DataFrame(
        {"market": np.arange(n) // 30, "product": np.arange(n) % 30, "firm": np.arange(n) % 5, "n": 5000}
    )
    data = data.assign(w=rng.uniform(0, 1, n), shock=rng.normal(0, 0.5, n))
    data = data.assign(
        price=1 + data.w + 0.3 * data.shock, xi=data.shock - 1.5 - 8.5 * (data["product"] / 29) ** 0.7 + 1
    )
    formula, arguments = "share ~ price | w", {"size": "n", "absorb": "product"}
    data = br.Logit.simulate(formula, data, params={"price": -2.0}, xi="xi", **arguments)
    assert 0.4 < (data.share == 0).mean() < 0.6
    res = br.ZeroShareBounds(formula, data, shrink=False, **arguments).fit(reps=30)
    assert abs(res.params["price"] + 2) < min(0.1, 3 * res.bse["price"])
    for zeros, cause in (("drop", "were dropped"), ("laplace", "Laplace")):
        other = br.Logit(formula, data, zeros=zeros, **arguments).fit()
        assert other.params["price"] + 2 > 10 * max(other.bse["price"], abs(res.params["price"] + 2))
        assert cause in other.notes[0] and "bias" in other.notes[0]
    rows = data[data.market == 0]
    after = res.counterfactual(merge=[0, 1], markets=[0]).products
    assert_allclose(after.share, rows.share + 1 / (5000 * 30))
    assert_allclose(brute.profit_slopes(res, rows, after)[rows.share > 0], 0, atol=1e-6)


def test_when_nothing_sells_well_the_set_is_reported():
    data = sampled(truth=TRUTH | {"Intercept": -5.0, "x": 0.3}, markets=300, people=1000)
    with pytest.warns(br.IdentificationWarning) as caught:
        res = br.ZeroShareBounds("share ~ x + kids", data, size="n", r_max=2).fit(None)
    assert "only set-identified: Intercept, x, kids" in str(caught[0].message)
    cells, _ = literal_cells(data, ["x"], ["kids"], 2)
    adjusted = data.share + 1 / (data.n * data.groupby("market").share.transform("size"))
    upper, lower = (
        cells @ (np.log(data.share + added / data.n) - log_outside(data, adjusted)) for added in (2, 2**-52)
    )
    x = cells @ data.assign(one=1)[["one", "x", "kids"]].to_numpy(float)
    for name, goal in zip(res.params.index, np.eye(3)):
        ends = [
            s * optimize.linprog(s * goal, np.vstack([x, -x]), np.append(upper, -lower), bounds=(None, None)).fun
            for s in (1, -1)
        ]
        assert_allclose(res.identified_set().loc[name, ["lower", "upper"]], ends, atol=1e-4)
    point = BY_NAME["bounds"].fit().identified_set()
    assert (point.lower == point.upper).all() and (point.estimate == point.lower).all()


def test_a_fringe_products_dummy_is_set_identified_and_price_is_not():
    data = sampled(markets=200, people=5000)
    data["share"] = data.share.mask(data["product"] == "p03", 0)
    data["fringe"] = data["product"] == "p03"
    res = br.ZeroShareBounds("share ~ price + x + fringe | w", data, size="n").fit(None)
    assert any("only set-identified" in note and ": fringe. " in note for note in res.notes) and not res.notes.cautions
    assert res.identified_set().eval("upper - lower")["fringe"] > 10


@pytest.mark.expects("set-identified")
def test_the_default_cells_identify_price_under_product_effects():
    tuna = br.datasets.load("tuna").drop(columns="price_imputed")
    absorbed, coarse = (
        br.ZeroShareBounds("share ~ log(price)", tuna, size="trips", absorb="product", r_max=r_max).fit(None)
        for r_max in (None, 1)
    )
    widths = [res.identified_set().eval("upper - lower")["log(price)"] for res in (absorbed, coarse)]
    assert widths[0] == 0 and widths[1] > 3 and not absorbed.notes
    unit = special.ndtr((z := np.log(tuna.price) - np.log(tuna.price).mean()) / z.std())
    spans = {r: np.ceil(2 * r * unit).groupby(tuna["product"]).nunique().mean() for r in range(1, 21)}
    assert absorbed.glance().r_max[0] == min(r for r in spans if spans[r] >= 3)


def test_dummies_get_the_same_default_cells_as_absorbed_effects():
    data = sampled(markets=60, people=3000)
    absorbed = br.ZeroShareBounds("share ~ price | w", data, size="n", absorb="product").fit(None)
    dummies = br.ZeroShareBounds("share ~ price + C(product) | w", data, size="n").fit(None)
    assert absorbed.glance().r_max[0] == dummies.glance().r_max[0] == 2
    assert absorbed.params["price"] == pytest.approx(dummies.params["price"])


def test_the_default_cells_are_not_refined_until_they_are_thin():
    data = sampled(markets=18, people=3000)
    res = br.ZeroShareBounds("share ~ price | w", data, size="n", absorb="product").fit(None)
    assert res.glance().r_max[0] == 1 and not any("finest cells" in note for note in res.notes)


@pytest.mark.expects("set-identified")
@pytest.mark.parametrize(("more", "kinds"), [("", 1), (" + kids", 2), (" + C(a) + kids", 6)])
def test_with_few_dummies_the_default_cells_hold_fifty_rows(more, kinds):
    data = sampled(markets=60)
    res = br.ZeroShareBounds(f"share ~ x{more}", data, size="n").fit(None)
    assert res.glance().r_max[0] == round(len(data) / kinds / 100)


def test_a_draw_only_reweights_markets():
    data = sampled(people=3000).assign(level=lambda frame: frame.x.round().clip(-2, 2))
    drawn = np.random.default_rng(0).integers(40, size=40)
    copies = pd.concat([data[data.market == old].assign(market=new) for new, old in enumerate(drawn)])
    models = [br.ZeroShareBounds("share ~ level + c", frame, size="n") for frame in (data, copies)]
    params = models[0].internals.resampler(
        models[0].fit(None).internals.estimate, models[0].internals.sample.rows_by_market
    )(np.bincount(drawn, minlength=40))[0]
    assert_allclose(params, models[1].fit(None).params, rtol=1e-7)


@pytest.mark.expects("negative-costs", "zeros-dropped")
def test_dropped_zeros_keep_the_datas_index():
    data = sampled()
    res, kept = br.Logit("share ~ price + x | w", data, zeros="drop").fit(), data[data.share > 0]
    expected = br.Logit("share ~ price + x | w", kept).fit()
    assert_allclose(res.costs(), expected.costs().reindex(data.index))
    assert_allclose(
        res.counterfactual(tax=data.w).products.price_new, expected.counterfactual(tax="w").products.price_new
    )


def test_simulating_silences_only_the_warning_of_its_stand_in_shares():
    data = products(10, noise=0.5).assign(n=317, price=lambda frame: frame.cost)
    data.loc[0, "price"] = -0.1
    with pytest.warns(br.DataWarning) as caught:
        made = br.ZeroShareBounds.simulate("share ~ price + x", data, params=TRUTH, size="n")
    assert {warning.message.code for warning in caught} == {"negative-prices"}
    with pytest.warns(br.DataWarning) as caught:
        br.ZeroShareBounds("share ~ x", made.assign(n=300, price=1.0), size="n")
    assert [warning.message.code for warning in caught] == ["shares-not-counts"]


def test_size_and_counts():
    data = sampled()
    with pytest.raises(br.DataError, match="`size=`"):
        br.ZeroShareBounds("share ~ x", data)
    with pytest.raises(br.DataError, match="`size=`"):
        br.Logit("share ~ x", data, zeros="laplace")
    with pytest.warns(br.DataWarning, match="not a whole number"):
        br.ZeroShareBounds("share ~ x", data.assign(n=317), size="n")
    with pytest.raises(br.DataError, match="no analytic covariance"):
        br.ZeroShareBounds("share ~ x", data, size="n").fit("robust")
    with pytest.raises(br.FormulaError, match="same nesting parameters"):
        br.ZeroShareBounds("share ~ x", data, size="n", nests="each(a)")


def test_unsold_products_without_a_price_are_refused_not_dropped():
    tuna = br.datasets.load("tuna")
    with pytest.raises(br.DataError, match="price is zero or missing.*imputing"):
        br.ZeroShareBounds("share ~ log(price)", tuna.assign(price=tuna.price.where(tuna.share > 0)), size="trips")


@pytest.mark.expects("imputed-prices", "dependent-rows", "leans-on-slack", "no-product-sells-well", "inelastic-demand")
def test_what_bounds_do_not_identify_is_refused():
    tuna = br.datasets.load("tuna")
    fits = [
        br.ZeroShareBounds(f, tuna, size="trips", upper=np.int64(2)).fit(reps=5)
        for f in ("share ~ price", "share ~ log(price)")
    ]
    with pytest.raises(br.DataError, match="bounds do not identify"):
        br.rivers_vuong(*fits)
    with pytest.raises(br.ConvergenceError, match="not computed for bootstrap draws"):
        fits[0].bootstrap(lambda res: res.identified_set(), reps=3)
    with pytest.raises(br.DataError, match="must be numbers"):
        br.largest_lower("0.1")


@pytest.mark.parametrize("kind", bundle_bounds.KINDS)
def test_the_bounds_hold_for_bundles(kind):
    data = bundle_bounds.sample(0, kind)
    gaps = bundle_bounds.bounds(data, kind).groupby(pd.qcut(data.x, 5), observed=True).mean()
    assert (data.share == 0).mean() > 0.1 and (gaps["lower"] < 0.02).all() and (gaps["upper"] > -0.02).all()


@pytest.mark.expects("nothing-endogenous", "shares-not-counts")
@pytest.mark.parametrize("shrink", [None, False, True])
@pytest.mark.parametrize("kind", bundle_bounds.KINDS)
def test_bundles_are_recovered_from_exact_shares(kind, shrink):
    data = bundle_bounds.sample(0, kind, markets=60, size=10**9).assign(xi=0)
    given, truth = {"size": "n"} | bundle_bounds.KINDS[kind], bundle_bounds.TRUTH
    data = br.ZeroShareBounds.simulate("share ~ x", data, params=truth, sample=False, **given)
    res = br.ZeroShareBounds("share ~ x | other", data, shrink=shrink, r_max=2, **given).fit(None)
    assert_allclose(res.params, list(truth.values()), rtol=1e-3)
    assert_allclose(res.synergies().synergy, 1.5, rtol=1e-3)


def test_lumpy_sales_need_a_higher_upper_bound():
    data = bundle_bounds.sample(0, "baskets", markets=20)
    with pytest.raises(br.DataError, match=r"sales come in lumps.*`upper=1.5`"):
        br.ZeroShareBounds("share ~ x | other", data, size="n", bundles="units", max_size=3, upper=1)
