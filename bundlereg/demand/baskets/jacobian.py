"""PONL's price Jacobian, held so that a wide market needs no square matrix of goods:

    J = S - sum over r of left_r right_r'.

S is sparse. It links two goods only if they are in one basket, or in two baskets of one nest. The rest is the logit's
term, with one rank r for each consumer type in each submarket.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.demand.dense import RIDGE, DenseJacobian
from bundlereg.demand.interface import Internalised, Ownership
from bundlereg.demand.woodbury import SPARSE_FROM, SparseWoodbury

#: S counts as sparse up to this part of its entries. Beyond that, its factors are all but dense.
_MOST_FILLED = 0.2


@dataclass(frozen=True)
class BasketJacobian:
    """`links` is S, over the goods of all the batch's markets. `left` and `right` are by market, good and rank."""

    links: Any
    left: Floats
    right: Floats

    def diagonal(self) -> Floats:
        return self.links.diagonal().reshape(self.left.shape[:2]) - np.vecdot(self.left, self.right)

    def times(self, changes: Floats) -> Floats:
        linked = self.links @ changes.reshape(self.links.shape[1], -1)
        return linked.reshape(changes.shape) - self.left @ (self.right.mT @ changes)

    def internalised(self, ownership: Ownership) -> Internalised:
        markets, goods, _ = self.left.shape
        is_sparse = goods >= SPARSE_FROM and self.links.nnz <= _MOST_FILLED * markets * goods**2
        if is_sparse and not ownership.counts_rivals:
            return WithinFirms(self, ownership)
        return DenseJacobian(self.dense(), redundant=True).internalised(ownership)

    def dense(self) -> Floats:
        markets, goods, _ = self.left.shape
        cells = self.links.tocoo()
        blocks = np.zeros((markets * goods, goods))
        blocks[cells.row, cells.col % goods] = cells.data
        return blocks.reshape(markets, goods, goods) - self.left @ self.right.mT


class WithinFirms:
    """The matrix of the first-order conditions where each firm counts only its own profit. Between goods of one firm,

        A_jk = J_kj = S_kj - sum over r of right_jr left_kr.

    Inside this class the goods of all markets are on one axis.
    """

    def __init__(self, jacobian: BasketJacobian, ownership: Ownership) -> None:
        from scipy import sparse

        markets, goods, rank = jacobian.left.shape
        self._firms = Groups.of(np.repeat(np.arange(markets), goods), ownership.firm.ravel())
        self._left = jacobian.left.reshape(-1, rank)
        self._right = jacobian.right.reshape(-1, rank)
        self._diagonal = jacobian.diagonal().ravel()
        cells = jacobian.links.T.tocoo()
        same_firm = self._firms.codes[cells.row] == self._firms.codes[cells.col]
        places = (cells.row[same_firm], cells.col[same_firm])
        self._links = sparse.csr_array((cells.data[same_firm], places), cells.shape)

    def times(self, margins: Floats) -> Floats:
        firm_totals = self._firms.sum(self._left * margins.reshape(-1, 1))
        logit_term = np.vecdot(self._right, firm_totals[self._firms.codes])
        return (self._links @ margins.ravel() - logit_term).reshape(margins.shape)

    def solve(self, right: Floats, free: Mask) -> Floats:
        """The equations are scaled and given a ridge as in `DenseInternalised.solve`, which has the reasons."""
        from scipy import sparse

        is_free = free.ravel()
        row_scale = is_free / np.where(is_free & (self._diagonal != 0), self._diagonal, 1)
        free_links = sparse.diags_array(row_scale) @ self._links @ sparse.diags_array(1.0 * is_free)
        ridged = SparseWoodbury(
            matrix=free_links + sparse.diags_array(np.where(is_free, RIDGE, 1)),
            left=self._right * row_scale[:, None],
            right=self._left * is_free[:, None],
            blocks=self._firms,
        )
        row_scale = row_scale.reshape(free.shape)
        biased = ridged.solve(np.where(free, right * row_scale, 0))
        correction = ridged.solve(np.where(free, (right - self.times(biased)) * row_scale, 0))
        return biased + correction
