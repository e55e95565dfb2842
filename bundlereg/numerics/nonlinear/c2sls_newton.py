"""Our acceleration of the C2SLS iteration. It changes the way to a fixed point c = psi(c), and not the fixed points.

The plain iteration steps from c to psi(c). That is slow if the derivative of psi is near one, and fails if it is
below minus one. Newton's method on psi(c) - c = 0 takes instead

    step = (I - d psi / dc)^-1 (psi(c) - c).

Far from a fixed point that step can mislead, so it has safeguards. Their constants are rules of thumb.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats

#: A first plain step longer than this shows that the start is too far off for its derivative to be a guide.
FAR_START = 0.05
#: A Newton step over so many times the plain one comes from a nearly singular I - d psi / dc, and is not taken.
LONGEST_NEWTON_STEP = 10
#: The last step overshot if the plain step now points back, and still has this part of its former length.
OVERSHOOT = 0.5
#: The factors on the length of steps after a round that overshot, and after one that did not.
DAMPING_CUT = 0.5
DAMPING_RECOVERY = 1.5
#: The terms are slow to compute near the ceiling, so one step covers at most this part of the distance to it.
PART_OF_ROOM = 0.8
#: Within this distance of the ceiling, a step may go all the way.
NEAR_CEILING = 0.05


@dataclass
class SafeguardedNewton:
    """The steps of one search, which stay from `floor` to `ceiling`. Lengths are measured in units of `scale`."""

    floor: Floats
    ceiling: Floats
    scale: Floats
    _damping: float = 1.0
    _last_plain_step: Floats | None = None

    def next_trial(self, trial: Floats, plain_step: Floats, psi_jacobian: Floats) -> Floats:
        """The next c, given psi(c) - c and d psi / dc at c = `trial`."""
        scaled_plain_step = plain_step / self.scale
        scaled_jacobian = psi_jacobian * self.scale / self.scale[:, None]
        newton_step = np.linalg.lstsq(np.eye(len(trial)) - scaled_jacobian, scaled_plain_step)[0]
        step = newton_step * self.scale if self._trusts(newton_step, scaled_plain_step) else plain_step

        if self._overshot(scaled_plain_step):
            self._damping *= DAMPING_CUT
        else:
            self._damping = min(1, DAMPING_RECOVERY * self._damping)
        self._last_plain_step = scaled_plain_step
        return self._within_limits(trial, self._damping * step)

    def _trusts(self, newton_step: Floats, plain_step: Floats) -> bool:
        is_first_round = self._last_plain_step is None
        if is_first_round and _length(plain_step) > FAR_START:
            return False
        points_backwards = newton_step @ plain_step <= 0
        is_too_long = _length(newton_step) > LONGEST_NEWTON_STEP * _length(plain_step)
        return not (points_backwards or is_too_long)

    def _overshot(self, plain_step: Floats) -> bool:
        last = self._last_plain_step
        if last is None:
            return False
        has_turned_back = bool(plain_step @ last < 0)
        return has_turned_back and _length(plain_step) > OVERSHOOT * _length(last)

    def _within_limits(self, trial: Floats, step: Floats) -> Floats:
        room = self.ceiling - trial
        longest_rise = np.where(room > NEAR_CEILING * self.scale, PART_OF_ROOM * room, room)
        return np.maximum(trial + np.minimum(step, longest_rise), self.floor)


def _length(step: Floats) -> float:
    return float(np.abs(step).max())
