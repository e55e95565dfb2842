"""What a calibration is to match, and the same figures in a demand system with quantities q and prices p:

    margin of j              (p_j - c_j) / p_j, with the costs c at which the observed prices are an equilibrium
    diversion from j to k    -(d q_k / d p_j) / (d q_j / d p_j)
    market elasticity        (sum over j and k of p_k d q_j / d p_k) / (sum over j of q_j)

Diversions and the market elasticity are means over markets, a diversion over those in which both products are sold.
"""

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

#: The code of the outside good in a pair of products.
_OUTSIDE = -1


@dataclass(frozen=True)
class Targets:
    """The known margins, diversions and market elasticity."""

    table: Table
    rules: Rules
    #: The targets by name: the margins, then the diversions, then any market elasticity.
    values: pd.Series
    #: The rows of the table whose margins are known.
    rows: Ints
    #: For each diversion, the codes of the products from which and to which it goes.
    pairs: Ints
    has_elasticity: bool

    @classmethod
    def read(cls, table: Table, margins: Any, diversions: Any, elasticity: Any, game: Any) -> "Targets":
        """The targets in the arguments of `calibrate`."""
        rules = Rules(game_named(game))
        margin = _read_margins(table, margins)
        rows = np.flatnonzero(~np.isnan(margin))
        labels = _margin_labels(table, rows)
        values = margin[rows].tolist()

        pairs = []
        for (source, destination), diversion in _read_diversions(diversions).items():
            if destination == "outside":
                pairs.append([*table.products.locate([source], "product"), _OUTSIDE])
            else:
                pairs.append(list(table.products.locate([source, destination], "product")))
            labels.append(f"diversion from {source} to {destination}")
            values.append(diversion)

        if elasticity is not None:
            if not isinstance(elasticity, int | float | np.number) or not -np.inf < elasticity < 0:
                raise DataError(f"`market_elasticity` is a negative number, such as -1, not {plain(elasticity)!r}.")
            labels.append("market elasticity")
            values.append(elasticity)
        return cls(
            table=table,
            rules=rules,
            values=pd.Series(values, index=labels, dtype=float),
            rows=rows,
            pairs=np.array(pairs, np.intp).reshape(-1, 2),
            has_elasticity=elasticity is not None,
        )

    def fitted(self, system: DemandSystem) -> Floats:
        """The same figures as in `values`, in a demand system."""
        goods = system.goods
        figures: list[float] = []
        if len(self.rows):
            firm = self.table.firms.codes[goods.row]
            relative_margin = costs.margins(system, firm, self.rules) / goods.price
            figures.extend(relative_margin[goods.of_row[self.rows]])
        if len(self.pairs) or self.has_elasticity:
            by_market = pd.DataFrame([self._in_market(system, market) for market in range(goods.markets.count)])
            figures.extend(by_market.mean())  # which skips NaN
        return np.array(figures, float)

    def _in_market(self, system: DemandSystem, market: int) -> Floats:
        """The diversions in one market, and then any market elasticity. `jacobian[j, k]` is d q_j / d p_k."""
        jacobian, quantity, price, single_units = by_product(system, market)
        on_sale = self.table.products.codes[system.goods.row[single_units]]
        diversions = self._diversions(jacobian, on_sale)
        if not self.has_elasticity:
            return diversions
        market_elasticity = np.sum(jacobian @ price) / quantity.sum()
        return np.append(diversions, market_elasticity)

    def _diversions(self, jacobian: Floats, on_sale: Ints) -> Floats:
        """Each pair's diversion in a market with these products `on_sale`. NaN if one of the pair is not."""
        if not len(self.pairs):
            return np.zeros(0)
        # The outside good gains what the products lose together, and takes the last row.
        with_outside = np.vstack([jacobian, -jacobian.sum(axis=0)])
        codes = pd.Index(np.append(on_sale, _OUTSIDE))
        source = codes.get_indexer(pd.Index(self.pairs[:, 0]))
        destination = codes.get_indexer(pd.Index(self.pairs[:, 1]))
        both_sold = (source >= 0) & (destination >= 0)
        j = source[both_sold]
        k = destination[both_sold]
        diversions = np.full(len(self.pairs), np.nan)
        diversions[both_sold] = -with_outside[k, j] / jacobian[j, j]
        return diversions


def _read_margins(table: Table, margins: Any) -> Floats:
    """Each row's margin as a fraction of its price, or NaN where it is unknown."""
    margin = arguments.numbers(margins, table, "margins")
    out_of_range = (margin <= 0) | (margin > 1)
    if out_of_range.any():
        raise DataError(
            "`margins` are fractions of price, such as 0.38, and missing where unknown. "
            f"Correct {table.columns.where(out_of_range)}."
        )
    if not np.isnan(margin).all() and table.unowned.any():
        raise DataError(f"An owner is missing in {table.columns.where(table.unowned)}. Margins need all of them.")
    return margin


def _margin_labels(table: Table, rows: Ints) -> list[str]:
    """The names of some rows' margins, which mention the market if there are several."""
    labels = [f"margin of {plain(table.product_labels[row])}" for row in rows.tolist()]
    if table.markets.groups.count == 1:
        return labels
    market_names = [plain(label) for label in table.markets.labels]
    return [f"{label} in {market_names[market]}" for label, market in zip(labels, table.markets.codes[rows].tolist())]


def _read_diversions(given: Any) -> dict[tuple[Any, Any], float]:
    """The known diversions by pair of products, from a dictionary, a series, or a frame with a row per source."""
    if given is None:
        return {}
    by_pair: Any
    if isinstance(given, pd.DataFrame):
        by_pair = {
            (source, destination): value for source, row in given.iterrows() for destination, value in row.items()
        }
    elif isinstance(given, pd.Series):
        by_pair = dict(given)
    else:
        by_pair = given
    if not isinstance(by_pair, Mapping) or not all(_is_diversion(pair, value) for pair, value in by_pair.items()):
        raise DataError(
            "`diversions` are fractions, as in `{('a', 'b'): 0.2, ('a', 'outside'): 0.5}`, or in a frame like that of "
            "`diversion_ratios` with the unknown ones missing."
        )
    return {pair: float(value) for pair, value in by_pair.items() if pair[0] != pair[1] and not np.isnan(value)}


def _is_diversion(pair: Any, value: Any) -> bool:
    """Whether this is a pair with a number from -1 to 1, or with NaN."""
    is_pair = isinstance(pair, tuple) and len(pair) == 2
    return is_pair and isinstance(value, int | float | np.number) and not np.abs(value) > 1
