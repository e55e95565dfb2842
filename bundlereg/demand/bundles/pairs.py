"""The share formula of `shares.py` where every bundle has two units, as products of matrices.

The odds of a pair are the product of its members' odds e_ij = exp(u_ij) and of G_jk = exp(Gamma_jk). G is symmetric,
zero for a pair that does not exist, and doubled on the diagonal, where a bundle is two units of one product. Equations
3 and 4 of Wang (2021) then become

    D_i = 1 + sum over j of e_ij + (1/2) sum over j of e_ij (G e_i)_j,
    S_ij = e_ij (1 + (G e_i)_j) / D_i.

The half is there because the sum meets every pair twice. A consumer's extra synergy zeta_i multiplies her G by
`pair_factor` = exp(zeta_i). No array by bundle and consumer is needed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.demand.bundles.menus import Choice, Menu, Odds


@dataclass(frozen=True)
class PairMenu(Menu):
    """Single products, and bundles of two units."""

    def odds(self, utility: Floats, extra_synergy: Floats | None = None) -> Odds:
        odds = super().odds(utility)
        if extra_synergy is None:
            return odds
        return replace(odds, pair_factor=np.broadcast_to(np.exp(extra_synergy), odds.peak.shape))

    def choose(self, odds: Odds, shift: Floats, weights: Floats) -> "PairChoice":
        """D_i and S_ij of the formulas above, after adding `shift` to the mean utilities behind the `odds`.

        Against overflow, each e_ij carries the factor o = exp(-peak_i), which is `outside_odds`. A pair then carries
        o^2, so both formulas are brought to that scale:

            denominator = o^2 D_i = o (o + sum over j of e_ij) + (1/2) sum over j of e_ij (G e_i)_j,
            S_ij = e_ij (o + (G e_i)_j) / denominator.
        """
        outside_odds = np.exp(-odds.peak)
        single_odds = odds.single * np.exp(shift)[:, :, None]
        partner_odds = self.synergy_matrix @ single_odds  # G e_i
        if odds.pair_factor is not None:
            partner_odds *= odds.pair_factor[:, None, :]

        without_pairs = outside_odds * (outside_odds + single_odds.sum(axis=1))
        all_pairs = np.einsum("mji,mji->mi", single_odds, partner_odds) / 2
        denominator = without_pairs + all_pairs

        # S_ij, written over `partner_odds` to save a copy.
        units = np.add(partner_odds, outside_odds[:, None, :], out=partner_odds)
        units *= single_odds
        units *= (1 / denominator)[:, None, :]

        pair_weight = weights / denominator
        if odds.pair_factor is not None:
            pair_weight *= odds.pair_factor
        return PairChoice(
            weights=weights,
            units=units,
            inclusive_value=2 * odds.peak + np.log(denominator),
            menu=self,
            scaled_odds=np.multiply(single_odds, np.sqrt(pair_weight)[:, None, :], out=single_odds),
        )

    @cached_property
    def synergy_matrix(self) -> Floats:
        """G, by market, j and k."""
        return self.as_matrix(np.exp(self.synergy))

    def as_matrix(self, by_bundle: Floats) -> Floats:
        """Each pair's value at both (j, k) and (k, j), and so twice on the diagonal."""
        markets, products = self.mask.shape
        one_way = sum_by(self.entries, by_bundle, markets * products**2).reshape(markets, products, products)
        return one_way + one_way.mT

    @cached_property
    def entries(self) -> Ints:
        """Each pair's place in a flattened array by market, j and k."""
        markets, products = self.mask.shape
        market = np.arange(markets)[:, None]
        first = np.maximum(self.members[:, :, 0], 0)
        second = np.maximum(self.members[:, :, 1], 0)
        return (market * products + first) * products + second


@dataclass(frozen=True)
class PairChoice(Choice):
    """`scaled_odds` is r_ij = e_ij sqrt(weight_i / D_i), so that the joint term is weight_i T_ijk = G_jk r_ij r_ik.

    Any `pair_factor` is under the root too. `Choice` says what each method returns.
    """

    menu: PairMenu
    scaled_odds: Floats

    def bundle_shares(self) -> Floats:
        """Equation 3 for the pair of j and k: s_b = exp(Gamma_jk) * sum over i of r_ij r_ik."""
        without_synergy = self.scaled_odds @ self.scaled_odds.mT
        return np.exp(self.menu.synergy) * without_synergy.ravel()[self.menu.entries]

    def bought_in_bundles(self) -> tuple[Floats, Floats]:
        units = self.scaled_odds * (self.menu.synergy_matrix @ self.scaled_odds)
        return units, units.sum(axis=1) / 2

    def joint(self, slopes: Floats | None) -> Floats:
        sloped_odds = self.scaled_odds if slopes is None else self.scaled_odds * slopes
        return self.menu.synergy_matrix * (self.scaled_odds @ sloped_odds.mT)

    def joint_times(self, utility_change: Floats) -> Floats:
        partner_change = self.menu.synergy_matrix @ (self.scaled_odds * utility_change)
        return np.einsum("mji,mji->mj", self.scaled_odds, partner_change)

    def menu_derivative(self, feature: Floats) -> Floats:
        """ds_j / dgamma = sum over i and b of weight_i P_ib feature_b (w_jb - S_ij)."""
        matrix_derivative = self.menu.as_matrix(np.exp(self.menu.synergy) * feature)
        gained = self.scaled_odds * (matrix_derivative @ self.scaled_odds)
        mean_feature = gained.sum(axis=1) / 2  # each pair has two units
        lost = self.units @ mean_feature[:, :, None]
        return gained.sum(axis=2) - lost[:, :, 0]
