"""Linear instrumental variables, for a family whose inverse demand is linear in its parameters."""

from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.errors import DataError, IdentificationWarning, Notes
from bundlereg.estimators import optimal, regression
from bundlereg.estimators.assessment import assess, report_least_squares
from bundlereg.estimators.interface import Estimate, Estimator, Linearisation, Resampler
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.formula.instruments import Named
from bundlereg.numerics.constrained import Constraints
from bundlereg.numerics.iv import linear_gmm
from bundlereg.numerics.resample import LinearResampler


class Linear(Estimator):
    """ln(s_j / s_0) = x b + share terms @ theta + xi, by 2SLS or GMM."""

    def estimate(self, options: Options, notes: Notes) -> Estimate:
        problem, constraints = self._regression(options, notes), self._free_constraints(options)
        report_least_squares(self.sample.design, [name for name in self.family.names if name in problem.names], notes)
        moments = problem.moments
        solved = linear_gmm(moments, options.errors, options.steps, constraints, problem.two_stage())
        if constraints is not None and (binding := constraints.binding(solved.params)).any():
            notes.warn(self.family.explain_binding(binding), IdentificationWarning)
        return assess(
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

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        options = estimate.options
        problem = self._regression(options, Notes.quiet())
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
        problem = self._regression(estimate.options, Notes.quiet())
        centre = estimate.params[list(problem.names)].to_numpy()
        return Linearisation(problem.names, centre, problem.endogenous, lambda _: problem.moments, exact=True)

    def optimal_instruments(self, estimate: Estimate) -> dict[str, Named]:
        return optimal.for_demand(self, estimate)

    def dependent(self, delta: Floats) -> Floats:
        return self.family.share_terms.left

    def full_iv(self, estimate: Estimate) -> Any:
        from linearmodels.iv import IV2SLS

        options, design, absorber = estimate.options, self.sample.design, self.sample.absorber
        problem = self._regression(options, Notes.quiet())
        if not problem.names:
            raise DataError("Every parameter is fixed, so there is no regression for `iv` to show. Free at least one.")
        x = pd.DataFrame(problem.moments.x, columns=problem.names)
        z = pd.DataFrame(
            absorber.scale(absorber.remove(design.columns(problem.instruments))), columns=problem.instruments
        )
        blocks = [
            x.loc[:, ~problem.endogenous],
            x.loc[:, problem.endogenous],
            z if problem.endogenous.any() else z.iloc[:, :0],
        ]
        model = IV2SLS(pd.Series(problem.moments.y, name="ln(s/s0)"), *(b if b.shape[1] else None for b in blocks))
        if options.errors.clusters:
            clusters = np.column_stack([groups.codes for groups in options.errors.clusters])
            return model.fit(cov_type="clustered", clusters=clusters, debiased=True)
        kind = options.errors.kind
        return model.fit(cov_type="unadjusted" if kind == "nonrobust" else "robust", debiased=kind != "robust")

    def _regression(self, options: Options, notes: Notes) -> Regression:
        return regression.prepare(self.sample, self.family.share_terms, options.fixed, notes)

    def _free_constraints(self, options: Options) -> Constraints | None:
        if not options.constrained or not self.family.names:
            return None
        values = np.array([options.fixed.get(name, np.nan) for name in self.family.names])
        constraints = self.family.constraints().given(~np.isnan(values), values)
        return constraints if constraints.matrix.shape[1] else None
