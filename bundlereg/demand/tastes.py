"""How consumers' coefficients differ from the mean, and the characteristics that those coefficients multiply.

Consumer i's utility of product j is delta_j + mu_ij, as in Wang (2021), equation 1, with

    mu_ij = sum over characteristics k of x_jk deviation_ik.

Each of her *traits* is an integration node or a demographic. They enter through

    index_ik = sum over traits v of loading_kv trait_iv,

where the loadings are the parameters sigma (on nodes) and pi (on demographics). Then

    deviation_ik = index_ik                          for a normal coefficient,
    deviation_ik = median_k (exp(index_ik) - 1)      for a log-normal one, whose median is part of delta.
"""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand.utility import PriceTerms


@dataclass(frozen=True)
class TasteDerivatives:
    """The derivatives of the deviations in some wanted parameters, as a list of the entries that are not zero.

    Entry e is the derivative of the coefficient on the characteristic `column[e]`. Its `values` are by market, entry
    and consumer. `belongs_to[e, p]` says whether it is a derivative in the p-th wanted parameter.
    """

    column: Ints
    values: Floats
    belongs_to: Mask

    def by_parameter(self, by_entry: Floats) -> Floats:
        """Add up a last axis of entries into one of wanted parameters."""
        return by_entry @ self.belongs_to.astype(float)


@dataclass(frozen=True)
class Tastes:
    """Consumers, and the map from the parameters theta to their coefficients.

    `traits` are by market, trait and consumer, and `weights` by market and consumer. Their market axis has length
    one if all markets have the same consumers.

    The loadings are listed as entries: entry e is that of the characteristic `column[e]` on the trait `trait[e]`, and
    equals theta[parameter[e]]. `median[k]` is the place in theta of a log-normal coefficient's median, and -1 for a
    normal coefficient.

    With `shifts_synergy`, the last characteristic is zero for a product and one for a bundle.
    """

    traits: Floats
    weights: Floats
    column: Ints
    trait: Ints
    parameter: Ints
    median: Ints
    shifts_synergy: bool = False

    @classmethod
    def identical(cls) -> "Tastes":
        """One consumer, with the mean coefficients."""
        empty = np.zeros(0, np.intp)
        return cls(np.zeros((1, 0, 1)), np.ones((1, 1)), column=empty, trait=empty, parameter=empty, median=empty)

    @property
    def consumers(self) -> int:
        """The number of consumer types in a market."""
        return self.weights.shape[1]

    def take(self, markets: Ints) -> "Tastes":
        """The consumers of some markets."""
        if len(self.weights) == 1:
            return self
        return replace(self, traits=self.traits[markets], weights=self.weights[markets])

    def deviations(self, theta: Floats) -> Floats:
        """By market, characteristic and consumer: her coefficient less the one in mean utility."""
        deviations = self._index(theta)
        is_lognormal = self.median >= 0
        if is_lognormal.any():
            median = theta[self.median[is_lognormal], None]
            deviations[:, is_lognormal] = median * np.expm1(deviations[:, is_lognormal])
        return deviations

    def derivatives(self, theta: Floats, wanted: Ints) -> TasteDerivatives:
        """The derivatives of `deviations` in the parameters at the places `wanted`. A negative place has none."""
        column = self.column
        parameter = self.parameter
        values = self.traits[:, self.trait]  # d index / d loading

        lognormal = np.flatnonzero(self.median >= 0)
        if len(lognormal):
            index = self._index(theta)
            slope_in_index = np.ones(index.shape)
            slope_in_index[:, lognormal] = theta[self.median[lognormal], None] * np.exp(index[:, lognormal])
            in_loadings = values * slope_in_index[:, self.column]
            # Each median is one more entry.
            in_medians = np.expm1(index[:, lognormal])
            values = np.concatenate([in_loadings, in_medians], axis=1)
            column = np.append(column, lognormal)
            parameter = np.append(parameter, self.median[lognormal])

        belongs_to = parameter[:, None] == wanted
        is_wanted = belongs_to.any(axis=1)
        if is_wanted.all():  # spares a copy
            return TasteDerivatives(column, values, belongs_to)
        return TasteDerivatives(column[is_wanted], values[:, is_wanted], belongs_to[is_wanted])

    def _index(self, theta: Floats) -> Floats:
        """index_ik = sum over traits v of loading_kv trait_iv, by market, characteristic and consumer."""
        loadings = np.zeros((len(self.median), self.traits.shape[1]))
        loadings[self.column, self.trait] = theta[self.parameter]
        return loadings @ self.traits

    def is_synergy(self, column: Ints) -> Mask:
        """Which of these characteristics are the one that only bundles have."""
        return (column == len(self.median) - 1) & self.shifts_synergy

    def extra_synergy(self, deviations: Floats) -> Floats | None:
        """By market and consumer: what she adds to every bundle's synergy.

        It is the zeta of Wang (2021), equation 2, which there may also differ between bundles.
        """
        return deviations[:, -1] if self.shifts_synergy else None

    def with_synergy_column(self, x: Floats) -> Floats:
        """The products' random characteristics by row, with zeros for any that only bundles have."""
        return np.pad(x, [(0, 0), (0, 1)]) if self.shifts_synergy else x


@dataclass(frozen=True)
class Characteristics:
    """The characteristics x that carry random coefficients, as functions of price.

    `values` are those at the prices `price`, with the characteristics on a last axis. The other axes are those of
    `rows`, which are rows of the product table in any arrangement. The columns at the places `priced` move with price:
    by `slopes` if they are linear in it, and otherwise as `terms` says.
    """

    rows: Ints
    values: Floats
    price: Floats
    priced: Ints
    slopes: Floats | None
    terms: PriceTerms | None

    @classmethod
    def at_prices(cls, values: Floats, price: Floats, priced: Ints, terms: PriceTerms) -> "Characteristics":
        """The characteristics of all rows, which have these `values` at this `price`."""
        rows = np.arange(len(values))
        if not terms.linear:
            return cls(rows, values, price, priced, slopes=None, terms=terms)
        _, slopes = terms(rows, price)
        return cls(rows, values, price, priced, slopes=slopes, terms=None)

    def __getitem__(self, index: Ints) -> "Characteristics":
        slopes = None if self.slopes is None else self.slopes[index]
        return replace(self, rows=self.rows[index], values=self.values[index], price=self.price[index], slopes=slopes)

    def towards(self, moved: "Characteristics", prices: Floats) -> "Characteristics":
        """The lines that equal these columns at `prices`, and whose slopes are what the `moved` ones add there."""
        all_rows = np.ones(prices.shape, bool)
        values, _ = self(prices, all_rows)
        change = moved(prices, all_rows)[0] - values
        return replace(self, values=values, price=prices, priced=np.arange(values.shape[-1]), slopes=change, terms=None)

    def __call__(self, prices: Floats, mask: Mask) -> tuple[Floats, Floats]:
        """All columns at other prices, and the slopes of the priced ones. Both are zero outside `mask`."""
        values = self.values.copy()
        if self.terms is None:
            assert self.slopes is not None
            slopes = self.slopes
            values[..., self.priced] += slopes * (prices - self.price)[..., None]
        else:
            priced_values, slopes = self.terms(self.rows, np.where(mask, prices, np.nan))
            values[..., self.priced] = priced_values
        if mask.all():
            return values, slopes
        return np.where(mask[..., None], values, 0), np.where(mask[..., None], slopes, 0)
