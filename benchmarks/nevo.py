"""Nevo's (2000) problem, for this package and for PyBLP."""

import numpy as np
import pandas as pd
import pyblp

import bundlereg as br

pyblp.options.verbose = False

TERMS, TRAITS = ["Intercept", "price", "sugar", "mushy"], ["income", "income_squared", "age", "child"]
SIGMA = [0.3302, 2.4526, 0.0163, 0.2441]
PI = [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.2650, 0, -0.8091, 0]]
START = {f"sigma[{term}]": value for term, value in zip(TERMS, SIGMA)} | {
    f"pi[{term}:{trait}]": value for term, row in zip(TERMS, PI) for trait, value in zip(TRAITS, row) if value
}


#: PyBLP's fastest settings for this problem.
FASTEST = {
    "method": "1s",
    "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-5}),
    "iteration": pyblp.Iteration("lm", compute_jacobian=True),
    "delta_behavior": "last",
    "check_optimality": "gradient",
}


def model(data: pd.DataFrame, agents: pd.DataFrame) -> br.BLP:
    demographics = {term: [trait for trait, value in zip(TRAITS, row) if value] for term, row in zip(TERMS, PI)}
    formula = "share ~ price | " + " + ".join(f"z{k}" for k in range(20))
    return br.BLP(
        formula, data, absorb="product", random="1 + price + sugar + mushy", agents=agents, demographics=demographics
    )


def matrices(params: dict[str, float] | pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Named parameters as PyBLP's sigma and pi."""
    pi = [[params.get(f"pi[{term}:{trait}]", 0) for trait in TRAITS] for term in TERMS]
    return np.diag([params[f"sigma[{term}]"] for term in TERMS]), np.array(pi)


def peer_problem(
    data: pd.DataFrame, agents: pd.DataFrame, random: str = "1 + prices + sugar + mushy", traits: list[str] = TRAITS
) -> pyblp.Problem:
    names = {"market": "market_ids", "firm": "firm_ids", "share": "shares", "price": "prices", "weight": "weights"}
    names |= {f"z{k}": f"demand_instruments{k}" for k in range(20)}
    formulas = pyblp.Formulation("0 + prices", absorb="C(product)"), pyblp.Formulation(random)
    people = pyblp.Formulation("0 + " + " + ".join(traits))
    return pyblp.Problem(formulas, data.rename(columns=names), people, agents.rename(columns=names))
