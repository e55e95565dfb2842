"""The design columns that involve price, and their derivatives in it."""

from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.columns import Columns
from bundlereg.errors import BundleRegError, FormulaError
from bundlereg.formula import slopes
from bundlereg.formula.columns.matrix import Matrix
from bundlereg.formula.language.terms import is_affine, is_smooth, multiplier, names_in, syntax

#: So many rows, spread over the table, are searched for a jump.
_SEARCHED_ROWS = 24


class PriceColumns:
    """The columns of a fitted `matrix` that involve price, for the rows of `columns` at any prices."""

    def __init__(self, matrix: Matrix, columns: Columns, price: str) -> None:
        self.matrix = matrix.involving(price)
        self._price = price
        self._columns = columns
        self.names = self.matrix.names
        self.linear = all(is_affine(term, price) for term in self.matrix.terms)

    @property
    def smooth(self) -> bool:
        return not self._jumping

    @property
    def remembers_data(self) -> bool:
        """Whether a term, such as `center(price)`, holds numbers taken from the prices that it was fitted on."""
        kept = [factor for factor, state in self.matrix.states.items() if any(state.values())]
        return any(self._price in names_in(syntax(factor))[0] for factor in kept)

    def slopes_if_defined(self, prices: Floats) -> Floats:
        """Every row's slopes, or NaN if the terms cannot be evaluated near these prices."""
        try:
            return self(np.arange(len(prices)), prices)[1]
        except BundleRegError:
            return np.full((len(prices), len(self.names)), np.nan)

    def require_derivatives(self) -> None:
        """Refuse terms that have no derivative in a product's own price. `columns` must be the fitted data."""
        self.matrix.require_row_by_row()
        if self._jumping:
            raise FormulaError(
                f"`{self._jumping[0]}` jumps as price moves, so it has no derivative. Use a smooth price term."
            )

    @cached_property
    def on_kinks(self) -> Mask:
        """The rows at whose price a term has two slopes."""
        rows = np.arange(len(self._columns))
        if self.linear:
            return np.zeros(len(rows), bool)
        return self._differentiated(rows, self._columns.numbers(self._price))[2]

    def __call__(self, rows: Ints, prices: Floats) -> tuple[Floats, Floats]:
        """The columns and their slopes, on a last axis. NaN where a row has a gap or a term is undefined."""
        if self.names == (self._price,) and multiplier(self.matrix.terms[0]) == 1:
            return prices[..., None], np.ones((*prices.shape, 1))
        if self.linear:
            level, slope = self._line
            return level[rows] + slope[rows] * prices[..., None], slope[rows]
        values, derivatives, _ = self._differentiated(rows.ravel(), prices.ravel())
        shape = (*prices.shape, len(self.names))
        return values.reshape(shape), derivatives.reshape(shape)

    def _differentiated(self, rows: Ints, prices: Floats) -> tuple[Floats, Floats, Mask]:
        scale = np.where(prices == 0, self._typical_price, np.abs(prices))
        return slopes.differentiate(self._at, rows, prices, scale)

    @cached_property
    def _jumping(self) -> list[str]:
        """The columns that jump by their spelling, or else those that do within the range of the prices."""
        spelt = [name for name, term in zip(self.names, self.matrix.terms) if not is_smooth(term, self._price)]
        if spelt or self.linear:
            return spelt
        rows = np.unique(np.linspace(0, len(self._columns) - 1, _SEARCHED_ROWS).astype(np.intp))
        prices = self._columns.numbers(self._price)
        lowest = float(np.nanmin(prices))
        highest = float(np.nanmax(prices))
        try:
            has_jump = slopes.jumps(self._at, rows, lowest, highest, len(self.names))
        except BundleRegError:
            return []  # whatever needs such a term at other prices will say why it fails
        return [name for name, jumps in zip(self.names, has_jump) if jumps]

    @cached_property
    def _typical_price(self) -> float:
        prices = np.abs(self._columns.numbers(self._price)) if self._price in self._columns else np.ones(1)
        return float(prices[prices > 0].mean()) if (prices > 0).any() else 1.0

    @cached_property
    def _line(self) -> tuple[Floats, Floats]:
        """For terms that are linear in price: by row and column, the value at a price of zero, and the slope."""
        rows = np.arange(len(self._columns))
        # A power of two, so that dividing by it is exact.
        unit = 2.0 ** np.round(np.log2(self._typical_price))
        level = self._at(rows, np.zeros(len(rows)))
        return level, (self._at(rows, np.full(len(rows), unit)) - level) / unit

    def _at(self, rows: Ints, prices: Floats) -> Floats:
        inputs = {
            name: self._columns[name].array.take(rows.ravel()) for name in self.matrix.inputs if name != self._price
        }
        frame = pd.DataFrame(inputs | {self._price: prices.ravel()}, copy=False)
        known = frame.notna().all(axis=1).to_numpy()
        values = np.full((len(frame), len(self.names)), np.nan)
        values[known] = self.matrix.on(frame if known.all() else frame[known].reset_index(drop=True))
        return values.reshape(*prices.shape, len(self.names))
