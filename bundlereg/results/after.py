"""Demand at the equilibrium after a change."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.choices import GroupWeights
from bundlereg.data.columns import Columns
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.economy import substitution
from bundlereg.notes import Notes
from bundlereg.policy.side import Side
from bundlereg.supply.costs import baseline


@dataclass(frozen=True)
class _Markets:
    """What the functions of `substitution` need: a table of products, and demand at their prices."""

    table: Table
    system: DemandSystem


class After:
    """The methods of `Results`, with the new prices and owners. They are missing in a market that was not solved."""

    def __init__(self, side: Side, firms: pd.Index, markets: list[Any], notes: Notes) -> None:
        self._side = side
        self._chosen = markets
        self._notes = notes
        system = side.system.at_prices(side.price).working_at(side.working_price)
        firm_by_row = side.firm[side.system.goods.of_row]
        owners = pd.Series(firms[firm_by_row]).mask(side.table.unowned).array
        frame = side.table.columns.frame.assign(**{side.table.roles.firm: owners})
        table = Table(Columns(frame), side.table.roles)
        self._markets = _Markets(table, system)

    def elasticities(self, market: Any = None, *, by: Any = None, weights: GroupWeights = None) -> pd.DataFrame:
        substitution.require_weights(weights, by)
        market = self._chosen if market is None else market
        if by is None:
            return substitution.elasticities(self._markets, market)
        return substitution.group_elasticities(self._markets, by, market, weights, self._notes)

    def own_elasticities(self) -> pd.Series:
        with np.errstate(all="ignore"):
            elasticity = substitution.own_elasticities(self._markets, baseline(self._markets.system))
        return self._side.table.series(elasticity, "own_elasticity")

    def diversion_ratios(self, market: Any = None, *, by: Any = None) -> pd.DataFrame:
        market = self._chosen if market is None else market
        if by is None:
            return substitution.diversion_ratios(self._markets, market)
        return substitution.group_diversions(self._markets, by, market, self._notes)

    def markups(self) -> pd.Series:
        """The margin over the producer's price, which is net of tax."""
        side = self._side
        producer_price = side.price - side.tax
        markup = 1 - side.cost / producer_price
        return side.table.series(markup[side.system.goods.of_row], "markup")
