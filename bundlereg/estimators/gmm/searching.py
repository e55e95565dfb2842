"""The minimisation of the GMM objective, from one start or several.

A weight matrix W is always held as a `root`, with W = root' root.
"""

from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.errors import ConvergenceError
from bundlereg.estimators.options import Options
from bundlereg.families.search import Search
from bundlereg.numerics.linear.iv import Steps
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: Two starts count as having reached one minimum if their objectives differ by no more than this fraction. It leaves
#: room for the optimiser's tolerance, and affects only the remark.
SAME_OBJECTIVE = 1e-6
#: An exactly identified model has an objective of zero. Anything below this counts as that.
ZERO_OBJECTIVE = 1e-12
#: The objective is flat in a standard deviation at zero, so a search cannot leave that point. A new search starts at
#: no less than this fraction of the parameter's scale.
SMALLEST_RESTART = 0.2


def first_values(search: Search, free: list[str], options: Options) -> Floats:
    """Theta's starting values: the user's where given, and else the search's own."""
    return np.array([options.start.get(name, search.start[name]) for name in free])


def solve(problem: GMMProblem, search: Search, free: list[str], options: Options) -> tuple[Steps, tuple[str, ...]]:
    """The estimate after all GMM steps, and a remark on the starts if there were several.

    The first step is solved from the given start and from random ones. Later steps go on from the best of those.
    """
    given_start = first_values(search, free, options)
    generator = np.random.default_rng(options.seed)
    root = problem.first_root(given_start, options.reweight_at_start)

    minima = []
    objectives = []
    failure = ConvergenceError("No start was tried.")
    for attempt in range(options.starts):
        if attempt == 0:
            start = given_start
        else:
            start = problem.within_limits(search.scatter(pd.Series(given_start, free), generator))
        try:
            params = _minimise_with_preferred_signs(problem, search, free, root, start)
            objective = problem.objective(params, root)
        except ConvergenceError as error:
            failure = error
        else:
            minima.append(params)
            objectives.append(objective)
    if not minima:
        raise failure

    best = minima[objectives.index(min(objectives))]
    return problem.steps(best, options.steps, root), _remarks_on_starts(objectives, options.starts)


def solve_again(problem: GMMProblem, start: Floats, first: Floats, options: Options) -> Steps:
    """All GMM steps on a resample. A first weight that needs parameters is computed at `first`, as the fit's was."""
    root = problem.first_root(first, options.reweight_at_start)
    return problem.steps(problem.minimise(root, start), options.steps, root)


def restart(estimate: pd.Series, search: Search) -> pd.Series:
    """An estimate as the start of a new search, with its standard deviations moved off zero."""
    start = estimate.copy()
    deviations = [name for name in estimate.index if name in search.even]
    start[deviations] = np.maximum(start[deviations].abs(), SMALLEST_RESTART * search.scale[deviations])
    return start


def details(problem: GMMProblem, solved: Steps, gradient: Floats) -> dict[str, Any]:
    """The figures on the search that a result reports."""
    return {
        "objective": problem.objective(solved.params, solved.root),
        "largest_gradient": float(np.abs(gradient).max(initial=0)),
        "evaluations": problem.evaluations,
        "failed_inversions": problem.failures,
    }


def _minimise_with_preferred_signs(
    problem: GMMProblem, search: Search, free: list[str], root: Floats, start: Floats
) -> Floats:
    """A minimum. If it has a negative standard deviation, the search goes on from the positive one."""
    params = problem.minimise(root, start)
    theta = problem.theta(params)
    mirrored = search.mirror(pd.Series(theta, free, dtype=float)).to_numpy()
    if np.array_equal(mirrored, theta):
        return params
    return problem.minimise(root, mirrored)


def _remarks_on_starts(objectives: list[float], starts: int) -> tuple[str, ...]:
    """`objectives` has one entry for each start that did not fail."""
    if starts == 1:
        return ()
    threshold = min(objectives) * (1 + SAME_OBJECTIVE) + ZERO_OBJECTIVE
    reached = sum(objective <= threshold for objective in objectives)
    failed = starts - len(objectives)
    return (f"{reached} of {starts} starts reached the lowest objective; {failed} failed.",)
