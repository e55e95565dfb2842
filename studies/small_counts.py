"""Count moments on sparse data: PONL on receipts shaped like Iaria and Wang's (2022), and the logit with effects.

Run `python -m studies.small_counts [samples]`.
"""

import sys
import warnings

import joblib
import pandas as pd

import bundlereg as br
from tests.designs import sparse_designs as designs

MARKETS, BANNED = 1197, list(range(15))
RECEIPTS = {"group": "home", "size": "trips"}
#: Markets, consumers, the spread of products' qualities, the effects, and the nesting parameter.
LOGITS = [
    (100, 1000, 0, None, 0),
    (100, 200, 0, None, 0),
    (50, 1000, 1, "product", 0),
    (50, 150, 1, "product", 0),
    (10, 150, 1, "product", 0),
    (50, 150, 1, ["product", "market"], 0),
    (100, 200, 0.5, "product", 0.3),
]


def scored(res: br.Results, truth: dict[str, float]) -> dict[str, float]:
    ends = res.conf_int()
    return {name: res.params[name] for name in truth} | {
        f"{name} covered": ends[0][name] <= value <= ends[1][name] for name, value in truth.items()
    }


def ban(res: br.Results) -> float:
    return res.counterfactual(pricing="linear", markets=BANNED).effects.percent["quantity", "all"]


def on_receipts(seed: int) -> pd.DataFrame:
    """Both estimators, beside the ban's true effect, which is that at exact shares and the true parameters."""
    warnings.simplefilter("ignore", br.BundleRegWarning)
    data, bundles = designs.receipts(seed, MARKETS)
    exact, offered = designs.receipts(seed, MARKETS, sample=False, keep=len(BANNED))
    truth = br.PONL("share ~ price", exact, bundles=offered, **RECEIPTS).fit(None, fixed=designs.RECEIPTS_TRUTH)
    rows = {"truth": designs.RECEIPTS_TRUTH | {"ban": ban(truth), "zeros": (data.share == 0).mean()}}
    for name, zeros in (("C2SLS", "raise"), ("counts", "counts")):
        res = br.PONL(designs.RECEIPTS, data, bundles=bundles, absorb="product", zeros=zeros, **RECEIPTS).fit()
        rows[name] = scored(res, designs.RECEIPTS_TRUTH) | {"ban": ban(res)}
    return pd.DataFrame(rows).T


def groups_differ(seed: int) -> dict[str, bool]:
    """Whether two groups with the same tastes, and a quarter and three quarters of the trips, differ at 5%."""
    warnings.simplefilter("ignore", br.BundleRegWarning)
    data, bundles = designs.receipts(seed, MARKETS // 4, (356, 1094))
    arguments, found = {"bundles": bundles, "absorb": "product:home", "nesting": "home"} | RECEIPTS, {}
    for name, zeros in (("C2SLS", "raise"), ("counts", "counts")):
        res = br.PONL("share ~ price:C(home) | w:C(home)", data, zeros=zeros, **arguments).fit(cluster="market")
        found[f"{name}: price"] = float(res.t_test([[1, -1, 0, 0]]).pvalue) < 0.05
        found[f"{name}: lambda"] = float(res.t_test([[0, 0, 1, -1]]).pvalue) < 0.05
    return found


def on_logit(seed: int, markets: int, consumers: int, spread: float, absorb: str | None, mu: float) -> dict[str, float]:
    warnings.simplefilter("ignore", br.BundleRegWarning)
    data, arguments = (
        designs.logit(seed, markets, consumers, spread, mu),
        {"zeros": "counts", "size": "n", "absorb": absorb},
    )
    model = (
        br.GNE(designs.LOGIT, data, nests="segment", **arguments) if mu else br.Logit(designs.LOGIT, data, **arguments)
    )
    return {"zeros": (data.share == 0).mean()} | scored(
        model.fit(), {"price": -1.0} | ({"mu[segment]": mu} if mu else {})
    )


def main(samples: int, jobs: int = -1) -> None:
    run, seeds = joblib.Parallel(jobs), range(samples)
    for design in LOGITS:
        found = pd.DataFrame(run(joblib.delayed(on_logit)(seed, *design) for seed in range(2 * samples))).astype(float)
        print(design, found.agg(["mean", "sem"]).round(3), sep="\n", flush=True)
    print("Groups differ", pd.DataFrame(run(map(joblib.delayed(groups_differ), seeds))).mean(), sep="\n", flush=True)
    found = pd.concat(run(map(joblib.delayed(on_receipts), seeds))).astype(float).groupby(level=0)
    print("Receipts", found.mean().round(3), "Simulation errors", found.sem().round(3), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:] or [100]))
