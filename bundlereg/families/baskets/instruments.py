"""The sums over baskets from which the instruments for lambda are made: Iaria and Wang (2022), footnote 65.

For a characteristic v, product j gets

    sum over bundles b in nest j of omega_bj v_b,    v_b = sum over k of n_bk v_k,

where b holds n_bk units of product k. The single unit of j is left out of the sum, as in the paper.

The sum must run over the baskets on offer, bought or not. More baskets are bought where unobserved quality is high, so
a sum over the bought ones is no instrument. But receipts list only those. For such data we depart from the paper: a
market's offer is taken to be every basket that was bought in some other market, and v is taken less its mean.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.basket_table import BasketTable
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.families.baskets.assortment import nest_weights, products_by_market
from bundlereg.numerics.linear.shifts import CostShifts

#: A rule of thumb: the list is taken to miss baskets if in this part of the submarkets one was bought just once.
THIN_SUBMARKETS = 0.05
#: A sum below this part of the largest value summed is what rounding leaves of zero.
SUM_ROUNDING = 1e-10


@dataclass(frozen=True)
class InstrumentBaskets:
    """The baskets `listed` in the table of bundles, in its order."""

    table: Table
    listed: Baskets
    #: By basket: a number that baskets with the same contents share, and the table's other numeric columns.
    kind: Ints
    columns: pd.DataFrame
    #: By entry: omega_bj.
    weight: Floats
    #: Whether the list has only the baskets that were bought, so that the offer must be inferred from other markets.
    offer_is_inferred: bool

    @classmethod
    def from_tables(cls, table: Table, bundles: BasketTable, allocation: str, seen_once: Ints) -> "InstrumentBaskets":
        """`seen_once` has the submarket of each bundle that a single trip bought. Those hint at others missed."""
        weight = nest_weights(bundles.sizes, bundles.count, allocation)
        listed = Baskets(
            submarket=bundles.submarket,
            sizes=bundles.sizes,
            row=bundles.row,
            count=bundles.count,
            log_weight=np.log(weight),
        )
        lists_unsold_mixes = ((bundles.share == 0) & (bundles.sizes > 1)).any()
        has_other_markets = table.markets.groups.count > 1
        is_thin = len(np.unique(seen_once)) >= THIN_SUBMARKETS * table.submarkets.groups.count
        return cls(
            table=table,
            listed=listed,
            kind=bundles.kind,
            columns=bundles.columns,
            weight=weight,
            offer_is_inferred=is_thin and has_other_markets and not lists_unsold_mixes,
        )

    def sums(self, values: Floats, own: bool = True) -> Floats:
        """The sum above for each row and each column of `values`. Without `own`, v_b leaves out product j's units."""
        if self.offer_is_inferred:
            return self._sums_over_other_markets(values, own)
        all_baskets = np.ones(len(self.listed), bool)
        return self._summing_matrix(self.listed.row, len(self.table), all_baskets, own) @ values

    def cost_sums(
        self, shifts: CostShifts, rows_of_lambda: dict[str, Mask], log_within: Callable[[], Floats]
    ) -> dict[str, Floats]:
        """For each lambda, the sum above of the other products' prices, as far as the cost shifters move those.

        If packs have shifters of their own, it is the fit on both of lambda's regressor, which `log_within` computes.
        """
        partner_prices = self.sums(shifts.moved[:, None], own=False)[:, 0]
        is_nonzero = np.abs(partner_prices) > SUM_ROUNDING * np.abs(shifts.moved).max()
        partner_prices = np.where(is_nonzero, partner_prices, 0)
        pack_shifters = self._pack_sums(shifts.names)
        if not pack_shifters.size:
            return {name: partner_prices * rows for name, rows in rows_of_lambda.items()}
        regressor = log_within()
        candidates = np.column_stack([partner_prices, pack_shifters])
        return {name: shifts.fitted(regressor, candidates * rows[:, None]) for name, rows in rows_of_lambda.items()}

    def _pack_sums(self, shifter_names: tuple[str, ...]) -> Floats:
        """By row, the sum over its packs of each column of `bundles` that a cost shifter uses.

        Each value is first taken less its mean among the packs of the same number of units.
        """
        listed = self.listed
        row_count = len(self.table)
        packs = np.flatnonzero(listed.sizes == 1)
        if self.offer_is_inferred:
            # A pack that is listed only when it was bought shows its shifter only when demand was high. So keep the
            # packs that are listed wherever their product is.
            kinds = Groups.of(self.kind[packs])
            products = self.table.products.groups
            product = products.codes[listed.first_row[packs]]
            packs = packs[kinds.sizes[kinds.codes] == products.sizes[product]]
        if not len(packs):
            return np.zeros((row_count, 0))
        entry = listed.first_entry[packs]
        used = [name for name in self.columns if _is_mentioned(str(name), shifter_names)]
        shifters = self.columns.iloc[packs][used].astype(float)
        mean_by_size = shifters.groupby(listed.count[entry]).transform("mean")
        deviations = (shifters - mean_by_size).fillna(0).to_numpy()
        return Groups(listed.row[entry], row_count).sum(deviations)

    def _sums_over_other_markets(self, values: Floats, own: bool) -> Floats:
        """The sums over every kind of basket that is listed anywhere, less the kinds that only this market lists."""
        table = self.table
        listed = self.listed
        # How many baskets a product has may follow its lasting quality, so only deviations from the mean are summed.
        deviations = values - values.mean(axis=0)
        kinds = Groups.of(self.kind)
        is_first_of_kind = np.isin(np.arange(len(listed)), kinds.first)

        product = table.products.codes
        over_all_kinds = self._summing_matrix(product[listed.row], table.products.groups.count, is_first_of_kind, own)
        sums = np.column_stack([self._in_each_submarket(over_all_kinds, column) for column in deviations.T])

        # A kind that was seen in one market only is left out there, for all of its household groups.
        market = table.markets.codes[listed.first_row]
        is_in_several_markets = kinds.any(market != market[kinds.first][kinds.codes])
        is_local = is_first_of_kind & ~is_in_several_markets[kinds.codes]
        products = products_by_market(table)
        over_local_kinds = self._summing_matrix(products.codes[listed.row], products.count, is_local, own)
        mean_over_groups = products.mean(deviations)
        return sums - (over_local_kinds @ mean_over_groups)[products.codes]

    def _summing_matrix(self, product: Ints, product_count: int, chosen: Mask, own: bool) -> Any:
        """The sparse matrix whose cell (j, k) sums omega_bj n_bk over the `chosen` baskets b.

        `product` gives each entry its number j or k. Without `own`, the diagonal is zero.
        """
        from scipy import sparse

        listed = self.listed
        weights = listed.sparse(np.where(chosen[listed.basket], self.weight, 0), product, product_count)
        units = listed.sparse(listed.count, product, product_count)
        matrix = weights.T @ units
        return matrix if own else matrix - sparse.diags_array(matrix.diagonal())

    def _in_each_submarket(self, matrix: Any, values: Floats) -> Floats:
        """By row: a `matrix` of products by products times its submarket's `values`, with zero for absent products."""
        from scipy import sparse

        submarket = self.table.submarkets.codes
        product = self.table.products.codes
        by_submarket = sparse.csr_array((values, (submarket, product)), (submarket.max() + 1, matrix.shape[0]))
        sums = (by_submarket @ matrix.T).tocsr()
        return np.asarray(sums[submarket, product]).ravel()


def _is_mentioned(column: str, terms: tuple[str, ...]) -> bool:
    """Whether a term has the column as a variable, and not as part of a longer name, as a level or as a function."""
    as_variable = rf"(?<![\w\[.]){re.escape(column)}(?![\w(\]])"
    return any(re.search(as_variable, term) for term in terms)
