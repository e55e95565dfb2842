"""Demand that is known by its inverse, as a map from every product's ln(s / s_0) to mean utility."""

from collections.abc import Callable

import numpy as np

from bundlereg.arrays import Floats, solve_each

_MOST_STEPS = 300


def solve(
    inverse: Callable[[Floats], tuple[Floats, Floats]], delta: Floats, log_ratio: Floats
) -> tuple[Floats, Floats]:
    """Newton's method, halving any step that fails to shrink the gap. Returns ln(s / s_0) and the last derivative."""
    step, best, length = np.zeros(delta.shape), np.full(len(delta), np.inf), np.ones(len(delta))
    for _ in range(_MOST_STEPS):
        trial = log_ratio + length[:, None] * step
        fitted, matrix = inverse(trial)
        gap = delta - fitted
        done = np.abs(gap).max(axis=1) <= 1e-14 * (1 + np.abs(trial).max(axis=1))
        if not (~done & np.isfinite(delta).all(axis=1) & (length > 1e-10)).any():
            break
        size = np.linalg.norm(gap, axis=1)
        better = (done | (size < best * (1 - 1e-4 * length)))[:, None]
        log_ratio, step = (
            np.where(better, trial, log_ratio),
            np.where(better, solve_each(matrix, gap) * ~done[:, None], step),
        )
        best, length = np.where(better[:, 0], size, best), np.where(better[:, 0], 1, length / 2)
    return np.where(done[:, None], trial, np.nan), matrix


def share_slopes(share: Floats, matrix: Floats, slope: Floats) -> Floats:
    """The derivatives of shares in prices, from the inverse's `matrix` and the `slope` of each mean utility."""
    moves = solve_each(matrix, np.broadcast_to(np.eye(matrix.shape[1]), matrix.shape))
    moves -= share[:, None, :] @ moves
    moves *= share[:, :, None]
    moves *= slope[:, None, :]
    return moves
