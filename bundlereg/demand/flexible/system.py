"""Flexible inverse logit demand (Monardo 2021). Shares come from solving the inverse demand of `pairs.py`."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of
from bundlereg.data.groups import Batch
from bundlereg.demand import inverse
from bundlereg.demand.flexible.pairs import inverse_demand
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.demand.interface import Demand, DemandSystem, Goods, Response
from bundlereg.demand.log_ratios import shares_from_ratios
from bundlereg.demand.utility import MeanUtility


@dataclass(frozen=True)
class FlexibleSystem(DemandSystem):
    """`guess` approximates each row's ln(s / s_0), and starts the search for it."""

    goods: Goods
    utility: MeanUtility
    proximity: Proximity
    gamma: Floats
    guess: Floats

    def footprint(self) -> Ints:
        return self.proximity.footprint()

    @property
    def diagonal_steps(self) -> bool:
        return bool(self.goods.markets.sizes.max() >= inverse.WIDE)

    def stack(self, batch: Batch) -> "FlexibleDemand":
        return FlexibleDemand(
            utility=self.utility[batch.rows],
            mask=batch.mask,
            mu=self.proximity.mu(batch, self.gamma),
            guess=batch.gather(self.guess),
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

    def take(self, markets: Ints) -> "FlexibleDemand":
        return FlexibleDemand(
            utility=self.utility[markets], mask=self.mask[markets], mu=self.mu[markets], guess=self.guess[markets]
        )

    def ill_defined(self) -> Mask:
        """By market: whether the paper's restriction R3 fails, by which each product's mu add up to less than one.

        Where R3 holds only thanks to negative mu, the consumer's problem must have a maximum at the guessed shares.
        """
        fails = (self.mu.sum(axis=2) >= 1).any(axis=1)
        fails_without_negatives = (np.maximum(self.mu, 0).sum(axis=2) >= 1).any(axis=1)
        doubtful = fails_without_negatives & ~fails
        if doubtful.any():
            _, jacobian = inverse_demand(self.mu[doubtful], self.guess[doubtful])
            fails[doubtful] = ~inverse.is_concave(jacobian)
        return fails

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):  # a market that fails is NaN
            delta, price_slope = self.utility(prices, self.mask)
            if start is None:
                start = self.guess
            log_ratio, delta_jacobian = inverse.solve(partial(inverse_demand, self.mu), delta, start)
            share, _, inclusive_value = shares_from_ratios(log_ratio, self.mask)
            is_wide = share.shape[1] >= inverse.WIDE
            return Response(
                quantities=share,
                jacobian=inverse.InverseJacobian(share, delta_jacobian, price_slope * self.mask),
                sensitivity=-price_slope,
                surplus=inclusive_value / self.utility.value_of_money(self.mask),
                start=log_ratio,
                direct=price_slope * share / diagonal_of(delta_jacobian) if is_wide else None,
            )
