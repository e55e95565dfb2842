"""Effects with few levels, solved directly once the largest effect has been taken out of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.numerics.factor import row_blocks


def crossed(first: Groups, second: Groups) -> Any:
    """The sparse table of row counts by the two groupings."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(first.codes)), (first.codes, second.codes)), (first.count, second.count))


class FurtherEffects:
    """The normal equations of the dummies of `rest`, net of `largest`. `rank` is what they add to its own."""

    def __init__(self, largest: Groups, rest: Sequence[Groups]) -> None:
        from scipy import sparse

        self.largest, self.rest = largest, rest
        self._across = sparse.hstack([crossed(largest, effect) for effect in rest], format="csr")
        gram = np.block([[np.diag(1.0 * a.sizes) if a is b else crossed(a, b).toarray() for b in rest] for a in rest])
        scale, rooted = np.sqrt(np.diag(gram)), sparse.diags_array(largest.sizes**-0.5) @ self._across
        if rooted.nnz < 0.05 * np.prod(rooted.shape):
            gram -= (rooted.T @ rooted).toarray()
        else:
            for rows in row_blocks(*rooted.shape):
                block = rooted[rows].toarray()
                gram -= block.T @ block
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        kept = values > 1e-11
        self.rank, self._root = int(kept.sum()), vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
        # Where few rows link the levels, the normal equations lose digits, and further passes recover them.
        self._passes = 1 if values[kept].min(initial=1) > 1e-2 else 3

    def remove(self, column: Floats) -> None:
        """Overwrite a column, from which `largest` has been removed, with its residuals on all the effects."""
        ends = np.cumsum([effect.count for effect in self.rest])[:-1]
        for _ in range(self._passes):
            found = self._root @ (np.concatenate([effect.sum(column) for effect in self.rest]) @ self._root)
            for effect, part in zip(self.rest, np.split(found, ends)):
                column -= part[effect.codes]
            column += (self._across @ found / self.largest.sizes)[self.largest.codes]
