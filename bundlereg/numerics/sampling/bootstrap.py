"""Seeded draws that give the same numbers on any number of workers, and that may fail one by one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bundlereg.arrays import Ints
from bundlereg.data.groups import Groups
from bundlereg.errors import (
    BundleRegError,
    ConvergenceError,
    DataError,
    OutOfMemoryError,
)
from bundlereg.notes import silenced
from bundlereg.parallel import Workers
from bundlereg.require import require_seed

#: Draws are dealt into this many tasks, or so many for each worker if that is more.
TASKS, TASKS_EACH = 40, 4


@dataclass(frozen=True)
class Draws:
    """The values of the draws that succeeded, in order, and the reasons why the others failed."""

    values: list[Any]
    failures: list[Exception]


@dataclass(frozen=True)
class Clusters:
    """Rows grouped in one or two `ways`. Each way is resampled apart, and a row counts the product of its draws."""

    ways: tuple[Groups, ...]

    @cached_property
    def cells(self) -> Groups:
        """The rows that are always drawn together."""
        return self.ways[0] if len(self.ways) == 1 else Groups.of(*(way.codes for way in self.ways))

    def counts(self, generator: np.random.Generator) -> Ints:
        """How often each of the `cells` appears in a resample."""
        if min(way.count for way in self.ways) < 2:
            raise DataError("Resampling needs two or more markets. Choose another `cov_type`, or parametric draws.")
        drawn = [np.bincount(generator.integers(way.count, size=way.count), minlength=way.count) for way in self.ways]
        if len(drawn) == 1:
            return drawn[0]
        return np.prod([counts[way.codes[self.cells.first]] for counts, way in zip(drawn, self.ways)], axis=0)


def run(draw: Callable[[np.random.Generator], Any], reps: int, seed: int | None, workers: Workers) -> Draws:
    """Call `draw` with `reps` independent generators. A `BundleRegError` fails one draw, not the run."""
    seeds = np.random.SeedSequence(require_seed(seed)).spawn(reps)
    length = -(-reps // max(TASKS, TASKS_EACH * workers.count))
    tasks = [seeds[start : start + length] for start in range(0, reps, length)]
    parts = workers.map(partial(_attempts, draw), tasks, "Draws", counts=list(map(len, tasks)))
    outcomes = [outcome for part in parts for outcome in part]
    draws = Draws([value for ok, value in outcomes if ok], [value for ok, value in outcomes if not ok])
    if len(draws.values) < 2:
        raise ConvergenceError(
            f"{len(draws.failures)} of {reps} bootstrap draws failed. The first: {draws.failures[0]}"
        )
    return draws


def _attempts(
    draw: Callable[[np.random.Generator], Any], seeds: list[np.random.SeedSequence]
) -> list[tuple[bool, Any]]:
    outcomes: list[tuple[bool, Any]] = []
    with silenced():
        for seed in seeds:
            try:
                outcomes.append((True, draw(np.random.default_rng(seed))))
            except OutOfMemoryError:  # the machine's fault, and not the draw's
                raise
            except (BundleRegError, np.linalg.LinAlgError) as error:
                # A copy has no traceback, which would hold the draw's arrays.
                outcomes.append((False, type(error)(str(error))))
    return outcomes
