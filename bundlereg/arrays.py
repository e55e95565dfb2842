"""Array types, and the few array idioms that every numerical layer uses."""

from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

# The widths are left open, because numpy's stubs often know only that a result holds floats, or integers.
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
#: Any array that can be added up. True counts as one.
Numbers: TypeAlias = Floats | Ints | Mask
#: The type of the entries, for a function that returns the type that it is given.
Entry = TypeVar("Entry", bound=np.generic)

#: No single array may take more bytes than this. Work that would need one is refused before it starts.
MEMORY_LIMIT = 4 * 2**30

# glibc gives freed memory back to the system until it has once freed a larger block, so each batch would fault its
# working arrays in anew. Freeing one untouched block here costs nothing, and saves about a quarter of a BLP fit.
np.empty(2**21)


def _same_shape(codes: Ints, values: NDArray[Any]) -> tuple[Ints, NDArray[Any]]:
    """The two arrays broadcast against each other.

    `np.broadcast_arrays` takes longer than a small sum does, so it is called only when the codes must grow.
    """
    if np.shape(codes) == np.shape(values):
        return codes, values
    if np.broadcast(codes, values).shape != np.shape(codes):
        codes, values = np.broadcast_arrays(codes, values)
        return codes, values
    repeated = np.empty(np.shape(codes), np.result_type(values))
    repeated[...] = values
    return codes, repeated


def named(params: Any, names: Iterable[str]) -> Floats:
    """The entries of a series with these names, as an array. This is many times faster than `params[names]`."""
    return np.array([params[name] for name in names], float)


def sum_by(codes: Ints, values: Numbers, count: int) -> Floats:
    """Add up `values` by their integer `codes` in `range(count)`. The two broadcast against each other."""
    codes, weights = _same_shape(codes, values)
    return np.bincount(codes.ravel(), weights.ravel(), count).astype(float, copy=False)


def max_by(codes: Ints, values: Numbers, count: int, least: float = -np.inf) -> Floats:
    """For each code in `range(count)`, the largest of its `values`, or `least` if that is larger."""
    largest = np.full(count, least)
    # An array that has been pickled, as a worker's has, carries its own copy of the float type. That makes
    # `np.maximum.at` 30 times slower, and `np.asarray` gives it numpy's own type again.
    np.maximum.at(largest, codes.ravel(), np.asarray(values, float).ravel())
    return largest


def log_sum_by(codes: Ints, logs: Floats, count: int) -> Floats:
    """For each code g, the log of the sum of exp(v_j) over its entries j. A code with no entries gets zero.

    To avoid overflow, the code's largest entry m_g is taken out first:

        ln(sum of exp(v_j)) = m_g + ln(sum of exp(v_j - m_g)).
    """
    codes, logs = _same_shape(codes, logs)
    codes = codes.ravel()
    logs = logs.ravel()
    largest = max_by(codes, logs, count)
    is_empty = largest == -np.inf
    largest[is_empty] = 0
    total = sum_by(codes, np.exp(logs - largest[codes]), count)
    total[is_empty] = 1  # whose log is zero
    return largest + np.log(total)


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """Solve A x = b for each of a stack of matrices A. A singular one gives NaN, and the others are still solved.

    `matrices` has the axes (..., n, n). `right` holds b as vectors (..., n) or as matrices (..., n, k).
    """
    if right.ndim == matrices.ndim - 1:
        return solve_each(matrices, right[..., None])[..., 0]
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        # numpy refuses the whole stack, so the identity takes the place of each singular matrix.
        with np.errstate(invalid="ignore", divide="ignore"):
            log_determinant = np.linalg.slogdet(matrices)[1]
        is_singular = ~np.isfinite(log_determinant)[..., None, None]
        invertible = np.where(is_singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(is_singular, np.nan, np.linalg.solve(invertible, right))


def diagonal_of(matrices: NDArray[Entry]) -> NDArray[Entry]:
    """A writable view of the diagonals of a stack of square matrices."""
    entries: NDArray[Any] = matrices  # the stubs of einsum have no case for entries of an open type
    return np.einsum("...ii->...i", entries)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """`range(start, start + length)` for each pair, joined end to end.

    >>> ranges(np.array([10, 3]), np.array([2, 3])).tolist()
    [10, 11, 3, 4, 5]
    """
    start_in_result = np.cumsum(lengths) - lengths
    return np.arange(lengths.sum()) + np.repeat(starts - start_in_result, lengths)


def typical(values: Floats) -> float:
    """The median of the known values, or one if there are none."""
    return float(np.nanmedian(values)) if np.isfinite(values).any() else 1.0
