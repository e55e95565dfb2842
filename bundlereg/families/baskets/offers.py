"""The baskets on offer, bought or not, over which instruments are summed.

Which baskets were bought rises with unobserved quality, so sums over those are no instruments. Receipts list only
those. A market's offer is then taken to be every basket that was bought in some other market.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.basket_table import BasketTable
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.families.baskets.assortment import nest_weights


@dataclass(frozen=True)
class Offers:
    """The `listed` baskets, with each entry's `weight` in its nest. If `inferred`, they are only those bought."""

    table: Table
    listed: Baskets
    kind: Ints
    weight: Floats
    columns: pd.DataFrame
    inferred: bool

    @classmethod
    def of(cls, table: Table, lines: BasketTable, allocation: str, seen_once: Ints) -> "Offers":
        """`seen_once` are the submarkets of the baskets that a single trip bought, which hint at others missed."""
        listed = Baskets(lines.submarket, lines.sizes, lines.row, lines.count, 0 * lines.count)
        complete = ((lines.share == 0) & (lines.sizes > 1)).any() or table.markets.groups.count < 2
        thin = len(np.unique(seen_once)) >= 0.05 * table.submarkets.groups.count
        return cls(table, listed, lines.kind, nest_weights(listed, allocation), lines.columns, thin and not complete)

    def sums(self, values: Floats, own: bool = True) -> Floats:
        """For each row, the totals of `values` over the baskets that hold it, weighted by their part in its nest.

        Without `own`, a basket's total leaves out the row's own units.
        """
        listed = self.listed
        table = self.table
        if not self.inferred:
            return self._pairs(listed.row, len(table), np.ones(len(listed), bool), own) @ values
        # How many baskets a product has may follow its lasting quality, so only deviations from the mean are summed.
        values = values - values.mean(axis=0)
        product = table.products.codes
        count = table.products.groups.count
        kinds = Groups.of(self.kind)
        market = table.markets.codes[listed.row[listed.first]]
        first = np.isin(np.arange(len(listed)), kinds.first)
        only_here = ~kinds.any(market != market[kinds.first][kinds.codes])[kinds.codes]
        anywhere = self._pairs(product[listed.row], count, first, own)
        sums = np.column_stack([self._by_product(anywhere, column) for column in values.T])
        # A basket that was seen in one market only is left out there, for all of its household groups.
        place = Groups.of(table.markets.codes, product)
        here = self._pairs(place.codes[listed.row], place.count, first & only_here, own)
        return sums - (here @ (place.sum(values) / place.sizes[:, None]))[place.codes]

    def pack_sums(self, names: tuple[str, ...]) -> Floats:
        """Each row's sums over its packs of the table's columns that the `names` use, less their means by size."""
        listed = self.listed
        packs = np.flatnonzero(self.listed.sizes == 1)
        if self.inferred:
            # A pack that is listed only when it was bought shows its shifter only when demand was high.
            kinds = Groups.of(self.kind[packs])
            product = self.table.products.codes[listed.row[listed.starts[packs]]]
            packs = packs[kinds.sizes[kinds.codes] == self.table.products.groups.sizes[product]]
        if not len(packs):
            return np.zeros((len(self.table), 0))
        entry = listed.starts[packs]
        shared = self.columns.iloc[packs][[name for name in self.columns if _mentioned(str(name), names)]].astype(float)
        centred = (shared - shared.groupby(listed.count[entry]).transform("mean")).fillna(0).to_numpy()
        sums = [sum_by(listed.row[entry], column, len(self.table)) for column in centred.T]
        return np.array(sums).reshape(-1, len(self.table)).T

    def _pairs(self, codes: Ints, count: int, chosen: Mask, own: bool) -> Any:
        """The sparse matrix that sums, over the `chosen` baskets, one entry's weight times another's units."""
        from scipy import sparse

        listed = self.listed
        weights = listed.sparse(self.weight * chosen[listed.basket], codes, count)
        pairs = weights.T @ listed.sparse(listed.count, codes, count)
        return pairs if own else pairs - sparse.diags_array(pairs.diagonal())

    def _by_product(self, pairs: Any, values: Floats) -> Floats:
        from scipy import sparse

        submarket = self.table.submarkets.codes
        product = self.table.products.codes
        laid = sparse.csr_array((values, (submarket, product)), (submarket.max() + 1, pairs.shape[0]))
        return np.asarray((laid @ pairs.T).tocsr()[submarket, product]).ravel()


def _mentioned(column: str, names: tuple[str, ...]) -> bool:
    return any(re.search(rf"(?<![\w\[.]){re.escape(column)}(?![\w(\]])", name) for name in names)
