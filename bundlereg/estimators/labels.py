"""The names of an estimator's parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.estimators.interface import Refit, Resampler


@dataclass(frozen=True)
class Labels:
    """Turns an array of the `free` parameters into a series of all the `shown` ones."""

    free: Sequence[str]
    shown: Sequence[str]
    fixed: dict[str, float]

    def series(self, values: Floats) -> pd.Series:
        known = self.fixed | dict(zip(self.free, values))
        return pd.Series(np.array([known[name] for name in self.shown], float), self._index.view(), copy=False)

    @cached_property
    def _index(self) -> pd.Index:
        """Building an index costs as much as a closed-form bootstrap draw."""
        return pd.Index(list(self.shown))

    def covariance(self, of_free: Floats) -> Floats:
        place = self._index.get_indexer(pd.Index(list(self.free)))
        whole = np.zeros((len(self.shown), len(self.shown)))
        whole[np.ix_(place, place)] = of_free
        return whole

    def refit(self, values: Floats, identified: Mask, effects: list[Floats] | None = None) -> Refit:
        known = dict(zip(self.free, identified))
        return Refit(self.series(values), np.array([known.get(name, True) for name in self.shown]), effects)

    def resampler(self, refit: Callable[[Ints], tuple[Any, ...]]) -> Resampler:
        """`refit` gives the arguments of the method of that name."""
        return partial(self._resampled, refit)

    def _resampled(self, refit: Callable[[Ints], tuple[Any, ...]], counts: Ints) -> Refit:
        return self.refit(*refit(counts))
