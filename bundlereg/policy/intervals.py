"""A policy played again at drawn parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import ConvergenceError, Notes, counted
from bundlereg.parallel import SERIAL
from bundlereg.policy import effects
from bundlereg.policy.change import Policy
from bundlereg.policy.economy import Economy
from bundlereg.policy.outcome import Outcome, play


@dataclass(frozen=True)
class Replay:
    """Maps a generator to the changes at a draw, over the markets `solved` and the `measures` of the estimate."""

    economy: Economy
    policy: Policy
    solved: Mask
    measures: pd.Index
    draw: Callable[[np.random.Generator], pd.Series]

    def __call__(self, generator: np.random.Generator) -> dict[str, Floats]:
        policy, solved = self.policy, self.solved
        outcome = play(self.economy.at(self.draw(generator)), policy, SERIAL, Notes())
        if lost := (solved & ~outcome.converged).sum():
            raise ConvergenceError(f"No equilibrium was found in {counted(lost, 'market')}.")
        before, after = outcome.before, outcome.after
        outcome = Outcome(before, after, solved)
        table = effects.effects(outcome, policy).reindex(self.measures)
        new, old = policy.lines(before.table)
        change = after.price[after.system.goods.of_row[new]] - before.price[before.system.goods.of_row[old]]
        surplus = [side.by_market(len(solved))["consumer_surplus"] for side in (before, after)]
        return {
            "change": table["change"].to_numpy(),
            "percent": table["percent"].to_numpy(),
            "firm_percent": effects.price_changes_by_firm(outcome, policy).to_numpy(),
            "price_change": np.where((new >= 0) & (old >= 0) & solved[before.table.markets.codes[old]], change, np.nan),
            "consumer_surplus_change": np.where(solved, surplus[1] - surplus[0], np.nan)[policy.markets],
        }
