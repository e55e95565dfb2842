"""GMM over blocks of moments that are non-linear in some parameters, with the linear ones concentrated out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import ConvergenceError
from bundlereg.numerics import descent
from bundlereg.numerics.blocks import Block, Point
from bundlereg.numerics.constrained import least_squares
from bundlereg.numerics.covariance import Errors
from bundlereg.numerics.iv import Steps, gmm_steps

#: Maps theta and a guess of the outcome to the outcome and its derivatives, for all rows. NaN means failure.
Outcome = Callable[[Floats, Floats], tuple[Floats, Floats]]

MOST_EVALUATIONS = 400
#: Converged means that moving any parameter by its standard error changes the scaled objective by less than this.
FLAT = 1e-3


@dataclass
class Problem:
    """Parameter vectors hold each block's linear coefficients in turn, and then theta.

    `scale` is the change in each theta that moves utility by about one, and `floor` is its lower bound.
    """

    outcome: Outcome
    guess: Floats
    blocks: Sequence[Block]
    errors: Errors
    scale: Floats
    floor: Floats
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
        slopes = root @ self.slopes
        spare = np.linalg.qr(slopes / np.linalg.norm(slopes, axis=0), mode="complete")[0][:, slopes.shape[1] :].T @ root

        def evaluate(scaled: Floats) -> tuple[Floats, Floats] | None:
            if (point := self.at(scaled * self.scale)) is None:
                return None
            return spare @ self._values(point), spare @ self._derivatives(point) * self.scale

        theta = np.maximum(start, self.floor)
        if len(theta):
            self.point(theta / self.scale * self.scale)
            theta = (
                descent.minimise(evaluate, theta / self.scale, self.floor / self.scale, MOST_EVALUATIONS) * self.scale
            )
        return np.append(least_squares(slopes, root @ self._values(self.point(theta))), theta)

    def steps(self, first: Floats, steps: int | str) -> Steps:
        """Continue from the one-step estimate."""

        def again(root: Floats, last: Floats) -> Floats:
            return self.minimise(root, self.theta(last))

        def variance(params: Floats, _: Floats) -> Floats:
            scores = np.hstack([block.contributions(point, beta) for block, point, beta in self._each(params)])
            return self.errors.for_weights().variance(scores, np.ones(len(scores)))

        return gmm_steps(first, again, self.residuals, variance, len(self.slopes), steps, tolerance=1e-7)

    def theta(self, params: Floats) -> Floats:
        return params[self.slopes.shape[1] :]

    def residuals(self, params: Floats) -> Floats:
        """Those of each block in turn."""
        return np.concatenate([block.residuals(point, beta) for block, point, beta in self._each(params)])

    def objective(self, params: Floats, root: Floats) -> float:
        return float(np.sum(self._gaps(params, root) ** 2))

    def gradient(self, params: Floats, root: Floats) -> tuple[Floats, bool]:
        """The objective's gradient in theta, and whether it is small enough to call this a minimum."""
        theta, gaps = self.theta(params), self._gaps(params, root)
        slopes = root @ self._derivatives(self.point(theta))
        gradient = np.where((theta <= self.floor) & (gaps @ slopes > 0), 0, 2 * gaps @ slopes)
        linear = np.linalg.qr(root @ self.slopes)[0]
        noise = max(np.mean(self.residuals(params) ** 2), 1e-12) * np.sum(root**2) / max(len(root), 1)
        steepness = np.linalg.norm(slopes - linear @ (linear.T @ slopes), axis=0)
        # A parameter that the data barely pin down is moved by its own scale, not by its huge standard error.
        reach = 1 / np.maximum(1 / self.scale, steepness / np.sqrt(noise))
        return gradient, bool((np.abs(gradient) * reach < FLAT * max(noise, gaps @ gaps / max(len(gaps), 1))).all())

    def _each(self, params: Floats) -> Iterator[tuple[Block, Point, Floats]]:
        point, ends = self.point(self.theta(params)), np.cumsum([block.slopes.shape[1] for block in self.blocks])
        return ((block, point, beta) for block, beta in zip(self.blocks, np.split(params, ends)))

    def _values(self, point: Point) -> Floats:
        return np.concatenate([block.values(point) for block in self.blocks])

    def _derivatives(self, point: Point) -> Floats:
        return np.vstack([block.derivatives(point) for block in self.blocks])

    def _gaps(self, params: Floats, root: Floats) -> Floats:
        beta = params[: self.slopes.shape[1]]
        return root @ (self._values(self.point(self.theta(params))) - self.slopes @ beta)
