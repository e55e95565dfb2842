"""The minimisation of the GMM objective, from one start or several.

A weight matrix W is always held as a `root`, with W = root' root.
"""

from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.errors import ConvergenceError, listing
from bundlereg.estimators.options import Options
from bundlereg.families.search import TINY, Search
from bundlereg.numerics.linear.iv import Steps
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: Two starts count as having reached one minimum if their objectives differ by no more than this fraction. It leaves
#: room for the optimiser's tolerance.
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
    """The estimate after all GMM steps, and any remarks on what the starts showed.

    The first step is solved from the given start and from random ones. Later steps go on from the best of those.
    Parameters that cannot leave a start of zero are also started on either side of it.
    """
    given_start = first_values(search, free, options)
    generator = np.random.default_rng(options.seed)
    root = problem.first_root(given_start, options.reweight_at_start)

    given = pd.Series(given_start, free, dtype=float)
    is_stuck = search.may_stick(given)
    if is_stuck.any():
        is_stuck = is_stuck & problem.has_no_slope(root, given_start)
    starts = [given_start]
    starts += [problem.within_limits(search.scatter(given, generator)) for _ in range(options.starts - 1)]
    starts += [problem.within_limits(side.to_numpy()) for side in search.either_side(given, is_stuck)]

    minima = []
    objectives = []
    failures = []
    for start in starts:
        try:
            params = _minimise_with_preferred_signs(problem, search, free, root, start)
            objective = problem.objective(params, root)
        except ConvergenceError as error:
            failures.append(error)
        else:
            minima.append(params)
            objectives.append(objective)
    if not minima:
        raise failures[-1]

    threshold = min(objectives) * (1 + SAME_OBJECTIVE) + ZERO_OBJECTIVE
    lowest = [params for params, objective in zip(minima, objectives) if objective <= threshold]
    # Rounding must not choose between the two signs of a stuck parameter.
    best = lowest[0] if is_stuck.any() else minima[objectives.index(min(objectives))]
    remarks: tuple[str, ...] = ()
    if is_stuck.any():
        remarks = _remarks_on_signs(pd.DataFrame(map(problem.theta, lowest), columns=free).loc[:, is_stuck], search)
    if options.starts > 1:
        remarks += (f"{len(lowest)} of {len(starts)} starts reached the lowest objective; {len(failures)} failed.",)
    return problem.steps(best, options.steps, root), remarks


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


def _remarks_on_signs(lowest: pd.DataFrame, search: Search) -> tuple[str, ...]:
    """`lowest` has some parameters in columns, and a row for each start that reached the lowest objective."""
    scaled = lowest / search.scale[lowest.columns]
    unsigned = lowest.columns[(scaled.max() > TINY) & (scaled.min() < -TINY)]
    if unsigned.empty:
        return ()
    return (f"The data do not tell the sign of {listing(unsigned)}: either fits as well. Choose it with `start=`.",)
