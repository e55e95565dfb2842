"""The triangular factor of a tall matrix, and what it tells of the matrix's columns.

A matrix X with many rows can be written X = Q R, where the columns of Q are orthonormal and R is square and upper
triangular. Then R'R = X'X, so any regression among the columns of X has the same coefficients among those of R.
Questions of collinearity are therefore put to R, which has only as many rows as X has columns.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import IdentificationError, listing

#: A column is collinear when less than this fraction of its length is new. R's `lm` uses the same.
COLLINEAR = 1e-7
#: An eigenvalue of a cross-product matrix counts as zero below this fraction of the largest. It lies well above the
#: rounding error of the eigenvalues, which is near 1e-16.
ZERO_EIGENVALUE = 1e-11
#: Cholesky's method is several times faster than QR, but squares the condition number. It leaves about twelve digits
#: if the cross-products of the columns, scaled to length one, have no eigenvalue below this.
_SAFE_FOR_CHOLESKY = 1e-4
#: The numbers in a block of rows: half a megabyte, which fits the processor's cache.
_BLOCK_SIZE = 2**16
#: A block has at least so many rows for each column, so that the work on it outweighs that of combining the blocks.
_ROWS_PER_COLUMN = 4


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices that cut a matrix of this shape into blocks of rows, so that work on it needs no copy of the whole."""
    length = max(_ROWS_PER_COLUMN * width, _BLOCK_SIZE // max(width, 1))
    return (slice(start, start + length) for start in range(0, rows, length))


def column_lengths(columns: Floats) -> Floats:
    """The Euclidean length of each column. Unlike `np.linalg.norm`, this makes no copy of a tall matrix."""
    return np.sqrt(np.vecdot(columns.T, columns.T))


def triangular(columns: Floats) -> Floats:
    """The square upper-triangular R with R'R = columns'columns."""
    rows, width = columns.shape
    cross_products = columns.T @ columns
    lengths = np.sqrt(np.diag(cross_products))
    if width and lengths.all():
        cosines = cross_products / np.outer(lengths, lengths)
        if np.linalg.eigvalsh(cosines)[0] > _SAFE_FOR_CHOLESKY:
            return np.linalg.cholesky(cosines).T * lengths
    # The factor of the rows so far stands in for them when the next block is added.
    factor = np.zeros((width, width))
    for block in row_blocks(rows, width):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, columns[block]]), mode="r"))
    return factor


def independent(factor: Floats, order: Sequence[int], lengths: Floats) -> list[int]:
    """The columns, taken in `order`, that are not collinear with those before them (by Gram-Schmidt).

    `lengths` are the columns' lengths before any effects were absorbed. A column that the effects explain leaves
    only rounding error, which would look like variation if it were compared with its own length.
    """
    basis = np.empty((len(order), len(factor)))  # one vector to a row
    kept: list[int] = []
    for k in order:
        earlier = basis[: len(kept)]
        residual = factor[:, k]
        for _ in range(2):  # the second pass removes the rounding error of the first
            residual = residual - (earlier @ residual) @ earlier
        length = np.linalg.norm(residual)
        if length > COLLINEAR * lengths[k]:
            basis[len(kept)] = residual / length
            kept.append(k)
    return kept


def orthonormal(columns: Floats, factor: Floats, chosen: Sequence[int]) -> Floats:
    """Q = X R^-1 for the `chosen` columns X. The first k columns of Q span the first k of them, for every k."""
    chosen_factor = np.linalg.qr(factor[:, chosen], mode="r")
    # The other columns get weights of zero, which spares a copy of the chosen ones.
    weights = np.zeros((columns.shape[1], len(chosen)))
    weights[chosen, :] = np.linalg.inv(chosen_factor)
    basis = np.empty((len(columns), len(chosen)), order="F")
    for block in row_blocks(*columns.shape):
        np.matmul(weights.T, columns[block].T, out=basis[block].T)
    return basis


def span(columns: Floats, lengths: Floats) -> Floats:
    """An orthonormal basis of the columns that are `independent`."""
    factor = triangular(columns)
    kept = independent(factor, range(columns.shape[1]), lengths)
    return orthonormal(columns, factor, kept) if kept else columns[:, :0]


def orthogonal_complement(columns: Floats) -> Floats:
    """An orthonormal basis, in columns, of the directions that are orthogonal to some independent columns."""
    rotation = np.linalg.qr(columns, mode="complete").Q
    return rotation[:, columns.shape[1] :]


def inverse_root(gram: Floats) -> Floats:
    """A matrix W with W gram W' = I, so that W'W is the inverse of a variance or cross-product matrix `gram`.

    If `gram` is singular, W has only as many rows as its rank.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    positive = eigenvalues > ZERO_EIGENVALUE * eigenvalues[-1]
    return (eigenvectors[:, positive] / np.sqrt(eigenvalues[positive])).T


def require_independent(columns: Floats, names: Sequence[str], remedy: str) -> None:
    """Refuse a column that is zero or a combination of those before it."""
    if not len(names):
        return
    kept = independent(triangular(columns), range(len(names)), np.linalg.norm(columns, axis=0))
    collinear = [name for k, name in enumerate(names) if k not in kept]
    if collinear:
        raise IdentificationError(f"The term of {listing(collinear)} is zero or collinear with the others {remedy}")
