"""Firms set quantities, and the free prices clear the market. A held price stays, and its quantity adjusts."""

import numpy as np

from bundlereg.arrays import diagonal_of, solve_each
from bundlereg.supply.games.interface import Conditions, Standing


def conditions(at: Standing) -> Conditions:
    response = at.response
    free = at.free
    net = at.net
    jacobian = response.jacobian.dense()
    between = jacobian if at.ties is None else at.ties.mT @ jacobian @ at.ties
    own = np.where(free, diagonal_of(between), 1)
    scaled = np.where(free[:, :, None] & free[:, None, :], between / own[:, :, None], 0)
    diagonal_of(scaled)[:] = 1
    moves = solve_each(scaled, np.eye(free.shape[1]) * free[:, None, :])
    # Goods that are only bought together have no quantities of their own to set.
    moves[np.abs(moves).max(axis=(1, 2)) > 1e9] = np.nan
    moves = moves if at.ties is None else at.ties @ moves
    gains = (response.quantities * net)[:, :, None] * moves + at.margins[:, :, None] * (jacobian @ moves)
    if response.surcharge_slopes is not None:
        gains += net[:, :, None] * response.surcharge_slopes.times(moves)
    marginal_profit = np.einsum("mjk,mkj->mj", at.ownership.weights(), gains)
    return Conditions(marginal_profit, lambda gap, chosen: -gap * chosen / (own * net), moves)
