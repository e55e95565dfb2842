"""Nash prices, for any demand system and any game.

Each round asks what margins would meet the first-order conditions if demand stayed as it is, and moves towards them.
Alone, that iteration can oscillate or diverge. So long steps are shortened, Anderson acceleration corrects the
direction from the last few rounds, and a step that makes matters much worse is taken back.
Where demand offers rough steps, a search with those comes first.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.iteration.anderson import Anderson
from bundlereg.supply.game import Game, Position, some_markets
from bundlereg.supply.second_order import is_maximum

ROUNDS = 120
ROUGH_ROUNDS = 40
ATTEMPTS = 3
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
    radius: Floats
    history: Anderson

    def take(self, markets: Ints) -> "_Search":
        return replace(some_markets(self, markets), history=self.history.take(markets))


def solve(game: Game, start: Floats) -> Equilibrium:
    """Search for an equilibrium from the `start` prices. Prices that are not free stay as they are there."""
    blank = [np.full(shape, np.nan) for shape in (start.shape, start.shape, len(start))]
    found = Equilibrium(blank[0], blank[1], blank[2], np.zeros(len(start), bool))
    left = np.arange(len(start))

    def unsolved(game: Game, here: Position) -> Mask:
        done = here.residual < game.tolerance
        if done.all():
            done = is_maximum(game, here)
        elif (flat := np.flatnonzero(done)).size:
            done[flat] = is_maximum(game.take(flat), some_markets(here, flat))
        found.prices[left[done]] = here.prices[done]
        found.quantities[left[done]] = here.quantities[done]
        found.surplus[left[done]] = here.surplus[done]
        found.converged[left[done]] = True
        return ~done

    with np.errstate(all="ignore"):
        if game.rough:
            if not (again := np.flatnonzero(unsolved(game, _search(game, game.at(start))))).size:
                return found
            game = game.take(again)
            left = left[again]
            game = replace(game, rough=False)
        here = game.at(start[left])
        # Prices that meet the conditions from the outset are the answer, or there is none: the search has no direction.
        may_retry = here.residual >= game.tolerance
        for attempt in range(ATTEMPTS):
            here = _search(game, _glide(game, here) if attempt else here)
            if not (again := np.flatnonzero(unsolved(game, here) & may_retry)).size:
                break
            game = game.take(again)
            here = some_markets(here, again)
            left = left[again]
            may_retry = may_retry[again]
    return found


def _search(game: Game, here: Position) -> Position:
    """Where each market stands once it is solved, stuck, or out of rounds."""
    (count, width) = here.prices.shape
    memory = ROUGH_MEMORY if game.rough else MEMORY
    rounds = ROUGH_ROUNDS if game.rough else ROUNDS
    names = [field.name for field in fields(here)]
    last = Position(*(np.empty(getattr(here, name).shape) for name in names))
    scale = np.where(game.free, here.sensitivity, 1)
    history = Anderson.empty(count, memory, width)
    search = _Search(np.arange(count), scale, _pull(game, here, scale), np.full(count, 4.0), history)
    for turn in range(rounds + 1):
        going = (here.residual >= game.tolerance) & (search.radius > 1e-14) & (turn < rounds)
        # Taking some markets copies their demand, so a few that have stopped ride along where they stand.
        if 4 * going.sum() < 3 * len(going):
            rest = np.flatnonzero(going)
            stopped = np.flatnonzero(~going)
            for name in names:
                getattr(last, name)[search.market[stopped]] = getattr(here, name)[stopped]
            if not rest.size:
                break
            game = game.take(rest)
            here = some_markets(here, rest)
            search = search.take(rest)
            going = going[rest]
        here, search = _advance(game, here, search, turn, going)
    return last


def _glide(game: Game, here: Position) -> Position:
    """Follow the pull with momentum, whatever the residual does.

    Where profit is not concave, the search can stop at a saddle, or where the conditions almost hold. This moves past.
    """
    scale = np.where(game.free, here.sensitivity, 1)
    velocity = np.zeros(here.prices.shape)
    pull = _pull(game, here, scale)
    damping = np.full((len(scale), 1), 0.3)
    for _ in range(ROUNDS):
        velocity = 0.95 * velocity * (np.sum(velocity * pull, axis=1, keepdims=True) > 0) + damping * pull
        velocity /= np.maximum(1, np.abs(velocity).max(axis=1, keepdims=True))
        there = game.at(here.prices + velocity / scale, here.start)
        defined = np.isfinite(there.residual)
        here = _either(defined, there, here)
        before = pull
        velocity = velocity * defined[:, None]
        pull = _pull(game, here, scale)
        steady = defined[:, None] & (np.sum(pull * before, axis=1, keepdims=True) > 0)
        damping = np.where(steady, np.minimum(1, 1.05 * damping), damping / 2)
    return here


def _advance(game: Game, here: Position, search: _Search, turn: int, going: Mask) -> tuple[Position, _Search]:
    move = search.history.step(search.pull)
    length = np.abs(move).max(axis=1)
    if not (length <= search.radius).all():
        move *= np.minimum(1, search.radius / length)[:, None]
        length = np.minimum(length, search.radius)
    prices = here.prices + move / search.scale
    there = game.at(prices, here.start)
    pull = _pull(game, there, search.scale)
    defined = np.isfinite(there.residual)
    growth = np.sqrt(np.vecdot(pull, pull) / np.vecdot(search.pull, search.pull))
    accepted = going & defined & (growth < np.where(np.vecdot(pull, move) < 0, 1, 2))
    # A rejected step still shows how the pull responds, so it joins the history.
    search.history.record(np.where(defined[:, None], move, 0), np.where(defined[:, None], pull - search.pull, 0))
    pull[~accepted] = search.pull[~accepted]
    radius = np.where(accepted, np.maximum(search.radius, 2 * length), np.where(going, length / 2, 0))
    return _either(accepted, there, here), _Search(search.market, search.scale, pull, radius, search.history)


def _either(first: Mask, one: Position, other: Position) -> Position:
    """`one` in the markets where `first` holds, and `other` in the rest."""
    if first.all():
        return one
    pairs = ((getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    return Position(*(np.where(first.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


def _pull(game: Game, position: Position, scale: Floats) -> Floats:
    """The step in utility, shortened: markups grow exponentially as a firm's share nears one."""
    return np.arcsinh(position.step * scale)
