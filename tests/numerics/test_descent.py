"""The least-squares search with sketches, against scipy without them."""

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


@pytest.mark.parametrize("noise", [1e-5, 1e-2, 0.3])
@pytest.mark.parametrize("floor", [-np.inf, 1.6])
@pytest.mark.parametrize("from_the_answer", [False, True])
def test_a_poor_sketch_does_not_move_the_answer(noise, floor, from_the_answer):
    floor, rng = np.array([-np.inf, floor]), np.random.default_rng(0)

    def sketch(point):
        # Gaps that are too small make every exact step look like a loss.
        return tuple(of * (1 - noise * rng.random(of.shape)) for of in evaluate(point))

    start = best(floor) if from_the_answer else np.array([6.0, 4.0])
    assert_allclose(descent.minimise(evaluate, start, floor, 400, 1e-13, sketch=sketch), best(floor), atol=1e-6)


def test_a_sketch_that_leads_where_nothing_exists_is_given_up():
    def bounded(point):
        return evaluate(point) if point[0] < 3 else None

    def sketch(point):
        return np.append(point - [9, 1], np.zeros(10)), np.eye(12, 2)

    floor = np.full(2, -np.inf)
    assert_allclose(descent.minimise(bounded, np.ones(2), floor, 400, 1e-13, sketch=sketch), best(floor), atol=1e-6)
