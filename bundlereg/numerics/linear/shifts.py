"""Price as moved by cost shifters alone, from which each family builds instruments for its own parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.absorb import Absorber


@dataclass(frozen=True)
class CostShifts:
    """Arrays are by row of the table. Only `rows` have every value, and the `absorber` is on those.

    `shifters` have these `names`. Other rows get zero from every method.
    """

    names: tuple[str, ...]
    shifters: Floats
    price: Floats
    exogenous: Floats
    rows: Ints
    absorber: Absorber

    @cached_property
    def moved(self) -> Floats:
        """Price's fit on the shifters' residuals, after the exogenous regressors and the absorbed effects."""
        return self.fitted(self.price, self.shifters)

    def net(self, columns: Floats) -> Floats:
        """Residuals on the exogenous regressors and the absorbed effects. What is only rounding error becomes zero."""
        inside = np.array(columns[self.rows], order="F")
        lengths = np.linalg.norm(inside, axis=0)
        inside = self.absorber.remove(inside)
        inside -= self._basis @ (self._basis.T @ inside)
        whole = np.zeros(columns.shape)
        whole[self.rows] = inside * (np.linalg.norm(inside, axis=0) > factor.COLLINEAR * lengths)
        return whole

    def fitted(self, target: Floats, candidates: Floats) -> Floats:
        """The least-squares fit of a column on the candidates' residuals."""
        net = self.net(candidates)
        net /= np.maximum(np.linalg.norm(net, axis=0), 1e-300)
        return net @ np.linalg.lstsq(net[self.rows], target[self.rows], rcond=factor.COLLINEAR)[0]

    @cached_property
    def _basis(self) -> Floats:
        x = np.array(self.exogenous[self.rows], order="F")
        lengths = np.linalg.norm(x, axis=0)
        return factor.span(self.absorber.remove(x), lengths) if x.shape[1] else x
