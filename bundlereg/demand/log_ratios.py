"""Shares from each product's ln(s_j / s_0), which is what the nested and flexible models solve for."""

import numpy as np

from bundlereg.arrays import Floats, Mask

#: Shares stop falling at exp(-600), which a double still holds, so a priced-out product keeps a first-order condition.
SMALLEST_LOG_SHARE = -600.0


def shares_from_ratios(log_ratio: Floats, mask: Mask) -> tuple[Floats, Floats, Floats]:
    """The shares, the log odds of buying any product, and the inclusive value. With r_j = s_j / s_0, these are

        s_j = r_j / (1 + sum of r),    ln((1 - s_0) / s_0) = ln(sum of r),    -ln s_0 = ln(1 + sum of r).

    The inclusive value is consumer surplus in units of utility. Fosgerau, de Palma and Monardo (2018) call it G in
    equation 7. Their equation 5 for the outside good is 0 = ln s_0 + G, provided that this good is in no nest.

    The arguments have the axes (market, product). `mask` is true for the products on sale.
    """
    log_ratio = np.where(mask, log_ratio, -np.inf)
    # The largest term is taken out of the sum, so that nothing overflows. Its floor serves a market with no products.
    largest = np.maximum(log_ratio.max(axis=1), SMALLEST_LOG_SHARE)
    ratio_over_largest = np.exp(log_ratio - largest[:, None])
    log_inside_odds = largest + np.log(ratio_over_largest.sum(axis=1))
    inclusive_value = np.logaddexp(0, log_inside_odds)
    log_share = np.maximum(log_ratio - inclusive_value[:, None], SMALLEST_LOG_SHARE)
    return mask * np.exp(log_share), log_inside_odds, inclusive_value
