"""A price Jacobian that is sparse but for a term of low rank, so that a wide market needs no square matrix of goods:

    J = S - sum over r of left_r right_r'.

The second term is the logit's, with one rank r for each type of consumer. S is diagonal in a mixed logit. With bundles
it also links the goods of a bundle, and in PONL those of two baskets in one nest.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of
from bundlereg.data.groups import renumber_lines
from bundlereg.demand import wide
from bundlereg.demand.dense import DenseJacobian, require_square
from bundlereg.demand.interface import Internalised, Ownership


class HasSparse(ABC):
    """A Jacobian that can be written as a `SparseJacobian`."""

    @property
    @abstractmethod
    def sparse(self) -> "SparseJacobian":
        """The same derivatives in that form."""


@dataclass(frozen=True)
class SparseJacobian(HasSparse):
    """`links` is S, over the goods of all the batch's markets. `left` and `right` are by market, good and rank.

    `redundant` is that of `DenseJacobian`.
    """

    links: Any
    left: Floats
    right: Floats
    redundant: bool = False

    @property
    def sparse(self) -> "SparseJacobian":
        return self

    @property
    def transposed(self) -> "SparseJacobian":
        return replace(self, links=self.links.T, left=self.right, right=self.left)

    @property
    def links_no_goods(self) -> bool:
        """Whether S is diagonal."""
        return bool(self.links.count_nonzero() == np.count_nonzero(self.links.diagonal()))

    def diagonal(self) -> Floats:
        return self.links.diagonal().reshape(self.left.shape[:2]) - np.vecdot(self.left, self.right)

    def times(self, changes: Floats) -> Floats:
        return sparse_times(self.links, changes) - self.left @ (self.right.mT @ changes)

    def scaled(self, rows: Floats) -> "SparseJacobian":
        """diag(rows) J."""
        return replace(self, links=sparse_diagonal(rows) @ self.links, left=rows[:, :, None] * self.left)

    def between(self, rows: Any, columns: Any) -> "SparseJacobian":
        """rows @ J @ columns, for two sparse matrices of the shape of S."""
        return replace(
            self,
            links=rows @ self.links @ columns,
            left=sparse_times(rows, self.left),
            right=sparse_times(columns.T, self.right),
        )

    def internalised(self, ownership: Ownership) -> Internalised:
        if wide.is_wide(self.left.shape[1]):
            return WeightedLinks(self, ownership)
        return self.as_matrix().internalised(ownership)

    def as_matrix(self) -> DenseJacobian:
        return DenseJacobian(self.dense(), self.redundant)

    def dense(self) -> Floats:
        markets, goods, _ = self.left.shape
        require_square(markets, goods)
        cells = self.links.tocoo()
        blocks = np.zeros((markets * goods, goods))
        blocks[cells.row, cells.col % goods] = cells.data
        return blocks.reshape(markets, goods, goods) - self.left @ self.right.mT


def sparse_diagonal(by_good: Floats) -> Any:
    """A diagonal matrix over the goods of all the batch's markets."""
    from scipy import sparse

    place = np.arange(by_good.size + 1)
    return sparse.csr_array((by_good.ravel(), place[:-1], place), shape=(by_good.size, by_good.size))


def sparse_times(matrix: Any, values: Floats) -> Floats:
    """A square matrix over the goods of all the batch's markets, times values by market, good and any columns."""
    return (matrix @ values.reshape(matrix.shape[1], -1)).reshape(values.shape)


class WeightedLinks:
    """The matrix of the first-order conditions in a wide market,

        A_jk = O_jk J_kj = O_jk S_kj - sum over r of right_jr O_jk left_kr.

    The work of a product with it does not grow with the number of firms.
    """

    def __init__(self, jacobian: SparseJacobian, ownership: Ownership) -> None:
        self._jacobian = jacobian
        self._ownership = ownership
        self._owners = ownership.layout(OwnershipByFirm)
        links = jacobian.links.T.tocoo(copy=True)
        links.data *= self._owners.weights(links.row, links.col)
        links.eliminate_zeros()
        self._links = links.tocsr()

    def times(self, margins: Floats) -> Floats:
        jacobian = self._jacobian
        logit_term = np.vecdot(jacobian.right, self._owners.times(jacobian.left * margins[:, :, None]))
        return sparse_times(self._links, margins) - logit_term

    def solve(self, right: Floats, free: Mask) -> Floats:
        found = wide.solve_conditions(self, self._jacobian.diagonal(), right, free)
        if found is None:
            return self._jacobian.as_matrix().internalised(self._ownership).solve(right, free)
        return found


class OwnershipByFirm:
    """The ownership matrix O, as sums by firm and holder. Goods, firms and holders are numbered through the batch."""

    def __init__(self, ownership: Ownership) -> None:
        from scipy import sparse

        firm = renumber_lines(ownership.firm)
        holder, self._stakes = ownership.holder_weights()
        markets, holders = self._stakes.shape[:2]
        market = np.arange(markets)[:, None]
        self._firm = (market * (firm.max() + 1) + firm).ravel()
        self._holder = (market * holders + holder).ravel()
        self._counts_rivals = ownership.counts_rivals

        good = np.arange(firm.size)
        self._sells: Any = sparse.csr_array((np.ones(firm.size), (self._firm, good)))
        self._holder_of_firm = np.zeros(self._sells.shape[0], np.intp)
        self._holder_of_firm[self._firm] = self._holder
        firms = np.arange(len(self._holder_of_firm))
        self._holds: Any = sparse.csr_array(
            (np.ones(len(firms)), (self._holder_of_firm, firms)), shape=(markets * holders, len(firms))
        )

    def weights(self, rows: Ints, columns: Ints) -> Floats:
        """O_jk for some pairs of goods, each within one market."""
        is_own = self._firm[rows] == self._firm[columns]
        if not self._counts_rivals:
            return is_own.astype(float)
        holders = self._stakes.shape[1]
        on_rival = self._stakes.reshape(-1, holders)[self._holder[rows], self._holder[columns] % holders]
        return np.where(is_own, 1, on_rival)

    def times(self, values: Floats) -> Floats:
        """O @ values, which are by market, good and column."""
        columns = values.shape[2]
        by_firm = self._sells @ values.reshape(-1, columns)
        if self._counts_rivals:
            # A firm counts every holder's total by its stake, and makes the weight on its own part up to one.
            by_holder = (self._holds @ by_firm).reshape(len(values), -1, columns)
            of_all = (self._stakes @ by_holder).reshape(-1, columns)[self._holder_of_firm]
            own_stake = diagonal_of(self._stakes).ravel()[self._holder_of_firm]
            by_firm = of_all + (1 - own_stake[:, None]) * by_firm
        return by_firm[self._firm].reshape(values.shape)
