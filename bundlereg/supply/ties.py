"""Prices that a firm does not set one by one: packs under linear pricing, and goods that only ever sell together.

If a firm's two goods are only bought together, it can raise one price and lower the other, and no basket's price moves.
Such a move is *slack*. Sales say nothing of the costs along it, and under unequal tax rates the firm would follow it
without end. So it is ruled out, and the two prices keep their proportion.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each
from bundlereg.data.groups import Batch, Groups
from bundlereg.demand.bundling import SellsBaskets
from bundlereg.demand.interface import DemandSystem


@dataclass(frozen=True)
class Ties:
    """All prices are the sparse `matrix` times the prices that are set, plus `offset`.

    By good: whether firms set its price (`free`), whether that `follows` others, and whether it is part of a slack move
    (`joint`). Where no price follows another, there is no matrix.
    """

    markets: Groups
    free: Mask
    follows: Mask
    joint: Mask
    matrix: Any
    offset: Floats

    @classmethod
    def of(
        cls, system: DemandSystem, markets: Ints | None, firm: Ints, conduct: float, start: Floats, held: Any = False
    ) -> "Ties":
        """The ties in some markets, among prices that are not `held`. Joint goods keep the proportions of `start`."""
        goods = system.goods
        count = len(start)
        contents = system.contents() if isinstance(system, SellsBaskets) else None
        tied = np.zeros(count, bool) if goods.tied is None else goods.tied
        free = ((goods.sold & ~tied) | (np.bincount(goods.single, goods.sold & tied, count) > 0)) & ~np.asarray(held)
        if contents is None and not tied.any():
            return cls(goods.markets, free, tied, tied, None, np.zeros(count))
        from scipy import sparse

        every = np.arange(count)
        multiple = 1.0 if goods.multiple is None else goods.multiple
        linear = sparse.csr_array(
            (np.where(tied, multiple, 1.0), (every, np.where(tied, goods.single, every))), (count, count)
        )
        slack = sparse.csr_array((count, count))
        if contents is not None:
            asked = free if markets is None else free & np.isin(goods.markets.codes, markets)
            # Firms that weigh each other's profit in full are one seller.
            seller = (firm - firm.min()) * (conduct < 1)
            doubtful, gram = _never_apart(contents @ linear if tied.any() else contents, asked, seller)
            if len(doubtful):
                sales = _sales(system, np.unique(goods.markets.codes[doubtful]), linear @ start) @ linear
                slack = _slack(doubtful, gram, np.where(sales > 0, sales, 1) / np.where(start > 0, start, 1))
        joint = np.diff(slack.indptr) > 0
        slack = linear @ slack
        return cls(goods.markets, free, tied | joint, joint, linear - slack, slack @ start)

    def stack(self, batch: Batch) -> tuple[Mask, Floats | None, Floats | None]:
        """A batch's free prices, matrix and offset."""
        free = batch.gather(self.free, False)
        if not batch.gather(self.follows, False).any():
            return free, None, None
        found = self.matrix[batch.rows.ravel()].tocoo()
        matrix = np.zeros((free.size, free.shape[1]))
        matrix[found.row, self.markets.position[found.col]] = found.data
        return free, matrix.reshape(*free.shape, -1) * batch.mask[:, :, None], batch.gather(self.offset)


def _sales(system: DemandSystem, markets: Ints, prices: Floats) -> Floats:
    sales = np.zeros(len(prices))
    for batch in system.batches(markets):
        batch.scatter(sales, system.stack(batch).respond(batch.gather(prices, 1.0)).quantities)
    return sales


def _slack(doubtful: Ints, gram: Any, weight: Floats) -> Any:
    """The sparse projection on slack moves, which leaves the change in prices with the least weighted sum of squares.

    With sales over price as the `weight`, goods that always go together move in proportion. And where baskets overlap,
    the price of a rare one moves through its own goods, so it is no lever on the tax of a common one.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    count, linked = connected_components(gram, directed=False)
    sets = Groups(linked, count)
    pieces = []
    for batch in sets.batches(footprint=sets.sizes**2):
        found = gram[batch.rows.ravel()].tocoo()
        block = np.zeros((batch.rows.size, batch.rows.shape[1]))
        block[found.row, sets.position[found.col]] = found.data
        block = block.reshape(*batch.rows.shape, -1) * batch.mask[:, :, None]
        diagonal_of(block)[~batch.mask] = 1
        length = np.sqrt(diagonal_of(block))[:, :, None]
        values, vectors = np.linalg.eigh(block / length / length.mT)
        null = values < 1e-12 * values[:, -1:]
        vectors = vectors * null[:, None, :]
        joint = (vectors**2).sum(axis=2) > 1e-14
        moves = vectors * joint[:, :, None] / length
        good = doubtful[batch.rows]
        relative = moves.mT * np.maximum(weight[good] / weight[good].max(axis=1, keepdims=True), 1e-12)[:, None, :]
        inner = relative @ moves
        diagonal_of(inner)[~null] = 1
        line, row, column = np.nonzero(joint[:, :, None] & joint[:, None, :])
        pieces.append(((moves @ solve_each(inner, relative))[line, row, column], good[line, row], good[line, column]))
    values, rows, columns = map(np.concatenate, zip(*pieces))
    return sparse.csr_array((values, (rows, columns)), (len(weight), len(weight)))


def _never_apart(contents: Any, free: Mask, seller: Ints) -> tuple[Ints, Any]:
    """The goods that may be part of a slack move, and the sparse cross products of their counts in sellers' baskets.

    A good is not, if some basket holds it and no other such good of its seller.
    """
    from scipy import sparse

    entries = contents.tocoo()
    left = free.copy()
    left[entries.col[np.diff(contents.indptr)[entries.row] == 1]] = False
    basket, good, count = (values[left[entries.col]] for values in (entries.row, entries.col, entries.data))
    parts = Groups.of(basket, seller[good])
    part = parts.codes
    while (alone := np.bincount(part)[part] == 1).any():
        left[good[alone]] = False
        part, good, count = (values[left[good]] for values in (part, good, count))
    doubtful, column = np.unique(good, return_inverse=True)
    counts = sparse.csr_array((count, (part, column)), (parts.count, len(doubtful)))
    return doubtful, (counts.T @ counts).tocsr()
