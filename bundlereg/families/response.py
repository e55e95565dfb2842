"""How mean utility and the demand system move with the parameters, while the shares stay as observed.

Demand alone can leave the price coefficients and the nesting parameters to a linear regression. Margins, micro moments
and optimal instruments are not linear in them, so they need a search over all parameters that shape substitution.
"""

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

#: A one-sided difference moves a parameter by this fraction of its scale. A larger step would add error from
#: curvature, and a smaller one error from rounding.
DIFFERENCE_STEP = 3e-7
#: The scale of a parameter that has no column to measure it by, such as PONL's lambda, which lies between 0 and 1.
IMPLICIT_SCALE = 0.3


class WholeSearch(Search):
    """The `inner` search, widened by the family's other parameters and the coefficients of the `moving` regressors.

    Its parameters are of three sorts:

    - those of the inner search, which gives its own outcome and derivatives;
    - *linear* ones, each of which multiplies a known column: a moving regressor or a share term;
    - *implicit* ones, for which the family computes mean utility, and derivatives are taken by differences.

    The outcome is what the regression has left to explain, apart from the `left` side of the share terms:

        outcome = delta - left - (the searched coefficients times their regressors).

    `table` is the estimation table, or the same products at other prices if the family has the shares at those.
    """

    def __init__(self, family: Family, inner: Search, moving: list[str], table: Table, start: pd.Series) -> None:
        super().__init__(inner.rows)
        self.family = family
        self.inner = inner
        self.table = table
        self.even = inner.even

        regressors = family.observed.regressors
        x = regressors.x if table is family.table else regressors.replay(table.columns)
        #: By name, the regressors whose coefficients are searched over, here or in the inner search.
        self._regressors = {
            name: np.nan_to_num(column)
            for name, column in zip(regressors.names, x.T)
            if name in moving or name in inner.start
        }
        #: By name, the column that each linear parameter multiplies.
        self._linear = {name: column for name, column in self._regressors.items() if name not in inner.start}
        self._linear.update(zip(family.share_terms.names, family.share_terms.columns.T))
        self._implicit = [name for name in family.names if name not in self._linear and name not in inner.start]

        scale = dict(inner.scale)
        for name, column in self._linear.items():
            spread = np.std(column)
            scale[name] = 1 / spread if spread else 1.0
        for name in self._implicit:
            scale[name] = IMPLICIT_SCALE
        self.scale = pd.Series(scale, dtype=float)
        self.start = pd.Series({name: start.get(name, inner.start.get(name, 0.0)) for name in scale}, dtype=float)
        self.floor = inner.floor.reindex(self.scale.index, fill_value=-np.inf)

    def outcome(self, values: pd.Series, free: list[str], markets: Ints, workers: Workers) -> tuple[Outcome, Floats]:
        inner_free = [name for name in free if name in self.inner.start]
        inner_values = values.loc[self.inner.start.index]
        inner_outcome, inner_guess = self.inner.outcome(inner_values, inner_free, markets, workers)
        outcome = partial(self._outcome, inner_outcome, values, free, inner_free)
        return outcome, inner_guess - self._linear_part(values)

    def point(self, values: pd.Series, free: list[str]) -> Point:
        """The outcome at these values in every market, with its derivatives in the `free` ones."""
        all_markets = np.arange(self.table.markets.groups.count)
        outcome_at, guess = self.outcome(values, free, all_markets, SERIAL)
        theta = values[free].to_numpy()
        outcome, slopes = outcome_at(theta, guess)
        return Point(theta, outcome, slopes)

    def delta(self, outcome: Floats, params: pd.Series) -> Floats:
        """Mean utility, from the outcome."""
        explained = sum(column * params[name] for name, column in self._regressors.items())
        return outcome + self.family.share_terms.left + explained

    def delta_slopes(self, point: Point, free: list[str]) -> Floats:
        """The derivatives of mean utility, by row and free parameter."""
        slopes = point.slopes.copy()
        for k, name in enumerate(free):
            if name in self._regressors:
                slopes[:, k] += self._regressors[name]
        return slopes

    def system(self, params: pd.Series, delta: Floats) -> DemandSystem:
        """The demand system of the table, at these parameters and mean utilities."""
        table = self.table
        rows = np.arange(len(table))
        lineup = Lineup.of(self.family.observed.regressors, params, table, table.price, delta, origin=rows)
        return self.family.demand(params, lineup)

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

    def _linear_part(self, values: pd.Series) -> Floats:
        """By row, the linear parameters times their columns."""
        total = np.zeros(self.rows)
        for name, column in self._linear.items():
            total += column * values[name]
        return total

    def _outcome(
        self,
        inner_outcome: Outcome,
        held: pd.Series,
        free: list[str],
        inner_free: list[str],
        theta: Floats,
        guess: Floats,
    ) -> tuple[Floats, Floats]:
        """The outcome by row, and its derivatives by row and free parameter. The outcome is NaN if there is none."""
        values = held.copy()
        values[free] = theta
        linear_part = self._linear_part(values)
        slopes = np.zeros((self.rows, len(free)))

        # A search without parameters returns its guess, and must add nothing here.
        inner_guess = guess + linear_part if len(self.inner.start) else np.zeros(self.rows)
        inner_places = [free.index(name) for name in inner_free]
        utility, inner_slopes = inner_outcome(theta[inner_places], inner_guess)
        slopes[:, inner_places] = inner_slopes

        try:
            if self._implicit:
                utility = self.family.mean_utility(values)
            for k, name in enumerate(free):
                if name in self._linear:
                    slopes[:, k] = -self._linear[name]
                elif name in self._implicit:
                    moved, step = _step_down(values, name, self.scale)
                    slopes[:, k] = (self.family.mean_utility(moved) - utility) / step
        except BundleRegError:
            return np.full(self.rows, np.nan), slopes
        return utility - linear_part, slopes


@dataclass(frozen=True)
class LocalDemand:
    """The demand `system` at one point of a search, and the means to differentiate any function of it.

    `delta_slopes` is by row and `free` parameter. It says how mean utility must move to keep the shares as they are.
    """

    search: WholeSearch
    params: pd.Series
    free: list[str]
    delta: Floats
    delta_slopes: Floats
    system: DemandSystem

    @classmethod
    def of(cls, search: WholeSearch, values: pd.Series, free: list[str], point: Point) -> "LocalDemand":
        """The `free` parameters are the point's, and the others have their `values`."""
        params = pd.Series(dict(values) | dict(zip(free, point.theta)), dtype=float)
        delta = search.delta(point.outcome, params)
        return cls(
            search=search,
            params=params,
            free=free,
            delta=delta,
            delta_slopes=search.delta_slopes(point, free),
            system=search.system(params, delta),
        )

    def slopes(self, function: Callable[[DemandSystem], Floats], value: Floats) -> Floats:
        """The derivatives of a function of demand, which has this `value` here, with a column for each free parameter.

        They are one-sided differences. Mean utility moves along `delta_slopes`, so no shares are inverted again.
        """
        slopes = np.empty((len(value), len(self.free)))
        for k, name in enumerate(self.free):
            moved, step = _step_down(self.params, name, self.search.scale)
            moved_system = self.search.system(moved, self.delta + step * self.delta_slopes[:, k])
            slopes[:, k] = (function(moved_system) - value) / step
        return slopes


def _step_down(params: pd.Series, name: str, scale: pd.Series) -> tuple[pd.Series, float]:
    """The parameters with one of them slightly lower, and the (negative) step that it took."""
    step = -DIFFERENCE_STEP * scale[name]
    moved = params.copy()
    moved[name] += step
    return moved, step
