"""This version beside release 0.1.0, which is taken from the repository's history and run in the same environment."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import main, report, timed

import bundlereg as br

RELEASE, ROOT = "f71738e", Path(__file__).parents[1]


def blp_fit(data: pd.DataFrame, agents: pd.DataFrame) -> tuple[float, Any]:
    formula = "share ~ price + x + v | " + " + ".join(f"demand_instruments{k}" for k in range(8))
    start = {"sigma[price]": 0.5, "sigma[x]": 0.5, "sigma[v]": 0.5}
    return timed(lambda: br.BLP(formula, data, random="price + x + v", agents=agents).fit(start=start).params, 3)


def fil_merger(data: pd.DataFrame, truth: dict[str, float]) -> tuple[float, Any]:
    res = br.FIL("share ~ price + x", data, proximity="x", degree=1).fit(None, fixed=truth)
    return timed(lambda: res.counterfactual(merge=[0, 1]).products.price_new, 1)


def compare(name: str, work: Callable[..., tuple[float, Any]], *given: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.run(["git", "archive", RELEASE, "bundlereg"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(source.stdout)) as archive:
            archive.extractall(folder, filter="data")
        pd.to_pickle(given, file := Path(folder) / "work")
        code = (
            "import sys, release, pandas as pd; assert release.br.__version__ == '0.1.0'; "
            f"pd.to_pickle(release.{work.__name__}(*pd.read_pickle(sys.argv[1])), sys.argv[1])"
        )
        path = os.pathsep.join([folder, str(ROOT / "benchmarks")])
        subprocess.run(
            [sys.executable, "-c", code, file], cwd=folder, env=os.environ | {"PYTHONPATH": path}, check=True
        )
        slow, expected = pd.read_pickle(file)
    fast, found = work(*given)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
    report(f"{name}, times faster than 0.1.0", slow / fast, least=3, detail=f"{fast:.2f} s against {slow:.1f} s")


def blp() -> None:
    from large_fits import random_coefficients

    compare("BLP's fit, 500 x 50, 500 draws", blp_fit, *random_coefficients())


def fil() -> None:
    sys.path.append(str(ROOT))
    from studies.monardo import products

    truth = {"Intercept": -5.0, "price": -1.0, "x": 1.0, "gamma[0]": 1e-4, "gamma[1]": 4e-4}
    data = products(0, 1, 2000).eval("price = cost + 1")
    data = br.FIL.simulate("share ~ price + x", data, params=truth, xi="xi", proximity="x", degree=1)
    compare("FIL's merger, 2,000 products", fil_merger, data, truth)


if __name__ == "__main__":
    main(blp, fil)
