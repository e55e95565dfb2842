"""Large fits beside pyfixest and PyBLP, and the time to import the package."""

import cProfile
import os
import pstats
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from closed_form import FORMULA, nested, products, pyblp_fit
from measure import main, report, resident_growth, timed

import bundlereg as br
from bundlereg.diagnostics import disguises

CHECKS = (
    disguises.functions_of_price,
    disguises.share_rises_with_price,
    disguises.terms_equal_to_the_left,
    disguises.first_stages,
    disguises.Instrumented.all_but_perfect,
)
RANDOM = "price + x + v"
RANDOM_FORMULA = "share ~ price + x + v | " + " + ".join(f"demand_instruments{k}" for k in range(8))


def import_time() -> None:
    ours, theirs = (
        timed(lambda name=name: subprocess.run([sys.executable, "-c", f"import {name}"], check=True), 7)[0]
        for name in ("bundlereg", "pandas")
    )
    report("Importing bundlereg, over importing pandas", ours / theirs, most=2, detail=f"{ours:.2f} s")


def panel() -> tuple[pd.DataFrame, str]:
    """A million rows, and their exogenous regressors. Products enter and leave, so the effects are not balanced."""
    rng, n = np.random.default_rng(0), 10**6
    names = [f"x{k}" for k in range(11)]
    market = np.arange(n) // 100
    product = rng.permuted(np.tile(np.arange(500), (n // 100, 1)), axis=1)[:, :100].ravel()
    data = pd.DataFrame({"market": market, "product": product} | {name: rng.normal(size=n) for name in [*names, "z"]})
    xi = rng.normal(0, 0.3, n) + np.sin(market) + np.cos(product)
    data["price"] = 5 + 0.5 * data.z + 0.5 * xi
    odds = np.exp(xi - data.price + 0.1 * data[names].sum(axis=1))
    data["share"] = odds / (1 + odds.groupby(market).transform("sum"))
    return data, " + ".join(names)


def million_rows() -> None:
    """Both sides use HC0 errors."""
    data, exogenous = panel()

    def ours(rows: pd.DataFrame = data) -> br.Results:
        return br.Logit(f"share ~ {exogenous} | market + product | price ~ z", rows).fit()

    ours(data[:5000])
    ratio = resident_growth(ours) / data.memory_usage().sum()
    report("Logit, a million rows: peak memory over the columns' bytes", ratio, most=5)
    profile = cProfile.Profile()
    profile.runcall(ours)
    spent = {key: entry[3] for key, entry in pstats.Stats(profile).stats.items()}
    checks = sum(spent.get((f.__code__.co_filename, f.__code__.co_firstlineno, f.__name__), 0) for f in CHECKS)
    report(
        "Logit, a million rows: the checks for slips, % of the rest",
        100 * checks / (max(spent.values()) - checks),
        most=10,
    )
    os.environ.update(RAYON_NUM_THREADS="1", NUMBA_NUM_THREADS="1")  # which hold pyfixest to one core
    import pyfixest

    theirs = data.assign(y=np.log(data.share / (1 - data.groupby("market").share.transform("sum"))))
    options = {"vcov": "hetero", "ssc": pyfixest.ssc(k_adj=False, G_adj=False)}
    fast, res = timed(ours)
    slow, peer = timed(lambda: pyfixest.feols(f"y ~ {exogenous} | market + product | price ~ z", theirs, **options))
    np.testing.assert_allclose(
        [res.params, res.bse], [peer.coef()[res.params.index], peer.se()[res.params.index]], 1e-5
    )
    detail = f"{fast:.2f} s against {slow:.1f} s"
    report("Logit, a million rows, two effects: times faster than pyfixest", slow / fast, least=4, detail=detail)


def nested_logit() -> None:
    data, theirs = nested(9200, 50)
    fast, res = timed(lambda: br.NestedLogit(FORMULA, data, nests="a").fit())
    slow, peer = timed(lambda: pyblp_fit(theirs), 1)
    np.testing.assert_allclose(res.params, np.append(peer.beta, peer.rho), rtol=1e-5)
    detail = f"{fast:.2f} s against {slow:.1f} s"
    report("NestedLogit, 460,000 rows: times faster than PyBLP", slow / fast, least=20, detail=detail)


def random_coefficients(markets: int = 500, size: int = 50, draws: int = 500) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Markets with their own consumers, who have three tastes."""
    rng, data = np.random.default_rng(1), products(markets, size)
    data = data.assign(v=rng.normal(size=len(data)), price=1 + data.cost)
    rivals = data.groupby("market")[["x", "v", "w"]].transform("mean")
    z = [data.w, data.w**2, data.x**2, data.v**2, data.x * data.w, *(rivals[name] * data[name] for name in "xvw")]
    data = data.assign(**{f"demand_instruments{k}": values for k, values in enumerate(z)})
    agents = pd.DataFrame(rng.normal(size=(markets * draws, 3))).add_prefix("nodes")
    agents["market"] = np.arange(markets * draws) // draws
    truth = {"Intercept": np.log(50 / size), "price": -1.2, "x": 0.6, "v": 0.4}
    truth |= {"sigma[price]": 0.3, "sigma[x]": 0.8, "sigma[v]": 0.5}
    return br.BLP.simulate(RANDOM_FORMULA, data, params=truth, xi="xi", random=RANDOM, agents=agents), agents


def blp_model(data: pd.DataFrame, agents: pd.DataFrame) -> br.BLP:
    return br.BLP(RANDOM_FORMULA, data, random=RANDOM, agents=agents)


def peer_problem(data: pd.DataFrame, agents: pd.DataFrame) -> Any:
    import pyblp

    pyblp.options.verbose = False
    names = {"market": "market_ids", "firm": "firm_ids", "share": "shares", "price": "prices"}
    formulas = pyblp.Formulation("1 + prices + x + v"), pyblp.Formulation("0 + prices + x + v")
    consumers = agents.rename(columns=names).assign(weights=data.market.nunique() / len(agents))
    return pyblp.Problem(formulas, data.rename(columns=names), agent_data=consumers)


def blp() -> None:
    """Both sides start from the same values and use the same consumers."""
    from nevo import FASTEST

    data, agents = random_coefficients()
    start = {"sigma[price]": 0.5, "sigma[x]": 0.5, "sigma[v]": 0.5}

    def peer() -> Any:
        return peer_problem(data, agents).solve(0.5 * np.eye(3), **FASTEST)

    fast, res = timed(lambda: blp_model(data, agents).fit(start=start))
    slow, theirs = timed(peer, 1)
    np.testing.assert_allclose(res.params, np.append(theirs.beta, theirs.sigma.diagonal()), rtol=1e-4, atol=1e-6)
    detail = f"{fast:.2f} s against {slow:.0f} s"
    report("BLP, 500 x 50, 500 draws: times faster than PyBLP", slow / fast, least=30, detail=detail)


def starts() -> None:
    """On the European cars. With the second instruments the data hardly identify the tastes, and searches crawl."""
    folder = os.environ.get("BUNDLEREG_REFERENCE_DATA")
    if not folder:
        return
    cars = pd.read_csv(Path(folder) / "european_cars.csv.gz").eval("share = qu / (pop / 4)")
    cars["market"] = cars.groupby(["country", "year"]).ngroup()
    demand = "share ~ princ + horsepower + fuel + width + height"
    sums = "blp(horsepower, fuel, width, height)"
    formulas = {
        "sums": f"{demand} | {sums}",
        "differences too": f"{demand} + domestic | {sums} + differentiation(horsepower, fuel)",
    }
    roles = {"market": "market", "product": "co", "price": "princ", "absorb": ["co", "market"]}
    for name, formula in formulas.items():
        model = br.BLP(formula, cars, random="1 + princ + horsepower", **roles)
        one, four = (timed(partial(model.fit, starts=count), 2)[0] for count in (1, 4))
        detail = f"{four:.1f} s against {one:.1f} s"
        report(f"BLP on the European cars, {name}: four starts over one", four / one, most=8, detail=detail)


def inversion_rate() -> None:
    """Counts the arithmetic of one evaluation's symmetric product, products^2 x consumers a market, on one thread."""
    from bundles import newton_step
    from threadpoolctl import threadpool_limits

    square = np.random.default_rng(0).random((2000, 2000))
    with threadpool_limits(1):
        peak = 2 * 2000**3 / timed(lambda: square @ square)[0]
        rate = 500 * 50**2 * 500 / newton_step(blp_model(*random_coefficients()))
    detail = f"{rate / 1e9:.0f} of {peak / 1e9:.0f} Gflop/s"
    report("BLP's inversion step, as a fraction of the matrix-product rate", rate / peak, detail=detail)


if __name__ == "__main__":
    main(import_time, million_rows, nested_logit, blp, starts, inversion_rate)
