"""An approximate negative binomial regression of counts, with effects. It gives weights and forecasts.

A count is Poisson round a mean that is itself gamma round M, so that

    E[count] = M,    Var[count] = M + dispersion * M^2.

The regression solves sum of z * (count - M) / (1 + dispersion * M) = 0, for each regressor and effect z.
"""

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear.absorb import Absorber

#: Ample numbers of Fisher scoring steps, and of sweeps over the effects.
MOST_STEPS = 60
MOST_SWEEPS = 500
#: Sweeps stop when no level's total is off by more than this part, since the count moments need exact effects.
SWEEP_TOLERANCE = 1e-11
#: Scoring stops when a step would move a typical mean by under 2%. Weights and forecasts need no more.
LAST_STEP = 0.02
#: No step moves one row's log mean by more than this, so that an outlier in z cannot overflow.
LONGEST_MOVE = 5
#: Directions of the regressors with less than this part of the largest variance are collinear.
COLLINEAR = 1e-10


def fit_totals(values: Floats, targets: Floats, effects: list[Groups], rate: Floats | None = None) -> Floats:
    """Proportional fitting: the sum of effects f at which values * exp(-rate * f) has the targets' total in each level.

    It changes `values` to that. A level in which either total is zero is left alone.
    """
    sum_of_effects = np.zeros(len(values))
    target_totals = [effect.sum(targets) for effect in effects]
    for _ in range(MOST_SWEEPS):
        largest_move = 0.0
        for effect, target in zip(effects, target_totals):
            total = effect.sum(values)
            can_match = (total > 0) & (target > 0)
            move = np.log(np.where(can_match, total, 1) / np.where(can_match, target, 1))
            largest_move = max(largest_move, np.abs(move).max())
            if rate is None:
                values *= np.exp(-move)[effect.codes]
            else:
                # Newton's step: the log total falls with the effect at the level's mean rate.
                move *= total / np.where(can_match, effect.sum(values * rate), 1)
                values *= np.exp(-move[effect.codes] * rate)
            sum_of_effects += move[effect.codes]
        is_exact = len(effects) == 1 and rate is None
        if is_exact or not largest_move > SWEEP_TOLERANCE:
            break
    return sum_of_effects


def dispersion(count: Floats, mean: Floats) -> float:
    """By the method of moments, since E[(count - M)^2 - count] = dispersion * M^2."""
    return max(float(np.sum((count - mean) ** 2 - count) / np.sum(mean**2)), 0.0)


def fit_counts(count: Floats, mean: Floats, z: Floats, effects: list[Groups]) -> tuple[Floats, float]:
    """The regression's means and dispersion. It multiplies the given `mean` by exp(z b) and by effects."""
    spread = 1.0  # the dispersion, which the first means are too poor to estimate
    absorber = Absorber(effects)
    for turn in range(MOST_STEPS):
        # The effects, at given b.
        discount = 1 / (1 + spread * mean)
        discounted_mean = mean * discount
        fit_totals(discounted_mean, count * discount, effects)
        mean = discounted_mean / discount
        if turn:
            spread = dispersion(count, mean)

        # One step of Fisher scoring in b, net of the effects.
        weights = mean / (1 + spread * mean)
        net_z = absorber.weighted(weights).remove(np.array(z, order="F"))
        scale = np.sqrt(np.maximum(weights @ net_z**2, np.finfo(float).tiny))
        information = (net_z.T * weights) @ net_z / np.outer(scale, scale)
        score = net_z.T @ ((count - mean) / (1 + spread * mean))
        step = np.linalg.lstsq(information, score / scale, rcond=COLLINEAR)[0] / scale
        move = net_z @ step
        typical_move = np.sqrt(weights @ move**2 / weights.sum())
        if turn and typical_move < LAST_STEP:
            break
        mean = mean * np.exp(np.clip(move / max(typical_move, 1), -LONGEST_MOVE, LONGEST_MOVE))
    return mean, spread


def precisions(count: Floats, exposure: Floats, z: Floats, absorber: Absorber, informative: Mask) -> Floats:
    """Each row's weight in the count moments: M / (1 + dispersion * M), the inverse of the variance of count / M.

    Equal weights would let the rows that hardly sell swamp the others, and the estimated effects bias the estimate.
    With these, each row has the same influence on its own effects, so that bias cancels to first order.
    """
    effects = list(absorber.effects) or [Groups(np.zeros(len(count), np.intp), 1)]
    mean, spread = fit_counts(count, exposure * informative, z, effects)
    weights = mean / (1 + spread * mean)
    return weights / weights[informative].mean()
