"""GMM, for a family whose inverse demand is not linear in its parameters."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, ConvergenceWarning, IdentificationWarning, RanAwayError
from bundlereg.estimators import optimal, regression, searching
from bundlereg.estimators.assessment import assess
from bundlereg.estimators.interface import Estimate, Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.search import Search
from bundlereg.formula.instruments import Named
from bundlereg.notes import Notes
from bundlereg.numerics.linear.factor import triangular
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.nonlinear.blocks import Block, RegressionBlock
from bundlereg.numerics.nonlinear.gmm import Problem
from bundlereg.parallel import SERIAL, Workers

#: A parameter has no effect left when moving it by its scale moves the residuals by less than this.
NO_EFFECT = 1e-5


class GMM(Estimator):
    """Searches over the family's non-linear parameters, with the others concentrated out."""

    searches = True

    def regression(self, options: Options, notes: Notes) -> Regression:
        return self._linear_part(options, regression.search_of(self.sample, self.family, options.fixed), notes)[0]

    def optimal_instruments(self, estimate: Estimate) -> dict[str, Named]:
        return optimal.for_demand(self, estimate)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        options, search, linear, free = self._again(estimate)
        start = searching.restart(estimate.params[free], search)
        labels = self._labels(linear, free, options.fixed)
        return labels.resampler(partial(self._refit, linear, search, start, options, clusters))

    def linearisation(self, estimate: Estimate) -> Linearisation:
        options, search, linear, free = self._again(estimate)
        demand = RegressionBlock(linear.moments, np.flatnonzero(self.sample.design.used), self.sample.absorber)
        problem, names = self._problem([demand], search, options, self.sample.markets, SERIAL), (*linear.names, *free)
        even, centre = np.isin(names, search.even), estimate.params[list(names)].to_numpy()
        endogenous, squared = np.append(linear.endogenous, np.ones(len(free), bool)), tuple(np.array(names)[even])
        at = partial(_in_squares, problem, demand, even)
        return Linearisation(names, np.where(even, centre**2, centre), endogenous, at, squared=squared)

    def _again(self, estimate: Estimate) -> tuple[Options, Search, Regression, list[str]]:
        """The parts of a fit, with the parameters that stalled held where they stopped."""
        options = replace(estimate.options, fixed={name: estimate.params[name] for name in estimate.fixed})
        search = regression.search_of(self.sample, self.family, options.fixed)
        return options, search, *self._linear_part(options, search, Notes.quiet())

    def estimate(self, options: Options, notes: Notes) -> Estimate:
        search = regression.search_of(self.sample, self.family, options.fixed)
        linear, free = self._linear_part(options, search, notes)
        demand = RegressionBlock(linear.moments, np.flatnonzero(self.sample.design.used), self.sample.absorber)
        problem = self._problem([demand], search, options, self.sample.markets, options.workers)
        solved = searching.solve(problem, search, free, options, notes)
        theta = pd.Series(problem.theta(solved.params), free, float)
        gradient, flat = searching.review(problem, solved, search, free, notes)
        at_floor = list(theta.index[theta <= problem.floor])
        names, held = [*linear.names, *free], {name: theta[name] for name in at_floor if name not in search.even}
        residuals, point = problem.residuals(solved.params), problem.point(theta.to_numpy())
        details = searching.details(problem, solved, gradient)
        # At zero, the moments have a slope in a variance but none in its root.
        tiny = np.isin(names, search.even) & (
            np.abs(solved.params) < searching.TINY * search.scale.reindex(names).to_numpy()
        )
        moments = _in_squares(problem, demand, tiny, np.where(tiny, solved.params**2, solved.params))
        ran_away = []
        for name in (
            theta.abs()
            .div(problem.scale)
            .sort_values(ascending=False)
            .index.difference([*held, *np.array(names)[tiny]], sort=False)
        ):
            others = [k for k, other in enumerate(names) if other != name and other not in held]
            alone = (
                _own_effect(moments.x, names.index(name), others)
                if search.may_stall(name, theta[name] / search.scale[name])
                else np.inf
            )
            if alone * search.scale[name] < NO_EFFECT:
                held[name] = theta[name]
                if abs(theta[name]) > search.scale[name]:
                    ran_away.append(name)
                # If it still moves mean utility, then other coefficients or effects offset it, and have run off too.
                moves = point.slopes[demand.rows, free.index(name)]
                offset = np.sqrt(np.mean(moves**2)) * search.scale[name] >= NO_EFFECT
                offset &= name in ran_away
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
            residuals,
            replace(solved, params=solved.params[kept]),
            labels,
            endogenous,
            linear.instruments,
            self.sample,
            options,
            "one-step GMM",
            notes,
        )
        estimate = searching.with_roots(
            estimate, [name for name in labels.free if name in search.even], list(np.array(names)[tiny])
        )
        known = self._delta(point.outcome, search)
        return replace(
            estimate,
            converged=estimate.converged and flat,
            details=details,
            gradient=pd.Series(gradient, free),
            delta=known,
            ran_away=tuple(ran_away),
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
        values = search.holding(options.fixed)
        free = [name for name in values.index if name not in options.fixed]
        outcome, guess = search.outcome(values, free, markets, workers)
        scale, floor = search.scale[free].to_numpy(), search.floors(free, options.constrained)
        return Problem(outcome, guess, blocks, options.errors, scale, floor)

    def _refit(
        self, linear: Regression, search: Search, start: pd.Series, options: Options, clusters: Groups, counts: Ints
    ) -> tuple[Floats, Mask]:
        drawn, solved, identified = regression.resampled(self.sample, linear, options.errors, clusters, counts)
        demand = RegressionBlock(drawn.moments, np.flatnonzero(self.sample.design.used)[drawn.rows], drawn.absorber)
        markets, free = (
            self.sample.markets[self.sample.rows_by_market.any(counts[clusters.codes] > 0)],
            list(start.index),
        )
        problem = self._problem([demand], search, replace(options, errors=drawn.errors), markets, SERIAL)
        steps = searching.solve_again(problem, start.to_numpy(), searching.first_values(search, free, options), options)
        slopes = demand.linearised(problem.point(problem.theta(steps.params)), steps.params[: solved.sum()]).x
        for k, (name, value) in enumerate(zip(free, problem.theta(steps.params)), solved.sum()):
            if abs(value - start[name]) > 3 * search.scale[name]:
                if (
                    _own_effect(slopes, k, [j for j in range(slopes.shape[1]) if j != k]) * search.scale[name]
                    < 100 * NO_EFFECT
                ):
                    raise RanAwayError(f"{name} ran away to {value:.3g}, where it has no effect left.")
        if not (steps.settled and problem.gradient(steps.params, steps.root)[1]):
            raise ConvergenceError("The optimiser did not converge on a resample.")
        params, theta = np.zeros(len(solved)), search.mirror(pd.Series(problem.theta(steps.params), free, float))
        params[solved] = steps.params[: solved.sum()]
        return np.append(params, theta), np.append(identified, np.ones(len(free), bool))


def _in_squares(problem: Problem, demand: RegressionBlock, even: Mask, params: Floats) -> Moments:
    """The linear problem at `params`, of which the `even` ones are squares. It extends to negative squares."""
    linear = len(params) - len(problem.scale)
    least = np.append(np.zeros(linear), searching.TINY * problem.scale)
    near = np.where(even, np.sqrt(np.maximum(params, least**2)), params)
    moments = demand.linearised(problem.point(near[linear:]), near[:linear])
    if not even.any():
        return moments
    x = moments.x / np.where(even, 2 * near, 1)
    return replace(moments, x=x, y=moments.residuals(near) + x @ np.where(even, near**2, near))


def _own_effect(slopes: Floats, column: int, others: list[int]) -> float:
    """The root mean square of what a column of derivatives adds to some others."""
    return float(np.abs(triangular(slopes[:, [*others, column]])[-1, -1]) / np.sqrt(len(slopes)))
