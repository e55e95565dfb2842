"""How mean utility, and the demand system, move with all the parameters that shape demand at given shares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import BundleRegError
from bundlereg.families.interface import Family
from bundlereg.families.lineup import Lineup
from bundlereg.families.search import Search
from bundlereg.numerics.nonlinear.blocks import Point
from bundlereg.numerics.nonlinear.gmm import Outcome
from bundlereg.parallel import SERIAL, Workers

#: A forward difference moves a parameter by this fraction of its scale.
STEP = 3e-7


class WholeSearch(Search):
    """The `inner` search, with the family's other parameters and the coefficients of the regressors `moving`.

    `table` is the estimation table, or the same at the other prices over whose shares the family is laid.
    """

    def __init__(self, family: Family, inner: Search, moving: list[str], table: Table, start: pd.Series) -> None:
        super().__init__(inner.rows)
        self.family = family
        self.inner = inner
        self.table = table
        self.even = inner.even
        regressors = family.observed.regressors
        terms = family.share_terms
        x = regressors.x if table is family.table else regressors.replay(table.columns)
        self._x = {
            name: np.nan_to_num(of) for name, of in zip(regressors.names, x.T) if name in (*moving, *inner.start.index)
        }
        linear = {name: of for name, of in self._x.items() if name not in inner.start} | dict(
            zip(terms.names, terms.columns.T)
        )
        self._linear = linear
        self._implicit = [name for name in family.names if name not in (*linear, *inner.start.index)]
        scale = {name: 1 / (np.std(of) or 1) for name, of in linear.items()} | dict.fromkeys(self._implicit, 0.3)
        self.scale = pd.Series(dict(inner.scale) | scale, dtype=float)
        self.start = pd.Series(
            {name: start.get(name, inner.start.get(name, 0.0)) for name in self.scale.index}, dtype=float
        )
        self.floor = inner.floor.reindex(self.scale.index, fill_value=-np.inf)

    def outcome(self, values: pd.Series, free: list[str], markets: Ints, workers: Workers) -> tuple[Outcome, Floats]:
        searched = [name for name in free if name in self.inner.start]
        inner, guess = self.inner.outcome(values[self.inner.start.index], searched, markets, workers)
        return partial(self._outcome, inner, values, free, searched), guess - self._straight(values)

    def point(self, values: pd.Series, free: list[str]) -> Point:
        """The outcome at these values in every market, with its slopes in the `free` ones."""
        outcome, guess = self.outcome(values, free, np.arange(self.table.markets.groups.count), SERIAL)
        theta = values[free].to_numpy()
        return Point(theta, *outcome(theta, guess))

    def mirror(self, theta: pd.Series) -> pd.Series:
        return self.inner.mirror(theta)

    @property
    def nonlinear(self) -> list[str]:
        return self.inner.nonlinear

    def horizon(self, name: str) -> float:
        return self.inner.horizon(name)

    def may_stall(self, name: str, scaled: float) -> bool:
        return self.inner.may_stall(name, scaled)

    def explain_stall(self, name: str, value: float, offset: bool) -> str:
        if name in self.inner.start:
            return self.inner.explain_stall(name, value, offset)
        return super().explain_stall(name, value, offset)

    def delta(self, outcome: Floats, params: pd.Series) -> Floats:
        return outcome + self.family.share_terms.left + sum(of * params[name] for name, of in self._x.items())

    def delta_slopes(self, point: Point, free: list[str]) -> Floats:
        return (
            point.slopes + np.array([self._x.get(name, np.zeros(self.rows)) for name in free]).reshape(-1, self.rows).T
        )

    def system(self, params: pd.Series, delta: Floats) -> DemandSystem:
        regressors = self.family.observed.regressors
        table = self.table
        return self.family.demand(
            params, Lineup.of(regressors, params, table, table.price, delta, np.arange(len(table)))
        )

    def _straight(self, values: pd.Series) -> Floats:
        return sum((of * values[name] for name, of in self._linear.items()), np.zeros(self.rows))

    def _outcome(
        self, inner: Outcome, held: pd.Series, free: list[str], searched: list[str], theta: Floats, guess: Floats
    ) -> tuple[Floats, Floats]:
        values = held.copy()
        slopes = np.zeros((self.rows, len(free)))
        values[free] = theta
        straight = self._straight(values)
        places = [free.index(name) for name in searched]
        outcome, slopes[:, places] = inner(theta[places], guess + straight if len(self.inner.start) else 0 * guess)
        try:
            outcome = self.family.mean_utility(values) if self._implicit else outcome
            for k, name in enumerate(free):
                if name in self._linear:
                    slopes[:, k] = -self._linear[name]
                elif name in self._implicit:
                    step = -STEP * self.scale[name]
                    slopes[:, k] = (self.family.mean_utility(values + step * (values.index == name)) - outcome) / step
        except BundleRegError:
            return np.nan * guess, slopes
        return outcome - straight, slopes


@dataclass(frozen=True)
class LocalDemand:
    """Demand at a point of a search, and a small step away in each `free` parameter."""

    search: WholeSearch
    params: pd.Series
    free: list[str]
    delta: Floats
    delta_slopes: Floats
    system: DemandSystem

    @classmethod
    def of(cls, search: WholeSearch, values: pd.Series, free: list[str], point: Point) -> "LocalDemand":
        params = pd.Series(dict(values) | dict(zip(free, point.theta)), dtype=float)
        delta = search.delta(point.outcome, params)
        return cls(search, params, free, delta, search.delta_slopes(point, free), search.system(params, delta))

    def slopes(self, measure: Callable[[DemandSystem], Floats], here: Floats) -> Floats:
        """The derivatives of what is `here` at this point, by forward differences."""
        slopes = np.empty((len(here), len(self.free)))
        for k, name in enumerate(self.free):
            step = -STEP * self.search.scale[name]
            params = self.params + step * (self.params.index == name)
            slopes[:, k] = (
                measure(self.search.system(params, self.delta + step * self.delta_slopes[:, k])) - here
            ) / step
        return slopes
