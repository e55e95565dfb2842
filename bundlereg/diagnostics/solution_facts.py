"""What the checks of a solution read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.diagnostics import reliability
from bundlereg.diagnostics.many_instruments import LIMLTrial
from bundlereg.diagnostics.sparse.measures import SparseFit
from bundlereg.economy.economy import Economy
from bundlereg.economy.key_figures import GLANCE, Judged
from bundlereg.errors import BundleRegError
from bundlereg.estimators.estimate import Estimate, Evidence
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.options import Options
from bundlereg.families.checks import Fitted
from bundlereg.families.interface import Family
from bundlereg.inference.confidence import ALPHA
from bundlereg.inference.weak import WeakSets
from bundlereg.notes import Notes


@dataclass(frozen=True)
class SolutionFacts(Fitted):
    """An estimate and its estimator. `family` is built on the shares that results use."""

    family: Family
    estimator: Estimator
    estimate: Estimate
    #: What has been said so far, so that a check need not say it again.
    notes: Notes

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate, notes: Notes | None = None) -> "SolutionFacts":
        return cls(
            sample=estimator.sample,
            params=estimate.params,
            fixed=estimate.fixed,
            instruments=estimate.identification.instruments,
            clusters=estimate.options.errors.clusters,
            is_estimated=estimator.has_regression,
            family=estimate.family_at_shares(estimator.family),
            estimator=estimator,
            estimate=estimate,
            notes=Notes() if notes is None else notes,
        )

    @property
    def options(self) -> Options:
        return self.estimate.options

    @property
    def evidence(self) -> Evidence:
        return self.estimate.evidence

    @property
    def is_liml(self) -> bool:
        return "kappa" in self.estimate.details

    def weakness(self) -> str | None:
        """In words, the terms whose instruments are weak, for a fit that has a first stage."""
        assert self.evidence.first_stage is not None
        return self.liml.weakness() if self.is_liml else reliability.weakness(self.evidence.first_stage)

    @cached_property
    def has_weak_set(self) -> bool:
        """Whether the set that holds under weak instruments can be advised: the fit has one, and it is not empty."""
        stage = self.evidence.first_stage
        if stage is None or stage.residuals is None:  # the bounds and joint fits
            return False
        test = self.estimate.identification.overidentification
        # The set's statistic is about J at its least. If J is below even that statistic's mean, the set is not empty.
        if test is None or test.statistic < test.df + len(stage.strength):
            return True
        try:
            return not WeakSets.of(self.estimator, self.estimate).is_empty(ALPHA)
        except (BundleRegError, np.linalg.LinAlgError):
            return False

    @cached_property
    def sparse(self) -> SparseFit:
        return SparseFit(self.estimator, self.estimate)

    @cached_property
    def economy(self) -> Economy:
        """The markets at the estimate, under Bertrand competition."""
        return Economy(self.sample, self.family, self.params, self.estimate.recovered.delta)

    @cached_property
    def glance(self) -> Judged:
        return Judged.within(self.economy, GLANCE)

    @cached_property
    def liml(self) -> LIMLTrial:
        return LIMLTrial.of(self.estimator, self.estimate)
