"""Cases in which the sweep found a fault. A new option redraws its plan, so they are kept here."""

import pytest

from tests.sweep.invariants import failures_of
from tests.sweep.plan import Case


@pytest.mark.long
def test_two_way_clusters_may_make_a_joint_fits_moment_variance_negative():
    keys = "micro nests=one correlated zeros=laplace fit.reweight_at_start fit.cluster=two draws fit.constrained"
    assert not failures_of(Case("BLP", tuple(keys.split())))
