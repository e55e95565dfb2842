"""The design columns that involve price, and their derivatives in it."""

from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Columns
from bundlereg.errors import BundleRegError, FormulaError
from bundlereg.formula.columns.matrix import Matrix
from bundlereg.formula.language.terms import is_affine, is_smooth, multiplier, names_in, syntax

# A five-point stencil at this relative step errs by about 1e-12, below the tolerance of the Bertrand solver.
_STEP = 1e-3
_OFFSETS = np.array([0.0, -2, -1, 1, 2])
_WEIGHTS = np.array([0.0, 1, -8, 8, -1]) / 12


class PriceColumns:
    """The columns of a fitted `matrix` that involve price, for the rows of `columns` at any prices."""

    def __init__(self, matrix: Matrix, columns: Columns, price: str) -> None:
        self.matrix, self._price, self._columns = matrix.involving(price), price, columns
        self.names = self.matrix.names
        self.linear = all(is_affine(term, price) for term in self.matrix.terms)
        self.smooth = all(is_smooth(term, price) for term in self.matrix.terms)
        self._checked = False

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
        if self._checked:
            return
        for name, term in zip(self.names, self.matrix.terms):
            if not is_smooth(term, self._price):
                raise FormulaError(f"`{name}` jumps as price moves, so it has no derivative. Use a smooth price term.")
        self.matrix.require_row_by_row(self._columns)
        self._checked = True

    def __call__(self, rows: Ints, prices: Floats) -> tuple[Floats, Floats]:
        """The columns and their slopes, on a last axis. NaN where a row has a gap or a term is undefined."""
        if self.names == (self._price,) and multiplier(self.matrix.terms[0]) == 1:
            return prices[..., None], np.ones((*prices.shape, 1))
        if self.linear:
            level, slope = self._line
            return level[rows] + slope[rows] * prices[..., None], slope[rows]
        step = _STEP * np.where(prices == 0, self._typical_price, np.abs(prices))
        around = self._at(np.broadcast_to(rows, (5, *rows.shape)), prices + np.multiply.outer(_OFFSETS, step))
        with np.errstate(invalid="ignore"):
            return around[0], np.tensordot(_WEIGHTS, around - around[0], 1) / step[..., None]

    @cached_property
    def _typical_price(self) -> float:
        prices = np.abs(self._columns.numbers(self._price)) if self._price in self._columns else np.ones(1)
        return float(prices[prices > 0].mean()) if (prices > 0).any() else 1.0

    @cached_property
    def _line(self) -> tuple[Floats, Floats]:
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
