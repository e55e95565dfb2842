"""Random-coefficient logit, with and without bundles (Wang 2021), as estimators and results see it.

This joins the data and a model's arguments to the numerics in `demand/bundles/`, where `shares.py` has the share
formula.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, named
from bundlereg.data import shares
from bundlereg.data.columns import Columns, as_list
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.bundles import choice_sets, margins
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.bundles.inversion import Inversion
from bundlereg.demand.bundles.nested import LARGEST_RHO
from bundlereg.demand.bundles.system import BundleSystem
from bundlereg.errors import ConvergenceError, DataError, FormulaError, InvalidModelError, listing, percent
from bundlereg.families.bundles import cost_sums, portions, tastes
from bundlereg.families.bundles.choice_set import ChoiceSet
from bundlereg.families.bundles.identification import SynergiesOrTastes
from bundlereg.families.bundles.search import BundleSearch
from bundlereg.families.bundles.tastes import TasteArguments
from bundlereg.families.checks import Fitted
from bundlereg.families.interface import CONSTRAIN, indifferent_to_price
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.families.simulated import SimulatedFamily
from bundlereg.formula.price import PriceColumns
from bundlereg.formula.synergy import Synergy
from bundlereg.notes import Check, Finding, NotMade
from bundlereg.numerics.linear.factor import require_independent
from bundlereg.numerics.linear.shifts import CostShifts
from bundlereg.sample import Observed

#: Stands for the outside share where the products' shares sum to one or more, as they may with bundles.
_STAND_IN_OUTSIDE_SHARE = 0.01
#: A normal price slope counts as near zero below this fraction of the mean slope.
_NEAR_ZERO_SLOPE = 0.1


class BundleFamily(SimulatedFamily[BundleSystem]):
    """Without a `choice_set` there are no bundles, and there may be `nests` instead.

    `features` are the columns of the synergy formula, by bundle. The family's parameters are those of the menu, which
    are the synergy coefficients or rho, and then those of the tastes.
    """

    def __init__(
        self,
        observed: Observed,
        consumers: TasteArguments,
        choice_set: ChoiceSet | None = None,
        synergy: str = "1",
        nests: str | None = None,
    ) -> None:
        super().__init__(observed)
        table = self.table
        self._choice_set = choice_set
        self._nests = nests
        self._is_surveyed = consumers.is_surveyed

        self.bundles = choice_set.bundles_in(table) if choice_set else choice_sets.none(table.markets.groups)
        self._synergy: Synergy | None = None
        self.features: Floats = np.zeros((0, 0))
        self.synergy_names: tuple[str, ...] = ()
        if choice_set and len(self.bundles):
            choice_set.require_feasible(table, self.share, self.bundles)
            members = self.bundles.members
            self._synergy, self.features = Synergy.fit(synergy, table, members, observed.context, observed.notes)
            self.synergy_names = tuple(f"synergy[{name}]" for name in self._synergy.names)
        else:
            if choice_set:
                observed.notes.warn(
                    "no-bundles", "No market has a bundle, so this is the BLP model, with no synergy to estimate."
                )
            shares.outside_share(table, table.markets.groups.sum(self.share))  # refuses shares that leave none
        require_independent(self.features, self.synergy_names, "over the bundles that exist. Remove it from `synergy`.")

        self.tastes = tastes.read(consumers, observed, has_bundles=len(self.bundles) > 0)
        lacking = [name for name in self.tastes.medians if name not in observed.regressors.names]
        if lacking:
            raise FormulaError(
                f"A log-normal coefficient needs `{listing(lacking)}` among the formula's regressors too."
            )

        self._menu_names = self.synergy_names if nests is None else (self._rho_name,)
        self.names = (*self._menu_names, *self.tastes.names)
        self.inversion = Inversion(
            share=self.share,
            x=self.tastes.tastes.with_synergy_column(self.tastes.columns.values),
            tastes=self.tastes.consumers(table),
            bundles=self.bundles,
            features=self.features if nests is None else np.zeros((0, 1)),
            nests=self._nests_of(table),
        )

        menu_inputs = list(as_list(nests))
        if choice_set:
            menu_inputs.extend(choice_set.inputs)
        if self._synergy:
            menu_inputs.extend(self._synergy.calls.inputs)
        menu_columns = [name for name in menu_inputs if name in table.columns]
        self.structure_columns = (*self.tastes.columns.recipe.inputs, *menu_columns)
        self._menu_columns = tuple(menu_columns)

    @property
    def relating_columns(self) -> tuple[str, ...]:
        return self._menu_columns

    @property
    def _rho_name(self) -> str:
        return f"rho[{self._nests}]"

    def mean_utility(self, params: pd.Series) -> Floats:
        """The demand inverse of Wang (2021), equation 6."""
        delta = self.inversion.solve_from_first_guess(named(params, [*self.names, *self.tastes.medians]))
        failed = self.table.markets.groups.any(np.isnan(delta))
        if failed.any():
            raise ConvergenceError(f"No mean utilities reproduce the shares in {self.table.which_markets(failed)}.")
        return delta

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> BundleSystem:
        table = lineup.table
        bundles, features = self._bundles_and_features(table)
        if lineup.gone is not None:
            remains = ~lineup.gone.holds(bundles.counts)
            bundles = bundles.keep(remains)
            features = features[remains]
        characteristics = lineup.characteristics(self.tastes.columns, self.table)
        x = self.tastes.tastes.with_synergy_column(characteristics.values)
        system = BundleSystem(
            goods=lineup.products(None if len(self.bundles) else pricing),
            utility=lineup.utility,
            characteristics=replace(characteristics, values=x),
            tastes=self.tastes.consumers(table),
            theta=self.tastes.theta(params),
            bundles=bundles,
            synergy=features @ named(params, self.synergy_names),
            portion=portions.if_unequal(table),
            reference_portion=portions.reference(self.table, lineup) if self._has_no_value_of_money else None,
            nests=self._nests_of(table),
            rho=0.0 if self._nests is None else params[self._rho_name],
        )
        # A bundle costs the sum of its members' prices already, so only one kind of `pricing` changes anything.
        if pricing and pricing.kind == "bundles":
            return system.with_bundle_prices(pricing.firm, pricing.only)
        return system

    @cached_property
    def _has_no_value_of_money(self) -> bool:
        return portions.leave_no_value_of_money(self.table, self.price_columns)

    def require_well_defined(self, params: pd.Series, system: BundleSystem, markets: Ints) -> None:
        """Any tastes and synergies describe consumers who maximise utility, so only rho can be at fault."""
        if system.rho > LARGEST_RHO:
            raise InvalidModelError(f"Demand needs {self._rho_name} to be at most {LARGEST_RHO}, not {system.rho:.4g}.")

    @cached_property
    def price_columns(self) -> list[PriceColumns]:
        """The columns that involve price: among the regressors, and among the random characteristics."""
        return [self.observed.regressors.price_columns(self.table), self.tastes.columns.price_columns(self.table)]

    def own_weight(self, params: pd.Series) -> Floats:
        return np.full(len(self.table), 1.0 if self._nests is None else 1 - params[self._rho_name])

    def over(self, share: Floats) -> Self:
        other = super().over(share)
        other.inversion = replace(self.inversion, share=share)
        return other

    def over_lineup(self, share: Floats, lineup: Lineup) -> Self:
        other = self.over(share)
        characteristics = lineup.characteristics(self.tastes.columns, self.table)
        other.inversion = replace(other.inversion, x=self.tastes.tastes.with_synergy_column(characteristics.values))
        return other

    def margin_slopes(
        self, system: BundleSystem, firm: Ints, free: list[str], delta_slopes: Floats
    ) -> tuple[Floats, Floats] | None:
        """They are exact without bundles or nests, if mean utility is linear in price."""
        price_regressors, _ = self.price_columns
        if not free or len(self.bundles) or self._nests is not None or not price_regressors.linear:
            return None

        # The coefficient of a regressor moves the price slope of mean utility by that regressor's own slope.
        is_its_coefficient = np.array(price_regressors.names, object)[:, None] == np.array(free, object)
        price_slope_slopes = price_regressors.slopes_if_defined(system.goods.working_price) @ is_its_coefficient

        theta_names = [*self.tastes.names, *self.tastes.medians]
        place_in_theta = np.array([theta_names.index(name) if name in theta_names else -1 for name in free], np.intp)
        return margins.with_slopes(system, firm, delta_slopes, price_slope_slopes, place_in_theta)

    def fingerprint(self) -> Floats:
        """The traits of the first market's first four consumers."""
        return self.inversion.tastes.traits[0, :, :4].ravel()

    def agents(self) -> tuple[Columns, Ints] | None:
        if self.tastes.agents is None:
            return None
        return self.tastes.agents, self.tastes.person[self.tastes.lines(self.table)]

    def bundle_members(self) -> Ints:
        return self.bundles.members

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        if self.inversion.nests is None:
            return {}
        nests_in_markets = Groups.of(self.table.markets.codes, self.inversion.nests)
        return {str(self._nests): nests_in_markets.others(values)}

    def outside_share(self) -> Floats:
        """With bundles it depends on the parameters. This is what a logit over the products alone would leave."""
        total = self.table.markets.groups.sum(self.share)
        return np.where(total < 1, 1 - total, _STAND_IN_OUTSIDE_SHARE)

    @property
    def observes_outside_share(self) -> bool:
        return not len(self.bundles)

    def rivals(self) -> tuple[Groups, Floats]:
        """A consumer buys one unit at most in each category, or without categories the units of the largest bundle."""
        if self._choice_set is None or not len(self.bundles):
            return super().rivals()
        markets = self.table.markets.groups
        if self._choice_set.category is None:
            return markets, self.bundles.members.shape[1] - markets.sum(self.share)
        category = self.table.columns.levels([self._choice_set.category], "category")
        categories_in_markets = Groups.of(markets.codes, category.codes)
        return categories_in_markets, 1 - categories_in_markets.sum(self.share)

    def search(self, regress: Callable[[Floats], dict[str, float]]) -> BundleSearch:
        logit = regress(self.inversion.first_guess()) if self.tastes.medians else {}
        return BundleSearch(self.inversion, self.tastes, self._menu_names, logit)

    def cost_sums(self, shifts: CostShifts) -> dict[str, Floats]:
        x = self.inversion.x
        x_slopes = np.zeros(x.shape)
        priced = self.tastes.columns.priced
        if len(priced):
            _, price_characteristics = self.price_columns
            x_slopes[:, priced] = np.nan_to_num(price_characteristics.slopes_if_defined(self.table.price))

        for_synergies = cost_sums.for_synergies(self.bundles, self.features, shifts.moved)
        for_rho = [sums[:, 0] for sums in self.neighbour_sums(shifts.moved[:, None]).values()]
        consumers = self.inversion.tastes
        for_tastes = cost_sums.for_tastes(shifts, self.bundles, x, x_slopes, consumers, self.tastes.nodes, self.share)
        return dict(zip(self.names, [*for_synergies, *for_rho, *for_tastes]))

    def synergies(self, params: pd.Series, delta: Floats) -> tuple[Any, dict[str, Floats]]:
        """The sparse counts of the bundles, and their synergy."""
        return self.bundles.counts, {"synergy": self.features @ named(params, self.synergy_names)}

    def review(self, params: pd.Series) -> Finding | None:
        if self._nests is not None and params[self._rho_name] < 0:
            return Finding(
                f"Utility maximisation needs {self._rho_name} >= 0. It is reported as estimated; `constrained=True` "
                "imposes that.",
                CONSTRAIN,
            )
        negative = [name for name in self.tastes.sigma_names if params[name] < 0]
        if negative:
            text = f"The sign of {listing(negative)} only mirrors the draws: the standard deviation is its size."
            return Finding(text, is_harmless=True)
        return None

    def checks(self) -> list[Check[Fitted]]:
        return self._synergies_or_tastes().checks()

    def change_checks(self) -> list[Check[Any]]:
        return self._synergies_or_tastes().change_checks()

    def _synergies_or_tastes(self) -> SynergiesOrTastes:
        return SynergiesOrTastes(self, self.bundles, self.synergy_names, self.tastes, self._is_surveyed)

    def review_price(self, params: pd.Series, system: Callable[[], BundleSystem]) -> Finding | NotMade | None:
        if not len(self.tastes.columns.priced):
            return super().review_price(params, system)
        for terms in self.price_columns:
            if not terms.smooth or not np.isfinite(terms.slopes_if_defined(self.table.price)).all():
                return NotMade("Utility has no derivative in price in some rows.")
        slopes, weights = system().price_slopes()
        with_wrong_sign = weights[slopes >= 0].sum()
        if not with_wrong_sign:
            return None
        return Finding(
            f"Utility does not fall with price for {percent(with_wrong_sign)} of consumers. Their surplus has no "
            "meaning and can dominate the total, and equilibria are local at best. `lognormal=['price']` rules them "
            "out."
        )

    def review_surplus(self, params: pd.Series, system: BundleSystem) -> Finding | None:
        columns = self.tastes.columns
        is_normal = self.tastes.tastes.median[columns.priced] < 0
        normal_price_columns = columns.priced[is_normal]
        if not len(normal_price_columns):
            return None
        # Slopes that only demographics shift have a true least size, and matter only if they cross zero.
        has_node = any(np.isin(columns.terms[term], normal_price_columns).any() for term in columns.drawn)
        slopes, weights = system.price_slopes()
        return indifferent_to_price(slopes, weights, _NEAR_ZERO_SLOPE if has_node else 0.0)

    def draw_shares(
        self, system: BundleSystem, prices: Floats, share: Floats, generator: np.random.Generator
    ) -> Floats:
        """Draw each consumer's alternative, and add up the units of each product as in Wang (2021), equation 4."""
        markets = self.table.markets.groups
        size = self.table.size
        assert size is not None
        if system.portion is not None:
            raise DataError("A `size` that differs by category counts no consumers to sample. Pass `sample=False`.")
        bundle_sales = system.bundle_sales(prices, np.arange(markets.count))
        single_share = np.maximum(share - bundle_sales.counts.T @ bundle_sales.share, 0)

        # The alternatives are the products and then the bundles. A bundle is in the market of its first member's row.
        products = len(share)
        row = np.append(np.arange(products), self.bundles.members[:, 0])
        probability = np.append(single_share, bundle_sales.share)
        drawn = shares.sample_choices(Groups(markets.codes[row], markets.count), probability, size[row], generator)
        return drawn[:products] + bundle_sales.counts.T @ drawn[products:]

    def _nests_of(self, table: Table) -> Ints | None:
        """The nest of each row, if there are nests."""
        return None if self._nests is None else table.columns.levels([self._nests], "nest").codes

    def _bundles_and_features(self, table: Table) -> tuple[Bundles, Floats]:
        """Those of the family's own table, or of another."""
        if table is self.table:
            return self.bundles, self.features
        if self._choice_set is None or self._synergy is None:
            return choice_sets.none(table.markets.groups), np.zeros((0, 0))
        bundles = self._choice_set.bundles_in(table)
        return bundles, self._synergy.on(table, bundles.members)
