"""The sparse calculations of wide markets, against the dense ones on the same small markets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import bundlereg as br
from bundlereg.data.groups import Groups
from bundlereg.demand.bundles import shares
from bundlereg.demand.woodbury import SparseWoodbury
from tests.cases import LINEAR, RIVALS, products

PAIRS = [("p00", "p01"), ("p01", "p02"), ("p03", "p03"), ("p04", "p07")]
#: So few pairs say little of a synergy.
WEAK = pytest.mark.expects("weak-instruments")


@pytest.mark.parametrize("spoilt", ["matrix", "left", "right", "b"])
def test_a_block_that_is_not_finite_leaves_the_others_solved(spoilt):
    rng = np.random.default_rng(0)
    block = np.arange(12) % 3
    same_block = block[:, None] == block
    parts = {name: rng.normal(size=(12, 2)) for name in ("left", "right", "b")}
    parts["matrix"] = same_block * rng.normal(size=(12, 12))
    expected = np.linalg.solve(parts["matrix"] - same_block * (parts["left"] @ parts["right"].T), parts["b"])
    expected[block == 0] = np.nan
    parts[spoilt][0, 0] = np.nan
    system = SparseWoodbury(sparse.csr_array(parts["matrix"]), parts["left"], parts["right"], Groups(block, 3))
    assert_allclose(system.solve(parts["b"]), expected, rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "tastes"),
    [
        pytest.param({"bundles": PAIRS}, {}, marks=WEAK),
        ({"bundles": [*PAIRS, ("p05", "p05", "p06")], "random": "x"}, {"sigma[x]": 0.7}),
        pytest.param({"bundles": PAIRS, "random": "synergy"}, {"sigma[synergy]": 1.5}, marks=WEAK),
    ],
)
def test_few_bundles_give_the_dense_fit_and_merger(monkeypatch, arguments, tastes):
    formula = f"share ~ price + x | {RIVALS}"
    arguments = arguments | ({"integration": "hermite", "draws": 3} if tastes else {})
    params = LINEAR | {"Intercept": 0.5, "synergy[Intercept]": 2.0} | tastes
    data = br.BundleLogit.simulate(formula, products(noise=0.02), params=params, xi="xi", cost="cost", **arguments)

    def answers():
        res = br.BundleLogit(formula, data, **arguments).fit()
        return res.params, res.bse, res.counterfactual(merge=["A", "B"]).products.price_new

    dense = answers()
    monkeypatch.setattr(shares, "SPARSE_FROM", 0)
    for found, expected in zip(answers(), dense):
        assert_allclose(found, expected, rtol=1e-6)
