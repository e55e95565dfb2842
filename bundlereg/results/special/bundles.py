"""Results of the models in which consumers buy bundles."""

from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.demand import bundling
from bundlereg.results.bundle_frames import by_bundle
from bundlereg.results.results import Results


class WithSynergies(Protocol):
    def synergies(self, params: pd.Series, delta: Floats) -> tuple[Any, dict[str, Floats]]:
        """The sparse count of each row's units in each bundle, and columns by bundle."""


class BundleResults(Results):
    """`Results`, with the bundles' own figures."""

    @property
    def _family(self) -> WithSynergies:
        return cast(WithSynergies, self.internals.family)

    def synergies(self) -> pd.DataFrame:
        """By market and bundle: the utility of buying its members together, beyond the sum of theirs."""
        counts, columns = self._family.synergies(self.params, self._economy.delta)
        return by_bundle(self._table, counts, columns)

    def predict_bundles(self, data: Any = None, *, xi: bool = True) -> pd.DataFrame:
        """By market and bundle: its `price`, and the `share` of consumers who buy it. See `predict` for arguments."""
        lineup, system = self._scenario(self._new_data(data, xi), is_given=data is not None)
        sales = bundling.bundle_sales(system, system.goods.working_price, np.arange(system.goods.markets.count))
        units_without_price = sales.counts @ np.isnan(lineup.table.price)
        price = np.where(units_without_price > 0, np.nan, sales.price)
        return by_bundle(lineup.table, sales.counts, {"price": price, "share": sales.share})
