"""The random-coefficient nested logit: each consumer makes a nested logit choice among single products.

For consumer i, and product j in nest g,

    S_ij = P_ij|g P_ig,
    P_ij|g = exp(u_ij / (1 - rho)) / E_ig,     where E_ig sums the numerator over the nest,
    P_ig = exp(I_ig) / (1 + sum over h of exp(I_ih)),     I_ig = (1 - rho) ln E_ig.

All of her utility is divided by 1 - rho, her own tastes included.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, diagonal_of
from bundlereg.data.groups import Batch, renumber_lines
from bundlereg.demand import wide
from bundlereg.demand.bundles.menus import Choice, Menu, Odds
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.sparse import SparseJacobian, sparse_diagonal

#: Beyond this, the inversion overflows.
LARGEST_RHO = 0.99
#: Stands for zero where its logarithm is taken, as for an empty nest. It is about the smallest normal double.
_ALMOST_ZERO = 1e-300
#: The peak utility of an empty nest. Minus infinity would give NaN in a difference.
_EMPTY_PEAK = -1e300


@dataclass(frozen=True)
class NestedMenu(Menu):
    """`nest` numbers each product's nest within its market.

    `nest_count` is the most nests in a market of the batch. It stays when markets are taken, as the odds' shape does.
    """

    nest: Ints
    nest_count: int
    rho: float

    @classmethod
    def of(cls, plain: Menu, batch: Batch, nest_of_row: Ints, rho: float = 0.0) -> "NestedMenu":
        """The `plain` menu of a batch, with its products put in nests."""
        nest = renumber_lines(nest_of_row[batch.rows])
        return cls(plain.mask, plain.members, plain.synergy, nest=nest, nest_count=int(nest.max()) + 1, rho=rho)

    def take(self, markets: Ints) -> "NestedMenu":
        return replace(super().take(markets), nest=self.nest[markets])

    def with_parameters(self, gamma: Floats, features: Floats) -> "NestedMenu":
        """This menu's one parameter is rho. Too large a value gives NaN, from which the search steps back."""
        rho = gamma[0]
        return replace(self, rho=rho if rho <= LARGEST_RHO else np.nan)

    def odds(self, utility: Floats, extra_synergy: Floats | None = None) -> Odds:
        """exp((u_ij - peak_ig) / (1 - rho)). Each nest has its own peak, so that no whole nest underflows."""
        peaks = []
        for nest in range(self.nest_count):
            in_nest = self.membership[:, nest, :, None] > 0
            peaks.append(np.max(utility, axis=1, where=in_nest, initial=_EMPTY_PEAK))
        peak = np.stack(peaks, axis=1)

        utility -= self.by_product(peak)
        utility[~self.mask] = -np.inf
        utility /= 1 - self.rho
        return Odds(peak=peak, single=np.exp(utility, out=utility))

    def choose(self, odds: Odds, shift: Floats, weights: Floats) -> "NestedChoice":
        """The formulas above, after adding `shift` to mean utility."""
        product_odds = odds.single * np.exp(shift / (1 - self.rho))[:, :, None]
        nest_sum = np.maximum(self.membership @ product_odds, _ALMOST_ZERO)
        within = np.divide(product_odds, self.by_product(nest_sum), out=product_odds)

        nest_value = odds.peak + (1 - self.rho) * np.log(nest_sum)
        inclusive_value = np.logaddexp.reduce(nest_value, axis=1, initial=0)  # 0: the outside good
        nest_probability = np.exp(nest_value - inclusive_value[:, None, :])

        units = within * self.by_product(nest_probability)
        return NestedChoice(weights=weights, units=units, inclusive_value=inclusive_value, menu=self, within=within)

    @cached_property
    def membership(self) -> Floats:
        """One where the nest holds the product, by market, nest and product."""
        in_nest = self.nest[:, None, :] == np.arange(self.nest_count)[:, None]
        return (in_nest & self.mask[:, None, :]).astype(float)

    def by_product(self, by_nest: Floats) -> Floats:
        """For each product, the value of its nest."""
        market = np.arange(len(self.nest))[:, None]
        return by_nest[market, self.nest]


@dataclass(frozen=True)
class NestedChoice(Choice):
    """`within` is P_ij|g. For j and k in the same nest, the joint term of `Choice` is

    T_ijk = rho / (1 - rho) S_ij ([j = k] - P_ik|g).
    """

    menu: NestedMenu
    within: Floats

    @cached_property
    def _joint_scale(self) -> Floats:
        """weight_i rho / (1 - rho) S_ij."""
        rho = self.menu.rho
        return self.units * (rho / (1 - rho) * self.weights)[:, None, :]

    def _nest_mean(self, values: Floats) -> Floats:
        """For each product, the mean of `values` over its nest, weighted by P_ik|g."""
        return self.menu.by_product(self.menu.membership @ (self.within * values))

    def joint(self, slopes: Floats | None) -> Floats:
        own = self._joint_scale
        within = self.within
        if slopes is not None:
            own = own * slopes
            within = within * slopes
        same_nest = self.menu.nest[:, :, None] == self.menu.nest[:, None, :]
        matrix = -(self._joint_scale @ within.mT) * same_nest
        diagonal_of(matrix)[:] += own.sum(axis=2)
        return matrix

    def price_jacobian(self, slopes: Floats) -> DenseJacobian | SparseJacobian:
        """The joint term has one rank for each consumer in each nest, which is worth using if products are more."""
        markets, products, consumers = self.units.shape
        if not wide.is_very_wide(products) or consumers * (1 + self.menu.nest_count) > products:
            return super().price_jacobian(slopes)

        def by_nest(values: Floats) -> Floats:
            return (self.menu.membership.mT[..., None] * values[:, :, None, :]).reshape(markets, products, -1)

        logit = self.logit_jacobian(slopes)
        return SparseJacobian(
            links=logit.links + sparse_diagonal(np.vecdot(self._joint_scale, slopes)),
            left=np.dstack([logit.left, by_nest(self._joint_scale)]),
            right=np.dstack([logit.right, by_nest(self.within * slopes)]),
        )

    def joint_times(self, utility_change: Floats) -> Floats:
        return np.einsum("mji,mji->mj", self._joint_scale, utility_change - self._nest_mean(utility_change))

    def menu_derivative(self, feature: Floats) -> Floats:
        """The derivative of shares in rho. With L_ig = dI_ig / drho, which is the nest's mean of ln P_ik|g,

        d ln P_ij|g / drho = (ln P_ij|g - L_ig) / (1 - rho),
        d ln P_ig / drho = L_ig - sum over h of P_ih L_ih.
        """
        log_within = np.log(np.maximum(self.within, _ALMOST_ZERO))
        nest_value_change = self._nest_mean(log_within)
        log_within_change = (log_within - nest_value_change) / (1 - self.menu.rho)
        log_nest_change = nest_value_change - np.sum(self.units * nest_value_change, axis=1, keepdims=True)
        units_change = self.units * (log_within_change + log_nest_change)
        return (units_change @ self.weights[:, :, None])[:, :, 0]
