"""The mixed logit's derivatives of shares in prices, and the firms' first-order conditions, without a square matrix.

In the notation of `mixed.py`,

    ds_j / dp_k = [j = k] direct_j - sum over i of weight_i P_ij P_ik a_ik.

With P_ij = odds_ij / D_i, that is a diagonal matrix less a product of two matrices by good and consumer:

    Jacobian = diag(direct) - odds @ sloped_odds',    sloped_odds_ik = odds_ik weight_i a_ik / D_i^2.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each
from bundlereg.data.groups import Groups
from bundlereg.demand import wide
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Internalised, Ownership
from bundlereg.demand.sparse import HasSparse, SparseJacobian, sparse_diagonal

#: With more firms than about this, the column for each firm in `FirmProfits` costs more than sums by firm do.
_FEW_FIRMS = 30


@dataclass(frozen=True)
class MixedJacobian(HasSparse):
    """`odds` is by market, good and consumer. weight_i a_ik / D_i^2 is `column_slopes @ consumer_weights`, of which the
    first is by market, good and term, and the second by market, term and consumer.
    """

    odds: Floats
    column_slopes: Floats
    consumer_weights: Floats
    direct: Floats

    def _sloped_odds(self) -> Floats:
        sloped_odds = self.column_slopes @ self.consumer_weights
        sloped_odds *= self.odds
        return sloped_odds

    def diagonal(self) -> Floats:
        by_term = np.square(self.odds) @ self.consumer_weights.mT
        return self.direct - np.sum(self.column_slopes * by_term, axis=2)

    def times(self, changes: Floats) -> Floats:
        return self.direct[:, :, None] * changes - self.odds @ (self._sloped_odds().mT @ changes)

    @property
    def sparse(self) -> SparseJacobian:
        return SparseJacobian(sparse_diagonal(self.direct), self.odds, self._sloped_odds())

    def dense(self) -> Floats:
        matrix = -(self.odds @ self._sloped_odds().mT)
        diagonal_of(matrix)[:] += self.direct
        return matrix

    def internalised(self, ownership: Ownership) -> Internalised:
        if wide.is_wide(self.direct.shape[1]) and ownership.firm_count > _FEW_FIRMS:
            return self.sparse.internalised(ownership)
        return FirmProfits(self, ownership)


@dataclass(frozen=True)
class FirmProfits:
    """The matrix A[j, k] = O[j, k] ds_k / dp_j of the first-order conditions, where O is the ownership matrix."""

    jacobian: MixedJacobian
    ownership: Ownership

    def times(self, margins: Floats) -> Floats:
        """(A @ margins)_j = direct_j margin_j - sum over i of weight_i a_ij P_ij profit_if,

        where profit_if = sum over k of O[j, k] margin_k P_ik is what the firm f that sells j expects from consumer i.
        """
        jacobian = self.jacobian
        # By market, firm and consumer. The division by D_i is in `consumer_weights`.
        profit = self.ownership.by_firm(margins).mT @ jacobian.odds

        result = jacobian.direct * margins
        for term in range(jacobian.column_slopes.shape[2]):
            weighted_profit = profit * jacobian.consumer_weights[:, term, None, :]
            by_good_and_firm = jacobian.odds @ weighted_profit.mT
            result -= jacobian.column_slopes[:, :, term] * self.ownership.at_own_firm(by_good_and_firm)
        return result

    def solve(self, right: Floats, free: Mask) -> Floats:
        """The x that is zero outside `free`, and has A @ x = right on it.

        If firms put no weight on their rivals' profit, each firm in each market is a small system of its own.
        """
        if self.ownership.counts_rivals:
            jacobian = self.jacobian.sparse if wide.is_wide(free.shape[1]) else DenseJacobian(self.jacobian.dense())
            return jacobian.internalised(self.ownership).solve(right, free)

        free_market, free_good = np.nonzero(free)
        firms = Groups.of(free_market, self.ownership.firm[free] - self.ownership.firm.min())
        consumers = self.jacobian.odds.shape[2]
        solution = np.zeros(right.shape)
        for batch in firms.batches(footprint=firms.sizes * consumers // 2):
            market = free_market[batch.rows]
            good = free_good[batch.rows]
            by_firm = self._solve_firms(market, good, batch.mask, right[market, good])
            solution[market[batch.mask], good[batch.mask]] = by_firm[batch.mask]
        return solution

    def _solve_firms(self, market: Ints, good: Ints, mask: Mask, right: Floats) -> Floats:
        """Arguments and result are by firm and its goods. With each row divided by direct_j, a firm's system is

        (I - U V') x = right / direct,    U = sloped_odds / direct,    V = odds.
        """
        odds = self.jacobian.odds[market, good]
        direct = np.where(mask, self.jacobian.direct[market, good], np.inf)  # which makes x zero in the padding
        column_slopes = self.jacobian.column_slopes[market, good] / direct[:, :, None]
        consumer_weights = self.jacobian.consumer_weights[market[:, 0]]
        scaled_right = right / direct
        _, goods, consumers = odds.shape

        if goods <= consumers:
            matrix = np.eye(goods)
            for term in range(column_slopes.shape[2]):
                cross = (odds * consumer_weights[:, term, None]) @ odds.mT
                matrix = matrix - column_slopes[:, :, term, None] * cross
            return solve_each(matrix, scaled_right)

        # Woodbury's identity leaves a system in the consumers: (I - U V')^-1 = I + U (I - V'U)^-1 V'.
        u = odds * (column_slopes @ consumer_weights)
        by_consumer = solve_each(np.eye(consumers) - odds.mT @ u, odds.mT @ scaled_right[:, :, None])
        return scaled_right + (u @ by_consumer)[:, :, 0]
