"""Cases in which the sweep found a fault. A new option redraws its plan, so they are kept here."""

import pytest
from numpy.testing import assert_allclose

from tests.sweep.economy import View
from tests.sweep.invariants import calls_of, failures_of, run
from tests.sweep.plan import Case


@pytest.mark.long
def test_two_way_clusters_may_make_a_joint_fits_moment_variance_negative():
    keys = "micro nests=one correlated zeros=laplace fit.reweight_at_start fit.cluster=two draws fit.constrained"
    assert not failures_of(Case("BLP", tuple(keys.split())))


@pytest.mark.long
def test_rounding_does_not_steer_the_jackknife_from_a_sigma_of_zero():
    """Some halves meet all their bounds, so their minimisers are a set, and a search's path decides where it ends."""
    case = Case("ZeroShareBounds", ("rescale_weights", "shrink", "fit.fixed=x", "correlated", "jackknife"))
    in_cents = View(money=100.0)
    one, other = (run(calls_of(case, view), fit={"cov_type": "bootstrap", "reps": 4}) for view in (View(), in_cents))
    assert one.res.params["sigma[kids]"] == 0
    assert_allclose(other.res.tvalues, one.res.tvalues, rtol=1e-5)
    assert "failed-draws" not in one.codes | other.codes
