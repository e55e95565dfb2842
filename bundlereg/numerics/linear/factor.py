"""The triangular factor of a tall matrix, which stands in for it in least squares, and its independent columns."""

from collections.abc import Iterator, Sequence

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import IdentificationError, listing

#: A column is collinear when less than this fraction of its length is new. R's `lm` uses the same.
COLLINEAR = 1e-7


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices of rows that fit the cache."""
    length = max(4 * width, 2**16 // max(width, 1))
    return (slice(start, start + length) for start in range(0, rows, length))


def triangular(columns: Floats) -> Floats:
    """A square upper-triangular R with R'R = columns'columns."""
    rows, width = columns.shape
    gram = columns.T @ columns
    scale = np.sqrt(np.diag(gram))
    if width and scale.all():
        gram /= np.outer(scale, scale)
        # Cholesky is several times faster than QR, but squares the condition number.
        if np.linalg.eigvalsh(gram)[0] > 1e-4:
            return np.linalg.cholesky(gram).T * scale
    factor = np.zeros((width, width))
    for block in row_blocks(rows, width):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, columns[block]]), mode="r"))
    return factor


def independent(factor: Floats, order: Sequence[int], lengths: Floats) -> list[int]:
    """The columns, taken in `order`, that add something to those before them.

    `lengths` are the columns' norms before any effects were absorbed.
    """
    basis = np.empty((len(order), len(factor)))
    kept = list[int]()
    for k in order:
        new = factor[:, k]
        span = basis[: len(kept)]
        for _ in range(2):
            new = new - (span @ new) @ span
        if (length := np.linalg.norm(new)) > COLLINEAR * lengths[k]:
            basis[len(kept)] = new / length
            kept.append(k)
    return kept


def orthonormal(columns: Floats, factor: Floats, chosen: Sequence[int]) -> Floats:
    """An orthonormal basis of the chosen columns, whose first k vectors span the first k of them."""
    inverse = np.linalg.inv(np.linalg.qr(factor[:, chosen], mode="r"))
    basis = np.empty((len(columns), len(chosen)), order="F")
    for block in row_blocks(len(columns), len(chosen)):
        basis[block] = columns[block][:, chosen] @ inverse
    return basis


def span(columns: Floats, lengths: Floats) -> Floats:
    """An orthonormal basis of the columns that are `independent`."""
    factor = triangular(columns)
    kept = independent(factor, range(columns.shape[1]), lengths)
    return orthonormal(columns, factor, kept) if kept else columns[:, :0]


def inverse_root(gram: Floats) -> Floats:
    """A matrix W with W gram W' = I. It has one row for each direction in which `gram` is not zero."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-11 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def require_independent(columns: Floats, names: Sequence[str], remedy: str) -> None:
    """Refuse a column that is zero or a combination of those before it."""
    if not len(names):
        return
    kept = independent(triangular(columns), range(len(names)), np.linalg.norm(columns, axis=0))
    if lost := [name for k, name in enumerate(names) if k not in kept]:
        raise IdentificationError(f"The term of {listing(lost)} is zero or collinear with the others {remedy}")
