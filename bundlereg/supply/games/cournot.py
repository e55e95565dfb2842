"""Firms set quantities, and the free prices clear the market. A held price stays, and its quantity adjusts.

Let J = dq/dp. When the seller of good j changes its quantity and all other chosen quantities stay, prices move along
column j of J^(-1). We scale that column by J_jj, so that q_j changes as it would if p_j alone rose by one:

    D = J^(-1) diag(J).

With margins m, weights O on each other's profit, and n = 1 / (1 + tax rate), the marginal profit of good j is

    F_j = sum over k of O_jk [n_k q_k D_kj + m_k (J D)_kj].

Where all prices are free and untaxed, J D is diagonal, and F = 0 gives the usual margins,

    m_j = -sum over k of O_jk q_k dp_k/dq_j.
"""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Jacobian
from bundlereg.demand.low_rank import HasLowRank, LowRankJacobian
from bundlereg.supply.games.interface import Conditions, MarketState

#: A larger entry of D is taken to come from a singular J. Goods that are only bought together make it singular: they
#: have no quantities of their own to set.
LARGEST_DEVIATION = 1e9


@dataclass(frozen=True)
class Deviations:
    """What moves when the seller of good j changes its quantity, in column j."""

    #: J_jj, and one where the price is not free.
    own_slope: Floats
    #: D
    prices: Jacobian
    #: J D
    quantities: Jacobian


def conditions(state: MarketState) -> Conditions:
    """The marginal profit F. Its slope in the good's own margin is J_jj, which gives the step."""
    response = state.response
    net_of_tax = state.net_of_tax
    if isinstance(response.jacobian, HasLowRank) and state.ties is None:
        deviations = _low_rank_deviations(response.jacobian.low_rank, state.free)
    else:
        deviations = _dense_deviations(response.jacobian.dense(), state.free, state.ties)

    from_prices = deviations.prices.internalised(state.ownership).times(net_of_tax * response.quantities)
    from_quantities = deviations.quantities.internalised(state.ownership).times(state.margins)
    marginal_profit = from_prices + from_quantities
    if response.surcharge_slopes is not None:
        surcharges = DenseJacobian(response.surcharge_slopes.times(deviations.prices.dense()))
        marginal_profit += surcharges.internalised(state.ownership).times(net_of_tax)

    def step(residual: Floats, chosen: Mask) -> Floats:
        return -residual * chosen / (deviations.own_slope * net_of_tax)

    return Conditions(marginal_profit=marginal_profit, step=step, deviations=deviations.prices)


def _low_rank_deviations(jacobian: LowRankJacobian, free: Mask) -> Deviations:
    """D and J D, which have the low rank of J.

    Among the free goods J D is diag(J). Where the price of k is held, multiplying out `LowRankJacobian.inverse` gives

        (J D)_kj = -row_scale_k (U L U')_kj column_scale_j J_jj / direct_j.
    """
    own_slope = np.where(free, jacobian.diagonal(), 1)
    inverse = jacobian.inverse(free)
    prices = replace(inverse, direct=inverse.direct * own_slope, column_scale=inverse.column_scale * own_slope)
    prices.core[np.abs(prices.diagonal()).max(axis=1) > LARGEST_DEVIATION] = np.nan
    quantities = replace(prices, direct=own_slope * free, row_scale=jacobian.row_scale * ~free)
    return Deviations(own_slope=own_slope, prices=prices, quantities=quantities)


def _dense_deviations(all_slopes: Floats, free: Mask, ties: Floats | None) -> Deviations:
    """D and J D for all goods, from the inverse of J among the prices that are set."""
    jacobian = all_slopes if ties is None else ties.mT @ all_slopes @ ties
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
    return Deviations(own_slope, prices=DenseJacobian(deviations), quantities=DenseJacobian(all_slopes @ deviations))
