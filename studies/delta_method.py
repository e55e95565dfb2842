"""How often a merger's intervals cover under `draws="delta"`, and whether noise in the shares gets its warning.

Run `python -m studies.delta_method [coverage | noise] [--samples N] [--models CLASS ...]`.
"""

import argparse
import warnings

import pandas as pd

import bundlereg as br
from studies.budget import line
from tests.designs.coverage_designs import DESIGNS

MERGE = [0, 1]
PRICE = ("price", "merging firms")
#: The draws where the delta method gives way to them, and those of the bounds' covariance.
DRAWS = 39
#: A change that is no further than this outside its interval is on its end, up to the price solver's tolerance.
SOLVED = 1e-7
#: With so many consumers, a typical product of the plain design sells about 200 units, and then about 20,000.
CONSUMERS = (2_000, 200_000)


def covers(cf: br.Counterfactual, truth: br.Counterfactual) -> pd.Series:
    effects = cf.effects.drop("tax revenue", level=0)
    true_change = truth.effects["change"].reindex(effects.index)
    slack = SOLVED * effects["before"].abs()
    return true_change.between(effects["change_lower"] - slack, effects["change_upper"] + slack)


def coverage(title: str, name: str, samples: int) -> None:
    design = DESIGNS[title]
    covered = []
    drew = 0
    for seed in range(samples):
        model, truth = design.sample(name, seed)
        res = model.fit(reps=DRAWS, **design.fit)
        try:
            cf = res.counterfactual(merge=MERGE, markets=[0], draws="delta", reps=DRAWS)
        except br.BundleRegError:
            covered.append(pd.Series({PRICE: False}))
            continue
        rows = covers(cf, truth.counterfactual(merge=MERGE, markets=[0]))
        # The truth has no market size, so only prices can be compared where the fit has one.
        covered.append(rows.loc[["price"]] if name == "ZeroShareBounds" else rows)
        drew += any("Draws take its place" in note for note in cf.notes)
    rates = 100 * pd.DataFrame(covered).astype(float).fillna(0).mean()
    worst = f"{rates.min():.1f} ({', '.join(rates.idxmin())})"
    line(title.capitalize(), f"`{name}`", f"{rates[PRICE]:.1f}", worst, f"{100 * drew / samples:.1f}")


def noise(consumers: int, markets: list[int] | None, samples: int) -> None:
    """The plain logit, on the sales of so many consumers. The remedy is tried wherever the warning comes."""
    found = []
    for seed in range(samples):
        model, of_one_market = DESIGNS["plain"].sample("Logit", seed)
        table = DESIGNS["plain"].table(seed).assign(n=consumers)
        given = {"params": of_one_market.params, "xi": "xi", "size": "n"}
        exact = br.Logit.simulate("share ~ price + x", table, sample=False, **given)
        truth = br.Logit("share ~ price + x", exact, size="n").fit(None, fixed=of_one_market.params)
        true_merger = truth.counterfactual(merge=MERGE, markets=markets)
        data = br.Logit.simulate("share ~ price + x", table, seed=seed, **given)
        merger = {"merge": MERGE, "markets": markets, "draws": "delta", "reps": DRAWS}
        cf = br.Logit(model.formula, data, size="n", zeros="drop").fit().counterfactual(**merger)
        row = {"covered": covers(cf, true_merger)[PRICE], "warned": "noisy-shares" in cf.notes.codes}
        if row["warned"]:
            remedy = br.Logit(model.formula, data, size="n", zeros="counts").fit().counterfactual(**merger)
            row["remedy"] = covers(remedy, true_merger)[PRICE]
        found.append(row)
    rates = 100 * pd.DataFrame(found, columns=["covered", "warned", "remedy"]).astype(float).mean()
    line(f"{consumers:,}", "One" if markets else "All", *(f"{rate:.1f}".replace("nan", "") for rate in rates))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["coverage", "noise"])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--models", nargs="+", default=DESIGNS["plain"].models)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", br.BundleRegWarning)
    if asked.table != "noise":
        line("design", "model", "merging firms' prices", "the worst row of the summary", "drew")
        for title in ("plain", "a sigma near zero", "a binding constraint"):
            for name in DESIGNS[title].models:
                if name in asked.models:
                    coverage(title, name, asked.samples)
    if asked.table != "coverage":
        line("consumers", "markets", "covered", "warned", "remedy covered")
        for consumers in CONSUMERS:
            for markets in ([0], None):
                noise(consumers, markets, asked.samples)
