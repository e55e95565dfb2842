"""GMM's search from one start or several, and standard deviations near zero."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import ConvergenceError
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.options import Options
from bundlereg.families.search import TINY, Search
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.numerics.nonlinear.blocks import RegressionBlock
from bundlereg.numerics.nonlinear.gmm import GMMProblem


def first_values(search: Search, free: list[str], options: Options) -> Floats:
    return np.array([options.start.get(name, search.start[name]) for name in free])


def solve(problem: GMMProblem, search: Search, free: list[str], options: Options) -> tuple[Steps, tuple[str, ...]]:
    """All steps, from the first step's lowest objective over the given start and random ones; and a remark on those."""
    first = first_values(search, free, options)
    generator = np.random.default_rng(options.seed)
    root = problem.first_root(first, options.reweight_at_start)
    found = []
    failure = None
    for number in range(options.starts):
        start = problem.within_limits(search.scatter(pd.Series(first, free), generator)) if number else first
        try:
            params = problem.minimise(root, start)
            mirrored = search.mirror(pd.Series(problem.theta(params), free, float)).to_numpy()
            if not np.array_equal(mirrored, problem.theta(params)):
                params = problem.minimise(root, mirrored)
            found.append((problem.objective(params, root), params))
        except ConvergenceError as error:
            failure = error
    if not found:
        raise failure or ConvergenceError("No start was tried.")
    lowest, best = min(found, key=lambda pair: pair[0])
    same = sum(objective <= lowest * (1 + 1e-6) + 1e-12 for objective, _ in found)
    remark = f"{same} of {options.starts} starts reached the lowest objective; {options.starts - len(found)} failed."
    return problem.steps(best, options.steps, root), (remark,) if options.starts > 1 else ()


def restart(estimate: pd.Series, search: Search) -> pd.Series:
    """The start on a resample. A standard deviation cannot move away from zero, so it starts a little above."""
    start = estimate.copy()
    even = [name for name in estimate.index if name in search.even]
    start[even] = np.maximum(start[even].abs(), 0.2 * search.scale[even])
    return start


def solve_again(problem: GMMProblem, start: Floats, first: Floats, options: Options) -> Steps:
    """All steps on a resample. Any first weight is computed at `first`, where the fit's was."""
    root = problem.first_root(first, options.reweight_at_start)
    return problem.steps(problem.minimise(root, start), options.steps, root)


def in_squares(problem: GMMProblem, even: Mask, params: Floats) -> Moments:
    """Demand's linear problem at `params`, of which the `even` ones are squares. It extends to negative squares."""
    demand = problem.blocks[0]
    assert isinstance(demand, RegressionBlock)
    linear = len(params) - len(problem.scale)
    least = np.append(np.zeros(linear), TINY * problem.scale)
    near = np.where(even, np.sqrt(np.maximum(params, least**2)), params)
    moments = demand.linearised(problem.point(near[linear:]), near[:linear])
    if not even.any():
        return moments
    x = moments.x / np.where(even, 2 * near, 1)
    return replace(moments, x=x, y=moments.residuals(near) + x @ np.where(even, near**2, near))


def details(problem: GMMProblem, solved: Steps, gradient: Floats) -> dict[str, Any]:
    return {
        "objective": problem.objective(solved.params, solved.root),
        "largest_gradient": float(np.abs(gradient).max(initial=0)),
        "evaluations": problem.evaluations,
        "failed_inversions": problem.failures,
    }


def with_roots(estimate: Estimate, even: list[str], tiny: list[str]) -> Estimate:
    """Turn the errors of squares into those of their roots, and mark the roots whose square's interval holds zero."""
    if estimate.covariance is None:
        return replace(estimate, squared=dict.fromkeys(tiny, np.nan))
    names = estimate.params.index.tolist()
    size = np.abs(estimate.params.to_numpy())
    errors = np.sqrt(np.diag(estimate.covariance))
    rooted = np.array([name in tiny for name in names], bool)
    # At zero, this makes the root's usual interval end where the square's does.
    slope = np.where(rooted, np.maximum(2 * size, np.sqrt(1.96 * errors)), 2 * size)
    factor = np.where(rooted, slope, 1)
    near_zero = size**2 < 1.96 * slope * errors / factor
    squared = {name: slope[k] for name in even if near_zero[k := names.index(name)]}
    return replace(estimate, covariance=estimate.covariance / np.outer(factor, factor), squared=squared)
