"""A policy played again at other parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.economy.economy import Economy
from bundlereg.errors import ConvergenceError, counted
from bundlereg.families.drawn import Drawn
from bundlereg.notes import Notes
from bundlereg.parallel import SERIAL
from bundlereg.policy import effects
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome, play


@dataclass(frozen=True)
class Replay:
    """Gives the changes at a draw, over the markets solved and the `measures` shown at the `estimate`."""

    economy: Economy
    policy: Policy
    estimate: Outcome
    measures: list[tuple[str, str]]

    def outcome(self, drawn: Drawn) -> Outcome:
        outcome = play(self.economy.at(drawn), self.policy, SERIAL, Notes.quiet(), self.estimate)
        if lost := (self.estimate.converged & ~outcome.converged).sum():
            raise ConvergenceError(f"No equilibrium was found in {counted(lost, 'market')}.")
        return replace(outcome, converged=self.estimate.converged)

    def headline(self, outcome: Outcome) -> dict[str, Floats]:
        rows = effects.figures(outcome, self.policy)
        table = np.array([rows.get(measure, [np.nan] * 4) for measure in self.measures])
        return {"change": table[:, 2], "percent": table[:, 3]}

    def __call__(
        self, draw: Callable[[np.random.Generator], Drawn], generator: np.random.Generator
    ) -> dict[str, Floats]:
        policy = self.policy
        solved = self.estimate.converged
        outcome = self.outcome(draw(generator))
        before = outcome.before
        after = outcome.after
        new, old = policy.scope.lines(before.table)
        change = after.price[after.system.goods.of_row[new]] - before.price[before.system.goods.of_row[old]]
        surplus = [side.by_market(len(solved))["consumer_surplus"] for side in (before, after)]
        groups = effects.by_submarket(outcome, policy)[1]
        return self.headline(outcome) | {
            "firm_percent": effects.price_changes_by_firm(outcome, policy).to_numpy(),
            "price_change": np.where((new >= 0) & (old >= 0) & solved[before.table.markets.codes[old]], change, np.nan),
            "consumer_surplus_change": np.where(solved, surplus[1] - surplus[0], np.nan)[policy.scope.markets],
            "compensating_variation": groups["compensating_variation"],
            "expenditure_change": groups["expenditure_new"] - groups["expenditure"],
            "profit_change": groups["profit_new"] - groups["profit"],
            "quantity": after.quantity[policy.scope.chosen],
            "quantity_before": before.quantity[old[old >= 0]],
        }
