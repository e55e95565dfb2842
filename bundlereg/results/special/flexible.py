"""Results of the flexible inverse logit: its mapping."""

from typing import Any, cast

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, unknown
from bundlereg.families.flexible.family import FlexibleFamily
from bundlereg.results.results import Results


class MappingResults(Results):
    """`Results`, with the nesting parameter as a function of proximity."""

    @property
    def _family(self) -> FlexibleFamily:
        return cast(FlexibleFamily, self.internals.family)

    def mapping(self, column: str | None = None, *, alpha: float = 0.05, points: int = 51) -> pd.DataFrame:
        """The nesting parameter `mu` by proximity in one column, with a pointwise boundary interval.

        Any other proximity columns are held at one half. The parameters of any `nests` come on top of it.
        """
        column = column or self._family.columns[0]
        if column not in self._family.columns:
            raise DataError(unknown("proximity column", column, self._family.columns))
        grid = pd.Index(np.linspace(0, 1, points), name="proximity")
        basis = pd.DataFrame(self._family.basis_at(column, grid.to_numpy()), grid, self._family.gamma_names)
        weights = basis.reindex(columns=self.params.index, fill_value=0.0).to_numpy()
        lower, upper = self._boundary_ends(weights, np.zeros(points), alpha)
        return pd.DataFrame({"mu": weights @ self.params.to_numpy(), "lower": lower, "upper": upper}, grid)

    def plot_mapping(self, column: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """`mapping()` on matplotlib axes."""
        from bundlereg.report import plots

        return plots.band(self.mapping(column, alpha=alpha), column or self._family.columns[0], alpha, ax)

    @property
    def _shows_boundary_intervals(self) -> bool:
        """Some constraint binds in most fits, so they are worth the wait beside a cost equation too."""
        return True
