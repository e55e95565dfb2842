"""Mean utility as a function of price."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask


class PriceTerms(Protocol):
    """The design columns that involve price. `linear` says that their slopes do not depend on it."""

    linear: bool

    def __call__(self, rows: Ints, prices: Floats) -> tuple[Floats, Floats]:
        """The columns of the given rows at the given prices, and their slopes, on a last axis."""


@dataclass(frozen=True)
class MeanUtility:
    """delta(p) = level + terms(p) @ coefficients, for rows in any arrangement.

    Where price enters linearly, `slope` holds the derivative and `terms` is not needed again.
    """

    rows: Ints
    level: Floats
    slope: Floats | None
    terms: PriceTerms | None
    coefficients: Floats

    @classmethod
    def through(cls, delta: Floats, prices: Floats, terms: PriceTerms, coefficients: Floats) -> "MeanUtility":
        """The function that equals `delta` at `prices`."""
        rows = np.arange(len(delta))
        values, slopes = terms(rows, prices)
        if terms.linear:
            slope = slopes @ coefficients
            return cls(rows, delta - slope * prices, slope, None, coefficients)
        return cls(rows, delta - values @ coefficients, None, terms, coefficients)

    def __getitem__(self, index: Ints) -> "MeanUtility":
        slope = None if self.slope is None else self.slope[index]
        return replace(self, rows=self.rows[index], level=self.level[index], slope=slope)

    def __call__(self, prices: Floats, mask: Mask) -> tuple[Floats, Floats]:
        """Mean utility and its slope; zero and minus one outside `mask`."""
        if self.terms is None:
            assert self.slope is not None
            delta = self.level + self.slope * prices
            slope = self.slope
        else:
            values, slopes = self.terms(self.rows, np.where(mask, prices, np.nan))
            delta = self.level + values @ self.coefficients
            slope = slopes @ self.coefficients
        return (delta, slope) if mask.all() else (np.where(mask, delta, 0), np.where(mask, slope, -1))

    def value_of_money(self, mask: Mask) -> Floats:
        """Minus the slope, by market of a batch. NaN unless it is one constant for all of the market's goods."""
        return np.full(len(mask), np.nan) if self.slope is None else -common_value(self.slope, mask)


def common_value(values: Floats, mask: Mask) -> Floats:
    """The value that the goods of each market share (axis 1), or NaN if they differ. A market without goods gets -1."""
    if mask.all() and (values == values[:, :1]).all():
        return values[:, 0].copy()
    mask = mask.reshape(mask.shape + (1,) * (values.ndim - 2))
    low = np.where(mask, values, np.inf).min(axis=1)
    high = np.where(mask, values, -np.inf).max(axis=1)
    return np.where(low > high, -1, np.where(np.isclose(low, high, rtol=1e-10, atol=0), low, np.nan))
