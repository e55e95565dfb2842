"""Random-coefficient logit, with and without bundles."""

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
from bundlereg.families.bundles import cost_sums, tastes
from bundlereg.families.bundles.choice_set import ChoiceSet
from bundlereg.families.bundles.search import BundleSearch
from bundlereg.families.bundles.tastes import TasteArguments
from bundlereg.families.interface import CONSTRAIN, indifferent_to_price
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.families.simulated import SimulatedFamily
from bundlereg.formula.price import PriceColumns
from bundlereg.formula.synergy import Synergy
from bundlereg.notes import Finding, NotMade
from bundlereg.numerics.linear.factor import require_independent
from bundlereg.numerics.linear.shifts import CostShifts
from bundlereg.sample import Observed


class BundleFamily(SimulatedFamily[BundleSystem]):
    """Without a `choice_set` there are no bundles. `features` are the columns of the synergy formula, by bundle."""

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
        self._synergy: Synergy | None = None
        self.bundles = choice_set.lay(table) if choice_set else choice_sets.none(table.markets.groups)
        self.features: Floats = np.zeros((0, 0))
        if choice_set and len(self.bundles):
            choice_set.require_feasible(table, self.share, self.bundles)
            members = self.bundles.members
            self._synergy, self.features = Synergy.fit(synergy, table, members, observed.context, observed.notes)
        else:
            if choice_set:
                observed.notes.warn(
                    "no-bundles", "No market has a bundle, so this is the BLP model, with no synergy to estimate."
                )
            shares.outside_share(table, table.markets.groups.sum(self.share))
        self.synergy_names = tuple(f"synergy[{name}]" for name in (self._synergy.names if self._synergy else ()))
        require_independent(self.features, self.synergy_names, "over the bundles that exist. Remove it from `synergy`.")

        self.tastes = tastes.read(consumers, observed, bool(len(self.bundles)))
        if lacking := [name for name in self.tastes.medians if name not in observed.regressors.names]:
            raise FormulaError(
                f"A log-normal coefficient needs `{listing(lacking)}` among the formula's regressors too."
            )
        self._nests = nests
        self._menu_names = self.synergy_names if nests is None else (f"rho[{nests}]",)
        self.names = (*self._menu_names, *self.tastes.names)
        x = self.tastes.tastes.widened(self.tastes.columns.values)
        self.inversion = Inversion(
            self.share,
            x,
            self.tastes.consumers(table),
            self.bundles,
            self.features if nests is None else np.zeros((0, 1)),
            self._nests_of(table),
        )
        inputs = (
            *as_list(nests),
            *(choice_set.inputs if choice_set else ()),
            *(self._synergy.calls.inputs if self._synergy else ()),
        )
        self.structure_columns = (*self.tastes.columns.recipe.inputs, *(n for n in inputs if n in table.columns))

    def mean_utility(self, params: pd.Series) -> Floats:
        inversion = self.inversion
        values = named(params, [*self.names, *self.tastes.medians])
        delta = inversion.solve(values, inversion.first_guess(), inversion.stacks(), np.zeros(0, np.intp))[0]
        if (failed := self.table.markets.groups.any(np.isnan(delta))).any():
            raise ConvergenceError(f"No mean utilities reproduce the shares in {self.table.which_markets(failed)}.")
        return delta

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> BundleSystem:
        bundles, features = (self.bundles, self.features) if lineup.table is self.table else self._lay(lineup.table)
        random = lineup.characteristics(self.tastes.columns, self.table)
        table = lineup.table
        portion = table.consumers / table.market_size[table.markets.codes]
        system = BundleSystem(
            lineup.products(None if len(self.bundles) else pricing),
            lineup.utility,
            replace(random, values=self.tastes.tastes.widened(random.values)),
            self.tastes.consumers(lineup.table),
            self.tastes.theta(params),
            bundles,
            features @ named(params, self.synergy_names),
            portion=None if np.allclose(portion, 1, rtol=1e-9) else portion,
            nests=self._nests_of(table),
            rho=0.0 if self._nests is None else params[self.names[0]],
        )
        # Prices are linear already, so only one kind of `pricing` changes anything.
        return (
            system.with_bundle_prices(pricing.firm, pricing.only) if pricing and pricing.kind == "bundles" else system
        )

    def require_well_defined(self, params: pd.Series, system: BundleSystem, markets: Ints) -> None:
        """Any tastes and synergies describe consumers who maximise utility."""
        if system.rho > LARGEST_RHO:
            raise InvalidModelError(f"Demand needs {self.names[0]} to be at most {LARGEST_RHO}, not {system.rho:.4g}.")

    @cached_property
    def price_columns(self) -> list[PriceColumns]:
        return [self.observed.regressors.price_columns(self.table), self.tastes.columns.price_columns(self.table)]

    def over(self, share: Floats) -> Self:
        other = super().over(share)
        old = self.inversion
        other.inversion = Inversion(share, old.x, old.tastes, old.bundles, old.features, old.nests)
        return other

    def over_lineup(self, share: Floats, lineup: Lineup) -> Self:
        other = self.over(share)
        other.inversion.x = self.tastes.tastes.widened(lineup.characteristics(self.tastes.columns, self.table).values)
        return other

    def margin_slopes(
        self, system: BundleSystem, firm: Ints, free: list[str], delta_slopes: Floats
    ) -> tuple[Floats, Floats] | None:
        terms = self.price_columns[0]
        tastes = [*self.tastes.names, *self.tastes.medians]
        if len(self.bundles) or self._nests is not None or not terms.linear:
            return None
        slopes = terms.slopes_if_defined(system.goods.working_price) @ (
            np.array(terms.names, object)[:, None] == np.array(free, object)
        )
        taste = np.array([tastes.index(name) if name in tastes else -1 for name in free], np.intp)
        return margins.with_slopes(system, firm, delta_slopes, slopes, taste) if free else None

    def fingerprint(self) -> Floats:
        return self.inversion.tastes.traits[0, :, :4].ravel()

    def agents(self) -> tuple[Columns, Ints] | None:
        tastes = self.tastes
        return None if tastes.agents is None else (tastes.agents, tastes.person[tastes.lines(self.table)])

    def bundle_members(self) -> Ints:
        return self.bundles.members

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        if self.inversion.nests is None:
            return {}
        return {str(self._nests): Groups.of(self.table.markets.codes, self.inversion.nests).others(values)}

    def outside_share(self) -> Floats:
        """With bundles it depends on the parameters. This is what a logit over the products alone would leave."""
        total = self.table.markets.groups.sum(self.share)
        return np.where(total < 1, 1 - total, 0.01)

    def search(self, regress: Callable[[Floats], dict[str, float]]) -> BundleSearch:
        logit = regress(self.inversion.first_guess()) if self.tastes.medians else {}
        return BundleSearch(self.inversion, self.tastes, self._menu_names, logit)

    def cost_sums(self, shifts: CostShifts) -> dict[str, Floats]:
        x = self.inversion.x
        slopes = np.zeros(self.inversion.x.shape)
        if len(priced := self.tastes.columns.priced):
            slopes[:, priced] = np.nan_to_num(self.price_columns[1].slopes_if_defined(self.table.price))
        sums = cost_sums.for_synergies(self.bundles, self.features, shifts.moved)
        sums += [of[:, 0] for of in self.neighbour_sums(shifts.moved[:, None]).values()]
        sums += cost_sums.for_tastes(shifts, self.bundles, x, slopes, self.inversion.tastes, self.share)
        return dict(zip(self.names, sums))

    def synergies(self, params: pd.Series, delta: Floats) -> tuple[Any, dict[str, Floats]]:
        """The sparse counts of the bundles, and their synergy."""
        return self.bundles.counts, {"synergy": self.features @ named(params, self.synergy_names)}

    def review(self, params: pd.Series) -> Finding | None:
        if self._nests is not None and params[self.names[0]] < 0:
            return Finding(
                f"Utility maximisation needs {self.names[0]} >= 0. It is reported as estimated; `constrained=True` "
                "imposes that.",
                CONSTRAIN,
            )
        spreads = [self.tastes.names[k] for k in self.tastes.spreads]
        if negative := [name for name in spreads if params[name] < 0]:
            text = f"The sign of {listing(negative)} only mirrors the draws: the standard deviation is its size."
            return Finding(text, is_harmless=True)
        return None

    def review_price(self, params: pd.Series, system: Callable[[], BundleSystem]) -> Finding | NotMade | None:
        if not len(self.tastes.columns.priced):
            return super().review_price(params, system)
        for terms in self.price_columns:
            if not terms.smooth or not np.isfinite(terms.slopes_if_defined(self.table.price)).all():
                return NotMade("Utility has no derivative in price in some rows.")
        slopes, weights = system().price_slopes()
        if not (weight := weights[slopes >= 0].sum()):
            return None
        return Finding(
            f"Utility does not fall with price for {percent(weight)} of consumers. Their surplus has no meaning and "
            "can dominate the total, and equilibria are local at best. `lognormal=['price']` rules them out."
        )

    def review_surplus(self, params: pd.Series, system: BundleSystem) -> Finding | None:
        columns = self.tastes.columns
        spread = self.tastes.tastes
        if len(normal := columns.priced[spread.median[columns.priced] < 0]):
            # Slopes that only traits shift have a true least size, and matter only if they cross zero.
            drawn = any(np.isin(columns.terms[term], normal).any() for term in columns.drawn)
            return indifferent_to_price(*system.price_slopes(), 0.1 if drawn else 0.0)
        return None

    def draw_shares(
        self, system: BundleSystem, prices: Floats, share: Floats, generator: np.random.Generator
    ) -> Floats:
        markets = self.table.markets.groups
        size = self.table.size
        assert size is not None
        if system.portion is not None:
            raise DataError("A `size` that differs by category counts no consumers to sample. Pass `sample=False`.")
        sales = system.bundle_sales(prices, np.arange(markets.count))
        row = np.append(np.arange(len(share)), self.bundles.members[:, 0])
        chances = np.append(np.maximum(share - sales.counts.T @ sales.share, 0), sales.share)
        drawn = shares.sample_choices(Groups(markets.codes[row], markets.count), chances, size[row], generator)
        return drawn[: len(share)] + sales.counts.T @ drawn[len(share) :]

    def _nests_of(self, table: Table) -> Ints | None:
        return None if self._nests is None else table.columns.levels([self._nests], "nest").codes

    def _lay(self, table: Table) -> tuple[Bundles, Floats]:
        """Another table's bundles, and their features."""
        if self._choice_set is None or self._synergy is None:
            return choice_sets.none(table.markets.groups), np.zeros((0, 0))
        bundles = self._choice_set.lay(table)
        return bundles, self._synergy.on(table, bundles.members)
