"""The criterion of Gandhi, Lu and Shi (2023), equation 14, and its minimiser in the linear parameters:

    Q(beta) = sum over cells g of mu(g) * (min(0, m_upper(g))^2 + max(0, m_lower(g))^2),

    m_upper(g) = (1 / N) * sum over the rows in g of (delta_upper - x'beta),
    m_lower(g) = (1 / N) * sum over the rows in g of (delta_lower - x'beta),

where N is the number of rows. Each moment is a difference of two totals over the cell, so the rows are added up once,
and all further work is by cell. Q is convex and piecewise quadratic in beta.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.errors import ConvergenceError

#: Newton's method is exact once it has found the violated cells. This many steps is ample for that.
MOST_STEPS = 300
#: From a good start, only cells whose mean utility is within this of a bound are likely to end up violated.
CLOSE_TO_A_BOUND = 0.15
#: A step that moves no cell's mean utility by more than this is the last.
LAST_MOVE = 1e-10
#: Steps that move mean utility by less than this, yet do not shrink, follow a direction that is all but singular.
CREEPING = 1e-5
#: A mean utility this close to a bound lies on it, and rounding may put it on either side from step to step.
TOUCHING = 1e-7
#: A mean utility that misses its bounds by no more than this is within them, but for rounding.
ROUNDING_MISS = 1e-12
#: A relative rise in Q that rounding explains. It passes, so that effects with little weight are still finished off.
ROUNDING_RISE = 1e-13
#: A step that must be cut to less than this part of itself lowers Q by no more than rounding does.
SHORTEST_STEP = 1e-9
#: Added to the Hessian's unit diagonal, so that directions which no violated cell pins down are left alone.
RIDGE = 1e-11


@dataclass(frozen=True)
class Criterion:
    """Equation 14 on given data. The parameters are the coefficients of `x`, and then the absorbed effects.

    Attributes:
        x: By regressor and cell, the total of the regressor.
        lower: By cell, the total of the lower bounds on mean utility.
        upper: The same of the upper bounds.
        count: By cell, the number of rows.
        weight: By cell, mu(g) / N^2.
        levels: For each absorbed effect and by cell, the place among the parameters of the level that its rows share.
        size: The number of parameters.
        penalty: Times the square of each coefficient of `x`, it is added to Q. A search damps its steps with it.
    """

    x: Floats
    lower: Floats
    upper: Floats
    count: Floats
    weight: Floats
    levels: Sequence[Ints]
    size: int
    penalty: Floats | float = 0.0

    def value(self, params: Floats) -> float:
        """Q of equation 14."""
        return self._value(params, self.violation(self.fitted(params)))

    def fitted(self, params: Floats) -> Floats:
        """By cell, the total of x'beta, effects included."""
        total = params[: len(self.x)] @ self.x
        for level in self.levels:
            total += self.count * params.take(level)
        return total

    def violation(self, fitted: Floats) -> Floats:
        """By cell, how far the fitted total is above the upper bound's (positive), or below the lower bound's.

        That is -N min(0, m_upper) - N max(0, m_lower). At most one of the two is not zero, because lower <= upper,
        so its square over N^2 is the cell's term of equation 14.
        """
        nearest_allowed = np.minimum(np.maximum(fitted, self.lower), self.upper)
        return fitted - nearest_allowed

    def _value(self, params: Floats, violation: Floats) -> float:
        coefficients = params[: len(self.x)]
        return float((self.weight * violation) @ violation + np.sum(self.penalty * coefficients**2))

    def value_of_missing_by(self, utility: float) -> float:
        """Q if every cell's mean utility missed its bounds by so much. It gives tolerances their scale."""
        return float(utility**2 * (self.weight @ self.count**2))

    def scale(self) -> Floats:
        """The change in each parameter that moves mean utility by about one."""
        typical = np.sqrt(self.x**2 @ self.weight / (self.count**2 @ self.weight))
        of_coefficients = 1 / np.where(typical > 0, typical, 1)
        return np.append(of_coefficients, np.ones(self.size - len(typical)))

    def take(self, cells: Mask | Ints) -> "Criterion":
        """The terms of some cells."""
        return replace(
            self,
            x=np.ascontiguousarray(self.x[:, cells]),
            lower=self.lower[cells],
            upper=self.upper[cells],
            count=self.count[cells],
            weight=self.weight[cells],
            levels=[level[cells] for level in self.levels],
        )

    def minimise(self, start: Floats | None = None) -> Floats:
        """The estimate of equation 15, found from `start`, or else from least squares on the upper bounds."""
        if start is None:
            zero = np.zeros(self.size)
            above_upper = self.fitted(zero) - self.upper  # as if every cell had to meet its upper bound
            least_squares = self.least_squares_step(zero, above_upper)
            return self.newton(least_squares)
        # From a good start only the cells close to a bound matter. Others join when they turn out to be violated.
        params = start
        is_included = np.zeros(len(self.count), bool)
        while True:
            fitted = self.fitted(params)
            slack = np.minimum(self.upper - fitted, fitted - self.lower)
            if is_included[slack < 0].all():
                return params
            is_included |= slack < CLOSE_TO_A_BOUND * self.count
            params = self.take(np.flatnonzero(is_included)).newton(params)

    def newton(self, params: Floats) -> Floats:
        """Newton's method: least squares on the cells that are violated now, with the step halved until Q falls."""
        fitted = self.fitted(params)
        violation = self.violation(fitted)
        value = self._value(params, violation)
        negligible = self.value_of_missing_by(ROUNDING_MISS)
        last_move = np.inf
        for _ in range(MOST_STEPS):
            if value <= negligible:
                return params
            is_violated = violation != 0
            violated_cells = replace(self, weight=self.weight * is_violated)
            step = violated_cells.least_squares_step(params, violation)
            move = self.fitted(step)
            if (np.abs(move) <= LAST_MOVE * self.count).all():
                return params + step

            length = 1.0
            while True:
                violation = self.violation(fitted + length * move)
                new_value = self._value(params + length * step, violation)
                if new_value <= value * (1 + ROUNDING_RISE):
                    break
                length /= 2
                if length < SHORTEST_STEP:
                    return params

            params = params + length * step
            has_changed_side = (violation != 0) != is_violated
            has_only_touched = np.abs(length * move) <= TOUCHING * self.count
            if value - new_value <= negligible and has_only_touched[has_changed_side].all():
                return params
            # A whole step that changes no cell's side is exact, but for the directions that the ridge holds back.
            largest_move = np.max(np.abs(move) / np.where(self.count > 0, self.count, np.inf))
            if length == 1 and not has_changed_side.any() and last_move / 2 < largest_move < CREEPING:
                return params
            last_move = largest_move
            fitted = fitted + length * move
            value = new_value
        raise ConvergenceError("The bounds' criterion was not minimised. Check for nearly collinear regressors.")

    def least_squares_step(self, params: Floats, violation: Floats) -> Floats:
        """The step -(X'WX)^-1 X'W violation, where X holds the cells' totals and W their weights."""
        return -self.solve(self._gradient(params, violation))

    def solve(self, right: Floats) -> Floats:
        """(X'WX)^-1 right, with no part in the directions that move no cell."""
        hessian = self._hessian()
        moving = np.flatnonzero(np.diag(hessian) > 0)
        scale = np.sqrt(np.diag(hessian)[moving])
        scaled_hessian = hessian[np.ix_(moving, moving)] / np.outer(scale, scale)
        solution = np.zeros(self.size)
        solution[moving] = _shortest_solution(scaled_hessian, right[moving] / scale) / scale
        return solution

    def _gradient(self, params: Floats, violation: Floats) -> Floats:
        """Half the gradient of Q."""
        regressors = len(self.x)
        weighted = self.weight * violation
        gradient = np.zeros(self.size)
        gradient[:regressors] = self.x @ weighted + self.penalty * params[:regressors]
        for level in self.levels:
            gradient += sum_by(level, weighted * self.count, self.size)
        return gradient

    def _hessian(self) -> Floats:
        """Half the Hessian of Q, if every cell that has weight is violated."""
        hessian = self.cross_products()
        hessian[np.diag_indices(len(self.x))] += self.penalty
        return hessian

    def cross_products(self) -> Floats:
        """X'WX. A level's column of X is the cell's count in the cells of that level, and zero in the others."""
        regressors = len(self.x)
        size = self.size
        matrix = np.zeros((size, size))
        matrix[:regressors, :regressors] = (self.x * self.weight) @ self.x.T
        weighted_count = self.weight * self.count
        for effect, level in enumerate(self.levels):
            for regressor, totals in enumerate(self.x):
                with_regressor = sum_by(level, weighted_count * totals, size)
                matrix[regressor] += with_regressor
                matrix[:, regressor] += with_regressor
            matrix[np.diag_indices(size)] += sum_by(level, weighted_count * self.count, size)
            for other_level in self.levels[:effect]:
                pair = level * size + other_level
                with_other = sum_by(pair, weighted_count * self.count, size**2).reshape(size, size)
                matrix += with_other + with_other.T
        return matrix


def _shortest_solution(matrix: Floats, right: Floats) -> Floats:
    """The solution of a system with a unit diagonal that may be singular, with no part along the singular directions.

    One solve with a ridge divides the rounding error of `right` in those directions by the ridge. A second solve, of
    the matrix times that answer, takes the error out again.
    """
    from scipy import linalg

    if not len(right):
        return right
    factor = linalg.lu_factor(matrix + RIDGE * np.eye(len(right)), check_finite=False)
    first = linalg.lu_solve(factor, right, check_finite=False)
    return linalg.lu_solve(factor, matrix @ first, check_finite=False)
