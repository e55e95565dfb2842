"""Slopes in price by differences, for terms that may have a kink or a jump which their spelling does not show."""

from collections.abc import Callable

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask

#: The columns of some rows at some prices, on a last axis. Rows and prices have one shape.
Terms = Callable[[Ints, Floats], Floats]

#: A five-point stencil at the first of these relative steps errs by about 1e-12, below the tolerance of the Bertrand
#: solver. One that straddles a kink is tried again at the next.
_STEPS = (1e-3, 3e-5, 1e-6, 3e-8)
_OFFSETS = np.array([0.0, -2, -1, 1, 2])
_SLOPE = np.array([0.0, 1, -8, 8, -1]) / 12
_THIRD_DIFFERENCE = np.array([0.0, -1, 2, -2, 1]) / 2
_FOURTH_DIFFERENCE = np.array([6.0, 1, -4, -4, 1])
#: Against its change over the stencil, a log has a third difference of 5e-7 and a fourth of 2e-9. A kink makes one of
#: them as large as the error that it causes.
_SMOOTH_THIRD = 1e-4
_SMOOTH_FOURTH = 1e-7
#: The part of a value that rounding may put into those differences.
_ROUNDING = 1e-13

#: The search for a jump cuts a range of prices into so many cells, and then its oddest cell, so many times.
_CELLS = 32
_ZOOMS = 6
#: A step counts as a jump from this part of the term's range.
_LEAST_JUMP = 1e-6
#: It must also keep its height, to this fraction, over the last zoom. A continuous term's shrinks with the cell.
_SAME_HEIGHT = 0.01


def differentiate(terms: Terms, rows: Ints, prices: Floats, scale: Floats) -> tuple[Floats, Floats, Mask]:
    """The columns, their slopes, and which prices lie on a kink. There the slope is the mean of its two sides.

    Steps are relative to `scale`. The arguments are flat.
    """
    values, slopes, rough = _stencil(terms, rows, prices, _STEPS[0] * scale)
    for step in _STEPS[1:]:
        again = np.flatnonzero(rough.any(axis=1))
        if not len(again):
            break
        _, finer, still_rough = _stencil(terms, rows[again], prices[again], step * scale[again])
        slopes[again] = np.where(rough[again], finer, slopes[again])
        rough[again] &= still_rough
    return values, slopes, np.any(rough, axis=1)


def _stencil(terms: Terms, rows: Ints, prices: Floats, step: Floats) -> tuple[Floats, Floats, Mask]:
    """The columns, their slopes, and which of those cannot be trusted."""
    around = terms(np.broadcast_to(rows, (len(_OFFSETS), len(rows))), prices + np.multiply.outer(_OFFSETS, step))
    with np.errstate(invalid="ignore"):
        changes = around - around[0]
        spread = np.abs(changes).max(axis=0)
        noise = _ROUNDING * np.abs(around[0])
        rough = np.abs(np.tensordot(_THIRD_DIFFERENCE, changes, 1)) > _SMOOTH_THIRD * spread + noise
        rough |= np.abs(np.tensordot(_FOURTH_DIFFERENCE, changes, 1)) > _SMOOTH_FOURTH * spread + noise
        return around[0], np.tensordot(_SLOPE, changes, 1) / step[:, None], rough


def jumps(terms: Terms, rows: Ints, lowest: float, highest: float, width: int) -> Mask:
    """Which of the `width` columns jump between two prices, in any of these rows.

    Over ever narrower cells, the step of a continuous term vanishes, and that of a pole grows. A jump's stays.
    """
    own = np.arange(width)
    start = np.full((len(rows), width), lowest)
    length = highest - lowest
    heights = []
    ranges = []
    for _ in range(_ZOOMS):
        length /= _CELLS
        prices = np.minimum(start[..., None] + length * np.arange(_CELLS + 1), highest)
        # Each column follows its own cells.
        values = terms(np.broadcast_to(rows[:, None, None], prices.shape), prices)[:, own, :, own].swapaxes(0, 1)
        values = np.where(np.isfinite(values).all(axis=2, keepdims=True), values, 0)
        steps = np.diff(values, axis=2)
        oddness = np.abs(steps - np.median(steps, axis=2, keepdims=True))
        start = start + length * oddness.argmax(axis=2)
        heights.append(oddness.max(axis=2))
        ranges.append(np.ptp(values, axis=2))
    stays = np.isclose(heights[-1], heights[-2], rtol=_SAME_HEIGHT, atol=0)
    return (stays & (heights[-1] > _LEAST_JUMP * ranges[0])).any(axis=0)
