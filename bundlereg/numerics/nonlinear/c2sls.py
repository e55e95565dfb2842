"""Concentrated two-stage least squares (Iaria and Wang 2022): 2SLS on regressors that depend on their own coefficients.

The estimate is the fixed point c = psi(c), where psi is the 2SLS coefficient on the terms computed at c.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.errors import ConvergenceError
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption, influence
from bundlereg.numerics.linear.iv import Moments, Steps, gmm_steps, weighting

MOST_ROUNDS = 100
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Terms:
    """Sparse regressors: row n has the value `values[n, b]` in column `column[n, b]`.

    `slopes[n, b, k]` is that value's derivative in coefficient k.
    """

    values: Floats
    column: Ints
    slopes: Floats

    def take(self, rows: Ints) -> "Terms":
        return Terms(self.values[rows], self.column[rows], self.slopes[rows])

    def dense(self) -> Floats:
        table = np.zeros((len(self.values), self.slopes.shape[2]), order="F")
        np.put_along_axis(table, self.column, self.values, axis=1)
        return table

    def drift(self, coefficients: Floats) -> Floats:
        """The derivative of terms @ coefficients through the terms alone."""
        return np.einsum("nb,nbk->nk", coefficients[self.column], self.slopes)

    def drift_along(self, weights: Floats) -> Floats:
        """The derivative of terms'weights."""
        count = self.slopes.shape[2]
        return np.column_stack(
            [sum_by(self.column, self.slopes[:, :, k] * weights[:, None], count) for k in range(count)]
        )


@dataclass
class C2SLSProblem:
    """The residual is moments.y - moments.x @ beta - terms(c)[rows] @ c, less the absorbed effects.

    The `free` entries of c are estimated, and the others stay as in `start`. Trial values stay below `ceiling`,
    and one that is still falling at its `horizon` is left there.
    A change in c is judged against `scale`. Parameter vectors hold beta and then the free c.
    """

    terms: Callable[[Floats], Terms]
    rows: Ints
    moments: Moments
    absorber: Absorber
    errors: ErrorAssumption
    start: Floats
    free: Mask
    ceiling: Floats
    horizon: Floats
    scale: Floats
    constraints: Constraints | None
    rounds: int = 0
    settled: bool = True
    _last: tuple[Floats, Terms] | None = field(default=None, repr=False)

    def fit(self, steps: int | str) -> Steps:
        first = self._fixed_point(np.eye(self.moments.basis.shape[1]), self.start[self.free])
        if (self.beyond_ceiling(first) | self.at_horizon(first)).any():
            steps = 1

        def again(root: Floats, last: Floats) -> Floats:
            return self._fixed_point(root, self._own(last)[self.free])

        weight = weighting(self.moments, self.errors)
        count = self.moments.basis.shape[1]
        return gmm_steps(first, again, self.residuals, weight, count, steps, 1e-8)

    def beyond_ceiling(self, params: Floats) -> Mask:
        """The coefficients for which there is no fixed point below the ceiling."""
        return self._own(params) > self.ceiling + 1e-9

    def at_horizon(self, params: Floats) -> Mask:
        """The coefficients that ran away."""
        return self.free & (self._own(params) <= self.horizon)

    def residuals(self, params: Floats) -> Floats:
        own = self._own(params)
        fitted = self._at(own).dense() @ own
        return (
            self.moments.residuals(params[: self.moments.x.shape[1]])
            - self.absorber.remove_scaled(fitted[:, None])[:, 0]
        )

    def linearised(self, params: Floats) -> Moments:
        """The linear problem with the same residuals and derivatives at `params`."""
        own = self._own(params)
        terms = self._at(own)
        slopes = self.absorber.remove_scaled(np.asfortranarray((terms.dense() + terms.drift(own))[:, self.free]))
        return self.moments.widened(slopes, self.residuals(params), params)

    def inner(self, params: Floats) -> Moments:
        """The regression of one round: the terms are those at `params`, and are taken as given."""
        own = self._own(params)
        terms = self.absorber.remove_scaled(self._at(own).dense())
        held = terms[:, ~self.free] @ own[~self.free]
        x = np.column_stack([self.moments.x, terms[:, self.free]])
        return Moments(self.moments.basis, self.moments.included, x, self.moments.y - held)

    def influence(self, params: Floats, root: Floats) -> Floats:
        """How the estimate moves with the moments: 2SLS's own, times the (I - d psi)^-1 of Appendix B.1."""
        slopes, target = self._regression(self._own(params), root)
        response = self._response(self._own(params), params, slopes, target, root)
        return np.linalg.solve(np.eye(len(params)) - response, influence(slopes, np.eye(len(root))) @ root)

    def _fixed_point(self, root: Floats, free: Floats) -> Floats:
        """Newton's method on c = psi(c). It starts with a plain round, and takes one whenever Newton's is suspect."""
        linear = self.moments.x.shape[1]
        ceiling = self.ceiling[self.free]
        scale = self.scale[self.free]
        last_gap = 0 * free
        damping = 1.0
        for turn in range(MOST_ROUNDS):
            self.rounds += 1
            trial = self._own(np.append(np.zeros(linear), free))
            try:
                slopes, target = self._regression(trial, root)
            except ConvergenceError:
                if not turn:
                    raise
                break
            own = trial
            params = least_squares(slopes, target, self.constraints)
            gap = np.minimum(params[linear:], ceiling) - free
            if ((free <= self.horizon[self.free]) & (gap < 0)).any():
                break
            size = np.abs(gap / scale).max(initial=0)
            if size < _TOLERANCE:
                return np.append(params[:linear], np.where(params[linear:] > ceiling + 1e-9, params[linear:], free))
            inside = params[linear:] < ceiling
            if self.constraints is not None:
                inside &= ~self.constraints.matrix[self.constraints.binding(params)].any(axis=0)
            moving = np.append(np.ones(linear, bool), inside)
            response = np.zeros((len(params), len(params)))
            response[moving] = self._response(own, params, slopes, target, root, moving)
            step: Floats = (
                np.linalg.lstsq(np.eye(len(free)) - response[linear:, linear:] * scale / scale[:, None], gap / scale)[0]
                * scale
            )
            if (
                (not turn and size > 0.05)
                or (step / scale) @ (gap / scale) <= 0
                or np.abs(step / scale).max() > 10 * size
            ):
                step = gap
            overshot = (gap / scale) @ (last_gap / scale) < 0 and size > np.abs(last_gap / scale).max() / 2
            damping = damping / 2 if overshot else min(1, 1.5 * damping)
            last_gap = gap
            # The terms grow hard to compute near the ceiling, so it is approached in stages.
            room = ceiling - free
            free = free + np.minimum(damping * step, np.where(room > 0.05 * scale, 0.8 * room, room))
            free = np.maximum(free, self.horizon[self.free] if self.constraints is None else 0)
        self.settled = False
        return np.append(params[:linear], own[self.free])

    def _own(self, params: Floats) -> Floats:
        own = self.start.copy()
        own[self.free] = params[self.moments.x.shape[1] :]
        return own

    def _at(self, own: Floats) -> Terms:
        if self._last is None or not np.array_equal(own, self._last[0]):
            terms = self.terms(own).take(self.rows)
            scale = self.absorber.scale
            self._last = own, Terms(scale(terms.values), terms.column, scale(terms.slopes))
        return self._last[1]

    def _regression(self, own: Floats, root: Floats) -> tuple[Floats, Floats]:
        """The weighted moments' slopes and target, with the terms held at `own`."""
        projected = self.moments.basis.T @ self._at(own).dense()
        target = self.moments.target - projected[:, ~self.free] @ own[~self.free]
        return root @ np.column_stack([self.moments.slopes, projected[:, self.free]]), root @ target

    def _response(
        self,
        own: Floats,
        params: Floats,
        slopes: Floats,
        target: Floats,
        root: Floats,
        moving: Mask | slice = slice(None),
    ) -> Floats:
        """The derivative of psi's `moving` entries in the parameters, where psi is `params` at `own`."""
        terms = self._at(own)
        linear = self.moments.x.shape[1]
        basis = self.moments.basis
        pull = -slopes.T @ (root @ (basis.T @ terms.drift(self._own(params))))
        pull[linear:] += terms.drift_along(basis @ (root.T @ (target - slopes @ params)))[self.free]
        scale = np.linalg.norm(slopes[:, moving], axis=0)[:, None]
        inverse = np.linalg.inv(np.linalg.qr(slopes[:, moving] / scale.T, mode="r"))
        change = inverse @ (inverse.T @ (pull[moving][:, self.free] / scale)) / scale
        return np.column_stack([np.zeros((len(change), linear)), change])
