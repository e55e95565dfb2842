"""The fixed point in prices.

Each round finds the margins that would meet the first-order conditions if quantities and their derivatives stayed as
they are, and moves towards them:

    p <- p + step(p).

The step is zero exactly where the conditions hold. Under price competition it is that of Morrow and Skerlos (2011), or
that of the usual markup equation: see `games/bertrand.py`. Anderson's method corrects it from the last few rounds, and
`safeguards.py` shortens it or takes it back. All markets of a batch iterate side by side, each by itself.

Two things are zero at the solution. The `residual` of the fixed point is step(p), in utility and damped, and it guides
the search. A candidate's `largest_residual` is that of the conditions, max |F_j| / q_j, and it says when to stop.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.iteration.anderson import Anderson
from bundlereg.supply import safeguards
from bundlereg.supply.game import Game, PriceCandidate

#: The cap on the rounds of one search. It is merely ample.
MOST_ROUNDS = 120
#: The cap with diagonal steps. It is lower, because a search with full steps follows in the markets that are left.
MOST_DIAGONAL_ROUNDS = 40
#: The past steps that Anderson's method uses. A short memory is conventional.
MEMORY = 8
#: The same with diagonal steps, whose rounds are so cheap that the work on that memory counts.
DIAGONAL_MEMORY = 3
#: Dropping the markets that have stopped copies the demand of the others. So they stay in the batch, at their last
#: prices, until less than this fraction of it is still searching.
LEAST_SEARCHING = 0.75


def memory(diagonal_steps: bool) -> int:
    """How many past steps a search keeps for each good."""
    return DIAGONAL_MEMORY if diagonal_steps else MEMORY


@dataclass
class _PriceSearch:
    """The state of the iteration. Steps and residuals are in utility: changes in price times `scale`."""

    game: Game
    #: The last prices that were accepted.
    candidate: PriceCandidate
    scale: Floats
    residual: Floats
    #: By market, the most that the next step may move any price.
    radius: Floats
    anderson: Anderson

    @classmethod
    def starting_at(cls, game: Game, start: PriceCandidate) -> "_PriceSearch":
        markets, goods = start.prices.shape
        scale = safeguards.utility_scale(game, start)
        return cls(
            game=game,
            candidate=start,
            scale=scale,
            residual=safeguards.damped_residual(start, scale),
            radius=np.full(markets, safeguards.FIRST_RADIUS),
            anderson=Anderson.empty(markets, memory(game.diagonal_steps), goods),
        )

    def take(self, markets: Ints) -> "_PriceSearch":
        return _PriceSearch(
            game=self.game.take(markets),
            candidate=self.candidate.take(markets),
            scale=self.scale[markets],
            residual=self.residual[markets],
            radius=self.radius[markets],
            anderson=self.anderson.take(markets),
        )

    def is_searching(self) -> Mask:
        """The markets that are neither solved nor stuck."""
        unsolved = self.candidate.largest_residual >= self.game.tolerance
        return unsolved & (self.radius > safeguards.SMALLEST_RADIUS)

    def advance(self, searching: Mask) -> None:
        """One round: propose a step, evaluate the conditions at its end, and keep it where it is acceptable."""
        proposed = self.anderson.step(self.residual)
        step, length = safeguards.within_radius(proposed, self.radius)
        if self.game.limits is not None:
            step = self.game.limits.cut_off(step, self.candidate.prices, self.scale)

        trial_prices = self.candidate.prices + step / self.scale  # p + step(p), back in money
        trial = self.game.evaluate(trial_prices, nearby=self.candidate)
        trial_residual = safeguards.damped_residual(trial, self.scale)
        is_defined = np.isfinite(trial.largest_residual)
        accepted = searching & is_defined & safeguards.is_acceptable(step, self.residual, trial_residual)

        # A rejected step still shows how the residual responds, unless it led to where demand is not defined.
        residual_change = trial_residual - self.residual
        step[~is_defined] = 0
        residual_change[~is_defined] = 0
        self.anderson.record(step, residual_change)

        self.candidate = trial.where(accepted, otherwise=self.candidate)
        self.residual[accepted] = trial_residual[accepted]
        # A radius of zero holds a market that has stopped at its last prices.
        self.radius = np.where(searching, safeguards.next_radius(self.radius, length, accepted), 0)


def iterate(game: Game, start: PriceCandidate) -> PriceCandidate:
    """Each market's last candidate, once it is solved, stuck, or out of rounds."""
    most_rounds = MOST_DIAGONAL_ROUNDS if game.diagonal_steps else MOST_ROUNDS
    search = _PriceSearch.starting_at(game, start)
    markets = np.arange(len(start.prices))  # those that `search` still holds
    end = start.take(markets)
    for _ in range(most_rounds):
        searching = search.is_searching()
        if not searching.any():
            break
        if searching.mean() < LEAST_SEARCHING:
            stopped = np.flatnonzero(~searching)
            end.put(markets[stopped], search.candidate.take(stopped))
            remaining = np.flatnonzero(searching)
            search = search.take(remaining)
            markets = markets[remaining]
            searching = searching[remaining]
        search.advance(searching)
    end.put(markets, search.candidate)
    return end
