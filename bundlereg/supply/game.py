"""The pricing game of a batch of markets, and how far any prices are from meeting its first-order conditions.

Arrays have one line per market and one column per good. The conditions themselves are in `games/`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand.interface import Demand, Ownership, Response
from bundlereg.supply.games.interface import Conditions, MarketState
from bundlereg.supply.limits import Limits
from bundlereg.supply.rules import GAMES
from bundlereg.supply.ties import BatchTies

#: A market is solved when every marginal profit, divided by the good's quantity, is below this. That ratio has no unit,
#: and is about the relative error in the margin. Ten digits are ample, and well clear of rounding error.
TOLERANCE = 1e-10


@dataclass(frozen=True)
class PriceCandidate:
    """Consumer prices that may be an equilibrium, with demand and the first-order conditions there."""

    prices: Floats
    quantities: Floats
    #: Consumer surplus, by market.
    surplus: Floats
    #: The quantity on which each price is paid. It includes the goods whose prices are tied to that one.
    priced_quantity: Floats
    #: The utility that buyers lose per unit of each price.
    sensitivity: Floats
    #: F, which is zero in equilibrium. With ties it is T'F.
    marginal_profit: Floats
    #: The change in prices that the conditions call for. See `Conditions.step`.
    step: Floats
    #: By market, the largest |marginal profit| / quantity among the free prices. It is NaN where demand cannot be
    #: evaluated, or does not fall with price.
    largest_residual: Floats
    #: `Response.start`. It has no columns if demand needs none.
    demand_start: Floats

    def take(self, markets: Ints) -> "PriceCandidate":
        """A copy of some of the markets."""
        return PriceCandidate(**{name: values[markets] for name, values in vars(self).items()})

    def put(self, markets: Ints, other: "PriceCandidate") -> None:
        """Overwrite some of the markets with the lines of `other`."""
        for name, values in vars(self).items():
            values[markets] = getattr(other, name)

    def where(self, kept: Mask, otherwise: "PriceCandidate") -> "PriceCandidate":
        """This candidate in the `kept` markets, and the other in the rest."""
        if kept.all():
            return self
        arrays = {}
        for name, values in vars(self).items():
            condition = kept if values.ndim == 1 else kept[:, None]
            arrays[name] = np.where(condition, values, getattr(otherwise, name))
        return PriceCandidate(**arrays)


@dataclass(frozen=True)
class Game:
    """Demand, owners, costs and taxes. Consumers pay the producer's price times (1 + `rate`), plus `tax`."""

    demand: Demand
    #: A key of `GAMES`.
    kind: str
    ownership: Ownership
    cost: Floats
    tax: Floats
    rate: Floats
    #: The prices that firms set.
    free: Mask
    #: How any other prices follow those.
    ties: BatchTies | None = None
    #: Any floors and caps on the prices that are set, or that are pinned at one of them.
    limits: Limits | None = None
    #: Whether to take the cheap steps of `bertrand.diagonal_step`, if demand allows them.
    diagonal_steps: bool = False
    tolerance: float = TOLERANCE

    def take(self, markets: Ints) -> "Game":
        """Some of the markets."""
        return replace(
            self,
            demand=self.demand.take(markets),
            ownership=self.ownership.take(markets),
            cost=self.cost[markets],
            tax=self.tax[markets],
            rate=self.rate[markets],
            free=self.free[markets],
            ties=None if self.ties is None else self.ties.take(markets),
            limits=None if self.limits is None else self.limits.take(markets),
        )

    def holding_limited(self, candidate: PriceCandidate) -> "Game":
        """The game without limits, in which the prices that they bind at the candidate are not free."""
        if self.limits is None:
            return self
        wanted = candidate.marginal_profit / candidate.priced_quantity
        allowed = self.limits.cut_off(wanted, candidate.prices, candidate.sensitivity)
        return replace(self, free=self.free & (allowed == wanted), limits=None)

    @cached_property
    def _net_of_tax(self) -> Floats:
        return 1 / (1 + self.rate)

    def respond(self, prices: Floats, nearby: PriceCandidate | None = None) -> Response:
        """Demand at these prices. A demand that iterates starts from its solution at the `nearby` candidate."""
        if nearby is None or not nearby.demand_start.size:
            return self.demand.respond(prices)
        return self.demand.respond(prices, nearby.demand_start)

    def conditions(self, prices: Floats, response: Response) -> Conditions:
        """The first-order conditions at these consumer prices, where demand has this response."""
        producer_prices = (prices - self.tax) * self._net_of_tax
        state = MarketState(
            response=response,
            ownership=self.ownership,
            margins=producer_prices - self.cost,
            net_of_tax=self._net_of_tax,
            free=self.free,
            ties=self.ties,
            diagonal_steps=self.diagonal_steps,
        )
        return GAMES[self.kind](state)

    def following(self, prices: Floats) -> Floats:
        """These prices within their limits, after those that are tied have followed the others."""
        if self.limits is not None:
            prices = self.limits.imposed_on(prices)
        if self.ties is not None:
            prices = self.ties.times(prices) + self.ties.offset
        return prices

    def evaluate(self, prices: Floats, nearby: PriceCandidate | None = None) -> PriceCandidate:
        """The candidate at the prices `following` from these."""
        prices = self.following(prices)
        return self.candidate(prices, self.respond(prices, nearby))

    def marginal_profit(self, prices: Floats, nearby: PriceCandidate) -> Floats:
        """That of `evaluate`, without the work of finding a step."""
        prices = self.following(prices)
        return self.conditions(prices, self.respond(prices, nearby)).marginal_profit

    def candidate(self, prices: Floats, response: Response) -> PriceCandidate:
        """The conditions, the step that they call for, and the largest |F_j| / q_j, given demand's `response`."""
        conditions = self.conditions(prices, response)
        priced_quantity, sensitivity = self._by_price_set(response)
        residual: Floats = conditions.marginal_profit / priced_quantity
        if self.limits is None:
            step = conditions.step(conditions.marginal_profit, self.free)
            has_condition = self.free
        else:
            # A price whose move is cut off goes to its limit. The others take their step as if it stood still.
            allowed = self.limits.cut_off(residual, prices, sensitivity)
            is_limited = self.free & (allowed != residual)
            step = conditions.step(conditions.marginal_profit, self.free & ~is_limited)
            step = np.where(is_limited, allowed / sensitivity, self.limits.cut_off(step, prices))
            residual = allowed
            has_condition = self.free | np.isfinite(self.limits.floor) | np.isfinite(self.limits.cap)
        largest_residual = np.where(has_condition, np.abs(residual), 0).max(axis=1)
        # Where demand slopes upward, the first-order conditions describe no maximum.
        slopes_down = (sensitivity > 0) | ~self.free
        is_sound = slopes_down & np.isfinite(response.quantities + step)
        if not is_sound.all():
            largest_residual[~is_sound.all(axis=1)] = np.nan

        return PriceCandidate(
            prices=prices,
            quantities=response.quantities,
            surplus=response.surplus,
            priced_quantity=priced_quantity,
            sensitivity=sensitivity,
            marginal_profit=conditions.marginal_profit,
            step=step,
            largest_residual=largest_residual,
            demand_start=np.empty((len(prices), 0)) if response.start is None else response.start,
        )

    def _by_price_set(self, response: Response) -> tuple[Floats, Floats]:
        """The quantity on which each price is paid, and the mean sensitivity of those who pay it."""
        if self.ties is None:
            return response.quantities, response.sensitivity
        priced_quantity = self.ties.paid_on(response.quantities)
        utility_lost = self.ties.paid_on(response.quantities * response.sensitivity)
        return priced_quantity, utility_lost / priced_quantity
