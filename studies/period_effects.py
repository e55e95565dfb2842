"""A Hausman instrument beside brand and period effects: each model covers the truth, or is refused for that reason.

Usage: python studies/period_effects.py [CLASS ...] [--samples N] [--panels balanced unbalanced regional]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bundlereg as br

NAMES = ["Logit", "NestedLogit", "GNE", "FIL", "BLP", "BundleLogit", "PONL", "ZeroShareBounds"]
PANELS = ["balanced", "unbalanced", "regional"]
#: The parts of an unbalanced panel's markets, and of their products, that are missing.
LOST_MARKETS, LOST_PRODUCTS = 0.15, 0.2


def unbalanced(name: str, seed: int) -> tuple[pd.DataFrame, dict, pd.Series]:
    """The same economy with some markets unobserved and some products not on sale, at its new equilibrium."""
    data, arguments, truth = br.datasets.simulated(name, seed)
    generator = np.random.default_rng([seed, 1])
    observed = generator.random(data.market.max() + 1) > LOST_MARKETS
    data = data[observed[data.market] & (generator.random(len(data)) > LOST_PRODUCTS)]
    usual = data.groupby(["brand", "period"]).cost.transform("mean")
    xi = generator.normal(0, 0.3, len(data))
    data = data.assign(xi=xi, cost=usual + generator.normal(0, 0.1, len(data)) + 0.3 * xi)
    given = {"params": truth, "xi": "xi", "cost": "cost", "seed": seed}
    if name != "PONL":
        return getattr(br, name).simulate("share ~ price + C(brand)", data, **given | arguments), arguments, truth
    on_sale = data.groupby("market").brand.agg(set)
    offered = arguments["bundles"].drop(columns="share")
    members = offered.bundle.map(lambda text: set(text.removeprefix("2*").split(" + ")))
    offered = offered[[brands <= on_sale.get(market, set()) for market, brands in zip(offered.market, members)]]
    offered = offered.assign(synergy=generator.normal(2, 0.2, len(offered)))
    data, bundles = br.PONL.simulate("share ~ price + C(brand)", data, **given | arguments | {"bundles": offered})
    return data, arguments | {"bundles": bundles[["market", "bundle", "share", "price"]]}, truth


def regional(name: str, seed: int) -> tuple[pd.DataFrame, dict, pd.Series]:
    """Each four periods are four regions in one, so the instrument averages over a part of the period's markets."""
    data, arguments, truth = br.datasets.simulated(name, seed)
    return data.assign(region=data.period % 4, period=data.period // 4), arguments, truth


def trial(name: str, panel: str, seed: int) -> list[dict]:
    make = {"balanced": br.datasets.simulated, "unbalanced": unbalanced, "regional": regional}[panel]
    data, arguments, truth = make(name, seed)
    by = "[period, region]" if panel == "regional" else "period"
    try:
        model = getattr(br, name)(
            f"share ~ price | hausman(price, by={by})", data, absorb=["brand", "period"], **arguments
        )
        res = model.fit(cluster="market")
    except br.BundleRegError as error:
        return [{"parameter": "refused, for the period effects" if "period effects" in str(error) else "failed"}]
    ends = res.conf_int()
    return [
        {"parameter": of, "truth": truth[of], "estimate": value, "covered": ends[0][of] <= truth[of] <= ends[1][of]}
        for of, value in res.params.items()
    ]


def report(name: str, panel: str, samples: int) -> pd.DataFrame:
    found = pd.DataFrame([row for seed in range(samples) for row in trial(name, panel, seed)])
    found = found.reindex(columns=["parameter", "truth", "estimate", "covered"]).astype({"covered": float})
    return found.groupby("parameter", sort=False).agg(
        samples=("covered", "size"),
        truth=("truth", "first"),
        median=("estimate", "median"),
        covered=("covered", "mean"),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="CLASS")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--panels", nargs="+", default=PANELS, choices=PANELS)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", br.BundleRegWarning)
    for panel in asked.panels:
        for name in asked.names:
            print(f"{name}, {panel}", report(name, panel, asked.samples).round(3).to_string(), sep="\n", flush=True)
