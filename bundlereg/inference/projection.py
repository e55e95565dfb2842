"""A counterfactual's headline effects over the parameter set that is valid under weak instruments."""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import BundleRegError, IdentificationError, IdentificationWarning
from bundlereg.inference.weak import EMPTY, WeakSets
from bundlereg.notes import Notes
from bundlereg.policy.intervals import Replay

_ALPHA = 0.05


def effect_ranges(sets: WeakSets, replay: Replay, reps: int, seed: int, notes: Notes) -> dict[str, Floats]:
    """The least and greatest `change` and `percent` of each effect, on two lines.

    They are sought at the set's edge, in the directions in which each effect grows fastest and in `reps` random ones.
    An effect is unbounded on the side towards which it moves where the set, or demand, has no end.
    """
    statistic = sets.statistic(sets.form.centre, sets.form.endogenous)
    least, start = statistic.minimum()
    if least > statistic.critical(_ALPHA):
        raise IdentificationError(EMPTY)

    def at(steps: Floats) -> Floats | None:
        try:
            return np.concatenate(
                list(replay.headline(replay.outcome(sets.drawn(statistic.params(steps[None])[0]))).values())
            )
        except BundleRegError:
            return None

    count = len(start)
    centre = at(0 * start)
    if centre is None or not count:
        raise IdentificationError(
            "`draws='weak'` needs endogenous terms, and demand that is defined round the estimate."
        )
    slopes = np.nan_to_num(
        [centre * 0 if (moved := at(1e-3 * unit)) is None else moved - centre for unit in np.eye(count)]
    )
    curvature = statistic.value(np.append(1, -start)[None])[2][0, 1:, 1:]
    spread = np.linalg.pinv(curvature, hermitian=True)
    random = np.random.default_rng(seed).multivariate_normal(
        np.zeros(count), spread, reps if count > 1 else 1, check_valid="ignore"
    )
    directions = np.vstack([slopes.T @ spread, random])
    directions = directions[directions.any(axis=1)]
    # Effects mostly grow in the same few directions, and one of each will do.
    closeness = directions @ curvature @ directions.T
    closeness = np.abs(closeness) / np.sqrt(np.outer(np.diag(closeness), np.diag(closeness)))
    distinct: list[int] = []
    for k in range(len(directions)):
        distinct += [k] * bool((closeness[k, distinct] < 0.98).all())
    directions = directions[distinct] / np.linalg.norm(directions[distinct], axis=1, keepdims=True)
    directions = np.vstack([directions, -directions])
    found = [centre]
    for direction, reach in zip(directions, statistic.furthest(start, directions, _ALPHA)):
        target = start + min(reach, 1e3) * direction
        edge = at(target)
        if edge is None or np.isinf(reach):
            nearer = (at(target * part) for part in 0.5 ** np.arange(1, 14))
            moves = next((value - centre for value in nearer if value is not None), np.nan * centre)
            edge = np.where(np.abs(moves) > 1e-9 * np.abs(centre), np.copysign(np.inf, moves), centre)
        found.append(edge)
    ends = np.array([np.min(found, axis=0), np.max(found, axis=0)])
    if np.isinf(ends).any():
        notes.warn(
            "unbounded-effects",
            "Some effects are unbounded: the instruments do not rule out parameters at which demand is flat or not "
            "defined.",
            IdentificationWarning,
        )
    if not sets.form.exact:
        notes.add("The set of parameters rests on a linear approximation of the moments.")
    return dict(zip(("change", "percent"), np.split(ends, 2, axis=1)))
