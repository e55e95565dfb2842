"""The sales that each row is expected to have, whatever its own xi and its luck."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.numerics.nonlinear.negative_binomial import fit_counts
from bundlereg.sample import Sample


@dataclass(frozen=True)
class SalesForecast:
    """A negative binomial regression of the `count` on the exogenous columns `z` and the `effects`.

    Arrays are by row of the regression. The `mean` is zero under an effect in which nothing ever sold.
    """

    count: Floats
    mean: Floats
    dispersion: float
    z: Floats
    effects: list[Groups]

    @classmethod
    def of(cls, sample: Sample) -> "SalesForecast":
        """An endogenous price is left out, so that choosing rows by their forecast does not choose their xi."""
        design = sample.design
        consumers = sample.table.consumers[design.used]
        count = sample.observed.recorded[design.used] * consumers
        effects = sample.groupings or [Groups(np.zeros(design.nobs, np.intp), 1)]

        exogenous = design.exogenous_names
        offered = dict(zip([*design.names, *design.instrument_names], [*design.x.T, *design.z.T]))
        columns = []
        for name in [*exogenous, *design.instrument_names]:
            column = offered[name][design.used]
            if not any(effect.is_constant(column) for effect in effects):  # as dummies are
                columns.append((column - column.mean()) / column.std())
        z = np.array(columns).reshape(len(columns), design.nobs).T

        has_sales = np.logical_and.reduce([effect.any(count > 0)[effect.codes] for effect in effects])
        mean, dispersion = fit_counts(count, consumers * has_sales, z, effects)
        return cls(count=count, mean=mean, dispersion=dispersion, z=z, effects=effects)

    def starting_from(self, expected: Floats) -> "SalesForecast":
        """The same regression with the log of these `expected` sales as its offset."""
        mean, dispersion = fit_counts(self.count, expected * (self.mean > 0), self.z, self.effects)
        return replace(self, mean=mean, dispersion=dispersion)
