"""The inverse demand of the flexible inverse logit, in which every pair of products is a nest.

Monardo (2021), equation 2, is

    delta_j = ln(s_j / s_0) - sum over i != j of mu_ij ln(s_j / (s_i + s_j)).

Matrices have the axes (market, product j, other product i). Their weights, such as mu, are zero where i = j.
"""

import numpy as np

from bundlereg.arrays import Floats, diagonal_of

#: While the log shares of a market lie within this range, the ratio of any two shares is far from overflow, which
#: comes at exp(709). Only a priced-out product takes them further apart.
_SAFE_LOG_RANGE = 300.0


class PairShares:
    """How each pair's share is divided. `log_share` is by market and product, and may be ln(s / s_0) as well.

    `log_pair_over_own` is ln((s_i + s_j) / s_j), and `other_within` is s_i / (s_i + s_j).
    """

    def __init__(self, log_share: Floats) -> None:
        if np.ptp(log_share, axis=1).max() < _SAFE_LOG_RANGE:
            # This is the `else` branch made faster: it takes one exponential for each product, not for each pair,
            # and `out=` reuses two square arrays. Only ratios of shares matter, so they may be scaled by the largest.
            share = np.exp(log_share - log_share.max(axis=1, keepdims=True))
            other_over_own = share[:, None, :] * (1 / share)[:, :, None]
            pair_over_own = 1 + other_over_own
            self.other_within = np.divide(other_over_own, pair_over_own, out=other_over_own)
            self.log_pair_over_own = np.log(pair_over_own, out=pair_over_own)
        else:
            log_other_over_own = log_share[:, None, :] - log_share[:, :, None]
            self.log_pair_over_own = np.logaddexp(0, log_other_over_own)
            self.other_within = np.exp(log_other_over_own - self.log_pair_over_own)

    def share_term(self, weight: Floats) -> Floats:
        """The sum in equation 2, with `weight` for mu: the sum over i of weight_ij ln(s_j / (s_i + s_j))."""
        # The minus sign turns ln((s_i + s_j) / s_j) into ln(s_j / (s_i + s_j)).
        return -np.einsum("tji,tji->tj", weight, self.log_pair_over_own)


def inverse_demand(mu: Floats, log_ratio: Floats) -> tuple[Floats, Floats]:
    """Equation 2's delta at these ln r = ln(s / s_0), and its derivatives

        d delta_j / d ln r_i = mu_ij s_i / (s_i + s_j),    d delta_j / d ln r_j = 1 - sum of those over i != j.

    The paper's equation 10 has the derivatives in s. They are these, times d ln r / ds = diag(1 / s) + 1 1' / s_0.
    """
    pairs = PairShares(log_ratio)
    delta = log_ratio - pairs.share_term(mu)
    jacobian = np.multiply(mu, pairs.other_within, out=pairs.other_within)  # in place, since `pairs` is done with
    diagonal_of(jacobian)[:] = 1 - jacobian.sum(axis=2)
    return delta, jacobian
