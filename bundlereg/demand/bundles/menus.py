"""What consumers choose from, and what they choose. Here the alternatives are single products: the plain logit.

A `Menu` holds the alternatives of a batch of markets. `shares.py` adds bundles, and has the share formula. Every menu
works in two stages, because the inversion tries many mean utilities at the same tastes:

    odds = menu.odds(utility)                    exponentiates every consumer's utilities, which is the costly part;
    choice = menu.choose(odds, shift, weights)   gives the choices after `shift` is added to mean utility.

Arrays have the axes (market, product, consumer), or those of them that apply. Markets with fewer products or bundles
than others are padded. The market axis of `weights` has length one if all markets have the same consumers.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.sparse import SparseJacobian, sparse_diagonal
from bundlereg.parallel import unlocked_property


@dataclass(frozen=True)
class Odds:
    """Exponentiated utilities. Each consumer's `peak` (highest) utility is taken off first, so that none overflows.

    `single` is exp(u_ij - peak_i). A `BundleMenu` adds `bundle`, which is exp(u_ib - peak_i). A `PairMenu` adds
    `pair_factor`, the exponential of each consumer's extra synergy, if she has one.
    """

    peak: Floats
    single: Floats
    bundle: Floats | None = None
    pair_factor: Floats | None = None

    def take(self, markets: Ints) -> "Odds":
        """Some of the batch's markets."""
        return Odds(
            peak=self.peak[markets],
            single=self.single[markets],
            bundle=None if self.bundle is None else self.bundle[markets],
            pair_factor=None if self.pair_factor is None else self.pair_factor[markets],
        )


@dataclass(frozen=True)
class Menu:
    """The alternatives of a batch of markets. This class itself has no bundles.

    `mask` is false for padding. `members[t, b]` are the products in bundle b of market t, one for each unit, and then
    -1. `synergy[t, b]` is the bundle's mean synergy, and minus infinity for padding.
    """

    mask: Mask
    members: Ints
    synergy: Floats

    @property
    def is_logit(self) -> bool:
        """Whether each consumer's choice is a plain logit over the products."""
        return type(self) is Menu

    def with_parameters(self, gamma: Floats, features: Floats) -> "Menu":
        """From the menu at zero synergy, the one at Gamma_b = features_b @ gamma.

        Wang (2021), assumption 2, has a function of the bundle's characteristics plus a fixed effect for each bundle.
        Here the function is linear, and a bundle has a fixed effect only if `features` has a dummy for it.
        """
        return replace(self, synergy=self.synergy + features @ gamma)

    def take(self, markets: Ints) -> Self:
        """Some of the batch's markets."""
        return replace(self, mask=self.mask[markets], members=self.members[markets], synergy=self.synergy[markets])

    def odds(self, utility: Floats, extra_synergy: Floats | None = None) -> Odds:
        """The odds of the products. `utility` is overwritten, to save a copy.

        `extra_synergy` is what each consumer adds to the synergy of every bundle, by market and consumer.
        """
        utility[~self.mask] = -np.inf
        peak = utility.max(axis=1, initial=0)  # 0: the outside good
        utility -= peak[:, None, :]
        return Odds(peak=peak, single=np.exp(utility, out=utility))

    def choose(self, odds: Odds, shift: Floats, weights: Floats) -> "Choice":
        """S_ij = exp(u_ij + shift_j) / D_i, where D_i = 1 + sum over k of exp(u_ik + shift_k).

        All odds carry the factor exp(-peak_i), so the 1 becomes `outside_odds`.
        """
        shift_factor = np.exp(shift)
        outside_odds = np.exp(-odds.peak)
        inside_odds = (shift_factor[:, None, :] @ odds.single)[:, 0]  # the sum over k
        denominator = outside_odds + inside_odds
        units = odds.single * shift_factor[:, :, None]
        units *= (1 / denominator)[:, None, :]
        return Choice(weights=weights, units=units, inclusive_value=odds.peak + np.log(denominator))


@dataclass(frozen=True)
class Choice:
    """Each consumer's expected `units` S_ij of each product, and her `inclusive_value` ln D_i.

    On every menu, her units respond to her utilities as

        dS_ij / du_ik = [j = k] S_ij - S_ij S_ik + T_ijk.

    The first two terms are the plain logit's. The *joint* term T is zero here. With bundles it comes from buying j
    together with k, and is what can make them complements. With nests it comes from j and k sharing a nest.
    """

    weights: Floats
    units: Floats
    inclusive_value: Floats

    @unlocked_property
    def shares(self) -> Floats:
        """s_j = sum over i of weight_i S_ij: the product-level shares of Wang (2021), equation 4."""
        return (self.units @ self.weights[:, :, None])[:, :, 0]

    def jacobian(self, slopes: Floats | None = None) -> Floats:
        """The matrix of sum over i of weight_i (dS_ij / du_ik) slopes_ik, by market, j and k.

        Without `slopes` this is ds_j / ddelta_k. With the slopes of utility in price, it is ds_j / dp_k.
        """
        if slopes is None:
            own = self.shares
            # A matrix times its own transpose takes half the work of another product.
            root_weighted = self.units * np.sqrt(self.weights)[:, None, :]
            cross = root_weighted @ root_weighted.mT
        else:
            weighted = self.units * slopes * self.weights[:, None, :]
            own = weighted.sum(axis=2)
            cross = self.units @ weighted.mT
        matrix = np.subtract(self.joint(slopes), cross, out=cross)
        diagonal_of(matrix)[:] += own
        return matrix

    def price_jacobian(self, slopes: Floats) -> DenseJacobian | SparseJacobian:
        """ds_j / dp_k from the `slopes` of utility in price, in the form that suits the menu."""
        return DenseJacobian(self.jacobian(slopes))

    def logit_jacobian(self, slopes: Floats) -> SparseJacobian:
        """`jacobian` without the joint term. It is diagonal less one rank for each consumer."""
        weighted = self.units * slopes * self.weights[:, None, :]
        return SparseJacobian(links=sparse_diagonal(weighted.sum(axis=2)), left=self.units, right=weighted)

    def joint(self, slopes: Floats | None) -> Floats | float:
        """The joint term's part of `jacobian`: the sum over i of weight_i T_ijk slopes_ik."""
        return 0.0

    def bundle_shares(self) -> Floats:
        """s_b = sum over i of weight_i P_ib, by market and bundle: Wang (2021), equation 3."""
        return np.zeros((len(self.units), 0))

    def joint_times(self, utility_change: Floats) -> Floats:
        """The joint term's part of a change in shares: the sum over i and k of weight_i T_ijk utility_change_ik."""
        raise NotImplementedError

    def menu_derivative(self, feature: Floats) -> Floats:
        """The derivative of shares in a parameter of the menu, which moves each bundle's synergy by its `feature`."""
        raise NotImplementedError

    def bought_in_bundles(self) -> tuple[Floats, Floats]:
        """Each consumer's weight times the units of each product that she buys in bundles, and times her probability
        of buying any bundle.
        """
        raise NotImplementedError
