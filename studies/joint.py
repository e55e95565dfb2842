"""What a cost equation or a micro moment adds to a fit of demand. Run `python -m studies.joint [samples]`."""

import sys
import warnings

import pandas as pd

import bundlereg as br
from studies.budget import line
from tests.designs.joint import DESIGNS, trial

if __name__ == "__main__":
    warnings.simplefilter("ignore", br.BundleRegWarning)
    for name, added in [*((name, "supply") for name in DESIGNS), ("BundleLogit", "micro")]:
        trials = pd.concat(trial(name, added, seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 400))
        for term, of in trials.groupby(level=0, sort=False):
            mean = of.mean()
            figures = f"{mean.truth:g}", f"{mean.estimate:.3f}", f"{100 * mean.covers:.1f}", f"{of.ratio.median():.2f}"
            line(f"`{name}`, `{added}=`", f"`{term}`", *figures, f"{100 * mean.warned:.1f}")
