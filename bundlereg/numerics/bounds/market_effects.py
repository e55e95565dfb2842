"""Effects of markets or periods, measured on the products that sell well and taken out of the bounds.

Were each market's effect a parameter, it would need cells of its own. So many small cells act as many instruments, and
pull an endogenous coefficient towards least squares. Instead, for any column v, let a(v) be the market effects in a
weighted regression of v on all the effects. Then

    delta - a(delta) = (x - a(x))'beta + the other effects + xi - a(xi)

has no market effects. We do not know delta, but where sales are large the tightest upper bound is all but unbiased for
it. So the weights favour the rows that are expected to sell well, and a(that bound) stands for a(delta).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear.absorb import Absorber

#: ln(sales + 1/2) is too high by 0.17 at one expected sale, and by under 0.01 from this many.
ENOUGH_SALES = 5
#: No row weighs less, so that a market in which nothing sells well still has an effect.
LEAST_WEIGHT = 1e-6


def reliability(expected_sales: Floats) -> Floats:
    """A row's weight: near one where sales are large, and falling with their square where they are small."""
    return np.maximum((expected_sales / (expected_sales + ENOUGH_SALES)) ** 2, LEAST_WEIGHT)


@dataclass(frozen=True)
class MarketEffects:
    """The `effects` to take out, which are fitted beside the `others`. `weights` are the rows' `reliability`."""

    effects: Sequence[Groups]
    others: Sequence[Groups]
    weights: Floats

    def fit(self, column: Floats, row_weights: Floats | None) -> Floats:
        """a(column), for the levels of each effect in turn. A level with no weight gets zero."""
        coefficients = self._absorber(row_weights).coefficients(column)
        return np.nan_to_num(np.concatenate(coefficients[: len(self.effects)]))

    def by_row(self, levels: Floats) -> Floats:
        """The sum of each row's effects."""
        starts = np.cumsum([0, *(effect.count for effect in self.effects)])
        return np.sum([levels[start + effect.codes] for effect, start in zip(self.effects, starts)], axis=0)

    def offset(self, loading: Floats, row_weights: Floats | None) -> Floats:
        """By row, the derivative of the weighted sum of loading * a(v) in the row's v, over the row's weight.

        The weighted `loading` must sum to zero in each level of the `others`. The derivative is then the row's
        reliability, times its fitted value in the regression of loading / reliability on all the effects.
        """
        residual = self._absorber(row_weights).remove((loading / self.weights)[:, None])[:, 0]
        return loading - self.weights * residual

    def _absorber(self, row_weights: Floats | None) -> Absorber:
        weights = self.weights if row_weights is None else self.weights * row_weights
        others = [effect for effect in self.others if effect.count > 1]
        return Absorber([*self.effects, *others], weights)
