"""Whether the bounds hold for bundle demand, and how near `ZeroShareBounds` then comes to the truth.

Run `python -m studies.bundle_bounds [samples]`.
"""

import sys
import warnings

import pandas as pd

import bundlereg as br
from tests.designs.bundle_bounds import KINDS, bounds, sample


def trial(seed: int, kind: str) -> pd.Series:
    data, formula = sample(seed, kind), "share ~ x | other"
    fits = {
        "bounds": br.ZeroShareBounds(formula, data, size="n", **KINDS[kind]),
        "drop": br.BundleLogit(formula, data, zeros="drop", **KINDS[kind]),
    }
    found = {name: model.fit(None).params for name, model in fits.items()}
    gaps = bounds(data, kind).groupby(pd.cut(data.x, [-2, -1.5, -1, -0.5, 0, 2, 3]), observed=True).mean()
    return pd.concat(found | {"share": pd.Series({"zero": (data.share == 0).mean()}), **dict(gaps.items())})


if __name__ == "__main__":
    warnings.simplefilter("ignore", br.BundleRegWarning)
    for kind in KINDS:
        table = pd.DataFrame([trial(seed, kind) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 50)])
        print(kind, table.agg(["mean", "sem"]).T.round(3).to_string(), sep="\n")
