"""The shares of the product-overlap nested logit: Iaria and Wang (2022), equations 7 and 8.

Basket b has mean utility delta_b, and the part omega_bj of it belongs to the nest of product j. In one submarket,

    s_b   = sum over j of s_b|j * s^j,
    s_b|j = (omega_bj exp(delta_b))^(1 / lambda_j) / D_j,
    s^j   = pi_j / (1 + sum over k of pi_k),    pi_j = D_j^lambda_j,

where D_j sums the numerator of s_b|j over the nest. The outside share is s_0 = 1 / (1 + sum over k of pi_k), so pi_j is
the *nest ratio* s^j / s_0. The paper counts the outside good as a nest j = 0, which is the 1 in these sums.

`basket_choice` computes s_b|j, pi_j and s_0 in logs, and `BasketChoice.share` puts them together. Arrays are by basket,
nest, submarket or *entry*, which is a pair (b, j) of a basket and one of its nests. `entries.py` numbers them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, log_sum_by, sum_by
from bundlereg.demand.baskets.entries import Baskets


def basket_choice(baskets: Baskets, delta: Floats, nesting: Floats) -> "BasketChoice":
    """Equations 7 and 8 in logs. `delta` is by basket, and `nesting` is each nest's lambda."""
    # `log_sum_by(group, v, count)` is ln(sum of exp(v)) in each group, and `log_weight` is ln omega_bj.
    nest = baskets.nests.codes  # by entry
    log_numerator = (baskets.log_weight + delta[baskets.basket]) / nesting[nest]
    log_denominator = log_sum_by(nest, log_numerator, len(nesting))  # ln D_j
    log_nest_ratio = nesting * log_denominator  # ln pi_j
    submarkets = baskets.nest_submarkets
    log_inside_ratio = log_sum_by(submarkets.codes, log_nest_ratio, submarkets.count)  # ln(sum over k of pi_k)
    return BasketChoice(
        baskets=baskets,
        nesting=nesting,
        log_within=log_numerator - log_denominator[nest],
        log_nest_ratio=log_nest_ratio,
        inclusive_value=np.logaddexp(0, log_inside_ratio),  # 0: the outside good
    )


@dataclass(frozen=True)
class BasketChoice:
    """The choice probabilities of one consumer type."""

    baskets: Baskets
    #: By nest: lambda_j.
    nesting: Floats
    #: By entry: ln s_b|j.
    log_within: Floats
    #: By nest: ln pi_j.
    log_nest_ratio: Floats
    #: By submarket: ln(1 + sum over k of pi_k), which is -ln s_0.
    inclusive_value: Floats

    @cached_property
    def within(self) -> Floats:
        """By entry: s_b|j."""
        return np.exp(self.log_within)

    @cached_property
    def nest_share(self) -> Floats:
        """By nest: s^j."""
        return np.exp(self.log_nest_ratio - self.inclusive_value[self.baskets.nest_submarkets.codes])

    @cached_property
    def entry_share(self) -> Floats:
        """By entry: s_b|j * s^j, the probability of buying the basket through that nest."""
        return self.within * self.nest_share[self.baskets.nests.codes]

    @cached_property
    def share(self) -> Floats:
        """By basket: s_b = sum over j of s_b|j * s^j, which is equation 7."""
        return self.baskets.total(self.entry_share)

    @cached_property
    def log_ratio(self) -> Floats:
        """By basket: ln(s_b / s_0), which is exact however small the share is."""
        return log_sum_by(self.baskets.basket, self._log_entry_ratio(), len(self.baskets))

    def share_slope(self, x: Floats) -> Floats:
        """By basket: the derivative of s_b in t, where utilities are delta + t x.

        With a_bj = s_b|j * pi_j, the share is s_b = s_0 * sum over j of a_bj. The slope of ln s_0 is minus x's mean.
        """
        nest_mean = self._nest_mean(x)
        through_nests = self.baskets.total(self.entry_share * self._entry_slope(x, nest_mean))
        return through_nests - self.share * self._submarket_mean(nest_mean)

    def second_order_term(self, x: Floats) -> Floats:
        """By basket: what a random coefficient on x adds to ln(s_b / s_0), per unit of its variance.

        This is the h of Iaria and Wang (2022), Appendix E, step 2. Let primes be derivatives in t at the utilities
        delta + t x. Averaging over a t with mean zero adds s'' * variance / 2 to each share s, to second order, so

            h_b = (s_b'' / s_b - s_0'' / s_0) / 2.

        Now write s_b = r_b s_0, where r_b is the sum over j of a_bj = s_b|j * pi_j. Since s_0' / s_0 is minus the mean
        of x among all consumers, the product rule gives

            h_b = r_b'' / (2 r_b) - (r_b' / r_b) * mean of x.
        """
        baskets = self.baskets
        nest = baskets.nests.codes
        nest_mean = self._nest_mean(x)
        deviation = x[baskets.basket] - nest_mean[nest]
        nest_variance = sum_by(nest, self.within * deviation**2, len(self.nesting))

        # The first and second derivatives of ln a_bj. The second is the same for all baskets of a nest.
        entry_slope = self._entry_slope(x, nest_mean)
        nest_curvature = (self.nesting - 1) / self.nesting**2 * nest_variance

        part_of_basket = np.exp(self._log_entry_ratio() - self.log_ratio[baskets.basket])  # a_bj / r_b
        first_derivative = baskets.total(part_of_basket * entry_slope)  # r_b' / r_b
        second_derivative = baskets.total(part_of_basket * (entry_slope**2 + nest_curvature[nest]))  # r_b'' / r_b
        return second_derivative / 2 - first_derivative * self._submarket_mean(nest_mean)

    def _log_entry_ratio(self) -> Floats:
        """By entry: ln a_bj."""
        return self.log_within + self.log_nest_ratio[self.baskets.nests.codes]

    def _nest_mean(self, x: Floats) -> Floats:
        """By nest: the mean of the basket attribute x among those who choose the nest."""
        return sum_by(self.baskets.nests.codes, self.within * x[self.baskets.basket], len(self.nesting))

    def _submarket_mean(self, nest_mean: Floats) -> Floats:
        """By basket: the mean of x over all consumers of its submarket, with zero for the outside good."""
        mean = self.baskets.nest_submarkets.sum(self.nest_share * nest_mean)
        return mean[self.baskets.submarkets.codes]

    def _entry_slope(self, x: Floats, nest_mean: Floats) -> Floats:
        """By entry: the derivative of ln a_bj, which is m_j + (x_b - m_j) / lambda_j for the nest's mean m_j."""
        nest = self.baskets.nests.codes
        mean = nest_mean[nest]
        return mean + (x[self.baskets.basket] - mean) / self.nesting[nest]
