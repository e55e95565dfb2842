"""The inversion of plain random-coefficient shares, with one approximate Jacobian kept for many cheap steps.

In all but narrow markets the Jacobian is in single precision, and only sets the direction. Shares, and so the
solution, have the precision of the odds.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each

_MOST_STEPS = 30
_LOGIT_STEPS = 6
#: The Jacobian is computed again after a step that is longer than the first, or shrinks by less than the second.
_LONG, _SLOW = 0.2, 0.04
#: Up to this many products, an inverse in double precision costs less than refining what a rough one gives.
_NARROW = 40
_SCHULZ_STEPS = 5
_DIRECTION = 1e-3


@dataclass(frozen=True)
class Accuracy:
    """The errors allowed: in log shares before the last step, in mean utility after it, and relative ones in slopes.

    The Jacobian of a narrow market is of this `kind`.
    """

    gap: float
    utility: float
    slopes: float
    kind: type


EXACT = Accuracy(1e-7, 1e-13, 1e-8, np.float64)


@dataclass(frozen=True)
class Shares:
    """A consumer's chance of a product is its `factor` times her `odds`, over her `total`."""

    odds: Floats
    weights: Floats
    factor: Floats
    total: Floats
    fitted: Floats

    @classmethod
    def at(cls, odds: Floats, outside: Floats, weights: Floats, shift: Floats, mask: Mask) -> "Shares":
        factor = np.exp(shift).astype(odds.dtype, copy=False)
        total = outside + (factor[:, None, :] @ odds)[:, 0]
        return cls(
            odds, weights, factor, total, np.where(mask, factor * (odds @ (weights / total)[:, :, None])[:, :, 0], 1)
        )

    def times(self, changes: Floats) -> Floats:
        """The changes in log shares for some changes in mean utility."""
        moved = np.multiply(self.factor[:, :, None], changes, dtype=self.odds.dtype)
        mean = (moved.mT @ self.odds) * (self.weights / self.total / self.total)[:, None, :]
        return changes - (self.factor / self.fitted)[:, :, None] * (self.odds @ mean.mT)


class Inverse:
    """Undoes `Shares.times`, to an error of about `within`. It is found faster from one that is `near`.

    In a wide market with more products than consumers it uses Woodbury's identity.
    """

    def __init__(self, at: Shares, near: "Inverse | None", kind: type, within: float = _DIRECTION) -> None:
        products, consumers = at.odds.shape[1:]
        self.narrow = products <= _NARROW
        self._root = np.sqrt(at.fitted)[:, :, None]
        kind = kind if self.narrow else np.float32
        rooted = np.multiply(at.odds, (np.sqrt(at.weights) / at.total).astype(kind)[:, None, :], dtype=kind)
        rooted *= (at.factor[:, :, None] / self._root).astype(kind)
        self._rooted = rooted if products > consumers and not self.narrow else None
        if self._rooted is not None:
            matrix = rooted.mT @ rooted
        else:  # numpy's routine for a matrix times its own transpose is slow on small ones
            matrix = rooted @ (rooted.mT.copy() if self.narrow else rooted.mT)
        diagonal_of(np.negative(matrix, out=matrix))[:] += 1
        matrix[np.isinf(matrix)] = np.nan  # which would otherwise invert to zero, and look like convergence
        self.matrix: Floats = _inverted(matrix, None if near is None else near.matrix, within)

    def __call__(self, changes: Floats) -> Floats:
        right = (changes * self._root).astype(self.matrix.dtype, copy=False)
        if self._rooted is not None:
            return changes + self._rooted @ (self.matrix @ (self._rooted.mT @ right)) / self._root
        return self.matrix @ right / self._root


def _inverted(matrix: Floats, near: Floats | None, within: float = 0.0) -> Floats:
    """Each step of Schulz (1933) squares the error of a `near` inverse, for a tenth of the cost of factorising."""
    if near is None:
        return solve_each(matrix, np.broadcast_to(np.eye(matrix.shape[1], dtype=matrix.dtype), matrix.shape))
    found = near.astype(matrix.dtype)
    error = matrix @ found
    diagonal_of(np.negative(error, out=error))[:] += 1
    for _ in range(_SCHULZ_STEPS):
        found += found @ error
        flat = error.reshape(len(error), -1)
        if not (far := ~(np.vecdot(flat, flat) < within)).any():
            return found
        error = error @ error
    found[far] = _inverted(matrix[far], None)
    return found


def solve(
    odds: Floats,
    outside: Floats,
    weights: Floats,
    share: Floats,
    mask: Mask,
    inverse: Inverse | None,
    accuracy: Accuracy,
) -> tuple[Floats, Shares, Inverse]:
    """The shift in mean utility, which is NaN in a market where the steps fail, and the last shares and inverse.

    An `inverse` from other parameters is used for as long as it serves.
    """
    shift: Floats = np.zeros(share.shape)
    last = np.full(len(share), np.inf)
    done, failed = np.zeros((2, len(share)), bool)
    if inverse is None:
        shift = _approach(odds, outside, weights, share, mask)
    for _ in range(_MOST_STEPS):
        at = Shares.at(odds, outside, weights, shift, mask)
        gap = np.log(share / at.fitted)[:, :, None]
        size = last if inverse is None else np.abs(step := inverse(gap)[:, :, 0]).max(axis=1)
        if inverse is None or not (done | failed | (size < np.minimum(_LONG, _SLOW * last + accuracy.utility))).all():
            size = np.abs(step := (inverse := Inverse(at, inverse, accuracy.kind))(gap)[:, :, 0]).max(axis=1)
        failed |= ~done & ~(size < np.where(last < _LONG**2, 0.5, 2) * last)
        step[done | failed] = 0
        # The error that a step leaves is about its size times the rate at which steps shrink.
        done |= (
            ~failed
            & (np.abs(gap).max(axis=(1, 2)) < accuracy.gap)
            & (size * np.where(np.isinf(last), 1, size / last) < accuracy.utility)
        )
        shift += step / np.maximum(1, size / 3, where=~failed, out=np.ones(len(size)))[:, None]
        last = size
        if (done | failed).all():
            break
    assert inverse is not None
    inverse = Inverse(at, inverse, accuracy.kind, accuracy.slopes) if inverse.narrow else inverse
    return np.where(done[:, None], shift, np.nan), at, inverse


def _approach(odds: Floats, outside: Floats, weights: Floats, share: Floats, mask: Mask) -> Floats:
    """A first shift, by steps that would be exact in a logit and need no Jacobian. They go on while they help."""
    best = np.zeros(share.shape)
    shift = np.zeros(share.shape)
    least = np.full(len(share), np.inf)
    rest = weights.sum(axis=1) - np.vecdot(share, mask)
    for _ in range(_LOGIT_STEPS):
        at = Shares.at(odds, outside, weights, shift, mask)
        step = mask * (np.log(share / at.fitted) - np.log(rest / np.vecdot(weights, outside / at.total))[:, None])
        size = np.abs(step).max(axis=1)
        better = size < least
        best[better] = shift[better]
        least = np.where(better, size, least)
        if not (better & (size > _LONG**2)).any():
            break
        shift = shift + step
    return best


def undo(at: Shares, inverse: Inverse, changes: Floats, accuracy: Accuracy) -> Floats:
    """The changes in mean utility that give these in log shares. NaN in a market where refinement fails."""
    found = inverse(changes)
    if inverse.narrow:
        return found
    last = np.ones(len(found))
    unit = np.abs(found).max(axis=1, keepdims=True) + 1e-300
    for _ in range(8):
        found += (step := inverse(changes - at.times(found)))
        size = np.abs(step / unit).max(axis=(1, 2))
        if not (going := ~(size * np.minimum(size / last, 1) < accuracy.slopes))[np.isfinite(size)].any():
            break
        last = size + 1e-300
    return np.where(going[:, None, None], np.nan, found)
