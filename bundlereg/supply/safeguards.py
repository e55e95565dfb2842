"""What keeps the fixed point in prices from oscillating or diverging.

These rules are ours. They change the path of the search, and not the conditions that its end must meet. Steps are
measured in utility, so that one rule suits prices in any currency. Arrays have one line per market and one column per
good, and a radius is by market.
"""

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.supply.game import Game, PriceCandidate

#: The most utility by which the first step may move a price. It changes a small logit share by a factor of about 50.
FIRST_RADIUS = 4.0
#: A market whose radius has shrunk to this is stuck: a shorter step is lost in rounding.
SMALLEST_RADIUS = 1e-14
#: After an accepted step the radius is at least this times the step's length. After a rejected one it is that length
#: divided by this. Two is conventional.
RADIUS_FACTOR = 2
#: A step that has not overshot may lengthen the residual by up to this factor, because the residual need not fall all
#: the way to an equilibrium.
TOLERATED_GROWTH = 2


def utility_scale(game: Game, candidate: PriceCandidate) -> Floats:
    """What turns a change in each price into utility."""
    return np.where(game.free, candidate.sensitivity, 1)


def damped_residual(candidate: PriceCandidate, scale: Floats) -> Floats:
    """The residual of the fixed point: the step that the conditions call for, in utility, and damped if it is long.

    The margin that they call for grows exponentially in utility as a firm's share nears one. The inverse hyperbolic
    sine undoes that: it is about x for a short step x, and about ln(2x) for a long one.
    """
    return np.arcsinh(candidate.step * scale)


def within_radius(step: Floats, radius: Floats) -> tuple[Floats, Floats]:
    """The step, shortened so that no price moves by more than the radius, and its largest move by market."""
    length = np.abs(step).max(axis=1)
    if (length <= radius).all():
        return step, length
    shortening = np.minimum(1, radius / length)
    return step * shortening[:, None], np.minimum(length, radius)


def is_acceptable(step: Floats, residual: Floats, new_residual: Floats) -> Mask:
    """Whether to keep each market's step.

    A step has overshot if the new residual points back along it. It is then kept only if the residual has shrunk. Any
    other step is kept unless the residual has grown by `TOLERATED_GROWTH`.
    """
    growth = np.sqrt(np.vecdot(new_residual, new_residual) / np.vecdot(residual, residual))
    overshot = np.vecdot(new_residual, step) < 0
    return growth < np.where(overshot, 1, TOLERATED_GROWTH)


def next_radius(radius: Floats, length: Floats, accepted: Mask) -> Floats:
    """The radius after a step of this length: it may widen if the step was accepted, and narrows if not."""
    widened = np.maximum(radius, RADIUS_FACTOR * length)
    narrowed = length / RADIUS_FACTOR
    return np.where(accepted, widened, narrowed)
