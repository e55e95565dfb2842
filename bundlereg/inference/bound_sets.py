"""Intervals that cover a parameter which the bounds identify only as a set: `conf_int(kind="set")`.

`numerics/bounds/andrews_shi.py` has the test and the search for an interval's ends. This file gives them a fit's
moments and resamples. With random coefficients or synergies, the moments are linearised at the estimate.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import DataError, IdentificationWarning, listing
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.estimators.bounds.setup import BoundsSetup
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.families.search import TINY
from bundlereg.inference.confidence import critical_value
from bundlereg.inference.draws import clusters_to_resample
from bundlereg.notes import Notes
from bundlereg.numerics.bounds.andrews_shi import CellMoments, InequalitySet
from bundlereg.numerics.bounds.criterion import Criterion
from bundlereg.numerics.bounds.minimisers import Affine
from bundlereg.numerics.bounds.problem import Solution
from bundlereg.numerics.sampling.bootstrap import Clusters
from bundlereg.require import require_memory

#: There are at least so many draws for each one's share of `alpha`: 200 at the usual level.
DRAWS_IN_THE_TAIL = 10
#: The draws also give the moments' errors, which need this many at any level.
FEWEST_DRAWS = 200
#: Every draw of every cell is kept. Beyond about this many cells the finest are left out, which costs only power.
MOST_CELLS = 10_000
#: The arrays of draws by cells that a test holds at once, beside one for each regressor.
ARRAYS_OF_DRAWS = 10


@dataclass(frozen=True)
class BoundSets:
    """The set of one fit, in the parameters of the `solution`'s criterion."""

    estimate: Estimate
    setup: BoundsSetup
    solution: Solution
    accepted: InequalitySet

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate, alpha: float) -> "BoundSets":
        if not isinstance(estimator, Bounds):
            raise DataError(
                "`kind='set'` is for `ZeroShareBounds`, whose moments are inequalities. For other models, "
                "`kind='weak'` gives intervals that hold even where the instruments identify little."
            )
        if estimate.ran_away:
            raise DataError(
                f"`kind='set'` linearises the moments at the estimate, but {listing(estimate.ran_away)} ran away and "
                "has none. Leave its term out, or set it with `fixed=`."
            )
        clusters = clusters_to_resample(estimator, estimate)
        setup, _ = estimator.setup_at(estimate)
        solution = setup.at(_centre(setup, estimate))
        reps = max(estimate.options.reps, FEWEST_DRAWS, math.ceil(DRAWS_IN_THE_TAIL / alpha))
        accepted = InequalitySet(
            moments=_moments(setup, solution, clusters, reps),
            start=solution.linearised,
            alpha=alpha,
            few_clusters=_few_clusters(min(way.count for way in clusters.ways), alpha),
            floors=_floors(setup, solution),
        )
        return cls(estimate, setup, solution, accepted)

    def intervals(self, notes: Notes, only: list[str] | None = None) -> pd.DataFrame:
        """The ends for each parameter, or `only` for some, in columns 0 and 1. A fixed one keeps its value."""
        params = self.estimate.params if only is None else self.estimate.params[only]
        table = pd.DataFrame({0: params, 1: params})
        of_markets = [name for name in self.setup.depending_on_market_effects() if name in params]
        table.loc[of_markets] = np.nan
        for name, top, bottom in self.setup.reported(self.solution):
            if name in params and name not in of_markets:
                table.loc[name] = self._as_reported(name, np.array(self.accepted.interval(top, bottom)))

        if not self.accepted.best.is_accepted:
            notes.warn(
                "empty-set",
                "The confidence set is empty: no parameters keep every cell within its bounds, up to sampling error. "
                "So the data reject the model, an instrument, or a value in `fixed=`. Let the slopes differ between "
                "products, add terms or effects, or cluster more coarsely if markets share shocks.",
                IdentificationWarning,
            )
            return table
        if of_markets:
            notes.add(f"Market effects are taken out of the bounds, so these have no set: {listing(of_markets, 3)}.")
        unbounded = table.index[np.any(np.isinf(table.to_numpy()), axis=1)]
        if len(unbounded):
            notes.add(f"The bounds and the cells set no limit to {listing(unbounded)}.")
        self._remark_on_linearising(table, notes)
        return table

    def _as_reported(self, name: str, ends: Floats) -> Floats:
        """The ends, within any floor. Those of a standard deviation are found for its square: see `_floors`."""
        setup = self.setup
        if name in setup.search.even:
            centre = self.solution.theta[setup.free.index(name)]
            return np.sqrt(np.maximum(2 * centre * ends - centre**2, 0))
        return np.maximum(ends, 0) if _is_constrained(setup, name) else ends

    def _remark_on_linearising(self, table: pd.DataFrame, notes: Notes) -> None:
        """A linear approximation is trusted over one scale of a parameter, as in a step of the search."""
        searched = [name for name in self.setup.free if name in table.index]
        if self.setup.free:
            notes.add(f"The confidence set takes mean utility as linear in {listing(self.setup.free)}.")
        distance = table.loc[searched].sub(self.estimate.params[searched], axis=0).abs().max(axis=1)
        far = distance.index[distance > self.setup.search.scale[searched]]
        if len(far):
            notes.warn(
                "rough-set",
                f"The set of {listing(far)} reaches far from the estimate, at which the moments were linearised, so "
                "all its ends are rough. Fit with several values in `fixed=`, and join the sets that are not empty.",
                IdentificationWarning,
            )


def _centre(setup: BoundsSetup, estimate: Estimate) -> pd.Series:
    """Where to linearise: at the estimate, but with no standard deviation at zero, where its slope vanishes."""
    theta = setup.search.holding(dict(estimate.params))
    deviations = [name for name in setup.free if name in setup.search.even]
    theta[deviations] = np.maximum(theta[deviations].abs(), TINY * setup.search.scale[deviations])
    return theta


def _floors(setup: BoundsSetup, solution: Solution) -> list[Affine]:
    """The functions of the criterion's parameters that may not be negative. With nests, one is 1 / mu0.

    Mean utility is far closer to linear in the square of a standard deviation than in sigma itself. So a value s, on
    the tangent at sigma_0, is read as sigma^2 = 2 sigma_0 s - sigma_0^2. That is zero or above from s = sigma_0 / 2.
    """
    floors = []
    reported = list(setup.reported(solution))
    if setup.layout.inverse_slopes.any():
        _, _, inverse_own_weight = reported[0]
        floors.append(inverse_own_weight)
    for name, top, _ in reported:
        if name in setup.search.even:
            floors.append(Affine(top.slopes, top.constant / 2))
        elif _is_constrained(setup, name):
            floors.append(top)
    return floors


def _is_constrained(setup: BoundsSetup, name: str) -> bool:
    """Whether the fit keeps a parameter at zero or above, as it may a nest's."""
    has_floor = setup.search.floor[name] == 0 if name in setup.free else name not in setup.sample.design.names
    return bool(has_floor) and setup.options.constrained


def _moments(setup: BoundsSetup, solution: Solution, clusters: Clusters, reps: int) -> CellMoments:
    sample = solution.criterion
    cells = np.flatnonzero(_is_used(sample))
    require_memory(
        reps * len(cells) * (len(sample.x) + ARRAYS_OF_DRAWS),
        f"{reps:,} draws of {len(cells):,} cells",
        "Use a larger `alpha`, fewer `reps` or a lower `r_max`.",
    )
    generator = np.random.default_rng(setup.options.seed)

    def draw() -> Criterion:
        counts = clusters.counts(generator)[clusters.cells.codes]
        row_weights = setup.sample.absorber.weighted(1.0 * counts).weights
        return solution.problem.totals(row_weights).criterion.take(cells)

    return CellMoments.of(sample.take(cells), (draw() for _ in range(reps)))


def _is_used(criterion: Criterion) -> Mask:
    """The coarsest cells, which weigh most. Those of one size are all used, or none."""
    if len(criterion.weight) <= MOST_CELLS:
        return np.ones(len(criterion.weight), bool)
    return criterion.weight >= np.sort(criterion.weight)[-MOST_CELLS]


def _few_clusters(clusters: int, alpha: float) -> float:
    """A squared moment's quantile under t with C - 1 degrees of freedom, over that which C resampled clusters give."""
    return clusters / (clusters - 1) * (critical_value(alpha, clusters - 1) / critical_value(alpha)) ** 2
