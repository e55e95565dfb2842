"""A rough negative binomial regression of counts, with effects, for weights and forecasts."""

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear.absorb import Absorber

_MOST_STEPS = 60
_MOST_SWEEPS = 500


def fit_totals(values: Floats, targets: Floats, effects: list[Groups], rate: Floats | None = None) -> Floats:
    """Proportional fitting: the sum of effects f at which values * exp(-rate * f) has the targets' total in each level.

    It changes `values` to that. A level in which either total is zero is left alone.
    """
    total = np.zeros(len(values))
    wanted = [effect.sum(targets) for effect in effects]
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for effect, target in zip(effects, wanted):
            found = effect.sum(values)
            alive = (found > 0) & (target > 0)
            move = np.log(np.where(alive, found, 1) / np.where(alive, target, 1))
            largest = max(largest, np.abs(move).max())
            if rate is None:
                values *= np.exp(-move)[effect.codes]
            else:
                move *= found / np.where(alive, effect.sum(values * rate), 1)
                values *= np.exp(-move[effect.codes] * rate)
            total += move[effect.codes]
        if not largest > 1e-11 or (len(effects) == 1 and rate is None):
            break
    return total


def dispersion(count: Floats, mean: Floats) -> float:
    """The variance of counts' means round `mean`, relative to its square: 1 / k of the negative binomial."""
    return max(float(np.sum((count - mean) ** 2 - count) / np.sum(mean**2)), 0.0)


def fit_counts(count: Floats, mean: Floats, z: Floats, effects: list[Groups]) -> tuple[Floats, float]:
    """A negative binomial regression's means and dispersion. It multiplies `mean` by exp(z b) and by effects.

    It serves for weights and forecasts, which need only be near the best, so it stops early.
    """
    spread = 1.0
    absorber = Absorber(effects)
    for turn in range(_MOST_STEPS):
        damped = 1 / (1 + spread * mean)
        fit_totals(pulled := mean * damped, count * damped, effects)
        mean = pulled / damped
        spread = dispersion(count, mean) if turn else spread
        weights = mean / (1 + spread * mean)
        net = absorber.weighted(weights).remove(np.array(z, order="F"))
        scale = np.sqrt(np.maximum(weights @ net**2, 1e-300))
        gram = (net.T * weights) @ net / np.outer(scale, scale)
        score = net.T @ ((count - mean) / (1 + spread * mean))
        move = net @ (np.linalg.lstsq(gram, score / scale, rcond=1e-10)[0] / scale)
        length = np.sqrt(weights @ move**2 / weights.sum())
        if turn and length < 0.02:
            break
        mean = mean * np.exp(np.clip(move / max(length, 1), -5, 5))
    return mean, spread


def precisions(count: Floats, exposure: Floats, z: Floats, absorber: Absorber, alive: Mask) -> Floats:
    """Each row's weight: the inverse of u's variance, from a regression of the counts on the instruments `z`.

    Equal weights would let the rows that hardly sell swamp the others, and the estimated effects bias the estimate.
    With these, each row pulls its own effects equally, so that bias cancels to first order.
    """
    effects = list(absorber.effects) or [Groups(np.zeros(len(count), np.intp), 1)]
    mean, spread = fit_counts(count, exposure * alive, z, effects)
    weights = mean / (1 + spread * mean)
    return weights / weights[alive].mean()
