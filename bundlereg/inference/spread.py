"""A question about a fit, and the spread of its answers over other values of all that was estimated."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from typing import Literal

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.economy.economy import Economy
from bundlereg.families.drawn import Drawn
from bundlereg.inference.confidence import ALPHA, critical_value
from bundlereg.notes import silenced
from bundlereg.numerics.sampling.spread import percentiles

#: Arrays of figures, by name.
Answer = dict[str, Floats]
#: Takes some figures from an answer.
Figures = Callable[[Answer], Floats]
#: The one name in the answer of a user's statistic.
VALUES = "values"


@dataclass(frozen=True, kw_only=True)
class Question:
    """Something that is computed from a fit. `at` gives its answer at a draw, and `economy` is at the estimate.

    It `reads` only the parameters that are `named`, or demand in the observed markets, or anything of the fit.
    """

    economy: Economy
    at: Callable[[Drawn], Answer]
    reads: Literal["parameters", "demand", "anything"]
    named: tuple[str, ...] = ()
    #: The figures for which the delta method must hold, and for each an error that is too small to matter.
    headline: Figures = itemgetter(VALUES)
    negligible: Floats | float = 0
    #: The figures whose intervals are compared with the noise in the shares, and by title any lesser ones.
    totals: Figures = itemgetter(VALUES)
    lesser: Mapping[str, Figures] = field(default_factory=dict)

    @cached_property
    def centre(self) -> Answer:
        """The answer at the estimate, reached in the same way as any other."""
        with silenced():
            return self.at(Drawn(self.economy.params))


@dataclass(frozen=True, kw_only=True)
class Spread(ABC):
    """The `answers` at several points. `method` says in words how those were chosen, and `failed` counts lost ones."""

    answers: list[Answer]
    method: str
    failed: int = 0

    @abstractmethod
    def ends(self, figures: Figures) -> Floats:
        """The lower ends of the figures' 95% intervals, and the upper ends, in two rows."""

    @abstractmethod
    def errors(self, figures: Figures) -> Floats:
        """The figures' standard errors."""

    def has(self, name: str) -> bool:
        return name in self.answers[0]

    def values(self, figures: Figures) -> Floats:
        """Points by figures."""
        return np.array([figures(answer) for answer in self.answers])


class OverDraws(Spread):
    """The answers at random draws."""

    def ends(self, figures: Figures) -> Floats:
        return percentiles(self.values(figures), ALPHA)

    def errors(self, figures: Figures) -> Floats:
        return self.values(figures).std(axis=0, ddof=1)


class OverSet(Spread):
    """Each figure's least value over a confidence set of the parameters, and then its greatest."""

    def ends(self, figures: Figures) -> Floats:
        return self.values(figures)

    def errors(self, figures: Figures) -> Floats:
        """Those of normal intervals of the same length."""
        lower, upper = self.values(figures)
        return (upper - lower) / (2 * critical_value(ALPHA))


@dataclass(frozen=True, kw_only=True)
class AlongAxes(Spread):
    """The answer at the estimate, and then a step up and a step down each of some independent axes of its error.

    A whole step is `step` standard errors. `lengths` has, for each axis, the fractions of that which were taken up and
    down. They are one, unless a limit on the parameters came first.

    At t steps along an axis, a figure has moved by about

        slope t + bend t^2,

    which is the parabola through the three points. On an axis that was cut short, it is the line through the two ends.
    """

    step: float
    lengths: Floats

    def ends(self, figures: Figures, steps: float = 1) -> Floats:
        """The least and the greatest values within so many `steps` of the estimate, and within the limits."""
        centre, slope, bend = self.parabolas(figures)
        vertex = np.divide(-slope, 2 * bend, out=np.zeros_like(slope), where=bend != 0)
        moves = np.array([slope * t + bend * t**2 for t in (steps, -steps, np.clip(vertex, -steps, steps))])
        room = np.where(self.lengths < 1, self.lengths / steps, np.inf)
        room_up = room[:, [0]]
        room_down = room[:, [1]]
        fall = _combined(np.maximum(-moves.min(axis=0), 0), np.where(slope > 0, room_down, room_up))
        rise = _combined(np.maximum(moves.max(axis=0), 0), np.where(slope > 0, room_up, room_down))
        return np.array([centre - fall, centre + rise])

    def errors(self, figures: Figures) -> Floats:
        centre, slope, _ = self.parabolas(figures)
        return np.where(np.isfinite(centre), np.linalg.norm(slope, axis=0) / self.step, np.nan)

    def parabolas(self, figures: Figures) -> tuple[Floats, Floats, Floats]:
        """The figures at the estimate, and their slopes and bends by axis and figure."""
        values = self.values(figures)
        centre = values[0]
        with np.errstate(invalid="ignore"):  # a figure that is infinite has no interval
            moved_up = values[1::2] - centre
            moved_down = values[2::2] - centre
        slope = (moved_up - moved_down) / self.lengths.sum(axis=1, keepdims=True)
        is_whole = (self.lengths == 1).all(axis=1, keepdims=True)
        bend = np.where(is_whole, (moved_up + moved_down) / 2, 0)
        return centre, slope, bend


def _combined(moves: Floats, room: Floats) -> Floats:
    """The greatest sum of u_k moves_k over the axes k, where the u_k lie in the unit ball and below their `room`.

    Without limits, u is in proportion to the moves, which then add in quadrature. An axis on which that u would pass
    its limit stops there, and the others share what is left of the ball.
    """
    in_quadrature = np.linalg.norm(moves, axis=0)
    is_stopped = np.divide(moves, in_quadrature, out=np.zeros_like(moves), where=in_quadrature > 0) > room
    stopped_at = np.where(is_stopped, room, 0)
    radius_left = np.sqrt(np.maximum(1 - (stopped_at**2).sum(axis=0), 0))
    of_others = np.linalg.norm(np.where(is_stopped, 0, moves), axis=0)
    return (stopped_at * moves).sum(axis=0) + radius_left * of_others
