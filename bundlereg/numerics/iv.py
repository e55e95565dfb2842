"""Linear instrumental-variable regression, and the GMM steps that every estimator shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import IdentificationError
from bundlereg.numerics.constrained import Constraints, least_squares
from bundlereg.numerics.covariance import Errors
from bundlereg.numerics.factor import inverse_root

MOST_GMM_STEPS = 200


@dataclass(frozen=True)
class Moments:
    """The conditions basis'(y - x b) = 0, for an orthonormal basis of the instruments.

    The first `included` vectors of the basis span the exogenous regressors.
    """

    basis: Floats
    included: int
    x: Floats
    y: Floats

    @cached_property
    def slopes(self) -> Floats:
        return self.basis.T @ self.x

    @cached_property
    def target(self) -> Floats:
        return self.basis.T @ self.y

    def residuals(self, params: Floats) -> Floats:
        return self.y - self.x @ params

    def widened(self, columns: Floats, residuals: Floats, params: Floats) -> "Moments":
        """The problem with more regressors that has the given `residuals` at `params`."""
        x = np.column_stack([self.x, columns])
        return Moments(self.basis, self.included, x, residuals + x @ params)

    def solve(self, root: Floats, constraints: Constraints | None = None) -> Floats:
        """The GMM estimate for the weight root'root. The identity gives two-stage least squares."""
        return least_squares(root @ self.slopes, root @ self.target, constraints)


@dataclass(frozen=True)
class Steps:
    """The outcome of GMM: the estimate, the root of its weight matrix, and whether the iteration settled."""

    params: Floats
    root: Floats
    count: int
    settled: bool


def two_stage(factor: Floats, y: Floats, x: Sequence[int], z: Sequence[int]) -> Floats:
    """linearmodels' 2SLS coefficients of `y` on columns `x` with instruments `z`, all given by their triangular factor.

    The factor has the same cross-products as the data, and so the same coefficients, in a few rows.
    """
    if not x:
        return np.zeros(0)
    from linearmodels.iv import IV2SLS

    # The estimate does not depend on a basis for the instruments, nor on one for the regressors once mapped back.
    # Orthonormal ones keep linearmodels' normal equations accurate.
    instruments = np.linalg.qr(factor[:, z])[0]
    regressors, upper = np.linalg.qr(factor[:, x])
    return np.linalg.solve(upper, IV2SLS.estimate_parameters(regressors, y[:, None], instruments, 1.0).ravel())


def weight_root(variance: Floats) -> Floats:
    """The root of the efficient weight. Moments of different blocks have their own units, which are divided out."""
    scale = np.sqrt(np.maximum(np.diag(variance), 0))
    scale = np.where(scale > 1e-9 * scale.max(), scale, scale.max() or 1)
    root = inverse_root(variance / np.outer(scale, scale)) / scale
    if len(root) < len(variance):
        raise IdentificationError(
            f"The variance of the {len(variance)} moments has rank {len(root)}, so it gives no GMM weight. "
            "There are too few clusters, or a dummy picks out a single row. Use `steps=1`, fewer instruments, "
            "or `absorb=` for the dummies."
        )
    return root


def gmm_steps(
    first: Floats,
    solve: Callable[[Floats, Floats], Floats],
    residuals: Callable[[Floats], Floats],
    variance: Callable[[Floats, Floats], Floats],
    moments: int,
    steps: int | str,
    tolerance: float = 1e-10,
    root: Floats | None = None,
) -> Steps:
    """Continue from the `first` estimate, each time weighting by the inverse variance of the last step's moments.

    `solve(root, last)` minimises for one weight, and `variance(params, residuals)` is that of the so many `moments`.
    Iteration has settled when the residuals move by less than `tolerance` of their length.
    `root` is that of the first step's weight, if it was not the identity.
    """
    params, root = first, np.eye(moments) if root is None else root
    if steps == 1 or not len(root):
        return Steps(params, root, 1, True)
    last = residuals(params)
    for count in range(2, MOST_GMM_STEPS + 1 if steps == "iterate" else 3):
        root = weight_root(variance(params, last))
        params = solve(root, params)
        before, last = last, residuals(params)
        if steps != "iterate" or np.linalg.norm(last - before) <= tolerance * np.linalg.norm(last):
            return Steps(params, root, count, True)
    return Steps(params, root, MOST_GMM_STEPS, False)


def linear_gmm(
    moments: Moments, errors: Errors, steps: int | str, constraints: Constraints | None, first: Floats | None = None
) -> Steps:
    """One-step, two-step or iterated GMM. `first` is the unconstrained 2SLS estimate, if it is already known."""
    if first is None or (constraints is not None and (constraints.slack(first) < 0).any()):
        first = moments.solve(np.eye(moments.basis.shape[1]), constraints)
    variance, count = weighting(moments.basis, errors), moments.basis.shape[1]
    return gmm_steps(first, lambda root, _: moments.solve(root, constraints), moments.residuals, variance, count, steps)


def weighting(basis: Floats, errors: Errors) -> Callable[[Floats, Floats], Floats]:
    """The `variance` of `gmm_steps`, for the moments of one regression."""
    return lambda params, residuals: errors.for_weights(basis, residuals)
