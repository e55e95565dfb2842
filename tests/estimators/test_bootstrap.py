import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME

GNE = BY_NAME["gne"]


@pytest.mark.parametrize("absorb", [None, "product", ["product", "market"]])
@pytest.mark.parametrize("options", [{}, {"steps": 2}, {"steps": 2, "cluster": "market"}, {"constrained": True}])
def test_a_draw_equals_a_fit_on_copies_of_the_markets(absorb, options):
    data, model = GNE.data(), GNE.model(absorb=absorb)
    drawn = np.random.default_rng(0).integers(150, size=150)
    copies = pd.concat([data[data.market == old].assign(market=new) for new, old in enumerate(drawn)])
    params = model.internals.resampler(model.fit(**options).internals.estimate, model.internals.sample.rows_by_market)(
        np.bincount(drawn, minlength=150)
    )[0]
    assert_allclose(params, GNE.model(copies, absorb=absorb).fit(**options).params, rtol=1e-8)


def test_bootstrap_errors_are_near_those_clustered_by_market():
    res = GNE.model().fit("bootstrap", reps=400)
    assert_allclose(res.bse, GNE.model().fit(cluster="market").bse, rtol=0.15)
    assert_allclose(res.conf_int(kind="percentile"), res.conf_int(), atol=0.03)


@pytest.mark.expects("inelastic-demand", "j-rejects")
def test_market_dummies_do_not_fail_the_draws(cars):
    formula = "share ~ price + hpwt{} | blp(hpwt, air)"
    dummies = br.Logit(formula.format(" + C(year)"), cars, market="year").fit("bootstrap", reps=30)
    absorbed = br.Logit(formula.format(""), cars, market="year", absorb="year").fit("bootstrap", reps=30)
    assert dummies.bse["price"] == pytest.approx(absorbed.bse["price"], rel=1e-7)
    assert "Some resamples do not identify" in " ".join(dummies.notes)


def test_failed_draws_are_counted_and_reported():
    res = GNE.model().fit()
    edge = res.params["mu[a]"] + res.bse["mu[a]"]

    def statistic(fit):
        if fit.params["mu[a]"] > edge:
            raise br.InvalidModelError("too high")
        return {"markup": fit.markups().mean()}

    with pytest.warns(br.ConvergenceWarning, match="of 30 bootstrap draws failed.*too high"):
        draws = res.bootstrap(statistic, reps=30, kind="parametric")
    assert 0 < draws.failed == 30 - len(draws.draws)
    assert f"{draws.failed} failed" in str(draws)
    with pytest.raises(ZeroDivisionError):
        res.bootstrap(lambda fit: 1 / (fit is res), reps=2)


def test_parametric_draws_have_the_reported_covariance():
    res = GNE.model().fit(fixed={"x": 0.8})
    draws = res.bootstrap(lambda fit: fit.params, reps=2000, kind="parametric").draws
    assert (draws.x == 0.8).all()
    assert_allclose(draws.std(), res.bse, rtol=0.06, atol=1e-12)


def everything(n_jobs):
    res = GNE.model().fit("bootstrap", reps=8, seed=3, n_jobs=n_jobs)
    draws = res.bootstrap(lambda fit: fit.markups().mean(), reps=4, n_jobs=n_jobs).draws
    merger = res.counterfactual(merge=["A", "B"], reps=4, n_jobs=n_jobs)
    return np.concatenate([res.bse, draws.statistic, merger.products.price_new, merger.effects.change_upper])


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("bundlereg.data.groups.BATCH_BUDGET", 2**13)


@pytest.mark.long
def test_two_workers_give_the_same_numbers(small_batches):
    assert_allclose(everything(2), everything(1), rtol=1e-12)


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_numbers(small_batches):
    from distributed import Client, LocalCluster, get_task_stream

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), get_task_stream() as stream, joblib.parallel_config(backend="dask"):
        on_cluster = everything(1)
    assert len(stream.data) > 3
    assert_allclose(on_cluster, everything(1), rtol=1e-12)


def test_progress_shows_in_a_terminal_only(capsys, monkeypatch):
    monkeypatch.setattr("bundlereg.parallel.PATIENCE", 0)
    GNE.model().fit("bootstrap", reps=4)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    GNE.model().fit("bootstrap", reps=4)
    assert "Draws" in capsys.readouterr().err
