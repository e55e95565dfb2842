"""How bundles are told apart: by a key in the code, and by a tuple of product labels for users.

Bundles come as `counts`, a sparse matrix of bundles by the table's rows, with the units of each product in each bundle.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, Mask, ranges
from bundlereg.data.table import Table

#: Each code gets a random whole number below this, and a bundle's key is the sum of those of its units. The range is so
#: wide that two different bundles all but never share a key.
_KEY_RANGE = 2**62


@dataclass(frozen=True)
class BundleSet:
    """Some bundles of one table, by their `keys`. Rows with the same code in `product` count as the same."""

    product: Ints
    keys: Ints

    def holds(self, counts: Any) -> Mask:
        """Which of these bundles are in the set."""
        return np.isin(bundle_keys(counts, self.product), self.keys)


def bundle_keys(counts: Any, code: Ints) -> Ints:
    """A number for each bundle, which is the same for two if their units have the same codes. `code` is by row."""
    key_of_code = np.random.default_rng(0).integers(_KEY_RANGE, size=code.max() + 1)
    return counts.astype(np.int64) @ key_of_code[code]


def bundle_labels(table: Table, counts: Any, like: Table | None) -> np.ndarray:
    """For each bundle, a tuple with the label of each of its units. Products of `like` keep its order."""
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
