"""Limits, memory, and calls from several threads or through another of joblib's backends."""

import json
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import bundlereg as br
from bundlereg.data.columns import Columns
from bundlereg.notes import Notes
from bundlereg.parallel import Workers, unlocked_property
from tests.faults.test_labels_and_files import FORMULA, cereal, fit

#: Seconds after which a thread stops waiting for the other, so that a failure does not hang.
PATIENCE = 60


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_input_past_each_limit_is_refused_under_a_cap_on_memory(tmp_path):
    for extra in ("openpyxl", "pyarrow", "python_calamine", "rdata"):
        pytest.importorskip(extra)
    command = [sys.executable, "-m", "tests.faults.past_limits", str(tmp_path)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True)
    cases = [json.loads(line) for line in done.stdout.splitlines()]
    assert cases
    assert [case for case in cases if case["expected"] not in case["answer"]] == []


def exhausted(*_):
    raise MemoryError


@pytest.mark.parametrize(
    "call",
    [
        lambda res, after, path: br.Logit(FORMULA, cereal()),
        lambda res, after, path: br.Logit.simulate("share ~ 0 + price", cereal(), params={"price": -1}),
        lambda res, after, path: br.Logit.calibrate("share ~ price", cereal(), margins="cost"),
        lambda res, after, path: res.model.fit(cluster="city"),
        lambda res, after, path: res.predict(cereal()),
        lambda res, after, path: after.effects_by("segment"),
        lambda res, after, path: br.load(path),
        lambda res, after, path: br.baskets(cereal(), cereal(), trip="city", quantity="sugar"),
    ],
)
def test_a_public_call_that_runs_out_of_memory_says_so(call, tmp_path, monkeypatch):
    after = fit().counterfactual(tax=0.1, markets=0)
    fit().save(tmp_path / "fit")
    monkeypatch.setattr(Columns, "__getitem__", exhausted)
    with pytest.raises(br.DataError, match="not enough memory"):
        call(fit(), after, tmp_path / "fit")


def test_a_draw_that_runs_out_of_memory_is_no_failed_draw(monkeypatch):
    def statistic(res):
        if res is not fit():
            monkeypatch.setattr(Columns, "__getitem__", exhausted)
        return res.predict(cereal()).mean()

    with pytest.raises(br.DataError, match="not enough memory"):
        fit().bootstrap(statistic, reps=2, kind="parametric")


def overlapping(work):
    """Run `work(pause)` in two threads, so that the first to pause is also the first to finish."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        work(lambda: first_in.set() or second_in.wait(PATIENCE))
        first_out.set()

    with ThreadPoolExecutor(2) as pool:
        one = pool.submit(first)
        assert first_in.wait(PATIENCE)
        two = pool.submit(work, lambda: second_in.set() or first_out.wait(PATIENCE))
        one.result()
        two.result()


def test_bootstraps_in_two_threads_leave_the_warning_filters_alone():
    res, before, seen = fit(), list(warnings.filters), []

    def work(pause):
        def statistic(drawn):
            if drawn is not res:
                pause()
                seen.append(list(warnings.filters))
            return drawn.params

        res.bootstrap(statistic, reps=2, kind="parametric")

    overlapping(work)
    assert seen == [before] * 4 and warnings.filters == before


def test_a_draw_in_which_something_does_not_converge_still_fails():
    def statistic(drawn):
        if drawn is not fit():
            Notes().warn("not-converged", "It did not settle.", br.ConvergenceWarning)
        return drawn.params

    with pytest.raises(br.ConvergenceError, match="2 of 2 bootstrap draws failed.*did not settle"):
        fit().bootstrap(statistic, reps=2, kind="parametric")


def test_two_threads_put_back_the_number_of_blas_threads():
    with threadpool_limits(2):
        before = threadpool_info()
        overlapping(lambda pause: Workers().threads(lambda _: pause(), [1, 2], small=True))
        assert threadpool_info() == before


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_joblibs_multiprocessing_backend(n_jobs):
    def draws(**workers):
        return fit().bootstrap(lambda res: res.markups().mean(), reps=4, **workers).draws

    expected = draws()
    with joblib.parallel_config(backend="multiprocessing"):
        assert_array_equal(draws(n_jobs=n_jobs), expected)


def where_it_runs(_):
    return os.getpid(), threading.get_ident(), np.geterr()["divide"]


@pytest.mark.parametrize("n_jobs", [2, -1])
def test_numpys_tasks_run_in_threads_with_the_callers_settings(n_jobs, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    with np.errstate(divide="ignore"):
        processes, threads, settings = zip(*Workers(n_jobs).map(where_it_runs, range(4), prefer_threads=True))
    assert set(processes) == {os.getpid()} and threading.get_ident() not in threads and set(settings) == {"ignore"}


@pytest.mark.long
def test_a_backend_that_the_user_names_overrides_threads():
    with joblib.parallel_config(backend="multiprocessing"):
        places = Workers(2).map(where_it_runs, range(4), prefer_threads=True)
    assert os.getpid() not in [process for process, *_ in places]


def test_an_error_in_a_thread_reaches_the_caller_and_restores_blas():
    with threadpool_limits(2):
        before = threadpool_info()
        with pytest.raises(ZeroDivisionError):
            Workers(2).map(lambda task: 1 / task, [1, 0, 2], prefer_threads=True)
        assert threadpool_info() == before


def test_two_threads_can_be_inside_one_unlocked_property():
    both_inside = threading.Barrier(2)

    class Batch:
        @unlocked_property
        def place(self):
            return both_inside.wait(PATIENCE)

    batches = [Batch(), Batch()]
    places = Workers(2).threads(lambda batch: batch.place, batches)
    assert sorted(places) == [0, 1] and [batch.place for batch in batches] == places
