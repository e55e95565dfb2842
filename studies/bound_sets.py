"""How often the bounds' confidence sets cover, how long they are, and which threshold for slack moments is sound.

Run `python -m studies.bound_sets [coverage | threshold] [--minutes M]`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import bundlereg as br
from bundlereg.inference.bound_sets import BoundSets
from bundlereg.inference.confidence import normal_intervals
from bundlereg.inference.draws import with_covariance
from bundlereg.notes import Notes
from studies import budget
from tests.designs.bound_sets import DESIGNS

THRESHOLDS = (1.0, 2.0, 3.0, 4.0)
#: The threshold is chosen on other samples than those whose coverage is reported.
OTHER_SEEDS = 10_000
NORMAL_DRAWS = 30


def sets_of(res: br.Results) -> BoundSets:
    return BoundSets.of(res.internals.estimator, res.internals.estimate, 0.05)


def coverage(name: str, seed: int) -> dict:
    design = DESIGNS[name]
    data = design.simulate(seed)
    res = design.bounds(data).fit(None, seed=seed)
    fit = res.internals
    # The bootstrap without the checks that follow it in `fit()`, which would take most of the study's time.
    few_draws = replace(fit.estimate, options=replace(fit.estimate.options, reps=NORMAL_DRAWS))
    errors = np.sqrt(np.diag(with_covariance(fit.estimator, few_draws)[0].covariance))
    intervals = {
        "set": sets_of(res).intervals(Notes.quiet(), list(design.truth)),
        "normal": normal_intervals(res.params, pd.Series(errors, res.params.index), 0.05),
    }
    found = {"zeros": (data.share == 0).mean()}
    for kind, ends in intervals.items():
        for term, truth in design.truth.items():
            found[f"{kind} {term} covers"] = ends[0][term] <= truth <= ends[1][term]
            found[f"{kind} {term} length"] = ends[1][term] - ends[0][term]
    return found


def threshold(name: str, r_max: int | None, seed: int) -> dict:
    """Whether the truth is accepted, with every parameter held at it. Where sales are large, all moments bind."""
    design = DESIGNS[name]
    model = design.bounds(design.simulate(OTHER_SEEDS + seed), r_max=r_max)
    accepted = sets_of(model.fit(None, fixed={"Intercept": -3.0} | design.truth, seed=seed)).accepted
    return {slack: replace(accepted, clearly_slack=slack).test(accepted.start).is_accepted for slack in THRESHOLDS}


if __name__ == "__main__":
    given = budget.arguments(["coverage", "threshold"])
    if given.table != "coverage":
        budget.line("design", "r_max", "samples", *THRESHOLDS)
        rows = [("large sales", None), ("large sales, 15 markets", None), ("large sales, 15 markets", 20)]
        for row, table in budget.samples(threshold, rows, 400, given.minutes):
            budget.line(*row, len(table), *(f"{100 * part:.1f}" for part in table.mean()))
    if given.table != "threshold":
        designs = [(name,) for name in DESIGNS if "15 markets" not in name]
        budget.line("design", "samples", "zeros", "term", "set", "length", "normal", "length", "empty")
        for (name,), table in budget.samples(coverage, designs, 200, given.minutes):
            for term in DESIGNS[name].truth:
                figures = []
                for kind in ("set", "normal"):
                    figures.append(f"{100 * table[f'{kind} {term} covers'].mean():.1f}")
                    figures.append(f"{np.nanmedian(table[f'{kind} {term} length']):.2f}")
                empty = table[f"set {term} length"].isna().sum()
                budget.line(name, len(table), f"{100 * table.zeros.mean():.0f}", term, *figures, empty)
