"""An estimator run on its sample, and reviewed by its family."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import Notes
from bundlereg.estimators import completion, draws, slips
from bundlereg.estimators.draws import Draw
from bundlereg.estimators.interface import Estimate, Estimator
from bundlereg.estimators.options import Options
from bundlereg.families.interface import Family
from bundlereg.families.scene import Scene
from bundlereg.sample import Sample


@dataclass(frozen=True)
class Fit:
    """Where a sample, a family and an estimator meet. `family` is laid over the shares that results use."""

    estimator: Estimator
    estimate: Estimate
    family: Family

    @classmethod
    def run(cls, estimator: Estimator, options: Options) -> "Fit":
        notes = Notes(estimator.sample.observed.notes)
        slips.review(estimator.sample, estimator.family, notes)
        estimator, estimate = completion.estimate(estimator, options, notes)
        family = estimator.family if estimate.shares is None else estimator.family.over(estimate.shares)
        family.review(estimate.params, estimate.notes)
        family.review_price(estimate.params, partial(_system, family, estimate), estimate.notes)
        if options.cov_type == "bootstrap":
            estimate = draws.with_covariance(estimator, estimate)
        return cls(estimator, estimate, family)

    @property
    def sample(self) -> Sample:
        return self.estimator.sample

    def draws(self, kind: str) -> Draw:
        """Parameters from resampled markets, or with `"parametric"` from their normal approximation."""
        return (
            draws.parametric(self.estimate) if kind == "parametric" else draws.resampled(self.estimator, self.estimate)
        )

    def at(self, params: pd.Series) -> "Fit":
        """The same fit at drawn parameters, without what was computed at the estimate."""
        blank: dict[str, Any] = dict.fromkeys(["covariance", "draws", "delta", "effects", "ranges"])
        return replace(self, estimate=replace(self.estimate, params=params, **blank))


def _system(family: Family, estimate: Estimate) -> DemandSystem:
    params = estimate.params
    delta = family.mean_utility(params) if estimate.delta is None else estimate.delta
    return family.demand(params, Scene.observed(family.observed.regressors, params, delta))
