"""Equation 26 of Gandhi, Lu and Shi (2023): the criterion's minimum over beta and the non-linear parameters theta.

Both bounds of equation 23 hold the term delta(adjusted shares, theta). At a given theta, beta is found exactly. Theta
moves by Levenberg-Marquardt steps: that term is linearised, which makes the change in theta one more coefficient.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.errors import ConvergenceError
from bundlereg.numerics.bounds.problem import BoundProblem, Solution, Totals
from bundlereg.numerics.nonlinear.gmm import Outcome

#: Ample: a search that converges takes a few dozen rounds at most.
MOST_ROUNDS = 100
#: A step of one scale is penalised by the damping times the criterion. It starts small, as is usual.
FIRST_DAMPING = 1e-3
#: After a failed step the damping is at least this, since it may have fallen too far to be felt.
DAMPING_AFTER_FAILURE = 1e-2
#: A step that gives this part of the promised gain is good. As is usual, the damping then falls, and else it rises.
GOOD_STEP = 0.25
LARGE_CHANGE = 10
SMALL_CHANGE = 4
#: The search has converged if mean utility misses its bounds by less than this,
NEGLIGIBLE_MISS = 1e-9
#: or a step moves no parameter by more than this part of its scale,
LAST_STEP = 1e-7
#: or a step lowers the criterion by less than this part of itself.
LAST_GAIN = 1e-11
#: A gain under this part of the promised one is no progress. A step from sigma to -sigma gains next to nothing.
LEAST_PROGRESS = 1e-6


@dataclass(frozen=True)
class Trial:
    """The best beta at some theta, with mean utility `delta` at the adjusted shares, and its `slopes` in theta."""

    solution: Solution
    delta: Floats
    slopes: Floats


@dataclass(frozen=True)
class BoundSearch:
    """`invert` gives mean utility for all rows of the table, of which the `problem` has `rows`.

    Theta has a `scale` and a `floor`, and the search ends once an entry is beyond its `horizon` in size. `guess` is a
    first guess of mean utility.
    """

    problem: BoundProblem
    invert: Outcome
    guess: Floats
    rows: Ints
    scale: Floats
    floor: Floats
    horizon: Floats
    row_weights: Floats | None

    def minimise(self, start: Floats) -> Solution:
        best = self.first_trial(start)
        damping = FIRST_DAMPING
        negligible = self._without_theta.criterion.value_of_missing_by(NEGLIGIBLE_MISS)
        for _ in range(MOST_ROUNDS):
            current = best.solution
            if not len(start) or current.value <= negligible or (np.abs(current.theta) > self.horizon).any():
                return current
            step, promised = self._step(current, damping)
            if np.abs(step / self.scale).max() < LAST_STEP:
                return current
            trial = self._trial(current.theta + step, best.delta + best.slopes @ step, current.params)
            gain = -np.inf if trial is None else current.value - trial.solution.value
            if trial is None or not gain > max(0, LEAST_PROGRESS * promised):
                damping = max(LARGE_CHANGE * damping, DAMPING_AFTER_FAILURE)
                continue
            if gain < LAST_GAIN * current.value:
                return trial.solution
            best = trial
            damping = damping / LARGE_CHANGE if gain > GOOD_STEP * promised else damping * SMALL_CHANGE
        return replace(best.solution, converged=False)

    def first_trial(self, theta: Floats) -> Trial:
        trial = self._trial(theta, self.guess, None)
        if trial is None:
            raise ConvergenceError(
                "No mean utilities reproduce the shares at the start. Pass smaller values in `start=`."
            )
        return trial

    def _step(self, current: Solution, damping: float) -> tuple[Floats, float]:
        """The step in theta, of at most one scale, and the gain that the linearised criterion promises."""
        regressors = self.problem.x.shape[1]
        penalty = np.append(np.zeros(regressors), damping * current.value / self.scale**2)
        proposed = replace(current.criterion, penalty=penalty).minimise(current.linearised)
        change = np.clip(proposed[regressors : regressors + len(self.scale)], -self.scale, self.scale)
        theta = np.maximum(current.theta + change, self.floor)
        return theta - current.theta, current.value - current.criterion.value(proposed)

    def _trial(self, theta: Floats, guess: Floats, start: Floats | None) -> Trial | None:
        """None if the shares cannot be inverted at this theta."""
        delta, slopes = self.invert(theta, guess)
        if not (np.isfinite(delta).all() and np.isfinite(slopes).all()):
            return None
        # The problem's bounds lack delta, the term of equation 23 that depends on theta. Add it to both.
        base = self._without_theta
        delta_by_cell, delta_by_market = self.problem.net_total(delta[self.rows], self.row_weights)
        criterion = replace(
            base.criterion, lower=base.criterion.lower + delta_by_cell, upper=base.criterion.upper + delta_by_cell
        )
        params = criterion.minimise(start)

        # Each slope becomes a regressor. To raise both bounds is the same as to lower x'beta, hence the sign.
        regressors = [criterion.x]
        market_slopes = [base.market_slopes]
        for slope in slopes.T:
            by_cell, by_market = self.problem.net_total(-slope[self.rows], self.row_weights)
            regressors.append(by_cell)
            market_slopes.append(by_market)
        linearised = replace(
            criterion,
            x=np.vstack(regressors),
            levels=[level + len(theta) for level in criterion.levels],
            size=criterion.size + len(theta),
        )
        totals = Totals(linearised, base.market_constant + delta_by_market, np.column_stack(market_slopes))
        problem = self.problem.linearised(delta[self.rows], slopes[self.rows])
        solution = Solution(params=params, theta=theta, value=criterion.value(params), problem=problem, totals=totals)
        return Trial(solution, delta, slopes)

    @cached_property
    def _without_theta(self) -> Totals:
        return self.problem.totals(self.row_weights)
