"""Models whose inverse demand is linear in their parameters: ln(s_j / s_0) = x b + share terms @ theta + xi."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data import shares
from bundlereg.data.groups import Groups
from bundlereg.errors import InvalidModelError, Notes
from bundlereg.estimation.constrained import Constraints
from bundlereg.estimation.covariance import Errors
from bundlereg.estimation.iv import linear_gmm
from bundlereg.estimation.resample import LinearResampler
from bundlereg.models import regression
from bundlereg.models.assessment import Labels, assess, report_binding, report_least_squares
from bundlereg.models.base import Model
from bundlereg.models.options import Options
from bundlereg.models.regression import Regression
from bundlereg.results.source import Estimate, Resampler, Scene

#: A constrained fit keeps the weight on a product's own log share at least this far above zero.
SMALLEST_OWN_WEIGHT = 1e-3


class ClosedForm(Model):
    """Estimated by linear instrumental variables."""

    log_ratio: Floats

    @abstractmethod
    def _share_terms(self) -> Floats:
        """One column for each of the model's own parameters."""

    @abstractmethod
    def _constraints(self) -> Constraints:
        """The region of the own parameters in which demand agrees with utility maximisation."""

    def mean_utility(self, params: pd.Series) -> Floats:
        return self.log_ratio - self.share_terms @ params[list(self.own_names)].to_numpy()

    def dependent(self, delta: Floats) -> Floats:
        return self.log_ratio

    @cached_property
    def share_terms(self) -> Floats:
        return self._share_terms()

    def resampler(self, estimate: Estimate) -> Resampler:
        options = estimate.options
        problem = self._regression(options, Notes.quiet())
        refit = LinearResampler(
            problem.moments,
            Groups.of(self.table.markets.codes[self.design.used]),
            self.absorber,
            options.errors,
            options.steps,
            self._free_constraints(options),
            problem.essential,
        )
        return Labels(problem.names, problem.shown, options.fixed).resampler(refit.prepared())

    def unconstrained(self, estimate: Estimate) -> Estimate:
        """The same fit without the constraints, with an analytic covariance. Iterated GMM gives way to two steps."""
        options = estimate.options
        if not options.constrained and estimate.covariance is not None:
            return estimate
        markets = (Groups.of(self.table.markets.codes[self.design.used]),)
        errors = Errors("robust", markets) if options.cov_type == "bootstrap" else options.errors
        steps = 1 if options.steps == 1 or options.cov_type == "bootstrap" else 2
        return self._estimate(
            replace(options, constrained=False, cov_type=errors.kind, errors=errors, steps=steps), Notes.quiet()
        )

    def full_iv(self, estimate: Estimate) -> Any:
        from linearmodels.iv import IV2SLS

        options, design = estimate.options, self.design
        problem = self._regression(options, Notes.quiet())
        x = pd.DataFrame(problem.moments.x, columns=problem.names)
        offered = dict(zip([*design.names, *design.instrument_names], [*design.x.T, *design.z.T]))
        z = pd.DataFrame({name: offered[name][design.used] for name in problem.instruments})
        z = pd.DataFrame(self.absorber.remove(np.array(z, order="F")), columns=z.columns)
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

    def _prepare(self) -> None:
        audiences = self.table.audiences.groups
        outside = shares.outside_share(self.table, audiences.sum(self.share))
        self.log_ratio = np.log(self.share) - np.log(outside)[audiences.codes]

    def _estimate(self, options: Options, notes: Notes) -> Estimate:
        problem, constraints = self._regression(options, notes), self._free_constraints(options)
        report_least_squares(self.design, [name for name in self.own_names if name in problem.names], notes)
        moments = problem.moments
        solved = linear_gmm(moments, options.errors, options.steps, constraints, problem.two_stage())
        if constraints is not None and (binding := constraints.binding(solved.params)).any():
            self._report_binding(binding, notes)
        return assess(
            moments,
            moments.residuals(solved.params),
            solved,
            Labels(problem.names, problem.shown, options.fixed),
            problem.endogenous,
            problem.instruments,
            self.absorber,
            options,
            "2SLS" if problem.endogenous.any() else "least squares",
            notes,
        )

    def _guess(self, scene: Scene) -> Floats:
        """Where to start solving for a scene's ln(s / s_0)."""
        return np.where(scene.origin >= 0, self.log_ratio[scene.origin], self.log_ratio.mean())

    def _regression(self, options: Options, notes: Notes) -> Regression:
        return regression.prepare(
            self.design, self.absorber, self.log_ratio, self.share_terms, self.own_names, options.fixed, notes
        )

    def _free_constraints(self, options: Options) -> Constraints | None:
        if not options.constrained or not self.own_names:
            return None
        values = np.array([options.fixed.get(name, np.nan) for name in self.own_names])
        constraints = self._constraints().given(~np.isnan(values), values)
        if (constraints.bound[~constraints.matrix.any(axis=1)] < 0).any():
            raise InvalidModelError("`fixed` breaks the constraints. Change it, or pass `constrained=False`.")
        return constraints if constraints.matrix.shape[1] else None

    def _report_binding(self, binding: Mask, notes: Notes) -> None:
        constraints = self._constraints()
        rows = zip(constraints.matrix[binding], constraints.bound[binding])
        report_binding([inequality(row, bound, self.own_names) for row, bound in rows], notes)


def inequality(row: Floats, bound: float, names: tuple[str, ...]) -> str:
    """`row @ theta <= bound` in words, such as `mu[a] + mu[b] <= 0.999` or `rho[b] >= rho[a]`."""

    def side(weights: Floats) -> str:
        return " + ".join(name if w == 1 else f"{w:g} {name}" for w, name in zip(weights, names) if w > 0)

    return f"{side(row)} <= {bound:g}" if bound else f"{side(-row)} >= {side(row) or 0}"
