"""Five problems on PyBLP's data, as its tutorials pose them: each gives a model and the options of its fit."""

from typing import Any

import pandas as pd

import bundlereg as br

Problem = tuple[br.Model, dict[str, Any]]
#: PyBLP's conventions.
CLUSTERED = {"cluster": "model", "steps": 2, "center": True, "small_sample": False}
CAR_COSTS = "log(cost) ~ log(hpwt) + air + log(mpg) + log(space) + trend | " + " + ".join(f"v{k}" for k in range(12))


def columns(letter: str, count: int) -> str:
    return " + ".join(f"{letter}{k}" for k in range(count))


def cars() -> pd.DataFrame:
    return br.datasets.load("automobiles").merge(br.datasets.load("automobiles_instruments"))


def blp_1995() -> Problem:
    model = br.BLP(
        f"share ~ hpwt + air + mpd + space | {columns('z', 8)}",
        cars(),
        market="year",
        random="1 + hpwt + air + mpd + space",
        demographics={"price": "I(1 / income)"},
        agents=br.datasets.load("automobiles_agents"),
        rescale_weights=False,
        supply=CAR_COSTS,
        cost_floor=0.001,
    )
    start = dict(zip(model.own_names, [3.612, 4.628, 1.818, 1.050, 2.056, -43.501]))
    return model, CLUSTERED | {"start": start, "constrained": True, "reweight_at_start": True}


def petrin_2002() -> Problem:
    values = br.datasets.load("petrin_values")
    model = br.BLP(
        f"share ~ hpwt + space + air + mpd + fwd + mi + sw + su + pv + pgnp + trend + trend2 | {columns('z', 22)}",
        br.datasets.load("petrin"),
        market="year",
        random="1 + hpwt + space + air + mpd + fwd",
        demographics={
            "I(-price)": "I(low / income) + I(mid / income) + I(high / income)",
            "mi + sw + su + pv": "I(log(fs) * fv)",
        },
        agents=br.datasets.load("petrin_agents"),
        supply="log(cost) ~ log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q) | "
        + columns("v", 16),
        micro=[br.Micro(mean, value, 29125, given) for mean, given, value in values.to_numpy()],
    )
    start = [3.23, 4.43, 0.46, 0.01, 2.58, 4.42, 7.52, 31.13, 34.49, 0.57, 0.28, 0.31, 0.42]
    return model, CLUSTERED | {"start": dict(zip(model.own_names, start))}


def _nevo(**arguments: Any) -> br.BLP:
    data, agents = br.datasets.load("nevo"), br.datasets.load("nevo_agents")
    return br.BLP(f"share ~ price | {columns('z', 20)}", data, absorb="product", agents=agents, **arguments)


def nevo_2000() -> Problem:
    traits = {"1": "income + age", "price": "income + income_squared + child", "sugar + mushy": "income + age"}
    model = _nevo(random="1 + price + sugar + mushy", demographics=traits)
    start = [0.3302, 2.4526, 0.0163, 0.2441, 5.4819, 0.2037, 15.8935, -1.2, 2.6342, -0.2506, 0.0511, 1.265, -0.8091]
    return model, {"start": dict(zip(model.own_names, start))}


def nested_nevo() -> Problem:
    model = _nevo(nests="mushy", random="1 + price", demographics={"1 + price": "income"})
    return model, {"start": dict(zip(model.own_names, [0.3, 0.5, 2, 2, 2]))}


def logit_with_supply() -> Problem:
    formula = f"share ~ price + hpwt + air + mpd + space | {columns('z', 8)}"
    return br.Logit(formula, cars(), market="year", supply=CAR_COSTS, cost_floor=0.001), CLUSTERED
