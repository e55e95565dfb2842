"""What FIL can choose from the data: its instruments by the lasso, and its degree by cross-validation.

These are steps 1 and 0 of the guide in section 4.2 of Monardo (2021). The paper suggests cross-validation without
giving a criterion, so that one is ours.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.errors import DataError, IdentificationError
from bundlereg.estimators import completion, regression
from bundlereg.families.flexible.family import FlexibleFamily, restrictions
from bundlereg.families.interface import ShareTerms
from bundlereg.formula.design import Design, Sources
from bundlereg.formula.instruments import builder_of
from bundlereg.numerics.linear import factor, lasso
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.require import require_memory
from bundlereg.sample import Sample

#: The highest degree that cross-validation tries. It is merely ample.
HIGHEST_TRIED = 10
#: The conventional number of folds.
FOLDS = 5
#: The lasso's polynomials and sums are built from at most this many variables, since each brings dozens of candidates.
MOST_VARIABLES = 10
#: For the check of memory: roughly how many polynomials and sums a variable brings, and how many copies are held.
_CANDIDATES_PER_VARIABLE = 30
_COPIES = 3


def with_lasso_instruments(sample: Sample, family: FlexibleFamily) -> Sample:
    """The sample with one instrument for each endogenous term: its prediction from the exogenous variables."""
    design = sample.design
    # A formula without instruments marks nothing as endogenous. The price terms are then taken to be.
    is_endogenous = design.endogenous if design.instrumented else design.regressors.involves_price
    variables = _variables(design, family.proximity, is_endogenous)
    candidates = _candidates(sample, family, variables)
    targets = np.column_stack([design.x[:, is_endogenous], family.share_terms.columns])
    predictions, is_selected = _predict(sample, design.x[:, ~is_endogenous], candidates, targets)

    # The formula's own instruments are the first candidates.
    built_labels = [f"candidate {k}" for k in range(design.z.shape[1], candidates.shape[1])]
    labels = [*design.instrument_names, *built_labels]
    selected = {labels[k]: candidates[:, k] for k in np.flatnonzero(is_selected)}
    target_names = [*np.array(design.names)[is_endogenous], *family.names]
    with_predictions = replace(
        design,
        z=predictions,
        instrument_names=tuple(f"lasso({name})" for name in target_names),
        endogenous=is_endogenous,
        instrumented=True,
        behind=design,
        is_predicted=True,
        sources=Sources(selected, of_share_terms=True) if selected else None,
    )
    return replace(sample, design=with_predictions)


def _variables(design: Design, proximity: Proximity, is_endogenous: Mask) -> Floats:
    """The standardised variables from which candidates are built.

    They are the first `MOST_VARIABLES` of the proximity columns, the cost shifters and the exogenous regressors, in
    that order, without dummies or repeats. A cost shifter is an instrument that is a plain column (it has no builder),
    or is built by `hausman` or `cost_sums`.
    """
    shifters = [
        values
        for name, values in zip(design.instrument_names, design.z.T)
        if builder_of(name) in (None, "hausman", "cost_sums")
    ]
    regressors = list(design.x.T[~is_endogenous])
    not_dummies = [values for values in shifters + regressors if len(np.unique(values)) > 2]
    variables = np.column_stack([proximity.position, *not_dummies])
    standardised = np.nan_to_num((variables - np.nanmean(variables, axis=0)) / np.nanstd(variables, axis=0))
    lengths = np.linalg.norm(standardised, axis=0)
    independent = factor.independent(factor.triangular(standardised), range(len(lengths)), lengths)
    return standardised[:, independent[:MOST_VARIABLES]]


def _candidates(sample: Sample, family: FlexibleFamily, variables: Floats) -> Floats:
    """The formula's instruments, our sums over neighbours, and the paper's polynomials and sums of equation 21."""
    table = sample.table
    candidate_count = variables.shape[1] * (_CANDIDATES_PER_VARIABLE + len(family.names))
    require_memory(_COPIES * len(table) * candidate_count, "The lasso's candidates", "Use `lasso=False`.")
    markets = table.markets.groups
    firms = Groups.of(markets.codes, table.firms.codes) if table.roles.firm in table.columns else None
    counts, gaps = family.layout.neighbour_gaps(variables)
    paper_candidates = lasso.candidates(variables, markets, firms)
    return np.column_stack([sample.design.z, counts, gaps.reshape(len(table), -1), *paper_candidates])


def _predict(sample: Sample, exogenous: Floats, candidates: Floats, targets: Floats) -> tuple[Floats, Mask]:
    """The lasso's prediction of each target, and which candidates it selected. Rows outside the regression get NaN.

    The absorbed effects and the `exogenous` regressors are first removed from the candidates and the targets. Every
    step weighs the rows as the regression does.
    """
    used = sample.design.used
    absorber = sample.absorber

    def without_effects(columns: Floats) -> tuple[Floats, Floats]:
        """The weighted columns on the regression's rows net of the effects, and their lengths before."""
        weighted = absorber.scale(np.asfortranarray(columns[used]))
        lengths = np.linalg.norm(weighted, axis=0)
        return absorber.remove_scaled(weighted), lengths

    net_exogenous, exogenous_lengths = without_effects(exogenous)
    net_candidates, candidate_lengths = without_effects(candidates)
    net_targets, _ = without_effects(targets)
    if exogenous.shape[1]:
        basis = factor.span(net_exogenous, exogenous_lengths)
        net_candidates = net_candidates - basis @ (basis.T @ net_candidates)
        net_targets = net_targets - basis @ (basis.T @ net_targets)
    weighted_predictions, is_selected = lasso.predictions(net_candidates, net_targets, candidate_lengths)
    root_weights = absorber.scale(np.ones((sample.design.nobs, 1)))
    predictions = np.full(targets.shape, np.nan)
    predictions[used] = weighted_predictions / root_weights
    return predictions, is_selected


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
