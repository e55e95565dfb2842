"""GMM on count moments, which keeps the rows that sold nothing."""

from dataclasses import replace
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.errors import ConvergenceError, ConvergenceWarning, DataError, IdentificationWarning, Notes, counted
from bundlereg.estimators.assessment import Labels, assess, report_least_squares
from bundlereg.estimators.counts.setup import Setup
from bundlereg.estimators.counts.shrinkage import expected_shares
from bundlereg.estimators.interface import Estimate, Estimator, Resampler
from bundlereg.estimators.options import Options
from bundlereg.families.countable import CountableFamily
from bundlereg.numerics.counts import Problem
from bundlereg.numerics.covariance import influence
from bundlereg.numerics.iv import Moments
from bundlereg.numerics.resample import estimable


class Counts(Estimator):
    """The family is laid over the recorded shares, zeros included. The estimate brings shrunken ones for later use."""

    family: CountableFamily

    def estimate(self, options: Options, notes: Notes) -> Estimate:
        if options.cov_type == "nonrobust":
            raise DataError("Counts differ in their variance, so `zeros='counts'` needs robust or clustered errors.")
        form = self.family.count_form()
        setup = Setup.of(self.sample, self.family, form, options, notes)
        linear, problem, shown = setup.linear, setup.problem(form, options.errors), setup.reported
        report_least_squares(self.sample.design, [name for name in self.family.names if name in linear.names], notes)
        solved = problem.fit(setup.start(problem, options.start), options.steps)
        if not problem.settled:
            notes.warn(
                "The search for a root of the count moments stopped short, so these are not the estimates. The "
                "instruments may be weak: try `constrained=True`, `start=` or `fixed=`.",
                ConvergenceWarning,
            )
        if setup.constraints is not None and (binding := setup.constraints.binding(solved.params)).any():
            notes.warn(self.family.explain_binding(binding), IdentificationWarning)
        table = self.sample.table
        if np.mean(1 / (self.family.outside_share() * table.consumers[table.audiences.groups.first])) > 0.05:
            notes.warn(
                "Fewer than 20 consumers of a typical market buy nothing. The count moments divide by that number, and "
                "are biased when it is small. Check that `size` counts all potential consumers.",
                IdentificationWarning,
            )
        if idle := np.count_nonzero(problem.weights == 0):
            notes.add(f"{counted(idle, 'row')} have an effect under which nothing ever sold, and so carry no weight.")
        moments, endogenous = problem.linearised(solved.params), np.zeros(len(shown), bool)
        endogenous[shown] = linear.endogenous
        names = iter(linear.names)
        free = [next(names) if flag else f"offset {k}" for k, flag in enumerate(shown)]
        found = assess(
            _net_of_exogenous(moments, endogenous),
            problem.residuals(solved.params),
            solved,
            Labels(free, linear.shown, options.fixed),
            endogenous,
            linear.instruments,
            self.sample.absorber,
            options,
            "count moments",
            notes,
            influence(moments.slopes, solved.root),
        )
        return replace(
            found,
            converged=found.converged and problem.settled,
            method=found.method if options.steps == 1 else f"{found.method} on count moments",
            details={"share_of_zeros": float(np.mean(~problem.sold)), "rounds": problem.rounds},
            shares=expected_shares(self.sample, self.family, found.params),
        )

    def resampler(self, estimate: Estimate) -> Resampler:
        options, form = replace(estimate.options, start=dict(estimate.params)), self.family.count_form()
        setup = Setup.of(self.sample, self.family, form, options, Notes.quiet())
        whole = setup.problem(form, options.errors)
        start = setup.start(whole, options.start)
        labels = Labels(setup.linear.names, setup.linear.shown, options.fixed)
        return labels.resampler(partial(self._refit, setup, options, start, whole.linearised(start).slopes))

    def _refit(
        self, setup: Setup, options: Options, start: Floats, slopes: Floats, counts: Ints
    ) -> tuple[Floats, Mask]:
        rows, copy = self.sample.rows_by_market.repeat(counts)
        problem, shown = setup.problem(self.family.count_form(), options.errors.take(rows, copy), rows), setup.reported
        essential = np.zeros(len(shown), bool)
        essential[shown] = setup.linear.essential
        solvable, identified = estimable(problem.linearised(start).slopes, slopes, essential)
        problem = _without(problem, ~solvable)
        solved, params = problem.fit(start[solvable], options.steps), np.zeros(len(start))
        if not (problem.settled and solved.settled):
            raise ConvergenceError("The count moments were not solved on a resample.")
        params[solvable] = solved.params
        return params[shown], identified[shown]


def _without(problem: Problem, lost: Mask) -> Problem:
    """The problem without some of its regressors and offsets."""
    if not lost.any():
        return problem
    x, offsets = np.split(lost, np.cumsum([problem.x.shape[1], problem.offsets.shape[1]]))[:2]
    return replace(problem, x=problem.x[:, ~x], offsets=problem.offsets[:, ~offsets], _last=None)


def _net_of_exogenous(moments: Moments, endogenous: Mask) -> Moments:
    """The derivatives of the endogenous terms less those of the exogenous, so that their means add no noise."""
    inner, x = moments.slopes[: moments.included], moments.x.copy()
    x[:, endogenous] -= x[:, ~endogenous] @ np.linalg.lstsq(inner[:, ~endogenous], inner[:, endogenous])[0]
    return replace(moments, x=x)
