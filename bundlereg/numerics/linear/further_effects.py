"""Effects with few levels, solved directly once the largest effect has been taken out of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear.factor import row_blocks


def masses(groups: Groups, weights: Floats | None) -> Floats:
    """Each group's total weight, with one in place of zero."""
    total = groups.sizes if weights is None else groups.sum(weights)
    return np.where(total > 0, total, 1.0)


def crossed(first: Groups, second: Groups, weights: Floats | None = None) -> Any:
    """The sparse table of row counts, or of weights, by the two groupings."""
    from scipy import sparse

    weights = np.ones(len(first.codes)) if weights is None else weights
    return sparse.csr_array((weights, (first.codes, second.codes)), (first.count, second.count))


class FurtherEffects:
    """The normal equations of the dummies of `rest`, net of `largest`. `rank` is what they add to its own."""

    def __init__(self, largest: Groups, rest: Sequence[Groups], weights: Floats | None) -> None:
        from scipy import sparse

        self.largest = largest
        self.rest = rest
        self.weights = weights
        self._mass = masses(largest, weights)
        self._across = sparse.hstack([crossed(largest, effect, weights) for effect in rest], format="csr")
        gram = np.block(
            [[np.diag(masses(a, weights)) if a is b else crossed(a, b, weights).toarray() for b in rest] for a in rest]
        )
        scale = np.sqrt(np.diag(gram))
        rooted = sparse.diags_array(self._mass**-0.5) @ self._across
        if rooted.nnz < 0.05 * np.prod(rooted.shape):
            gram -= (rooted.T @ rooted).toarray()
        else:
            for rows in row_blocks(*rooted.shape):
                block = rooted[rows].toarray()
                gram -= block.T @ block
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        kept = values > 1e-11
        self.rank = int(kept.sum())
        self._root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
        # Where few rows link the levels, the normal equations lose digits, and further passes recover them.
        self._passes = 1 if values[kept].min(initial=1) > 1e-2 else 3

    def remove(self, column: Floats) -> None:
        """Overwrite a column, from which `largest` has been removed, with its residuals on all the effects."""
        ends = np.cumsum([effect.count for effect in self.rest])[:-1]
        for _ in range(self._passes):
            weighted = column if self.weights is None else self.weights * column
            found = self._root @ (np.concatenate([effect.sum(weighted) for effect in self.rest]) @ self._root)
            for effect, part in zip(self.rest, np.split(found, ends)):
                column -= part[effect.codes]
            column += (self._across @ found / self._mass)[self.largest.codes]
