"""What a game is told, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass

from bundlereg.arrays import Floats, Mask
from bundlereg.demand.interface import Ownership, Response


@dataclass(frozen=True)
class Standing:
    """A batch of markets at some prices. `margins` are after tax, and a firm gets the part `net` of a rise in price.

    `Game` describes the last three.
    """

    response: Response
    ownership: Ownership
    margins: Floats
    net: Floats
    free: Mask
    ties: Floats | None
    rough: bool


@dataclass(frozen=True)
class Conditions:
    """`marginal_profit` is by good, in the unit of a derivative in its price, and is linear in the margins.

    `step` maps it to the change in some goods' prices that would make theirs zero if demand stayed as it is.
    Column j of `moves` is how all prices move when good j's seller deviates; None if only its own does.
    """

    marginal_profit: Floats
    step: Callable[[Floats, Mask], Floats]
    moves: Floats | None = None
