"""Anderson's acceleration of a fixed-point iteration x = g(x), for many markets at once.

The residual is f = g(x) - x, and the plain iteration takes the step f. Suppose that some earlier steps dx_k changed
the residual by df_k. Anderson's method finds the weights w with which those changes best explain today's residual,

    minimise |f - sum over k of w_k df_k|^2 + sum over k of penalty_k w_k^2,

and takes the step

    f - sum over k of w_k (dx_k + df_k).

The penalty and the restart in `Anderson.step` are our safeguards. A caller's loop is

    step = anderson.step(residual)
    new_residual = g(x + step) - (x + step)
    anderson.record(step, new_residual - residual)

Steps and residuals have one line per market and one column per unknown. A market with fewer unknowns is padded with
zeros.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, diagonal_of, solve_each

#: The least penalty. It keeps the weights defined where past changes are collinear, or a slot is empty.
RIDGE = 1e-10
#: A past step's penalty rises by this times |dx_k|^2 / |f|^2. A step that was far longer than today's residual says
#: little about the neighbourhood of today's point.
LONG_STEP_PENALTY = 1e-6
#: The cap on that ratio, which keeps the penalty finite. A step at the cap has all but no weight.
LARGEST_LENGTH_RATIO = 1e12


@dataclass
class Anderson:
    """The last few steps of each market. The arrays' first two axes are market and slot, and an empty slot is zero.

    A slot is divided by the length of its df_k, so that one penalty suits changes of any size.
    """

    #: df_k, with the unknowns on the last axis.
    residual_changes: Floats
    #: dx_k + df_k, which is the change in g(x).
    image_changes: Floats
    #: The inner products of the df_k, by market, slot and slot.
    gram: Floats
    #: |dx_k|^2, which is not divided.
    squared_step_lengths: Floats
    #: The number of steps recorded so far.
    recorded: int = 0

    @classmethod
    def empty(cls, markets: int, memory: int, unknowns: int) -> "Anderson":
        """The start of an iteration that remembers its last `memory` steps."""
        return cls(
            residual_changes=np.zeros((markets, memory, unknowns)),
            image_changes=np.zeros((markets, memory, unknowns)),
            gram=np.zeros((markets, memory, memory)),
            squared_step_lengths=np.zeros((markets, memory)),
        )

    def take(self, markets: Ints) -> "Anderson":
        """Some of the markets."""
        return Anderson(
            residual_changes=self.residual_changes[markets],
            image_changes=self.image_changes[markets],
            gram=self.gram[markets],
            squared_step_lengths=self.squared_step_lengths[markets],
            recorded=self.recorded,
        )

    def step(self, residual: Floats) -> Floats:
        """The next step from a point with this residual.

        Where it would run against the residual, the past misleads. That market restarts with the plain step.
        """
        if not self.recorded:
            return residual.copy()
        filled = slice(self.recorded)
        with np.errstate(all="ignore"):  # a market whose residual is zero gets no weights, and restarts
            length_ratio = self.squared_step_lengths[:, filled] / np.vecdot(residual, residual)[:, None]
            penalty = RIDGE + LONG_STEP_PENALTY * np.minimum(length_ratio, LARGEST_LENGTH_RATIO)
            normal_matrix = self.gram[:, filled, filled].copy()
            diagonal_of(normal_matrix)[:] += penalty
            weights = solve_each(normal_matrix, np.vecdot(self.residual_changes[:, filled], residual[:, None]))
            correction = (weights[:, None, :] @ self.image_changes[:, filled])[:, 0]
            step = residual - correction
            follows_residual = np.vecdot(step, residual) > 0
        misled = np.flatnonzero(~follows_residual)
        if misled.size:
            self._forget(misled)
            step[misled] = residual[misled]
        return step

    def record(self, step: Floats, residual_change: Floats) -> None:
        """Remember a step, and the change in the residual that it caused, in place of the oldest.

        For a market whose step has nothing to teach, pass zeros as both.
        """
        memory = self.gram.shape[1]
        slot = self.recorded % memory
        length = np.sqrt(np.vecdot(residual_change, residual_change))
        scale = 1 / np.where(length == 0, 1, length)[:, None]
        self.residual_changes[:, slot] = residual_change * scale
        self.image_changes[:, slot] = (step + residual_change) * scale
        inner_products = np.vecdot(self.residual_changes, self.residual_changes[:, slot, None])
        self.gram[:, slot, :] = inner_products
        self.gram[:, :, slot] = inner_products
        self.squared_step_lengths[:, slot] = np.vecdot(step, step)
        self.recorded += 1

    def _forget(self, markets: Ints) -> None:
        self.residual_changes[markets] = 0
        self.image_changes[markets] = 0
        self.gram[markets] = 0
        self.squared_step_lengths[markets] = 0
