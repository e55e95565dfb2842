"""A family's bounds on a sample as a problem to minimise, and the set of its minimisers."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.estimators.bounds.layout import Layout
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.families.search import Search
from bundlereg.numerics.bounds.criterion import Minimisers
from bundlereg.numerics.bounds.search import BoundProblem, Solution
from bundlereg.parallel import Workers
from bundlereg.sample import Sample


@dataclass(frozen=True)
class BoundsSetup:
    """The linear `problem`, and the `search` over the `free` non-linear parameters if the demand has any."""

    sample: Sample
    options: Options
    layout: Layout
    problem: BoundProblem
    search: Search
    free: list[str]
    labels: Labels

    def solve(self, theta: pd.Series, counts: Ints | None, start: Floats | None, workers: Workers) -> Solution:
        """`counts` says how often each row of the regression is drawn."""
        sample = self.sample
        search = self.search
        markets = self.sample.markets
        times = self.sample.absorber.weights
        if counts is not None:
            times = sample.absorber.weighted(1.0 * counts).weights
            markets = markets[sample.rows_by_market.any(counts > 0)]
        if search.start.empty:
            return self.problem.solve(times, start)
        outcome, guess = search.outcome(theta, self.free, markets, workers)
        floor = search.floors(self.free, self.options.constrained)
        rows = np.flatnonzero(sample.design.used)
        scale = search.scale[self.free].to_numpy()
        found = self.problem.search(outcome, guess, rows, theta[self.free].to_numpy(), scale, floor, times)
        mirrored = search.mirror(pd.Series(found.theta, self.free, float)).to_numpy()
        if not np.array_equal(mirrored, found.theta):
            found = self.problem.search(outcome, guess, rows, mirrored, scale, floor, times)
        # The criterion is flat in a standard deviation at zero, so the search only creeps towards it.
        if (small := (search.floor[self.free].to_numpy() == 0) & (np.abs(found.theta) < 0.05 * scale)).any():
            at_zero = self.problem.search(outcome, guess, rows, np.where(small, 0, found.theta), scale, floor, times)
            if at_zero.value <= found.value * (1 + 1e-9):
                is_rounding = small & (np.abs(at_zero.theta) < 1e-9 * scale)
                return replace(at_zero, theta=np.where(is_rounding, 0, at_zero.theta))
        return found

    def values(self, found: Solution) -> Floats:
        """The free parameters on the usual scale."""
        return np.append(found.params[: len(self.layout.names)] * self.layout.own_weight(found.params), found.theta)

    def effects(self, found: Solution) -> list[Floats]:
        absorber = self.sample.absorber
        values = found.params[len(self.layout.names) :] * self.layout.own_weight(found.params)
        return absorber.normalised(np.split(values, np.cumsum([effect.count for effect in absorber.effects]))[:-1])

    def first_theta(self) -> pd.Series:
        return self.search.holding(self.options.start | self.options.fixed)

    def ranges(self, found: Solution, params: pd.Series) -> pd.DataFrame:
        """Each parameter's least and greatest value over the minimisers. In theta, to first order."""
        layout = self.layout
        minimisers = Minimisers(found.criterion, found.linearised)
        ranges = pd.DataFrame({"lower": params, "upper": params})
        unit = np.eye(len(self.labels.free), found.criterion.size)
        stretch = np.pad(layout.stretch, (0, found.criterion.size - len(layout.stretch)))
        for name, top in zip(self.labels.free, unit):
            ends = np.array(minimisers.range(top, stretch, layout.constant)) + (
                params[name] if name in self.free else 0
            )
            if ends[1] - ends[0] > 1e-5 * abs(params[name]):
                ranges.loc[name] = ends
        return ranges
