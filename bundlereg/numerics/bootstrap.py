"""Seeded draws that give the same numbers on any number of workers, and that may fail one by one."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.errors import (
    BundleRegError,
    BundleRegWarning,
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    Notes,
    require_seed,
)
from bundlereg.parallel import Workers

#: Draws are dealt into this many tasks, or so many for each worker if that is more.
TASKS, TASKS_EACH = 40, 4
#: The words by which a failure says that a parameter has no finite estimate on a resample.
RAN_AWAY = "ran away"


@dataclass(frozen=True)
class Draws:
    """The values of the draws that succeeded, in order, and the reasons why the others failed."""

    values: list[Any]
    failures: list[str]

    def report(self, notes: Notes) -> None:
        total = len(self.failures) + len(self.values)
        if escaped := [text for text in self.failures if RAN_AWAY in text]:
            notes.warn(
                f"{len(escaped)} of {total} bootstrap draws ran away and are left out. The first: {escaped[0]} The "
                f"data do not bound that parameter, and the intervals are too narrow. Use stronger instruments, or "
                f"`fixed=`.",
                ConvergenceWarning,
            )
        if failures := [text for text in self.failures if RAN_AWAY not in text]:
            notes.warn(
                f"{len(failures)} of {total} bootstrap draws failed and are left "
                f"out, so the intervals may be too narrow. The first: {failures[0]}",
                ConvergenceWarning,
            )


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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BundleRegWarning)
        for seed in seeds:
            try:
                outcomes.append((True, draw(np.random.default_rng(seed))))
            except (BundleRegError, np.linalg.LinAlgError) as error:
                outcomes.append((False, str(error)))
    return outcomes


def percentiles(draws: Any, alpha: float = 0.05) -> Floats:
    """The ends of intervals, by column. Ranks count from n + 1, so that few draws do not make them too short."""
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")


def normal_root(covariance: Floats) -> Floats:
    """A matrix that turns standard normal draws into draws with this covariance, whatever the parameters' units."""
    scale = np.sqrt(np.diag(covariance))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return scale[:, None] * ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def spread(draws: Floats) -> Floats:
    """The covariance of draws. NaN marks a parameter that a draw did not identify; each uses the draws that did."""
    known = np.isfinite(draws)
    count = known.sum(axis=0)
    deviations = np.where(known, draws - np.where(known, draws, 0).sum(axis=0) / np.maximum(count, 1), 0)
    deviations /= np.sqrt(np.where(count > 1, count - 1, np.nan))
    return deviations.T @ deviations


def percentile_frame(draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The `percentiles` in columns 0 and 1, each from the draws in which it is known."""
    ends = [percentiles(known, alpha) if len(known := column.dropna()) else [np.nan] * 2 for _, column in draws.items()]
    return pd.DataFrame(ends, draws.columns, [0, 1])
