"""A policy played again at other parameters."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.economy.economy import Economy
from bundlereg.errors import ConvergenceError, counted
from bundlereg.families.drawn import Drawn
from bundlereg.notes import Notes
from bundlereg.parallel import SERIAL
from bundlereg.policy import effects, lines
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
        """The outcome at a draw. The draw fails unless it solves every market that the estimate did."""
        outcome = play(self.economy.at(drawn), self.policy, SERIAL, Notes.quiet(), estimate=self.estimate)
        lost = (self.estimate.converged & ~outcome.converged).sum()
        if lost:
            raise ConvergenceError(f"No equilibrium was found in {counted(lost, 'market')}.")
        return replace(outcome, converged=self.estimate.converged)

    def headline(self, outcome: Outcome) -> dict[str, Floats]:
        """The change in each measure, and its percentage."""
        figures = effects.figures(outcome, self.policy)
        missing = [np.nan] * len(effects.COLUMNS)
        table = np.array([figures.get(measure, missing) for measure in self.measures])
        return {name: table[:, effects.COLUMNS.index(name)] for name in ("change", "percent")}

    def __call__(self, drawn: Drawn) -> dict[str, Floats]:
        """Every figure that gets an interval, and what is needed to break them down."""
        policy = self.policy
        outcome = self.outcome(drawn)
        _, groups = effects.by_submarket(outcome, policy)
        return {
            **self.headline(outcome),
            **lines.by_line(outcome, policy),
            **lines.by_market(outcome, policy),
            "firm_percent": effects.price_changes_by_firm(outcome, policy).to_numpy(),
            "compensating_variation": groups["compensating_variation"],
            "expenditure_change": groups["expenditure_new"] - groups["expenditure"],
            "profit_change": groups["profit_new"] - groups["profit"],
        }
