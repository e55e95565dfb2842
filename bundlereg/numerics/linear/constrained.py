"""Least squares under linear inequality constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import ConvergenceError, InvalidModelError

_SLACK = 1e-10
#: A constraint with less slack than this binds.
_BINDING = 1e-8
#: Violated constraints added in one round. A model may have one constraint per row of data, few of which matter.
_PER_ROUND = 50


@dataclass(frozen=True)
class Picks:
    """The constraints that add up one row of `matrix[g] @ theta <= bound[g]` from each group g, in every way.

    There are exponentially many, but all hold if the tightest does, which takes each group's row of least slack.
    """

    matrix: Floats
    bound: Floats

    def slacks(self, theta: Floats) -> Floats:
        """By group and row."""
        return self.bound - self.matrix @ theta

    def slack(self, theta: Floats) -> float:
        return float(self.slacks(theta).min(axis=1).sum())

    def tightest_rows(self, theta: Floats) -> Mask:
        slacks = self.slacks(theta)
        return slacks < slacks.min(axis=1, keepdims=True) + _BINDING

    def nearest(self, theta: Floats, slack: float) -> "Constraints":
        """Those with less than this `slack`, among the tightest pick and the picks that differ from it in one group."""
        slacks = self.slacks(theta)
        groups = np.arange(len(slacks))
        tightest = slacks.argmin(axis=1)
        rows = self.matrix[groups, tightest]
        bounds = self.bound[groups, tightest]
        is_near = self.slack(theta) + slacks - slacks[groups, tightest][:, None] < slack
        is_near[groups[1:], tightest[1:]] = False  # these repeat the tightest pick
        matrix = rows.sum(axis=0) + (self.matrix - rows[:, None])
        bound = bounds.sum() + (self.bound - bounds[:, None])
        return Constraints(matrix[is_near], bound[is_near])


@dataclass(frozen=True)
class Constraints:
    """matrix @ theta <= bound, where theta is the last `matrix.shape[1]` parameters.

    Any `picks` count as one more constraint, which comes last.
    """

    matrix: Floats
    bound: Floats
    picks: Picks | None = None

    def theta(self, params: Floats) -> Floats:
        return params[len(params) - self.matrix.shape[1] :]

    def slack(self, params: Floats) -> Floats:
        slack = self.bound - self.matrix @ self.theta(params)
        return slack if self.picks is None else np.append(slack, self.picks.slack(self.theta(params)))

    def binding(self, params: Floats) -> Mask:
        can_move = self.matrix.any(axis=1)
        if self.picks is not None:
            can_move = np.append(can_move, self.picks.matrix[self.picks.tightest_rows(self.theta(params))].any())
        return (np.abs(self.slack(params)) < _BINDING) & can_move

    def in_terms_of(self, slopes: Floats, origin: Floats | None = None) -> "Constraints":
        """The constraints on u, where theta = origin + slopes @ u."""
        origin = np.zeros(len(slopes)) if origin is None else origin
        picks = self.picks and Picks(self.picks.matrix @ slopes, self.picks.slacks(origin))
        return Constraints(self.matrix @ slopes, self.bound - self.matrix @ origin, picks)

    def on_steps(self, theta: Floats) -> "Constraints":
        """The constraints on a step from theta, which may stay as far outside them as rounding has left it."""
        picks = self.picks
        if picks is not None:
            excess = max(-picks.slack(theta), 0)
            picks = Picks(picks.matrix, picks.slacks(theta) + excess / len(picks.bound))
        return Constraints(self.matrix, np.maximum(self.bound - self.matrix @ theta, 0), picks)

    def on_directions(self, theta: Floats) -> "Constraints":
        """The constraints on the direction of a small step from theta, which are those that bind there."""
        binding = self.binding(theta)
        picks = None
        if self.picks is not None and binding[-1]:
            picks = Picks(self.picks.matrix, np.where(self.picks.tightest_rows(theta), 0, np.inf))
        rows = self.matrix[binding[: len(self.bound)]]
        return Constraints(rows, np.zeros(len(rows)), picks)

    def along(self, params: Floats) -> Floats:
        """A basis of the directions in which the parameters can move along the constraints that bind."""
        from scipy.linalg import block_diag, null_space

        binding = self.binding(params)
        if not binding.any():
            return np.eye(len(params))
        rows = self.matrix[binding[: len(self.bound)]]
        if self.picks is not None and binding[-1]:
            # Every pick that binds is a linear combination of these.
            rows = np.vstack([rows, self.picks.nearest(self.theta(params), _BINDING).matrix])
        return block_diag(np.eye(len(params) - self.matrix.shape[1]), null_space(rows))

    def given(self, fixed: Mask, values: Floats) -> "Constraints":
        """The constraints on the other entries of theta, when the `fixed` ones take `values` that they allow."""
        rest = self.in_terms_of(np.eye(len(fixed))[:, ~fixed], np.where(fixed, values, 0))
        require_allowed(rest.bound[~rest.matrix.any(axis=1)])
        if rest.picks is not None:
            of_fixed_alone = np.where(rest.picks.matrix.any(axis=2), np.inf, rest.picks.bound)
            require_allowed(of_fixed_alone.min(axis=1).sum(keepdims=True))
        return rest

    def in_words(self, chosen: Mask, names: Sequence[str]) -> list[str]:
        """Some rows of the matrix as text, such as `mu[a] + mu[b] <= 0.999` or `rho[b] >= rho[a]`."""

        def side(weights: Floats) -> str:
            return " + ".join(name if w == 1 else f"{w:g} {name}" for w, name in zip(weights, names) if w > 0)

        return [
            f"{side(row)} <= {bound:g}" if bound > 0 else f"{side(-row)} >= {side(row) or f'{0 - bound:g}'}"
            for row, bound in zip(self.matrix[chosen], self.bound[chosen])
        ]


def require_allowed(slack: Floats) -> None:
    """Refuse fixed parameters that leave a negative slack in a constraint on them alone."""
    if (slack < 0).any():
        raise InvalidModelError("`fixed` breaks the constraints. Change it, or pass `constrained=False`.")


def least_squares(matrix: Floats, target: Floats, constraints: Constraints | None = None) -> Floats:
    """Minimise |matrix @ params - target|. The matrix must have full column rank."""
    scale = np.linalg.norm(matrix, axis=0)
    orthogonal, upper = np.linalg.qr(matrix / scale)
    target = orthogonal.T @ target
    params = np.linalg.solve(upper, target) / scale
    if constraints is None or (constraints.slack(params) >= -_SLACK).all():
        return params
    # In the coordinates u = upper @ params the problem is a projection, and only the last of them are constrained.
    own = slice(len(params) - constraints.matrix.shape[1], None)
    to_theta = np.linalg.inv(upper[own, own]) / scale[own, None]
    plain = Constraints(constraints.matrix, constraints.bound)
    active = np.zeros(len(plain.bound), bool)
    point = target.copy()
    picked = Constraints(plain.matrix[:0], plain.bound[:0])
    # Each round adds constraints that the last one broke, and there are only so many.
    while True:
        violated = np.flatnonzero((plain.slack(params) < -_SLACK) & ~active)
        active[violated[np.argsort(plain.slack(params)[violated])[:_PER_ROUND]]] = True
        known = len(picked.bound)
        if constraints.picks is not None:
            picked = _union(picked, constraints.picks.nearest(params[own], -_SLACK))
        if not violated.size and len(picked.bound) == known:
            break
        rows = np.vstack([plain.matrix[active], picked.matrix])
        point[own] = _project(target[own], rows @ to_theta, np.append(plain.bound[active], picked.bound))
        params = np.linalg.solve(upper, point) / scale
    params[own][np.abs(params[own]) < 1e-12] = 0
    return params


def _union(one: Constraints, other: Constraints) -> Constraints:
    rows = np.unique(np.vstack([np.column_stack([of.matrix, of.bound]) for of in (one, other)]), axis=0)
    return Constraints(rows[:, :-1], rows[:, -1])


def _project(point: Floats, matrix: Floats, bound: Floats) -> Floats:
    """The nearest point with matrix @ point <= bound."""
    import daqp

    lengths = np.linalg.norm(matrix, axis=1)
    flag = -1
    if lengths.all():
        rows = np.ascontiguousarray(matrix / lengths[:, None])
        no_floor = np.full(len(bound), -1e30)
        inequality = np.zeros(len(bound), np.intc)
        # Nearly parallel constraints, as at FIL's high degrees, pass for contradictory ones at the default pivot size.
        for settings in ({}, {"sing_tol": 1e-15, "zero_tol": 1e-15}):
            projection, _, flag, _ = daqp.solve(
                np.eye(len(point)), -point, rows, bound / lengths, no_floor, inequality, primal_tol=1e-12, **settings
            )
            if flag >= 1:
                return np.asarray(projection)
    if flag == -1 and (bound < 0).any():
        raise InvalidModelError(
            "No parameters satisfy both `fixed` and the constraints. Change `fixed`, or pass `constrained=False`."
        )
    raise ConvergenceError(
        f"The constrained fit failed (DAQP exit flag {flag}), as when terms are nearly collinear. Use fewer, or "
        "`constrained=False`."
    )
