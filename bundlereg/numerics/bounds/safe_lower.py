"""Table 2 of Gandhi, Lu and Shi (2023): how large the constant of the lower bound may be."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from bundlereg.errors import DataError
from bundlereg.memory import explains_memory

#: The points at which expected sales are tried. The root varies smoothly with them (the paper's Figure 2).
GRID_POINTS = 40
#: Sales beyond so many standard deviations have no probability that a float can add.
TAIL = 40


@explains_memory
def largest_lower(
    least_sales: float, sizes: Sequence[int] = (100, 1000, 10_000, 40_000), most_sales: float = 50
) -> float:
    """The largest valid `lower` for `ZeroShareBounds`, if every product is expected to sell `least_sales` or more.

    It is the least, over the market `sizes` and over expected sales from `least_sales` to `most_sales`, of the number
    that makes log(sales + number) unbiased for the log of expected sales (equations 10 and 11). The defaults span the
    paper's grid. Guess `least_sales` low: too small a `lower` only loses precision.

    >>> import bundlereg as br
    >>> round(br.largest_lower(0.1), 3)
    0.078
    """
    counts = np.atleast_1d(sizes)
    numeric = counts.size and all(isinstance(value, Real) for value in (least_sales, most_sales, *counts))
    if not numeric or not 0 < least_sales <= most_sales < counts.min():
        raise DataError(
            "Expected sales must be numbers with 0 < `least_sales` <= `most_sales`, and both must be below the "
            "smallest size."
        )

    grid = np.geomspace(least_sales, most_sales, GRID_POINTS)
    return min(_unbiased(int(size), expected) for size in counts for expected in grid)


def _unbiased(size: int, expected: float) -> float:
    """Equation 10: the iota at which E[ln(sales + iota)] = ln(expected), for binomial sales in a market of `size`."""
    from scipy import optimize, stats

    most = min(size, int(expected + TAIL * np.sqrt(expected) + TAIL))
    sales = np.arange(most + 1)
    chances = stats.binom.pmf(sales, size, expected / size)

    def bias(log_iota: float) -> float:
        return chances @ np.log((sales + np.exp(log_iota)) / expected)

    # The root is about one half at most, and nears the expected sales as those fall, so this bracket is ample.
    far_below = np.log(expected) - 50
    far_above = np.log(8)
    return float(np.exp(optimize.brentq(bias, far_below, far_above)))
