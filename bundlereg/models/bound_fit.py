"""The bound estimate of a model, with its names, its set of minimisers and its notes."""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.errors import (
    ConvergenceError,
    ConvergenceWarning,
    IdentificationWarning,
    InvalidModelError,
    Notes,
    listing,
    require_memory,
)
from bundlereg.estimation.bound_search import BoundProblem, Solution
from bundlereg.estimation.bounds import Minimisers
from bundlereg.models import regression
from bundlereg.models.assessment import Labels, first_stage, report_binding
from bundlereg.models.bound_layout import Layout
from bundlereg.models.nonlinear import Nonlinear, Search
from bundlereg.models.options import Options
from bundlereg.models.regression import Regression
from bundlereg.parallel import SERIAL, Workers
from bundlereg.results.source import Estimate, Resampler, sample_markets


@dataclass(frozen=True)
class Setup:
    """The linear `problem`, and the `search` over the `free` non-linear parameters if the demand has any."""

    model: Any
    options: Options
    layout: Layout
    problem: BoundProblem
    search: Search | None
    free: list[str]
    labels: Labels

    def solve(self, theta: pd.Series, counts: Ints | None, start: Floats | None, workers: Workers) -> Solution:
        model, search, markets = self.model, self.search, sample_markets(self.model)
        times = None
        if counts is not None:
            times = np.zeros(model.table.markets.groups.count)
            times[markets] = counts
            markets = markets[counts > 0]
        if search is None:
            return self.problem.solve(times, start)
        outcome, guess = model.family._outcome(theta, self.free, markets, workers)
        floor = search.floor[self.free].to_numpy() if self.options.constrained else np.full(len(self.free), -np.inf)
        rows, scale = np.flatnonzero(model.design.used), search.scale[self.free].to_numpy()
        found = self.problem.search(outcome, guess, rows, theta[self.free].to_numpy(), scale, floor, times)
        mirrored = model.family._mirror(pd.Series(found.theta, self.free, float)).to_numpy()
        if np.array_equal(mirrored, found.theta):
            return found
        return self.problem.search(outcome, guess, rows, mirrored, scale, floor, times)

    def values(self, found: Solution) -> Floats:
        """The free parameters on the usual scale."""
        return np.append(found.params[: len(self.layout.names)] * self.layout.own_weight(found.params), found.theta)


def estimate(model: Any, options: Options, notes: Notes) -> Estimate:
    linear = _linear_part(model, options, notes)
    setup, found = _best(model, linear, options, None, None)
    params, layout = setup.labels.series(setup.values(found)), setup.layout
    if not found.converged:
        notes.warn("The search over the random coefficients did not converge. Try `starts=10`.", ConvergenceWarning)
    at_zero = [
        name for name in model.own_names if options.constrained and name not in options.fixed and params[name] == 0
    ]
    if at_zero:
        report_binding([f"{name} >= 0" for name in at_zero], notes)
    ranges = _ranges(setup, found, params)
    if len(wide := ranges.index[ranges.upper > ranges.lower]):
        notes.warn(
            f"The criterion has a set of minimisers, so these are only set-identified: {listing(wide)}. That happens "
            f"when no product, or none of a kind, sells well, or when the cells are too coarse (`r_max` is "
            f"{model.cells.r_max}; try more). The estimate is one point of `identified_set()`, and the bootstrap does "
            "not cover that set.",
            IdentificationWarning,
        )
    criterion = found.criterion
    if ((criterion.upper - criterion.lower) / criterion.count)[
        criterion.count >= min(20, criterion.count.max())
    ].min() > 1:
        notes.warn(
            "No cell of products sells well: the bounds are far apart in all, and cannot pin down the parameters.",
            IdentificationWarning,
        )
    effects = found.params[len(layout.names) :] * layout.own_weight(found.params)
    effects = np.split(effects, np.cumsum([effect.count for effect in model.absorber.effects]))[:-1]
    endogenous = [name for name, flag in zip(linear.names, linear.endogenous) if flag]
    details = {
        "share_of_zeros": float(np.mean(model.observed == 0)),
        "cells": len(criterion.count),
        "r_max": model.cells.r_max,
    }
    return Estimate(
        params=params,
        covariance=None,
        fixed=tuple(options.fixed),
        converged=found.converged,
        method="constrained bounds" if options.constrained else "bounds",
        cov_type="none",
        df_resid=model.design.nobs - len(setup.labels.free) - model.absorber.rank,
        df_tests=None,
        endogenous=tuple(
            dict.fromkeys([*endogenous, *(name for name in model.own_names if name not in options.fixed)])
        ),
        instruments=linear.instruments,
        first_stage=first_stage(linear.moments, linear.endogenous, endogenous, options.errors, model.absorber, notes),
        overidentification=None,
        options=options,
        notes=notes,
        details=details | {"objective": found.value},
        effects=model.absorber.normalised(effects),
        ranges=ranges,
    )


def resampler(model: Any, estimate: Estimate) -> Resampler:
    options = replace(estimate.options, start=dict(estimate.params), starts=1, workers=SERIAL)
    linear = _linear_part(model, options, Notes.quiet())
    setup = _setup(model, linear, options)
    start = None
    # From a point inside a set of minimisers a draw would not move, so such fits start afresh, as the estimate did.
    if estimate.ranges is not None and (estimate.ranges.upper == estimate.ranges.lower).all() and setup.search is None:
        values = np.concatenate([estimate.params[list(setup.layout.names)], *(estimate.effects or [])])
        nests = estimate.params[list(model.own_names)].to_numpy()
        start = values / (1 - model.family.nest_counts[0] @ nests)
    return setup.labels.resampler(partial(_refit, setup, linear if options.constrained else None, start))


def _refit(setup: Setup, linear: Regression | None, start: Floats | None, counts: Ints) -> tuple[Floats, Mask]:
    names = list(setup.labels.free)
    if linear is None:
        found = setup.solve(_first_theta(setup), counts, start, SERIAL)
    else:
        setup, found = _best(setup.model, linear, setup.options, counts, setup)
    if not found.converged:
        raise ConvergenceError("The search over the random coefficients did not converge on a resample.")
    # The coefficient of a dummy that is zero in every market drawn has not been estimated.
    seen = dict(zip(setup.layout.names, found.criterion.x.any(axis=1)))
    return setup.labels.series(setup.values(found))[names].to_numpy(), np.array(
        [seen.get(name, True) for name in names], bool
    )


def _linear_part(model: Any, options: Options, notes: Notes) -> Regression:
    """The checks of a linear model, at the adjusted shares: collinear columns go, and endogenous ones need
    instruments.
    """
    family, rows = model.family, len(model.table)
    own, names, fixed = np.zeros((rows, 0)), (), options.fixed
    if isinstance(family, Nonlinear):
        fixed = fixed | dict.fromkeys(family._search(options).start.index, 0.0)
    elif model.own_names:
        own, names = family.share_terms, model.own_names
        if not model.design.instrumented and set(names) - set(fixed):
            notes.warn(
                "The nests have no instruments, so they are barely identified. Add `| nest_sums(x)`.",
                IdentificationWarning,
            )
    return regression.prepare(model.design, model.absorber, np.zeros(rows), own, names, fixed, notes)


def _setup(model: Any, linear: Regression, options: Options) -> Setup:
    family, design, fixed = model.family, model.design, options.fixed
    used = slice(None) if design.used.all() else design.used
    columns = {name: values[used] for name, values in zip(design.names, design.x.T) if name in linear.shown}
    search, free, memberships, inverse = None, [], {}, 0.0
    if isinstance(family, Nonlinear):
        search = family._search(options)
        columns = {name: values for name, values in columns.items() if name not in search.start}
        free = [name for name in search.start.index if name not in fixed]
    else:
        memberships, inverse = dict(zip(model.own_names, family.nest_counts[0])), family.log_ratio
        if sum(count * fixed.get(name, 0) for name, count in memberships.items()) >= 1:
            raise InvalidModelError("The fixed nesting parameters sum to one or more, where the bounds do not hold.")
        for (name, count), term in zip(memberships.items(), family.share_terms.T):
            columns[name] = (term - count * inverse)[used]
    layout = Layout.of(columns, memberships, fixed, design.nobs)
    size = len(layout.names) + sum(effect.count for effect in model.absorber.effects)
    require_memory(30 * size**2, f"A problem of {size:,} coefficients and effects", "Absorb effects with fewer levels.")
    lower, upper = (
        (inverse + model.log_ratio_to_bound(added))[used] - layout.offset for added in (model.lower, model.upper)
    )
    shown = list(dict.fromkeys([*linear.shown, *model.own_names]))
    return Setup(
        model,
        options,
        layout,
        BoundProblem(model.cells, layout.x, lower, upper, model.absorber.effects, model.table.markets.codes[used]),
        search,
        free,
        Labels([*layout.names, *free], shown, fixed),
    )


def _first_theta(setup: Setup) -> pd.Series:
    given = setup.options.start | setup.options.fixed
    start = {} if setup.search is None else setup.search.start
    return pd.Series({name: given.get(name, value) for name, value in start.items()}, dtype=float)


def _best(
    model: Any, linear: Regression, options: Options, counts: Ints | None, setup: Setup | None
) -> tuple[Setup, Solution]:
    """The lowest criterion over the starts, or in a constrained fit over the ways to hold nesting parameters at
    zero.
    """
    setup = setup or _setup(model, linear, options)
    first = _first_theta(setup)
    found = [(setup, setup.solve(first, counts, None, options.workers))]
    if setup.search is not None:
        generator = np.random.default_rng(options.seed)
        for _ in range(options.starts - 1):
            theta = first.copy()
            theta[setup.free] = setup.search.scatter(first[setup.free], generator)
            found.append((setup, setup.solve(theta, counts, None, options.workers)))
    elif options.constrained:
        nests = [name for name in model.own_names if name not in options.fixed]
        if any(options.fixed.get(name, 0) < 0 for name in model.own_names):
            raise InvalidModelError("`fixed` breaks the constraints. Change it, or pass `constrained=False`.")

        def allowed(pair: tuple[Setup, Solution]) -> bool:
            return all(value >= 0 for name, value in zip(pair[0].layout.names, pair[1].params) if name in nests)

        if not allowed(found[0]):
            for zeros in (chosen for size in range(len(nests)) for chosen in itertools.combinations(nests, size + 1)):
                held = _setup(model, linear, replace(options, fixed=options.fixed | dict.fromkeys(zeros, 0.0)))
                found.append((held, held.solve(first, counts, None, options.workers)))
            found = list(filter(allowed, found))
    return min(found, key=lambda pair: pair[1].value)


def _ranges(setup: Setup, found: Solution, params: pd.Series) -> pd.DataFrame:
    """Each parameter's least and greatest value over the minimisers. In theta, to first order."""
    layout, minimisers = setup.layout, Minimisers(found.criterion, found.linearised)
    ranges, unit = (
        pd.DataFrame({"lower": params, "upper": params}),
        np.eye(len(setup.labels.free), found.criterion.size),
    )
    stretch = np.pad(layout.stretch, (0, found.criterion.size - len(layout.stretch)))
    for name, top in zip(setup.labels.free, unit):
        ends = np.array(minimisers.range(top, stretch, layout.constant)) + (params[name] if name in setup.free else 0)
        if ends[1] - ends[0] > 1e-5 * abs(params[name]):
            ranges.loc[name] = ends
    return ranges
