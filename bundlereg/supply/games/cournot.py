"""Firms set quantities, and the free prices clear the market. A held price stays, and its quantity adjusts.

Let J = dq/dp. When the seller of good j changes its quantity and all other chosen quantities stay, prices move along
column j of J^(-1). We scale that column by J_jj, so that q_j changes as it would if p_j alone rose by one:

    D = J^(-1) diag(J).

With margins m, weights O on each other's profit, and n = 1 / (1 + tax rate), the marginal profit of good j is

    F_j = sum over k of O_jk [n_k q_k D_kj + m_k (J D)_kj].

Where all prices are free and untaxed, J D is diagonal, and F = 0 gives the usual margins,

    m_j = -sum over k of O_jk q_k dp_k/dq_j.

Where J has a low rank, D has a closed form. Otherwise `Deviations` solves one linear system for each firm.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.demand import wide
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Jacobian
from bundlereg.demand.low_rank import HasLowRank, LowRankJacobian
from bundlereg.demand.sparse import HasSparse, SparseJacobian, sparse_diagonal
from bundlereg.supply.games.interface import Conditions, MarketState
from bundlereg.supply.ties import BatchTies

#: A larger entry of D is taken to come from a singular J. Goods that are only bought together make it singular: they
#: have no quantities of their own to set.
LARGEST_DEVIATION = 1e9
#: In a wide market, solving by products for each firm is faster than inverting J from about so many goods a firm.
_GOODS_PER_FIRM = 25
#: Woodbury's identity, where it applies, is faster still up to about so many ranks a firm.
_RANKS_PER_FIRM = 20


def conditions(state: MarketState) -> Conditions:
    """The marginal profit F, and the step that it calls for."""
    jacobian = state.response.jacobian
    if isinstance(jacobian, HasLowRank):
        return _in_closed_form(state, *_deviations_by_nests(jacobian.low_rank, state.free))
    jacobian = _with_transpose(jacobian, state)
    if isinstance(jacobian, SparseJacobian) and _has_cheap_inverse(jacobian, state):
        return _in_closed_form(state, *_deviations_by_ranks(jacobian, state.free))
    return _by_firms(state, jacobian)


def _step(own_slope: Floats, net_of_tax: Floats, marginal_profit: Floats, chosen: Mask) -> Floats:
    """The slope of F_j in the good's own margin is J_jj."""
    return -marginal_profit * chosen / (own_slope * net_of_tax)


def _by_firms(state: MarketState, jacobian: SparseJacobian | DenseJacobian) -> Conditions:
    """F_j = sum over k of D_kj G_kf, where G_kf is the derivative in price k of the objective of j's seller f."""
    response = state.response
    ownership = state.ownership
    gradient = ownership.by_firm(state.net_of_tax * response.quantities)  # G
    gradient += jacobian.transposed.times(ownership.by_firm(state.margins))
    if response.surcharge_slopes is not None:
        gradient += _with_transpose(response.surcharge_slopes, state).transposed.times(
            ownership.by_firm(state.net_of_tax)
        )

    deviations = Deviations(jacobian, state.free, state.ties)
    return Conditions(
        marginal_profit=ownership.at_own_firm(deviations.transposed_times(gradient)),
        step=partial(_step, deviations.own_slope, state.net_of_tax),
        deviations=deviations.times,
    )


def _with_transpose(jacobian: Jacobian, state: MarketState) -> SparseJacobian | DenseJacobian:
    """The sparse form in a wide market, and for ties, which need it. Otherwise a square matrix is the faster."""
    if isinstance(jacobian, HasSparse) and (wide.is_wide(state.free.shape[1]) or state.ties is not None):
        return jacobian.sparse
    return DenseJacobian(jacobian.dense())


class Deviations:
    """Products with D and with D', whose arguments are by market, good and column.

    With ties, J is T'JT among the prices that are set, and all prices follow by T.
    """

    def __init__(self, jacobian: SparseJacobian | DenseJacobian, free: Mask, ties: BatchTies | None) -> None:
        self._jacobian = jacobian if ties is None else ties.tied(jacobian)
        self._free = free
        self._ties = ties
        #: J_jj, and one where the price is not free.
        self.own_slope = np.where(free, self._jacobian.diagonal(), 1)

    def times(self, changes: Floats) -> Floats:
        quantities = self.own_slope[:, :, None] * changes
        prices = self._solved_by_products(self._jacobian, quantities)
        if prices is None:
            prices = self._scaled_inverse.mT @ quantities / self.own_slope[:, :, None]
        return prices if self._ties is None else self._ties.times(prices)

    def transposed_times(self, slopes: Floats) -> Floats:
        if self._ties is not None:
            slopes = self._ties.transposed_times(slopes)
        solved = self._solved_by_products(self._jacobian.transposed, slopes)
        if solved is None:
            solved = self._scaled_inverse @ (slopes / self.own_slope[:, :, None])
        return self.own_slope[:, :, None] * solved

    def _solved_by_products(self, jacobian: Jacobian, right: Floats) -> Floats | None:
        """The inverse of `jacobian` times `right`, or None where the square matrix is faster or may be singular."""
        _, goods, columns = right.shape
        if isinstance(jacobian, DenseJacobian) or not wide.is_wide(goods) or _GOODS_PER_FIRM * columns > goods:
            return None
        # A singular J has solutions for some right sides, but not for one more that follows no pattern.
        patternless = self.own_slope * np.cos(np.arange(goods) ** 2)
        solved = wide.solve(jacobian.times, self.own_slope, np.dstack([right, patternless]), self._free)
        return None if solved is None else solved[:, :, :-1]

    @cached_property
    def _scaled_inverse(self) -> Floats:
        """The inverse of diag(J)^(-1) J' among the free prices. In this form it keeps the digits of tiny goods."""
        free = self._free
        transposed = self._jacobian.dense().mT
        scaled = np.where(free[:, :, None] & free[:, None, :], transposed / self.own_slope[:, :, None], 0)
        diagonal_of(scaled)[:] = 1
        inverse = solve_each(scaled, np.eye(free.shape[1]) * free[:, None, :])
        inverse[np.abs(inverse).max(axis=(1, 2)) > LARGEST_DEVIATION] = np.nan
        return inverse


def _in_closed_form(state: MarketState, own_slope: Floats, prices: Jacobian, quantities: Jacobian) -> Conditions:
    """F from D and J D, which are `prices` and `quantities`. Its work does not grow with the number of firms."""
    from_prices = prices.internalised(state.ownership).times(state.net_of_tax * state.response.quantities)
    from_quantities = quantities.internalised(state.ownership).times(state.margins)
    is_singular = np.abs(prices.diagonal()).max(axis=1, keepdims=True) > LARGEST_DEVIATION
    return Conditions(
        marginal_profit=np.where(is_singular, np.nan, from_prices + from_quantities),
        step=partial(_step, own_slope, state.net_of_tax),
        deviations=prices.times,
    )


def _deviations_by_nests(jacobian: LowRankJacobian, free: Mask) -> tuple[Floats, Jacobian, Jacobian]:
    """diag(J), D and J D, which have the low rank of J. Nested demand has no ties and no surcharges.

    Among the free goods J D is diag(J). Where the price of k is held, multiplying out `LowRankJacobian.inverse` gives

        (J D)_kj = -row_scale_k (U L U')_kj column_scale_j J_jj / direct_j.
    """
    own_slope = np.where(free, jacobian.diagonal(), 1)
    inverse = jacobian.inverse(free)
    prices = replace(inverse, direct=inverse.direct * own_slope, column_scale=inverse.column_scale * own_slope)
    quantities = replace(prices, direct=own_slope * free, row_scale=jacobian.row_scale * ~free)
    return own_slope, prices, quantities


def _has_cheap_inverse(jacobian: SparseJacobian, state: MarketState) -> bool:
    """Whether `_deviations_by_ranks` applies, and is the fastest way."""
    _, goods, rank = jacobian.left.shape
    if state.ties is not None or state.response.surcharge_slopes is not None:
        return False
    return rank < min(goods, _RANKS_PER_FIRM * state.ownership.firm_count) and jacobian.links_no_goods


def _deviations_by_ranks(jacobian: SparseJacobian, free: Mask) -> tuple[Floats, Jacobian, Jacobian]:
    """The same where J = diag(d) - L R'. With W = diag(1 / d) for the free goods and zero for the others,

        J^(-1) = W + W L C,    C = (I - R' W L)^(-1) R' W.

    Where the price of k is held, row k of J D is that of -L C diag(J).
    """
    own_slope = np.where(free, jacobian.diagonal(), 1)
    direct = jacobian.links.diagonal().reshape(free.shape)
    weight = np.divide(1, direct, where=free, out=np.zeros(free.shape))  # W
    weighted_left = weight[:, :, None] * jacobian.left
    by_ranks = np.eye(weighted_left.shape[2]) - jacobian.right.mT @ weighted_left
    right = solve_each(by_ranks, jacobian.right.mT * (weight * own_slope)[:, None, :]).mT  # (C diag(J))'
    prices = SparseJacobian(sparse_diagonal(weight * own_slope), left=-weighted_left, right=right)
    quantities = SparseJacobian(sparse_diagonal(own_slope * free), left=jacobian.left * ~free[:, :, None], right=right)
    return own_slope, prices, quantities
