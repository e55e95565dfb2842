"""The product-overlap nested logit (PONL) of Iaria and Wang (2022), as a family: from tables and parameters to demand.

The regression that estimates it is in `regression.py`, and its shares are in `demand/baskets/shares.py`.
"""

import copy
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, named, typical
from bundlereg.data import basket_table
from bundlereg.data.columns import level_name
from bundlereg.data.table import Table
from bundlereg.data.zeros import are_exact
from bundlereg.demand import integration
from bundlereg.demand.baskets.offer import BasketUtilities, Offer
from bundlereg.demand.baskets.system import OverlapSystem
from bundlereg.demand.utility import MeanUtility
from bundlereg.errors import DataError, FormulaError, InvalidModelError, listing
from bundlereg.families.baskets import lambda_needs, regression
from bundlereg.families.baskets.assortment import Assortment, products_by_market, require_same_in_groups
from bundlereg.families.baskets.dominance import dominant_basket
from bundlereg.families.baskets.given_counts import BasketCounts
from bundlereg.families.baskets.instruments import InstrumentBaskets
from bundlereg.families.baskets.on_sale import BasketsOnSale, baskets_on_sale
from bundlereg.families.baskets.price_errors import ScheduleErrors
from bundlereg.families.baskets.seen_once import seen_once
from bundlereg.families.baskets.share_terms import SMALLEST_LAMBDA, BasketTerms, require_in_range
from bundlereg.families.baskets.small_counts import small_counts
from bundlereg.families.baskets.thin_receipts import ThinReceipts
from bundlereg.families.checks import Fitted
from bundlereg.families.countable import CountableFamily, CountForm
from bundlereg.families.drawn import BundleLaw
from bundlereg.families.implicit import ImplicitFamily
from bundlereg.families.interface import CONSTRAIN, indifferent_to_price
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.formula import random as random_terms
from bundlereg.formula.price import PriceColumns
from bundlereg.notes import Check, Finding
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.shifts import CostShifts
from bundlereg.sample import Observed

#: Gauss-Hermite nodes for each random coefficient. The number is conventional.
NODES = 9
#: Each random coefficient multiplies the number of consumer types by `NODES`, and each type has a share of each basket.
MOST_RANDOM_COEFFICIENTS = 3
#: A lambda that exceeds one by less than this is one, but for rounding.
LAMBDA_ROUNDING = 1e-10
#: A consumer counts as indifferent to price if her price slope is below this part of the mean slope.
NEARLY_INDIFFERENT = 0.1
#: The check for such consumers looks at about so many entries, evenly spaced, which bounds its memory.
ENTRIES_CHECKED = 1000


class BasketFamily(ImplicitFamily[OverlapSystem], CountableFamily[OverlapSystem]):
    """`PONL` describes the arguments. The family's parameters are the lambdas, and then the variances."""

    def __init__(self, observed: Observed, bundles: Any, nesting: list[str], allocation: str, random: Any) -> None:
        super().__init__(observed)
        table = self.table
        self.nesting = nesting
        self._allocation = allocation
        self._bundles = basket_table.read(bundles, table, observed.notes)
        self.assortment = Assortment.from_tables(table, self.share, self._bundles, allocation)
        self._counts = BasketCounts(table, self.share, self._bundles, allocation)
        self._schedule_errors = ScheduleErrors.read(table, self._bundles)
        #: True in a copy made by `given_counts` whose bundles have estimated shares too.
        self.has_shrunk_bundles = False
        self._instrument_baskets = InstrumentBaskets.from_tables(
            table, self._bundles, allocation, self._submarkets_of_bundles_seen_once()
        )
        if self.assortment.is_single_unit.all():
            observed.notes.warn(
                "no-bundles", "`bundles` has no basket that was bought, so lambda is not identified and this is logit."
            )
        if table.roles.firm in table.columns and not table.columns[table.roles.firm].hasnans:
            require_same_in_groups(table, products_by_market(table), table.firms.codes, "firm")
        self._outside_share = self.assortment.outside_share(table)

        self._levels = table.columns.levels(nesting, "nesting").labels if nesting else None
        self._lambda_names: tuple[str, ...] = ("lambda",)
        if self._levels is not None:
            self._lambda_names = tuple(f"lambda[{level_name(level)}]" for level in self._levels)
        self._random = random_terms.read(random, [], table, observed.context, observed.notes)
        self._variance_names = tuple(f"variance[{name}]" for name in self._random.recipe.names)
        if len(self._variance_names) > MOST_RANDOM_COEFFICIENTS:
            raise FormulaError(
                f"`random` gives {len(self._variance_names)} columns, and PONL's limit is {MOST_RANDOM_COEFFICIENTS}. "
                "Use fewer."
            )
        self.names = (*self._lambda_names, *self._variance_names)
        self.structure_columns = (*nesting, *self._random.recipe.inputs)

        #: In a simulation, each basket's net synergy is given and does not come from inverting the shares.
        self.given_net_synergy: Floats | None = None
        #: The last parameters, as bytes, at which the baskets' utilities were found, and those utilities.
        self._cached_utilities: tuple[bytes, Floats] | None = None

    def over(self, share: Floats) -> Self:
        other = super().over(share)
        other.set_assortment(Assortment.from_tables(self.table, share, self._bundles, self._allocation))
        other.has_shrunk_bundles = False
        return other

    def bundle_law(self) -> BundleLaw | None:
        return self._counts.law()

    def given_counts(self, share: Floats, bundle_sales: Floats | None) -> Self:
        if bundle_sales is None:
            return self.over(share)
        assortment = self._counts.assortment(share, bundle_sales)
        is_single_unit = assortment.is_single_unit
        single_share = np.empty(len(share))
        single_share[assortment.baskets.first_row[is_single_unit]] = assortment.share[is_single_unit]
        other = super().over(single_share)
        other.set_assortment(assortment)
        other.has_shrunk_bundles = True
        return other

    def price_shocks(self) -> Callable[[np.random.Generator], Floats] | None:
        return None if self._schedule_errors is None else self._schedule_errors.draw

    def at_drawn_prices(self, shocks: Floats) -> Self:
        assert self._schedule_errors is not None
        other = copy.copy(self)
        other.set_assortment(self._schedule_errors.moved(self.assortment, shocks))
        if len(self._random.priced):  # the baskets' prices then enter the inversion
            vars(other).pop("implicit_terms", None)
        return other

    def set_assortment(self, assortment: Assortment) -> None:
        """Take other baskets for the observed ones, and renew what follows from them."""
        self.assortment = assortment
        self._outside_share = assortment.outside_share(self.table)
        self._cached_utilities = None

    def with_net_synergy(self, net_synergy: Floats, linear_prices: bool) -> "BasketFamily":
        """The same baskets with the given net synergies, to simulate. With `linear_prices`, none has a discount."""
        other = copy.copy(self)
        other.given_net_synergy = net_synergy
        if linear_prices:
            baskets = self.assortment.baskets
            price_of_units = baskets.count * self.table.price[baskets.row]
            pack_price = np.where(np.isnan(self.assortment.pack_price), np.nan, price_of_units)
            other.assortment = replace(self.assortment, surcharge=np.zeros(len(baskets)), pack_price=pack_price)
        return other

    # Estimation.

    def outside_share(self) -> Floats:
        return self._outside_share

    def data_facts(self) -> dict[str, str]:
        is_larger = ~self.assortment.is_single_unit
        is_mixed = self.assortment.baskets.sizes > 1
        return {"Larger baskets": f"{is_larger.sum():,} rows that sold, of which {is_mixed.sum():,} mix products"}

    def neutral(self, name: str) -> float:
        return 1.0 if name in self._lambda_names else 0.0

    def own_weight(self, params: pd.Series) -> Floats:
        return named(params, self._lambda_names)[self._lambda_of_row(self.table)]

    def constraints(self) -> Constraints:
        """lambda <= 1, and -lambda <= -SMALLEST_LAMBDA."""
        count = len(self._lambda_names)
        return Constraints(np.vstack([np.eye(count), -np.eye(count)]), np.repeat([1, -SMALLEST_LAMBDA], count))

    @cached_property
    def implicit_terms(self) -> BasketTerms:
        table = self.table
        baskets = self.assortment.baskets
        lambda_of_row = self._lambda_of_row(table)
        x = self._random_attributes()
        left = regression.left_side(self.share, self._outside_share[table.submarkets.codes])
        basket_log_ratio = regression.left_side(self.assortment.share, self._outside_share[baskets.submarket])
        chunks = regression.in_chunks(baskets, basket_log_ratio, x, lambda_of_row)
        advice = partial(lambda_needs.advice, self.observed)
        return BasketTerms(self.names, left=left, lambda_of_row=lambda_of_row, x=x, chunks=chunks, advice=advice)

    def count_form(self) -> CountForm:
        if self._variance_names:
            raise DataError(
                "`zeros='counts'` does not go with `random=`. Leave one out; groups can have their own slopes."
            )
        return self.implicit_terms.count_form(self.share)

    @cached_property
    def price_columns(self) -> list[PriceColumns]:
        return [self.observed.regressors.price_columns(self.table), self._random.price_columns(self.table)]

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        """The instruments of the paper's footnote 65. Each lambda has a set, which is zero outside its own rows."""
        sums = self._instrument_baskets.sums(values)
        lambda_of_row = self._lambda_of_row(self.table)
        instruments = {}
        for k, name in enumerate(self._lambda_names):
            level = name.removeprefix("lambda[").removesuffix("]")
            instruments[level] = sums * (lambda_of_row == k)[:, None]
        return instruments

    def cost_sums(self, shifts: CostShifts) -> dict[str, Floats]:
        """One instrument for each parameter, from the part of price that cost shifters move.

        Those of the lambdas are in `instruments.py`. The variance of a price coefficient takes the square of price, and
        any other variance takes its attribute times the sum of the other products' prices.
        """
        shifted_price = shifts.moved
        lambda_of_row = self._lambda_of_row(self.table)
        rows_of_lambda = {name: lambda_of_row == k for k, name in enumerate(self._lambda_names)}
        instruments = self._instrument_baskets.cost_sums(
            shifts, rows_of_lambda, lambda: self.implicit_terms.logit_log_within()
        )
        other_prices = self.table.submarkets.groups.others(shifted_price)
        for k, name in enumerate(self._variance_names):
            if k in self._random.priced:
                instruments[name] = shifted_price**2
            else:
                instruments[name] = self._random.values[:, k] * other_prices
        return instruments

    # Demand at given parameters.

    def mean_utility(self, params: pd.Series) -> Floats:
        """A product never bought alone has no mean utility. Zero stands in, and cancels out of its baskets."""
        is_single_unit = self.assortment.is_single_unit
        rows = self.assortment.baskets.first_row[is_single_unit]
        delta = np.zeros(len(self.table))
        delta[rows] = self._basket_utilities(params)[is_single_unit]
        return delta

    @property
    def relating_columns(self) -> tuple[str, ...]:
        return tuple(self.nesting)

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> OverlapSystem:
        table = lineup.table
        # A row keeps its baskets even where the lineup treats it as an entrant in order to drop its xi.
        origin = lineup.origin if table is self.table else self.table.match(table)
        if (origin != lineup.origin).any() and (self.share == 0).any():
            raise DataError(
                "`xi=False` has no meaning for a product never bought alone, whose xi is part of its baskets'."
            )
        is_new_market = ~table.markets.groups.any(origin >= 0)
        if is_new_market.any():
            raise DataError(
                f"PONL knows the baskets of its own markets only, and the new data has others: "
                f"{table.which_markets(is_new_market)}. Use the labels of the fitted markets, or `PONL.simulate` with "
                f"a list of baskets.",
                unseen=table.markets.labels[is_new_market].to_frame(index=False),
            )
        require_in_range(named(params, self._lambda_names), self._lambda_names)
        on_sale = baskets_on_sale(self.assortment, self.table, lineup, origin, pricing)
        # An entrant's source of -1 picks the appended zero.
        net_synergy = np.append(self._net_synergy(params), 0)[on_sale.source]
        return OverlapSystem(
            goods=on_sale.goods,
            offer=self._offer(params, lineup, on_sale, net_synergy),
            submarkets=table.submarkets.groups,
            market_of=table.submarkets_by_market,
        )

    def synergies(self, params: pd.Series, delta: Floats) -> tuple[Any, dict[str, Floats]]:
        """The bundles' sparse counts of each row's product, and the parts of Iaria and Wang (2022), equation 24:

            Gamma_b = alpha * discount_b + gamma_b,    where Gamma_b = delta_b - sum over j of n_bj delta_j.

        The columns call Gamma_b `synergy`, and gamma_b `synergy_net`. The latter is computed in `_net_synergy`.
        """
        baskets = self.assortment.baskets
        system = self.observed_demand(params, delta)
        unit_price = self.table.price[baskets.row]
        synergy = self._basket_utilities(params) - baskets.total(baskets.count * delta[baskets.row])
        discount = baskets.total(baskets.count * unit_price) - system.offer.basket_prices(system.goods.price)
        # A product that was never bought alone has no delta_j.
        lacks_delta = baskets.total(self.share[baskets.row] == 0) > 0
        # A pack's discount is unknown if the single unit has no price, and so is what remains of its synergy.
        lacks_discount = baskets.total(np.isnan(unit_price) & ~np.isnan(self.assortment.pack_price)) > 0

        bundles = np.flatnonzero(~self.assortment.is_single_unit)
        counts = baskets.sparse(baskets.count, baskets.row, len(self.table))
        columns = {
            "synergy": np.where(lacks_delta, np.nan, synergy)[bundles],
            "synergy_net": np.where(lacks_delta | lacks_discount, np.nan, system.offer.net_synergy)[bundles],
            "discount": discount[bundles],
        }
        return counts[bundles], columns

    # Checks.

    def require_well_defined(self, params: pd.Series, system: OverlapSystem, markets: Ints) -> None:
        negative = self._negative_variances(params)
        if negative:
            raise InvalidModelError(
                f"{listing(negative)} is negative, so there is no distribution of tastes to integrate over. Fit with "
                "`constrained=True`, or without `random=`."
            )

    def review(self, params: pd.Series) -> Finding | None:
        above_one = [name for name in self._lambda_names if params[name] > 1 + LAMBDA_ROUNDING]
        invalid = above_one + self._negative_variances(params)
        if not invalid:
            return None
        return Finding(
            f"Utility maximisation needs each lambda to be at most 1 and each variance at least 0, which fails for "
            f"{listing(invalid)}. They are reported as estimated; `constrained=True` imposes the conditions.",
            CONSTRAIN,
        )

    def checks(self) -> list[Check[Fitted]]:
        return [small_counts, lambda_needs.own_pack_index]

    def what_identifies(self, names: Collection[str]) -> str:
        return lambda_needs.advice(self.observed, [name for name in self._lambda_names if name in names])

    def review_surplus(self, params: pd.Series, system: OverlapSystem) -> Finding | None:
        if not len(self._random.priced):
            return None
        offer = system.offer
        utilities = offer.utilities(system.goods.working_price)
        checked = slice(None, None, 1 + len(offer.good) // ENTRIES_CHECKED)
        # By entry and consumer type.
        price_slopes = utilities.price_slope[checked, None] + utilities.x_slopes[checked] @ offer.tastes.T
        weights = np.tile(offer.probabilities, len(price_slopes))
        return indifferent_to_price(price_slopes.ravel(), weights, NEARLY_INDIFFERENT)

    def review_response(self, system: OverlapSystem, table: Table, prices: Floats, markets: Ints) -> Finding | None:
        return dominant_basket(self.assortment, system, table, prices, markets)

    def change_checks(self) -> list[Check[Any]]:
        return ThinReceipts(self.assortment, self._counts, self.has_shrunk_bundles).checks()

    def _negative_variances(self, params: pd.Series) -> list[str]:
        return [name for name in self._variance_names if params[name] < 0]

    # The parts that the methods above are made of.

    def _submarkets_of_bundles_seen_once(self) -> Ints:
        size = self.table.size
        if size is not None and are_exact(self.table, self.share):
            return np.zeros(0, np.intp)  # exact shares miss no basket
        once = seen_once(self.assortment, size) & ~self.assortment.is_single_unit
        return self.assortment.baskets.submarket[once]

    def _lambda_of_row(self, table: Table) -> Ints:
        """Which of the lambdas each row's nest has."""
        if self._levels is None:
            return np.zeros(len(table), np.intp)
        return table.columns.levels(self.nesting, "nesting").among(self._levels, "`nesting`")

    def _consumer_types(self, params: pd.Series) -> tuple[Floats, Floats]:
        """The types' deviations from the mean coefficients, one type on each line, and their probabilities."""
        variance = np.maximum(named(params, self._variance_names), 0)
        varies = variance > 0
        nodes, probabilities = integration.nodes("hermite", int(varies.sum()), NODES, seed=0)
        tastes = np.zeros((len(nodes), len(variance)))
        tastes[:, varies] = nodes * np.sqrt(variance[varies])
        return tastes, probabilities

    def _basket_utilities(self, params: pd.Series) -> Floats:
        """Each observed basket's delta, from inverting the shares."""
        lambdas = named(params, self._lambda_names)
        variances = named(params, self._variance_names)
        require_in_range(lambdas, self._lambda_names)
        key = np.append(lambdas, variances).tobytes()
        cached = self._cached_utilities
        if cached is not None and cached[0] == key:
            return cached[1]
        tastes, probabilities = self._consumer_types(params)
        delta = self.implicit_terms.utilities(lambdas, variances, tastes, probabilities)
        self._cached_utilities = (key, delta)
        return delta

    def _net_synergy(self, params: pd.Series) -> Floats:
        """Each observed basket's gamma_b: its utility less that of its units at the prices paid for them.

        This is Iaria and Wang (2022), equation 24, in the form of `demand/baskets/offer.py`, solved for gamma_b.
        """
        if self.given_net_synergy is not None:
            return self.given_net_synergy
        lineup = Lineup.observed(self.observed.regressors, params, self.mean_utility(params))
        return self._basket_utilities(params) - self._utilities_without_synergy(params, lineup).delta

    def _random_attributes(self) -> Floats:
        """By observed basket, the attributes with random coefficients, at the prices paid.

        They depend on neither utilities nor parameters, so any values of those serve to build the offer.
        """
        if not self._variance_names:
            return np.zeros((len(self.assortment.baskets), 0))
        table = self.table
        rows = np.arange(len(table))
        zeros = np.zeros(len(table))
        lineup = Lineup(
            table=table,
            price=np.where(np.isnan(table.price), typical(table.price), table.price),
            delta=zeros,
            utility=MeanUtility(rows=rows, level=zeros, slope=zeros, terms=None, coefficients=np.zeros(0)),
            origin=rows,
            absent=np.zeros(len(table), bool),
        )
        return self._utilities_without_synergy(pd.Series(1.0, self.names), lineup).x

    def _utilities_without_synergy(self, params: pd.Series, lineup: Lineup) -> BasketUtilities:
        """Those of the observed baskets at their observed prices, if all net synergies were zero."""
        on_sale = baskets_on_sale(self.assortment, self.table, lineup, lineup.origin, pricing=None)
        offer = self._offer(params, lineup, on_sale, net_synergy=np.zeros(len(on_sale.baskets)))
        return offer.utilities(on_sale.goods.working_price)

    def _offer(self, params: pd.Series, lineup: Lineup, on_sale: BasketsOnSale, net_synergy: Floats) -> Offer:
        table = lineup.table
        baskets = on_sale.baskets
        # By row: its household group's part of the market's consumers.
        weight = np.ones(len(table)) if table.size is None else table.size / table.market_size[table.markets.codes]
        nesting = named(params, self._lambda_names)[self._lambda_of_row(table)]
        tastes, probabilities = self._consumer_types(params)
        return Offer(
            baskets=baskets,
            good=on_sale.good,
            pack_size=on_sale.pack_size,
            value_fraction=on_sale.value_fraction,
            utility=lineup.utility[baskets.row],
            characteristics=lineup.characteristics(self._random, self.table)[baskets.row],
            nesting=nesting[baskets.row],
            net_synergy=net_synergy,
            surcharge=on_sale.surcharge,
            firm_keeps_surcharge=np.zeros(len(baskets), bool),
            weight=weight[baskets.first_row],
            source=on_sale.source,
            tastes=tastes,
            probabilities=probabilities,
        )
