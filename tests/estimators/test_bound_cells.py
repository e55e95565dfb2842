"""The bounds' effects, default cells, `cells=` and jackknife."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bundlereg as br
from bundlereg.numerics.bounds.minimisers import Minimisers
from tests.designs.zero_methods import DESIGNS, IV, NESTED, NESTS, fifty, forty, nested, with_market_effects
from tests.estimators.test_bounds import literal_cells
from tests.expected import cached


def bounds(formula, data, fit=(), **arguments):
    return br.ZeroShareBounds(formula, data, size="n", **arguments).fit(None, **dict(fit))


@cached()
def panel():
    """Some products hardly sell, so that their effects are only bounded."""
    data = forty(0, 60, 12).assign(season=lambda of: of.market % 4, nest=lambda of: of["product"] % 3)
    thinned = np.random.default_rng(1).binomial((data.share * data.n).round().astype(int), 0.01)
    return data.assign(share=data.share.where(data["product"] % 5 > 0, thinned / data.n))


def test_dummies_give_the_estimate_of_absorbed_effects_in_every_sample():
    for seed in range(8):
        data = forty(seed)
        absorbed = bounds(IV, data, absorb="product")
        written = bounds("share ~ price + x + C(product) | w", data)
        assert_allclose(written.params[["price", "x"]], absorbed.params, rtol=1e-9)
        if not seed:
            assert_allclose(written.params["price"], -1.4335, atol=5e-5)


@pytest.mark.parametrize(
    ("terms", "absorb", "arguments"),
    [
        ("C(product) + C(season)", None, {}),
        ("0 + C(product) + C(season)", None, {}),
        ("C(product)", "season", {}),
        ("C(product) + C(market)", None, {}),
        ("C(market)", "product", {"weights": "n"}),
        ("C(product) + C(market)", None, {"nests": "nest"}),
        ("C(product) + C(market)", None, {"random": "x", "integration": "hermite", "draws": 3}),
    ],
)
@pytest.mark.expects("weak-instruments", "small-cells", "invalid-parameters")
def test_any_mix_of_dummies_and_absorbed_effects_fits_the_same_utilities(terms, absorb, arguments):
    effects = [name for name in ("product", "season", "market") if name in terms or name == absorb]
    absorbed = bounds("share ~ price + x | w", panel(), absorb=effects, **arguments)
    written = bounds(f"share ~ {terms} + price + x | w", panel(), absorb=absorb, **arguments)
    assert_allclose(written.params[absorbed.params.index], absorbed.params, rtol=1e-6, atol=1e-8)
    assert_allclose(written.objective, absorbed.objective, rtol=1e-8)
    sells = panel()["product"] % 5 > 0
    assert_allclose(written.resid[sells], absorbed.resid[sells], atol=1e-6)


@pytest.mark.expects("small-cells", "set-identified")
def test_the_ranges_of_a_box_are_those_of_the_linear_programme(monkeypatch):
    formula = "share ~ price + x + C(product) + C(season) | w"
    quick = bounds(formula, panel(), r_max=1).identified_set()
    monkeypatch.setattr(Minimisers, "_box", None)
    assert_allclose(bounds(formula, panel(), r_max=1).identified_set(), quick, atol=1e-5)
    assert (quick.upper > quick.lower).sum() > 10


@pytest.mark.parametrize(("origin", "square"), [(201900, ""), (20190100, ""), (2000, " + I(t^2)")])
def test_a_trend_may_start_anywhere(origin, square):
    data, arguments, _ = br.datasets.simulated("ZeroShareBounds")

    def fit(origin, periods, cells=None):
        table = data.assign(t=origin + data.period // periods)
        formula = f"share ~ price + t{square} | hausman_iv"
        return br.ZeroShareBounds(formula, table, size=arguments["size"], absorb="brand", cells=cells).fit(None)

    if not square:
        assert_allclose(fit(origin, 4, ["t", "hausman_iv"]).identified_set().loc["price"], -1.437445, atol=1e-6)
    for periods in (4, 1):  # a discrete trend, and a continuous one
        assert_allclose(fit(origin, periods).params["price"], fit(0, periods).params["price"], rtol=1e-7)


@pytest.mark.expects("small-cells", "no-product-sells-well")
def test_two_crossed_effects_converge():
    """They can trade a constant, and rounding once kept the search moving along that direction."""
    for seed in (4, 19, 37):
        data = fifty(seed, 60, 500, spread=1).assign(season=lambda of: of.market % 4)
        assert bounds(IV, data, absorb=["product", "season"]).converged


def test_with_exact_shares_market_effects_are_those_of_the_within_estimator():
    """Both bounds are then the log share, and the criterion is GMM on the cells' dummies."""
    data = with_market_effects(0, consumers=10**12, markets=30)
    res = bounds(IV, data, absorb="market", r_max=2)
    cells, weights = literal_cells(data, ["x", "w"], [], 2)
    columns = data[["price", "x"]].assign(y=np.log(data.share))
    within = (columns - columns.groupby(data.market).transform("mean")).assign(one=1)
    totals = np.sqrt(weights)[:, None] * (np.array(cells, float) @ within.to_numpy())
    assert_allclose(res.params, np.linalg.lstsq(totals[:, [0, 1, 3]], totals[:, 2])[0][:2], rtol=1e-6)
    assert res.glance().cells[0] == np.any(cells, axis=1).sum()


def test_market_effects_no_longer_pull_price_unless_they_are_named_as_cells():
    data = DESIGNS["market effects"].simulate(0)
    two_stage = br.Logit(IV, data, absorb="market").fit().params["price"]
    assert abs(bounds(IV, data, absorb="market").params["price"] - two_stage) < 0.015
    assert bounds(IV, data, absorb="market", cells=["x", "w", "market"]).params["price"] > two_stage + 0.04


def costs_by_product(seed, spread):
    """Large sales, where the products' costs `w` differ by `spread` and each moves by 0.25."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"market": np.arange(1200) // 12, "product": np.arange(1200) % 12, "n": 10**9})
    level = spread * np.linspace(0, 3, 12)[data["product"]]
    xi, shock, x = rng.normal(0, [[0.4], [0.25], [1]], (3, len(data)))
    data = data.assign(x=x, w=level + shock, price=3 + shock + 0.4 * xi)
    pull = np.exp(xi - 1.2 * data.price)
    return data.assign(share=(data.n * pull / (1 + pull.groupby(data.market).transform("sum"))).round() / data.n)


def test_costs_that_differ_mostly_between_products_lose_no_strength_in_the_cells():
    def error(spread):
        estimates = [bounds(IV, costs_by_product(seed, spread), absorb="product").params["price"] for seed in range(6)]
        return np.linalg.norm(np.add(estimates, 1.2))

    assert error(spread=3) < 1.25 * error(spread=0)


def test_the_levels_of_the_products_costs_do_not_matter_nor_a_column_that_has_only_levels():
    near = bounds(IV, costs_by_product(0, spread=1), absorb="product")
    far = costs_by_product(0, spread=10)
    assert_allclose(bounds(IV, far, absorb="product").params, near.params, rtol=1e-6)

    far["season"] = far.market % 2
    far["freight"] = np.random.default_rng(0).normal(size=(12, 2))[far["product"], far.season]
    with_freight = bounds(f"{IV} + freight", far, absorb=["product", "season"])
    assert_allclose(with_freight.params, bounds(IV, far, absorb=["product", "season"]).params, rtol=1e-6)


@pytest.mark.expects("set-identified")
def test_small_markets_do_not_spoil_large_ones():
    data = DESIGNS["unequal sizes"].simulate(0)
    res = bounds(IV, data)
    assert_allclose(res.params["price"], -1.5, atol=0.04)
    assert_allclose(res.params, bounds(f"{IV} + log(n)", data).params, rtol=1e-9)
    assert abs(bounds(IV, data, cells=["x", "w"]).params["price"] + 1.5) > 0.1


def test_named_cells_against_a_literal_criterion():
    """The paper's application: a trend is a control, and the cells are of cost by product."""
    data = panel().query("product % 5 > 0").assign(trend=lambda of: of.market / 60)
    res = bounds("share ~ price + x + trend + C(product) | w", data, cells=["w", "product"], r_max=3, upper=2)
    cells, weights = literal_cells(data, ["w"], ["product"], 3)
    cells = np.array(cells, float) / len(data)
    x = pd.get_dummies(data["product"], dtype=float).assign(price=data.price, x=data.x, trend=data.trend).to_numpy()
    outside = 1 - data.groupby("market").share.transform("sum") - 1 / data.n
    lower, upper = (np.log((data.share + added / data.n) / outside) for added in (2**-52, 2))

    def violations(beta):
        return np.sqrt(weights) * (cells @ x @ beta - np.clip(cells @ x @ beta, cells @ lower, cells @ upper))

    best = optimize.least_squares(violations, np.zeros(x.shape[1]), xtol=1e-15, ftol=1e-15, gtol=None)
    assert_allclose(res.params[["price", "x", "trend"]], best.x[-3:], rtol=1e-4)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([], "one or more columns"),
        ([3], "one or more columns"),
        ("cots", "cots"),
        (["w", "price"], "`price`, in `cells=`, depends on unobserved quality"),
        (["w", "share"], "`share`, in `cells=`"),
        (["x", "product"], "0 excluded instruments, too few for price. Add `w`"),
        (["w", "gappy"], "has missing values"),
    ],
)
def test_cells_that_cannot_serve_are_refused(cells, message):
    data = panel().assign(gappy=lambda of: of.x.mask(of.market == 1))
    with pytest.raises(br.BundleRegError, match=message):
        bounds(IV, data, absorb="product", cells=cells)


def test_named_cells_take_built_instruments_whole():
    data = nested(0, 100)
    default = bounds(NESTED, data, **NESTS)
    assert_allclose(bounds(NESTED, data, cells=["price", "cost_sums(w)"], **NESTS).params, default.params)
    with pytest.raises(br.IdentificationError, match=r"too few for mu\[nest\]. Add `cost_sums\(w\)`"):
        bounds(NESTED, data, cells="price", **NESTS)


def test_many_cells_are_warned_of_and_the_jackknife_mends_them(tmp_path):
    data = nested(0)
    two_stage = br.GNE(NESTED, data, **NESTS).fit(cluster="market").params
    with pytest.warns(br.IdentificationWarning, match="`jackknife=True`") as caught:
        plain = br.ZeroShareBounds(NESTED, data, size="n", **NESTS).fit(reps=30)
    remedy = next(found.message.remedy for found in caught if found.message.code == "many-cells")
    mended = br.ZeroShareBounds(NESTED, data, size="n", **NESTS | remedy.arguments).fit(reps=30)
    assert ((plain.params - two_stage).abs() > 0.06).all()
    assert ((mended.params - two_stage).abs() < 0.04).all()
    assert (mended.bse > plain.bse).all()
    assert_allclose(mended.resid.groupby(data["product"]).mean(), 0, atol=0.02)
    mended.save(tmp_path / "fit")
    assert_allclose(br.load(tmp_path / "fit").model.fit(None).params, mended.params)


def test_the_jackknife_does_not_depend_on_order_labels_or_how_effects_are_written():
    data = nested(1, 100)
    expected = bounds(NESTED, data, jackknife=True, **NESTS).params
    other = data.sample(frac=1, random_state=0).assign(market=lambda of: (of.market * 37 % 100).astype(str))
    written = bounds(
        "share ~ price + C(product) | price + C(product) + cost_sums(w)", other, jackknife=True, nests="nest"
    )
    assert_allclose(written.params[expected.index], expected, rtol=1e-7)


def test_the_jackknife_splits_rows_where_each_cell_lies_in_one_market():
    data = DESIGNS["market effects"].simulate(0)
    two_stage = br.Logit(IV, data, absorb="market").fit().params["price"]
    mended = bounds(IV, data, absorb="market", cells=["x", "w", "market"], jackknife=True)
    assert abs(mended.params["price"] - two_stage) < 0.025
