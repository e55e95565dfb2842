"""The cost of the bootstrap, and the gain from a second core."""

from collections.abc import Callable

import numpy as np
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


if __name__ == "__main__":
    main(bootstrap, two_cores)
