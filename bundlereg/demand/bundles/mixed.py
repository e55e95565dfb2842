"""Demand with random coefficients but no bundles or nests: the mixed logit of Berry, Levinsohn and Pakes (1995).

With a_ij the slope of consumer i's utility of product j in its price,

    P_ij = exp(u_ij) / D_i,    D_i = 1 + sum over k of exp(u_ik),    s_j = sum over i of weight_i P_ij,
    ds_j / dp_k = [j = k] direct_j - sum over i of weight_i P_ij P_ik a_ik,
    direct_j = sum over i of weight_i P_ij a_ij.

`menus.Menu` gives the same. This route is faster, because the odds exp(u_ij) are its only large array: neither P nor a
square matrix of products is formed, so the work is linear in the products.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.demand.bundles.menus import Odds
from bundlereg.demand.bundles.mixed_jacobian import MixedJacobian
from bundlereg.demand.interface import Response
from bundlereg.demand.utility import common_value

#: Utility stops falling here, so that a priced-out product keeps a first-order condition.
LOWEST_UTILITY = -300.0
#: Utilities up to this size can be exponentiated as they are: even the square of their odds is within a double's range.
_SAFE_UTILITY = 300.0
#: The allowance for the curvature of demand at most doubles a price step.
_LEAST_CURVATURE_FACTOR = 0.5


@dataclass(frozen=True)
class RandomUtility:
    """Each consumer's utility of each good, and its slope in the good's price, as products of thin matrices:

        u = columns @ coefficients,    a = column_slopes @ price_coefficients.

    The first factors are by market, good and term, and the second by market, term and consumer. The terms are the
    random characteristics (for a, only those that involve price), and last mean utility, whose coefficient is one.
    This is u_ij = delta_j + mu_ij of Wang (2021), equation 1. `is_linear` says that a does not depend on price.
    """

    columns: Floats
    coefficients: Floats
    column_slopes: Floats
    price_coefficients: Floats
    is_linear: bool

    def levels(self) -> Floats:
        """u, by market, good and consumer, and no lower than `LOWEST_UTILITY`."""
        utility = self.columns @ self.coefficients
        return np.maximum(utility, LOWEST_UTILITY, out=utility)

    def price_slopes(self) -> Floats:
        """a, by market, good and consumer."""
        markets, goods, terms = self.column_slopes.shape
        if terms == 1:  # only mean utility involves price, so all consumers have the same slope
            return np.broadcast_to(self.column_slopes, (markets, goods, self.coefficients.shape[2]))
        return self.column_slopes @ self.price_coefficients


def append_column(columns: Floats, last: Floats) -> Floats:
    """Columns by market, good and term, with one more term."""
    return np.concatenate([columns, last[:, :, None]], axis=2)


def append_unit_coefficient(coefficients: Floats) -> Floats:
    """Coefficients by market, term and consumer, with one more term whose coefficient is one."""
    markets, _, consumers = coefficients.shape
    return np.concatenate([coefficients, np.ones((markets, 1, consumers))], axis=1)


def odds(columns: Floats, coefficients: Floats, mask: Mask) -> Odds:
    """The odds of the utilities `columns @ coefficients`. They are zero in the padding."""
    largest_coefficient = np.abs(coefficients).max(axis=2)
    utility_bound = (np.abs(columns) @ largest_coefficient[:, :, None]).max()
    if utility_bound < _SAFE_UTILITY:
        # Nothing can overflow, so no peak is needed. exp(u) = 2^(u / ln 2), and powers of two cost less.
        peak = np.zeros((len(columns), coefficients.shape[2]))
        exponent = (columns / np.log(2)) @ coefficients
        single = np.exp2(exponent, out=exponent)
    else:
        utility = columns @ coefficients
        np.maximum(utility, LOWEST_UTILITY, out=utility)
        peak = utility.max(axis=1, initial=0)  # 0: the outside good
        utility -= peak[:, None, :]
        single = np.exp(utility, out=utility)
    if not mask.all():
        single[~mask] = 0
    return Odds(peak=peak, single=single)


def respond(utility: RandomUtility, weights: Floats, mask: Mask) -> Response:
    """Shares, their derivatives in prices, and consumer surplus."""
    # All odds carry the factor exp(-peak_i), so the 1 in D_i becomes `outside_odds`.
    scaled = odds(utility.columns, utility.coefficients, mask)
    outside_odds = np.exp(-scaled.peak) if scaled.peak.any() else 1
    inside_odds = np.ones(mask.shape[1]) @ scaled.single  # the sum over products
    denominator = outside_odds + inside_odds

    # If all goods have the same column slopes, each consumer has one price slope a_i, and one term is enough.
    common_slopes = common_value(utility.column_slopes, mask)
    has_one_slope = bool(np.isfinite(common_slopes).all())
    column_slopes = utility.column_slopes
    price_coefficients = utility.price_coefficients
    if has_one_slope:
        column_slopes = np.ones((*mask.shape, 1))
        price_coefficients = common_slopes[:, None, :] @ price_coefficients
    has_constant_slope = has_one_slope and utility.is_linear

    # One pass over the odds gives every sum over consumers: of weight_i P_ij times one, times each price coefficient,
    # and for the curvature times a_i^2.
    share_weight = (weights / denominator)[:, None, :]
    slope_weight = share_weight * price_coefficients
    sum_weights = [share_weight, slope_weight]
    if has_constant_slope:
        sum_weights.append(slope_weight * price_coefficients)
    sums = scaled.single @ np.concatenate(sum_weights, axis=1).mT

    share = sums[:, :, 0]  # s_j
    term_count = column_slopes.shape[2]
    slope_sums = sums[:, :, 1 : 1 + term_count]
    direct = np.einsum("mjk,mjk->mj", column_slopes, slope_sums)
    step_scale = direct
    if has_constant_slope:
        step_scale = direct * _curvature_factor(share, direct, second_derivative=sums[:, :, -1])

    # Surplus is ln D_i over the value of money -a_i. It has no meaning unless a_i is one constant for all goods.
    value_of_money: Floats | float = np.nan
    if has_constant_slope:
        value_of_money = -price_coefficients[:, 0]
    elif utility.is_linear:
        value_of_money = -common_value(column_slopes @ price_coefficients, mask)
    inclusive_value = scaled.peak + np.log(denominator)

    jacobian = MixedJacobian(
        odds=scaled.single,
        column_slopes=column_slopes,
        consumer_weights=slope_weight / denominator[:, None, :],
        direct=direct,
    )
    return Response(
        quantities=share,
        jacobian=jacobian,
        sensitivity=np.where(mask, -direct / share, 1),
        surplus=np.vecdot(inclusive_value, weights / value_of_money),
        direct=step_scale,
    )


def _curvature_factor(share: Floats, direct: Floats, second_derivative: Floats) -> Floats:
    """The factor on `direct` that allows for curvature in a price step. It changes no equilibrium.

    A higher price drives off the most sensitive buyers first, which calls for a higher margin still. The condition
    s + margin s' = 0 has the derivative 2 s' + margin s'' in price, which is s' (2 - s s'' / s'^2) where it holds. Here
    s' and s'' are taken at constant D_i. The factor is one if consumers have the same slope, and in the padding.
    It is kept between `_LEAST_CURVATURE_FACTOR` and one.
    """
    factor = 2 - second_derivative / direct * share / direct
    return np.fmax(np.fmin(factor, 1), _LEAST_CURVATURE_FACTOR)
