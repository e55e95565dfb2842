"""Basket utilities from basket shares, where consumers differ in their tastes: Iaria and Wang (2022), Appendix E.

Consumer type i has the utilities delta + x @ taste_i, and the observed shares are the mean over types (equation 42).
Both functions here look for the log ratios ln(s_b / s_0) of the *mean consumer*, whose tastes are zero. Her shares are
those of PONL without random coefficients, so the plain inversion turns them into delta.

Estimation uses `second_order`, as the paper's procedure does. Demand at the estimate uses `exact_utilities`, so that it
reproduces the observed shares. The paper's x is the basket's price, and here it may have several columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.demand.baskets.inversion import BasketInversion, NestSplit
from bundlereg.demand.baskets.padding import padded, unpadded
from bundlereg.demand.baskets.shares import basket_choice
from bundlereg.errors import ConvergenceError
from bundlereg.iteration.anderson import Anderson

#: An ample cap.
MOST_STEPS = 200
#: The relative tolerance on the log ratios. It is looser than that of the inversion within each step.
TOLERANCE = 1e-12
#: The past steps that Anderson's method remembers. The number is conventional.
MEMORY = 5
#: Anderson's method may change the plain step in a log ratio by at most this, so that one bad guess does limited harm.
LARGEST_CORRECTION = 5

Solution = TypeVar("Solution")


@dataclass(frozen=True)
class SecondOrder:
    """The inversion of the mean consumer's shares, and the terms h by basket and random attribute."""

    split: NestSplit
    h: Floats


def second_order(
    inversion: BasketInversion,
    observed: Floats,
    x: Floats,
    nesting: Floats,
    variance: Floats,
    start: NestSplit | None = None,
) -> SecondOrder:
    """The second line of equation 49, cut off after the second order:

        mean consumer's ln(s_b / s_0) = observed ln(s_b / s_0) - sum over k of h_bk variance_k.

    Each h is computed at her own shares, so this is a fixed point. `observed` and `x` are by basket, and `nesting` is
    by nest. `start` is the solution at similar parameters.
    """
    log_nest_ratio = None if start is None else start.log_nest_ratio

    def evaluate(log_ratio: Floats) -> tuple[Floats, SecondOrder]:
        nonlocal log_nest_ratio  # each inversion starts from the last
        split = inversion.solve(log_ratio, nesting, log_nest_ratio)
        log_nest_ratio = split.log_nest_ratio
        choice = basket_choice(inversion.baskets, split.utilities(), nesting)
        h = np.column_stack([choice.second_order_term(attribute) for attribute in x.T])
        residual = observed - h @ variance - log_ratio
        return residual, SecondOrder(split, h)

    first_log_ratio = observed if start is None else start.log_ratio
    return _fixed_point(evaluate, first_log_ratio, observed, inversion.baskets.submarkets)


def exact_utilities(
    inversion: BasketInversion, observed: Floats, x: Floats, nesting: Floats, tastes: Floats, probabilities: Floats
) -> Floats:
    """The delta at which equation 42 gives the `observed` log ratios. `tastes` has a row for each consumer type.

    The iteration is ours: it adds to the mean consumer's log ratios what the model's fall short of the observed ones.
    """
    baskets = inversion.baskets
    submarket = baskets.submarkets.codes
    log_nest_ratio = None

    def evaluate(log_ratio: Floats) -> tuple[Floats, Floats]:
        nonlocal log_nest_ratio  # each inversion starts from the last
        split = inversion.solve(log_ratio, nesting, log_nest_ratio)
        log_nest_ratio = split.log_nest_ratio
        delta = split.utilities()
        choices = [basket_choice(baskets, delta + x @ taste, nesting) for taste in tastes]
        # By consumer type, the log of its probability times its outside share, and times its share of each basket.
        log_outside = np.log(probabilities)[:, None] - np.array([choice.inclusive_value for choice in choices])
        log_inside = log_outside[:, submarket] + np.array([choice.log_ratio for choice in choices])
        predicted = np.logaddexp.reduce(log_inside) - np.logaddexp.reduce(log_outside)[submarket]
        return observed - predicted, delta

    return _fixed_point(evaluate, observed, observed, baskets.submarkets)


def _fixed_point(
    evaluate: Callable[[Floats], tuple[Floats, Solution]], start: Floats, observed: Floats, submarkets: Groups
) -> Solution:
    """Add the residual to the log ratios until it vanishes, with Anderson's acceleration in each submarket.

    `evaluate` gives the residual at some log ratios, and what to return if they are the solution.
    """
    tolerance = TOLERANCE * (1 + np.abs(observed).max())
    anderson = Anderson.empty(submarkets.count, MEMORY, submarkets.sizes.max())
    log_ratio = start
    step = None
    last_residual = None
    for _ in range(MOST_STEPS):
        with np.errstate(all="ignore"):
            flat_residual, solution = evaluate(log_ratio)
        if not np.isfinite(flat_residual).all():
            break
        if np.abs(flat_residual).max() < tolerance:
            return solution
        residual = padded(flat_residual, submarkets)
        if step is not None and last_residual is not None:
            anderson.record(step, residual - last_residual)
        step = np.clip(anderson.step(residual), residual - LARGEST_CORRECTION, residual + LARGEST_CORRECTION)
        log_ratio = log_ratio + unpadded(step, submarkets)
        last_residual = residual
    raise ConvergenceError(
        "No basket utilities reproduce the shares with this random coefficient. Its variance may be too large for "
        "the second-order procedure: set it with `fixed=`, or leave `random=` out."
    )
