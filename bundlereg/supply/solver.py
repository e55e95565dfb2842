"""The price solver: a Nash equilibrium after a merger or any other change, for any demand system and any game.

A market is solved when its prices meet the first-order conditions (`games/`) and pass the second-order check
(`second_order.py`). Under floors and caps the conditions are those of `limits.py`. Each stage takes the markets that
the one before has left unsolved:

1. The fixed point (`fixed_point.py`) with the diagonal steps of Morrow and Skerlos (2011), if demand offers them.
2. The fixed point with full steps, from the same starting prices.
3. A move with momentum away from where that search ended (`momentum.py`), and the fixed point again. This is repeated.
"""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.supply import fixed_point
from bundlereg.supply.game import Game, PriceCandidate
from bundlereg.supply.momentum import move_with_momentum
from bundlereg.supply.second_order import is_maximum

#: The searches with full steps, of which all but the first follow a move with momentum. The cap bounds the work spent
#: on a market that has no equilibrium.
MOST_ATTEMPTS = 3


@dataclass(frozen=True)
class Equilibrium:
    """Prices and quantities by good, and consumer surplus by market. All are NaN where `converged` is false."""

    prices: Floats
    quantities: Floats
    surplus: Floats
    converged: Mask

    @classmethod
    def unsolved(cls, prices_shape: tuple[int, ...], markets: int) -> "Equilibrium":
        """The record before any market is solved."""
        return cls(
            prices=np.full(prices_shape, np.nan),
            quantities=np.full(prices_shape, np.nan),
            surplus=np.full(markets, np.nan),
            converged=np.zeros(markets, bool),
        )


def solve(game: Game, start: Floats) -> Equilibrium:
    """Search for an equilibrium from the `start` prices, by market and good. Prices that are not free stay there."""
    equilibrium = Equilibrium.unsolved(start.shape, len(start))
    markets = np.arange(len(start))  # those still unsolved, which are the ones that `game` holds
    with np.errstate(all="ignore"):  # a market that fails is NaN
        if game.diagonal_steps:
            candidate = fixed_point.iterate(game, game.evaluate(start))
            solved = _is_equilibrium(game, candidate)
            _record(equilibrium, markets, candidate, solved)
            if solved.all():
                return equilibrium
            markets = np.flatnonzero(~solved)
            game = replace(game.take(markets), diagonal_steps=False)

        candidate = game.evaluate(start[markets])
        # Prices that meet the conditions from the outset are the answer, or there is none: the search has no direction.
        # Nor is a market tried again if demand is not defined at its start, where the residual is NaN.
        may_retry = candidate.largest_residual >= game.tolerance
        for attempt in range(MOST_ATTEMPTS):
            if attempt > 0:
                candidate = move_with_momentum(game, candidate)
            candidate = fixed_point.iterate(game, candidate)
            solved = _is_equilibrium(game, candidate)
            _record(equilibrium, markets, candidate, solved)

            retried = np.flatnonzero(~solved & may_retry)
            if not retried.size:
                break
            game = game.take(retried)
            candidate = candidate.take(retried)
            markets = markets[retried]
            may_retry = may_retry[retried]
    return equilibrium


def _is_equilibrium(game: Game, candidate: PriceCandidate) -> Mask:
    meets_first_order = candidate.largest_residual < game.tolerance
    return is_maximum(game.holding_limited(candidate), candidate, among=meets_first_order)


def _record(equilibrium: Equilibrium, markets: Ints, candidate: PriceCandidate, solved: Mask) -> None:
    """Enter the `solved` lines of the candidate. `markets` gives each line's place in the equilibrium."""
    places = markets[solved]
    equilibrium.prices[places] = candidate.prices[solved]
    equilibrium.quantities[places] = candidate.quantities[solved]
    equilibrium.surplus[places] = candidate.surplus[solved]
    equilibrium.converged[places] = True
