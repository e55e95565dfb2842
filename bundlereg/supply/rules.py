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
    """A firm puts the weight `conduct` on its rivals' profit, or else `stakes[holder[firm], holder[rival]]`."""

    game: str = "bertrand"
    conduct: float = 0.0
    stakes: Floats | None = None
    holder: Ints | None = None

    def ownership(self, firm: Ints) -> Ownership:
        if self.stakes is None or self.holder is None:
            return Ownership(firm, self.conduct)
        line = self.holder[firm]
        return Ownership(firm, self.conduct, self.stakes[line[:, :, None], line[:, None, :]])


BERTRAND = Rules()
