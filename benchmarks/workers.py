"""The cost of the bootstrap, and the gain from a second core."""

import logging
import os
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import joblib
import numpy as np
import pandas as pd
import psutil
from closed_form import FORMULA, nested
from large_fits import blp_model, random_coefficients
from measure import main, report, timed

import bundlereg as br


def bootstrap() -> None:
    data = nested(2000, 50)[0]
    once, res = timed(lambda: br.NestedLogit(FORMULA, data, nests="a").fit(cluster="market"), 5)
    seconds, drawn = timed(lambda: br.NestedLogit(FORMULA, data, nests="a").fit("bootstrap", reps=500))
    np.testing.assert_allclose(drawn.bse, res.bse, rtol=0.15)  # 500 draws leave an error of 3%
    plain = timed(lambda: br.NestedLogit(FORMULA, data, nests="a").fit(), 5)[0]
    detail = f"{seconds:.2f} s"
    report("NestedLogit, 2,000 x 50: 500 bootstrap draws, in fits", seconds / min(once, plain), most=10, detail=detail)


def speedup(name: str, fit: Callable[[int], br.Results]) -> None:
    """The best of two runs, so that the workers have started."""
    (one, serial), (two, parallel) = (timed(lambda n_jobs=n_jobs: fit(n_jobs), 2) for n_jobs in (1, 2))
    np.testing.assert_allclose([serial.params, serial.bse], [parallel.params, parallel.bse], rtol=1e-8)
    report(f"{name}: times faster with n_jobs=2", one / two, least=1.6, detail=f"{two:.1f} s against {one:.1f} s")


def two_cores() -> None:
    large, small = blp_model(*random_coefficients(2000)), blp_model(*random_coefficients(50))
    speedup("BLP, 2,000 x 50, 500 draws", lambda n_jobs: large.fit(n_jobs=n_jobs))
    speedup("BLP, 50 x 50, 100 bootstrap draws", lambda n_jobs: small.fit("bootstrap", reps=100, n_jobs=n_jobs))
    model = br.NestedLogit(FORMULA, nested(2000, 50)[0], nests="a", absorb="product")
    speedup("NestedLogit with effects, 500 draws", lambda n_jobs: model.fit("bootstrap", reps=500, n_jobs=n_jobs))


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
    main(bootstrap, two_cores, cluster, many_workers)
