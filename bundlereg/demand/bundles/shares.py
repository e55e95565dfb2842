"""The share formula of Wang (2021), equations 2 to 4.

Consumer i has the utility u_ij = delta_j + mu_ij of product j (equation 1). Bundle b holds w_jb units of product j, and
has the synergy Gamma_ib. She chooses one alternative: a single product, a bundle, or the outside good. With Gumbel
errors, and weights weight_i over consumer types in place of the paper's integral,

    u_ib = sum over j of w_jb u_ij + Gamma_ib                                 utility of a bundle      (equation 2)

    D_i = 1 + sum over j of exp(u_ij) + sum over b of exp(u_ib)
    P_ij = exp(u_ij) / D_i,    P_ib = exp(u_ib) / D_i                         her choice probabilities (equation 3)

    S_ij = P_ij + sum over b of w_jb P_ib                                     her expected units of j
    s_j = sum over i of weight_i S_ij                                         product-level share      (equation 4)

The paper states equation 3 for any errors, and Gumbel errors make it this logit. It averages over consumers first (3)
and adds up bundles second (4). Both are sums, so the order does not matter.

`BundleMenu.odds` has the first line, `BundleMenu.choose` the next three, and `Choice.shares` in `menus.py` the last.
Where every bundle has two units, the faster `pairs.py` runs in place of this file, unless the menu `is_sparse`.

Arrays have the axes (market, product, consumer) or (market, bundle, consumer), which `einsum` calls m, j, b and i.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.demand import wide
from bundlereg.demand.bundles.menus import Choice, Menu, Odds
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.sparse import SparseJacobian, sparse_diagonal

#: From about this many products in a market, a sparse factorisation is faster than a dense one.
SPARSE_FROM = 100
#: Bundles are few if they link each product to no more than about so many, itself included. Two pairs a product do.
_FEW_LINKS = 8


def are_sparse(products: int | Ints, bundles: int | Ints, largest_size: int) -> Mask:
    """By market, whether there are many products, and few of their pairs share a bundle."""
    return np.logical_and(products >= SPARSE_FROM, bundles * largest_size**2 <= _FEW_LINKS * products)


@dataclass(frozen=True)
class BundleMenu(Menu):
    """Single products, and bundles of any size."""

    @property
    def is_sparse(self) -> bool:
        _, bundles, largest_size = self.members.shape
        return bool(are_sparse(self.mask.shape[1], bundles, largest_size))

    def odds(self, utility: Floats, extra_synergy: Floats | None = None) -> Odds:
        """exp(u_ij - peak_i) and exp(u_ib - peak_i), from `utility` u_ij, whose padding is overwritten.

        In equation 2, Gamma_ib is the bundle's `synergy` plus the consumer's `extra_synergy`.
        """
        utility[~self.mask] = -np.inf
        bundle_utility = self.sum_over_members(utility) + self.synergy[:, :, None]
        if extra_synergy is not None:
            bundle_utility += extra_synergy[:, None, :]

        # Taking each consumer's highest utility off all her utilities prevents overflow, and changes no probability.
        peak = np.maximum(utility.max(axis=1, initial=0), bundle_utility.max(axis=1))
        return Odds(
            peak=peak,
            single=np.exp(utility - peak[:, None, :]),
            bundle=np.exp(bundle_utility - peak[:, None, :]),
        )

    def choose(self, odds: Odds, shift: Floats, weights: Floats) -> "BundleChoice":
        """Equations 3 and 4 for each consumer, after adding `shift` to the mean utilities behind the `odds`.

        The inversion moves `shift`. To read the plain formula, take it to be zero. All odds carry the factor
        exp(-peak_i), so the 1 in D_i becomes `outside_odds`, and the factor cancels in the probabilities.
        """
        outside_odds = np.exp(-odds.peak)
        single_odds = odds.single * np.exp(shift)[:, :, None]
        bundle_odds = odds.bundle * np.exp(self.sum_over_members(shift))

        # Equation 3: D_i, P_ij and P_ib. With `out`, the largest array is overwritten and not copied.
        denominator = outside_odds + single_odds.sum(axis=1) + bundle_odds.sum(axis=1)
        single_probability = single_odds / denominator[:, None, :]
        bundle_probability = np.divide(bundle_odds, denominator[:, None, :], out=bundle_odds)

        # Equation 4: S_ij. `Choice.shares` averages it over consumers.
        units = single_probability + self.sum_over_bundles(bundle_probability)

        return BundleChoice(
            weights=weights,
            units=units,
            inclusive_value=odds.peak + np.log(denominator),
            menu=self,
            bundle_buyers=np.multiply(bundle_probability, weights[:, None, :], out=bundle_probability),
        )

    def sum_over_members(self, by_product: Floats) -> Floats:
        """For each bundle b, the sum over j of w_jb times the value of product j. The result has three axes."""
        sums = self.counts @ by_product.reshape(self.mask.size, -1)
        return sums.reshape(*self.synergy.shape, -1)

    def sum_over_bundles(self, by_bundle: Floats) -> Floats:
        """For each product j, the sum over b of w_jb times the value of bundle b. The result has three axes."""
        sums = self.counts.T @ by_bundle.reshape(self.synergy.size, -1)
        return sums.reshape(*self.mask.shape, -1)

    @cached_property
    def counts(self) -> Any:
        """w_jb as one sparse matrix, with a row for each bundle and a column for each product of all the markets."""
        from scipy import sparse

        is_member = self.members >= 0
        row_starts = np.append(0, np.cumsum(is_member.sum(axis=2)))
        columns = self.flat_members[is_member]
        # A product that is in a bundle twice has two entries, which add up.
        ones = np.ones(len(columns))
        return sparse.csr_array((ones, columns, row_starts), shape=(self.synergy.size, self.mask.size))

    @cached_property
    def flat_members(self) -> Ints:
        """`members`, with the products numbered through all the markets. Padding points to a market's first product."""
        markets, products = self.mask.shape
        first_of_market = products * np.arange(markets)
        return first_of_market[:, None, None] + np.maximum(self.members, 0)


@dataclass(frozen=True)
class BundleChoice(Choice):
    """`bundle_buyers` is weight_i P_ib, by market, bundle and consumer. `Choice` says what each method returns."""

    menu: BundleMenu
    bundle_buyers: Floats

    def bundle_shares(self) -> Floats:
        """Equation 3: s_b = sum over i of weight_i P_ib."""
        return self.bundle_buyers.sum(axis=2)

    def bought_in_bundles(self) -> tuple[Floats, Floats]:
        return self.menu.sum_over_bundles(self.bundle_buyers), self.bundle_buyers.sum(axis=1)

    def joint(self, slopes: Floats | None) -> Floats:
        """A bundle adds its probability to T_ijk once for each ordered pair of two of its units, of j and of k."""
        menu = self.menu
        markets, products = menu.mask.shape
        is_member = menu.members >= 0
        slots = np.arange(menu.members.shape[2])
        sloped_shares = self._sloped_shares(slopes)

        matrix = np.zeros(markets * products**2)
        for slot in slots:  # k is the product in this slot of each bundle, and j runs over the other slots
            is_pair = is_member & is_member[:, :, slot, None] & (slots != slot)
            k = np.maximum(menu.members[:, :, slot, None], 0)
            cells = menu.flat_members * products + k  # the place of (market, j, k) in the flattened matrix
            matrix += sum_by(cells, is_pair * sloped_shares[:, :, slot, None], len(matrix))
        return matrix.reshape(markets, products, products)

    def sparse_joint(self, slopes: Floats | None = None) -> Any:
        """`joint` over the products of all markets. Without slopes, sum over b of s_b (w_jb w_kb - [j = k] w_jb)."""
        from scipy import sparse

        counts = self.menu.counts
        by_unit = self._sloped_shares(slopes)[self.menu.members >= 0]
        sloped_counts = sparse.csr_array((by_unit, counts.indices, counts.indptr), shape=counts.shape)
        return counts.T @ sloped_counts - sparse_diagonal(np.ones(counts.shape[0]) @ sloped_counts)

    def price_jacobian(self, slopes: Floats) -> DenseJacobian | SparseJacobian:
        if not (self.menu.is_sparse and wide.is_wide(self.units.shape[1])):
            return super().price_jacobian(slopes)
        logit = self.logit_jacobian(slopes)
        return replace(logit, links=logit.links + self.sparse_joint(slopes))

    def _sloped_shares(self, slopes: Floats | None) -> Floats:
        """By market, bundle and slot: the sum over i of weight_i P_ib slopes_ik, for the product k in that slot."""
        members = self.menu.flat_members
        if slopes is None:
            return np.broadcast_to(self.bundle_shares()[:, :, None], members.shape)
        flat_slopes = np.broadcast_to(slopes, self.units.shape).reshape(self.menu.mask.size, -1)
        return np.dstack([np.vecdot(self.bundle_buyers, flat_slopes[k]) for k in np.moveaxis(members, 2, 0)])

    def joint_times(self, utility_change: Floats) -> Floats:
        """A unit of j in a bundle gains from the change in the whole bundle's utility, less that in its own."""
        menu = self.menu
        bundle_change = np.einsum("mbi,mbi->mb", self.bundle_buyers, menu.sum_over_members(utility_change))
        from_whole_bundle = menu.sum_over_bundles(bundle_change)[:, :, 0]
        from_own_unit = np.einsum("mji,mji->mj", menu.sum_over_bundles(self.bundle_buyers), utility_change)
        return from_whole_bundle - from_own_unit

    def menu_derivative(self, feature: Floats) -> Floats:
        """ds_j / dgamma = sum over i and b of weight_i P_ib feature_b (w_jb - S_ij)."""
        gained = self.menu.sum_over_bundles(self.bundle_shares() * feature)
        mean_feature = feature[:, None, :] @ self.bundle_buyers
        lost = self.units @ mean_feature.mT
        return (gained - lost)[:, :, 0]
