"""Costs and mergers beside PyBLP, wide markets, and the cost of intervals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyblp
from closed_form import FORMULA, nested, products, pyblp_fit
from large_fits import blp_model, peer_problem, random_coefficients
from measure import allocated, in_turns, main, report, timed

import bundlereg as br

pyblp.options.verbose = False


def against_pyblp(
    name: str, fit: Callable[[], br.Results], peer: Any, firm: pd.Series, least: float, merge: tuple[int, int] = (0, 1)
) -> None:
    """Each of our runs has a new fit, whose costs are not yet known. PyBLP takes the faster of its two routines."""
    fits, methods = [fit() for _ in range(9)], ("simple", "squarem")

    def ours() -> pd.Series:
        res = fits.pop()
        res.costs()
        return res.counterfactual(merge=list(merge)).products.price_new

    def theirs(method: str) -> np.ndarray:
        iteration = pyblp.Iteration(method, {"atol": 1e-10})
        return peer.compute_prices(firm.replace(merge[1], merge[0]), costs=peer.compute_costs(), iteration=iteration)

    (fast, prices), *others = in_turns((ours, 3), *((partial(theirs, method), 1) for method in methods))
    for _, expected in others:
        np.testing.assert_allclose(prices, expected.ravel(), rtol=1e-5)
    slow, method = min((seconds, method) for (seconds, _), method in zip(others, methods))
    detail = f"{fast:.3f} s against {slow:.2f} s by {method}"
    report(f"{name}: costs and merger, times faster than PyBLP", slow / fast, least=least, detail=detail)


def nested_logit() -> None:
    data, theirs = nested(2000, 50)
    model = br.NestedLogit(FORMULA, data, nests="a")
    against_pyblp("Nested logit, 2,000 x 50", model.fit, pyblp_fit(theirs), data.firm, 30)


def blp() -> None:
    data, agents = random_coefficients(500, 50, 400)
    fit = blp_model(data, agents).fit
    sigma, settings = np.diag(fit().params[-3:]), {"method": "1s", "optimization": pyblp.Optimization("return")}
    against_pyblp("BLP, 500 x 50, 400 draws", fit, peer_problem(data, agents).solve(sigma, **settings), data.firm, 3)


def wide_markets() -> None:
    works = []
    for size in (200, 2000):
        data, agents = random_coefficients(20, size, 200)

        def fit(data: pd.DataFrame = data, agents: pd.DataFrame = agents) -> br.Results:
            return blp_model(data, agents).fit()

        res = fit()

        def merge(res: br.Results = res) -> None:
            assert res.converged and res.counterfactual(merge=[0, 1]).converged

        works.append((fit, merge))
    for name, pair in zip(("fit", "merger"), zip(*works)):
        times = in_turns(*((work, 2) for work in pair))
        narrow, wide = ((seconds, allocated(work)) for (seconds, _), work in zip(times, pair))
        detail = f"{wide[0]:.2f} s against {narrow[0]:.2f} s"
        report(f"BLP, 2,000 products over 200: the {name}'s time", wide[0] / narrow[0], most=15, detail=detail)
        report(f"BLP, 2,000 products over 200: the {name}'s memory", wide[1] / narrow[1], most=15)


def intervals() -> None:
    """On the README's example."""
    data = br.datasets.simulated("GNE").data
    res = br.GNE("share ~ price + C(brand) | hausman_iv", data, nests=["segment", "tier"]).fit(cluster="market")

    def merge(reps: int = 0) -> Any:
        return res.counterfactual(merge=["A", "B"], reps=reps).summary()

    (once, _), (many, _) = in_turns((merge, 5), (partial(merge, 200), 1))
    detail = f"{many:.2f} s against {once:.3f} s"
    report("200 draws of a merger, in single counterfactuals", many / once, most=60, detail=detail)


def delta_method() -> None:
    """On each model's simulated data, with a new fit for each run, so that no costs are known yet."""
    for name in ("Logit", "GNE", "FIL", "BLP", "BundleLogit"):
        data, arguments, _ = br.datasets.simulated(name)
        res = getattr(br, name)("share ~ price + C(brand) | hausman_iv", data, **arguments).fit(cluster="market")
        parameters = 1 + len(res.model.own_names)

        def merge(draws: str | None = None, res: br.Results = res) -> Any:
            return res.assuming().counterfactual(merge=["A", "B"], draws=draws).summary()

        (once, _), (with_intervals, summary) = in_turns((merge, 3), (partial(merge, "delta"), 1))
        detail = f"{with_intervals:.2f} s against {once:.3f} s; {summary.facts['Intervals']}"
        solves = with_intervals / once - 1
        report(f"{name}: a merger's intervals, in solves", solves, most=2 * parameters + 5, detail=detail)


def limits() -> None:
    """On each model's simulated data. About two fifths of the prices end at the floor."""
    for name in ("Logit", "GNE", "FIL", "BLP", "BundleLogit", "PONL"):
        data, arguments, _ = br.datasets.simulated(name)
        res = getattr(br, name)("share ~ price + C(brand) | hausman_iv", data, **arguments).fit(None)
        policies = [{}, {"price_floor": data.price.median()}, {"price_cap": 1.02 * data.price}]
        works = [partial(res.counterfactual, merge=["A", "B"], **policy) for policy in policies]
        (plain, _), *limited = in_turns(*((work, 3) for work in works))
        slowest = max(seconds for seconds, _ in limited)
        assert all(found.converged for _, found in limited)
        report(f"{name}: a merger under a floor or a cap, in plain mergers", slowest / plain, most=3)


def local_differentiation() -> None:
    data = products(10, 4600).assign(share=1e-4, price=1.0)
    local, quadratic = (
        timed(lambda kind=kind: br.Logit(f"share ~ x | differentiation(x, w, kind='{kind}')", data), 5)[0]
        for kind in ("local", "quadratic")
    )
    report("Local differentiation over quadratic, 4,600 products", local / quadratic, most=3, detail=f"{local:.3f} s")


if __name__ == "__main__":
    main(nested_logit, blp, wide_markets, intervals, delta_method, limits, local_differentiation)
