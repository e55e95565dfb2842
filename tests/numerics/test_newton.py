"""The damped Newton loop, against scipy's root finder."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import root

from bundlereg.iteration import newton

COUPLING = 0.01 * np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])


def residual(x, target):
    """The gradient of a convex function. Undamped steps overshoot from a far start, since arctan flattens."""
    return np.arctan(x) + x @ COUPLING - target


def evaluate(target, rule, x):
    gap = residual(x, target)
    step = -np.linalg.solve(COUPLING + np.eye(3) / (1 + x[:, None] ** 2), gap[..., None])[..., 0]
    objective = (x * np.arctan(x) - np.log1p(x**2) / 2 + x * (x @ COUPLING) / 2 - x * target).sum(axis=1)
    return SimpleNamespace(
        x=x,
        error=objective if rule is newton.objective_falls else np.linalg.norm(gap, axis=1),
        is_solved=np.abs(gap).max(axis=1) < 1e-14,
        step=step,
        is_last_step=np.abs(step).max(axis=1) < 1e-8,
    )


@pytest.mark.parametrize("rule", [newton.residual_shrinks, newton.objective_falls])
@pytest.mark.parametrize("drops", [False, True])
def test_solutions_match_scipy_and_a_failure_touches_no_other_system(rule, drops):
    target = np.random.default_rng(0).uniform(-1, 1, (20, 3))
    expected = np.array([root(residual, np.zeros(3), args=(row,), tol=1e-13).x for row in target])
    start = expected + 1e-3
    start[:4] = [30, -20, 10]
    target[7] = np.nan
    expected[7] = np.nan

    def restrict(systems):
        return partial(evaluate, target[systems], rule)

    solution, last = newton.solve(
        partial(evaluate, target, rule), start, restrict=restrict if drops else None, is_progress=rule
    )
    np.testing.assert_allclose(solution, expected, atol=1e-11)
    if drops:
        assert len(last.x) <= 4
    else:
        np.testing.assert_allclose(np.delete(last.x, 7, 0), np.delete(expected, 7, 0), atol=1e-8)


def test_a_system_without_a_root_is_nan():
    def square_plus(x):
        gap = x**2 + np.array([[1.0], [-4.0]])
        error = np.abs(gap[:, 0])
        return SimpleNamespace(error=error, is_solved=error < 1e-14, step=-gap / (2 * x), is_last_step=error < 0)

    solution, _ = newton.solve(square_plus, np.full((2, 1), 0.7))
    np.testing.assert_allclose(solution[:, 0], [np.nan, 2])
