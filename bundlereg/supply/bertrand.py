"""Bertrand-Nash prices, for any demand system.

Each round asks what margins would meet the first-order conditions if demand stayed as it is, and moves towards them.
Alone, that iteration can oscillate or diverge. So long steps are shortened, Anderson acceleration corrects the
direction from the last few rounds, and a step that makes matters much worse is taken back.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each
from bundlereg.demand.interface import Demand, Ownership

#: A market is solved when every first-order condition, divided by the good's quantity, is below this.
TOLERANCE = 1e-10
MOST_ROUNDS = 400
_MEMORY = 8

Record = TypeVar("Record", bound=Any)


@dataclass(frozen=True)
class Position:
    """A batch of markets at some consumer prices, and the `step` towards the margins that they call for."""

    prices: Floats
    quantities: Floats
    surplus: Floats
    sensitivity: Floats
    step: Floats
    residual: Floats
    start: Floats


@dataclass(frozen=True)
class Game:
    """Consumers pay the producer's price times (1 + `rate`), plus `tax`. Firms set the `free` prices."""

    demand: Demand
    firm: Ints
    conduct: float
    cost: Floats
    tax: Floats
    rate: Floats
    free: Mask

    def take(self, markets: Ints) -> "Game":
        return replace(_rows(self, markets), demand=self.demand.take(markets))

    def at(self, prices: Floats, start: Floats | None = None) -> Position:
        response = self.demand.respond(prices, start)
        matrix = response.jacobian.internalised(Ownership(self.firm, self.conduct))
        margins = (prices - self.tax) / (1 + self.rate) - self.cost
        marginal_profit = response.quantities / (1 + self.rate) + matrix.times(margins)
        step = (1 + self.rate) * matrix.solve(-marginal_profit, self.free)
        residual = np.where(self.free, np.abs(marginal_profit) / response.quantities, 0).max(axis=1)
        # Where demand slopes upward, the first-order conditions describe no maximum.
        sound = np.isfinite(response.quantities + step) & ((response.sensitivity > 0) | ~self.free)
        residual = np.where(sound.all(axis=1), residual, np.nan)
        start = np.empty((len(prices), 0)) if response.start is None else response.start
        return Position(prices, response.quantities, response.surplus, response.sensitivity, step, residual, start)


@dataclass(frozen=True)
class Equilibrium:
    """Prices, quantities and consumer surplus by market. They are NaN where `converged` is false."""

    prices: Floats
    quantities: Floats
    surplus: Floats
    converged: Mask


@dataclass(frozen=True)
class _Search:
    """The state of the markets still unsolved. Moves are measured in utility, as price changes times `scale`."""

    market: Ints
    scale: Floats
    pull: Floats
    moves: Floats
    changes: Floats
    radius: Floats


def solve(game: Game, start: Floats) -> Equilibrium:
    """Search for an equilibrium from the `start` prices. Prices that are not free stay as they are there."""
    count, width = start.shape
    prices, quantities = np.full((2, count, width), np.nan)
    found = Equilibrium(prices, quantities, np.full(count, np.nan), np.zeros(count, bool))
    with np.errstate(all="ignore"):
        here = game.at(start)
        scale = np.where(game.free, here.sensitivity, 1)
        moves, changes = np.zeros((2, count, _MEMORY, width))
        search = _Search(np.arange(count), scale, _pull(here, scale), moves, changes, np.full(count, 4.0))
        for turn in range(MOST_ROUNDS + 1):
            done = here.residual < TOLERANCE
            solved = search.market[done]
            found.prices[solved], found.quantities[solved] = here.prices[done], here.quantities[done]
            found.surplus[solved], found.converged[solved] = here.surplus[done], True
            going = np.flatnonzero(~done & np.isfinite(here.residual) & (search.radius > 1e-14))
            if not len(going) or turn == MOST_ROUNDS:
                break
            if len(going) < len(done):
                game, here, search = game.take(going), _rows(here, going), _rows(search, going)
            here, search = _advance(game, here, search, turn % _MEMORY)
    return found


def _advance(game: Game, here: Position, search: _Search, slot: int) -> tuple[Position, _Search]:
    move = _accelerated(search)
    move *= np.minimum(1, search.radius / np.abs(move).max(axis=1))[:, None]
    there = game.at(here.prices + move / search.scale, here.start if here.start.size else None)
    pull, length = _pull(there, search.scale), np.abs(move).max(axis=1)
    defined = np.isfinite(there.residual)
    growth = np.linalg.norm(pull, axis=1) / np.linalg.norm(search.pull, axis=1)
    overshot = np.sum(pull * move, axis=1) < 0
    accepted = defined & (growth < np.where(overshot, 1, 2))
    # A rejected step still shows how the pull responds, so it joins the history.
    search.moves[:, slot] = np.where(defined[:, None], move, 0)
    search.changes[:, slot] = np.where(defined[:, None], pull - search.pull, 0)
    search = replace(
        search,
        pull=np.where(accepted[:, None], pull, search.pull),
        radius=np.where(accepted, np.maximum(search.radius, 2 * length), length / 2),
    )
    merged = {
        field.name: np.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, getattr(here, field.name))
        for field in fields(there)
        for new in [getattr(there, field.name)]
    }
    return Position(**merged), search


def _pull(position: Position, scale: Floats) -> Floats:
    """The step in utility, shortened: markups grow exponentially as a firm's share nears one."""
    return np.arcsinh(position.step * scale)


def _accelerated(search: _Search) -> Floats:
    """Anderson's step. Where it runs against the pull, the history misleads: forget it and take the plain step."""
    lengths = np.linalg.norm(search.changes, axis=2, keepdims=True)
    lengths[lengths == 0] = 1
    changes = search.changes / lengths
    gram = changes @ changes.mT
    # Old, long moves are penalised, because they say little about the neighbourhood of the current point.
    distance = np.linalg.norm(search.moves, axis=2) / np.linalg.norm(search.pull, axis=1, keepdims=True)
    diagonal_of(gram)[:] += 1e-10 + 1e-6 * np.minimum(distance, 1e6) ** 2
    weights = solve_each(gram, changes @ search.pull[:, :, None])
    move = search.pull - (weights.mT @ (search.moves / lengths + changes))[:, 0]
    misled = ~(np.sum(move * search.pull, axis=1) > 0)
    search.moves[misled] = search.changes[misled] = 0
    return np.where(misled[:, None], search.pull, move)


def _rows(record: Record, markets: Ints) -> Record:
    """A dataclass with each of its arrays cut down to some markets."""
    arrays = {f.name: value for f in fields(record) if isinstance(value := getattr(record, f.name), np.ndarray)}
    return replace(record, **{name: value[markets] for name, value in arrays.items()})
