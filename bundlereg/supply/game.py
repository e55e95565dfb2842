"""The pricing game of a batch of markets, and its first-order conditions at any prices."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand.interface import Demand, Ownership, Response
from bundlereg.supply.games.interface import Conditions, Standing
from bundlereg.supply.rules import GAMES

Record = TypeVar("Record", bound=Any)
#: A market is solved when every first-order condition, divided by the good's quantity, is below this.
TOLERANCE = 1e-10


@dataclass(frozen=True)
class Position:
    """A batch of markets at some consumer prices, and the `step` towards the margins that they call for.

    `exposure` is the quantity on which each price is paid, through ties too.
    """

    prices: Floats
    quantities: Floats
    surplus: Floats
    exposure: Floats
    sensitivity: Floats
    marginal_profit: Floats
    step: Floats
    residual: Floats
    start: Floats


@dataclass(frozen=True)
class Game:
    """Consumers pay the producer's price times (1 + `rate`), plus `tax`. Firms set the `free` prices.

    `kind` is a key of `GAMES`.
    Where some prices follow others, all prices are the matrix `ties` times those that are set, plus `offset`.
    In a `rough` game, a step may only approximate the exact one.
    """

    demand: Demand
    kind: str
    ownership: Ownership
    cost: Floats
    tax: Floats
    rate: Floats
    free: Mask
    ties: Floats | None = None
    offset: Floats | None = None
    rough: bool = False
    tolerance: float = TOLERANCE

    def take(self, markets: Ints) -> "Game":
        return replace(
            some_markets(self, markets), demand=self.demand.take(markets), ownership=self.ownership.take(markets)
        )

    @cached_property
    def _fixed(self) -> Mask | None:
        return None if self.free.all() else ~self.free

    @cached_property
    def _net(self) -> Floats:
        return 1 / (1 + self.rate)

    def at(self, prices: Floats, start: Floats | None = None) -> Position:
        if self.ties is not None:
            assert self.offset is not None
            prices = (self.ties @ prices[:, :, None])[:, :, 0] + self.offset
        return self.given(prices, self.demand.respond(prices, start if start is not None and start.size else None))

    def conditions(self, prices: Floats, response: Response) -> Conditions:
        margins = (prices - self.tax) * self._net - self.cost
        return GAMES[self.kind](
            Standing(response, self.ownership, margins, self._net, self.free, self.ties, self.rough)
        )

    def given(self, prices: Floats, response: Response) -> Position:
        """The position where demand's response is known already."""
        conditions = self.conditions(prices, response)
        exposure = response.quantities
        sensitivity = response.sensitivity
        marginal_profit = conditions.marginal_profit
        step = conditions.step(marginal_profit, self.free)
        if self.ties is not None:
            parts = np.stack([exposure, exposure * sensitivity], axis=1) @ np.abs(self.ties)
            exposure = parts[:, 0]
            sensitivity = parts[:, 1] / parts[:, 0]
        gaps = np.abs(marginal_profit) / exposure
        falls = sensitivity > 0
        if self._fixed is not None:
            gaps[self._fixed] = 0
            falls[self._fixed] = True
        residual = gaps.max(axis=1)
        # Where demand slopes upward, the first-order conditions describe no maximum.
        if not (sound := np.isfinite(response.quantities + step) & falls).all():
            residual[~sound.all(axis=1)] = np.nan
        start = np.empty((len(prices), 0)) if response.start is None else response.start
        return Position(
            prices, response.quantities, response.surplus, exposure, sensitivity, marginal_profit, step, residual, start
        )


def some_markets(record: Record, markets: Ints) -> Record:
    """A dataclass with each of its arrays cut down to some markets."""
    arrays = {f.name: value for f in fields(record) if isinstance(value := getattr(record, f.name), np.ndarray)}
    return replace(record, **{name: value[markets] for name, value in arrays.items()})
