import numpy as np
import pytest
from numpy.testing import assert_allclose

from bundlereg.data.groups import Groups
from bundlereg.numerics.linear.absorb import Absorber

RNG, ROWS = np.random.default_rng(0), np.arange(2400)
DESIGNS = {
    "crossed": [RNG.integers(0, 60, 2400), RNG.integers(0, 20, 2400)],
    "three": [RNG.integers(0, 60, 2400), RNG.integers(0, 20, 2400), RNG.integers(0, 7, 2400)],
    "a chain": [ROWS // 16, (ROWS + 1) // 16],
    "islands": [ROWS // 8, ROWS // 800 * 5 + ROWS % 5],
    "many levels": [ROWS // 4, RNG.integers(0, 500, 2400)],
}


@pytest.mark.parametrize("width", [1, 12])
@pytest.mark.parametrize("design", DESIGNS)
def test_residuals_and_rank_equal_those_of_dummies(design, width):
    """Narrow data with many levels take the iterative solver, and the others the direct one."""
    effects = [Groups.of(codes) for codes in DESIGNS[design]]
    dummies = np.hstack([np.eye(effect.count)[effect.codes] for effect in effects])
    columns = np.asfortranarray(np.random.default_rng(1).normal(size=(2400, width)) + 1e3 * effects[1].codes[:, None])
    fit, _, rank, _ = np.linalg.lstsq(dummies, columns)
    absorber = Absorber(effects)
    assert_allclose(absorber.remove(columns.copy("F")), columns - dummies @ fit, atol=1e-10 * np.abs(columns).max())
    assert absorber.rank == rank
