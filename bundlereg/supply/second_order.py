"""Whether prices that meet the first-order conditions are a local maximum of each firm's profit.

The full test takes one evaluation of demand per good, so it runs only in markets that fail a screen of one evaluation:
when all prices rise a little, every firm should want to bring its own back down.
"""

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.supply.game import Game, Position, some_markets

_NUDGE = 1e-5
#: In a larger market the test covers this many goods: those that did worst in the screen.
MOST_TESTED = 200


def nudges(game: Game, at: Position, utility: float = _NUDGE) -> Floats:
    """The rise in each free price that costs its buyers this much `utility`."""
    return np.where(game.free, utility / at.sensitivity, 0)


def is_maximum(game: Game, at: Position) -> Mask:
    nudge = nudges(game, at)
    drift = np.where(game.free, (game.at(at.prices + nudge, at.start).step - at.step) / nudge, -np.inf)
    passed = np.all(drift < 0, axis=1)
    if (doubtful := np.flatnonzero(~passed)).size:
        passed[doubtful] = _is_concave(
            game.take(doubtful), some_markets(at, doubtful), nudge[doubtful], drift[doubtful]
        )
    return passed


def _is_concave(game: Game, at: Position, nudge: Floats, drift: Floats) -> Mask:
    tested = np.argsort(-drift, axis=1)[:, :MOST_TESTED]
    lines = np.arange(len(drift))[:, None]
    free = game.free[lines, tested]
    firm = game.ownership.firm[lines, tested]
    hessian = np.empty((*tested.shape, tested.shape[1]))
    moves = game.conditions(at.prices, game.demand.respond(at.prices, at.start if at.start.size else None)).moves
    for k, good in enumerate(tested.T):
        move = nudge * (np.arange(nudge.shape[1]) == good[:, None])
        move = move if moves is None else (moves @ move[:, :, None])[:, :, 0]
        change = game.at(at.prices + move, at.start).marginal_profit - at.marginal_profit
        # Dividing each row by its quantity keeps the signs of the eigenvalues, and the digits of small goods.
        hessian[:, :, k] = (change / at.exposure / _NUDGE)[lines, tested]
    hessian = np.where(free[:, :, None] & free[:, None, :] & (firm[:, :, None] == firm[:, None, :]), hessian, 0)
    defined = np.isfinite(hessian).all(axis=(1, 2))
    return defined & (np.linalg.eigvals(np.nan_to_num(hessian)).real.max(axis=1) < 1e-3)
