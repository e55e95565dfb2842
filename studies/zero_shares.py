"""Tables 3 and 5 of Gandhi, Lu and Shi (2023): the bound estimator beside dropping zeros and Laplace's shares.

Run as a script, it prints the bias and standard deviation of each, with the printed figures for the bounds.
"""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd

import bundlereg as br

TASTES = {"random": "x", "integration": "hermite", "draws": 15}
#: (table, intercept, markets): the bound estimator's bias and standard deviation as printed, for sigma and then for x.
PRINTED = {
    (3, -9, 25): (0.0422, 0.0477, -0.0432, 0.0352),
    (3, -9, 100): (0.0002, 0.0311, -0.0065, 0.0234),
    (3, -10, 100): (-0.0154, 0.0297, 0.0073, 0.0297),
    (3, -12, 100): (-0.0219, 0.0282, 0.0176, 0.0391),
    (3, -13, 100): (-0.0215, 0.0311, 0.0169, 0.0475),
    (5, -13, 100): (0, 0, -0.0014, 0.0123),
    (5, -14, 100): (0, 0, -0.0016, 0.0126),
    (5, -15, 100): (0, 0, -0.0014, 0.0126),
}


def simulate(table: int, intercept: float, markets: int, seed: int) -> pd.DataFrame:
    rng, n = np.random.default_rng(seed), 50 * markets
    data = pd.DataFrame({"market": np.arange(n) // 50, "n": 10_000})
    if table == 3:
        data = data.assign(x=(np.arange(n) % 50 + 1) / 10 + rng.normal(size=n), xi=rng.normal(0, 0.1, n))
    else:
        data["x"] = rng.choice([1.0, 12.0, 15.0], n, p=[0.99, 0.005, 0.005])
        data["xi"] = rng.normal(0, np.where(data.x == 1, 2, 0.1))
    truth = {"Intercept": intercept, "x": 1.0, "sigma[x]": 0.5}
    return br.BLP.simulate("share ~ x", data, params=truth, xi="xi", size="n", seed=seed, **TASTES)


def trial(table: int, intercept: float, markets: int, seed: int, compare: bool = True) -> dict[tuple[str, str], float]:
    """Each estimator's errors, and the share of zeros."""
    warnings.simplefilter("ignore", br.BundleRegWarning)
    data, fixed = simulate(table, intercept, markets, seed), {"sigma[x]": 0.5} if table == 5 else {}
    fits = {"bounds": br.ZeroShareBounds("share ~ x", data, size="n", r_max=50, **TASTES).fit(None, fixed=fixed)}
    for zeros in ("drop", "laplace") if compare else ():
        fits[zeros] = br.BLP("share ~ x | I(x^2) + I(x^3)", data, size="n", zeros=zeros, **TASTES).fit(
            None, fixed=fixed
        )
    errors = {(name, "sigma"): abs(res.params["sigma[x]"]) - 0.5 for name, res in fits.items()}
    return (
        errors
        | {(name, "x"): res.params["x"] - 1 for name, res in fits.items()}
        | {("zeros", ""): (data.share == 0).mean()}
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for design, printed in PRINTED.items():
        found = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(trial)(*design, seed) for seed in range(count)))
        print(f"Table {design[0]}, intercept {design[1]}, {design[2]} markets, {found['zeros', ''].mean():.2%} zeros")
        print("  {:8} sigma {:+.4f} ({:.4f})  x {:+.4f} ({:.4f})".format("printed", *printed))
        for name in ("bounds", "drop", "laplace"):
            figures = found[[(name, "sigma"), (name, "x")]].agg(["mean", "std"]).T.to_numpy().ravel()
            print("  {:8} sigma {:+.4f} ({:.4f})  x {:+.4f} ({:.4f})".format(name, *figures), flush=True)
