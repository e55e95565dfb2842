"""The cells of Gandhi, Lu and Shi (2023), equation 16, and their weights, equation 17.

The d continuous instruments are mapped into the unit cube. For each r from 1 to `r_max`, every side of that is cut into
2r equal parts. A cell is one of those small cubes, for one of the K *kinds* of row: the combinations of the discrete
instruments. Its weight is

    mu(g) proportional to (100 + r)^-2 * (2r)^-d / K.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bundlereg.arrays import Entry, Floats, Ints, ranges, sum_by
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear import factor
from bundlereg.require import require_memory

#: An instrument with this many distinct values or fewer is discrete: cutting it would give no more cells than that.
FEW_VALUES = 10
#: So many first rows show that most continuous columns are continuous, without sorting them whole.
FIRST_ROWS = 2000
#: The default `r_max` gives the finest cells about so many rows, whose mean is then fairly precise.
ROWS_PER_CELL = 50
#: The default `r_max` goes no higher, which keeps the number of cells in hand.
LARGEST_DEFAULT = 100
#: Cells of fewer rows than this, on average, are mostly noise.
FEWEST_ROWS = 5
#: So many dummies, written or absorbed, are taken for product effects, which need finer cells.
MANY_DUMMIES = 5
#: A kind's own effect fits any one cell, so the kind says something of the slopes only if it spans several.
CELLS_PER_KIND = 3
#: The search for such finer cells stops here, since a product whose instrument never moves has no more to give.
MOST_REFINED = 20
#: Points keep this far from the faces of the unit cube, so that rounding puts none outside.
FROM_THE_FACES = 1e-9
#: The arrays that hold one number for each cell.
ARRAYS_BY_CELL = 6


@dataclass(frozen=True)
class Cells:
    """The cells that are not empty. Each has its `weight` mu(g), and one `row` that lies in it.

    `finest` counts those of r = `r_max`, and `kinds` groups the rows that have cubes of their own.

    With one continuous instrument the cells are intervals, and cell c is the rows `order[first[c]:last[c]]`. Otherwise
    `members` is a sparse matrix of ones, by cell and row.
    """

    weight: Floats
    row: Ints
    r_max: int
    finest: int
    kinds: Groups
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
        running_total = np.zeros(len(arranged) + 1)
        np.cumsum(arranged, out=running_total[1:])
        return running_total.take(self.last) - running_total.take(self.first)

    def over_cells_of_row(self, by_cell: Floats) -> Floats:
        """For each row, the sum of a value over the cells that hold it."""
        if self.order is None or self.first is None or self.last is None:
            return self.members.T @ by_cell
        places = len(self.order) + 1
        changes = sum_by(self.first, by_cell, places) - sum_by(self.last, by_cell, places)
        by_row = np.empty(len(self.order))
        by_row[self.order] = np.cumsum(changes)[:-1]
        return by_row

    def squares_by_cluster(self, values: Floats, clusters: Groups) -> Floats:
        """For each cell, the sum over clusters of the squared total of the rows' `values` in the cell and cluster."""
        from scipy import sparse

        rows = len(values)
        by_cluster = sparse.csr_array((values, (np.arange(rows), clusters.codes)), shape=(rows, clusters.count))
        parts = [self]
        if self.first is not None and self.last is not None:
            # The whole matrix would hold every row `r_max` times, so it is built in as many parts.
            rows_so_far = np.cumsum(self.last - self.first)
            cuts = np.flatnonzero(np.diff(rows_so_far // rows)) + 1
            ends = zip(np.split(self.first, cuts), np.split(self.last, cuts))
            parts = [replace(self, first=first, last=last) for first, last in ends]
        return np.concatenate([(part.matrix() @ by_cluster).power(2).sum(axis=1) for part in parts])

    def matrix(self) -> Any:
        """The instrumental functions g(z), as a sparse matrix by cell and row."""
        from scipy import sparse

        if self.order is None or self.first is None or self.last is None:
            return self.members
        sizes = self.last - self.first
        rows = self.order[ranges(self.first, sizes)]
        starts = np.append(0, sizes.cumsum())
        return sparse.csr_array((np.ones(len(rows)), rows, starts), shape=(len(sizes), len(self.order)))


def cells(
    instruments: list[Floats],
    effects: list[Ints],
    rows: int,
    r_max: int | None,
    crossed: bool = True,
    sizes: Ints | None = None,
) -> Cells:
    """The cells of equation 16. The `effects` count as discrete instruments.

    If they are not `crossed`, the cubes hold rows of all kinds, and each kind is one more cell. Classes of market
    `sizes` have cubes of their own in any case.
    """
    discrete = []
    continuous = []
    for values in instruments:
        if is_discrete(values):
            discrete.append(np.searchsorted(np.unique(values), values))
        else:
            continuous.append(values)
    kinds = Groups.of(np.zeros(rows, np.intp) if sizes is None else sizes, *effects, *discrete)
    points = unit_cube(continuous, rows)
    dimensions = points.shape[1]
    if not crossed and dimensions and any(codes.any() for codes in [*effects, *discrete]):
        return _cubes_and_kinds(cells(continuous, [], rows, r_max, sizes=sizes), kinds)

    if not dimensions:
        r_max = 1
    elif r_max is None:
        dummies_of_effects = sum(codes.max() for codes in effects)  # each has one for every level but the first
        binary_instruments = sum(codes.max() == 1 for codes in discrete)
        r_max = _default_r_max(kinds, points, dummies_of_effects + binary_instruments)
    entries = kinds.count * r_max * (r_max + 1) if dimensions == 1 else rows * r_max
    require_memory(ARRAYS_BY_CELL * entries, f"The cells of `r_max={r_max}`", "Lower `r_max`.")
    weight = weights(r_max, dimensions, kinds.count)
    return _intervals(kinds, points[:, 0], weight) if dimensions == 1 else _cubes(kinds, points, weight)


def weights(r_max: int, dimensions: int, kinds: int) -> Floats:
    """Equation 17: the weight of one cell, for each r from 1 to `r_max`. With the empty cells, they sum to one."""
    r = np.arange(1, r_max + 1)
    of_r = (100.0 + r) ** -2
    return of_r / of_r.sum() * (2.0 * r) ** -dimensions / kinds


def is_discrete(values: Floats) -> bool:
    """Whether each value makes a cell of its own."""
    return len(np.unique(values[:FIRST_ROWS])) <= FEW_VALUES and len(np.unique(values)) <= FEW_VALUES


def unit_cube(columns: list[Floats], rows: int) -> Floats:
    """Footnote 15: Phi(Sigma^(-1/2) z), by row and instrument, where Sigma is the covariance of z.

    The instruments are centred and scaled first, so that their units do not matter. Collinear ones are left out.
    """
    from scipy.special import ndtr

    if not columns:
        return np.zeros((rows, 0))
    z = np.array([(values - values.mean()) / values.std(ddof=1) for values in columns]).T
    lengths = np.full(len(columns), np.sqrt(rows))
    z = z[:, factor.independent(factor.triangular(z), range(len(columns)), lengths)]
    variances, axes = np.linalg.eigh(z.T @ z / (rows - 1))
    inverse_root = axes / np.sqrt(variances) @ axes.T
    return np.clip(ndtr(z @ inverse_root), FROM_THE_FACES, 1 - FROM_THE_FACES)


def _default_r_max(kinds: Groups, points: Floats, dummies: int) -> int:
    """The r at which K (2r)^d cells hold `ROWS_PER_CELL` each, or a higher one if product effects need it.

    The cuts are common to all kinds, and a product's instrument often stays between two coarse ones.
    """
    rows, dimensions = points.shape
    parts_per_side = (rows / kinds.count / ROWS_PER_CELL) ** (1 / dimensions)
    r = int(np.clip(round(parts_per_side / 2), 1, LARGEST_DEFAULT))
    if dummies < MANY_DUMMIES:
        return r
    filled = _partition(kinds, points, r).count
    while r < MOST_REFINED and filled < CELLS_PER_KIND * kinds.count:
        filled = _partition(kinds, points, r + 1).count
        if rows < FEWEST_ROWS * filled:
            break
        r += 1
    return r


def _partition(kinds: Groups, points: Floats, r: int) -> Groups:
    """The rows by cell, when each side is cut into 2r parts. Part a is the interval ((a - 1) / 2r, a / 2r]."""
    part = np.ceil(points.T * 2 * r).astype(np.intp)
    return Groups.of(kinds.codes, *(part - 1))


def _cubes(kinds: Groups, points: Floats, weight: Floats) -> Cells:
    """The cells in any number of dimensions. Each row lies in one cell for each r."""
    from scipy import sparse

    rows = len(points)
    r_max = len(weight)
    partitions = [_partition(kinds, points, r) for r in range(1, r_max + 1)]
    counts = [partition.count for partition in partitions]
    starts = np.cumsum([0, *counts])
    cell_of_row = np.column_stack(
        [(partition.codes + start).astype(np.int32) for partition, start in zip(partitions, starts)]
    )
    members = sparse.csc_array(
        (np.ones(cell_of_row.size), cell_of_row.ravel(), np.arange(rows + 1) * r_max), shape=(sum(counts), rows)
    )
    return Cells(
        weight=np.repeat(weight, counts),
        row=np.concatenate([partition.first for partition in partitions]),
        r_max=r_max,
        finest=counts[-1],
        kinds=kinds,
        members=members,
    )


def _intervals(kinds: Groups, points: Floats, weight: Floats) -> Cells:
    """The cells of one continuous instrument. Sorted by kind and then by point, each is a run of rows."""
    r_max = len(weight)
    position = kinds.codes + points  # kind k's points lie between k and k + 1
    order = np.argsort(position)

    # A kind's intervals are (part / 2r, (part + 1) / 2r], for each r and each part from 0 to 2r - 1.
    every_r = np.arange(1, r_max + 1)
    r = np.repeat(every_r, 2 * every_r)
    part = np.arange(len(r)) - r * (r - 1)  # the coarser cuts have 2 + 4 + ... = r (r - 1) intervals
    ends = np.append(part / (2 * r), (part + 1) / (2 * r))
    # Neighbouring intervals share an end, and the ends of different r repeat, so each is looked up once.
    distinct_ends, which = np.unique(ends, return_inverse=True)
    rows_up_to = np.searchsorted(position[order], np.arange(kinds.count)[:, None] + distinct_ends, "right")
    first, last = np.split(rows_up_to[:, which], 2, axis=1)  # by kind and interval

    is_filled = last > first
    return Cells(
        weight=np.broadcast_to(weight[r - 1], is_filled.shape)[is_filled],
        row=order[first[is_filled]],
        r_max=r_max,
        finest=int(is_filled[:, r == r_max].sum()),
        kinds=kinds,
        order=order,
        first=first[is_filled],
        last=last[is_filled],
    )


def _cubes_and_kinds(cubes: Cells, kinds: Groups) -> Cells:
    """The cubes, and then one cell for each kind of row. The kinds together weigh as much as the cubes."""
    from scipy import sparse

    rows = len(kinds.codes)
    of_kinds = sparse.csr_array((np.ones(rows), (kinds.codes, np.arange(rows))))
    return Cells(
        weight=np.append(cubes.weight, np.full(kinds.count, 1 / kinds.count)),
        row=np.append(cubes.row, kinds.first),
        r_max=cubes.r_max,
        finest=cubes.finest,
        kinds=cubes.kinds,
        members=sparse.vstack([cubes.matrix(), of_kinds], "csr"),
    )
