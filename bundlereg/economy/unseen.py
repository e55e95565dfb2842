"""The markets of new data that have a level which the fit never saw.

Many parts of a model have levels: dummies, absorbed effects, nests, agents and baskets. Each refuses a new one with an
error that carries the `unseen` cases. Here those errors are used to find the markets, so no condition is stated twice.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, Mask
from bundlereg.data.columns import Columns
from bundlereg.data.table import Table
from bundlereg.economy.economy import Economy
from bundlereg.economy.new_data import NewData
from bundlereg.errors import BundleRegError
from bundlereg.notes import Notes


def rows_of_known_markets(new: NewData, economy: Economy, notes: Notes) -> Ints:
    """The rows of the markets whose demand the fit determines. A warning counts the others."""
    markets = new.table.markets
    is_unknown = np.zeros(markets.groups.count, bool)
    reasons = []
    rows: Ints = np.arange(len(new.table))
    while len(rows):
        part = new.take(rows)
        try:
            economy.family.demand(economy.params, part.lineup(economy, Notes.quiet(), need_prices=True))
            break
        except BundleRegError as error:
            if error.unseen is None:
                raise
            refused = rows[_rows_like(error.unseen, part.table)]
            if not len(refused):
                raise
            reasons.append(str(error))
        is_unknown[markets.codes[refused]] = True
        rows = np.flatnonzero(~is_unknown[markets.codes])
    if reasons:
        notes.warn("missing-predictions", f"Shares are missing in {new.table.which_markets(is_unknown)}. {reasons[0]}")
    return rows


@contextmanager
def naming_the_option() -> Iterator[None]:
    """Add to an error about unseen levels that `predict` can do without those markets."""
    try:
        yield
    except BundleRegError as error:
        if error.unseen is None:
            raise
        raise type(error)(f"{error} For missing shares in those markets alone, pass `unknown='missing'`.") from None


def _rows_like(cases: pd.DataFrame, table: Table) -> Mask:
    """The rows that agree with one of the cases: in their market if the cases name it, or else in all their columns."""
    market = list(table.roles.market)
    names = market if set(market) <= set(cases.columns) else list(cases.columns)
    wanted = Columns(cases)
    keys = pd.MultiIndex.from_arrays([table.columns[name] for name in names])
    return keys.isin(pd.MultiIndex.from_arrays([wanted[name] for name in names]))
