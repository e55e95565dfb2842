"""What a fit says of firms, under an account of their prices: costs, merger screens and counterfactuals."""

from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.choices import DrawKind, PricingKind, Progress, ScreenDrawKind
from bundlereg.data import spellings
from bundlereg.economy import pass_through, soundness
from bundlereg.economy.key_figures import CLOSE_LOOK, Judged, key_figures
from bundlereg.errors import DataError, InvalidModelWarning, listing
from bundlereg.fitting.intervals import Plan
from bundlereg.inference.spread import Question
from bundlereg.notes import Notes
from bundlereg.parallel import Workers
from bundlereg.policy import change, monopolist, screens
from bundlereg.policy.arguments import Arguments
from bundlereg.report import fit_summary
from bundlereg.results.counterfactual import Counterfactual
from bundlereg.results.demand import FittedDemand
from bundlereg.unused import warn_unused


class FittedSupply(FittedDemand):
    """The part of `Results` that rests on an account of prices."""

    def costs(self, conduct: float | None = None) -> pd.Series:
        """The marginal costs at which observed prices are an equilibrium.

        `conduct` is the weight on rivals' profit: by default that of `assuming`, or else zero.
        """
        return self._by_row(self._economy.system.goods.price - self._margins(conduct), "cost")

    def markups(self, conduct: float | None = None) -> pd.Series:
        """(price - cost) / price."""
        return self._by_row(self._margins(conduct) / self._economy.system.goods.price, "markup")

    def economics(self) -> pd.Series:
        """Five figures by which to judge the fit, over its rows. What cannot be had is missing.

        They are the `median own elasticity`, the fraction of rows that are `inelastic`, the `median outside diversion`,
        and under the account of `assuming` the `median markup` and the fraction with `negative costs`.
        """
        return key_figures(self._economy, self._all_markets)

    def merger_screens(
        self,
        merge: Any,
        efficiency: Any = 0,
        markets: Any = None,
        *,
        reps: int = 0,
        draws: ScreenDrawKind = None,
        seed: int = 0,
        n_jobs: int = 1,
        progress: Progress = "auto",
    ) -> pd.DataFrame:
        """For each product of the merging firms, measures of the merger that need no new equilibrium.

        `diversion` goes to the partners' products. `guppi` is the profit that they gain per unit lost, over the price,
        and `upp` is that less the saving from `efficiency`. `cmcr` is the fraction of cost whose saving would leave all
        prices as they are. `hhi_change` is at the old shares. `cost_equivalent` is the rise in a firm's costs, in
        money, that would push its prices as the merger does.

        `draws="delta"` or `reps`, as in `counterfactual`, adds 95% intervals, such as `guppi_lower` and `guppi_upper`.
        """
        workers = Workers(n_jobs, progress)
        plan = Plan.read(
            self.internals, "merger_screens", ScreenDrawKind, draws=draws, reps=reps, seed=seed, workers=workers
        )
        given = Arguments(merge=merge, efficiency=efficiency, markets=markets)
        policy = change.read(self._economy, given)
        if not policy.owners.merging.any():
            raise DataError("`merge` takes a list of the firms that merge, as in `['a', 'b']`.")
        margins, wedge = self._priced(None, policy.scope.markets)
        table = screens.screens(self._economy, policy, margins, wedge, self.notes)
        if plan is None:
            return table
        guppi = itemgetter("guppi")
        at = partial(screens.at_draw, self._economy, policy)
        question = Question(economy=self._economy, at=at, reads="demand", headline=guppi, totals=guppi)
        spread = plan.run(question, Notes()).spread  # its remarks are not on the fit
        for name in screens.SCREENS:
            table[f"{name}_lower"], table[f"{name}_upper"] = spread.ends(itemgetter(name))
        return table

    def hypothetical_monopolist(self, products: Any, rise: float = 0.05, markets: Any = None) -> pd.DataFrame:
        """Whether one seller of some `products` would gain by raising all their prices, while no other price moves.

        `products` is a list of labels, or true and false by row. By market, the result has their `profit`, `profit_new`
        after the `rise`, the most profitable `best_rise`, and `passes` if the rise pays.
        """
        margins = self._priced(None, self._table.locate_markets(markets))[0]
        return monopolist.uniform_rise(self._economy, margins, products, rise, markets, self.notes)

    def pass_through(self, market: Any = None) -> pd.DataFrame:
        """The derivative of the row's equilibrium price in the column's marginal cost, in one market."""
        margins, wedge = self._priced(None, np.array([self._table.locate_market(market)]))
        costs_acted_on = self._economy.system.goods.working_price - margins + wedge
        return pass_through.matrix(self._economy, costs_acted_on, market)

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
        price_floor: Any = None,
        price_cap: Any = None,
        remove: Any = None,
        remove_bundles: Any = None,
        data: Any = None,
        conduct: float | None = None,
        ownership: Any = None,
        pricing: PricingKind = None,
        only: Any = None,
        pack_price: Any = None,
        bundle_cost: float = 0,
        markets: Any = None,
        reps: int = 0,
        draws: DrawKind = None,
        seed: int = 0,
        n_jobs: int = 1,
        progress: Progress = "auto",
    ) -> Counterfactual:
        """Recover costs, change the markets, and solve for new prices.

        Changes combine freely. A per-product argument takes a number, a column name, or a series on the data's index.

        Args:
            merge: A list of firms, or a list of such lists. The first label survives.
            firm: New owners, applied before `merge`. Missing entries keep theirs.
            efficiency: The fraction of cost that merging firms save.
            cost: New marginal costs. Missing entries keep the recovered ones.
            tax: A tax per unit.
            tax_rate: Consumers pay the producer's price times (1 + `tax_rate`), plus `tax`.
            price: Consumer prices to hold. Missing entries are free to move.
            price_floor: The least that consumers may pay for one unit. Missing entries have no floor. It binds packs
                and priced bundles in proportion to their contents.
            price_cap: The most that they may pay, in the same way.
            remove: The products that leave: their labels, or true and false by row.
            remove_bundles: Packs or bundles that can no longer be bought: a frame with the market columns and `bundle`,
                or a function of a bundle's tuple of products, such as `lambda bundle: len(bundle) > 4`.
            data: A new table, with changed characteristics or entrants. An entrant needs a `cost`, and may have `xi`.
            conduct: The weight that firms put on rivals' profit afterwards; by default, as before.
            ownership: A frame of profit weights afterwards, as in `assuming`, for a minority stake.
            pricing: `"linear"` bans quantity discounts; `"bundles"` lets firms price their own bundles.
            only: The products to which `pricing` applies, in the same way as `remove`.
            pack_price: Prices to hold for packs: a frame with the market columns, `bundle` and `price`. It may list a
                mixed basket too, if the prices of all its parts are held.
            bundle_cost: An extra marginal cost for each pack or bundle that has a price of its own.
            markets: The markets to solve, as labels, a true/false mask or a table of market columns; by default all.
            reps: Draws for 95% intervals, with costs recovered again at each.
            draws: `"delta"` gives intervals from two solves for each parameter, and draws only where that does not
                hold. `"parametric"` draws from the normal approximation, and `"resample"` fits again on resampled
                clusters. With `reps`, the default is whichever of those two is valid for the fit. `"weak"` gives the
                summary's effects intervals that hold however weak the instruments. It and `"delta"` need no `reps`.
            seed: The seed of those draws.
            n_jobs: Workers for the draws and for batches of markets.
            progress: Whether to show a bar; by default, for long work in a terminal or notebook.
        """
        workers = Workers(n_jobs, progress)
        notes = Notes()
        plan = Plan.read(self.internals, "counterfactual", DrawKind, draws=draws, reps=reps, seed=seed, workers=workers)
        soundness.require_price(self._economy)
        soundness.report_kinks(self._economy, notes)
        given = Arguments(
            merge=merge,
            firm=firm,
            efficiency=efficiency,
            cost=cost,
            tax=tax,
            tax_rate=tax_rate,
            price=price,
            price_floor=price_floor,
            price_cap=price_cap,
            remove=remove,
            remove_bundles=remove_bundles,
            data=self._on_the_models_scale(data),
            conduct=conduct,
            ownership=ownership,
            pricing=pricing,
            only=only,
            pack_price=pack_price,
            bundle_cost=bundle_cost,
            markets=markets,
        )
        policy = change.read(self._economy, given)
        removed = policy.bundles.removed
        reason = "it names no bundle that is on offer in the chosen markets"
        warn_unused(notes, reason, remove_bundles=removed is not None and not removed.count)
        supply = self.internals.estimator.supply
        if supply is not None and supply.of_output:
            notes.warn(
                "constant-costs",
                f"The cost equation depends on output, through `{listing(supply.of_output)}`, but a counterfactual "
                "holds each marginal cost at its recovered value. Where cost rises with output, prices move less than "
                "this shows. To allow for it, give the costs at the new quantities in `counterfactual(cost=)`.",
                InvalidModelWarning,
            )
        spellings.report_among(policy.owners.firms, self._table.roles.firm, notes, self._table.firms.labels)
        return Counterfactual(
            demand=type(self.model).__name__,
            economy=self._economy,
            policy=policy,
            workers=workers,
            cautions=self.internals.notes.cautions,
            draws=plan,
            notes=notes,
        )

    @cached_property
    def _economic_facts(self) -> dict[str, str]:
        if not self.internals.family.depends_on_price:
            return {}
        return fit_summary.economics(Judged.within(self._economy, CLOSE_LOOK))

    def _review_account(self) -> None:
        account = self._account
        game = self._estimate.matched.game
        if game is not None and (game != account.game or account.conduct or account.ownership is not None):
            self.notes.warn(
                "other-account",
                f"These estimates rest on {game.title()} competition between separate firms. Under another account, "
                "estimate demand alone, or calibrate again.",
            )
        if str(account):
            self.notes.add(f"Costs and counterfactuals assume {account}.")

    def _margins(self, conduct: float | None) -> Floats:
        known = self._account.costs
        # A pack's cost is recovered even where that of every single unit is known.
        if known is not None and not np.isnan(known).any() and not (self._economy.system.goods.pack > 1).any():
            warn_unused(self.notes, "`assuming(costs=)` gave every cost", conduct=conduct is not None)
        return self._priced(conduct, self._all_markets)[0]

    def _priced(self, conduct: float | None, markets: Ints) -> tuple[Floats, Floats]:
        """By good, the margins in some markets and the wedge, with any warnings on them.

        The wedge is the cost that prices imply less the observed cost, where `assuming(costs=)` gave one.
        """
        economy = self._economy
        goods = economy.system.goods
        table = self._table
        self._require_derivatives(valid=True)
        base, wedge = economy.priced(markets, conduct=conduct)
        soundness.require_downward_slope(economy, base)
        unowned = table.markets.groups.any(table.unowned) & np.isin(self._all_markets, markets)
        if unowned.any():
            self.notes.warn(
                "missing-owners", f"An owner is missing in {table.which_markets(unowned)}, so those have no costs."
            )
        soundness.report_gaps(economy, base.margins, markets[~unowned[markets]], self.notes)
        soundness.report_saddles(economy, base, self.notes)
        margins = np.where(goods.unsold, np.nan, base.margins)
        soundness.report_negative_costs(goods.price - margins, goods, self.notes)
        return margins, wedge
