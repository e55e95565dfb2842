"""One draw of all that was estimated."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups


@dataclass(frozen=True)
class Drawn:
    """The drawn `params`, which are NaN where the draw does not identify them.

    A question about new data may also need the draw's absorbed effects. They come from the first of these that it has:

    - `effects`, which the estimator computed itself.
    - A `resample`, which is the clusters and how often each was drawn. The effects are then those of least squares on
      it, at the `solved` parameters, which have a number even where `params` has NaN.
    - Otherwise they are the estimate's effects, moved by the change in the parameters and by any `noise(xi)`.

    `shares` and `bundle_sales` are drawn too, if the fit estimated them from counts. `price_shocks` move any prices
    that were estimated too, as `Family.at_drawn_prices` says.
    """

    params: pd.Series
    effects: list[Floats] | None = None
    resample: tuple[Groups, Ints] | None = None
    noise: Callable[[Floats], Floats] | None = None
    solved: pd.Series | None = None
    shares: Floats | None = None
    bundle_sales: Floats | None = None
    price_shocks: Floats | None = None


class BundleLaw(ABC):
    """The law of the bundles' sales per consumer given their counts, in a family that observes those."""

    #: Notes for the summary, on what was assumed of bundles that the data do not list.
    remarks: tuple[str, ...]

    @property
    @abstractmethod
    def expected(self) -> Floats:
        """The means, in the order that `Family.given_counts` takes."""

    @abstractmethod
    def draw(self, generator: np.random.Generator) -> Floats:
        """One draw, in the same order."""
