"""Chebyshev's iteration for a sparse linear system whose eigenvalues lie in a known positive interval.

It needs only products with the matrix, and no inner products. So one run serves many submarkets and right sides.
"""

from typing import Any

import numpy as np

from bundlereg.arrays import Floats

#: Stands in for zero where the interval is one point, so that the formulas need no special case.
ALMOST_ZERO = 1e-30


def solve(coupling: Any, right_sides: Floats, *, lowest: float, highest: float, relative_error: float) -> Floats:
    """The x with (I - coupling) x = right_sides. The eigenvalues of I - coupling are from `lowest` to `highest`.

    After n steps the error is at most about 2 rate^n of the first, which fixes their number beforehand.
    """
    centre = (highest + lowest) / 2
    radius = max((highest - lowest) / 2, ALMOST_ZERO)
    rate = max((np.sqrt(highest) - np.sqrt(lowest)) / (np.sqrt(highest) + np.sqrt(lowest)), ALMOST_ZERO)
    step_count = 1 + int(np.log(relative_error * lowest / 2) / np.log(rate))

    solution = np.zeros(right_sides.shape)
    residual = right_sides.copy()
    step = residual / centre
    # The ratio of two successive Chebyshev polynomials at centre / radius, which their recurrence updates.
    ratio = radius / centre
    for _ in range(step_count):
        solution += step
        residual += coupling @ step - step
        next_ratio = 1 / (2 * centre / radius - ratio)
        step *= next_ratio * ratio
        step += 2 * next_ratio / radius * residual
        ratio = next_ratio
    return solution + step
