"""A ban on quantity discounts and a merger after `PONL(zeros="counts")`: their bias, and their intervals' coverage.

Run `python -m studies.basket_intervals [--samples N] [--first SEED] [--only TEXT] [--no-intervals]`.
"""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bundlereg as br
from bundlereg.economy.economy import Economy
from bundlereg.notes import Notes
from bundlereg.parallel import SERIAL
from bundlereg.policy import change, effects
from bundlereg.policy.arguments import Arguments
from bundlereg.policy.outcome import Outcome, play
from tests.designs import promotions, sparse_designs

#: With 39 draws a 95% interval runs from the least to the greatest, so it covers as soon as one has fallen on each side
#: of the truth. The rest need not be made.
REPS = 39
#: The markets in which the policies are solved. All markets serve to estimate.
SOLVED = [0]
ROLES = {"group": "home", "size": "trips"}
#: Each policy, and the line of its effects whose percentage is scored.
POLICIES = {
    "ban": (Arguments(pricing="linear", markets=SOLVED), ("quantity", "all")),
    "merger": (Arguments(merge=[0, 1], markets=SOLVED), ("price", "merging firms")),
}


@dataclass(frozen=True)
class Receipts:
    simulate: Callable[..., tuple[pd.DataFrame, ...]]
    truth: dict[str, float]
    markets: int


DESIGNS = {
    "like the paper's": Receipts(sparse_designs.receipts, sparse_designs.RECEIPTS_TRUTH, 100),
    "promotions": Receipts(promotions.receipts, promotions.TRUTH, 150),
}


class Played:
    """One policy at a fit's estimate, which can be played again at a draw."""

    def __init__(self, economy: Economy, name: str) -> None:
        arguments, self.line = POLICIES[name]
        self.policy = change.read(economy, arguments)
        self.estimate = play(economy, self.policy, SERIAL, Notes.quiet())

    def percent(self, outcome: Outcome | None = None) -> float:
        """It is NaN unless every market is solved."""
        outcome = outcome or self.estimate
        if not outcome.converged[SOLVED].all():
            return np.nan
        return effects.figures(outcome, self.policy)[self.line][effects.COLUMNS.index("percent")]

    def at(self, drawn: Economy) -> float:
        return self.percent(play(drawn, self.policy, SERIAL, Notes.quiet(), estimate=self.estimate))


def economy_of(res: br.Results) -> Economy:
    return Economy(res.internals.sample, res.internals.family, res.params)


def trial(design: Receipts, seed: int, reps: int) -> pd.DataFrame:
    """The truth is the effect at the exact shares and the true parameters."""
    exact, offered = design.simulate(seed, design.markets, sample=False, keep=len(SOLVED))
    true_economy = economy_of(br.PONL("share ~ price", exact, bundles=offered, **ROLES).fit(None, fixed=design.truth))
    truth = {name: Played(true_economy, name).percent() for name in POLICIES}

    data, bundles = design.simulate(seed, design.markets)
    res = br.PONL(sparse_designs.RECEIPTS, data, bundles=bundles, absorb="product", zeros="counts", **ROLES).fit()
    economy = economy_of(res)
    played = {name: Played(economy, name) for name in POLICIES}

    # These are the draws of `counterfactual(reps=reps, seed=seed)`. Both policies use each draw's inversion.
    draw = res.internals.draws("parametric")
    sides: dict[str, set[bool]] = {name: set() for name in POLICIES}
    for child in np.random.SeedSequence(seed).spawn(reps):
        undecided = [name for name in POLICIES if len(sides[name]) < 2]
        if not undecided:
            break
        drawn = economy.at(draw(np.random.default_rng(child)))
        for name in undecided:
            with contextlib.suppress(br.BundleRegError):
                percent = played[name].at(drawn)
                if np.isfinite(percent):
                    sides[name].add(percent > truth[name])
    return pd.DataFrame(
        {
            "truth": truth,
            "estimate": {name: played[name].percent() for name in POLICIES},
            "covers": {name: len(sides[name]) == 2 for name in POLICIES},
        }
    )


def report(title: str, trials: pd.DataFrame, reps: int) -> None:
    """A line of Markdown for each policy. A sample with no estimate counts as not covering."""
    for name, lines in trials.groupby(level=0):
        solved = lines.dropna()
        truth = solved.truth.mean()
        error = 100 * (solved.estimate - solved.truth) / truth
        coverage = 100 * solved.covers.sum() / len(lines) if reps else np.nan
        figures = f"{truth:.2f} | {error.mean():+.1f} ({error.sem():.1f}) | {coverage:g} | {len(lines) - len(solved)}"
        print(f"| {title.capitalize()} | {name} | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--only", default="")
    parser.add_argument("--no-intervals", action="store_true")
    given = parser.parse_args()
    reps = 0 if given.no_intervals else REPS
    warnings.simplefilter("ignore", br.BundleRegWarning)
    print("| design | policy | true effect, % | bias, % (its error) | coverage, % | unsolved |")
    for title, design in DESIGNS.items():
        if given.only in title:
            seeds = range(given.first, given.first + given.samples)
            report(title, pd.concat([trial(design, seed, reps) for seed in seeds]), reps)
            print(f"{time.process_time():.0f} s of one core so far", flush=True)


if __name__ == "__main__":
    main()
