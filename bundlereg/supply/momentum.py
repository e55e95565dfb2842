"""A new start for a market in which the fixed point has stalled.

Where profit is not concave, the fixed point can stop at a saddle, or where the conditions almost hold. To get past such
a place, prices move with momentum for a while, whether or not the residual falls:

    velocity <- MOMENTUM * velocity + step_size * residual,    p <- p + velocity.

Velocity and residual are in utility, as in `safeguards.py`. This use of momentum is ours, and its constants are
conventional choices. They affect only where the next search begins.
"""

import numpy as np

from bundlereg.supply import safeguards
from bundlereg.supply.game import Game, PriceCandidate

#: The moves before the fixed point is tried again: as many as a search may take.
ROUNDS = 120
#: The part of its velocity that a market keeps, unless the residual points against it.
MOMENTUM = 0.95
#: The most utility by which one move changes a price.
LARGEST_VELOCITY = 1.0
#: The step size starts well short of the plain step, whose size is one.
FIRST_STEP_SIZE = 0.3
#: It grows slowly towards one while the residual keeps its direction.
STEP_SIZE_GROWTH = 1.05
#: It falls fast when the residual turns round, which is a sign of oscillation.
STEP_SIZE_CUT = 0.5


def move_with_momentum(game: Game, candidate: PriceCandidate) -> PriceCandidate:
    """The candidate after `ROUNDS` moves. A move to where demand is not defined is taken back."""
    scale = safeguards.utility_scale(game, candidate)
    residual = safeguards.damped_residual(candidate, scale)
    velocity = np.zeros(residual.shape)
    step_size = np.full(len(residual), FIRST_STEP_SIZE)
    for _ in range(ROUNDS):
        follows_residual = np.sum(velocity * residual, axis=1) > 0
        velocity[~follows_residual] = 0
        velocity = MOMENTUM * velocity + step_size[:, None] * residual
        excess_speed = np.abs(velocity).max(axis=1) / LARGEST_VELOCITY
        velocity /= np.maximum(1, excess_speed)[:, None]

        trial = game.evaluate(candidate.prices + velocity / scale, nearby=candidate)
        is_defined = np.isfinite(trial.largest_residual)
        candidate = trial.where(is_defined, otherwise=candidate)
        velocity[~is_defined] = 0

        new_residual = safeguards.damped_residual(candidate, scale)
        keeps_direction = is_defined & (np.sum(new_residual * residual, axis=1) > 0)
        grown = np.minimum(1, STEP_SIZE_GROWTH * step_size)
        step_size = np.where(keeps_direction, grown, STEP_SIZE_CUT * step_size)
        residual = new_residual
    return candidate
