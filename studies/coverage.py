"""How often 95% intervals cover the price coefficient and a merger's price effect, for every model and design.

The bounds are in `sparse_intervals.py`.

Run `python -m studies.coverage [--samples N] [--jobs N] [--keep FOLDER] [--only TEXT]`. With `--keep`, each finished
cell is stored there, and a later run goes on from those.
"""

import argparse
import contextlib
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

import bundlereg as br
from bundlereg.economy.economy import Economy
from bundlereg.inference.draws import valid_kind
from bundlereg.inference.weak import WeakSets
from bundlereg.notes import Notes
from bundlereg.parallel import SERIAL
from bundlereg.policy import change
from bundlereg.policy.arguments import Arguments
from bundlereg.policy.intervals import Replay
from bundlereg.policy.outcome import play
from tests.designs.coverage_designs import ADVISED, DESIGNS, EQUALITIES, Design

MERGER, EFFECT = {"merge": [0, 1], "markets": [0]}, ("price", "merging firms")
#: With 39 draws a 95% interval runs from the least to the greatest, so it covers as soon as one has fallen on each side
#: of the truth. Only the first samples, which give the lengths, take all 39.
REPS, MEASURED = 39, 10


def straddles(res: br.Results, effect: float) -> bool:
    """Whether `counterfactual(reps=REPS)` would cover the effect, from as few of its draws as show that."""
    fit, estimate = res.internals, res.internals.estimate
    economy = Economy(fit.sample, fit.family, estimate.params, estimate.recovered.delta, estimate.recovered.effects)
    policy = change.read(economy, Arguments(**MERGER))
    replay = Replay(economy, policy, play(economy, policy, SERIAL, Notes.quiet()), [EFFECT])
    kind = valid_kind(fit.estimator, estimate)
    draw, sides = fit.draws(kind), set()
    generators = [partial(np.random.default_rng, seed) for seed in np.random.SeedSequence(0).spawn(REPS)]
    if kind == "parametric":
        # The draws with the steepest and the flattest demand are the likeliest to fall on the two sides.
        generators.sort(key=lambda new: draw(new()).params["price"])
        generators = [generators[(k // 2) if k % 2 else -1 - k // 2] for k in range(REPS)]
    for new in generators:
        with contextlib.suppress(br.BundleRegError, np.linalg.LinAlgError):
            if not np.isnan(percent := replay.headline(replay.outcome(draw(new())))["percent"][0]):
                sides.add(percent > effect)
        if len(sides) == 2:
            return True
    return False


def intervals(res: br.Results, effect: float, kind: str, measure: bool) -> dict[str, float]:
    fit = res.internals
    ends = (
        WeakSets.of(fit.estimator, fit.estimate).intervals(0.05, Notes.quiet(), ["price"])
        if kind == "weak"
        else res.conf_int()
    )
    low, high = ends.loc["price"]
    found = {"price": low <= -1.2 <= high, "price length": high - low, "merger": False}
    try:
        if kind != "weak" and not measure:
            return found | {"merger": straddles(res, effect)}
        given: dict[str, Any] = {"draws": "weak", "reps": 2} if kind == "weak" else {"reps": REPS}
        row = res.counterfactual(**MERGER, **given).effects.loc[EFFECT]
    except br.BundleRegError:
        return found | {"refused": True}
    covered = row.percent_lower <= effect <= row.percent_upper
    assert kind == "weak" or covered == straddles(res, effect)
    return found | {"merger": covered, "merger length": (row.percent_upper - row.percent_lower) / abs(effect)}


# Six digits of an equilibrium take half the rounds of ten, and settle on which side of the truth an effect lies.
def trial(design: Design, name: str, seed: int) -> dict[str, float]:
    """A call that is refused counts as not covering."""
    warnings.simplefilter("ignore", br.BundleRegWarning)
    model, truth = design.sample(name, seed)
    effect, found = truth.counterfactual(**MERGER).effects.percent[EFFECT], {"warned": False, "refused": False}
    advice: dict[str, Any] = {}
    for label, options, kind in (("", design.fit, "normal"), ("remedy: ", design.remedy, design.kind)):
        if options is None:
            continue
        if options is ADVISED:
            options = design.fit | advice
        try:
            res = model.fit(**options, **{"reps": 50} if options.get("cov_type") == "bootstrap" else {})
        except br.BundleRegError:
            found |= {label + "price": False, label + "merger": False, label + "refused": True}
            continue
        if not label:
            warning = design.warning
            found["warned"] = any(warning in note for note in res.notes) if warning else bool(res.notes.warned)
            advice = next(
                (note.remedy.arguments for note in res.notes if note.remedy and warning and warning in note), {}
            )
        covered = intervals(res, effect, kind, seed < MEASURED)
        if (other := design.other_interval(res)) is not None:
            covered |= {"price": other[0] <= 0 <= other[1], "price length": other[1] - other[0]}
        found |= {label + key: value for key, value in covered.items()}
    return found


def cell(title: str, name: str, samples: int, keep: Path | None) -> pd.Series:
    file = None if keep is None else keep / f"{title}, {name}, {samples}.csv"
    if file is not None and file.exists():
        return pd.read_csv(file, index_col=0).iloc[:, 0].rename((title, name))
    found = pd.DataFrame([trial(DESIGNS[title], name, seed) for seed in range(samples)]).astype(float)
    lengths = [column for column in found if column.endswith("length")]
    row = pd.concat([100 * found.drop(columns=lengths).fillna(0).mean(), found[lengths].median()])
    if file is not None:
        row.to_csv(file)
    return row.rename((title, name))


def meets(title: str, row: pd.Series) -> bool:
    default, remedy = row[["price", "merger"]], row.reindex(["remedy: price", "remedy: merger"])
    if title == "plain":
        return bool(default.between(92, 98).all())
    return bool((default >= 90).all() or (row["warned"] >= 90 and (remedy >= 90).all()))


def table(rows: list[pd.Series]) -> str:
    """The cells in Markdown: each coverage, with the median length in brackets."""
    lines, last = ["| design | model | price | merger | warned | remedy: price | merger | |", "|---" * 8 + "|"], None
    for row in rows:
        title, name = row.name
        shown = [
            f"{row[key]:g} ({row.get(key + ' length', np.nan):.2f})".replace("inf", "∞") if key in row else ""
            for key in ("price", "merger", "remedy: price", "remedy: merger")
        ]
        parts = [
            title.capitalize().replace(" f ", " F ") * (title != last),
            f"`{name}`",
            *shown[:2],
            f"{row['warned']:g}",
            *shown[2:],
        ]
        lines.append("| " + " | ".join([*parts, "" if meets(title, row) else "Miss"]) + " |")
        last = title
    return "\n".join(lines)


def by_design(rows: list[pd.Series]) -> str:
    """The range of each figure over a design's models, and the models that miss, in Markdown."""
    figures = ["price", "merger", "warned", "remedy: price", "remedy: merger"]
    lines = ["| design | price | merger | warned | remedy: price | merger | misses |", "|---" * 7 + "|"]
    for title in dict.fromkeys(row.name[0] for row in rows):
        cells = [row for row in rows if row.name[0] == title]
        found = pd.DataFrame(cells).reindex(columns=figures)
        ends = [dict.fromkeys([found[key].min(), found[key].max()]) for key in figures]
        ranges = [" to ".join(f"{end:g}" for end in pair if not np.isnan(end)) for pair in ends]
        misses = ", ".join(f"`{row.name[1]}`" for row in cells if not meets(title, row))
        lines.append("| " + " | ".join([title.capitalize().replace(" f ", " F "), *ranges, misses]) + " |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, kind, default in (("samples", int, 200), ("jobs", int, -1), ("keep", Path, None), ("only", str, "")):
        parser.add_argument(f"--{flag}", type=kind, default=default)
    given = parser.parse_args()
    cells = [
        (title, name)
        for title, design in DESIGNS.items()
        for name in design.models
        if name in EQUALITIES and given.only in f"{title}, {name}"
    ]
    rows = joblib.Parallel(given.jobs)(joblib.delayed(cell)(*of, given.samples, given.keep) for of in cells)
    print(table(rows), by_design(rows), sep="\n\n")


if __name__ == "__main__":
    main()
