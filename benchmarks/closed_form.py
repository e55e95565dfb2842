"""Logit, NestedLogit and GNE: speed beside their peers, and memory."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from measure import main, report, resident_gb, timed

import bundlereg as br

FORMULA = "share ~ price + x | w + nest_sums(x)"
LINEAR = {"Intercept": -2.0, "price": -1.2, "x": 0.6}


def products(markets: int, size: int, firms: int = 5, levels: int = 4) -> pd.DataFrame:
    rng, n = np.random.default_rng(0), markets * size
    data = pd.DataFrame({"market": np.repeat(np.arange(markets), size), "product": np.tile(np.arange(size), markets)})
    data = data.assign(firm=data["product"] % firms, **{name: rng.integers(0, levels, n) for name in "abc"})
    data = data.assign(x=rng.normal(size=n), w=rng.uniform(size=n), xi=rng.normal(0, 0.3, n))
    return data.assign(cost=2 + data.w + 0.3 * data.xi)


def nested(markets: int, size: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated nested logit data, in our layout and in PyBLP's."""
    truth = LINEAR | {"rho[a]": 0.6}
    data = br.NestedLogit.simulate(FORMULA, products(markets, size), params=truth, xi="xi", cost="cost", nests="a")
    nest = data.groupby(["market", "a"]).x
    names = {"market": "market_ids", "firm": "firm_ids", "a": "nesting_ids", "share": "shares", "price": "prices"}
    sums = {"demand_instruments1": nest.transform("size") - 1, "demand_instruments2": nest.transform("sum") - data.x}
    return data, data.rename(columns=names).assign(demand_instruments0=data.w, **sums)


def pyblp_fit(data: pd.DataFrame) -> object:
    import pyblp

    pyblp.options.verbose = False
    problem = pyblp.Problem(pyblp.Formulation("1 + prices + x"), data)
    return problem.solve(rho=0.5, method="1s", optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}))


def wide() -> pd.DataFrame:
    truth = LINEAR | {"Intercept": -5.0, "mu[a]": 0.3, "mu[b]": 0.2, "mu[c]": 0.1}
    data = products(5, 20_000, firms=50, levels=20)
    return br.GNE.simulate(FORMULA, data, params=truth, xi="xi", cost="cost", nests=list("abc"))


def large_markets() -> None:
    data = wide()

    def work() -> bool:
        res = br.GNE(FORMULA, data, nests=list("abc")).fit()
        return res.own_elasticities().notna().all() and res.counterfactual(merge=[0, 1]).converged

    seconds, solved = timed(work, 1)
    assert solved
    report(
        "GNE, 5 x 20,000: fit, own elasticities and merger, peak GB", resident_gb(), most=1.5, detail=f"{seconds:.1f} s"
    )


def many_markets() -> None:
    """A loop over markets would make tiny markets far dearer, per row, than large ones."""

    def cost(data: pd.DataFrame, formula: str, merge: list, **arguments: str) -> float:
        def work() -> None:
            res = br.NestedLogit(formula, data, **arguments).fit(constrained=True)
            assert res.own_elasticities().notna().all() and res.counterfactual(merge=merge).converged

        return timed(work)[0]

    tiny, large = (cost(nested(*shape)[0], FORMULA, [0, 1], nests="a") for shape in ((30_000, 3), (300, 300)))
    report(
        "Nested logit, 30,000 x 3 against 300 x 300: time ratio", tiny / large, detail=f"{tiny:.2f} s and {large:.2f} s"
    )
    if folder := os.environ.get("BUNDLEREG_REFERENCE_DATA"):
        flights = pd.read_csv(Path(folder) / "airlines.csv.gz").assign(flying=1)
        formula = "I(passengers / population) ~ fare + nonstop + distance | blp(nonstop, distance)"
        seconds = cost(flights, formula, ["AA", "UA"], nests="flying", price="fare", firm="carrier")
        report(f"Nested logit, {flights.market.nunique():,} airline markets: fit, elasticities and merger, s", seconds)


if __name__ == "__main__":
    main(large_markets, many_markets)
