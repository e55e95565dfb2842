"""GMM on count moments, which keeps the rows that sold nothing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, DataError, counted
from bundlereg.estimators.assessment import assess
from bundlereg.estimators.conditions import Instruments, MomentConditions
from bundlereg.estimators.counts.setup import CountSetup, in_logs
from bundlereg.estimators.counts.shares import expected_shares
from bundlereg.estimators.estimate import Estimate, Evidence, Recovered
from bundlereg.estimators.interface import Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.countable import CountableFamily
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.covariance import influence
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.numerics.linear.orthogonality import Equation, MomentSystem
from bundlereg.numerics.nonlinear.counts import CountProblem
from bundlereg.numerics.sampling.resample import estimable

_STOPPED_SHORT = (
    "The search for a root of the count moments stopped short, so these are not the estimates. The instruments may be "
    "weak: try `constrained=True`, `start=` or `fixed=`."
)


class Counts(Estimator):
    """The family is laid over the recorded shares, zeros included. The estimate brings those given the counts."""

    family: CountableFamily
    iterates = True

    def starting_names(self, options: Options) -> list[str]:
        return [name for name in self.names if name not in options.fixed]

    def regression(self, options: Options) -> Regression:
        return in_logs(self.sample, self.family, self.family.count_form(), options)

    def estimate(self, options: Options, linear: Regression) -> Estimate:
        return self._assessed(options, linear, None)

    def reassess(self, estimate: Estimate, options: Options) -> Estimate:
        return self._assessed(options, self.regression(options), estimate.solved)

    def _assessed(self, options: Options, linear: Regression, solved: Steps | None) -> Estimate:
        """The estimate, after a search unless the moments are `solved` already."""
        if options.cov_type == "nonrobust":
            raise DataError("Counts differ in their variance, so `zeros='counts'` needs robust or clustered errors.")
        form = self.family.count_form()
        setup = CountSetup.of(self.sample, self.family, form, options, linear)
        problem = setup.problem(form, options.weighting)
        if solved is None:
            solved = problem.fit(setup.start(problem, options.start), options.steps)
        binding = [] if setup.constraints is None else self.family.in_words(setup.constraints.binding(solved.params))
        idle = np.count_nonzero(problem.weights == 0)
        remark = f"{counted(idle, 'row')} have an effect under which nothing ever sold, and so carry no weight."
        moments = problem.linearised(solved.params)
        bread = influence(moments.slopes, solved.root)
        bundles = self.family.bundle_law()
        remarks = () if bundles is None else bundles.remarks
        evidence = Evidence(
            stopped_short=() if problem.converged else (_STOPPED_SHORT,),
            binding=tuple(binding),
            remarks=(remark, *remarks) if idle else remarks,
            counts=setup.residuals(form, problem, solved.params, bread),
        )
        free, endogenous = setup.parameters()
        estimate = assess(
            moments=_net_of_exogenous(moments, endogenous),
            residuals=problem.residuals(solved.params),
            solved=solved,
            labels=Labels(free, linear.shown, options.fixed),
            endogenous=endogenous,
            instruments=linear.instruments,
            sample=self.sample,
            options=options,
            method="count moments",
            evidence=evidence,
            bread=bread,
            along=None if setup.constraints is None else setup.constraints.along(solved.params),
        )
        shares, shapes = expected_shares(self.sample, self.family)
        bundle_sales = None if bundles is None else bundles.expected
        effects = _effects(problem, solved.params, self.sample.absorber.effects, slice(None))
        effects = self._filled(effects, estimate.params, shares, bundle_sales)
        return replace(
            estimate,
            method=estimate.method if options.steps == 1 else f"{estimate.method} on count moments",
            details={"share_of_zeros": float(np.mean(~problem.sold)), "rounds": problem.rounds},
            recovered=Recovered(effects=effects, shares=shares, shapes=shapes, bundle_sales=bundle_sales),
            solved=solved,
        )

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        options = estimate.options
        setup, whole, start = self._from(estimate)
        labels = Labels(setup.linear.names, setup.linear.shown, options.fixed)
        return labels.resampler(partial(self._refit, setup, options, clusters, start, whole.linearised(start).slopes))

    def _refit(
        self, setup: CountSetup, options: Options, clusters: Groups, start: Floats, slopes: Floats, counts: Ints
    ) -> tuple[Floats, Mask, list[Floats]]:
        rows, copy = clusters.repeat(counts)
        problem = setup.problem(self.family.count_form(), options.weighting.take(rows, copy), rows)
        shown = setup.reported
        essential = np.zeros(len(shown), bool)
        essential[shown] = setup.linear.essential
        solvable, identified = estimable(problem.linearised(start).slopes, slopes, essential)
        problem = _without(problem, ~solvable)
        solved = problem.fit(start[solvable], options.steps)
        if not (problem.converged and solved.settled):
            raise ConvergenceError("The count moments were not solved on a resample.")
        params = np.zeros(len(start))
        params[solvable] = solved.params
        return params[shown], identified[shown], _effects(problem, solved.params, self.sample.absorber.effects, rows)

    def linearisation(self, estimate: Estimate) -> Linearisation:
        setup, problem, start = self._from(estimate)
        names, endogenous = setup.parameters()
        centre = problem.fit(start, estimate.options.steps).params
        return Linearisation(names, centre, endogenous, problem.linearised)

    def conditions(self, estimate: Estimate) -> MomentConditions:
        """The rows have the weights of the counts, and the offsets are exogenous regressors."""
        setup, problem, start = self._from(estimate)
        names, endogenous = setup.parameters()
        params = problem.fit(start, estimate.options.steps).params
        offsets = dict(zip(np.array(names)[~setup.reported], setup.offsets.T))
        own = Instruments.of(self.sample)
        instruments = Instruments(own.included | offsets, own.excluded, problem.absorber.weighted(problem.weights))
        x = _net_of_exogenous(problem.linearised(params), endogenous).x
        return MomentConditions(
            MomentSystem([Equation(problem.basis, x, problem.residuals(params))]), [instruments], names
        )

    def _from(self, estimate: Estimate) -> tuple[CountSetup, CountProblem, Floats]:
        """The problem of an estimate, with that as its start."""
        options = replace(estimate.options, start=dict(estimate.params))
        form = self.family.count_form()
        setup = CountSetup.of(self.sample, self.family, form, options, self.regression(options))
        problem = setup.problem(form, options.weighting)
        return setup, problem, setup.start(problem, options.start)

    def _filled(
        self, effects: list[Floats], params: pd.Series, shares: Floats, bundle_sales: Floats | None
    ) -> list[Floats]:
        """The effects, with that of a level which never sold taken from its expected shares."""
        if not any(np.isnan(values).any() for values in effects):
            return effects
        design = self.sample.design
        groups = self.sample.absorber.effects
        delta = self.family.given_counts(shares, bundle_sales).mean_utility(params)
        unexplained = (delta - design.explained(params))[design.used]
        unexplained -= sum(np.nan_to_num(values)[effect.codes] for values, effect in zip(effects, groups))
        return [np.where(np.isnan(values), effect.mean(unexplained), values) for values, effect in zip(effects, groups)]


def _effects(problem: CountProblem, params: Floats, effects: Sequence[Groups], rows: Ints | slice) -> list[Floats]:
    """The coefficients of the `effects` from a problem on some of their `rows`; NaN for a level without weight."""
    absorber = Absorber([Groups(effect.codes[rows], effect.count) for effect in effects], problem.weights)
    return absorber.coefficients(problem.at(params).effects)


def _without(problem: CountProblem, lost: Mask) -> CountProblem:
    """The problem without some of its regressors and offsets."""
    if not lost.any():
        return problem
    x, offsets = np.split(lost, np.cumsum([problem.x.shape[1], problem.offsets.shape[1]]))[:2]
    return replace(problem, x=problem.x[:, ~x], offsets=problem.offsets[:, ~offsets])


def _net_of_exogenous(moments: Moments, endogenous: Mask) -> Moments:
    """The derivatives of the endogenous terms less those of the exogenous, so that their means add no noise."""
    inner = moments.slopes[: moments.included]
    x = moments.x.copy()
    x[:, endogenous] -= x[:, ~endogenous] @ np.linalg.lstsq(inner[:, ~endogenous], inner[:, endogenous])[0]
    return replace(moments, x=x)
