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
from bundlereg.estimators.options import Options
from bundlereg.numerics.linear.constrained import least_squares
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: How often the price coefficients are doubled in search of costs. That divides markups by four thousand.
MOST_DOUBLINGS = 12


def from_demand_alone(blocks: Blocks, alone: Estimator) -> pd.Series:
    """The user's starting values, and for the rest a fit of demand alone, or else of its linear part."""
    options = blocks.options
    given = options.start | options.fixed
    if set(blocks.free) <= set(given):
        return pd.Series(given, dtype=float)

    start = {name: value for name, value in options.start.items() if name in alone.names}
    fixed = {name: value for name, value in options.fixed.items() if name in alone.names}
    plain = replace(options, cov_type=None, steps=1, starts=1, constrained=True, reweight_at_start=False, start=start)
    neutral = _neutral(blocks, given)

    sample = blocks.sample
    exogenous = replace(sample.design, endogenous=np.zeros_like(sample.design.endogenous))
    attempts = [(sample, fixed | neutral), (replace(sample, design=exogenous), fixed | neutral)]
    if blocks.surveys is None:  # tastes that only a survey identifies would wander off in a fit without it
        attempts.insert(0, (sample, fixed))
    for rows, held in attempts:
        params = _fit(alone.on(rows), replace(plain, fixed=held))
        if params is not None:
            values = pd.Series(dict(params) | given, dtype=float)
            chosen = [name for name in blocks.free if name not in given]
            values[chosen] = searching.restart(values[chosen], blocks.search)
            return values
    return pd.Series(neutral | given, dtype=float)


def _fit(estimator: Estimator, options: Options) -> pd.Series | None:
    """The estimates, or None if the fit is refused or does not converge."""
    try:
        completed = completion.complete(estimator, options)
        estimate = completed.estimator.estimate(options, completed.regression.identified())
    except BundleRegError:
        return None
    return estimate.params if estimate.converged else None


def _neutral(blocks: Blocks, given: dict[str, float]) -> dict[str, float]:
    """The family's parameters where they do least, and agree with those that are `given`.

    For example, an inner nest's rho cannot be below that of the nest round it, so it cannot be zero if that is held.
    """
    family = blocks.family
    values = {name: given.get(name, blocks.search.start[name] or family.neutral(name)) for name in family.names}
    holding_given = blocks.with_options(constrained=True, fixed=given)
    with contextlib.suppress(BundleRegError):  # the given values alone may break the constraints
        limits = holding_given.limits()
        if limits is not None:
            theta = np.array([values.get(name, 0.0) for name in holding_given.free])
            nearest = least_squares(np.eye(len(theta)), theta, limits)
            values |= {name: value for name, value in zip(holding_given.free, nearest) if name in values}
    return values


def feasible(blocks: Blocks, problem: GMMProblem) -> pd.Series:
    """The start, with its price coefficients made steeper until there are costs for the equation to explain."""
    start = blocks.values[blocks.free]
    start[:] = problem.within_limits(start.to_numpy())
    if blocks.surveys is not None:
        point = blocks.first_point()
        if np.isfinite(point.outcome).all():
            blocks.surveys.require_informative(blocks.demand_at(point).system)
    if blocks.supply is None:
        return start

    of_price = [name for name in blocks.free if name in blocks.sample.design.regressors.price_names]
    is_the_users = any(name in blocks.options.start for name in of_price)
    for _ in range(MOST_DOUBLINGS if of_price else 0):
        has_costs = problem.at(start.to_numpy()) is not None
        if has_costs and (is_the_users or _few_floored(blocks, start)):
            break
        if len(of_price) == 1:
            name = of_price[0]
            size = abs(start[name]) or blocks.search.scale[name]  # doubling would leave a zero as it is
            start[name] = -2 * size
        else:
            start[of_price] *= 2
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
    neighbourhood = blocks.demand_at(blocks.whole_search.point(values, blocks.free))
    return blocks.supply.floored(neighbourhood) <= FLOORED * blocks.sample.design.nobs
