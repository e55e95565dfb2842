"""Nesting parameters as Bernstein polynomials in how close two products are (Monardo 2021, equations 19 and 20)."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of
from bundlereg.data.groups import Batch, Groups
from bundlereg.require import require_memory


def bernstein(degree: int, k: int, proximity: Floats) -> Floats:
    return math.comb(degree, k) * proximity**k * (1 - proximity) ** (degree - k)


@dataclass(frozen=True)
class Proximity:
    """`position` has each row's characteristics, scaled so that the estimation sample spans 0 to 1.

    The columns' mappings add up. Each basis sums to one, so all but the first column leave out their function 0.
    """

    markets: Groups
    position: Floats
    degree: int

    @property
    def functions(self) -> list[tuple[int, int]]:
        """Each parameter's column and basis function."""
        return [(c, k) for c in range(self.position.shape[1]) for k in range(c > 0, self.degree + 1)]

    def footprint(self) -> Ints:
        largest = int(self.markets.sizes.max())
        require_memory(
            8 * largest**2, f"The pairs of a market of {largest:,} products", "Use `GNE` for markets this large."
        )
        return self.markets.sizes**2

    def basis(self, batch: Batch) -> Iterator[Floats]:
        """For each parameter, its basis function at every pair of different products."""
        pairs = _pairs(batch.mask)
        for column, functions in itertools.groupby(self.functions, lambda function: function[0]):
            x = self.position[batch.rows, column]
            far = np.minimum(np.abs(x[:, :, None] - x[:, None, :]), 1)
            for _, k in functions:
                values = pairs * float(math.comb(self.degree, k))
                for factor in [1 - far] * k + [far] * (self.degree - k):
                    values *= factor
                yield values

    def mu(self, batch: Batch, gamma: Floats) -> Floats:
        total = np.zeros((*batch.mask.shape, batch.mask.shape[1]))
        for weight, values in zip(gamma, self.basis(batch)):
            total += weight * values
        return total

    def neighbour_sums(self, values: Floats) -> Floats:
        """By row, parameter and column of `values`: its sum over the other products, weighted by the basis function."""
        sums = np.empty((len(values), len(self.functions), values.shape[1]))
        for batch in self.markets.batches(footprint=self.footprint()):
            batch.scatter(sums, np.stack([basis @ values[batch.rows] for basis in self.basis(batch)], axis=2))
        return sums

    def neighbour_gaps(self, values: Floats) -> tuple[Floats, Floats]:
        """Each row's sums of the basis functions, and its `neighbour_sums` of the others' values less its own."""
        sums = self.neighbour_sums(np.column_stack([np.ones(len(values)), values]))
        return sums[:, :, 0], sums[:, :, 1:] - sums[:, :, :1] * values[:, None, :]

    def share_terms(self, share: Floats) -> Floats:
        """For each parameter, the sum over other products i of its basis function times ln(s_j / (s_i + s_j))."""
        terms = np.empty((len(share), len(self.functions)), order="F")
        for batch in self.markets.batches(footprint=self.footprint()):
            within = -np.log1p(share[batch.rows][:, None, :] / share[batch.rows][:, :, None])
            batch.scatter(
                terms, np.stack([np.einsum("mji,mji->mj", basis, within) for basis in self.basis(batch)], axis=2)
            )
        return terms


def _pairs(mask: Mask) -> Mask:
    pairs = mask[:, :, None] & mask[:, None, :]
    diagonal_of(pairs)[:] = False
    return pairs
