"""Nesting parameters as a function of how close two products are. Monardo (2021), equations 19 and 20, are

    d_ij = 1 - |x_i - x_j|,    mu_ij = sum over k = 0, ..., D of gamma_k C(D, k) d_ij^k (1 - d_ij)^(D - k).

The characteristic x runs from 0 to 1, d is the *proximity*, and gamma_k multiplies the k-th Bernstein basis function of
degree D. Since mu is linear in gamma, so is the inverse demand, and gamma can be estimated by linear regression.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, diagonal_of
from bundlereg.data.groups import Batch, Groups
from bundlereg.demand.flexible.pairs import PairShares
from bundlereg.require import require_memory

#: Roughly how many square matrices of a market's products are held at once.
_SQUARE_MATRICES = 8


def pair_proximity(x: Floats) -> Floats:
    """Equation 19, by market and pair of products, from the scaled characteristic `x` by market and product.

    A new product may lie outside the range of the estimation sample. A distance above one then gives zero.
    """
    distance = np.abs(x[:, :, None] - x[:, None, :])
    return np.maximum(1 - distance, 0)


def bernstein(degree: int, k: int, proximity: Floats) -> Floats:
    """The basis function C(D, k) d^k (1 - d)^(D - k). Repeated multiplication is much faster than numpy's powers."""
    values = np.full(proximity.shape, float(math.comb(degree, k)))
    for _ in range(k):
        values *= proximity
    if k < degree:
        distance = 1 - proximity
        for _ in range(degree - k):
            values *= distance
    return values


@dataclass(frozen=True)
class Proximity:
    """`position[row, column]` holds the characteristics x, scaled so that the estimation sample spans 0 to 1.

    With several columns, each has its own polynomial, of its own degree, and mu is their sum. A column's basis
    functions add up to one, and only one constant is identified. So every column but the first leaves out its
    function k = 0.
    """

    markets: Groups
    position: Floats
    degrees: tuple[int, ...]

    @property
    def functions(self) -> list[tuple[int, int]]:
        """For each gamma, its column and the k of its basis function."""
        return [(column, k) for column in range(self.position.shape[1]) for k in self._orders(column)]

    def _orders(self, column: int) -> range:
        """The k of a column's basis functions."""
        first = 0 if column == 0 else 1
        return range(first, self.degrees[column] + 1)

    def footprint(self) -> Ints:
        largest = int(self.markets.sizes.max())
        require_memory(
            _SQUARE_MATRICES * largest**2,
            f"The pairs of a market of {largest:,} products",
            "Use `GNE` for markets this large.",
        )
        return self.markets.sizes**2

    def basis(self, batch: Batch) -> Iterator[Floats]:
        """For each gamma in turn, its basis function by market and pair of products.

        It is zero where i = j, and for the padding that brings a batch's markets to one size.
        """
        is_padding = ~batch.mask
        for column in range(self.position.shape[1]):
            proximity = pair_proximity(self.position[batch.rows, column])
            for k in self._orders(column):
                values = bernstein(self.degrees[column], k, proximity)
                diagonal_of(values)[:] = 0
                values[is_padding] = 0  # its rows
                values.mT[is_padding] = 0  # its columns
                yield values

    def mu(self, batch: Batch, gamma: Floats) -> Floats:
        """Equation 20, by market and pair of products."""
        markets, products = batch.mask.shape
        mu = np.zeros((markets, products, products))
        for coefficient, basis in zip(gamma, self.basis(batch)):
            mu += coefficient * basis
        return mu

    def share_terms(self, share: Floats) -> Floats:
        """The regressors that gamma multiplies, by row and gamma. Putting equation 20 into equation 2 gives

            ln(s_j / s_0) = delta_j + sum over k of gamma_k (sum over i != j of basis_k(d_ij) ln(s_j / (s_i + s_j))),

        and the inner sum is the regressor of gamma_k.
        """
        terms = np.empty((len(share), len(self.functions)), order="F")
        for batch in self.markets.batches(footprint=self.footprint()):
            pairs = PairShares(np.log(share[batch.rows]))
            by_gamma = [pairs.share_term(basis) for basis in self.basis(batch)]
            batch.scatter(terms, np.stack(by_gamma, axis=2))
        return terms

    def neighbour_sums(self, values: Floats) -> Floats:
        """By row j, gamma and column of `values`: the sum over other products i of basis(d_ij) values_i."""
        sums = np.empty((len(values), len(self.functions), values.shape[1]))
        for batch in self.markets.batches(footprint=self.footprint()):
            by_gamma = [basis @ values[batch.rows] for basis in self.basis(batch)]
            batch.scatter(sums, np.stack(by_gamma, axis=2))
        return sums
