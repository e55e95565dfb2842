"""This version beside the releases, which are taken from the repository's history and run in the same environment.

Each piece of work goes, with its data, to a fresh process of each version in turn. It uses only public names.
"""

import compileall
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import baskets
import bounds
import bundles
import closed_form
import cloudpickle
import flexible
import large_fits
import nevo
import numpy as np
import pandas as pd
from measure import main, report

import bundlereg as br

RELEASES = {"0.1.0": "f71738e", "0.2.0": "1eef409"}
LATEST = "0.2.0"
ROOT = Path(__file__).parents[1]
ROUNDS = 3
RIVALS = "share ~ price + x | w + I(w^2) + I(x^2) + blp(x, w) + differentiation(x, w)"
TASTES = {"random": "x", "draws": 50}

#: Each model's formula, own parameters and arguments.
MODELS = {
    br.Logit: ("share ~ price + x | w", {}, {}),
    br.NestedLogit: (closed_form.FORMULA, {"rho[a]": 0.5}, {"nests": "a"}),
    br.GNE: (closed_form.FORMULA, {"mu[a]": 0.3, "mu[b]": 0.2}, {"nests": ["a", "b"]}),
    br.FIL: (closed_form.FORMULA, {"gamma[0]": 0.005, "gamma[1]": 0.02}, {"proximity": "x", "degree": 1}),
    br.BLP: (RIVALS, {"sigma[x]": 0.7}, TASTES),
    br.BundleLogit: (RIVALS, {"sigma[x]": 0.7, "synergy[Intercept]": 1.0}, TASTES | {"bundles": "distinct"}),
    br.ZeroShareBounds: ("share ~ price + x | w", {}, {"size": "consumers"}),
}
for function in (baskets.fit, large_fits.blp_model, nevo.model):
    # These travel by value, and without annotations, whose classes the release keeps in other modules.
    cloudpickle.register_pickle_by_value(sys.modules[function.__module__])
    function.__annotations__.clear()

#: The first run warms the imports, and short work is repeated more often.
_TIMER = """
import sys, pandas as pd, bundlereg
from measure import timed
assert bundlereg.__file__.startswith(sys.path[1])
work = pd.read_pickle(sys.argv[1])
first = timed(work, 1)
pd.to_pickle(timed(work, 3 if first[0] < 1.5 else 1), sys.argv[2])
"""


def race(work: Callable[[], Any], release: str = "0.1.0") -> list[tuple[float, Any]]:
    """The release's best time and its result, and then this version's."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASES[release], "bundlereg"]
        source = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(source.stdout)) as archive:
            archive.extractall(old := Path(folder, "old"), filter="data")
        shutil.copytree(ROOT / "bundlereg", (new := Path(folder, "new")) / "bundlereg")
        compileall.compile_dir(folder, quiet=1)
        Path(folder, "work").write_bytes(cloudpickle.dumps(work))

        def run(package: Path) -> tuple[float, Any]:
            path = {"PYTHONPATH": os.pathsep.join(map(str, [package, ROOT / "benchmarks"]))}
            subprocess.run([sys.executable, "-c", _TIMER, "work", "out"], cwd=folder, env=os.environ | path, check=True)
            return pd.read_pickle(Path(folder, "out"))

        rounds = [(run(old), run(new)) for _ in range(ROUNDS)]
    return [min(runs, key=lambda found: found[0]) for runs in zip(*rounds)]


def faster(name: str, work: Callable[[], Any]) -> None:
    (slow, expected), (fast, found) = race(work)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
    report(f"{name}, times faster than 0.1.0", slow / fast, least=3, detail=f"{fast:.2f} s against {slow:.1f} s")


def blp() -> None:
    given, start = large_fits.random_coefficients(), {"sigma[price]": 0.5, "sigma[x]": 0.5, "sigma[v]": 0.5}
    model = large_fits.blp_model
    faster("BLP's fit, 500 x 50, 500 draws", lambda: model(*given).fit(start=start).params)


def fil() -> None:
    truth = {"Intercept": -5.0, "price": -1.0, "x": 1.0, "gamma[0]": 1e-4, "gamma[1]": 4e-4}
    data, arguments = flexible.products(0, 1, 2000).eval("price = cost + 1"), {"proximity": "x", "degree": 1}
    data = br.FIL.simulate("share ~ price + x", data, params=truth, xi="xi", **arguments)

    def merge() -> pd.Series:
        res = br.FIL("share ~ price + x", data, **arguments).fit(None, fixed=truth)
        return res.counterfactual(merge=[0, 1]).products.price_new

    faster("FIL's merger, 2,000 products", merge)


def draws() -> None:
    """On the README's example, with instruments that the release knows."""
    data, formula = br.datasets.simulated("GNE").data, "share ~ price + C(brand) | hausman_iv + nest_sums(hausman_iv)"
    (slow, _), (fast, _) = race(partial(merger_with_draws, formula, data, {"nests": ["segment", "tier"]}))
    report("200 draws of a merger, times faster than 0.1.0", slow / fast, detail=f"{fast:.2f} s against {slow:.1f} s")


def fit(kind: str, formula: str, data: pd.DataFrame, arguments: dict, merge: Any = None, **options: Any) -> None:
    """With `merge`, own elasticities and that merger too."""
    res = getattr(br, kind)(formula, data, **arguments).fit(**options)
    if merge is not None:
        assert res.own_elasticities().notna().all() and res.counterfactual(merge=merge).converged


def merger_with_draws(formula: str, data: pd.DataFrame, arguments: dict) -> None:
    res = br.GNE(formula, data, **arguments).fit(cluster="market")
    res.counterfactual(merge=["A", "B"], reps=200).summary()


def simulated(kind: type) -> pd.DataFrame:
    formula, own, arguments = MODELS[kind]
    rows = closed_form.products(5000, 20).assign(consumers=2000)
    params = closed_form.LINEAR | {"Intercept": 0.0} | own
    return kind.simulate(formula, rows, params=params, xi="xi", cost="cost", **arguments)


def workloads() -> Iterator[tuple[str, Callable[[], Any]]]:
    """What the other benchmarks time, where the release can do it."""
    formula, pair, one = closed_form.FORMULA, [0, 1], {"nests": "a"}
    yield "Import", lambda: subprocess.run([sys.executable, "-c", "import bundlereg"], check=True).returncode
    data, exogenous = large_fits.panel()
    yield (
        "Logit, a million rows",
        partial(fit, "Logit", f"share ~ {exogenous} | market + product | price ~ z", data, {}),
    )
    yield "NestedLogit, 460,000 rows", partial(fit, "NestedLogit", formula, closed_form.nested(9200, 50)[0], one)
    nested = partial(fit, "NestedLogit", formula, closed_form.nested(2000, 50)[0])
    yield "NestedLogit, 2,000 x 50, and a merger", partial(nested, one, pair)
    yield "The same, 500 bootstrap draws", partial(nested, one, cov_type="bootstrap", reps=500)
    effects = partial(nested, one | {"absorb": "product"}, cov_type="bootstrap", reps=500)
    yield "The same with effects", effects
    yield "The same on two workers", partial(effects, n_jobs=2)
    tiny = closed_form.nested(30_000, 3)[0]
    yield "30,000 x 3, and a merger", partial(fit, "NestedLogit", formula, tiny, one, pair, constrained=True)
    yield "GNE, 5 x 20,000, and a merger", partial(fit, "GNE", formula, closed_form.wide(), {"nests": [*"abc"]}, pair)
    cereals, model, start = [br.datasets.load(name) for name in ("nevo", "nevo_agents")], nevo.model, nevo.START
    yield "Nevo's fit", lambda: model(*cereals).fit(start=start).params
    small, tastes = large_fits.random_coefficients(50), large_fits.blp_model
    yield "BLP, 50 x 50, and a merger", lambda: tastes(*small).fit().counterfactual(merge=pair).converged
    readme = br.datasets.simulated("GNE").data, {"nests": ["segment", "tier"]}
    yield "200 draws of a merger", partial(merger_with_draws, "share ~ price + C(brand) | hausman_iv", *readme)
    yield "BLP, 50 x 50, 100 bootstrap draws", lambda: tastes(*small).fit("bootstrap", reps=100).bse
    yield "That bootstrap on two workers", lambda: tastes(*small).fit("bootstrap", reps=100, n_jobs=2).bse
    large = large_fits.random_coefficients(2000)
    yield "BLP, 2,000 x 50, on two workers", lambda: tastes(*large).fit(n_jobs=2).params
    yield "BundleLogit, 1,387 markets", partial(fit, "BundleLogit", *bundles.cereal_and_milk()[:3])
    design = partial(fit, "FIL", flexible.COSTS + " + nest_sums(x, w)", flexible.DESIGNS["1(a)"].sample(0))
    yield "FIL, design 1(a)", partial(design, {"proximity": "x"})
    yield "The same with the lasso", partial(design, {"proximity": "x", "lasso": True})
    shop, ponl = baskets.shop(1197), baskets.fit
    yield "PONL, 1,197 markets", lambda: ponl(*shop).params
    sparse = partial(fit, "ZeroShareBounds", bounds.FORMULA, bounds.shelves(), bounds.ARGUMENTS | {"r_max": 45})
    yield "ZeroShareBounds, 960,000 rows", partial(sparse, cov_type=None)
    yield "The same, 20 bootstrap draws", partial(sparse, reps=20)
    for kind, (formula, _, arguments) in MODELS.items():
        work = partial(fit, kind.__name__, formula, simulated(kind), arguments, pair, reps=20)
        yield f"{kind.__name__}, 5,000 x 20, and a merger", work


def no_slower() -> None:
    """A quarter is allowed for noise."""
    for name, work in workloads():
        (before, _), (now, _) = race(work, LATEST)
        report(f"{name}: time over {LATEST}'s", now / before, most=1.25, detail=f"{now:.3f} s against {before:.3f} s")


if __name__ == "__main__":
    main(blp, fil, draws, no_slower)
