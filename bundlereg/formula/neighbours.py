"""Sums over the other rows of a group, for the differentiation instruments. Neither lists the pairs of rows."""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups


def squared_distances(groups: Groups, values: Floats) -> Floats:
    """For each row j, the sum over its group of (x_i - x_j)^2. A missing x adds nothing, and gets NaN.

    With n rows in the group and x measured from its mean, that is n x_j^2 + sum over i of x_i^2.
    """
    known = np.isfinite(values)
    count = groups.sum(known)
    filled = np.nan_to_num(values)
    # Measured from one member first, so that a constant column gives exact zeros.
    shifted = known * (filled - filled[groups.first][groups.codes])
    mean = groups.sum(shifted) / np.maximum(count, 1)
    squares = (known * (shifted - mean[groups.codes])) ** 2
    return np.where(known, count[groups.codes] * squares + groups.sum(squares)[groups.codes], np.nan)


def count_close(groups: Groups, values: Floats, radius: float) -> Floats:
    """For each row, how many other rows of its group differ from it by less than `radius`."""
    counts = np.zeros(len(values))
    for batch in groups.batches():
        stacked = batch.gather(values, np.nan)
        order = np.argsort(stacked, axis=1)
        ascending = np.take_along_axis(stacked, order, axis=1)
        stacked_counts = np.empty(stacked.shape)
        np.put_along_axis(stacked_counts, order, _count_close_in_order(ascending, radius), axis=1)
        batch.scatter(counts, stacked_counts)
    return np.where(np.isfinite(values), counts, np.nan)


def _count_close_in_order(ascending: Floats, radius: float) -> Floats:
    """The same for values by group and rank, with any NaN last."""
    group_count, width = ascending.shape
    # The groups are laid end to end. Each is followed by enough NaN, which is close to nothing, to stop its searches.
    end_to_end = np.pad(ascending, [(0, 0), (0, width)], constant_values=np.nan).ravel()
    own_index = (2 * width * np.arange(group_count)[:, None] + np.arange(width)).ravel()
    own_value = end_to_end[own_index]

    # Bisection finds, for all values at once, the last one above that is still close.
    last_close = own_index.copy()
    for power in reversed(range(width.bit_length())):
        jump = 2**power
        is_close = end_to_end.take(last_close + jump) - own_value < radius
        last_close += jump * is_close
    close_above = last_close - own_index

    # A lower value is close to this one if its own `last_close` is this one or beyond.
    first_close = np.searchsorted(last_close, own_index)
    close_below = np.arange(len(own_index)) - first_close
    return (close_above + close_below).reshape(ascending.shape).astype(float)
