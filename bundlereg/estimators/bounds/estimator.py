"""The bound estimator of Gandhi, Lu and Shi (2023)."""

import copy
import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    InvalidModelError,
)
from bundlereg.estimators import regression
from bundlereg.estimators.assessment import first_stage
from bundlereg.estimators.bounds.layout import Layout
from bundlereg.estimators.bounds.setup import BoundsSetup
from bundlereg.estimators.counts.shrinkage import expected_shares
from bundlereg.estimators.estimate import Estimate, Evidence, Identification, Recovered
from bundlereg.estimators.interface import Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.families.search import TINY
from bundlereg.numerics.bounds import hypercubes
from bundlereg.numerics.bounds.hypercubes import Cells
from bundlereg.numerics.bounds.search import BoundProblem, Solution
from bundlereg.numerics.linear.constrained import require_allowed
from bundlereg.parallel import SERIAL
from bundlereg.require import require_memory
from bundlereg.sample import Sample

#: A cell of so many rows shows how far apart its bounds are, and not the luck of a few sales.
_FILLED_CELL = 20
_STOPPED_SHORT = "The search over the random coefficients did not converge. Try `starts=10`."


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
        setup, found = self._best(linear, options, None, None)
        params = setup.labels.series(setup.values(found))
        criterion = found.criterion
        own = [name for name in self.family.names if name not in options.fixed]
        endogenous = [name for name, flag in zip(linear.names, linear.endogenous) if flag]
        rank = self.sample.absorber.rank
        table, strength = first_stage(linear.moments, linear.endogenous, endogenous, options.errors, rank)
        is_filled = criterion.count >= min(_FILLED_CELL, float(criterion.count.max()))
        evidence = Evidence(
            stopped_short=() if found.converged else (_STOPPED_SHORT,),
            binding=tuple(f"{name} >= 0" for name in own if options.constrained and params[name] == 0),
            first_stage=strength,
            figures={
                "rows_per_cell": self.sample.design.nobs / cells.finest,
                "narrowest_bounds": float(((criterion.upper - criterion.lower) / criterion.count)[is_filled].min()),
            },
        )
        shares, shapes = expected_shares(self.sample, self.family, params) if self.shrink else (None, None)
        return Estimate(
            params=params,
            covariance=None,
            fixed=tuple(options.fixed),
            converged=found.converged,
            method="constrained bounds" if options.constrained else "bounds",
            cov_type="none",
            df_resid=self.sample.design.nobs - len(setup.labels.free) - rank,
            df_tests=None,
            options=options,
            identification=Identification(tuple(dict.fromkeys([*endogenous, *own])), linear.instruments, table),
            recovered=Recovered(None, setup.effects(found), shares, shapes),
            evidence=evidence,
            details={
                "share_of_zeros": float(np.mean(self.sample.observed.recorded == 0)),
                "cells": len(criterion.count),
                "r_max": cells.r_max,
                "objective": found.value,
            },
            ranges=setup.ranges(found, params),
        )

    def at_tightest(self, estimate: Estimate) -> pd.Series:
        """The parameters under the tightest upper bound that holds."""
        tight = copy.copy(self)
        tight.upper = self.tightest
        tight.shrink = False
        return tight.again(replace(estimate.options, start=dict(estimate.params), starts=1)).params

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        search = regression.search_of(self.sample, self.family, estimate.options.fixed)
        # The criterion is flat in a standard deviation at zero, so a draw would never leave it.
        is_near_zero = estimate.params[search.start.index].abs() < TINY * search.scale
        stuck = list(search.start.index[is_near_zero & (search.floor == 0)])
        options = replace(estimate.options, start=dict(estimate.params.drop(stuck)), starts=1, workers=SERIAL)
        linear = self.regression(options)
        setup = self._setup(linear, options)
        start = None
        # From a point inside a set of minimisers a draw would not move, so such fits start afresh, as the estimate did.
        if (
            estimate.ranges is not None
            and (estimate.ranges.upper == estimate.ranges.lower).all()
            and setup.search.start.empty
        ):
            values = np.concatenate([estimate.params[list(setup.layout.names)], *(estimate.recovered.effects or [])])
            nests = estimate.params[list(self.family.names)].to_numpy()
            start = values / (1 - self.family.memberships[0] @ nests)
        return setup.labels.resampler(
            partial(self._refit, clusters, setup, linear if options.constrained else None, start)
        )

    def linearisation(self, estimate: Estimate) -> Linearisation:
        raise DataError("This needs moment equalities, which the bound estimator does not have. Try `zeros='counts'`.")

    def _refit(
        self, clusters: Groups, setup: BoundsSetup, linear: Regression | None, start: Floats | None, drawn: Ints
    ) -> tuple[Floats, Mask, list[Floats]]:
        counts = drawn[clusters.codes]
        names = list(setup.labels.free)
        if linear is None:
            found = setup.solve(setup.first_theta(), counts, start, SERIAL)
        else:
            setup, found = self._best(linear, setup.options, counts, setup)
        if not found.converged:
            raise ConvergenceError("The search over the random coefficients did not converge on a resample.")
        # The coefficient of a dummy that is zero in every market drawn has not been estimated.
        seen = dict(zip(setup.layout.names, np.any(found.criterion.x, axis=1)))
        effects = [
            np.where(of.sum(counts) > 0, values, np.nan)
            for values, of in zip(setup.effects(found), self.sample.absorber.effects)
        ]
        identified = np.array([seen.get(name, True) for name in names], bool)
        return setup.labels.series(setup.values(found))[names].to_numpy(), identified, effects

    def _cells(self, linear: Regression) -> Cells:
        """The cells of the exogenous regressors and instruments, without those that the regression dropped."""
        design = self.sample.design
        kept = (*linear.shown, *linear.instruments)
        if kept not in self._known_cells:
            used = slice(None) if design.used.all() else design.used
            exogenous = (pair for pair, flag in zip(zip(design.names, design.x.T), design.endogenous) if not flag)
            offered = [*exogenous, *zip(design.instrument_names, design.z.T)]
            instruments = [column[used] for name, column in offered if name in kept]
            effects = [effect.codes for effect in self.sample.absorber.effects]
            self._known_cells = {kept: hypercubes.cells(instruments, effects, design.nobs, self.r_max, self.crossed)}
        return self._known_cells[kept]

    def _setup(self, linear: Regression, options: Options) -> BoundsSetup:
        sample = self.sample
        design = self.sample.design
        fixed = options.fixed
        terms = self.family.share_terms
        used = slice(None) if design.used.all() else design.used
        search = regression.search_of(sample, self.family, fixed)
        shown = (pair for pair in zip(design.names, design.x.T) if pair[0] in linear.shown)
        columns = {name: values[used] for name, values in shown if name not in search.start}
        free = [name for name in search.start.index if name not in fixed]
        memberships = dict(zip(terms.names, self.family.memberships[0]))
        if sum(count * fixed.get(name, 0) for name, count in memberships.items()) >= 1:
            raise InvalidModelError("The fixed nesting parameters sum to one or more, where the bounds do not hold.")
        for (name, count), term in zip(memberships.items(), terms.columns.T):
            columns[name] = (term - count * terms.left)[used]
        layout = Layout.of(columns, memberships, fixed, design.nobs)
        effects = sample.absorber.effects
        size = len(layout.names) + sum(effect.count for effect in effects)
        require_memory(
            30 * size**2, f"A problem of {size:,} coefficients and effects", "Absorb effects with fewer levels."
        )
        # Equation 23: each bound is the inverse demand at the adjusted shares, with the product's own replaced.
        lower, upper = (
            (terms.left + np.log((sample.observed.recorded + added / sample.table.consumers) / sample.share))[used]
            - layout.offset
            for added in (self.lower, self.upper)
        )
        problem = BoundProblem(self._cells(linear), layout.x, lower, upper, effects)
        labels = Labels([*layout.names, *free], list(dict.fromkeys([*linear.shown, *self.family.names])), fixed)
        return BoundsSetup(sample, options, layout, problem, search, free, labels)

    def _best(
        self, linear: Regression, options: Options, counts: Ints | None, setup: BoundsSetup | None
    ) -> tuple[BoundsSetup, Solution]:
        """The lowest criterion over the starts, or over the ways to hold constrained parameters at zero."""
        setup = setup or self._setup(linear, options)
        first = setup.first_theta()
        found = [(setup, setup.solve(first, counts, None, options.workers))]
        if not setup.search.start.empty:
            generator = np.random.default_rng(options.seed)
            for _ in range(options.starts - 1):
                theta = first.copy()
                theta[setup.free] = setup.search.scatter(first[setup.free], generator)
                found.append((setup, setup.solve(theta, counts, None, options.workers)))
        elif options.constrained:
            nests = [name for name in self.family.names if name not in options.fixed]
            require_allowed(np.array([options.fixed.get(name, 0) for name in self.family.names]))

            def allowed(pair: tuple[BoundsSetup, Solution]) -> bool:
                return all(value >= 0 for name, value in zip(pair[0].layout.names, pair[1].params) if name in nests)

            if not allowed(found[0]):
                for zeros in (
                    chosen for size in range(len(nests)) for chosen in itertools.combinations(nests, size + 1)
                ):
                    held = self._setup(linear, replace(options, fixed=options.fixed | dict.fromkeys(zeros, 0.0)))
                    found.append((held, held.solve(first, counts, None, options.workers)))
                found = list(filter(allowed, found))
        return min(found, key=lambda pair: pair[1].value)
