"""Costs and mergers beside PyBLP, wide markets, and the cost of intervals."""

import numpy as np
import pandas as pd
import pyblp
from closed_form import FORMULA, nested, products, pyblp_fit
from large_fits import blp_model, peer_problem, random_coefficients
from measure import allocated, main, report, timed

import bundlereg as br

pyblp.options.verbose = False


def against_pyblp(name: str, fits: list[br.Results], peer: pyblp.ProblemResults, firm: pd.Series, least: float) -> None:
    """PyBLP takes the fastest of its fixed-point routines that gives the same prices, at our tolerance."""

    def ours() -> pd.Series:
        res = fits.pop()
        res.costs()
        return res.counterfactual(merge=[0, 1]).products.price_new

    (fast, prices), seconds = timed(ours, len(fits)), {}
    for method in ("simple", "squarem"):
        iteration = pyblp.Iteration(method, {"atol": 1e-10})
        seconds[method], expected = timed(
            lambda it=iteration: peer.compute_prices(firm.replace(1, 0), costs=peer.compute_costs(), iteration=it), 1
        )
        np.testing.assert_allclose(prices, expected.ravel(), rtol=1e-5)
    slow, method = min((value, method) for method, value in seconds.items())
    detail = f"{fast:.2f} s against {slow:.1f} s by {method}"
    report(f"{name}: costs and merger, times faster than PyBLP", slow / fast, least=least, detail=detail)


def nested_logit() -> None:
    data, theirs = nested(2000, 50)
    fits = [br.NestedLogit(FORMULA, data, nests="a").fit() for _ in range(3)]
    against_pyblp("Nested logit, 2,000 x 50", fits, pyblp_fit(theirs), data.firm, 25)


def blp() -> None:
    data, agents = random_coefficients(500, 50, 400)
    fits = [blp_model(data, agents).fit() for _ in range(3)]
    sigma, settings = np.diag(fits[0].params[-3:]), {"method": "1s", "optimization": pyblp.Optimization("return")}
    against_pyblp("BLP, 500 x 50, 400 draws", fits, peer_problem(data, agents).solve(sigma, **settings), data.firm, 5)


def wide_markets() -> None:
    found = []
    for size in (200, 2000):
        data, agents = random_coefficients(20, size, 200)

        def fit(data: pd.DataFrame = data, agents: pd.DataFrame = agents) -> br.Results:
            return blp_model(data, agents).fit()

        res = fit()

        def merge(res: br.Results = res) -> None:
            assert res.converged and res.counterfactual(merge=[0, 1]).converged

        found.append([(timed(work, 2)[0], allocated(work)) for work in (fit, merge)])
    for name, narrow, wide in zip(("fit", "merger"), *found):
        detail = f"{wide[0]:.2f} s against {narrow[0]:.2f} s"
        report(f"BLP, 2,000 products over 200: the {name}'s time", wide[0] / narrow[0], most=15, detail=detail)
        report(f"BLP, 2,000 products over 200: the {name}'s memory", wide[1] / narrow[1], most=15)


def intervals() -> None:
    """On the README's example."""
    data = br.datasets.simulated("GNE").data
    res = br.GNE("share ~ price + C(brand) | hausman_iv", data, nests=["segment", "tier"]).fit(cluster="market")
    once = timed(lambda: res.counterfactual(merge=["A", "B"]).summary(), 9)[0]
    many = timed(lambda: res.counterfactual(merge=["A", "B"], reps=200).summary(), 2)[0]
    report("200 draws of a merger, in single counterfactuals", many / once, most=60, detail=f"{many:.2f} s")


def local_differentiation() -> None:
    data = products(10, 4600).assign(share=1e-4, price=1.0)
    local, quadratic = (
        timed(lambda kind=kind: br.Logit(f"share ~ x | differentiation(x, w, kind='{kind}')", data), 5)[0]
        for kind in ("local", "quadratic")
    )
    report("Local differentiation over quadratic, 4,600 products", local / quadratic, most=3, detail=f"{local:.3f} s")


if __name__ == "__main__":
    main(nested_logit, blp, wide_markets, intervals, local_differentiation)
