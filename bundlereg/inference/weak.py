"""A fit's Anderson-Rubin confidence sets, which are valid however weak its instruments: `conf_int(kind="weak")`.

`numerics/sampling/anderson_rubin.py` has the statistic, and `confidence_set.py` beside it the search for a set. Both
are for a linear model. A non-linear one is linearised at its estimate, and then again at each end of each set.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import BundleRegError, IdentificationWarning, listing
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator, Linearisation
from bundlereg.families.drawn import Drawn
from bundlereg.notes import Notes
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.sampling.anderson_rubin import AndersonRubin
from bundlereg.numerics.sampling.confidence_set import ConfidenceSet, confidence_set

#: A cap on how often the moments are linearised again for one end. A note tells if that was not enough.
_MOST_ROUNDS = 10
#: An end has settled when it moves by less than this fraction of its distance from the estimate: three digits.
_SETTLED = 1e-3
#: A set warns below the first part of its due length, or below the second if it also leaves out the estimate. Both are
#: round numbers. Without spare moments the part is one.
_FAR_TOO_SHORT = 0.5
_TOO_SHORT = 0.9
_FIND_THE_FAULT = "Test those that you doubt with `res.instrument_test(terms)`, or fit without them."
EMPTY = (
    "The set that is valid under weak instruments is empty: no parameters satisfy all the moments, so the data reject "
    "the model or an instrument. " + _FIND_THE_FAULT
)


@dataclass(frozen=True)
class WeakSets:
    """The sets of one fit. A parameter's `place` is its position among the names of the `linearisation`."""

    estimate: Estimate
    linearisation: Linearisation
    errors: ErrorAssumption

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate) -> "WeakSets":
        return cls(
            estimate=estimate,
            linearisation=estimator.linearisation(estimate),
            errors=estimator.analytic_errors(estimate.options),
        )

    def intervals(self, alpha: float, notes: Notes, only: list[str] | None = None) -> pd.DataFrame:
        """The ends of the set of each parameter, or `only` of some, in columns 0 and 1. A fixed one keeps its value."""
        params = self.estimate.params if only is None else self.estimate.params[only]
        linearisation = self.linearisation
        table = pd.DataFrame({0: params, 1: params})
        for place, name in enumerate(linearisation.names):
            if name not in params:
                continue
            if linearisation.endogenous[place]:
                statistic = self.of_endogenous
            else:
                also_tested = np.arange(len(linearisation.names)) == place
                statistic = self.statistic(linearisation.centre, linearisation.endogenous | also_tested)
            first_set = _set_of(statistic, place, alpha)
            ends = [self._settled_end(first_set, side, place, statistic.tested, alpha, notes) for side in (0, 1)]
            table.loc[name] = np.sqrt(np.maximum(ends, 0)) if name in linearisation.squared else ends
            if first_set.hole is not None:
                hole_start, hole_end = first_set.hole
                notes.warn(
                    "set-with-hole",
                    f"The set of {name} has a hole: it leaves out the values from {hole_start:.4g} to {hole_end:.4g}.",
                    IdentificationWarning,
                )
        unbounded = table.index[np.any(np.isinf(table.to_numpy()), axis=1)]
        if table.isna().any(axis=None):
            notes.warn("empty-set", EMPTY, IdentificationWarning)
        elif len(unbounded):
            notes.add(f"The instruments are too weak, or the clusters too few, to bound {listing(unbounded)}.")
        else:
            self.review(alpha, notes)
        return table

    @cached_property
    def of_endogenous(self) -> AndersonRubin:
        """The statistic of the endogenous terms, at the estimate."""
        return self.statistic(self.linearisation.centre, self.linearisation.endogenous)

    def is_empty(self, alpha: float) -> bool:
        return self.of_endogenous.relative_length(alpha) == 0

    def review(self, alpha: float, notes: Notes) -> None:
        """Say if a bounded set is short because the spare moments disagree, and if it leaves out the estimate."""
        statistic = self.of_endogenous
        length = statistic.relative_length(alpha)
        holds_estimate = statistic.accepts(np.zeros(len(statistic.scale)), alpha)
        if length < (_FAR_TOO_SHORT if holds_estimate else _TOO_SHORT):
            also = "" if holds_estimate else ", and leaves out the estimate"
            notes.warn(
                "nearly-empty-set",
                f"The set that is valid under weak instruments is nearly empty{also}. It is short because the data "
                f"come close to rejecting the instruments, so do not read it as precision. {_FIND_THE_FAULT}",
                IdentificationWarning,
            )
        elif not holds_estimate:
            notes.add("The set that is valid under weak instruments leaves out the estimate, which may be biased.")

    def statistic(self, point: Floats, tested: Mask) -> AndersonRubin:
        """The statistic of the `tested` parameters, with the moments linearised at `point`."""
        moments = self.linearisation.moments_at(point)
        return AndersonRubin.of(moments, point, tested, self.errors, self.estimate.df_resid)

    def drawn(self, point: Floats) -> Drawn:
        """A point of the linearisation in the form of a draw: with squares undone, and fixed parameters filled in."""
        values = pd.Series(point, self.linearisation.names)
        squared = list(self.linearisation.squared)
        values[squared] = np.sqrt(np.maximum(values[squared], 0))
        return Drawn(values.reindex(self.estimate.params.index).fillna(self.estimate.params))

    def _settled_end(
        self, first_set: ConfidenceSet, side: int, place: int, tested: Mask, alpha: float, notes: Notes
    ) -> float:
        """The lower (`side` 0) or upper end, found again with the moments linearised there until it stops moving."""
        end = first_set.ends[side]
        point = first_set.params_at_ends[side]
        estimate = self.linearisation.centre[place]
        for _ in range(_MOST_ROUNDS):
            if self.linearisation.exact or not np.isfinite(point).all():
                return end
            try:
                moments = self.linearisation.moments_at(point)
                if not moments.x[:, place].any():  # from here on the parameter moves nothing, so nothing limits it
                    return np.inf if side else -np.inf
                statistic = AndersonRubin.of(moments, point, tested, self.errors, self.estimate.df_resid)
                next_set = _set_of(statistic, place, alpha)
            except (BundleRegError, np.linalg.LinAlgError):  # the model is not defined at that end
                break
            if np.isnan(next_set.ends[side]):
                break
            last_end = end
            end = next_set.ends[side]
            point = next_set.params_at_ends[side]
            if abs(end - last_end) < _SETTLED * abs(last_end - estimate):
                return end
        name = self.linearisation.names[place]
        notes.add(f"An end of the set of {name} rests on a linear approximation of the moments.")
        return end


def _set_of(statistic: AndersonRubin, place: int, alpha: float) -> ConfidenceSet:
    place_among_tested = int(statistic.tested[:place].sum())
    return confidence_set(statistic, place_among_tested, alpha)
