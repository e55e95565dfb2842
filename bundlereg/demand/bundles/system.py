"""Random-coefficient logit demand for bundles (Wang 2021) in all markets, at given parameters.

Without bundles it is the model of Berry, Levinsohn and Pakes (1995). The share formula is in `shares.py`, and the
demand of one batch of markets in `demand.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Batch, Groups
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.bundles.demand import BundleDemand
from bundlereg.demand.bundles.shares import BundleChoice, BundleMenu
from bundlereg.demand.bundles.stacking import LARGER_BATCHES, footprint, stack_bundles, stack_menu
from bundlereg.demand.bundling import BundleSales, SellsBundles
from bundlereg.demand.interface import Choices, Goods
from bundlereg.demand.tastes import Characteristics, Tastes
from bundlereg.demand.utility import MeanUtility
from bundlereg.errors import InvalidModelError

#: Price slopes whose relative difference is below this differ only by rounding.
_SAME_SLOPE = 1e-10
#: Stands for a divisor of zero, as for a consumer of no weight.
_ALMOST_ZERO = 1e-300


@dataclass(frozen=True)
class BundleSystem(SellsBundles):
    """Mean `utility` and the random `characteristics` are by good, and `theta` are the parameters of the `tastes`.

    `bundles` are those that cost the sum of their members' prices, and `synergy` is by bundle. A bundle with a price of
    its own is a good instead. Such goods come after the products, and `priced_bundles` lists them.
    Where categories differ in their market size, one choice of a good is `portion` units of it. If they share one
    price slope all the same, `reference_portion` says how surplus is valued: see `BundleDemand.value_of_money`.
    A model with `nests`, which are by row, has the nesting parameter `rho` and no bundles.
    """

    goods: Goods
    utility: MeanUtility
    characteristics: Characteristics
    tastes: Tastes
    theta: Floats
    bundles: Bundles
    synergy: Floats
    priced_bundles: Bundles | None = None
    portion: Floats | None = None
    reference_portion: Floats | None = None
    nests: Ints | None = None
    rho: float = 0.0

    @property
    def _is_mixed_logit(self) -> bool:
        """Whether demand takes the fast route of `mixed.py`."""
        return not len(self.bundles) and self.nests is None and self.portion is None and self.surplus_is_money

    @property
    def surplus_is_money(self) -> bool:
        return self.reference_portion is None

    @property
    def diagonal_steps(self) -> bool:
        return self._is_mixed_logit

    def footprint(self) -> Ints:
        floats = footprint(self.bundles, self.tastes.consumers)
        if self._is_mixed_logit:
            floats = floats // LARGER_BATCHES
        return floats + 1

    def stack(self, batch: Batch) -> BundleDemand:
        bundle_batch = stack_bundles(self.bundles, batch)
        menu = stack_menu(self.bundles, batch, bundle_batch, self.nests, self.rho)
        return BundleDemand(
            utility=self.utility[batch.rows],
            characteristics=self.characteristics[batch.rows],
            tastes=self.tastes.take(batch.groups),
            theta=self.theta,
            menu=replace(menu, synergy=bundle_batch.gather(self.synergy, -np.inf)),
            portion=None if self.portion is None else self.portion[batch.rows],
            reference_portion=None if self.reference_portion is None else self.reference_portion[batch.rows],
        )

    def choices(self, batch: Batch) -> Choices:
        demand = self.stack(batch)
        menu = demand.menu
        if menu.synergy.size:  # a menu of pairs would not give each consumer's probability of each bundle
            demand = replace(demand, menu=BundleMenu(menu.mask, menu.members, menu.synergy))
        with np.errstate(all="ignore"):
            choice = demand.choose(demand.random_utility(batch.gather(self.goods.working_price, 1.0)))

        weights = np.broadcast_to(choice.weights, choice.inclusive_value.shape)
        weighted_units = np.multiply(choice.units, weights[:, None, :], out=choice.units)
        bundle_batch = stack_bundles(self.bundles, batch)
        if not isinstance(choice, BundleChoice):
            return Choices(weights, weighted_units, weighted_units[:, :0], bundle_batch)
        bundled_units, _ = choice.bought_in_bundles()
        return Choices(weights, weighted_units - bundled_units, choice.bundle_buyers, bundle_batch)

    def second_choices(self, batch: Batch, first: Choices, kinds: Floats) -> Floats:
        """In a logit, consumer i has j first and k second with the probability P_ij P_ik / (1 - P_ij), for k != j."""
        if self.nests is not None:
            return super().second_choices(batch, first, kinds)
        buyers = first.single  # weight_i P_ij
        first_odds = buyers / np.maximum(first.weights[:, None, :] - buyers, _ALMOST_ZERO)  # P_ij / (1 - P_ij)

        # Sum over all j of one kind and all k of another, and then take out the terms with k = j.
        first_and_second = (kinds @ first_odds)[:, :, None, :] * (kinds @ buyers)[:, None, :, :]
        kind = np.arange(kinds.shape[1])
        first_and_second[:, kind, kind] -= kinds @ (first_odds * buyers)
        return first_and_second

    def towards(self, moved: "BundleSystem") -> "BundleSystem":
        prices = self.goods.working_price
        return replace(
            self,
            utility=self.utility.towards(moved.utility, prices),
            characteristics=self.characteristics.towards(moved.characteristics, prices),
        )

    def purchases(self, prices: Floats, sales: Floats, markets: Ints) -> tuple[Floats, Floats]:
        times_chosen = sales if self.portion is None else sales / self.portion
        return super().purchases(prices, times_chosen, markets)

    def bundle_sales(self, prices: Floats, markets: Ints) -> BundleSales:
        bundle_share = np.full(len(self.bundles), np.nan)
        good_share = np.full(len(prices), np.nan)
        for batch in self.batches(markets):
            demand = self.stack(batch)
            with np.errstate(all="ignore"):
                choice = demand.choose(demand.random_utility(batch.gather(prices, 1.0)))
            stack_bundles(self.bundles, batch).scatter(bundle_share, choice.bundle_shares())
            batch.scatter(good_share, choice.shares)

        products = len(self.goods.of_row)
        counts = self.bundles.counts[:, :products]
        goods_bought = self.bundles.counts
        if self.portion is not None:
            goods_bought = (goods_bought * self.portion).tocsr()
        bundle_price = goods_bought @ prices
        if self.priced_bundles is None:
            return BundleSales(counts=counts, price=bundle_price, share=bundle_share, goods=goods_bought)

        from scipy import sparse

        # Each bundle with a price of its own is bought as one unit of its good.
        priced_share = np.where(self.goods.absent, 0, good_share)[products:]
        own_good = sparse.eye_array(len(priced_share), len(prices), k=products)
        return BundleSales(
            counts=sparse.vstack([counts, self.priced_bundles.counts], "csr"),
            price=np.append(bundle_price, prices[products:]),
            share=np.append(bundle_share, priced_share),
            goods=sparse.vstack([goods_bought, own_good], "csr"),
        )

    def with_bundle_prices(self, firm: Ints, allowed: Mask) -> "BundleSystem":
        """Let each firm price the bundles that are made only of its own `allowed` products.

        Such a bundle becomes one more good. By Wang (2021), equation 2, its characteristics are the sums of its
        members', and its mean utility is the sum of theirs plus its synergy.
        """
        from scipy import sparse

        members = self.bundles.filled
        has_own_price = ((firm[members] == firm[members[:, :1]]) & allowed[members]).all(axis=1)
        priced_bundles = self.bundles.keep(has_own_price)
        self._require_one_price_slope(priced_bundles)

        # `units` counts each product in each good. A bundle takes its firm and price slope from its first member's row.
        products = len(self.goods.price)
        units = sparse.vstack([sparse.eye_array(products), priced_bundles.counts], "csr")
        row = np.append(self.goods.row, priced_bundles.members[:, 0])
        markets = Groups(self.goods.markets.codes[row], self.goods.markets.count)
        goods = Goods(
            markets=markets,
            price=units @ self.goods.price,
            working_price=units @ self.goods.working_price,
            absent=units @ self.goods.absent > 0,
            row=row,
            of_row=self.goods.of_row,
            units=units,
        )

        level = units @ self.utility.level
        level[products:] += self.synergy[has_own_price]
        x = units @ self.characteristics.values
        if self.tastes.shifts_synergy:  # the last characteristic says that a good is a bundle
            x[products:, -1] = 1
        return replace(
            self,
            goods=goods,
            utility=replace(self.utility[row], level=level),
            characteristics=replace(self.characteristics[row], values=x, price=units @ self.characteristics.price),
            bundles=Bundles(self.bundles.keep(~has_own_price).members, markets),
            synergy=self.synergy[~has_own_price],
            priced_bundles=priced_bundles,
            reference_portion=None if self.reference_portion is None else self.reference_portion[row],
        )

    def _require_one_price_slope(self, bundles: Bundles) -> None:
        """A bundle can have a price of its own only if consumers care only for the sum of its members' prices."""
        if self.portion is not None:
            raise InvalidModelError(
                "`pricing='bundles'` needs one `size` for all categories, with prices for what one consumer buys."
            )
        for slopes in (self.utility.slope, self.characteristics.slopes):
            if slopes is None or not _same_for_members(bundles, slopes):
                raise InvalidModelError(
                    "`pricing='bundles'` needs price to enter utility linearly, with the same slope for all the "
                    "products of a bundle. Use plain `price` in the formula and in `random`."
                )

    def price_slopes(self) -> tuple[Floats, Floats]:
        """For the consumers of all markets: the highest slope of utility in a product's price, and their weights."""
        slopes = []
        weights = []
        for batch in self.batches():
            demand = self.stack(batch)
            utility = demand.random_utility(batch.gather(self.goods.working_price, 1.0))
            of_first_product = utility.column_slopes[:, :1]
            if batch.mask.all() and (utility.column_slopes == of_first_product).all():
                highest = (of_first_product @ utility.price_coefficients)[:, 0]
            else:
                highest = np.where(batch.mask[:, :, None], utility.price_slopes(), -np.inf).max(axis=1)
            slopes.append(highest)
            weights.append(np.broadcast_to(demand.tastes.weights, highest.shape))
        return np.concatenate(slopes, axis=None), np.concatenate(weights, axis=None) / self.goods.markets.count


def _same_for_members(bundles: Bundles, slopes: Floats) -> bool:
    """Whether all members of each bundle have the slopes of its first."""
    return np.allclose(slopes[bundles.filled], slopes[bundles.filled[:, :1]], rtol=_SAME_SLOPE, atol=0)
