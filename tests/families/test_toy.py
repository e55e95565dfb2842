"""Families and estimators are free of each other: a new family gets the existing estimators and policies."""

from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.data import zeros
from bundlereg.estimators.bounds.cells import CellChoice
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.estimators.bounds.setup import AddedSales
from bundlereg.estimators.gmm import GMM
from bundlereg.estimators.linear import Linear
from bundlereg.sample import Inputs
from tests.cases import LINEAR, products
from tests.families import toy

FORMULA, TRUTH = "share ~ price + x | w + nest_sums()", pd.Series(LINEAR | {"crowding": 0.4})
ESTIMATORS = {
    "linear": (Linear, zeros.refuse, br.GNE),
    "gmm": (GMM, zeros.refuse, br.GNE),
    "bounds": (
        partial(Bounds, cells=CellChoice(None, None, True), added_sales=AddedSales(2**-52, 1, 0.5)),
        zeros.adjust,
        br.ZeroShareBounds,
    ),
}


class Toy(br.Model):
    def __init__(self, data, estimator, treatment):
        observed = Inputs(FORMULA, data, "market", "product", "firm", "price", "n", None, "drop", "raise").read(
            treatment
        )
        family = toy.ToyFamily(observed)
        self._adopt(estimator(observed.sample(family), family))


def test_the_family_is_short():
    assert len(Path(toy.__file__).read_text().splitlines()) < 80


@pytest.mark.parametrize("name", ESTIMATORS)
def test_it_agrees_with_one_nest_of_all_products(name):
    estimator, treatment, twin = ESTIMATORS[name]
    arguments, truth = {"nests": "all", "size": "n"}, TRUTH.rename({"crowding": "mu[all]"})
    data = br.GNE.simulate(FORMULA, products().assign(all=1, n=1e7), params=truth, xi="xi", cost="cost", **arguments)
    res = Toy(data, estimator, treatment).fit("bootstrap", reps=20)
    expected = twin(FORMULA, data, **arguments).fit("bootstrap", reps=20)
    assert ((res.params - TRUTH).abs() < 4 * res.bse).all()
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=1e-5)
    first, second = (fit.counterfactual(merge=["A", "B"]).effects for fit in (res, expected))
    assert_allclose(first, second, rtol=1e-5)
