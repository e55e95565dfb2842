"""What a calibration is to match, and the same figures in a demand system."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data import arguments
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.demand.products import by_product
from bundlereg.errors import DataError, plain
from bundlereg.supply import costs
from bundlereg.supply.rules import Rules, game_named


@dataclass(frozen=True)
class Targets:
    """`values` has the margins of some `rows`, the diversions between `pairs` of products, and any market elasticity.

    In a pair, -1 is the outside good. Diversions and the elasticity are means over markets.
    """

    table: Table
    rules: Rules
    values: pd.Series
    rows: Ints
    pairs: Ints
    elasticity: bool

    @classmethod
    def read(cls, table: Table, margins: Any, diversions: Any, elasticity: Any, game: Any) -> "Targets":
        game = game_named(game)
        known = arguments.numbers(margins, table, "margins")
        if (bad := (known <= 0) | (known > 1)).any():
            raise DataError(
                "`margins` are fractions of price, such as 0.38, and missing where unknown. "
                f"Correct {table.columns.where(bad)}."
            )
        rows = np.flatnonzero(~np.isnan(known))
        if len(rows) and table.unowned.any():
            raise DataError(f"An owner is missing in {table.columns.where(table.unowned)}. Margins need all of them.")
        where = [f" in {plain(label)}" * (table.markets.groups.count > 1) for label in table.markets.labels]
        values = [
            (f"margin of {plain(table.product_labels[r])}{where[table.markets.codes[r]]}", known[r])
            for r in rows.tolist()
        ]
        pairs = []
        for (source, sink), value in _pairs(diversions).items():
            codes = table.products.locate([source] if sink == "outside" else [source, sink], "product")
            pairs.append([*codes, -1][:2])
            values.append((f"diversion from {source} to {sink}", value))
        if elasticity is not None:
            if not isinstance(elasticity, int | float | np.number) or not -np.inf < elasticity < 0:
                raise DataError(f"`market_elasticity` is a negative number, such as -1, not {plain(elasticity)!r}.")
            values.append(("market elasticity", elasticity))
        series = pd.Series([value for _, value in values], [label for label, _ in values], float)
        return cls(table, Rules(game), series, rows, np.array(pairs, np.intp).reshape(-1, 2), elasticity is not None)

    def fitted(self, system: DemandSystem) -> Floats:
        goods = system.goods
        table = self.table
        found = [np.zeros(0)]
        if len(self.rows):
            margins = costs.margins(system, table.firms.codes[goods.row], self.rules) / goods.price
            found.append(margins[goods.of_row[self.rows]])
        if len(self.pairs) or self.elasticity:
            each = pd.DataFrame([self._in_market(system, market) for market in range(goods.markets.count)])
            found.append(each.mean().to_numpy())
        return np.concatenate(found)

    def _in_market(self, system: DemandSystem, market: int) -> Floats:
        jacobian, quantity, price, shown = by_product(system, market)
        found = np.full(len(self.pairs), np.nan)
        if len(self.pairs):
            source, sink = (
                pd.Index(self.table.products.codes[system.goods.row[shown]]).get_indexer(of) for of in self.pairs.T
            )
            gained = np.vstack([jacobian, -jacobian.sum(axis=0)])[sink, source]
            sold = (source >= 0) & ((sink >= 0) | (self.pairs[:, 1] < 0))
            found[sold] = (-gained / jacobian[source, source])[sold]
        return np.append(found, [np.sum(jacobian @ price) / quantity.sum()] * self.elasticity)


def _pairs(given: Any) -> dict[tuple[Any, Any], float]:
    if isinstance(given, pd.DataFrame):
        given = {(source, sink): value for source, row in given.iterrows() for sink, value in row.items()}
    given = {} if given is None else dict(given) if isinstance(given, pd.Series) else given
    if not isinstance(given, Mapping) or not all(
        isinstance(pair, tuple)
        and len(pair) == 2
        and isinstance(value, int | float | np.number)
        and not np.abs(value) > 1
        for pair, value in given.items()
    ):
        raise DataError(
            "`diversions` are fractions, as in `{('a', 'b'): 0.2, ('a', 'outside'): 0.5}`, or in a frame like that of "
            "`diversion_ratios` with the unknown ones missing."
        )
    return {pair: float(value) for pair, value in given.items() if pair[0] != pair[1] and not np.isnan(value)}
