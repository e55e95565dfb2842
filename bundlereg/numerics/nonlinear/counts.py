"""Moments that are linear in a count, and so unbiased however small it is (after Mullahy 1997).

Let w be the weight of a product's own log share in the inverse demand delta, which is one in a logit. Then

    u = exp((delta - x'beta - effects) / w)

is proportional to the product's count, and zero where nothing sold. Its mean is that of exp(xi / w), which the
intercept or the effects set to one. The moments are E[weight * z * (u - 1)] = 0, for the instruments z.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.errors import ConvergenceError
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.iv import Moments, Steps, gmm_steps, weight_root
from bundlereg.numerics.nonlinear.negative_binomial import fit_totals

#: Ample numbers of Gauss-Newton steps, and of halvings of one step.
MOST_STEPS = 60
MOST_HALVINGS = 20
#: A step's size is how far it moves the log of a typical u. None is longer than this, because u is exponential.
LONGEST_STEP = 1.0
#: A step this short is taken without a look at the objective, and is the last.
LAST_STEP = 1e-9
#: The search also ends after taking a step this short, and iterated GMM after a change this small.
TOLERANCE = 1e-7
#: If halving cuts a step to that, the search has converged only if the whole step was this short.
NEARLY_THERE = 1e-5
#: If no part of a step helps, only rounding is left provided that the step was this short.
ONLY_ROUNDING = 1e-6
#: A relative rise in the objective that rounding explains.
ROUNDING_RISE = 1e-12
#: Below this own weight, u overflows at almost any parameters.
SMALLEST_OWN_WEIGHT = 1e-4
#: The moments flatten out as an own weight nears zero, so no step takes more than this part of one.
MOST_OF_OWN_WEIGHT = 0.5
#: An own weight is running away if it is under 0.1 and a step would take 80% of it, or over 5 and would double.
SMALL_WEIGHT = 0.1
STEEP_FALL = 0.8
LARGE_WEIGHT = 5


@dataclass(frozen=True)
class Inverted:
    """By row: mean utility `delta` where something sold, and the `own` weight w. Both have slopes in theta."""

    delta: Floats
    slopes: Floats
    own: Floats
    own_slopes: Floats

    def take(self, rows: Ints) -> "Inverted":
        return Inverted(self.delta[rows], self.slopes[rows], self.own[rows], self.own_slopes[rows])


@dataclass(frozen=True)
class CountPoint:
    """By row at `params`: u, the sum of the row's effects, xi / w (zero where nothing sold), and the inverse demand."""

    params: Floats
    u: Floats
    effects: Floats
    scaled_xi: Floats
    inverted: Inverted


@dataclass
class CountProblem:
    """Parameters are the coefficients of `x`, then those of `offsets`, which are taken from ln u, and then theta.

    `known` is the part of utility with fixed coefficients. `basis` is orthonormal for the instruments times the root
    of `weights`, net of the effects; its first `included` columns span the exogenous regressors. Parameters outside
    the domain make `invert` raise `ConvergenceError`.
    """

    invert: Callable[[Floats], Inverted]
    sold: Mask
    x: Floats
    offsets: Floats
    known: Floats
    weights: Floats
    basis: Floats
    included: int
    absorber: Absorber
    errors: ErrorAssumption
    constraints: Constraints | None
    converged: bool = True
    rounds: int = 0
    _last: CountPoint | None = field(default=None, init=False, repr=False)

    def residuals(self, params: Floats) -> Floats:
        """The moments are basis' residuals."""
        return np.sqrt(self.weights) * (self.at(params).u - 1)

    def at(self, params: Floats) -> CountPoint:
        """u at these parameters, with the effects that make its weighted mean one in each of their levels."""
        last = self._last
        if last is not None and np.array_equal(params, last.params):
            return last
        beta, offsets, theta = self._split(params)
        if last is not None and np.array_equal(theta, self._split(last.params)[2]):
            inverted = last.inverted
        else:
            inverted = self.invert(theta)
        own = inverted.own
        if own.min() < SMALLEST_OWN_WEIGHT:
            raise ConvergenceError("The count moments need a positive weight on each product's own share.")
        unexplained = inverted.delta - self.known - self.x @ beta
        has_u = self.sold & (self.weights > 0)

        # The effects start from the last ones, or from those of a regression in logs.
        if last is not None:
            effects = last.effects
        else:
            in_logs = self.absorber.weighted(self.weights * has_u)
            effects = unexplained - in_logs.remove(unexplained[:, None].copy())[:, 0]
        with np.errstate(all="ignore"):
            log_u = np.where(has_u, (unexplained - effects) / own - self.offsets @ offsets, -np.inf)
            weighted_u = self.weights * np.exp(log_u)
            groups = list(self.absorber.effects)
            if np.ptp(own) == 0:  # with one w for all, proportional fitting needs no Newton steps
                effects = effects + own * fit_totals(weighted_u, self.weights, groups)
            else:
                effects = effects + fit_totals(weighted_u, self.weights, groups, rate=1 / own)
            u = np.where(has_u, weighted_u / self.weights, 0)
        if not np.isfinite(u).all():
            raise ConvergenceError("The count moments overflow at these parameters. Try other values in `start=`.")
        scaled_xi = np.where(has_u, (unexplained - effects) / own, 0)
        self._last = CountPoint(params=params.copy(), u=u, effects=effects, scaled_xi=scaled_xi, inverted=inverted)
        return self._last

    def linearised(self, params: Floats) -> Moments:
        """The linear problem with the same residuals and derivatives at `params`.

        du = -(u / w) * v, where v is x for beta, w * offset for an offset, and (xi / w) dw - d delta for theta. The
        effects move too, which removes from v its means weighted by weight * u / w.
        """
        point = self.at(params)
        inverted = point.inverted
        v: Floats = np.empty((len(point.u), len(params)), order="F")
        of_beta, of_offsets, of_theta = self._split(v)
        of_beta[:] = self.x
        of_offsets[:] = self.offsets * inverted.own[:, None]
        of_theta[:] = point.scaled_xi[:, None] * inverted.own_slopes - inverted.slopes
        rate = point.u / inverted.own
        regressors = self.absorber.weighted(self.weights * rate).remove(v)
        regressors *= (np.sqrt(self.weights) * rate)[:, None]
        return Moments(self.basis, self.included, regressors, self.residuals(params) + regressors @ params)

    def fit(self, start: Floats, steps: int | str) -> Steps:
        """GMM, whose first weight is that of 2SLS."""
        moments = self.basis.shape[1]
        first = self._minimise(np.eye(moments), start)

        def efficient_root(params: Floats, residuals: Floats) -> Floats:
            variance = self.errors.for_weights(self.basis, residuals)
            return weight_root(variance, lambda: np.eye(moments)[:, : self.included])

        return gmm_steps(first, self._minimise, self.residuals, efficient_root, moments, steps, tolerance=TOLERANCE)

    def _split(self, values: Floats) -> list[Floats]:
        """Views of the parts for beta, the offsets and theta, along the last axis."""
        return np.split(values, np.cumsum([self.x.shape[1], self.offsets.shape[1]]), axis=-1)

    def _weighted_moments(self, root: Floats, params: Floats) -> Floats:
        """The GMM objective is their sum of squares, where `root` is that of the weight matrix."""
        return root @ (self.basis.T @ self.residuals(params))

    def _minimise(self, root: Floats, params: Floats) -> Floats:
        """Gauss-Newton, with steps shortened until the objective falls."""
        if not len(params):
            return params
        for _ in range(MOST_STEPS):
            self.rounds += 1
            point = self.at(params)
            step, size = self._step(root, point)
            if size < LAST_STEP:
                return params + step

            own = point.inverted.own
            fall = -point.inverted.own_slopes @ self._split(step)[2] / own  # of each own weight, as a part of it
            to_zero = (own < SMALL_WEIGHT) & (fall > STEEP_FALL)
            to_infinity = (own > LARGE_WEIGHT) & (fall < -1)
            if self.constraints is None and (to_zero | to_infinity).any():
                break  # inverting the shares would grow ever slower

            longest = min(1, LONGEST_STEP / size, MOST_OF_OWN_WEIGHT / max(fall.max(), MOST_OF_OWN_WEIGHT))
            length = self._line_search(root, point, step, longest)
            if length is None:
                self.converged &= bool(size < ONLY_ROUNDING)
                return params
            params = params + length * step
            if length * size < TOLERANCE:
                self.converged &= bool(size < NEARLY_THERE)
                return params
        self.converged = False
        return params

    def _step(self, root: Floats, point: CountPoint) -> tuple[Floats, float]:
        """The Gauss-Newton step within the constraints, and its size."""
        linear = self.linearised(point.params)
        if not np.linalg.norm(linear.slopes, axis=0).all():
            raise ConvergenceError(
                "The count moments have no root near the start, as when the instruments are weak. Add instruments, "
                "or set a nesting parameter with `fixed=`."
            )
        limits = self.constraints
        if limits is not None:
            limits = replace(limits, bound=limits.slack(point.params))
        step = least_squares(root @ linear.slopes, self._weighted_moments(root, point.params), limits)
        size = np.linalg.norm(linear.x @ step) / np.sqrt(self.weights @ np.maximum(point.u, 1) ** 2)
        return step, float(size)

    def _line_search(self, root: Floats, point: CountPoint, step: Floats, longest: float) -> float | None:
        """The first of `longest` and its halves at which the objective does not rise, if there is one."""
        before = self._weighted_moments(root, point.params)
        for length in longest * 0.5 ** np.arange(MOST_HALVINGS):
            try:
                after = self._weighted_moments(root, point.params + length * step)
                if after @ after <= before @ before * (1 + ROUNDING_RISE):
                    return length
            except ConvergenceError:
                pass
            self._last = point  # so that the next trial's effects start from sound ones
        return None
