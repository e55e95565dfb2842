"""BLP and BundleLogit: speed beside PyBLP, the cost of bundles, and memory."""

import nevo
import numpy as np
import pandas as pd
from closed_form import products
from measure import in_turns, main, report, resident_gb, timed
from mergers import against_pyblp

import bundlereg as br
from bundlereg.demand.bundles import inversion


def nevo_fit() -> None:
    data, agents = br.datasets.load("nevo"), br.datasets.load("nevo_agents")

    def ours() -> br.Results:
        return nevo.model(data, agents).fit(start=nevo.START)

    (fast, res), (slow, peer) = in_turns(
        (ours, 5), (lambda: nevo.peer_problem(data, agents).solve(*nevo.matrices(nevo.START), **nevo.FASTEST), 1)
    )
    np.testing.assert_allclose(
        [res.objective, res.bse["price"]], [peer.objective.item(), peer.beta_se.item()], rtol=1e-5
    )
    report("Nevo's fit, times faster than PyBLP", slow / fast, least=100, detail=f"{fast:.3f} s against {slow:.1f} s")
    against_pyblp("Nevo", ours, peer, data.firm, 5, merge=(1, 2))


def newton_step(model: br.BLP) -> float:
    """Seconds for shares, their Jacobian and the Newton solve, in every market."""
    family = model.internals.family
    stacks, theta = family.inversion.stacks(), np.full(len(family.tastes.names), 0.5)
    odds = [stack.menu.odds(stack.x @ stack.tastes.deviations(theta) - 5) for stack in stacks]

    def step() -> None:
        for stack, scaled in zip(stacks, odds):
            weights = np.broadcast_to(stack.tastes.weights, scaled.peak.shape)
            equations = inversion.ShareEquations(stack.menu, scaled, weights, stack.share)
            assert np.isfinite(equations.evaluate(0 * stack.share).step).all()

    return timed(step, 7)[0]


def pairs() -> None:
    data = products(100, 100).assign(share=0.005, price=1.0)
    plain = newton_step(br.BLP("share ~ x", data, random="x + w", draws=200))
    paired = newton_step(br.BundleLogit("share ~ x", data, bundles="distinct", random="x + w", draws=200))
    report("One inversion step, 100 products and 4,950 pairs, over plain BLP's", paired / plain, most=3)


def cereal_and_milk() -> tuple[str, pd.DataFrame, dict, dict[str, float]]:
    """The formula, data, arguments and truth of a problem of Wang's (2021) size."""
    data = products(1387, 45).assign(milk=lambda frame: frame["product"] >= 25, sweet=lambda frame: frame.a == 0)
    truth = {"Intercept": 0.0, "price": -1.2, "x": 0.6, "synergy[Intercept]": 1.0, "synergy[both(sweet)]": -1.0}
    truth |= {"sigma[price]": 0.2, "sigma[x]": 0.6}
    arguments = {"category": "milk", "synergy": "both(sweet)", "random": "price + x", "draws": 200}
    formula = "share ~ price + x | w + I(w^2) + I(x^2) + milk + sweet + milk:sweet + blp(x, w) + differentiation(x, w)"
    data = br.BundleLogit.simulate(formula, data.assign(price=1 + data.cost), params=truth, xi="xi", **arguments)
    return formula, data, arguments, truth


def paper_size() -> None:
    formula, data, arguments, truth = cereal_and_milk()
    seconds, res = timed(lambda: br.BundleLogit(formula, data, **arguments).fit(), 1)
    assert res.converged and ((res.params - pd.Series(truth)).abs() < 4 * res.bse).all()
    report(
        "BundleLogit, 1,387 markets of 25 x 20, 200 draws: peak GB", resident_gb(), most=2, detail=f"{seconds:.1f} s"
    )


if __name__ == "__main__":
    main(nevo_fit, pairs, paper_size)
