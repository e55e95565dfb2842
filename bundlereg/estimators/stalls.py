"""Parameters that have no finite estimate, under any estimator that searches.

A parameter has *stalled* if the search stopped it at its horizon, or if it has no effect left on the errors that other
parameters could not have too. It is then held where it stopped. It has *run away* if it stalled far from zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import RanAwayError
from bundlereg.families.search import Search
from bundlereg.numerics.linear.factor import triangular

#: A parameter has no effect left when moving it by its scale moves the residuals by less than this, in root mean
#: square. An ordinary parameter moves them by about one.
NO_EFFECT = 1e-5
#: On a resample, a parameter is examined if it has moved by so many scales from the estimate.
FAR_FROM_THE_ESTIMATE = 3
#: It has then run away if its effect is below this. The move is itself evidence, so this exceeds `NO_EFFECT`.
LITTLE_EFFECT = 1e-3


@dataclass(frozen=True)
class Stalls:
    """The parameters that stalled, with the `reasons` to give the user.

    Some of them `ran_away`, and some of those `took_others` with them: coefficients or effects that offset them.
    """

    reasons: dict[str, str] = field(default_factory=dict)
    ran_away: list[str] = field(default_factory=list)
    took_others: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class SearchEnd:
    """Where a search stopped: at `theta`, whose entries have these `names` and this `scale`.

    Attributes:
        is_beyond_horizon: By entry of theta.
        delta_slopes: Computes the derivatives of mean utility, as rows by theta.
        error_jacobian: Computes the derivatives of the errors in the linear coefficients and then in theta, net of the
            absorbed effects. It is scaled so that the length of a column is a root mean square.
    """

    search: Search
    names: list[str]
    theta: Floats
    scale: Floats
    is_beyond_horizon: Mask
    delta_slopes: Callable[[], Floats]
    error_jacobian: Callable[[], Floats]

    def stalls(self, held: list[str], skipped: list[str]) -> Stalls:
        """The entries of theta that stalled, examined from the largest to the smallest.

        The `held` and the `skipped` ones are not tested for an effect. The `held` ones cannot offset another either.
        """
        stalls = Stalls()
        for k in np.argsort(-np.abs(self.theta) / self.scale, kind="stable"):
            name = self.names[k]
            value = self.theta[k]
            scale = self.scale[k]
            if not self.is_beyond_horizon[k]:
                if name in held or name in skipped or not self.search.may_stall(name, value / scale):
                    continue
                if self._own_effect(name, cannot_offset=[*held, *stalls.reasons]) * scale >= NO_EFFECT:
                    continue

            if abs(value) > scale:
                stalls.ran_away.append(name)
                # If it still moves mean utility, then other coefficients or effects offset it, and have run away too.
                if np.sqrt(np.mean(self.delta_slopes()[:, k] ** 2)) * scale >= NO_EFFECT:
                    stalls.took_others.append(name)
            stalls.reasons[name] = self.search.explain_stall(name, value, name in stalls.took_others)
        return stalls

    def refuse_on_resample(self, start: Floats) -> None:
        """Raise `RanAwayError` if a parameter ran away in a search on a resample, which began at `start`."""
        for k, name in enumerate(self.names):
            has_run_away = self.is_beyond_horizon[k]
            is_far = abs(self.theta[k] - start[k]) > FAR_FROM_THE_ESTIMATE * self.scale[k]
            if is_far and name in self.search.nonlinear:
                has_run_away |= self._own_effect(name, cannot_offset=[]) * self.scale[k] < LITTLE_EFFECT
            if has_run_away:
                raise RanAwayError(f"{name} ran away to {self.theta[k]:.3g}, where it has no effect left.")

    @cached_property
    def _jacobian(self) -> Floats:
        return self.error_jacobian()

    def _own_effect(self, name: str, cannot_offset: list[str]) -> float:
        """The length of the residual from regressing its column on the others: the last entry of R in their QR."""
        coefficients = self._jacobian.shape[1] - len(self.names)
        column_of = {other: coefficients + k for k, other in enumerate(self.names)}
        others = [column_of[other] for other in self.names if other not in (name, *cannot_offset)]
        upper = triangular(self._jacobian[:, [*range(coefficients), *others, column_of[name]]])
        return float(np.abs(upper[-1, -1]))
