"""The least-squares search, against scipy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from bundlereg.numerics.nonlinear import descent

TIMES = np.linspace(0, 2, 12)
SEEN = 2 * np.exp(-1.3 * TIMES) + 0.2 * np.sin(9 * TIMES)


def evaluate(point):
    decay = np.exp(-point[1] * TIMES)
    return point[0] * decay - SEEN, np.column_stack([decay, -point[0] * TIMES * decay])


def best(floor):
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    return least_squares(lambda at: evaluate(at)[0], [1, 2], lambda at: evaluate(at)[1], (floor, np.inf), **tight).x


@pytest.mark.parametrize("floor", [-np.inf, 1.6])
@pytest.mark.parametrize("from_the_answer", [False, True])
def test_the_search_finds_the_least_sum_of_squares(floor, from_the_answer):
    floor = np.array([-np.inf, floor])
    start = best(floor) if from_the_answer else np.array([6.0, 4.0])
    assert_allclose(descent.minimise(evaluate, start, floor, 400, 1e-13), best(floor), atol=1e-6)
