"""Elasticities in a characteristic, against differences of predictions for one product at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cases import BY_NAME, LINEAR

STEP = 1e-4


def assert_matches_differences(case, res, data, name):
    here = data[data.market == 1]
    found = res.elasticities(1, wrt=name)

    def log_units(product, step):
        moved = here.assign(**{name: here[name] * (1 + step * (here["product"] == product))})
        units = case.units(res, moved) * case.size(here)
        return np.log(units.groupby(here["product"]).sum())[found.index]

    for product in found.columns[[0, -1]]:
        expected = (log_units(product, STEP) - log_units(product, -STEP)) / (2 * STEP)
        assert_allclose(found[product], expected, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", BY_NAME)
def test_every_family_matches_differences(name):
    case = BY_NAME[name]
    assert_matches_differences(case, case.fit(), case.data(), "x")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "arguments", "more"),
    [
        ("logit", {}, {}),
        (
            "blp",
            {"random": "price + I(x ** 2) + price:x"},
            {"sigma[price]": 0.1, "sigma[I(x ** 2)]": 0.3, "sigma[price:x]": 0.1},
        ),
        ("blp", {"nests": "a"}, {"sigma[price]": 0.1, "sigma[x]": 0.5, "rho[a]": 0.4}),
        ("ponl-packs", {}, {"lambda": 0.7}),
        ("ponl-packs", {"random": "x"}, {"lambda": 0.7, "variance[x]": 0.04}),
    ],
)
def test_curved_terms_and_terms_with_price_match_differences(name, arguments, more):
    case = BY_NAME[name]
    data = case.data().sample(frac=1, random_state=0)
    model = case.model(data, "share ~ price + x + I(x ** 2) + price:x", **arguments)
    res = model.fit(None, fixed=LINEAR | {"I(x ** 2)": 0.1, "price:x": 0.05} | more)
    assert_matches_differences(case, res, data, "x")


@pytest.mark.long
@pytest.mark.parametrize("name", ["fil", "fil-nests"])
@pytest.mark.parametrize("in_utility", [0.0, 0.05])
def test_a_characteristic_of_closeness_matches_differences(name, in_utility):
    case = BY_NAME[name]
    data = case.data().sample(frac=1, random_state=0)
    data["sugar"] += np.random.default_rng(0).uniform(size=len(data))  # a tie would be a kink
    res = case.model(data, "share ~ price + x + sugar").fit(None, fixed=case.truth | {"sugar": in_utility})
    assert_matches_differences(case, res, data, "sugar")
