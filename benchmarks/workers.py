"""The cost of the bootstrap, and the gain from a second core."""

import logging
import os
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import joblib
import numpy as np
import pandas as pd
import psutil
from closed_form import FORMULA, nested
from large_fits import blp_model, random_coefficients
from measure import in_turns, main, report, timed

import bundlereg as br


def bootstrap() -> None:
    data = nested(2000, 50)[0]
    once, res = timed(lambda: br.NestedLogit(FORMULA, data, nests="a").fit(cluster="market"), 5)
    seconds, drawn = timed(lambda: br.NestedLogit(FORMULA, data, nests="a").fit("bootstrap", reps=500))
    np.testing.assert_allclose(drawn.bse, res.bse, rtol=0.15)  # 500 draws leave an error of 3%
    plain = timed(lambda: br.NestedLogit(FORMULA, data, nests="a").fit(), 5)[0]
    detail = f"{seconds:.2f} s"
    report("NestedLogit, 2,000 x 50: 500 bootstrap draws, in fits", seconds / min(once, plain), most=10, detail=detail)


def gain(work: Callable[[int], Any], rounds: int = 3) -> tuple[float, str]:
    """How many times faster two workers are than one, each at its best. They must give the same numbers."""
    (one, serial), (two, parallel) = in_turns((partial(work, 1), 1), (partial(work, 2), 1), rounds=rounds)
    np.testing.assert_allclose(serial, parallel, rtol=1e-8)
    return one / two, f"{two:.2f} s against {one:.2f} s"


def errors_of(model: br.Model, *arguments: str, **options: Any) -> Callable[[int], pd.Series]:
    return lambda n_jobs: model.fit(*arguments, **options, n_jobs=n_jobs).bse


def merger_of(res: br.Results) -> Callable[[int], pd.Series]:
    """`assuming` gives a copy that has not yet found its costs."""
    return lambda n_jobs: res.assuming(game="bertrand").counterfactual(merge=[0, 1], n_jobs=n_jobs).products.price_new


def threads() -> None:
    """Bare numpy computes logit probabilities and their Jacobian, which shows what this machine's second core gives."""
    utility = np.random.default_rng(0).normal(size=(10, 50, 500))

    def jacobian(_: int) -> float:
        odds = np.exp(utility)
        probabilities = odds / (1 + odds.sum(axis=1, keepdims=True))
        return (probabilities @ probabilities.mT).sum()

    def bare(n_jobs: int) -> float:
        with ThreadPoolExecutor(n_jobs) as pool:
            return sum(pool.map(jacobian, range(600)))

    possible, detail = gain(bare, rounds=5)
    report("Bare numpy: times faster with two threads", possible, detail=detail)
    model = blp_model(*random_coefficients(500))
    found, detail = gain(errors_of(model), rounds=5)
    report("BLP, 500 x 50, 500 draws: times faster with n_jobs=2", found, least=0.8 * possible, detail=detail)

    logit = br.NestedLogit(FORMULA, nested(2000, 50)[0], nests="a")
    for name, res in {"BLP, 500 x 50": model.fit(), "NestedLogit, 2,000 x 50": logit.fit()}.items():
        merger = merger_of(res)
        first = timed(partial(merger, 2), 1)[0]
        found, detail = gain(merger, rounds=5)
        report(f"{name}: a merger, times faster with n_jobs=2", found, least=1, detail=f"{detail}; first {first:.2f} s")


def processes() -> None:
    """The workers have started by the second round."""
    small = blp_model(*random_coefficients(50))
    absorbed = br.NestedLogit(FORMULA, nested(2000, 50)[0], nests="a", absorb="product")
    for name, model, reps in (("BLP, 50 x 50", small, 100), ("NestedLogit with effects", absorbed, 500)):
        found, detail = gain(errors_of(model, "bootstrap", reps=reps), rounds=2)
        report(f"{name}, {reps} bootstrap draws: times faster with n_jobs=2", found, least=1.6, detail=detail)


class Counted:
    """A statistic that leaves a file each time that it is unpickled, with the data that travels beside it."""

    def __init__(self, folder: str, arrived: bool = False) -> None:
        self.folder = folder
        if arrived:
            Path(folder, f"{os.getpid()}-{secrets.token_hex(4)}").touch()

    def __reduce__(self) -> tuple:
        return Counted, (self.folder, True)

    def __call__(self, res: br.Results) -> pd.Series:
        return res.params


def cluster() -> None:
    """Eight worker processes and 2,000 draws, once undisturbed and once with a worker killed midway."""
    from dask.distributed import Client, LocalCluster, get_task_stream

    res = br.NestedLogit(FORMULA, nested(400, 50)[0], nests="a", absorb="product").fit()
    expected = res.bootstrap(lambda drawn: drawn.params, reps=2000).draws
    local = LocalCluster(n_workers=8, threads_per_worker=1, dashboard_address=None, silence_logs=logging.CRITICAL)
    with local, Client(local) as client, joblib.parallel_config(backend="dask"), TemporaryDirectory() as folder:
        with get_task_stream() as stream:
            np.testing.assert_allclose(res.bootstrap(Counted(folder), reps=2000, n_jobs=-1).draws, expected, rtol=1e-12)
        arrivals = Counter(name.partition("-")[0] for name in os.listdir(folder))
        detail = f"{len(arrivals)} workers, {len(stream.data)} tasks"
        report("Dask: the most times that a worker got the data", max(arrivals.values()), most=1, detail=detail)
        victim, before = psutil.Process(next(iter(client.run(os.getpid).values()))), len(os.listdir(folder))

        def kill() -> None:
            while len(os.listdir(folder)) < before + 4:
                time.sleep(0.01)
            victim.kill()

        threading.Thread(target=kill, daemon=True).start()
        draws = res.bootstrap(Counted(folder), reps=2000, n_jobs=-1).draws
        assert not victim.is_running() or victim.status() == psutil.STATUS_ZOMBIE
        report(
            "Dask: the largest change in a draw when a worker is killed",
            np.abs(draws - expected).max(axis=None),
            most=1e-12,
        )


def many_workers() -> None:
    """They are threads of this process, so that they fit on a small machine."""
    from dask.distributed import Client, LocalCluster, get_task_stream

    res = br.NestedLogit(FORMULA, nested(400, 50)[0], nests="a").fit()
    expected = res.bootstrap(lambda drawn: drawn.params, reps=2000).draws
    quiet = {"dashboard_address": None, "silence_logs": logging.CRITICAL, "memory_limit": None}
    local = LocalCluster(n_workers=64, threads_per_worker=1, processes=False, **quiet)
    with local, Client(local), joblib.parallel_config(backend="dask"), get_task_stream() as stream:
        draws = res.bootstrap(lambda drawn: drawn.params, reps=2000, n_jobs=-1).draws
    np.testing.assert_allclose(draws, expected, rtol=1e-12)
    report("Dask: how many of 64 workers made draws", len({task["worker"] for task in stream.data}), least=41)


if __name__ == "__main__":
    main(bootstrap, threads, processes, cluster, many_workers)
