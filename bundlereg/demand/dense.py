"""A price Jacobian held as a stack of square matrices."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.demand.interface import Ownership


@dataclass(frozen=True)
class DenseJacobian:
    """`redundant` says that some goods may only ever be bought together, which makes the matrix singular."""

    matrix: Floats
    redundant: bool = False

    def diagonal(self) -> Floats:
        return diagonal_of(self.matrix)

    def times(self, changes: Floats) -> Floats:
        return self.matrix @ changes

    def internalised(self, ownership: Ownership) -> "DenseInternalised":
        return DenseInternalised(ownership.weights() * self.matrix.mT, self.redundant)

    def dense(self) -> Floats:
        return self.matrix


@dataclass(frozen=True)
class DenseInternalised:
    matrix: Floats
    redundant: bool

    def times(self, margins: Floats) -> Floats:
        return (self.matrix @ margins[..., None])[..., 0]

    def solve(self, right: Floats, free: Mask) -> Floats:
        # Rows are scaled by their diagonal, because quantities can differ by many orders of magnitude.
        diagonal = diagonal_of(self.matrix)
        scale = free / np.where(free & (diagonal != 0), diagonal, 1)
        system = self.matrix * scale[:, :, None] * free[:, None, :]
        diagonal_of(system)[~free] = 1
        right = np.where(free, right * scale, 0)[..., None]
        if not self.redundant:
            return solve_each(system, right)[..., 0]
        # Only the sum of the margins of goods that go together is determined. A ridge splits it, and a second pass
        # removes the ridge's bias.
        ridged = system + 1e-9 * np.eye(system.shape[1])
        first = solve_each(ridged, right)
        return (first + solve_each(ridged, right - system @ first))[..., 0]
