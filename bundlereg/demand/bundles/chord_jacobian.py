"""The Jacobian of log shares in mean utility, without bundles or nests, and the approximate inverse of `chord.py`.

With P_ij the probability that consumer i buys product j,

    d ln s_j / ddelta_k = [j = k] - sum over i of weight_i P_ij P_ik / s_j.

Let R be the matrix of P_ij sqrt(weight_i / s_j), by product and consumer, and S = diag(s). Then

    Jacobian^-1 = S^(-1/2) (I - R R')^-1 S^(1/2).

With fewer consumers than products, Woodbury's identity leaves a smaller matrix to invert:

    (I - R R')^-1 = I + R (I - R'R)^-1 R'.

Changes in shares or in mean utility have the axes (market, product, change), so that several are handled at once.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, solve_each

#: The relative error allowed in the derivatives of mean utility, from which standard errors follow.
SLOPE_TOLERANCE = 1e-8
#: The relative error allowed in an inverse that only gives steps. Each step then gains about three digits.
_STEP_TOLERANCE = 1e-3
#: Up to this many products a market is *narrow*, and an inverse in double precision costs less than refining the
#: results of one in single precision.
_NARROW = 40
#: An inverse that needs more of Schulz's steps than this is computed anew.
_MOST_SCHULZ_STEPS = 5
#: An ample cap, as each refinement gains several digits.
_MOST_REFINEMENTS = 8
#: Added to a divisor that may be zero.
_ALMOST_ZERO = 1e-300


@dataclass(frozen=True)
class MixedShares:
    """The `fitted` shares, and the parts of P_ij = shift_factor_j odds_ij / denominator_i."""

    odds: Floats
    weights: Floats
    shift_factor: Floats
    denominator: Floats
    fitted: Floats

    def jacobian_times(self, delta_changes: Floats) -> Floats:
        """The exact changes in log shares for some changes in mean utility, without forming the Jacobian."""
        # By change and consumer: the sum over k of P_ik ddelta_k, times weight_i / denominator_i.
        mean_change = (self.shift_factor[:, :, None] * delta_changes).mT @ self.odds
        mean_change *= (self.weights / self.denominator / self.denominator)[:, None, :]
        return delta_changes - (self.shift_factor / self.fitted)[:, :, None] * (self.odds @ mean_change.mT)


class InverseShareJacobian:
    """The inverse of the Jacobian at some `shares`. From a `previous` one it is updated, to about the `tolerance`.

    It is in single precision unless the markets are narrow.
    """

    def __init__(
        self, shares: MixedShares, previous: "InverseShareJacobian | None", tolerance: float = _STEP_TOLERANCE
    ) -> None:
        _, products, consumers = shares.odds.shape
        self.is_narrow = products <= _NARROW
        self._uses_woodbury = products > consumers and not self.is_narrow
        self._root_share = np.sqrt(shares.fitted)[:, :, None]

        precision = np.float64 if self.is_narrow else np.float32
        by_consumer = (np.sqrt(shares.weights) / shares.denominator).astype(precision)
        by_product = (shares.shift_factor[:, :, None] / self._root_share).astype(precision)
        r = np.multiply(shares.odds, by_consumer[:, None, :], dtype=precision)
        r *= by_product
        self._r = r if self._uses_woodbury else None

        if self._uses_woodbury:
            square = r.mT @ r
        elif self.is_narrow:  # the copy avoids numpy's routine for R R', which is slow on small matrices
            square = r @ r.mT.copy()
        else:
            square = r @ r.mT
        matrix = _subtract_from_identity(square)
        matrix[np.isinf(matrix)] = np.nan  # which would otherwise invert to zero, and look like convergence

        #: (I - R R')^-1, or with Woodbury's identity (I - R'R)^-1.
        self.core: Floats = _invert(matrix) if previous is None else _update_inverse(matrix, previous.core, tolerance)

    def times(self, log_share_changes: Floats) -> Floats:
        """About the changes in mean utility that give these changes in log shares."""
        scaled = (log_share_changes * self._root_share).astype(self.core.dtype, copy=False)
        if self._r is None:
            return self.core @ scaled / self._root_share
        return log_share_changes + self._r @ (self.core @ (self._r.mT @ scaled)) / self._root_share

    def solve_accurately(self, shares: MixedShares, log_share_changes: Floats) -> Floats:
        """The same as `times`, to `SLOPE_TOLERANCE` at the given `shares`. NaN in a market where that fails.

        This is iterative refinement: what the answer leaves unexplained under the exact Jacobian is solved for in turn.
        """
        delta_changes = self.times(log_share_changes)
        if self.is_narrow:
            return delta_changes

        scale = np.abs(delta_changes).max(axis=1, keepdims=True) + _ALMOST_ZERO
        last_size = np.ones(len(delta_changes))
        for _ in range(_MOST_REFINEMENTS):
            correction = self.times(log_share_changes - shares.jacobian_times(delta_changes))
            delta_changes += correction
            # The error that a correction leaves is about its size times the rate at which corrections shrink.
            size = np.abs(correction / scale).max(axis=(1, 2))
            rate = np.minimum(size / last_size, 1)
            is_accurate = size * rate < SLOPE_TOLERANCE
            if (is_accurate | ~np.isfinite(size)).all():
                break
            last_size = size + _ALMOST_ZERO
        return np.where(is_accurate[:, None, None], delta_changes, np.nan)


def _update_inverse(matrix: Floats, previous: Floats, tolerance: float) -> Floats:
    """The inverse of each matrix M from a `previous` inverse X of a similar one, by the iteration of Schulz (1933).

    With the error E = I - M X, the next inverse is X + X E, and its error is E E. A step costs about a tenth of a
    factorisation. A matrix for which the steps do not reach the `tolerance` is factorised.
    """
    inverse = previous.copy()
    error = _subtract_from_identity(matrix @ inverse)
    for _ in range(_MOST_SCHULZ_STEPS):
        inverse += inverse @ error
        # The sum of the squares of E bounds the size of the new error E E.
        entries = error.reshape(len(error), -1)
        is_accurate = np.vecdot(entries, entries) < tolerance
        if is_accurate.all():
            return inverse
        error = error @ error
    inverse[~is_accurate] = _invert(matrix[~is_accurate])
    return inverse


def _invert(matrix: Floats) -> Floats:
    """The inverse of each matrix, and NaN for a singular one."""
    identity = np.eye(matrix.shape[1], dtype=matrix.dtype)
    return solve_each(matrix, np.broadcast_to(identity, matrix.shape))


def _subtract_from_identity(matrix: Floats) -> Floats:
    """I - matrix, in place."""
    return np.subtract(np.eye(matrix.shape[1], dtype=matrix.dtype), matrix, out=matrix)
