"""GMM on the moments of demand, and on those of a cost equation and of surveys where there are any.

For demand alone this is the estimator of Wang (2021), equation 10, of which BLP's is the case without bundles:

    minimise  g' W g,    g = Z' xi,    xi_jt = delta_jt(theta) - x_jt beta.

Here delta(theta) is the mean utility at which the model gives the observed shares, Z holds the instruments, and x
includes price. The paper averages the moments over markets and products. We sum them, which gives the same estimate.
At any theta the best beta has a closed form, so the numerical search is over theta alone.

`setup.py` stacks the moments, `searching.py` minimises, and `assessment.py` gives the covariance and the tests.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, DataError
from bundlereg.estimators import optimal, regression
from bundlereg.estimators.conditions import MomentConditions
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.gmm import near_zero, runaways, searching, starts
from bundlereg.estimators.gmm.assessment import assess, joint_conditions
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
from bundlereg.numerics.nonlinear.gmm import GMMProblem
from bundlereg.numerics.sampling.resample import resample
from bundlereg.numerics.sampling.spread import normal_root
from bundlereg.parallel import SERIAL
from bundlereg.sample import Sample


def joined(alone: Estimator, supply: Any, cost_floor: Any, cost_unit: Any, micro: Any) -> Estimator:
    """The estimator of demand `alone`, or joint GMM if the user gave a cost equation or a micro moment."""
    for name, value in {"cost_floor": cost_floor, "cost_unit": cost_unit}.items():
        if value is not None and supply is None:
            raise DataError(f"`{name}` belongs to a cost equation. Add `supply=`, or leave it out.")
    if isinstance(micro, list | tuple) and not micro:
        micro = None
    if supply is None and micro is None:
        return alone
    if alone.sample.observed.counts:
        raise DataError("`supply=` and `micro=` take the shares as exact, so they do not go with `zeros='counts'`.")
    equation = None if supply is None else CostEquation.read(supply, cost_floor, cost_unit, alone.sample, alone.family)
    surveys = None if micro is None else Surveys(micro, alone.family)
    return GMM(alone.sample, alone.family, supply=equation, surveys=surveys, alone=alone)


class GMM(Estimator):
    """GMM with a numerical search over theta.

    A joint fit has a cost equation or surveys. It also keeps the estimator of demand `alone`, which gives its starting
    values. Demand and the cost equation are estimated on the rows that both can use.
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
        if self.supply is None:
            return super().names
        return [*super().names, *self.supply.names]

    @property
    def is_joint(self) -> bool:
        return self.alone is not None

    def starting_names(self, options: Options) -> list[str]:
        return self._search(options).free(options.fixed)

    def idle_moments(self, options: Options, with_fixed: bool = True) -> Mask:
        """The micro moments that no free parameter moves. Without `with_fixed`, every parameter counts as free."""
        search = self._search(options)
        assert self.surveys is not None and isinstance(search, WholeSearch)
        return self.surveys.idle(search, options.fixed if with_fixed else {})

    def regression(self, options: Options) -> Regression:
        searched = list(self._search(options).start.index)
        if self.alone is None:
            return regression.prepare(self.sample, self.family.share_terms, options.fixed, searched)

        # Even without instruments in the formula, an exogenous price is one for its own coefficient.
        sample = replace(self.sample, design=replace(self.sample.design, instrumented=True))
        demand = regression.prepare(sample, self.family.share_terms, options.fixed, searched)
        # Micro moments, and the cost equation's spare instruments, count towards the order condition for theta.
        other_moments = 0
        if self.surveys is not None:
            other_moments += int((~self.idle_moments(options)).sum())
        if self.supply is not None:
            cost = self.supply.regression(options.fixed)
            other_moments += len(cost.instruments) - len(cost.instrumented)
        return replace(demand, other_moments=other_moments)

    def estimate(self, options: Options, linear: Regression) -> Estimate:
        if self.alone is None:
            blocks = self._blocks(options, linear)
            problem = blocks.whole_problem()
        else:
            blocks, problem = self._joint_problem(options, linear, self.alone)
        solved, remarks = searching.solve(problem, blocks.search, blocks.free, blocks.options)
        return assess(blocks, problem, solved, remarks)

    def reassess(self, estimate: Estimate, options: Options) -> Estimate:
        assert estimate.solved is not None
        blocks = self._blocks(options, self.regression(options), estimate.params)
        # Nothing is weighed any more, so the problem's errors serve only the covariance and the test.
        problem = replace(blocks.whole_problem(), errors=options.errors)
        return assess(blocks, problem, estimate.solved, ())

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        blocks = self._blocks_at(estimate)
        survey_root: Floats = np.zeros((0, 0))
        if self.surveys is not None:
            system = blocks.demand_at(blocks.first_point()).system
            survey_root = normal_root(self.surveys.variance(system))
        start = searching.restart(estimate.params[blocks.free], blocks.search).to_numpy()
        labels = Labels(blocks.names, blocks.shown, blocks.options.fixed)
        return labels.resampler(partial(_refit, blocks, start, survey_root, clusters))

    def linearisation(self, estimate: Estimate) -> Linearisation:
        if self.alone is not None:
            raise DataError(
                "Sets that hold under weak instruments are for demand alone. Fit without `supply=` and `micro=`."
            )
        blocks = self._blocks_at(estimate)
        params = estimate.params[blocks.names].to_numpy()
        is_square = np.isin(blocks.names, blocks.search.even)
        return Linearisation(
            names=tuple(blocks.names),
            centre=np.where(is_square, params**2, params),
            endogenous=np.append(blocks.demand.endogenous, np.ones(len(blocks.free), bool)),
            moments_at=partial(near_zero.in_squares, blocks.whole_problem(), is_square),
            squared=tuple(name for name in blocks.names if name in blocks.search.even),
        )

    def conditions(self, estimate: Estimate) -> MomentConditions:
        if self.alone is None:
            return super().conditions(estimate)
        return joint_conditions(self._blocks_at(estimate), estimate)

    def dependent(self, delta: Floats) -> Floats:
        return delta if self.alone is None else self.alone.dependent(delta)

    def optimal_instruments(self, estimate: Estimate) -> dict[str, Named]:
        if self.alone is None:
            return optimal.for_demand(self, estimate)
        for_demand = self.alone.on(self.sample).optimal_instruments(estimate)
        if self.supply is None:
            return for_demand
        options = replace(estimate.options, fixed={})
        blocks = self._blocks(options, self.regression(options), estimate.params)
        left_side, _ = self.supply.left_side(blocks.demand_at(blocks.first_point()))
        return optimal.with_supply(self, estimate, self.supply, left_side)

    def instruments(self) -> dict[str, Named]:
        if self.supply is None:
            return super().instruments()
        return super().instruments() | {"supply": self.supply.sample.instruments}

    def with_instruments(self, instruments: dict[str, Named]) -> Self:
        if self.alone is None:
            return super().with_instruments(instruments)
        alone = self.alone.on(self.sample).with_instruments(instruments)
        supply = self.supply
        if supply is not None:
            supply = replace(supply, sample=supply.sample.with_instruments(instruments["supply"]))
        return type(self)(alone.sample, self.family, supply=supply, surveys=self.surveys, alone=alone)

    def _joint_problem(self, options: Options, demand: Regression, alone: Estimator) -> tuple[Blocks, GMMProblem]:
        """The problem of a joint fit, with its starting values in the options of its blocks."""
        if self.surveys is not None:
            # Micro moments and regressions have no common unit, so their first weight needs parameters.
            options = replace(options, reweight_at_start=True)
        demand_estimate = starts.from_demand_alone(self._blocks(options, demand), alone)
        blocks = self._blocks(options, demand, demand_estimate)
        problem = blocks.whole_problem()
        start = starts.feasible(blocks, problem)

        user_chose_start = set(blocks.free) <= set(options.start)
        if options.reweight_at_start and not user_chose_start:
            # A weight at values that the user did not choose would make the estimate depend on them. So the weight is
            # computed at a preliminary estimate.
            one_step = replace(options, start=dict(start), steps=1)
            preliminary, _ = searching.solve(problem, blocks.search, blocks.free, one_step)
            start[:] = problem.theta(preliminary.params)
            start = searching.restart(start, blocks.search)
        return blocks.with_options(start=dict(start)), problem

    def _search(self, options: Options, start: pd.Series | None = None) -> Search:
        """The parameters to search over. Only the search of a joint fit takes a `start`."""
        nonlinear = regression.search_of(self.sample, self.family, options.fixed)
        if self.alone is None:
            return nonlinear
        if start is None:
            start = pd.Series(dtype=float)
        price_terms = self.sample.design.regressors.price_names
        return WholeSearch(self.family, inner=nonlinear, moving=price_terms, table=self.sample.table, start=start)

    def _blocks(self, options: Options, demand: Regression, start: pd.Series | None = None) -> Blocks:
        regressions = [demand]
        if self.supply is not None:
            regressions.append(self.supply.regression(options.fixed))
        return Blocks(
            sample=self.sample,
            family=self.family,
            search=self._search(options, start),
            regressions=regressions,
            supply=self.supply,
            surveys=self.surveys,
            options=options,
        )

    def _blocks_at(self, estimate: Estimate) -> Blocks:
        """The blocks of a finished fit. Any parameter that stalled is held where it stopped."""
        held = {name: estimate.params[name] for name in estimate.fixed}
        options = replace(estimate.options, fixed=held, workers=SERIAL)
        return self._blocks(options, self.regression(options), estimate.params)


def _refit(blocks: Blocks, start: Floats, survey_root: Floats, clusters: Groups, counts: Ints) -> tuple[Floats, Mask]:
    """The estimate on a resample in which each cluster is drawn `counts` times, and which entries it identifies.

    A resample can lack all rows of a dummy. Its coefficient is then set to zero, and marked as not identified.
    """
    weighting = blocks.options.weighting
    resamples = [
        resample(equation.moments, clusters, counts, sample.absorber, weighting, equation.essential)
        for sample, equation in zip(blocks.samples, blocks.regressions)
    ]
    is_solved = [drawn.solved for drawn in resamples]
    is_identified = [drawn.identified for drawn in resamples]

    targets = None
    if blocks.surveys is not None:
        # The survey is another sample, so its means are drawn too. The resample seeds that draw.
        shocks = np.random.default_rng(counts).standard_normal(len(survey_root))
        targets = blocks.surveys.targets + survey_root @ shocks

    # All equations have the same rows and clusters, so demand's resample gives them.
    rows = np.flatnonzero(blocks.sample.design.used)[resamples[0].rows]
    blocks = replace(blocks, options=blocks.options.assuming(resamples[0].errors))
    problem = blocks.problem([(drawn.moments, drawn.absorber) for drawn in resamples], rows, targets)
    start_of_fit = searching.first_values(blocks.search, blocks.free, blocks.options)
    steps = searching.solve_again(problem, start, start_of_fit, blocks.options)

    runaways.search_end(blocks, problem, steps.params).refuse_on_resample(start)
    _, is_flat = problem.gradient(steps.params, steps.root)
    if not (steps.settled and is_flat):
        raise ConvergenceError("The optimiser did not converge on a resample.")

    theta = blocks.search.mirror(pd.Series(problem.theta(steps.params), blocks.free, dtype=float))
    coefficients = np.zeros(len(blocks.names) - len(theta))
    coefficients[np.concatenate(is_solved)] = steps.params[: len(steps.params) - len(theta)]
    return np.append(coefficients, theta), np.concatenate([*is_identified, np.ones(len(theta), bool)])
