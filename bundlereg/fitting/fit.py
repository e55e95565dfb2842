"""An estimator run on its sample, and reviewed by its family."""

from dataclasses import dataclass, replace
from typing import Any

from bundlereg.diagnostics import slips
from bundlereg.errors import DataError, IdentificationWarning
from bundlereg.estimators import completion, reliability
from bundlereg.estimators.interface import Estimate, Estimator
from bundlereg.estimators.options import Options
from bundlereg.families.drawn import Drawn
from bundlereg.families.interface import Family
from bundlereg.inference import draws
from bundlereg.inference.draws import Draw
from bundlereg.notes import Notes
from bundlereg.sample import Sample


@dataclass(frozen=True)
class Fit:
    """Where a sample, a family and an estimator meet. `family` is laid over the shares that results use.

    A `drawn` fit has the `source` estimate from which it was drawn.
    """

    estimator: Estimator
    estimate: Estimate
    family: Family
    drawn: Drawn | None = None
    source: Estimate | None = None

    @classmethod
    def run(cls, estimator: Estimator, options: Options) -> "Fit":
        if options.reweight_at_start and not estimator.searches:
            raise DataError("This estimator has no starting values to reweight at. Use `steps=2` instead.")
        notes = Notes(estimator.sample.observed.notes)
        slips.review(estimator.sample, estimator.family, notes)
        estimator, estimate = completion.estimate(estimator, options, notes)
        family = estimate.laid(estimator.family)
        family.review(estimate.params, estimate.notes)
        family.review_price(
            estimate.params,
            lambda: family.observed_demand(estimate.params, estimate.mean_utility(family)),
            estimate.notes,
        )
        if options.cov_type == "bootstrap" or (options.cluster and options.cov_type):
            reliability.review_count(estimator.clusters(options).ways, options, estimate.notes)
        if options.cov_type == "bootstrap":
            estimate = draws.with_covariance(estimator, estimate)
            estimator.review_draws(estimate)
        return cls(estimator, estimate, family)

    @property
    def sample(self) -> Sample:
        return self.estimator.sample

    @property
    def valid_draws(self) -> str:
        """Normal draws are rough near a limit on the parameters, but resampling needs enough clusters."""
        estimate = self.estimate
        limited = (estimate.options.constrained and self.family.names) or (
            estimate.squared and estimate.draws is not None
        )
        enough = reliability.can_resample(self.estimator.clusters(estimate.options).ways) or estimate.covariance is None
        return "resample" if limited and enough else "parametric"

    def draws(self, kind: str, notes: Notes) -> Draw:
        """Draws from resampled clusters, or with `"parametric"` from the normal approximation."""
        if kind != "parametric":
            if self.estimate.options.cov_type != "bootstrap":
                options = replace(self.estimate.options, cov_type="bootstrap")
                reliability.review_count(self.estimator.clusters(options).ways, options, notes)
            return draws.with_shares(draws.resampled(self.estimator, self.estimate), self.estimate)
        if self.valid_draws != "parametric":
            notes.warn(
                "Parametric draws are rough near the limits on this fit's parameters, so their intervals may not hold. "
                "Resample instead.",
                IdentificationWarning,
            )
        return draws.with_shares(draws.parametric(self.estimator, self.estimate), self.estimate)

    def at(self, drawn: Drawn) -> "Fit":
        """The same fit at a draw, without what was computed at the estimate."""
        blank: dict[str, Any] = dict.fromkeys(["covariance", "draws", "delta", "effects", "ranges", "iv"])
        estimate = replace(self.estimate, params=drawn.params, **blank)
        return replace(self, estimate=estimate, drawn=drawn, source=self.estimate)
