"""The linear algebra of a wide market, where a square matrix of goods costs far more than a product with the Jacobian.

Systems are solved by such products. Where that fails, the caller falls back on the square matrix.
"""

from collections.abc import Callable

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.demand.interface import Internalised
from bundlereg.iteration import krylov

#: From about this many goods, products with the Jacobian are faster than solving a square system.
WIDE = 200


def is_wide(goods: int) -> bool:
    return goods >= WIDE


def is_very_wide(goods: int) -> bool:
    """The test for a demand whose square Jacobian is so quick to build that it stays the faster for longer."""
    return goods >= 2 * WIDE


def solve(times: Callable[[Floats], Floats], diagonal: Floats, right: Floats, free: Mask) -> Floats | None:
    """The x that is zero outside `free` and has times(x) = right on it, or None if it was not found.

    x and `right` are by market, good and column. Each equation is divided by about its `diagonal` entry, because
    quantities can differ by many orders of magnitude.
    """
    divisor = np.where(free & (diagonal != 0), diagonal, 1)[:, None, :]

    def scaled(by_good_and_column: Floats) -> Floats:
        return np.where(free[:, None, :], by_good_and_column.mT / divisor, 0)

    found = krylov.solve(lambda x: scaled(times(x.mT)), scaled(right))
    return None if found is None else found.mT


def solve_conditions(internalised: Internalised, diagonal: Floats, right: Floats, free: Mask) -> Floats | None:
    """`Internalised.solve` from `Internalised.times`, or None if that fails."""
    found = solve(lambda x: internalised.times(x[:, :, 0])[:, :, None], diagonal, right[:, :, None], free)
    return None if found is None else found[:, :, 0]
