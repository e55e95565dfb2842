"""Instruments chosen by the lasso: Step 1 of the estimation in Monardo (2021).

Each endogenous variable gets one instrument, its prediction from functions of the exogenous variables. The paper
predicts with the lasso itself. Here the lasso selects the functions, and least squares on those gives the prediction
(the post-lasso of Belloni, Chen, Chernozhukov and Hansen 2012).
"""

import itertools
import math
import warnings

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.notes import library_warnings
from bundlereg.numerics.linear import factor
from bundlereg.require import require_extra

#: The highest power of a variable, and of a sum of differences. Cubics are conventional.
_POLYNOMIAL_DEGREE = 3
#: The highest power of the differences inside a sum. Equation 21 leaves it open.
_DIFFERENCE_DEGREE = 4
#: Near-copies among the candidates upset the lasso's path, so the test of collinearity is this much stricter for them.
_STRICTER = 100
#: With no more than so many rows for each candidate, least squares on all of them tells too little of the noise.
_ROWS_PER_CANDIDATE = 2


def candidates(variables: Floats, markets: Groups, firms: Groups | None) -> list[Floats]:
    """The columns from which the lasso chooses: polynomials, pairwise products, and differentiation instruments.

    For each exogenous variable u, the last are those of Monardo (2021), equation 21:

        sum over i of (u_i - u_j)^k,    and    (sum over i of (u_i - u_j))^k,

    where i runs over the products of j's market, those of j's firm, or those of its rivals. `variables` is rows by
    variables, and `firms` groups the rows by market and firm.
    """
    columns = [u**k for u in variables.T for k in range(1, _POLYNOMIAL_DEGREE + 1)]
    columns += [u * v for u, v in itertools.combinations(variables.T, 2)]
    for u in variables.T:
        over_market = _sums_of_differences(u, markets)
        columns += _with_powers_of_first(over_market)
        if firms is not None:
            over_firm = _sums_of_differences(u, firms)
            over_rivals: list[Floats] = [market - firm for market, firm in zip(over_market, over_firm)]
            columns += _with_powers_of_first(over_firm)
            columns += _with_powers_of_first(over_rivals)
    return columns


def _sums_of_differences(u: Floats, groups: Groups) -> list[Floats]:
    """The sum over i in j's group of (u_i - u_j)^k, for k = 1, 2, ...

    By the binomial theorem it is the sum over m of C(k, m) (sum over i of u_i^m) (-u_j)^(k - m), which needs no pairs.
    """
    power_sums = [groups.sum(u**m)[groups.codes] for m in range(_DIFFERENCE_DEGREE + 1)]
    sums: list[Floats] = []
    for k in range(1, _DIFFERENCE_DEGREE + 1):
        total = np.zeros(len(u))
        for m in range(k + 1):
            total += math.comb(k, m) * power_sums[m] * (-u) ** (k - m)
        sums.append(total)
    return sums


def _with_powers_of_first(sums: list[Floats]) -> list[Floats]:
    """Both kinds in equation 21: the sums of powers, and the higher powers of the plain sum."""
    return sums + [sums[0] ** k for k in range(2, _POLYNOMIAL_DEGREE + 1)]


def predictions(pool: Floats, targets: Floats, lengths: Floats) -> tuple[Floats, Mask]:
    """Each target's least-squares fit on the candidates that the lasso selects for it, and which it selected for any.

    `pool` is rows by candidates, and `targets` rows by endogenous variables. The exogenous regressors have been removed
    from both. `lengths` are the candidates' lengths before that.
    """
    distinct = factor.independent(factor.triangular(pool), range(pool.shape[1]), _STRICTER * lengths)
    standardised = pool[:, distinct]
    standardised /= standardised.std(axis=0)
    fitted = np.zeros(targets.shape)
    selected_for_any = np.zeros(pool.shape[1], bool)
    for k, target in enumerate(targets.T):
        selected = _select(standardised, target)
        selected_for_any[distinct] |= selected
        if selected.any():
            chosen = standardised[:, selected]
            fitted[:, k] = chosen @ np.linalg.lstsq(chosen, target)[0]
    return fitted, selected_for_any


def _select(columns: Floats, target: Floats) -> Mask:
    """Which columns the lasso keeps, with its penalty chosen by the Bayesian information criterion."""
    linear_model = require_extra("sklearn.linear_model", "lasso")
    rows, width = columns.shape
    # None lets least squares estimate the noise. Without rows enough, all of the target's variance counts as noise.
    noise_variance = None if rows > _ROWS_PER_CANDIDATE * width else 1.0
    lasso = linear_model.LassoLarsIC("bic", fit_intercept=False, noise_variance=noise_variance)
    with library_warnings():
        warnings.filterwarnings("ignore", module="sklearn")  # the path may end early among near-copies
        lasso.fit(columns, target / (target.std() or 1))
    return lasso.coef_ != 0
