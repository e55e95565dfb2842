"""Models whose inverse demand is non-linear in their own parameters, estimated by GMM."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.errors import ConvergenceError, ConvergenceWarning, IdentificationWarning, Notes, counted, listing
from bundlereg.estimation.factor import triangular
from bundlereg.estimation.gmm import Outcome, Problem
from bundlereg.estimation.iv import Moments, Steps
from bundlereg.models import regression
from bundlereg.models.assessment import Labels, assess
from bundlereg.models.base import Model
from bundlereg.models.options import Options
from bundlereg.models.regression import Regression
from bundlereg.parallel import SERIAL, Workers
from bundlereg.results.source import Estimate, Resampler, sample_markets

#: A parameter has no effect left when moving it by its scale moves the residuals by less than this.
NO_EFFECT = 1e-5


@dataclass(frozen=True)
class Search:
    """The non-linear parameters by name: a default `start`, their `scale`, and the `floor` of a constrained fit."""

    start: pd.Series
    scale: pd.Series
    floor: pd.Series

    def scatter(self, start: pd.Series, generator: np.random.Generator) -> Floats:
        """A random start round some of the parameters' given ones."""
        factor, shift = np.exp(generator.normal(0, 0.8, len(start))), generator.normal(0, 1, len(start))
        return np.where(start == 0, shift * self.scale[start.index], start * factor)


class Nonlinear(Model):
    """Some regressors' coefficients may be among the non-linear parameters too."""

    @abstractmethod
    def _search(self, options: Options) -> Search: ...

    @abstractmethod
    def _outcome(self, values: pd.Series, free: list[str], markets: Ints, workers: Workers) -> tuple[Outcome, Floats]:
        """The map from the `free` parameters to mean utility in some markets, and a first guess of that utility.

        The others are held at `values`. The part of mean utility that non-linear coefficients explain is left out.
        """

    @abstractmethod
    def _may_stall(self, name: str, scaled: float) -> bool:
        """Whether a parameter, here divided by its scale, is near a limit at which it stops having any effect."""

    @abstractmethod
    def _explain_stall(self, name: str, offset: bool) -> str:
        """The warning for a parameter at such a limit. `offset` says that others moved with it."""

    def _mirror(self, theta: pd.Series) -> pd.Series:
        """Equivalent parameters that are preferred, such as positive standard deviations."""
        return theta

    def resampler(self, estimate: Estimate) -> Resampler:
        options = replace(estimate.options, fixed={name: estimate.params[name] for name in estimate.fixed})
        search = self._search(options)
        linear, free = self._linear_part(options, search, Notes.quiet())
        labels = self._labels(linear, free, options.fixed)
        return labels.resampler(
            partial(self._refit, linear, replace(search, start=estimate.params[search.start.index]), free, options)
        )

    def _estimate(self, options: Options, notes: Notes) -> Estimate:
        search = self._search(options)
        linear, free = self._linear_part(options, search, notes)
        problem = self._problem(linear.moments, search, free, options, sample_markets(self), options.workers)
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
        moments = problem.linearised(solved.params)
        names, held = [*linear.names, *free], dict(theta[bound])
        for name in theta.abs().div(problem.scale).sort_values(ascending=False).index.difference(bound, sort=False):
            others = [k for k, other in enumerate(names) if other != name and other not in held]
            alone = (
                _own_effect(moments.x, names.index(name), others)
                if self._may_stall(name, theta[name] / search.scale[name])
                else np.inf
            )
            if alone * search.scale[name] < NO_EFFECT:
                held[name] = theta[name]
                # If other coefficients offset it, they have run off as well.
                offset = _own_effect(moments.x, names.index(name), []) * search.scale[name] >= NO_EFFECT
                offset &= abs(theta[name]) > search.scale[name]
                flat &= not offset
                notes.warn(self._explain_stall(name, offset), ConvergenceWarning if offset else IdentificationWarning)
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
            self.absorber,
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
        known = self._delta(problem.point(theta.to_numpy()).outcome, estimate.params, search)
        return replace(
            estimate,
            converged=estimate.converged and flat,
            details=details,
            gradient=pd.Series(gradient, free),
            delta=known,
        )

    def _delta(self, outcome: Floats, params: pd.Series, search: Search) -> Floats | None:
        """Mean utility at the estimate, where the search has found it for every row."""
        everywhere = len(sample_markets(self)) == self.table.markets.groups.count
        return outcome if everywhere and not set(search.start.index) & set(self.design.names) else None

    def _linear_part(self, options: Options, search: Search, notes: Notes) -> tuple[Regression, list[str]]:
        free = [name for name in search.start.index if name not in options.fixed]
        fixed = options.fixed | dict.fromkeys(search.start.index, 0.0)
        nothing = np.zeros((len(self.table), 1))
        return regression.prepare(
            self.design, self.absorber, nothing[:, 0], nothing[:, :0], (), fixed, notes, free
        ), free

    def _labels(self, linear: Regression, free: list[str], fixed: dict[str, float]) -> Labels:
        return Labels([*linear.names, *free], [*linear.shown, *self.own_names], fixed)

    def _problem(
        self, moments: Moments, search: Search, free: list[str], options: Options, markets: Ints, workers: Workers
    ) -> Problem:
        values = pd.Series({name: options.fixed.get(name, value) for name, value in search.start.items()}, dtype=float)
        floor = search.floor[free].to_numpy() if options.constrained else np.full(len(free), -np.inf)
        outcome, guess = self._outcome(values, free, markets, workers)
        rows = np.flatnonzero(self.design.used)
        return Problem(
            outcome, guess, rows, moments, self.absorber, options.errors, search.scale[free].to_numpy(), floor
        )

    def _best_start(self, problem: Problem, search: Search, free: list[str], options: Options, notes: Notes) -> Floats:
        """The one-step estimate with the lowest objective, from the given start and from random ones round it."""
        first = np.array([options.start.get(name, search.start[name]) for name in free])
        generator, identity = np.random.default_rng(options.seed), np.eye(problem.moments.basis.shape[1])
        found, failure = [], None
        for number in range(options.starts):
            start = search.scatter(pd.Series(first, free), generator) if number else first
            try:
                params = problem.minimise(identity, start)
                mirrored = self._mirror(pd.Series(problem.theta(params), free, float)).to_numpy()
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
        self, linear: Regression, search: Search, free: list[str], options: Options, counts: Ints
    ) -> tuple[Floats, Mask]:
        drawn, solved, identified = regression.resampled(self.design, self.absorber, linear, options.errors, counts)
        moments = drawn.moments
        problem = self._problem(moments, search, free, options, sample_markets(self)[counts > 0], SERIAL)
        problem = replace(problem, rows=problem.rows[drawn.rows], absorber=drawn.absorber, errors=drawn.errors)
        steps: Steps = problem.steps(
            problem.minimise(np.eye(moments.basis.shape[1]), search.start[free].to_numpy()), options.steps
        )
        if not (steps.settled and problem.gradient(steps.params, steps.root)[1]):
            raise ConvergenceError("The optimiser did not converge on a resample.")
        params, theta = np.zeros(len(solved)), self._mirror(pd.Series(problem.theta(steps.params), free, float))
        params[solved] = steps.params[: solved.sum()]
        return np.append(params, theta), np.append(identified, np.ones(len(free), bool))


def _own_effect(slopes: Floats, column: int, others: list[int]) -> float:
    """The root mean square of what a column of derivatives adds to some others."""
    return float(np.abs(triangular(slopes[:, [*others, column]])[-1, -1]) / np.sqrt(len(slopes)))
