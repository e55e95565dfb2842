"""Calls that use the structure of demand, against the same calls on a square matrix of products."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.demand import inverse
from bundlereg.demand.bundles.mixed_jacobian import MixedJacobian
from bundlereg.demand.dense import DenseJacobian
from bundlereg.demand.low_rank import LowRankJacobian
from bundlereg.demand.nested.partition import PartitionJacobian
from tests.cases import products

# Some of the taxes take a cost above its cap.
pytestmark = pytest.mark.expects("cap-below-cost")

#: A and B can merge. D is not listed, so `conduct` applies to it.
STAKES = pd.DataFrame({"A": {"C": 0.1}, "B": {"C": 0.1}, "C": {"A": 0.3, "B": 0.3}})
MODELS = {
    "logit": (br.Logit, {}, {}),
    "nested": (br.NestedLogit, {"nests": "a"}, {"rho[a]": 0.5}),
    "overlapping": (br.GNE, {"nests": ["a", "b"]}, {"mu[a]": 0.4, "mu[b]": 0.2}),
    "tastes": (br.BLP, {"random": "x", "draws": 8}, {"sigma[x]": 0.7}),
    "flexible": (br.FIL, {"proximity": "sugar", "degree": 1}, {"gamma[0]": 0.002, "gamma[1]": 0.01}),
}


def markets(least, most):
    """Markets of unequal size, which are padded. With log(price), their products' slopes differ."""
    data = products(3, least, most)
    weight = np.exp(data.x / 2)
    data["share"] = 0.4 * weight / weight.groupby(data.market).transform("sum")
    return data.assign(price=data.cost + 1, rate=0.1 * data.c, duty=0.1 * data.kids)


def fitted(name, data, **more):
    kind, arguments, own = MODELS[name]
    return kind("share ~ log(price)", data, **arguments, **more).fit(None, fixed={"log(price)": -5.0} | own)


def answers(res, data):
    """Costs, and prices after a plain merger and after one with every kind of change."""
    held = data.price[::7] * 1.05
    rest = data.price.drop(held.index)
    limits = {"price_cap": rest[::3] * 1.02, "price_floor": rest[1::3] * 1.1}
    changes = [{}, {"price": held, "tax": "duty", "tax_rate": "rate", "remove": data.index % 7 == 3} | limits]
    found = [res.counterfactual(merge=["A", "B"], **change) for change in changes]
    assert all(one.converged for one in found)
    return np.concatenate([res.costs(), *(one.products.price_new for one in found)])


def use_square_matrices(monkeypatch):
    def internalised(jacobian, ownership):
        return DenseJacobian(jacobian.dense()).internalised(ownership)

    for kind in (LowRankJacobian, PartitionJacobian, MixedJacobian, inverse.InverseJacobian):
        monkeypatch.setattr(kind, "internalised", internalised)


@pytest.mark.parametrize("sizes", [(8, 12), pytest.param((50, 60), marks=pytest.mark.long)])
@pytest.mark.parametrize("name", MODELS)
def test_stakes_among_firms_are_those_among_products(name, sizes, monkeypatch):
    data = markets(*sizes)
    monkeypatch.setattr(inverse, "WIDE", 0)
    res = fitted(name, data).assuming(ownership=STAKES, conduct=0.2)
    found = answers(res, data)

    rows = data[data.market == 1]
    weights = STAKES.reindex(index=rows.firm, columns=rows.firm).fillna(0.2).to_numpy()
    owns = np.where(np.equal.outer(*2 * [rows.firm.to_numpy(object)]), 1, weights)
    slopes = res.elasticities(1).to_numpy() * np.outer(rows.share, 1 / rows.price)
    assert_allclose(res.costs()[rows.index], rows.price + np.linalg.solve(owns * slopes.T, rows.share))

    use_square_matrices(monkeypatch)
    assert_allclose(found, answers(fitted(name, data).assuming(ownership=STAKES, conduct=0.2), data), rtol=1e-8)


@pytest.mark.parametrize("name", ["logit", "overlapping"])
def test_several_unlisted_firms_keep_their_own_profit_apart(name, monkeypatch):
    data = markets(50, 60)
    account = {"ownership": pd.DataFrame({"A": {"B": 0.4}}), "conduct": 0.1}
    found = fitted(name, data).assuming(**account).costs()
    use_square_matrices(monkeypatch)
    assert_allclose(found, fitted(name, data).assuming(**account).costs(), rtol=1e-10)
