"""A model at given parameters: its mean utilities, unobserved qualities and demand system."""

from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.demand.utility import MeanUtility
from bundlereg.errors import DataError, InvalidModelError, InvalidModelWarning, Notes, counted
from bundlereg.results.source import Scene, Source
from bundlereg.supply.costs import Baseline


class Economy:
    """Everything here is computed when first needed. Given `delta` or `effects` are used as they are."""

    def __init__(
        self, model: Source, params: pd.Series, delta: Floats | None = None, effects: list[Floats] | None = None
    ) -> None:
        self.model, self.params, self.table = model, params, model.table
        if delta is not None:
            self.delta = delta
        self._given_effects = effects

    @cached_property
    def delta(self) -> Floats:
        return self.model.mean_utility(self.params)

    @cached_property
    def coefficients(self) -> pd.Series:
        """One for each design column, with zero for those dropped as collinear."""
        return self.params.reindex(self.model.design.names, fill_value=0.0)

    @cached_property
    def unexplained(self) -> Floats:
        """The absorbed effects plus xi, on the rows of the regression."""
        design = self.model.design
        return (self.delta - design.x @ self.coefficients.to_numpy())[design.used]

    @cached_property
    def effects(self) -> list[Floats]:
        self._require_all_parameters()
        return self._given_effects or self.model.absorber.coefficients(self.unexplained)

    @cached_property
    def xi(self) -> Floats:
        """The structural error, on the rows of the regression."""
        self._require_all_parameters()
        if self._given_effects:
            return self.unexplained - sum(
                values[of.codes] for values, of in zip(self.effects, self.model.absorber.effects)
            )
        return self.model.absorber.remove(self.unexplained[:, None].copy())[:, 0]

    @cached_property
    def scene(self) -> Scene:
        return self.scene_of(self.table, self.table.price, self.delta, np.arange(len(self.table)))

    @cached_property
    def system(self) -> DemandSystem:
        return self.model.demand(self.params, self.scene)

    def scene_of(self, table: Table, price: Floats, delta: Floats, origin: Ints) -> Scene:
        """A table whose rows have mean utility `delta` at `price`."""
        terms = self.model.design.price_columns(table)
        if terms.linear:
            price = np.where(np.isnan(price), typical(price), price)
        utility = MeanUtility.through(delta, price, terms, self.coefficients[list(terms.names)].to_numpy())
        return Scene(table, price, delta, utility, origin, np.zeros(len(table), bool))

    def require_price(self) -> None:
        """Refuse unless demand has a derivative in price."""
        if not any(terms.names for terms in self.model.price_columns):
            raise DataError(
                f"This needs demand to depend on price, but no term of the formula involves "
                f"{self.table.roles.price!r}. Add one, such as `price` or `log(price)`, or name the price column "
                f"with `price=`."
            )
        for terms in self.model.price_columns:
            terms.require_derivatives()

    def require_downward_slope(self, base: Baseline) -> None:
        """Firms have no best price where a higher one sells more."""
        if (rising := (base.own > 0) | (base.sensitivity <= 0)).any():
            markets = self.system.goods.markets.any(rising)
            raise InvalidModelError(
                f"Demand does not fall with price for {counted(rising.sum(), 'product')} in "
                f"{self.table.which_markets(markets)}, so costs, welfare and equilibria are not defined. "
                "Use stronger instruments or another price term, or set the coefficient with `fixed=`."
            )

    def report_gaps(self, values: Floats, markets: Ints, notes: Notes) -> None:
        """Warn of markets whose goods have missing `values`."""
        goods = self.system.goods
        if (lost := goods.markets.any(np.isnan(values)) & np.isin(np.arange(goods.markets.count), markets)).any():
            notes.warn(
                f"Results are missing in {self.table.which_markets(lost)}, where demand cannot be evaluated, "
                "because the parameters give no demand system, or because a price or a variable in a price term "
                "is missing."
            )

    def report_saddles(self, base: Baseline, notes: Notes) -> None:
        if not base.optimal.all():
            notes.warn(
                f"In {self.table.which_markets(~base.optimal)}, no costs make the observed prices a maximum of profit: "
                "the first-order conditions give a minimum or a saddle. Costs there have no meaning, and "
                "counterfactuals leave those markets out.",
                InvalidModelWarning,
            )

    def report_negative_costs(self, cost: Floats, notes: Notes) -> None:
        if negative := (cost < 0).sum():
            notes.warn(
                f"{negative:,} of {counted(np.isfinite(cost).sum(), 'recovered cost')} are negative: demand is too "
                "inelastic for those prices to maximise profit. They are used as they are.",
                InvalidModelWarning,
            )

    def _require_all_parameters(self) -> None:
        if self.params.hasnans:
            raise InvalidModelError("This resample does not identify every parameter, so it has no residuals.")


def typical(values: Floats) -> float:
    """The median of the known values, or one if there are none."""
    return float(np.nanmedian(values)) if np.isfinite(values).any() else 1.0
