"""Random-coefficient logit, with and without bundles."""

from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data import shares
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand import choice_sets
from bundlereg.demand.bundles import BundleSystem
from bundlereg.demand.choice_sets import Bundles
from bundlereg.demand.interface import DemandSystem
from bundlereg.demand.inversion import Inversion, Stack
from bundlereg.demand.tastes import Tastes
from bundlereg.errors import ConvergenceError, DataError, FormulaError, InvalidModelWarning, Notes, listing
from bundlereg.estimation.gmm import Outcome
from bundlereg.formula.design import Design
from bundlereg.formula.price import PriceColumns
from bundlereg.formula.synergy import Synergy
from bundlereg.models import regression, simulation, tastes
from bundlereg.models.bundle_terms import ChoiceSet
from bundlereg.models.nonlinear import Nonlinear, Search
from bundlereg.models.options import Options
from bundlereg.models.tastes import WithTastes
from bundlereg.parallel import Workers
from bundlereg.results.bundle_results import BundleResults
from bundlereg.results.economy import Economy
from bundlereg.results.source import Pricing, Scene


class BLP(Nonlinear):
    """Random-coefficient logit (Berry, Levinsohn and Pakes 1995). It takes the arguments of `Model`, and these.

    Args:
        random: The terms with normal coefficients, as in `"1 + price + C(brand)"`. There is a random constant only if
            `1` is written. A categorical term has one `sigma`, and a separate draw for each level.
        lognormal: Terms whose coefficient is b * exp(sigma * draw + pi * traits), where b is the formula's coefficient.
        correlated: Whether single-column terms are correlated. `sigma[a, b]` are then entries of a Cholesky factor.
        demographics: The traits that shift each term's coefficient, as in `{"price": "income + child"}`.
        agents: A frame of consumers: the market columns, an optional `weight`, the traits, and optional `nodes0`, ...
        integration: Without nodes: `"sobol"`, `"halton"` or `"hermite"`.
        draws: Nodes for each market, or for each agent; for `"hermite"`, in each dimension.
        seed: The seed of the Sobol or Halton points.
    """

    def __init__(self, formula: str, data: Any, **arguments: Unpack[WithTastes]) -> None:
        self._taste_arguments, common = tastes.split_arguments(arguments)
        super().__init__(formula, data, **common)

    def adopt(self, made: Design) -> None:
        super().adopt(made)
        if lacking := [name for name in self._tastes.medians if name not in self.design.names]:
            raise FormulaError(
                f"A log-normal coefficient needs `{listing(lacking)}` among the formula's regressors too."
            )

    def mean_utility(self, params: pd.Series) -> Floats:
        inversion = self._inversion
        values = params[[*self.own_names, *self._tastes.medians]].to_numpy()
        delta = inversion.solve(values, inversion.first_guess(), inversion.stacks(), np.zeros(0, np.intp))[0]
        if (failed := self.table.markets.groups.any(np.isnan(delta))).any():
            raise ConvergenceError(f"No mean utilities reproduce the shares in {self.table.which_markets(failed)}.")
        return delta

    def demand(self, params: pd.Series, scene: Scene, pricing: Pricing | None = None) -> DemandSystem:
        bundles, features = (self._bundles, self._features) if scene.table is self.table else self._lay(scene.table)
        system = BundleSystem(
            self._products(scene, None if len(self._bundles) else pricing),
            scene.utility,
            tastes.characteristics(self._tastes.columns, self.table, scene),
            self._tastes.consumers(scene.table),
            self._tastes.theta(params),
            bundles,
            features @ params[list(self._synergy_names)].to_numpy(),
        )
        # Prices are linear already, so only one kind of `pricing` changes anything.
        return (
            system.with_bundle_prices(pricing.firm, pricing.only) if pricing and pricing.kind == "bundles" else system
        )

    def require_well_defined(self, params: pd.Series, system: DemandSystem, markets: Ints) -> None:
        """Any tastes and synergies describe consumers who maximise utility."""

    @cached_property
    def price_columns(self) -> list[PriceColumns]:
        return [self.design.price_columns(self.table), self._tastes.columns.price_columns(self.table)]

    @property
    def structure_columns(self) -> tuple[str, ...]:
        return self._tastes.columns.recipe.inputs

    def _lay(self, table: Table) -> tuple[Bundles, Floats]:
        """A table's bundles, and the columns of the synergy formula."""
        return choice_sets.none(table.markets.groups), np.zeros((0, 0))

    def _prepare_bundles(self) -> tuple[Bundles, Floats, tuple[str, ...]]:
        shares.outside_share(self.table, self.table.markets.groups.sum(self.share))
        return (*self._lay(self.table), ())

    def _prepare(self) -> None:
        self._bundles, self._features, self._synergy_names = self._prepare_bundles()
        self._tastes = tastes.read(self.table, self._context, self.notes, **self._taste_arguments)
        del self._taste_arguments
        self.own_names = (*self._synergy_names, *self._tastes.names)
        consumers = self._tastes.consumers(self.table)
        self._inversion = Inversion(self.share, self._tastes.columns.values, consumers, self._bundles, self._features)

    def _search(self, options: Options) -> Search:
        own, synergies = self._tastes, len(self._synergy_names)
        reach = np.sqrt(np.einsum("bk,bk->k", self._features, self._features) / max(len(self._features), 1))
        scale, spread = (
            np.append(1 / reach, own.scale),
            np.isin(np.arange(len(self.own_names)), own.spreads + synergies),
        )
        start, medians = 0.5 * scale * spread, self._logit_coefficients(options)
        names = [*self.own_names, *own.medians]
        floor = np.append(np.where(spread, 0, -np.inf), np.full(len(medians), -np.inf))
        return Search(
            *(
                pd.Series(values, names)
                for values in (np.append(start, medians), np.append(scale, np.abs(medians)), floor)
            )
        )

    def _logit_coefficients(self, options: Options) -> Floats:
        """Starting values for the medians of log-normal coefficients."""
        if not self._tastes.medians:
            return np.zeros(0)
        guess, nothing = self._inversion.first_guess(), np.zeros((len(self.table), 0))
        fixed = {name: value for name, value in options.fixed.items() if name in self.design.names}
        problem = regression.prepare(self.design, self.absorber, guess, nothing, (), fixed, Notes.quiet())
        found = fixed | dict(zip(problem.names, problem.moments.solve(np.eye(problem.moments.basis.shape[1]))))
        return np.array([found.get(name) or 1.0 for name in self._tastes.medians])

    def _outcome(self, values: pd.Series, free: list[str], markets: Ints, workers: Workers) -> tuple[Outcome, Floats]:
        x = np.zeros((len(self.table), len(values) if self._tastes.medians else 0))
        for name in self._tastes.medians:
            x[:, values.index.get_loc(name)] = self._tastes.columns.values[:, self._tastes.columns.terms[name][0]]
        wanted, held = values.index.get_indexer(free), values.to_numpy()
        guess = self._inversion.first_guess() - x @ held[: x.shape[1]]
        return partial(self._invert, held, wanted, x, self._inversion.stacks(markets), workers), guess

    def _invert(
        self, held: Floats, wanted: Ints, x: Floats, stacks: list[Stack], workers: Workers, theta: Floats, guess: Floats
    ) -> tuple[Floats, Floats]:
        params = held.copy()
        params[wanted] = theta
        if not x.size:
            return self._inversion.solve(params, guess, stacks, wanted, workers)
        delta, slopes = self._inversion.solve(params, guess + x @ params, stacks, wanted, workers)
        return delta - x @ params, slopes - x[:, wanted]

    def _mirror(self, theta: pd.Series) -> pd.Series:
        names, theta = self._tastes.names, theta.copy()
        for spread, linked in self._tastes.same_node.items():
            together = [names[k] for k in linked]
            if set(together) <= set(theta.index) and theta[names[spread]] < 0:
                theta[together] *= -1
        return theta

    def _may_stall(self, name: str, scaled: float) -> bool:
        return abs(scaled) > 1 if name in self._synergy_names else name.startswith("sigma[") and abs(scaled) < 0.1

    def _explain_stall(self, name: str, offset: bool) -> str:
        if name not in self._synergy_names:
            reason = "is about zero, where it has no standard error."
        elif offset:
            reason = (
                "runs to infinity, and other coefficients with it: the fit is best when nobody buys some "
                "products alone, or some bundles. These are not estimates; simplify `synergy`, or use `exclude=`."
            )
        else:
            reason = (
                "runs to minus infinity: the fit is best when nobody buys those bundles. Remove them with `exclude=`."
            )
        return f"{name} {reason} It is shown as fixed where the search stopped."

    def _review(self, params: pd.Series, notes: Notes) -> None:
        if negative := [name for k in self._tastes.spreads if params[name := self._tastes.names[k]] < 0]:
            notes.add(f"The sign of {listing(negative)} only mirrors the draws: the standard deviation is its size.")

    def _review_price(self, economy: Economy, notes: Notes) -> None:
        if not len(self._tastes.columns.priced):
            super()._review_price(economy, notes)
        elif all(
            terms.smooth and np.isfinite(terms.slopes_if_defined(self.table.price)).all()
            for terms in self.price_columns
        ):
            system = economy.system
            assert isinstance(system, BundleSystem)
            if weight := system.upward_weight():
                notes.warn(
                    f"Utility does not fall with price for {100 * weight:.2g}% of consumers. Their surplus has no "
                    f"meaning and can dominate the total, and equilibria are local at best. `lognormal=['price']` "
                    f"rules them out.",
                    InvalidModelWarning,
                )


class BundleLogit(BLP):
    """Consumers buy bundles, but only product-level shares are seen (Wang 2021). Products may be complements.

    The left side is units sold per consumer, so a market may sum past one. The taste arguments are those of `BLP`.

    Args:
        bundles: `"across"`: at most one product from each level of `category`. `"distinct"`: up to `max_size` different
            products. `"units"`: up to `max_size` units of one product. `"baskets"`: any mix of up to `max_size` units.
            Or a list of tuples of product labels.
        category: The column of categories, for `"across"`.
        max_size: The most units in a bundle. By default 2, or for `"across"` the number of categories.
        synergy: A formula for the extra utility of a bundle, in `same(x)`, `both(x)`, `either(x)`, `total(x)`,
            `distance(x)` and `units()`.
        exclude: A condition in the same functions. Bundles where it holds do not exist.
    """

    _results = BundleResults

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        bundles: Any = None,
        category: str | None = None,
        max_size: int | None = None,
        synergy: str = "1",
        exclude: str | None = None,
        **arguments: Unpack[WithTastes],
    ) -> None:
        self._bundle_arguments, self.synergy = (bundles, category, max_size, exclude), synergy
        super().__init__(formula, data, **arguments)

    @property
    def structure_columns(self) -> tuple[str, ...]:
        inputs = (*self._choice_set.inputs, *(self._synergy.calls.inputs if self._synergy else ()))
        return (*super().structure_columns, *(name for name in inputs if name in self.table.columns))

    def synergies(self, economy: Economy) -> tuple[Any, dict[str, Floats]]:
        return self._bundles.counts, {"synergy": self._features @ economy.params[list(self._synergy_names)].to_numpy()}

    def _lay(self, table: Table) -> tuple[Bundles, Floats]:
        if self._synergy is None:
            return super()._lay(table)
        bundles = self._choice_set.lay(table)
        return bundles, self._synergy.on(table, bundles.members)

    def _prepare_bundles(self) -> tuple[Bundles, Floats, tuple[str, ...]]:
        table = self.table
        self._choice_set = ChoiceSet.read(*self._bundle_arguments, table, self._context, self.notes)
        self._synergy: Synergy | None = None
        bundles = self._choice_set.lay(table)
        if not len(bundles):
            self.notes.warn("No market has a bundle, so this is the BLP model, with no synergy to estimate.")
            return super()._prepare_bundles()
        self._require_feasible(bundles)
        self._synergy, features = Synergy.fit(self.synergy, table, bundles.members, self._context, self.notes)
        names = tuple(f"synergy[{name}]" for name in self._synergy.names)
        regression.require_independent(features, names, "over the bundles that exist. Remove it from `synergy`.")
        return bundles, features, names

    def _require_feasible(self, bundles: Bundles) -> None:
        """Shares are possible if some logit over the alternatives gives them, which the inversion finds out."""
        table, nudged = self.table, self.share * (1 + shares.SMALLEST_OUTSIDE_SHARE)
        total = table.markets.groups.sum(nudged)
        bad, doubtful = total >= bundles.members.shape[1], total >= 1
        if (doubtful & ~bad).any():
            plain = Inversion(
                nudged, np.zeros((len(table), 0)), Tastes.identical(), bundles, np.zeros((len(bundles), 0))
            )
            stacks = plain.stacks(np.flatnonzero(doubtful & ~bad))
            bad |= table.markets.groups.any(
                np.isnan(plain.solve(np.zeros(0), plain.first_guess(), stacks, np.zeros(0, np.intp))[0])
            )
        if bad.any():
            limit = (
                "in each category sum to less than 1"
                if self._choice_set.kind == "across"
                else f"sum to less than the largest bundle, of {bundles.members.shape[1]} units"
            )
            raise DataError(
                f"No choices among these bundles give the shares in {table.which_markets(bad)}, which sum to "
                f"{total[bad.argmax()]:.4g}. Shares must {limit}, and less if few bundles exist. Divide sales by "
                f"the number of potential consumers, or allow larger bundles."
            )

    def _sample(self, system: DemandSystem, prices: Floats, share: Floats, generator: np.random.Generator) -> Floats:
        markets, size = self.table.markets.groups, self.table.size
        assert size is not None
        sales = system.bundle_sales(prices, np.arange(markets.count))
        row = np.append(np.arange(len(share)), self._bundles.members[:, 0])
        chances = np.append(np.maximum(share - sales.counts.T @ sales.share, 0), sales.share)
        drawn = simulation.sample_choices(Groups(markets.codes[row], markets.count), chances, size[row], generator)
        return drawn[: len(share)] + sales.counts.T @ drawn[len(share) :]
