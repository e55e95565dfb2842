"""A fit's parameter sets that are valid however weak its instruments."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import BundleRegError, IdentificationWarning, listing
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator, Linearisation
from bundlereg.families.drawn import Drawn
from bundlereg.notes import Notes
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.sampling.anderson_rubin import Interval, Statistic

_MOST_ROUNDS = 10
EMPTY = (
    "The set that is valid under weak instruments is empty: no parameters satisfy all the moments, so the data reject "
    "the model or an instrument. Use fewer instruments."
)


@dataclass(frozen=True)
class WeakSets:
    estimate: Estimate
    form: Linearisation
    errors: ErrorAssumption

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate) -> "WeakSets":
        return cls(estimate, estimator.linearisation(estimate), estimator.analytic_errors(estimate.options))

    def intervals(self, alpha: float, notes: Notes, only: list[str] | None = None) -> pd.DataFrame:
        params = self.estimate.params if only is None else self.estimate.params[only]
        form = self.form
        table = pd.DataFrame({0: params, 1: params})
        joint = self.statistic(form.centre, form.endogenous)
        for place, name in enumerate(form.names):
            if name not in params:
                continue
            kept = form.endogenous | (np.arange(len(form.names)) == place)
            found = (joint if form.endogenous[place] else self.statistic(form.centre, kept)).interval(
                kept[:place].sum(), alpha
            )
            ends = [self._settled(found, side, place, kept, alpha, notes) for side in (0, 1)]
            table.loc[name] = np.sqrt(np.maximum(ends, 0)) if name in form.squared else ends
            if found.hole is not None:
                notes.warn(
                    "set-with-hole",
                    f"The set of {name} has a hole: it leaves out the values from {found.hole[0]:.4g} to "
                    f"{found.hole[1]:.4g}.",
                    IdentificationWarning,
                )
        if table.isna().any(axis=None):
            notes.warn("empty-set", EMPTY, IdentificationWarning)
        elif len(endless := table.index[np.any(np.isinf(table.to_numpy()), axis=1)]):
            notes.add(f"The instruments are too weak, or the clusters too few, to bound {listing(endless)}.")
        return table

    def statistic(self, point: Floats, kept: Mask) -> Statistic:
        return Statistic.of(self.form.at(point), point, kept, self.errors, self.estimate.df_resid)

    def drawn(self, point: Floats) -> Drawn:
        values = pd.Series(point, self.form.names)
        values[list(self.form.squared)] = np.sqrt(np.maximum(values[list(self.form.squared)], 0))
        return Drawn(values.reindex(self.estimate.params.index).fillna(self.estimate.params))

    def _settled(self, found: Interval, side: int, place: int, kept: Mask, alpha: float, notes: Notes) -> float:
        """An end, found again with the moments linearised there until it stands still."""
        end = found.ends[side]
        point = found.points[side]
        centre = self.form.centre[place]
        for _ in range(_MOST_ROUNDS):
            if self.form.exact or not np.isfinite(point).all():
                return end
            try:
                found = self.statistic(point, kept).interval(int(kept[:place].sum()), alpha)
            except (BundleRegError, np.linalg.LinAlgError):
                break
            if np.isnan(found.ends[side]):
                break
            end, last, point = found.ends[side], end, found.points[side]
            if abs(end - last) < 1e-3 * abs(last - centre):
                return end
        notes.add(f"An end of the set of {self.form.names[place]} rests on a linear approximation of the moments.")
        return end
