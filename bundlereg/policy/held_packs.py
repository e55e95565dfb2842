"""Prices held for packs and baskets: read from a frame, and imposed on a demand system."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, Mask
from bundlereg.data.bundle_names import BundleSet, bundle_keys
from bundlereg.data.columns import as_frame
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem, Goods
from bundlereg.errors import DataError, counted
from bundlereg.policy.listed_bundles import ListedBundles
from bundlereg.supply.equilibrium import Supply

#: Two prices that agree to this part differ by rounding alone.
_SAME_PRICE = 1e-9


@dataclass(frozen=True)
class HeldPacks:
    """The `listed` bundles, each with its price."""

    listed: ListedBundles

    @classmethod
    def read(cls, given: Any, table: Table, markets: Ints, gone: BundleSet | None) -> "HeldPacks":
        """Rows without a price, those outside the table's chosen `markets` and those that are `gone` are left out."""
        listed = ListedBundles.read(as_frame(given, "pack_price"), table, markets, "pack_price", priced=True)
        return cls(listed if gone is None else listed.take(np.flatnonzero(~gone.holds(listed.counts))))

    def rows(self) -> Any:
        """Which of the table's rows are in a held bundle."""
        return self.listed.counts.sum(axis=0) > 0

    def impose(self, system: DemandSystem, supply: Supply) -> tuple[DemandSystem, Supply]:
        """A bundle that is a good is held as one. Any other gets a surcharge on its goods, which must all be held."""
        goods = system.goods
        good = self._as_goods(goods)
        is_good = good >= 0
        held_goods = good[is_good]
        if goods.tied is not None and goods.tied[held_goods].any():
            raise DataError("A pack cannot have both a held price and a linear one. Leave its product out of `only`.")
        held = supply.held.copy()
        held[held_goods] = True
        start = supply.start.copy()
        start[held_goods] = self.listed.price[is_good]
        if not np.allclose(start[held_goods], self.listed.price[is_good], rtol=_SAME_PRICE):
            raise DataError("In `pack_price`, a pack's price differs between household groups. Give it one price.")
        supply = replace(supply, held=held, start=start)
        if is_good.all():
            return system, supply
        return self._with_surcharges(system, supply, is_good), supply

    def _as_goods(self, goods: Goods) -> Ints:
        """The good that each bundle is, or -1."""
        if goods.units is None:
            return np.full(len(self.listed.price), -1)
        product = goods.of_row  # the same for all household groups
        return _places(bundle_keys(self.listed.counts, product), bundle_keys(goods.units, product))

    def _with_surcharges(self, system: DemandSystem, supply: Supply, is_good: Mask) -> DemandSystem:
        """The system in which each bundle that is no good costs its held price."""
        offered = bundling.bundle_sales(system, supply.start, np.zeros(0, np.intp))
        row = np.arange(len(system.goods.of_row))
        place = _places(bundle_keys(self.listed.counts, row), bundle_keys(offered.counts, row))
        place[is_good] = -1
        is_basket = place >= 0
        self.listed.require_on_offer(is_good | is_basket)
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
        surcharge[baskets] = self.listed.price[is_basket] - offered.price[baskets]
        return system.with_surcharges(surcharge)


def _places(wanted: Ints, known: Ints) -> Ints:
    """The first place of each wanted key among the known ones, or -1."""
    distinct, first = np.unique(known, return_index=True)
    return np.append(first, -1)[pd.Index(distinct).get_indexer(pd.Index(wanted))]
