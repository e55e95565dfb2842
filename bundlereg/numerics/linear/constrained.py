"""Least squares under linear inequality constraints:

    minimise |A params - target|^2    subject to    matrix @ theta <= bound,

where theta is the last few parameters, the model's own. A constraint's slack is its bound less its left side, so it
is negative where the constraint is broken.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import ConvergenceError, InvalidModelError

#: The tolerance of the quadratic programme, near rounding error. A parameter that is closer to zero is set to zero.
_SOLVER_TOLERANCE = 1e-12
#: A constraint counts as broken if its slack is below minus this, which leaves room for the solver's tolerance.
_BROKEN = 1e-10
#: A constraint binds if its slack is closer to zero than this, which takes in all that `_BROKEN` lets pass.
_BINDING = 1e-8
#: The broken constraints that one round adds. A model may have one for each row of data, few of which matter.
_PER_ROUND = 50
#: DAQP's settings for a second try. Nearly parallel constraints, as at FIL's high degrees, pass for contradictory ones
#: at its default pivot size.
_SMALL_PIVOTS = {"sing_tol": 1e-15, "zero_tol": 1e-15}
#: DAQP's exit flag for constraints that contradict each other. Success is positive.
_INFEASIBLE = -1
#: What DAQP takes for a missing lower bound.
_NO_FLOOR = -1e30


@dataclass(frozen=True)
class Picks:
    """Very many constraints in a short form. A pick takes one row from each group g, and requires that

        sum over g of matrix[g, row] @ theta  <=  sum over g of bound[g, row].

    Every pick must hold. There are exponentially many, but all hold if the tightest does, which takes each group's
    row of least slack. `matrix` is groups by rows by parameters, and `bound` groups by rows.
    """

    matrix: Floats
    bound: Floats

    def slacks(self, theta: Floats) -> Floats:
        """What each row adds to the slack of a pick, by group and row."""
        return self.bound - self.matrix @ theta

    def slack(self, theta: Floats) -> float:
        """The slack of the tightest pick."""
        return float(self.slacks(theta).min(axis=1).sum())

    def tightest_rows(self, theta: Floats) -> Mask:
        """Which rows have the least slack of their group, or tie for it."""
        slacks = self.slacks(theta)
        return slacks < slacks.min(axis=1, keepdims=True) + _BINDING

    def tighter_than(self, theta: Floats, slack: float) -> "Constraints":
        """Picks with less than this `slack`, written out: among the tightest, and those that differ in one group."""
        slacks = self.slacks(theta)
        groups = np.arange(len(slacks))
        tightest = slacks.argmin(axis=1)
        tightest_matrix = self.matrix[groups, tightest]
        tightest_bound = self.bound[groups, tightest]
        # Entry [g, row] is the tightest pick, with that row in place of group g's own.
        matrix = tightest_matrix.sum(axis=0) + (self.matrix - tightest_matrix[:, None])
        bound = tightest_bound.sum() + (self.bound - tightest_bound[:, None])
        pick_slack = self.slack(theta) + slacks - slacks[groups, tightest][:, None]
        chosen = pick_slack < slack
        chosen[groups[1:], tightest[1:]] = False  # the tightest pick itself comes once in every group
        return Constraints(matrix[chosen], bound[chosen])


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
        theta = self.theta(params)
        slack = self.bound - self.matrix @ theta
        if self.picks is None:
            return slack
        return np.append(slack, self.picks.slack(theta))

    def binding(self, params: Floats) -> Mask:
        """Which constraints have no slack. One that involves no parameter never binds."""
        involves_theta = self.matrix.any(axis=1)
        if self.picks is not None:
            tightest = self.picks.matrix[self.picks.tightest_rows(self.theta(params))]
            involves_theta = np.append(involves_theta, tightest.any())
        return (np.abs(self.slack(params)) < _BINDING) & involves_theta

    def in_terms_of(self, slopes: Floats, origin: Floats | None = None) -> "Constraints":
        """The same constraints on other variables u, where theta = origin + slopes @ u."""
        if origin is None:
            origin = np.zeros(len(slopes))
        picks = None
        if self.picks is not None:
            picks = Picks(self.picks.matrix @ slopes, self.picks.slacks(origin))
        return Constraints(self.matrix @ slopes, self.bound - self.matrix @ origin, picks)

    def on_steps(self, theta: Floats) -> "Constraints":
        """The constraints on a step from theta. A step of zero is allowed even if rounding has left theta outside."""
        picks = None
        if self.picks is not None:
            excess = max(-self.picks.slack(theta), 0)
            groups = len(self.picks.bound)
            picks = Picks(self.picks.matrix, self.picks.slacks(theta) + excess / groups)
        slack = self.bound - self.matrix @ theta
        return Constraints(self.matrix, np.maximum(slack, 0), picks)

    def on_directions(self, theta: Floats) -> "Constraints":
        """The constraints on the direction of a small step from theta, which are those that bind there."""
        rows, picks_bind = self._binding_rows(theta)
        picks = None
        if self.picks is not None and picks_bind:
            # An infinite bound keeps a row out of every pick that matters.
            picks = Picks(self.picks.matrix, np.where(self.picks.tightest_rows(theta), 0, np.inf))
        return Constraints(rows, np.zeros(len(rows)), picks)

    def along(self, params: Floats) -> Floats:
        """A basis, in columns, of the directions in which all parameters can move along the constraints that bind."""
        from scipy.linalg import block_diag, null_space

        rows, picks_bind = self._binding_rows(params)
        if not len(rows) and not picks_bind:
            return np.eye(len(params))
        if self.picks is not None and picks_bind:
            # Every pick that binds is a linear combination of these.
            binding_picks = self.picks.tighter_than(self.theta(params), _BINDING)
            rows = np.vstack([rows, binding_picks.matrix])
        unconstrained = len(params) - self.matrix.shape[1]
        # A constraint may bind in every row of the data, and `null_space` would make a square matrix of that size.
        triangle = np.linalg.qr(rows, mode="r")
        rounding = np.finfo(float).eps * max(rows.shape)
        return block_diag(np.eye(unconstrained), null_space(triangle, rounding))

    def given(self, fixed: Mask, values: Floats) -> "Constraints":
        """The constraints on the other entries of theta, when the `fixed` ones take `values`.

        Values that break a constraint on the fixed entries alone are refused.
        """
        free_to_theta = np.eye(len(fixed))[:, ~fixed]
        on_free = self.in_terms_of(free_to_theta, np.where(fixed, values, 0))
        require_allowed(on_free.bound[~on_free.matrix.any(axis=1)])
        if on_free.picks is not None:
            involves_free = on_free.picks.matrix.any(axis=2)
            fixed_slacks = np.where(involves_free, np.inf, on_free.picks.bound)
            require_allowed(fixed_slacks.min(axis=1).sum(keepdims=True))
        return on_free

    def in_words(self, chosen: Mask, names: Sequence[str]) -> list[str]:
        """Some rows of the matrix as text, such as `mu[a] + mu[b] <= 0.999` or `rho[b] >= rho[a]`."""
        return [_in_words(row, bound, names) for row, bound in zip(self.matrix[chosen], self.bound[chosen])]

    def _binding_rows(self, params: Floats) -> tuple[Floats, bool]:
        """The rows of the matrix that bind, and whether the picks do."""
        binding = self.binding(params)
        rows = self.matrix[binding[: len(self.bound)]]
        return rows, self.picks is not None and bool(binding[-1])


def _in_words(row: Floats, bound: float, names: Sequence[str]) -> str:
    def positive_terms(weights: Floats) -> str:
        terms = [name if weight == 1 else f"{weight:g} {name}" for weight, name in zip(weights, names) if weight > 0]
        return " + ".join(terms)

    if bound > 0:
        return f"{positive_terms(row)} <= {bound:g}"
    smaller_side = positive_terms(row) or f"{abs(bound):g}"
    return f"{positive_terms(-row)} >= {smaller_side}"


def require_allowed(slack: Floats) -> None:
    """Refuse fixed parameters that break a constraint on them alone. An estimate on the boundary may be held."""
    if (slack < -_BROKEN).any():
        raise InvalidModelError("`fixed` breaks the constraints. Change it, or pass `constrained=False`.")


def least_squares(matrix: Floats, target: Floats, constraints: Constraints | None = None) -> Floats:
    """Minimise |matrix @ params - target|, under any constraints. The matrix must have full column rank.

    With matrix = Q R and u = R params, the objective is |u - Q'target| up to a constant. So the solution is the
    nearest u to Q'target that the constraints allow. R is triangular, so theta depends only on the last entries of u,
    and the others stay as they are.

    Few constraints matter, so they are imposed in rounds. Each round adds some that the last solution broke. A
    solution that breaks none solves the whole problem.
    """
    lengths = np.linalg.norm(matrix, axis=0)  # dividing by them takes out the parameters' units
    q, r = np.linalg.qr(matrix / lengths)
    unconstrained_u = q.T @ target
    params = np.linalg.solve(r, unconstrained_u) / lengths
    if constraints is None or (constraints.slack(params) >= -_BROKEN).all():
        return params

    last = slice(len(params) - constraints.matrix.shape[1], None)
    u_to_theta = np.linalg.inv(r[last, last]) / lengths[last, None]
    u = unconstrained_u.copy()
    is_imposed = np.zeros(len(constraints.bound), bool)
    imposed_picks = Constraints(constraints.matrix[:0], constraints.bound[:0])
    while True:  # it ends, because there are only so many constraints to add
        theta = params[last]
        slack = constraints.bound - constraints.matrix @ theta
        broken = np.flatnonzero((slack < -_BROKEN) & ~is_imposed)
        worst_first = broken[np.argsort(slack[broken])]
        is_imposed[worst_first[:_PER_ROUND]] = True

        picks_before = len(imposed_picks.bound)
        if constraints.picks is not None:
            imposed_picks = _union(imposed_picks, constraints.picks.tighter_than(theta, -_BROKEN))
        if not len(broken) and len(imposed_picks.bound) == picks_before:
            break

        rows = np.vstack([constraints.matrix[is_imposed], imposed_picks.matrix])
        bound = np.append(constraints.bound[is_imposed], imposed_picks.bound)
        u[last] = _nearest_allowed(unconstrained_u[last], rows @ u_to_theta, bound)
        params = np.linalg.solve(r, u) / lengths
    params[last] = np.where(np.abs(theta) < _SOLVER_TOLERANCE, 0, theta)
    return params


def _union(first: Constraints, second: Constraints) -> Constraints:
    """The constraints of both, without repeats."""
    matrix = np.vstack([first.matrix, second.matrix])
    bound = np.append(first.bound, second.bound)
    distinct = np.unique(np.column_stack([matrix, bound]), axis=0)
    return Constraints(distinct[:, :-1], distinct[:, -1])


def _nearest_allowed(point: Floats, matrix: Floats, bound: Floats) -> Floats:
    """The nearest u to `point` with matrix @ u <= bound: the quadratic programme of u'u / 2 - point'u, by DAQP."""
    import daqp

    lengths = np.linalg.norm(matrix, axis=1)
    flag = _INFEASIBLE  # a broken constraint that involves no parameter cannot be met
    if lengths.all():
        hessian = np.eye(len(point))
        rows = np.ascontiguousarray(matrix / lengths[:, None])
        ceiling = bound / lengths
        floor = np.full(len(bound), _NO_FLOOR)
        kinds = np.zeros(len(bound), np.intc)  # 0: an inequality
        for settings in ({}, _SMALL_PIVOTS):
            nearest, _, flag, _ = daqp.solve(
                hessian, -point, rows, ceiling, floor, kinds, primal_tol=_SOLVER_TOLERANCE, **settings
            )
            if flag > 0:
                return np.asarray(nearest)
    # If no bound is negative then u = 0 is allowed, and the fault is the solver's.
    if flag == _INFEASIBLE and (bound < 0).any():
        raise InvalidModelError(
            "No parameters satisfy both `fixed` and the constraints. Change `fixed`, or pass `constrained=False`."
        )
    raise ConvergenceError(
        f"The constrained fit failed (DAQP exit flag {flag}), as when terms are nearly collinear. Use fewer, or "
        "`constrained=False`."
    )
