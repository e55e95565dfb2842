"""Which method for zeros is right where, and whether a fit says so when it is not.

Run `python -m studies.sparse_sales [DESIGN ...] [--samples N] [--jobs N]`. A method passes on a design if its bias is
under 3% and its 95% intervals cover 90%, or else if it warns in 90% of fits.
"""

import argparse
import warnings
from collections import Counter

import joblib
import numpy as np
import pandas as pd

import bundlereg as br
from studies.budget import line
from tests.designs.zero_methods import DESIGNS, SparseDesign

#: The default 200 would change an error by about a tenth, and take four times as long.
DRAWS = 50


def fit(design: SparseDesign, method: str, data: pd.DataFrame, seed: int) -> br.Results:
    if method == "counts":
        return design.counts(data).fit(**{"cluster": "market"} | design.fit)
    return design.bounds(data, jackknife=method == "jackknife").fit(reps=DRAWS, seed=seed, **design.fit)


def trial(name: str, seed: int) -> list[dict]:
    design = DESIGNS[name]
    data = design.simulate(seed)
    methods = ["bounds", "jackknife", "counts"] if "nests" in design.model else ["bounds", "counts"]
    rows = []
    for method in methods:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = fit(design, method, data, seed)
        codes = {found.message.code for found in caught if isinstance(found.message, br.BundleRegWarning)}
        ends = res.conf_int()
        for parameter, truth in design.truth.items():
            rows.append(
                {
                    "method": method,
                    "parameter": parameter,
                    "zeros": (data.share == 0).mean(),
                    "bias": res.params[parameter] / truth - 1,
                    "covered": ends[0][parameter] <= truth <= ends[1][parameter],
                    "codes": codes,
                }
            )
    return rows


def report(name: str, samples: int, jobs: int) -> None:
    trials = joblib.Parallel(jobs)(joblib.delayed(trial)(name, seed) for seed in range(samples))
    table = pd.DataFrame([row for rows in trials for row in rows])
    for (method, parameter), rows in table.groupby(["method", "parameter"], sort=False):
        codes = Counter(code for found in rows.codes for code in found)
        line(
            name,
            f"{100 * rows.zeros.mean():.0f}",
            method,
            parameter,
            f"{100 * rows.bias.mean():+.1f} ({100 * rows.bias.sem():.1f})",
            f"{100 * rows.covered.mean():.1f}",
            f"{100 * np.mean([bool(found) for found in rows.codes]):.1f}",
            ", ".join(f"`{code}` {100 * count / len(rows):.0f}" for code, count in codes.most_common()),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DESIGNS), metavar="DESIGN")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    asked = parser.parse_args()
    line("design", "zeros, %", "method", "parameter", "bias, %", "coverage, %", "warned, %", "warnings, %")
    for name in asked.names:
        report(name, asked.samples, asked.jobs)
