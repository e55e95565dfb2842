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
        return by_bundle(self._table, *self._family.synergies(self.params, self._economy.delta))

    def predict_bundles(self, data: Any = None, *, xi: bool = True) -> pd.DataFrame:
        """By market and bundle: its `price`, and the `share` of consumers who buy it. The arguments are `predict`'s."""
        lineup, system = self._scenario(data, xi)
        sales = bundling.bundle_sales(system, system.goods.working_price, np.arange(system.goods.markets.count))
        unpriced = sales.counts @ np.isnan(lineup.table.price) > 0
        return by_bundle(
            lineup.table, sales.counts, {"price": np.where(unpriced, np.nan, sales.price), "share": sales.share}
        )
