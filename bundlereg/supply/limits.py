"""Floors and caps on prices. With marginal profit F, an equilibrium meets the complementarity conditions

    F_j = 0 between the limits,    F_j >= 0 at the cap,    F_j <= 0 at the floor.

F_j / q_j is about the move that the firm wants in price j, in utility. So all three say that this move, cut off at the
limits, is zero. The price solver sets that to zero in place of F_j / q_j. Arrays are by market and good.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints


@dataclass(frozen=True)
class Limits:
    """The least and the greatest consumer price of each good, which are infinite where there is none."""

    floor: Floats
    cap: Floats

    def take(self, markets: Ints) -> "Limits":
        return Limits(self.floor[markets], self.cap[markets])

    def imposed_on(self, prices: Floats) -> Floats:
        return np.clip(prices, self.floor, self.cap)

    def cut_off(self, move: Floats, prices: Floats, scale: Floats | float = 1.0) -> Floats:
        """As much of a move from these prices as stays within the limits. It is a change in price times `scale`."""
        return np.clip(move, (self.floor - prices) * scale, (self.cap - prices) * scale)
