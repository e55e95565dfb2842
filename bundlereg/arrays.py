"""Array types, and the few array idioms that every numerical layer uses."""

from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

# The widths are left open, because numpy's stubs often know only that a result holds floats, or integers.
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
#: What can be added up: true counts as one.
Numbers: TypeAlias = Floats | Ints | Mask
#: The type of the entries, for a function that returns the type that it is given.
Entry = TypeVar("Entry", bound=np.generic)

#: No single array may take more bytes than this. Work that would need one is refused before it starts.
MEMORY_LIMIT = 4 * 2**30

# glibc gives freed memory back to the system until it has once freed a larger block, so each batch would fault its
# working arrays in anew. Freeing one untouched block here costs nothing, and saves about a quarter of a BLP fit.
np.empty(2**21)


def _alike(first: Ints, second: NDArray[Any]) -> tuple[Ints, NDArray[Any]]:
    """Broadcasting costs more than a small sum, so the usual cases go without numpy's general routine."""
    if np.shape(first) == np.shape(second):
        return first, second
    if np.broadcast(first, second).shape != np.shape(first):
        first, second = np.broadcast_arrays(first, second)
        return first, second
    spread = np.empty(np.shape(first), np.result_type(second))
    spread[...] = second
    return first, spread


def named(params: Any, names: Iterable[str]) -> Floats:
    """Some entries of a series. Indexing it by a list costs many times as much."""
    return np.array([params[name] for name in names], float)


def sum_by(codes: Ints, values: Numbers, count: int) -> Floats:
    """Add up `values` by their integer `codes` in `range(count)`. The two broadcast against each other."""
    codes, weights = _alike(codes, values)
    return np.bincount(codes.ravel(), weights.ravel(), count).astype(float, copy=False)


def max_by(codes: Ints, values: Numbers, count: int, least: float = -np.inf) -> Floats:
    """The largest of `least` and the `values` of each code."""
    top = np.full(count, least)
    # Arrays that have been pickled, as a worker's are, carry a copy of the type that makes this 30 times slower.
    np.maximum.at(top, codes.ravel(), np.asarray(values, float).ravel())
    return top


def log_sum_by(codes: Ints, logs: Floats, count: int) -> Floats:
    """The log of the sum of `exp(logs)` by code, safe from overflow. A code with no entries gets zero."""
    codes, logs = _alike(codes, logs)
    codes = codes.ravel()
    logs = logs.ravel()
    top = max_by(codes, logs, count)
    empty = top == -np.inf
    top[empty] = 0
    return top + np.log(sum_by(codes, np.exp(logs - top[codes]), count) + empty)


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """Solve a stack of linear systems. A singular one gives NaN and leaves the others standing.

    `right` is a stack of vectors or of matrices.
    """
    vectors = right.ndim == matrices.ndim - 1
    right = right[..., None] if vectors else right
    solution: Floats
    try:
        solution = np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        with np.errstate(invalid="ignore", divide="ignore"):
            singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
        solution = np.linalg.solve(np.where(singular, np.eye(matrices.shape[-1]), matrices), right)
        solution = np.where(singular, np.nan, solution)
    return solution[..., 0] if vectors else solution


def diagonal_of(matrices: NDArray[Entry]) -> NDArray[Entry]:
    """A writable view of the diagonals of a stack of square matrices."""
    entries: NDArray[Any] = matrices  # the stubs of einsum have no case for entries of an open type
    return np.einsum("...ii->...i", entries)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `range(start, start + length)` over the pairs."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def typical(values: Floats) -> float:
    """The median of the known values, or one if there are none."""
    return float(np.nanmedian(values)) if np.isfinite(values).any() else 1.0
