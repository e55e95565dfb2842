"""Prices held for packs and baskets: read from a frame, and imposed on a demand system."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data import basket_table
from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.matching import with_old_labels
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem, Goods
from bundlereg.errors import DataError, counted
from bundlereg.notes import Notes
from bundlereg.supply.equilibrium import Supply

#: Two prices that agree to this part differ by rounding alone.
_SAME_PRICE = 1e-9
#: Each row gets a random whole number below this, and a bundle's key is the sum of those of its units. The range is so
#: wide that two different bundles all but never share a key.
_KEY_RANGE = 2**62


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
        lacking = [name for name in (*roles.market, "bundle", "price") if name not in frame]
        if lacking:
            raise DataError(
                f"`pack_price` has no column {lacking[0]!r}. It needs the market columns, `bundle` and `price`."
            )
        keys = [name for name in roles.submarket if name in frame]
        frame = with_old_labels(frame, table.columns, keys)[[*keys, "bundle", "price"]].dropna(subset="price")
        frame = frame[~table.left_out(frame)]
        submarkets = table.submarkets.labels.to_frame(index=False)
        if len(frame):
            # This refuses a market that the table does not have.
            table.markets.locate(list(Columns(frame).levels(roles.market, "market").labels), "market")
        frame = frame.assign(line=frame.index, share=0.0).merge(submarkets, "left", keys)
        listed = basket_table.read(frame.rename(columns={"price": roles.price}), table, Notes(), "pack_price")
        starts = np.append(0, np.cumsum(listed.sizes))
        counts = sparse.csr_array((listed.count, listed.row, starts), (len(listed.price), len(table)))
        first_member = listed.row[starts[:-1]]
        kept = np.flatnonzero(np.isin(table.markets.codes[first_member], markets))
        return cls(counts=counts[kept], price=listed.price[kept], line=frame.line.to_numpy()[kept])

    def rows(self) -> Any:
        """Which of the table's rows are in a held bundle."""
        return self.counts.sum(axis=0) > 0

    def impose(self, system: DemandSystem, supply: Supply) -> tuple[DemandSystem, Supply]:
        """A bundle that is a good is held as one. Any other gets a surcharge on its goods, which must all be held."""
        goods = system.goods
        row_key = np.random.default_rng(0).integers(_KEY_RANGE, size=len(goods.of_row))
        good = self._as_goods(goods, row_key)
        is_good = good >= 0
        held_goods = good[is_good]
        if goods.tied is not None and goods.tied[held_goods].any():
            raise DataError("A pack cannot have both a held price and a linear one. Leave its product out of `only`.")
        held = supply.held.copy()
        held[held_goods] = True
        start = supply.start.copy()
        start[held_goods] = self.price[is_good]
        if not np.allclose(start[held_goods], self.price[is_good], rtol=_SAME_PRICE):
            raise DataError("In `pack_price`, a pack's price differs between household groups. Give it one price.")
        supply = replace(supply, held=held, start=start)
        if is_good.all():
            return system, supply
        return self._with_surcharges(system, supply, is_good, row_key), supply

    def _as_goods(self, goods: Goods, row_key: Ints) -> Ints:
        """The good that each bundle is, or -1."""
        if goods.units is None:
            return np.full(len(self.price), -1)
        product_key = row_key[goods.row[goods.of_row]]  # the same for all household groups
        return _places(_keys(self.counts, product_key), _keys(goods.units, product_key))

    def _with_surcharges(self, system: DemandSystem, supply: Supply, is_good: Mask, row_key: Ints) -> DemandSystem:
        """The system in which each bundle that is no good costs its held price."""
        offered = bundling.bundle_sales(system, supply.start, np.zeros(0, np.intp))
        place = np.where(is_good, -1, _places(_keys(self.counts, row_key), _keys(offered.counts, row_key)))
        is_basket = place >= 0
        not_offered = np.setdiff1d(self.line, self.line[is_good | is_basket])
        if len(not_offered):
            raise DataError(
                f"`pack_price` lists {counted(len(not_offered), 'bundle')} not on offer (first: its row "
                f"{not_offered[0]}, counting from 0). Take the rows from `pack_costs()` or `predict_bundles()`."
            )
        if not isinstance(system, bundling.SellsBaskets):
            raise DataError(
                "`pack_price` holds the prices that bundles have of their own. In this model a bundle has one only "
                "under `pricing='bundles'`, and if one firm sells all of it."
            )
        baskets = place[is_basket]
        has_free_part = offered.goods[baskets] @ (~supply.held).astype(float) > 0
        if has_free_part.any():
            raise DataError(
                f"`pack_price` holds {counted(has_free_part.sum(), 'basket')} whose parts have prices that are free to "
                "move. Hold those too, with `price=`, or keep only the packs of `pack_costs()`."
            )
        surcharge = np.zeros(len(offered.price))
        surcharge[baskets] = self.price[is_basket] - offered.price[baskets]
        return system.with_surcharges(surcharge)


def _keys(counts: Any, row_key: Ints) -> Ints:
    """Each bundle's key, from its sparse counts by row."""
    return counts.astype(np.int64) @ row_key


def _places(wanted: Ints, known: Ints) -> Ints:
    """The first place of each wanted key among the known ones, or -1."""
    distinct, first = np.unique(known, return_index=True)
    return np.append(first, -1)[pd.Index(distinct).get_indexer(pd.Index(wanted))]
