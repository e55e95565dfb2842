"""The linear algebra of `overlapping.py` where nests are many, so that most pairs of them have no product in common.

The matrix I + P diag(mu) of `StackedNests.newton_matrix` is then sparse. A price search needs only its factors, and not
its inverse.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand import wide
from bundlereg.demand.interface import Internalised, Ownership
from bundlereg.demand.low_rank import HasLowRank, LowRankJacobian, number_across_markets

#: From about this many nests in a market, sparse factors are half as fast again as a square matrix.
MANY_NESTS = 300
#: That holds if at most this part of all pairs of nests overlap. With more, the factors of crossed nests fill up.
MOST_OVERLAPPING = 0.025


class NewtonFactors:
    """Each market's I + P diag(mu), factorised. P_gh adds up the `terms` of g over the products in both g and h.

    `nest` and `terms` are by slot, market and product, and `mu` by market and nest.
    """

    def __init__(self, nest: Ints, terms: Floats, mu: Floats) -> None:
        self._factors = [_factorise(nest[:, market], terms[:, market], mu[market]) for market in range(len(mu))]

    def solve(self, right: Floats) -> Floats:
        """`right` is by market, nest and any columns. A market whose matrix is singular or not finite gets NaN."""
        solution = np.full(right.shape, np.nan)
        for market, factors in enumerate(self._factors):
            if factors is not None:
                solution[market] = factors.solve(right[market])
        return solution


def _factorise(nest: Ints, terms: Floats, mu: Floats) -> Any:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    # These are by two slots and product. The sparse matrix adds up the entries that fall in one place.
    row, column = np.broadcast_arrays(nest[:, None], nest[None])
    entries = terms[:, None] * mu[column]
    if not np.isfinite(entries).all():
        return None
    overlap = sparse.csc_array((entries.ravel(), (row.ravel(), column.ravel())), shape=(len(mu), len(mu)))
    try:
        # Entry (g, h) is zero where (h, g) is, and this ordering keeps the factors of such a matrix sparse.
        return splu(sparse.eye_array(len(mu), format="csc") + overlap, permc_spec="MMD_AT_PLUS_A")
    except RuntimeError:  # the matrix is singular
        return None


@dataclass(frozen=True)
class FactorisedJacobian(HasLowRank):
    """The derivatives of `EntropyDemand`, with D as `scale`, and K left as `factors`:

    ds/dp = (D - D U K U' D) diag(price_slope),    K = diag(mu) (I + P diag(mu))^-1 diag(1 / nest_share).
    """

    scale: Floats
    nest: Ints
    mu: Floats
    factors: NewtonFactors
    nest_share: Floats
    price_slope: Floats

    @cached_property
    def low_rank(self) -> LowRankJacobian:
        markets, nests = self.mu.shape
        core = self._core_times(np.broadcast_to(np.eye(nests), (markets, nests, nests)))
        return LowRankJacobian.of_shares(self.scale, self.nest, core, self.price_slope)

    def diagonal(self) -> Floats:
        return self.low_rank.diagonal()

    def dense(self) -> Floats:
        return self.low_rank.dense()

    def times(self, changes: Floats) -> Floats:
        return self.times_utilities(self.price_slope[:, :, None] * changes)

    def times_utilities(self, changes: Floats) -> Floats:
        """(D - D U K U' D) @ changes, which are by market, product and column."""
        from scipy import sparse

        columns = changes.shape[2]
        flat_nest = number_across_markets(self.nest, self.mu.shape[1]).ravel()
        product = np.tile(np.arange(self.scale.size), len(self.nest))
        scale = self.scale.ravel()[product]
        members = sparse.coo_array((scale, (product, flat_nest)), shape=(self.scale.size, self.mu.size))  # D U

        nest_sums = members.T @ changes.reshape(-1, columns)
        by_nest = self._core_times(nest_sums.reshape(*self.mu.shape, columns))
        cross_term = members @ by_nest.reshape(-1, columns)
        return self.scale[:, :, None] * changes - cross_term.reshape(changes.shape)

    def internalised(self, ownership: Ownership) -> Internalised:
        k_is_smaller = ownership.firm_count * self.scale.shape[1] > self.mu.shape[1] ** 2  # than a column for each firm
        if k_is_smaller:
            return self.low_rank.internalised(ownership)
        return FirmColumns(self, ownership)

    def _core_times(self, by_nest: Floats) -> Floats:
        return self.mu[:, :, None] * self.factors.solve(by_nest / self.nest_share[:, :, None])


@dataclass(frozen=True)
class FirmColumns:
    """The matrix A of the first-order conditions. Since ds / d delta is symmetric, for product j of firm f

    (A m)_j = price_slope_j * sum over k of (ds_j / d delta_k) O_fk m_k.
    """

    jacobian: FactorisedJacobian
    ownership: Ownership

    def times(self, margins: Floats) -> Floats:
        by_firm = self.jacobian.times_utilities(self.ownership.by_firm(margins))
        return self.jacobian.price_slope * self.ownership.at_own_firm(by_firm)

    def solve(self, right: Floats, free: Mask) -> Floats:
        jacobian = self.jacobian
        found = wide.solve_conditions(self, jacobian.scale * jacobian.price_slope, right, free)
        if found is None:
            return jacobian.low_rank.internalised(self.ownership).solve(right, free)
        return found
