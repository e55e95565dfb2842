"""GMM, for a family whose inverse demand is not linear in its parameters."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.errors import ConvergenceError, ConvergenceWarning, IdentificationWarning, Notes, counted, listing
from bundlereg.estimators import regression
from bundlereg.estimators.assessment import Labels, assess
from bundlereg.estimators.interface import Estimate, Estimator, Resampler
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.search import Search
from bundlereg.numerics.blocks import Block, DemandBlock
from bundlereg.numerics.factor import triangular
from bundlereg.numerics.gmm import Problem
from bundlereg.numerics.iv import Moments
from bundlereg.parallel import SERIAL, Workers

#: A parameter has no effect left when moving it by its scale moves the residuals by less than this.
NO_EFFECT = 1e-5


class GMM(Estimator):
    """Searches over the family's non-linear parameters, with the others concentrated out."""

    def resampler(self, estimate: Estimate) -> Resampler:
        options = replace(estimate.options, fixed={name: estimate.params[name] for name in estimate.fixed})
        search = regression.search_of(self.sample, self.family, options.fixed)
        linear, free = self._linear_part(options, search, Notes.quiet())
        labels = self._labels(linear, free, options.fixed)
        return labels.resampler(partial(self._refit, linear, search, estimate.params[free], options))

    def estimate(self, options: Options, notes: Notes) -> Estimate:
        search = regression.search_of(self.sample, self.family, options.fixed)
        linear, free = self._linear_part(options, search, notes)
        demand = DemandBlock(linear.moments, np.flatnonzero(self.sample.design.used), self.sample.absorber)
        problem = self._problem([demand], search, options, self.sample.markets, options.workers)
        solved = problem.steps(self._best_start(problem, search, free, options, notes), options.steps)
        theta = pd.Series(problem.theta(solved.params), free, float)
        gradient, flat = problem.gradient(solved.params, solved.root)
        if not flat:
            notes.warn(
                f"The optimiser stopped after {counted(problem.evaluations, 'evaluation')} where the objective is not "
                "flat, so these are not the GMM estimates. Try `starts=10`, other values in `start=`, or fewer "
                "parameters.",
                ConvergenceWarning,
            )
        if bound := list(theta.index[theta <= problem.floor]):
            notes.warn(
                f"These constraints bind: {listing(f'{name} >= 0' for name in bound)}. The other errors take them as "
                "fixed there.",
                IdentificationWarning,
            )
        moments = demand.linearised(problem.point(theta.to_numpy()), solved.params[: len(linear.names)])
        names, held = [*linear.names, *free], dict(theta[bound])
        for name in theta.abs().div(problem.scale).sort_values(ascending=False).index.difference(bound, sort=False):
            others = [k for k, other in enumerate(names) if other != name and other not in held]
            alone = (
                _own_effect(moments.x, names.index(name), others)
                if search.may_stall(name, theta[name] / search.scale[name])
                else np.inf
            )
            if alone * search.scale[name] < NO_EFFECT:
                held[name] = theta[name]
                # If it still moves mean utility, then other coefficients or effects offset it, and have run off too.
                moves = problem.point(theta.to_numpy()).slopes[demand.rows, free.index(name)]
                offset = np.sqrt(np.mean(moves**2)) * search.scale[name] >= NO_EFFECT
                offset &= abs(theta[name]) > search.scale[name]
                flat &= not offset
                notes.warn(
                    search.explain_stall(name, theta[name], offset),
                    ConvergenceWarning if offset else IdentificationWarning,
                )
        kept = np.array([name not in held for name in names], bool)
        moments = Moments(moments.basis, moments.included, moments.x[:, kept], moments.y)
        endogenous = np.append(linear.endogenous, np.ones(len(free), bool))[kept]
        labels = self._labels(linear, [name for name in free if name not in held], options.fixed | held)
        regression.require_relevance(moments.slopes, np.linalg.norm(moments.x, axis=0), labels.free, endogenous)
        estimate = assess(
            moments,
            problem.residuals(solved.params),
            replace(solved, params=solved.params[kept]),
            labels,
            endogenous,
            linear.instruments,
            self.sample.absorber,
            options,
            "one-step GMM",
            notes,
        )
        details = {
            "objective": problem.objective(solved.params, solved.root),
            "largest_gradient": float(np.abs(gradient).max(initial=0)),
            "evaluations": problem.evaluations,
            "failed_inversions": problem.failures,
        }
        known = self._delta(problem.point(theta.to_numpy()).outcome, search)
        return replace(
            estimate,
            converged=estimate.converged and flat,
            details=details,
            gradient=pd.Series(gradient, free),
            delta=known,
        )

    def _delta(self, outcome: Floats, search: Search) -> Floats | None:
        """Mean utility at the estimate, where the search has found it for every row."""
        everywhere = len(self.sample.markets) == self.sample.table.markets.groups.count
        whole = not self.family.share_terms.names and not set(search.start.index) & set(self.sample.design.names)
        return outcome + self.family.share_terms.left if everywhere and whole else None

    def _linear_part(self, options: Options, search: Search, notes: Notes) -> tuple[Regression, list[str]]:
        free = [name for name in search.start.index if name not in options.fixed]
        fixed = options.fixed | dict.fromkeys(search.start.index, 0.0)
        return regression.prepare(self.sample, self.family.share_terms, fixed, notes, free), free

    def _labels(self, linear: Regression, free: list[str], fixed: dict[str, float]) -> Labels:
        return Labels([*linear.names, *free], list(dict.fromkeys([*linear.shown, *self.family.names])), fixed)

    def _problem(
        self, blocks: list[Block], search: Search, options: Options, markets: Ints, workers: Workers
    ) -> Problem:
        values = pd.Series({name: options.fixed.get(name, value) for name, value in search.start.items()}, dtype=float)
        free = [name for name in values.index if name not in options.fixed]
        outcome, guess = search.outcome(values, free, markets, workers)
        scale, floor = search.scale[free].to_numpy(), search.floors(free, options.constrained)
        return Problem(outcome, guess, blocks, options.errors, scale, floor)

    def _best_start(self, problem: Problem, search: Search, free: list[str], options: Options, notes: Notes) -> Floats:
        """The one-step estimate with the lowest objective, from the given start and from random ones round it."""
        first = np.array([options.start.get(name, search.start[name]) for name in free])
        generator, identity = np.random.default_rng(options.seed), np.eye(len(problem.slopes))
        found, failure = [], None
        for number in range(options.starts):
            start = search.scatter(pd.Series(first, free), generator) if number else first
            try:
                params = problem.minimise(identity, start)
                mirrored = search.mirror(pd.Series(problem.theta(params), free, float)).to_numpy()
                if not np.array_equal(mirrored, problem.theta(params)):
                    params = problem.minimise(identity, mirrored)
                found.append((problem.objective(params, identity), params))
            except ConvergenceError as error:
                failure = error
        if not found:
            raise failure or ConvergenceError("No start was tried.")
        lowest, best = min(found, key=lambda pair: pair[0])
        if options.starts > 1:
            same = sum(objective <= lowest * (1 + 1e-6) + 1e-12 for objective, _ in found)
            notes.add(
                f"{same} of {options.starts} starts reached the lowest objective; {options.starts - len(found)} failed."
            )
        return best

    def _refit(
        self, linear: Regression, search: Search, start: pd.Series, options: Options, counts: Ints
    ) -> tuple[Floats, Mask]:
        drawn, solved, identified = regression.resampled(self.sample, linear, options.errors, counts)
        demand = DemandBlock(drawn.moments, np.flatnonzero(self.sample.design.used)[drawn.rows], drawn.absorber)
        markets, free = self.sample.markets[counts > 0], list(start.index)
        problem = self._problem([demand], search, replace(options, errors=drawn.errors), markets, SERIAL)
        steps = problem.steps(problem.minimise(np.eye(len(problem.slopes)), start.to_numpy()), options.steps)
        if not (steps.settled and problem.gradient(steps.params, steps.root)[1]):
            raise ConvergenceError("The optimiser did not converge on a resample.")
        params, theta = np.zeros(len(solved)), search.mirror(pd.Series(problem.theta(steps.params), free, float))
        params[solved] = steps.params[: solved.sum()]
        return np.append(params, theta), np.append(identified, np.ones(len(free), bool))


def _own_effect(slopes: Floats, column: int, others: list[int]) -> float:
    """The root mean square of what a column of derivatives adds to some others."""
    return float(np.abs(triangular(slopes[:, [*others, column]])[-1, -1]) / np.sqrt(len(slopes)))
