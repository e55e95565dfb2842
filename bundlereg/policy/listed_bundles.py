"""Bundles that a user lists in a frame, matched to the rows of the product table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data import basket_table
from bundlereg.data.columns import Columns
from bundlereg.data.matching import with_old_labels
from bundlereg.data.table import Table
from bundlereg.errors import DataError, counted
from bundlereg.notes import Notes


@dataclass(frozen=True)
class ListedBundles:
    """By bundle: the sparse `counts` of each row's units in it, any `price`, and its `line` in the user's frame."""

    argument: str
    counts: Any
    price: Floats
    line: Ints

    @classmethod
    def read(cls, frame: pd.DataFrame, table: Table, markets: Ints, argument: str, priced: bool) -> "ListedBundles":
        """Rows outside the chosen `markets` are left out. So are those without a price, if the list is `priced`.

        Without a column for the household group, a row stands for all groups.
        """
        from scipy import sparse

        roles = table.roles
        frame = frame.reset_index(drop=True)
        if roles.price in frame:
            frame = frame.assign(price=frame[roles.price])
        needed = ["bundle", "price"] if priced else ["bundle"]
        lacking = [name for name in (*roles.market, *needed) if name not in frame]
        if lacking:
            others = ", `bundle` and `price`" if priced else " and `bundle`"
            raise DataError(f"`{argument}` has no column {lacking[0]!r}. It needs the market columns{others}.")
        keys = [name for name in roles.submarket if name in frame]
        frame = with_old_labels(frame, table.columns, keys)[[*keys, *needed]]
        # A list without prices may repeat a bundle, as it does once its column of groups is dropped.
        frame = frame.dropna(subset="price") if priced else frame[~frame.astype(str).duplicated()]
        frame = frame[~table.left_out(frame)]
        submarkets = table.submarkets.labels.to_frame(index=False)
        if len(frame):
            # This refuses a market that the table does not have.
            table.markets.locate(list(Columns(frame).levels(roles.market, "market").labels), "market")
        frame = frame.assign(line=frame.index, share=0.0).merge(submarkets, "left", keys)
        listed = basket_table.read(frame.rename(columns={"price": roles.price}), table, Notes(), argument)
        starts = np.append(0, np.cumsum(listed.sizes))
        counts = sparse.csr_array((listed.count, listed.row, starts), (len(listed.price), len(table)))
        first_member = listed.row[starts[:-1]]
        everywhere = cls(argument=argument, counts=counts, price=listed.price, line=frame.line.to_numpy())
        return everywhere.take(np.flatnonzero(np.isin(table.markets.codes[first_member], markets)))

    def take(self, chosen: Ints) -> "ListedBundles":
        return ListedBundles(self.argument, self.counts[chosen], self.price[chosen], self.line[chosen])

    def require_on_offer(self, is_offered: Mask) -> None:
        """Refuse a line of the frame that is on offer to no household group."""
        not_offered = np.setdiff1d(self.line, self.line[is_offered])
        if len(not_offered):
            raise DataError(
                f"`{self.argument}` lists {counted(len(not_offered), 'bundle')} not on offer (first: its row "
                f"{not_offered[0]}, counting from 0). Take the rows from `pack_costs()` or `predict_bundles()`."
            )
