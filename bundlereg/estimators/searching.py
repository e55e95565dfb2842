"""What the estimators that search share: their starts, the checks where they stop, and deviations near zero."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.errors import ConvergenceError, ConvergenceWarning, IdentificationWarning, counted, listing
from bundlereg.estimators.interface import Estimate
from bundlereg.estimators.options import Options
from bundlereg.families.search import Search
from bundlereg.notes import Notes
from bundlereg.numerics.linear.iv import Steps
from bundlereg.numerics.nonlinear.gmm import Problem

#: Below this fraction of its scale, a standard deviation's derivative is taken in its square, at this size.
TINY = 0.05


def first_values(search: Search, free: list[str], options: Options) -> Floats:
    return np.array([options.start.get(name, search.start[name]) for name in free])


def solve(problem: Problem, search: Search, free: list[str], options: Options, notes: Notes) -> Steps:
    """All steps, from the first step's lowest objective over the given start and random ones round it."""
    first = first_values(search, free, options)
    generator, root = np.random.default_rng(options.seed), problem.first_root(first, options.reweight_at_start)
    found, failure = [], None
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
    if options.starts > 1:
        same = sum(objective <= lowest * (1 + 1e-6) + 1e-12 for objective, _ in found)
        notes.add(
            f"{same} of {options.starts} starts reached the lowest objective; {options.starts - len(found)} failed."
        )
    return problem.steps(best, options.steps, root)


def restart(estimate: pd.Series, search: Search) -> pd.Series:
    """The start on a resample. A standard deviation cannot move away from zero, so it starts a little above."""
    start, even = estimate.copy(), [name for name in estimate.index if name in search.even]
    start[even] = np.maximum(start[even].abs(), 0.2 * search.scale[even])
    return start


def solve_again(problem: Problem, start: Floats, first: Floats, options: Options) -> Steps:
    """All steps on a resample. Any first weight is computed at `first`, where the fit's was."""
    root = problem.first_root(first, options.reweight_at_start)
    return problem.steps(problem.minimise(root, start), options.steps, root)


def review(problem: Problem, solved: Steps, search: Search, free: list[str], notes: Notes) -> tuple[Floats, bool]:
    """The gradient and whether it is flat, with warnings if not and of the floors that bind."""
    gradient, flat = problem.gradient(solved.params, solved.root)
    if not flat:
        notes.warn(
            f"The optimiser stopped after {counted(problem.evaluations, 'evaluation')} where the objective is not "
            "flat, so these are not the GMM estimates. Try `starts=10`, other values in `start=`, or fewer parameters.",
            ConvergenceWarning,
        )
    if at_floor := [name for name, low in zip(free, problem.theta(solved.params) <= problem.floor) if low]:
        bound = [name for name in at_floor if name not in search.even]
        notes.warn(
            f"These constraints bind: {listing(f'{name} >= 0' for name in at_floor)}."
            + f" The other errors take {listing(bound)} as fixed there." * bool(bound),
            IdentificationWarning,
        )
    return gradient, flat


def details(problem: Problem, solved: Steps, gradient: Floats) -> dict[str, Any]:
    return {
        "objective": problem.objective(solved.params, solved.root),
        "largest_gradient": float(np.abs(gradient).max(initial=0)),
        "evaluations": problem.evaluations,
        "failed_inversions": problem.failures,
    }


def with_roots(estimate: Estimate, even: list[str], in_squares: list[str]) -> Estimate:
    """Turn the errors of squares into those of their roots, and mark the roots whose square's interval holds zero."""
    if estimate.covariance is None:
        return replace(estimate, squared=dict.fromkeys(in_squares, np.nan))
    names, size = estimate.params.index.tolist(), np.abs(estimate.params.to_numpy())
    errors, rooted = np.sqrt(np.diag(estimate.covariance)), np.array([name in in_squares for name in names], bool)
    # At zero, this makes the root's usual interval end where the square's does.
    slope = np.where(rooted, np.maximum(2 * size, np.sqrt(1.96 * errors)), 2 * size)
    factor = np.where(rooted, slope, 1)
    near_zero = size**2 < 1.96 * slope * errors / factor
    squared = {name: slope[k] for name in even if near_zero[k := names.index(name)]}
    return replace(estimate, covariance=estimate.covariance / np.outer(factor, factor), squared=squared)
