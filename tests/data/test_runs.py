"""Sums over long runs of rows take a shorter path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bundlereg.data.groups import Groups


@pytest.mark.parametrize("sizes", [[40, 25, 90], [60, 0, 50], [70, 50, 0], [1, 1, 200]], ids=str)
@pytest.mark.parametrize("kind", [float, bool, np.int8])
def test_sums_and_order_equal_those_by_dummies(sizes, kind):
    codes = np.repeat(np.arange(3), sizes)
    values = np.random.default_rng(0).integers(0, 100, (len(codes), 2)).astype(kind)
    for rows in (np.arange(len(codes)), np.random.default_rng(1).permutation(len(codes))):
        groups = Groups(codes[rows], 3)
        expected = np.eye(3)[codes].T @ values
        assert_allclose(groups.sum(values[rows]), expected)
        assert_allclose(groups.sum(values[rows, 0]), expected[:, 0])
        assert_array_equal(groups.order, np.argsort(codes[rows], kind="stable"))
