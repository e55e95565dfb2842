"""GMM on the moments of demand, and on those of a cost equation and of surveys where there are any."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, DataError
from bundlereg.estimators import optimal, regression
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.gmm import runaways, searching, starts
from bundlereg.estimators.gmm.assessment import assess
from bundlereg.estimators.gmm.setup import Blocks
from bundlereg.estimators.interface import Estimator, Linearisation, Resampler
from bundlereg.estimators.joint.micro import Surveys
from bundlereg.estimators.joint.supply import CostEquation
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.families.response import WholeSearch
from bundlereg.families.search import Search
from bundlereg.formula.instruments import Named
from bundlereg.numerics.sampling.spread import normal_root
from bundlereg.parallel import SERIAL
from bundlereg.sample import Sample


def joined(alone: Estimator, supply: Any, cost_floor: Any, cost_unit: Any, micro: Any) -> Estimator:
    """The estimator of demand `alone`, unless there is a cost equation or a micro moment."""
    for name, value in {"cost_floor": cost_floor, "cost_unit": cost_unit}.items():
        if value is not None and supply is None:
            raise DataError(f"`{name}` belongs to a cost equation. Add `supply=`, or leave it out.")
    micro = None if isinstance(micro, list | tuple) and not micro else micro
    if supply is None and micro is None:
        return alone
    if alone.sample.observed.counts:
        raise DataError("`supply=` and `micro=` take the shares as exact, so they do not go with `zeros='counts'`.")
    equation = None if supply is None else CostEquation.read(supply, cost_floor, cost_unit, alone.sample, alone.family)
    surveys = None if micro is None else Surveys(micro, alone.family)
    return GMM(alone.sample, alone.family, equation, surveys, alone)


class GMM(Estimator):
    """Searches over theta, with each regression's linear coefficients concentrated out. Demand alone is one block.

    With more blocks, both regressions use the same rows, and the estimator of demand `alone` gives the start.
    """

    searches = True
    iterates = True
    tries_starts = True

    def __init__(
        self,
        sample: Sample,
        family: Family,
        supply: CostEquation | None = None,
        surveys: Surveys | None = None,
        alone: Estimator | None = None,
    ) -> None:
        if supply is not None:
            sample = sample.within(supply.sample.design.used)
            supply = replace(supply, sample=supply.sample.within(sample.design.used))
        super().__init__(sample, family)
        self.supply = supply
        self.surveys = surveys
        self.alone = alone

    @property
    def names(self) -> list[str]:
        return [*super().names, *(self.supply.names if self.supply else [])]

    @property
    def is_joint(self) -> bool:
        return self.alone is not None

    def starting_names(self, options: Options) -> list[str]:
        return [name for name in self._search(options).start.index if name not in options.fixed]

    def idle_moments(self, options: Options, with_fixed: bool = True) -> Mask:
        """The micro moments that no free parameter moves; or without the `fixed`, that no parameter at all does."""
        search = self._search(options)
        assert self.surveys is not None and isinstance(search, WholeSearch)
        return self.surveys.idle(search, options.fixed if with_fixed else {})

    def regression(self, options: Options) -> Regression:
        sample = self.sample
        searched = list(self._search(options).start.index)
        if self.alone is None:
            return regression.prepare(sample, self.family.share_terms, options.fixed, searched)
        # Even without instruments in the formula, an exogenous price is one for its own coefficient.
        sample = replace(sample, design=replace(sample.design, instrumented=True))
        demand = regression.prepare(sample, self.family.share_terms, options.fixed, searched)
        others = 0 if self.surveys is None else int((~self.idle_moments(options)).sum())
        if self.supply is not None:
            cost = self.supply.regression(options.fixed)
            others += len(cost.instruments) - len(cost.instrumented)
        return replace(demand, other_moments=others)

    def estimate(self, options: Options, linear: Regression) -> Estimate:
        if self.alone is None:
            blocks = self._blocks(options, linear)
            problem = blocks.whole_problem()
            return assess(blocks, problem, *searching.solve(problem, blocks.search, blocks.free, options))
        # Micro moments and regressions have no common unit, so their first weight needs parameters.
        options = replace(options, reweight_at_start=options.reweight_at_start or self.surveys is not None)
        blocks = self._blocks(options, linear, starts.from_demand_alone(self._blocks(options, linear), self.alone))
        problem = blocks.whole_problem()
        start = starts.feasible(blocks, problem)
        if options.reweight_at_start and not set(blocks.free) <= set(options.start):
            # A weight at values that the user did not choose would make the estimate depend on them.
            one_step = replace(options, start=dict(start), steps=1)
            start[:] = problem.theta(searching.solve(problem, blocks.search, blocks.free, one_step)[0].params)
            start = searching.restart(start, blocks.search)
        blocks = blocks.with_options(start=dict(start))
        return assess(blocks, problem, *searching.solve(problem, blocks.search, blocks.free, blocks.options))

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        blocks = self._blocks_at(estimate)
        survey_root: Floats = np.zeros((0, 0))
        if self.surveys is not None:
            survey_root = normal_root(self.surveys.variance(blocks.demand_at(blocks.first_point()).system))
        start = searching.restart(estimate.params[blocks.free], blocks.search).to_numpy()
        labels = Labels(blocks.names, blocks.shown, blocks.options.fixed)
        return labels.resampler(partial(_refit, blocks, start, survey_root, clusters))

    def linearisation(self, estimate: Estimate) -> Linearisation:
        if self.alone is not None:
            raise DataError(
                "Sets that hold under weak instruments are for demand alone. Fit without `supply=` and `micro=`."
            )
        blocks = self._blocks_at(estimate)
        even = np.isin(blocks.names, blocks.search.even)
        centre = estimate.params[blocks.names].to_numpy()
        return Linearisation(
            tuple(blocks.names),
            np.where(even, centre**2, centre),
            np.append(blocks.linear[0].endogenous, np.ones(len(blocks.free), bool)),
            partial(searching.in_squares, blocks.whole_problem(), even),
            squared=tuple(name for name in blocks.names if name in blocks.search.even),
        )

    def dependent(self, delta: Floats) -> Floats:
        return delta if self.alone is None else self.alone.dependent(delta)

    def optimal_instruments(self, estimate: Estimate) -> dict[str, Named]:
        if self.alone is None:
            return optimal.for_demand(self, estimate)
        demand = self.alone.on(self.sample).optimal_instruments(estimate)
        if self.supply is None:
            return demand
        options = replace(estimate.options, fixed={})
        blocks = self._blocks(options, self.regression(options), estimate.params)
        left = self.supply.left_side(blocks.demand_at(blocks.first_point()))[0]
        return optimal.with_supply(self, estimate, self.supply, left)

    def instruments(self) -> dict[str, Named]:
        return super().instruments() | ({"supply": self.supply.sample.instruments} if self.supply else {})

    def with_instruments(self, instruments: dict[str, Named]) -> Self:
        if self.alone is None:
            return super().with_instruments(instruments)
        alone = self.alone.on(self.sample).with_instruments(instruments)
        supply = self.supply and replace(self.supply, sample=self.supply.sample.with_instruments(instruments["supply"]))
        return type(self)(alone.sample, self.family, supply, self.surveys, alone)

    def _search(self, options: Options, start: pd.Series | None = None) -> Search:
        nonlinear = regression.search_of(self.sample, self.family, options.fixed)
        if self.alone is None:
            return nonlinear
        start = pd.Series(dtype=float) if start is None else start
        return WholeSearch(self.family, nonlinear, self.sample.design.regressors.price_names, self.sample.table, start)

    def _blocks(self, options: Options, demand: Regression, start: pd.Series | None = None) -> Blocks:
        linear = [demand] if self.supply is None else [demand, self.supply.regression(options.fixed)]
        return Blocks(
            self.sample, self.family, self._search(options, start), linear, self.supply, self.surveys, options
        )

    def _blocks_at(self, estimate: Estimate) -> Blocks:
        """Those of a fit, with the parameters that stalled held where they stopped."""
        held = {name: estimate.params[name] for name in estimate.fixed}
        options = replace(estimate.options, fixed=held, workers=SERIAL)
        return self._blocks(options, self.regression(options), estimate.params)


def _refit(blocks: Blocks, start: Floats, survey_root: Floats, clusters: Groups, counts: Ints) -> tuple[Floats, Mask]:
    """The estimate on a resample, and which of its entries that identifies."""
    parts = [
        regression.resampled(sample, side, blocks.options.errors, clusters, counts)
        for sample, side in zip(blocks.samples, blocks.linear)
    ]
    resamples, solved, identified = zip(*parts)
    targets = None
    if blocks.surveys is not None:
        # The survey is another sample, so its means are drawn too. The resample seeds that draw.
        shocks = np.random.default_rng(counts).standard_normal(len(survey_root))
        targets = blocks.surveys.targets + survey_root @ shocks
    rows = np.flatnonzero(blocks.sample.design.used)[resamples[0].rows]
    blocks = blocks.with_options(errors=resamples[0].errors)
    problem = blocks.problem([(drawn.moments, drawn.absorber) for drawn in resamples], rows, targets)
    first = searching.first_values(blocks.search, blocks.free, blocks.options)
    steps = searching.solve_again(problem, start, first, blocks.options)
    runaways.refuse_on_resample(blocks, problem, steps.params, start)
    if not (steps.settled and problem.gradient(steps.params, steps.root)[1]):
        raise ConvergenceError("The optimiser did not converge on a resample.")
    coefficients = np.zeros(len(blocks.names) - len(start))
    coefficients[np.concatenate(solved)] = steps.params[: len(steps.params) - len(start)]
    theta = blocks.search.mirror(pd.Series(problem.theta(steps.params), blocks.free, float))
    return np.append(coefficients, theta), np.concatenate([*identified, np.ones(len(start), bool)])
