"""The cluster bootstrap, and the loop that runs draws of any kind.

1. What is resampled: whole clusters, which are the markets unless the fit has `cluster=`. Of C clusters, C are drawn
   with replacement (`Clusters.counts`). Each row keeps its shares, regressors and instruments as they were built.
2. How a draw is estimated: by the same estimator with the same options, on the rows of the drawn clusters, with the
   effects absorbed anew. `inference.draws.refit_on_resample` asks the estimator's `resampler` for that. For 2SLS and
   linear GMM it is `resample.LinearResampler`. A survey's means are another sample, so GMM draws them from a normal.
3. `run` repeats this `reps` times. A draw that fails is left out, and counted.
4. How an interval is made: `spread.percentiles` takes the alpha / 2 and 1 - alpha / 2 quantiles of the draws. Standard
   errors come from their covariance, `spread.covariance_of_draws`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np

from bundlereg.arrays import Ints
from bundlereg.data.groups import Groups
from bundlereg.errors import BundleRegError, ConvergenceError, DataError, OutOfMemoryError
from bundlereg.notes import silenced
from bundlereg.parallel import Workers
from bundlereg.require import require_seed

#: Draws are dealt into about this many tasks, so that a progress bar moves in small steps.
TASKS = 40
#: With many workers there are this many tasks for each instead, so that none waits long for the last to finish.
TASKS_EACH = 4


@dataclass(frozen=True)
class Clusters:
    """The rows of a regression, grouped into clusters in one or two `ways`."""

    ways: tuple[Groups, ...]

    @cached_property
    def cells(self) -> Groups:
        """The rows that are always drawn together: the clusters, or with two ways their intersections."""
        if len(self.ways) == 1:
            return self.ways[0]
        return Groups.of(*(way.codes for way in self.ways))

    def counts(self, generator: np.random.Generator) -> Ints:
        """One resample, as the number of times that each of the `cells` appears in it.

        Two ways are resampled independently. A cell then appears as often as the product of its two clusters' counts.
        """
        if min(way.count for way in self.ways) < 2:
            raise DataError("Resampling needs two or more markets. Choose another `cov_type`, or parametric draws.")
        if len(self.ways) == 1:
            return _times_drawn(self.ways[0].count, generator)
        counts = np.ones(self.cells.count, int)
        for way in self.ways:
            cluster_of_cell = way.codes[self.cells.first]
            counts *= _times_drawn(way.count, generator)[cluster_of_cell]
        return counts


def _times_drawn(clusters: int, generator: np.random.Generator) -> Ints:
    """How often each cluster comes up, when as many are drawn with replacement as there are."""
    drawn = generator.integers(clusters, size=clusters)
    return np.bincount(drawn, minlength=clusters)


@dataclass(frozen=True)
class Draws:
    """The values of the draws that succeeded, in order, and the errors of those that failed."""

    values: list[Any]
    failures: list[Exception]
    #: For each draw in turn, whether it is among the `values`.
    succeeded: list[bool] = field(default_factory=list)


def run(draw: Callable[[np.random.Generator], Any], reps: int, seed: int | None, workers: Workers) -> Draws:
    """Call `draw` `reps` times. A `BundleRegError` or a singular matrix fails one draw, and not the run.

    Each draw has a random generator of its own, so the results do not depend on the number of workers.
    """
    seeds = np.random.SeedSequence(require_seed(seed)).spawn(reps)
    task_count = max(TASKS, TASKS_EACH * workers.count)
    draws_per_task = math.ceil(reps / task_count)
    tasks = [seeds[start : start + draws_per_task] for start in range(0, reps, draws_per_task)]
    by_task = workers.map(partial(_run_task, draw), tasks, "Draws", counts=[len(task) for task in tasks])
    outcomes = [outcome for done in by_task for outcome in done]
    succeeded = [not isinstance(outcome, Exception) for outcome in outcomes]
    values = list(compress(outcomes, succeeded))
    failures = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    if len(values) < 2:
        raise ConvergenceError(f"{len(failures)} of {reps} bootstrap draws failed. The first: {failures[0]}")
    return Draws(values, failures, succeeded)


def _run_task(draw: Callable[[np.random.Generator], Any], seeds: list[np.random.SeedSequence]) -> list[Any]:
    """Each draw's value, or else its error."""
    outcomes = []
    with silenced():
        for seed in seeds:
            try:
                outcomes.append(draw(np.random.default_rng(seed)))
            except OutOfMemoryError:  # the machine's fault, and not the draw's
                raise
            except (BundleRegError, np.linalg.LinAlgError) as error:
                # A copy has no traceback, which would keep the draw's arrays in memory.
                outcomes.append(type(error)(str(error)))
    return outcomes
