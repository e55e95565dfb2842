"""What `cluster=` takes: the names of one or two columns, or their values."""

from typing import Any, Self

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints
from bundlereg.data.arguments import per_row
from bundlereg.data.columns import Columns
from bundlereg.data.groups import Groups
from bundlereg.errors import CallError, DataError
from bundlereg.numerics.linear.covariance import MOST_WAYS
from bundlereg.require import require_choice, require_keywords
from bundlereg.sample import Sample

#: The name of clusters that came without one. It is statsmodels' word for them.
_UNNAMED = "groups"
#: The keys of statsmodels' `cov_kwds`, and the arguments of `fit` that they stand for.
_STATSMODELS_KEYWORDS = {"groups": "cluster", "use_correction": "small_sample"}


class GivenClusters(str):
    """The name of clusters that were given as values. `codes` are by row of the table, with -1 for no cluster."""

    codes: Ints

    @classmethod
    def of(cls, name: str, codes: Ints) -> Self:
        given = cls(name)
        given.codes = codes
        return given

    def __repr__(self) -> str:
        """Advice quotes the names of columns, and clusters without a name are no column."""
        return f"<your {self}>" if self.partition(" ")[0] == _UNNAMED else super().__repr__()


def read(cluster: Any, sample: Sample) -> Any:
    """`cluster=` with any series or array in it replaced by its `GivenClusters`. Names stay as they are."""
    if isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        cluster = list(cluster.T)
    elif isinstance(cluster, pd.DataFrame):
        cluster = [column for _, column in cluster.items()]
    if _are_values(cluster):
        cluster = [cluster]
    if not isinstance(cluster, list | tuple):
        return cluster
    unnamed = [_UNNAMED] if len(cluster) == 1 else [f"{_UNNAMED} {k + 1}" for k in range(len(cluster))]
    return [_given(way, name, sample) if _are_values(way) else way for way, name in zip(cluster, unnamed)]


def from_statsmodels(cov_kwds: Any, beside: dict[str, Any]) -> dict[str, Any]:
    """The arguments `beside`, and those that statsmodels' `cov_kwds` stands for."""
    if cov_kwds is None:
        return beside
    if not isinstance(cov_kwds, dict):
        raise DataError("`cov_kwds` is a dictionary, as in `fit('cluster', cov_kwds={'groups': data['market']})`.")
    require_keywords("`cov_kwds`", cov_kwds, [*_STATSMODELS_KEYWORDS, "df_correction"])
    require_choice("df_correction", cov_kwds.get("df_correction", True), [True])
    arguments = dict(beside)
    for theirs, ours in _STATSMODELS_KEYWORDS.items():
        if theirs in cov_kwds:
            if ours in beside:
                raise CallError(f"`{theirs}` and `{ours}=` are two spellings of one argument. Give one of them.")
            arguments[ours] = cov_kwds[theirs]
    return arguments


def columns_in(name: str, sample: Sample) -> list[str]:
    """The columns that one entry of `cluster=` stands for: itself, the market's columns, or those of `"a:b"`."""
    table = sample.table
    if isinstance(name, GivenClusters):
        return []
    if name in table.columns:
        return [name]
    if name == "market":
        return list(table.roles.market)
    return name.split(":")


def groups_of(name: str, sample: Sample) -> Groups:
    """The rows of the regression, grouped by one entry of `cluster=`."""
    table = sample.table
    used = sample.design.used
    if isinstance(name, GivenClusters):
        if (gaps := used & (name.codes < 0)).any():  # as in a later fit that uses more rows
            raise DataError(f"`cluster` has no value for {table.columns.where(gaps)}. Pass it again.")
        groups = Groups.of(name.codes[used])
    else:
        parts = columns_in(name, sample)
        for part in parts:
            table.columns[part]  # which refuses a column that does not exist
        groups = Columns(table.columns.frame.loc[used, parts]).levels(parts, "cluster").groups
    if groups.count < 2:
        raise DataError(f"`cluster={name!r}` gives a single cluster. Choose a finer grouping.")
    return groups


def are_same(some: tuple[Groups, ...], others: tuple[Groups, ...]) -> bool:
    """Whether two sets of ways to cluster put the same rows together, whatever their labels and order."""

    def has_match(way: Groups, ways: tuple[Groups, ...]) -> bool:
        return any(way.count == other.count == Groups.of(way.codes, other.codes).count for other in ways)

    return all(has_match(way, others) for way in some) and all(has_match(way, some) for way in others)


def to_stored(ways: tuple[str, ...]) -> tuple[Any, ...]:
    return tuple(pd.Series(way.codes, name=str(way)) if isinstance(way, GivenClusters) else way for way in ways)


def from_stored(ways: Any) -> tuple[str, ...]:
    return tuple(way if isinstance(way, str) else GivenClusters.of(way.name, way.to_numpy()) for way in ways)


def _are_values(cluster: Any) -> bool:
    """Whether it is a sequence that is too long for a list of ways to cluster."""
    is_sequence = pd.api.types.is_list_like(cluster, allow_sets=False) and hasattr(cluster, "__len__")
    return is_sequence and not isinstance(cluster, dict) and len(cluster) > MOST_WAYS


def _given(values: Any, unnamed: str, sample: Sample) -> GivenClusters:
    """A series goes by its labels. Anything else has a value for each row of the data, or else of the regression."""
    table = sample.table
    own_name = getattr(values, "name", None)
    rows = len(table.source_index)
    by_row: Any
    if isinstance(values, pd.Series):
        by_row = per_row(values, table, "cluster")
    elif len(values) == rows:
        by_row = per_row(pd.Series(list(values), table.source_index), table, "cluster")
    elif len(values) == sample.design.nobs:
        by_row = pd.Series(list(values), np.flatnonzero(sample.design.used)).reindex(range(len(table)))
    else:
        raise DataError(
            f"`cluster` takes one column name, a list of two, or a value for each of the {rows:,} rows, and not "
            f"{len(values):,} values. Write `'a:b'` for an interaction."
        )
    name = own_name if isinstance(own_name, str) and own_name else unnamed
    # Only the regression's rows need a cluster. Their labels are checked as a column's are.
    used = sample.design.used
    codes = np.full(len(table), -1)
    codes[used] = Columns(by_row.set_axis(table.index)[used].to_frame(name)).levels([name], "cluster").codes
    return GivenClusters.of(name, codes)
