"""A price Jacobian that is diagonal plus one rank per nest, and never needs a square matrix of products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each, sum_by
from bundlereg.data.groups import Groups
from bundlereg.demand.interface import Ownership
from bundlereg.errors import require_memory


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

    def internalised(self, ownership: Ownership) -> "FirmBlocks":
        return FirmBlocks(self, ownership)

    def dense(self) -> Floats:
        markets, products = self.scale.shape
        require_memory(
            markets * products**2,
            f"A square matrix of {products:,} products",
            "Use `own_elasticities()` or `elasticities(by=...)`.",
        )
        return self.times(np.eye(products)[None])


class FirmBlocks:
    """The ownership-weighted Jacobian. Each firm's block has a low rank again: the nests in which it sells.

    A *cell* is a firm in a nest. With t the cells' sums of scale * x, T the nests' sums and c the conduct, the matrix
    maps x to slope * scale * (x - U((1 - c) K t + c K T)), and Woodbury's identity inverts it firm by firm.
    """

    def __init__(self, jacobian: LowRankJacobian, ownership: Ownership) -> None:
        self.jacobian, self.conduct = jacobian, ownership.conduct
        nest, core = jacobian.nest, jacobian.core
        market = np.broadcast_to(np.arange(len(core))[:, None], nest.shape).ravel()
        firm = np.broadcast_to(ownership.firm, nest.shape).ravel()
        cells = Groups.of(market * (ownership.firm.max() + 1) + firm, nest.ravel())
        self.cell, self.count = cells.codes.reshape(nest.shape), cells.count
        self.nest = nest.ravel()[cells.first]
        self.flat_nest = market[cells.first] * core.shape[1] + self.nest
        self.firms = Groups.of(market[cells.first], firm[cells.first])
        self.batches = list(self.firms.batches(footprint=self.firms.sizes**2))
        rows = core.reshape(-1, core.shape[2])
        self.cores = [
            rows[self.flat_nest[b.rows][:, :, None], self.nest[b.rows][:, None, :]] * b.mask[:, None, :]
            for b in self.batches
        ]

    def times(self, margins: Floats) -> Floats:
        jacobian = self.jacobian
        pull = self._pull(sum_by(self.cell, jacobian.scale * margins, self.count))
        return jacobian.slope * jacobian.scale * (margins - pull[self.cell].sum(axis=0))

    def solve(self, right: Floats, free: Mask) -> Floats:
        jacobian, conduct = self.jacobian, self.conduct
        right = np.where(free, right / jacobian.slope, 0)
        sums = sum_by(self.cell, right, self.count)
        markets, nests = jacobian.core.shape[:2]
        # Each firm's pull y solves (I - (1 - c) K A) y = (1 - c) K sums + c K T, where A is its overlap matrix.
        pull, feedback, inverses = np.zeros(self.count), np.zeros(markets * nests**2), []
        totals = sum_by(self.flat_nest, sums, markets * nests)
        for batch, core, overlap in zip(self.batches, self.cores, self._overlaps(jacobian.scale * free)):
            system = (conduct - 1) * core @ overlap
            diagonal_of(system)[:] += 1
            own = solve_each(system, (1 - conduct) * (core @ batch.gather(sums)[..., None])[..., 0])
            batch.scatter(pull, own)
            if conduct:
                inverses.append(solve_each(system, np.broadcast_to(np.eye(system.shape[1]), system.shape)))
                flat = self.flat_nest[batch.rows]
                totals += sum_by(flat, (overlap @ own[..., None])[..., 0], len(totals))
                pairs = flat[:, :, None] * nests + self.nest[batch.rows][:, None, :]
                feedback += sum_by(pairs, overlap @ inverses[-1], len(feedback))
        if conduct:
            # The nests' sums T depend on the pulls in turn, which is one more small system for each market.
            system = np.eye(nests) - conduct * jacobian.core @ feedback.reshape(markets, nests, nests)
            shared = solve_each(system, conduct * jacobian.core @ totals.reshape(markets, nests, 1)).ravel()
            for batch, inverse in zip(self.batches, inverses):
                more = (inverse @ batch.gather(shared[self.flat_nest])[..., None])[..., 0]
                batch.scatter(pull, pull[batch.rows] + more)
        return np.where(free, right / np.where(free, jacobian.scale, 1) + pull[self.cell].sum(axis=0), 0)

    def _pull(self, sums: Floats) -> Floats:
        pull = np.empty(self.count)
        for batch, core in zip(self.batches, self.cores):
            batch.scatter(pull, (core @ sums[batch.rows][..., None])[..., 0])
        if not self.conduct:
            return pull
        core = self.jacobian.core
        totals = sum_by(self.flat_nest, sums, core.shape[0] * core.shape[1]).reshape(len(core), -1, 1)
        return (1 - self.conduct) * pull + self.conduct * (core @ totals).ravel()[self.flat_nest]

    def _overlaps(self, scale: Floats) -> list[Floats]:
        """For each firm and pair of its cells, the sum of `scale` over the products in both."""
        line = np.empty(self.count, np.intp)  # where each cell's line starts, with all the matrices laid end to end
        ends = np.cumsum([0] + [core.size for core in self.cores])
        for batch, start in zip(self.batches, ends):
            batch.scatter(line, start + batch.rows.shape[1] * np.arange(batch.rows.size).reshape(batch.rows.shape))
        flat = sum_by(line[self.cell][:, None] + self.firms.position[self.cell][None], scale, ends[-1])
        return [flat[start:end].reshape(core.shape) for start, end, core in zip(ends, ends[1:], self.cores)]
