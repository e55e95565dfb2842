"""Linear instrumental variables, for a family whose inverse demand is linear in its parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.estimators import optimal, two_stage
from bundlereg.estimators.assessment import assess
from bundlereg.estimators.estimate import Estimate, Evidence
from bundlereg.estimators.interface import Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression, prepare
from bundlereg.formula.instruments import Named
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.iv import linear_gmm
from bundlereg.numerics.sampling.resample import LinearResampler


class Linear(Estimator):
    """ln(s_j / s_0) = x b + share terms @ theta + xi, by 2SLS or GMM."""

    def regression(self, options: Options) -> Regression:
        return prepare(self.sample, self.family.share_terms, options.fixed)

    def estimate(self, options: Options, linear: Regression) -> Estimate:
        moments = linear.moments
        constraints = self._free_constraints(options)
        solved = linear_gmm(moments, options.errors, options.steps, constraints)
        binding = [] if constraints is None else self.family.in_words(constraints.binding(solved.params))
        iv = None
        if options.steps == 1 and not binding and two_stage.goes_to_linearmodels(self.sample, linear):
            iv = two_stage.fit(self.sample, linear, options.errors)
            solved = replace(solved, params=iv.params[list(linear.names)].to_numpy())
        estimate = assess(
            moments,
            moments.residuals(solved.params),
            solved,
            Labels(linear.names, linear.shown, options.fixed),
            linear.endogenous,
            linear.instruments,
            self.sample,
            options,
            "2SLS" if linear.endogenous.any() else "least squares",
            Evidence(binding=tuple(binding)),
            along=None if constraints is None else constraints.along(solved.params),
        )
        return estimate if iv is None else _with_covariance_of(iv, estimate)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        options = estimate.options
        problem = self.regression(options)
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
        problem = self.regression(estimate.options)
        centre = estimate.params[list(problem.names)].to_numpy()
        return Linearisation(problem.names, centre, problem.endogenous, lambda _: problem.moments, exact=True)

    def optimal_instruments(self, estimate: Estimate) -> dict[str, Named]:
        return optimal.for_demand(self, estimate)

    def dependent(self, delta: Floats) -> Floats:
        return self.family.share_terms.left

    def full_iv(self, estimate: Estimate) -> Any:
        options = estimate.options
        return two_stage.fit(self.sample, self.regression(options), options.errors)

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
