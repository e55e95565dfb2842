"""Anderson-Rubin confidence sets: the parameters that the test in `anderson_rubin.py` does not reject.

    set of b_k = { values of b_k :  min over the other parameters of AR(b)  <=  critical value }

With weak instruments such a set can be unbounded, or have a hole. If the data reject the moments it is empty. So it is
searched for on a grid that reaches infinity: an offset is written tan(angle), with the angle from -pi/2 to pi/2. Each
edge is then found on finer and finer grids.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.numerics.sampling.anderson_rubin import AndersonRubin, offset_of

#: The points of the first grid for one parameter. A piece of the set, or a hole, between two of them can be missed.
_GRID_POINTS = 61
#: Half of them lie within so many standard errors of the centre, where the edges of a well-identified set are.
_GRID_SPREAD = 3
#: An edge is bracketed on a grid of so many points, so many times over. That narrows it by a factor of 16^4 = 65,536.
_EDGE_POINTS = 17
_EDGE_ROUNDS = 4
#: The same for the edge along a ray, which has no first grid: a factor of 40^3 = 64,000.
_RAY_POINTS = 41
_RAY_ROUNDS = 3


@dataclass(frozen=True)
class ConfidenceSet:
    """One parameter's set. Its two `ends` are infinite where it is unbounded, and NaN if it is empty.

    `params_at_ends` has a row of all the parameters for each finite end. `hole` is the widest range between the ends
    that the set leaves out.
    """

    ends: Floats
    params_at_ends: Floats
    hole: tuple[float, float] | None = None


def confidence_set(statistic: AndersonRubin, k: int, alpha: float) -> ConfidenceSet:
    """The set of level 1 - alpha for the k-th tested parameter."""
    test = _ParameterTest(statistic, k, statistic.critical_value(alpha))
    offsets = _GRID_SPREAD * np.tan(np.linspace(-np.pi / 2, np.pi / 2, _GRID_POINTS))
    # The statistic's minimum joins the grid, so that even a very short set is found.
    _, best_offset = statistic.minimum()
    angles = np.sort(np.arctan(np.append(offsets, best_offset[k])))
    is_accepted, _ = test.accepts(angles)
    accepted = np.flatnonzero(is_accepted)

    params_at_ends = np.full((2, len(statistic.centre)), np.nan)
    if not len(accepted):
        return ConfidenceSet(np.full(2, np.nan), params_at_ends)
    ends = np.array([-np.inf, np.inf])
    lowest = accepted[0]
    if lowest > 0:
        ends[0], params_at_ends[0] = test.edge(outside=angles[lowest - 1], inside=angles[lowest])
    highest = accepted[-1]
    if highest < len(angles) - 1:
        ends[1], params_at_ends[1] = test.edge(outside=angles[highest + 1], inside=angles[highest])

    gaps = np.diff(accepted)
    if (gaps == 1).all():
        return ConfidenceSet(ends, params_at_ends)
    before_hole = accepted[gaps.argmax()]
    after_hole = accepted[gaps.argmax() + 1]
    hole_start, _ = test.edge(outside=angles[before_hole + 1], inside=angles[before_hole])
    hole_end, _ = test.edge(outside=angles[after_hole - 1], inside=angles[after_hole])
    return ConfidenceSet(ends, params_at_ends, hole=(hole_start, hole_end))


@dataclass(frozen=True)
class _ParameterTest:
    """The test of the k-th tested parameter's value, with the statistic minimised over the others."""

    statistic: AndersonRubin
    k: int
    critical_value: float

    def accepts(self, angles: Floats) -> tuple[Mask, Floats]:
        """Whether the offset tan(angle) is accepted, for each angle, and the combination a at that minimum."""
        # That offset ties two entries of a together: (a_0, a_k+1) is a multiple of (cos, -sin). The others are free.
        column = self.k + 1
        identity = np.eye(len(self.statistic.column_moments))
        subspaces = np.tile(np.delete(identity, column, axis=1), (len(angles), 1, 1))
        subspaces[:, 0, 0] = np.cos(angles)
        subspaces[:, column, 0] = -np.sin(angles)
        values, a = self.statistic.minimise_within(subspaces)
        return values <= self.critical_value, a

    def edge(self, outside: float, inside: float) -> tuple[float, Floats]:
        """The parameter's value at the edge between a rejected and an accepted angle, and all the parameters there."""
        for _ in range(_EDGE_ROUNDS):
            angles = np.linspace(outside, inside, _EDGE_POINTS)
            is_accepted, a = self.accepts(angles)
            is_accepted[-1] = True  # as it was in the last round, whatever rounding says now
            first_accepted = max(1, int(is_accepted.argmax()))
            outside = angles[first_accepted - 1]
            inside = angles[first_accepted]
        statistic = self.statistic
        offset = np.tan((outside + inside) / 2)
        value = statistic.centre[statistic.tested][self.k] + statistic.scale[self.k] * offset
        return value, statistic.params(offset_of(a[first_accepted]))


def distances_to_edge(statistic: AndersonRubin, start: Floats, directions: Floats, alpha: float) -> Floats:
    """For each row of `directions`, the largest t at which the offset start + t * direction is accepted.

    It is infinite where the set has no end in that direction. `start` must lie in the set.
    """
    critical_value = statistic.critical_value(alpha)

    def accepts(angles: Floats) -> Mask:
        """Whether t = tan(angle) is accepted. `angles` is directions by points."""
        cos = np.cos(angles)[:, :, None]
        sin = np.sin(angles)[:, :, None]
        # This is (1, -offset) times the cosine, which stays finite as t grows.
        a = np.concatenate([cos, -(cos * start + sin * directions[:, None, :])], axis=2)
        values = statistic.evaluate(a.reshape(-1, a.shape[2])).value
        return values.reshape(angles.shape) <= critical_value

    rays = np.arange(len(directions))
    inside = np.zeros(len(directions))
    outside = np.full(len(directions), np.pi / 2)
    is_unbounded = accepts(outside[:, None])[:, 0]
    for _ in range(_RAY_ROUNDS):
        angles = np.linspace(inside, outside, _RAY_POINTS, axis=1)
        last_accepted = _RAY_POINTS - 1 - accepts(angles)[:, ::-1].argmax(axis=1)
        last_accepted = np.minimum(last_accepted, _RAY_POINTS - 2)
        inside = angles[rays, last_accepted]
        outside = angles[rays, last_accepted + 1]
    return np.where(is_unbounded, np.inf, np.tan((inside + outside) / 2))
