"""One formula with a bootstrap on five models: the price coefficient's bias, and how often its interval covers.

Usage: python -m studies.one_line [CLASS ...] [--samples N]
"""

import argparse
import sys
import time
import warnings

import numpy as np
import pandas as pd

import bundlereg as br
from tests.designs.one_line import FORMULA, NAMES

REPS = 50


def trial(name: str, seed: int) -> dict[str, float]:
    """Errors are in percent of the true coefficient, so a negative one is towards zero. A refusal covers nothing."""
    sim = br.datasets.simulated(name, seed)
    truth = sim.params["price"]
    try:
        res = getattr(br, name)(FORMULA, sim.data, **sim.arguments).fit("bootstrap", reps=REPS, seed=seed)
    except br.BundleRegError as error:
        print(f"{name}, seed {seed}: {error}", file=sys.stderr)
        return {"error": np.nan, "standard error": np.nan, "covered": 0.0}
    lower, upper = res.conf_int().loc["price"]
    return {
        "error": 100 * (res.params["price"] / truth - 1),
        "standard error": 100 * res.bse["price"] / abs(truth),
        "covered": 100.0 * (lower <= truth <= upper),
    }


def report(name: str, samples: int) -> str:
    began = time.process_time()
    found = pd.DataFrame([trial(name, seed) for seed in range(samples)])
    error, covered = found.error, found.covered
    return (
        f"{name:16} bias {error.mean():+.2f}% ({error.sem():.2f})  coverage {covered.mean():.0f}% "
        f"({covered.sem():.1f})  spread {error.std():.2f}%  mean standard error {found['standard error'].mean():.2f}%  "
        f"refused {error.isna().sum()}  {time.process_time() - began:.0f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="CLASS")
    parser.add_argument("--samples", type=int, default=100)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", br.BundleRegWarning)
    print(f"{asked.samples} samples, {REPS} draws each; simulation errors in brackets")
    print("Targets: a bias under 2%, and coverage of 90% or more")
    for name in asked.names:
        print(report(name, asked.samples), flush=True)
