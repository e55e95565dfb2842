"""Nash prices, for any demand system and any game.

Each round asks what margins would meet the first-order conditions if demand stayed as it is, and moves towards them.
Alone, that iteration can oscillate or diverge. So long steps are shortened, Anderson acceleration corrects the
direction from the last few rounds, and a step that makes matters much worse is taken back.
Where demand offers rough steps, a search with those comes first.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each
from bundlereg.supply.game import Game, Position, some_markets
from bundlereg.supply.second_order import is_maximum

ROUNDS, ROUGH_ROUNDS, ATTEMPTS = 120, 40, 3
#: The past steps from which the search extrapolates.
MEMORY, ROUGH_MEMORY = 8, 3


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
    blank = [np.full(shape, np.nan) for shape in (start.shape, start.shape, len(start))]
    found, left = Equilibrium(blank[0], blank[1], blank[2], np.zeros(len(start), bool)), np.arange(len(start))

    def unsolved(game: Game, here: Position) -> Mask:
        done = here.residual < game.tolerance
        if done.all():
            done = is_maximum(game, here)
        elif (flat := np.flatnonzero(done)).size:
            done[flat] = is_maximum(game.take(flat), some_markets(here, flat))
        found.prices[left[done]], found.quantities[left[done]] = here.prices[done], here.quantities[done]
        found.surplus[left[done]], found.converged[left[done]] = here.surplus[done], True
        return ~done

    with np.errstate(all="ignore"):
        if game.rough:
            if not (left := np.flatnonzero(unsolved(game, _search(game, game.at(start))))).size:
                return found
            game = replace(game.take(left), rough=False)
        here = game.at(start[left])
        # Prices that meet the conditions from the outset are the answer, or there is none: the search has no direction.
        may_retry = here.residual >= game.tolerance
        for attempt in range(ATTEMPTS):
            here = _search(game, _glide(game, here) if attempt else here)
            if not (again := np.flatnonzero(unsolved(game, here) & may_retry)).size:
                break
            game, here, left, may_retry = game.take(again), some_markets(here, again), left[again], may_retry[again]
    return found


def _search(game: Game, here: Position) -> Position:
    """Where each market stands once it is solved, stuck, or out of rounds."""
    (count, width), (rounds, memory) = (
        here.prices.shape,
        (ROUGH_ROUNDS, ROUGH_MEMORY) if game.rough else (ROUNDS, MEMORY),
    )
    last = replace(here, **{field.name: getattr(here, field.name).copy() for field in fields(here)})
    scale, (moves, changes) = np.where(game.free, here.sensitivity, 1), np.zeros((2, count, memory, width))
    search = _Search(np.arange(count), scale, _pull(here, scale), moves, changes, np.full(count, 4.0))
    for turn in range(rounds + 1):
        going = (here.residual >= game.tolerance) & (search.radius > 1e-14) & (turn < rounds)
        if not going.all():
            for field in fields(here):
                getattr(last, field.name)[search.market[~going]] = getattr(here, field.name)[~going]
            if not (rest := np.flatnonzero(going)).size:
                break
            # Taking some markets copies their demand, so a few solved ones ride along and are recorded again.
            if 3 * len(rest) < 2 * len(going):
                game, here, search, going = (
                    game.take(rest),
                    some_markets(here, rest),
                    some_markets(search, rest),
                    going[rest],
                )
        here, search = _advance(game, here, search, turn, going)
    return last


def _glide(game: Game, here: Position) -> Position:
    """Follow the pull with momentum, whatever the residual does.

    Where profit is not concave, the search can stop at a saddle, or where the conditions almost hold. This moves past.
    """
    scale, velocity = np.where(game.free, here.sensitivity, 1), np.zeros(here.prices.shape)
    pull, damping = _pull(here, scale), np.full((len(scale), 1), 0.3)
    for _ in range(ROUNDS):
        velocity = 0.95 * velocity * (np.sum(velocity * pull, axis=1, keepdims=True) > 0) + damping * pull
        velocity /= np.maximum(1, np.abs(velocity).max(axis=1, keepdims=True))
        there = game.at(here.prices + velocity / scale, here.start)
        defined = np.isfinite(there.residual)
        here, before, velocity = _either(defined, there, here), pull, velocity * defined[:, None]
        pull = _pull(here, scale)
        steady = defined[:, None] & (np.sum(pull * before, axis=1, keepdims=True) > 0)
        damping = np.where(steady, np.minimum(1, 1.05 * damping), damping / 2)
    return here


def _advance(game: Game, here: Position, search: _Search, turn: int, going: Mask) -> tuple[Position, _Search]:
    move, slot = _accelerated(search, turn) if turn else search.pull.copy(), turn % search.moves.shape[1]
    move *= np.minimum(1, search.radius / np.abs(move).max(axis=1))[:, None]
    there = game.at(here.prices + move / search.scale, here.start)
    pull, length = _pull(there, search.scale), np.abs(move).max(axis=1)
    defined = np.isfinite(there.residual)
    growth = np.linalg.norm(pull, axis=1) / np.linalg.norm(search.pull, axis=1)
    overshot = np.sum(pull * move, axis=1) < 0
    accepted = going & defined & (growth < np.where(overshot, 1, 2))
    # A rejected step still shows how the pull responds, so it joins the history.
    search.moves[:, slot] = np.where(defined[:, None], move, 0)
    search.changes[:, slot] = np.where(defined[:, None], pull - search.pull, 0)
    search = replace(
        search,
        pull=np.where(accepted[:, None], pull, search.pull),
        radius=np.where(accepted, np.maximum(search.radius, 2 * length), np.where(going, length / 2, 0)),
    )
    return _either(accepted, there, here), search


def _either(first: Mask, one: Position, other: Position) -> Position:
    """`one` in the markets where `first` holds, and `other` in the rest."""
    if first.all():
        return one
    pairs = ((getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    return Position(*(np.where(first.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


def _pull(position: Position, scale: Floats) -> Floats:
    """The step in utility, shortened: markups grow exponentially as a firm's share nears one."""
    return np.arcsinh(position.step * scale)


def _accelerated(search: _Search, known: int) -> Floats:
    """Anderson's step. Where it runs against the pull, the history misleads: forget it and take the plain step."""
    moves, changes, pull = search.moves[:, :known], search.changes[:, :known], search.pull
    gram = changes @ changes.mT
    lengths = np.sqrt(diagonal_of(gram))
    lengths[lengths == 0] = 1
    gram /= lengths[:, :, None] * lengths[:, None, :]
    # Old, long moves are penalised, because they say little about the neighbourhood of the current point.
    distance = np.einsum("mkj,mkj->mk", moves, moves) / np.einsum("mj,mj->m", pull, pull)[:, None]
    diagonal_of(gram)[:] += 1e-10 + 1e-6 * np.minimum(distance, 1e12)
    weights = (solve_each(gram, (changes @ pull[:, :, None])[:, :, 0] / lengths) / lengths)[:, None, :]
    move = pull - (weights @ moves + weights @ changes)[:, 0]
    misled = ~(np.sum(move * search.pull, axis=1) > 0)
    search.moves[misled] = search.changes[misled] = 0
    return np.where(misled[:, None], search.pull, move)
