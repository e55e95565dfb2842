"""The bound estimator of Gandhi, Lu and Shi (2023).

The bounds of equation 23 are in `utility.py`. `numerics/bounds/` has the cells and the criterion of equation 14.
"""

import copy
import itertools
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, DataError, FormulaError
from bundlereg.estimators import regression
from bundlereg.estimators.assessment import first_stage
from bundlereg.estimators.bounds.setup import BoundsSetup
from bundlereg.estimators.counts.shrinkage import expected_shares
from bundlereg.estimators.estimate import Estimate, Evidence, Identification, Recovered
from bundlereg.estimators.interface import Estimator, Linearisation, Resampler
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.families.search import TINY
from bundlereg.numerics.bounds import hypercubes
from bundlereg.numerics.bounds.hypercubes import Cells
from bundlereg.numerics.bounds.problem import Solution
from bundlereg.numerics.linear.constrained import require_allowed
from bundlereg.parallel import SERIAL
from bundlereg.sample import Sample

#: A cell of so many rows shows how far apart its bounds are, and not the luck of a few sales.
_FILLED_CELL = 20
_STOPPED_SHORT = "The search over the random coefficients did not converge. Try `starts=10`."


class Candidate(NamedTuple):
    """A solution, with the setup that says what its unknowns are."""

    setup: BoundsSetup
    solution: Solution


class Bounds(Estimator):
    """The family is laid over adjusted shares. `lower` and `upper` are the sales added to the recorded ones.

    `tightest` is the least `upper` at which the bound holds.
    """

    has_analytic_errors = False
    iterates = True
    tries_starts = True

    def __init__(
        self,
        sample: Sample,
        family: Family,
        r_max: int | None,
        lower: float,
        upper: float,
        tightest: float = 0.5,
        shrink: bool = False,
        crossed: bool = True,
    ) -> None:
        super().__init__(sample, family)
        self.r_max = r_max
        self.lower = lower
        self.upper = upper
        self.tightest = tightest
        self.shrink = shrink
        self.crossed = crossed
        if sample.absorber and not crossed:
            raise DataError(
                "With `crossed=False`, write the effects as dummies, such as `C(product)`, not in `absorb=`."
            )
        self._known_cells: dict[tuple[str, ...], Cells] = {}
        if len(family.memberships) > 1:
            raise FormulaError(
                "The bounds need every product to have the same nesting parameters, which `each(...)` and "
                "`member(...)` do not give. Use plain columns, or `ordered(...)`."
            )

    def starting_names(self, options: Options) -> list[str]:
        search = regression.search_of(self.sample, self.family, options.fixed)
        return [name for name in search.start.index if name not in options.fixed]

    def regression(self, options: Options) -> Regression:
        """That of a linear model at the adjusted shares. The cells give the searched parameters their moments."""
        searched = list(regression.search_of(self.sample, self.family, options.fixed).start.index)
        linear = regression.prepare(self.sample, self.family.share_terms, options.fixed, searched)
        return replace(linear, searched=())

    def estimate(self, options: Options, linear: Regression) -> Estimate:
        cells = self._cells(linear)
        setup, solution = self._best(self._setup(linear, options), linear, None)
        params = setup.labels.series(setup.values(solution))
        criterion = solution.criterion

        own = [name for name in self.family.names if name not in options.fixed]
        endogenous = [name for name, flag in zip(linear.names, linear.endogenous) if flag]
        rank = self.sample.absorber.rank
        table, strength = first_stage(linear.moments, linear.endogenous, endogenous, options.errors, rank)

        is_filled = criterion.count >= min(_FILLED_CELL, float(criterion.count.max()))
        width = (criterion.upper - criterion.lower) / criterion.count
        evidence = Evidence(
            stopped_short=() if solution.converged else (_STOPPED_SHORT,),
            binding=tuple(f"{name} >= 0" for name in own if options.constrained and params[name] == 0),
            first_stage=strength,
            figures={
                "rows_per_cell": self.sample.design.nobs / cells.finest,
                "narrowest_bounds": float(width[is_filled].min()),
            },
        )
        shares, shapes = expected_shares(self.sample, self.family, params) if self.shrink else (None, None)
        return Estimate(
            params=params,
            covariance=None,
            fixed=tuple(options.fixed),
            converged=solution.converged,
            method="constrained bounds" if options.constrained else "bounds",
            cov_type="none",
            df_resid=self.sample.design.nobs - len(setup.labels.free) - rank,
            df_tests=None,
            options=options,
            identification=Identification(tuple(dict.fromkeys([*endogenous, *own])), linear.instruments, table),
            recovered=Recovered(None, setup.effects(solution), shares, shapes),
            evidence=evidence,
            details={
                "share_of_zeros": float(np.mean(self.sample.observed.recorded == 0)),
                "cells": len(criterion.count),
                "r_max": cells.r_max,
                "objective": solution.value,
            },
            ranges=setup.ranges(solution, params),
        )

    def at_tightest(self, estimate: Estimate) -> pd.Series:
        """The parameters under the tightest upper bound that holds."""
        tight = copy.copy(self)
        tight.upper = self.tightest
        tight.shrink = False
        return tight.again(replace(estimate.options, start=dict(estimate.params), starts=1)).params

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        """The bootstrap that the paper advises after its Theorem 2. The cells stay as they are in every draw."""
        search = regression.search_of(self.sample, self.family, estimate.options.fixed)
        # The criterion is flat in a standard deviation at zero, so a draw would never leave it.
        is_near_zero = estimate.params[search.start.index].abs() < TINY * search.scale
        stuck = list(search.start.index[is_near_zero & (search.floor == 0)])
        options = replace(estimate.options, start=dict(estimate.params.drop(stuck)), starts=1, workers=SERIAL)
        linear = self.regression(options)
        setup = self._setup(linear, options)
        start = self._start_of_draws(estimate, setup)
        return setup.labels.resampler(
            partial(self._refit, clusters, setup, linear if options.constrained else None, start)
        )

    def linearisation(self, estimate: Estimate) -> Linearisation:
        raise DataError("This needs moment equalities, which the bound estimator does not have. Try `zeros='counts'`.")

    def _start_of_draws(self, estimate: Estimate, setup: BoundsSetup) -> Floats | None:
        """The estimate's unknowns, if it is a point. From inside a set of minimisers a draw would not move."""
        is_point = estimate.ranges is not None and (estimate.ranges.upper == estimate.ranges.lower).all()
        if not is_point or not setup.search.start.empty:
            return None
        values = np.concatenate([estimate.params[list(setup.layout.names)], *(estimate.recovered.effects or [])])
        own_weight = 1 - self.family.memberships[0] @ estimate.params[list(self.family.names)].to_numpy()
        return values / own_weight

    def _refit(
        self, clusters: Groups, setup: BoundsSetup, linear: Regression | None, start: Floats | None, drawn: Ints
    ) -> tuple[Floats, Mask, list[Floats]]:
        """The estimate when each cluster is `drawn` so often. Only a constrained fit needs the `linear` regression."""
        counts = drawn[clusters.codes]
        names = list(setup.labels.free)
        if linear is None:
            solution = setup.solve(setup.first_theta(), counts, start, SERIAL)
        else:
            setup, solution = self._best(setup, linear, counts)
        if not solution.converged:
            raise ConvergenceError("The search over the random coefficients did not converge on a resample.")
        # The coefficient of a dummy that is zero in every market drawn has not been estimated.
        is_seen = dict(zip(setup.layout.names, np.any(solution.criterion.x, axis=1)))
        identified = np.array([is_seen.get(name, True) for name in names], bool)
        effects = [
            np.where(effect.sum(counts) > 0, values, np.nan)
            for values, effect in zip(setup.effects(solution), self.sample.absorber.effects)
        ]
        return setup.labels.series(setup.values(solution))[names].to_numpy(), identified, effects

    def _cells(self, linear: Regression) -> Cells:
        """The cells of the exogenous regressors and instruments, without those that the regression dropped."""
        design = self.sample.design
        kept = (*linear.shown, *linear.instruments)
        if kept not in self._known_cells:
            used = slice(None) if design.used.all() else design.used
            regressors = zip(design.names, design.x.T, design.endogenous)
            offered = [(name, column) for name, column, is_endogenous in regressors if not is_endogenous]
            offered += zip(design.instrument_names, design.z.T)
            instruments = [column[used] for name, column in offered if name in kept]
            effects = [effect.codes for effect in self.sample.absorber.effects]
            self._known_cells = {kept: hypercubes.cells(instruments, effects, design.nobs, self.r_max, self.crossed)}
        return self._known_cells[kept]

    def _setup(self, linear: Regression, options: Options) -> BoundsSetup:
        return BoundsSetup.of(self.sample, self.family, linear, options, self._cells(linear), (self.lower, self.upper))

    def _best(self, setup: BoundsSetup, linear: Regression, counts: Ints | None) -> Candidate:
        """The lowest criterion over the starts, or over the ways to hold constrained parameters at zero."""
        options = setup.options
        first = setup.first_theta()
        candidates = [Candidate(setup, setup.solve(first, counts, None, options.workers))]
        if not setup.search.start.empty:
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
            unknowns = zip(candidate.setup.layout.names, candidate.solution.params)
            return all(value >= 0 for name, value in unknowns if name in nests)

        if is_allowed(free):
            return [free]
        candidates = []
        for how_many in range(1, len(nests) + 1):
            for at_zero in itertools.combinations(nests, how_many):
                setup = self._setup(linear, replace(options, fixed=options.fixed | dict.fromkeys(at_zero, 0.0)))
                candidates.append(Candidate(setup, setup.solve(setup.first_theta(), counts, None, options.workers)))
        return list(filter(is_allowed, candidates))
