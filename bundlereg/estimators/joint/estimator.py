"""GMM on the moments of demand, of a cost equation and of surveys, for any family with moment equalities."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import BundleRegError, ConvergenceError, DataError, IdentificationError, counted, listing
from bundlereg.estimators import completion, optimal, regression, searching
from bundlereg.estimators.assessment import report_least_squares
from bundlereg.estimators.interface import Estimate, Estimator, Linearisation, Resampler
from bundlereg.estimators.joint.assessment import assess
from bundlereg.estimators.joint.micro import Surveys
from bundlereg.estimators.joint.setup import Setup
from bundlereg.estimators.joint.supply import FLOORED, CostEquation
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.families.interface import ShareTerms
from bundlereg.families.response import WholeSearch
from bundlereg.formula.instruments import Named
from bundlereg.notes import Notes
from bundlereg.numerics.nonlinear.gmm import Problem
from bundlereg.numerics.sampling.spread import normal_root
from bundlereg.parallel import SERIAL


def joined(alone: Estimator, supply: Any, cost_floor: Any, micro: Any) -> Estimator:
    """The estimator of demand `alone`, unless there is a cost equation or a micro moment."""
    if cost_floor is not None and supply is None:
        raise DataError("`cost_floor` belongs to a cost equation. Add `supply=`, or leave it out.")
    micro = None if isinstance(micro, list | tuple) and not micro else micro
    if supply is None and micro is None:
        return alone
    if alone.sample.observed.counts:
        raise DataError("`supply=` and `micro=` take the shares as exact, so they do not go with `zeros='counts'`.")
    equation = None if supply is None else CostEquation.read(supply, cost_floor, alone.sample, alone.family)
    return Joint(alone, equation, None if micro is None else Surveys(micro, alone.family))


class Joint(Estimator):
    """Both regressions use the same rows. The estimator of demand `alone` gives the starting values."""

    searches = True

    def __init__(self, alone: Estimator, supply: CostEquation | None, surveys: Surveys | None) -> None:
        sample = alone.sample if supply is None else alone.sample.within(supply.sample.design.used)
        super().__init__(sample, alone.family)
        self.alone, self.surveys = alone, surveys
        self.supply = supply and replace(supply, sample=supply.sample.within(sample.design.used))

    @property
    def names(self) -> list[str]:
        return [*super().names, *(self.supply.names if self.supply else [])]

    def regression(self, options: Options, notes: Notes) -> regression.Regression:
        return self._setup(options, pd.Series(dtype=float), notes).linear[0]

    def estimate(self, options: Options, notes: Notes) -> Estimate:
        # Micro moments and regressions have no common unit, so their first weight needs parameters.
        options = replace(options, reweight_at_start=options.reweight_at_start or self.surveys is not None)
        setup = self._setup(options, pd.Series(dtype=float), notes)
        if self.surveys is None and not (self.supply and setup.linear[1].instruments):
            report_least_squares(
                self.sample.design, [name for name in self.family.share_terms.names if name in setup.free], notes
            )
        setup = self._setup(options, self._start(setup), Notes.quiet())
        problem = self._problem(setup)
        start = self._feasible(setup, problem)
        if options.reweight_at_start and not set(setup.free) <= set(options.start):
            # A weight at values that the user did not choose would make the estimate depend on them.
            rough = searching.solve(
                problem, setup.search, setup.free, replace(options, start=dict(start), steps=1), Notes.quiet()
            )
            start[:] = problem.theta(rough.params)
            start = searching.restart(start, setup.search)
        setup = setup.with_options(start=dict(start))
        solved = searching.solve(problem, setup.search, setup.free, setup.options, notes)
        return assess(setup, problem, solved, self.sample, self._shown(setup), notes)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        fixed = {name: estimate.params[name] for name in estimate.fixed}
        setup = self._setup(replace(estimate.options, fixed=fixed, workers=SERIAL), estimate.params, Notes.quiet())
        root = np.zeros((0, 0))
        if self.surveys is not None:
            system = setup.near(setup.first_point()).system
            root = normal_root(self.surveys.variance(system))
        start = searching.restart(estimate.params[setup.free], setup.search).to_numpy()
        return Labels(setup.names, self._shown(setup), fixed).resampler(
            partial(self._refit, setup, start, root, clusters)
        )

    def linearisation(self, estimate: Estimate) -> Linearisation:
        raise DataError(
            "Sets that hold under weak instruments are for demand alone. Fit without `supply=` and `micro=`."
        )

    def dependent(self, delta: Floats) -> Floats:
        return self.alone.dependent(delta)

    def optimal_instruments(self, estimate: Estimate) -> dict[str, Named]:
        demand = self.alone.on(self.sample).optimal_instruments(estimate)
        if self.supply is None:
            return demand
        setup = self._setup(replace(estimate.options, fixed={}), estimate.params, Notes.quiet())
        left = self.supply.left_side(setup.near(setup.first_point()))[0]
        return optimal.with_supply(self, estimate, self.supply, left)

    def instruments(self) -> dict[str, Named]:
        return super().instruments() | ({"supply": self.supply.sample.instruments} if self.supply else {})

    def with_instruments(self, instruments: dict[str, Named]) -> Self:
        supply = self.supply and replace(self.supply, sample=self.supply.sample.with_instruments(instruments["supply"]))
        return type(self)(self.alone.with_instruments(instruments), supply, self.surveys)

    def _setup(self, options: Options, start: pd.Series, notes: Notes) -> Setup:
        sample, design, family = self.sample, self.sample.design, self.family
        moving = design.regressors.price_names
        search = WholeSearch(family, regression.search_of(sample, family, options.fixed), moving, sample.table, start)
        # A coefficient that is searched over leaves the regression, and its regressor stays an instrument if it was.
        sample = replace(sample, design=replace(design, instrumented=True))
        terms = ShareTerms.none(family.share_terms.left)
        linear = [regression.prepare(sample, terms, options.fixed | dict.fromkeys(search.start.index, 0.0), notes)]
        linear += [self.supply.linear_part(options.fixed, notes)] if self.supply else []
        setup = Setup(search, linear, self.supply, self.surveys, options)
        spare = sum(side.moments.basis.shape[1] - len(side.names) for side in linear)
        if (spare := spare + (len(self.surveys.targets) if self.surveys else 0)) < len(setup.free):
            raise (regression.OwnParametersLackInstruments if design.z.shape[1] else IdentificationError)(
                f"The model has {counted(len(setup.free), 'parameter')} of price and substitution "
                f"({listing(setup.free, 20)}), but {counted(spare, 'usable instrument or micro moment')} for them. Add "
                "instruments after a `|`, or set parameters with `fixed=`."
            )
        return setup

    def _shown(self, setup: Setup) -> list[str]:
        kept = {*self.family.names, *(name for side in setup.linear for name in side.shown)}
        return [name for name in self.names if name in kept]

    def _problem(self, setup: Setup) -> Problem:
        absorbers = [self.sample.absorber, *([self.supply.sample.absorber] if self.supply else [])]
        return setup.problem(
            [(side.moments, of) for side, of in zip(setup.linear, absorbers)], np.flatnonzero(self.sample.design.used)
        )

    def _start(self, setup: Setup) -> pd.Series:
        """The user's starting values, and for the rest a fit of demand alone, or else of its linear part."""
        options, family = setup.options, self.family
        given, own = options.start | options.fixed, set(self.alone.names)
        if set(setup.free) <= set(given):
            return pd.Series(given, dtype=float)
        plain = replace(options, cov_type=None, steps=1, starts=1, constrained=True, reweight_at_start=False)
        plain = replace(
            plain,
            start={k: v for k, v in options.start.items() if k in own},
            fixed={k: v for k, v in options.fixed.items() if k in own},
        )
        neutral = {name: given.get(name, setup.search.start[name] or family.neutral(name)) for name in family.names}
        alone = self.alone.on(self.sample)
        exogenous = replace(self.sample.design, endogenous=self.sample.design.endogenous & False)
        attempts = [
            (alone, plain.fixed),
            (alone, plain.fixed | neutral),
            (alone.on(replace(self.sample, design=exogenous)), plain.fixed | neutral),
        ]
        # Tastes that only a survey identifies would wander off in a fit without it.
        for estimator, fixed in attempts[self.surveys is not None :]:
            with contextlib.suppress(BundleRegError):
                found = completion.estimate(estimator, replace(plain, fixed=fixed), Notes.quiet())[1]
                if found.converged:
                    start = pd.Series(dict(found.params) | given, dtype=float)
                    chosen = [name for name in setup.free if name not in given]
                    start[chosen] = searching.restart(start[chosen], setup.search)
                    return start
        return pd.Series(neutral | given, dtype=float)

    def _feasible(self, setup: Setup, problem: Problem) -> pd.Series:
        """The start, with its price coefficients made steeper until there are costs for the equation to explain."""
        start, design = setup.values[setup.free], self.sample.design
        start[:] = problem.within_limits(start.to_numpy())
        if self.surveys is not None and np.isfinite((point := setup.first_point()).outcome).all():
            self.surveys.require_informative(setup.near(point).system)
        priced = start.index.isin(design.regressors.price_names)
        chosen = start.index[priced].isin(setup.options.start).any()
        for _ in range(12 if self.supply and priced.any() else 0):
            if problem.at(start.to_numpy()) is not None and (chosen or self._few_floored(setup, start)):
                break
            start[priced] = -2 * start[priced].abs() if priced.sum() == 1 else 2 * start[priced]
        if self.supply is not None and problem.at(start.to_numpy()) is None:
            raise ConvergenceError(
                "At the starting values, some products have no cost"
                + (", or a negative one, which has no log. Pass a `cost_floor=`, or" if self.supply.logs else ". Pass")
                + " values in `start=` at which demand falls more steeply with price."
            )
        return start

    def _few_floored(self, setup: Setup, start: pd.Series) -> bool:
        if self.supply is None or self.supply.floor is None:
            return True
        near = setup.near(setup.search.point(start.combine_first(setup.values)[setup.values.index], setup.free))
        cost = self.supply.costs(near, sloped=False)[0][self.sample.design.used]
        return bool(np.mean(cost < self.supply.floor) <= FLOORED)

    def _refit(self, setup: Setup, start: Floats, root: Floats, clusters: Groups, counts: Ints) -> tuple[Floats, Mask]:
        samples = [self.sample, *([self.supply.sample] if self.supply else [])]
        parts = [
            regression.resampled(of, side, setup.options.errors, clusters, counts)
            for of, side in zip(samples, setup.linear)
        ]
        (first, *_), solved, identified = zip(*parts)
        # The survey is another sample, so its means are drawn too. The resample seeds that draw.
        noise = root @ np.random.default_rng(counts).standard_normal(len(root))
        targets = None if self.surveys is None else self.surveys.targets + noise
        rows, setup = np.flatnonzero(self.sample.design.used)[first.rows], setup.with_options(errors=first.errors)
        problem = setup.problem([(drawn.moments, drawn.absorber) for drawn, *_ in parts], rows, targets)
        steps = searching.solve_again(
            problem, start, searching.first_values(setup.search, setup.free, setup.options), setup.options
        )
        if not (steps.settled and problem.gradient(steps.params, steps.root)[1]):
            raise ConvergenceError("The optimiser did not converge on a resample.")
        params, theta = np.zeros(len(setup.names) - len(start)), problem.theta(steps.params)
        params[np.concatenate(solved)] = steps.params[: len(steps.params) - len(start)]
        theta = setup.search.mirror(pd.Series(theta, setup.free, float))
        return np.append(params, theta), np.concatenate([*identified, np.ones(len(start), bool)])
