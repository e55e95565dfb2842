"""The range of a counterfactual's headline effects over the Anderson-Rubin set of parameters: `draws="weak"`.

    lower end = min of effect(b),    upper end = max of effect(b),    over the b with AR(b) <= critical value.

Each b needs a new equilibrium, so only a few are tried: points on the set's edge, and the estimate if the set holds it.
The points lie on rays from the statistic's minimum, in the directions in which each effect grows fastest and in some
random ones. Where a ray has no end, or demand stops being defined on it, the effects are followed to their limit.
Parameters are given as offsets from the estimate, in about standard errors (see `numerics/sampling/anderson_rubin.py`).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import (
    BundleRegError,
    ConvergenceError,
    ConvergenceWarning,
    IdentificationError,
    IdentificationWarning,
)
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
#: The place where demand stops being defined is bracketed to this part of its distance, in at most so many halvings.
_BRACKET = 1e-3
_MOST_HALVINGS = 24
#: An effect's limit is judged at three points, each so many times nearer to it than the last. The steps of a smooth
#: effect shrink by that factor.
_NEARER = 8
#: An effect has no limit if its last step is over this part of the one before. That of a logarithm is the whole.
_UNSHRUNK = 0.75
#: The last step must also be over this part of the effect's size. A smaller one is a turning point, or solver error.
_UNMOVED = 0.01


@dataclass
class _Effects:
    """All the changes and then all the percentages, as a function of the offset."""

    sets: WeakSets
    replay: Replay
    #: Why the last offset without effects had none.
    failure: BundleRegError | None = None
    #: Whether some ray was cut short, and whether that was for want of an equilibrium, with effects that had a limit.
    was_cut: bool = False
    lost_equilibrium: bool = False

    def at(self, offset: Floats) -> Floats | None:
        """None if demand is not defined there, or has no equilibrium."""
        try:
            outcome = self.replay.outcome(self.sets.drawn(self.sets.of_endogenous.params(offset)))
            headline = self.replay.headline(outcome)
        except BundleRegError as error:
            self.failure = error
            return None
        return np.concatenate([headline["change"], headline["percent"]])

    def towards(self, end: Floats, origin: Floats, at_origin: Floats) -> list[Floats]:
        """Effects on the way from an `origin` in the set to an `end` that is `_FAR` or has none, and their limit."""

        def along(part: float) -> Floats | None:
            offset = origin + part * (end - origin)
            return self.at(offset) if self.sets.of_endogenous.accepts(offset, ALPHA) else None  # it may have a hole

        self.failure = None
        last = along(1)
        factors = np.array([_NEARER, _NEARER**2])
        if last is None:
            self.was_cut = True
            inside, outside, last = _last_with_effects(along, at_origin)
            earlier = np.maximum(outside - factors * (outside - inside), 0)
        else:
            earlier = 1 / factors
        is_unsolved = isinstance(self.failure, ConvergenceError)

        near, far = (at_origin if found is None else found for found in map(along, earlier))
        step = last - near
        size = np.maximum(np.abs(last), np.abs(at_origin))
        has_no_limit = (np.abs(step) > _UNSHRUNK * np.abs(near - far)) & (np.abs(step) > _UNMOVED * size)
        self.lost_equilibrium |= is_unsolved and not has_no_limit.any()
        return [far, near, np.where(has_no_limit, np.copysign(np.inf, step), last)]


def _last_with_effects(along: Callable[[float], Floats | None], at_origin: Floats) -> tuple[float, float, Floats]:
    """Two parts of the way between which the effects end, by bisection, and the effects at the first of them."""
    inside = 0.0
    outside = 1.0
    last = at_origin
    for _ in range(_MOST_HALVINGS):
        middle = (inside + outside) / 2
        found = along(middle)
        if found is None:
            outside = middle
        else:
            inside = middle
            last = found
        if outside - inside < _BRACKET * outside:
            break
    return inside, outside, last


def effect_ranges(sets: WeakSets, replay: Replay, reps: int, seed: int, notes: Notes) -> OverSet:
    """The least and the greatest `change` and `percent` of each effect. `reps` directions are random."""
    if sets.is_empty(ALPHA):
        raise IdentificationError(EMPTY)
    statistic = sets.of_endogenous
    _, start = statistic.minimum()
    effects = _Effects(sets, replay)
    estimate = np.zeros(len(start))
    estimated = effects.at(estimate)
    if estimated is None or not len(start):
        raise IdentificationError(
            "`draws='weak'` needs endogenous terms, and demand that is defined round the estimate."
        )

    # The set may lie far from the estimate, so the search sets out from its own centre if demand is defined there.
    at_start = effects.at(start)
    gradients = _gradients(effects, estimate, estimated) if at_start is None else _gradients(effects, start, at_start)
    directions = _directions(statistic, start, gradients, reps, seed)
    distances = distances_to_edge(statistic, start, directions, ALPHA)
    edges = start + np.minimum(distances, _FAR)[:, None] * directions
    on_edges = [effects.at(edge) if np.isfinite(distance) else None for edge, distance in zip(edges, distances)]

    tried = [(start, at_start), (estimate, estimated if statistic.accepts(estimate, ALPHA) else None)]
    solved = [(offset, found) for offset, found in [*tried, *zip(edges, on_edges)] if found is not None]
    if not solved:
        raise IdentificationError(
            "Demand is not defined in the set that is valid under weak instruments, so the data reject the model or "
            "an instrument. `conf_int(kind='weak')` shows the set."
        )
    candidates = [found for _, found in solved]
    for edge, on_edge in zip(edges, on_edges):
        if on_edge is None:
            candidates += effects.towards(edge, *solved[0])
    ends = np.array([np.min(candidates, axis=0), np.max(candidates, axis=0)])

    if np.isfinite(distances).all():
        sets.review(ALPHA, notes)
    if effects.lost_equilibrium:
        notes.warn(
            "failed-draws",
            "No equilibrium was found in a part of the set of parameters, so the ranges may be too narrow.",
            ConvergenceWarning,
        )
    if effects.was_cut:
        notes.add("The ranges cover only those parameters of the set at which demand is defined.")
    if np.isinf(ends).any():
        notes.warn(
            "unbounded-effects",
            "Some effects are unbounded: the instruments do not rule out parameters at which demand is flat or not "
            "defined.",
            IdentificationWarning,
        )
    if not sets.linearisation.exact:
        notes.add("The set of parameters rests on a linear approximation of the moments.")
    answers = [dict(zip(["change", "percent"], np.split(end, 2))) for end in ends]
    return OverSet(answers=answers, method="over the parameter set that is valid under weak instruments")


def _gradients(effects: _Effects, offset: Floats, found: Floats) -> Floats:
    """The gradients of the effects `found` at an offset, up to a factor, as effects by parameters. Zero if unknown."""
    differences = np.zeros((len(found), len(offset)))
    for k, unit in enumerate(np.eye(len(offset))):
        moved = effects.at(offset + _DIFFERENCE * unit)
        if moved is not None:
            differences[:, k] = moved - found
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
