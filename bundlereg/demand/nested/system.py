"""Generalized nested entropy demand in all markets (Fosgerau, de Palma and Monardo 2018).

If each product has at most one nest, this is logit or nested logit, and `partition.py` has it in closed form.
Otherwise `overlapping.py` solves for the shares.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Batch
from bundlereg.demand.interface import DemandSystem, Goods
from bundlereg.demand.nested.nests import FIRST_NEST, NO_NEST, NO_PARAMETER, Nests, mu_of
from bundlereg.demand.nested.overlapping import EntropyDemand, StackedNests
from bundlereg.demand.nested.partition import PartitionDemand
from bundlereg.demand.utility import MeanUtility
from bundlereg.require import require_memory

#: Roughly how many square matrices of a market's nests are held at once.
_SQUARE_MATRICES = 4


@dataclass(frozen=True)
class NestSystem(DemandSystem):
    """`mu` holds the nesting parameters. `guess` approximates each row's ln(s / s_0), and starts the search for it."""

    goods: Goods
    utility: MeanUtility
    nests: Nests
    mu: Floats
    guess: Floats

    def is_concave(self, markets: Ints) -> bool:
        """Whether the consumer's problem has a maximum.

        The paper's Proposition 3 ensures one if no mu is negative and each product's add up to less than one. Small
        negative mu do no harm. Where they are needed to bring a sum below one, the check is at the guessed shares.
        """
        if not self.mu.size or self.nests.sums_below_one(np.maximum(self.mu, 0)):
            return True
        if not self.nests.sums_below_one(self.mu):
            return False
        return all(self._is_concave_at_guess(batch).all() for batch in self.batches(markets))

    @abstractmethod
    def _is_concave_at_guess(self, batch: Batch) -> Mask:
        """By market of the batch."""


@dataclass(frozen=True)
class EntropySystem(NestSystem):
    """Nests that hold whole products."""

    def footprint(self) -> Ints:
        slots = self.nests.slots
        most_nests = int(slots.nest_counts.max())
        require_memory(
            _SQUARE_MATRICES * most_nests**2,
            f"Solving a market with {most_nests - FIRST_NEST:,} nests",
            "Use coarser nests; for `ordered(...)`, round the column so that more products tie.",
        )
        pairs_of_slots = self.goods.markets.sizes * len(slots) ** 2 // 2
        return pairs_of_slots + slots.nest_counts**2

    @property
    def diagonal_steps(self) -> bool:
        return True

    def _is_concave_at_guess(self, batch: Batch) -> Mask:
        return self._overlapping(batch).is_concave()

    def stack(self, batch: Batch) -> EntropyDemand | PartitionDemand:
        most_nests_of_a_product = len(self.nests.slots) - 1  # the first slot is the whole market
        if most_nests_of_a_product > 1:
            return self._overlapping(batch)
        return self._partition(batch)

    def _partition(self, batch: Batch) -> PartitionDemand:
        slots = self.nests.slots
        # For logit the last slot is the first, which makes the whole market one nest with a rho of zero.
        nest = batch.gather(slots.nest[-1], NO_NEST)
        parameter = batch.gather(slots.parameter[-1], NO_PARAMETER)
        rho = self._by_nest(batch, nest, parameter)
        return PartitionDemand(utility=self.utility[batch.rows], mask=batch.mask, nest=nest, rho=rho)

    def _overlapping(self, batch: Batch) -> EntropyDemand:
        slots = self.nests.slots
        nest = np.where(batch.mask, slots.nest[:, batch.rows], NO_NEST)
        parameter = np.where(batch.mask, slots.parameter[:, batch.rows], NO_PARAMETER)
        nests = StackedNests(mask=batch.mask, nest=nest, mu=self._by_nest(batch, nest, parameter))
        return EntropyDemand(utility=self.utility[batch.rows], nests=nests, guess=batch.gather(self.guess))

    def _by_nest(self, batch: Batch, nest: Ints, parameter: Ints) -> Floats:
        """Each nest's parameter, by market and nest. The arguments end in the axes (market, product)."""
        market_count = len(batch.groups)
        mu = np.zeros((market_count, self.nests.slots.nest_counts[batch.groups].max()))
        mu[np.arange(market_count)[:, None], nest] = mu_of(parameter, self.mu)
        return mu
