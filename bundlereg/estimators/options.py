"""The arguments of `fit()`, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.choices import CovType, GmmSteps
from bundlereg.data.columns import Columns, as_list
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.errors import DataError, plain, unknown
from bundlereg.formula.design import Design
from bundlereg.numerics.linear.covariance import Errors
from bundlereg.parallel import Workers
from bundlereg.require import require_choice, require_count, require_names, require_seed


@dataclass(frozen=True)
class Options:
    """`errors` is the assumption behind the analytic covariance, the GMM weight and the diagnostics."""

    cov_type: str | None
    cluster: tuple[str, ...]
    errors: Errors
    steps: int | str
    start: dict[str, float]
    starts: int
    fixed: dict[str, float]
    constrained: bool
    reps: int
    seed: int
    workers: Workers
    reweight_at_start: bool = False

    @classmethod
    def read(cls, table: Table, design: Design, names: Sequence[str], cov_type: Any, **given: Any) -> "Options":
        require_names("cov_type", cov_type, several=False)
        require_names("cluster", given["cluster"])
        cluster, steps = as_list(given["cluster"]), given["steps"]
        if cluster and cov_type in ("cluster", "clustered"):
            cov_type = "robust"
        if cov_type in ("cluster", "clustered"):
            raise DataError("Clustered errors need the column to cluster by, as in `fit(cluster='market')`.")
        require_choice("cov_type", cov_type, CovType)
        cov_type = {"HC0": "robust", "unadjusted": "nonrobust"}.get(cov_type, cov_type)
        steps = int(steps) if isinstance(steps, float) and steps.is_integer() else steps
        require_choice("steps", steps, GmmSteps)
        given = {"center": False, "reweight_at_start": False, "small_sample": True} | given
        for name in ("constrained", "center", "reweight_at_start", "small_sample"):
            require_choice(name, given[name], [True, False])
        if cluster and cov_type == "nonrobust":
            raise DataError(f"`cluster=` does not go with `cov_type={cov_type!r}`. Leave one of the two out.")
        kind = cov_type if cov_type in ("HC1", "nonrobust") else "robust"
        return cls(
            cov_type,
            tuple(cluster),
            Errors(kind, _clusters(cluster, table, design), bool(given["center"]), bool(given["small_sample"])),
            steps,
            parameter_values("start", given["start"], names),
            require_count("starts", given["starts"], 1),
            parameter_values("fixed", given["fixed"], names),
            bool(given["constrained"]),
            require_count("reps", given["reps"], 2),
            require_seed(given["seed"]),
            Workers(given["n_jobs"], given["progress"]),
            bool(given["reweight_at_start"]),
        )

    @property
    def cov_label(self) -> str:
        if self.cluster and self.cov_type:
            counts = (f"{name} ({groups.count:,})" for name, groups in zip(self.cluster, self.errors.clusters))
            return "clustered by " + " and ".join(counts)
        return self.cov_type or "none"

    def method(self, one_step: str) -> str:
        """The estimator's name, given what its first step is called."""
        name = {1: one_step, 2: "two-step GMM", "iterate": "iterated GMM"}[self.steps]
        return "constrained " + name if self.constrained else name


def parameter_values(argument: str, values: Any, names: Sequence[str]) -> dict[str, float]:
    """A mapping from parameter names to numbers."""
    if values is None:
        return {}
    if not isinstance(values, Mapping) and not hasattr(values, "items"):
        raise DataError(f"`{argument}` must map parameter names to values, such as `{{'price': -1.0}}`.")
    for name, value in values.items():
        if name not in names:
            raise DataError(f"In `{argument}`: {unknown('parameter', name, names)}")
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise DataError(f"`{argument}` gives {name} the value {plain(value)!r}, which is not a finite number.")
    return {name: float(value) for name, value in values.items()}


def _clusters(names: list[Any], table: Table, design: Design) -> tuple[Groups, ...]:
    if len(names) > 2 or not all(isinstance(name, str) for name in names):
        raise DataError("`cluster` takes one column name, or a list of two. Write `'a:b'` for an interaction.")
    clusters = []
    for name in names:
        parts = [name] if name in table.columns else list(table.roles.market) if name == "market" else name.split(":")
        sample = Columns(
            table.columns.frame.loc[design.used, [part for part in parts if table.columns[part] is not None]]
        )
        clusters.append(sample.levels(parts, "cluster").groups)
        if clusters[-1].count < 2:
            raise DataError(f"`cluster={name!r}` gives a single cluster. Choose a finer grouping.")
    return tuple(clusters)
