"""FIL's degree chosen by cross-validation: step 0 of the guide in section 4.2 of Monardo (2021).

The paper gives no criterion, so this one is ours.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.errors import DataError, IdentificationError
from bundlereg.estimators import completion, regression
from bundlereg.families.flexible.family import FlexibleFamily, restrictions
from bundlereg.families.interface import ShareTerms
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.sample import Sample

#: The highest degree that cross-validation tries. It is merely ample.
HIGHEST_TRIED = 10
#: The conventional number of folds.
FOLDS = 5


def cross_validate(sample: Sample, family: FlexibleFamily, degrees_at: Callable[[int], tuple[int, ...]]) -> pd.Series:
    """For each degree that the instruments identify, the squared moments of held-out markets under constrained 2SLS.

    `degrees_at(degree)` gives every column's degree in that trial. The `family` is of the highest degree, whose basis
    spans the lower ones. All degrees are judged on the same moments: the size of xi itself would favour whichever is
    nearest to least squares. If the instruments identify no degree, they are completed with `cost_sums`, as the fit's
    will be.
    """
    design = sample.design
    if sample.rows_by_market.count < FOLDS or not design.instrumented:
        raise DataError(f"`degree='cv'` needs instruments and at least {FOLDS} markets. Give the degree as a number.")
    z_regressors, z_share_terms, z_left = _moments_by_fold(sample, family)

    scores = {}
    for degree in range(HIGHEST_TRIED + 1):
        lower = replace(family.proximity, degrees=degrees_at(degree))
        to_highest = _elevation(lower, family.proximity, len(family.nesting.names))
        z_x = np.concatenate([z_regressors, z_share_terms @ to_highest], axis=2)
        if not _is_identified(z_x.sum(axis=0)):
            break
        constraints = restrictions(lower, family.memberships @ to_highest, family.limit)
        scores[degree] = _held_out_objective(z_x, z_left, constraints)
    if scores:
        return pd.Series(scores, name="held-out objective").rename_axis("degree")
    if any(name.startswith(("cost_sums(", "lasso(")) for name in design.instrument_names):
        raise IdentificationError("There are too few instruments for any degree. Add `nest_sums(x)`.")
    return cross_validate(completion.with_cost_sums(sample, family), family, degrees_at)


def _is_identified(z_x: Floats) -> bool:
    """The rank condition: Z'X has independent columns. A proximity with few values fails it at a low degree."""
    coefficient_count = z_x.shape[1]
    independent = factor.independent(z_x, range(coefficient_count), factor.column_lengths(z_x))
    return len(independent) == coefficient_count


def _moments_by_fold(sample: Sample, family: FlexibleFamily) -> tuple[Floats, Floats, Floats]:
    """Z' times the endogenous regressors, times the share terms, and times ln(s / s_0), on each fold's markets.

    Z is an orthonormal basis of the excluded instruments, and everything is net of the exogenous regressors.
    The first two axes of each result are (fold, instrument).
    """
    linear = regression.prepare(sample, ShareTerms.none(family.log_ratio), {}).identified()
    moments = linear.moments
    included, excluded = np.split(moments.basis, [moments.included], axis=1)
    share_terms = np.asfortranarray(family.share_terms.columns[sample.design.used])
    net_share_terms = sample.absorber.scale(sample.absorber.remove(share_terms))
    regressors = moments.x[:, linear.endogenous]
    columns = np.column_stack([regressors, net_share_terms, moments.y])
    columns -= included @ (included.T @ columns)

    fold_of_row = sample.rows_by_market.codes % FOLDS
    sums = np.stack([excluded[fold_of_row == fold].T @ columns[fold_of_row == fold] for fold in range(FOLDS)])
    regressor_count = regressors.shape[1]
    return sums[:, :, :regressor_count], sums[:, :, regressor_count:-1], sums[:, :, -1]


def _held_out_objective(z_x: Floats, z_y: Floats, constraints: Constraints) -> float:
    """The sum over folds of |Z'y - Z'X b|^2, where b is fitted on the other folds. The arguments are by fold."""
    objective = 0.0
    for fold in range(FOLDS):
        training_x = z_x.sum(axis=0) - z_x[fold]
        training_y = z_y.sum(axis=0) - z_y[fold]
        coefficients = least_squares(training_x, training_y, constraints)
        objective += np.sum((z_y[fold] - z_x[fold] @ coefficients) ** 2)
    return objective


def _elevation(lower: Proximity, higher: Proximity, mu_count: int) -> Floats:
    """The matrix that turns gamma of a lower degree m into the gamma of degree n that gives the same mu.

    Basis function k of degree m is the sum over i of C(m, k) C(n - m, i - k) / C(n, i) times function i of degree n.
    The nests' parameters come last, and stay as they are.
    """
    from scipy.linalg import block_diag

    matrix = np.zeros((len(higher.functions), len(lower.functions)))
    for higher_number, (column, i) in enumerate(higher.functions):
        m = lower.degrees[column]
        n = higher.degrees[column]
        for lower_number, (lower_column, k) in enumerate(lower.functions):
            if column == lower_column and k <= i:
                matrix[higher_number, lower_number] = math.comb(m, k) * math.comb(n - m, i - k) / math.comb(n, i)
    return block_diag(matrix, np.eye(mu_count))
