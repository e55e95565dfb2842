"""Frames with one row for each market and bundle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Mask, Numbers
from bundlereg.data.bundle_names import bundle_labels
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
    frame = frame.assign(bundle=bundle_labels(table, counts, like), **columns)
    order = np.argsort(table.submarkets.codes[first_row], kind="stable")
    return frame.iloc[order].reset_index(drop=True)
