"""Table 2 of Gandhi, Lu and Shi (2023): how large the constant of the lower bound may be."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from bundlereg.errors import DataError
from bundlereg.memory import explains_memory


@explains_memory
def largest_lower(
    least_sales: float, sizes: Sequence[int] = (100, 1000, 10_000, 40_000), most_sales: float = 50
) -> float:
    """The largest valid `lower` for `ZeroShareBounds`, if every product is expected to sell `least_sales` or more.

    It is the least, over the market `sizes` and over expected sales from `least_sales` to `most_sales`, of the number
    that makes log(sales + number) unbiased for the log of expected sales (equations 10 and 11). The defaults are the
    paper's grid. Guess `least_sales` low: too small a `lower` only loses precision.

    >>> import bundlereg as br
    >>> round(br.largest_lower(0.1), 3)
    0.078
    """
    from scipy import optimize, stats

    counts = np.atleast_1d(sizes)
    numeric = counts.size and all(isinstance(value, Real) for value in (least_sales, most_sales, *counts))
    if not numeric or not 0 < least_sales <= most_sales < counts.min():
        raise DataError(
            "Expected sales must be numbers with 0 < `least_sales` <= `most_sales`, and both must be below the "
            "smallest size."
        )

    def unbiased(size: int, expected: float) -> float:
        sales = np.arange(min(size, int(expected + 40 * np.sqrt(expected) + 40)) + 1)
        chances = stats.binom.pmf(sales, size, expected / size)
        root = optimize.brentq(lambda log: chances @ np.log((sales + np.exp(log)) / expected), np.log(expected) - 50, 2)
        return float(np.exp(root))

    return min(
        unbiased(int(size), expected) for size in counts for expected in np.geomspace(least_sales, most_sales, 40)
    )
