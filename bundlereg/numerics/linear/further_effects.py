"""Effects with few levels, solved directly once the effect with the most levels has been removed.

Let L be the dummies of the largest effect, F those of the further effects, and M = I - L (L'L)^-1 L' the matrix that
subtracts the means of the largest effect. For a column v from which those means are gone already,

    (F'M F) a = F'v,    residual = v - M F a.

L'L is diagonal, and L'F and F'F are tables of row counts. So F'M F = F'F - F'L (L'L)^-1 L'F needs no dummies. With
weights, every count and sum is weighted.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear.factor import ZERO_EIGENVALUE, row_blocks

#: A table with less than this fraction of its cells filled is multiplied as a sparse matrix. This affects only time.
_SPARSE = 0.05
#: Where few rows link the levels, the normal equations have an eigenvalue below this, and lose digits.
_WELL_LINKED = 1e-2
#: So many passes over a column then recover them, each solving for what the last one left.
_PASSES_IF_POORLY_LINKED = 3


def level_weights(groups: Groups, weights: Floats | None) -> Floats:
    """Each level's total weight, or number of rows. One stands in for zero, so that it is safe to divide by."""
    total = groups.sizes if weights is None else groups.sum(weights)
    return np.where(total > 0, total, 1.0)


def subtract_levels(column: Floats, groups: Groups, by_level: Floats) -> None:
    """Take each row's level's value from a column, in place. Blocks of rows keep the work in the processor's cache."""
    for rows in row_blocks(len(column), 1):
        column[rows] -= by_level.take(groups.codes[rows])


def cross_table(first: Groups, second: Groups, weights: Floats | None = None) -> Any:
    """The sparse table of row counts, or of weights, with the levels of `first` down and those of `second` across."""
    from scipy import sparse

    if weights is None:
        weights = np.ones(len(first.codes))
    return sparse.csr_array((weights, (first.codes, second.codes)), (first.count, second.count))


class FurtherEffects:
    """The normal equations of the `further` effects, net of the `largest`. `rank` is that of F'M F."""

    def __init__(self, largest: Groups, further: Sequence[Groups], weights: Floats | None) -> None:
        from scipy import sparse

        self.largest = largest
        self.further = further
        self.weights = weights
        # The diagonal of L'L, and L'F.
        self._largest_weight = level_weights(largest, weights)
        tables = [cross_table(largest, effect, weights) for effect in further]
        self._largest_by_further = sparse.hstack(tables, format="csr")

        normal_matrix = self._further_by_further()
        lengths = np.sqrt(np.diag(normal_matrix))
        self._subtract_largest(normal_matrix)
        # With the dummies scaled to length one, no eigenvalue exceeds the number of effects.
        eigenvalues, eigenvectors = np.linalg.eigh(normal_matrix / np.outer(lengths, lengths))
        positive = eigenvalues > ZERO_EIGENVALUE
        self.rank = int(positive.sum())
        # root root' is a generalised inverse of F'M F.
        self._root = eigenvectors[:, positive] / np.sqrt(eigenvalues[positive]) / lengths[:, None]
        is_well_linked = eigenvalues[positive].min(initial=1) > _WELL_LINKED
        self._passes = 1 if is_well_linked else _PASSES_IF_POORLY_LINKED

    def remove(self, column: Floats) -> None:
        """Overwrite a column, from which `largest` has been removed, with its residuals on all the effects."""
        boundaries = np.cumsum([effect.count for effect in self.further])[:-1]
        for _ in range(self._passes):
            weighted = column if self.weights is None else self.weights * column
            level_sums = np.concatenate([effect.sum(weighted) for effect in self.further])  # F'v
            coefficients = self._root @ (level_sums @ self._root)  # a
            # M F a is F a, less its means by level of the largest effect.
            for effect, by_level in zip(self.further, np.split(coefficients, boundaries)):
                subtract_levels(column, effect, by_level)
            level_means = self._largest_by_further @ coefficients / self._largest_weight
            subtract_levels(column, self.largest, -level_means)

    def _further_by_further(self) -> Floats:
        """F'F, with a block for each pair of effects."""

        def block(down: Groups, across: Groups) -> Floats:
            if down is across:
                return np.diag(level_weights(down, self.weights))
            return cross_table(down, across, self.weights).toarray()

        return np.block([[block(down, across) for across in self.further] for down in self.further])

    def _subtract_largest(self, normal_matrix: Floats) -> None:
        """Turn F'F into F'M F, in place, by subtracting T'T with T = (L'L)^-1/2 L'F."""
        table = self._largest_by_further.copy()
        table.data /= np.repeat(np.sqrt(self._largest_weight), np.diff(table.indptr))
        if table.nnz < _SPARSE * np.prod(table.shape):
            normal_matrix -= (table.T @ table).toarray()
            return
        for rows in row_blocks(*table.shape):
            block = table[rows].toarray()
            normal_matrix -= block.T @ block
