"""Sets that are valid under weak instruments, against the statistic written out and minimised by brute force."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bundlereg as br
from bundlereg.estimators.interface import Linearisation
from bundlereg.inference.weak import WeakSets
from bundlereg.notes import Notes
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.iv import Moments
from tests.cases import BY_NAME
from tests.designs.coverage_designs import Design

MERGER = {"merge": [0, 1], "markets": [0]}


def sample(name, seed=0, **design):
    model, truth = Design(**design).sample(name, seed)
    return model, truth, model.internals.sample.table.columns.frame


def statistic(residuals, model, cluster=None):
    """Anderson and Rubin's, with the exogenous regressors taken out, and its critical value for one parameter."""
    design = model.internals.sample.design
    exogenous = design.x[:, ~design.endogenous]
    z = design.z[:, design.z.std(axis=0) > 0]
    net = np.column_stack([residuals, z])
    net = net - exogenous @ np.linalg.lstsq(exogenous, net)[0]
    scores, freedom = net[:, 1:] * net[:, :1], len(net) - exogenous.shape[1]
    if cluster is not None:
        scores = pd.DataFrame(scores).groupby(cluster).sum().to_numpy()
        freedom = len(scores)
    value = scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0)) * freedom / len(scores)
    df = z.shape[1] - len(model.own_names)
    return value / (freedom * stats.beta.ppf(0.95, df / 2, (freedom - df) / 2))


@pytest.mark.expects("weak-instruments")
@pytest.mark.parametrize("cluster", [None, "market"])
@pytest.mark.parametrize(
    "name", ["Logit", "GNE", pytest.param("BLP", marks=pytest.mark.long), pytest.param("PONL", marks=pytest.mark.long)]
)
def test_the_ends_are_where_the_profiled_statistic_meets_its_critical_value(name, cluster):
    model, _, data = sample(name, shifters=3, strength=8, markets=60)
    res, family = model.fit(cluster=cluster), model.internals.family
    for end in res.conf_int(kind="weak").loc["price"]:

        def at(own, end=end):
            delta = family.mean_utility(pd.Series(own, model.own_names, float))
            return statistic(delta - end * data.price, model, cluster and data[cluster].to_numpy())

        start = res.params[list(model.own_names)].to_numpy()
        assert (
            optimize.minimize(
                at, start, method="SLSQP", bounds=[(-1, 1.5) if name != "PONL" else (0.1, 2)] * len(start)
            ).fun
            if len(start)
            else at(start)
        ) == pytest.approx(1, abs=5e-3)


def test_an_exogenous_coefficient_is_profiled_too():
    model, _, data = sample("Logit", shifters=1, strength=20)
    res = model.fit("nonrobust")
    y, z = model.internals.family.log_ratio, np.column_stack([data.x - data.x.mean(), data.w0 - data.w0.mean()])
    for end in res.conf_int(kind="weak").loc["x"]:

        def at(price, end=end):
            e = y - end * data.x - price * data.price
            e -= e.mean()
            return e @ z @ np.linalg.lstsq(z, e)[0] / (e @ e)

        assert optimize.minimize_scalar(at, bounds=(-4, 2)).fun == pytest.approx(
            stats.beta.ppf(0.95, 0.5, 399), rel=1e-3
        )


@pytest.mark.parametrize("name", ["logit", "gne", "counts", "bundles"])
def test_with_strong_instruments_and_no_spare_one_they_are_the_usual_intervals(name):
    case = BY_NAME[name]
    res = case.model(formula="share ~ price + x | w").fit(fixed={"sigma[x]": 0.7} if name == "bundles" else None)
    gaps = (res.conf_int(kind="weak") - res.conf_int()).abs().max(axis=1)
    assert (gaps <= 0.35 * res.bse).all()


def test_irrelevant_instruments_set_no_bound():
    model, _, _ = sample("Logit", seed=3, strength=1)
    with pytest.warns(br.IdentificationWarning, match="Use `conf_int.kind='weak'.`"):
        res = model.fit()
    assert list(res.conf_int(kind="weak").loc["price"]) == [-np.inf, np.inf]
    with pytest.warns(br.IdentificationWarning, match="Some effects are unbounded"):
        after = res.counterfactual(**MERGER, draws="weak")
    assert after.effects.percent_upper["price", "merging firms"] == np.inf and "inf]" in str(after)


@pytest.mark.expects("rising-demand", "weak-instruments", "j-rejects")
def test_a_hole_and_an_empty_set_are_reported():
    model, _, data = sample("Logit", strength=1)
    noise = 0.3 * np.random.default_rng(2).normal(size=len(data))
    direct = data.assign(w0=data.w0 - data.price, price=3 + noise)
    with pytest.warns(br.IdentificationWarning, match="The set of price has a hole"):
        br.Logit(model.formula, direct).fit().conf_int(kind="weak")
    _, _, data = sample("Logit")
    res = br.Logit("share ~ price + x | w0 + xi", data).fit()
    with pytest.warns(br.IdentificationWarning, match="is empty"):
        assert res.conf_int(kind="weak").loc["price"].isna().all()
    with pytest.raises(br.IdentificationError, match="is empty"):
        res.counterfactual(**MERGER, draws="weak")


@pytest.mark.long
def test_a_mergers_range_is_that_over_the_set():
    model, _, data = sample("NestedLogit", shifters=3, strength=30)
    res, family = model.fit(), model.internals.family
    found, ends = (
        res.counterfactual(**MERGER, draws="weak").effects.loc["price", "merging firms"],
        res.conf_int(kind="weak"),
    )

    def value(point):
        return statistic(family.mean_utility(pd.Series({"rho[a]": point[1]})) - point[0] * data.price, model)

    centre, half, effects = (
        ends.loc[["price", "rho[a]"]].mean(axis=1).to_numpy(),
        (ends[1] - ends[0])[["price", "rho[a]"]].to_numpy(),
        [],
    )
    for angle in np.linspace(0, 2 * np.pi, 24, endpoint=False):
        ray = half * [np.cos(angle), np.sin(angle)]
        price, rho = centre + ray * optimize.brentq(lambda t, ray=ray: value(centre + t * ray) - 1, 0, 1)
        effects.append(
            model.fit(None, fixed={"price": price, "rho[a]": rho}).counterfactual(**MERGER).effects.percent.iloc[0]
        )
    assert_allclose([found.percent_lower, found.percent_upper], [min(effects), max(effects)], rtol=0.02)


@pytest.mark.expects("weak-instruments")
def test_the_warning_allows_for_the_number_of_instruments():
    many, few = (sample("Logit", shifters=count, strength=15)[0].fit() for count in (10, 1))
    assert many.first_stage.conditional_f["price"] > 10 and "10 instruments need" in " ".join(many.notes)
    assert few.first_stage.conditional_f["price"] > 10 and not few.notes


def test_the_bounds_have_no_such_set():
    with pytest.raises(br.DataError, match="needs moment equalities"):
        BY_NAME["bounds"].fit().conf_int(kind="weak")


def test_a_parameter_that_stops_mattering_has_no_limit_on_that_side():
    """The slope is exp(b), which is barely above zero. Linearising again and again takes b down until it underflows."""
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 200))
    basis = z[:, None] / np.linalg.norm(z)
    y = 0.05 * z + noise - basis[:, 0] * (basis[:, 0] @ noise)

    def linearised(point):
        x = np.exp(point[0]) * z[:, None]
        return Moments(basis, 0, x, y - np.exp(point[0]) * z + x @ point)

    estimate = SimpleNamespace(params=pd.Series({"b": np.log(0.05)}), df_resid=199)
    form = Linearisation(("b",), estimate.params.to_numpy(), np.array([True]), linearised)
    low, high = WeakSets(estimate, form, ErrorAssumption()).intervals(0.05, Notes()).loc["b"]
    assert low == -np.inf
    assert_allclose(np.exp(high), 0.05 + 1.96 * noise.std() / np.linalg.norm(z), rtol=0.15)


@pytest.mark.expects("weak-instruments", "unbounded-effects")
def test_an_effect_that_no_parameter_moves_stays_bounded():
    """In a logit, the shares after a merger do not depend on the price coefficient."""
    res = Design(strength=1).sample("Logit", 3)[0].fit()
    effects = res.counterfactual(merge=[0, 1], markets=[0], draws="weak").effects
    assert np.isinf(effects.loc["price", "change_upper"]).any()
    quantity = effects.loc[("quantity", "all")]
    assert_allclose(quantity[["change_lower", "change_upper"]], quantity["change"], rtol=1e-4)
