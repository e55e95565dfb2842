"""`with_errors`: the same estimate under another assumption on the errors."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.files import archive
from bundlereg.notes import silenced
from bundlereg.numerics.nonlinear.c2sls import C2SLSProblem
from bundlereg.numerics.nonlinear.counts import CountProblem
from bundlereg.numerics.nonlinear.gmm import GMMProblem
from tests.cases import BY_NAME
from tests.faults.test_surveys import with_codes

RELEASED = Path(__file__).parents[1] / "released"
JOINT = {"supply": "cost ~ w | x + blp(x)"}
SURVEY = {"micro": [br.Micro("second(kids)", 0.4, 200, "kids")]}


@pytest.fixture(autouse=True)
def quiet(request):
    """Most of these tests compare two results' notes, whichever those are."""
    if "warns" in request.node.name:
        yield
    else:
        with silenced():
            yield


def model_of(name, **arguments):
    case = BY_NAME[name]
    data = case.data().query("market < 50").assign(heavy=lambda of: 1 + of.c)
    tables = {key: table.query("market < 50") for key, table in case.tables(data).items()}
    return case.model(data, **tables | arguments)


def stored(res):
    return br.load(archive.to_bytes(res.record()))


def assert_same(one, other, rtol=1e-6):
    assert_allclose(one.params, other.params, rtol=rtol)
    assert_allclose(one.cov_params(), other.cov_params(), rtol=rtol, atol=1e-12)
    assert_allclose(one.conf_int(), other.conf_int(), rtol=rtol)
    pd.testing.assert_frame_equal(one.first_stage, other.first_stage, rtol=rtol)
    pd.testing.assert_frame_equal(one.checks(), other.checks())
    assert str(one.overidentification) == str(other.overidentification)
    assert (one.cov_type, one.notes, one.converged) == (other.cov_type, other.notes, other.converged)


def refuse_searches(monkeypatch):
    for kind, method in [(GMMProblem, "minimise"), (C2SLSProblem, "fit"), (CountProblem, "fit")]:
        monkeypatch.delattr(kind, method)


EACH_ESTIMATOR = [
    ("nested", {}),
    pytest.param("blp", {}, marks=pytest.mark.long),
    ("ponl", {}),
    pytest.param("counts", {}, marks=pytest.mark.long),
    pytest.param("nested", JOINT, marks=pytest.mark.long),
]


@pytest.mark.parametrize(("name", "arguments"), EACH_ESTIMATOR)
def test_after_one_step_it_is_the_fit_with_those_errors(name, arguments, monkeypatch):
    model = model_of(name, absorb="c", weights="heavy", **arguments)
    calls = [{"cov_type": "HC1"}, {"cluster": "market"}, {"cluster": ["market", "sugar"]}, {"cov_type": None}]
    fits = [model.fit(fixed={"x": 0.8}, **call) for call in calls]
    res = stored(model.fit(cluster="a", fixed={"x": 0.8}))
    refuse_searches(monkeypatch)
    for call, fit in zip(calls, fits):
        res = res.with_errors(**{"cluster": None} | call)
        assert_same(res, fit)


@pytest.mark.parametrize("name", ["nested", pytest.param("blp", marks=pytest.mark.long), "ponl"])
def test_the_draws_are_those_of_a_fit_with_those_errors(name):
    model = model_of(name)
    res = model.fit().with_errors("bootstrap", cluster="sugar", reps=4, seed=3)
    assert_same(res, model.fit("bootstrap", cluster="sugar", reps=4, seed=3))
    assert_same(res.with_errors("robust"), model.fit())


@pytest.mark.long
def test_the_bounds_are_bootstrapped_again():
    model = model_of("bounds")
    res = stored(model.fit(None)).with_errors(cluster="sugar", reps=5)
    assert_same(res, model.fit(cluster="sugar", reps=5))
    with pytest.raises(br.DataError, match="no analytic covariance"):
        res.with_errors("HC1")


@pytest.mark.long
def test_the_jackknife_keeps_its_halves():
    model = model_of("bounds", jackknife=True)
    first = model.fit(None)
    res = stored(first.with_errors(cluster="sugar", reps=3))
    assert res.params.equals(first.params) and not np.allclose(model.fit(None, cluster="sugar").params, first.params)
    assert any("jackknife's halves" in note for note in res.notes)
    # A resample that has every cluster once is the sample itself.
    fit = res.internals
    clusters = fit.estimator.clusters(fit.estimate.options).cells
    again = fit.estimator.resampler(fit.estimate, clusters)(np.ones(clusters.count, int))
    assert_allclose(again.params, first.params, rtol=1e-6)


def test_two_step_errors_are_the_sandwich_for_the_weight_that_was_used():
    data = BY_NAME["logit"].data().assign(w2=lambda of: of.w**2, w3=lambda of: of.w * of.x)
    first = br.Logit("share ~ price + x | w + w2 + w3", data).fit(steps=2, cluster="sugar")
    res = first.with_errors(cluster="market", small_sample=False)

    y = np.log(data.share / (1 - data.groupby("market").share.transform("sum"))).to_numpy()
    x = data.assign(one=1)[["one", "price", "x"]].to_numpy()
    z = data.assign(one=1)[["one", "x", "w", "w2", "w3"]].to_numpy()

    def bread(weight):
        return np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight)

    def variance(params, by):
        sums = pd.DataFrame(z * (y - x @ params)[:, None]).groupby(data[by]).sum().to_numpy()
        return sums.T @ sums

    weight = np.linalg.inv(variance(bread(np.linalg.inv(z.T @ z)) @ z.T @ y, "sugar"))
    params = bread(weight) @ z.T @ y
    by_market = variance(params, "market")
    assert_allclose(res.params, params, rtol=1e-9)
    assert_allclose(res.cov_params(), bread(weight) @ by_market @ bread(weight).T, rtol=1e-8)
    efficient = np.linalg.inv(by_market)
    least = z.T @ (y - x @ bread(efficient) @ z.T @ y)
    assert res.overidentification.statistic == pytest.approx(least @ efficient @ least, rel=1e-8)
    assert "The GMM weight is that of the first fit, which was clustered by sugar" in str(res.summary()).replace(
        "\n", ""
    )


@pytest.mark.parametrize(
    ("name", "arguments"), [*EACH_ESTIMATOR, ("fil", {}), pytest.param("nested", SURVEY, marks=pytest.mark.long)]
)
def test_a_weight_that_depends_on_the_clusters_stays(name, arguments):
    model = model_of(name, **arguments)
    steps = {} if name == "fil" or "micro" in arguments else {"steps": 2}
    first = model.fit(**steps)
    res = stored(first.with_errors(cluster="market"))
    assert res.params.equals(first.params)
    assert not np.allclose(model.fit(cluster="market", **steps).params, first.params, rtol=1e-5)
    assert not np.allclose(res.bse, first.bse, rtol=1e-3)
    assert_same(res.with_errors(cluster="sugar").with_errors("robust"), first)
    # A cluster for each row is no clustering, and so gives the first errors by the other path.
    by_row = res.with_errors(cluster=np.arange(res.nobs), small_sample=False)
    assert_allclose(by_row.bse, first.bse, rtol=1e-5)
    if "micro" not in arguments:  # whose targets are drawn
        fit = res.internals
        clusters = fit.estimator.clusters(fit.estimate.options).cells
        again = fit.estimator.resampler(fit.estimate, clusters)(np.ones(clusters.count, int))
        assert_allclose(again.params, first.params, rtol=1e-4, atol=1e-8)


def test_a_later_fit_weighs_by_its_own_clusters():
    first = model_of("logit").fit(steps=2)
    model = first.with_errors(cluster="market").with_optimal_instruments()
    assert_same(model.fit(), first.with_optimal_instruments().fit(cluster="market"))


def test_all_that_follows_uses_the_new_errors():
    model = model_of("nested", absorb="product")
    fit = model.fit(cluster="market").assuming(conduct=0.3)
    res = pickle.loads(pickle.dumps(model.fit("nonrobust").assuming(conduct=0.3).with_errors(cluster="market")))
    assert str(res.summary()) == str(fit.summary())
    assert_allclose(res.iv.std_errors, fit.iv.std_errors, rtol=1e-9)
    assert res.wald_test("x = 0.8").pvalue == pytest.approx(fit.wald_test("x = 0.8").pvalue)
    assert_allclose(res.conf_int(kind="weak"), fit.conf_int(kind="weak"), rtol=1e-6)
    for draws in ("parametric", "resample"):
        ours, theirs = (of.counterfactual(merge=["A", "B"], markets=[0], reps=4, draws=draws) for of in (res, fit))
        pd.testing.assert_frame_equal(ours.effects, theirs.effects, rtol=1e-6)


def test_it_warns_of_what_is_new_and_forgets_what_is_stale():
    data = BY_NAME["logit"].data()
    data = data.assign(
        twice=2 * data.x,
        wage=data.groupby("market").w.transform("mean"),
        share=data.share * np.exp(-(data.market % 7) / 4),
    )
    first, codes = with_codes(lambda: br.Logit("share ~ price + x + twice | wage", data).fit(reps=5))
    assert set(codes) == {"collinear-regressors", "dependent-rows", "unused-argument"}
    res, codes = with_codes(lambda: first.with_errors(cluster="market"))
    assert not codes and res.notes.codes == ["collinear-regressors"]
    res, codes = with_codes(lambda: res.with_errors(cluster="a"))
    assert "few-clusters" in codes and "collinear-regressors" not in codes
    assert "dependent-rows" in first.notes.codes


@pytest.mark.long
def test_a_runaway_stays_marked():
    data = br.datasets.simulated("GNE").data.query("period < 10")
    model = br.BundleLogit("share ~ price | hausman_iv", data, bundles="distinct", absorb="brand")
    res = model.fit().with_errors(cluster="market")
    fit = model.fit(cluster="market")
    assert res.tidy().note.iloc[-1] == "ran away" and set(res.notes) == set(fit.notes)
    assert_allclose(res.bse, fit.bse, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", ["logit", "blp", "ponl", "counts", "joint", "optimal", "fil"])
@pytest.mark.parametrize("folder", ["format-1", "format-2"])
def test_a_file_without_its_weight(folder, name):
    first = br.load(RELEASED / folder / f"{name}.bundlereg")
    res = first.with_errors(cluster="product")
    assert res.params.equals(first.params) and "ok" in set(res.checks().status)
    back = res.with_errors(first.internals.settings.cov_type, cluster=first.internals.settings.cluster)
    assert_allclose(back.bse, first.bse, rtol=1e-4)


def test_a_stored_weight_for_another_basis_is_not_used():
    first = model_of("ponl").fit(steps=2)
    estimate = first.internals.estimate
    signs = np.resize([1, -1], estimate.bread.shape[1])
    solved = replace(estimate.solved, root=estimate.solved.root * signs)
    record = first.record()
    record["solved"] = vars(solved)
    record["estimate"]["bread"] = estimate.bread * signs
    assert_same(br.load(archive.to_bytes(record)).with_errors(cluster="market"), first.with_errors(cluster="market"))


def test_what_has_no_errors_says_so():
    market = BY_NAME["logit"].data().query("market == 0").eval("margin = 1 - cost / price")
    with pytest.raises(br.DataError, match="calibration has no sampling error"):
        br.Logit.calibrate("share ~ price", market, margins="margin").with_errors("HC1")
    res = model_of("logit").fit()
    with pytest.raises(br.DataError, match="Clustered errors need the column"):
        res.with_errors("cluster")
    with pytest.raises(br.DataError, match="clusters"):
        res.with_errors(clusters="market")
    with pytest.raises(br.DataError, match="needs robust or clustered"):
        model_of("counts").fit().with_errors("nonrobust")
