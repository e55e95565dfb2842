"""Prices held for packs and baskets: read from a frame, and imposed on a demand system."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data import basket_table
from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.matching import with_old_labels
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import DataError, counted
from bundlereg.notes import Notes
from bundlereg.supply.equilibrium import Supply


@dataclass(frozen=True)
class HeldPacks:
    """By bundle: the sparse `counts` of each row's units in it, its `price`, and its `line` in the user's frame."""

    counts: Any
    price: Floats
    line: Ints

    @classmethod
    def read(cls, given: Any, table: Table, markets: Ints) -> "HeldPacks":
        """Rows without a price, and those outside the table's chosen `markets`, are left out."""
        from scipy import sparse

        roles = table.roles
        frame = as_frame(given, "pack_price").reset_index(drop=True)
        if roles.price in frame:
            frame = frame.assign(price=frame[roles.price])
        if lacking := [name for name in (*roles.market, "bundle", "price") if name not in frame]:
            raise DataError(
                f"`pack_price` has no column {lacking[0]!r}. It needs the market columns, `bundle` and `price`."
            )
        keys = [name for name in roles.submarket if name in frame]
        frame = with_old_labels(frame, table.columns, keys)[[*keys, "bundle", "price"]].dropna(subset="price")
        submarkets = table.submarkets.labels.to_frame(index=False)
        if len(frame):
            table.markets.locate(list(Columns(frame).levels(roles.market, "market").labels), "market")
        frame = frame.assign(line=frame.index, share=0.0).merge(submarkets, "left", keys)
        listed = basket_table.read(frame.rename(columns={"price": roles.price}), table, Notes(), "pack_price")
        starts = np.append(0, np.cumsum(listed.sizes))
        counts = sparse.csr_array((listed.count, listed.row, starts), (len(listed.price), len(table)))
        kept = np.flatnonzero(np.isin(table.markets.codes[listed.row[starts[:-1]]], markets))
        return cls(counts[kept], listed.price[kept], frame.line.to_numpy()[kept])

    def rows(self) -> Any:
        """Which of the table's rows are in a held bundle."""
        return self.counts.sum(axis=0) > 0

    def impose(self, system: DemandSystem, supply: Supply) -> tuple[DemandSystem, Supply]:
        """A bundle that is a good is held as one. Any other gets a surcharge on its goods, which must all be held."""
        goods = system.goods
        held = supply.held.copy()
        start = supply.start.copy()
        # Sums of large random whole numbers tell bundles apart.
        key = np.random.default_rng(0).integers(2**62, size=len(goods.of_row))
        good = np.full(len(self.price), -1)
        if goods.units is not None:
            shared = key[goods.row[goods.of_row]]
            good = _places(_keys(self.counts, shared), _keys(goods.units, shared))
        own = good >= 0
        if goods.tied is not None and goods.tied[good[own]].any():
            raise DataError("A pack cannot have both a held price and a linear one. Leave its product out of `only`.")
        held[good[own]] = True
        start[good[own]] = self.price[own]
        if not np.allclose(start[good[own]], self.price[own], rtol=1e-9):
            raise DataError("In `pack_price`, a pack's price differs between household groups. Give it one price.")
        if not own.all():
            sales = bundling.bundle_sales(system, start, np.zeros(0, np.intp))
            place = np.where(own, -1, _places(_keys(self.counts, key), _keys(sales.counts, key)))
            if len(lost := np.setdiff1d(self.line, self.line[own | (place >= 0)])):
                raise DataError(
                    f"`pack_price` lists {counted(len(lost), 'bundle')} not on offer (first: its row {lost[0]}, "
                    "counting from 0). Take the rows from `pack_costs()` or `predict_bundles()`."
                )
            more = np.zeros(len(sales.price))
            found = place[place >= 0]
            more[found] = self.price[place >= 0] - sales.price[found]
            if not isinstance(system, bundling.SellsBaskets):
                raise DataError(
                    "`pack_price` holds the prices that bundles have of their own. In this model a bundle has one only "
                    "under `pricing='bundles'`, and if one firm sells all of it."
                )
            system = system.with_surcharges(more)
            if (free := sales.goods[found] @ (~held * 1.0) > 0).any():
                raise DataError(
                    f"`pack_price` holds {counted(free.sum(), 'basket')} whose parts have prices that are free to "
                    "move. Hold those too, with `price=`, or keep only the packs of `pack_costs()`."
                )
        return system, replace(supply, held=held, start=start)


def _keys(counts: Any, key: Ints) -> Ints:
    return counts.astype(np.int64) @ key


def _places(wanted: Ints, known: Ints) -> Ints:
    distinct, first = np.unique(known, return_index=True)
    return np.append(first, -1)[pd.Index(distinct).get_indexer(pd.Index(wanted))]
