"""GMM over several blocks of moments, against linearmodels' system estimator."""

import numpy as np
import pandas as pd
from linearmodels.system import IVSystemGMM
from numpy.testing import assert_allclose

from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.nonlinear.blocks import RegressionBlock
from bundlereg.numerics.nonlinear.gmm import GMMProblem


def test_two_blocks_with_correlated_errors_and_one_shared_parameter():
    rng, n = np.random.default_rng(0), 400
    z, common = rng.normal(size=(2, n, 4)), rng.normal(size=n)
    errors = (common + rng.normal(size=(2, n))) * (1 + np.abs(z[:, :, 0]))
    x, shared = z[:, :, :1], z[:, :, 1:].sum(axis=2) + 0.3 * errors
    y = x[:, :, 0] * [[1.0], [-2.0]] + 0.5 * shared + errors
    blocks = [
        RegressionBlock(Moments(np.linalg.qr(z[k])[0], 1, x[k], y[k]), k * n + np.arange(n), Absorber([]))
        for k in (0, 1)
    ]

    def outcome(theta, guess):
        return -theta[0] * shared.ravel(), -shared.reshape(-1, 1)

    problem = GMMProblem(
        outcome, np.zeros(2 * n), blocks, ErrorAssumption(), np.ones(1), np.full(1, -np.inf), np.full(1, np.inf)
    )
    found = problem.steps(problem.minimise(np.eye(8), np.zeros(1)), 2, np.eye(8)).params

    peer = IVSystemGMM({f"e{k}": (y[k], x[k], shared[k], z[k][:, 1:]) for k in (0, 1)}, weight_type="robust")
    peer.add_constraints(pd.DataFrame([[0, 1.0, 0, -1]], columns=peer.param_names))
    assert_allclose(found, peer.fit(iter_limit=2).params.iloc[[0, 2, 1]], rtol=1e-6)
