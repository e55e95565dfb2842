"""Concentrated 2SLS (Iaria and Wang 2022), for a family whose share terms depend on their own coefficients."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, ConvergenceWarning, IdentificationWarning, InvalidModelError
from bundlereg.estimators import regression, two_stage
from bundlereg.estimators.assessment import assess, report_least_squares
from bundlereg.estimators.interface import Estimate, Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.implicit import ImplicitFamily, ImplicitTerms
from bundlereg.families.interface import ShareTerms, binding_warning
from bundlereg.notes import Notes
from bundlereg.numerics.linear.constrained import Constraints, require_allowed
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.numerics.nonlinear.c2sls import Problem
from bundlereg.sample import Sample


@dataclass(frozen=True)
class Setup:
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

    def inner(self, problem: Problem, coefficients: Floats) -> Regression:
        """One round's regression, written in the family's own parameters, such as lambda and not 1 - lambda."""
        moments = problem.inner(coefficients)
        x = moments.x * self.signs
        y = moments.y + x @ self.reported(0 * coefficients)
        return replace(self.linear, moments=replace(moments, x=x, y=y))


class C2SLS(Estimator):
    """The fixed point of 2SLS on the terms computed at its own coefficients."""

    family: ImplicitFamily

    def regression(self, options: Options, notes: Notes) -> Regression:
        return self._setup(options, notes).linear

    def estimate(self, options: Options, notes: Notes) -> Estimate:
        setup = self._setup(options, notes)
        problem, linear = self._problem(setup, options), setup.linear
        report_least_squares(self.sample.design, [name for name in self.family.names if name in linear.names], notes)
        if linear.essential.any():
            _report_small_counts(self.sample, notes)
        solved = _solve(problem, setup, options)
        if not options.start and (better := self._valid_root(setup, options, solved)):
            problem, solved = better
            notes.add(
                "The first search ended where demand is not valid. These estimates are from a second, valid root."
            )
        if not problem.settled:
            notes.warn(
                f"C2SLS did not settle in {problem.rounds} rounds, so these are not its estimates. Try `start=`, "
                f"fewer lambdas, or stronger instruments.",
                ConvergenceWarning,
            )
        params = setup.reported(solved.params)
        binds = problem.constraints is not None and problem.constraints.binding(solved.params).any()
        if binds:
            notes.warn(binding_warning(_edges(setup, solved.params)), IdentificationWarning)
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
            notes,
            problem.influence(solved.params, solved.root) * setup.signs[:, None] if len(params) else None,
        )
        converged = found.converged and problem.settled
        return replace(found, converged=converged, details={"rounds": problem.rounds}, iv=iv)

    def full_iv(self, estimate: Estimate) -> Any:
        options = replace(estimate.options, start=dict(estimate.params))
        setup = self._setup(options, Notes.quiet())
        coefficients = setup.coefficients(estimate.params[list(setup.linear.names)].to_numpy())
        return two_stage.fit(self.sample, setup.inner(self._problem(setup, options), coefficients), options.errors)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        options = replace(estimate.options, start=dict(estimate.params))
        setup = self._setup(options, Notes.quiet())
        labels = Labels(setup.linear.names, setup.linear.shown, options.fixed)
        return labels.resampler(partial(self._refit, setup, options, clusters))

    def linearisation(self, estimate: Estimate) -> Linearisation:
        setup = self._setup(replace(estimate.options, start=dict(estimate.params)), Notes.quiet())
        problem, names = self._problem(setup, estimate.options), setup.linear.names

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

    def _valid_root(self, setup: Setup, options: Options, found: Steps) -> tuple[Problem, Steps] | None:
        """For a fixed point far outside the valid region, one inside it, if a search from the middle finds any."""
        terms, own = setup.terms, slice(len(found.params) - setup.free.sum(), None)
        if not (found.params[own] < -0.25 * terms.scale[setup.free]).any():
            return None
        middle = np.where(setup.free & np.isfinite(terms.ceiling), terms.ceiling / 2, setup.start)
        problem = self._problem(replace(setup, start=middle), options)
        try:
            solved = _solve(problem, setup, options)
        except (ConvergenceError, InvalidModelError):
            return None
        return (problem, solved) if problem.settled and (solved.params[own] >= 0).all() else None

    def _setup(self, options: Options, notes: Notes) -> Setup:
        terms, names, given = self.family.implicit_terms, self.family.names, options.start | options.fixed
        values = np.array([given.get(name, neutral) for name, neutral in zip(names, terms.neutral)])
        free = np.array([name not in options.fixed for name in names])
        terms.require_estimable(values, free, self.sample.design.used)
        start = terms.sign * (values - terms.neutral)
        if options.constrained:
            require_allowed(start[~free])
        # The terms at zero serve to check that each parameter has instruments.
        fixed = options.fixed | {name: 0.0 for name in names if name in options.fixed}
        at_zero = ShareTerms(names, terms.left, terms.path()(0 * start).dense())
        whole = regression.prepare(self.sample, at_zero, fixed, notes)
        x = whole.moments.x[:, : len(whole.names) - free.sum()]
        return Setup(terms, replace(whole, moments=replace(whole.moments, x=x)), start, free)

    def _problem(self, setup: Setup, options: Options) -> Problem:
        terms, constraints = setup.terms, None
        if options.constrained and setup.free.any():
            each, ceiling = np.eye(setup.free.sum()), terms.ceiling[setup.free]
            capped = np.isfinite(ceiling)
            constraints = Constraints(np.vstack([-each, each[capped]]), np.append(np.zeros(len(each)), ceiling[capped]))
        return Problem(
            terms.path(),
            np.flatnonzero(self.sample.design.used),
            setup.linear.moments,
            self.sample.absorber,
            options.errors,
            np.maximum(setup.start, 0) if options.constrained else setup.start,
            setup.free,
            terms.ceiling,
            terms.scale,
            constraints,
        )

    def _refit(self, setup: Setup, options: Options, clusters: Groups, counts: Ints) -> tuple[Floats, Mask]:
        linear = setup.linear
        drawn, solved, identified = regression.resampled(self.sample, linear, options.errors, clusters, counts)
        problem = self._problem(setup, options)
        problem = replace(
            problem, rows=problem.rows[drawn.rows], moments=drawn.moments, absorber=drawn.absorber, errors=drawn.errors
        )
        steps = _solve(problem, setup, options)
        if not (problem.settled and steps.settled):
            raise ConvergenceError("C2SLS did not settle on a resample.")
        own, params = np.ones(setup.free.sum(), bool), np.zeros(len(linear.names))
        params[np.append(solved, own)] = steps.params
        return setup.reported(params), np.append(identified, own)


def _report_small_counts(sample: Sample, notes: Notes) -> None:
    """The log of a count n is too low by about 1 / 2n, and a zero has none."""
    unsold, count = np.mean(sample.share == 0), (sample.share * sample.table.consumers)[sample.share > 0]
    if unsold > 0.05 or (sample.table.size is not None and count.min() > 0.99 and np.mean(1 / count) > 0.1):
        cause = (
            f"{unsold:.0%} of the rows sold no single unit" if unsold > 0.05 else "The counts of single units are small"
        )
        notes.warn(
            f"{cause}. A regression in logs is then biased: the price coefficient towards zero, often by half or more, "
            "and nesting towards none. The standard errors do not show it. Use `zeros='counts'`, with `size=`.",
            IdentificationWarning,
        )


def _solve(problem: Problem, setup: Setup, options: Options) -> Steps:
    solved = problem.fit(options.steps)
    if (escaped := problem.beyond_ceiling(solved.params)).any():
        raise InvalidModelError(setup.terms.explain_escape(escaped))
    return solved


def _edges(setup: Setup, params: Floats) -> list[str]:
    """The constraints on which the terms' coefficients lie, in the family's parameters."""
    own, edges = slice(-setup.free.sum(), None), []
    parts = setup.linear.names[own], params[own], setup.reported(params)[own], setup.signs[own]
    for name, coefficient, value, sign, ceiling in zip(*parts, setup.terms.ceiling[setup.free]):
        if (at_zero := abs(coefficient) <= 1e-8) or abs(coefficient - ceiling) <= 1e-8:
            edges.append(f"{name} {'>=' if at_zero == (sign > 0) else '<='} {round(value, 6):g}")
    return edges
