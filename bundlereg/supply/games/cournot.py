"""Firms set quantities, and the free prices clear the market. A held price stays, and its quantity adjusts.

Let J = dq/dp. When the seller of good j changes its quantity and all other chosen quantities stay, prices move along
column j of J^(-1). We scale that column by J_jj, so that q_j changes as it would if p_j alone rose by one:

    D = J^(-1) diag(J).

With margins m, weights O on each other's profit, and n = 1 / (1 + tax rate), the marginal profit of good j is

    F_j = sum over k of O_jk [n_k q_k D_kj + m_k (J D)_kj].

Where all prices are free and untaxed, J D is diagonal, and F = 0 gives the usual margins,

    m_j = -sum over k of O_jk q_k dp_k/dq_j.
"""

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.supply.games.interface import Conditions, MarketState

#: A larger entry of D is taken to come from a singular J. Goods that are only bought together make it singular: they
#: have no quantities of their own to set.
LARGEST_DEVIATION = 1e9


def conditions(state: MarketState) -> Conditions:
    """The marginal profit F. Its slope in the good's own margin is J_jj, which gives the step."""
    response = state.response
    net_of_tax = state.net_of_tax
    jacobian = response.jacobian.dense()
    own_slope, deviations = _deviations(jacobian, state.free, state.ties)

    # By market, good k and deviating good j: the change in the profit from k.
    from_prices = (response.quantities * net_of_tax)[:, :, None] * deviations
    from_quantities = state.margins[:, :, None] * (jacobian @ deviations)
    gains = from_prices + from_quantities
    if response.surcharge_slopes is not None:
        gains += net_of_tax[:, :, None] * response.surcharge_slopes.times(deviations)
    marginal_profit = np.einsum("tjk,tkj->tj", state.ownership.weights(), gains)  # the sum over k of O_jk gains_kj

    def step(residual: Floats, chosen: Mask) -> Floats:
        return -residual * chosen / (own_slope * net_of_tax)

    return Conditions(marginal_profit=marginal_profit, step=step, deviations=deviations)


def _deviations(jacobian: Floats, free: Mask, ties: Floats | None) -> tuple[Floats, Floats]:
    """The diagonal of J among the prices that are set, and the matrix D for all prices."""
    if ties is not None:
        jacobian = ties.mT @ jacobian @ ties
    own_slope = np.where(free, diagonal_of(jacobian), 1)
    both_free = free[:, :, None] & free[:, None, :]
    # D is the inverse of diag(J)^(-1) J. A price that is not free gets a row of the identity, and does not move.
    scaled = np.where(both_free, jacobian / own_slope[:, :, None], 0)
    diagonal_of(scaled)[:] = 1
    free_identity = np.eye(free.shape[1]) * free[:, None, :]
    deviations = solve_each(scaled, free_identity)
    singular = np.abs(deviations).max(axis=(1, 2)) > LARGEST_DEVIATION
    deviations[singular] = np.nan
    if ties is not None:
        deviations = ties @ deviations
    return own_slope, deviations
