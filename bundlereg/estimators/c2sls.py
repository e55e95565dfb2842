"""Concentrated 2SLS (Iaria and Wang 2022), for a family whose share terms depend on their own coefficients."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, InvalidModelError
from bundlereg.estimators import regression, two_stage
from bundlereg.estimators.assessment import assess
from bundlereg.estimators.estimate import Estimate, Evidence
from bundlereg.estimators.interface import Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.implicit import ImplicitFamily, ImplicitTerms
from bundlereg.families.interface import ShareTerms
from bundlereg.numerics.linear.constrained import Constraints, require_allowed
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.numerics.nonlinear.c2sls import C2SLSProblem


@dataclass(frozen=True)
class C2SLSSetup:
    """`linear` has the formula's regressors only. `start` and `free` are by coefficient of the `terms`."""

    terms: ImplicitTerms
    linear: Regression
    start: Floats
    free: Mask

    @property
    def signs(self) -> Floats:
        return np.append(np.ones(self.linear.moments.x.shape[1]), self.terms.sign[self.free])

    def reported(self, params: Floats) -> Floats:
        """Estimates with the terms' coefficients turned into the family's parameters."""
        return np.append(np.zeros(self.linear.moments.x.shape[1]), self.terms.neutral[self.free]) + self.signs * params

    def coefficients(self, reported: Floats) -> Floats:
        """The inverse of `reported`."""
        return self.signs * (reported - self.reported(0 * reported))

    def inner(self, problem: C2SLSProblem, coefficients: Floats) -> Regression:
        """One round's regression, written in the family's own parameters, such as lambda and not 1 - lambda."""
        moments = problem.inner(coefficients)
        x = moments.x * self.signs
        y = moments.y + x @ self.reported(0 * coefficients)
        return replace(self.linear, moments=replace(moments, x=x, y=y))


class C2SLS(Estimator):
    """The fixed point of 2SLS on the terms computed at its own coefficients."""

    family: ImplicitFamily
    iterates = True

    def regression(self, options: Options) -> Regression:
        """With the terms at zero, which serve to check that each parameter has instruments."""
        terms = self.family.implicit_terms
        names = self.family.names
        terms.require_estimable(*self._first_values(options), self.sample.design.used)
        fixed = options.fixed | {name: 0.0 for name in names if name in options.fixed}
        at_zero = ShareTerms(names, terms.left, terms.path()(np.zeros(len(names))).dense())
        return regression.prepare(self.sample, at_zero, fixed)

    def estimate(self, options: Options, linear: Regression) -> Estimate:
        setup = self._setup(options, linear)
        problem = self._problem(setup, options)
        remarks = []
        solved = _solve(problem, setup, options)
        if not options.start and (better := self._valid_root(setup, options, solved)):
            problem, solved = better
            remarks.append(
                "The first search ended where demand is not valid. These estimates are from a second, valid root."
            )
        if (ran_away := problem.at_horizon(solved.params)).any():
            return self._held_at_horizon(options, setup, solved, ran_away)
        unsettled = (
            f"C2SLS did not settle in {problem.rounds} rounds, so these are not its estimates. Try `start=`, fewer "
            "lambdas, or stronger instruments."
        )
        binds = problem.constraints is not None and problem.constraints.binding(solved.params).any()
        evidence = Evidence(
            stopped_short=() if problem.settled else (unsettled,),
            binding=tuple(_edges(setup, solved.params)) if binds else (),
            remarks=tuple(remarks),
        )
        params = setup.reported(solved.params)
        iv = None
        if options.steps == 1 and problem.settled and not binds:
            last_round = setup.inner(problem, solved.params)
            if two_stage.goes_to_linearmodels(self.sample, last_round):
                iv = two_stage.fit(self.sample, last_round, options.errors)
                params = iv.params[list(linear.names)].to_numpy()
        moments = problem.linearised(solved.params)
        found = assess(
            replace(moments, x=moments.x * setup.signs),
            problem.residuals(solved.params),
            replace(solved, params=params),
            Labels(linear.names, linear.shown, options.fixed),
            linear.endogenous,
            linear.instruments,
            self.sample,
            options,
            "C2SLS",
            evidence,
            problem.influence(solved.params, solved.root) * setup.signs[:, None] if len(params) else None,
            None if problem.constraints is None else problem.constraints.along(solved.params),
        )
        return replace(found, details={"rounds": problem.rounds}, iv=iv)

    def full_iv(self, estimate: Estimate) -> Any:
        options = _options_at(estimate)
        setup = self._setup(options, self.regression(options))
        coefficients = setup.coefficients(estimate.params[list(setup.linear.names)].to_numpy())
        return two_stage.fit(self.sample, setup.inner(self._problem(setup, options), coefficients), options.errors)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        options = _options_at(estimate)
        setup = self._setup(options, self.regression(options))
        labels = Labels(setup.linear.names, setup.linear.shown, options.fixed)
        return labels.resampler(partial(self._refit, setup, options, clusters))

    def linearisation(self, estimate: Estimate) -> Linearisation:
        options = _options_at(estimate)
        setup = self._setup(options, self.regression(options))
        problem = self._problem(setup, estimate.options)
        names = setup.linear.names

        def at(params: Floats) -> Moments:
            coefficients = setup.coefficients(params)
            if problem.beyond_ceiling(coefficients).any():
                raise ConvergenceError("The terms do not exist at these parameters.")
            moments = problem.linearised(coefficients)
            x = moments.x * setup.signs
            return replace(moments, x=x, y=moments.residuals(coefficients) + x @ params)

        return Linearisation(names, estimate.params[list(names)].to_numpy(), setup.linear.endogenous, at)

    def dependent(self, delta: Floats) -> Floats:
        return self.family.implicit_terms.left

    def _held_at_horizon(self, options: Options, setup: C2SLSSetup, solved: Steps, ran_away: Mask) -> Estimate:
        """The estimate of the other parameters, with those that ran away held where the search stopped."""
        stopped = dict(zip(setup.linear.names, setup.reported(solved.params)))
        names = [name for name, has_run in zip(self.family.names, ran_away) if has_run]
        rest = self.again(replace(options, fixed=options.fixed | {name: stopped[name] for name in names}))
        reasons = (setup.terms.explain_runaway(ran_away), *rest.evidence.stopped_short)
        evidence = replace(rest.evidence, stopped_short=reasons)
        runaways = (*names, *rest.ran_away)
        return replace(rest, converged=False, options=options, ran_away=runaways, evidence=evidence, iv=None)

    def _valid_root(self, setup: C2SLSSetup, options: Options, found: Steps) -> tuple[C2SLSProblem, Steps] | None:
        """For a fixed point far outside the valid region, one inside it, if a search from the middle finds any."""
        terms = setup.terms
        own = slice(len(found.params) - setup.free.sum(), None)
        if not (found.params[own] < -0.25 * terms.scale[setup.free]).any():
            return None
        middle = np.where(setup.free & np.isfinite(terms.ceiling), terms.ceiling / 2, setup.start)
        problem = self._problem(replace(setup, start=middle), options)
        try:
            solved = _solve(problem, setup, options)
        except (ConvergenceError, InvalidModelError):
            return None
        return (problem, solved) if problem.settled and (solved.params[own] >= 0).all() else None

    def _first_values(self, options: Options) -> tuple[Floats, Mask]:
        """The family's parameters at the start, and which are free."""
        names = self.family.names
        given = options.start | options.fixed
        values = [given.get(name, neutral) for name, neutral in zip(names, self.family.implicit_terms.neutral)]
        return np.array(values), np.array([name not in options.fixed for name in names])

    def _setup(self, options: Options, linear: Regression) -> C2SLSSetup:
        terms = self.family.implicit_terms
        values, free = self._first_values(options)
        start = terms.sign * (values - terms.neutral)
        if options.constrained:
            require_allowed(start[~free])
        x = linear.moments.x[:, : len(linear.names) - free.sum()]
        return C2SLSSetup(terms, replace(linear, moments=replace(linear.moments, x=x)), start, free)

    def _problem(self, setup: C2SLSSetup, options: Options) -> C2SLSProblem:
        terms = setup.terms
        constraints = None
        if options.constrained and setup.free.any():
            each = np.eye(setup.free.sum())
            ceiling = terms.ceiling[setup.free]
            capped = np.isfinite(ceiling)
            constraints = Constraints(np.vstack([-each, each[capped]]), np.append(np.zeros(len(each)), ceiling[capped]))
        return C2SLSProblem(
            terms.path(),
            np.flatnonzero(self.sample.design.used),
            setup.linear.moments,
            self.sample.absorber,
            options.errors,
            np.maximum(setup.start, 0) if options.constrained else setup.start,
            setup.free,
            terms.ceiling,
            terms.horizon,
            terms.scale,
            constraints,
        )

    def _refit(self, setup: C2SLSSetup, options: Options, clusters: Groups, counts: Ints) -> tuple[Floats, Mask]:
        linear = setup.linear
        drawn, solved, identified = regression.resampled(self.sample, linear, options.errors, clusters, counts)
        problem = self._problem(setup, options)
        problem = replace(
            problem, rows=problem.rows[drawn.rows], moments=drawn.moments, absorber=drawn.absorber, errors=drawn.errors
        )
        steps = _solve(problem, setup, options)
        if not (problem.settled and steps.settled):
            raise ConvergenceError("C2SLS did not settle on a resample.")
        own = np.ones(setup.free.sum(), bool)
        params = np.zeros(len(linear.names))
        params[np.append(solved, own)] = steps.params
        return setup.reported(params), np.append(identified, own)


def _options_at(estimate: Estimate) -> Options:
    """Those of a search that starts from the estimate, and holds what ran away where it stopped."""
    held = {name: estimate.params[name] for name in estimate.ran_away}
    return replace(estimate.options, start=dict(estimate.params), fixed=estimate.options.fixed | held)


def _solve(problem: C2SLSProblem, setup: C2SLSSetup, options: Options) -> Steps:
    solved = problem.fit(options.steps)
    if (escaped := problem.beyond_ceiling(solved.params)).any():
        raise InvalidModelError(setup.terms.explain_escape(escaped))
    return solved


def _edges(setup: C2SLSSetup, params: Floats) -> list[str]:
    """The constraints on which the terms' coefficients lie, in the family's parameters."""
    own = slice(-setup.free.sum(), None)
    edges = []
    parts = setup.linear.names[own], params[own], setup.reported(params)[own], setup.signs[own]
    for name, coefficient, value, sign, ceiling in zip(*parts, setup.terms.ceiling[setup.free]):
        if (at_zero := abs(coefficient) <= 1e-8) or abs(coefficient - ceiling) <= 1e-8:
            edges.append(f"{name} {'>=' if at_zero == (sign > 0) else '<='} {round(value, 6):g}")
    return edges
