"""Linear instrumental variables, for a family whose inverse demand is linear in its parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.errors import IdentificationWarning
from bundlereg.estimators import optimal, regression, two_stage
from bundlereg.estimators.assessment import assess, report_least_squares
from bundlereg.estimators.interface import Estimate, Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.formula.instruments import Named
from bundlereg.notes import Notes
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.iv import linear_gmm
from bundlereg.numerics.sampling.resample import LinearResampler


class Linear(Estimator):
    """ln(s_j / s_0) = x b + share terms @ theta + xi, by 2SLS or GMM."""

    def estimate(self, options: Options, notes: Notes) -> Estimate:
        problem, constraints = self.regression(options, notes), self._free_constraints(options)
        report_least_squares(self.sample.design, [name for name in self.family.names if name in problem.names], notes)
        moments = problem.moments
        solved = linear_gmm(moments, options.errors, options.steps, constraints)
        binding = np.zeros(0, bool) if constraints is None else constraints.binding(solved.params)
        if binding.any():
            notes.warn(self.family.explain_binding(binding), IdentificationWarning)
        iv = None
        if options.steps == 1 and not binding.any() and two_stage.goes_to_linearmodels(self.sample, problem):
            iv = two_stage.fit(self.sample, problem, options.errors)
            solved = replace(solved, params=iv.params[list(problem.names)].to_numpy())
        estimate = assess(
            moments,
            moments.residuals(solved.params),
            solved,
            Labels(problem.names, problem.shown, options.fixed),
            problem.endogenous,
            problem.instruments,
            self.sample,
            options,
            "2SLS" if problem.endogenous.any() else "least squares",
            notes,
        )
        return estimate if iv is None else _with_covariance_of(iv, estimate)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        options = estimate.options
        problem = self.regression(options, Notes.quiet())
        refit = LinearResampler(
            problem.moments,
            clusters,
            self.sample.absorber,
            options.errors,
            options.steps,
            self._free_constraints(options),
            problem.essential,
        )
        return Labels(problem.names, problem.shown, options.fixed).resampler(refit.prepared())

    def linearisation(self, estimate: Estimate) -> Linearisation:
        problem = self.regression(estimate.options, Notes.quiet())
        centre = estimate.params[list(problem.names)].to_numpy()
        return Linearisation(problem.names, centre, problem.endogenous, lambda _: problem.moments, exact=True)

    def optimal_instruments(self, estimate: Estimate) -> dict[str, Named]:
        return optimal.for_demand(self, estimate)

    def dependent(self, delta: Floats) -> Floats:
        return self.family.share_terms.left

    def full_iv(self, estimate: Estimate) -> Any:
        options = estimate.options
        return two_stage.fit(self.sample, self.regression(options, Notes.quiet()), options.errors)

    def regression(self, options: Options, notes: Notes) -> Regression:
        return regression.prepare(self.sample, self.family.share_terms, options.fixed, notes)

    def _free_constraints(self, options: Options) -> Constraints | None:
        if not options.constrained or not self.family.names:
            return None
        values = np.array([options.fixed.get(name, np.nan) for name in self.family.names])
        constraints = self.family.constraints().given(~np.isnan(values), values)
        return constraints if constraints.matrix.shape[1] else None


def _with_covariance_of(iv: Any, estimate: Estimate) -> Estimate:
    if estimate.covariance is None:
        return replace(estimate, iv=iv)
    names = estimate.params.index
    return replace(estimate, iv=iv, covariance=iv.cov.reindex(index=names, columns=names, fill_value=0.0).to_numpy())
