"""What a fit says of demand: utilities, predictions, elasticities and surplus."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.choices import GroupWeights, UnknownLevels
from bundlereg.data.columns import as_frame, rescaled
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.economy import characteristics, soundness, substitution, unseen
from bundlereg.economy.account import Account
from bundlereg.economy.economy import Economy
from bundlereg.economy.new_data import NewData
from bundlereg.errors import DataError, InvalidModelError, InvalidModelWarning
from bundlereg.families.lineup import Lineup
from bundlereg.require import require_choice
from bundlereg.results.explanation import Explanation, explain
from bundlereg.results.inference import Inference
from bundlereg.supply.costs import Baseline, baseline

#: A price in new data that differs from the old by less than this part of it has changed by rounding alone.
_SAME_PRICE = 1e-12


class FittedDemand(Inference):
    """The part of `Results` that needs no account of prices."""

    @property
    def _account(self) -> Account:
        return self.internals.settings.account

    @property
    def resid(self) -> pd.Series:
        """The unobserved quality xi, for the rows of the regression."""
        return pd.Series(self._economy.xi, self._table.index[self.internals.sample.design.used], name="xi", copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The regression's left side less `resid`: ln(s_j / s_0) for the closed-form models, else mean utility."""
        left = self.internals.estimator.dependent(self._economy.delta)[self.internals.sample.design.used]
        return (left - self.resid).rename("fitted")

    @property
    def mean_utility(self) -> pd.Series:
        """Each row's delta: the regressors' part, the absorbed effects and xi."""
        return self._table.series(self._economy.delta, "mean_utility")

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """Each absorbed effect by level. The first carries the constant; the others average zero over the rows."""
        pairs = zip(self.internals.sample.design.effects.items(), self._economy.effects)
        return {name: pd.Series(values, levels.labels, name=name, copy=True) for (name, levels), values in pairs}

    @cached_property
    def iv(self) -> Any:
        """linearmodels' `IV2SLS` result after absorbing: a closed-form model's 2SLS, or PONL's last inner step."""
        self.internals.require_estimate("regression")
        if self._estimate.iv is not None:
            return self._estimate.iv
        return self.internals.estimator.full_iv(self._estimate)

    def predict(
        self, data: Any = None, *, xi: bool = True, unknown: UnknownLevels = "raise", exog: Any = None
    ) -> pd.Series:
        """Shares at the prices and characteristics in `data`, by default the estimation data.

        A product of the estimation data keeps its unobserved quality, so unchanged data gives back the observed shares.
        `xi=False` sets all unobserved quality to zero. `unknown="missing"` gives missing shares, and no error, for a
        market with a level that the fit never saw. `exog` is statsmodels' name for `data`.
        """
        require_choice("unknown", unknown, UnknownLevels)
        if exog is not None:
            if data is not None:
                raise DataError("`exog` is another name for `data`. Give one of them.")
            data = as_frame(exog, "exog")
        new = self._new_data(data, xi)
        if new is None:
            return self._table.series(self._shares(None, is_given=False), "share")
        rows: Ints = np.arange(len(new.table))
        if unknown == "missing":
            rows = unseen.rows_of_known_markets(new, self._economy, self.notes)
        share = np.full(len(new.table), np.nan)
        if len(rows):
            with unseen.naming_the_option():
                share[rows] = self._shares(new.take(rows), is_given=data is not None)
        return self._table.series(share, "share") if data is None else new.table.series(share, "share", 0.0)

    def elasticities(
        self, market: Any = None, *, by: Any = None, wrt: str | None = None, weights: GroupWeights = None
    ) -> pd.DataFrame:
        """The percentage change in the row's quantity when the column's price rises by 1%.

        With `by` (a column or a list), rows and columns are groups of products: all of the column group's prices rise,
        and the result is the mean over the markets that have both groups. `market` may then be a list, or left out.
        `weights="units"` gives instead the elasticities of each group's total units over the markets, which agree with
        `diversion_ratios(by=)`. With `wrt`, the column's value of that characteristic rises, and prices stay.
        """
        substitution.require_weights(weights, by)
        if wrt is not None and not (isinstance(wrt, str) and wrt == self._table.roles.price):
            if by is not None:
                raise DataError("`wrt` gives single products' elasticities in one market. Leave out `by`.")
            return characteristics.elasticities(self._economy, market, wrt, self.notes)
        self._require_derivatives()
        if by is None:
            return substitution.elasticities(self._economy, market)
        self._observed()
        return substitution.group_elasticities(self._economy, by, market, weights, self.notes)

    def mean_elasticities(self, by: Any, market: Any = None) -> pd.DataFrame:
        """Single products' elasticities, averaged over the products of each type and then over markets.

        `by` is a column or a list. `own` is the row type's mean own elasticity. The other columns are its products'
        mean elasticity in the price of one other product of that type.
        """
        return substitution.mean_elasticities(self._economy, self._observed(), by, market, self.notes)

    def own_elasticities(self) -> pd.Series:
        """Each product's elasticity in its own price."""
        return self._table.series(substitution.own_elasticities(self._economy, self._observed()), "own_elasticity")

    def diversion_ratios(self, market: Any = None, *, by: Any = None) -> pd.DataFrame:
        """Of the units that the row loses to a rise in its price, the fraction that goes to the column.

        The diagonal is zero and `outside` takes the rest, so each row sums to one. A complement's entry is negative.
        With `by`, such as `"firm"`, all of the row group's prices rise by one proportion, and units are added up over
        the markets, of which `market` may then list several.
        """
        self._require_derivatives()
        if by is not None:
            return substitution.group_diversions(self._economy, by, market, self.notes)
        return substitution.diversion_ratios(self._economy, market)

    def consumer_surplus(self) -> pd.Series:
        """By market, in money, relative to having only the outside good.

        With a `size` by category and one price slope, money is valued as in the market's largest category.
        """
        table = self._table
        base = self._observed(valid=True)
        has_demand = ~self._economy.system.goods.markets.any(np.isnan(base.quantities))
        lacks_surplus = has_demand & np.isnan(base.surplus)
        if lacks_surplus.any():
            raise InvalidModelError(
                f"Consumer surplus has no measure in money in {table.which_markets(lacks_surplus)}: "
                f"{soundness.SURPLUS_NEEDS}. Use plain `price`, or interact it only with variables that are constant "
                "within a market, or with the units in one purchase where `size` differs by category."
            )
        soundness.report_surplus_level(self._economy, self.notes)
        return pd.Series(base.surplus * table.market_size, table.markets.labels, name="consumer_surplus")

    def explain_effects(self, formula: str, *, spread: bool = False) -> Explanation:
        """The coefficients of characteristics that an absorbed effect swallowed, by minimum distance (Nevo 2000).

        Args:
            formula: The characteristics, as in `"sugar + mushy"`. Each is constant within the levels of one effect.
            spread: Allow the effects to scatter round their fit, by a variance that is estimated too.
        """
        return explain(self.internals, self._economy, formula, spread)

    def plot_elasticities(self, market: Any = None, *, by: Any = None, ax: Any = None) -> Any:
        """A heat map of `elasticities(market, by=by)`; with neither, a histogram of own elasticities."""
        from bundlereg.report import plots

        if market is None and by is None:
            return plots.histogram(self.own_elasticities(), ax)
        return plots.heat_map(self.elasticities(market, by=by), ax)

    def plot_params(self, names: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The estimates with their intervals. By default the intercept is left out."""
        from bundlereg.report import plots

        return plots.estimates(self.params, self.conf_int(alpha), self._undetermined, names, alpha, ax)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("iv", "_economy")}

    @cached_property
    def _economy(self) -> Economy:
        fit = self.internals
        estimate = fit.source or fit.estimate
        economy = Economy(
            sample=fit.sample,
            family=fit.family,
            params=estimate.params,
            delta=estimate.recovered.delta,
            effects=estimate.recovered.effects,
            account=self._account,
            share_shapes=estimate.recovered.shapes,
        )
        return economy if fit.drawn is None else economy.at(fit.drawn)

    @property
    def _table(self) -> Table:
        return self.internals.sample.table

    @property
    def _all_markets(self) -> Ints:
        return np.arange(self._table.markets.groups.count)

    def _on_the_models_scale(self, data: Any) -> Any:
        """New data with its market sizes scaled as the fit's were, where a calibration added the outside good."""
        factors = self.model.call.factors
        return rescaled(as_frame(data), factors) if factors and data is not None else data

    def _new_data(self, data: Any, xi: bool) -> NewData | None:
        """The table of a prediction, or None if it is the estimation data as it stands."""
        require_choice("xi", xi, [True, False])
        economy = self._economy
        for terms in economy.family.price_columns:
            terms.matrix.require_unchanged()
        if data is None and xi:
            return None
        frame = self._table.columns.frame if data is None else self._on_the_models_scale(data)
        return NewData.read(economy.sample, economy.family, frame, xi)

    def _shares(self, new: NewData | None, is_given: bool) -> Floats:
        """By row of the `_scenario`."""
        lineup, system = self._scenario(new, is_given)
        markets = np.arange(system.goods.markets.count)
        share = system.purchases(system.goods.working_price, baseline(system).quantities, markets)[0]
        lost = lineup.table.markets.groups.any(np.isnan(share))
        if lost.any():
            self.notes.warn(
                "missing-predictions",
                f"Shares are missing in {lineup.table.which_markets(lost)}, where demand cannot be evaluated.",
            )
        return share

    def _scenario(self, new: NewData | None, is_given: bool) -> tuple[Lineup, DemandSystem]:
        """The `new` products, or else the estimation data's, and their demand. The user's own table `is_given`."""
        economy = self._economy
        lineup = economy.lineup
        if new is not None:
            lineup = new.lineup(economy, self.notes, need_prices=True)
            new.report_absent_products(self._table, self.notes)
            moved = new.changed | ~np.isclose(lineup.price, economy.lineup.price[new.origin], rtol=_SAME_PRICE, atol=0)
            soundness.report_stand_ins(economy, new.origin[moved], self.notes)
        system = economy.family.demand(economy.params, lineup)
        markets = np.arange(system.goods.markets.count)
        economy.family.require_well_defined(economy.params, system, markets)
        if is_given:
            finding = economy.family.review_response(system, lineup.table, system.goods.working_price, markets)
            if finding:
                self.notes.warn("dominant-basket", finding.text)
        return lineup, system

    def _by_row(self, by_good: Floats, name: str) -> pd.Series:
        return self._table.series(by_good[self._economy.system.goods.of_row], name)

    def _require_derivatives(self, valid: bool = False) -> None:
        """Refuse a model without price. If demand is ill defined, refuse it too if it must be `valid`, or else warn.

        The derivatives of an ill-defined demand can still be computed, and they show what is wrong with it.
        """
        economy = self._economy
        soundness.require_price(economy)
        soundness.report_kinks(economy, self.notes)
        try:
            economy.family.require_well_defined(economy.params, economy.system, self._all_markets)
        except InvalidModelError as error:
            if valid:
                raise
            self.notes.warn(
                "invalid-elasticities", f"Elasticities have no economic meaning here. {error}", InvalidModelWarning
            )

    def _observed(self, valid: bool = False) -> Baseline:
        """Demand at the observed prices. `valid` insists that it is well defined."""
        self._require_derivatives(valid)
        base = baseline(self._economy.system)
        if valid:
            soundness.require_downward_slope(self._economy, base)
        soundness.report_gaps(self._economy, base.quantities, self._all_markets, self.notes)
        return base
