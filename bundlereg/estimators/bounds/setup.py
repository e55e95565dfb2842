"""A family's bounds on a sample as a problem to minimise, and the set of its minimisers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.errors import InvalidModelError
from bundlereg.estimators import regression
from bundlereg.estimators.bounds import utility
from bundlereg.estimators.bounds.cells import ROUNDING, Grouping
from bundlereg.estimators.bounds.coordinates import Coordinates
from bundlereg.estimators.bounds.effects import BoundEffects
from bundlereg.estimators.bounds.layout import Layout
from bundlereg.estimators.interface import Refit
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.families.search import Search
from bundlereg.numerics.bounds.minimisers import Affine, Minimisers
from bundlereg.numerics.bounds.problem import BoundProblem, Solution
from bundlereg.numerics.bounds.search import BoundSearch
from bundlereg.parallel import Workers
from bundlereg.require import require_memory
from bundlereg.sample import Sample

#: The minimiser and the set of minimisers hold about so many square matrices of the parameters.
SQUARE_MATRICES = 30
#: The sales that the paper adds in its bounds (section 3.3).
PAPERS_LOWER = 2**-52
PAPERS_UPPER = 2
#: A range narrower than this part of its parameter is a point, to the precision of the linear programme.
POINT_WIDTH = 1e-5


class AddedSales(NamedTuple):
    """The paper's iota: in the lower bound, in the upper bound, and the least at which the upper bound holds."""

    lower: float
    upper: float
    tightest: float

    @classmethod
    def usual(cls, sample: Sample, most_units: float = 1) -> "AddedSales":
        """The defaults, where one consumer can buy `most_units` of a product."""
        tightest = most_units / 2
        upper = most_units if sample.design.endogenous.any() else max(PAPERS_UPPER, tightest)
        return cls(lower=PAPERS_LOWER, upper=upper, tightest=tightest)


@dataclass(frozen=True)
class BoundsSetup:
    """The linear `problem`, and the `search` over the `free` non-linear parameters if the demand has any."""

    sample: Sample
    options: Options
    layout: Layout
    grouping: Grouping
    coordinates: Coordinates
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
        grouping: Grouping,
        added_sales: AddedSales,
    ) -> "BoundsSetup":
        design = sample.design
        used = slice(None) if design.used.all() else design.used
        search = regression.search_of(sample, family, options.fixed)
        layout = _layout(sample, family, linear, search, options.fixed)
        coordinates = Coordinates.of(layout, grouping.effects)
        crossed = [effect.groups for effect in grouping.effects.crossed]
        size = coordinates.x.shape[1] + sum(groups.count for groups in crossed)
        require_memory(
            SQUARE_MATRICES * size**2,
            f"A problem of {size:,} coefficients and effects",
            "Absorb effects with fewer levels.",
        )

        def bound(added: float) -> Floats:
            of_table = utility.bound(
                share=sample.observed.recorded,
                consumers=sample.table.consumers,
                added_sales=added,
                adjusted_share=sample.share,
                delta=family.share_terms.left,  # ln(s~ / s~_0). With tastes or bundles it is zero: the search adds it.
            )
            return of_table[used] - layout.offset

        problem = BoundProblem(
            cells=grouping.cells,
            x=coordinates.x,
            lower=bound(added_sales.lower),
            upper=bound(added_sales.upper),
            effects=crossed,
            market_effects=grouping.market_effects,
            tightest=None if grouping.market_effects is None else bound(added_sales.tightest),
        )
        free = search.free(options.fixed)
        shown = list(dict.fromkeys([*linear.shown, *family.names]))
        return cls(
            sample=sample,
            options=options,
            layout=layout,
            grouping=grouping,
            coordinates=coordinates,
            problem=problem,
            search=search,
            free=free,
            labels=Labels([*layout.names, *free], shown, options.fixed),
        )

    @property
    def effects(self) -> BoundEffects:
        return self.grouping.effects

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

        search = self._search_in(markets, theta, row_weights, workers)
        solution = search.minimise(theta[self.free].to_numpy())
        mirrored = self.search.mirror(pd.Series(solution.theta, self.free, float)).to_numpy()
        if not np.array_equal(mirrored, solution.theta):
            solution = search.minimise(mirrored)
        return self._or_at_zero(search, solution)

    def at(self, theta: pd.Series) -> Solution:
        """The minimum over the linear parameters alone, with the problem linearised at this theta."""
        row_weights = self.sample.absorber.weights
        if self.search.start.empty:
            return self.problem.solve(row_weights)
        search = self._search_in(self.sample.markets, theta, row_weights, self.options.workers)
        return search.first_trial(theta[self.free].to_numpy()).solution

    @property
    def horizons(self) -> Floats:
        return self.search.horizons(self.free, self.options.start)

    def _search_in(self, markets: Ints, theta: pd.Series, row_weights: Floats | None, workers: Workers) -> BoundSearch:
        invert, guess = self.search.outcome(theta, self.free, markets, workers)
        return BoundSearch(
            problem=self.problem,
            invert=invert,
            guess=guess,
            rows=np.flatnonzero(self.sample.design.used),
            scale=self.search.scale[self.free].to_numpy(),
            floor=self.search.floors(self.free, self.options.constrained),
            horizon=self.horizons,
            row_weights=row_weights,
        )

    def _or_at_zero(self, search: BoundSearch, solution: Solution) -> Solution:
        """The criterion is flat in a standard deviation at zero, so a search only creeps there. Try zero itself."""
        is_small = np.isin(self.free, self.near_zero(solution))
        if not is_small.any():
            return solution
        at_zero = search.minimise(np.where(is_small, 0, solution.theta))
        if not at_zero.value <= solution.value * (1 + ROUNDING):
            return solution
        is_zero = is_small & (np.abs(at_zero.theta) < ROUNDING * search.scale)
        return replace(at_zero, theta=np.where(is_zero, 0, at_zero.theta))

    def near_zero(self, solution: Solution) -> list[str]:
        return self.search.near_zero(pd.Series(solution.theta, self.free, float))

    def first_theta(self) -> pd.Series:
        return self.search.holding(self.options.start | self.options.fixed)

    def read(self, solution: Solution, counts: Ints | None = None) -> Refit:
        """The parameters and absorbed effects on the usual scale, and which the rows with these `counts` identify."""
        to_unknowns = self.coordinates.to_unknowns
        unknowns = to_unknowns @ np.append(solution.params, solution.market_effects)
        values = unknowns * self.layout.own_weight(unknowns)
        named = len(self.layout.names)
        absorber = self.sample.absorber
        ends = np.cumsum([effect.count for effect in absorber.effects], dtype=int)
        absorbed = absorber.normalised(np.split(values[named:], ends)[:-1])

        identified = np.ones(len(self.labels.free), bool)
        if counts is not None:
            # A level that was not drawn has not been estimated, nor has a regressor that is zero wherever drawn.
            every_effect = [*self.effects.crossed, *self.effects.of_markets]
            undrawn = [effect.groups.sum(counts) == 0 for effect in every_effect]
            is_undrawn = np.concatenate([np.zeros(self.problem.x.shape[1]), *undrawn])
            identified[:named] = (abs(to_unknowns) @ is_undrawn)[:named] == 0
            identified[self._slopes] &= counts @ self._is_not_zero > 0
            absorbed = [
                np.where(effect.sum(counts) > 0, levels, np.nan) for levels, effect in zip(absorbed, absorber.effects)
            ]
        return self.labels.refit(np.append(values[:named], solution.theta), identified, absorbed)

    @cached_property
    def _slopes(self) -> list[int]:
        """The places of the unknowns for which no effect stands in."""
        return [k for k, name in enumerate(self.layout.names) if name not in self.effects.names]

    @cached_property
    def _is_not_zero(self) -> Floats:
        return (self.layout.x[:, self._slopes] != 0).astype(float)

    def reported(self, solution: Solution) -> Iterator[tuple[str, Affine, Affine]]:
        """Each free parameter, as the ratio of two functions of the parameters of the solution's criterion."""
        size = solution.criterion.size
        regressors = self.problem.x.shape[1]
        one = Affine(np.zeros(size), 1.0)

        def of_criterion(slopes: Floats, constant: float) -> Affine:
            """From slopes in the `Coordinates`, which have the market effects and lack the changes in theta."""
            in_params, in_markets = np.split(slopes, [len(solution.params)])
            slopes = np.insert(in_params, regressors, np.zeros(len(self.free)))
            slopes[: len(solution.criterion.x)] -= in_markets @ solution.totals.market_slopes
            return Affine(slopes, constant + float(in_markets @ solution.totals.market_constant))

        to_named = self.coordinates.to_unknowns[: len(self.layout.names)].toarray()
        inverse_own_weight = of_criterion(self.layout.inverse_slopes @ to_named, self.layout.inverse_constant)
        for name, slopes in zip(self.layout.names, to_named):
            yield name, of_criterion(slopes, 0.0), inverse_own_weight
        for k, name in enumerate(self.free):
            change = np.eye(1, size, regressors + k)[0]
            yield name, Affine(change, solution.theta[k]), one

    def depending_on_market_effects(self) -> list[str]:
        """The parameters that are market effects which were taken out, or that hold one as their base."""
        market_levels = sum(effect.groups.count for effect in self.effects.of_markets)
        to_named = self.coordinates.to_unknowns[: len(self.layout.names)]
        in_markets = abs(to_named[:, to_named.shape[1] - market_levels :]).sum(axis=1)
        return [name for name, part in zip(self.layout.names, in_markets) if part]

    def ranges(self, solution: Solution, params: pd.Series) -> pd.DataFrame:
        """Each parameter's least and greatest value over the minimisers. In theta, to first order."""
        minimisers = Minimisers(solution.criterion, solution.linearised)
        ends = {name: (value, value) for name, value in params.items()}
        for name, top, bottom in self.reported(solution):
            least, greatest = minimisers.range(top, bottom)
            if greatest - least > POINT_WIDTH * abs(params[name]):
                ends[name] = (least, greatest)
        return pd.DataFrame(list(ends.values()), params.index, ["lower", "upper"])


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
