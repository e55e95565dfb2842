"""The estimator of every family whose inverse demand is linear in its parameters, as in Berry (1994):

    ln(s_j / s_0) = x_j beta + share terms_j @ theta + xi_j,    E[z_j xi_j] = 0.

The share terms are the family's: none in the logit, and the log of the within share in the nested logit.

1. `regression.prepare` absorbs the effects and drops collinear columns.
2. `numerics.linear.iv.linear_gmm` solves by 2SLS, and then by further steps of GMM if those are asked for.
   LIML and Fuller's estimator take its place on request (`liml.py`).
3. `assessment.assess` adds the covariance, the first stage and the test of overidentifying restrictions.

Where linearmodels can fit the same model, its estimate and covariance are the ones reported (`two_stage.py`).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.estimators import liml, optimal, two_stage
from bundlereg.estimators.assessment import assess
from bundlereg.estimators.estimate import Estimate, Evidence
from bundlereg.estimators.interface import Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression, prepare
from bundlereg.formula.instruments import Named
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.iv import Steps, linear_gmm
from bundlereg.numerics.linear.k_class import net_of_xi
from bundlereg.numerics.sampling.resample import LinearResampler


class Linear(Estimator):
    """2SLS, linear GMM or LIML, under the family's constraints if those are asked for."""

    is_linear = True

    def regression(self, options: Options) -> Regression:
        return prepare(self.sample, self.family.share_terms, options.fixed)

    def estimate(self, options: Options, linear: Regression) -> Estimate:
        moments = linear.moments
        constraints = self._free_constraints(options)
        k_class = liml.solve(self.sample, linear, options, constraints)
        if k_class is None:
            solved = linear_gmm(moments, options.weighting, options.steps, constraints)
        else:
            solved = Steps(params=k_class.params, root=np.eye(moments.basis.shape[1]), count=1, settled=True)
        binding = [] if constraints is None else self.family.in_words(constraints.binding(solved.params))
        iv = None
        if options.steps == 1 and not binding and two_stage.goes_to_linearmodels(self.sample, linear):
            iv = two_stage.fit(self.sample, linear, options.errors, None if k_class is None else k_class.kappa)
            solved = replace(solved, params=iv.params[list(linear.names)].to_numpy())
        residuals = moments.residuals(solved.params)
        estimate = assess(
            moments=moments,
            residuals=residuals,
            solved=solved,
            labels=_labels(linear, options),
            endogenous=linear.endogenous,
            instruments=linear.instruments,
            sample=self.sample,
            options=options,
            method=liml.NAMES[options.k_class] if linear.endogenous.any() else "least squares",
            evidence=Evidence(binding=tuple(binding)),
            bread=None if k_class is None else k_class.bread,
            along=None if constraints is None else constraints.along(solved.params),
            tested=None if k_class is None else net_of_xi(moments, residuals),
        )
        if k_class is not None:
            estimate = liml.completed(estimate, k_class, residuals, _labels(linear, options))
        return estimate if iv is None else _with_covariance_of(iv, estimate)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        options = estimate.options
        linear = self.regression(options)
        refit = LinearResampler(
            moments=linear.moments,
            clusters=clusters,
            absorber=self.sample.absorber,
            errors=options.weighting,
            steps=options.steps,
            constraints=self._free_constraints(options),
            essential=linear.essential,
            fuller_term=liml.fuller_term(self.sample, linear, options),
        )
        return _labels(linear, options).resampler(refit.prepared())

    def linearisation(self, estimate: Estimate) -> Linearisation:
        linear = self.regression(estimate.options)
        return Linearisation(
            names=linear.names,
            centre=estimate.params[list(linear.names)].to_numpy(),
            endogenous=linear.endogenous,
            moments_at=lambda _: linear.moments,
            exact=True,
        )

    def optimal_instruments(self, estimate: Estimate) -> dict[str, Named]:
        return optimal.for_demand(self, estimate)

    def dependent(self, delta: Floats) -> Floats:
        return self.family.share_terms.left

    def full_iv(self, estimate: Estimate) -> Any:
        options = estimate.options
        return two_stage.fit(self.sample, self.regression(options), options.errors, estimate.details.get("kappa"))

    def _free_constraints(self, options: Options) -> Constraints | None:
        return self.family.free_constraints(options.fixed) if options.constrained else None


def _labels(linear: Regression, options: Options) -> Labels:
    return Labels(free=linear.names, shown=linear.shown, fixed=options.fixed)


def _with_covariance_of(iv: Any, estimate: Estimate) -> Estimate:
    """The estimate with linearmodels' result, and with its covariance if an analytic one was asked for."""
    if estimate.covariance is None:
        return replace(estimate, iv=iv)
    names = estimate.params.index
    covariance = iv.cov.reindex(index=names, columns=names, fill_value=0.0)  # zero for fixed parameters
    return replace(estimate, iv=iv, covariance=covariance.to_numpy())
