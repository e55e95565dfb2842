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
    """Puts names on what an estimator computes for its `free` parameters, and fills in the `fixed` ones.

    The results have all the `shown` parameters, in that order.
    """

    free: Sequence[str]
    shown: Sequence[str]
    fixed: dict[str, float]

    def series(self, values: Floats) -> pd.Series:
        by_name = self.fixed | dict(zip(self.free, values))
        in_order = np.array([by_name[name] for name in self.shown], float)
        return pd.Series(in_order, self._index.view(), copy=False)

    def covariance(self, of_free: Floats) -> Floats:
        """The covariance of the shown parameters, in which a fixed one has zeros."""
        places = self._index.get_indexer(pd.Index(list(self.free)))
        of_shown = np.zeros((len(self.shown), len(self.shown)))
        is_shown = places >= 0  # the offsets of count moments are free, but not shown
        of_shown[np.ix_(places[is_shown], places[is_shown])] = of_free[np.ix_(is_shown, is_shown)]
        return of_shown

    def refit(self, values: Floats, identified: Mask, effects: list[Floats] | None = None) -> Refit:
        """The estimate on a resample, in which a fixed parameter counts as identified."""
        is_identified = dict(zip(self.free, identified))
        shown_identified = np.array([is_identified.get(name, True) for name in self.shown])
        return Refit(params=self.series(values), identified=shown_identified, effects=effects)

    def resampler(self, refit: Callable[[Ints], tuple[Any, ...]]) -> Resampler:
        """A `Resampler`, from a function that maps the clusters' counts to the arguments of `Labels.refit`."""
        return partial(self._named_refit, refit)

    def _named_refit(self, refit: Callable[[Ints], tuple[Any, ...]], counts: Ints) -> Refit:
        return self.refit(*refit(counts))

    @cached_property
    def _index(self) -> pd.Index:
        """Stored, because building an index costs as much as a bootstrap draw of 2SLS."""
        return pd.Index(list(self.shown))
