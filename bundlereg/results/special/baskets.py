"""Results of the model in which baskets are observed."""

from typing import cast

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.choices import Average
from bundlereg.demand import bundling
from bundlereg.demand.baskets.by_size import responses_by_size
from bundlereg.demand.baskets.system import OverlapSystem
from bundlereg.economy import joint_sales
from bundlereg.require import require_choice
from bundlereg.results.breakdown import SIZES, with_sizes
from bundlereg.results.bundle_frames import by_bundle
from bundlereg.results.special.bundles import BundleResults
from bundlereg.supply.costs import baseline


class BasketResults(BundleResults):
    """`synergies()` also has `synergy_net`, the part not due to the basket's `discount` on its units' prices.

    Both synergies are missing for a basket with a product that was never bought alone.
    """

    @property
    def mean_utility(self) -> pd.Series:
        """Each row's delta; missing for a product never bought alone."""
        return self._table.series(
            np.where(self.internals.family.share > 0, self._economy.delta, np.nan), "mean_utility"
        )

    def pack_costs(self, conduct: float | None = None) -> pd.DataFrame:
        """By market and priced pack: its `price`, marginal `cost` and `markup`. `costs()` has those of single units.

        `identified` is false for a firm's packs that are only ever bought together: their cost's split is arbitrary.
        """
        goods = self._economy.system.goods
        packs = goods.pack > 1
        margin, unidentified = self._reviewed_margins(conduct, packs)
        columns = {"price": goods.price, "cost": goods.price - margin, "markup": margin / goods.price}
        frame = by_bundle(self._table, goods.units, columns | {"identified": ~unidentified}, packs)
        return frame.drop(columns=[self._table.roles.group] if self._table.roles.group else [])

    def basket_elasticities(self, average: Average = "median") -> pd.DataFrame:
        """Table 4 of the paper: how units bought singly, and in larger baskets, respond to the prices of either kind.

        Rows are quantities, by group if there are groups. All of the column's prices rise by 1%, and no others do.
        `average` is `"median"` or `"mean"` over the markets that have both kinds, or None for every market.
        """
        require_choice("average", average, Average)
        self._require_derivatives()
        table = self._table
        # Both have a row for each submarket and size of basket, and a column for each kind of price.
        level, change = responses_by_size(cast(OverlapSystem, self._economy.system))
        has_both_sizes = np.asarray((level.reshape(-1, len(SIZES)) > 0).all(axis=1))
        rows = np.repeat(has_both_sizes, len(SIZES))
        index = with_sizes(table.submarkets.labels[has_both_sizes], "quantity")
        frame = pd.DataFrame(change[rows] / level[rows], index, pd.Index(SIZES, name="price"))
        if average is None:
            return frame
        keys = [table.roles.group, "quantity"] if table.roles.group else "quantity"
        return frame.groupby(keys, sort=False).agg(average)

    def _margins(self, conduct: float | None) -> Floats:
        single = self._economy.system.goods.single
        is_single_unit = single == np.arange(len(single))
        return self._reviewed_margins(conduct, is_single_unit)[0]

    def _reviewed_margins(self, conduct: float | None, shown: Mask) -> tuple[Floats, Mask]:
        """The margins, and which are not identified, with warnings about the goods that are `shown`."""
        margins = super()._margins(conduct)
        table = self._table
        system = self._economy.system
        goods = system.goods
        markets = self._all_markets
        firm = table.firms.codes[goods.row]
        unidentified = joint_sales.unidentified_costs(system, None, firm, self._account.changed(conduct).conduct)
        joint_sales.report_unidentified(table, system, unidentified & shown, self.notes)
        paid = joint_sales.retailers_discounts(table, system, goods.working_price, firm, markets)
        if paid.any():
            surcharges = bundling.sellers_surcharges(system, firm, goods.working_price, markets)
            earned = np.where(goods.sold, margins * baseline(system).quantities, 0) + surcharges
            profit = goods.markets.sum(earned) * table.market_size
            known = np.isfinite(profit)
            joint_sales.report_retailer(float(paid[known].sum()), float(profit[known].sum()), self.notes)
        return margins, unidentified
