"""The nested family with `budget=`: shares are of money spent, and mean utility is linear in the log of price."""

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

#: Two slopes count as equal within this relative difference, which is ample for the error of a computed derivative.
_SAME_SLOPE = 1e-7
#: Two budgets count as equal within this relative difference, which is ample for rounding.
_SAME_BUDGET = 1e-9


class SpendingFamily(NestedFamily):
    shares_are_money = True

    def __init__(self, observed: Observed, nesting: Nesting, budget: Any) -> None:
        super().__init__(observed, nesting)
        price_terms = self.price_columns[0]
        if self.table.size is not None:
            raise DataError("`budget` is the size of the market in money, so it takes the place of `size`. Use one.")
        if not isinstance(budget, str | int | float | np.number):
            raise DataError("`budget` is a number, or the name of a column that is constant within each market.")
        self._budget = budget
        self._market_budgets(self.table)  # refuses a bad budget now, and not after the fit
        if isinstance(budget, str):
            self.structure_columns += (budget,)

        # A term is linear in ln p if its derivative in ln p, which is p times its slope, is the same at p and at 2 p.
        price = self.table.price
        at_price = price_terms.slopes_if_defined(price)
        at_double = 2 * price_terms.slopes_if_defined(2 * price)
        is_logarithmic = np.allclose(at_price, at_double, rtol=_SAME_SLOPE, atol=0, equal_nan=True)
        if not price_terms.names or (price <= 0).any() or not is_logarithmic:
            raise FormulaError(
                f"With `budget`, prices must be positive, and enter as `log({self.table.roles.price})` alone."
            )

    @property
    def size_column(self) -> str | None:
        return self._budget if isinstance(self._budget, str) else None

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> Any:
        price = lineup.price
        _, price_slope = lineup.utility(price, np.ones(len(price), bool))
        log_price_slope = price_slope * price
        utility_of_log_price = MeanUtility(
            rows=np.arange(len(price)),
            level=lineup.delta - log_price_slope * np.log(price),
            slope=log_price_slope,
            terms=None,
            coefficients=np.zeros(0),
        )
        shares = super().demand(params, replace(lineup, utility=utility_of_log_price), pricing)
        return SpendingSystem(goods=shares.goods, shares=shares, budget=self._market_budgets(lineup.table))

    def require_well_defined(self, params: pd.Series, system: Any, markets: Ints) -> None:
        super().require_well_defined(params, system.shares, markets)

    def _market_budgets(self, table: Table) -> Floats:
        by_row = arguments.numbers(self._budget, table, "budget")
        markets = table.markets.groups
        by_market = by_row[markets.first]
        agrees = np.isclose(by_row, by_market[markets.codes], rtol=_SAME_BUDGET, atol=0)
        is_valid = (by_row > 0) & agrees
        if not is_valid.all():
            raise DataError(
                f"`budget` must be one positive number for each market, unlike in {table.columns.where(~is_valid)}."
            )
        return by_market
