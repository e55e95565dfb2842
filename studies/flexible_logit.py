"""Monardo's (2021) designs 1(a) and 4(a), and the coverage of FIL's intervals when a true gamma is zero.

The covariance of equation 31 is not positive semi-definite as printed, so the two shocks have a correlation of 0.5.
"""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd

import bundlereg as br

FORMULA = "share ~ price + x | w + nest_sums(x, w)"
RANDOM = {"Intercept": 3.0, "price": -1.0, "x": 3.0, "sigma[x]": 6.0}
LINEAR = {"Intercept": 0.25, "price": -0.25, "x": 0.25, "gamma[0]": 0.0, "gamma[1]": 0.04}
TASTES = {"random": "x", "integration": "hermite", "draws": 21}


def products(seed: int, markets: int = 100, size: int = 25) -> pd.DataFrame:
    rng, n = np.random.default_rng(seed), markets * size
    xi, omega = rng.multivariate_normal([0, 0], 0.15**2 * np.array([[1, 0.5], [0.5, 1]]), n).T
    data = pd.DataFrame(
        {"market": np.arange(n) // size, "firm": np.arange(n) % 5, "x": rng.random(n), "w": rng.random(n)}
    )
    return data.assign(xi=xi, cost=2 + data.x + data.w + omega)


def design_1a(seed: int) -> pd.DataFrame:
    return br.BLP.simulate("share ~ price + x", products(seed), params=RANDOM, xi="xi", cost="cost", **TASTES)


def design_4a(seed: int, noise: float = 1) -> pd.DataFrame:
    """The instruments are weak as the paper has it, and strong with a fifth of the `noise` in xi."""
    rows = products(seed).eval("xi = xi * @noise")
    return br.FIL.simulate(FORMULA, rows, params=LINEAR, xi="xi", cost="cost", proximity="x", degree=1)


def elasticity_errors(seed: int) -> dict[str, float]:
    """Each model's mean own elasticity on design 1(a), relative to the truth."""
    warnings.simplefilter("ignore", br.BundleRegWarning)
    data = design_1a(seed)
    truth = br.BLP("share ~ price + x", data, **TASTES).fit(None, fixed=RANDOM).own_elasticities().mean()
    fits = {
        "FIL": br.FIL(FORMULA, data, proximity="x"),
        "FIL, lasso": br.FIL("share ~ price + x | w", data, proximity="x", lasso=True),
        "FIL, cross-validated": br.FIL(FORMULA, data, proximity="x", degree="cv"),
        "Logit": br.Logit("share ~ price + x | w + differentiation(x)", data),
    }
    return {name: model.fit().own_elasticities().mean() / truth - 1 for name, model in fits.items()}


def covered(seed: int, degree: int, noise: float) -> pd.DataFrame:
    """Whether each kind of 95% interval holds the truth on design 4(a), where gamma[0] is zero."""
    warnings.simplefilter("ignore", br.BundleRegWarning)
    res = br.FIL(FORMULA, design_4a(seed, noise), proximity="x", degree=degree).fit()
    truth = pd.Series({"price": -0.25} | {f"gamma[{k}]": 0.04 * k / degree for k in range(degree + 1)})
    # Subsampling: a quarter of the markets without replacement, with the finite-sample rate.
    rng, refit = np.random.default_rng(seed), res.model.resampler(res.model.fit(steps=1).internals.estimate)
    centre = refit(np.ones(100, int))[0]
    roots = pd.DataFrame([refit(rng.permutation(100) // 75)[0] - centre for _ in range(200)]) * np.sqrt(25 / 75)
    subsampled = pd.DataFrame({0: centre - roots.quantile(0.975), 1: centre - roots.quantile(0.025)})
    kinds = {"normal": res.conf_int(), "subsampling": subsampled, "boundary": res.conf_int(kind="boundary")}
    kinds["unconstrained"] = res.model.fit(constrained=False, steps=2).conf_int()
    return pd.DataFrame(
        {
            kind: truth.between(ends[0][truth.index] - 1e-12, ends[1][truth.index] + 1e-12)
            for kind, ends in kinds.items()
        }
    )


if __name__ == "__main__":
    count, run = int(sys.argv[1]) if len(sys.argv) > 1 else 150, joblib.Parallel(-1)
    errors = pd.DataFrame(run(joblib.delayed(elasticity_errors)(seed) for seed in range(50)))
    print(
        "Design 1(a), 50 samples: error of the mean own elasticity",
        errors.agg(["mean", "sem"]).T.map("{:+.1%}".format),
        sep="\n",
    )
    for degree, noise in ((1, 1), (1, 0.2), (4, 1), (4, 0.2)):
        found = pd.concat(run(joblib.delayed(covered)(seed, degree, noise) for seed in range(count)))
        print(
            f"Design 4(a), degree {degree}, noise {noise}, {count} samples: coverage",
            found.groupby(level=0).mean().map("{:.1%}".format),
            sep="\n",
            flush=True,
        )
