"""The bound estimator's linear parameters, and how they map to those that a result reports.

With nests c, the inverse demand is

    x'beta + xi = mu0 ln(s_j / s_0) + sum over c of mu_c ln(s_c / s_0),    mu0 = 1 - sum over c of mu_c.

Equation 23 of Gandhi, Lu and Shi (2023) needs a product's own log share to have the coefficient one, as in their
Example 4.1. So we divide by mu0:

    ln(s_j / s_0) = x'(beta / mu0) - sum over c of (mu_c / mu0) ln(s_c / s_0) + xi / mu0.

That is linear in the *unknowns* beta / mu0 and mu_c / mu0, and only its left side needs bounds. Without nests, mu0 is
one and the unknowns are beta.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats


@dataclass(frozen=True)
class Layout:
    """The unknowns have `names` and the regressors `x`. `offset` is the part of the right side that is known.

    1 / mu0 is `inverse_slopes` @ unknowns + `inverse_constant`.
    """

    names: tuple[str, ...]
    x: Floats
    offset: Floats
    inverse_slopes: Floats
    inverse_constant: float

    @classmethod
    def of(
        cls, columns: dict[str, Floats], memberships: dict[str, float], fixed: dict[str, float], rows: int
    ) -> "Layout":
        """`memberships` says, for each nesting parameter, to how many of its nests every product belongs.

        Divide mu0 = 1 - (fixed mu) - (free mu) by mu0, and rearrange:

            1 / mu0 = (1 + sum of the free mu / mu0) / (1 - sum of the fixed mu).

        A fixed parameter's term is divided by mu0 too, so it joins the offset and the free nests' regressors.
        """
        names = tuple(name for name in columns if name not in fixed)
        fixed_mu = sum(count * fixed.get(name, 0) for name, count in memberships.items())
        constant = 1 / (1 - fixed_mu)
        slopes = constant * np.array([memberships.get(name, 0.0) for name in names])
        fixed_part = sum((values * fixed[name] for name, values in columns.items() if name in fixed), np.zeros(rows))
        x = np.empty((rows, len(names)), order="F")
        for k, name in enumerate(names):
            x[:, k] = columns[name] + slopes[k] * fixed_part
        return cls(names=names, x=x, offset=constant * fixed_part, inverse_slopes=slopes, inverse_constant=constant)

    def own_weight(self, unknowns: Floats) -> float:
        """mu0, by which the unknowns are multiplied to give the reported parameters."""
        return float(1 / (self.inverse_slopes @ unknowns[: len(self.names)] + self.inverse_constant))
