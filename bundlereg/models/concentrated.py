"""PONL's estimate by concentrated 2SLS, with its names and notes.

The estimator works with the coefficients 1 - lambda and the variances; results report lambda.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.errors import (
    ConvergenceError,
    ConvergenceWarning,
    IdentificationError,
    InvalidModelError,
    Notes,
    listing,
)
from bundlereg.estimation.c2sls import Problem
from bundlereg.estimation.constrained import Constraints
from bundlereg.estimation.iv import Steps
from bundlereg.models import regression
from bundlereg.models.assessment import Labels, assess, report_binding, report_least_squares
from bundlereg.models.base import Model
from bundlereg.models.options import Options
from bundlereg.models.ponl_terms import ShareTerms
from bundlereg.models.regression import Regression
from bundlereg.results.source import Estimate, Resampler

#: The inversion slows down without bound as lambda nears zero, so a value below this counts as zero.
SMALLEST_LAMBDA = 0.01


@dataclass(frozen=True)
class Setup:
    """`linear` has the formula's regressors only. The other fields are by own parameter."""

    terms: ShareTerms
    linear: Regression
    names: Sequence[str]
    start: Floats
    free: Mask

    @property
    def is_lambda(self) -> Mask:
        return np.arange(len(self.names)) < self.terms.count

    def flipped(self, params: Floats) -> Floats:
        """Estimates with 1 - lambda turned into lambda."""
        return np.where(self.signs < 0, 1 - params, params)

    @property
    def signs(self) -> Floats:
        return np.append(np.ones(self.linear.moments.x.shape[1]), np.where(self.is_lambda, -1, 1)[self.free])


def estimate(model: Model, terms: ShareTerms, options: Options, notes: Notes) -> Estimate:
    setup = _setup(model, terms, options, notes)
    problem, linear = _problem(model, setup, options), setup.linear
    report_least_squares(model.design, [name for name in model.own_names if name in linear.names], notes)
    solved = _solve(problem, setup, options)
    if not problem.settled:
        notes.warn(
            f"C2SLS did not settle in {problem.rounds} rounds, so these are not its estimates. Try `start=`, "
            f"fewer lambdas, or stronger instruments.",
            ConvergenceWarning,
        )
    params = setup.flipped(solved.params)
    if problem.constraints is not None and problem.constraints.binding(solved.params).any():
        own = zip(linear.names[-setup.free.sum() :], params[-setup.free.sum() :], setup.is_lambda[setup.free])
        edges = [
            (name, value)
            for name, value, nests in own
            if np.isclose(value, (1, SMALLEST_LAMBDA) if nests else 0, 0, 1e-8).any()
        ]
        report_binding([f"{name} {'<=' if value > 0.5 else '>='} {round(value, 6):g}" for name, value in edges], notes)
    moments = problem.linearised(solved.params)
    found = assess(
        replace(moments, x=moments.x * setup.signs),
        problem.residuals(solved.params),
        replace(solved, params=params),
        Labels(linear.names, linear.shown, options.fixed),
        linear.endogenous,
        linear.instruments,
        model.absorber,
        options,
        "C2SLS",
        notes,
        problem.influence(solved.params, solved.root) * setup.signs[:, None] if len(params) else None,
    )
    return replace(found, converged=found.converged and problem.settled, details={"rounds": problem.rounds})


def resampler(model: Model, terms: ShareTerms, estimate: Estimate) -> Resampler:
    options = replace(estimate.options, start=dict(estimate.params))
    setup = _setup(model, terms, options, Notes.quiet())
    return Labels(setup.linear.names, setup.linear.shown, options.fixed).resampler(
        partial(_refit, model, setup, options)
    )


def require_positive(nesting: Floats, names: Sequence[str]) -> None:
    if low := [f"{name} = {value:.3g}" for name, value in zip(names, nesting) if not value >= SMALLEST_LAMBDA - 1e-9]:
        raise InvalidModelError(f"Demand needs each lambda to be at least {SMALLEST_LAMBDA}, but {listing(low)}.")


def _setup(model: Model, terms: ShareTerms, options: Options, notes: Notes) -> Setup:
    names, given = model.own_names, options.start | options.fixed
    values = np.array([given.get(name, 1.0 if k < terms.count else 0.0) for k, name in enumerate(names)])
    require_positive(values[: terms.count], names)
    values[: terms.count] = 1 - values[: terms.count]
    free = np.array([name not in options.fixed for name in names])
    if options.constrained and (values[~free] < 0).any():
        raise InvalidModelError("`fixed` breaks the constraints. Change it, or pass `constrained=False`.")
    # The terms at lambda = 1 serve to check that each parameter has instruments.
    fixed = options.fixed | {name: 0.0 for name in names if name in options.fixed}
    own = terms.path()(0 * values).dense()
    if unseen := [
        name for k, name in enumerate(names[: terms.count]) if free[k] and k not in terms.parameter[model.design.used]
    ]:
        raise IdentificationError(
            f"No product of {listing(unseen)} was ever bought alone. Pool it with others, or use `fixed=`."
        )
    whole = regression.prepare(model.design, model.absorber, model.dependent(values), own, names, fixed, notes)
    formula = slice(len(whole.names) - free.sum())
    return Setup(
        terms, replace(whole, moments=replace(whole.moments, x=whole.moments.x[:, formula])), names, values, free
    )


def _problem(model: Model, setup: Setup, options: Options) -> Problem:
    ceiling, constraints = np.where(setup.is_lambda, 1 - SMALLEST_LAMBDA, np.inf), None
    if options.constrained and setup.free.any():
        each, capped = np.eye(setup.free.sum()), setup.is_lambda[setup.free]
        constraints = Constraints(
            np.vstack([-each, each[capped]]), np.append(np.zeros(len(each)), ceiling[setup.free][capped])
        )
    rows, moments = np.flatnonzero(model.design.used), setup.linear.moments
    start = np.maximum(setup.start, 0) if options.constrained else setup.start
    return Problem(
        setup.terms.path(),
        rows,
        moments,
        model.absorber,
        options.errors,
        start,
        setup.free,
        ceiling,
        setup.terms.scale,
        constraints,
    )


def _solve(problem: Problem, setup: Setup, options: Options) -> Steps:
    solved = problem.fit(options.steps)
    if (fallen := problem.beyond_ceiling(solved.params)).any():
        name = setup.names[fallen.argmax()]
        raise InvalidModelError(
            f"The estimate of {listing(np.array(setup.names)[fallen])} falls to zero or below, where the model "
            f"has no shares. Its instruments may be weak. Fit with `constrained=True`, or set it, as in "
            f"`fixed={{{name!r}: 0.9}}`."
        )
    return solved


def _refit(model: Model, setup: Setup, options: Options, counts: Ints) -> tuple[Floats, Mask]:
    linear = setup.linear
    drawn, solved, identified = regression.resampled(model.design, model.absorber, linear, options.errors, counts)
    problem = _problem(model, setup, options)
    problem = replace(
        problem, rows=problem.rows[drawn.rows], moments=drawn.moments, absorber=drawn.absorber, errors=drawn.errors
    )
    steps = _solve(problem, setup, options)
    if not (problem.settled and steps.settled):
        raise ConvergenceError("C2SLS did not settle on a resample.")
    own, params = np.ones(setup.free.sum(), bool), np.zeros(len(linear.names))
    params[np.append(solved, own)] = steps.params
    return setup.flipped(params), np.append(identified, own)
