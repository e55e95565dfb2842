"""Bertrand-Nash prices, for any demand system.

Each round asks what margins would meet the first-order conditions if demand stayed as it is, and moves towards them.
Alone, that iteration can oscillate or diverge. So long steps are shortened, Anderson acceleration corrects the
direction from the last few rounds, and a step that makes matters much worse is taken back.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each
from bundlereg.supply.game import Game, Position, some_markets
from bundlereg.supply.second_order import is_maximum

#: A market is solved when every first-order condition, divided by the good's quantity, is below this.
TOLERANCE = 1e-10
MOST_ROUNDS = 400
_MEMORY = 8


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
    with np.errstate(all="ignore"):
        whole, here = game, game.at(start)
        last = replace(here, **{field.name: getattr(here, field.name).copy() for field in fields(here)})
        scale = np.where(game.free, here.sensitivity, 1)
        moves, changes = np.zeros((2, count, _MEMORY, width))
        search = _Search(np.arange(count), scale, _pull(here, scale), moves, changes, np.full(count, 4.0))
        for turn in range(MOST_ROUNDS + 1):
            done = here.residual < TOLERANCE
            for field in fields(here):
                getattr(last, field.name)[search.market[done]] = getattr(here, field.name)[done]
            going = np.flatnonzero(~done & np.isfinite(here.residual) & (search.radius > 1e-14))
            if not len(going) or turn == MOST_ROUNDS:
                break
            if len(going) < len(done):
                game, here, search = game.take(going), some_markets(here, going), some_markets(search, going)
            here, search = _advance(game, here, search, turn % _MEMORY)
        converged = last.residual < TOLERANCE
        if (solved := np.flatnonzero(converged)).size:
            converged[solved] = is_maximum(whole.take(solved), some_markets(last, solved))
    prices, quantities = (np.where(converged[:, None], values, np.nan) for values in (last.prices, last.quantities))
    return Equilibrium(prices, quantities, np.where(converged, last.surplus, np.nan), converged)


def _advance(game: Game, here: Position, search: _Search, slot: int) -> tuple[Position, _Search]:
    move = _accelerated(search)
    move *= np.minimum(1, search.radius / np.abs(move).max(axis=1))[:, None]
    there = game.at(here.prices + move / search.scale, here.start)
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
