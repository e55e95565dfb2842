"""Non-linear least squares by a trust region, which also converges when the residuals stay large.

It minimises r(x)'r(x). With J the Jacobian of the residuals r, a step changes that objective by about

    2 r'J step + step' (J'J + C) step,    C = sum over k of r_k (the Hessian of r_k).

Gauss-Newton leaves out the *curvature* C, and crawls where it matters, as in an overidentified GMM problem. As in
Dennis, Gay and Welsch (1981), C is estimated from the steps taken, and each step uses whichever of the two models
predicted the last one better. scipy has no such method.

Each step minimises the model within a radius, which grows where the model predicted well and shrinks where it did not.
In this file `gradient` is J'r and `hessian` is J'J or J'J + C: half of the objective's own.
"""

from collections.abc import Callable

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.numerics.linear.constrained import Constraints, least_squares

#: Gives the residuals and their Jacobian at a point, or None where they do not exist.
Evaluate = Callable[[Floats], tuple[Floats, Floats] | None]

#: A step is accepted if it brings this fraction of the fall that the model predicts. The value is conventional.
_SUFFICIENT_FALL = 1e-4
#: The radius grows above the first fraction of the predicted fall, and shrinks below the second. Both are conventional.
_GOOD_PREDICTION = 0.75
_POOR_PREDICTION = 0.25
#: While a step removes this fraction of the objective, the residuals are not "large", and Gauss-Newton is safer.
_FAST_FALL = 0.5
#: A predicted fall this small is the square of rounding error. It ends a search whose objective goes to zero.
_NO_FALL = 1e-28
#: A search is crawling if so many evaluations together remove less than this fraction of the objective. It then follows
#: a valley whose floor is level for any statistical purpose, as when the data hardly identify some parameter.
_CRAWL_EVALUATIONS = 20
_CRAWL_FALL = 1e-8
#: A step this short, relative to the point, ends the search.
_NO_STEP = 1e-11
#: The last step is taken unless the objective rises by this many times the negligible, which rounding cannot explain.
_ROUNDING_ALLOWANCE = 100
#: A coordinate this close to its floor is put on it, or rounding would hide that the floor binds.
_ON_FLOOR = 1e-12
#: A limit that is broken by less than this is met, but for rounding.
_LIMIT_TOLERANCE = 1e-10
#: The secant update divides by the cosine between the step and the change in the gradient, which must exceed this.
_LEAST_COSINE = 1e-8
#: Coordinates that are still free get at least this fraction of the radius, so that it is never zero.
_LEAST_RADIUS_LEFT = 0.01
#: Added to the eigenvalues, relative to the largest, to keep a step within limits well conditioned.
_RIDGE = 1e-10
#: What keeps an eigenvalue above zero: fractions, near rounding, of the largest one and of gradient / radius, and a
#: number near the smallest double for when both are zero.
_EIGENVALUE_ROUNDING = 1e-16
_GRADIENT_ROUNDING = 1e-14
_ALMOST_ZERO = 1e-300
#: The radius is only a rough guide, so a step may be this many times as long.
_RADIUS_SLACK = 1.001
#: An ample cap on the steps that find the damping.
_MOST_DAMPING_STEPS = 50


def minimise(
    evaluate: Evaluate,
    start: Floats,
    floor: Floats,
    most_evaluations: int,
    negligible: float,
    limits: Constraints | None = None,
    horizon: Floats | float = np.inf,
) -> Floats:
    """The point, at or above `floor` and within the `limits`, with the least sum of squares.

    At the `start`, the residuals must exist and the limits must hold. The coordinates must be scaled so that a move of
    one is large but not absurd. A step that is predicted to remove only a `negligible` fraction of the objective is the
    last. The search also ends if it crawls, or where a coordinate's size passes the `horizon`.
    """
    point = start
    at_start = evaluate(start)
    assert at_start is not None
    residuals, jacobian = at_start
    curvature: Floats = np.zeros((len(start), len(start)))
    uses_curvature = False
    radius = 1.0
    objectives: list[float] = []

    for _ in range(most_evaluations):
        objective = residuals @ residuals
        objectives.append(float(objective))
        if _is_crawling(objectives):
            return point

        gradient = residuals @ jacobian
        hessian = jacobian.T @ jacobian
        if uses_curvature:
            hessian = hessian + curvature

        step = _step_above_floor(hessian, gradient, floor - point, radius)
        if limits is not None and (limits.slack(point + step) < -_LIMIT_TOLERANCE).any():
            step = _step_within_limits(hessian, gradient, limits.on_steps(point), radius)
        length = float(np.linalg.norm(step))
        if not length:
            return point

        gauss_newton_fall = -2 * gradient @ step - np.sum((jacobian @ step) ** 2)
        curved_fall = gauss_newton_fall - step @ curvature @ step
        predicted_fall = curved_fall if uses_curvature else gauss_newton_fall

        trial = np.where(point + step <= floor + _ON_FLOOR, floor, point + step)
        at_trial = evaluate(trial)
        fall = -np.inf if at_trial is None else objective - at_trial[0] @ at_trial[0]

        gains_nothing = predicted_fall <= negligible * objective + _NO_FALL
        moves_nothing = length <= _NO_STEP * (1 + np.linalg.norm(point))
        if gains_nothing or moves_nothing:
            return trial if fall > -_ROUNDING_ALLOWANCE * negligible * objective else point

        radius = _next_radius(radius, length, float(fall / predicted_fall))
        if at_trial is None:
            continue

        curvature_predicted_better = abs(fall - curved_fall) < abs(fall - gauss_newton_fall)
        uses_curvature = bool(curvature_predicted_better and fall < _FAST_FALL * objective)

        if fall > _SUFFICIENT_FALL * predicted_fall:
            new_residuals, new_jacobian = at_trial
            curvature = _update_curvature(
                curvature,
                step,
                target=new_residuals @ (new_jacobian - jacobian),
                gradient_change=new_residuals @ new_jacobian - gradient,
            )
            point = trial
            residuals = new_residuals
            jacobian = new_jacobian
            if (np.abs(point) > horizon).any():
                return point
    return point


def _is_crawling(objectives: list[float]) -> bool:
    """`objectives` has the best objective so far, after each evaluation."""
    if len(objectives) <= _CRAWL_EVALUATIONS:
        return False
    earlier = objectives[-1 - _CRAWL_EVALUATIONS]
    return earlier - objectives[-1] < _CRAWL_FALL * earlier


def _next_radius(radius: float, length: float, fraction_of_predicted: float) -> float:
    """The radius after a step of this `length` has brought a fraction of the predicted fall."""
    if fraction_of_predicted > _GOOD_PREDICTION:
        return max(radius, 2 * length)
    if fraction_of_predicted > _POOR_PREDICTION:
        return radius
    if fraction_of_predicted > 0:
        return length / 2
    return length / 3


def _update_curvature(curvature: Floats, step: Floats, target: Floats, gradient_change: Floats) -> Floats:
    """The secant update of C, after which C @ step equals the `target` (J_new - J_old)' r_new.

    With miss = target - C step, and v = gradient_change / (gradient_change' step),

        C_new = C + miss v' + v miss' - (miss' step) v v'.
    """
    # C is proportional to the residuals, so what was estimated where they were larger is shrunk first.
    along_step = abs(step @ curvature @ step)
    if along_step:
        curvature = curvature * min(1, float(abs(step @ target) / along_step))

    change_along_step = gradient_change @ step
    if change_along_step <= _LEAST_COSINE * np.linalg.norm(gradient_change) * np.linalg.norm(step):
        return curvature
    miss = target - curvature @ step
    v = gradient_change / change_along_step
    return curvature + np.outer(miss, v) + np.outer(v, miss) - (miss @ step) * np.outer(v, v)


def _step_above_floor(hessian: Floats, gradient: Floats, lowest_step: Floats, radius: float) -> Floats:
    """The model's best step within the radius that is nowhere below `lowest_step`.

    The step heads for the model's minimum. A coordinate that meets its floor on the way is held there, and the others
    head for the minimum that is left.
    """
    step = np.zeros(len(gradient))
    free = (lowest_step < 0) | (gradient < 0)  # above its floor, or about to leave it
    while free.any():
        held_step = step[~free]
        radius_left = np.sqrt(max(radius**2 - float(held_step @ held_step), (_LEAST_RADIUS_LEFT * radius) ** 2))
        free_gradient = (gradient + hessian[:, ~free] @ held_step)[free]
        eigenvalues, eigenvectors = _damped_hessian(hessian[np.ix_(free, free)], free_gradient, radius_left)
        best_step = step.copy()
        best_step[free] = -eigenvectors @ (free_gradient @ eigenvectors / eigenvalues)

        crosses_floor = free & (best_step < lowest_step)
        if not crosses_floor.any():
            return best_step

        # Go towards the best step as far as the first floor.
        direction = best_step - step
        fraction_to_floor = np.full(len(step), np.inf)
        fraction_to_floor[crosses_floor] = (lowest_step - step)[crosses_floor] / direction[crosses_floor]
        first = fraction_to_floor.argmin()
        step += fraction_to_floor[first] * direction
        step[first] = lowest_step[first]
        free[first] = False
    return step


def _step_within_limits(hessian: Floats, gradient: Floats, limits: Constraints, radius: float) -> Floats:
    """The damped model's best step within the `limits`, cut to the radius.

    With the damped Hessian V diag(d) V', the model is |sqrt(d) V' step + V' gradient / sqrt(d)|^2 plus a constant. So
    this is a constrained linear regression.
    """
    eigenvalues, eigenvectors = _damped_hessian(hessian, gradient, radius)
    roots = np.sqrt(eigenvalues + _RIDGE * eigenvalues.max())
    step = least_squares(roots[:, None] * eigenvectors.T, -gradient @ eigenvectors / roots, limits)
    return step * radius / max(radius, float(np.linalg.norm(step)))


def _damped_hessian(hessian: Floats, gradient: Floats, radius: float) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of hessian + damping * I.

    The damping is the least that makes the matrix positive definite, and Newton's step no longer than the radius. As in
    Moré and Sorensen (1983), it is found by Newton's method on 1 / length = 1 / radius.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    rotated_gradient = gradient @ eigenvectors
    least_eigenvalue = (
        _EIGENVALUE_ROUNDING * np.abs(eigenvalues).max()
        + _GRADIENT_ROUNDING * np.linalg.norm(rotated_gradient) / radius
        + _ALMOST_ZERO
    )
    eigenvalues = eigenvalues - min(eigenvalues[0], 0) + least_eigenvalue

    for _ in range(_MOST_DAMPING_STEPS):
        rotated_step = rotated_gradient / eigenvalues
        length = np.linalg.norm(rotated_step)
        if length <= _RADIUS_SLACK * radius:
            break
        more_damping = (length / radius - 1) * length**2 / (rotated_step @ (rotated_step / eigenvalues))
        eigenvalues = eigenvalues + more_damping
    return eigenvalues, eigenvectors
