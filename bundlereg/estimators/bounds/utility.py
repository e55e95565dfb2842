"""The bounds on mean utility, which exist even where a product sold nothing."""

import numpy as np

from bundlereg.arrays import Floats


def bound(share: Floats, consumers: Floats, added_sales: float, adjusted_share: Floats, delta: Floats) -> Floats:
    """Gandhi, Lu and Shi (2023), equation 23, for the share s of n consumers:

        bound = ln((n s + iota) / n) + delta(s~) - ln(s~),

    where s~ is the share moved off zero, and `delta` is the inverse demand there. The added sales iota are tiny in the
    lower bound, and one half or more in the upper. Each then bounds mean utility on average (equation 25).

    The bound is additive in delta, so a search may add the part of that which depends on its parameters later.
    """
    return delta + np.log((share + added_sales / consumers) / adjusted_share)
