"""Instruments chosen by the lasso (Step 1 of Monardo 2021, after Belloni, Chen, Chernozhukov and Hansen 2012)."""

import itertools
import math
import warnings

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.notes import library_warnings
from bundlereg.numerics.linear import factor
from bundlereg.require import require_extra

_POWERS = 4


def candidates(variables: Floats, markets: Groups, firms: Groups | None) -> list[Floats]:
    """Cubic polynomials and pairwise products of the variables, and their differentiation instruments (equation 21)."""
    found = [u**k for u in variables.T for k in (1, 2, 3)] + [u * v for u, v in itertools.combinations(variables.T, 2)]
    for u in variables.T:
        every = _sums_of_differences(u, markets)
        own = [] if firms is None else _sums_of_differences(u, firms)
        rivals = [total - part for total, part in zip(every, own)]
        for sums in (every, own, rivals):
            if sums:
                found += [*sums, sums[0] ** 2, sums[0] ** 3]
    return found


def _sums_of_differences(u: Floats, groups: Groups) -> list[Floats]:
    """The sum over the group of (u_i - u_j)^k for k from 1, by the binomial theorem and so without pairs."""
    moments = [groups.sum(u**k)[groups.codes] for k in range(_POWERS + 1)]
    sums: list[Floats] = []
    for k in range(1, _POWERS + 1):
        total = np.zeros(len(u))
        for m in range(k + 1):
            total += math.comb(k, m) * moments[m] * (-u) ** (k - m)
        sums.append(total)
    return sums


def predictions(pool: Floats, targets: Floats, lengths: Floats) -> tuple[Floats, Mask]:
    """Each target's least-squares fit on the columns that the lasso selects for it, with the penalty chosen by BIC.

    The exogenous regressors have been removed from both. `lengths` are the pool's norms before that.
    The second result marks the columns of the pool that were selected for some target.
    """
    linear_model = require_extra("sklearn.linear_model", "lasso")
    selected = np.zeros(pool.shape[1], bool)
    distinct = factor.independent(factor.triangular(pool), range(pool.shape[1]), 100 * lengths)
    pool = pool[:, distinct]
    pool /= pool.std(axis=0)
    fitted = np.zeros(targets.shape)
    for k, target in enumerate(targets.T):
        # With more columns than rows there is no least-squares fit from which to estimate the noise.
        noise = None if len(pool) > 2 * pool.shape[1] else 1.0
        with library_warnings():
            warnings.filterwarnings("ignore", module="sklearn")  # the path may end early among near-copies
            lasso = linear_model.LassoLarsIC("bic", fit_intercept=False, noise_variance=noise).fit(
                pool, target / (target.std() or 1)
            )
        selected[distinct] |= lasso.coef_ != 0
        chosen = pool[:, lasso.coef_ != 0]
        fitted[:, k] = chosen @ np.linalg.lstsq(chosen, target)[0] if chosen.size else 0
    return fitted, selected
