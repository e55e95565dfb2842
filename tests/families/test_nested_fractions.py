"""Nests that hold the outside good, or a fraction of a product."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests import brute
from tests.cases import BY_NAME

EXAMPLE = "member(left, right, outside=1)"


def example_3(q, mu):
    rows = pd.DataFrame({"market": 0, "share": q[1:], "price": 1.0, "left": [0.5, 0], "right": [0.5, 1]})
    return br.GNE("share ~ 0 + price", rows, nests=EXAMPLE).fit(None, fixed={"price": -1, f"mu[{EXAMPLE}]": 1 - mu})


@pytest.mark.parametrize("q", [np.full(3, 1 / 3), *np.random.default_rng(0).dirichlet(np.ones(3), 3)])
@pytest.mark.expects("inelastic-demand")
def test_example_3_has_complements_below_the_printed_threshold(q):
    mu = q[1] / (4 * q[0] * q[2] + 3 * q[1] * q[2] + 2 * q[1] ** 2 + 3 * q[0] * q[1])
    left, right = q[0] + q[1] / 2, q[1] / 2 + q[2]
    generator = q**mu * np.array([left, np.sqrt(left * right), right]) ** (1 - mu)
    res = example_3(q, mu)
    assert_allclose(res.mean_utility, np.log(generator[1:] / generator[0]), atol=1e-12)
    assert res.consumer_surplus()[0] == pytest.approx(-np.log(generator[0]))
    outside = [example_3(q, mu * factor).diversion_ratios(0).outside.iloc[1] for factor in (0.9, 1, 1.1)]
    assert outside[0] < 0 < outside[2] and abs(outside[1]) < 1e-10


def test_shares_solve_the_literal_inverse():
    case = BY_NAME["gne-fractions"]
    rows = case.data().query("market == 5")

    def inverse(share):
        total = rows.c / 2 @ share + 0.5 * (1 - share.sum())
        within = rows.c.to_numpy() / 2 * np.log(share / total) - 0.5 * np.log((1 - share.sum()) / total)
        return brute.gne_inverse(share, brute.gne_nests(rows, {"mu[a]": 0.3})) - 0.4 * within

    delta = (-0.5 - 1.2 * rows.price + 0.8 * rows.x + rows.xi).to_numpy()
    assert_allclose(rows.share, brute.demand_from_inverse(inverse, delta), rtol=1e-9)


@pytest.mark.parametrize(
    ("nests", "arguments", "message"),
    [
        ("member(x)", {}, "a fraction from 0 to 1"),
        ("member(kids, outside=2)", {}, "`outside` at most 1"),
        ("member(w)", {"zeros": "counts", "size": "everyone"}, "whole products"),
    ],
)
def test_refusals(nests, arguments, message):
    with pytest.raises(br.BundleRegError, match=message):
        br.GNE("share ~ price | w + nest_sums(x)", BY_NAME["logit"].data(), nests=nests, **arguments).fit()
