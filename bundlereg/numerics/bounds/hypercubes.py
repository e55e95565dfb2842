"""The cells of Gandhi, Lu and Shi (2023): hypercubes of continuous instruments, crossed with discrete ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bundlereg.arrays import Entry, Floats, Ints, ranges
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear import factor
from bundlereg.require import require_memory

#: An instrument with this many distinct values or fewer is discrete.
FEW_VALUES = 10
ROWS_PER_CELL = 50
FEWEST_ROWS = 5
#: With this many dummies or absorbed contrasts, the default goes on until each kind spans `CELLS_PER_KIND` cells.
MANY_DUMMIES, CELLS_PER_KIND, MOST_REFINED = 5, 3, 20


@dataclass(frozen=True)
class Cells:
    """The non-empty cells of equation 16. Each has its `weight` of equation 17, and one `row` that lies in it.

    With one continuous instrument, cell c is the rows `order[first[c]:last[c]]`. Otherwise `members` lists them.
    """

    weight: Floats
    row: Ints
    r_max: int
    finest: int
    order: Ints | None = None
    first: Ints | None = None
    last: Ints | None = None
    members: Any = None

    def arranged(self, values: NDArray[Entry]) -> NDArray[Entry]:
        """One value per row, in the order that `sum` takes. Arranging is the slow part, and draws can share it."""
        return values if self.order is None else values[self.order]

    def sum(self, arranged: Floats) -> Floats:
        """The total in each cell."""
        if self.first is None or self.last is None:
            return self.members @ arranged
        running = np.zeros(len(arranged) + 1)
        np.cumsum(arranged, out=running[1:])
        return running.take(self.last) - running.take(self.first)


def is_discrete(values: Floats) -> bool:
    """Whether each value makes a cell of its own. The first rows settle that quickly for most columns."""
    return len(np.unique(values[:2000])) <= FEW_VALUES and len(np.unique(values)) <= FEW_VALUES


def cells(instruments: list[Floats], effects: list[Ints], rows: int, r_max: int | None, crossed: bool = True) -> Cells:
    """By default `r_max` gives the finest cells about 50 rows each, or fewer if product effects need finer ones."""
    discrete = [np.zeros(rows, np.intp), *effects]
    continuous = []
    for values in instruments:
        if is_discrete(values):
            discrete.append(np.searchsorted(np.unique(values), values))
        else:
            continuous.append(values)
    kinds = Groups.of(*discrete)
    unit = _unit_cube(continuous, rows)
    dimensions = unit.shape[1]
    if not crossed and dimensions and kinds.count > 1:
        return _beside(cells(continuous, [], rows, r_max), kinds)
    if not dimensions:
        r_max = 1
    elif r_max is None:
        r_max = int(np.clip(round((rows / kinds.count / ROWS_PER_CELL) ** (1 / dimensions) / 2), 1, 100))
        dummies = sum(codes.max() for codes in effects) + sum(
            codes.max() == 1 for codes in discrete[1 + len(effects) :]
        )
        if dummies >= MANY_DUMMIES:
            r_max = _refined(kinds, unit, r_max)
    size = kinds.count * r_max * (r_max + 1) if dimensions == 1 else rows * r_max
    require_memory(6 * size, f"The cells of `r_max={r_max}`", "Lower `r_max`.")
    r = np.arange(1, r_max + 1)
    weight = (100.0 + r) ** -2 / np.sum((100.0 + r) ** -2) * (2.0 * r) ** -dimensions / kinds.count
    return _intervals(kinds, unit[:, 0], weight) if dimensions == 1 else _boxes(kinds, unit, weight)


def _beside(cubes: Cells, kinds: Groups) -> Cells:
    """The cubes, and then one cell for each kind of row. The kinds together weigh as much as the cubes."""
    from scipy import sparse

    rows = len(kinds.codes)
    members = cubes.members
    if members is None:
        assert cubes.order is not None and cubes.first is not None and cubes.last is not None
        sizes = cubes.last - cubes.first
        inside = cubes.order[ranges(cubes.first, sizes)]
        members = sparse.csr_array((np.ones(len(inside)), inside, np.append(0, sizes.cumsum())), (len(sizes), rows))
    dummies = sparse.csr_array((np.ones(rows), (kinds.codes, np.arange(rows))))
    weight = np.append(cubes.weight, np.full(kinds.count, 1 / kinds.count))
    row = np.append(cubes.row, kinds.first)
    return Cells(weight, row, cubes.r_max, cubes.finest, members=sparse.vstack([members, dummies], "csr"))


def _refined(kinds: Groups, unit: Floats, r: int) -> int:
    """The first r from this one at which the average kind spans a few cells, unless they would hold too few rows.

    A kind's effect fits any one cell, so only a kind that spans several says anything of the slopes. The cuts are
    common to all kinds, and a product's instrument often stays between two coarse ones.
    """
    count = _level(kinds, unit, r).count
    while r < MOST_REFINED and count < CELLS_PER_KIND * kinds.count:
        count = _level(kinds, unit, r + 1).count
        if len(unit) < FEWEST_ROWS * count:
            break
        r += 1
    return r


def _level(kinds: Groups, unit: Floats, r: int) -> Groups:
    """The non-empty cells when each side is cut into 2r parts."""
    return Groups.of(kinds.codes, *(np.ceil(unit.T * 2 * r).astype(np.intp) - 1))


def _unit_cube(columns: list[Floats], rows: int) -> Floats:
    """Footnote 15: the normal distribution function of the whitened instruments.

    They are centred and scaled first, so that their units do not matter.
    """
    from scipy.special import ndtr

    if not columns:
        return np.zeros((rows, 0))
    z = np.array([(values - values.mean()) / values.std(ddof=1) for values in columns]).T
    z = z[:, factor.independent(factor.triangular(z), range(len(columns)), np.full(len(columns), np.sqrt(rows)))]
    values, vectors = np.linalg.eigh(z.T @ z / (rows - 1))
    return np.clip(ndtr(z @ (vectors / np.sqrt(values) @ vectors.T)), 1e-9, 1 - 1e-9)


def _intervals(kinds: Groups, unit: Floats, weight: Floats) -> Cells:
    key = kinds.codes + unit
    r = np.repeat(np.arange(1, len(weight) + 1), 2 * np.arange(1, len(weight) + 1))
    place = np.arange(len(r)) - r * (r - 1)
    order = np.argsort(key)
    # Neighbouring cells share an edge, and the edges of different r repeat, so each is looked up once.
    edges, which = np.unique(np.append(place, place + 1) / np.tile(2 * r, 2), return_inverse=True)
    found = np.searchsorted(key[order], np.arange(kinds.count)[:, None] + edges, "right")
    first, last = np.split(found[:, which], 2, axis=1)
    kept = last > first
    weights = np.broadcast_to(weight[r - 1], kept.shape)[kept]
    first = first[kept]
    last = last[kept]
    return Cells(weights, order[first], len(weight), int(kept[:, r == len(weight)].sum()), order, first, last)


def _boxes(kinds: Groups, unit: Floats, weight: Floats) -> Cells:
    from scipy import sparse

    rows = len(unit)
    levels = [_level(kinds, unit, r) for r in range(1, len(weight) + 1)]
    counts = [level.count for level in levels]
    cell = np.column_stack(
        [(level.codes + start).astype(np.int32) for level, start in zip(levels, np.cumsum([0, *counts]))]
    )
    members = sparse.csc_array(
        (np.ones(cell.size), cell.ravel(), np.arange(rows + 1) * len(levels)), (sum(counts), rows)
    )
    return Cells(
        np.repeat(weight, counts),
        np.concatenate([level.first for level in levels]),
        len(weight),
        counts[-1],
        members=members,
    )
