"""Each consumer's logit choice among single products and bundles (Wang 2021, equations 3 and 4).

Arrays run over markets, products and consumers. With n a consumer's units of each product and S their expectation, the
covariance of n is diag(S) + joint - S S', where `joint` comes from bundles alone. A *menu* holds the bundles of a
batch. Its *odds* are exponentiated utilities, scaled against overflow, and give a *choice* cheaply when mean
utility shifts.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, sum_by


@dataclass(frozen=True)
class Choice:
    """Choices where there are no bundles. `units` is S, and `log_total` each consumer's inclusive value."""

    weights: Floats
    units: Floats
    log_total: Floats

    @cached_property
    def shares(self) -> Floats:
        return (self.units @ self.weights[:, :, None])[:, :, 0]

    def covariance(self, slopes: Floats | None = None) -> Floats:
        """The derivative of share j in a variable that moves each consumer's utility of k by `slopes` (default one)."""
        if slopes is None:
            rooted = self.units * np.sqrt(self.weights)[:, None, :]
            matrix = rooted @ rooted.mT
            own = self.shares
        else:
            moved = self.units * slopes * self.weights[:, None, :]
            matrix = self.units @ moved.mT
            own = moved.sum(axis=2)
        np.subtract(self.joint(slopes), matrix, out=matrix)
        diagonal_of(matrix)[:] += own
        return matrix

    def joint(self, slopes: Floats | None) -> Floats | float:
        """The bundles' part of `covariance`."""
        return 0.0

    def joint_times(self, change: Floats) -> Floats:
        """The bundles' part of the change in shares when each consumer's utilities move by `change`."""
        raise NotImplementedError

    def own_slopes(self, features: Floats, which: int) -> Floats:
        """The change in shares with one of the menu's own parameters, which moves each synergy by its feature."""
        raise NotImplementedError

    def in_bundles(self) -> tuple[Floats, Floats]:
        """Each consumer's weight times the units that she buys in bundles, and times her chance of buying one."""
        raise NotImplementedError

    def bundle_shares(self) -> Floats:
        return np.zeros((len(self.units), 0))


@dataclass(frozen=True)
class Odds:
    """`single` is exp(utility - peak). `bundle` is the same for listed bundles, or each consumer's factor on pairs."""

    peak: Floats
    single: Floats
    bundle: Floats | None = None

    def take(self, markets: Ints) -> "Odds":
        return Odds(self.peak[markets], self.single[markets], None if self.bundle is None else self.bundle[markets])


@dataclass(frozen=True)
class Menu:
    """Single products only. `members[m, b]` are a bundle's columns, padded with -1, and `synergy` is -inf for
    padding.
    """

    mask: Mask
    members: Ints
    synergy: Floats

    @property
    def is_logit(self) -> bool:
        """Whether each consumer's choice is a plain logit over the products."""
        return type(self) is Menu

    def at(self, own: Floats, features: Floats) -> "Menu":
        """The menu at its own parameters, from the one at zero."""
        return replace(self, synergy=self.synergy + features @ own)

    def take(self, markets: Ints) -> Self:
        return replace(self, mask=self.mask[markets], members=self.members[markets], synergy=self.synergy[markets])

    def odds(self, utility: Floats, extra: Floats | None = None) -> Odds:
        """Overwrites `utility`. `extra` is each consumer's own part of every synergy."""
        utility[~self.mask] = -np.inf
        peak = utility.max(axis=1, initial=0)
        utility -= peak[:, None, :]
        factor = None if extra is None else np.broadcast_to(np.exp(extra), peak.shape)
        return Odds(peak, np.exp(utility, out=utility), factor)

    def choose(self, odds: Odds, shift: Floats, weights: Floats) -> Choice:
        factor = np.exp(shift)
        total = np.exp(-odds.peak) + (factor[:, None, :] @ odds.single)[:, 0]
        units = odds.single * factor[:, :, None]
        units *= (1 / total)[:, None, :]
        return Choice(weights, units, odds.peak + np.log(total))


@dataclass(frozen=True)
class PairMenu(Menu):
    """Bundles of two units, as the symmetric matrix G = exp(synergy). Everything is then a matrix product."""

    @cached_property
    def matrix(self) -> Floats:
        return self.spread(np.exp(self.synergy))

    def spread(self, by_bundle: Floats) -> Floats:
        """Values by bundle as a symmetric matrix. Two units of one product count twice on the diagonal."""
        markets, width = self.mask.shape
        half = sum_by(self.entries, by_bundle, markets * width**2).reshape(markets, width, width)
        return half + half.mT

    @cached_property
    def entries(self) -> Ints:
        markets, width = self.mask.shape
        first, second = np.maximum(self.members, 0).transpose(2, 0, 1)
        return (np.arange(markets)[:, None] * width + first) * width + second

    def choose(self, odds: Odds, shift: Floats, weights: Floats) -> Choice:
        single = odds.single * np.exp(shift)[:, :, None]
        outside = np.exp(-odds.peak)
        units = self.matrix @ single
        if odds.bundle is not None:
            units *= odds.bundle[:, None, :]
        total = outside * (outside + single.sum(axis=1)) + np.einsum("mji,mji->mi", single, units) / 2
        units += outside[:, None, :]
        units *= single
        units *= (1 / total)[:, None, :]
        single *= np.sqrt(weights / total * (1 if odds.bundle is None else odds.bundle))[:, None, :]
        return PairChoice(weights, units, 2 * odds.peak + np.log(total), self, single)


@dataclass(frozen=True)
class PairChoice(Choice):
    """A consumer's weight times her chance of buying j with k is G[j, k] * rooted[j] * rooted[k]."""

    menu: PairMenu
    rooted: Floats

    def joint(self, slopes: Floats | None) -> Floats:
        return self.menu.matrix * (self.rooted @ (self.rooted if slopes is None else self.rooted * slopes).mT)

    def joint_times(self, change: Floats) -> Floats:
        return np.einsum("mji,mji->mj", self.rooted, self.menu.matrix @ (self.rooted * change))

    def own_slopes(self, features: Floats, which: int) -> Floats:
        gained = self.rooted * (self.menu.spread(np.exp(self.menu.synergy) * features[:, :, which]) @ self.rooted)
        return gained.sum(axis=2) - (self.units @ gained.sum(axis=1)[:, :, None])[:, :, 0] / 2

    def in_bundles(self) -> tuple[Floats, Floats]:
        units = self.rooted * (self.menu.matrix @ self.rooted)
        return units, units.sum(axis=1) / 2

    def bundle_shares(self) -> Floats:
        return np.exp(self.menu.synergy) * (self.rooted @ self.rooted.mT).ravel()[self.menu.entries]


@dataclass(frozen=True)
class SparseMenu(Menu):
    """Bundles of any size, through the sparse count of each product in each bundle."""

    @cached_property
    def flat_members(self) -> Ints:
        """Members numbered across the batch."""
        return np.maximum(self.members, 0) + self.mask.shape[1] * np.arange(len(self.mask))[:, None, None]

    @cached_property
    def counts(self) -> Any:
        from scipy import sparse

        real = self.members >= 0
        starts = np.append(0, np.cumsum(real.sum(axis=2)))
        return sparse.csr_array(
            (np.ones(real.sum()), self.flat_members[real], starts), (self.synergy.size, self.mask.size)
        )

    def over_members(self, by_product: Floats) -> Floats:
        """Values by market and product (and consumer) added up over each bundle's members."""
        return (self.counts @ by_product.reshape(self.mask.size, -1)).reshape(*self.synergy.shape, -1)

    def over_bundles(self, by_bundle: Floats) -> Floats:
        """Values by market and bundle (and consumer) added up over the bundles that hold each product."""
        return (self.counts.T @ by_bundle.reshape(self.synergy.size, -1)).reshape(*self.mask.shape, -1)

    def odds(self, utility: Floats, extra: Floats | None = None) -> Odds:
        utility[~self.mask] = -np.inf
        bundle = self.over_members(utility) + self.synergy[:, :, None] + (0 if extra is None else extra[:, None, :])
        peak = np.maximum(utility.max(axis=1, initial=0), bundle.max(axis=1))
        return Odds(peak, np.exp(utility - peak[:, None, :]), np.exp(bundle - peak[:, None, :]))

    def choose(self, odds: Odds, shift: Floats, weights: Floats) -> Choice:
        single = odds.single * np.exp(shift)[:, :, None]
        bundle = odds.bundle * np.exp(self.over_members(shift))
        total = np.exp(-odds.peak) + single.sum(axis=1) + bundle.sum(axis=1)
        bundle /= total[:, None, :]
        units = single / total[:, None, :] + self.over_bundles(bundle)
        bundle *= weights[:, None, :]
        return SparseChoice(weights, units, odds.peak + np.log(total), self, bundle)


@dataclass(frozen=True)
class SparseChoice(Choice):
    """`bundles` is each consumer's weight times her chance of buying each bundle."""

    menu: SparseMenu
    bundles: Floats

    def joint(self, slopes: Floats | None) -> Floats:
        menu = self.menu
        (markets, width) = self.menu.mask.shape
        real = menu.members >= 0
        shares = self.bundle_shares()
        matrix = np.zeros(markets * width**2)
        for slot in range(real.shape[2]):
            if slopes is not None:
                moved = np.broadcast_to(slopes, self.units.shape).reshape(markets * width, -1)
                shares = np.einsum("mbi,mbi->mb", self.bundles, moved[menu.flat_members[:, :, slot]])
            others = real & real[:, :, slot, None] & (np.arange(real.shape[2]) != slot)
            entries = menu.flat_members * width + np.maximum(menu.members[:, :, slot, None], 0)
            matrix += sum_by(entries, others * shares[:, :, None], len(matrix))
        return matrix.reshape(markets, width, width)

    def joint_times(self, change: Floats) -> Floats:
        whole = self.menu.over_bundles(np.einsum("mbi,mbi->mb", self.bundles, self.menu.over_members(change)))[:, :, 0]
        return whole - np.einsum("mji,mji->mj", self.menu.over_bundles(self.bundles), change)

    def own_slopes(self, features: Floats, which: int) -> Floats:
        gained = self.menu.over_bundles(self.bundle_shares() * features[:, :, which])
        return (gained - self.units @ (features[:, None, :, which] @ self.bundles).mT)[:, :, 0]

    def in_bundles(self) -> tuple[Floats, Floats]:
        return self.menu.over_bundles(self.bundles), self.bundles.sum(axis=1)

    def bundle_shares(self) -> Floats:
        return self.bundles.sum(axis=2)
