"""A fitted model, and the economic questions that it answers."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data import arguments
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    InvalidModelError,
    InvalidModelWarning,
    Notes,
    require_choice,
    require_count,
    require_seed,
)
from bundlereg.estimators import reliability
from bundlereg.estimators.draws import Draw, Plan
from bundlereg.estimators.fit import Fit
from bundlereg.estimators.weak import WeakSets
from bundlereg.families.scene import Scene
from bundlereg.formula.instruments import Named
from bundlereg.parallel import Workers
from bundlereg.policy import change, substitution
from bundlereg.policy.economy import Economy
from bundlereg.policy.new_data import NewData
from bundlereg.results.counterfactual import SURPLUS_NEEDS, Counterfactual
from bundlereg.results.explanation import Explanation, explain
from bundlereg.results.inference import Described, Inference
from bundlereg.results.resampled import Bootstrap
from bundlereg.supply.costs import Baseline, baseline

#: Gives the model with other excluded instruments, and starting values.
Remodel = Callable[[dict[str, Named], dict[str, float]], Any]


class Results(Inference):
    """What `fit()` returns. It pickles, for use with the same version of the package only.

    Money totals are per potential consumer, times `size` when the model has one.
    """

    def __init__(self, model: Described, fit: Fit, remodel: Remodel) -> None:
        super().__init__(model, fit)
        self._remodel = remodel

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
        """linearmodels' full `IV2SLS` result for a closed-form model, after any effects are absorbed."""
        return self.internals.estimator.full_iv(self._estimate)

    def predict(self, data: Any = None, *, xi: bool = True) -> pd.Series:
        """Shares at the prices and characteristics in `data`, by default the estimation data.

        A product of the estimation data keeps its unobserved quality, so unchanged data gives back the observed shares.
        `xi=False` sets all unobserved quality to zero.
        """
        scene, system = self._scenario(data, xi)
        markets = np.arange(system.goods.markets.count)
        share = system.purchases(system.goods.working_price, baseline(system).quantities, markets)[0]
        if (lost := scene.table.markets.groups.any(np.isnan(share))).any():
            self.notes.warn(
                f"Shares are missing in {scene.table.which_markets(lost)}, where demand cannot be evaluated."
            )
        return self._table.series(share, "share") if data is None else scene.table.series(share, "share", 0.0)

    def elasticities(self, market: Any = None, *, by: Any = None) -> pd.DataFrame:
        """The percentage change in the row's quantity when the column's price rises by 1%.

        With `by` (a column or a list), rows and columns are groups of products: all of the column group's prices rise,
        and the result is the mean over the markets that have both groups. `market` may then be a list, or left out.
        """
        self._require_derivatives()
        if by is None:
            return substitution.elasticities(self._economy, market)
        self._observed()
        return substitution.group_elasticities(self._economy, by, market, self.notes)

    def mean_elasticities(self, by: Any, market: Any = None) -> pd.DataFrame:
        """Single products' elasticities, averaged over the products of each type and then over markets.

        `by` is a column or a list. `own` is the row type's mean own elasticity. The other columns are its products'
        mean elasticity in the price of one other product of that type.
        """
        self._observed()
        return substitution.mean_elasticities(self._economy, by, market, self.notes)

    def own_elasticities(self) -> pd.Series:
        """Each product's elasticity in its own price."""
        return self._table.series(substitution.own_elasticities(self._economy, self._observed()), "own_elasticity")

    def diversion_ratios(self, market: Any = None) -> pd.DataFrame:
        """Of the units that the row loses to a rise in its price, the fraction that goes to the column.

        The diagonal is zero and `outside` takes the rest, so each row sums to one. A complement's entry is negative.
        """
        self._require_derivatives()
        return substitution.diversion_ratios(self._economy, market)

    def costs(self, conduct: float = 0) -> pd.Series:
        """The marginal costs at which observed prices are an equilibrium. `conduct` is the weight on rivals' profit."""
        return self._by_row(self._economy.system.goods.price - self._margins(conduct), "cost")

    def markups(self, conduct: float = 0) -> pd.Series:
        """(price - cost) / price."""
        return self._by_row(self._margins(conduct) / self._economy.system.goods.price, "markup")

    def consumer_surplus(self) -> pd.Series:
        """By market, in money, relative to having only the outside good."""
        table, base = self._table, self._observed(valid=True)
        if (bad := np.isnan(base.surplus) & ~self._economy.system.goods.markets.any(np.isnan(base.quantities))).any():
            raise InvalidModelError(
                f"Consumer surplus has no measure in money in {table.which_markets(bad)}: {SURPLUS_NEEDS}. "
                "Use plain `price`, or interact it only with variables that are constant within a market."
            )
        self._economy.family.review_surplus(self._estimate.params, self._economy.system, self.notes)
        return pd.Series(base.surplus * table.market_size, table.markets.labels, name="consumer_surplus")

    def counterfactual(
        self,
        *,
        merge: Any = None,
        firm: Any = None,
        efficiency: Any = 0,
        cost: Any = None,
        tax: Any = 0,
        tax_rate: Any = 0,
        price: Any = None,
        remove: Any = None,
        data: Any = None,
        conduct: float = 0,
        pricing: str | None = None,
        only: Any = None,
        pack_price: Any = None,
        bundle_cost: float = 0,
        markets: Any = None,
        reps: int = 0,
        draws: str | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool | str = "auto",
    ) -> Counterfactual:
        """Recover costs under Bertrand competition, change the markets, and solve for new prices.

        Changes combine freely. A per-product argument takes a number, a column name, or a series on the data's index.

        Args:
            merge: A list of firms, or a list of such lists. The first label survives.
            firm: New owners, applied before `merge`. Missing entries keep theirs.
            efficiency: The fraction of cost that merging firms save.
            cost: New marginal costs. Missing entries keep the recovered ones.
            tax: A tax per unit.
            tax_rate: Consumers pay the producer's price times (1 + `tax_rate`), plus `tax`.
            price: Consumer prices to hold. Missing entries are free to move.
            remove: True for the products that leave.
            data: A new table, with changed characteristics or entrants. An entrant needs a `cost`, and may have `xi`.
            conduct: The weight that firms put on rivals' profit afterwards.
            pricing: `"linear"` bans quantity discounts; `"bundles"` lets firms price their own bundles.
            only: True for the products to which `pricing` applies.
            pack_price: Prices to hold for packs: a frame with the market columns, `bundle` and `price`. It may list a
                mixed basket too, if the prices of all its parts are held.
            bundle_cost: An extra marginal cost for each pack or bundle that has a price of its own.
            markets: The labels of the markets to solve, or a true/false mask; by default all.
            reps: Draws for 95% intervals, with costs recovered again at each.
            draws: `"parametric"` draws from the normal approximation, and `"resample"` fits again on resampled
                clusters. The default is whichever is valid for the fit. `"weak"` gives the summary's effects intervals
                that hold however weak the instruments, and needs no `reps`.
            seed: The seed of those draws.
            n_jobs: Workers for the draws and for batches of markets.
            progress: Whether to show a bar; by default, for long work in a terminal or notebook.
        """
        workers = Workers(n_jobs, progress)
        notes = Notes()
        plan = self._plan(draws, 0 if reps is None or reps is False else require_count("reps", reps, 0), seed, notes)
        self._economy.require_price()
        policy = change.read(
            self.internals.sample,
            self.internals.family,
            merge=merge,
            firm=firm,
            efficiency=efficiency,
            cost=cost,
            tax=tax,
            tax_rate=tax_rate,
            price=price,
            remove=remove,
            data=data,
            conduct=conduct,
            pricing=pricing,
            only=only,
            pack_price=pack_price,
            bundle_cost=bundle_cost,
            markets=markets,
        )
        cautions = self._estimate.notes.cautions
        return Counterfactual(type(self.model).__name__, self._economy, policy, workers, cautions, plan, notes)

    def with_optimal_instruments(self) -> Any:
        """A new model with approximate optimal instruments, whose `fit()` starts from this estimate.

        They are the derivatives of the errors in the parameters, at the prices and shares that are expected when the
        errors are zero. So they are valid only if the errors have mean zero given all of a market's instruments.
        """
        return self._remodel(self.internals.estimator.optimal_instruments(self._estimate), dict(self.params))

    def explain_effects(self, formula: str, *, spread: bool = False) -> Explanation:
        """The coefficients of characteristics that an absorbed effect swallowed, by minimum distance (Nevo 2000).

        Args:
            formula: The characteristics, as in `"sugar + mushy"`. Each is constant within the levels of one effect.
            spread: Allow the effects to scatter round their fit, by a variance that is estimated too.
        """
        return explain(self.internals, self._economy, formula, spread)

    def bootstrap(
        self,
        statistic: Callable[["Results"], Any],
        reps: int = 200,
        kind: str = "market",
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool | str = "auto",
    ) -> Bootstrap:
        """Draws, errors and intervals of any function of a result.

        `statistic` receives a result with drawn parameters and the original data, and returns a number, an array, a
        series or a frame. `kind="market"`, or `"resample"`, estimates all again on the fit's resampled clusters, which
        by default are the markets; `"parametric"` draws from the normal approximation.
        """
        require_choice("kind", kind, ["market", "resample", "parametric"])
        if not callable(statistic):
            raise DataError("`statistic` must be a function of a result, such as `lambda res: res.markups().mean()`.")
        reps, workers = require_count("reps", reps, 2), Workers(n_jobs, progress)
        drawn = partial(self._drawn, statistic, self.internals.draws(kind, notes := Notes()))
        if kind != "parametric" and (cluster := self._estimate.options.cluster):
            kind = " and ".join(cluster)
        return Bootstrap.run(statistic(self), drawn, kind, reps, seed, workers, notes)

    def plot_elasticities(self, market: Any = None, *, by: Any = None, ax: Any = None) -> Any:
        """A heat map of `elasticities(market, by=by)`; with neither, a histogram of own elasticities."""
        from bundlereg.results import plots

        if market is None and by is None:
            return plots.histogram(self.own_elasticities(), ax)
        return plots.heat_map(self.elasticities(market, by=by), ax)

    def plot_params(self, names: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The estimates with their intervals. By default the intercept is left out."""
        from bundlereg.results import plots

        return plots.estimates(self.params, self.conf_int(alpha), names, alpha, ax)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("iv", "_statsmodels", "_economy")}

    @cached_property
    def _economy(self) -> Economy:
        fit = self.internals
        estimate = fit.source or fit.estimate
        economy = Economy(fit.sample, fit.family, estimate.params, estimate.delta, estimate.effects)
        return economy if fit.drawn is None else economy.at(fit.drawn)

    def _plan(self, kind: str | None, reps: int, seed: int, notes: Notes) -> Plan | None:
        require_choice("draws", kind, [None, "parametric", "resample", "weak"])
        fit = self.internals
        if kind == "weak":
            return Plan(WeakSets.of(fit.estimator, fit.estimate), kind, reps or 20, require_seed(seed))
        if not reps:
            if kind is not None:
                raise DataError(f"`draws={kind!r}` needs a number of them, as in `reps=200`.")
            return None
        if fit.estimate.shares is None:
            reliability.review_exact_shares(fit.sample, notes)
        kind = kind or fit.valid_draws
        return Plan(
            fit.draws(kind, notes), "cluster" if kind == "resample" else kind, require_count("reps", reps, 2), seed
        )

    @property
    def _table(self) -> Table:
        return self.internals.sample.table

    @property
    def _all_markets(self) -> Any:
        return np.arange(self._table.markets.groups.count)

    def _scenario(self, data: Any, xi: bool) -> tuple[Scene, DemandSystem]:
        require_choice("xi", xi, [True, False])
        economy, scene = self._economy, self._economy.scene
        if data is not None or not xi:
            new = NewData.read(economy.sample, economy.family, self._table.columns.frame if data is None else data, xi)
            scene = new.scene(economy, self.notes, need_prices=True)
            moved = new.changed | ~np.isclose(scene.price, economy.scene.price[new.origin], rtol=1e-12, atol=0)
            economy.report_stand_ins(new.origin[moved], self.notes)
        system = economy.family.demand(economy.params, scene)
        economy.family.require_well_defined(economy.params, system, np.arange(system.goods.markets.count))
        return scene, system

    def _by_row(self, by_good: Floats, name: str) -> pd.Series:
        return self._table.series(by_good[self._economy.system.goods.of_row], name)

    def _require_derivatives(self, valid: bool = False) -> None:
        """Derivatives of an ill-defined demand can still be computed, and show what is wrong with it."""
        economy = self._economy
        economy.require_price()
        try:
            economy.family.require_well_defined(economy.params, economy.system, self._all_markets)
        except InvalidModelError as error:
            if valid:
                raise
            self.notes.warn(f"Elasticities have no economic meaning here. {error}", InvalidModelWarning)

    def _observed(self, valid: bool = False, conduct: float | None = None) -> Baseline:
        """Demand at the observed prices; with `conduct`, also margins. `valid` insists on a well-defined demand."""
        economy = self._economy
        firm = None if conduct is None else self._table.firms.codes[economy.system.goods.row]
        self._require_derivatives(valid)
        base = baseline(economy.system, None, firm, conduct or 0.0)
        if valid:
            economy.require_downward_slope(base)
        markets = self._all_markets
        if firm is not None and (unowned := self._table.markets.groups.any(self._table.unowned)).any():
            self.notes.warn(f"An owner is missing in {self._table.which_markets(unowned)}, so those have no costs.")
            base, markets = base.without(unowned, economy.system.goods), markets[~unowned]
        economy.report_gaps(base.quantities if firm is None else base.margins, markets, self.notes)
        economy.report_saddles(base, self.notes)
        return base

    def _margins(self, conduct: float) -> Floats:
        margins = self._observed(valid=True, conduct=arguments.fraction(conduct, "conduct")).margins
        margins = np.where(self._economy.system.goods.unsold, np.nan, margins)
        self._economy.report_negative_costs(self._economy.system.goods.price - margins, self.notes)
        return margins

    def _drawn(self, statistic: Callable[["Results"], Any], draw: Draw, generator: np.random.Generator) -> Any:
        drawn = type(self)(self.model, self.internals.at(draw(generator)), self._remodel)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", ConvergenceWarning)
                return statistic(drawn)
        except ConvergenceWarning as warning:
            # A mean over the markets that happened to be solved would be a different statistic.
            raise ConvergenceError(str(warning)) from None
