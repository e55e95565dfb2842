"""Each consumer's nested logit choice among single products. Her tastes are divided by 1 - rho too."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, diagonal_of
from bundlereg.data.groups import Batch, renumber_lines
from bundlereg.demand.bundles.menus import Choice, Menu, Odds

#: Beyond this, the inversion overflows.
LARGEST_RHO = 0.99


@dataclass(frozen=True)
class NestedMenu(Menu):
    """`nest` numbers each product's nest within its market. The odds' `peak` is by nest.

    `count` is the most nests in a market of the batch. It stays when markets are taken, as the odds' shape does.
    """

    nest: Ints
    count: int
    rho: float

    @classmethod
    def of(cls, plain: Menu, batch: Batch, level: Ints, rho: float = 0.0) -> "NestedMenu":
        nest = renumber_lines(level[batch.rows])
        return cls(plain.mask, plain.members, plain.synergy, nest, int(nest.max()) + 1, rho)

    def take(self, markets: Ints) -> "NestedMenu":
        return replace(super().take(markets), nest=self.nest[markets])

    def at(self, own: Floats, features: Floats) -> "NestedMenu":
        return replace(self, rho=own[0] if own[0] <= LARGEST_RHO else np.nan)

    @cached_property
    def holds(self) -> Floats:
        """By market, nest and product."""
        return 1.0 * ((self.nest[:, None, :] == np.arange(self.count)[:, None]) & self.mask[:, None, :])

    def by_product(self, by_nest: Floats) -> Floats:
        return by_nest[np.arange(len(self.nest))[:, None], self.nest]

    def odds(self, utility: Floats, extra: Floats | None = None) -> Odds:
        inside = self.holds.transpose(1, 0, 2)[..., None] > 0
        peak = np.stack([np.max(utility, axis=1, where=of, initial=-1e300) for of in inside], axis=1)
        utility -= self.by_product(peak)
        utility[~self.mask] = -np.inf
        utility /= 1 - self.rho
        return Odds(peak, np.exp(utility, out=utility))

    def choose(self, odds: Odds, shift: Floats, weights: Floats) -> Choice:
        within = odds.single * np.exp(shift / (1 - self.rho))[:, :, None]
        sums = np.maximum(self.holds @ within, 1e-300)
        within /= self.by_product(sums)
        inclusive = odds.peak + (1 - self.rho) * np.log(sums)
        log_total = np.logaddexp.reduce(inclusive, axis=1, initial=0)
        units = within * self.by_product(np.exp(inclusive - log_total[:, None, :]))
        return NestedChoice(weights, units, log_total, self, within)


@dataclass(frozen=True)
class NestedChoice(Choice):
    """`within` is each consumer's chance of a product, given its nest."""

    menu: NestedMenu
    within: Floats

    @cached_property
    def _pull(self) -> Floats:
        return self.units * (self.menu.rho / (1 - self.menu.rho) * self.weights)[:, None, :]

    def joint(self, slopes: Floats | None) -> Floats:
        nest = self.menu.nest
        moved = self.within if slopes is None else self.within * slopes
        matrix = -(self._pull @ moved.mT) * (nest[:, :, None] == nest[:, None, :])
        diagonal_of(matrix)[:] += (self._pull if slopes is None else self._pull * slopes).sum(axis=2)
        return matrix

    def joint_times(self, change: Floats) -> Floats:
        mean = self.menu.by_product(self.menu.holds @ (self.within * change))
        return np.einsum("mji,mji->mj", self._pull, change - mean)

    def own_slopes(self, features: Floats, which: int) -> Floats:
        """The change in shares with rho."""
        menu = self.menu
        logs = np.log(np.maximum(self.within, 1e-300))
        mean = menu.by_product(menu.holds @ (self.within * logs))
        change = (logs - mean) / (1 - menu.rho) + mean - np.sum(self.units * mean, axis=1, keepdims=True)
        return ((self.units * change) @ self.weights[:, :, None])[:, :, 0]
