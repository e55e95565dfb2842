"""A price Jacobian that is diagonal plus one rank for each nest, so that it never needs a square matrix of products."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each, sum_by
from bundlereg.demand.dense import DenseJacobian, require_square
from bundlereg.demand.firm_cells import FirmCells
from bundlereg.demand.interface import Internalised, Ownership
from bundlereg.require import require_memory


def number_across_markets(nest: Ints, nest_count: int) -> Ints:
    """Turn nest g of market t into t * nest_count + g, its entry in a flattened (market, nest) array.

    The last two axes of `nest` are (market, product).
    """
    return nest + np.arange(nest.shape[-2])[:, None] * nest_count


class HasLowRank(ABC):
    """A Jacobian that can be written as a `LowRankJacobian`."""

    @property
    @abstractmethod
    def low_rank(self) -> "LowRankJacobian":
        """The same derivatives in that form."""


@dataclass(frozen=True)
class LowRankJacobian(HasLowRank):
    """Derivatives in the form

        J = diag(direct) - diag(row_scale) U K U' diag(column_scale).

    The three vectors are by market and product. K is the symmetric `core`, by market and pair of nests.
    U_jg is one if product j is in nest g. It is held as a list of each product's nests, one to a *slot*:
    `nest[c, t, j]` is the nest in slot c of product j in market t.
    """

    direct: Floats
    row_scale: Floats
    column_scale: Floats
    nest: Ints
    core: Floats

    @classmethod
    def of_shares(cls, scale: Floats, nest: Ints, core: Floats, price_slope: Floats) -> "LowRankJacobian":
        """ds/dp = (D - D U K U' D) diag(price_slope), where D is diag(`scale`)."""
        direct = scale * price_slope
        return cls(direct=direct, row_scale=scale, column_scale=direct, nest=nest, core=core)

    @property
    def low_rank(self) -> "LowRankJacobian":
        return self

    @cached_property
    def flat_nest(self) -> Ints:
        return number_across_markets(self.nest, self.core.shape[1])

    def diagonal(self) -> Floats:
        core_rows = self.core.reshape(-1, self.core.shape[2])
        # The diagonal of U K U' adds up K over all pairs of the product's nests.
        core_sum = sum(core_rows[row, column] for row in self.flat_nest for column in self.nest)
        return self.direct - self.row_scale * core_sum * self.column_scale

    def times(self, changes: Floats) -> Floats:
        markets, nests = self.core.shape[:2]
        columns = changes.shape[2]
        # The second term is applied from right to left.
        scaled_changes = self.column_scale[..., None] * changes
        nest_sums = np.zeros(markets * nests * columns)
        for slot in self.flat_nest:
            entry = slot[..., None] * columns + np.arange(columns)
            nest_sums += sum_by(entry, scaled_changes, len(nest_sums))
        cross_term = self.core @ nest_sums.reshape(markets, nests, columns)

        # The array is used again, because it may be as large as the Jacobian.
        result = np.multiply(self.direct[..., None], changes, out=scaled_changes)
        cross_term_rows = cross_term.reshape(-1, columns)
        for slot in self.flat_nest:
            result -= self.row_scale[..., None] * cross_term_rows[slot]
        return result

    def over_direct(self, values: Floats, free: Mask) -> Floats:
        """values / direct for the `free` products, and zero for the others."""
        return np.divide(values, self.direct, where=free, out=np.zeros(free.shape))

    def inverse(self, free: Mask) -> "LowRankJacobian":
        """The inverse of J among the `free` products, which is zero for the others. By Woodbury's identity it is

            diag(1 / direct) + diag(row_scale / direct) U L U' diag(column_scale / direct),    L = (I - K V)^-1 K.

        V holds, for each pair of nests, the sum of row_scale * column_scale / direct over the free products in both.
        """
        nests = self.core.shape[1]
        column_scale = self.over_direct(self.column_scale, free)
        nest_pairs = self.flat_nest[:, None] * nests + self.nest[None]
        overlap = sum_by(nest_pairs, self.row_scale * column_scale, self.core.size).reshape(self.core.shape)  # V
        return LowRankJacobian(
            direct=self.over_direct(np.ones(free.shape), free),
            row_scale=-self.over_direct(self.row_scale, free),
            column_scale=column_scale,
            nest=self.nest,
            core=solve_each(np.eye(nests) - self.core @ overlap, self.core),
        )

    def internalised(self, ownership: Ownership) -> Internalised:
        return FirmBlocks(self, ownership)

    def dense(self) -> Floats:
        markets, products = self.direct.shape
        require_square(markets, products, copies=1)
        return self.times(np.eye(products)[None])


class FirmBlocks:
    """The matrix A of the first-order conditions, for a `LowRankJacobian`. At margins m, and for product j of firm f,

        (A m)_j = direct_j * m_j - column_scale_j * (sum of y_fg over j's nests g),
        y_f = (1 - c) K_f t_f + z_f,    z = K (sum over holders h of W_fh T_h).

    The *cross term* y has an entry for each cell, which is a firm in a nest. t_f holds the sums of row_scale * m over
    the firm's cells, and T_h the same sums by nest over all firms of holder h. The subscript f keeps the nests in which
    the firm sells. W_fh is the weight that it puts on a rival of holder h, and c is that weight for its own holder.
    Without stakes all firms are one holder, and z = c K T.
    """

    def __init__(self, jacobian: LowRankJacobian, ownership: Ownership) -> None:
        self.jacobian = jacobian
        self.ownership = ownership
        self.cells = ownership.layout(FirmCells, jacobian.nest, jacobian.core.shape[1])
        #: K_f, for each batch of firms.
        self.firm_cores = [
            jacobian.core.ravel()[pairs] * batch.mask[:, None, :]
            for batch, pairs in zip(self.cells.batches, self.cells.nest_pairs)
        ]

    def times(self, margins: Floats) -> Floats:
        jacobian = self.jacobian
        cell_sums = self.cells.sum(jacobian.row_scale * margins)
        cross_term = np.empty(self.cells.count)
        for batch, core in zip(self.cells.batches, self.firm_cores):
            batch.scatter(cross_term, _multiply(core, cell_sums[batch.rows]))
        if self.ownership.counts_rivals:
            rivals_term = self._rivals_term(cell_sums).ravel()[self.cells.holder_nest]
            cross_term = (1 - self.cells.conduct) * cross_term + rivals_term
        return jacobian.direct * margins - jacobian.column_scale * cross_term[self.cells.cell].sum(axis=0)

    def solve(self, right: Floats, free: Mask) -> Floats:
        """Solve A m = right by Woodbury's identity, with one small system for each firm. The equation above says

            m_j = b_j + a_j * (sum of y_fg over j's nests),    b = right / direct,    a = column_scale / direct.

        So t_f = B_f + V_f y_f. B_f holds the cells' sums of row_scale * b. V_f holds, for each pair of cells, the sum
        of row_scale * a over the products in both. Putting this t_f into the definition of y_f leaves

            (I - (1 - c) K_f V_f) y_f = (1 - c) K_f B_f + z_f.
        """
        jacobian = self.jacobian
        holders = self.cells.stakes.shape[1]
        if holders > 1 and holders * jacobian.core.shape[1] > free.shape[1]:
            # There are fewer products than unknowns in z.
            return DenseJacobian(jacobian.dense()).internalised(self.ownership).solve(right, free)

        scaled_right = jacobian.over_direct(right, free)  # b
        cross_weight = jacobian.over_direct(jacobian.column_scale, free)  # a
        cell_sums = self.cells.sum(jacobian.row_scale * scaled_right)
        overlaps = self.cells.overlaps(jacobian.row_scale * cross_weight)

        cross_term = np.zeros(self.cells.count)
        systems: list[Floats] = []
        for batch, core, overlap in zip(self.cells.batches, self.firm_cores, overlaps):
            own_core = (1 - self.cells.conduct[batch.rows, None]) * core
            system = -own_core @ overlap
            diagonal_of(system)[:] += 1
            systems.append(system)
            firm_right = _multiply(own_core, batch.gather(cell_sums))
            batch.scatter(cross_term, solve_each(system, firm_right))
        if self.ownership.counts_rivals:
            cross_term += self._due_to_rivals(systems, overlaps, cell_sums, cross_term)

        margins = scaled_right + cross_weight * cross_term[self.cells.cell].sum(axis=0)
        return np.where(free, margins, 0)

    def _due_to_rivals(
        self, systems: list[Floats], overlaps: list[Floats], cell_sums: Floats, first_part: Floats
    ) -> Floats:
        """The part of y that comes from the term z in `solve`, given the `first_part` that does not.

        With M_f for the firm's system, it is M_f^-1 z_f. But T_h adds up the t_f of a holder's firms, and so depends on
        their z, which is z_h, in turn. With sums over those firms,

            T_h = T0_h + R_h z_h,    T0_h = sum of (B_f + V_f first_part_f),    R_h = sum of V_f M_f^-1.

        That leaves one system for each market, with an unknown for each holder i and nest:

            z_i - sum over h of W_ih K R_h z_h = K (sum over h of W_ih T0_h).
        """
        cells = self.cells
        core = self.jacobian.core
        markets, holders = cells.stakes.shape[:2]
        nests = core.shape[1]
        unknowns = holders * nests
        require_memory(markets * unknowns**2, f"Ownership among {holders:,} firms", "List fewer in `ownership`.")
        inverses = [solve_each(system, np.broadcast_to(np.eye(system.shape[1]), system.shape)) for system in systems]

        added_sums = np.empty(cells.count)
        feedback = np.zeros((markets, holders, nests, nests))  # R
        for batch, pairs, overlap, inverse in zip(cells.batches, cells.nest_pairs, overlaps, inverses):
            batch.scatter(added_sums, _multiply(overlap, batch.gather(first_part)))
            entry = cells.holder_nest[batch.rows, None] * nests + pairs % nests
            feedback += sum_by(entry, overlap @ inverse, feedback.size).reshape(feedback.shape)
        market_right = self._rivals_term(cell_sums + added_sums).reshape(markets, unknowns)

        blocks = np.einsum("tih,thgk->tighk", -cells.stakes, core[:, None] @ feedback, order="C")
        market_system = blocks.reshape(markets, unknowns, unknowns)
        diagonal_of(market_system)[:] += 1
        by_cell = solve_each(market_system, market_right).ravel()[cells.holder_nest]  # z

        second_part = np.empty(cells.count)
        for batch, inverse in zip(cells.batches, inverses):
            batch.scatter(second_part, _multiply(inverse, batch.gather(by_cell)))
        return second_part

    def _rivals_term(self, cell_sums: Floats) -> Floats:
        """z by market, holder and nest, given all firms' t_f."""
        stakes = self.cells.stakes
        core = self.jacobian.core
        markets, holders = stakes.shape[:2]
        holder_sums = sum_by(self.cells.holder_nest, cell_sums, markets * holders * core.shape[1])  # T
        return stakes @ holder_sums.reshape(markets, holders, -1) @ core.mT


def _multiply(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix of a stack times its own vector."""
    return (matrices @ vectors[..., None])[..., 0]
