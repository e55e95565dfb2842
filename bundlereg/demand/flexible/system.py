"""Flexible inverse logit demand (Monardo 2021). Shares come from solving the inverse demand of `pairs.py`.

Nests may stand beside the pairs. Both are nests of a generalized entropy model (Fosgerau, de Palma and Monardo 2018,
Proposition 3), so their share terms add up:

    delta_j = ln(s_j / s_0) - sum over i != j of mu_ij ln(s_j / (s_i + s_j)) - sum over j's nests of mu_g ln(s_j / s_g).
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of
from bundlereg.data.groups import Batch
from bundlereg.demand import inverse, wide
from bundlereg.demand.flexible import pairs
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.demand.interface import Demand, DemandSystem, Goods, Response
from bundlereg.demand.log_ratios import shares_from_ratios
from bundlereg.demand.nested.fractions import FractionDemand, FractionSystem
from bundlereg.demand.utility import MeanUtility


@dataclass(frozen=True)
class FlexibleSystem(DemandSystem):
    """`guess` approximates each row's ln(s / s_0), and starts the search for it.

    `nested` is the demand that any nests would give without the pairs.
    """

    goods: Goods
    utility: MeanUtility
    proximity: Proximity
    gamma: Floats
    guess: Floats
    nested: FractionSystem | None

    def footprint(self) -> Ints:
        of_pairs = self.proximity.footprint()
        return of_pairs if self.nested is None else of_pairs + self.nested.footprint()

    @property
    def diagonal_steps(self) -> bool:
        return wide.is_wide(int(self.goods.markets.sizes.max()))

    def stack(self, batch: Batch) -> "FlexibleDemand":
        return FlexibleDemand(
            utility=self.utility[batch.rows],
            mask=batch.mask,
            mu=self.proximity.mu(batch, self.gamma),
            guess=batch.gather(self.guess),
            nested=None if self.nested is None else self.nested.stack(batch),
        )

    def ill_defined(self, markets: Ints) -> Mask:
        """By market, whether demand is not well defined. Only the given `markets` are looked at."""
        is_ill_defined = np.zeros(self.goods.markets.count, bool)
        for batch in self.batches(markets):
            is_ill_defined[batch.groups] = self.stack(batch).ill_defined()
        return is_ill_defined


@dataclass(frozen=True)
class FlexibleDemand(Demand):
    """One batch of markets. `mu` is by market and pair of products."""

    utility: MeanUtility
    mask: Mask
    mu: Floats
    guess: Floats
    nested: FractionDemand | None

    def take(self, markets: Ints) -> "FlexibleDemand":
        return FlexibleDemand(
            utility=self.utility[markets],
            mask=self.mask[markets],
            mu=self.mu[markets],
            guess=self.guess[markets],
            nested=None if self.nested is None else self.nested.take(markets),
        )

    def inverse_demand(self, log_ratio: Floats) -> tuple[Floats, inverse.SquareSlopes]:
        """The delta of the equation at the top of this file, at these ln r = ln(s / s_0), and its derivatives."""
        delta, jacobian = pairs.inverse_demand(self.mu, log_ratio)
        if self.nested is not None:
            nested_delta, nested_slopes = self.nested.inverse_demand(log_ratio)
            # Each of the two holds ln r once.
            delta += nested_delta - log_ratio
            jacobian += nested_slopes.dense()
            diagonal_of(jacobian)[:] -= 1
        return delta, inverse.SquareSlopes(jacobian)

    def ill_defined(self) -> Mask:
        """By market: whether the paper's restriction R3 fails, by which each product's mu add up to less than one.

        Where R3 holds only thanks to negative mu, the consumer's problem must have a maximum at the guessed shares.
        """
        fails = self._largest_sum(least_mu=-np.inf) >= 1
        fails_without_negatives = self._largest_sum(least_mu=0) >= 1
        doubtful = np.flatnonzero(fails_without_negatives & ~fails)
        if len(doubtful):
            _, slopes = self.take(doubtful).inverse_demand(self.guess[doubtful])
            fails[doubtful] = ~inverse.is_concave(slopes.dense())
        return fails

    def _largest_sum(self, least_mu: float) -> Floats:
        """By market, the largest sum of mu of a product or the outside good, with each mu raised to `least_mu`."""
        of_pairs = np.maximum(self.mu, least_mu).sum(axis=2)
        sums = np.pad(of_pairs, [(0, 0), (1, 0)])  # the outside good comes first, and is in no pair
        if self.nested is not None:
            sums += np.einsum("tg,tgj->tj", np.maximum(self.nested.mu, least_mu), self.nested.fraction)
        return sums.max(axis=1)

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):  # a market that fails is NaN
            delta, price_slope = self.utility(prices, self.mask)
            if start is None:
                start = self.guess
            log_ratio, slopes = inverse.solve(self.inverse_demand, delta, start)
            share, _, inclusive_value = shares_from_ratios(log_ratio, self.mask)
            surplus = inclusive_value if self.nested is None else self.nested.surplus(log_ratio, inclusive_value)
            is_wide = wide.is_wide(share.shape[1])
            return Response(
                quantities=share,
                jacobian=slopes.of_shares(share, price_slope * self.mask),
                sensitivity=-price_slope,
                surplus=surplus / self.utility.value_of_money(self.mask),
                start=log_ratio,
                direct=price_slope * share / diagonal_of(slopes.dense()) if is_wide else None,
            )
