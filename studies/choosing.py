"""How often each criterion chooses the true model: in the Rivers-Vuong test, and for FIL's degree.

Usage: python studies/choosing.py [--samples N] [--reps N] [--parts test degree]
"""

import argparse
import warnings

import pandas as pd

import bundlereg as br
from tests.cases import LINEAR, products
from tests.designs import rival_nests


def verdicts(design: str, seed: int, reps: int) -> pd.Series:
    formula, truth, *rivals = rival_nests.DESIGNS[design]
    data = rival_nests.sample(seed, truth)
    fits = [br.NestedLogit(formula, data, nests=nests).fit(None) for nests in rivals]
    return br.rivers_vuong(*fits, criterion="moments", reps=reps, progress=False).criteria["favoured"].str[:3]


def tests(samples: int, reps: int) -> pd.DataFrame:
    """By design and criterion, the percentage of samples that favour each fit."""
    rows = {}
    for design in rival_nests.DESIGNS:
        found = pd.DataFrame([verdicts(design, seed, reps) for seed in range(samples)])
        for criterion in found:
            rows[design, criterion] = {fit: 100 * (found[criterion] == fit).mean() for fit in ("(1)", "(2)")}
    return pd.DataFrame(rows).T


def choices(seed: int) -> dict[str, float]:
    """The degree that cross-validation picks where the truth is 1, and price's coefficient, whose truth is -1.2."""
    formula = "share ~ price + x | cost_sums(w)"
    truth = LINEAR | {"gamma[0]": 0.01, "gamma[1]": 0.07}
    rows = products(seed=seed, noise=0.4)
    data = br.FIL.simulate(formula, rows, params=truth, xi="xi", cost="cost", proximity="sugar", degree=1)
    by_moments = br.FIL(formula, data, proximity="sugar", degree="cv")
    return {
        "degree": by_moments.degree,
        "price at that degree": by_moments.fit(None).params["price"],
        "price at the true degree": br.FIL(formula, data, proximity="sugar", degree=1).fit(None).params["price"],
        "price by least squares": br.FIL("share ~ price + x", data, proximity="sugar", degree=1).fit().params["price"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--reps", type=int, default=20, help="draws for the RMSE; the moments need none")
    parser.add_argument("--parts", nargs="+", choices=["test", "degree"], default=["test", "degree"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", br.BundleRegWarning)
    if "test" in given.parts:
        print(tests(given.samples, given.reps).round(1).to_string())
    if "degree" in given.parts:
        found = pd.DataFrame([choices(seed) for seed in range(given.samples)])
        print(found.agg(["mean", "median", "sem"]).T.round(3).to_string())
        print(found.degree.value_counts().sort_index().to_string())
