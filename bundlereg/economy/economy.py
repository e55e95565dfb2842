"""A family at given parameters: its mean utilities, unobserved qualities and demand system."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.interface import DemandSystem
from bundlereg.economy.account import Account
from bundlereg.economy.estimable import Relations
from bundlereg.errors import InvalidModelError
from bundlereg.families.drawn import Drawn
from bundlereg.families.interface import Family
from bundlereg.families.lineup import Lineup
from bundlereg.parallel import SERIAL, Workers
from bundlereg.sample import Sample
from bundlereg.supply.costs import Baseline, baseline


class Economy:
    """Everything here is computed when first needed. Given `delta` or `effects` are used as they are."""

    def __init__(
        self,
        sample: Sample,
        family: Family,
        params: pd.Series,
        delta: Floats | None = None,
        effects: list[Floats] | None = None,
        account: Account | None = None,
        share_shapes: Floats | None = None,
    ) -> None:
        self.account = account or Account()
        self.sample = sample
        self.family = family
        self.params = params
        self.table = sample.table
        #: By row, a share's variance over its square. It is zero unless the shares are means given the counts.
        self.share_doubt = np.zeros(len(self.table)) if share_shapes is None else 1 / share_shapes
        if delta is not None:
            self.delta = delta
        self._given_effects = effects
        #: The arguments of the last call of `priced`, and its answer.
        self._priced_for: object = None
        self._priced: tuple[Baseline, Floats] | None = None
        #: For a draw: the economy at the estimate, and the draw.
        self.origin: tuple[Economy, Drawn] | None = None

    @cached_property
    def delta(self) -> Floats:
        return self.family.mean_utility(self.params)

    @cached_property
    def coefficients(self) -> pd.Series:
        """One for each design column, with zero for those dropped as collinear."""
        return self.params.reindex(self.sample.design.names, fill_value=0.0)

    @cached_property
    def relations(self) -> Relations:
        """What the regressors and effects of a new row must keep to, for the data to determine its utility."""
        return Relations.of(self.sample, pd.Index(self.sample.design.names).isin(self.params.index))

    @cached_property
    def unexplained(self) -> Floats:
        """The absorbed effects plus xi, on the rows of the regression."""
        design = self.sample.design
        return (self.delta - design.explained(self.params))[design.used]

    @cached_property
    def effects(self) -> list[Floats]:
        """The absorbed effects. In a draw they are drawn too, and NaN for a level that it does not identify."""
        absorber = self.sample.absorber
        if self.origin is None or not absorber:
            return self._given_effects or absorber.coefficients(self.unexplained)
        source, drawn = self.origin
        if drawn.effects is not None:
            return drawn.effects
        if drawn.shares is not None:
            return source.at(replace(drawn, shares=None)).effects
        if drawn.resample is not None:
            clusters, counts = drawn.resample
            solved = self
            if self.params.hasnans:
                solved = Economy(self.sample, self.family, self.params if drawn.solved is None else drawn.solved)
            row_weights = counts[clusters.codes].astype(float)
            return absorber.weighted(row_weights).coefficients(solved.unexplained)
        noise = 0 if drawn.noise is None else drawn.noise(source.xi)
        change = self.unexplained - source.unexplained + noise
        return [values + moved for values, moved in zip(source.effects, absorber.coefficients(change))]

    @cached_property
    def xi(self) -> Floats:
        """The structural error, on the rows of the regression."""
        self._require_all_parameters()
        if self._given_effects or (self.origin is not None and self.sample.absorber):
            groupings = self.sample.absorber.effects
            return self.unexplained - sum(values[levels.codes] for values, levels in zip(self.effects, groupings))
        return self.sample.absorber.remove(self.unexplained[:, None].copy())[:, 0]

    @cached_property
    def lineup(self) -> Lineup:
        return Lineup.observed(self.sample.design.regressors, self.params, self.delta)

    @cached_property
    def system(self) -> DemandSystem:
        return self.family.demand(self.params, self.lineup)

    def at(self, drawn: Drawn) -> "Economy":
        """The economy at a draw from this one."""
        family = self.family if drawn.shares is None else self.family.given_counts(drawn.shares, drawn.bundle_sales)
        if drawn.price_shocks is not None:
            family = family.at_drawn_prices(drawn.price_shocks)
        other = Economy(self.sample, family, drawn.params, account=self.account)
        other.origin = self, drawn
        if drawn.shares is None:
            other.share_doubt = self.share_doubt
        return other

    def priced(
        self, markets: Ints | None, workers: Workers = SERIAL, conduct: float | None = None, second_order: bool = True
    ) -> tuple[Baseline, Floats]:
        """Demand and margins at the observed prices, and the wedge of `Account.settle`. The last answer is kept."""
        account = self.account.changed(conduct)
        goods = self.system.goods
        firms = self.table.firms
        markets_key = None if markets is None else markets.tobytes()
        asked = (markets_key, account.conduct, second_order)
        if self._priced is None or self._priced_for != asked:
            rules = account.rules(firms.labels)
            base = baseline(self.system, markets, firms.codes[goods.row], rules, workers, second_order)
            base = base.without(self.table.markets.groups.any(self.table.unowned), goods)
            self._priced = account.settle(base, goods)
            self._priced_for = asked
        return self._priced

    def _require_all_parameters(self) -> None:
        if self.params.hasnans:
            raise InvalidModelError("This resample does not identify every parameter, so it has no residuals.")
