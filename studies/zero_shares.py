"""Tables 3 to 6 of Gandhi, Lu and Shi (2023): the bound estimator beside dropping zeros and Laplace's shares.

Run `python -m studies.zero_shares [TABLE] [--minutes M]`. The printed figures are in brackets. In place of a table,
`tastes` compares ways to integrate the random coefficient, and `intervals` kinds of percentile interval, each on the
same samples.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import bundlereg as br
from studies.budget import arguments, line, samples
from tests.designs.zero_shares import (
    ESTIMATORS,
    TRUTH,
    errors,
    model,
    printed,
    simulate,
)

RULES = ["nodes", "market", "sample"]
#: The paper has 500 bootstrap draws, which would leave time for a handful of samples.
DRAWS = 50


def errors_by_rule(table: int, design: str, markets: int, seed: int) -> pd.Series:
    return pd.DataFrame({rule: errors(table, design, markets, seed, rule=rule) for rule in RULES}).unstack()


def intervals(design: str, markets: int, seed: int) -> np.ndarray:
    res = model("bounds", simulate(3, design, markets, seed)).fit(reps=DRAWS, seed=seed)
    ends = [res.conf_int(kind=kind).loc[TRUTH.index] for kind in ("percentile", "normal")]
    return np.concatenate(
        [res.params[TRUTH.index], res.bse[TRUTH.index], *(TRUTH.between(of[0], of[1]) for of in ends)]
    )


def percentiles(design: str, markets: int, counts: tuple[int, ...], seed: int) -> dict:
    """For each number of draws: whether `x`'s percentile interval covers, whether it does so when reflected about the
    estimate, and its width.
    """
    bounds, found = model("bounds", simulate(3, design, markets, seed)), {}
    for draws in counts:
        res = bounds.fit(reps=draws, seed=seed)
        low, high = res.conf_int(kind="percentile").loc["x"]
        found[f"{draws} draws: percentile"] = low <= TRUTH["x"] <= high
        found[f"{draws} draws: reflected"] = low <= 2 * res.params["x"] - TRUTH["x"] <= high
        found[f"{draws} draws: width"] = high - low
    return found


def tuna_errors(markets: int, seed: int) -> dict:
    """Section 8.3, with invented items, costs and stores in place of Dominick's. The truth is 0 and 0.5."""
    shelf, rng, n = np.random.default_rng(0), np.random.default_rng(seed + 1), 40 * markets
    item, quality = np.arange(n) % 40, shelf.normal(-6.5, 1.5, 40)
    data = pd.DataFrame({"market": np.arange(n) // 40, "product": item, "n": 20_000, "quality": quality[item]})
    data["cost"] = shelf.lognormal(0, 0.4, 40)[item] * shelf.lognormal(0, 0.1, n)
    data["z"], shock = shelf.normal(size=n).clip(-3, 3), rng.normal(size=n).clip(-3, 3)
    data["xi"] = shock * np.where(data.quality + data.z >= np.median(data.quality + data.z), 0.5, 1.5)
    data["price"] = data.cost + 0.1 * np.exp(data.xi)
    tastes = {"random": "price", "lognormal": "price", "integration": "hermite", "draws": 9, "size": "n"}
    formula, fixed = "share ~ 0 + quality + z + price", {"quality": 1, "z": 1}
    truth = fixed | {"price": -1, "sigma[price]": 0.5}
    data = br.BLP.simulate(formula, data, params=truth, xi="xi", seed=10**6 + seed, **tastes)
    powers = f"{formula} | cost + I(cost^2) + I(cost^3) + cost:z"
    models = {zeros: (br.BLP(powers, data, zeros=zeros, **tastes), fixed) for zeros in ESTIMATORS[:2]}
    effects = {f"C(product)[{k}]": value for k, value in enumerate(quality)} | {"z": 1}
    for k, (crossed, fine) in enumerate(itertools.product([False, True], [1, 2]), 1):
        cells = {"r_max": fine * {80: 10, 160: 15}[markets], "crossed": crossed, "upper": 2, "shrink": False}
        models[f"G{k}"] = (
            br.ZeroShareBounds("share ~ 0 + C(product) + z + price | cost", data, **cells | tastes),
            effects,
        )
    found = {"zeros": 100 * (data.share == 0).mean()}
    for name, (each, held) in models.items():
        params = each.fit(None, fixed=held, start={"price": -1}).params
        found |= {f"{name} mean": np.log(abs(params["price"])), f"{name} sigma": params["sigma[price]"] - 0.5}
    return found


def accuracy(table: int, minutes: float) -> None:
    """Each bias; a star where it is over three simulation errors of the difference from the printed one."""
    paper, trial = printed(table), partial(errors, rule="market")
    for (_, *row), found in samples(trial, [(table, *row) for row in paper.index], 1000, minutes):
        (zeros, *rest), found, own = paper.loc[tuple(row)], found.drop(columns="zeros"), found.zeros
        cells = []
        for (_, values), bias, spread in zip(found.items(), rest[::2], rest[1::2]):
            far = abs(values.mean() - bias) > 3 * np.hypot(values.sem(), spread / 1000**0.5)
            cells.append(f"{values.mean():.4f} ± {values.sem():.4f}{'*' * int(far)} ({bias:.4f})")
        spreads = [f"{found[name].std():.4f} ({sd:.4f})" for name, sd in zip(found, rest[1::2])]
        line(*row, len(found), f"{own.mean():.2f} ± {own.sem():.2f} ({zeros:.2f})", *cells, *spreads)


def rules(minutes: float) -> None:
    """For each figure: its mean with nodes, how far each rule of draws moves it, and its spread under all three."""
    rows = [(5, "I", 100), (5, "III", 100), (3, "I", 100), (3, "III", 100)]
    for row, found in samples(errors_by_rule, rows, 1000, minutes):
        for name, nodes in found["nodes"].items():
            moves = [found[rule, name] - nodes for rule in RULES[1:]]
            cells = [f"{values.mean():.4f} ± {values.sem():.4f}" for values in (nodes, *moves)]
            line(*row, len(found), name, *cells, *(f"{found[rule, name].std():.4f}" for rule in RULES))


def coverage(minutes: float) -> None:
    paper = printed(4)
    for row, found in samples(intervals, list(paper.index), 1000, minutes):
        ours = [*found.iloc[:, :2].std(), *found.iloc[:, 2:].mean()]
        line(*row, len(found), *(f"{own:.3f} ({theirs:.3f})" for own, theirs in zip(ours, paper.loc[row])))


def kinds_of_interval(minutes: float) -> None:
    few = [("I", 25, (DRAWS,)), ("II", 50, (DRAWS,)), ("III", 25, (DRAWS,))]
    for rows in (few, [("I", 25, (DRAWS, 500))]):
        for (design, markets, _), found in samples(percentiles, rows, 1000, minutes / 2):
            cells = [f"{name} {values.mean():.3f} ± {values.sem():.3f}" for name, values in found.items()]
            line(design, markets, len(found), *cells, f"({printed(4).loc[design, markets].iloc[5]:.3f})")


def instrument_sets(minutes: float) -> None:
    for (markets,), found in samples(tuna_errors, [(80,), (160,)], 1000, minutes):
        for name, values in found.items():
            line(markets, len(found), name, f"{values.mean():.3f} ± {values.sem():.3f}", f"{values.std():.3f}")


if __name__ == "__main__":
    tables: dict[str, Callable[[float], None]] = {
        "3": partial(accuracy, 3),
        "4": coverage,
        "5": partial(accuracy, 5),
        "6": instrument_sets,
    }
    runs = tables | {"tastes": rules, "intervals": kinds_of_interval}
    given = arguments(list(runs))
    for name in [given.table] if given.table else runs:
        print(f"Table {name}" if name in tables else name.capitalize())
        runs[name](given.minutes)
