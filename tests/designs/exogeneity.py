"""Economies in which price, and one instrument, follow xi as much as is asked."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import bundlereg as br
from tests.designs.coverage_designs import LINEAR, MODELS, OWN, Design

TRUE_PRICE = LINEAR["price"]


@dataclass(frozen=True)
class Kind:
    """One of the coverage study's models, with further `arguments`. `shared` names groups that share shocks."""

    model: str
    arguments: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    shared: str | None = None


KINDS = {
    "Logit": Kind("Logit"),
    "GNE, clusters and effects": Kind("GNE", {"absorb": "product"}, {"cluster": "market"}, "market"),
    "NestedLogit, 20 clusters": Kind("NestedLogit", fit={"cluster": "region"}, shared="region"),
    "FIL": Kind("FIL"),
    "count moments": Kind("NestedLogit", {"zeros": "counts", "size": "n"}),
    "PONL": Kind("PONL"),
    "BLP": Kind("BLP"),
    "BundleLogit": Kind("BundleLogit"),
    "supply": Kind("Logit", {"supply": "cost ~ w0 + w1 | x"}),
    "micro": Kind("NestedLogit"),
}
#: The buyers whom the survey asks for their second choice.
RESPONDENTS = 500


def model_of(name: str, seed: int, price_on_xi: float = 0.0, suspect_on_xi: float = 0.0) -> br.Model:
    """The two arguments are the correlations with xi of price's first-stage error, and of the instrument `suspect`."""
    kind = KINDS[name]
    model, own, arguments = MODELS[kind.model]
    truth = LINEAR | {"Intercept": 1.0} | own
    rng = np.random.default_rng([seed, 1])
    data = Design(shifters=3, shared=kind.shared).table(seed).assign(n=100)
    shock = data.xi / 0.3

    def following(noise: Any, correlation: float) -> pd.Series:
        return correlation * shock + np.sqrt(1 - correlation**2) * noise

    data["suspect"] = following(data.w2, suspect_on_xi)
    data["price"] = 3 + 0.25 * (data.w0 + data.w1) + 0.1 * data.w2
    data["price"] += 0.3 * following(rng.normal(size=len(data)), price_on_xi)
    given: dict[str, Any] = {"params": truth, "xi": "xi"} | arguments
    plain = "share ~ price + x"
    if model is br.PONL:
        pairs = pd.DataFrame({"bundle": [(j, k) for j in range(8) for k in range(j + 1, min(j + 4, 8))]})
        offered = data[["market"]].drop_duplicates().merge(pairs, how="cross").assign(synergy=2.5)
        data, bundles = model.simulate(plain, data, bundles=offered, **given)
        arguments = arguments | {"bundles": bundles}
    elif "supply" in kind.arguments:
        # Each firm has one small product, so its markup hardly follows xi, and price does so through cost.
        data = data.assign(firm=data["product"], cost=data.price - 0.8)
        data = model.simulate(plain, data, cost="cost", **given | {"params": truth | {"Intercept": -2.0}})
    else:
        data = model.simulate(plain, data, seed=seed, size=kind.arguments.get("size"), **given)
    if name == "micro":
        asked = "second(a) == a"
        exact = model(plain, data, micro=br.Micro(asked, 0.5, RESPONDENTS, "buys"), **arguments).fit(None, fixed=truth)
        answer = rng.binomial(RESPONDENTS, exact.micro.fitted.iloc[0]) / RESPONDENTS
        arguments = arguments | {"micro": br.Micro(asked, answer, RESPONDENTS, "buys")}
    instruments = " + ".join(["w0 + w1 + suspect", *([OWN[kind.model]] if own else [])])
    return model(f"{plain} | {instruments}", data, **arguments | kind.arguments)


def shocks_by_market(seed: int, shifters: int = 10) -> br.Logit:
    """Weak instruments that differ only between markets, which is also where price follows xi."""
    rng = np.random.default_rng([seed, 2])
    data = Design().table(seed)
    by_market = rng.normal(size=(100, shifters + 1))[data.market]
    names = [f"z{k}" for k in range(shifters)]
    data[names] = by_market[:, 1:]
    data["xi"] = 0.2 * (by_market[:, 0] + rng.normal(size=len(data)))
    data["price"] = 3 + 0.03 * data[names].sum(axis=1) + 0.2 * (by_market[:, 0] + rng.normal(size=len(data)))
    formula = f"share ~ price + x | {' + '.join(names)}"
    return br.Logit(formula, br.Logit.simulate(formula, data, params=LINEAR, xi="xi"))
