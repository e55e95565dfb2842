"""Results of the model in which baskets are observed."""

from typing import cast

import numpy as np
import pandas as pd

from bundlereg.demand.baskets.system import OverlapSystem
from bundlereg.errors import require_choice
from bundlereg.policy.baskets import responses_by_size
from bundlereg.results.bundle_frames import by_bundle
from bundlereg.results.special.bundles import BundleResults

SIZES = ["single units", "larger baskets"]


class BasketResults(BundleResults):
    """`synergies()` also has `synergy_net`, the part not due to the basket's `discount` on its units' prices.

    Both synergies are missing for a basket with a product that was never bought alone.
    """

    @property
    def mean_utility(self) -> pd.Series:
        """Each row's delta; missing for a product never bought alone."""
        return super().mean_utility.where(self.internals.sample.share > 0)

    def pack_costs(self, conduct: float = 0) -> pd.DataFrame:
        """By market and priced pack: its `price`, marginal `cost` and `markup`. `costs()` has those of single units."""
        goods, margin = self._economy.system.goods, self._margins(conduct)
        columns = {"price": goods.price, "cost": goods.price - margin, "markup": margin / goods.price}
        frame = by_bundle(self._table, goods.units, columns, goods.total(np.ones(len(self._table))) > 1)
        return frame.drop(columns=[self._table.roles.group] if self._table.roles.group else [])

    def basket_elasticities(self, average: str | None = "median") -> pd.DataFrame:
        """Table 4 of the paper: how units bought singly, and in larger baskets, respond to the prices of either kind.

        Rows are quantities, by group if there are groups. All of the column's prices rise by 1%, and no others do.
        `average` is `"median"` or `"mean"` over the markets that have both kinds, or None for every market.
        """
        require_choice("average", average, ["median", "mean", None])
        self._require_derivatives()
        table, count = self._table, self._table.audiences.groups.count
        level, change = responses_by_size(cast(OverlapSystem, self._economy.system))
        both = np.repeat((level.reshape(count, 2) > 0).all(axis=1), 2)
        index = (
            table.audiences.labels.to_frame(index=False).iloc[np.arange(2 * count) // 2].assign(quantity=SIZES * count)
        )
        frame = pd.DataFrame(
            change[both] / level[both], pd.MultiIndex.from_frame(index[both]), pd.Index(SIZES, name="price")
        )
        if average is None:
            return frame
        return frame.groupby(
            [self._table.roles.group, "quantity"] if self._table.roles.group else "quantity", sort=False
        ).agg(average)
