"""Hard random markets for the price solver, and an independent check of what it reports."""

from typing import Any

import numpy as np
import pandas as pd

import bundlereg as br
from bundlereg.notes import silenced

NESTS = ["a", "b", "c"]
#: name: (price term, the nesting parameters)
DESIGNS = {
    "logit": ("price", (0, 0, 0)),
    "one nesting of 0.95": ("price", (0.95, 0, 0)),
    "three nestings summing to 0.6": ("price", (0.3, 0.2, 0.1)),
    "three nestings summing to 0.95": ("price", (0.45, 0.3, 0.2)),
    "log price, nestings summing to 0.6": ("log(price)", (0.3, 0.2, 0.1)),
}
#: name: (the class, its arguments, its own parameters)
MIXTURES: dict[str, tuple[Any, dict[str, Any], dict[str, float]]] = {
    "random coefficients": (br.BLP, {}, {}),
    "complements": (br.BundleLogit, {"bundles": "distinct"}, {"synergy[Intercept]": 2}),
    "costly pairs": (br.BundleLogit, {"bundles": "distinct"}, {"synergy[Intercept]": -2}),
}
TASTES = {"random": "price + a", "lognormal": "price", "integration": "hermite", "draws": 3}
POLICIES: dict[str, dict[str, Any]] = {
    "merger": {"firm": "pair"},
    "monopoly": {"firm": "monopolist"},
    "collusion and taxes": {"conduct": 0.5, "tax": "duty", "tax_rate": "rate"},
}


def markets(count: int, seed: int) -> pd.DataFrame:
    """Markets of 2 to 30 products and up to 6 firms, with outside shares from 1% to 95% and very unequal shares."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 31, count)
    market, n = np.repeat(np.arange(count), sizes), sizes.sum()
    outside = np.where(rng.random(count) < 0.2, 0.01, np.exp(rng.uniform(np.log(0.01), np.log(0.95), count)))
    weight = np.exp(rng.normal(size=n) * rng.uniform(0, 3, count)[market])
    data = pd.DataFrame(
        {"market": market, "share": (1 - outside[market]) * weight / np.bincount(market, weight)[market]}
    )
    data["firm"] = rng.integers(0, rng.integers(2, 7, count)[market])
    for nest in NESTS:
        data[nest] = rng.integers(0, rng.integers(1, 5, count)[market])
    data["price"] = rng.uniform(4, 10, n)
    return data.assign(
        pair=data.firm.replace(1, 0),
        monopolist=0,
        duty=rng.uniform(0, 2, n),
        rate=rng.uniform(0, 0.3, n) * (data.a == 0),
    )


def solve(data: pd.DataFrame, design: str, policy: str) -> tuple[br.Results, br.Counterfactual]:
    term, mu = DESIGNS[design]
    fixed = {term: -1.0 if term == "price" else -5.0} | {f"mu[{nest}]": value for nest, value in zip(NESTS, mu)}
    with silenced("extreme-elasticities"):  # the hard designs are meant to have them
        res = br.GNE(f"share ~ {term}", data, nests=NESTS).fit(fixed=fixed)
    return res, res.counterfactual(**POLICIES[policy])


def worst_error(data: pd.DataFrame, design: str, policy: str, products: pd.DataFrame) -> float:
    """The largest error in demand or in a first-order condition over the solved markets, from the dense Hessian."""
    (term, mu), change, worst = DESIGNS[design], POLICIES[policy], 0.0
    utility, slope = (
        (lambda p: -p, lambda p: -1 + 0 * p) if term == "price" else (lambda p: -5 * np.log(p), lambda p: -5 / p)
    )
    columns = {name: values.to_numpy() for name, values in products.join(data[[*NESTS, "duty", "rate"]]).items()}
    for rows in products.dropna().groupby("market").groups.values():
        one = {name: values[rows] for name, values in columns.items()}
        together = [one[nest][:, None] == one[nest] for nest in NESTS]
        s, p = one["share_new"], one["price_new"]
        old, new = (
            (1 - sum(mu)) * np.log(q) + sum(m * np.log(t @ q) for m, t in zip(mu, together)) - np.log(1 - q.sum())
            for q in (one["share"], s)
        )
        hessian = np.diag((1 - sum(mu)) / s) + sum(m * t / (t @ s) for m, t in zip(mu, together)) + 1 / (1 - s.sum())
        elasticity = np.linalg.inv(hessian * s)  # d ln s / d delta, which stays accurate for tiny shares
        tax, rate = (one["duty"], one["rate"]) if "tax" in change else (0, 0)
        owns = np.where(one["firm_new"][:, None] == one["firm_new"], 1, change.get("conduct", 0))
        condition = 1 / (1 + rate) + slope(p) * ((owns * elasticity) @ ((p - tax) / (1 + rate) - one["cost_new"]))
        demand = new - old - utility(p) + utility(one["price"])  # shares stop falling at 1e-260
        worst = max(worst, np.abs(condition).max(), np.abs(demand[s > 1e-250]).max())
    return worst


def solve_mixture(data: pd.DataFrame, design: str, policy: str) -> tuple[br.Results, br.Counterfactual]:
    kind, arguments, own = MIXTURES[design]
    fixed = {"price": -1.0, "sigma[price]": 0.3, "sigma[a]": 1.0} | own
    res = kind("share ~ price", data, **TASTES, **arguments).fit(None, fixed=fixed)
    return res, res.counterfactual(**POLICIES[policy])


def worst_slope(data: pd.DataFrame, res: br.Results, policy: str, products: pd.DataFrame) -> float:
    """The largest slope of its seller's objective in each market's best-selling price, over its sales."""
    change, solved = POLICIES[policy], data[products.price_new.notna()]
    new, market = products.loc[solved.index], solved.market
    tax, rate = (solved.duty, solved.rate) if "tax" in change else (0, 0)
    moved = solved.index.isin(new.share_new.groupby(market).idxmax())
    weight = np.where(
        new.firm_new == new.firm_new.where(moved).groupby(market).transform("max"), 1, change.get("conduct", 0)
    )

    def objective(step: float) -> pd.Series:
        price = new.price_new + step * moved
        profit = ((price - tax) / (1 + rate) - new.cost_new) * res.predict(solved.assign(price=price))
        return (weight * profit).groupby(market).sum()

    return ((objective(1e-4) - objective(-1e-4)) / 2e-4 / new.share_new.groupby(market).max()).abs().max()
