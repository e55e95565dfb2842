"""Rows grouped by an integer code, and groups of similar size stacked into padded batches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bundlereg.arrays import Floats, Ints, Mask, ranges, sum_by

#: From about this many rows in a run, adding it up as a whole beats adding row by row.
LONG_RUN = 20
#: Floats per working array of a batch: small enough for the cache, large enough to hide Python's overhead.
BATCH_BUDGET = 2**17
#: Groups share a batch when their sizes are within this ratio, which bounds the padding.
SIZE_RATIO = 1.3
#: Two classes of size are joined if that pads no more floats than this. A little padding costs less than another batch.
CHEAP_PADDING = BATCH_BUDGET // 8
#: Keys are grouped by counting, and not by sorting, if they have at most so many possible values for each row.
MOST_CODES_PER_ROW = 4


@dataclass(frozen=True)
class Batch:
    """Some groups side by side. `rows[g, i]` is a row of group `groups[g]` where `mask[g, i]`, else padding.

    Padding repeats the group's first row, so that `values[batch.rows]` is always well defined.
    """

    groups: Ints
    rows: Ints
    mask: Mask

    def gather(self, values: NDArray[Any], fill: Any = 0) -> NDArray[Any]:
        """Stack per-row values, with `fill` in the padding."""
        further_axes = (1,) * (values.ndim - 1)
        return np.where(self.mask.reshape(self.mask.shape + further_axes), values[self.rows], fill)

    def scatter(self, target: NDArray[Any], stacked: NDArray[Any]) -> None:
        """Write stacked values back to their rows."""
        if self.mask.all():
            target[self.rows] = stacked
        else:
            target[self.rows[self.mask]] = stacked[self.mask]

    def without(self, absent: Mask) -> "Batch":
        """The same batch with the `absent` rows turned into padding."""
        return Batch(self.groups, self.rows, self.mask & ~absent[self.rows])


@dataclass(frozen=True)
class Groups:
    """A partition of rows: row `i` is in group `codes[i]`, one of `range(count)`."""

    codes: Ints
    count: int

    @classmethod
    def of(cls, *keys: Ints) -> "Groups":
        """Group rows by non-negative integer keys. Groups are numbered in the keys' sorted order, none empty."""
        codes = np.zeros(len(keys[0]), np.intp)
        count = 1
        for key in keys:
            levels = int(key.max(initial=0)) + 1
            codes = key.astype(np.intp) if count == 1 else codes * levels + key
            # Number the codes again, so that none is unused.
            if count * levels <= MOST_CODES_PER_ROW * len(codes):
                used_so_far = np.cumsum(np.bincount(codes, minlength=1) > 0)
                count = int(used_so_far[-1])
                if count < len(used_so_far):
                    codes = (used_so_far - 1)[codes]
            else:
                present, codes = np.unique(codes, return_inverse=True)
                count = len(present)
        return cls(codes, count)

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes, minlength=self.count)

    @property
    def effective_count(self) -> float:
        """How many groups of equal size would give a mean over groups the same variance."""
        return float(self.sizes.sum() ** 2 / np.sum(self.sizes**2.0))

    def are_at_least(self, count: int) -> bool:
        """Whether they are worth so many groups of equal size."""
        return round(self.effective_count) >= count

    @cached_property
    def order(self) -> Ints:
        """The rows, group after group."""
        return np.arange(len(self.codes)) if self._are_runs else np.argsort(self.codes, kind="stable")

    @cached_property
    def starts(self) -> Ints:
        """Where each group begins in `order`."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def first(self) -> Ints:
        """The first row of each group (row 0 for an empty group)."""
        first = np.zeros(self.count, np.intp)
        # The last write to a place wins, so the rows are written in reverse.
        first[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        return first

    @cached_property
    def position(self) -> Ints:
        """Each row's place within its group, which is also its column in a batch."""
        position = np.empty(len(self.codes), np.intp)
        position[self.order] = np.arange(len(self.codes)) - np.repeat(self.starts, self.sizes)
        return position

    def sum(self, values: NDArray[Any]) -> Floats:
        """Totals by group, of a vector or of each column of a matrix."""
        if self._are_runs:
            return np.add.reduceat(values, self.starts, dtype=float)
        if values.ndim == 1:
            return sum_by(self.codes, values, self.count)
        totals = np.empty((self.count, values.shape[1]))
        for k in range(values.shape[1]):
            totals[:, k] = sum_by(self.codes, values[:, k], self.count)
        return totals

    @cached_property
    def _are_runs(self) -> bool:
        """Whether each group is one long run of rows, as markets often are. Those are several times faster to add."""
        are_long = 0 < LONG_RUN * self.count <= len(self.codes)
        return bool(are_long and (self.codes[1:] >= self.codes[:-1]).all() and self.sizes.all())

    def mean(self, values: NDArray[Any]) -> Floats:
        """Means by group, of a vector or of each column of a matrix. No group may be empty."""
        return (self.sum(values).T / self.sizes).T

    def any(self, flags: Mask) -> Mask:
        """Which groups hold a flagged row."""
        return np.bincount(self.codes[flags], minlength=self.count) > 0

    def is_constant(self, values: NDArray[Any]) -> bool:
        """Whether the rows of each group all have the same value."""
        return bool(np.array_equal(values[self.first][self.codes], values))

    def others(self, values: Floats) -> Floats:
        """For each row, the total over the other rows of its group."""
        return self.sum(values)[self.codes] - values

    def renumber(self, key: Ints) -> tuple[Ints, Ints]:
        """Number the values of `key` from zero within each group. Returns the numbers, and how many each group has."""
        cells = Groups.of(self.codes, key)
        owners = Groups(self.codes[cells.first], self.count)
        return cells.codes - owners.starts[self.codes], owners.sizes

    def repeat(self, counts: Ints) -> tuple[Ints, Ints]:
        """The rows of each group, `counts` times over, and which copy of its group each belongs to."""
        drawn = np.repeat(np.arange(self.count), counts)
        rows = self.order[ranges(self.starts[drawn], self.sizes[drawn])]
        copy_number = ranges(np.zeros_like(counts), counts)
        return rows, np.repeat(copy_number, self.sizes[drawn])

    def batch(self, groups: Ints) -> Batch:
        """Stack the given groups, of which at least one has rows."""
        sizes = self.sizes[groups]
        column = np.arange(sizes.max())
        mask = column < sizes[:, None]
        start = np.where(sizes > 0, self.starts[groups], 0)
        place = start[:, None] + column * mask  # padding points to the group's first row
        return Batch(groups, self.order[place], mask)

    def batches(self, chosen: Ints | None = None, footprint: NDArray[Any] | None = None) -> Iterator[Batch]:
        """Stack the `chosen` groups (by default all) in batches of similar size and bounded memory.

        `footprint` is the number of floats that work on each group needs; by default its size.
        """
        chosen = np.arange(self.count) if chosen is None else chosen
        chosen = chosen[self.sizes[chosen] > 0]
        footprint = self.sizes if footprint is None else footprint
        for similar in self._size_classes(chosen, footprint):
            largest = max(1, int(footprint[similar].max()))
            groups_per_batch = max(1, BATCH_BUDGET // largest)
            for groups in np.array_split(similar, math.ceil(len(similar) / groups_per_batch)):
                yield self.batch(groups)

    def _size_classes(self, chosen: Ints, footprint: NDArray[Any]) -> list[Ints]:
        """The `chosen` groups from the smallest to the largest, cut into classes of similar size."""
        if not len(chosen):
            return []
        ordered = chosen[np.argsort(self.sizes[chosen], kind="stable")]
        size_class = (np.log(self.sizes[ordered]) / np.log(SIZE_RATIO)).astype(int)
        smallest, *larger = np.split(ordered, np.flatnonzero(np.diff(size_class)) + 1)
        classes = [smallest]
        for similar in larger:
            joined = np.concatenate([classes[-1], similar])
            padding = len(joined) * footprint[joined].max() - footprint[joined].sum()
            if padding <= CHEAP_PADDING:
                classes[-1] = joined
            else:
                classes.append(similar)
        return classes


def renumber_lines(key: Ints) -> Ints:
    """Number the values of a stacked `key` from zero within each of its lines."""
    order = np.argsort(key, axis=1)
    ordered = np.take_along_axis(key, order, axis=1)
    is_new_value = np.diff(ordered, prepend=ordered[:, :1]) != 0
    numbers = np.empty_like(order)
    np.put_along_axis(numbers, order, np.cumsum(is_new_value, axis=1), axis=1)
    return numbers
