"""Linear instrumental-variable regression, and the GMM steps that every estimator shares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import IdentificationError
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.factor import inverse_root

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

    def exogenous_slopes(self) -> Floats:
        """The `slopes` of the regressors that lie in the span of the instruments, and so keep their length there."""
        kept = np.linalg.norm(self.slopes, axis=0) / np.linalg.norm(self.x, axis=0)
        return self.slopes[:, kept > 1 - 1e-9]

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


def weight_root(variance: Floats, exogenous: Callable[[], Floats]) -> Floats:
    """The root of the efficient weight. `exogenous` gives the moments' slopes in the exogenous coefficients.

    The dummy of a single row fits it exactly, and its moment has no variance. Then the exogenous regressors fit their
    own moments, as absorbed effects do, and only the others are weighted. That needs more clusters than those others.
    """
    root = _scaled_inverse_root(variance)
    if len(root) == len(variance):
        return root
    rank = len(root)
    slopes = exogenous()
    rotation = np.linalg.qr(slopes, mode="complete")[0].T
    fitted, others = np.split(rotation, [slopes.shape[1]])
    root = _scaled_inverse_root(others @ variance @ others.T) if len(others) else np.zeros((0, 0))
    if len(root) < len(others) or rank <= len(others):
        raise IdentificationError(
            f"The variance of the {len(variance)} moments has rank {rank}, so it gives no GMM weight. There are too "
            "few clusters, or an instrument picks out a single row. Use `steps=1`, or fewer instruments."
        )
    typical_error = np.sqrt(np.diag(variance).mean()) or 1.0
    return np.vstack([fitted / typical_error, root @ others])


def _scaled_inverse_root(variance: Floats) -> Floats:
    """Moments of different blocks have their own units, which are divided out."""
    scale = np.sqrt(np.maximum(np.diag(variance), 0))
    scale = np.where(scale > 1e-9 * scale.max(), scale, scale.max() or 1)
    return inverse_root(variance / np.outer(scale, scale)) / scale


def gmm_steps(
    first: Floats,
    solve: Callable[[Floats, Floats], Floats],
    residuals: Callable[[Floats], Floats],
    weight: Callable[[Floats, Floats], Floats],
    moments: int,
    steps: int | str,
    tolerance: float = 1e-10,
    root: Floats | None = None,
) -> Steps:
    """Continue from the `first` estimate, each time weighting by the inverse variance of the last step's moments.

    `solve(root, last)` minimises for one weight. `weight(params, residuals)` is the next root, of so many `moments`.
    Iteration has settled when the residuals move by less than `tolerance` of their length.
    `root` is that of the first step's weight, if it was not the identity.
    """
    params = first
    root = np.eye(moments) if root is None else root
    if steps == 1 or not len(root):
        return Steps(params, root, 1, True)
    last = residuals(params)
    for count in range(2, MOST_GMM_STEPS + 1 if steps == "iterate" else 3):
        root = weight(params, last)
        params = solve(root, params)
        before = last
        last = residuals(params)
        if steps != "iterate" or np.linalg.norm(last - before) <= tolerance * np.linalg.norm(last):
            return Steps(params, root, count, True)
    return Steps(params, root, MOST_GMM_STEPS, False)


def linear_gmm(moments: Moments, errors: ErrorAssumption, steps: int | str, constraints: Constraints | None) -> Steps:
    """One-step, two-step or iterated GMM."""
    first = moments.solve(np.eye(moments.basis.shape[1]), constraints)
    weight = weighting(moments, errors)
    count = moments.basis.shape[1]
    return gmm_steps(first, lambda root, _: moments.solve(root, constraints), moments.residuals, weight, count, steps)


def weighting(moments: Moments, errors: ErrorAssumption) -> Callable[[Floats, Floats], Floats]:
    """The `weight` of `gmm_steps`, for the moments of one regression."""
    return lambda _, residuals: weight_root(errors.for_weights(moments.basis, residuals), moments.exogenous_slopes)
