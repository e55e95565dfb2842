"""A faster demand inverse for random coefficients without bundles or nests: the chord method.

Newton's method moves mean utility by

    step = (d ln s / ddelta)^-1 (ln observed share - ln s),

and most of its time goes into the Jacobian and its inverse. The chord method keeps one approximate inverse for many
steps, and even from one value of the parameters to the next. It is renewed only when the steps stop shrinking fast. An
error in the inverse slows the steps but does not move the solution, because the shares themselves are exact.

There is no line search. A market whose steps do not shrink is returned as NaN, and is left to Newton's method.
The unknown is the shift in delta from where the odds were computed, by market and product.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.demand.bundles.chord_jacobian import SLOPE_TOLERANCE, InverseShareJacobian, MixedShares
from bundlereg.demand.bundles.menus import Odds

#: An ample cap.
_MOST_STEPS = 30
#: The steps without a Jacobian only give a start, so a few are enough.
_MOST_LOGIT_STEPS = 6
#: The error that may be left in mean utility: near rounding, so that the GMM objective is smooth.
_DELTA_TOLERANCE = 1e-13
#: Derivatives are taken at the shares before the last step, so their logarithms must already be this close.
_RESIDUAL_TOLERANCE = 1e-7
#: A step this long changes the Jacobian enough to renew it.
_LONG_STEP = 0.2
#: The Jacobian is also renewed when a step is more than this fraction of the one before, gaining under 1.4 digits.
_SLOW_RATE = 0.04
#: After a step shorter than this, a market counts as close to its solution.
_SHORT_STEP = 0.04
#: A market fails if a step is this many times the one before: close to the solution, and further away.
_FAILING_RATE_CLOSE = 0.5
_FAILING_RATE_FAR = 2.0
#: Longer steps are cut to this, as nothing else guards against overshooting.
_LONGEST_STEP = 3.0


@dataclass(frozen=True)
class ChordEquations:
    """The share equations of a batch of markets. The observed `share` is one in the padding."""

    odds: Odds
    weights: Floats
    share: Floats
    mask: Mask

    @cached_property
    def outside_odds(self) -> Floats:
        return np.exp(-self.odds.peak)

    def evaluate(self, shift: Floats) -> MixedShares:
        """s_j = sum over i of weight_i exp(shift_j) odds_ij / D_i, by two products of the odds with a vector."""
        odds = self.odds.single
        shift_factor = np.exp(shift)
        denominator = self.outside_odds + (shift_factor[:, None, :] @ odds)[:, 0]
        fitted = shift_factor * (odds @ (self.weights / denominator)[:, :, None])[:, :, 0]
        return MixedShares(
            odds=odds,
            weights=self.weights,
            shift_factor=shift_factor,
            denominator=denominator,
            fitted=np.where(self.mask, fitted, 1),
        )


def solve(
    equations: ChordEquations, inverse: InverseShareJacobian | None
) -> tuple[Floats, MixedShares, InverseShareJacobian]:
    """The shift in mean utility, the shares one short step before it, and the inverse Jacobian.

    `inverse` is the one that was returned at the last parameters, if there is one.
    """
    markets = len(equations.share)
    shift = _start_by_logit_steps(equations) if inverse is None else np.zeros(equations.share.shape)
    last_size = np.full(markets, np.inf)
    solved = np.zeros(markets, bool)
    failed = np.zeros(markets, bool)

    for _ in range(_MOST_STEPS):
        shares = equations.evaluate(shift)
        residual = np.log(equations.share / shares.fitted)
        step, inverse = _chord_step(shares, residual, inverse, last_size, finished=solved | failed)
        size = _size(step)

        failing_rate = np.where(last_size < _SHORT_STEP, _FAILING_RATE_CLOSE, _FAILING_RATE_FAR)
        is_converging = size < failing_rate * last_size  # false for NaN too
        failed |= ~solved & ~is_converging

        step /= np.maximum(1, size / _LONGEST_STEP)[:, None]
        step[solved | failed] = 0
        shift += step

        # The error that a step leaves is about its size times the rate at which steps shrink.
        rate = np.where(np.isinf(last_size), 1, size / last_size)
        is_accurate = (size * rate < _DELTA_TOLERANCE) & (_size(residual) < _RESIDUAL_TOLERANCE)
        solved |= is_accurate & ~failed
        if (solved | failed).all():
            break
        last_size = size

    assert inverse is not None
    if inverse.is_narrow:  # then it gives the derivatives without refinement, and must be accurate at the solution
        inverse = InverseShareJacobian(shares, previous=inverse, tolerance=SLOPE_TOLERANCE)
    return np.where(solved[:, None], shift, np.nan), shares, inverse


def _chord_step(
    shares: MixedShares, residual: Floats, inverse: InverseShareJacobian | None, last_size: Floats, finished: Mask
) -> tuple[Floats, InverseShareJacobian]:
    """The step, and the inverse that gave it: the old one if it still serves every unfinished market."""
    if inverse is not None:
        step = inverse.times(residual[:, :, None])[:, :, 0]
        longest_allowed = np.minimum(_LONG_STEP, _SLOW_RATE * last_size + _DELTA_TOLERANCE)
        if (finished | (_size(step) < longest_allowed)).all():
            return step, inverse
    renewed = InverseShareJacobian(shares, previous=inverse)
    return renewed.times(residual[:, :, None])[:, :, 0], renewed


def _start_by_logit_steps(equations: ChordEquations) -> Floats:
    """A first shift, by steps that need no Jacobian and would be exact in a plain logit:

        step_j = ln(observed s_j / observed s_0) - ln(s_j / s_0).

    They go on while they help. Each market gets the shift from which its step was shortest.
    """
    observed_outside = equations.weights.sum(axis=1) - np.vecdot(equations.share, equations.mask)
    shift = np.zeros(equations.share.shape)
    best_shift = np.zeros(equations.share.shape)
    shortest = np.full(len(shift), np.inf)

    for _ in range(_MOST_LOGIT_STEPS):
        shares = equations.evaluate(shift)
        fitted_outside = np.vecdot(equations.weights, equations.outside_odds / shares.denominator)
        step = np.log(equations.share / shares.fitted) - np.log(observed_outside / fitted_outside)[:, None]
        step *= equations.mask
        size = _size(step)

        improved = size < shortest
        best_shift[improved] = shift[improved]
        shortest[improved] = size[improved]
        if not (improved & (size > _SHORT_STEP)).any():
            break
        shift += step
    return best_shift


def _size(by_product: Floats) -> Floats:
    """The largest absolute value in each market."""
    return np.abs(by_product).max(axis=1)
