"""How often a merger's 95% intervals cover its effects, after count moments and after the bounds.

Run `python -m studies.sparse_intervals [--samples N] [--first SEED] [--designs TITLE ...]`.
"""

import argparse
import contextlib
import time
import warnings

import numpy as np
import pandas as pd

import bundlereg as br
from bundlereg.economy.economy import Economy
from bundlereg.inference.draws import valid_kind
from bundlereg.notes import Notes
from bundlereg.parallel import SERIAL
from bundlereg.policy import change
from bundlereg.policy.arguments import Arguments
from bundlereg.policy.intervals import Replay
from bundlereg.policy.outcome import Outcome, play
from tests.designs.sparse_markets import DESIGNS, SparseMarkets

#: With 39 draws a 95% interval runs from the least to the greatest, so it covers as soon as one has fallen on each side
#: of the truth. The rest need not be made.
REPS = 39
#: The resamples behind the bounds' covariance.
RESAMPLES = 30
REPORTED = [
    "product effects",
    "market effects",
    "shocks shared in a market",
    "three stores a week",
    "nests",
    "2.5 units a buyer",
]
MEASURES = ["price, one market", "price, all markets", "surplus, one market", "HHI, all markets"]


def merger_of(res: br.Results) -> Replay:
    """The merger of the first two firms, in all markets."""
    fit = res.internals
    recovered = fit.estimate.recovered
    economy = Economy(
        fit.sample, fit.family, res.params, recovered.delta, recovered.effects, share_shapes=recovered.shapes
    )
    policy = change.read(economy, Arguments(merge=[0, 1]))
    return Replay(economy, policy, play(economy, policy, SERIAL, Notes.quiet()), [])


def measures(outcome: Outcome) -> np.ndarray:
    """The percentage changes in the merging firms' prices and in the HHI, and the change in one market's surplus."""
    before = outcome.before
    after = outcome.after
    in_all = before.units * (before.firm < 2)
    in_one = in_all * (before.market == 0)
    old_hhi, new_hhi = (side.by_market(len(side.surplus))["hhi"].mean() for side in (before, after))
    return np.array(
        [
            100 * (in_one @ after.price / (in_one @ before.price) - 1),
            100 * (in_all @ after.price / (in_all @ before.price) - 1),
            after.surplus[0] - before.surplus[0],
            100 * (new_hhi / old_hhi - 1),
        ]
    )


def within_interval(res: br.Results, merger: Replay, figures: np.ndarray, seed: int) -> np.ndarray:
    """Whether `counterfactual(reps=REPS, seed=seed)` would have each figure in its interval. Columns are measures."""
    fit = res.internals
    draw = fit.draws(valid_kind(fit.estimator, fit.estimate))
    has_lower = np.zeros(figures.shape, bool)
    has_higher = np.zeros(figures.shape, bool)
    for child in np.random.SeedSequence(seed).spawn(REPS):
        with contextlib.suppress(br.BundleRegError):
            drawn = measures(merger.outcome(draw(np.random.default_rng(child))))
            has_lower |= drawn <= figures
            has_higher |= drawn >= figures
        if np.all(has_lower & has_higher):
            break
    return has_lower & has_higher


def trial(design: SparseMarkets, seed: int) -> list[dict]:
    """One line for each method. A call that is refused counts as not covering."""
    data, truth = design.sample(seed)
    true = measures(merger_of(truth).estimate)
    lines = []
    for method in design.methods:
        line = {"method": method, "zeros": np.mean(data.share == 0)}
        line |= dict.fromkeys(MEASURES, False)
        lines.append(line)
        with contextlib.suppress(br.BundleRegError):
            resamples = {"reps": RESAMPLES} if method == "bounds" else {}
            res = design.unfitted(method, data).fit(**design.fit, **resamples)
            merger = merger_of(res)
            point = measures(merger.estimate)
            covers, holds_point = within_interval(res, merger, np.array([true, point]), seed)
            line |= dict(zip(MEASURES, covers))
            line["point inside"] = holds_point.all()
            line["coefficient's bias"] = res.params["price"] / design.truth["price"] - 1
            line |= {f"estimated {name}": value for name, value in zip(MEASURES, point)}
            line |= {f"true {name}": value for name, value in zip(MEASURES, true)}
    return lines


def report(title: str, trials: pd.DataFrame) -> None:
    """A line of Markdown for each method: each coverage, with the bias of the mean in brackets."""
    for method, lines in trials.groupby("method", sort=False):
        mean = lines.drop(columns="method").astype(float).mean()
        biases = {name: mean[f"estimated {name}"] / mean[f"true {name}"] - 1 for name in MEASURES}
        coefficient = 100 * mean["coefficient's bias"]
        cells = [f"{100 * mean[name]:g} ({100 * bias:+.1f})" for name, bias in biases.items()]
        cells = [title.capitalize(), f"{100 * mean['zeros']:.0f}", str(method), f"{coefficient:+.1f}", *cells]
        print("| " + " | ".join([*cells, f"{100 * mean['point inside']:g}"]) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=REPORTED)
    given = parser.parse_args()
    warnings.simplefilter("ignore", br.BundleRegWarning)
    print("| " + " | ".join(["design", "zeros", "method", "coefficient's bias", *MEASURES, "point inside"]) + " |")
    seeds = range(given.first, given.first + given.samples)
    for title in given.designs:
        report(title, pd.DataFrame([line for seed in seeds for line in trial(DESIGNS[title], seed)]))
    print(f"{time.process_time():.0f} s of one core")


if __name__ == "__main__":
    main()
