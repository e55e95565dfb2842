"""A price Jacobian held as one square matrix for each market."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.demand.interface import Ownership
from bundlereg.require import require_memory

#: Added to a diagonal of ones to make a singular system solvable. It is far above rounding error, and its square,
#: which is the bias that remains, is below it.
RIDGE = 1e-9
#: About so many square matrices are held at once, where a call needs any.
_SQUARE_MATRICES = 4


def require_square(markets: int, goods: int, copies: int = _SQUARE_MATRICES) -> None:
    """Refuse a call whose square matrices of goods would not fit in memory."""
    require_memory(
        copies * markets * goods**2,
        f"This call's square matrices of {goods:,} products",
        "For elasticities, use `own_elasticities()` or `elasticities(by=...)`. Otherwise use fewer products.",
    )


@dataclass(frozen=True)
class DenseJacobian:
    """`matrix[t, j, k]` is dq_j / dp_k in market t.

    `redundant` says that some goods may only ever be bought together, which makes the matrix singular.
    """

    matrix: Floats
    redundant: bool = False

    @property
    def transposed(self) -> "DenseJacobian":
        return DenseJacobian(self.matrix.mT, self.redundant)

    def diagonal(self) -> Floats:
        return diagonal_of(self.matrix)

    def times(self, changes: Floats) -> Floats:
        return self.matrix @ changes

    def scaled(self, rows: Floats) -> "DenseJacobian":
        """diag(rows) J."""
        return DenseJacobian(self.matrix * rows[:, :, None], self.redundant)

    def internalised(self, ownership: Ownership) -> "DenseInternalised":
        return DenseInternalised(ownership.weights() * self.matrix.mT, self.redundant)

    def dense(self) -> Floats:
        return self.matrix


@dataclass(frozen=True)
class DenseInternalised:
    """`matrix[t, j, k]` is O_jk dq_k / dp_j in market t, where O is the ownership matrix."""

    matrix: Floats
    redundant: bool

    def times(self, margins: Floats) -> Floats:
        return (self.matrix @ margins[..., None])[..., 0]

    def solve(self, right: Floats, free: Mask) -> Floats:
        # Each equation is divided by its diagonal entry, because quantities can differ by many orders of magnitude.
        diagonal = diagonal_of(self.matrix)
        row_scale = free / np.where(free & (diagonal != 0), diagonal, 1)
        system = self.matrix * row_scale[:, :, None] * free[:, None, :]
        scaled_right = np.where(free, right * row_scale, 0)[..., None]
        # A good that is not free gets the equation x = 0.
        diagonal_of(system)[~free] = 1
        if not self.redundant:
            return solve_each(system, scaled_right)[..., 0]

        # Only the sum of the margins of goods that go together is determined. A ridge splits it, and a second pass
        # removes the ridge's bias.
        ridged = system + RIDGE * np.eye(system.shape[1])
        biased = solve_each(ridged, scaled_right)
        correction = solve_each(ridged, scaled_right - system @ biased)
        return (biased + correction)[..., 0]
