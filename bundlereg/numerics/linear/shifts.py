"""The part of price that cost shifters move, from which each family builds instruments for its own parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.absorb import Absorber


@dataclass(frozen=True)
class CostShifts:
    """The cost `shifters` with their `names`, the `price` and the `exogenous` regressors, all by row of the table.

    Only `rows` have every value, and the `absorber` is on those. The other rows get zero from every method.
    """

    names: tuple[str, ...]
    shifters: Floats
    price: Floats
    exogenous: Floats
    rows: Ints
    absorber: Absorber

    @cached_property
    def moved(self) -> Floats:
        """The part of price that the shifters move: its first-stage fit, net of exogenous regressors and effects."""
        return self.fitted(self.price, self.shifters)

    def net(self, columns: Floats) -> Floats:
        """The residuals of columns on the exogenous regressors and the absorbed effects.

        A column that those explain becomes exactly zero, so that its rounding error cannot pass for an instrument.
        """
        residuals = np.array(columns[self.rows], order="F")
        lengths = np.linalg.norm(residuals, axis=0)
        self.absorber.remove(residuals)
        residuals -= self._exogenous_basis @ (self._exogenous_basis.T @ residuals)
        is_explained = np.linalg.norm(residuals, axis=0) <= factor.COLLINEAR * lengths
        residuals[:, is_explained] = 0
        on_all_rows = np.zeros(columns.shape)
        on_all_rows[self.rows] = residuals
        return on_all_rows

    def fitted(self, target: Floats, candidates: Floats) -> Floats:
        """The least-squares fit of a column on the `net` candidates."""
        regressors = self.net(candidates)
        lengths = np.linalg.norm(regressors, axis=0)
        regressors /= np.where(lengths > 0, lengths, 1)
        coefficients = np.linalg.lstsq(regressors[self.rows], target[self.rows], rcond=factor.COLLINEAR)[0]
        return regressors @ coefficients

    @cached_property
    def _exogenous_basis(self) -> Floats:
        """An orthonormal basis of the exogenous regressors, after absorbing."""
        x = np.array(self.exogenous[self.rows], order="F")
        if not x.shape[1]:
            return x
        lengths = np.linalg.norm(x, axis=0)
        return factor.span(self.absorber.remove(x), lengths)
