"""Random-coefficient logit demand for bundles (Wang 2021). Without bundles it is Berry, Levinsohn and Pakes (1995)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Batch, Groups
from bundlereg.demand.bundles import mixed
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.bundles.menus import Choice, Menu, PairMenu, SparseChoice, SparseMenu
from bundlereg.demand.bundles.nested import NestedMenu
from bundlereg.demand.bundling import BundleSales, SellsBundles
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.interface import Choices, Demand, Goods, Response
from bundlereg.demand.tastes import Characteristics, Tastes
from bundlereg.demand.utility import MeanUtility, common_value
from bundlereg.errors import InvalidModelError
from bundlereg.require import require_memory

#: Batches are this much larger than usual where few operations touch their largest array.
LARGER_BATCHES = 4


def footprint(bundles: Bundles, consumers: int) -> Ints:
    """The floats in each market's largest array."""
    products = bundles.market_of_row.sizes
    listed = bundles.markets.sizes if bundles.members.shape[1] > 2 else 0
    sizes = np.maximum((products + listed) * consumers, products**2)
    require_memory(
        4 * int(sizes.max()),
        f"A market of {products.max():,} products and {bundles.markets.sizes.max():,} bundles, with {consumers:,} "
        f"draws,",
        "Use fewer draws, products or bundles.",
    )
    return sizes


def stack_bundles(bundles: Bundles, batch: Batch, nests: Ints | None = None, rho: float = 0.0) -> tuple[Menu, Batch]:
    """A batch's menu at zero synergy, and the stacking of its bundles."""
    if not bundles.markets.sizes[batch.groups].any():
        nothing = np.zeros((len(batch.groups), 0), np.intp)
        menu = Menu(batch.mask, nothing[..., None], nothing * 0.0)
        return menu if nests is None else NestedMenu.of(menu, batch, nests, rho), Batch(
            batch.groups, nothing, nothing > 0
        )
    listed = bundles.markets.batch(batch.groups)
    rows = listed.gather(bundles.members, -1)
    members = np.where(rows >= 0, bundles.market_of_row.position[rows], -1)
    kind = PairMenu if members.shape[2] == 2 else SparseMenu
    return kind(batch.mask, members, np.where(listed.mask, 0.0, -np.inf)), listed


@dataclass(frozen=True)
class BundleSystem(SellsBundles):
    """Utility and characteristics are by good. `bundles` are those bought at the sum of their members' prices.

    Bundles with a price of their own are goods, after the products. `priced` lists them.
    Where categories differ in their market size, a choice of a good is `portion` units of it.
    """

    goods: Goods
    utility: MeanUtility
    characteristics: Characteristics
    tastes: Tastes
    theta: Floats
    bundles: Bundles
    synergy: Floats
    priced: Bundles | None = None
    portion: Floats | None = None
    nests: Ints | None = None
    rho: float = 0.0

    def footprint(self) -> Ints:
        return footprint(self.bundles, self.tastes.consumers) // (LARGER_BATCHES if self.rough_steps else 1) + 1

    @property
    def rough_steps(self) -> bool:
        return not len(self.bundles) and self.nests is None and self.portion is None

    def stack(self, batch: Batch) -> "BundleDemand":
        menu, listed = stack_bundles(self.bundles, batch, self.nests, self.rho)
        menu = replace(menu, synergy=listed.gather(self.synergy, -np.inf))
        rows = batch.rows
        tastes = self.tastes.take(batch.groups)
        portion = None if self.portion is None else self.portion[rows]
        return BundleDemand(self.utility[rows], self.characteristics[rows], tastes, self.theta, menu, portion)

    def choices(self, batch: Batch) -> Choices:
        demand = self.stack(batch)
        listed = stack_bundles(self.bundles, batch)[1]
        menu = demand.menu
        if menu.synergy.size:
            demand = replace(demand, menu=SparseMenu(menu.mask, menu.members, menu.synergy))
        with np.errstate(all="ignore"):
            choice = demand.choose(batch.gather(self.goods.working_price, 1.0), slopes=False)[0]
        weights = np.broadcast_to(choice.weights, choice.log_total.shape)
        single = choice.units
        single *= weights[:, None, :]
        if isinstance(choice, SparseChoice):
            return Choices(weights, single - choice.in_bundles()[0], choice.bundles, listed)
        return Choices(weights, single, single[:, :0], listed)

    def second_choices(self, batch: Batch, first: Choices, kinds: Floats) -> Floats:
        if self.nests is not None:
            return super().second_choices(batch, first, kinds)
        # In a logit, those who lose j go to k in proportion to its own chance.
        total = kinds @ first.single
        odds = first.single / np.maximum(first.weights[:, None, :] - first.single, 1e-300)
        found = (kinds @ odds)[:, :, None, :] * total[:, None, :, :]
        kind = np.arange(kinds.shape[1])
        found[:, kind, kind] -= kinds @ (odds * first.single)
        return found

    def purchases(self, prices: Floats, sales: Floats, markets: Ints) -> tuple[Floats, Floats]:
        return super().purchases(prices, sales if self.portion is None else sales / self.portion, markets)

    def bundle_sales(self, prices: Floats, markets: Ints) -> BundleSales:
        share = np.full(len(self.bundles), np.nan)
        sales = np.full(len(prices), np.nan)
        for batch in self.batches(markets):
            with np.errstate(all="ignore"):
                choice = self.stack(batch).choose(batch.gather(prices, 1.0))[0]
            stack_bundles(self.bundles, batch)[1].scatter(share, choice.bundle_shares())
            batch.scatter(sales, choice.shares)
        rows = len(self.goods.of_row)
        bought = self.bundles.counts if self.portion is None else (self.bundles.counts * self.portion).tocsr()
        counts = self.bundles.counts[:, :rows]
        price = bought @ prices
        if self.priced is None:
            return BundleSales(counts, price, share, bought)
        from scipy import sparse

        sold = np.where(self.goods.absent, 0, sales)[rows:]
        counts = sparse.vstack([counts, self.priced.counts], "csr")
        goods = sparse.vstack([self.bundles.counts, sparse.eye_array(len(sold), len(prices), k=rows)], "csr")
        return BundleSales(counts, np.append(price, prices[rows:]), np.append(share, sold), goods)

    def with_bundle_prices(self, firm: Ints, allowed: Mask) -> "BundleSystem":
        """Let each firm price the bundles that are made only of its own `allowed` products.

        Such a bundle acts as one more product, whose characteristics are the sums of its members'.
        """
        from scipy import sparse

        members = self.bundles.filled
        goods = self.goods
        utility = self.utility
        random = self.characteristics
        own = ((firm[members] == firm[members[:, :1]]) & allowed[members]).all(axis=1)
        priced = self.bundles.keep(own)
        counts = priced.counts
        lead = priced.members[:, 0]
        if self.portion is not None:
            raise InvalidModelError(
                "`pricing='bundles'` needs one `size` for all categories, with prices for what one consumer buys."
            )
        if (
            utility.slope is None
            or random.slopes is None
            or not _same_for_members(priced, utility.slope, random.slopes)
        ):
            raise InvalidModelError(
                "`pricing='bundles'` needs price to enter utility linearly, with the same slope for all the products "
                "of a bundle. Use plain `price` in the formula and in `random`."
            )
        units = sparse.vstack([sparse.eye_array(len(goods.price)), counts], "csr")
        row = np.append(goods.row, lead)
        markets = Groups(goods.markets.codes[row], goods.markets.count)
        level = units @ utility.level + np.append(np.zeros(len(goods.price)), self.synergy[own])
        values = units @ random.values
        if self.tastes.synergy:
            values[len(goods.price) :, -1] = 1
        return replace(
            self,
            goods=Goods(
                markets,
                units @ goods.price,
                units @ goods.working_price,
                units @ goods.absent > 0,
                row,
                goods.of_row,
                units,
            ),
            utility=replace(utility[row], level=level),
            characteristics=replace(random[row], values=values, price=units @ random.price),
            bundles=Bundles(self.bundles.keep(~own).members, markets),
            synergy=self.synergy[~own],
            priced=priced,
        )

    def price_slopes(self) -> tuple[Floats, Floats]:
        """For the consumers of all markets: the highest slope of utility in a product's price, and their weights."""
        slopes = []
        weights = []
        for batch in self.batches():
            demand = self.stack(batch)
            load, each = demand.factors(batch.gather(self.goods.working_price, 1.0))[2:]
            if batch.mask.all() and (load == load[:, :1]).all():
                slopes.append((load[:, :1] @ each)[:, 0])
            else:
                slopes.append(np.where(batch.mask[:, :, None], load @ each, -np.inf).max(axis=1))
            weights.append(np.broadcast_to(demand.tastes.weights, slopes[-1].shape))
        return np.concatenate(slopes, axis=None), np.concatenate(weights, axis=None) / self.goods.markets.count


def _same_for_members(bundles: Bundles, *values: Floats) -> bool:
    return all(np.allclose(of[bundles.filled], of[bundles.filled[:, :1]], rtol=1e-10, atol=0) for of in values)


@dataclass(frozen=True)
class BundleDemand(Demand):
    utility: MeanUtility
    characteristics: Characteristics
    tastes: Tastes
    theta: Floats
    menu: Menu
    portion: Floats | None = None

    def take(self, markets: Ints) -> "BundleDemand":
        parts = self.utility[markets], self.characteristics[markets], self.tastes.take(markets)
        portion = None if self.portion is None else self.portion[markets]
        return BundleDemand(*parts, self.theta, self.menu.take(markets), portion)

    @cached_property
    def _coefficients(self) -> tuple[Floats, Floats]:
        """All of them, and those that involve price. A constant one carries what is common to all consumers."""
        tastes = self.tastes.deviations(self.theta)
        tastes = np.concatenate([tastes, np.ones((len(tastes), 1, tastes.shape[2]))], axis=1)
        return tastes, tastes[:, [*self.characteristics.priced, -1]]

    def factors(self, prices: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each consumer's utility of each good is the product of the first two, and its price slope of the last two."""
        (delta, slope), (x, x_slopes) = (of(prices, self.menu.mask) for of in (self.utility, self.characteristics))
        x, load = (np.concatenate([first, last[:, :, None]], axis=2) for first, last in ((x, delta), (x_slopes, slope)))
        return x, self._coefficients[0], load, self._coefficients[1]

    def utilities(self, prices: Floats, sloped: bool = True) -> tuple[Floats, Floats]:
        """Each consumer's utility of each good, and its slope in the good's price."""
        x, tastes, load, slopes = self.factors(prices)
        utility = x @ tastes
        each = load @ slopes if sloped and load.shape[2] > 1 else np.broadcast_to(load[:, :, -1:], utility.shape)
        return np.maximum(utility, mixed.LOWEST_UTILITY, out=utility), each

    def choose(self, prices: Floats, slopes: bool = True) -> tuple[Choice, Floats]:
        utility, each = self.utilities(prices, sloped=slopes)
        extra = self.tastes.extra_synergy(self.tastes.deviations(self.theta)) if self.tastes.synergy else None
        return self.menu.choose(self.menu.odds(utility, extra), np.zeros(prices.shape), self.tastes.weights), each

    @property
    def _linear(self) -> bool:
        return self.utility.slope is not None and self.characteristics.slopes is not None

    @property
    def _is_mixed_logit(self) -> bool:
        return self.menu.is_logit and self.portion is None

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):
            if self._is_mixed_logit:
                return mixed.respond(*self.factors(prices), self.tastes.weights, self.menu.mask, self._linear)
            choice, slopes = self.choose(prices)
            lost = -((choice.units * slopes) @ choice.weights[:, :, None])[:, :, 0]
            sensitivity = np.where(self.menu.mask, lost / choice.shares, 1)
            quantities = choice.shares
            matrix = choice.covariance(slopes)
            if self.portion is not None:
                portion = self.portion[:, :, None]
                quantities = quantities * self.portion
                matrix = matrix * portion
                slopes = slopes / portion
            money = -common_value(slopes, self.menu.mask) if self._linear else np.nan
            surplus = (choice.weights * choice.log_total / money).sum(axis=1)
            return Response(quantities, DenseJacobian(matrix), sensitivity, surplus)
