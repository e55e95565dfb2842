"""The nested family over shares of a budget."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data import arguments
from bundlereg.data.table import Table
from bundlereg.demand.spending import SpendingSystem
from bundlereg.demand.utility import MeanUtility
from bundlereg.errors import DataError, FormulaError
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.families.nested.family import NestedFamily, Nesting
from bundlereg.sample import Observed


class SpendingFamily(NestedFamily):
    shares_are_money = True

    def __init__(self, observed: Observed, nesting: Nesting, budget: Any) -> None:
        super().__init__(observed, nesting)
        table = self.table
        terms = self.price_columns[0]
        if table.size is not None:
            raise DataError("`budget` is the size of the market in money, so it takes the place of `size`. Use one.")
        if not isinstance(budget, str | int | float | np.number):
            raise DataError("`budget` is a number, or the name of a column that is constant within each market.")
        self._budget = budget
        self._by_market(table)
        self.structure_columns += (budget,) if isinstance(budget, str) else ()
        at_price, at_double = (k * terms.slopes_if_defined(k * table.price) for k in (1, 2))
        is_logarithmic = np.allclose(at_price, at_double, rtol=1e-7, atol=0, equal_nan=True)
        if not terms.names or (table.price <= 0).any() or not is_logarithmic:
            raise FormulaError(
                f"With `budget`, prices must be positive, and enter as `log({table.roles.price})` alone."
            )

    @property
    def size_column(self) -> str | None:
        return self._budget if isinstance(self._budget, str) else None

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> Any:
        rows = np.arange(len(lineup.price))
        price = lineup.price
        coefficient = lineup.utility(price, rows >= 0)[1] * price
        in_logs = MeanUtility(rows, lineup.delta - coefficient * np.log(price), coefficient, None, np.zeros(0))
        shares = super().demand(params, replace(lineup, utility=in_logs), pricing)
        return SpendingSystem(shares.goods, shares, self._by_market(lineup.table))

    def require_well_defined(self, params: pd.Series, system: Any, markets: Ints) -> None:
        super().require_well_defined(params, system.shares, markets)

    def _by_market(self, table: Table) -> Floats:
        budget = arguments.numbers(self._budget, table, "budget")
        markets = table.markets.groups
        if (bad := ~(budget > 0) | ~np.isclose(budget, budget[markets.first][markets.codes], rtol=1e-9, atol=0)).any():
            raise DataError(
                f"`budget` must be one positive number for each market, unlike in {table.columns.where(bad)}."
            )
        return budget[markets.first]
