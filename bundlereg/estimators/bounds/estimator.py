"""The bound estimator of Gandhi, Lu and Shi (2023).

The bounds of equation 23 are in `utility.py`. `numerics/bounds/` has the cells and the criterion of equation 14.
"""

import copy
import itertools
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, DataError, FormulaError
from bundlereg.estimators import regression
from bundlereg.estimators.assessment import first_stage
from bundlereg.estimators.bounds import evidence, jackknife
from bundlereg.estimators.bounds.cells import CellChoice, Grouping
from bundlereg.estimators.bounds.setup import AddedSales, BoundsSetup
from bundlereg.estimators.bounds.shrinkage import shrunken_shares
from bundlereg.estimators.counts.shares import expected_shares
from bundlereg.estimators.estimate import Estimate, Evidence, Identification, Recovered
from bundlereg.estimators.interface import Estimator, Linearisation, Refit, Resampler
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.estimators.stalls import Stalls
from bundlereg.families.interface import Family
from bundlereg.families.search import Search
from bundlereg.numerics.bounds.problem import Solution
from bundlereg.numerics.linear.constrained import require_allowed
from bundlereg.parallel import SERIAL
from bundlereg.sample import Sample

#: A cell of so many rows shows how far apart its bounds are, and not the luck of a few sales.
_FILLED_CELL = 20
#: A parameter that changes by less than this part of its scale, or a criterion of itself, has not moved.
_UNMOVED = 1e-6
_STOPPED_SHORT = "The search over the random coefficients did not converge. Try `starts=10`."


class Candidate(NamedTuple):
    """A solution, with the setup that says what its unknowns are."""

    setup: BoundsSetup
    solution: Solution


class Bounds(Estimator):
    """The family is laid over adjusted shares. Unless `shrink` is false, the estimate brings others for later use."""

    has_analytic_errors = False
    searches = True
    iterates = True
    tries_starts = True

    def __init__(
        self,
        sample: Sample,
        family: Family,
        cells: CellChoice,
        added_sales: AddedSales,
        shrink: bool | None = None,
        jackknife: bool = False,
    ) -> None:
        super().__init__(sample, family)
        self.cells = cells
        self.added_sales = added_sales
        self.shrink = shrink
        self.jackknife = jackknife
        if sample.absorber and not cells.crossed:
            raise DataError(
                "With `crossed=False`, write the effects as dummies, such as `C(product)`, not in `absorb=`."
            )
        self._groupings: dict[tuple[Any, ...], Grouping] = {}
        if len(family.memberships) > 1:
            raise FormulaError(
                "The bounds need every product to have the same nesting parameters, which `each(...)` and "
                "`member(...)` do not give. Use plain columns, or `ordered(...)`."
            )

    def starting_names(self, options: Options) -> list[str]:
        return regression.search_of(self.sample, self.family, options.fixed).free(options.fixed)

    def regression(self, options: Options) -> Regression:
        """That of a linear model at the adjusted shares. The cells give the searched parameters their moments."""
        searched = list(regression.search_of(self.sample, self.family, options.fixed).start.index)
        linear = regression.prepare(self.sample, self.family.share_terms, options.fixed, searched)
        return replace(linear, searched=())

    def estimate(self, options: Options, linear: Regression) -> Estimate:
        setup, solution = self._best(self._setup(linear, options), linear, None)
        params, _, effects = setup.read(solution)
        stalls = evidence.search_end(setup, solution).stalls(held=[], skipped=setup.near_zero(solution))
        if stalls.reasons:
            return self._holding_stalls(options, params, stalls)
        ranges = setup.ranges(solution, params)
        if self.jackknife:
            minimiser = params
            params, _, effects = self._corrected(setup, linear, solution, self._halves(setup), None)
            ranges = ranges.add(params - minimiser, axis=0)
        identification, seen = self._judged(options, linear, Candidate(setup, solution), params, ranges)
        shares, shapes = self._shares(params)
        df_resid = self.sample.design.nobs - len(setup.labels.free) - self.sample.absorber.rank
        method = "constrained bounds" if options.constrained else "bounds"
        return Estimate(
            params=params,
            covariance=None,
            fixed=tuple(options.fixed),
            converged=solution.converged,
            method=f"jackknifed {method}" if self.jackknife else method,
            cov_type="none",
            df_resid=df_resid,
            df_tests=options.errors.degrees_of_freedom(df_resid),
            options=options,
            identification=identification,
            recovered=Recovered(None, effects, shares, shapes),
            evidence=seen,
            details={
                "share_of_zeros": float(np.mean(self.sample.observed.recorded == 0)),
                "cells": len(solution.criterion.count),
                "r_max": setup.problem.cells.r_max,
                "objective": solution.value,
            },
            ranges=ranges,
        )

    def reassess(self, estimate: Estimate, options: Options) -> Estimate:
        """The errors come from the bootstrap. Here only the first stage and the tests' degrees of freedom change."""
        estimate = replace(estimate, options=options)
        assert estimate.ranges is not None
        setup, linear = self.setup_at(estimate)
        minimum = self._best(setup, linear, None)
        identification, seen = self._judged(setup.options, linear, minimum, estimate.params, estimate.ranges)
        return replace(
            estimate,
            covariance=None,
            cov_type="none",
            df_tests=options.errors.degrees_of_freedom(estimate.df_resid),
            identification=identification,
            evidence=seen,
        )

    def depends_on_clusters(self, options: Options) -> bool:
        return self.jackknife

    def _judged(
        self, options: Options, linear: Regression, minimum: Candidate, params: pd.Series, ranges: pd.DataFrame
    ) -> tuple[Identification, Evidence]:
        """The first stage, and what the checks read of the `minimum` behind the reported `params`."""
        setup, solution = minimum
        criterion = solution.criterion

        own = [name for name in self.family.names if name not in options.fixed]
        endogenous = linear.endogenous_names
        rank = self.sample.absorber.rank
        table, strength = first_stage(linear.moments, linear.endogenous, endogenous, options.errors, rank)

        is_filled = criterion.count >= min(_FILLED_CELL, float(criterion.count.max()))
        width = (criterion.upper - criterion.lower) / criterion.count
        # Clustering is judged by price and substitution, or else by every slope. A set of minimisers has no error.
        slopes = [name for name in params.index if name not in setup.effects.names]
        judged = [*self.sample.design.regressors.price_names, *endogenous, *own] or slopes
        key_names = [name for name in judged if ranges.upper[name] == ranges.lower[name]]
        seen = Evidence(
            stopped_short=() if solution.converged else (_STOPPED_SHORT,),
            binding=tuple(f"{name} >= 0" for name in own if options.constrained and params[name] == 0),
            first_stage=strength,
            strength_of_cells=evidence.strength_of_cells(setup, solution),
            influences=partial(evidence.influences, setup, solution, key_names),
            row_weights=evidence.row_weights(linear),
            figures={
                "rows_per_cell": self.sample.design.nobs / setup.problem.cells.finest,
                "narrowest_bounds": float(width[is_filled].min()),
            },
        )
        return Identification(tuple(dict.fromkeys([*endogenous, *own])), linear.instruments, table), seen

    def _shares(self, params: pd.Series) -> tuple[Floats | None, Floats | None]:
        """The shares that results are to use in place of the adjusted ones, and the shapes of their gamma laws."""
        if self.shrink is None:
            return expected_shares(self.sample, self.family)
        if self.shrink:
            return shrunken_shares(self.sample, self.family, params)
        return None, None

    def _holding_stalls(self, options: Options, params: pd.Series, stalls: Stalls) -> Estimate:
        """The estimate of the other parameters, with those that stalled held where the search stopped."""
        held = {name: params[name] for name in stalls.reasons}
        rest = self.again(replace(options, fixed=options.fixed | held, start=dict(params), starts=1))
        took_others = (*stalls.took_others, *rest.evidence.took_others)
        return replace(
            rest,
            converged=rest.converged and not took_others,
            options=options,
            ran_away=(*stalls.ran_away, *rest.ran_away),
            evidence=replace(rest.evidence, stalls=stalls.reasons | rest.evidence.stalls, took_others=took_others),
        )

    def on(self, sample: Sample) -> Self:
        other = super().on(sample)
        other._groupings = {}  # noqa: SLF001  (the cells were those of other rows)
        return other

    def minimum_at(self, estimate: Estimate) -> Candidate:
        """The minimum behind an estimate, before any jackknife."""
        setup, linear = self.setup_at(estimate)
        return self._best(setup, linear, None)

    def bias_from_cells(self, estimate: Estimate) -> pd.Series:
        """The jackknife's measure of the bias that many small cells cause.

        It is taken with both bounds at the tightest, so that every cell counts in both halves. Otherwise the halves
        would also differ in which cells they violate, which is only noise here.
        """
        tightest = self.added_sales.tightest
        equalities = copy.copy(self)
        equalities.added_sales = AddedSales(tightest, tightest, tightest)
        equalities.shrink = False
        whole = equalities.again(self._options_at(estimate))
        setup, linear = equalities.setup_at(whole)
        return jackknife.bias(whole.params, partial(self._on_rows, setup, linear, None), self._halves(setup))

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        """The bootstrap that the paper advises after its Theorem 2. The cells stay as they are in every draw."""
        setup, linear = self.setup_at(estimate)
        start = self._start_of_draws(estimate, setup)
        halves = self._halves(setup) if self.jackknife else None
        needs_regression = self.jackknife or estimate.options.constrained  # it is large, and goes to every worker
        return partial(self._refit, clusters, setup, linear if needs_regression else None, start, halves)

    def linearisation(self, estimate: Estimate) -> Linearisation:
        raise DataError(
            "This needs moment equalities, which the bound estimator does not have. Try `zeros='counts'`, or "
            "`conf_int(kind='set')` for the coefficients."
        )

    def setup_at(self, estimate: Estimate) -> tuple[BoundsSetup, Regression]:
        """The problem of an estimate, with that as its start."""
        options = self._options_at(estimate)
        linear = self.regression(options)
        return self._setup(linear, options), linear

    def _options_at(self, estimate: Estimate) -> Options:
        """The options of a search that starts from the estimate, and holds what stalled where it stopped."""
        held = {name: estimate.params[name] for name in estimate.fixed}
        search = regression.search_of(self.sample, self.family, held)
        start = _as_start(estimate.params, search)
        return replace(estimate.options, fixed=held, start=start, starts=1, workers=SERIAL)

    def _start_of_draws(self, estimate: Estimate, setup: BoundsSetup) -> Floats | None:
        """The minimiser, if its slopes are a point. From inside a set of minimisers a draw would not move."""
        if estimate.ranges is None or not setup.search.start.empty:
            return None
        slopes = estimate.ranges.drop(list(setup.effects.names))
        if (slopes.upper > slopes.lower).any():
            return None
        return setup.solve(setup.first_theta(), None, None, SERIAL).params

    def _refit(
        self,
        clusters: Groups,
        setup: BoundsSetup,
        linear: Regression | None,
        start: Floats | None,
        halves: list[Ints] | None,
        drawn: Ints,
    ) -> Refit:
        """The estimate when each cluster is `drawn` so often."""
        counts = drawn[clusters.codes]
        if halves is None or linear is None:
            return self._on_rows(setup, linear, start, counts)
        setup, solution = self._minimum(setup, linear, start, counts)
        return self._corrected(setup, linear, solution, halves, counts)

    def _on_rows(self, setup: BoundsSetup, linear: Regression | None, start: Floats | None, counts: Ints) -> Refit:
        """The minimiser when each row counts so many times."""
        setup, solution = self._minimum(setup, linear, start, counts)
        return setup.read(solution, counts)

    def _minimum(self, setup: BoundsSetup, linear: Regression | None, start: Floats | None, counts: Ints) -> Candidate:
        if linear is not None and setup.options.constrained:
            best = self._best(setup, linear, counts)
        else:
            best = Candidate(setup, setup.solve(setup.first_theta(), counts, start, SERIAL))
        if setup.free:
            evidence.search_end(setup, best.solution).refuse_on_resample(setup.first_theta()[setup.free].to_numpy())
        if not best.solution.converged:
            raise ConvergenceError("The search over the random coefficients did not converge on a resample.")
        return best

    def _halves(self, setup: BoundsSetup) -> list[Ints]:
        sample = self.sample
        used = sample.design.used
        ways = setup.options.weighting.clusters
        units = jackknife.units_to_split(ways, sample.rows_by_market, setup.problem.cells.kinds)
        return jackknife.split(units, sample.observed.recorded[used], np.nan_to_num(sample.table.price[used]))

    def _corrected(
        self, setup: BoundsSetup, linear: Regression, solution: Solution, halves: list[Ints], counts: Ints | None
    ) -> Refit:
        """The slopes less their bias, and the intercept and effects that fit best beside those."""
        minimiser = setup.read(solution, counts)
        options = replace(setup.options, start=_as_start(minimiser.params, setup.search), starts=1)
        start = solution.params if setup.search.start.empty else None
        on_rows = partial(self._on_rows, replace(setup, options=options), linear, start)
        bias = jackknife.bias(minimiser.params, on_rows, halves, 1 if counts is None else counts)

        slopes = (minimiser.params - bias).drop(self._intercept_and_dummies(setup))
        not_negative = [name for name in setup.free if setup.search.floor[name] == 0]
        if options.constrained and setup.search.start.empty:
            not_negative += [name for name in self.family.names if name not in options.fixed]
        slopes[not_negative] = slopes[not_negative].clip(lower=0)
        if self.family.memberships[0] @ slopes[list(self.family.share_terms.names)] >= 1:
            raise ConvergenceError(
                "The jackknife takes the nesting parameters to a sum of one or more, so the cells are far too small "
                "for it. Use a lower `r_max` or fewer `cells=`, or `zeros='counts'` on `GNE`."
            )
        holding = replace(options, fixed=options.fixed | dict(slopes))
        rest = BoundsSetup.of(self.sample, self.family, linear, holding, setup.grouping, self.added_sales)
        refit = rest.read(rest.solve(rest.first_theta(), counts, None, SERIAL), counts)
        return refit._replace(identified=refit.identified & minimiser.identified)

    def _intercept_and_dummies(self, setup: BoundsSetup) -> list[str]:
        """The free ones. They are the effects' names, unless the cells are not crossed and so there are no effects."""
        if setup.effects.crossed:
            return list(setup.effects.names)
        design = self.sample.design
        free = [name for name in design.exogenous_names if name in setup.layout.names]
        return [name for name in free if np.isin(design.columns([name]), (0, 1)).all()]

    def _setup(self, linear: Regression, options: Options) -> BoundsSetup:
        grouping = self.grouping(linear, options)
        return BoundsSetup.of(self.sample, self.family, linear, options, grouping, self.added_sales)

    def grouping(self, linear: Regression, options: Options) -> Grouping:
        """The cells and the effects. The last ones are kept, since draws and checks ask for them again."""
        free = [
            name for name in self.sample.design.exogenous_names if name in linear.names and name not in options.fixed
        ]
        key = (tuple(free), linear.shown, linear.instruments)
        if key not in self._groupings:
            self._groupings = {key: Grouping.of(self.sample, linear, free, self.cells)}
        return self._groupings[key]

    def _best(self, setup: BoundsSetup, linear: Regression, counts: Ints | None) -> Candidate:
        """The lowest criterion over the starts, or over the ways to hold constrained parameters at zero."""
        options = setup.options
        first = setup.first_theta()
        candidates = [Candidate(setup, setup.solve(first, counts, None, options.workers))]
        if not setup.search.start.empty:
            candidates += _off_zero(candidates[0], counts)
            generator = np.random.default_rng(options.seed)
            for _ in range(options.starts - 1):
                theta = first.copy()
                theta[setup.free] = setup.search.scatter(first[setup.free], generator)
                candidates.append(Candidate(setup, setup.solve(theta, counts, None, options.workers)))
        elif options.constrained:
            candidates = self._with_no_negative_nest(candidates[0], linear, counts)
        return min(candidates, key=lambda candidate: candidate.solution.value)

    def _with_no_negative_nest(self, free: Candidate, linear: Regression, counts: Ints | None) -> list[Candidate]:
        """The constrained minimum is the free one, or else one with some of the nesting parameters held at zero."""
        options = free.setup.options
        nests = [name for name in self.family.names if name not in options.fixed]
        require_allowed(np.array([options.fixed.get(name, 0) for name in self.family.names]))

        def is_allowed(candidate: Candidate) -> bool:
            return bool((candidate.setup.read(candidate.solution).params[nests] >= 0).all())

        if is_allowed(free):
            return [free]
        candidates = []
        for how_many in range(1, len(nests) + 1):
            for at_zero in itertools.combinations(nests, how_many):
                setup = self._setup(linear, replace(options, fixed=options.fixed | dict.fromkeys(at_zero, 0.0)))
                candidates.append(Candidate(setup, setup.solve(setup.first_theta(), counts, None, options.workers)))
        return list(filter(is_allowed, candidates))


def _off_zero(found: Candidate, counts: Ints | None) -> list[Candidate]:
    """If some parameters never left a start of zero, the minimum from above zero, and a lower one from below it."""
    setup, solution = found
    first = setup.first_theta()
    start = first[setup.free]
    has_stayed = np.abs(solution.theta) < _UNMOVED * setup.search.scale[setup.free].to_numpy()
    candidates: list[Candidate] = []
    for side in setup.search.either_side(start, setup.search.may_stick(start) & has_stayed):
        first[setup.free] = side
        other = setup.solve(first, counts, None, setup.options.workers)
        if not candidates or other.value < (1 - _UNMOVED) * candidates[0].solution.value:
            candidates.append(Candidate(setup, other))
    return candidates


def _as_start(params: pd.Series, search: Search) -> dict[str, float]:
    """A minimiser as the start of a search on other rows. A standard deviation near zero keeps its usual start.

    The criterion is flat in it at zero. So only rounding errors would decide whether, and when, a search left that
    point. Where the minimisers are a set, as they often are on half of a sample, they would decide its end too.
    """
    return dict(params.drop(search.near_zero(params)))
