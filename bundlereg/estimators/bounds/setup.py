"""A family's bounds on a sample as a problem to minimise, and the set of its minimisers."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.errors import InvalidModelError
from bundlereg.estimators import regression
from bundlereg.estimators.bounds import utility
from bundlereg.estimators.bounds.layout import Layout
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.families.search import TINY, Search
from bundlereg.numerics.bounds.hypercubes import Cells
from bundlereg.numerics.bounds.minimisers import Minimisers
from bundlereg.numerics.bounds.problem import BoundProblem, Solution
from bundlereg.numerics.bounds.search import BoundSearch
from bundlereg.parallel import Workers
from bundlereg.require import require_memory
from bundlereg.sample import Sample

#: The minimiser and the set of minimisers hold about so many square matrices of the parameters.
SQUARE_MATRICES = 30
#: A relative difference that rounding explains.
ROUNDING = 1e-9
#: A range narrower than this part of its parameter is a point, to the precision of the linear programme.
POINT_WIDTH = 1e-5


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

    @classmethod
    def of(
        cls,
        sample: Sample,
        family: Family,
        linear: Regression,
        options: Options,
        cells: Cells,
        added_sales: tuple[float, float],
    ) -> "BoundsSetup":
        """`added_sales` are those of the lower and of the upper bound."""
        design = sample.design
        used = slice(None) if design.used.all() else design.used
        search = regression.search_of(sample, family, options.fixed)
        layout = _layout(sample, family, linear, search, options.fixed)
        effects = sample.absorber.effects
        size = len(layout.names) + sum(effect.count for effect in effects)
        require_memory(
            SQUARE_MATRICES * size**2,
            f"A problem of {size:,} coefficients and effects",
            "Absorb effects with fewer levels.",
        )
        lower, upper = (
            utility.bound(
                share=sample.observed.recorded,
                consumers=sample.table.consumers,
                added_sales=added,
                adjusted_share=sample.share,
                delta=family.share_terms.left,
            )[used]
            for added in added_sales
        )
        problem = BoundProblem(cells, layout.x, lower - layout.offset, upper - layout.offset, effects)
        free = [name for name in search.start.index if name not in options.fixed]
        shown = list(dict.fromkeys([*linear.shown, *family.names]))
        labels = Labels([*layout.names, *free], shown, options.fixed)
        return cls(
            sample=sample, options=options, layout=layout, problem=problem, search=search, free=free, labels=labels
        )

    def solve(self, theta: pd.Series, counts: Ints | None, start: Floats | None, workers: Workers) -> Solution:
        """The minimum from this theta. `counts` says how often each row of the regression is drawn."""
        sample = self.sample
        markets = sample.markets
        row_weights = sample.absorber.weights
        if counts is not None:
            row_weights = sample.absorber.weighted(1.0 * counts).weights
            markets = markets[sample.rows_by_market.any(counts > 0)]
        if self.search.start.empty:
            return self.problem.solve(row_weights, start)

        invert, guess = self.search.outcome(theta, self.free, markets, workers)
        search = BoundSearch(
            problem=self.problem,
            invert=invert,
            guess=guess,
            rows=np.flatnonzero(sample.design.used),
            scale=self.search.scale[self.free].to_numpy(),
            floor=self.search.floors(self.free, self.options.constrained),
            row_weights=row_weights,
        )
        solution = search.minimise(theta[self.free].to_numpy())
        mirrored = self.search.mirror(pd.Series(solution.theta, self.free, float)).to_numpy()
        if not np.array_equal(mirrored, solution.theta):
            solution = search.minimise(mirrored)
        return self._or_at_zero(search, solution)

    def _or_at_zero(self, search: BoundSearch, solution: Solution) -> Solution:
        """The criterion is flat in a standard deviation at zero, so a search only creeps there. Try zero itself."""
        is_deviation = self.search.floor[self.free].to_numpy() == 0
        is_small = is_deviation & (np.abs(solution.theta) < TINY * search.scale)
        if not is_small.any():
            return solution
        at_zero = search.minimise(np.where(is_small, 0, solution.theta))
        if not at_zero.value <= solution.value * (1 + ROUNDING):
            return solution
        is_zero = is_small & (np.abs(at_zero.theta) < ROUNDING * search.scale)
        return replace(at_zero, theta=np.where(is_zero, 0, at_zero.theta))

    def values(self, solution: Solution) -> Floats:
        """The free parameters on the usual scale."""
        unknowns = solution.params[: len(self.layout.names)]
        return np.append(unknowns * self.layout.own_weight(unknowns), solution.theta)

    def effects(self, solution: Solution) -> list[Floats]:
        """The absorbed effects on the usual scale."""
        absorber = self.sample.absorber
        values = solution.params[len(self.layout.names) :] * self.layout.own_weight(solution.params)
        ends = np.cumsum([effect.count for effect in absorber.effects])
        return absorber.normalised(np.split(values, ends)[:-1])

    def first_theta(self) -> pd.Series:
        return self.search.holding(self.options.start | self.options.fixed)

    def ranges(self, solution: Solution, params: pd.Series) -> pd.DataFrame:
        """Each parameter's least and greatest value over the minimisers. In theta, to first order."""
        layout = self.layout
        size = solution.criterion.size
        minimisers = Minimisers(solution.criterion, solution.linearised)
        inverse_slopes = np.pad(layout.inverse_slopes, (0, size - len(layout.inverse_slopes)))
        ranges = pd.DataFrame({"lower": params, "upper": params})
        for name, unknown in zip(self.labels.free, np.eye(len(self.labels.free), size)):
            # A reported parameter is its unknown over 1 / mu0.
            ends = np.array(minimisers.range(unknown, inverse_slopes, layout.inverse_constant))
            if name in self.free:  # the unknown is the change in theta
                ends += params[name]
            if ends[1] - ends[0] > POINT_WIDTH * abs(params[name]):
                ranges.loc[name] = ends
        return ranges


def _layout(sample: Sample, family: Family, linear: Regression, search: Search, fixed: dict[str, float]) -> Layout:
    design = sample.design
    used = slice(None) if design.used.all() else design.used
    terms = family.share_terms
    memberships = dict(zip(terms.names, family.memberships[0]))
    if sum(count * fixed.get(name, 0) for name, count in memberships.items()) >= 1:
        raise InvalidModelError("The fixed nesting parameters sum to one or more, where the bounds do not hold.")
    columns = {
        name: values[used]
        for name, values in zip(design.names, design.x.T)
        if name in linear.shown and name not in search.start
    }
    for name, log_within_share in zip(terms.names, terms.columns.T):
        # -ln(s_c / s_0) = ln(s_j / s_c) - ln(s_j / s_0), once for each of the product's nests
        columns[name] = (log_within_share - memberships[name] * terms.left)[used]
    return Layout.of(columns, memberships, fixed, design.nobs)
