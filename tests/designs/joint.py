"""Markets with a cost equation or a survey, and what either adds to a fit of demand."""

from typing import Any

import numpy as np
import pandas as pd

import bundlereg as br

LINEAR = {"Intercept": -0.5, "price": -1.2, "x": 0.8}
COSTS = {"supply[Intercept]": 1.0, "supply[w]": 1.0}
PAIRS = {"bundles": "across", "category": "b"}
#: The class, its arguments, its own parameters, and the instruments that both equations take.
DESIGNS: dict[str, tuple[type[br.Model], dict[str, Any], dict[str, float], str]] = {
    "GNE": (br.GNE, {"nests": ["a", "b"]}, {"mu[a]": 0.3, "mu[b]": 0.2}, "nest_sums(x, w)"),
    "FIL": (br.FIL, {"proximity": "u", "degree": 1}, {"gamma[0]": 0.02, "gamma[1]": 0.08}, "nest_sums(x, w)"),
    "BundleLogit": (br.BundleLogit, PAIRS, {"synergy[Intercept]": 1.0}, "blp(x, w) + other_x + other_w"),
}
RESPONDENTS = 2000


def sample(name: str, seed: int, markets: int = 100) -> pd.DataFrame:
    """Markets of 5 to 12 products of four firms. Costs are 1 + w, plus a shock that is correlated with xi."""
    (kind, arguments, own, _), rng = DESIGNS[name], np.random.default_rng(seed)
    sizes = rng.integers(5, 13, markets)
    number, rows = np.concatenate([rng.permutation(12)[:size] for size in sizes]), sizes.sum()
    data = pd.DataFrame({"market": np.repeat(np.arange(markets), sizes), "product": number, "firm": number % 4})
    data = data.assign(a=number % 3, b=rng.integers(2, size=rows), u=rng.random(rows), w=rng.random(rows))
    data = data.assign(x=rng.normal(size=rows), xi=rng.normal(0, 0.3, rows))
    for name in "xw":
        sums = (data.groupby(keys)[name].transform("sum") for keys in ("market", ["market", "b"]))
        data[f"other_{name}"] = next(sums) - next(sums)
    cost = 1 + data.w + 0.3 * data.xi + rng.normal(0, 0.1, rows)
    return kind.simulate("share ~ price + x", data, params=LINEAR | own, xi="xi", cost=cost, **arguments)


def model(name: str, data: pd.DataFrame, supply: bool = False, **more: Any) -> br.Model:
    kind, arguments, _, sums = DESIGNS[name]
    more |= {"supply": f"cost ~ w | x + {sums}"} if supply else {}
    return kind(f"share ~ price + x | w + {sums}", data, **arguments, **more)


def survey(name: str, data: pd.DataFrame, seed: int) -> br.Micro:
    """How many of a sample of consumers take a pair."""
    truth = model(name, data).fit(None, fixed=LINEAR | DESIGNS[name][2])
    rate = truth.predict_bundles().share.sum() / data.market.nunique()
    found = np.random.default_rng([seed, 1]).binomial(RESPONDENTS, rate)
    return br.Micro("units() == 2", found / RESPONDENTS, RESPONDENTS)


def trial(name: str, added: str, seed: int) -> pd.DataFrame:
    data = sample(name, seed)
    more = {"micro": [survey(name, data, seed)]} if added == "micro" else {"supply": True}
    alone, joint = model(name, data).fit(steps=2), model(name, data, **more).fit(steps=2)
    truth = pd.Series({"price": LINEAR["price"]} | DESIGNS[name][2])
    covers = joint.conf_int().loc[truth.index].sub(truth, axis=0).prod(axis=1) < 0
    found = {"truth": truth, "estimate": joint.params, "covers": covers, "ratio": joint.bse / alone.bse}
    return pd.DataFrame(found).loc[truth.index].assign(warned=bool(joint.notes.warned)).astype(float)
