"""What single rows do for a bound estimate. Two checks read this: of dependent rows, and of weak cells.

Below, X_g is cell g's total of the regressors and the effects' dummies, w_g its weight, and H the sum of w_g X_g X_g'
over some cells. Row i has the weight omega_i.
"""

from dataclasses import replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.numerics.bounds.criterion import TOUCHING
from bundlereg.numerics.bounds.problem import Solution


def influence(solution: Solution, row_weights: Floats | None, goal: Floats) -> Floats:
    """Each row's part in the error of the estimate of goal @ params.

    The estimate is least squares on the violated cells. Let b_ig be row i's bound on the side that cell g violates, and
    let d = H^-1 goal over those cells. As in any regression, the row's part is its loading times its residual:

        omega_i * sum over the violated g that hold i of w_g d'X_g (b_ig - x_i'params).

    A row also moves the effect of its market, if that is taken out, which offsets some of its loading.
    """
    problem = solution.problem
    criterion = solution.criterion
    params = solution.linearised
    violation = criterion.violation(criterion.fitted(params))
    weight = criterion.weight * (np.abs(violation) > TOUCHING * criterion.count)
    direction = replace(criterion, weight=weight).solve(goal)
    loading = weight * criterion.fitted(direction)  # w_g d'X_g
    on_upper = problem.cells.over_cells_of_row(loading * (violation > 0))
    on_lower = problem.cells.over_cells_of_row(loading * (violation < 0))

    fitted = problem.fitted_by_row(params, row_weights)
    market_effects = problem.market_effects
    through_markets: Floats | float = 0.0
    if market_effects is not None and problem.tightest is not None:
        fitted += market_effects.by_row(solution.totals.market_constant)
        through_markets = market_effects.offset(on_upper + on_lower, row_weights) * (problem.tightest - fitted)
    part = on_upper * (problem.upper - fitted) + on_lower * (problem.lower - fitted) - through_markets
    return part if row_weights is None else part * row_weights


def strength(solution: Solution, row_weights: Floats | None, regressor: int, clusters: Groups) -> float:
    """How well the cells tell one regressor from the others: like a first-stage F, about one if only by chance.

    Fit the regressor's cell totals on all the others', and let e_i be a row's residual. The strength is

        sum of w_g (total of e in g)^2  /  sum of w_g sum over clusters c (total of e in g and c)^2.

    The denominator is the numerator's mean if the clusters' totals are independent, with mean zero.
    """
    criterion = solution.criterion
    # Column k of H^-1 is proportional to one at k, and elsewhere to minus the coefficients of that fit.
    direction = criterion.solve(np.eye(1, criterion.size, regressor)[0])
    residual = solution.problem.fitted_by_row(direction, row_weights)
    if row_weights is not None:
        residual *= row_weights
    by_chance = criterion.weight @ solution.problem.cells.squares_by_cluster(residual, clusters)
    return float(criterion.weight @ criterion.fitted(direction) ** 2 / by_chance) if by_chance else 0.0
