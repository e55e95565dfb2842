"""An estimator run on its sample, through the checks of the design, of the solution and of any draws."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import pandas as pd

from bundlereg.data import spellings
from bundlereg.diagnostics import smaller_model
from bundlereg.diagnostics.design import DESIGN, DesignFacts
from bundlereg.diagnostics.draws import DRAWS, DrawFacts
from bundlereg.diagnostics.solution import SOLUTION
from bundlereg.diagnostics.solution_facts import SolutionFacts
from bundlereg.errors import DataError, IdentificationError
from bundlereg.estimators import liml
from bundlereg.estimators.estimate import Estimate, Evidence, Identification, Matched
from bundlereg.estimators.interface import Estimator
from bundlereg.families.drawn import Drawn
from bundlereg.families.interface import Family
from bundlereg.fitting import unused
from bundlereg.fitting.settings import Settings
from bundlereg.inference import draws
from bundlereg.inference.draws import Draw
from bundlereg.inference.parametric import parametric
from bundlereg.notes import Notes, Verdict
from bundlereg.numerics.sampling.bootstrap import Draws
from bundlereg.sample import Sample

#: The `method` of a fit at parameters that the user chose.
_GIVEN = "assumption"


@dataclass(frozen=True)
class Fit:
    """An estimate, with the estimator and the settings that gave it.

    `family` is built on the shares that results use, which some estimators recover in place of the observed ones.
    `notes` are the remarks on the data and the estimate, and `verdicts` are the outcomes of its checks. A fit at a
    bootstrap draw also holds that draw in `drawn`, and the original estimate in `source`.
    """

    estimator: Estimator
    estimate: Estimate
    family: Family
    settings: Settings
    notes: Notes
    verdicts: tuple[Verdict, ...]
    drawn: Drawn | None = None
    source: Estimate | None = None

    @classmethod
    def run(cls, estimator: Estimator, settings: Settings, chosen: Collection[str] = ()) -> "Fit":
        """Check the design, estimate, check the solution, and make any bootstrap draws.

        `chosen` names the settings that the user gave. Any of them that has no effect gets a warning.
        """
        options = settings.options(estimator.sample)
        notes = Notes(estimator.sample.observed.notes)
        if options.reweight_at_start and not estimator.searches:
            raise DataError("This estimator has no starting values to reweight at. Use `steps=2` instead.")
        liml.require_linear(estimator, options)
        spellings.report(estimator.sample.table.columns, settings.cluster_columns(estimator.sample), notes)

        design = DesignFacts(estimator, options)
        try:
            verdicts = DESIGN.run(design, notes)
        except IdentificationError as error:
            advice = smaller_model.identified(estimator, options)
            if advice is None:
                raise
            raise IdentificationError(f"{advice} {error}") from None
        estimator, estimate = design.solve()
        unused.review(estimator, options, chosen, notes)
        return cls.checked(estimator, estimate, settings, notes, verdicts)

    @classmethod
    def checked(
        cls,
        estimator: Estimator,
        estimate: Estimate,
        settings: Settings,
        notes: Notes,
        verdicts: list[Verdict],
        skipped: Collection[str] = (),
    ) -> "Fit":
        """Check a solution and make any bootstrap draws, adding to the `notes` and `verdicts` so far."""
        for remark in estimate.evidence.remarks:
            notes.add(remark)
        solution = SolutionFacts.of(estimator, estimate, notes)
        verdicts += SOLUTION.run(solution, notes, solution.family.checks(), skipped)
        estimate = replace(estimate, evidence=Evidence())

        if estimate.options.cov_type == "bootstrap":
            estimate, drawn = draws.with_covariance(estimator, estimate)
            verdicts += DRAWS.run(DrawFacts(estimator, estimate, "resample", "covariance", drawn), notes)
        return cls(estimator, estimate, solution.family, settings, notes, verdicts=tuple(verdicts))

    @classmethod
    def unchecked(cls, estimator: Estimator, estimate: Estimate, settings: Settings, notes: Notes, why: str) -> "Fit":
        """A stored fit without verdicts. Each check that applies is listed as not made, for the reason `why`."""
        solution = SolutionFacts.of(estimator, estimate, notes)
        codes = [check.code for check in DESIGN.applicable(DesignFacts(estimator, estimate.options))]
        codes += [check.code for check in SOLUTION.applicable(solution, solution.family.checks())]
        if settings.cov_type == "bootstrap":
            facts = DrawFacts(estimator, estimate, "resample", "covariance", Draws([], []))
            codes += [check.code for check in DRAWS.applicable(facts)]
        verdicts = tuple(Verdict(code, "not made", why) for code in codes)
        return cls(estimator, estimate, solution.family, settings, notes, verdicts)

    @property
    def sample(self) -> Sample:
        return self.estimator.sample

    @property
    def is_draw(self) -> bool:
        """Whether it is at a bootstrap draw or a step of the delta method, and not at parameters that were given."""
        return self.drawn is not None and self.estimate.method != _GIVEN

    def require_estimate(self, wanted: str) -> None:
        """Refuse what is `wanted` of a calibration, or of a fit at other parameters than its estimate."""
        if not self.estimator.has_regression:
            raise DataError(
                f"A calibration has no sampling error, so it has no {wanted}. Estimate the model, or calibrate again "
                "to other targets to see what they change."
            )
        if self.drawn is not None:
            raise DataError(
                f"These parameters are not the estimate, so they have no {wanted}. Ask the fit that they came from, or "
                "hold them with `fit(fixed=)`."
            )

    def draws(self, kind: str) -> Draw:
        """Draws from resampled clusters, or with `"parametric"` from the normal approximation."""
        source = parametric if kind == "parametric" else draws.resampled
        draw = draws.with_shares(source(self.estimator, self.estimate), self.estimator, self.estimate)
        return draws.with_prices(draw, self.family)

    def at(self, drawn: Drawn) -> "Fit":
        """The same fit at a draw, without what was computed at the estimate."""
        shares = replace(self.estimate.recovered, delta=None, effects=None)
        estimate = replace(
            self.estimate, params=drawn.params, covariance=None, draws=None, ranges=None, iv=None, recovered=shares
        )
        return replace(self, estimate=estimate, drawn=drawn, source=self.source or self.estimate)

    def given(self, params: pd.Series) -> "Fit":
        """The same fit at parameters that the user chose, without the tests and warnings that were of the estimate."""
        fit = self.at(Drawn(params))
        estimate = replace(
            fit.estimate,
            method=_GIVEN,
            cov_type="none",
            converged=True,
            identification=Identification(),
            matched=Matched(game=self.estimate.matched.game),
            details={},
            gradient=None,
            fixed=(),
            ran_away=(),
            squared={},
        )
        notes = Notes([*self.sample.observed.notes, "These parameters were given, and are not the estimate."])
        return replace(fit, estimate=estimate, notes=notes, verdicts=())
