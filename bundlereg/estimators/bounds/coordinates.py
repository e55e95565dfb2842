"""The parameters in which the criterion is minimised, and the linear map from those to the unknowns of a `Layout`.

Newton's method on cell totals squares the regressors' condition number, so a trend such as 201901, 201902, ... would
defeat it. The regressors are therefore centred and made orthonormal, and dummies become effects.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.estimators.bounds.effects import BoundEffect, BoundEffects
from bundlereg.estimators.bounds.layout import Layout
from bundlereg.numerics.linear import factor


@dataclass(frozen=True)
class Coordinates:
    """The parameters are the coefficients of `x`, the levels of the crossed effects, and those of the market effects.

    `to_unknowns` is a sparse matrix. It gives the layout's unknowns, and then the levels of the absorbed effects.
    """

    x: Floats
    to_unknowns: Any

    @classmethod
    def of(cls, layout: Layout, effects: BoundEffects) -> "Coordinates":
        from scipy import sparse

        slopes = [k for k, name in enumerate(layout.names) if name not in effects.names]
        x = np.asfortranarray(layout.x[:, slopes])
        means = x.mean(axis=0) if effects.crossed else np.zeros(len(slopes))
        x -= means
        to_slopes = np.linalg.inv(factor.triangular(x)) * np.sqrt(len(x)) if slopes else np.eye(0)

        every_effect = [*effects.crossed, *effects.of_markets]
        ends = np.cumsum([len(slopes), *(effect.groups.count for effect in every_effect)])

        def levels_of(effect: BoundEffect) -> Ints:
            start = next(start for start, other in zip(ends, every_effect) if other is effect)
            return start + np.arange(effect.groups.count)

        def unknowns_of(effect: BoundEffect) -> list[int]:
            return [place[name] for name in effect.dummies]

        place = {name: k for k, name in enumerate(layout.names)}
        absorbed_levels = [level for effect in effects.absorbed for level in levels_of(effect)]
        matrix: Any = sparse.lil_array((len(place) + len(absorbed_levels), ends[-1]))
        matrix[np.ix_(slopes, range(len(slopes)))] = to_slopes
        matrix[len(place) + np.arange(len(absorbed_levels)), absorbed_levels] = 1

        # A dummy's coefficient is its level less the base level. The bases, and the centring, make up a constant.
        constant = np.zeros(ends[-1])
        constant[: len(slopes)] = -means @ to_slopes
        for effect in every_effect:
            levels = levels_of(effect)
            if effect.dummies:
                matrix[unknowns_of(effect), levels[: len(effect.dummies)]] = 1
            if effect.has_base:
                matrix[unknowns_of(effect), levels[-1]] = -1
                constant[levels[-1]] = 1
            elif not effect.dummies and not any(effect is absorbed for absorbed in effects.absorbed):
                constant[levels] = 1  # the one level that stands in where no effect is crossed

        # That constant belongs to the intercept, or else to each level of an effect that has no base.
        bears_constant = np.zeros(matrix.shape[0])
        if effects.intercept is not None:
            bears_constant[place[effects.intercept]] = 1
        elif effects.absorbed:
            bears_constant[len(place) : len(place) + effects.absorbed[0].groups.count] = 1
        elif effects.written:
            bears_constant[unknowns_of(next(effect for effect in effects.written if not effect.has_base))] = 1
        of_constant = sparse.csr_array(bears_constant[:, None]) @ sparse.csr_array(constant[None, :])
        return cls(np.asfortranarray(x @ to_slopes), sparse.csr_array(matrix) + of_constant)
