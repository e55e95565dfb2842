"""Where a change applies: the table afterwards, and the markets to solve."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Ints, Mask
from bundlereg.data.table import Table
from bundlereg.economy.new_data import NewData
from bundlereg.families.interface import Family
from bundlereg.policy.arguments import Arguments
from bundlereg.sample import Sample


@dataclass(frozen=True)
class Scope:
    """`table` is the estimation data, or else that of `new`. `origin` is each row's old one, or -1 for an entrant.

    `markets` are codes of the estimation data, and `market_of` gives that code for each market of `table`.
    """

    table: Table
    new: NewData | None
    origin: Ints
    markets: Ints
    market_of: Ints

    @classmethod
    def read(cls, sample: Sample, family: Family, given: Arguments) -> "Scope":
        old = sample.table
        if given.data is None:
            new = None
            table = old
            origin: Ints = np.arange(len(old))
            market_of: Ints = np.arange(old.markets.groups.count)
        else:
            new = NewData.read(sample, family, given.data, in_subset=True)
            table = new.table
            origin = new.origin
            market_of = old.markets.locate(list(table.markets.labels), "market")
        markets = np.sort(market_of[table.locate_markets(given.markets)])
        return cls(table=table, new=new, origin=origin, markets=markets, market_of=market_of)

    @property
    def chosen(self) -> Mask:
        """The rows of `table` in the chosen markets."""
        return np.isin(self.market_of, self.markets)[self.table.markets.codes]

    @property
    def entrant(self) -> Mask:
        return self.origin < 0

    @property
    def incumbent(self) -> Mask:
        """The rows of the chosen markets that were in the estimation data."""
        return self.chosen & ~self.entrant

    def chosen_before(self, old: Table) -> Mask:
        """The rows of the estimation data in the chosen markets."""
        return np.isin(old.markets.codes, self.markets)

    def lines(self, old: Table) -> tuple[Ints, Ints]:
        """For each product of the chosen markets, its row afterwards and before; -1 where it has none."""
        present = np.flatnonzero(self.chosen)
        is_gone = self.chosen_before(old)
        is_gone[self.origin[~self.entrant]] = False
        gone = np.flatnonzero(is_gone)
        new_row = np.append(present, np.full(len(gone), -1))
        old_row = np.append(self.origin[present], gone)
        return new_row, old_row
