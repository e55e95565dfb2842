"""The shares under `shrink=True`: each count drawn towards what the fitted model expects of it, so that none is zero.

If a count is Poisson round a mean that is gamma round M with shape k, then given the count that mean is gamma with

    shape k + count    and mean    M (k + count) / (k + M).

M is what the model expects. It depends on the nests' totals, and so on the answer, which a few rounds settle. Price
says something of xi, so M is adjusted by a regression of the counts on the regressors and instruments.
Unlike the default shares of `estimators/counts/shares.py`, these allow for no shock that a market's products share.
"""

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, typical
from bundlereg.data.groups import Groups
from bundlereg.data.zeros import are_exact
from bundlereg.errors import BundleRegError
from bundlereg.families.interface import Family
from bundlereg.numerics.nonlinear.negative_binomial import dispersion, fit_counts, fit_totals
from bundlereg.sample import Sample

#: The rounds end when a typical count moves by under 2%, which is far below its sampling error.
LAST_MOVE = 0.02
MOST_ROUNDS = 12
#: What a row starts from if it sold nothing, and what a level of an effect is given if nothing in it sold.
HALF_A_SALE = 0.5
#: A share moves with utility over its own weight, so that weight is kept off zero.
SMALLEST_OWN_WEIGHT = 0.01
#: Limits that keep exp and log finite.
LARGEST_LOG = 200
SMALLEST_COUNT = 1e-12


def shrunken_shares(sample: Sample, family: Family, params: pd.Series) -> tuple[Floats, Floats | None]:
    """The mean of each share given its count, and the shape of its gamma law if the shares are in doubt."""
    table = sample.table
    design = sample.design
    recorded = sample.observed.recorded
    is_exact = are_exact(table, recorded)
    if is_exact and recorded.all():
        return recorded, None
    count = recorded * table.consumers
    own_weight = family.own_weight(params)
    explained = design.explained(params)

    # The model speaks only of the rows with no missing regressor. Rows of another own weight get another level.
    rows, absorber = sample.effects_where(np.isfinite(explained))
    effects = list(absorber.effects)
    kinds = Groups.of(pd.factorize(own_weight[rows])[0])
    if kinds.count > 1 or not effects:
        effects.append(kinds)
    targets = count[rows].copy()
    for effect in effects:
        never_sold = effect.sum(targets) == 0
        targets += (HALF_A_SALE * never_sold / effect.sizes)[effect.codes]
    is_unsold_and_unexplained = count == 0
    is_unsold_and_unexplained[rows] = False

    expected = _leaving_an_outside_good(np.where(count > 0, count, HALF_A_SALE), count, sample, family)
    rate = 1 / np.maximum(own_weight[rows], SMALLEST_OWN_WEIGHT)  # d ln(share) / d utility
    correction = None  # in utility: the effects, and what the regression of the counts adds
    spread = 0.0  # 1 / k
    for turn in range(MOST_ROUNDS):
        try:
            delta = family.over(expected / table.consumers).mean_utility(params)
        except BundleRegError:
            break
        # M: the count at which xi would be zero, if the other products' counts stayed as they are.
        log_mean = np.log(expected[rows]) + (explained - delta)[rows] * rate
        if correction is None:
            in_utility = log_mean / rate
            correction = in_utility - absorber.remove(in_utility[:, None].copy())[:, 0]
        log_mean -= correction * rate
        centre = log_mean.mean()
        uncorrected = np.exp(np.clip(log_mean - centre, -LARGEST_LOG, LARGEST_LOG))
        mean = uncorrected.copy()
        fit_totals(mean, targets, effects)
        if not turn:
            z = design.z[rows]
            predictors: Floats = np.column_stack([design.x[rows], np.nan_to_num(z), np.any(np.isnan(z), axis=1)])
            mean = fit_counts(targets, mean, predictors, effects)[0]
        correction = correction + (centre + np.log(uncorrected / mean)) / rate

        spread = dispersion(count[rows], mean)
        given_count = count.copy()
        given_count[rows] = mean * (1 + spread * count[rows]) / (1 + spread * mean)
        if is_unsold_and_unexplained.any():
            like_other_unsold = typical(given_count[rows][count[rows] == 0])
            given_count[is_unsold_and_unexplained] = min(like_other_unsold, HALF_A_SALE)
        if is_exact:
            given_count = np.where(count > 0, count, given_count)

        move = np.log(np.maximum(given_count, SMALLEST_COUNT) / expected)
        # A product that is much of its nest moves its own M, so stronger nesting takes shorter steps.
        damping = np.clip((1 + own_weight) / 2, 0, 1) ** 2
        expected = _leaving_an_outside_good(expected * np.exp(damping * move), count, sample, family)
        if np.sqrt(np.mean(move**2)) < LAST_MOVE or (own_weight == 1).all():
            break
    shape = None if is_exact or spread <= 0 else count + 1 / spread
    return expected / table.consumers, shape


def _leaving_an_outside_good(expected: Floats, count: Floats, sample: Sample, family: Family) -> Floats:
    """The expected counts, with their rises cut so that no more than half of the outside good goes to the products."""
    submarkets = sample.table.submarkets.groups
    outside_count = family.outside_share() * sample.table.consumers[submarkets.first]
    added = submarkets.sum(np.maximum(expected - count, 0))
    removed = submarkets.sum(np.maximum(count - expected, 0))
    allowed = outside_count / 2 + removed
    kept_part = (allowed / np.maximum(added, allowed))[submarkets.codes]
    return np.where(expected > count, count + kept_part * (expected - count), expected)
