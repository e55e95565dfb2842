"""Results of the model in which baskets are observed."""

import numpy as np
import pandas as pd

from bundlereg.demand.overlap import OverlapSystem
from bundlereg.errors import require_choice
from bundlereg.results.bundle_frames import by_bundle
from bundlereg.results.bundle_results import BundleResults

SIZES = ["single units", "larger baskets"]


class BasketResults(BundleResults):
    """`synergies()` also has `synergy_net`, the part not due to the basket's `discount` on its units' prices.

    Both synergies are missing for a basket with a product that was never bought alone.
    """

    @property
    def mean_utility(self) -> pd.Series:
        """Each row's delta; missing for a product never bought alone."""
        return super().mean_utility.where(self.model.share > 0)

    def pack_costs(self, conduct: float = 0) -> pd.DataFrame:
        """By market and priced pack: its `price`, marginal `cost` and `markup`. `costs()` has those of single units."""
        goods, margin = self._economy.system.goods, self._margins(conduct)
        columns = {"price": goods.price, "cost": goods.price - margin, "markup": margin / goods.price}
        frame = by_bundle(self.model.table, goods.units, columns, goods.total(np.ones(len(self.model.table))) > 1)
        return frame.drop(columns=[self.model.group] if self.model.group else [])

    def basket_elasticities(self, average: str | None = "median") -> pd.DataFrame:
        """Table 4 of the paper: how units bought singly, and in larger baskets, respond to the prices of either kind.

        Rows are quantities, by group if there are groups. All of the column's prices rise by 1%, and no others do.
        `average` is `"median"` or `"mean"` over the markets that have both kinds, or None for every market.
        """
        require_choice("average", average, ["median", "mean", None])
        self._require_derivatives()
        system, table = self._economy.system, self.model.table
        assert isinstance(system, OverlapSystem)
        prices, count = system.goods.working_price, table.audiences.groups.count
        level, change = np.zeros((2 * count, 1)), np.zeros((2 * count, 2))
        for _, offer in system.pieces(self._all_markets):
            baskets, unpriced = offer.baskets, np.isnan(offer.basket_prices(system.goods.price))
            units = baskets.total(baskets.count)
            cell = 2 * baskets.audience + (units > 1)
            for chance, bought, slope in offer.consumers(prices):
                unit_price = prices[offer.good] / offer.pack + (offer.surcharge / units)[baskets.basket]
                rise = np.where(unpriced, np.nan, baskets.total(baskets.count * slope * unit_price))
                np.add.at(level[:, 0], cell, chance * units * bought.shares)
                for larger in (0, 1):
                    np.add.at(change[:, larger], cell, chance * units * bought.change(rise * ((units > 1) == larger)))
        both = np.repeat((level.reshape(count, 2) > 0).all(axis=1), 2)
        index = (
            table.audiences.labels.to_frame(index=False).iloc[np.arange(2 * count) // 2].assign(quantity=SIZES * count)
        )
        frame = pd.DataFrame(
            change[both] / level[both], pd.MultiIndex.from_frame(index[both]), pd.Index(SIZES, name="price")
        )
        if average is None:
            return frame
        return frame.groupby([self.model.group, "quantity"] if self.model.group else "quantity", sort=False).agg(
            average
        )
