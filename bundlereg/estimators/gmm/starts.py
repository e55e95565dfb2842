"""Where the search of a joint fit starts: at a fit of demand alone, made steep enough to give costs."""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd

from bundlereg.errors import BundleRegError, ConvergenceError
from bundlereg.estimators import completion
from bundlereg.estimators.gmm import searching
from bundlereg.estimators.gmm.setup import Blocks
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.joint.supply import FLOORED
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: How often the price coefficients are doubled in search of costs.
MOST_DOUBLINGS = 12


def from_demand_alone(blocks: Blocks, alone: Estimator) -> pd.Series:
    """The user's starting values, and for the rest a fit of demand alone, or else of its linear part."""
    options = blocks.options
    family = blocks.family
    sample = blocks.sample
    given = options.start | options.fixed
    if set(blocks.free) <= set(given):
        return pd.Series(given, dtype=float)
    start = {name: value for name, value in options.start.items() if name in alone.names}
    fixed = {name: value for name, value in options.fixed.items() if name in alone.names}
    plain = replace(options, cov_type=None, steps=1, starts=1, constrained=True, reweight_at_start=False, start=start)
    neutral = {name: given.get(name, blocks.search.start[name] or family.neutral(name)) for name in family.names}
    exogenous = replace(sample.design, endogenous=np.zeros_like(sample.design.endogenous))
    attempts = [(sample, fixed), (sample, fixed | neutral), (replace(sample, design=exogenous), fixed | neutral)]
    if blocks.surveys is not None:  # tastes that only a survey identifies would wander off in a fit without it
        del attempts[0]
    for rows, held in attempts:
        with contextlib.suppress(BundleRegError):
            completed = completion.complete(alone.on(rows), replace(plain, fixed=held))
            found = completed.estimator.estimate(replace(plain, fixed=held), completed.regression.identified())
            if found.converged:
                values = pd.Series(dict(found.params) | given, dtype=float)
                chosen = [name for name in blocks.free if name not in given]
                values[chosen] = searching.restart(values[chosen], blocks.search)
                return values
    return pd.Series(neutral | given, dtype=float)


def feasible(blocks: Blocks, problem: GMMProblem) -> pd.Series:
    """The start, with its price coefficients made steeper until there are costs for the equation to explain."""
    start = blocks.values[blocks.free]
    start[:] = problem.within_limits(start.to_numpy())
    if blocks.surveys is not None and np.isfinite((point := blocks.first_point()).outcome).all():
        blocks.surveys.require_informative(blocks.demand_at(point).system)
    if blocks.supply is None:
        return start
    priced = start.index.isin(blocks.sample.design.regressors.price_names)
    is_the_users = start.index[priced].isin(blocks.options.start).any()
    for _ in range(MOST_DOUBLINGS if priced.any() else 0):
        if problem.at(start.to_numpy()) is not None and (is_the_users or _few_floored(blocks, start)):
            break
        start[priced] = -2 * start[priced].abs() if priced.sum() == 1 else 2 * start[priced]
    if problem.at(start.to_numpy()) is None:
        remedy = ", or a negative one, which has no log. Pass a `cost_floor=`, or" if blocks.supply.logs else ". Pass"
        raise ConvergenceError(
            f"At the starting values, some products have no cost{remedy} values in `start=` at which demand falls more "
            "steeply with price."
        )
    return start


def _few_floored(blocks: Blocks, start: pd.Series) -> bool:
    if blocks.supply is None or blocks.supply.floor is None:
        return True
    values = start.combine_first(blocks.values)[blocks.values.index]
    near = blocks.demand_at(blocks.whole_search.point(values, blocks.free))
    return blocks.supply.floored(near) <= FLOORED * blocks.sample.design.nobs
