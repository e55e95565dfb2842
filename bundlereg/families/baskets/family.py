"""The product-overlap nested logit of Iaria and Wang (2022)."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, named, typical
from bundlereg.data import basket_table
from bundlereg.data.columns import level_name
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.data.zeros import are_exact
from bundlereg.demand import integration
from bundlereg.demand.baskets.system import Offer, OverlapSystem
from bundlereg.demand.utility import MeanUtility
from bundlereg.errors import (
    DataError,
    DataWarning,
    FormulaError,
    InvalidModelError,
    counted,
    listing,
)
from bundlereg.families.baskets import assortment
from bundlereg.families.baskets.assortment import Assortment
from bundlereg.families.baskets.dominance import dominant_basket
from bundlereg.families.baskets.offers import Offers
from bundlereg.families.baskets.share_terms import SMALLEST_LAMBDA, BasketTerms, require_in_range
from bundlereg.families.baskets.shelf import Shelf, shelve
from bundlereg.families.baskets.small_counts import small_counts
from bundlereg.families.checks import Fitted
from bundlereg.families.countable import CountableFamily, CountForm
from bundlereg.families.implicit import ImplicitFamily
from bundlereg.families.interface import CONSTRAIN, indifferent_to_price
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.formula import random as random_terms
from bundlereg.formula.price import PriceColumns
from bundlereg.notes import Check, Finding, check
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.shifts import CostShifts
from bundlereg.sample import Observed

#: Gauss-Hermite nodes for each random coefficient.
NODES = 9


class BasketFamily(ImplicitFamily[OverlapSystem], CountableFamily[OverlapSystem]):
    """`PONL` describes the arguments."""

    def __init__(self, observed: Observed, bundles: Any, nesting: list[str], allocation: str, random: Any) -> None:
        super().__init__(observed)
        table = self.table
        self.nesting = nesting
        lines = basket_table.read(bundles, table, observed.notes)
        self._lines = lines
        self._allocation = allocation
        self.assortment = Assortment.of(table, self.share, lines, allocation)
        once = self.assortment.seen_once(table.size) & ~self.assortment.alone
        if table.size is not None and are_exact(table, self.share):
            once[:] = False  # exact shares miss no basket
        self._offers = Offers.of(table, lines, allocation, self.assortment.baskets.submarket[once])
        if self.assortment.alone.all():
            observed.notes.warn(
                "no-bundles", "`bundles` has no basket that was bought, so lambda is not identified and this is logit."
            )
        if table.roles.firm in table.columns and not table.columns[table.roles.firm].hasnans:
            assortment.require_same_in_groups(table, assortment.products_by_market(table), table.firms.codes, "firm")
        self._outside = self.assortment.outside_share(table)
        self._levels = table.columns.levels(self.nesting, "nesting").labels if self.nesting else None
        self._lambdas = (
            ("lambda",) if self._levels is None else tuple(f"lambda[{level_name(of)}]" for of in self._levels)
        )
        self._random = random_terms.read(random, [], table, observed.context, observed.notes)
        self._variances = tuple(f"variance[{name}]" for name in self._random.recipe.names)
        if len(self._variances) > 3:
            raise FormulaError(f"`random` gives {len(self._variances)} columns, and PONL's limit is 3. Use fewer.")
        self.names = (*self._lambdas, *self._variances)
        self.structure_columns = (*nesting, *self._random.recipe.inputs)
        #: Net synergies by basket that replace the inversion, to simulate.
        self.given_synergy: Floats | None = None
        self._solved: tuple[bytes, Floats] | None = None

    def over(self, share: Floats) -> Self:
        other = super().over(share)
        other.take_assortment(Assortment.of(self.table, share, self._lines, self._allocation))
        return other

    def take_assortment(self, bought: Assortment) -> None:
        self.assortment = bought
        self._outside = bought.outside_share(self.table)
        self._solved = None

    def outside_share(self) -> Floats:
        return self._outside

    def neutral(self, name: str) -> float:
        return float(name in self._lambdas)

    def own_weight(self, params: pd.Series) -> Floats:
        return named(params, self._lambdas)[self._parameter(self.table)]

    def constraints(self) -> Constraints:
        each = np.eye(len(self._lambdas))
        return Constraints(np.vstack([each, -each]), np.repeat([1, -SMALLEST_LAMBDA], len(each)))

    def count_form(self) -> CountForm:
        if self._variances:
            raise DataError(
                "`zeros='counts'` does not go with `random=`. Leave one out; groups can have their own slopes."
            )
        return self.implicit_terms.count_form(self.share)

    def offering(self, synergy: Floats, linear_prices: bool) -> "BasketFamily":
        """The same baskets with the given net synergies, and if asked with no discounts."""
        other = copy.copy(self)
        listed = self.assortment
        other.given_synergy = synergy
        if linear_prices:
            singly = listed.baskets.count * self.table.price[listed.baskets.row]
            packs = np.where(np.isnan(listed.pack_price), np.nan, singly)
            other.assortment = replace(listed, surcharge=0 * listed.surcharge, pack_price=packs)
        return other

    @cached_property
    def price_columns(self) -> list[PriceColumns]:
        return [self.observed.regressors.price_columns(self.table), self._random.price_columns(self.table)]

    def mean_utility(self, params: pd.Series) -> Floats:
        """A product never bought alone has no mean utility. Zero stands in, and cancels out of its baskets."""
        delta = np.zeros(len(self.table))
        alone = self.assortment.alone
        delta[self.assortment.baskets.row[self.assortment.baskets.first[alone]]] = self._basket_utilities(params)[alone]
        return delta

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> OverlapSystem:
        table = lineup.table
        origin = lineup.origin if table is self.table else self.table.match(table)
        if (origin != lineup.origin).any() and (self.share == 0).any():
            raise DataError(
                "`xi=False` has no meaning for a product never bought alone, whose xi is part of its baskets'."
            )
        if (new := ~table.markets.groups.any(origin >= 0)).any():
            raise DataError(
                f"PONL knows the baskets of its own markets only, and the new data has others: "
                f"{table.which_markets(new)}. Use the labels of the fitted markets, or `PONL.simulate` with a "
                f"list of baskets."
            )
        require_in_range(named(params, self._lambdas), self._lambdas)
        shelf = shelve(self.assortment, self.table, lineup, origin, pricing)
        synergy = np.append(self._net_synergy(params), 0)[shelf.source]
        first = table.submarkets.groups.first
        offer = self._offer(params, lineup, shelf, synergy)
        return OverlapSystem(
            shelf.goods, offer, table.submarkets.groups, Groups(table.markets.codes[first], table.markets.groups.count)
        )

    def require_well_defined(self, params: pd.Series, system: OverlapSystem, markets: Ints) -> None:
        if negative := [name for name in self._variances if params[name] < 0]:
            raise InvalidModelError(
                f"{listing(negative)} is negative, so there is no distribution of tastes to integrate over. Fit with "
                "`constrained=True`, or without `random=`."
            )

    def synergies(self, params: pd.Series, delta: Floats) -> tuple[Any, dict[str, Floats]]:
        """The counts of the larger baskets, their Gamma and its part that is not due to price (equation 24)."""
        baskets = self.assortment.baskets
        larger = ~self.assortment.alone
        system = self.observed_demand(params, delta)
        undefined = np.where(baskets.total(self.share[baskets.row] == 0) > 0, np.nan, 0)
        discount = baskets.total(baskets.count * self.table.price[baskets.row]) - system.offer.basket_prices(
            system.goods.price
        )
        # A pack's discount is unknown if the single unit has no price, and so is what remains of its synergy.
        unknown = baskets.total(np.isnan(self.table.price[baskets.row]) & ~np.isnan(self.assortment.pack_price)) > 0
        columns = {
            "synergy": self._basket_utilities(params) - baskets.total(baskets.count * delta[baskets.row]) + undefined,
            "synergy_net": np.where(unknown, np.nan, system.offer.synergy) + undefined,
            "discount": discount,
        }
        counts = baskets.sparse(baskets.count, baskets.row, len(self.table))[np.flatnonzero(larger)]
        return counts, {name: values[larger] for name, values in columns.items()}

    def _parameter(self, table: Table) -> Ints:
        """Each row's lambda."""
        if self._levels is None:
            return np.zeros(len(table), np.intp)
        return table.columns.levels(self.nesting, "nesting").among(self._levels, "`nesting`")

    def cost_sums(self, shifts: CostShifts) -> dict[str, Floats]:
        """A lambda takes the other members' prices, and any shifters that packs have of their own.

        A variance takes the square of its column, as costs move it.
        """
        parameter = self._parameter(self.table)
        moved = shifts.moved
        sums = {}
        others = self._offers.sums(moved[:, None], own=False)[:, 0]
        packs = self._offers.pack_sums(shifts.names)
        within = self.implicit_terms.path()(np.zeros(len(self.names))).values[:, 0] if packs.size else moved
        for k, name in enumerate(self._lambdas):
            sums[name] = np.where(np.abs(others) > 1e-10 * np.abs(moved).max(), others, 0) * (parameter == k)
            if packs.size:
                sums[name] = shifts.fitted(within, np.column_stack([sums[name], packs * (parameter == k)[:, None]]))
        rivals = self.table.submarkets.groups.others(moved)
        for k, name in enumerate(self._variances):
            sums[name] = moved**2 if k in self._random.priced else self._random.values[:, k] * rivals
        return sums

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        """Footnote 65 of the paper, over the baskets on offer: their totals, weighted by their part in the nest."""
        sums = self._offers.sums(values)
        parameter = self._parameter(self.table)
        return {
            name.removeprefix("lambda[").removesuffix("]"): sums * (parameter == k)[:, None]
            for k, name in enumerate(self._lambdas)
        }

    @cached_property
    def implicit_terms(self) -> BasketTerms:
        table = self.table
        baskets = self.assortment.baskets
        x: Floats = np.zeros((len(baskets), 0))
        if self._variances:
            rows = np.arange(len(table))
            nothing = np.zeros(len(table))
            price = np.where(np.isnan(table.price), typical(table.price), table.price)
            lineup = Lineup(
                table, price, nothing, MeanUtility(rows, nothing, nothing, None, nothing[:0]), rows, nothing > 0
            )
            x = self._without_synergy(pd.Series(1.0, self.names), lineup)[1]
        log_ratio = np.log(self.assortment.share / self._outside[baskets.submarket])
        with np.errstate(divide="ignore"):
            left = np.log(self.share / self._outside[table.submarkets.codes])
        return BasketTerms(self.names, left, baskets, log_ratio, x, self._parameter(table))

    def review(self, params: pd.Series) -> Finding | None:
        outside = [name for name in self._lambdas if params[name] > 1 + 1e-10]
        outside += [name for name in self._variances if params[name] < 0]
        if not outside:
            return None
        return Finding(
            f"Utility maximisation needs each lambda to be at most 1 and each variance at least 0, which fails for "
            f"{listing(outside)}. They are reported as estimated; `constrained=True` imposes the conditions.",
            CONSTRAIN,
        )

    def checks(self) -> list[Check[Fitted]]:
        return [small_counts]

    def review_surplus(self, params: pd.Series, system: OverlapSystem) -> Finding | None:
        if len(self._random.priced):
            offer = system.offer
            slope, x_slopes = offer.evaluate(system.goods.working_price)[2:4]
            some = slice(None, None, 1 + len(slope) // 1000)
            slopes = slope[some, None] + x_slopes[some] @ offer.tastes.T
            return indifferent_to_price(slopes.ravel(), np.tile(offer.chances, len(slopes)), 0.1)
        return None

    def review_response(self, system: OverlapSystem, table: Table, prices: Floats, markets: Ints) -> Finding | None:
        return dominant_basket(self.assortment, system, table, prices, markets)

    def change_checks(self) -> list[Check[Any]]:
        return [check("baskets-seen-once", DataWarning)(self._seen_once)]

    def _seen_once(self, _: object) -> Finding | None:
        """The mixed baskets that were seen only once are a minority, or make up under 2% of the purchases.

        Their part of the purchases also estimates the part that belongs to baskets which nobody was seen to buy.
        """
        baskets = self.assortment.baskets
        size = self.table.size
        mixed = baskets.sizes > 1
        once = mixed & self.assortment.seen_once(size)
        trips = self.assortment.share * (1 if size is None else size[baskets.row[baskets.first]])
        if once.sum() > mixed.sum() / 2 and (part := trips[once].sum() / trips.sum()) >= 0.02:
            return Finding(
                f"{once.sum():,} of {counted(mixed.sum(), 'mixed basket')} were bought only once in their market, and "
                f"make up {part:.0%} of the purchases. Which products sell together is then largely chance, and "
                "baskets that nobody happened to buy are left out, so a small effect can have the wrong sign. "
                "Intervals do not cover this. Use larger markets, fewer products or a larger `unit`."
            )
        return None

    def _tastes(self, params: pd.Series) -> tuple[Floats, Floats]:
        variance = np.maximum(named(params, self._variances), 0)
        points, chances = integration.nodes("hermite", int((variance > 0).sum()), NODES, 0)
        tastes = np.zeros((len(points), len(variance)))
        tastes[:, variance > 0] = points
        return tastes * np.sqrt(variance), chances

    def _basket_utilities(self, params: pd.Series) -> Floats:
        nesting, variance = (named(params, names) for names in (self._lambdas, self._variances))
        require_in_range(nesting, self._lambdas)
        key = np.append(nesting, variance).tobytes()
        solved = self._solved
        if solved is None or solved[0] != key:
            solved = self._solved = key, self.implicit_terms.utilities(nesting, variance, *self._tastes(params))
        return solved[1]

    def _net_synergy(self, params: pd.Series) -> Floats:
        if self.given_synergy is not None:
            return self.given_synergy
        lineup = Lineup.observed(self.observed.regressors, params, self.mean_utility(params))
        return self._basket_utilities(params) - self._without_synergy(params, lineup)[0]

    def _without_synergy(self, params: pd.Series, lineup: Lineup) -> tuple[Floats, ...]:
        """The baskets of the estimation data at their observed prices."""
        shelf = shelve(self.assortment, self.table, lineup, lineup.origin, None)
        return self._offer(params, lineup, shelf, 0 * shelf.surcharge).evaluate(shelf.goods.working_price)

    def _offer(self, params: pd.Series, lineup: Lineup, shelf: Shelf, synergy: Floats) -> Offer:
        table = lineup.table
        row = shelf.baskets.row
        weight = np.ones(len(table)) if table.size is None else table.size / table.market_size[table.markets.codes]
        return Offer(
            shelf.baskets,
            shelf.good,
            shelf.pack,
            shelf.portion,
            lineup.utility[row],
            lineup.characteristics(self._random, self.table)[row],
            named(params, self._lambdas)[self._parameter(table)[row]],
            synergy,
            shelf.surcharge,
            np.zeros(len(synergy), bool),
            weight[row[shelf.baskets.first]],
            shelf.source,
            *self._tastes(params),
        )
