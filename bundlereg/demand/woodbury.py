"""Linear systems whose matrix is sparse but for a term of low rank, as are the slopes of demand with few bundles.

The unknowns fall into separate *blocks*, such as markets. In each, Woodbury's identity solves

    (K - L R') x = b    by    x = K^-1 b + K^-1 L (I - R' K^-1 L)^-1 R' K^-1 b.

K is sparse and links no two blocks, so one factorisation serves them all. L and R have few columns.
"""

from typing import Any

import numpy as np

from bundlereg.arrays import Floats, solve_each
from bundlereg.data.groups import Groups


class SparseWoodbury:
    """K is `matrix`. L and R are `left` and `right`, by unknown and column. A block that is not finite gives NaN."""

    def __init__(self, matrix: Any, left: Floats, right: Floats, blocks: Groups) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        # A block that is not finite would spoil the whole factorisation, so the identity takes its place.
        row_total = matrix.sum(axis=1) + left.sum(axis=1) + right.sum(axis=1)
        self._has_failed = blocks.any(~np.isfinite(row_total))[blocks.codes]
        if self._has_failed.any():
            matrix = sparse.csr_array(matrix, copy=True)
            matrix.data[np.repeat(self._has_failed, np.diff(matrix.indptr))] = 0
            matrix += sparse.diags_array(1.0 * self._has_failed)
            left = np.where(self._has_failed[:, None], 0, left)
        # Entry (j, k) is zero only if (k, j) is, and this ordering keeps the factors of such a matrix sparse.
        self._factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A")
        self._blocks = blocks

        solved_left = self._factors.solve(left)  # K^-1 L
        rank = left.shape[1]
        #: For each batch of blocks: K^-1 L, R', and I - R' K^-1 L.
        self._batches = []
        for batch in blocks.batches(footprint=(blocks.sizes + rank) * rank):
            outer = batch.gather(solved_left)
            inner = batch.gather(right).mT
            self._batches.append((batch, outer, inner, np.eye(rank) - inner @ outer))

    def solve(self, b: Floats) -> Floats:
        """x, in the shape of b. The first axes of b run over the unknowns, and a last one may run over columns."""
        columns = b.reshape(len(self._has_failed), -1)
        lacks_b = self._blocks.any(~np.isfinite(columns.sum(axis=1)))[self._blocks.codes]
        x = self._factors.solve(np.where(lacks_b[:, None], 0, columns))  # K^-1 b
        for batch, outer, inner, core in self._batches:
            first_term = batch.gather(x)
            batch.scatter(x, first_term + outer @ solve_each(core, inner @ first_term))
        x[self._has_failed | lacks_b] = np.nan
        return x.reshape(b.shape)
