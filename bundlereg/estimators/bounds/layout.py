"""The bound estimator's linear parameters, and how they map to those that a result reports.

With nests, dividing the inverse demand by mu0 gives delta / mu0 = ln(s_j / s_0) + sum of (mu_c / mu0) ln(s_c /
s_0). That is linear again, and only its first term needs bounds. The estimator's unknowns are the free
coefficients over mu0.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats


@dataclass(frozen=True)
class Layout:
    """1 / mu0 is `stretch` @ unknowns + `constant`. The unknowns' regressors are `x`, and `offset` is known."""

    names: tuple[str, ...]
    x: Floats
    offset: Floats
    stretch: Floats
    constant: float

    @classmethod
    def of(
        cls, columns: dict[str, Floats], memberships: dict[str, float], fixed: dict[str, float], rows: int
    ) -> "Layout":
        """`memberships` says, for each nesting parameter, to how many of its nests every product belongs."""
        names = tuple(name for name in columns if name not in fixed)
        constant = 1 / (1 - sum(count * fixed.get(name, 0) for name, count in memberships.items()))
        stretch = constant * np.array([memberships.get(name, 0.0) for name in names])
        known = sum((values * fixed[name] for name, values in columns.items() if name in fixed), np.zeros(rows))
        x = np.empty((rows, len(names)), order="F")
        for k, name in enumerate(names):
            x[:, k] = columns[name] + stretch[k] * known
        return cls(names, x, constant * known, stretch, constant)

    def own_weight(self, unknowns: Floats) -> float:
        """mu0."""
        return float(1 / (self.stretch @ unknowns[: len(self.names)] + self.constant))
