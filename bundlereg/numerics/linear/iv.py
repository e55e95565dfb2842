"""Two-stage least squares and linear GMM, and the steps of GMM that every estimator shares.

The model is y = X b + xi, with instruments Z for which E[Z'xi] = 0. Z is replaced by an orthonormal basis Q of its
columns, which changes no estimate. For a weight W = root'root, GMM solves

    minimise over b:  (Q'y - Q'X b)' W (Q'y - Q'X b)  =  |root Q'y - root Q'X b|^2,

a least-squares problem with one row for each instrument. Since Q Q' = Z (Z'Z)^-1 Z', the weight W = I gives 2SLS:

    b = (X'Q Q'X)^-1 X'Q Q'y.

Each later step sets W to the inverse variance of the moments at the last estimate (Hansen 1982).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import IdentificationError
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.factor import inverse_root

#: An ample cap on the steps of iterated GMM.
MOST_GMM_STEPS = 200
#: Iterated linear GMM has settled when the residuals move by less than this fraction of their length. Each step is
#: exact, so the tolerance can be tight.
_SETTLED = 1e-10
#: A relative difference below this is put down to rounding. The margin is ample.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Moments:
    """The moment conditions Q'(y - X b) = 0.

    `basis` is Q, rows by instruments. Its first `included` columns span the exogenous regressors, and the others what
    the excluded instruments add. `x` is rows by regressors.
    """

    basis: Floats
    included: int
    x: Floats
    y: Floats

    @cached_property
    def slopes(self) -> Floats:
        """Q'X, instruments by regressors. These are also the coefficients of the first stage."""
        return self.basis.T @ self.x

    @cached_property
    def target(self) -> Floats:
        """Q'y, the coefficients of the reduced form."""
        return self.basis.T @ self.y

    def solve(self, root: Floats, constraints: Constraints | None = None) -> Floats:
        """The GMM estimate for the weight root'root."""
        return least_squares(root @ self.slopes, root @ self.target, constraints)

    def two_stage_least_squares(self, constraints: Constraints | None = None) -> Floats:
        """2SLS, which is GMM with the identity as its weight."""
        return self.solve(np.eye(self.basis.shape[1]), constraints)

    def residuals(self, params: Floats) -> Floats:
        return self.y - self.x @ params

    def exogenous_slopes(self) -> Floats:
        """The `slopes` of the exogenous regressors: those that the instruments fit exactly."""
        fraction_fitted = np.linalg.norm(self.slopes, axis=0) / np.linalg.norm(self.x, axis=0)
        return self.slopes[:, fraction_fitted > 1 - _ROUNDING]

    def widened(self, columns: Floats, residuals: Floats, params: Floats) -> "Moments":
        """The problem with more regressors, whose y is chosen so that it has these `residuals` at `params`.

        This linearises a non-linear model: `columns` are minus the residuals' derivatives in its other parameters.
        """
        x = np.column_stack([self.x, columns])
        return Moments(basis=self.basis, included=self.included, x=x, y=residuals + x @ params)


@dataclass(frozen=True)
class Steps:
    """The outcome of GMM: the estimate, the `root` of its weight, the `count` of steps, and whether they `settled`."""

    params: Floats
    root: Floats
    count: int
    settled: bool


def linear_gmm(moments: Moments, errors: ErrorAssumption, steps: int | str, constraints: Constraints | None) -> Steps:
    """2SLS if `steps` is 1, and otherwise two-step or iterated GMM that starts from it."""
    return gmm_steps(
        first=moments.two_stage_least_squares(constraints),
        solve=lambda root, _: moments.solve(root, constraints),
        residuals=moments.residuals,
        weight=weighting(moments, errors),
        moments=moments.basis.shape[1],
        steps=steps,
    )


def gmm_steps(
    first: Floats,
    solve: Callable[[Floats, Floats], Floats],
    residuals: Callable[[Floats], Floats],
    weight: Callable[[Floats, Floats], Floats],
    moments: int,
    steps: int | str,
    tolerance: float = _SETTLED,
    root: Floats | None = None,
) -> Steps:
    """The steps of GMM after the first, for a linear or a non-linear model.

    Args:
        first: The first step's estimate.
        solve: `solve(root, params)` is the estimate for the weight root'root. A search may start from `params`.
        residuals: `residuals(params)` are the model's residuals.
        weight: `weight(params, residuals)` is the root of the efficient weight at an estimate.
        moments: The number of moments.
        steps: 1, 2 or `"iterate"`.
        tolerance: Iteration has settled when the residuals move by less than this fraction of their length.
        root: The root of the first step's weight, if that was not the identity.
    """
    if root is None:
        root = np.eye(moments)
    if steps == 1 or not len(root):
        return Steps(params=first, root=root, count=1, settled=True)
    params = first
    last_residuals = residuals(params)
    for count in range(2, MOST_GMM_STEPS + 1):
        root = weight(params, last_residuals)
        params = solve(root, params)
        new_residuals = residuals(params)
        change = np.linalg.norm(new_residuals - last_residuals)
        if steps != "iterate" or change <= tolerance * np.linalg.norm(new_residuals):
            return Steps(params=params, root=root, count=count, settled=True)
        last_residuals = new_residuals
    return Steps(params=params, root=root, count=MOST_GMM_STEPS, settled=False)


def weighting(moments: Moments, errors: ErrorAssumption) -> Callable[[Floats, Floats], Floats]:
    """The `weight` of `gmm_steps`, for the moments of one regression."""

    def weight(params: Floats, residuals: Floats) -> Floats:
        variance = errors.for_weights(moments.basis, residuals)
        return weight_root(variance, moments.exogenous_slopes)

    return weight


def weight_root(variance: Floats, exogenous: Callable[[], Floats]) -> Floats:
    """The root of the efficient weight: root'root is the inverse of the moments' `variance`.

    The variance can be singular in a sound model: the dummy of a single row fits that row exactly, so its moment has
    no variance. Then the exogenous regressors are left to fit their own moments, as absorbed effects do, and only the
    other moments are weighted. That needs more clusters than other moments. `exogenous()` gives the moments' slopes in
    the exogenous coefficients.
    """
    root = _unit_free_inverse_root(variance)
    rank = len(root)
    if rank == len(variance):
        return root

    # Rotate the moments into those that the exogenous coefficients move, and the others. Each row is a combination.
    slopes = exogenous()
    rotation = np.linalg.qr(slopes, mode="complete").Q.T
    fitted, others = np.split(rotation, [slopes.shape[1]])
    others_root = _unit_free_inverse_root(others @ variance @ others.T) if len(others) else np.zeros((0, 0))
    if len(others_root) < len(others) or rank <= len(others):
        raise IdentificationError(
            f"The variance of the {len(variance)} moments has rank {rank}, so it gives no GMM weight. There are too "
            "few clusters, or an instrument picks out a single row. Use `steps=1`, or fewer instruments."
        )
    # The fitted moments are zero under any weight. This one keeps them on the scale of the others.
    typical_error = np.sqrt(np.diag(variance).mean()) or 1.0
    return np.vstack([fitted / typical_error, others_root @ others])


def _unit_free_inverse_root(variance: Floats) -> Floats:
    """`inverse_root` by way of the correlations, since moments of demand, costs and surveys have their own units."""
    deviation = np.sqrt(np.maximum(np.diag(variance), 0))
    largest = deviation.max()
    # A deviation that is only rounding error must not be scaled up to one.
    scale = np.where(deviation > _ROUNDING * largest, deviation, largest or 1)
    return inverse_root(variance / np.outer(scale, scale)) / scale
