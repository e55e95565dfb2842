"""How firms compete: what they choose, and whose profit they count."""

from dataclasses import dataclass
from typing import Any

from bundlereg.arrays import Floats, Ints
from bundlereg.choices import GameName
from bundlereg.demand.interface import Ownership
from bundlereg.require import require_choice
from bundlereg.supply.games import bertrand, cournot

GAMES = {"bertrand": bertrand.conditions, "cournot": cournot.conditions}


def game_named(given: Any) -> str:
    """The key of `GAMES` that the user's `game=` means."""
    name = given.lower() if isinstance(given, str) else given
    require_choice("game", name, GameName)
    return name


@dataclass(frozen=True)
class Rules:
    """The game, and the weight that each firm puts on the profit of each rival."""

    game: str = "bertrand"
    #: The weight on every rival, unless there are `stakes`.
    conduct: float = 0.0
    #: Weights that differ between rivals: a firm's weight on a rival is `stakes[holder[firm], holder[rival]]`.
    stakes: Floats | None = None
    holder: Ints | None = None

    def ownership(self, firm: Ints) -> Ownership:
        """The ownership of a batch, given each good's firm by market and good."""
        holder = None if self.holder is None else self.holder[firm]
        return Ownership(firm, self.conduct, self.stakes, holder)


BERTRAND = Rules()
