"""Frames with one row for each market and bundle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Mask, Numbers, ranges
from bundlereg.data.table import Table


def by_bundle(
    table: Table, counts: Any, columns: Mapping[str, Numbers], keep: Mask | None = None, like: Table | None = None
) -> pd.DataFrame:
    """The market columns, `bundle` as a sorted tuple of product labels, and the given columns.

    `counts` is the sparse count of each row's units in each bundle. Products of the table `like` keep its order.
    """
    if keep is not None:
        counts = counts[np.flatnonzero(keep)]
        columns = {name: values[keep] for name, values in columns.items()}
    lead = counts.indices[counts.indptr[:-1]]
    code, labels = (
        (table.products.codes, table.products.labels) if table.has_products else (np.arange(len(table)), table.index)
    )
    units = counts.data.astype(np.intp)
    sizes = np.add.reduceat(units, counts.indptr[:-1]) if len(lead) else units
    bundle = np.repeat(np.arange(len(lead)), sizes)
    member = np.repeat(code[counts.indices], units)
    rank = np.arange(len(labels))
    if like is not None and table.has_products:
        place = like.products.labels.get_indexer(labels)
        known = np.flatnonzero(place >= 0)
        rank[known[np.argsort(place[known])]] = known
    member = member[np.lexsort([rank[member], bundle])]
    tuples = np.empty(len(lead), object)
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        members = member[ranges((np.cumsum(sizes) - sizes)[chosen], sizes[chosen])].reshape(-1, size)
        tuples[chosen] = np.fromiter(zip(*(labels[column].tolist() for column in members.T)), object, len(chosen))
    frame = table.columns.frame.iloc[lead][list(table.roles.submarket)].reset_index(drop=True)
    order = np.argsort(table.submarkets.codes[lead], kind="stable")
    return frame.assign(bundle=tuples, **columns).iloc[order].reset_index(drop=True)
