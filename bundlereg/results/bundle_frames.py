"""Frames with one row for each market and bundle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, Mask, Numbers, ranges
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
    # Any row of a bundle tells its market, so take the first.
    first_row = counts.indices[counts.indptr[:-1]]
    frame = table.columns.frame.iloc[first_row][list(table.roles.submarket)].reset_index(drop=True)
    frame = frame.assign(bundle=_bundle_labels(table, counts, like), **columns)
    order = np.argsort(table.submarkets.codes[first_row], kind="stable")
    return frame.iloc[order].reset_index(drop=True)


def _bundle_labels(table: Table, counts: Any, like: Table | None) -> np.ndarray:
    """For each bundle, a tuple with the label of each of its units."""
    product = table.products.codes if table.has_products else np.arange(len(table))
    labels = table.products.labels if table.has_products else table.index
    rank = _ranks(labels, like if table.has_products else None)

    # List the product of every unit, bundle after bundle.
    count = counts.shape[0]
    units = counts.data.astype(np.intp)
    sizes = np.add.reduceat(units, counts.indptr[:-1]) if count else units
    starts = np.cumsum(sizes) - sizes
    bundle_of_unit = np.repeat(np.arange(count), sizes)
    product_of_unit = np.repeat(product[counts.indices], units)
    product_of_unit = product_of_unit[np.lexsort([rank[product_of_unit], bundle_of_unit])]

    # The bundles of one size make a matrix, whose rows become tuples in one pass.
    tuples = np.empty(count, object)
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        members = product_of_unit[ranges(starts[chosen], sizes[chosen])].reshape(-1, size)
        label_columns = [labels[column].tolist() for column in members.T]
        tuples[chosen] = np.fromiter(zip(*label_columns), object, len(chosen))
    return tuples


def _ranks(labels: pd.Index, like: Table | None) -> Ints:
    """The rank by which each product is sorted within a bundle. Those that `like` has too follow its order."""
    rank = np.arange(len(labels))
    if like is not None:
        place = like.products.labels.get_indexer(labels)
        shared = np.flatnonzero(place >= 0)
        rank[shared[np.argsort(place[shared])]] = shared
    return rank
