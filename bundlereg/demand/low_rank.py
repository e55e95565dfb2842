"""A price Jacobian that is diagonal plus one rank per nest, and never needs a square matrix of products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each, sum_by
from bundlereg.data.groups import Groups
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Internalised, Ownership
from bundlereg.require import require_memory


@dataclass(frozen=True)
class LowRankJacobian:
    """J = (D - D U K U' D) diag(slope), with D = diag(scale), K = core, and U the products' membership of nests.

    `nest[c, m, j]` is the nest of market m to which product j belongs in its slot c.
    """

    scale: Floats
    nest: Ints
    core: Floats
    slope: Floats

    @cached_property
    def flat_nest(self) -> Ints:
        """Nests numbered across the batch."""
        return self.nest + np.arange(len(self.core))[:, None] * self.core.shape[1]

    def diagonal(self) -> Floats:
        rows = self.core.reshape(-1, self.core.shape[2])
        pairs = sum(rows[first, second] for first in self.flat_nest for second in self.nest)
        return self.scale * (1 - self.scale * pairs) * self.slope

    def times(self, changes: Floats) -> Floats:
        markets, nests = self.core.shape[:2]
        width = changes.shape[2]
        direct = (self.scale * self.slope)[..., None] * changes
        cells = markets * nests * width
        totals = sum(sum_by(slot[..., None] * width + np.arange(width), direct, cells) for slot in self.flat_nest)
        pull = (self.core @ np.reshape(totals, (markets, nests, width))).reshape(-1, width)
        for slot in self.flat_nest:
            direct -= self.scale[..., None] * pull[slot]
        return direct

    def internalised(self, ownership: Ownership) -> Internalised:
        if ownership.stakes is not None:
            return DenseJacobian(self.dense()).internalised(ownership)
        return FirmBlocks(self, ownership)

    def dense(self) -> Floats:
        markets, products = self.scale.shape
        require_memory(
            markets * products**2,
            f"A square matrix of {products:,} products",
            "Use `own_elasticities()` or `elasticities(by=...)`.",
        )
        return self.times(np.eye(products)[None])


class Cells:
    """The pairs of a firm and a nest in which it sells, with firms stacked by how many they have."""

    def __init__(self, ownership: Ownership, slots: Ints, nests: int) -> None:
        firm = ownership.firm
        market = np.broadcast_to(np.arange(len(firm))[:, None], slots.shape).ravel()
        seller = market * (firm.max() + 1) + np.broadcast_to(firm, slots.shape).ravel()
        cells = Groups.of(seller, slots.ravel())
        self.cell = cells.codes.reshape(slots.shape)
        self.count = cells.count
        nest = slots.ravel()[cells.first]
        self.flat_nest = market[cells.first] * nests + nest
        firms = Groups.of(seller[cells.first])
        self.batches = list(firms.batches(footprint=firms.sizes**2))
        #: For each firm, where the pairs of its nests stand in the markets' nest-by-nest matrices.
        self.entries = [self.flat_nest[b.rows][:, :, None] * nests + nest[b.rows][:, None, :] for b in self.batches]
        line = np.empty(self.count, np.intp)  # where each cell's line starts, with the firms' matrices end to end
        self._ends = np.cumsum([0] + [entries.size for entries in self.entries])
        for batch, start in zip(self.batches, self._ends):
            batch.scatter(line, start + batch.rows.shape[1] * np.arange(batch.rows.size).reshape(batch.rows.shape))
        self._pairs = line[self.cell][:, None] + firms.position[self.cell][None]

    def overlaps(self, scale: Floats) -> list[Floats]:
        """For each firm and pair of its cells, the sum of `scale` over the products in both."""
        flat = sum_by(self._pairs, scale, self._ends[-1])
        ends = self._ends
        return [flat[start:end].reshape(entries.shape) for start, end, entries in zip(ends, ends[1:], self.entries)]


class FirmBlocks:
    """The ownership-weighted Jacobian. Each firm's block has a low rank again: the nests in which it sells.

    A *cell* is a firm in a nest. With t the cells' sums of scale * x, T the nests' sums and c the conduct, the matrix
    maps x to slope * scale * (x - U((1 - c) K t + c K T)), and Woodbury's identity inverts it firm by firm.
    """

    def __init__(self, jacobian: LowRankJacobian, ownership: Ownership) -> None:
        self.jacobian = jacobian
        self.conduct = ownership.conduct
        self.cells = ownership.layout(Cells, jacobian.nest, jacobian.core.shape[1])
        self.cores = [
            jacobian.core.ravel()[entries] * batch.mask[:, None, :]
            for batch, entries in zip(self.cells.batches, self.cells.entries)
        ]

    def times(self, margins: Floats) -> Floats:
        jacobian = self.jacobian
        pull = self._pull(sum_by(self.cells.cell, jacobian.scale * margins, self.cells.count))
        return jacobian.slope * jacobian.scale * (margins - pull[self.cells.cell].sum(axis=0))

    def solve(self, right: Floats, free: Mask) -> Floats:
        jacobian = self.jacobian
        conduct = self.conduct
        right = np.where(free, right / jacobian.slope, 0)
        sums = sum_by(self.cells.cell, right, self.cells.count)
        markets, nests = jacobian.core.shape[:2]
        # Each firm's pull y solves (I - (1 - c) K A) y = (1 - c) K sums + c K T, where A is its overlap matrix.
        pull = np.zeros(self.cells.count)
        feedback = np.zeros(markets * nests**2)
        inverses = []
        totals = sum_by(self.cells.flat_nest, sums, markets * nests)
        for batch, core, overlap in zip(self.cells.batches, self.cores, self.cells.overlaps(jacobian.scale * free)):
            system = (conduct - 1) * core @ overlap
            diagonal_of(system)[:] += 1
            own = solve_each(system, (1 - conduct) * (core @ batch.gather(sums)[..., None])[..., 0])
            batch.scatter(pull, own)
            if conduct:
                inverses.append(solve_each(system, np.broadcast_to(np.eye(system.shape[1]), system.shape)))
                flat = self.cells.flat_nest[batch.rows]
                totals += sum_by(flat, (overlap @ own[..., None])[..., 0], len(totals))
                pairs = flat[:, :, None] * nests + flat[:, None, :] % nests
                feedback += sum_by(pairs, overlap @ inverses[-1], len(feedback))
        if conduct:
            # The nests' sums T depend on the pulls in turn, which is one more small system for each market.
            system = np.eye(nests) - conduct * jacobian.core @ feedback.reshape(markets, nests, nests)
            shared = solve_each(system, conduct * jacobian.core @ totals.reshape(markets, nests, 1)).ravel()
            for batch, inverse in zip(self.cells.batches, inverses):
                more = (inverse @ batch.gather(shared[self.cells.flat_nest])[..., None])[..., 0]
                batch.scatter(pull, pull[batch.rows] + more)
        return np.where(free, right / np.where(free, jacobian.scale, 1) + pull[self.cells.cell].sum(axis=0), 0)

    def _pull(self, sums: Floats) -> Floats:
        pull = np.empty(self.cells.count)
        for batch, core in zip(self.cells.batches, self.cores):
            batch.scatter(pull, (core @ sums[batch.rows][..., None])[..., 0])
        if not self.conduct:
            return pull
        core = self.jacobian.core
        totals = sum_by(self.cells.flat_nest, sums, core.shape[0] * core.shape[1]).reshape(len(core), -1, 1)
        return (1 - self.conduct) * pull + self.conduct * (core @ totals).ravel()[self.cells.flat_nest]
