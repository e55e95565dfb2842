"""The products on sale and their utilities: what a family turns into a demand system."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, typical
from bundlereg.data.bundle_names import BundleSet
from bundlereg.data.table import Table
from bundlereg.demand.interface import Goods
from bundlereg.demand.tastes import Characteristics
from bundlereg.demand.utility import MeanUtility
from bundlereg.errors import DataError
from bundlereg.formula.design import Regressors
from bundlereg.formula.random import RandomColumns


@dataclass(frozen=True)
class Pricing:
    """A change in how bundles may be priced. The rule `kind` applies to the rows in `only`. `firm` has the owners."""

    kind: str
    only: Mask
    firm: Ints


@dataclass(frozen=True)
class Lineup:
    """Products on sale: the estimation data, or a changed table.

    `delta` is each row's mean utility at `price`, and `utility` extends it to other prices. Where a price is unknown
    but does not matter, `price` holds a stand-in. `origin` is the row in the estimation data, or -1 for an entrant.
    `absent` marks the rows that were taken off the market, and `gone` has any bundles that were.
    """

    table: Table
    price: Floats
    delta: Floats
    utility: MeanUtility
    origin: Ints
    absent: Mask
    gone: BundleSet | None = None

    @classmethod
    def of(
        cls, regressors: Regressors, params: pd.Series, table: Table, price: Floats, delta: Floats, origin: Ints
    ) -> "Lineup":
        """The lineup of a table whose rows have mean utility `delta` at `price`."""
        terms = regressors.price_columns(table)
        terms.matrix.require_unchanged()
        if terms.linear and np.isnan(price).any():
            # Utility then has the same slope at every price, so any price can stand in for an unknown one.
            price = np.where(np.isnan(price), typical(price), price)
        coefficients = np.array([params.get(name, 0.0) for name in terms.names])
        utility = MeanUtility.through(delta, price, terms, coefficients)
        absent = np.zeros(len(table), bool)
        return cls(table=table, price=price, delta=delta, utility=utility, origin=origin, absent=absent)

    @classmethod
    def observed(cls, regressors: Regressors, params: pd.Series, delta: Floats) -> "Lineup":
        """The lineup of the estimation data."""
        table = regressors.table
        return cls.of(regressors, params, table, table.price, delta, origin=np.arange(len(table)))

    def products(self, pricing: Pricing | None) -> Goods:
        """The goods of a family in which only single products have prices."""
        if pricing is not None:
            raise DataError(f"`pricing={pricing.kind!r}` concerns bundles, and this model has none.")
        return Goods.products(self.table.markets.groups, self.table.price, self.price, self.absent)

    def characteristics(self, columns: RandomColumns, fitted: Table) -> Characteristics:
        """The characteristics that have random coefficients, as functions of price.

        The `columns` were built on the `fitted` table. They are built again if this lineup has another.
        """
        values = columns.values
        terms = columns.price_columns(self.table)
        terms.matrix.require_unchanged()
        if self.table is not fitted:
            terms.matrix.require_row_by_row()
            values = columns.on(self.table, self.price)
        return Characteristics.at_prices(values, self.price, columns.priced, terms)
