"""FIL on the designs of Monardo (2021), and the coverage of its intervals when a true gamma is zero.

Run `python -m studies.flexible_logit [accuracy|coverage] [samples]`. `bundlereg/datasets/monardo.py` has the designs.
"""

import sys
import warnings
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd

import bundlereg as br
from bundlereg.datasets.monardo import COSTS, DESIGNS, SHOCKS, STRESS, SUMS, MonardoDesign, outcomes

FITS: dict[str, tuple[str, dict]] = {
    "w": (COSTS, {}),
    "w, substitutes": (COSTS, {"substitutes": True}),
    "w, cv": (COSTS, {"degree": "cv"}),
    "nest_sums": (SUMS, {}),
    "lasso": (COSTS, {"lasso": True}),
}
EFFECTS = ["own", "merger", "merging", "others"]


def accuracy(design: MonardoDesign, seed: int) -> pd.DataFrame | None:
    """The outcomes of the truth and of each fit, their errors in percent, and which fits were warned of."""
    warnings.simplefilter("ignore", br.BundleRegWarning)
    try:
        data = design.sample(seed)
    except br.ConvergenceError:
        return None
    rows = {"truth": outcomes(design.truth(data))}
    for name, (formula, options) in FITS.items():
        try:
            res = br.FIL(formula, data, proximity="x", **options).fit()
        except br.IdentificationError:
            rows[name] = pd.Series({"unsolved": 1.0})
            continue
        notes = " ".join(res.notes)
        remarks = {"warned": "at odds with how shares" in notes, "weak": "are weak" in notes}
        # Where demand slopes upward there is no merger to simulate.
        found = outcomes(res) if res.params["price"] < 0 else {"own": res.own_elasticities().mean(), "unsolved": 1}
        rows[name] = pd.Series({**found, **remarks}, dtype=float)
    table = pd.DataFrame(rows).T
    return table.join((100 * (table[EFFECTS] / table.loc["truth", EFFECTS] - 1)).add_suffix(" %"))


def report_accuracy(samples: int) -> None:
    every = {}
    for name, design in (DESIGNS | {"stress": STRESS}).items():
        found = joblib.Parallel(-1)(joblib.delayed(accuracy)(design, seed) for seed in range(samples))
        every[name] = pd.concat(found)
        fits, errors = every[name].groupby(level=0, sort=False), [f"{effect} %" for effect in EFFECTS]
        table = fits.mean().join(fits[errors].sem().add_suffix(" se")).join(fits["own %"].std().rename("own % sd"))
        table["with a merger"] = fits.merger.count()
        print(f"\nDesign {name}, {fits.size().iloc[0]} samples", table.round(3).to_string(), sep="\n", flush=True)
    others = pd.concat(every).query("ilevel_1 in ['nest_sums', 'lasso']")
    missed = (others[["own %", "merger %"]].abs() > 50).any(axis=1)
    for label, chosen in (("miss by over half", others[missed]), ("are of FIL's data", others.loc[["4(a)", "4(b)"]])):
        print(f"The cost moment warns of {chosen.warned.sum():.0f} of the {len(chosen)} other fits that {label}.")


def covered(seed: int, noise: float) -> pd.DataFrame:
    """Whether each kind of 95% interval holds the truth on design 4(a), with xi times `noise`."""
    warnings.simplefilter("ignore", br.BundleRegWarning)
    data, found = replace(DESIGNS["4(a)"], shocks=SHOCKS * np.outer([noise, 1], [noise, 1])).sample(seed), {}
    for name, degree in ((name, degree) for name in ("w", "nest_sums") for degree in (1, 4)):
        res = br.FIL(FITS[name][0], data, proximity="x", degree=degree).fit()
        truth = pd.Series({"price": -0.25} | {f"gamma[{k}]": 0.04 * k / degree for k in range(degree + 1)})
        kinds = {"boundary": res.conf_int(kind="boundary"), "normal": res.conf_int()}
        kinds["unconstrained"] = res.model.fit(constrained=False, steps=2).conf_int()
        found[name, degree] = pd.DataFrame(
            {
                kind: truth.between(ends[0][truth.index] - 1e-12, ends[1][truth.index] + 1e-12)
                for kind, ends in kinds.items()
            }
        ).assign(weak="are weak" in " ".join(res.notes))
    return pd.concat(found)


def report_coverage(samples: int) -> None:
    for noise in (1, 0.2):
        found = pd.concat(joblib.Parallel(-1)(joblib.delayed(covered)(seed, noise) for seed in range(samples)))
        ranges = found.groupby(level=[0, 1, 2]).mean().groupby(level=[0, 1]).agg(["min", "max"])
        print(
            f"\nDesign 4(a), xi times {noise}, {samples} samples: coverage",
            (100 * ranges).round().to_string(),
            sep="\n",
        )


if __name__ == "__main__":
    for part, report, default in (("accuracy", report_accuracy, 50), ("coverage", report_coverage, 150)):
        if sys.argv[1:2] in ([], [part]):
            report(int(sys.argv[2]) if len(sys.argv) > 2 else default)
