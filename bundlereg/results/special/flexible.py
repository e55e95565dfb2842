"""Results of the flexible inverse logit: its mapping, and intervals that hold where constraints bind."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, InvalidModelWarning, unknown
from bundlereg.estimators.reliability import WEAK
from bundlereg.families.flexible.family import FlexibleFamily
from bundlereg.notes import Notes
from bundlereg.report.summary import Summary
from bundlereg.results.results import Results


class MappingResults(Results):
    """`Results`, with the nesting parameter as a function of proximity."""

    def _review(self, notes: Notes) -> None:
        if self._estimate.options.constrained and self._estimate.covariance is not None:
            self._report_rejected_restrictions(notes)

    @property
    def _family(self) -> FlexibleFamily:
        return cast(FlexibleFamily, self.internals.family)

    def mapping(self, column: str | None = None, *, alpha: float = 0.05, points: int = 51) -> pd.DataFrame:
        """The nesting parameter `mu` by proximity in one column, with a pointwise boundary interval.

        Any other proximity columns are held at one half.
        """
        column = column or self._family.columns[0]
        if column not in self._family.columns:
            raise DataError(unknown("proximity column", column, self._family.columns))
        grid = pd.Index(np.linspace(0, 1, points), name="proximity")
        basis = pd.DataFrame(self._family.basis_at(column, grid.to_numpy()), grid, self._family.names)
        weights = basis.reindex(columns=self.params.index, fill_value=0.0).to_numpy()
        lower, upper = self._boundary_ends(weights, np.zeros(points), alpha)
        return pd.DataFrame({"mu": weights @ self.params.to_numpy(), "lower": lower, "upper": upper}, grid)

    def plot_mapping(self, column: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """`mapping()` on matplotlib axes."""
        from bundlereg.report import plots

        return plots.band(self.mapping(column, alpha=alpha), column or self._family.columns[0], alpha, ax)

    def summary(self, alpha: float = 0.05, *, keep: Any = None, drop: Any = None) -> Summary:
        """As for any result, but a constrained fit's intervals are those of `conf_int(kind="boundary")`."""
        if not self._estimate.options.constrained or self._estimate.covariance is None:
            return super().summary(alpha, keep=keep, drop=drop)
        summary = self._summary(self.conf_int(alpha, "boundary"), alpha, keep, drop)
        return replace(summary, facts=summary.facts | {"Intervals": "Valid at a boundary"})

    def _report_rejected_restrictions(self, notes: Notes) -> None:
        """If the restrictions hold, they move the estimate no further than the truth is from the unconstrained one.

        That distance is chi-squared, so the test is conservative. It is at the 1% level, and is not made with weak
        instruments, under which it often rejects the truth.
        """
        from scipy.special import chdtri

        if (strength := self._estimate.first_stage) is not None and (strength["conditional_f"] < WEAK).any():
            return
        names = [name for name in self._family.names if name not in self._estimate.fixed]
        free = self._unconstrained
        gap, covariance = (self.params - free.params)[names], free.cov_params().loc[names, names]
        if names and np.isfinite(covariance).all(axis=None):
            if gap @ np.linalg.pinv(covariance, hermitian=True) @ gap > chdtri(len(names), 0.01):
                notes.warn(
                    "The data reject the restrictions: the estimate of gamma lies far from the unconstrained one. "
                    "Take the fit as an approximation, whose error is in none of the intervals.",
                    InvalidModelWarning,
                )
