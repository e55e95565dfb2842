"""What a game is told, and what it answers. Arrays have one line per market and one column per good."""

from collections.abc import Callable
from dataclasses import dataclass

from bundlereg.arrays import Floats, Mask
from bundlereg.demand.interface import Ownership, Response
from bundlereg.supply.ties import BatchTies


@dataclass(frozen=True)
class MarketState:
    """All that the first-order conditions of a batch of markets depend on, at some prices."""

    #: Quantities and their derivatives in the prices.
    response: Response
    ownership: Ownership
    #: The producer's price, which is net of taxes, less cost.
    margins: Floats
    #: The part of a rise in the consumer's price that the firm keeps: 1 / (1 + tax rate).
    net_of_tax: Floats
    #: `Game` describes these three.
    free: Mask
    ties: BatchTies | None
    diagonal_steps: bool


@dataclass(frozen=True)
class Conditions:
    """The first-order conditions at some prices."""

    #: What the conditions set to zero: the derivative of the seller's profit in each price. It is linear in margins.
    marginal_profit: Floats
    #: `step(marginal_profit, chosen)` is the change in the margins of the `chosen` goods that would make their marginal
    #: profit zero if quantities and their derivatives stayed as they are. It is given as a change in consumer prices.
    step: Callable[[Floats, Mask], Floats]
    #: D times a matrix by market, good and column. D_kj is how price k moves when the seller of j deviates.
    #: None if only price j moves.
    deviations: Callable[[Floats], Floats] | None = None
