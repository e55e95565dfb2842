"""Generalized entropy demand whose nests hold fractions of products, or the outside good.

With a_gj of alternative j in nest g, and q_g the sum of a_gj q_j, Fosgerau, de Palma and Monardo's (2018) generator is
ln S_j = ln q_j - sum over g of mu_g a_gj ln(q_j / q_g). Mean utility is ln S_j - ln S_0. Surplus is -ln S_0, less its
value when there is only the outside good.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of
from bundlereg.data.groups import Batch
from bundlereg.demand import inverse
from bundlereg.demand.interface import Demand, DemandSystem, Goods, Response
from bundlereg.demand.nested.nests import Nests
from bundlereg.demand.nested.system import shares_from_ratios
from bundlereg.demand.utility import MeanUtility
from bundlereg.require import require_memory


@dataclass(frozen=True)
class FractionSystem(DemandSystem):
    """The fields are those of `EntropySystem`."""

    goods: Goods
    utility: MeanUtility
    nests: Nests
    mu: Floats
    guess: Floats

    def footprint(self) -> Ints:
        sizes = self.goods.markets.sizes
        require_memory(4 * int(sizes.max()) ** 2, f"A market of {sizes.max():,} products", "Use whole nests.")
        return sizes * np.maximum(sizes, self.nests.slots[2])

    def is_concave(self, markets: Ints) -> bool:
        """Whether the consumer's problem has a maximum. With a negative mu, that is checked at the guessed shares."""
        if (self.nests.memberships @ np.maximum(self.mu, 0) < 1).all():
            return True
        stacks = map(self.stack, self.batches(markets))
        return bool((self.nests.memberships @ self.mu < 1).all()) and all(
            (np.linalg.eigvals(demand.inverse(demand.guess)[1]).real > 0).all() for demand in stacks
        )

    def stack(self, batch: Batch) -> "FractionDemand":
        (slots, parameter, counts) = self.nests.slots
        layers = self.nests.layers
        count, width = batch.rows.shape
        parts = np.zeros((count, counts[batch.groups].max(), 1 + width))
        mu = np.zeros((count, counts[batch.groups].max()))
        lines = np.arange(count)[:, None]
        slot = 1
        for layer in layers:
            for k, part in enumerate(layer.parts):
                nest = slots[slot][batch.rows]
                parts[lines, nest, 1 + np.arange(width)] = batch.gather(part)
                parts[lines, nest, 0] = 0 if layer.outside is None else layer.outside[k]
                mu[lines, nest] = np.append(self.mu, 0)[parameter[slot][batch.rows]]
                slot += 1
        return FractionDemand(self.utility[batch.rows], batch.mask, parts, mu, batch.gather(self.guess))


@dataclass(frozen=True)
class FractionDemand(Demand):
    """`parts[m, g, j]` is how much of alternative j is in nest g. The outside good comes first."""

    utility: MeanUtility
    mask: Mask
    parts: Floats
    mu: Floats
    guess: Floats

    def take(self, markets: Ints) -> "FractionDemand":
        return FractionDemand(
            self.utility[markets], self.mask[markets], self.parts[markets], self.mu[markets], self.guess[markets]
        )

    def inverse(self, log_ratio: Floats) -> tuple[Floats, Floats]:
        """Delta at these ln(s / s_0), and its derivative in them."""
        totals, within = self._totals(log_ratio)
        pull = self.mu[:, :, None] * (self.parts[:, :, 1:] - self.parts[:, :, :1]) * self.mask[:, None, :]
        own = 1 - (self.mu[:, None, :] @ self.parts[:, :, 1:])[:, 0]
        matrix = pull.mT @ within
        diagonal_of(matrix)[:] += own
        return own * log_ratio + (totals[:, None, :] @ pull)[:, 0], matrix

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):
            delta, slope = self.utility(prices, self.mask)
            log_ratio, matrix = inverse.solve(self.inverse, delta, self.guess if start is None else start)
            share, _, value = shares_from_ratios(log_ratio, self.mask)
            outside = self.parts[:, :, 0]
            value = value - (self.mu * outside * (self._totals(log_ratio)[0] - np.log(outside + (outside == 0)))).sum(
                axis=1
            )
            jacobian = inverse.InverseJacobian(share, matrix, slope * self.mask)
            return Response(share, jacobian, -slope, value / self.utility.value_of_money(self.mask), log_ratio)

    def _totals(self, log_ratio: Floats) -> tuple[Floats, Floats]:
        """Each nest's ln(q_g / q_0), or zero if it is empty; and each product's share of it."""
        logs = np.where(self.parts > 0, np.pad(log_ratio, [(0, 0), (1, 0)])[:, None, :], -np.inf)
        top = np.where(self.parts.any(axis=2), logs.max(axis=2), 0)
        amounts = self.parts * np.exp(logs - top[:, :, None])
        sums = np.where(self.parts.any(axis=2), amounts.sum(axis=2), 1)
        return top + np.log(sums), amounts[:, :, 1:] / sums[:, :, None]
