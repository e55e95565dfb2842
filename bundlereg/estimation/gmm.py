"""GMM for a residual that is non-linear in some parameters, with the linear ones concentrated out."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.errors import ConvergenceError
from bundlereg.estimation.absorb import Absorber
from bundlereg.estimation.constrained import least_squares
from bundlereg.estimation.covariance import Errors
from bundlereg.estimation.iv import Moments, Steps, gmm_steps

#: Maps theta and a guess of the outcome to the outcome and its derivatives, for all rows. NaN means failure.
Outcome = Callable[[Floats, Floats], tuple[Floats, Floats]]

MOST_EVALUATIONS = 400
#: Converged means that moving any parameter by its standard error changes the scaled objective by less than this.
FLAT = 1e-3


@dataclass(frozen=True)
class Point:
    theta: Floats
    outcome: Floats
    slopes: Floats


@dataclass
class Problem:
    """The residual is outcome(theta)[rows] + moments.y - moments.x @ beta, less the absorbed effects.

    `scale` is the change in each theta that moves utility by about one, and `floor` is its lower bound.
    """

    outcome: Outcome
    guess: Floats
    rows: Ints
    moments: Moments
    absorber: Absorber
    errors: Errors
    scale: Floats
    floor: Floats
    evaluations: int = 0
    failures: int = 0
    _last: Point | None = field(default=None, repr=False)

    def at(self, theta: Floats) -> Point | None:
        """The outcome at theta, or None if it cannot be found. It starts from the last one plus its first-order
        change.
        """
        last = self._last
        if last is not None and np.array_equal(theta, last.theta):
            return last
        self.evaluations += 1
        guesses = [self.guess] if last is None else [last.outcome + last.slopes @ (theta - last.theta), last.outcome]
        for guess in guesses:
            point = Point(theta.copy(), *self.outcome(theta, guess))
            if np.isfinite(point.outcome).all() and np.isfinite(point.slopes).all():
                self._last = point
                return point
        self.failures += 1
        return None

    def point(self, theta: Floats) -> Point:
        if (point := self.at(theta)) is None:
            raise ConvergenceError(
                "No mean utilities reproduce the shares at these parameters. Pass smaller values in `start=` or "
                "`fixed=`."
            )
        return point

    def minimise(self, root: Floats, start: Floats) -> Floats:
        """All parameters, the linear ones first, that minimise the objective for the weight root'root."""
        from scipy import optimize

        basis, slopes = self.moments.basis, root @ self.moments.slopes
        spare = np.linalg.qr(slopes / np.linalg.norm(slopes, axis=0), mode="complete")[0][:, slopes.shape[1] :].T @ root

        def gaps(scaled: Floats) -> Floats:
            point = self.at(scaled * self.scale)
            # A value that is not finite makes the trust region shrink.
            return np.full(len(spare), np.inf) if point is None else spare @ self._target(point)

        def derivatives(scaled: Floats) -> Floats:
            return spare @ (basis.T @ self.point(scaled * self.scale).slopes[self.rows]) * self.scale

        theta = np.maximum(start, self.floor)
        if len(theta):
            self.point(theta / self.scale * self.scale)
            found = optimize.least_squares(
                gaps,
                theta / self.scale,
                derivatives,
                bounds=(self.floor / self.scale, np.inf),
                ftol=1e-13,
                xtol=1e-11,
                gtol=1e-13,
                x_scale=1.0,
                max_nfev=MOST_EVALUATIONS,
            )
            theta = np.where(found.active_mask < 0, self.floor, found.x * self.scale)
        return np.append(least_squares(slopes, root @ self._target(self.point(theta))), theta)

    def steps(self, first: Floats, steps: int | str) -> Steps:
        """Continue from the one-step estimate."""

        def again(root: Floats, last: Floats) -> Floats:
            return self.minimise(root, self.theta(last))

        return gmm_steps(first, again, self.residuals, self.moments.basis, self.errors, steps, tolerance=1e-7)

    def theta(self, params: Floats) -> Floats:
        return params[self.moments.x.shape[1] :]

    def residuals(self, params: Floats) -> Floats:
        absorbed = self.absorber.remove(self.point(self.theta(params)).outcome[self.rows, None])[:, 0]
        return absorbed + self.moments.residuals(params[: self.moments.x.shape[1]])

    def objective(self, params: Floats, root: Floats) -> float:
        return float(np.sum(self._gaps(params, root) ** 2))

    def gradient(self, params: Floats, root: Floats) -> tuple[Floats, bool]:
        """The objective's gradient in theta, and whether it is small enough to call this a minimum."""
        theta, gaps = self.theta(params), self._gaps(params, root)
        slopes = root @ (self.moments.basis.T @ self.point(theta).slopes[self.rows])
        gradient = np.where((theta <= self.floor) & (gaps @ slopes > 0), 0, 2 * gaps @ slopes)
        linear = np.linalg.qr(root @ self.moments.slopes)[0]
        noise = max(np.mean(self.residuals(params) ** 2), 1e-12) * np.sum(root**2) / max(len(root), 1)
        steepness = np.linalg.norm(slopes - linear @ (linear.T @ slopes), axis=0)
        # A parameter that the data barely pin down is moved by its own scale, not by its huge standard error.
        reach = 1 / np.maximum(1 / self.scale, steepness / np.sqrt(noise))
        return gradient, bool((np.abs(gradient) * reach < FLAT * max(noise, gaps @ gaps / max(len(gaps), 1))).all())

    def linearised(self, params: Floats) -> Moments:
        """The linear problem with the same residuals and derivatives at `params`."""
        slopes = self.absorber.remove(np.asfortranarray(-self.point(self.theta(params)).slopes[self.rows]))
        x = np.column_stack([self.moments.x, slopes])
        return Moments(self.moments.basis, self.moments.included, x, self.residuals(params) + x @ params)

    def _target(self, point: Point) -> Floats:
        # The basis is orthogonal to the absorbed effects, so the outcome need not be cleared of them.
        return self.moments.basis.T @ point.outcome[self.rows] + self.moments.target

    def _gaps(self, params: Floats, root: Floats) -> Floats:
        beta = params[: self.moments.x.shape[1]]
        return root @ (self._target(self.point(self.theta(params))) - self.moments.slopes @ beta)
