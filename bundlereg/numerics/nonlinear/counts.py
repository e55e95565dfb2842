"""Moments that are linear in a count, and so unbiased however small it is (after Mullahy 1997).

With w a product's own weight in the inverse demand, u = exp((delta - x b - effects) / w) is its count over its expected
count, and zero where nothing sold. The conditions are that u - 1 is unrelated to the instruments.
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

_MOST_STEPS = 60
#: No step moves the log of a typical u by more than this.
_LONGEST = 1.0


@dataclass(frozen=True)
class Inverted:
    """Mean utility where something sold, and the `own` weight of a product's log share in it; both with `slopes`."""

    delta: Floats
    slopes: Floats
    own: Floats
    own_slopes: Floats

    def take(self, rows: Ints) -> "Inverted":
        return Inverted(self.delta[rows], self.slopes[rows], self.own[rows], self.own_slopes[rows])


@dataclass(frozen=True)
class CountPoint:
    """At `params`: each row's u, the sum of its effects, and what the family gave."""

    params: Floats
    u: Floats
    effects: Floats
    log_u: Floats
    inverted: Inverted


@dataclass
class CountProblem:
    """Parameters are the coefficients of `x`, then those of `offsets`, which add to ln u, and then theta.

    `known` is the part of utility with fixed coefficients. `basis` is orthonormal for the instruments times the root
    of `weights`, net of the effects. Parameters outside the domain make `invert` raise `ConvergenceError`.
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
    settled: bool = True
    rounds: int = 0
    _last: CountPoint | None = field(default=None, init=False, repr=False)

    def fit(self, start: Floats, steps: int | str) -> Steps:
        first = self._minimise(np.eye(self.basis.shape[1]), start)
        count = self.basis.shape[1]

        def weight(params: Floats, residuals: Floats) -> Floats:
            variance = self.errors.for_weights(self.basis, residuals)
            return weight_root(variance, lambda: np.eye(count)[:, : self.included])

        return gmm_steps(first, self._minimise, self.residuals, weight, count, steps, tolerance=1e-7)

    def residuals(self, params: Floats) -> Floats:
        return np.sqrt(self.weights) * (self.at(params).u - 1)

    def linearised(self, params: Floats) -> Moments:
        """The linear problem with the same residuals and derivatives at `params`."""
        point = self.at(params)
        (inverted, count) = (self.at(params).inverted, self.x.shape[1] + self.offsets.shape[1])
        moves: Floats = np.empty((len(point.u), len(params)), order="F")  # of minus w ln u
        moves[:, : self.x.shape[1]] = self.x
        moves[:, self.x.shape[1] : count] = self.offsets * inverted.own[:, None]
        moves[:, count:] = point.log_u[:, None] * inverted.own_slopes - inverted.slopes
        rate = point.u / inverted.own
        moves = self.absorber.weighted(self.weights * rate).remove(moves)
        moves *= (np.sqrt(self.weights) * rate)[:, None]
        return Moments(self.basis, self.included, moves, self.residuals(params) + moves @ params)

    def at(self, params: Floats) -> CountPoint:
        last = self._last
        (linear, count) = np.cumsum([self.x.shape[1], self.offsets.shape[1]])
        if last is not None and np.array_equal(params, last.params):
            return last
        same = last is not None and np.array_equal(params[count:], last.params[count:])
        inverted = last.inverted if last is not None and same else self.invert(params[count:])
        if inverted.own.min() < 1e-4:
            raise ConvergenceError("The count moments need a positive weight on each product's own share.")
        net = inverted.delta - self.known - self.x @ params[:linear]
        live = self.sold & (self.weights > 0)
        # The effects start from the last ones, or from those of the logarithms.
        effects = (
            last.effects
            if last is not None
            else net - self.absorber.weighted(self.weights * live).remove(net[:, None].copy())[:, 0]
        )
        shift = self.offsets @ params[linear:count]
        with np.errstate(all="ignore"):
            weighted = self.weights * np.exp(np.where(live, (net - effects) / inverted.own - shift, -np.inf))
            even = np.ptp(inverted.own) == 0
            more = fit_totals(weighted, self.weights, list(self.absorber.effects), None if even else 1 / inverted.own)
            effects = effects + more * (inverted.own if even else 1)
            u = np.where(live, weighted / self.weights, 0)
        if not np.isfinite(u).all():
            raise ConvergenceError("The count moments overflow at these parameters. Try other values in `start=`.")
        self._last = CountPoint(params.copy(), u, effects, np.where(live, (net - effects) / inverted.own, 0), inverted)
        return self._last

    def _minimise(self, root: Floats, params: Floats) -> Floats:
        """Gauss-Newton, with steps shortened until the objective falls."""
        if not len(params):
            return params
        for _ in range(_MOST_STEPS):
            self.rounds += 1
            moments = self.linearised(params)
            here = self.at(params)
            gaps = root @ (self.basis.T @ self.residuals(params))
            limits = self.constraints
            limits = None if limits is None else replace(limits, bound=limits.slack(params))
            if not np.linalg.norm(moments.slopes, axis=0).all():
                raise ConvergenceError(
                    "The count moments have no root near the start, as when the instruments are weak. Add instruments, "
                    "or set a nesting parameter with `fixed=`."
                )
            step = least_squares(root @ moments.slopes, gaps, limits)
            reach = np.linalg.norm(moments.x @ step) / np.sqrt(self.weights @ np.maximum(here.u, 1) ** 2)
            if reach < 1e-9:
                return params + step
            # The moments flatten out as an own weight nears zero, so no step takes more than half of one.
            shrinks = (
                -here.inverted.own_slopes @ step[len(step) - here.inverted.own_slopes.shape[1] :] / here.inverted.own
            )
            own = here.inverted.own
            if self.constraints is None and (((shrinks > 0.8) & (own < 0.1)) | ((shrinks < -1) & (own > 5))).any():
                break  # an own weight is running to zero or infinity, and inverting shares grows ever slower
            for length in min(1, _LONGEST / reach, 0.5 / max(shrinks.max(), 0.5)) * 0.5 ** np.arange(20):
                try:
                    tried = root @ (self.basis.T @ self.residuals(params + length * step))
                    if tried @ tried <= gaps @ gaps * (1 + 1e-12):
                        break
                except ConvergenceError:
                    pass
                self._last = here
            else:
                # Only rounding error is left if the step is this short.
                self.settled &= bool(reach < 1e-6)
                return params
            params = params + length * step
            if length * reach < 1e-7:
                self.settled &= bool(reach < 1e-5)
                return params
        self.settled = False
        return params
