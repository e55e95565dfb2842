"""An account of the observed prices: the game, the weights on rivals' profit, and any observed costs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data import arguments
from bundlereg.data.columns import Levels
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.interface import Goods
from bundlereg.errors import DataError, listing
from bundlereg.supply.costs import Baseline
from bundlereg.supply.rules import Rules, game_named

_EXAMPLE = "as in `pd.DataFrame({'B': {'A': 0.2}})` for A's weight of 0.2 on B's profit"


@dataclass(frozen=True)
class Account:
    """`ownership` is square, and NaN where `conduct` applies. `costs` are by row, and NaN where they are unknown."""

    game: str = "bertrand"
    conduct: float = 0.0
    ownership: pd.DataFrame | None = None
    costs: Floats | None = None

    def assuming(self, table: Table, conduct: Any, ownership: Any, game: Any, costs: Any) -> "Account":
        """The same but for the arguments that are not None. If all are, the plain account."""
        if all(given is None for given in (conduct, ownership, game, costs)):
            return Account()
        game = self.game if game is None else game_named(game)
        if costs is None:
            costs = self.costs
        else:
            costs = arguments.numbers(costs, table, "costs")
            if np.isnan(costs).all():
                raise DataError("`costs` is missing in every row. Pass a column name, or a series on the data's index.")
        account = replace(self, game=game, costs=costs).changed(conduct, ownership)
        if ownership is not None:
            account.rules(table.firms.labels)
        return account

    def changed(self, conduct: Any, ownership: Any = None) -> "Account":
        """The same but for the arguments that are not None."""
        conduct = self.conduct if conduct is None else arguments.fraction(conduct, "conduct")
        return replace(self, conduct=conduct, ownership=self.ownership if ownership is None else _square(ownership))

    def rules(self, firms: pd.Index) -> Rules:
        """The rules among firms with these labels."""
        if self.ownership is None:
            return Rules(self.game, self.conduct)
        # A firm that `ownership` does not list gets the last line and column, which hold `conduct`.
        holder = np.full(len(firms), -1)
        holder[self.holders(firms)] = np.arange(len(self.ownership))
        stakes = np.pad(self.ownership.fillna(self.conduct).to_numpy(), (0, 1), constant_values=self.conduct)
        return Rules(self.game, self.conduct, stakes, holder)

    def holders(self, firms: pd.Index) -> Ints:
        """The codes of the firms that `ownership` lists."""
        known = Levels(Groups(np.arange(len(firms)), len(firms)), firms)
        if self.ownership is None:
            return np.zeros(0, np.intp)
        return known.locate(list(self.ownership.index), "firm")

    def require_agreement(self, firms: pd.Index, merger: Ints) -> None:
        """A merged firm has one weight on each rival, and each rival one on it."""
        rules = self.rules(firms)
        if rules.stakes is None or rules.holder is None:
            return
        inside = rules.holder[merger]
        outside = np.delete(rules.holder, merger)
        weights_on_rivals = rules.stakes[np.ix_(inside, outside)]
        weights_of_rivals = rules.stakes[np.ix_(outside, inside)]
        if np.ptp(weights_on_rivals, axis=0).any() or np.ptp(weights_of_rivals, axis=1).any():
            raise DataError(
                f"{listing(firms[merger])} differ in their stakes with other firms, so the merged firm's are unknown. "
                f"Give the new weights in `counterfactual(ownership=)`, with the merged firm as {firms[merger[0]]}."
            )

    def settle(self, base: Baseline, goods: Goods) -> tuple[Baseline, Floats]:
        """The margins at the observed costs, and by good the wedge from those costs to the ones that prices imply."""
        if self.costs is None:
            return base, np.zeros(len(base.margins))
        # The costs are those of single units. A pack keeps its own, and bears their wedge once for each unit.
        implied_costs = (goods.price - base.margins)[goods.of_row]
        wedge = goods.total(np.nan_to_num(implied_costs - self.costs))
        return replace(base, margins=base.margins + wedge), wedge

    def __str__(self) -> str:
        """Empty for Bertrand competition with recovered costs."""
        parts = {
            "Cournot competition": self.game == "cournot",
            f"a weight of {self.conduct:g} on rivals' profit": self.conduct,
            "partial ownership": self.ownership is not None,
            "observed costs": self.costs is not None,
        }
        return "; ".join(text for text, holds in parts.items() if holds)


def _square(given: Any) -> pd.DataFrame:
    """The user's `ownership`, checked, with every firm that it names in both the index and the columns."""
    if not isinstance(given, pd.DataFrame) or not (given.index.is_unique and given.columns.is_unique):
        raise DataError(f"`ownership` is a frame of profit weights with firms as its index and columns, {_EXAMPLE}.")
    firms = pd.Index(dict.fromkeys([*given.index, *given.columns]))
    try:
        weights = np.array(given.reindex(index=firms, columns=firms), float)
    except (TypeError, ValueError):
        weights = np.full((1, 1), np.inf)  # refused just below
    if ((weights < 0) | (weights > 1)).any() or (np.diag(weights) < 1).any():
        raise DataError(
            "The weights in `ownership` are numbers from 0 to 1, relative to a firm's own profit, whose weight is 1 or "
            f"missing. Divide each row by its own weight, {_EXAMPLE}."
        )
    return pd.DataFrame(weights, firms, firms)
