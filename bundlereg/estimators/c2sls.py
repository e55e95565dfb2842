"""The C2SLS estimator of Iaria and Wang (2022), for a family whose share terms depend on their own coefficients.

The iteration is in `numerics/nonlinear/c2sls.py`. This file sets it up and turns its outcome into an estimate.
The iteration works on the regression's *coefficients*, such as 1 - lambda. Users see *reported* parameters, such as
lambda. Both kinds of vector hold beta first, and then the family's free parameters.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, InvalidModelError
from bundlereg.estimators import regression, two_stage
from bundlereg.estimators.assessment import assess
from bundlereg.estimators.estimate import Estimate, Evidence
from bundlereg.estimators.interface import Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.implicit import ImplicitFamily, ImplicitTerms
from bundlereg.families.interface import ShareTerms
from bundlereg.numerics.linear.constrained import Constraints, require_allowed
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.numerics.nonlinear.c2sls import C2SLSProblem
from bundlereg.numerics.sampling.resample import resample

#: A coefficient so far below zero, in units of its scale, prompts a search for a second fixed point. In PONL that is a
#: lambda above 1.25. A smaller miss is taken for sampling error.
FAR_FROM_VALID = 0.25
#: A coefficient this close to a constraint is said to lie on it. It is the slack below which a constraint binds.
ON_CONSTRAINT = 1e-8


@dataclass(frozen=True)
class C2SLSSetup:
    """`linear` has the formula's regressors only. `start` and `free` have one entry for each column of the `terms`."""

    terms: ImplicitTerms
    linear: Regression
    start: Floats
    free: Mask

    @property
    def beta_count(self) -> int:
        return self.linear.moments.x.shape[1]

    @property
    def signs(self) -> Floats:
        """The derivative of each reported parameter in its coefficient."""
        return np.append(np.ones(self.beta_count), self.terms.sign[self.free])

    @property
    def neutral(self) -> Floats:
        """The reported parameters where all coefficients are zero."""
        return np.append(np.zeros(self.beta_count), self.terms.neutral[self.free])

    def reported(self, coefficients: Floats) -> Floats:
        return self.neutral + self.signs * coefficients

    def coefficients(self, reported: Floats) -> Floats:
        return self.signs * (reported - self.neutral)

    def last_round(self, problem: C2SLSProblem, coefficients: Floats) -> Regression:
        """The 2SLS regression with the terms at `coefficients` as data, written in the reported parameters.

        For a term w, y = (1 - lambda) w + ... becomes y - w = lambda (-w) + ...
        """
        moments = problem.with_terms_as_data(coefficients)
        x = moments.x * self.signs
        y = moments.y + x @ self.neutral
        return replace(self.linear, moments=replace(moments, x=x, y=y))


class C2SLS(Estimator):
    """The fixed point of 2SLS on the terms computed at its own coefficients."""

    family: ImplicitFamily
    iterates = True

    def regression(self, options: Options) -> Regression:
        """The regression with the terms computed at zero, which serves to check that each parameter has instruments."""
        terms = self.family.implicit_terms
        names = self.family.names
        terms.require_estimable(self._reported_start(options), self._free(options), self.sample.design.used)
        # A fixed term is left out here, because each round subtracts it at its current value.
        fixed = options.fixed | {name: 0.0 for name in names if name in options.fixed}
        terms_at_zero = terms.path()(np.zeros(len(names))).dense()
        return regression.prepare(self.sample, ShareTerms(names, terms.left, terms_at_zero), fixed)

    def estimate(self, options: Options, linear: Regression) -> Estimate:
        setup = self._setup(options, linear)
        problem = self._problem(setup, options)
        solved = _solve(problem, setup, options)
        remarks = []
        if not options.start and _is_far_from_valid(setup, solved.params):
            second_search = self._valid_fixed_point(setup, options)
            if second_search is not None:
                problem, solved = second_search
                remarks.append(
                    "The first search ended where demand is not valid. These estimates are from a second, valid root."
                )
        ran_away = problem.ran_away(solved.params)
        if ran_away.any():
            return self._holding_runaways(options, setup, solved, ran_away)
        return self._assessed(options, setup, problem, solved, remarks)

    def reassess(self, estimate: Estimate, options: Options) -> Estimate:
        assert estimate.solved is not None
        options = _options_at(replace(estimate, options=options))
        setup = self._setup(options, self.regression(options))
        return self._assessed(options, setup, self._problem(setup, options), estimate.solved, [])

    def full_iv(self, estimate: Estimate) -> Any:
        options = _options_at(estimate)
        setup = self._setup(options, self.regression(options))
        coefficients = setup.coefficients(estimate.params[list(setup.linear.names)].to_numpy())
        last_round = setup.last_round(self._problem(setup, options), coefficients)
        return two_stage.fit(self.sample, last_round, options.errors)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        options = _options_at(estimate)
        setup = self._setup(options, self.regression(options))
        labels = Labels(setup.linear.names, setup.linear.shown, options.fixed)
        return labels.resampler(partial(self._refit, setup, options, clusters))

    def linearisation(self, estimate: Estimate) -> Linearisation:
        options = _options_at(estimate)
        setup = self._setup(options, self.regression(options))
        problem = self._problem(setup, estimate.options)
        names = setup.linear.names

        def linearised(reported: Floats) -> Moments:
            coefficients = setup.coefficients(reported)
            if problem.beyond_ceiling(coefficients).any():
                raise ConvergenceError("The terms do not exist at these parameters.")
            moments = problem.linearised(coefficients)
            x = moments.x * setup.signs
            return replace(moments, x=x, y=moments.residuals(coefficients) + x @ reported)

        return Linearisation(names, estimate.params[list(names)].to_numpy(), setup.linear.endogenous, linearised)

    def dependent(self, delta: Floats) -> Floats:
        return self.family.implicit_terms.left

    def _assessed(
        self, options: Options, setup: C2SLSSetup, problem: C2SLSProblem, solved: Steps, remarks: list[str]
    ) -> Estimate:
        """The estimate in the reported parameters, with its covariance and tests."""
        linear = setup.linear
        coefficients = solved.params
        constraints = problem.constraints
        binds = constraints is not None and constraints.binding(coefficients).any()
        unsettled = (
            f"C2SLS did not settle in {problem.rounds} rounds, so these are not its estimates. Try `start=`, fewer "
            "lambdas, or stronger instruments."
        )
        evidence = Evidence(
            stopped_short=() if problem.settled else (unsettled,),
            binding=tuple(_binding_in_words(setup, coefficients)) if binds else (),
            remarks=tuple(remarks),
        )

        reported = setup.reported(coefficients)
        iv = None
        if options.steps == 1 and problem.settled and not binds:
            # The last round is then a plain 2SLS, which linearmodels can run and report.
            last_round = setup.last_round(problem, coefficients)
            if two_stage.goes_to_linearmodels(self.sample, last_round):
                iv = two_stage.fit(self.sample, last_round, options.errors)
                reported = iv.params[list(linear.names)].to_numpy()

        moments = problem.linearised(coefficients)
        influence = None
        if len(reported):
            influence = problem.influence(coefficients, solved.root) * setup.signs[:, None]
        estimate = assess(
            moments=replace(moments, x=moments.x * setup.signs),
            residuals=problem.residuals(coefficients),
            solved=replace(solved, params=reported),
            labels=Labels(linear.names, linear.shown, options.fixed),
            endogenous=linear.endogenous,
            instruments=linear.instruments,
            sample=self.sample,
            options=options,
            method="C2SLS",
            evidence=evidence,
            bread=influence,
            along=None if constraints is None else constraints.along(coefficients),
        )
        return replace(estimate, details={"rounds": problem.rounds}, iv=iv, solved=solved)

    def _holding_runaways(self, options: Options, setup: C2SLSSetup, solved: Steps, ran_away: Mask) -> Estimate:
        """The estimate of the other parameters, with those that ran away held where the search stopped."""
        stopped_at = dict(zip(setup.linear.names, setup.reported(solved.params)))
        held = {name: stopped_at[name] for name, has_run in zip(self.family.names, ran_away) if has_run}
        rest = self.again(replace(options, fixed=options.fixed | held))
        reasons = (setup.terms.explain_runaway(ran_away), *rest.evidence.stopped_short)
        evidence = replace(rest.evidence, stopped_short=reasons)
        runaways = (*held, *rest.ran_away)
        return replace(rest, converged=False, options=options, ran_away=runaways, evidence=evidence, iv=None)

    def _valid_fixed_point(self, setup: C2SLSSetup, options: Options) -> tuple[C2SLSProblem, Steps] | None:
        """A fixed point in the valid region, if a search from the middle of that region finds one."""
        ceiling = setup.terms.ceiling
        middle = np.where(setup.free & np.isfinite(ceiling), ceiling / 2, setup.start)
        problem = self._problem(replace(setup, start=middle), options)
        try:
            solved = _solve(problem, setup, options)
        except (ConvergenceError, InvalidModelError):
            return None
        is_valid = (solved.params[setup.beta_count :] >= 0).all()
        return (problem, solved) if problem.settled and is_valid else None

    def _reported_start(self, options: Options) -> Floats:
        """The family's parameters at the start: as given, or else as in logit."""
        given = options.start | options.fixed
        neutral = self.family.implicit_terms.neutral
        return np.array([given.get(name, default) for name, default in zip(self.family.names, neutral)])

    def _free(self, options: Options) -> Mask:
        """Which of the family's parameters are estimated."""
        return np.array([name not in options.fixed for name in self.family.names])

    def _setup(self, options: Options, linear: Regression) -> C2SLSSetup:
        terms = self.family.implicit_terms
        free = self._free(options)
        start = terms.sign * (self._reported_start(options) - terms.neutral)
        if options.constrained:
            require_allowed(start[~free])
        beta_count = len(linear.names) - free.sum()
        without_terms = replace(linear.moments, x=linear.moments.x[:, :beta_count])
        return C2SLSSetup(terms=terms, linear=replace(linear, moments=without_terms), start=start, free=free)

    def _problem(self, setup: C2SLSSetup, options: Options) -> C2SLSProblem:
        terms = setup.terms
        constraints = None
        if options.constrained and setup.free.any():
            constraints = _from_zero_to(terms.ceiling[setup.free])
        return C2SLSProblem(
            terms=terms.path(),
            rows=np.flatnonzero(self.sample.design.used),
            moments=setup.linear.moments,
            absorber=self.sample.absorber,
            errors=options.weighting,
            start=np.maximum(setup.start, 0) if options.constrained else setup.start,
            free=setup.free,
            ceiling=terms.ceiling,
            runaway_limit=terms.runaway_limit,
            scale=terms.scale,
            constraints=constraints,
        )

    def _refit(self, setup: C2SLSSetup, options: Options, clusters: Groups, counts: Ints) -> tuple[Floats, Mask]:
        """The reported parameters on a resample with `counts` copies of each cluster, and which it identifies."""
        linear = setup.linear
        essential = linear.essential[: setup.beta_count]
        drawn = resample(linear.moments, clusters, counts, self.sample.absorber, options.weighting, essential)
        original = self._problem(setup, options)
        problem = replace(
            original,
            rows=original.rows[drawn.rows],
            moments=drawn.moments,
            absorber=drawn.absorber,
            errors=drawn.errors,
        )
        solved = _solve(problem, setup, options)
        if not (problem.settled and solved.settled):
            raise ConvergenceError("C2SLS did not settle on a resample.")
        all_terms = np.ones(setup.free.sum(), bool)
        coefficients = np.zeros(len(linear.names))
        coefficients[np.append(drawn.solved, all_terms)] = solved.params
        return setup.reported(coefficients), np.append(drawn.identified, all_terms)


def _options_at(estimate: Estimate) -> Options:
    """The options of a search that starts from the estimate, and holds what ran away where it stopped."""
    held = {name: estimate.params[name] for name in estimate.ran_away}
    return replace(estimate.options, start=dict(estimate.params), fixed=estimate.options.fixed | held)


def _solve(problem: C2SLSProblem, setup: C2SLSSetup, options: Options) -> Steps:
    solved = problem.fit(options.steps)
    beyond = problem.beyond_ceiling(solved.params)
    if beyond.any():
        raise InvalidModelError(setup.terms.explain_beyond_ceiling(beyond))
    return solved


def _is_far_from_valid(setup: C2SLSSetup, coefficients: Floats) -> bool:
    lowest = -FAR_FROM_VALID * setup.terms.scale[setup.free]
    return bool((coefficients[setup.beta_count :] < lowest).any())


def _from_zero_to(ceiling: Floats) -> Constraints:
    """The constraints -c <= 0, and c <= ceiling where that is finite."""
    identity = np.eye(len(ceiling))
    has_ceiling = np.isfinite(ceiling)
    matrix = np.vstack([-identity, identity[has_ceiling]])
    bound = np.append(np.zeros(len(ceiling)), ceiling[has_ceiling])
    return Constraints(matrix, bound)


def _binding_in_words(setup: C2SLSSetup, coefficients: Floats) -> list[str]:
    """The constraints on which the estimate lies, in the reported parameters, such as `lambda <= 1`."""
    reported = setup.reported(coefficients)
    texts = []
    for k, ceiling in enumerate(setup.terms.ceiling[setup.free], start=setup.beta_count):
        rises_with_coefficient = setup.signs[k] > 0
        if abs(coefficients[k]) <= ON_CONSTRAINT:
            relation = ">=" if rises_with_coefficient else "<="
        elif abs(coefficients[k] - ceiling) <= ON_CONSTRAINT:
            relation = "<=" if rises_with_coefficient else ">="
        else:
            continue
        texts.append(f"{setup.linear.names[k]} {relation} {round(reported[k], 6):g}")
    return texts
