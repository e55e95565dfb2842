"""The range of a counterfactual's headline effects over the Anderson-Rubin set of parameters: `draws="weak"`.

    lower end = min of effect(b),    upper end = max of effect(b),    over the b with AR(b) <= critical value.

Each b needs a new equilibrium, so only a few are tried: the estimate, and points on the set's edge. Those lie on rays
from the statistic's minimum, in the directions in which each effect grows fastest and in some random ones. Parameters
are given as offsets from the estimate, in about standard errors (see `numerics/sampling/anderson_rubin.py`).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import BundleRegError, IdentificationError, IdentificationWarning
from bundlereg.inference.confidence import ALPHA
from bundlereg.inference.spread import OverSet
from bundlereg.inference.weak import EMPTY, WeakSets
from bundlereg.notes import Notes
from bundlereg.numerics.sampling.anderson_rubin import AndersonRubin
from bundlereg.numerics.sampling.confidence_set import distances_to_edge
from bundlereg.policy.intervals import Replay

#: The offset of a finite difference: small beside the set, and large beside the price solver's tolerance.
_DIFFERENCE = 1e-3
#: Two directions whose cosine reaches this, about 11 degrees apart, give much the same effects, and one is tried.
_SAME_DIRECTION = 0.98
#: The offset that stands in for infinity, where the set has no edge.
_FAR = 1e3
#: An offset at which demand is not defined is halved up to so many times, which brings `_FAR` down to about 0.1.
_MOST_HALVINGS = 13
#: An effect that changes by less than this fraction has not moved, but for the tolerance to which draws are solved.
_UNMOVED = 1e-4

#: Maps an offset to all the changes and then all the percentages, or to None if it has no equilibrium.
_Effects = Callable[[Floats], Floats | None]


def effect_ranges(sets: WeakSets, replay: Replay, reps: int, seed: int, notes: Notes) -> OverSet:
    """The least and the greatest `change` and `percent` of each effect. `reps` directions are random."""
    linearisation = sets.linearisation
    statistic = sets.statistic(linearisation.centre, linearisation.endogenous)
    least_statistic, start = statistic.minimum()
    if least_statistic > statistic.critical_value(ALPHA):
        raise IdentificationError(EMPTY)

    effects_at = partial(_effects_at, sets, statistic, replay)
    estimated = effects_at(np.zeros(len(start)))
    if estimated is None or not len(start):
        raise IdentificationError(
            "`draws='weak'` needs endogenous terms, and demand that is defined round the estimate."
        )
    gradients = _gradients(effects_at, estimated, len(start))
    directions = _directions(statistic, start, gradients, reps, seed)
    distances = distances_to_edge(statistic, start, directions, ALPHA)

    candidates = [estimated]
    for direction, distance in zip(directions, distances):
        edge = start + min(distance, _FAR) * direction
        on_edge = effects_at(edge)
        if on_edge is None or np.isinf(distance):
            on_edge = _unbounded_towards(edge, effects_at, estimated)
        candidates.append(on_edge)
    ends = np.array([np.min(candidates, axis=0), np.max(candidates, axis=0)])

    if np.isinf(ends).any():
        notes.warn(
            "unbounded-effects",
            "Some effects are unbounded: the instruments do not rule out parameters at which demand is flat or not "
            "defined.",
            IdentificationWarning,
        )
    if not linearisation.exact:
        notes.add("The set of parameters rests on a linear approximation of the moments.")
    answers = [dict(zip(["change", "percent"], np.split(end, 2))) for end in ends]
    return OverSet(answers=answers, method="over the parameter set that is valid under weak instruments")


def _effects_at(sets: WeakSets, statistic: AndersonRubin, replay: Replay, offset: Floats) -> Floats | None:
    try:
        outcome = replay.outcome(sets.drawn(statistic.params(offset)))
        headline = replay.headline(outcome)
    except BundleRegError:
        return None
    return np.concatenate([headline["change"], headline["percent"]])


def _gradients(effects_at: _Effects, estimated: Floats, parameters: int) -> Floats:
    """The effects' gradients at the estimate, up to a common factor, as effects by parameters. Zero where unknown."""
    differences = np.zeros((len(estimated), parameters))
    for k, unit in enumerate(np.eye(parameters)):
        moved = effects_at(_DIFFERENCE * unit)
        if moved is not None:
            differences[:, k] = moved - estimated
    return np.nan_to_num(differences)


def _directions(statistic: AndersonRubin, start: Floats, gradients: Floats, reps: int, seed: int) -> Floats:
    """The directions in which to look from `start`, each of length one and each with its opposite, one to a row.

    Near its minimum the set is an ellipsoid d'H d <= constant, with H the statistic's Hessian. On that, an effect with
    gradient c is greatest in the direction H^-1 c. The random directions have covariance H^-1.
    """
    parameters = len(start)
    a = np.append(1, -start)
    hessian = statistic.evaluate(a[None]).hessian[0, 1:, 1:]
    inverse_hessian = np.linalg.pinv(hessian, hermitian=True)
    steepest = gradients @ inverse_hessian
    random = np.random.default_rng(seed).multivariate_normal(
        mean=np.zeros(parameters), cov=inverse_hessian, size=reps if parameters > 1 else 1, check_valid="ignore"
    )
    candidates = np.vstack([steepest, random])
    distinct = _distinct(candidates[candidates.any(axis=1)], hessian)
    directions = distinct / np.linalg.norm(distinct, axis=1, keepdims=True)
    return np.vstack([directions, -directions])


def _distinct(directions: Floats, hessian: Floats) -> Floats:
    """The directions without near-repeats. Angles are measured after the ellipsoid has been made a sphere."""
    inner_products = directions @ hessian @ directions.T
    squared_lengths = np.diag(inner_products)
    cosines = np.abs(inner_products) / np.sqrt(np.outer(squared_lengths, squared_lengths))
    kept: list[int] = []
    for k in range(len(directions)):
        if (cosines[k, kept] < _SAME_DIRECTION).all():
            kept.append(k)
    return directions[kept]


def _unbounded_towards(offset: Floats, effects_at: _Effects, estimated: Floats) -> Floats:
    """The effects in a direction in which the set has no edge, or in which demand stops being defined before it.

    Each effect is taken to be unbounded on the side to which it moves. That side is read at the farthest of
    offset / 2, offset / 4, ... that has an equilibrium. An effect that does not move keeps its `estimated` value.
    """
    for halvings in range(1, _MOST_HALVINGS + 1):
        effects = effects_at(offset / 2**halvings)
        if effects is not None:
            change = effects - estimated
            has_moved = np.abs(change) > _UNMOVED * np.abs(estimated)
            return np.where(has_moved, np.copysign(np.inf, change), estimated)
    return estimated
