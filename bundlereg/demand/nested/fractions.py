"""Generalized entropy demand whose nests hold fractions of products, or of the outside good.

Nest g holds the fraction a_gj of alternative j, so its share s_g is the sum of a_gj s_j. The generator is

    ln S_j = ln s_j - sum over g of mu_g a_gj ln(s_j / s_g),

of which Example 3 of Fosgerau, de Palma and Monardo (2018) is a case. It has two nests, with the fractions (1, 1/2, 0)
and (0, 1/2, 1) of the alternatives 0, 1 and 2. The example's mu is our mu0, so both of our mu_g are 1 - mu0.

By their equation 5, delta_j = ln S_j - ln S_0. With r = s / s_0, for products and for nests, that is

    delta_j = mu0_j ln r_j + sum over g of mu_g (a_gj - a_g0) ln r_g,    mu0_j = 1 - sum over g of mu_g a_gj.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each
from bundlereg.data.groups import Batch
from bundlereg.demand import inverse, wide
from bundlereg.demand.dense import require_square
from bundlereg.demand.interface import Demand, Jacobian, Response
from bundlereg.demand.log_ratios import shares_from_ratios
from bundlereg.demand.nested.nests import FIRST_NEST, mu_of
from bundlereg.demand.nested.system import NestSystem
from bundlereg.demand.sparse import SparseJacobian, sparse_diagonal
from bundlereg.demand.utility import MeanUtility
from bundlereg.require import require_memory

#: Roughly how many arrays by nest and product are held at once.
_WORKING_ARRAYS = 8


@dataclass(frozen=True)
class FractionSystem(NestSystem):
    """Nests of which some hold fractions."""

    def footprint(self) -> Ints:
        sizes = self.goods.markets.sizes
        nest_counts = self.nests.slots.nest_counts
        require_memory(
            _WORKING_ARRAYS * int((sizes * nest_counts).max()),
            f"A market of {sizes.max():,} products and {nest_counts.max() - FIRST_NEST:,} nests, some with fractions,",
            "Use fewer nests, or whole ones.",
        )
        return sizes * np.maximum(sizes, nest_counts)

    def _is_concave_at_guess(self, batch: Batch) -> Mask:
        return self.stack(batch).is_concave()

    def stack(self, batch: Batch) -> "FractionDemand":
        slots = self.nests.slots
        market_count, product_count = batch.rows.shape
        nest_count = slots.nest_counts[batch.groups].max()
        fraction = np.zeros((market_count, nest_count, 1 + product_count))
        mu = np.zeros((market_count, nest_count))
        market = np.arange(market_count)[:, None]
        product = 1 + np.arange(product_count)

        slot = 1  # the first slot is the whole market
        for layer in self.nests.layers:
            for slot_in_layer, row_fraction in enumerate(layer.fraction):
                nest = slots.nest[slot][batch.rows]
                fraction[market, nest, product] = batch.gather(row_fraction)
                if layer.outside is not None:
                    fraction[market, nest, 0] = layer.outside[slot_in_layer]
                mu[market, nest] = mu_of(slots.parameter[slot][batch.rows], self.mu)
                slot += 1
        return FractionDemand(
            utility=self.utility[batch.rows], mask=batch.mask, fraction=fraction, mu=mu, guess=batch.gather(self.guess)
        )


@dataclass(frozen=True)
class FractionDemand(Demand):
    """`fraction[t, g, j]` is a_gj in market t, where j = 0 is the outside good. `mu` is by market and nest."""

    utility: MeanUtility
    mask: Mask
    fraction: Floats
    mu: Floats
    guess: Floats

    def take(self, markets: Ints) -> "FractionDemand":
        return FractionDemand(
            utility=self.utility[markets],
            mask=self.mask[markets],
            fraction=self.fraction[markets],
            mu=self.mu[markets],
            guess=self.guess[markets],
        )

    def inverse_demand(self, log_ratio: Floats) -> tuple[Floats, inverse.DeltaSlopes]:
        """The delta of the equation at the top of this file, at these ln r_j, and its derivatives in them."""
        product_fraction = self.fraction[:, :, 1:]
        outside_fraction = self.fraction[:, :, :1]
        own_weight = 1 - _sum_over_nests(self.mu, product_fraction)
        nest_weight = self.mu[:, :, None] * (product_fraction - outside_fraction) * self.mask[:, None, :]
        log_nest_ratio, within = self._nest_totals(log_ratio)
        delta = own_weight * log_ratio + _sum_over_nests(log_nest_ratio, nest_weight)

        slopes = FractionSlopes(own_weight, nest_weight, within)
        _, nests, products = within.shape
        return delta, slopes if wide.is_wide(products) and nests < products else inverse.SquareSlopes(slopes.dense())

    def is_concave(self) -> Mask:
        """By market: whether the consumer's problem has a maximum at the guessed shares."""
        _, slopes = self.inverse_demand(self.guess)
        return inverse.is_concave(slopes.dense())

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):  # a market that fails is NaN
            delta, price_slope = self.utility(prices, self.mask)
            if start is None:
                start = self.guess
            log_ratio, slopes = inverse.solve(self.inverse_demand, delta, start)
            share, _, inclusive_value = shares_from_ratios(log_ratio, self.mask)
            return Response(
                quantities=share,
                jacobian=slopes.of_shares(share, price_slope * self.mask),
                sensitivity=-price_slope,
                surplus=self.surplus(log_ratio, inclusive_value) / self.utility.value_of_money(self.mask),
                start=log_ratio,
            )

    def surplus(self, log_ratio: Floats, inclusive_value: Floats) -> Floats:
        """Surplus in units of utility. By the paper's equations 5 and 7 it is

            -ln S_0 = -ln s_0 - sum over g of mu_g a_g0 ln r_g.

        It is measured from a market that has only the outside good, where s_0 = 1 and r_g = a_g0.
        """
        outside_fraction = self.fraction[:, :, 0]
        log_nest_ratio, _ = self._nest_totals(log_ratio)
        log_nest_ratio_without_products = np.log(np.where(outside_fraction == 0, 1, outside_fraction))
        rise = log_nest_ratio - log_nest_ratio_without_products
        return inclusive_value - (self.mu * outside_fraction * rise).sum(axis=1)

    def _nest_totals(self, log_ratio: Floats) -> tuple[Floats, Floats]:
        """Each nest's ln r_g, or zero if it is empty; and a_gj s_j / s_g, by market, nest and product."""
        with_outside = np.pad(log_ratio, [(0, 0), (1, 0)])  # ln r_0 = 0
        member_log_ratio = np.where(self.fraction > 0, with_outside[:, None, :], -np.inf)
        has_members = self.fraction.any(axis=2)
        # Each nest's largest term is taken out of its sum, so that nothing overflows.
        largest = np.where(has_members, member_log_ratio.max(axis=2), 0)
        terms = self.fraction * np.exp(member_log_ratio - largest[:, :, None])
        total = np.where(has_members, terms.sum(axis=2), 1)
        return largest + np.log(total), terms[:, :, 1:] / total[:, :, None]


@dataclass(frozen=True)
class FractionSlopes:
    """F, the derivatives of delta in ln r. It is diagonal plus one rank for each nest:

        d delta_j / d ln r_k = [j = k] mu0_j + sum over g of mu_g (a_gj - a_g0) a_gk s_k / s_g.

    `nest_weight` is mu_g (a_gj - a_g0) and `within` is a_gk s_k / s_g. Both are by market, nest and product.
    """

    own_weight: Floats
    nest_weight: Floats
    within: Floats

    def dense(self) -> Floats:
        require_square(*self.own_weight.shape)
        matrix = self.nest_weight.mT @ self.within
        diagonal_of(matrix)[:] += self.own_weight
        return matrix

    def solve(self, right: Floats) -> Floats:
        outer, inner = self._woodbury
        return right / self.own_weight - (outer @ (inner @ right[:, :, None]))[:, :, 0]

    def of_shares(self, share: Floats, price_slope: Floats) -> Jacobian:
        """ds/dp = (diag(s) F^-1 - s s' F^-1) diag(price_slope), as in `InverseJacobian`. It has one more rank."""
        outer, inner = self._woodbury
        of_inclusive_value = share / self.own_weight - (share[:, None, :] @ outer @ inner)[:, 0]  # s' F^-1
        return SparseJacobian(
            links=sparse_diagonal(share / self.own_weight * price_slope),
            left=share[:, :, None] * np.dstack([outer, np.ones(share.shape)]),
            right=price_slope[:, :, None] * np.dstack([inner.mT, of_inclusive_value]),
        )

    @cached_property
    def _woodbury(self) -> tuple[Floats, Floats]:
        """By Woodbury's identity, F^-1 = diag(1 / mu0) - outer @ inner."""
        outer = self.nest_weight.mT / self.own_weight[:, :, None]
        by_nests = np.eye(outer.shape[2]) + self.within @ outer
        return outer, solve_each(by_nests, self.within / self.own_weight[:, None, :])


def _sum_over_nests(by_nest: Floats, by_nest_and_product: Floats) -> Floats:
    """By market t and product j, the sum over g of `by_nest[t, g]` times `by_nest_and_product[t, g, j]`."""
    return (by_nest[:, None, :] @ by_nest_and_product)[:, 0]
