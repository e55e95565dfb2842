"""Anderson's acceleration of a fixed-point iteration, for many markets at once."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each


@dataclass(frozen=True)
class History:
    """By market and slot: how a past move `changes` the pull, scaled to length one, and where it `leads` that pull.

    `gram` has the changes' inner products, and `reach` the moves' squared lengths. An empty slot is zero.
    """

    changes: Floats
    leads: Floats
    gram: Floats
    reach: Floats

    @classmethod
    def empty(cls, markets: int, memory: int, width: int) -> "History":
        changes, leads = np.zeros((2, markets, memory, width))
        return cls(changes, leads, np.zeros((markets, memory, memory)), np.zeros((markets, memory)))

    def take(self, markets: Ints) -> "History":
        return History(self.changes[markets], self.leads[markets], self.gram[markets], self.reach[markets])

    def add(self, turn: int, move: Floats, change: Floats, defined: Mask) -> None:
        """Overwrite the oldest slot. It is left empty where the move's end is not `defined`."""
        if not defined.all():
            move, change = (np.where(defined[:, None], of, 0) for of in (move, change))
        slot = turn % self.reach.shape[1]
        length = np.sqrt(np.vecdot(change, change))
        unit = 1 / np.where(length == 0, 1, length)[:, None]
        np.multiply(change, unit, out=self.changes[:, slot])
        np.multiply(move + change, unit, out=self.leads[:, slot])
        self.gram[:, slot] = self.gram[:, :, slot] = np.vecdot(self.changes, self.changes[:, slot, None])
        self.reach[:, slot] = np.vecdot(move, move)

    def step(self, pull: Floats, turn: int) -> Floats:
        """The next move. Where it runs against the pull, the history misleads: forget it and take the plain step."""
        if not turn:
            return pull.copy()
        gram = self.gram[:, :turn, :turn].copy()
        # Old, long moves are penalised, because they say little about the neighbourhood of the current point.
        distance = self.reach[:, :turn] / np.vecdot(pull, pull)[:, None]
        diagonal_of(gram)[:] += 1e-10 + 1e-6 * np.minimum(distance, 1e12)
        weights = solve_each(gram, np.vecdot(self.changes[:, :turn], pull[:, None]))
        move = pull - (weights[:, None, :] @ self.leads[:, :turn])[:, 0]
        if (misled := np.flatnonzero(~(np.vecdot(move, pull) > 0))).size:
            self.changes[misled] = self.leads[misled] = self.gram[misled] = self.reach[misled] = 0
            move[misled] = pull[misled]
        return move
