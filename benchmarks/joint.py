"""The five reference problems beside PyBLP, which runs with the fastest settings that give the same answer."""

import sys
from pathlib import Path
from typing import Any

import nevo
import numpy as np
import pandas as pd
import pyblp
from measure import main, report, resident_gb, timed

import bundlereg as br

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.designs import reference

CLUSTERED = {"W_type": "clustered", "se_type": "clustered", "initial_update": True}


def ours(problem: Any, repeats: int = 3, then: Any = lambda res: res) -> tuple[float, br.Results]:
    def fit() -> br.Results:
        model, options = problem()
        return then(model.fit(**options))

    found = timed(fit, repeats)
    report(f"{problem.__name__}: peak GB", resident_gb(), most=2)
    return found


def compare(name: str, fast: float, slow: float, least: float) -> None:
    report(f"{name}, times faster than PyBLP", slow / fast, least=least, detail=f"{fast:.2f} s against {slow:.1f} s")


def blp_1995() -> None:
    fast, res = ours(reference.blp_1995)
    linear, costs = "1 + hpwt + air + mpd + space", "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
    formulas = tuple(map(pyblp.Formulation, (linear, "1 + prices + hpwt + air + mpd + space", costs)))
    data, agents = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)
    problem = pyblp.Problem(formulas, data, pyblp.Formulation("0 + I(1 / income)"), agents, costs_type="log")
    start = np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056]), np.c_[[0, -43.501, 0, 0, 0, 0]]
    settings = CLUSTERED | {"delta_behavior": "last", "check_optimality": "gradient"}
    slow, peer = timed(lambda: problem.solve(*start, costs_bounds=(0.001, None), **settings), 1)
    np.testing.assert_allclose(res.objective, peer.objective.item(), rtol=1e-5)
    compare("Berry, Levinsohn and Pakes (1995)", fast, slow, 15)


def petrin_2002() -> None:
    fast, res = ours(reference.petrin_2002, 1)
    linear = "1 + hpwt + space + air + mpd + fwd + mi + sw + su + pv + pgnp + trend + trend2"
    random = "1 + I(-prices) + hpwt + space + air + mpd + fwd + mi + sw + su + pv"
    costs = "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)"
    traits = "1 + I(low / income) + I(mid / income) + I(high / income) + I(log(fs) * fv) + age + fs + mid + high"
    data, agents = pd.read_csv(pyblp.data.PETRIN_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.PETRIN_AGENTS_LOCATION)
    formulas = tuple(map(pyblp.Formulation, (linear, random, costs)))
    problem = pyblp.Problem(formulas, data, pyblp.Formulation(traits), agents, costs_type="log")
    survey = pyblp.MicroDataset("survey", 29125, lambda t, p, a: np.ones((a.size, 1 + p.size)))

    def part(name: str, trait: int, column: int) -> pyblp.MicroPart:
        return pyblp.MicroPart(
            name, survey, lambda t, p, a: np.outer(a.demographics[:, trait], np.r_[0, p.X2[:, column]])
        )

    places = {"age": 5, "fs": 6, "mid": 7, "high": 8, "mi": 7, "sw": 8, "su": 9, "pv": 10}
    kinds, moments = {kind: part(kind, 0, places[kind]) for kind in ("mi", "sw", "su", "pv")}, []
    for mean, given, value in br.datasets.load("petrin_values").to_numpy():
        if mean == "buys":
            everyone = lambda t, p, a, k=places[given]: np.outer(a.demographics[:, k], np.ones(1 + p.size))  # noqa: E731
            parts = [part(f"buys {given}", places[given], 0), pyblp.MicroPart(given, survey, everyone)]
        else:
            parts = [part(f"{mean} {given}", places[mean], places[given]), kinds[given]]
        ratio = (lambda v: v[0] / v[1]), (lambda v: [1 / v[1], -v[0] / v[1] ** 2])
        moments.append(pyblp.MicroMoment(f"{mean} | {given}", value, parts, *ratio))
    own, pi = res.params[list(res.model.own_names)].to_numpy(), np.zeros((11, 9))
    pi[1, 1:4], pi[7:, 4] = own[6:9], own[9:]
    settings = {"optimization": pyblp.Optimization("return"), "method": "1s", "check_optimality": "gradient"}
    sigma = np.diag([own[0], 0, *own[1:6], 0, 0, 0, 0])
    peer = problem.solve(sigma, pi, micro_moments=moments, **settings, **CLUSTERED)
    np.testing.assert_allclose(res.micro.fitted, peer.micro_values.ravel(), rtol=1e-6)
    slow = peer.cumulative_total_time / max(2, peer.cumulative_objective_evaluations)
    report("Petrin (2002), in PyBLP's evaluations", fast / slow, most=10, detail=f"{fast:.1f} s; {slow:.1f} s each")


def optimal_instruments() -> None:
    fast, res = ours(reference.nevo_2000, then=lambda first: first.with_optimal_instruments().fit())

    def solve() -> pyblp.ProblemResults:
        problem = nevo.peer_problem(br.datasets.load("nevo"), br.datasets.load("nevo_agents"))
        first = problem.solve(*nevo.matrices(nevo.START), **nevo.FASTEST)
        return first.compute_optimal_instruments().to_problem().solve(first.sigma, first.pi, **nevo.FASTEST)

    slow, peer = timed(solve, 1)
    np.testing.assert_allclose(res.params["price"], peer.beta.item(), rtol=1e-4)
    compare("Nevo, then optimal instruments", fast, slow, 50)


def nested() -> None:
    fast, res = ours(reference.nested_nevo)
    data, agents = br.datasets.load("nevo"), br.datasets.load("nevo_agents")
    problem = nevo.peer_problem(data.assign(nesting_ids=data.mushy), agents, "1 + prices", ["income"])
    slow, peer = timed(lambda: problem.solve(np.diag([0.5, 2]), np.c_[[2.0, 2]], rho=0.3, **nevo.FASTEST), 1)
    np.testing.assert_allclose(res.objective, peer.objective.item(), rtol=1e-5)
    compare("Nevo with nests", fast, slow, 50)


if __name__ == "__main__":
    main(blp_1995, petrin_2002, optimal_instruments, nested)
