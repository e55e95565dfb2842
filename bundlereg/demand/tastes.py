"""How consumers' coefficients differ from the mean."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand.utility import PriceTerms


@dataclass(frozen=True)
class Tastes:
    """Consumers, and the map from parameters to their coefficients.

    `traits[m, v, i]` is consumer i's node or demographic v in market m, and `weights[m, i]` is her weight. Both
    have one line when all markets have the same consumers. Entry e adds theta[parameter[e]] * traits[trait[e]] to
    the index of the characteristic `column[e]`. A normal coefficient deviates from its mean by that index. A
    log-normal one is theta[median[k]] * exp(index), and `median` is -1 for the others.
    With `synergy`, the last characteristic is zero for a product and one for a bundle.
    """

    traits: Floats
    weights: Floats
    column: Ints
    trait: Ints
    parameter: Ints
    median: Ints
    synergy: bool = False

    @classmethod
    def identical(cls) -> "Tastes":
        """One consumer, with the mean coefficients."""
        nothing = np.zeros(0, np.intp)
        return cls(np.zeros((1, 0, 1)), np.ones((1, 1)), nothing, nothing, nothing, nothing)

    @property
    def consumers(self) -> int:
        return self.weights.shape[1]

    def take(self, markets: Ints) -> "Tastes":
        return (
            self
            if len(self.weights) == 1
            else replace(self, traits=self.traits[markets], weights=self.weights[markets])
        )

    def deviations(self, theta: Floats) -> Floats:
        """By market, characteristic and consumer: her coefficient less the one in mean utility."""
        index = self._index(theta)
        if (logs := self.median >= 0).any():
            index[:, logs] = theta[self.median[logs], None] * np.expm1(index[:, logs])
        return index

    def extra_synergy(self, deviations: Floats) -> Floats | None:
        """By market and consumer: what she adds to every bundle's synergy."""
        return deviations[:, -1] if self.synergy else None

    def widened(self, values: Floats) -> Floats:
        """The products' random columns, with the one that only bundles have."""
        return np.pad(values, [(0, 0), (0, 1)]) if self.synergy else values

    def derivatives(self, theta: Floats) -> tuple[Ints, Ints, Floats]:
        """The non-zero derivatives of `deviations`: their characteristics, their parameters, and their values."""
        values = self.traits[:, self.trait]
        logs = np.flatnonzero(self.median >= 0)
        if not len(logs):
            return self.column, self.parameter, values
        index = self._index(theta)
        factor = np.ones(index.shape)
        factor[:, logs] = theta[self.median[logs], None] * np.exp(index[:, logs])
        values = np.concatenate([values * factor[:, self.column], np.expm1(index[:, logs])], axis=1)
        return np.append(self.column, logs), np.append(self.parameter, self.median[logs]), values

    def _index(self, theta: Floats) -> Floats:
        loadings = np.zeros((len(self.median), self.traits.shape[1]))
        loadings[self.column, self.trait] = theta[self.parameter]
        return loadings @ self.traits


@dataclass(frozen=True)
class Characteristics:
    """The columns that carry random coefficients, for rows in any arrangement, at the prices `price`.

    The `priced` columns move with price: by `slopes` if they are linear in it, else as `terms` says.
    """

    rows: Ints
    values: Floats
    price: Floats
    priced: Ints
    slopes: Floats | None
    terms: PriceTerms | None

    @classmethod
    def at_prices(cls, values: Floats, price: Floats, priced: Ints, terms: PriceTerms) -> "Characteristics":
        rows = np.arange(len(values))
        slopes = terms(rows, price)[1] if terms.linear else None
        return cls(rows, values, price, priced, slopes, None if terms.linear else terms)

    def __getitem__(self, index: Ints) -> "Characteristics":
        slopes = None if self.slopes is None else self.slopes[index]
        return replace(self, rows=self.rows[index], values=self.values[index], price=self.price[index], slopes=slopes)

    def __call__(self, prices: Floats, mask: Mask) -> tuple[Floats, Floats]:
        """All columns at other prices, and the slopes of the priced ones. Both are zero outside `mask`."""
        values = self.values.copy()
        if self.terms is None:
            assert self.slopes is not None
            slopes = self.slopes
            values[..., self.priced] += slopes * (prices - self.price)[..., None]
        else:
            values[..., self.priced], slopes = self.terms(self.rows, np.where(mask, prices, np.nan))
        if mask.all():
            return values, slopes
        return np.where(mask[..., None], values, 0), np.where(mask[..., None], slopes, 0)
