"""How often 95% intervals cover the truth, for the price coefficient and a merger's price effect."""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd

import bundlereg as br

FORMULA = "share ~ price + x | w + nest_sums(x, w)"
TRUTH = {"Intercept": -0.5, "price": -1.2, "x": 0.8, "mu[a]": 0.3, "mu[b]": 0.2}
MERGER = {"merge": [0, 1], "markets": list(range(5))}
EFFECT = ("price", "merging firms")


def trial(seed: int) -> dict[str, bool]:
    warnings.simplefilter("ignore", br.BundleRegWarning)
    rng, n = np.random.default_rng(seed), 1000
    data = pd.DataFrame({"market": np.arange(n) // 10, "firm": np.arange(n) % 4, "x": rng.normal(size=n)})
    data = data.assign(
        a=rng.integers(0, 3, n), b=rng.integers(0, 2, n), w=rng.uniform(size=n), xi=rng.normal(0, 0.3, n)
    )
    data = br.GNE.simulate(FORMULA, data, params=TRUTH, xi="xi", cost=1 + data.w + 0.5 * data.xi, nests=["a", "b"])
    model = br.GNE(FORMULA, data, nests=["a", "b"])
    res, true_effect = model.fit(), model.fit(None, fixed=TRUTH).counterfactual(**MERGER).effects.percent[EFFECT]
    effect = res.counterfactual(**MERGER, reps=200, seed=seed).effects.loc[EFFECT]
    intervals = {
        "price, robust": (res.conf_int().loc["price"], TRUTH["price"]),
        "price, market bootstrap": (model.fit("bootstrap", seed=seed).conf_int().loc["price"], TRUTH["price"]),
        "merger's price effect, parametric bootstrap": (effect[["percent_lower", "percent_upper"]], true_effect),
    }
    return {name: ends.iloc[0] <= truth <= ends.iloc[1] for name, (ends, truth) in intervals.items()}


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    covered = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(trial)(seed) for seed in range(trials)))
    print(f"Coverage in {trials} samples of 100 markets (target: 92% to 98%)")
    print(covered.mean().map("{:.1%}".format).to_string())
