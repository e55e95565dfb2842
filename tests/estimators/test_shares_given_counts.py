"""The shares given the counts, behind the results of count moments and of the bounds."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.data.groups import Groups
from bundlereg.policy.concentration import hhi
from tests.designs.sparse_markets import DESIGNS

MERGER = {"merge": [0, 1]}


@cache
def sample(title):
    return DESIGNS[title].sample(0)


def at_the_truth(title, method, data=None, **arguments):
    """A fit whose slopes are held at their true values, so that only the shares are in doubt."""
    design = DESIGNS[title]
    held = {name: value for name, value in design.truth.items() if name != "Intercept"}
    model = design.unfitted(method, sample(title)[0] if data is None else data, **arguments)
    return model.fit(fixed=held, **({"reps": 5} if method == "bounds" else {}))


def surplus_covered(res, truth, reps=39):
    markets = res.counterfactual(**MERGER, reps=reps).markets
    true = truth.counterfactual(**MERGER).markets.eval("consumer_surplus_new - consumer_surplus")
    return true.between(markets.consumer_surplus_change_lower, markets.consumer_surplus_change_upper).mean()


@pytest.mark.expects("dependent-rows", "small-cells", "leans-on-slack")
@pytest.mark.parametrize(
    ("title", "method"),
    [
        ("shocks shared in a market", "bounds"),
        ("market effects", "counts"),
        ("nests", "counts"),
        ("tastes", "bounds"),
        ("bundles", "bounds"),
    ],
)
def test_intervals_cover_each_markets_loss_of_surplus(title, method):
    assert surplus_covered(at_the_truth(title, method), sample(title)[1]) >= 0.85


def test_the_mean_hhi_is_that_of_a_dirichlet_law():
    shapes = np.array([0.5, 1.0, 4.0, 2.5])
    firm = np.array([0, 0, 1, 2])
    drawn = np.random.default_rng(0).dirichlet(shapes, 200_000) @ np.eye(3)[firm]
    found = hhi(Groups.of(np.zeros(4, int)), firm, 3 * shapes, 9 * shapes)
    assert found[0] == pytest.approx(1e4 * np.sum(drawn**2, axis=1).mean(), rel=0.002)


def test_the_hhi_is_its_mean_over_the_draws_and_lies_within_its_interval():
    data, truth = replace(DESIGNS["very sparse"], markets=400).sample(0)
    res = at_the_truth("very sparse", "counts", data)
    found = res.counterfactual(**MERGER, reps=39).effects.loc["HHI", "all"]
    assert found.percent_lower < found.percent < found.percent_upper
    assert found.percent == res.counterfactual(**MERGER).effects.percent["HHI", "all"]

    def from_shares(fit):
        by_firm = fit.predict().groupby([data.market, data.firm]).sum().unstack()
        return 1e4 * (by_firm.div(by_firm.sum(axis=1), axis=0) ** 2).sum(axis=1).mean()

    assert found.before == pytest.approx(res.bootstrap(from_shares, 20, "parametric").draws.mean().item(), rel=0.005)
    assert abs(found.before - from_shares(truth)) < abs(from_shares(res) - from_shares(truth))
    screened = res.merger_screens(**MERGER).groupby("market").hhi_change.first().mean()
    true = truth.merger_screens(**MERGER).groupby("market").hhi_change.first().mean()
    assert screened == pytest.approx(true, rel=0.03)


@pytest.mark.expects("dependent-rows", "set-identified")
def test_shrink_changes_the_shares_and_not_the_estimate():
    data, truth = sample("shocks shared in a market")
    design = DESIGNS["shocks shared in a market"]
    fits = {shrink: design.unfitted("bounds", data, shrink=shrink).fit(None) for shrink in (None, True, False)}
    assert fits[None].params.equals(fits[True].params) and fits[None].params.equals(fits[False].params)
    assert_allclose(fits[False].predict(), data.share + 1 / (design.consumers * design.products))
    assert_allclose(fits[None].predict(), design.unfitted("counts", data).fit(None).predict())
    errors = {shrink: np.log(fit.predict() / truth.predict()).std() for shrink, fit in fits.items()}
    assert errors[None] < errors[True] < errors[False]


@pytest.mark.expects("small-cells", "leans-on-slack", "dependent-rows")
def test_a_stored_fit_draws_the_same_shares(tmp_path):
    res = at_the_truth("product effects", "bounds")
    res.save(tmp_path / "fit")
    before, after = (fit.counterfactual(**MERGER, reps=3).effects for fit in (res, br.load(tmp_path / "fit")))
    assert_allclose(after, before, rtol=1e-9)


def test_a_file_of_format_1_keeps_its_adjusted_shares_when_it_is_fitted_again():
    stored = br.load(Path(__file__).parent.parent / "released/format-1/bounds.bundlereg")
    assert stored.model.call.arguments["shrink"] is False
    assert_allclose(stored.model.fit(None).predict(), stored.model.internals.sample.share)


def test_rows_outside_the_regression_have_shares_and_draws():
    data = sample("product effects")[0]
    data = data.assign(x=data.x.mask(data.index % 50 == 0), weight=1.0 * (data.index % 70 > 0))
    with pytest.warns(br.BundleRegWarning):
        res = DESIGNS["product effects"].unfitted("counts", data, weights="weight").fit()
    drawn = res.bootstrap(lambda fit: fit.predict(), 5, "parametric").draws
    assert (drawn > 0).all(axis=None) and (drawn.std() > 0).all()
    assert res.predict().sum() == pytest.approx(data.share.sum(), rel=0.01)


def test_weak_instrument_sets_say_that_they_take_the_shares_as_exact():
    res = DESIGNS["very sparse"].unfitted("counts", sample("very sparse")[0]).fit()
    with pytest.warns(br.IdentificationWarning, match="never draws the shares"):
        assert "noisy-shares" in res.counterfactual(**MERGER, markets=[0], draws="weak", reps=2).notes.codes


@pytest.mark.parametrize("menu", [{"category": "nest"}, {"bundles": "distinct"}])
def test_the_draws_of_popular_bundled_products_stay_possible(menu):
    design = replace(DESIGNS["bundles"], products=6, consumers=200, markets=20, structure=menu)
    data = replace(design, own={"Intercept": 3.0, "synergy[Intercept]": 0.0}).sample(0)[0]
    data = data[data.groupby(["market", "nest"]).share.transform("sum").groupby(data.market).transform("max") < 0.99]
    assert data.groupby("market").share.sum().median() > 1
    held = {"Intercept": 3.0, "price": -1.2, "x": 1.0, "synergy[Intercept]": 0.0}
    res = design.unfitted("bounds", data).fit(None, fixed=held)
    assert res.bootstrap(lambda fit: fit.own_elasticities().mean(), 20).failed == 0


@pytest.mark.long
@pytest.mark.expects("noisy-shares", "few-draws", "small-counts")
def test_a_model_without_count_moments_is_advised_what_it_can_do_about_noisy_shares():
    data = br.datasets.simulated("BundleLogit").data.assign(n=20_000)
    data["share"] = np.random.default_rng(0).binomial(data.n, data.share) / data.n
    res = br.BundleLogit("share ~ price | hausman_iv", data, category="category", absorb="product", size="n").fit()
    policy = {"pricing": "bundles", "reps": 20}
    notes = " ".join(res.counterfactual(**policy, markets=[0]).notes)
    assert "too narrow" in notes and "many `markets=`" in notes and "zeros=" not in notes
    assert "too narrow" not in " ".join(res.counterfactual(**policy, markets=list(range(40))).notes)
