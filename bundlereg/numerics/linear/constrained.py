"""Least squares under linear inequality constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import ConvergenceError, InvalidModelError

_SLACK = 1e-10
#: Violated constraints added in one round. A model may have one constraint per row of data, few of which matter.
_PER_ROUND = 50


@dataclass(frozen=True)
class Constraints:
    """matrix @ theta <= bound, where theta is the last `matrix.shape[1]` parameters."""

    matrix: Floats
    bound: Floats

    def slack(self, params: Floats) -> Floats:
        return self.bound - self.matrix @ params[len(params) - self.matrix.shape[1] :]

    def binding(self, params: Floats) -> Mask:
        return (np.abs(self.slack(params)) < 1e-8) & self.matrix.any(axis=1)

    def along(self, params: Floats) -> Floats:
        """A basis of the directions in which the parameters can move along the constraints that bind."""
        from scipy.linalg import block_diag, null_space

        others, binding = len(params) - self.matrix.shape[1], self.binding(params)
        return block_diag(np.eye(others), null_space(self.matrix[binding])) if binding.any() else np.eye(len(params))

    def given(self, fixed: Mask, values: Floats) -> "Constraints":
        """The constraints on the other entries of theta, when the `fixed` ones take `values` that they allow."""
        matrix, bound = self.matrix[:, ~fixed], self.bound - self.matrix[:, fixed] @ values[fixed]
        require_allowed(bound[~matrix.any(axis=1)])
        return Constraints(matrix, bound)

    def in_words(self, chosen: Mask, names: Sequence[str]) -> list[str]:
        """Some of the constraints as text, such as `mu[a] + mu[b] <= 0.999` or `rho[b] >= rho[a]`."""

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
    active, point = np.zeros(len(constraints.bound), bool), target.copy()
    while (violated := np.flatnonzero((constraints.slack(params) < -_SLACK) & ~active)).size:
        active[violated[np.argsort(constraints.slack(params)[violated])[:_PER_ROUND]]] = True
        point[own] = _project(target[own], constraints.matrix[active] @ to_theta, constraints.bound[active])
        params = np.linalg.solve(upper, point) / scale
    params[own][np.abs(params[own]) < 1e-12] = 0
    return params


def _project(point: Floats, matrix: Floats, bound: Floats) -> Floats:
    """The nearest point with matrix @ point <= bound."""
    import daqp

    lengths = np.linalg.norm(matrix, axis=1)
    flag = -1
    if lengths.all():
        rows = np.ascontiguousarray(matrix / lengths[:, None])
        no_floor, inequality = np.full(len(bound), -1e30), np.zeros(len(bound), np.intc)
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
