"""What a bound estimate tells the checks of its search, of its cells' strength, and of each row's influence."""

from collections.abc import Collection
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.estimators.bounds.setup import BoundsSetup
from bundlereg.estimators.estimate import RowWeights
from bundlereg.estimators.regression import Regression
from bundlereg.estimators.stalls import SearchEnd
from bundlereg.numerics.bounds import by_row
from bundlereg.numerics.bounds.problem import Solution
from bundlereg.numerics.linear.absorb import Absorber

#: The cells' strength cannot exceed the number of independent units. With fewer markets than this, those are the rows.
FEWEST_MARKETS = 20


def search_end(setup: BoundsSetup, solution: Solution) -> SearchEnd:
    first_slope = setup.problem.x.shape[1]
    return SearchEnd(
        search=setup.search,
        names=setup.free,
        theta=solution.theta,
        scale=setup.search.scale[setup.free].to_numpy(),
        is_beyond_horizon=np.abs(solution.theta) > setup.horizons,
        delta_slopes=lambda: -solution.problem.x[:, first_slope:],
        error_jacobian=partial(_error_jacobian, setup, solution),
    )


def strength_of_cells(setup: BoundsSetup, solution: Solution) -> dict[str, float]:
    """For each parameter of the search, how well the cells tell its effect on mean utility from the others'."""
    first_slope = setup.problem.x.shape[1]
    clusters = setup.sample.rows_by_market
    if clusters.count < FEWEST_MARKETS:
        clusters = Groups.of(np.arange(len(clusters.codes)))
    return {
        name: by_row.strength(solution, setup.sample.absorber.weights, first_slope + k, clusters)
        for k, name in enumerate(setup.free)
        if name not in setup.near_zero(solution)
    }


def influences(setup: BoundsSetup, solution: Solution, names: Collection[str]) -> dict[str, Floats]:
    """Each row's part in the errors of some parameters, by name."""
    params = solution.linearised
    by_name = {}
    for name, top, bottom in setup.reported(solution):
        if name in names:
            gradient = (top.slopes - top(params) / bottom(params) * bottom.slopes) / bottom(params)
            by_name[name] = by_row.influence(solution, setup.sample.absorber.weights, gradient)
    return by_name


def row_weights(linear: Regression) -> RowWeights:
    """Those of 2SLS. They show which rows a coefficient rests on, though the bounds weigh those rows otherwise."""
    slopes = linear.moments.slopes
    lengths = np.linalg.norm(linear.moments.x, axis=0)  # dividing by them takes out the regressors' units
    bread = np.linalg.pinv(slopes / lengths) / lengths[:, None]
    return RowWeights(linear.moments.basis, pd.DataFrame(bread, index=list(linear.names)), residuals=None)


def _error_jacobian(setup: BoundsSetup, solution: Solution) -> Floats:
    effects = [effect.groups for effect in (*setup.effects.crossed, *setup.effects.of_markets)]
    columns = Absorber(effects).remove(np.array(solution.problem.x, order="F"))
    return columns / np.sqrt(len(columns))
