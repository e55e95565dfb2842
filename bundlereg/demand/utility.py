"""Mean utility as a function of price."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask

#: Values whose relative difference is below this count as equal but for rounding. The margin is ample.
_ROUNDING = 1e-10
#: The price slope of padding, and of a market without goods. Any negative number keeps their equations well defined.
_PADDING_SLOPE = -1


class PriceTerms(Protocol):
    """The design columns that involve price. `linear` says that their slopes do not depend on it."""

    linear: bool

    def __call__(self, rows: Ints, prices: Floats) -> tuple[Floats, Floats]:
        """The terms of the given rows at the given prices, and their slopes. The last axis runs over the terms."""


@dataclass(frozen=True)
class MeanUtility:
    """Mean utility at any price p, in one of two forms:

        delta(p) = level + slope * p                    if price enters linearly; `terms` is then None,
        delta(p) = level + terms(p) @ coefficients      otherwise; `slope` is then None.

    `rows` are rows of the product table, in a vector or by market and product. `level` and `slope` have their shape.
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
        term_values, term_slopes = terms(rows, prices)
        if terms.linear:
            slope = term_slopes @ coefficients
            return cls(rows=rows, level=delta - slope * prices, slope=slope, terms=None, coefficients=coefficients)
        level = delta - term_values @ coefficients
        return cls(rows=rows, level=level, slope=None, terms=terms, coefficients=coefficients)

    def __getitem__(self, index: Ints) -> "MeanUtility":
        slope = None if self.slope is None else self.slope[index]
        return replace(self, rows=self.rows[index], level=self.level[index], slope=slope)

    def __call__(self, prices: Floats, mask: Mask) -> tuple[Floats, Floats]:
        """Mean utility and its price slope. Outside `mask`, they are zero and minus one."""
        if self.terms is None:
            assert self.slope is not None
            delta = self.level + self.slope * prices
            price_slope = self.slope
        else:
            term_values, term_slopes = self.terms(self.rows, np.where(mask, prices, np.nan))
            delta = self.level + term_values @ self.coefficients
            price_slope = term_slopes @ self.coefficients
        if mask.all():
            return delta, price_slope
        return np.where(mask, delta, 0), np.where(mask, price_slope, _PADDING_SLOPE)

    def towards(self, moved: "MeanUtility", prices: Floats) -> "MeanUtility":
        """The line that equals this utility at `prices`, and whose slope is what the `moved` one adds to it there."""
        all_rows = np.ones(prices.shape, bool)
        delta, _ = self(prices, all_rows)
        change = moved(prices, all_rows)[0] - delta
        return replace(self, level=delta - change * prices, slope=change, terms=None)

    def value_of_money(self, mask: Mask) -> Floats:
        """By market of a batch, the marginal utility of income: minus the price slope.

        It is NaN unless that slope is one constant for all of the market's goods.
        """
        if self.slope is None:
            return np.full(len(mask), np.nan)
        return -common_value(self.slope, mask)


def common_value(values: Floats, mask: Mask) -> Floats:
    """The value that all goods of a market have, or NaN if they differ. A market without goods gets minus one.

    The first two axes are (market, good). Any further axes of `values` are kept.
    """
    if mask.all() and (values == values[:, :1]).all():
        return values[:, 0].copy()
    is_good = mask.reshape(mask.shape + (1,) * (values.ndim - 2))
    lowest = np.where(is_good, values, np.inf).min(axis=1)
    highest = np.where(is_good, values, -np.inf).max(axis=1)
    common = np.where(np.isclose(lowest, highest, rtol=_ROUNDING, atol=0), lowest, np.nan)
    has_no_goods = lowest > highest
    return np.where(has_no_goods, _PADDING_SLOPE, common)
