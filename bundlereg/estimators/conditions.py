"""A fit's moment conditions, linearised at its estimate, with the columns that they come from."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.formula.instruments import Named
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.orthogonality import MomentSystem
from bundlereg.sample import Sample


@dataclass(frozen=True)
class Instruments:
    """An equation's exogenous regressors and excluded instruments on its rows, with its effects and weights."""

    included: Named
    excluded: Named
    absorber: Absorber

    @classmethod
    def of(cls, sample: Sample) -> "Instruments":
        design = sample.design
        included = dict(zip(design.exogenous_names, design.columns(design.exogenous_names).T))
        excluded = dict(zip(design.instrument_names, design.z[design.used].T))
        return cls(included, excluded, sample.absorber)

    def net(self, columns: Floats) -> tuple[Floats, Floats]:
        """Some columns as the regression has them, and their lengths before the effects were absorbed."""
        lengths = np.linalg.norm(self.absorber.scale(columns), axis=0)
        return self.absorber.scale(self.absorber.remove(np.array(columns, order="F"))), lengths


@dataclass(frozen=True)
class MomentConditions:
    """The `system` of moments, the `instruments` of each of its equations, and the `names` of its parameters."""

    system: MomentSystem
    instruments: list[Instruments]
    names: tuple[str, ...]
