"""GMM with moments that are linear in some parameters, beta, and not in others, theta.

This is the estimator of Wang (2021), equation 10, as of Berry, Levinsohn and Pakes (1995). It minimises g' W g, where
for demand with instruments Z

    g(beta, theta) = Z' xi = Z' (delta(theta) - X beta),

and delta(theta) is inverted from the shares. A cost equation or a survey adds more moments, as a block of its own
(`blocks.py`). All blocks together have the form

    g(beta, theta) = values(theta) - slopes @ beta.

The weight is kept as a `root`, with W = root' root, so that the objective is the sum of the squares of root @ g. At any
theta the best beta is a linear regression. So beta is concentrated out, and `descent.py` searches over theta alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import ConvergenceError, IdentificationError
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.iv import Steps, gmm_steps, weight_root
from bundlereg.numerics.nonlinear import descent
from bundlereg.numerics.nonlinear.blocks import Block, Point

#: Maps theta and a guess of mean utility to mean utility and its derivatives, for all rows. NaN means failure.
Outcome = Callable[[Floats, Floats], tuple[Floats, Floats]]

#: An ample cap on the evaluations of one search.
MOST_EVALUATIONS = 400
#: Converged means that moving any parameter by its standard error changes the scaled objective by less than this.
FLAT = 1e-3
#: A search ends when a step promises to remove less than this fraction of the objective. It is near rounding, and
#: looser where derivatives are finite differences, which have fewer digits.
_NEGLIGIBLE_FALL = 1e-13
_NEGLIGIBLE_FALL_WITH_DIFFERENCES = 1e-10
#: Iterated GMM has settled when the residuals move by this fraction: about the square root of the above, which is as
#: closely as a search locates its minimum.
_SETTLED = 1e-7
_SETTLED_WITH_DIFFERENCES = 1e-5
#: Stands for the variance of the errors where the model fits exactly, so that the test of flatness has a scale.
_LEAST_VARIANCE = 1e-12
#: A move of one scale that changes the moments by less than this fraction of their size is error from the inversion.
_NO_SLOPE = 1e-6


@dataclass
class GMMProblem:
    """A vector `params` holds each block's linear coefficients in turn, and then theta.

    `outcome` gives mean utility, and `guess` is its first starting value. `errors` says how the errors are correlated.
    For each theta, `scale` is the change that moves utility by about one, and `floor` is the lower bound. One that
    passes its `horizon` in size has run away: it stays there, and the search goes on over the others. `limits` are
    further constraints on theta. `exact` is false where some derivatives may be finite differences.
    """

    outcome: Outcome
    guess: Floats
    blocks: Sequence[Block]
    errors: ErrorAssumption
    scale: Floats
    floor: Floats
    horizon: Floats
    limits: Constraints | None = None
    exact: bool = True
    evaluations: int = 0
    failures: int = 0
    _last: Point | None = field(default=None, repr=False)

    # The moments and the objective.

    def objective(self, params: Floats, root: Floats) -> float:
        """g' W g."""
        return float(np.sum(self.gaps(params, root) ** 2))

    def gaps(self, params: Floats, root: Floats) -> Floats:
        """The weighted moments root @ g."""
        beta = params[: self.slopes.shape[1]]
        moments = self._values(self.point(self.theta(params))) - self.slopes @ beta
        return root @ moments

    def theta(self, params: Floats) -> Floats:
        """The non-linear parameters."""
        return params[self.slopes.shape[1] :]

    @cached_property
    def slopes(self) -> Floats:
        """Minus the derivatives of the moments in beta: Z'X, for each block."""
        from scipy.linalg import block_diag

        return block_diag(*(block.slopes for block in self.blocks))

    def _values(self, point: Point) -> Floats:
        """The moments at beta = 0."""
        return np.concatenate([block.values(point) for block in self.blocks])

    def derivatives(self, point: Point) -> Floats:
        """The derivatives of the moments in theta."""
        return np.vstack([block.derivatives(point) for block in self.blocks])

    def each(self, params: Floats) -> Iterator[tuple[Block, Point, Floats]]:
        """Each block, with the point at theta and the block's own beta."""
        point = self.point(self.theta(params))
        ends = np.cumsum([block.slopes.shape[1] for block in self.blocks])
        betas = np.split(params, ends)
        return ((block, point, beta) for block, beta in zip(self.blocks, betas))

    def residuals(self, params: Floats) -> Floats:
        """The errors of each block's regression in turn: xi for demand."""
        return np.concatenate([block.residuals(point, beta) for block, point, beta in self.each(params)])

    # Mean utility at a theta.

    def point(self, theta: Floats) -> Point:
        """Mean utility and its derivatives at theta, which must exist."""
        point = self.at(theta)
        if point is None:
            costs = "" if self.exact else ", or no costs the prices"
            raise ConvergenceError(
                f"No mean utilities reproduce the shares at these parameters{costs}. "
                "Pass smaller values in `start=` or `fixed=`."
            )
        return point

    def at(self, theta: Floats) -> Point | None:
        """Mean utility and its derivatives at theta, or None if they cannot be found. The last point is remembered."""
        if self._last is not None and np.array_equal(theta, self._last.theta):
            return self._last
        self.evaluations += 1
        point = self._invert(theta)
        if point is None or not self._has_moments(point):
            self.failures += 1
            return None
        self._last = point
        return point

    def _invert(self, theta: Floats) -> Point | None:
        last = self._last
        guesses = [self.guess]
        if last is not None:
            # The last mean utility plus its first-order change is the best guess, unless the step was too long.
            extrapolated = last.outcome + last.slopes @ (theta - last.theta)
            guesses = [extrapolated, last.outcome]
        for guess in guesses:
            delta, delta_slopes = self.outcome(theta, guess)
            if np.isfinite(delta).all() and np.isfinite(delta_slopes).all():
                return Point(theta.copy(), delta, delta_slopes)
        return None

    def _has_moments(self, point: Point) -> bool:
        """Those of demand exist wherever mean utility does. Costs, and so their moments, may not."""
        if self.exact:
            return True
        return bool(np.isfinite(self.derivatives(point)).all() and np.isfinite(self._values(point)).all())

    # The search, for one weight.

    def minimise(self, root: Floats, start: Floats) -> Floats:
        """The `params` that minimise the objective for the weight root'root, from a `start` of theta.

        The best beta fits root @ values on root @ slopes. What is left is the part of root @ values that is orthogonal
        to those regressors, and the objective is the sum of its squares.
        """
        concentrated_root = self._concentrated(root)
        theta = np.maximum(start, self.floor)
        moving = ~self.is_beyond(theta)
        while moving.any():
            theta = self._descend(concentrated_root, theta, moving)
            ran_away = moving & self.is_beyond(theta)
            if not ran_away.any():
                break
            moving &= ~ran_away

        beta = least_squares(root @ self.slopes, root @ self._values(self.point(theta)))
        return np.append(beta, theta)

    def has_no_slope(self, root: Floats, start: Floats) -> Mask:
        """Which entries of theta move no moment at the `start`, once beta has adjusted to them."""
        # Scaled and unscaled as in the search, whose first point this then is to the last digit.
        point = self.at(np.maximum(start, self.floor) / self.scale * self.scale)
        if point is None:
            return np.zeros(len(start), bool)
        concentrated_root = self._concentrated(root)
        slopes = np.linalg.norm(concentrated_root @ self.derivatives(point), axis=0) * self.scale
        return slopes < _NO_SLOPE * np.linalg.norm(concentrated_root @ self._values(point))

    def _concentrated(self, root: Floats) -> Floats:
        """The combinations of the weighted moments that beta does not move."""
        weighted_slopes = root @ self.slopes
        basis, _ = np.linalg.qr(weighted_slopes / np.linalg.norm(weighted_slopes, axis=0), mode="complete")
        orthogonal_to_slopes = basis[:, weighted_slopes.shape[1] :]
        return orthogonal_to_slopes.T @ root

    def _descend(self, concentrated_root: Floats, start: Floats, moving: Mask) -> Floats:
        """The best theta over its `moving` entries, or the one at which some entry runs away.

        The search itself sees only the moving entries, each divided by its scale.
        """
        scale = self.scale[moving]

        def unscale(scaled: Floats) -> Floats:
            theta = start.copy()
            theta[moving] = scaled * scale
            return theta

        def evaluate(scaled: Floats) -> tuple[Floats, Floats] | None:
            point = self.at(unscale(scaled))
            if point is None:
                return None
            residuals = concentrated_root @ self._values(point)
            jacobian = concentrated_root @ self.derivatives(point)[:, moving] * scale
            return residuals, jacobian

        scaled_start = start[moving] / scale
        self.point(unscale(scaled_start))  # raises the error for a start that cannot be evaluated

        scaled_limits = None
        if self.limits is not None:
            theta_per_scaled = np.eye(len(start))[:, moving] * scale
            held_theta = np.where(moving, 0, start)
            scaled_limits = self.limits.in_terms_of(theta_per_scaled, held_theta)

        best = descent.minimise(
            evaluate,
            scaled_start,
            floor=self.floor[moving] / scale,
            most_evaluations=MOST_EVALUATIONS,
            negligible=_NEGLIGIBLE_FALL if self.exact else _NEGLIGIBLE_FALL_WITH_DIFFERENCES,
            limits=scaled_limits,
            horizon=self.horizon[moving] / scale,
        )
        return unscale(best)

    def is_beyond(self, theta: Floats) -> Mask:
        """Which entries of theta have run away."""
        return np.abs(theta) > self.horizon

    def within_limits(self, theta: Floats) -> Floats:
        """The nearest theta, in units of `scale`, that meets the `limits`."""
        if self.limits is None or not (self.limits.slack(theta) < 0).any():
            return theta
        return least_squares(np.diag(1 / self.scale), theta / self.scale, self.limits)

    # The weight, and the steps of GMM.

    def first_root(self, start: Floats, reweight: bool) -> Floats:
        """The root of the first step's weight: that of 2SLS, or with `reweight` the efficient one at the start."""
        if not reweight:
            # The instruments are orthonormal, so the weight of 2SLS is the identity, in each block's unit.
            by_block = [np.full(len(block.slopes), 1 / block.unit) for block in self.blocks]
            return np.diag(np.concatenate(by_block))
        theta = np.maximum(start, self.floor)
        beta = least_squares(self.slopes, self._values(self.point(theta)))
        return self._efficient_root(np.append(beta, theta))

    def steps(self, first: Floats, steps: int | str, root: Floats) -> Steps:
        """Two-step or iterated GMM, from the `first` step's estimate, whose weight had this `root`."""

        def minimise_again(next_root: Floats, last_params: Floats) -> Floats:
            return self.minimise(next_root, self.theta(last_params))

        def reweigh(params: Floats, _residuals: Floats) -> Floats:
            return self._efficient_root(params)

        tolerance = _SETTLED if self.exact else _SETTLED_WITH_DIFFERENCES
        return gmm_steps(first, minimise_again, self.residuals, reweigh, len(root), steps, tolerance, root)

    def _efficient_root(self, params: Floats) -> Floats:
        """The root of the inverse of the moments' variance."""
        from scipy.linalg import block_diag

        def exogenous_slopes() -> Floats:
            return block_diag(*(block.exogenous_slopes() for block in self.blocks))

        try:
            return weight_root(self.variance(params), exogenous_slopes)
        except IdentificationError:
            if not any(block.fits_exactly(point, beta) for block, point, beta in self.each(params)):
                raise
        raise IdentificationError(
            "The regression fits exactly, so its moments have no variance by which to weigh them against others. Check "
            "that no regressor is the unobserved quality itself. Fit data without error by demand alone, in one step."
        )

    def variance(self, params: Floats, of_rows: Callable[[Floats, Floats], Floats] | None = None) -> Floats:
        """The variance of the moments: that from the rows of the regressions, plus the sampling variance of surveys.

        `of_rows(instruments, residuals)` gives the first part. By default it is the one that `errors` uses for weights.
        """
        from scipy.linalg import block_diag

        if of_rows is None:
            of_rows = self.errors.for_weights
        contributions = np.hstack([block.contributions(point, beta) for block, point, beta in self.each(params)])
        # The contributions are instruments times residuals already, so they go with residuals of one.
        from_rows = of_rows(contributions, np.ones(len(contributions)))
        from_surveys = block_diag(*(block.own_variance(point) for block, point, _ in self.each(params)))
        return from_rows + from_surveys

    # The test of convergence.

    def gradient(self, params: Floats, root: Floats) -> tuple[Floats, bool]:
        """The objective's gradient in theta, and whether it is small enough to call this a minimum."""
        theta = self.theta(params)
        gaps = self.gaps(params, root)
        jacobian = root @ self.derivatives(self.point(theta))
        gradient = self._open_part(2 * gaps @ jacobian, theta)

        # Each theta's standard error, if beta adjusts to it and the rest of theta does not.
        moment_variance = self._typical_variance(params, root)
        span_of_beta, _ = np.linalg.qr(root @ self.slopes)
        net_jacobian = jacobian - span_of_beta @ (span_of_beta.T @ jacobian)
        inverse_standard_error = np.linalg.norm(net_jacobian, axis=0) / np.sqrt(moment_variance)

        # A parameter that the data barely pin down is moved by its own scale, not by its huge standard error.
        move = 1 / np.maximum(1 / self.scale, inverse_standard_error)
        objective_per_moment = float(gaps @ gaps) / max(len(gaps), 1)
        is_flat = np.abs(gradient) * move < FLAT * max(moment_variance, objective_per_moment)
        return gradient, bool(is_flat.all())

    def _open_part(self, gradient: Floats, theta: Floats) -> Floats:
        """The part of the gradient that a search could follow, given the floors, horizons and limits."""
        held_by_floor = (theta <= self.floor) & (gradient > 0)
        gradient = np.where(held_by_floor | self.is_beyond(theta), 0, gradient)
        if self.limits is None or not self.limits.binding(theta).any() or not gradient.any():
            return gradient

        # Project the way downhill, in units of `scale`, on the directions that the binding limits allow.
        downhill = -gradient * self.scale
        length = np.linalg.norm(downhill)
        allowed = self.limits.on_directions(theta).in_terms_of(np.diag(self.scale))
        open_direction = least_squares(np.eye(len(theta)), downhill / length, allowed)
        return -length * open_direction / self.scale

    def _typical_variance(self, params: Floats, root: Floats) -> float:
        """The mean variance of a weighted moment. For demand alone, the errors are taken as homoskedastic."""
        if self.exact:
            error_variance = max(float(np.mean(self.residuals(params) ** 2)), _LEAST_VARIANCE)
            return error_variance * float(np.sum(root**2)) / max(len(root), 1)
        total_variance = float(np.trace(root @ self.variance(params) @ root.T))
        return max(total_variance / len(root), _LEAST_VARIANCE)
