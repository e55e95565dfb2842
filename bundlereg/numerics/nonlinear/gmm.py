"""GMM over blocks of moments that are non-linear in some parameters, with the linear ones concentrated out."""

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

#: Maps theta and a guess of the outcome to the outcome and its derivatives, for all rows. NaN means failure.
Outcome = Callable[[Floats, Floats], tuple[Floats, Floats]]

MOST_EVALUATIONS = 400
#: Converged means that moving any parameter by its standard error changes the scaled objective by less than this.
FLAT = 1e-3


@dataclass
class GMMProblem:
    """Parameter vectors hold each block's linear coefficients in turn, and then theta.

    `scale` is the change in each theta that moves utility by about one, and `floor` is its lower bound.
    A theta that passes its `horizon` in size has run away: it stays there, and the search goes on over the others.
    `limits` are further constraints on theta. Where some derivatives are differences, they are not `exact`.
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

    @cached_property
    def slopes(self) -> Floats:
        """Minus the derivatives of all moments in all linear coefficients."""
        from scipy.linalg import block_diag

        return block_diag(*(block.slopes for block in self.blocks))

    def at(self, theta: Floats) -> Point | None:
        """The outcome at theta, or None if it cannot be found."""
        last = self._last
        if last is not None and np.array_equal(theta, last.theta):
            return last
        self.evaluations += 1
        # The last outcome plus its first-order change is the best guess.
        guesses = [self.guess] if last is None else [last.outcome + last.slopes @ (theta - last.theta), last.outcome]
        for guess in guesses:
            point = Point(theta.copy(), *self.outcome(theta, guess))
            if np.isfinite(point.outcome).all() and np.isfinite(point.slopes).all():
                if not self.exact and not np.isfinite(self.derivatives(point) + self._values(point)[:, None]).all():
                    break
                self._last = point
                return point
        self.failures += 1
        return None

    def point(self, theta: Floats) -> Point:
        if (point := self.at(theta)) is None:
            raise ConvergenceError(
                f"No mean utilities reproduce the shares at these parameters"
                f"{'' if self.exact else ', or no costs the prices'}. "
                "Pass smaller values in `start=` or `fixed=`."
            )
        return point

    def minimise(self, root: Floats, start: Floats) -> Floats:
        """All parameters, the linear ones first, that minimise the objective for the weight root'root."""
        slopes = root @ self.slopes
        spare = np.linalg.qr(slopes / np.linalg.norm(slopes, axis=0), mode="complete")[0][:, slopes.shape[1] :].T @ root

        theta = np.maximum(start, self.floor)
        while (moving := ~self.is_beyond(theta)).any():
            theta = self._descend(spare, theta, moving)
            if not self.is_beyond(theta)[moving].any():
                break
        return np.append(least_squares(slopes, root @ self._values(self.point(theta))), theta)

    def is_beyond(self, theta: Floats) -> Mask:
        return np.abs(theta) > self.horizon

    def _descend(self, spare: Floats, start: Floats, moving: Mask) -> Floats:
        """The theta with the least `spare` moments, over its `moving` entries, or where one of those runs away."""
        scale = self.scale[moving]

        def theta_at(scaled: Floats) -> Floats:
            theta = start.copy()
            theta[moving] = scaled * scale
            return theta

        def evaluate(scaled: Floats) -> tuple[Floats, Floats] | None:
            if (point := self.at(theta_at(scaled))) is None:
                return None
            return spare @ self._values(point), spare @ self.derivatives(point)[:, moving] * scale

        first = start[moving] / scale
        self.point(theta_at(first))
        limits = None
        if self.limits is not None:
            limits = self.limits.in_terms_of(np.eye(len(start))[:, moving] * scale, np.where(moving, 0, start))
        floor = self.floor[moving] / scale
        horizon = self.horizon[moving] / scale
        negligible = 1e-13 if self.exact else 1e-10
        return theta_at(descent.minimise(evaluate, first, floor, MOST_EVALUATIONS, negligible, limits, horizon))

    def within_limits(self, theta: Floats) -> Floats:
        """The nearest theta, in units of `scale`, that meets the `limits`."""
        if self.limits is None or not (self.limits.slack(theta) < 0).any():
            return theta
        return least_squares(np.diag(1 / self.scale), theta / self.scale, self.limits)

    def first_root(self, start: Floats, reweight: bool) -> Floats:
        """That of the first step's weight: of 2SLS, or with `reweight` the efficient one at the start."""
        if not reweight:
            return np.diag(np.concatenate([np.full(len(block.slopes), 1 / block.unit) for block in self.blocks]))
        values = self._values(self.point(start := np.maximum(start, self.floor)))
        return self._weight(np.append(least_squares(self.slopes, values), start))

    def steps(self, first: Floats, steps: int | str, root: Floats) -> Steps:
        """Continue from the estimate of the first step, whose weight had this `root`."""

        def again(root: Floats, last: Floats) -> Floats:
            return self.minimise(root, self.theta(last))

        tolerance = 1e-7 if self.exact else 1e-5
        return gmm_steps(
            first, again, self.residuals, lambda at, _: self._weight(at), len(root), steps, tolerance, root
        )

    def _weight(self, params: Floats) -> Floats:
        from scipy.linalg import block_diag

        try:
            return weight_root(
                self.variance(params), lambda: block_diag(*(block.exogenous_slopes() for block in self.blocks))
            )
        except IdentificationError:
            if not any(block.fits_exactly(point, beta) for block, point, beta in self.each(params)):
                raise
        raise IdentificationError(
            "The regression fits exactly, so its moments have no variance by which to weigh them against others. Check "
            "that no regressor is the unobserved quality itself. Fit data without error by demand alone, in one step."
        )

    def variance(self, params: Floats, of_rows: Callable[[Floats, Floats], Floats] | None = None) -> Floats:
        """That of the moments. `of_rows` is the part from the regression's rows: by default, as for the weight."""
        from scipy.linalg import block_diag

        scores = np.hstack([block.contributions(point, beta) for block, point, beta in self.each(params)])
        own = block_diag(*(block.own_variance(point) for block, point, _ in self.each(params)))
        return own + (of_rows or self.errors.for_weights)(scores, np.ones(len(scores)))

    def theta(self, params: Floats) -> Floats:
        return params[self.slopes.shape[1] :]

    def residuals(self, params: Floats) -> Floats:
        """Those of each block in turn."""
        return np.concatenate([block.residuals(point, beta) for block, point, beta in self.each(params)])

    def objective(self, params: Floats, root: Floats) -> float:
        return float(np.sum(self.gaps(params, root) ** 2))

    def gradient(self, params: Floats, root: Floats) -> tuple[Floats, bool]:
        """The objective's gradient in theta, and whether it is small enough to call this a minimum."""
        theta = self.theta(params)
        gaps = self.gaps(params, root)
        slopes = root @ self.derivatives(self.point(theta))
        gradient = np.where((theta <= self.floor) & (gaps @ slopes > 0) | self.is_beyond(theta), 0, 2 * gaps @ slopes)
        if self.limits is not None and self.limits.binding(theta).any() and gradient.any():
            # What counts is the part of the way downhill that the limits leave open.
            downhill = -gradient * self.scale
            length = np.linalg.norm(downhill)
            allowed = self.limits.on_directions(theta).in_terms_of(np.diag(self.scale))
            gradient = -length * least_squares(np.eye(len(theta)), downhill / length, allowed) / self.scale
        linear = np.linalg.qr(root @ self.slopes)[0]
        noise = max(float(np.mean(self.residuals(params) ** 2)), 1e-12) * float(np.sum(root**2)) / max(len(root), 1)
        noise = noise if self.exact else max(float(np.trace(root @ self.variance(params) @ root.T)) / len(root), 1e-12)
        steepness = np.linalg.norm(slopes - linear @ (linear.T @ slopes), axis=0)
        # A parameter that the data barely pin down is moved by its own scale, not by its huge standard error.
        reach = 1 / np.maximum(1 / self.scale, steepness / np.sqrt(noise))
        mean_square = float(gaps @ gaps) / max(len(gaps), 1)
        return gradient, bool((np.abs(gradient) * reach < FLAT * max(noise, mean_square)).all())

    def each(self, params: Floats) -> Iterator[tuple[Block, Point, Floats]]:
        point = self.point(self.theta(params))
        ends = np.cumsum([block.slopes.shape[1] for block in self.blocks])
        return ((block, point, beta) for block, beta in zip(self.blocks, np.split(params, ends)))

    def _values(self, point: Point) -> Floats:
        return np.concatenate([block.values(point) for block in self.blocks])

    def derivatives(self, point: Point) -> Floats:
        return np.vstack([block.derivatives(point) for block in self.blocks])

    def gaps(self, params: Floats, root: Floats) -> Floats:
        beta = params[: self.slopes.shape[1]]
        return root @ (self._values(self.point(self.theta(params))) - self.slopes @ beta)
